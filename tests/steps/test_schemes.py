"""Observation schemes, against likelihoods that are known exactly."""

import re
import warnings

import numpy as np
import pytest
from scipy import stats

import dstoch
from dstoch.steps.likelihood.run import prepare
from dstoch.steps.likelihood.spec import LikelihoodSpec
from tests.helpers import ARRIVALS, SIGMAS, assert_estimate, events

# Two units, inspected at different times and listed out of order.
COUNTS = {"unit": list("ababa"), "time": [3, 2, 1, 5, 4], "n": [4, 1, 1, 6, 4]}
TWO_KINDS = events({"a": 0, "b": 0}, first=("lam", {"a": 1}), second=("1", {"b": 1}))


def poisson(counts, means):
    return stats.poisson.logpmf(counts, means).sum()


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (None, poisson([1, 3, 0, 1, 5], 1.2 * np.array([1, 2, 1, 2, 3]))),
        ("markov", poisson([3, 0, 5], 1.2 * np.array([2, 1, 3]))),
        ("independent", poisson(COUNTS["n"], 1.2 * np.array(COUNTS["time"]))),
    ],
)
def test_counts_have_their_exact_probability(rows, expected):
    result = dstoch.likelihood(ARRIVALS, {"lam": 1.2}, COUNTS, replications=50_000, rows=rows)
    assert_estimate(result, "loglik", expected)
    assert result["loglik_se"] < 0.05


@pytest.mark.parametrize(("first", "step"), [(1, 10), (0.5, 1), (25.4, -0.3)])
@pytest.mark.parametrize("count", [2, 200])
def test_a_count_takes_its_steps_from_its_first_value(first, step, count):
    model, data = events({"x": first}, move=("lam", {"x": step})), {"time": [1], "x": [first + step * count]}
    result = dstoch.likelihood(model, {"lam": count}, data, replications=10_000)
    assert_estimate(result, "loglik", poisson(count, count) - np.log(abs(step)))


@pytest.mark.parametrize("step", [5, 100 / 300])
def test_the_step_of_a_function_is_found(step):
    model = dstoch.Python(function=lambda rng, times: {"x": step * rng.poisson(2 * times)})
    result = dstoch.likelihood(model, {}, {"time": [1, 1], "x": [step, 3 * step]}, replications=4000)
    assert_estimate(result, "loglik", poisson([1, 3], 2) - 2 * np.log(step))


def test_a_reading_that_is_much_rounded_gets_a_remark():
    keys = {"model": ARRIVALS, "parameters": {"lam": 1}, "data": {"time": [1, 2], "n": [0.4, 2]}, "replications": 100}
    (remark,) = prepare(LikelihoodSpec.read(keys)).remarks
    assert remark.endswith("steps: n = 0.4 to 0.")


def test_a_missing_cell_is_integrated_out():
    data = {"unit": list("aab"), "time": [1, 2, 2], "a": [None, 3, 2], "b": [1, 1, None]}
    result = dstoch.likelihood(TWO_KINDS, {"lam": 1.2}, data, replications=50_000)
    assert_estimate(result, "loglik", poisson([3, 1, 0, 2], [2.4, 1, 1, 2.4]))
    np.testing.assert_array_equal(result["reading_a"], [np.nan, 3, 2])


def test_a_markov_leg_starts_at_the_time_of_its_reading():
    model = events({"n": 0}, arrive=("lam * t", {"n": 1}))
    result = dstoch.likelihood(model, {"lam": 0.4}, COUNTS, replications=30_000, rows="markov")
    assert_estimate(result, "loglik", poisson([3, 0, 5], 0.2 * np.array([9 - 1, 16 - 9, 25 - 4])))


def drifting(rng, times, sd):
    return {"x": rng.normal() * times + sd * rng.normal(size=len(times))}


def test_a_joint_density_follows_strongly_correlated_readings():
    times, x = np.array([1.0, 2, 4]), [0.62, 1.1, 2.37]
    data = {"unit": ["a"] * 3, "time": times, "x": x}
    result = dstoch.likelihood(dstoch.Python(function=drifting), {"sd": 0.05}, data, replications=30_000)
    expected = stats.multivariate_normal(cov=np.outer(times, times) + 0.05**2 * np.eye(3)).logpdf(x)
    assert_estimate(result, "loglik", expected)
    assert result["loglik_se"] < 0.1


def test_the_standard_error_is_the_spread_over_seeds():
    results = [dstoch.likelihood(ARRIVALS, {"lam": 1.2}, COUNTS, replications=8000, seed=s) for s in range(60)]
    ratio = np.std([r["loglik"] for r in results], ddof=1) / np.mean([r["loglik_se"] for r in results])
    assert abs(ratio - 1) < SIGMAS / np.sqrt(2 * 59)


def test_too_many_readings_for_the_runs_get_a_warning():
    times = np.arange(1.0, 26)
    data = {"unit": ["a"] * 25, "time": times} | drifting(np.random.default_rng(0), times, 1)
    with warnings.catch_warnings(record=True, action="always"):
        result = dstoch.likelihood(dstoch.Python(function=drifting), {"sd": 1}, data, replications=500)
    assert "too high a dimension for 500 replications" in result.attrs["warnings"]


@pytest.mark.parametrize(
    ("data", "rows", "message"),
    [
        ({"time": [1, 2], "a": [1, 2]}, "markov", 'lacks b. With rows = "markov" each row must give the whole state'),
        ({"time": [1, 2], "a": [1, 2], "b": [None, 1]}, "markov", "the cell is empty"),
        ({"time": [1, 1], "a": [1, 2]}, "joint", "one unit has two readings of a at time 1"),
        ({"time": [1, 2], "a": [2, 1]}, "joint", "1 follows 2 in one unit, but in this model it never falls"),
        ({"time": [1, 2], "c": [2, 1]}, None, "has no column for any of the model's outputs"),
    ],
)
def test_readings_that_do_not_suit_their_scheme_are_refused(data, rows, message):
    with pytest.raises(dstoch.InputError, match=re.escape(message)):
        dstoch.likelihood(TWO_KINDS, {"lam": 1}, data, replications=100, rows=rows)
