import math
from functools import partial

import numpy as np
import pytest
from scipy import optimize, stats

from dstoch import InputError
from dstoch.fitting import profile
from dstoch.fitting.profile import likelihood_drop, maximise, profile_bounds, profile_curve
from dstoch.fitting.transforms import Domain

LINE, POSITIVE, CHANCE = Domain(), Domain(0, exclusive=True), Domain(0, 1)
DROP = stats.chi2.ppf(0.95, 1) / 2


def test_the_drop_is_half_a_chi_square_quantile():
    for freedom in (1, 2, 6):
        assert likelihood_drop(0.9, freedom) == pytest.approx(stats.chi2.ppf(0.9, freedom) / 2)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_normal_sample_has_its_closed_form_in_any_unit(unit):
    x = np.random.default_rng(1).normal(3, 2, 12) * unit

    def loglik(p):
        return -len(x) * math.log(p[1]) - ((x - p[0]) ** 2).sum() / (2 * p[1] ** 2)

    top = maximise(loglik, [0, 5 * unit], [LINE, POSITIVE])
    found = profile_bounds(loglik, top.estimate, [LINE, POSITIVE])
    half = x.std() * math.sqrt(math.expm1(2 * DROP / len(x)))
    assert top.settled
    assert not found.improved
    assert found.estimate == pytest.approx([x.mean(), x.std()], rel=1e-5, abs=0)
    assert [found.lower[0], found.upper[0]] == pytest.approx([x.mean() - half, x.mean() + half], rel=1e-5, abs=0)
    assert np.diag(found.covariance) == pytest.approx([x.var() / 12, x.var() / 24], rel=1e-3, abs=0)


def test_a_narrow_curved_ridge_is_followed():
    def loglik(p):
        return -0.5 * p[0] ** 2 - 0.5 * ((p[1] - p[0] ** 2 - 3 * p[0]) / 0.01) ** 2 - 0.5 * (p[2] - p[1]) ** 2

    found = profile_bounds(loglik, [0, 0, 0], [LINE] * 3)
    z = math.sqrt(2 * DROP)
    assert [found.lower[0], found.upper[0]] == pytest.approx([-z, z], rel=1e-4)
    assert found.upper[1] == pytest.approx(z * z + 3 * z, rel=1e-4)
    assert found.lower[1] == pytest.approx(-2.25 - 0.01 * math.sqrt(z * z - 2.25), rel=1e-4)


def test_an_estimate_at_the_end_of_its_range():
    found = profile_bounds(lambda p: 20 * np.log1p(-p[0]) - p[1] * 7, [0, 0], [CHANCE, Domain(0)])
    assert found.lower.tolist() == [0, 0]
    assert found.upper == pytest.approx([-math.expm1(-DROP / 20), DROP / 7], rel=1e-5)


def test_a_tiny_probability():
    def loglik(p):
        return 3 * np.log(p[0]) + 1e7 * np.log1p(-p[0])

    found = profile_bounds(loglik, [3e-7], [CHANCE])
    ends = [optimize.brentq(lambda p: loglik([p]) - found.loglik + DROP, 3e-7, e, xtol=1e-18) for e in (1e-12, 1e-3)]
    assert [found.lower[0], found.upper[0]] == pytest.approx(ends, rel=1e-4, abs=0)


def test_open_bounds_are_the_ends_of_the_range():
    level = profile_bounds(lambda p: -2 * (1 / p[0] - 0.5) ** 2, [2], [POSITIVE])
    assert level.upper[0] == math.inf
    assert level.lower[0] == pytest.approx(1 / (0.5 + math.sqrt(DROP / 2)), rel=1e-5)
    product = profile_bounds(lambda p: -50 * np.log(p[0] * p[1]) ** 2, [1, 1], [POSITIVE] * 2)
    assert product.lower.tolist() == [0, 0]
    assert product.upper.tolist() == [math.inf] * 2


def two_modes(p, second):
    return np.logaddexp(-0.5 * (p @ p), second - 0.5 * ((p[0] - 3.5) ** 2 + p[1] ** 2))


def test_a_higher_maximum_is_reported_and_used():
    start = maximise(lambda p: two_modes(p, 1.5), [-1, 0], [LINE] * 2)
    found = profile_bounds(lambda p: two_modes(p, 1.5), start.estimate, [LINE] * 2)
    assert start.estimate[0] < 1
    assert found.improved
    assert found.estimate[0] == pytest.approx(3.5, abs=0.01)


def test_bounds_span_a_separate_maximum_that_is_high_enough():
    def loglik(p):
        return np.logaddexp(-50 * p[0] ** 2, -1 - 50 * (p[0] - 5) ** 2)

    found = profile_bounds(loglik, [0], [LINE], others=[[5]])
    assert found.upper[0] == pytest.approx(5 + math.sqrt((DROP - 1) / 50), rel=1e-5)


def test_a_saddle_is_left():
    top = maximise(lambda p: -((p[0] ** 2 - 1) ** 2) - p[1] ** 2, [0, 0], [LINE] * 2)
    assert abs(top.estimate[0]) == pytest.approx(1, abs=1e-4)


def test_a_region_that_ends_at_a_discontinuity():
    found = profile_bounds(lambda p: -(p @ p) if p[0] < 0.5 else -math.inf, [0, 0], [LINE] * 2, which=[0])
    assert found.upper[0] == pytest.approx(0.5, abs=1e-4)
    assert np.isnan(found.upper[1])


def test_a_bound_is_found_from_an_estimate_that_has_run_far_along_a_plateau():
    """The profile of k is -(100 / k)^2 / 2, and c follows k."""

    def loglik(x):
        c, k = x
        return -((100 / k) ** 2 + (30 * np.log(c / k)) ** 2) / 2 if k > 0 else -np.inf

    found = profile_bounds(loglik, [2e9, 2e9], [Domain(0, np.inf, exclusive=True), Domain()], which=[1])
    assert found.lower[1] == pytest.approx(100 / 1.959964, rel=1e-3)


def test_a_bound_that_is_not_reached_is_refused(monkeypatch):
    monkeypatch.setattr(profile, "_MAX_POINTS", 1)
    with pytest.raises(InputError, match="confidence bound did not converge"):
        profile_bounds(lambda p: -np.log1p(p @ p) / 4, [0], [LINE])


def test_a_profile_curve_leaves_out_points_that_did_not_converge(monkeypatch):
    def curve():
        return profile_curve(lambda p: -(p[0] ** 2) - (p[1] - p[0]) ** 2, np.zeros(2), [LINE] * 2, [3])

    np.testing.assert_allclose(curve(), [[0, 0], [1, -1], [2, -4], [3, -9]], atol=1e-8)
    monkeypatch.setattr(profile, "maximise_batch", partial(profile.maximise_batch, max_steps=1))
    assert curve().tolist() == [[0, 0]]
