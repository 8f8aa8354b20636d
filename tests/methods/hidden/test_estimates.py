import itertools
from fractions import Fraction
from math import comb
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, stats

import dstoch
from dstoch.methods.hidden import polynomial, search
from tests.helpers import SIGMAS, assert_frequencies
from tests.methods.hidden.nets import (
    DELAYS,
    RATES,
    RUNNING,
    START,
    TESTER,
    coin,
    columns,
    machine,
    machines,
    normal,
)

pytestmark = pytest.mark.filterwarnings("ignore::dstoch.DstochWarning")

DROP = stats.chi2.ppf(0.95, 1) / 2
POISSON = {"dist": "exponential", "rate": 1}
TWINS = machines(normal(120, 20), normal(120, 20))


def fit(net, data, start, places=RUNNING, **keys):
    return dstoch.hidden_fit(places, net, data, start=start, **keys)


def loglik(net, data, **parameters):
    return float(dstoch.hidden_fit(RUNNING, net, data, parameters=parameters, histograms=False).loglik)


def tally(**counts):
    """A log with a second between events."""
    symbols = [symbol for symbol, count in counts.items() for _ in range(count)]
    return {"time": np.arange(len(symbols)) + 1.0, "symbol": symbols}


def binomial_bounds(k, n):
    def excess(p):
        return stats.binom.logpmf(k, n, p) - stats.binom.logpmf(k, n, k / n) + DROP

    return [k and optimize.brentq(excess, 1e-12, k / n), optimize.brentq(excess, k / n, 1 - 1e-12)]


@pytest.fixture(scope="module")
def log():
    return dstoch.hidden_trace(RUNNING, TESTER, horizon=30_000, parameters=RATES)


@pytest.fixture(scope="module")
def twins():
    return dstoch.hidden_trace(RUNNING, TWINS, horizon=40_000, parameters={"p0": 0.35, "p1": 0.05})


@pytest.mark.parametrize("method", ["iterative", "polynomial", "direct"])
@pytest.mark.parametrize(("bad", "good"), [(7, 93), (0, 50), (1, 2999)])
def test_one_source_gives_the_binomial_estimate_and_interval(method, bad, good):
    result = fit(machines(POISSON), tally(defective=bad, ok=good), {"p0": 0.3}, method=method, starts=2)
    assert result.estimate.item() == pytest.approx(bad / (bad + good), rel=1e-4, abs=1e-9)
    assert [result.lower.item(), result.upper.item()] == pytest.approx(binomial_bounds(bad, bad + good), rel=1e-4)
    assert (result.sizes["maximum"], result.attrs["warnings"]) == (1, "")


@pytest.mark.parametrize("method", ["iterative", "direct"])
@pytest.mark.parametrize("counts", [(20, 30, 50), (20, 30, 0), (0, 30, 5)])
def test_probabilities_that_share_a_sum_have_the_multinomial_estimate_even_on_an_edge(method, counts):
    net = {"only": machine(POISSON, {"x": "a", "y": "b", "z": "1 - a - b"})}
    result = fit(net, tally(**dict(zip("xyz", counts, strict=True))), {"a": 0.3, "b": 0.3}, method=method, starts=3)
    np.testing.assert_allclose(result.estimate, np.array(counts[:2]) / sum(counts), atol=1e-5)
    for name, count in zip("ab", counts, strict=False):
        found = [result[end].sel(parameter=name).item() for end in ("lower", "upper")]
        assert found == pytest.approx(binomial_bounds(count, sum(counts)), rel=1e-4)
    assert result.attrs["warnings"] == ""


@pytest.mark.parametrize(
    ("chance", "start", "estimate"),
    [("1 / (1 + exp(-b))", 0, np.log(0.25)), ("b / 1e6", 1e4, 2e5), ("1 - exp(-3 * b)", 1, -np.log(0.8) / 3)],
)
def test_a_probability_may_be_any_expression(chance, start, estimate):
    result = fit(machines(POISSON, chances=[chance]), tally(defective=20, ok=80), {"b": start}, method="iterative")
    assert result.estimate.item() == pytest.approx(estimate, rel=1e-6)


def test_each_iteration_is_the_ratio_of_expected_counts_and_raises_the_likelihood(log):
    result, first = fit(TESTER, log, START), dstoch.hidden_fit(RUNNING, TESTER, log, parameters=START).expected_count
    np.testing.assert_allclose(result.trace[0, 1], first.sel(symbol="defective") / first.sum("symbol"), rtol=1e-9)
    assert not (result.trace_loglik.diff("iteration") < -1e-9).any()
    np.testing.assert_allclose(result.start_estimate, np.tile(result.estimate, (8, 1)), atol=1e-5)
    assert len(np.unique(result.start_value, axis=0)) == 8
    assert (result.attrs["method"], result.attrs["warnings"], result.sizes["maximum"]) == ("iterative", "", 1)


def test_a_bound_is_where_the_profile_has_fallen_by_the_chi_square_quantile(log):
    result = fit(TESTER, log, START, method="direct", starts=1)
    for end in (result.lower, result.upper):
        held = fit(TESTER, log, {"p1": 0.05}, parameters={"p0": end.values[0]})
        assert float(result.loglik - held.loglik) == pytest.approx(DROP, abs=1e-5)


def test_the_profiles_points_are_fits_with_that_unknown_held(log):
    result = fit(TESTER, log, START, starts=1)
    assert (result.profile_value.diff("point") > 0).all()
    np.testing.assert_allclose(result.profile_value.T[::3], [result.lower, result.estimate, result.upper], atol=1e-6)
    for value, height in zip(result.profile_value.values[1], result.profile_loglik.values[1], strict=True):
        held = fit(TESTER, log, {"p0": 0.05}, parameters={"p1": value})
        assert float(held.loglik - result.loglik) == pytest.approx(height, abs=1e-5)


@pytest.mark.slow
def test_intervals_cover_the_true_rates_as_often_as_they_claim():
    logs = dstoch.hidden_trace(RUNNING, TESTER, horizon=15_000, parameters={"p0": 0.3, "p1": 0.15}, replications=200)
    result = fit(TESTER, logs, START, pooled=False, starts=1, confidence=0.8, histograms=False)
    assert_frequencies(((result.lower < result.truth) & (result.truth < result.upper)).mean("unit").values, 0.8, 200)


def test_a_delays_parameters_match_their_closed_forms():
    gaps = np.random.default_rng(0).lognormal(2, 0.4, 60)
    data, logs = {"time": np.cumsum(gaps), "symbol": ["ok"] * 60}, np.log(gaps)
    result = fit({"t": machine({"dist": "lognormal", "mu": "m", "sigma": "s"}, {"ok": 1})}, data, {"m": 0, "s": 1})
    np.testing.assert_allclose(result.estimate, [logs.mean(), logs.std()], rtol=1e-5)
    assert result.upper[0] == pytest.approx(logs.mean() + logs.std() * np.sqrt(np.expm1(2 * DROP / 60)), rel=1e-5)
    rate = fit({"t": machine({"dist": "exponential", "rate": "r"}, {"ok": 1})}, data, {"r": 5})
    assert (rate.attrs["method"], rate.estimate.item()) == ("direct", pytest.approx(1 / gaps.mean(), rel=1e-5))


def test_the_ends_of_a_uniform_delay_are_the_extreme_gaps():
    gaps = np.random.default_rng(0).uniform(3, 8, 80)
    net = {"t": machine({"dist": "uniform", "low": "a", "high": "b"}, coin("p"))}
    data = {"time": np.cumsum(gaps), "symbol": ["ok"] * 60 + ["defective"] * 20}
    result, reach = fit(net, data, {"a": 1, "b": 12, "p": 0.5}, starts=1), np.ptp(gaps) * (20 ** (1 / 80) - 1)
    np.testing.assert_allclose(result.estimate, [gaps.min(), gaps.max(), 0.25], atol=1e-4)
    np.testing.assert_allclose(result.lower[:2], [gaps.min() - reach, gaps.max()], atol=2e-3)
    np.testing.assert_allclose(result.upper[:2], [gaps.min(), gaps.max() + reach], atol=2e-3)
    assert "jumps with a and b" in result.attrs["warnings"]


UNIFORM = {"t": machine({"dist": "uniform", "low": "a", "high": "b"}, {"ok": 1})}
GAPS = np.random.default_rng(0).uniform(3, 8, 40)
UNIFORM_LOG = {"time": np.cumsum(GAPS), "symbol": ["ok"] * len(GAPS)}


@pytest.fixture
def weak_simplex(monkeypatch):
    """Let every simplex search stop halfway."""
    simplex = search.LikelihoodSearch._simplex
    monkeypatch.setattr(
        search.LikelihoodSearch, "_simplex", lambda self, cost, point: (point + simplex(self, cost, point)) / 2
    )


@pytest.mark.slow
@pytest.mark.usefixtures("weak_simplex")
def test_a_simplex_search_that_stops_short_is_continued():
    result, reach = fit(UNIFORM, UNIFORM_LOG, {"a": 1, "b": 12}, starts=1), np.ptp(GAPS) * (20 ** (1 / 40) - 1)
    np.testing.assert_allclose(result.estimate, [GAPS.min(), GAPS.max()], atol=1e-3)
    np.testing.assert_allclose([result.lower[0], result.upper[1]], [GAPS.min() - reach, GAPS.max() + reach], atol=0.01)


@pytest.mark.usefixtures("weak_simplex")
@pytest.mark.parametrize(("margin", "message"), [(1, "has no maximum"), (1e-9, "interval of a did not converge")])
def test_a_simplex_search_that_runs_out_of_rounds_gives_no_answer(monkeypatch, margin, message):
    monkeypatch.setattr(search, "_MAX_ROUNDS", 1)
    with pytest.raises(dstoch.InputError, match=message):
        fit(UNIFORM, UNIFORM_LOG, {"a": GAPS.min() - margin, "b": GAPS.max() + margin}, starts=1)


def test_hidden_delays_are_recovered_from_a_poor_start(log):
    net = machines(normal("m", "s"), DELAYS[1], chances=[0.1, 0.046])
    result = fit(net, log, {"m": 190, "s": 60}, starts=1)
    assert (np.abs(result.estimate - [150, 25]) < SIGMAS * (result.upper - result.lower) / 3.92).all()
    for change in itertools.product((-0.02, 0.02), repeat=2):
        assert loglik(net, log, **dict(zip("ms", result.estimate.values + change, strict=True))) < result.loglik


def test_rounded_times_do_not_inflate_a_delays_spread():
    """Taken as exact, these times would give the square root of 0.6^2 + 1/6, which is 0.73."""
    trace = dstoch.hidden_trace(RUNNING, machines(normal(7.3, 0.6), chances=[0.1]), horizon=30_000, resolution=1)
    result = fit(machines(normal(7.3, "s"), chances=[0.1]), trace, {"s": 1}, starts=1)
    assert abs(result.estimate - 0.6) < SIGMAS * (result.upper - result.lower) / 3.92 < 0.06
    assert "Set resolution = 1" in fit(machines(normal(7.3, 0.6)), columns(trace), {"p0": 0.5}).attrs["warnings"]


def test_a_delay_much_narrower_than_the_rounding_has_the_mean_of_its_gaps():
    """A delay of nearly 7.3 shows as 8 three times in ten, and otherwise as 7."""
    data = {"time": np.rint(7.3 * np.arange(1, 101)), "symbol": ["ok"] * 100}
    result = fit({"t": machine(normal("m", 0.03), {"ok": 1})}, data, {"m": 7.5}, resolution=1, starts=1)
    found = [result[name].item() - 7 for name in ("estimate", "lower", "upper")]
    assert found == pytest.approx([0.3, *binomial_bounds(30, 100)], abs=1e-4)


@pytest.mark.parametrize("method", ["iterative", "polynomial", "direct"])
def test_the_probability_of_an_initial_marking_can_be_estimated(method):
    places = [{"probability": "w", "tokens": {"a": 1}}, {"probability": "1 - w", "tokens": {"b": 1}}]
    net = {n: {"from": n, "to": n, "delay": POISSON, "emit": {n: 1}} for n in "ab"}
    data = {"time": [1.5] * 10, "symbol": list("aaabbbbbbb"), "unit": range(10)}
    result = fit(net, data, {"w": 0.5}, places, method=method, starts=1)
    assert [result.lower.item(), result.upper.item()] == pytest.approx(binomial_bounds(3, 10), rel=1e-4)
    assert float(result.loglik) == pytest.approx(3 * np.log(0.3) + 7 * np.log(0.7) - 15)


def test_bounds_confine_an_unknown():
    for method in ("iterative", "polynomial", "direct"):
        result = fit(machines(POISSON), tally(defective=30, ok=70), {"p0": 0.1}, bounds={"p0": [0, 0.2]}, method=method)
        assert (result.estimate.item(), result.upper.item()) == pytest.approx((0.2, 0.2))


def test_the_polynomials_coefficients_are_exact_at_degree_7500():
    """The likelihood is p^k (1 - p)^(n - k), and from 1/4 to 1/2 its coefficients are sums of integers."""
    result = fit(
        machines(POISSON), tally(defective=2500, ok=5000), {"p0": 0.3}, bounds={"p0": [0.25, 0.5]}, method="polynomial"
    )
    for k in (0, 1, 40, 7460, 7500):
        js = range(max(0, k - 5000), min(k, 2500) + 1)
        total = sum(comb(2500, j) * comb(5000, k - j) * 2**k * 3 ** (5000 - k + j) for j in js)
        exact = Fraction(total, comb(7500, k) * 4**7500)
        bits = exact.numerator.bit_length() - exact.denominator.bit_length()
        expected = np.log(float(exact / Fraction(2) ** bits)) + bits * np.log(2) - 7500
        assert result.log_coefficient[0, k] == pytest.approx(expected, abs=1e-9)
    assert result.maxima.values == pytest.approx([1 / 3], abs=1e-10)
    p = result["value"].values
    np.testing.assert_allclose(result.curve, 2500 * np.log(p) + 5000 * np.log1p(-p) - 7500, rtol=0, atol=1e-9)


@pytest.mark.parametrize("other", ["0.12 - 0.8 * p0", "p0 ** 2", "1 - 3 * p0 * (1 - p0)", "(2 * p0 - 1) ** 2"])
def test_the_curve_is_the_likelihood_over_the_whole_valid_range(other):
    net = machines(*DELAYS, chances=["p0", other])
    data = dstoch.hidden_trace(RUNNING, net, horizon=9000, parameters={"p0": 0.1}, resolution=30)
    result = fit(net, data, {"p0": 0.1}, method="polynomial")
    assert result.knots.values[[0, -1]] == pytest.approx([0, 0.15 if "0.12" in other else 1])
    for point in result.curve[[1, 77, 300, 499]]:
        assert float(point) == pytest.approx(loglik(net, data, p0=float(point["value"])), abs=1e-8)
    curve = np.concatenate([[-np.inf], result.curve, [-np.inf]])
    peaks = result["value"].values[(curve[1:-1] > curve[:-2]) & (curve[1:-1] > curve[2:])]
    np.testing.assert_allclose(result.maxima, peaks, atol=0.002)


def test_the_polynomials_graph_is_rebuilt_until_it_suits_the_whole_range(monkeypatch):
    class SuitsOnlyItsPoints:
        tolerance = 0.1

        def __init__(self, problem, point):
            self.latest = self

        def rebuild(self, points):
            self.values = {point.item() for point in points}

        def run(self, point):
            self.dropped = float(point.item() not in self.values)
            return 0.0

    monkeypatch.setattr(polynomial, "HiddenLikelihood", SuitsOnlyItsPoints)
    region = SimpleNamespace(low=np.zeros(1), high=np.ones(1), start=np.full(1, 0.5))
    assert polynomial._likelihood_over_range(None, region).values == set(np.linspace(0, 1, 65))


def test_maxima_that_lie_close_together_are_both_found():
    net = machines(POISSON, chances=["0.2 + (p0 - 0.4) ** 2 - 0.003 ** 2"])
    result = fit(net, tally(defective=200, ok=800), {"p0": 0.5}, bounds={"p0": [0, 1]}, method="polynomial")
    assert result.maxima.values == pytest.approx([0.397, 0.403], abs=1e-7)


def test_the_three_methods_agree(log):
    net = machines(*DELAYS, chances=["p0", "0.13 - 0.8 * p0"])
    first, *others = (fit(net, log, {"p0": 0.05}, method=method) for method in (None, "iterative", "direct"))
    assert first.attrs["method"] == "polynomial"
    for other, name in itertools.product(others, ("estimate", "lower", "upper", "loglik")):
        assert other[name].item() == pytest.approx(first[name].item(), abs=2e-6)


@pytest.mark.parametrize("method", ["iterative", "direct"])
def test_identical_machines_give_both_maxima_even_from_the_saddle_alone(twins, method):
    result = fit(TWINS, twins, {"p0": 0.2, "p1": 0.2}, method=method, starts=1)
    (low, high), mirrored = result.equal_estimate.values
    assert (low < 0.12, high > 0.28, mirrored.tolist()) == (True, True, [high, low])
    assert loglik(TWINS, twins, p0=high, p1=low) == pytest.approx(float(result.loglik), abs=1e-8)
    assert (result.lower == result.equal_lower.min()).all()
    assert (result.upper == result.equal_upper.max()).all()
    assert "machine0 and machine1 are timed alike" in result.attrs["warnings"]
    assert ("saddle" in result.attrs["warnings"]) == (method == "iterative")


def test_the_estimate_is_the_equal_maximum_nearest_the_start(twins):
    for start in ({"p0": 0.3, "p1": 0.1}, {"p0": 0.1, "p1": 0.3}):
        result = fit(TWINS, twins, start)
        assert (result.estimate[0] > result.estimate[1], result.sizes["maximum"]) == (start["p0"] > 0.2, 2)
        np.testing.assert_allclose(result.profile_value[:, 3], result.estimate, atol=1e-5)


@pytest.mark.parametrize("method", ["iterative", "polynomial"])
def test_tied_twins_have_mirrored_maxima(twins, method):
    result = fit(machines(*[normal(120, 20)] * 2, chances=["p", "0.4 - p"]), twins, {"p": 0.2}, method=method)
    assert (result.sizes["solution"], float(result.equal_estimate.sum())) == (2, pytest.approx(0.4, abs=1e-5))


def test_three_identical_machines_have_six_maxima():
    net = machines(*[normal(100, 4)] * 3)
    trace = dstoch.hidden_trace(RUNNING, net, horizon=8000, parameters={"p0": 0.05, "p1": 0.5, "p2": 0.95})
    result = fit(net, trace, {"p0": 0.4, "p1": 0.5, "p2": 0.6}, starts=2)
    assert set(map(tuple, result.equal_estimate.values)) == set(itertools.permutations(result.estimate.values))


def test_sources_without_ages_give_a_ridge_and_say_so():
    """Only the mean of the two rates shows."""
    result = fit(machines(POISSON, POISSON), tally(defective=20, ok=80), START)
    assert float(result.estimate.mean()) == pytest.approx(0.2, abs=1e-5)
    assert result.lower.values.tolist() == [0, 0]
    np.testing.assert_allclose(result.upper, 2 * binomial_bounds(20, 100)[1], rtol=1e-4)
    flat = fit(machines(POISSON, POISSON, chances=["p", "0.4 - p"]), tally(defective=20, ok=80), {"p": 0.1})
    assert (flat.lower.item(), flat.upper.item()) == (0, 0.4)
    for found in (result, flat):
        assert "flat along a ridge" in found.attrs["warnings"]
        assert found.sizes["solution"] == 1


def test_a_likelihood_without_a_maximum_is_refused():
    with pytest.raises(dstoch.InputError, match="no maximum"):
        fit({"t": machine(normal("m", "s"), {"ok": 1})}, {"time": [5.5], "symbol": ["ok"]}, {"m": 5, "s": 1}, starts=2)
