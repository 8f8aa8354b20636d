"""The estimates that need no distribution, and regression on their ranks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from dstoch import InputError
from tests.methods.lifedata.samples import fit, sample


def johnson(table):
    """Return the failures and their median ranks, one unit at a time."""
    units = sorted(zip(table["lower"], np.isinf(table["upper"]), strict=True))
    n, rank, points = len(units), 0, []
    for i, (time, suspended) in enumerate(units):
        if not suspended:
            rank += (n + 1 - rank) / (n - i + 1)
            points.append((time, (rank - 0.3) / (n + 0.4)))
    return np.transpose(points)


def tied(name):
    return {key: 5 * np.ceil(column / 5) for key, column in sample(name).items()}


def test_kaplan_meier_and_its_band_are_scipys():
    table = tied("weibull")
    result, failed = fit(table, "weibull"), np.isfinite(table["upper"])
    peer = stats.ecdf(stats.CensoredData.right_censored(table["lower"], ~failed)).cdf
    assert_allclose(result.nonparametric_time, np.unique(table["lower"][failed]))
    assert_allclose(result.nonparametric_cdf, peer.evaluate(result.nonparametric_time))
    with pytest.warns(RuntimeWarning, match="undefined"):
        band = peer.confidence_interval(method="log-log")
    early = result.isel(jump=slice(-1))
    expected = [side.evaluate(early.nonparametric_time) for side in (band.low, band.high)]
    assert_allclose([early.nonparametric_cdf_lower, early.nonparametric_cdf_upper], expected)


def test_a_unit_is_at_risk_only_after_its_entry():
    result = fit({"time": [2, 4, 6, 9], "status": list("FFFS"), "entry": [0, 0, 3, 5]}, "exponential")
    assert_allclose(result.nonparametric_cdf, [1 / 2, 3 / 4, 7 / 8])


def test_turnbull_of_single_inspections_is_an_isotonic_regression():
    table = sample("weibull", "inspected once")
    failed = np.isfinite(table["upper"])
    seen = np.where(failed, table["upper"], table["lower"])
    result, order = fit(table, "weibull", bounds="none"), np.argsort(seen)
    steps = np.concatenate([[0], result.nonparametric_cdf])[result.nonparametric_time.searchsorted(seen, "right")]
    assert_allclose(steps[order], optimize.isotonic_regression(failed[order]).x, atol=1e-5)


def test_turnbull_with_late_entry_is_the_product_limit_when_intervals_are_narrow():
    table = sample("weibull", "late entry")
    narrow = table | {"upper": table["upper"] * (1 + 1e-9)}
    assert_allclose(*(fit(t, "weibull", bounds="none").nonparametric_cdf for t in (table, narrow)), atol=1e-5)


@pytest.mark.parametrize(
    ("name", "standard", "from_line"),
    [
        ("weibull", stats.gumbel_l, lambda slope, intercept: [np.exp(intercept), 1 / slope]),
        ("loglogistic", stats.logistic, lambda slope, intercept: [np.exp(intercept), 1 / slope]),
        ("lognormal", stats.norm, lambda slope, intercept: [intercept, slope]),
    ],
)
def test_log_time_is_regressed_on_johnsons_ranks(name, standard, from_line):
    table = tied(name)
    result, (times, ranks) = fit(table, name, method="regression"), johnson(table)
    assert_allclose([result.plot_time, result.plot_probability], [times, ranks])
    line = stats.linregress(standard.ppf(ranks), np.log(times))
    assert_allclose(result.estimate, from_line(line.slope, line.intercept))
    assert result.r_squared == pytest.approx(line.rvalue**2)
    assert_allclose(result.plot_fitted, np.exp(line.intercept + line.slope * standard.ppf(ranks)))


def test_regression_finds_the_shift_that_makes_the_points_straight():
    times = stats.weibull_min(2.5, 35, 70).ppf((np.arange(1, 21) - 0.3) / 20.4)
    result = fit({"time": times}, "weibull3", method="regression", bounds="bootstrap", replications=100)
    assert_allclose(result.estimate, [70, 2.5, 35], rtol=1e-5)
    assert (result.lower < result.estimate).all()


@pytest.mark.parametrize(
    ("table", "dist", "message"),
    [
        (sample("weibull", "inspected"), "weibull", "ranks need exact ages"),
        (sample("gamma"), "gamma", "no straight line"),
        ({"time": [5, 5, 9], "status": list("FFS")}, "weibull", "needs failures at 2 different ages"),
    ],
)
def test_what_regression_cannot_do(table, dist, message):
    with pytest.raises(InputError, match=message):
        fit(table, dist, method="regression")
