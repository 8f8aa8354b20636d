"""The life of a unit, which ends when its wear first passes a threshold.

Wear never falls, so a unit has failed by time t exactly if its level is above the threshold at t.

For simulations, `first_passage` tabulates the life's distribution as polynomial pieces of the log cumulative hazard
over log age.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from dstoch.core.arrays import Floats
from dstoch.core.distributions import Distribution
from dstoch.core.errors import InputError
from dstoch.core.intervals import enclose
from dstoch.fitting.fit import TOLERANCE
from dstoch.methods.gamma.distribution import TailValues, invert
from dstoch.methods.gamma.fit import GammaLikelihood
from dstoch.methods.gamma.process import Process
from dstoch.methods.gamma.quadrature import discretise_increments

_MAX_DOUBLINGS = 40
_RANGES_AT_ONCE = 256


@dataclass(frozen=True)
class LifeQuantiles:
    """Quantiles of the time to pass a threshold, with a row for each unit. The search went up to the time `reach`.

    A quantile is inf if the wear levels off before it. It is NaN if the shape or the rate stops being valid first, and
    `ending` then says why.
    """

    quantiles: Floats
    reach: float
    ending: str


def evaluate_wear(process: Process, since: ArrayLike, until: ArrayLike, margin: ArrayLike) -> TailValues:
    """Evaluate the increments between times at `margin`. Their survival function is the chance of having failed."""
    start, end, x = (np.ravel(part) for part in np.broadcast_arrays(since, until, margin))
    parts = [slice(first, first + _RANGES_AT_ONCE) for first in range(0, len(x), _RANGES_AT_ONCE)]
    found = [invert(discretise_increments(process, start[part], end[part], 1e-12), x[part]) for part in parts]
    return TailValues(*map(np.concatenate, zip(*found, strict=True)))


def passage_quantiles(process: Process, checked: float, since: Floats, margin: Floats, levels: Floats) -> LifeQuantiles:
    """Return quantiles of the time from `since` to a rise by `margin`. The process is valid up to `checked`."""
    from scipy.optimize import elementwise

    low, high = np.zeros((2, len(since), len(levels)))
    high[margin > 0] = np.inf
    reach, ending, mean = checked, "", 0.0
    for _ in range(_MAX_DOUBLINGS):  # a quantile that is still not bracketed stays inf, of which the step warns
        rows = np.flatnonzero(np.isinf(high).any(axis=1))
        if len(rows):
            chance = np.exp(evaluate_wear(process, since[rows], reach, margin[rows]).log_sf)
            waited = reach - since[rows, None]
            high[rows] = np.where(chance[:, None] >= levels, np.minimum(high[rows], waited), high[rows])
            low[rows] = np.where(np.isinf(high[rows]), waited, low[rows])
        if ending or np.isfinite(high).all():
            break
        try:
            fault = process.find_fault(reach, 2 * reach)
            further = max(fault.time * (1 - 1e-9), reach) if fault else 2 * reach
            growth = float(discretise_increments(process, reach, further, 1e-12).cumulant(1)[0])
        except InputError as error:
            ending = error.problem.partition(". ")[0]
            break
        mean = growth + (mean or float(discretise_increments(process, 0, reach).cumulant(1)[0]))
        stopped = growth < 1e-12 * mean and (not fault or further > 1.01 * reach)
        if stopped and (fault or not _pauses(process, reach)):
            break
        reach, ending = further, fault.summary() if fault else ""

    def miss(wait: Floats, start: Floats, rise: Floats, level: Floats) -> Floats:
        return np.asarray(np.exp(evaluate_wear(process, start, start + wait, rise).log_sf) - level)

    row, column = np.nonzero(np.isfinite(high) & (high > 0))
    if len(row):
        bracket = (low[row, column] * (1 - 1e-9), high[row, column])
        given = (since[row], margin[row], levels[column])
        tolerances = {"xrtol": 1e-10, "fatol": min(1e-15, 1e-10 * levels.min())}
        roots = elementwise.find_root(miss, bracket, args=given, tolerances=tolerances)
        # A root at the very end of its bracket can fall outside it by rounding.
        if not (roots.success | (abs(roots.f_bracket[1]) < 1e-10 * levels[column])).all():
            raise InputError("the search for a quantile of the life does not converge. Fit a simpler shape and rate.")
        high[row, column] = np.where(roots.success, roots.x, high[row, column])
    return LifeQuantiles(np.where(np.isinf(high) & bool(ending), np.nan, high), reach, ending)


def _pauses(process: Process, time: float) -> bool:
    """Say whether the shape is level up to twice the time, and grows again later."""
    with np.errstate(all="ignore"):
        later = process.growth(time, time * 2.0 ** np.arange(1, _MAX_DOUBLINGS)) > 1e-9 * process.growth(0.0, time)
    return bool(later.any() and not later[0])


def life_cdf(process: Process, margin: float, times: ArrayLike) -> Floats:
    """Return the chance that the process has risen by `margin` at each time. It must be valid up to the last."""
    at = np.asarray(times, np.float64)
    ordered, places = np.unique(np.maximum(at, 0), return_inverse=True)
    return np.exp(evaluate_wear(process, 0, ordered, margin).log_sf)[places].reshape(at.shape) if at.size else at


def life_cdf_with_bounds(
    likelihood: GammaLikelihood, estimate: Floats, covariance: Floats, times: Floats, margin: float, confidence: float
) -> tuple[Floats, Floats, Floats]:
    """Return a new unit's chance of failing by each time, with bounds by the delta method on its normal score."""

    def score(values: Floats) -> Floats:
        if (process := likelihood.process(values)).find_fault(0.0, times[-1]):
            return np.full(len(times), np.nan)
        found = evaluate_wear(process, 0, times, margin)
        return np.asarray(scipy.special.ndtri_exp(found.log_tail) * np.where(found.above, 1, -1))

    centre, variance, step = score(estimate), np.zeros(len(times)), 1e-3
    sizes = np.sqrt(np.diag(covariance))
    with np.errstate(invalid="ignore"):
        if (sizes > 0).all():
            weights, axes = np.linalg.eigh(covariance / np.outer(sizes, sizes))
            for move in step * (axes * np.sqrt(np.maximum(weights, 0))).T * sizes:
                variance += ((score(estimate + move) - score(estimate - move)) / (2 * step)) ** 2
        else:
            variance += np.inf
        half = scipy.special.ndtri((1 + confidence) / 2) * np.sqrt(np.where(np.isnan(variance), np.inf, variance))
    half = np.where(np.isfinite(centre), half, 0)
    return scipy.special.ndtr(centre), scipy.special.ndtr(centre - half), scipy.special.ndtr(centre + half)


_CERTAIN, _NEARLY_CERTAIN = 40.0, 14.0  # cumulative hazards; the second leaves one unit in a million
_NEGLIGIBLE = -60.0  # a logarithm of the cumulative hazard
_MAX_ROUNDING = 1e-5  # of the shape's growth, relative, at the ages in a table
_MIN_WIDTH = 1e-10  # of a piece, in log age
_MAX_AGE_DOUBLINGS, _MAX_PIECES = 60, 2000
_NODES = (1 - np.cos(np.linspace(0, np.pi, 11))) / 2
_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _NODES - 1, len(_NODES) - 1))
_BASIS = [np.polynomial.Chebyshev.basis(n, [0, 1]).convert(kind=np.polynomial.Polynomial) for n in range(len(_NODES))]
_TO_POWERS = np.array([np.pad(polynomial.coef, (0, 10 - n)) for n, polynomial in enumerate(_BASIS)])


@dataclass(frozen=True, eq=False)
class Tabulated(Distribution):
    """A distribution given by polynomial pieces of ln H over ln t, where H is the cumulative hazard at the age t.

    Beyond the ends of the pieces, ln H goes on in a straight line, as it does for a Weibull distribution.
    """

    spline: "scipy.interpolate.PPoly"
    tolerance: float = TOLERANCE  # relative, of H

    def _log_hazard(self, t: Floats) -> tuple[Floats, Floats]:
        """Return ln H and its slope."""
        with np.errstate(divide="ignore"):
            x = np.log(t)
        inside = np.clip(x, self.spline.x[0], self.spline.x[-1])
        slope = np.maximum(self.spline(inside, 1), 1e-300)
        return self.spline(inside) + slope * (x - inside), slope

    def cumulative_hazard(self, t: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(self._log_hazard(t)[0]))

    def log_density(self, t: Floats) -> Floats:
        at = np.maximum(t, 1e-300)
        level, slope = self._log_hazard(at)
        return np.asarray(level + np.log(slope) - np.log(at) - np.exp(np.minimum(level, 700)))

    def time_at_hazard(self, hazard: Floats) -> Floats:
        """Invert the cumulative hazard by Newton's method, and by bisection wherever that misses the tolerance."""
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            wanted = np.log(hazard)
            times = self._invert_by_newton(wanted)
            missed = abs(self._log_hazard(times)[0] - wanted) > self.tolerance
        if missed.any():
            # Where the hazard rises suddenly, the table promises no more than the age to ten digits.
            rough, exact = times[missed], super().time_at_hazard(np.asarray(hazard)[missed])
            times[missed] = np.where(np.isclose(rough, exact, rtol=_MIN_WIDTH, atol=1e-300), rough, exact)
        return times

    def _invert_by_newton(self, log_hazard: Floats) -> Floats:
        """Take three steps from a linear interpolation. They can fall short where the hazard rate is nearly 0."""
        edges = self.spline.x
        nodes = np.interp(np.arange(16 * len(edges) - 15) / 16, np.arange(len(edges)), edges)
        levels = np.maximum.accumulate(self.spline(nodes))
        inside = np.clip(log_hazard, levels[0], levels[-1])
        x = np.interp(inside, levels, nodes)
        for _ in range(3):
            slope = np.maximum(self.spline(x, 1), 1e-300)
            x = np.clip(x - np.clip((self.spline(x) - inside) / slope, -0.5, 0.5), nodes[0], nodes[-1])
        return np.asarray(np.exp(x + (log_hazard - inside) / slope))


@functools.lru_cache(maxsize=8)  # every point of a sweep asks for it
def first_passage(process: Process, margin: float, seen: float, tolerance: float = TOLERANCE) -> Tabulated:
    """Return the distribution of the age at which a process has risen by `margin`. `seen` is any inspected age."""
    return Tabulated(tabulate_life(process, margin, seen, tolerance), tolerance)


def tabulate_life(process: Process, margin: float, seen: float, allowed: float) -> "scipy.interpolate.PPoly":
    """Return ln H over ln t, for the cumulative hazard H of the age t at which a process has risen by `margin`.

    `seen` is any age that was inspected, and `allowed` is the relative error of H. Where a shape such as exp(t) - 1
    loses its first growth to rounding, it is the absolute error. Pieces are halved until they meet it, or until they
    fix the age to ten digits, which only a sudden rise of the shape needs. Otherwise this raises an InputError.
    """
    end = math.log(_end_of_life(process, margin, seen))
    edges = end - np.append(np.geomspace(256, 0.5, 10), 0)
    edges = edges[max(int(np.argmax(_log_hazard(process, margin, edges) > _NEGLIGIBLE)) - 1, 0) :]
    starts, widths, pieces, first = edges[:-1], np.diff(edges), list[tuple[float, float, Floats]](), -math.inf
    while len(starts):  # every width reaches _MIN_WIDTH within 41 halvings
        log_ages = starts[:, None] + widths[:, None] * _NODES
        levels, rounding = _log_hazard(process, margin, log_ages), _shape_rounding(process, log_ages)
        error = abs(levels @ _TO_CHEBYSHEV[-2:].T).sum(axis=1)
        hazard, worst = np.exp(np.clip(levels[:, -1], _NEGLIGIBLE, 700)), rounding.max(axis=1)
        done = (error <= allowed / 10 + np.minimum(worst, allowed / 10 / hazard)) & (worst <= _MAX_ROUNDING)
        narrow = ~done & (widths < _MIN_WIDTH)
        # The table starts after the ages at which failure is negligible, or the wear is too slight to be resolved.
        early = (levels[:, -1] < _NEGLIGIBLE) | ((rounding[:, -1] > _MAX_ROUNDING / 10) & (hazard < allowed))
        early |= narrow & (levels[:, 0] < _NEGLIGIBLE)
        first = starts[early].max(initial=first)
        levels[narrow] = levels[narrow, :1] + (levels[narrow, -1:] - levels[narrow, :1]) * _NODES
        kept, halved = (done | narrow) & (starts > first), ~(done | narrow) & (starts > first)
        pieces += zip(starts[kept], widths[kept], levels[kept], strict=True)
        if halved.sum() > _MAX_PIECES or np.isnan(levels).any():
            problem = f"the life of the fitted process cannot be computed to a relative error of {allowed:g}"
            age = math.exp(starts[np.argmax(error * halved)])
            raise InputError(f"{problem} near the age {age:.6g}. Fit a simpler or smoother shape and rate.")
        starts, widths = starts[halved], widths[halved] / 2
        starts, widths = np.append(starts, starts + widths), np.append(widths, widths)
    pieces = sorted((piece for piece in pieces if piece[0] > first), key=lambda piece: piece[0])
    starts, widths, levels = map(np.array, zip(*pieces, strict=True))
    powers = (levels - levels[:, :1]) @ _TO_CHEBYSHEV.T @ _TO_POWERS / widths[:, None] ** np.arange(len(_NODES))
    powers[:, 0] = levels[:, 0]
    return scipy.interpolate.PPoly(powers.T[::-1], np.append(starts, end))


def _log_hazard(process: Process, margin: float, log_ages: Floats) -> Floats:
    """Return the logarithm of the life's cumulative hazard."""
    found = evaluate_wear(process, 0, np.exp(log_ages), margin)
    with np.errstate(divide="ignore"):
        levels = np.where(found.log_sf < -30, found.log_sf, np.log(-found.log_cdf))
    return np.maximum(levels, -1e30).reshape(log_ages.shape)


def _shape_rounding(process: Process, log_ages: Floats) -> Floats:
    """Return a bound on the relative error of the shape's growth since 0, from rounding in the shape and in the age."""
    ages, blur = np.exp(log_ages), 2.0**-52 * (1 + abs(log_ages))
    low, high = enclose(process.shape, (ages * (1 - blur)).ravel(), (ages * (1 + blur)).ravel())
    growth = process.growth(0.0, ages)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(growth > 0, np.nan_to_num(high - low).reshape(ages.shape) / growth, np.inf)


def _end_of_life(process: Process, margin: float, seen: float) -> float:
    """Return an age by which failure is certain, and not many times more than the first such."""

    def hazard(age: float) -> float:
        return float(-evaluate_wear(process, 0, age, margin).log_cdf[0])

    age, checked, ending = seen, 0.0, "the wear slows so much that it may never reach the threshold"
    for _ in range(_MAX_AGE_DOUBLINGS):
        if fault := process.find_fault(checked, age):
            age, ending = max(fault.time * (1 - 1e-6), checked), fault.summary()
        if fault or hazard(age) > _CERTAIN:
            break
        age, checked = 2 * age, age
    if age == 0 or hazard(age) < _NEARLY_CERTAIN:
        raise InputError(f"the fitted process gives no whole life, as {ending}. Fit a form that goes on wearing.")
    while hazard(age / 2) > _CERTAIN:
        age /= 2
    return age
