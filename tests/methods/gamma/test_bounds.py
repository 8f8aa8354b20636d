import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import dstoch
from dstoch.methods.gamma import bounds
from tests.methods.gamma.references import PAPER, TABLE_2, paper, random_case, spiked

REFERENCE_ERROR = 1e-12


def assert_enclosed(result, truth, precision, slack=REFERENCE_ERROR):
    assert (result["lower"] <= truth + slack).all()
    assert (result["upper"] >= truth - slack).all()
    assert (result["upper"] - result["lower"] <= 2 * precision).all()


def certified(case, x, precision):
    return dstoch.gamma_cdf(case.shape, case.rate, case.time, x, precision=precision)


@pytest.mark.slow
@pytest.mark.parametrize("spike", [False, True])
@settings(max_examples=20)
@given(st.integers(0, 2**32), st.sampled_from([1e-2, 1e-4, 2e-5]))
def test_the_true_value_is_never_outside_the_bounds(spike, seed, precision):
    case = random_case(np.random.default_rng(seed), spike)
    x = case.points()
    assert_enclosed(certified(case, x, precision), case.cdf_and_pdf(x)[0], precision)


@pytest.mark.parametrize("height", [0.02, 30])
def test_a_narrow_spike_moves_the_bounds(height):
    case, smooth = (spiked(1.2345, 1e-6, own, scale=20, base="2") for own in (height, 1))
    result = certified(case, x := [case.mean], 1e-8)
    assert_enclosed(result, case.cdf_and_pdf(x)[0], 1e-8)
    assert not result["lower"] <= smooth.cdf_and_pdf(x)[0] <= result["upper"]


@pytest.mark.parametrize("total", [0.01, 1, 30, 1e4])
def test_a_constant_rate_encloses_the_gamma_distribution(total):
    exact = stats.gamma(total, scale=1 / 3)
    x = np.array([0, *exact.ppf([0.01, 0.5, 0.999]), 1e30])
    assert_enclosed(dstoch.gamma_cdf("t", 3, total, x, precision=1e-8), exact.cdf(x), 1e-8, slack=1e-15)


def test_table_2_is_certified_to_1e_6():
    case = paper(2)
    assert_enclosed(certified(case, TABLE_2, 1e-6), case.cdf_and_pdf(TABLE_2)[0], 1e-6)


@pytest.mark.parametrize(
    ("shape", "rate"),
    [("t", "sqrt(t)"), ("t**2", "t"), ("t", "1 / t"), ("max(t - 1, 0)", "t"), ("t", "t**0.99"), ("sqrt(t)", "t**0.45")],
)
def test_bounds_and_contour_agree_after_a_singular_start(shape, rate):
    result = dstoch.gamma_cdf(shape, rate, 2, [0.5, 2, 9], precision=1e-3)
    assert_enclosed(result, result["cdf"], 1e-3)


@pytest.mark.parametrize("rate", [PAPER["rate"], "2"])
def test_a_precision_out_of_reach_is_refused_with_one_that_is_reached(monkeypatch, rate):
    monkeypatch.setattr(bounds, "MAX_PIECES", 2**18)
    with pytest.raises(dstoch.InputError, match=r'"precision": 1e-15 cannot be certified') as refusal:
        dstoch.gamma_cdf("t", rate, 2, [0.3, 1], precision=1e-15)
    offered = float(re.search(r"about (\S+):", str(refusal.value))[1])
    result = dstoch.gamma_cdf("t", rate, 2, [0.3, 1], precision=offered)
    assert_enclosed(result, result["cdf"], offered, slack=1e-14)
    with pytest.raises(dstoch.InputError, match="cannot be certified"):
        dstoch.gamma_cdf("t", rate, 2, [0.3, 1], precision=offered / 10)
