import re
import tomllib

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

import dstoch
from dstoch.cli.tables import echo_answers
from dstoch.pipeline.load import load
from tests.helpers import ROOT, SIGMAS, plain_xarray, result_files
from tests.methods.renewal.markov import exact_curves

BRIDGE = tomllib.loads((ROOT / "pipelines/bridge.toml").read_text())["steps"]["bridge"]


def exponential(life, repair):
    return {"life": {"dist": "exponential", "mean": life}, "repair": {"dist": "exponential", "rate": 1 / repair}}


def keys(**changes):
    step = {"kind": "availability", "structure": {"works": "a and (b or c)"}, "horizon": 10, "replications": 1000}
    return step | {"components": {"default": exponential(5, 1)}} | changes


def printed(result, capsys):
    echo_answers("plant", result)
    return capsys.readouterr().out


@pytest.mark.parametrize(
    ("lives", "repairs", "replications"), [((5, 2, 1), (0.5, 1, 1.5), 500), ((200, 20, 10), (0.5, 0.8, 0.5), 10_000)]
)
@pytest.mark.slow
def test_standard_errors_cover_the_exact_values_as_often_as_they_claim(lives, repairs, replications):
    seeds, horizon, intervals = 300, 4, 20
    components = {name: exponential(*means) for name, *means in zip("abc", lives, repairs, strict=True)}
    exact = exact_curves(
        lambda x: x[0] and (x[1] or x[2]), 1 / np.array(lives), 1 / np.array(repairs), horizon, intervals
    )
    scores = {name: [] for name in exact}
    for seed in range(seeds):
        result = dstoch.availability(
            "a and (b or c)", components, horizon, intervals=intervals, replications=replications, seed=seed
        )
        for name, truth in exact.items():
            at_the_end = {dim: -1 for dim in ("time", "interval") if dim in result[name].dims}
            scores[name].append((result[name] - truth).isel(at_the_end) / result[f"{name}_se"].isel(at_the_end))
    for name, z in scores.items():
        covered = (np.abs(z) < 1.96).mean(axis=0)
        assert np.abs(covered - 0.95).max() < SIGMAS * np.sqrt(0.95 * 0.05 / seeds), name
        assert np.abs(np.std(z, axis=0) - 1).max() < SIGMAS / np.sqrt(2 * seeds), name


@pytest.fixture(scope="module")
def bridge():
    return dstoch.availability(BRIDGE["structure"], BRIDGE["components"], 1000, replications=8000, seed=1)


def spread_about_a_half(curve):
    """The paper's measure of an estimate's noise, without the transient."""
    return float(np.sqrt(((curve[2:] - 0.5) ** 2).mean()))


@pytest.mark.slow
@pytest.mark.parametrize(("paths", "in_the_paper"), [(2000, 0.0121), (4000, 0.0076), (6000, 0.0062), (8000, 0.0054)])
def test_table_1_and_the_gain_of_the_interval_estimate(paths, in_the_paper):
    result = dstoch.availability(BRIDGE["structure"], BRIDGE["components"], 1000, replications=paths, importance=[])
    noise = SIGMAS / np.sqrt(2 * 99)  # of a spread from 99 points
    assert spread_about_a_half(result["availability"]) == pytest.approx(0.5 / np.sqrt(paths), rel=noise)
    assert float(result["availability_se"][2:].mean()) == pytest.approx(in_the_paper, rel=noise)
    assert spread_about_a_half(result["availability_interval"]) == pytest.approx(
        0.00426 * (1000 / paths) ** 0.5, rel=noise
    )
    gain = (result["availability_se"][2:] ** 2).mean() / (result["availability_interval_se"][2:] ** 2).mean()
    assert gain == pytest.approx(13.8, abs=0.05 + 13.8 * SIGMAS * np.sqrt(2 / (98 * paths)))


def test_the_bridges_equal_components_share_open_ranks(bridge, capsys):
    assert (bridge["rank_best"] == [1, 1, 5, 1, 1]).all()
    assert (bridge["rank_worst"] == [4, 4, 5, 4, 4]).all()
    assert re.search(
        r"improve one of (c[1245], ){3}c[1245] first\. Monte Carlo error is too large to say which",
        printed(bridge, capsys),
    )


def test_ageing_components_reach_their_stationary_importance():
    lives, repairs = [stats.weibull_min(3, scale=4), stats.gamma(2)], [stats.lognorm(0.5), stats.uniform(1, 2)]
    components = {name: dstoch.Component(life=a, repair=b) for name, a, b in zip("xy", lives, repairs, strict=True)}
    result = dstoch.availability("x and y", components, times=[100, 1100], replications=4000)
    cycle = np.array([a.mean() + b.mean() for a, b in zip(lives, repairs, strict=True)])
    critical = (np.array([distribution.mean() for distribution in lives]) / cycle)[::-1]
    t = np.linspace(0, 60, 60_001)
    gains = np.array(
        [
            [np.trapezoid(special.entr(distribution.sf(t)), t) for distribution in distributions]
            for distributions in (lives, repairs)
        ]
    )
    expected = {"caused": critical / cycle, "zeta_interval": critical / cycle * [*gains, gains.sum(axis=0)]}
    for name, rate in expected.items():
        late = result[name].diff("time").isel(time=-1)
        assert (abs(late - 1000 * rate) < SIGMAS * result[f"{name}_se"].isel(time=-1)).all()


def test_the_downtime_of_a_unit_that_is_never_repaired_has_its_exact_distribution():
    unit = {"life": {"dist": "weibull", "shape": 2, "scale": 4}, "repair": {"dist": "fixed", "value": 1e9}}
    result = dstoch.availability("unit", {"unit": unit}, 20, replications=20_000, quantiles=[0.1, 0.9])
    life = stats.weibull_min(2, scale=4)
    assert stats.kstest(20 - result["downtime"], life.cdf).pvalue > 1e-5
    assert (
        abs(result["downtime_quantile"] - (20 - life.isf([0.1, 0.9]))) < SIGMAS * result["downtime_quantile_se"]
    ).all()
    assert np.isinf(result["mean_down_time"])


def test_every_form_and_order_of_a_structure_gives_the_same_bits():
    forms = [
        BRIDGE["structure"] | {"edges": dict(reversed(BRIDGE["structure"]["edges"].items()))},
        "c5 and c2 or c1 and c4 or c3 and (c1 and c5 or c2 and c4)",
        {"paths": [["c1", "c4"], ["c2", "c5"], ["c1", "c3", "c5"], ["c2", "c3", "c4"]]},
        {"cuts": [["c4", "c5"], ["c1", "c2"], ["c1", "c3", "c5"], ["c2", "c3", "c4"]]},
    ]
    components = {"default": exponential(3, 1), "c2": exponential(1, 1)}
    first, *others = (dstoch.availability(form, components, 5, replications=500) for form in forms)
    for other in others:
        xr.testing.assert_identical(other, first)


def test_changing_or_adding_a_component_leaves_the_others_histories_alone():
    before = dstoch.availability("b or c", {"default": exponential(3, 1)}, 10, replications=500)
    changed = {"default": exponential(3, 1), "b": {"life": {"dist": "gamma", "shape": 2, "rate": 40}}}
    after = dstoch.availability("a and (b or c)", changed, 10, replications=500)
    for name in ("failures", "failures_interval", "weight", "weight_interval"):
        xr.testing.assert_allclose(after[name].sel(component="c"), before[name].sel(component="c"), rtol=1e-12)


def test_a_scipy_distribution_draws_the_same_paths_as_its_table():
    tables = {"life": {"dist": "weibull", "shape": 2, "scale": 4}, "repair": {"dist": "normal", "mean": 1, "sd": 1}}
    frozen = {"life": stats.weibull_min(2, scale=4), "repair": stats.norm(1, 1)}
    a, b = (
        dstoch.availability("x or y", {"default": distributions}, 20, replications=500)
        for distributions in (tables, frozen)
    )
    np.testing.assert_allclose(a["downtime"], b["downtime"], atol=1e-7)


def test_without_a_failure_there_are_bounds_and_no_zero_with_zero_error(capsys):
    with pytest.warns(dstoch.DstochWarning, match=r"No system failure was seen.*upper bound.* is 0\.003"):
        result = dstoch.availability("a or b or c", {"default": exponential(1e4, 0.01)}, 10, replications=1000)
    later = result.isel(time=slice(1, None))
    for name in later.data_vars:
        if name.endswith("_se") and name != "downtime_quantile_se":
            assert not (later[name] == 0).any(), name
    np.testing.assert_allclose([later["unavailability_upper"], 1 - later["reliability_lower"]], 1 - 0.05**0.001)
    text = printed(result, capsys)
    assert re.search(r"mean availability +> 0\.9970\n.* < 0\.003\n", text)
    assert not re.search(r"± 0(?![.\d])|nan|inf", text)


def test_a_single_failure_does_not_settle_the_ranks():
    rare = {"default": exponential(2000, 1)}
    with pytest.warns(dstoch.DstochWarning):
        results = [dstoch.availability("a and b", rare, 1, replications=1000, seed=seed) for seed in range(12)]
    single = [result for result in results if result["system_failures"][-1] == pytest.approx(0.001)]
    assert single
    for result in single:
        assert (result["barlow_proschan_se"] == 0.5).all()
        assert (result["rank_best"] == 1).sel(ranking="barlow-proschan").all()


def test_a_schedule_without_chance_is_exact(capsys):
    fixed = {"life": {"dist": "fixed", "value": 0.7}, "repair": {"dist": "fixed", "value": 0.3}}
    result = dstoch.availability("x", {"x": fixed}, 10, replications=100, importance=["birnbaum"])
    assert [float(result[name]) for name in ("availability_mean", "mean_up_time")] == pytest.approx([0.7, 0.7])
    assert all((result[name] == 0).all() for name in result.data_vars if name.endswith("_se"))
    assert "±" not in printed(result, capsys)


def test_a_component_that_can_never_matter_is_named():
    with pytest.warns(dstoch.DstochWarning, match=r"never depends on b\."):
        result = dstoch.availability("a or a and b", {"default": exponential(3, 1)}, 10, replications=200)
    assert result["barlow_proschan"].values.tolist() == [1, 0]
    assert result["barlow_proschan_se"].values.tolist() == [0, 0]


def test_a_grid_too_coarse_for_the_integrals_is_noticed():
    ageing = {"default": {"life": {"dist": "weibull", "shape": 4, "scale": 5}, "repair": {"dist": "fixed", "value": 9}}}
    with pytest.warns(dstoch.DstochWarning, match="Use more intervals"):
        dstoch.availability("a or b", ageing, 10, intervals=2, replications=5000)
    assert not dstoch.availability("a or b", ageing, 10, intervals=100, replications=5000).attrs["warnings"]


@pytest.mark.parametrize("grid", [{"intervals": 1}, {"times": [10]}, {"times": [10, 100]}])
def test_one_long_interval_is_noticed(grid):
    components = {"s": exponential(2000, 5), "default": exponential(1000, 500)}
    with pytest.warns(dstoch.DstochWarning, match="Use more intervals"):
        dstoch.availability("s and (a or b)", components, 1000, replications=50_000, **grid)


def test_the_improvement_potential_is_what_a_perfect_component_saves():
    def study(**perfect):
        components = {"a": exponential(50, 0.1), "default": exponential(5, 1)} | perfect
        return dstoch.availability("a and (b or c)", components, 40, replications=20_000)

    as_it_is = study()
    for name in "ab":
        saved = as_it_is["downtime"] - study(**{name: {"life": {"dist": "fixed", "value": 99}}})["downtime"]
        claimed = as_it_is.sel(component=name)
        error = np.hypot(stats.sem(saved), claimed["improvement_potential_se"])
        assert abs(claimed["improvement_potential"] - saved.mean()) < SIGMAS * error


@pytest.mark.parametrize("importance", [[], ["birnbaum"]])
def test_a_rare_but_costly_failure_is_named(importance):
    def study(outage):
        components = {"pump": exponential(1000, 0.5), "transformer": exponential(1e7, outage)}
        return dstoch.availability("pump and transformer", components, 8760, replications=1000, importance=importance)

    with pytest.warns(dstoch.DstochWarning, match="Failures of transformer are too rare"):
        study(outage=8760)
    assert not study(outage=1).attrs["warnings"]


def test_coinciding_failures_are_named():
    twins = {"default": exponential(1, 1) | {"life": {"dist": "fixed", "value": 60}}}
    with pytest.warns(dstoch.DstochWarning, match="a, b have fixed lives and can fail at the same instant"):
        dstoch.availability("a and b", twins, 100, intervals=1000, replications=200, importance=["barlow-proschan"])


def test_outages_that_the_horizon_cuts_off_are_noted(capsys):
    unit = exponential(1000, 1) | {"repair": {"dist": "fixed", "value": 48}}
    result = dstoch.availability("a", {"a": unit}, 168, replications=20_000)
    assert re.search(r"horizon cuts off 2\d% of the outages", printed(result, capsys))


def test_remarks_name_the_default_and_the_idle_components_before_any_work():
    components = {"supply": exponential(1, 1), "default": exponential(2, 1)}
    step = load({"steps": {"s": keys(structure={"works": "supply or supply and suply"}, components=components)}}).steps[
        "s"
    ]
    assert re.match("The default distributions go to suply.*never depends on suply", " ".join(step.job.remarks))


def test_a_change_deep_in_an_expression_is_shown(client, store):
    def pipeline(needed):
        return {"steps": {"s": keys(structure={"works": f"{'a and ' * 30} atleast({needed}, b, c)"})}}

    dstoch.run(pipeline(1), out=store, client=client)
    with pytest.raises(dstoch.InputError, match=r"was \.\.\..*atleast\(1.* is now \.\.\..*atleast\(2"):
        dstoch.run(pipeline(2), out=store, client=client)


@pytest.mark.parametrize("importance", [[], ["birnbaum"], ["barlow-proschan"], ["natvig"]])
def test_only_the_measures_asked_for_are_given(importance, capsys):
    result = dstoch.availability("a or b", {"default": exponential(3, 1)}, 10, replications=200, importance=importance)
    given = [name for name in ("birnbaum", "barlow-proschan", "natvig") if name.replace("-", "_") in result]
    assert given == importance
    assert ("importance of the components" in printed(result, capsys)) == bool(importance)


@pytest.mark.slow
def test_on_a_cluster_an_extended_run_has_the_bits_of_the_plain_function(client, store, tmp_path):
    def pipeline(replications):
        return {"seed": 1, "steps": {"bridge": BRIDGE | {"replications": replications, "horizon": 1000}}}

    dstoch.run(pipeline(1500), out=store, client=client)
    dstoch.run(pipeline(5000), out=store, client=client)
    dstoch.run(pipeline(5000), out=tmp_path / "fresh", workers=1)
    assert result_files(store) == result_files(tmp_path / "fresh")
    expected = dstoch.availability(BRIDGE["structure"], BRIDGE["components"], 1000, replications=5000, seed=1)
    xr.testing.assert_equal(plain_xarray(store, "bridge"), expected)


@pytest.mark.parametrize(
    "components",
    [
        {"default": exponential(5, 1), "b": {"repair": {"dist": "fixed", "value": 1}}},
        {"default": exponential(5, 1) | {"life": stats.expon(scale=5.001)}},
        {"default": exponential(5, 2)},
    ],
)
def test_any_change_to_a_distribution_is_a_change_to_the_step(client, store, components):
    dstoch.run({"steps": {"s": keys()}}, out=store, client=client)
    with pytest.raises(dstoch.InputError, match=r"differs from the step in the store: components\."):
        dstoch.run({"steps": {"s": keys(components=components)}}, out=store, client=client)


def life(**distribution):
    return {"components": {"default": exponential(5, 1) | {"life": distribution}}}


def network(terminal="t", **edges):
    return {"structure": {"source": "s", "terminal": terminal, "edges": edges}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"components": {"a": exponential(1, 1)}}, 'key "components.b": "b" has no life and repair distribution'),
        ({"components": {"default": exponential(1, 1), "A": {}}}, 'no such component. Did you mean "a"?'),
        ({"structure": {"works": "a and (b"}}, 'key "structure.works": at position 9'),
        ({"structure": {"works": "a", "cuts": [["a"]]}}, "needs exactly one of edges, works, paths, cuts"),
        ({"structure": {"paths": [["a"], []]}}, 'key "structure.paths[1]": must not be empty'),
        ({"structure": {"edges": {"a": ["s", "t"]}}}, 'key "structure.source": is missing'),
        (network(a=["s", "x"], b=["y", "t"]), '"t" cannot be reached from the source'),
        (network("T", a=["s", "t"]), 'no edge has that node. Did you mean "t"?'),
        (network("s", a=["s", "t"]), "is the source as well"),
        (network(a=["s"]), 'key "structure.edges.a": must name the edge\'s two nodes'),
        (life(dist="weibul"), 'key "components.default.life.dist": "weibul" is unknown. Did you mean "weibull"?'),
        (life(dist="weibull", shape=2), 'life.scale": is missing. The weibull distribution needs scale, shape'),
        (life(dist="lognormal", mean=2, sigma=1), 'life.mean": unknown key for lognormal'),
        (life(dist="gamma", shape=2, scale=1, rate=1), "give rate or scale, not both"),
        (life(dist="exponential", rate=0), 'life.rate": must be above 0'),
        (life(dist="uniform", low=2, high=1), 'life.high": must be above low'),
        (life(dist="fixed", value=0), 'life.value": must be above 0'),
        ({"components": {"default": exponential(5, 1) | {"life": stats.poisson(3)}}}, "must be a continuous one"),
        ({"components": {"default": exponential(5, 1) | {"life": stats.t(3)}}}, "a duration cannot be negative"),
        ({"components": {"default": exponential(5, 1e-14)}}, "too short to measure beside the horizon"),
        ({"horizon": 3.2e8}, "about 3.2e+11 events, 3.2e+08 on each path"),
        ({"replications": 10**12}, "Are they in the same unit of time? If so, allow it with max_events"),
        ({"horizon": None}, 'key "horizon": is missing'),
        ({"times": [1, 20]}, "20 is beyond the horizon"),
        ({"times": [1], "intervals": 4}, "give intervals or times, not both"),
        ({"importance": ["natvik"]}, 'key "importance[0]": must be "birnbaum", "barlow-proschan" or "natvig"'),
    ],
)
def test_bad_input_is_refused_with_its_cause(changes, message):
    with pytest.raises(dstoch.InputError, match=re.escape(message)):
        load({"steps": {"plant": keys(**changes)}})


def test_max_events_lifts_the_guard_and_is_no_setting():
    step = load({"steps": {"plant": keys(horizon=3.15e8, max_events=1e12)}}).steps["plant"]
    assert "max_events" not in step.settings()
