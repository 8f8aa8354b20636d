"""Upper tails at tiny shapes, and the table of a process's life that rests on them."""

import mpmath
import numpy as np
import pytest
from scipy import special

import dstoch
from dstoch.methods.gamma import distribution, life, quadrature
from dstoch.methods.gamma.life import evaluate_wear, passage_quantiles, tabulate_life
from dstoch.methods.gamma.process import Process
from dstoch.methods.gamma.quadrature import GammaSums

ALLOWED = 1e-7


def invert(shapes, rates, x):
    first = np.zeros(len(x), np.int64)
    sums = GammaSums(np.array(shapes, float), np.array(rates, float), first, first + len(shapes))
    return distribution.invert(sums, x)


def cumulative_hazard(shape, x):
    """The life of a process with a constant rate outlasts t if Gamma(shape(t), 1) is below x = rate * margin."""
    failed = special.gammaincc(shape, x)
    return np.where(failed < 0.5, -np.log1p(-np.minimum(failed, 0.5)), -np.log(special.gammainc(shape, x)))


def ages_in(table):
    return (table.x[:-1, None] + np.diff(table.x)[:, None] * np.linspace(0.01, 0.99, 9)).ravel()


def test_one_gamma_variable_keeps_its_relative_accuracy_at_any_small_shape():
    rng = np.random.default_rng(1)
    shapes = 10 ** np.append(rng.uniform(-20, 0, 3000), rng.uniform(-200, -20, 1000))
    rates, scaled, rows = 10 ** rng.uniform(-6, 6, 4000), 10 ** rng.uniform(-3, 2, 4000), np.arange(4000)
    found = distribution.invert(GammaSums(shapes, rates, rows, rows + 1), scaled / rates)
    np.testing.assert_allclose(np.exp(found.log_sf), special.gammaincc(shapes, scaled), rtol=1e-9)
    log_pdf = (shapes - 1) * np.log(scaled) - scaled - special.gammaln(shapes) + np.log(rates)
    np.testing.assert_allclose(found.log_pdf, log_pdf, atol=1e-9, rtol=0)
    excess = (shapes * special.gammaincc(shapes + 1, scaled) - scaled * special.gammaincc(shapes, scaled)) / rates
    np.testing.assert_allclose(np.exp(found.log_excess[found.above]), excess[found.above], rtol=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_rare_large_jumps_beside_ordinary_wear_keep_their_tail(seed):
    rng = np.random.default_rng(seed)
    tiny, low, high = 10 ** rng.uniform(-18, -6, 3), 10 ** rng.uniform(-3, 0, 3), rng.uniform(2, 30)
    x = np.geomspace(0.5, 60, 4)

    def tail(x):  # at 60 digits, Talbot's contour has no trouble with the cancellation
        def transform(s):
            return (
                1 - (1 + s / high) ** -5 * mpmath.fprod((1 + s / b) ** -a for a, b in zip(tiny, low, strict=True))
            ) / s

        with mpmath.workdps(60):
            return float(mpmath.invertlaplace(transform, x, method="talbot", degree=80))

    np.testing.assert_allclose(np.exp(invert([5, *tiny], [high, *low], x).log_sf), list(map(tail, x)), rtol=1e-9)


def test_an_integral_that_does_not_converge_is_refused(monkeypatch):
    too_short = distribution._hyperbola(distribution.STEP)[:1]
    monkeypatch.setattr(distribution, "_hyperbola", lambda step: too_short)
    with pytest.raises(dstoch.InputError, match="does not converge"):
        invert([2], [1], np.array([1.0]))


def test_the_life_tables_of_many_processes_match_the_closed_form():
    rng = np.random.default_rng(2)
    for i in range(120):
        c, rate, scaled, seen = (10 ** rng.uniform([-2, -2, -1, -2], [2.5, 2, 2.5, 2])).tolist()
        power = 1.0 if i % 2 else rng.uniform(0.4, 3)
        table = tabulate_life(Process.of(f"{c} * t**{power}", str(rate)), scaled / rate, seen, ALLOWED)
        x = ages_in(table)
        x = x[table(x) < 6]  # beyond, the closed form underflows
        np.testing.assert_allclose(np.exp(table(x)), cumulative_hazard(c * np.exp(power * x), scaled), rtol=ALLOWED)


@pytest.mark.parametrize(
    ("shape", "growth"),
    [
        ("exp(t)", np.expm1),
        ("30 * (exp(t / 9) - 1)", lambda t: 30 * np.expm1(t / 9)),
        ("20 * log(1 + t)", lambda t: 20 * np.log1p(t)),
        ("max(t - 1, 0)", lambda t: t - 1),
        ("t + 4 * max(t - 3, 0)", lambda t: t + 4 * np.maximum(t - 3, 0)),
    ],
)
def test_a_life_table_follows_kinks_delays_and_growth_that_is_lost_in_rounding(shape, growth):
    table = tabulate_life(Process.of(shape, "3"), 4, 1, ALLOWED)
    x = ages_in(table)
    x = x[table(x) < 6]
    np.testing.assert_allclose(np.exp(table(x)), cumulative_hazard(growth(np.exp(x)), 12), rtol=ALLOWED, atol=1e-18)
    assert table(table.x[0]) < -25
    assert (table(x, 1) > 0).all()


def test_a_life_table_that_cannot_reach_its_accuracy_is_refused(monkeypatch):
    with pytest.raises(dstoch.InputError, match="cannot be computed to a relative error of 1e-07 near the age"):
        tabulate_life(Process.of("1e12 + t", "3"), 4, 1, ALLOWED)
    monkeypatch.setattr(life, "_MAX_PIECES", 1)
    with pytest.raises(dstoch.InputError, match="cannot be computed"):
        tabulate_life(Process.of("t", "3"), 4, 1, ALLOWED)


def test_the_lives_of_many_processes_with_a_changing_rate_can_be_tabulated():
    rng = np.random.default_rng(3)
    for i in range(30):
        c, power, g = 10 ** rng.uniform(-1, 2), rng.uniform(0.8, 2), rng.uniform(-1, 0.5)
        rate = [f"(1 + t)**{g}", f"exp({-abs(g) / 5} * t)", f"t**{g / 2}"][i % 3]
        process, margin = Process.of(f"{c} * t**{power}", rate), 10 ** rng.uniform(0, 2)
        x = ages_in(table := tabulate_life(process, margin, 1, ALLOWED))[::4]
        x = x[(table(x) > -20) & (table(x) < 3)]
        hazard = -evaluate_wear(process, 0, np.exp(x), margin).log_cdf
        np.testing.assert_allclose(np.exp(table(x)), hazard, rtol=ALLOWED)


def test_a_tiny_quantile_of_the_life_keeps_its_relative_accuracy():
    levels = np.array([1e-18, 1e-14, 1e-9, 0.5])
    found = passage_quantiles(Process.of("2 * t", "3"), 1.0, np.zeros(1), np.array([4.0]), levels)
    np.testing.assert_allclose(special.gammaincc(2 * found.quantiles[0], 12), levels, rtol=1e-8)


def test_a_gauss_rule_whose_eigenvalues_do_not_converge_leaves_the_points_as_they_are(monkeypatch):
    monkeypatch.setattr(quadrature, "_diagonalise", lambda *_: False)
    weights, points = np.ones(20), np.linspace(1, 2, 20)
    assert quadrature._gauss_rule.py_func(weights, points, 20.0, 1.0, 5, np.empty((6, 20))) == 20
    np.testing.assert_array_equal([weights, points], [np.ones(20), np.linspace(1, 2, 20)])
