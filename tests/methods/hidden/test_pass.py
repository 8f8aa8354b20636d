import numpy as np
import pytest
from scipy import integrate, stats

import dstoch
from dstoch.core.distributions import Lognormal, Uniform, Weibull
from dstoch.methods.hidden.delays import ObservedDelay
from dstoch.methods.hidden.likelihood import HiddenLikelihood
from dstoch.steps.hidden_fit.run import build_estimator
from dstoch.steps.hidden_fit.spec import HiddenFitSpec
from tests.helpers import assert_frequencies
from tests.marks import first_few_quick
from tests.methods.hidden.nets import (
    RATES,
    RUNNING,
    TESTER,
    coin,
    columns,
    enumerated,
    machine,
    machines,
    normal,
    random_net,
)
from tests.reference import proxels as reference_proxels

pytestmark = pytest.mark.filterwarnings("ignore::dstoch.DstochWarning")


def short_log(places, transitions, seed, events):
    trace = dstoch.hidden_trace(places, transitions, horizon=3000, seed=seed)
    return trace.time.values[:events].tolist(), trace.symbol.values[:events].tolist()


def problem(places, transitions, data, **keys):
    spec = HiddenFitSpec.read({"places": places, "transitions": transitions, "data": data, **keys})
    return build_estimator(spec).problem


def assert_as_enumerated(result, expected):
    assert float(result.loglik) == pytest.approx(expected["loglik"], abs=1e-9)
    assert float(result.log_density.sum()) == pytest.approx(expected["loglik"], abs=1e-9)
    np.testing.assert_allclose(result.source, expected["source"], atol=1e-10)
    finals = dict(zip(map(tuple, result.final_tokens.values), result.final_probability.values, strict=True))
    for marking in finals | expected["finals"]:
        assert finals.get(marking, 0) == pytest.approx(expected["finals"].get(marking, 0), abs=1e-10)
    histograms = result.count_probability.to_series()
    for cell, chance in expected["counts"].items():
        assert histograms.get(cell, 0) == pytest.approx(chance, abs=1e-10)
    np.testing.assert_allclose(result.count_probability.dot(result["count"]), result.expected_count, atol=1e-10)


@pytest.mark.parametrize("seed", first_few_quick(range(40), 8))
def test_the_pass_equals_the_enumeration_of_causes_on_a_random_net(seed):
    places, transitions = random_net(np.random.default_rng(seed))
    times, symbols = short_log(places, transitions, seed, 7)
    result = dstoch.hidden_fit(places, transitions, {"time": times, "symbol": symbols}, prune=0)
    assert_as_enumerated(result, expected := enumerated(places, transitions, times, symbols))
    best = pytest.approx(max(expected["histories"].values()), rel=1e-9)  # which several histories may share
    assert expected["histories"][tuple(result.likeliest.values)] == best
    assert np.exp(float(result.likeliest_log_probability)) == best


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_tied_rows_are_averaged_over_their_orders(seed):
    places, transitions = random_net(np.random.default_rng(seed), smooth=True)
    times, symbols = short_log(places, transitions, seed, 6)
    times = [times[i] for i in (1, 1, 2, 5, 5, 5)]
    symbols = [symbols[i] for i in (1, 0, 2, 5, 3, 4)]
    result = dstoch.hidden_fit(places, transitions, {"time": times, "symbol": symbols}, prune=0)
    assert_as_enumerated(result, enumerated(places, transitions, times, symbols))
    for symbol, cause in zip(symbols, result.likeliest.values, strict=True):
        assert symbol in transitions[cause]["emit"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100, 108))
def test_the_pass_equals_its_twin_on_a_longer_log(seed):
    places, transitions = random_net(np.random.default_rng(seed))
    times, symbols = short_log(places, transitions, seed, 12)
    given = problem(places, transitions, {"time": times, "symbol": symbols})
    twin = reference_proxels.loglik(given.net, np.zeros(0), times, given.logs.symbols, given.prune)
    assert HiddenLikelihood(given, np.zeros(0)).loglik == pytest.approx(twin, abs=1e-9)


def test_many_logs_give_the_sum_of_each(monkeypatch):
    trace = dstoch.hidden_trace(RUNNING, TESTER, horizon=3000, parameters=RATES, replications=12)
    each = dstoch.hidden_fit(RUNNING, TESTER, trace, parameters=RATES, pooled=False)
    whole = dstoch.hidden_fit(RUNNING, TESTER, trace, parameters=RATES)
    monkeypatch.setattr("dstoch.steps.hidden_fit.estimator.EVENTS_PER_TASK", 100)
    batched = dstoch.hidden_fit(RUNNING, TESTER, trace, parameters=RATES)
    assert whole.unit.values.tolist() == list(map(str, range(12)))
    for pooled in (whole, batched):
        assert float(pooled.loglik) == pytest.approx(float(each.loglik.sum()), abs=1e-9)
        np.testing.assert_allclose(pooled.source, each.source, atol=1e-12)
        assert (pooled.likeliest == each.likeliest).all()
    assert abs(whole.count_probability - batched.count_probability).max() < 1e-12


def test_exponential_sources_have_one_proxel_and_binomial_counts():
    net = machines({"dist": "exponential", "rate": 1}, {"dist": "exponential", "rate": 3}, chances=[0.5, 0.1])
    result = dstoch.hidden_fit(RUNNING, net, trace := dstoch.hidden_trace(RUNNING, net, horizon=2000))
    bad, good = (int((trace.symbol == symbol).sum()) for symbol in ("defective", "ok"))
    assert result.proxels == 1
    assert float(result.loglik) == pytest.approx(bad * np.log(0.8) + good * np.log(3.2) - 4 * trace.time.values[-1])
    histogram = result.count_probability.sel(transition="machine0", symbol="defective")
    np.testing.assert_allclose(histogram, stats.binom.pmf(histogram["count"], bad, 0.5 / 0.8), atol=1e-13)
    ends = [result[name].sel(transition="machine0", symbol="defective") for name in ("count_lower", "count_upper")]
    assert ends == list(stats.binom.interval(0.95, bad, 0.5 / 0.8))


@pytest.mark.parametrize("memory", ["age", "enabling"])
def test_causes_are_as_often_true_as_their_probabilities_say(memory):
    """The simulator and the pass share no rule but which transitions are enabled."""
    net = {
        "make": {"from": "up", "to": "up", "delay": normal(20, 4), "emit": coin(0.1), "memory": memory},
        "fail": {"from": "up", "to": "down", "delay": normal(70, 25), "emit": coin(0.6)},
        "mend": {"from": "down", "to": "up", "delay": {"dist": "gamma", "shape": 9, "scale": 3}, "emit": coin(0.3)},
    }
    places = {"up": 1, "down": 0}
    result = dstoch.hidden_fit(places, net, dstoch.hidden_trace(places, net, horizon=400, replications=300), prune=1e-9)
    # One event of each log, so that they are independent.
    events = result.isel(event=np.unique(result.event_unit, return_index=True)[1] + 9)
    chances = events.source.values
    errors = ((events.cause.values[:, None] == events.transition.values) - chances).sum(axis=0)
    assert (np.abs(errors) < 4.5 * np.sqrt((chances * (1 - chances)).sum(axis=0))).all()
    assert result.source.max("transition").mean() > 0.7
    assert float(result.source.sel(transition=result.cause).min()) > 1e-6


def test_pruning_reports_what_it_drops_and_warns_when_that_matters():
    trace = dstoch.hidden_trace(RUNNING, TESTER, horizon=20_000, parameters=RATES)
    exact, usual, rough = (
        dstoch.hidden_fit(RUNNING, TESTER, trace, parameters=RATES, prune=x) for x in (0, 1e-20, 1e-3)
    )
    assert exact.dropped < 1e-290
    assert 0 < usual.dropped < 1e-17
    assert float(usual.loglik) == pytest.approx(float(exact.loglik), abs=1e-10)
    assert float(rough.pruning_error) == pytest.approx(float(exact.loglik - rough.loglik), abs=1e-9)
    assert (usual.attrs["warnings"], "Lower prune" in rough.attrs["warnings"]) == ("", True)


def test_a_graph_that_was_pruned_for_other_parameters_is_grown_again():
    """Two regimes never meet, so the one that looks hopeless at the start is pruned for good."""
    places = [{"probability": 0.5, "tokens": {name: 1}} for name in "ab"]
    net = {n: {"from": n, "to": n, "delay": normal(9, 2), "emit": coin(p)} for n, p in (("a", "p"), ("b", 0.2))}
    data = {"time": 9.0 * np.arange(1, 401), "symbol": ["defective", "ok"] * 200}
    likelihood = HiddenLikelihood(problem(places, net, data, start={"p": 0.01}), np.array([0.01]))
    expected = 401 * np.log(0.5) + 400 * stats.truncnorm(-4.5, np.inf, 9, 2).logpdf(9)
    assert likelihood(np.array([0.5])) == pytest.approx(expected)
    maxima = dstoch.hidden_fit(places, net, data, start={"p": 0.01}, method="polynomial")
    assert maxima.estimate.item() == pytest.approx(0.5)


def test_a_pruned_history_that_turns_out_to_be_the_only_one_is_found():
    places = [{"probability": 0.5, "tokens": {name: 1}} for name in "ab"]
    emits = {"a": {"x": 1}, "b": {"x": 0.1, "y": 0.9}}
    net = {n: {"from": n, "to": n, "delay": {"dist": "exponential", "rate": 1}, "emit": emits[n]} for n in "ab"}
    result = dstoch.hidden_fit(places, net, {"time": range(1, 42), "symbol": ["x"] * 40 + ["y"]})
    assert float(result.loglik) == pytest.approx(np.log(0.5 * 0.1**40 * 0.9) - 41)


def test_a_long_stoppage_neither_underflows_nor_goes_unmentioned():
    net = {"only": machine({"dist": "gamma", "shape": 30, "scale": 1}, {"ok": 1})}
    gaps = np.array([30, 28, 33, 9000, 31, 29.0])
    result = dstoch.hidden_fit(RUNNING, net, {"time": np.cumsum(gaps), "symbol": ["ok"] * 6})
    assert float(result.loglik) == pytest.approx(stats.gamma(30).logpdf(gaps).sum())
    assert "all but impossible, and they may distort the answers: The table, row 4." in result.attrs["warnings"]


def test_too_many_proxels_stop_the_pass_with_advice():
    net = machines(*[{"dist": "lognormal", "mu": 3 + i / 9, "sigma": 1.5} for i in range(7)], chances=[0.1] * 7)
    trace = dstoch.hidden_trace(RUNNING, net, horizon=5000)
    with pytest.raises(dstoch.InputError, match=r"outgrew the limit of 100,000 at The trace, event \d+.*Raise prune"):
        dstoch.hidden_fit(RUNNING, net, trace, most_proxels=100_000)


@pytest.mark.parametrize(
    "law",
    [Weibull(9, 0.5), Weibull(9, 3), Lognormal(1, 0.5), Uniform(3.5, 7.2), Uniform(7.2, 7.4), Lognormal(2, 0.01)],
)
def test_a_rounded_delay_is_close_to_the_law_of_a_difference_of_rounded_times(law):
    ages = np.arange(4000.0)
    chances = np.exp(ObservedDelay(law, 1.0).rounded(ages)[1])

    def beyond(k):
        return integrate.quad(lambda t: np.exp(-law.cumulative_hazard(np.array(t))), k, k + 1)[0] if k >= 0 else 1

    with np.errstate(divide="ignore"):
        exact = np.array([beyond(k - 1) - beyond(k) for k in range(30)])
    assert chances.sum() == pytest.approx(1, abs=1e-8)
    np.testing.assert_allclose(chances[:30], exact, atol=1e-5)
    assert (chances[:30] > 0)[exact > 0].all()


def test_a_tie_counts_alike_whether_or_not_a_delay_is_called_exponential():
    data = {"time": [400, 400, 1001, 1001, 1001, 1600], "symbol": ["ok", "defective"] * 3}
    plain, aged = (
        dstoch.hidden_fit(RUNNING, machines(delay, normal(500, 90), chances=[0.5, 0.1]), data, resolution=1)
        for delay in ({"dist": "exponential", "mean": 1000}, {"dist": "weibull", "shape": 1, "scale": 1000})
    )
    # They differ by a step over the mean, or less, at each event.
    assert float(aged.loglik) == pytest.approx(float(plain.loglik), abs=6e-3)
    np.testing.assert_allclose(aged.source, plain.source, atol=1e-3)


def test_a_rounded_age_far_in_the_early_tail_stays_possible():
    data = {"time": [150, 160], "symbol": ["ok", "ok"]}
    result = dstoch.hidden_fit(RUNNING, {"only": machine(normal(150, 2), {"ok": 1})}, data, resolution=0.001)
    assert float(result.loglik) == pytest.approx(stats.norm(150, 2).logpdf([150, 10]).sum())


@pytest.mark.parametrize("seed", range(25))
@pytest.mark.parametrize("rounding", [np.rint, np.floor])
def test_rounding_and_shuffling_never_make_a_log_impossible(seed, rounding):
    random = np.random.default_rng(seed)
    places, transitions = random_net(random)
    times, symbols = short_log(places, transitions, seed, 14)
    order = random.permutation(len(times))
    data = {"time": rounding(times)[order], "symbol": np.array(symbols)[order]}
    result = dstoch.hidden_fit(places, transitions, data, prune=1e-8)
    assert np.isfinite(result.loglik)
    np.testing.assert_allclose(result.source.sum("transition"), 1)
    assert (data["symbol"][result.row] == result.event_symbol).all()


def test_an_age_kept_through_many_pauses_survives_rounding():
    """Every spell of work lasts 1.4 and is rounded down to 1, so the job's age seems to be 7 where it is 9.8."""
    net = {
        "job": {"from": "on", "to": "on", "delay": {"dist": "uniform", "low": 9.5, "high": 9.9}, "memory": "age"},
        "stop": {"from": "on", "to": "off", "delay": {"dist": "exponential", "mean": 1}},
        "go": {"from": "off", "to": "on", "delay": {"dist": "exponential", "mean": 1}},
    }
    net = {name: keys | {"emit": {name: 1}} for name, keys in net.items()}
    data = {"time": np.arange(1, 14), "symbol": ["stop", "go"] * 6 + ["job"]}
    result = dstoch.hidden_fit({"on": 1, "off": 0}, net, data)
    assert (np.isfinite(result.loglik), result.attrs["resolution"]) == (True, 1)


def test_a_trace_has_its_nets_rates_and_a_longer_horizon_extends_it():
    short, long = (dstoch.hidden_trace(RUNNING, TESTER, horizon=h, parameters=RATES) for h in (1e4, 3e6))
    for name, column in columns(short).items():
        assert (column == long[name].values[: len(column)]).all()
    for name, rate, law in (("machine0", 0.1, stats.norm(150, 25)), ("machine1", 0.046, stats.norm(120, 20))):
        own = long.isel(event=(long.cause == name).values)
        assert stats.kstest(np.diff(own.time), law.cdf).pvalue > 1e-5
        assert_frequencies(float((own.symbol == "defective").mean()), rate, own.sizes["event"])


def test_a_timeout_that_seldom_fires_gets_a_new_delay_each_time_it_is_enabled():
    def timed(source, target, mean):
        return {"from": source, "to": target, "delay": {"dist": "exponential", "mean": mean}, "emit": {"x": 1}}

    net = {"start": timed("idle", "busy", 1), "end": timed("busy", "idle", 1), "timeout": timed("busy", "idle", 99)}
    start, _, timeout = dstoch.hidden_trace({"idle": 1, "busy": 0}, net, horizon=40_000).firings.values.ravel()
    assert_frequencies(timeout / start, 0.01, start)
