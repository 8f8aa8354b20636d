"""Declared event systems, against closed forms and the literal algorithm."""

import re

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.linalg import expm

import dstoch
from dstoch.core.expression import parse
from dstoch.methods.pointprocess import next_reaction
from dstoch.methods.pointprocess.events import Event, EventSystem, simulate_paths
from tests.helpers import ARRIVALS, SIGMAS, assert_estimate, assert_frequencies, events
from tests.reference import events as reference_events

RUNS = 20_000


def assert_law(values, pmf):
    counts = np.bincount(values.astype(int), minlength=len(pmf))
    assert_frequencies(counts / len(values), np.pad(pmf, (0, len(counts) - len(pmf))), len(values))


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("3", lambda t: 3 * t),
        ("0.3 * t**-0.9", lambda t: 3 * t**0.1),
        ("1 / sqrt(t)", lambda t: 2 * np.sqrt(t)),
        ("-log(t / 4)", lambda t: t * (1 - np.log(t / 4))),
        ("exp(t) / 10", lambda t: np.expm1(t) / 10),
        ("1 + sin(20 * t)", lambda t: t + (1 - np.cos(20 * t)) / 20),
        ("2 * (t > 1) * (t < 3)", lambda t: 2 * np.clip(t - 1, 0, 2)),
        ("1e4 * exp(-((t - 2) / 1e-4)**2)", lambda t: np.sqrt(np.pi) * (t > 2)),
    ],
)
def test_arrivals_are_poisson_with_the_integral_of_their_rate(rate, expected):
    times = [1.5, 4.0]
    model = dstoch.Events(**events({"n": 0}, arrive=(rate, {"n": 1})))
    runs = model.simulate({}, np.array(times), 1, range(RUNS))["n"]
    for values, time in zip(runs.T, times, strict=True):
        assert_law(values, stats.poisson.pmf(np.arange(60), expected(time)))


def test_an_epidemic_follows_its_master_equation():
    states = [(s, i) for s in range(6) for i in range(8 - s)]
    generator = np.zeros((len(states), len(states)))
    for row, (s, i) in enumerate(states):
        for target, rate in (((s - 1, i + 1), 0.4 * s * i), ((s, i - 1), 0.9 * i)):
            if rate:
                generator[row, [states.index(target), row]] += rate, -rate
    model = events({"S": 5, "I": 2}, infect=("b * S * I", {"S": -1, "I": 1}), recover=("g * I", {"I": -1}))
    result = dstoch.simulate(model, {"b": 0.4, "g": 0.9}, [1.2], replications=RUNS)
    ends = zip(result["S"].values[:, 0], result["I"].values[:, 0], strict=True)
    assert_law(np.array([states.index(end) for end in ends]), expm(1.2 * generator)[states.index((5, 2))])


@pytest.mark.parametrize("kinds", [1, 2, 3, 4])
def test_few_rates_of_mass_action_give_the_paths_of_the_general_loop(kinds, monkeypatch):
    declared = {
        "bind": ("0.01 * a * b", {"a": -1, "b": -1, "c": 1}),
        "split": ("0.5 * c", {"a": 1, "b": 1, "c": -1}),
        "feed": ("3", {"a": 2}),
        "grow": ("1e-4 * b * b", {"b": 1}),
    }
    model, times = events({"a": 90, "b": 70, "c": 0}, **dict(list(declared.items())[:kinds])), [0, 0.01, 1, 1.001, 9]
    quick = dstoch.simulate(model, {}, times, replications=200)
    monkeypatch.setattr(next_reaction, "FEW_PRODUCTS", 0)
    assert quick.equals(dstoch.simulate(model, {}, times, replications=200))


def test_a_rate_may_depend_on_both_the_state_and_time():
    model = events({"n": 12}, fail=("n * t / (1 + t)", {"n": -1}))
    survival = np.exp(-quad(lambda t: t / (1 + t), 0, 2)[0])
    values = dstoch.simulate(model, {}, [2], replications=RUNS)["n"].values[:, 0]
    assert_law(values, stats.binom.pmf(np.arange(13), 12, survival))


def test_a_change_may_be_an_expression_of_the_state_before_the_event():
    model = events({"x": 1, "age": 0}, halve=("lam", {"x": "-x / 2", "age": "t"}))
    result = dstoch.simulate(model, {"lam": 2}, [1.5], replications=RUNS)
    assert_estimate(result, "x_mean", np.exp(-1.5))
    assert_estimate(result, "age_mean", 1.5**2)


@pytest.mark.parametrize(
    ("first", "rate", "change", "last"),
    [(1, "x > 0", -0.1, 0), (0, "x < 1", 0.1, 1), (0.3, "x", -0.1, 0), (2.3, "x > 0.3", -1, 0.3), (0, "x < 7", "c", 7)],
)
def test_decimal_amounts_reach_a_threshold_exactly(first, rate, change, last):
    model = events({"x": first}, move=(f"c * 1e4 * ({rate})", {"x": change}))
    runs = dstoch.Events(**model).simulate({"c": 0.07}, np.array([5.0]), 0, range(20))
    np.testing.assert_array_equal(runs["x"], last)


@pytest.mark.parametrize(
    ("shape", "age", "reset"),
    [(2, "t - last", "t - last"), (1.5, "t - last", "-last + t"), (0.7, "t - last + 1e-9", "t - last")],
)
def test_a_clock_that_is_reset_gives_a_renewal_process(shape, age, reset):
    model = events({"n": 0, "last": 0}, fail=(f"k * ({age})**(k - 1)", {"n": 1, "last": reset}))
    mean, variance = stats.weibull_min(shape).stats()
    result = dstoch.simulate(model, {"k": shape}, [30], replications=4000)
    assert_estimate(result, "n_mean", 30 / mean + (variance / mean**2 - 1) / 2)


@pytest.mark.parametrize(
    ("rate", "start", "signs"),
    [
        ("a * b", {"a": 1, "b": 3}, {"a": 1, "b": 1}),
        ("a / b * (t / b)**(a - 1)", {"a": 1, "b": 3}, {"a": 1, "b": 1}),
        ("a * (n - b)", {"a": -1, "b": 3}, {"a": -1}),
        ("b * (exp(a * t) - 1) / a", {"a": 1, "b": 3}, {"b": 1}),
        ("a + b * t", {"a": 1, "b": 3}, {}),
    ],
)
def test_a_factor_of_a_rate_keeps_its_sign(rate, start, signs):
    domains = dstoch.Events(**events({"n": 0}, arrive=(rate, {"n": 1}))).domains(start)
    assert domains == {name: tuple(sorted((0, sign * np.inf))) for name, sign in signs.items()}


@pytest.mark.slow
def test_the_kernel_agrees_with_its_twin_where_time_and_state_do_not_separate():
    kinds = [("up", "2 + cos(t * n)", 1), ("down", "n * exp(-t / (1 + n))", -1)]
    system = EventSystem({"n": 1}, [Event(a, parse(r), {"n": parse(str(c))}) for a, r, c in kinds], 10**6)
    times, rng = np.array([1.0]), np.random.default_rng(0)
    slow = np.array([reference_events.path(system, times, rng)[0, 0] for _ in range(150)])
    fast = simulate_paths(system, times, 0, range(RUNS)).ravel()
    assert abs(slow.mean() - fast.mean()) < SIGMAS * fast.std() / np.sqrt(len(slow))


def test_each_kind_of_event_keeps_its_random_numbers_when_another_rate_moves():
    model = events({"a": 0, "b": 0}, first=("x", {"a": 1}), second=("y", {"b": 1}))
    low, high = (dstoch.simulate(model, {"x": x, "y": 2}, [1, 3], replications=500) for x in (1, 1.3))
    np.testing.assert_array_equal(low["b"], high["b"])
    assert (high["a"] >= low["a"]).all()
    assert (high["a"] > low["a"]).any()


def test_a_path_depends_on_its_number_alone():
    model, times = dstoch.Events(**events({"n": 0}, arrive=("1 + t", {"n": 1}))), np.array([1.0, 9.0])
    whole, part = (model.simulate({}, times, 3, runs)["n"] for runs in (range(100), range(60, 70)))
    np.testing.assert_array_equal(whole[60:70], part)


def test_a_path_longer_than_one_call_of_the_kernel_is_whole():
    result = dstoch.simulate(ARRIVALS, {"lam": 1.2e6}, [1], replications=2)
    np.testing.assert_allclose(result["n"], 1.2e6, atol=SIGMAS * np.sqrt(1.2e6))


@pytest.mark.parametrize(
    ("rate", "change", "message"),
    [
        ("lamb", 1, 'uses the unknown name "lamb". Did you mean "lam"?'),
        ("lam * (2.5 - n)", 1, "turns negative"),
        ("lam * (1 - t)", 1, "turns negative"),
        ("lam / n", 1, "is not finite at t = 0"),
        ("lam * sqrt(n - 1)", 1, "is not a number"),
        ("lam / t", 1, "grows so steeply towards t = 0"),
        ("lam * (1 + n)**2", 1, "the process seems to explode"),
        ("lam", "1 / n", "makes the state infinite"),
        ("lam.real", 1, "rate"),
    ],
)
def test_a_faulty_system_stops_by_itself_and_names_the_cause(rate, change, message):
    model = events({"n": 0}, arrive=(rate, {"n": change})) | {"max_events": 10_000}
    with pytest.raises(dstoch.InputError, match=re.escape(message)):
        dstoch.simulate(model, {"lam": 2}, [5], replications=50)
