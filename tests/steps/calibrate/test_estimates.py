"""Calibrations whose maximum and profile interval are known exactly."""

import re
import warnings

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq

import dstoch
from dstoch.methods.inference.calibration import profiles
from tests.helpers import ARRIVALS, GATE, READINGS, SIGMAS, events

COUNTS = {"time": [1, 2, 2, 3, 4, 4], "n": [1, 3, 2, 5, 4, 7]}
TOTAL, EXPOSURE = 22, 16
FALL = stats.chi2.ppf(0.95, 1) / 2


def calibrate(*arguments, **keys):
    with warnings.catch_warnings(record=True, action="always"):
        return dstoch.calibrate(*arguments, **keys)


def exact_limits():
    def fall(lam):
        return TOTAL * np.log(TOTAL / EXPOSURE / lam) - TOTAL + EXPOSURE * lam - FALL

    return np.array([brentq(fall, 0.1, TOTAL / EXPOSURE), brentq(fall, TOTAL / EXPOSURE, 10)])


@pytest.mark.parametrize(("method", "start"), [("spsa", 1e-5), ("fdsa", 300)])
@pytest.mark.slow
def test_a_rate_and_its_interval_are_found_from_far_off(method, start):
    result = dstoch.calibrate(ARRIVALS, COUNTS, {"lam": start}, method=method).sel(parameter="lam")
    statistical_error = np.sqrt(TOTAL) / EXPOSURE
    assert abs(result["estimate"] - TOTAL / EXPOSURE) < SIGMAS * result["estimate_se"]
    assert result["estimate_se"] < 0.1 * statistical_error
    # The profile's noise aims at 0.12 of a standard error.
    np.testing.assert_allclose([result["lower"], result["upper"]], exact_limits(), atol=0.3 * statistical_error)
    exact = stats.poisson.logpmf(COUNTS["n"], float(result["estimate"]) * np.array(COUNTS["time"])).sum()
    assert abs(result["loglik"] - exact) < SIGMAS * result["loglik_se"]
    assert result["trace"].isel(start=0, iteration=0) == pytest.approx(start)


@pytest.mark.slow
def test_smoothing_does_not_shrink_a_spread():
    def gauge(rng, times, mean, sd):
        return {"x": rng.normal(mean, sd, 1)}

    x = np.random.default_rng(1).normal(5e3, 0.2, 12)
    keys = {"bounds": {"sd": [0, np.inf]}, "parameters": {"mean": x.mean()}, "replications": 600, "starts": 1}
    result = dstoch.calibrate(dstoch.Python(function=gauge), {"time": [1] * 12, "x": x}, {"sd": 2}, **keys)
    assert abs(result["estimate"] - x.std()) < SIGMAS * result["estimate_se"]
    assert result["estimate_se"] < 0.02 * x.std()


def test_a_maximum_beyond_a_bound_is_said_to_lie_on_it():
    result = calibrate(ARRIVALS, COUNTS, {"lam": 0.5}, bounds={"lam": [0, 1]}, replications=1000)
    assert "lam lies on its upper bound, 1" in result.attrs["warnings"]
    assert result["estimate"].item() == pytest.approx(1, abs=0.02)
    assert result["upper"] == 1


@pytest.mark.slow
@pytest.mark.parametrize("rate", ["a * b", "a + b"])
def test_parameters_that_make_up_for_each_other_are_not_identified(rate):
    model, bounds = events({"n": 0}, arrive=(rate, {"n": 1})), dict.fromkeys("ab", (0, np.inf))
    result = calibrate(model, COUNTS, {"a": 1, "b": 0.3}, bounds=bounds, replications=1000, starts=1)
    assert "a is not identified" in result.attrs["warnings"]
    assert "b is not identified" in result.attrs["warnings"]
    assert (result["lower"] == 0).all()


def test_a_search_that_is_cut_short_says_so():
    result = calibrate(ARRIVALS, COUNTS, {"lam": 1}, replications=100, max_iterations=4, tolerance=1e-4)
    assert "did not converge" in result.attrs["warnings"]
    assert (result["converged"], result["replications"]) == (0, 100)


def test_a_profile_that_runs_out_of_points_says_so(monkeypatch):
    monkeypatch.setattr(profiles, "_MAX_POINTS", 1)
    monkeypatch.setattr(profiles, "_NEAR", 0)
    result = calibrate(ARRIVALS, COUNTS, {"lam": 1}, replications=100, starts=1, max_iterations=2)
    assert "The search for the interval of lam did not converge" in result.attrs["warnings"]


@pytest.mark.slow
def test_starts_that_end_on_different_maxima_are_said_to_disagree():
    model = events({"n": 0}, arrive=("0.01 + 30 * (x - 1)**2", {"n": 1}))
    result = calibrate(model, COUNTS, {"x": 1.05}, bounds={"x": [0, np.inf]}, replications=1000, starts=5)
    assert "The starts disagree" in result.attrs["warnings"]
    reach = np.sqrt((exact_limits()[1] - 0.01) / 30)
    statistical_error = np.sqrt(TOTAL) / EXPOSURE / (60 * reach)
    ends = [result["lower"].item(), result["upper"].item()]
    np.testing.assert_allclose(ends, [1 - reach, 1 + reach], atol=0.3 * statistical_error)


@pytest.mark.slow
def test_the_dimension_is_judged_by_the_runs_that_the_search_has():
    """One of these paths has a chance of about 1 in 2,000, so the search sees few, and its final check many."""
    counts = np.random.default_rng(1).poisson(0.5, (10, 8)).cumsum(axis=1)
    data = {"unit": np.repeat(np.arange(10), 8), "time": np.tile(np.arange(1, 9), 10), "n": counts.ravel()}
    result = calibrate(ARRIVALS, data, {"lam": 0.5}, replications=2000, starts=1, max_iterations=2)
    assert "too high a dimension for 2,000 replications" in result.attrs["warnings"].splitlines()[0]


def test_a_covariates_beta_can_be_estimated():
    """Without spreading the count of corroded sites is binomial."""
    model = {"type": "corrosion", "lattice": [4, 5], "covariates": {"z": {"scales": "nu", "rows": [0, 3]}}}
    data, held = {"time": [1, 1, 1], "corroded": [20, 35, 35]}, {"nu": 0.1, "q": 1, "delta": 0}
    result = dstoch.calibrate(model, data, {"beta_z": 0}, parameters=held, replications=1000)
    assert abs(result["estimate"] - np.log(-np.log(0.7) / 0.1)) < SIGMAS * result["estimate_se"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"start": {"nu": 2}, "bounds": {"nu": [0, 1]}}, "2 is outside its bounds, [0, 1]"),
        ({"start": {"nu": 0}}, "0 is on a bound of"),
        ({"start": {"nu": 1}, "bounds": {"nu": [-2, -1]}}, "lie outside what the model allows"),
        ({"start": {"nu": 1}, "bounds": {"nv": [0, 2]}}, "is not being estimated"),
        ({"start": {"nu": 1, "q": 1}}, "is also in parameters"),
        ({"start": {}}, "must give between 1 and 30"),
    ],
)
def test_faulty_keys_are_refused(keys, message):
    with pytest.raises(dstoch.InputError, match=re.escape(message)):
        dstoch.calibrate(GATE, READINGS, parameters={"q": 1, "delta": 0.1}, **keys)
