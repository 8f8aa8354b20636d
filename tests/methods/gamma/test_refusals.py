import functools
import math
import re

import pytest
from scipy.optimize import elementwise

import dstoch
from dstoch.methods.gamma import distribution

READINGS = {"unit": ["a"] * 3 + ["b"] * 3, "time": [1, 2, 3, 1, 2, 3], "value": [0.4, 1.0, 1.2, 0.3, 0.5, 1.4]}


@pytest.mark.parametrize(
    ("shape", "rate", "message"),
    [
        ("sin(2 * t)", "1", '"shape": falls from t = 0.785398'),
        ("t - 1e-6 * exp(-((t - 1.2345) / 1e-8)**2)", "1", '"shape": falls from t = 1.2345'),
        ("t + (t > 1)", "1", '"shape": jumps at t = 1.'),
        ("1 - sqrt(1.5 - t)", "1", '"shape": has no value at t = 1.5'),
        ("1 / (1 - t)", "1", '"shape": is infinite or too large at t = 1.'),
        ("t", "1 - t", '"rate": is not positive at t = 1.'),
        ("t", "(t - 1.3)**2", '"rate": is not positive at t = 1.3'),
        ("t", "1 - 2 * exp(-((t - 1.2345) / 1e-9)**2)", '"rate": is not positive at t = 1.2345'),
        ("t", "0", '"rate": is not positive at t = 0.'),
        ("t", "t", "at t = 0 that the mean, the integral of d(shape) / rate, diverges"),
        ("sqrt(t)", "t**0.6", "diverges"),
        ("t", "b", '"b", which has no value'),
    ],
)
def test_what_is_no_process_is_refused_with_the_time(shape, rate, message):
    with pytest.raises(dstoch.InputError, match=re.escape(message)):
        dstoch.gamma_cdf(shape, rate, 2, [1])
    with pytest.raises(dstoch.InputError, match=re.escape(message.partition(": ")[2] or message)):
        dstoch.simulate({"type": "gamma", "shape": shape, "rate": rate}, {}, [2], replications=10)


def test_a_fault_after_the_last_time_does_not_matter():
    assert dstoch.gamma_cdf("t", "1 - t", 0.5, [1])["mean"] == pytest.approx(0.6931471805599453)


def test_a_fault_names_the_parameters_that_caused_it():
    with pytest.raises(dstoch.InputError, match=r"(?s)not positive at t = 0\.5.*g = 2"):
        dstoch.simulate(dstoch.Gamma(shape="t", rate="1 - g * t"), {"g": 2}, [1], replications=10)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"terms": 50}, 'set method = "post-widder"'),
        ({"shape": "5"}, "grows by 0"),
        ({"parameters": {"c": 1}}, "neither the shape nor the rate"),
        ({"method": "piecewise", "epsilon": 1e-7}, "more than 200,000 pieces"),
        ({"method": "piecewise", "cutoff": 1e9}, "too high"),
        ({"method": "piecewise", "rate": "sqrt(t)"}, "is 0 at t = 0"),
        ({"shape": "t**2", "rate": "1 - exp(-t)", "precision": 0.01}, "cannot be certified"),
    ],
)
def test_keys_of_a_distribution(keys, message):
    with pytest.raises(dstoch.InputError, match=message):
        dstoch.gamma_cdf(**{"shape": "t", "rate": "1 + t", "time": 2, "x": [1]} | keys)


@pytest.mark.parametrize(
    ("columns", "keys", "message"),
    [
        ({"value": [0.4, 0.4, 1.2, 0.3, 0.5, 0.5]}, {}, "2 readings no higher .* rows 2, 6.*resolution = 0.2"),
        ({"value": [0.4, 1.0, 0.7, 0.3, 0.5, 1.4]}, {"resolution": 0.1}, "row 3.*resolution above 0.3"),
        ({"value": [9, 8, 7, 9, 7, 6]}, {}, "give what is lost"),
        ({"time": [1, 2, 2, 1, 2, 3]}, {}, "at the time of another, on row 3"),
        ({"value": [0.4, None, 1.2, 0.3, 0.5, 1.4]}, {}, "row 2"),
        ({"value": [0] * 6}, {"resolution": 1}, "no wear to fit"),
        ({"value": [1, 2, 3, 1, 2, 3]}, {}, "no maximum"),
        ({}, {"threshold": 0}, "above the units' mean starting level"),
        ({}, {"times": [1]}, "needs a threshold"),
        ({}, {"start": {"c": -1}}, "must be above 0"),
        ({}, {"start": {"c": 1}, "parameters": {"c": 1}}, "also in parameters"),
        ({}, {"shape": "c"}, "does not depend on t"),
        ({}, {"shape": "c * min(t, 1)"}, "no values were found"),
        ({}, {"rate": "b * (5 - t)", "threshold": 2, "times": [6]}, "not positive at t = 5"),
    ],
)
def test_readings_and_keys_of_a_fit(columns, keys, message):
    with pytest.raises(dstoch.InputError, match=message):
        dstoch.gamma_fit(READINGS | columns, **{"shape": "c * t", "rate": "b"} | keys)


@pytest.mark.parametrize("values", [[0.4, 0.4, 1.2, 0.3, 0.5, 0.5], [0.4, 1.0, 0.9, 0.3, 0.5, 2.4]])
def test_the_resolution_that_a_refusal_offers_keeps_every_row(values):
    with pytest.raises(dstoch.InputError) as refusal:
        dstoch.gamma_fit(READINGS | {"value": values}, "c * t", "b")
    offered = float(re.search(r"resolution = ([\d.]+)", str(refusal.value))[1])
    fit = dstoch.gamma_fit(READINGS | {"value": values}, "c * t", "b", resolution=offered)
    assert fit.attrs["number_of_increments"] == 6


def test_a_search_for_a_quantile_of_the_level_that_does_not_converge_is_refused(monkeypatch):
    monkeypatch.setattr(distribution, "_MAX_STEPS", 1)
    with pytest.raises(dstoch.InputError, match=r"0\.9 quantile of the wear does not converge"):
        dstoch.gamma_cdf("t", "1 + t", 2, [1], quantiles=[0.9])


def test_a_search_for_a_quantile_of_the_life_that_does_not_converge_is_refused(monkeypatch):
    monkeypatch.setattr(elementwise, "find_root", functools.partial(elementwise.find_root, maxiter=1))
    with pytest.raises(dstoch.InputError, match="quantile of the life does not converge"):
        dstoch.gamma_fit(READINGS, "c * t", "b", threshold=3)


def test_moments_that_are_lost_in_the_shapes_rounding_are_refused():
    with pytest.raises(dstoch.InputError, match="too low, where the shape levels off"):
        dstoch.gamma_cdf("1 - exp(-t)", "exp(-t)", 400, [1])
    assert dstoch.gamma_cdf("min(t, 2)", "exp(-t)", 400, [1])["variance"] == pytest.approx(math.expm1(4) / 2)
