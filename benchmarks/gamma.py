"""The extended gamma process on one core, beside mpmath's inversion and SurPyval's fit."""

import time

import mpmath
import numpy as np
from surpyval.degradation import GammaProcess

import dstoch
from benchmarks.timing import in_turns, one_core, report
from dstoch.methods.gamma.process import Process
from dstoch.methods.gamma.quadrature import moments
from dstoch.methods.gamma.sampling import PiecewiseSampler

SHAPE, RATE = "t", "(t + 1)**2"
TABLE_2 = np.arange(100) * 0.1 + 0.01
ACCURACY = 1e-12
BIAS = 1e-6  # of the mean, for every approximate sampler
UNITS, READINGS = 8000, 20


def transform_of_cdf(s):
    """Equation 2 at t = 2 in closed form, which spares the peer a quadrature at every node."""
    root = mpmath.sqrt(s)
    ends = [u * mpmath.log(1 + s / u**2) + 2 * root * mpmath.atan(u / root) for u in (1, 3)]
    return mpmath.exp(ends[0] - ends[1]) / s


def by_mpmath(digits, method="talbot"):
    with mpmath.workdps(digits):
        return np.array([float(mpmath.invertlaplace(transform_of_cdf, x, method=method)) for x in TABLE_2])


def once(function, *arguments, **keys):
    def case():
        function(*arguments, **keys)
        return 1

    return case


def inversion():
    truth = by_mpmath(25)
    # The peer gets the fewest digits with which it is as accurate as is asked of dstoch.
    digits = next(digits for digits in range(6, 25) if abs(by_mpmath(digits) - truth).max() < ACCURACY)
    error = float(abs(dstoch.gamma_cdf(SHAPE, RATE, 2, TABLE_2)["cdf"] - truth).max())
    assert error < ACCURACY, "the inversions disagree"

    def ours():
        """One call is too short to time on its own."""
        return len([dstoch.gamma_cdf(SHAPE, RATE, 2, TABLE_2) for _ in range(20)])

    cases = {"peer": once(by_mpmath, digits), "ours": ours}
    seconds = in_turns(cases, 5, time.process_time)
    report(f"Table 2: mpmath with {digits} digits", seconds["peer"], "s")
    report("Table 2: dstoch", seconds["ours"], "s")
    report("Table 2: dstoch's largest error, in units of 1e-15", [error / 1e-15])
    report("Table 2: speed over mpmath", seconds["peer"] / seconds["ours"], "times", "100 or more")
    bounds = in_turns({"": once(dstoch.gamma_cdf, SHAPE, RATE, 2, TABLE_2, precision=1e-6)}, 3, time.process_time)
    report("Table 2: bounds at 1e-6", bounds[""], "s", "10 or less")


def stationary_fit():
    rng = np.random.default_rng(1)
    gaps = np.column_stack([np.zeros(UNITS), rng.uniform(0.5, 1.5, (UNITS, READINGS))])
    times, values = gaps.cumsum(axis=1).ravel(), rng.gamma(3 * gaps, 1 / 2).cumsum(axis=1).ravel()
    units = np.repeat(np.arange(UNITS), READINGS + 1)
    ours = (dstoch.gamma_fit, {"unit": units, "time": times, "value": values}, "c * t", "b")
    peer = GammaProcess.fit(times, values, units, threshold=100.0)
    np.testing.assert_allclose(ours[0](*ours[1:])["estimate"], [peer.alpha, peer.beta], rtol=1e-3)
    cases = {"peer": once(GammaProcess.fit, times, values, units, threshold=100.0), "ours": once(*ours)}
    seconds = in_turns(cases, 3, time.process_time)
    report(f"fit to {UNITS * READINGS:,} increments: SurPyval", seconds["peer"], "s")
    report("the same, with profile bounds: dstoch", seconds["ours"], "s")
    report("fit: speed over SurPyval", seconds["peer"] / seconds["ours"], "times", "20 or more")


def samplers():
    times = np.array([1.0])
    models = {
        "exact": {},
        "bondesson": {"tolerance": BIAS},
        "rejection": {"tolerance": BIAS},
        # With this shape, the pieces keep the mean whatever their size. So it is the variance that sets epsilon.
        "piecewise": {"epsilon": 0.00185},
    }

    process = Process.of(SHAPE, RATE)
    pieces = PiecewiseSampler.of(process, np.append(0, times), models["piecewise"]["epsilon"], bounds=False)
    error = abs((pieces.growths * pieces.scales[0] ** 2).sum() / moments(process, times)[1][0] - 1)
    assert BIAS / 1.2 < error < BIAS, "epsilon does not give the same error"

    def drawing(model, count):
        return lambda: len(model.simulate({}, times, 1, range(count))["level"])

    cases = {
        method: drawing(dstoch.Gamma(shape=SHAPE, rate=RATE, method=method, **keys), 50_000 if keys else 1_000_000)
        for method, keys in models.items()
    }
    for method, seconds in in_turns(cases, 5, time.process_time).items():
        report(f"paths to t = 1, errors within {BIAS:g}: {method}", 1e-6 / seconds, "M/s")


def main():
    with one_core():
        inversion()
        stationary_fit()
        samplers()
