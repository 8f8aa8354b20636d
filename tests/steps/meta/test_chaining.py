"""Fits as distributions, their uncertainty, and simulated runs as data."""

import re

import numpy as np
import pytest
from scipy import stats

import dstoch
from dstoch.engine.reading import open_variables
from dstoch.engine.run import read_status
from dstoch.engine.store import Store
from dstoch.methods.inference.input_uncertainty import remove_noise
from dstoch.pipeline.load import load
from dstoch.report.summaries import findings_of
from tests.helpers import ARRIVALS, SIGMAS, assert_estimate, simulate_keys
from tests.steps.meta.in_memory import run_in_memory

NEVER = {"dist": "fixed", "value": 1e9}
AGES = np.array([3.0, 9, 14, 20, 41, 63])
WEAR = {"type": "gamma", "shape": "2 * t", "rate": "3"}
PATHS = simulate_keys(model=WEAR, parameters={}, times=[1, 2, 3.5], replications=30)
WEAR_FIT = {"kind": "gamma-fit", "data": {"from": "paths"}, "shape": "c * t", "rate": "b", "threshold": 4}


def life_fit(ages, dist="exponential"):
    return {"kind": "life-fit", "dist": dist, "data": {"time": ages, "status": ["failed"] * len(ages)}}


def system(repair=NEVER, **lives):
    components = {name: {"life": life, "repair": repair} for name, life in lives.items()}
    keys = {"structure": {"works": " and ".join(lives)}, "components": components, "horizon": 10, "intervals": 4}
    return {"kind": "availability", "method": "exact", **keys}


@pytest.mark.filterwarnings("ignore::dstoch.DstochWarning")
@pytest.mark.parametrize("method", [{}, {"method": "simulation", "replications": 20_000}])
@pytest.mark.slow
def test_a_chain_from_simulated_wear_and_field_data_to_a_system(client, method):
    plant = system(pipe={"from": "wear"}, pump={"from": "pumps", "stretch": 2}) | method
    steps = {"plant": plant, "paths": PATHS, "wear": WEAR_FIT, "pumps": life_fit(np.tile(AGES, 5), "weibull")}
    tree = dstoch.run({"steps": steps}, client=client)
    (c, b), (scale, shape) = (tree[name]["estimate"].values for name in ("wear", "pumps"))
    rises = np.diff(tree["paths"]["level"].values, prepend=0)
    assert tree["wear"]["loglik"] == pytest.approx(stats.gamma(c * np.array([1, 1, 1.5]), 0, 1 / b).logpdf(rises).sum())
    result = tree["plant"].to_dataset().isel(time=slice(1, None))
    times = result["time"].values
    expected = stats.gamma(c * times, scale=1 / b).cdf(4) * stats.weibull_min(shape, scale=2 * scale).sf(times)
    if method:
        assert_estimate(result, "availability", expected)
    else:
        np.testing.assert_allclose(result["availability"], expected, rtol=1e-5)


@pytest.mark.slow
def test_a_fitted_law_is_a_delay_in_a_net_and_in_the_fit_that_borrows_the_net():
    tick = {"from": "on", "to": "on", "delay": {"from": "pumps"}, "emit": {"tick": 1}}
    log = {"kind": "hidden-trace", "places": {"on": 1}, "transitions": {"tick": tick}, "horizon": 500}
    found = run_in_memory({"pumps": life_fit(AGES), "log": log, "fit": {"kind": "hidden-fit", "data": {"from": "log"}}})
    gaps = np.diff(found["log"]["time"].values, prepend=0)
    assert found["fit"]["loglik"] == pytest.approx(stats.expon(scale=AGES.mean()).logpdf(gaps).sum())


def test_simulated_runs_are_readings_or_censored_lives():
    paths = simulate_keys(model=ARRIVALS, parameters={"lam": 0.5}, times=[1, 2], replications=400)
    scored = {"kind": "likelihood", "model": ARRIVALS, "parameters": {"lam": 0.5}, "replications": 50_000}
    lives = {"kind": "life-fit", "dist": "exponential", "data": {"from": "paths", "threshold": 1}}
    found = run_in_memory({"paths": paths, "scored": scored | {"data": {"from": "paths", "units": 3}}, "lives": lives})
    counts = found["paths"]["n"].values
    assert_estimate(found["scored"], "loglik", stats.poisson.logpmf(np.diff(counts[:3], prepend=0), 0.5).sum())
    chance = (counts[:, 1] > 0).sum() / (len(counts) + (counts[:, 0] == 0).sum())  # of failing in a unit of time
    assert found["lives"]["estimate"].item() == pytest.approx(-1 / np.log1p(-chance), rel=1e-6)


def test_the_band_of_an_exponential_life_is_its_exact_confidence_interval():
    plant = system(pump={"from": "few"}, valve={"from": "many", "stretch": 1e4}) | {"uncertainty": True}
    result = run_in_memory({"few": life_fit(AGES), "many": life_fit(np.tile(AGES, 200)), "plant": plant})["plant"]
    rates = stats.gamma(len(AGES), scale=1 / AGES.sum()).ppf([0.975, 0.025])
    for side, rate in zip(("lower", "upper"), rates, strict=True):
        assert_estimate(result, f"availability_input_{side}", np.exp(-rate * result["time"].values))
    assert result["uncertainty_share"].sel(fit="few") > 0.99
    assert result["availability"][-1] == pytest.approx(np.exp(-10 / AGES.mean()), rel=1e-3)


@pytest.mark.slow
def test_the_chance_of_being_first_to_improve_is_that_of_the_higher_rate():
    plant = system({"dist": "exponential", "mean": 1}, valve={"from": "short"}, pump={"from": "long"})
    steps = {"short": life_fit(AGES), "long": life_fit(1.6 * AGES), "plant": plant | {"uncertainty": True}}
    result = run_in_memory(steps)["plant"]
    higher = stats.f(2 * len(AGES), 2 * len(AGES)).cdf(1.6)  # each rate has a gamma law
    assert_estimate(result.sel(component=["valve", "pump"]), "first_to_improve", [higher, 1 - higher])
    assert "The data are too few to say what to improve first" in " ".join(
        findings_of(result.assign_attrs(kind="availability"))
    )


@pytest.mark.slow
def test_equal_fits_share_the_band_equally_also_where_the_draws_are_simulated():
    plant = system({"dist": "exponential", "mean": 1}, a={"from": "first"}, b={"from": "second"})
    plant |= {"method": "simulation", "crews": 1, "replications": 2000, "uncertainty": {"draws": 100}}
    result = run_in_memory({"first": life_fit(AGES), "second": life_fit(AGES), "plant": plant})["plant"]
    assert_estimate(result, "uncertainty_share", 0.5)
    assert result["unavailability_mean_input_lower"] < result["unavailability_mean"]
    assert result["unavailability_mean_input_upper"] > result["unavailability_mean"]


def test_the_noise_of_the_runs_is_taken_out_of_the_draws():
    rng, count = np.random.default_rng(0), 20_000
    draws, _ = remove_noise(rng.normal(size=(count, 1)) + 0.8 * rng.normal(size=(count, 1)), np.full((count, 1), 0.8))
    assert abs(draws.var() - 1) < SIGMAS * 1.64 * np.sqrt(2 / count)


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        (
            {"a": system(x={"from": "b"}), "b": PATHS},
            "is a simulate step, which gives no distribution. Name a gamma-fit or life-fit step",
        ),
        ({"a": system(x={"from": "a"})}, "in a circle"),
        ({"a": system(x="b"), "b": life_fit(AGES)}, 'or a fit: { from = "STEP" }'),
        ({"a": system(x={"from": "b", "strech": 2}), "b": life_fit(AGES)}, 'Did you mean "stretch"?'),
        ({"a": system(x={"from": "b"}), "b": WEAR_FIT | {"threshold": None}, "paths": PATHS}, "has no threshold"),
        (
            {"a": system(x={"from": "b"}) | {"time_unit": "hours"}, "b": life_fit(AGES) | {"time_unit": "days"}},
            '"b" is in days, and this step is in hours. Add stretch = 24.',
        ),
        (
            {"a": system(x={"from": "b"}), "b": life_fit(AGES) | {"sweep": {"s": {"key": "seed", "values": [1]}}}},
            "has a sweep",
        ),
        ({"a": system(x=NEVER) | {"uncertainty": True}}, "there is nothing to draw"),
        ({"a": WEAR_FIT, "paths": life_fit(AGES)}, "has no runs of a model. Name a simulate step"),
        ({"a": WEAR_FIT, "paths": PATHS | {"keep": False}}, "does not keep its runs"),
        ({"a": WEAR_FIT | {"shape": "c"}, "paths": PATHS}, "does not depend on t"),
        ({"a": {"kind": "life-fit", "data": {"from": "paths"}}, "paths": PATHS}, 'key "data.threshold": is missing'),
    ],
)
def test_a_faulty_chain_is_refused_before_any_work(steps, message):
    with pytest.raises(dstoch.InputError, match=re.escape(message)):
        load({"steps": steps})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dstoch.DstochWarning")
def test_a_sweep_with_a_target_runs_its_draws_once_shows_its_bands_and_takes_more_draws(client, store, capsys):
    plant = system(pump={"from": "pumps"}) | {
        "method": "simulation",
        "importance": [],
        "uncertainty": {"draws": 50},
        "target": {"variable": "downtime_mean", "se": 0.008, "max_replications": 10**6},
        "sweep": {"factor": {"key": "components.pump.life.stretch", "values": [1, 2]}},
    }
    pipeline = {"steps": {"pumps": life_fit(AGES), "plant": plant}}
    result = dstoch.run(pipeline, store, client)["plant"]
    assert result.attrs["replications"] > 2**16  # more than one round
    assert " and 100 draws in " in capsys.readouterr().err
    lower, upper = (result[f"unavailability_mean_input_{side}"].values[1] for side in ("lower", "upper"))
    assert f"{lower:.3g} to {upper:.3g}" in result.attrs["answers"]
    assert dstoch.run(pipeline, store, client, overrides={"plant.uncertainty.draws": 60})["plant"].sizes["draw"] == 60


@pytest.mark.filterwarnings("ignore::dstoch.DstochWarning")
def test_an_answer_in_the_report_points_to_the_warnings_of_its_sources(client, store, tmp_path):
    steps = {"plant": system(pump={"from": "pumps"}), "pumps": life_fit(AGES, "weibull")}
    assert dstoch.run({"steps": steps}, store, client)["pumps"].attrs["warnings"]
    page = dstoch.write_report(store, tmp_path / "page.html").read_text(encoding="utf-8")
    assert page.count('<a href="#warning-2">This rests on pumps, which has a warning.') == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dstoch.DstochWarning")
def test_a_result_that_is_left_behind_by_its_source_is_called_out_of_date(client, store, tmp_path):
    def outdated():
        return {name for name, result in dstoch.open(store).children.items() if "out of date" in result.warnings}

    steps = {"paths": PATHS, "wear": WEAR_FIT, "plant": system(pipe={"from": "wear"}), "other": life_fit(AGES)}
    dstoch.run({"steps": steps}, store, client)
    dstoch.run({"steps": {"paths": PATHS}}, store, client)
    assert outdated() == set()
    steps["paths"] = PATHS | {"replications": 40}
    dstoch.run({"steps": {"paths": steps["paths"]}}, store, client)
    assert outdated() == {"wear", "plant"}
    assert "earlier result of paths" in open_variables(Store(store), "plant", ["availability"]).warnings
    assert read_status(Store(store))["steps"]["plant"]["changed_sources"] == ["paths"]
    assert "out of date" in dstoch.write_report(store, tmp_path / "page.html").read_text(encoding="utf-8")
    dstoch.run({"steps": steps}, store, client)
    assert outdated() == set()
