"""The gamma model and steps in pipelines, and in the steps that take any model."""

import pickle
import re

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy import stats

import dstoch
from dstoch.cli.main import cli
from dstoch.fitting.fit import LifetimeFit
from dstoch.steps.gamma_fit.kind import KIND as GAMMA_FIT
from tests.helpers import ROOT, SIGMAS, plain_xarray
from tests.methods.gamma.references import PAPER, Case, increments_of, inspections
from tests.steps.meta.in_memory import run_in_memory

DATA = inspections(np.random.default_rng(1), lambda t: 5 * t, lambda t: 2, units=6, readings=3, start=0)
LEVELS = {"unit": DATA["unit"], "time": DATA["time"], "level": DATA["value"]}
STEADY = {"type": "gamma", "shape": "c * t", "rate": "b"}
FIT = {"kind": "gamma-fit", "data": DATA, "shape": "c * t", "rate": "b", "threshold": 20}

EXAMPLE = ROOT / "pipelines" / "gamma-inspections"


def command(*arguments):
    return CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)


def test_a_cluster_gives_the_bits_of_the_plain_functions(client, store):
    model, x = {"type": "gamma", **PAPER}, {"start": 0.002, "stop": 5, "step": 0.002}
    steps = {
        "paths": {"kind": "simulate", "model": model, "times": [1, 2], "replications": 70_000},
        "law": {"kind": "gamma-cdf", **PAPER, "time": 2, "x": x},
        "bounds": {"kind": "gamma-cdf", **PAPER, "time": 2, "x": [0.5, 1], "precision": 1e-5},
        "fit": FIT,
    }
    dstoch.run({"steps": steps}, out=store, client=client)
    plain = {
        "paths": dstoch.simulate(model, {}, [1, 2], replications=70_000),
        "law": dstoch.gamma_cdf(**PAPER, time=2, x=x),
        "bounds": dstoch.gamma_cdf(**PAPER, time=2, x=[0.5, 1], precision=1e-5),
        "fit": dstoch.gamma_fit(DATA, "c * t", "b", threshold=20),
    }
    for name, result in plain.items():
        xr.testing.assert_equal(plain_xarray(store, name), result)
    for stored in (dstoch.open(store)["fit"], plain_xarray(store, "fit")):
        np.testing.assert_array_equal(*(dstoch.gamma_life_cdf(fit, [5, 9]) for fit in (stored, plain["fit"])))


def test_later_steps_take_a_fits_estimates(client, store):
    law = {"kind": "gamma-cdf", "shape": "c * t", "rate": "b", "parameters": {"from": "fit"}, "time": 8, "x": [20]}
    results = dstoch.run({"steps": {"fit": FIT | {"times": [8]}, "law": law}}, out=store, client=client)
    assert results["law"]["cdf"].values == pytest.approx(1 - results["fit"]["life_cdf"].values)


@pytest.mark.filterwarnings("ignore::dstoch.DstochWarning")
@pytest.mark.parametrize("seed", range(8))
def test_a_plant_takes_the_life_of_any_stationary_gamma_process(seed):
    rng = np.random.default_rng(seed)
    c, b = rng.uniform([1, 2], [3, 4]).tolist()
    data = {"unit": [1, 2, 3], "time": rng.uniform(1, 100, 3), "value": [5, 6, 7]}
    wear = FIT | {"data": data, "threshold": 4, "parameters": {"c": c, "b": b}}
    pipe = {"life": {"from": "wear"}, "repair": {"dist": "fixed", "value": 1e9}}
    plant = {"kind": "availability", "method": "exact", "structure": {"works": "pipe"}, "components": {"pipe": pipe}}
    steps = {"wear": wear, "plant": plant | {"horizon": 10, "intervals": 4}}
    result = run_in_memory(steps)["plant"].isel(time=slice(1, None))
    expected = stats.gamma(c * result["time"].values, scale=1 / b).cdf(4)
    np.testing.assert_allclose(result["availability"], expected, rtol=1e-5)


def test_a_draw_of_a_fit_holds_no_data_and_gives_the_life_at_its_own_parameters():
    keys = {"data": DATA, "shape": "c * t", "rate": "b", "parameters": {"b": 2}, "threshold": 20}
    fit = GAMMA_FIT.exports[LifetimeFit].from_result(GAMMA_FIT.spec.read(keys), dstoch.gamma_fit(**keys))
    (values,) = fit.draw(1, np.random.default_rng(0)).values
    sent = pickle.dumps(fit.at(values))
    assert len(sent) < 1000
    hazard = pickle.loads(sent).distribution.cumulative_hazard(np.array([8.0]))
    assert hazard == pytest.approx(-stats.gamma(8 * values, scale=0.5).logcdf(20), rel=1e-4)


def test_a_sample_is_the_levels_at_the_steps_own_time():
    paths = {"kind": "simulate", "model": {"type": "gamma", **PAPER}, "times": [1, 2, 3], "replications": 50}
    cdf = {"kind": "gamma-cdf", **PAPER, "time": 2, "x": [1], "sample": {"from": "paths"}}
    results = run_in_memory({"paths": paths, "cdf": cdf})
    ratio = results["paths"]["level"].sel(time=2).mean() / results["cdf"]["mean"]
    assert results["cdf"]["mean_error"].item() == pytest.approx(ratio.item() - 1)


@pytest.mark.parametrize(
    ("of_paths", "of_cdf", "message"),
    [
        ({"keep": False}, {}, "keeps the output level"),
        ({"replications": 1}, {}, "needs from 2 to"),
        ({}, {"time": 1.5}, "replications at time 1.5"),
        ({}, {"sample": [1, 2]}, 'as in sample = { from = "paths" }'),
        ({}, {"sample": None, "published": {"mean_error": 0.1}}, "The others need a sample"),
    ],
)
def test_a_sample_that_cannot_be_compared_is_refused(of_paths, of_cdf, message):
    paths = {"kind": "simulate", "model": {"type": "gamma", **PAPER}, "times": [2], "replications": 50}
    cdf = {"kind": "gamma-cdf", **PAPER, "time": 2, "x": [1], "sample": {"from": "paths"}}
    with pytest.raises(dstoch.InputError, match=re.escape(message)):
        run_in_memory({"paths": paths | of_paths, "cdf": cdf | of_cdf})


def test_a_finer_precision_extends_a_store(client, store):
    for precision in (1e-3, 1e-6):
        law = {"kind": "gamma-cdf", **PAPER, "time": 2, "x": [0.5], "precision": precision}
        result = dstoch.run({"steps": {"law": law}}, out=store, client=client)["law"]
        assert 0 < (result["upper"] - result["lower"]).values <= 2 * precision


def test_markov_rows_have_the_density_of_their_increments():
    rate = "2 * (t + 1)**0.5"
    data = inspections(np.random.default_rng(2), lambda t: 5 * t, lambda t: 2 * (t + 1) ** 0.5, 2, 3, start=7)
    rows = {"unit": data["unit"], "time": data["time"], "level": data["value"]}
    result = dstoch.likelihood(STEADY | {"rate": rate}, {"c": 5}, rows, replications=20_000, rows="markov")
    rises = np.transpose(increments_of(data))
    exact = [Case.of("", rate, end, 5, start=start).cdf_and_pdf([size])[1][0] for start, end, size in rises]
    assert (abs(result["density"] - exact) < SIGMAS * result["density_se"]).all()


def test_independent_rows_have_the_density_of_the_level():
    result = dstoch.likelihood(STEADY, {"c": 5, "b": 2}, {"time": [1, 3], "level": [2, 8]}, replications=20_000)
    assert (abs(result["density"] - stats.gamma.pdf([2, 8], [5, 15], scale=0.5)) < SIGMAS * result["density_se"]).all()


@pytest.mark.slow
def test_a_calibration_on_markov_rows_lands_on_the_exact_fit():
    exact = dstoch.gamma_fit(DATA, "c * t", "b", parameters={"b": 2})
    found = dstoch.calibrate(STEADY, LEVELS, {"c": 3}, parameters={"b": 2}, rows="markov", replications=2000)
    width = (exact["upper"] - exact["lower"]).item()
    for name in ("estimate", "lower", "upper"):
        assert found[name].item() == pytest.approx(exact[name].item(), abs=width / 8)


def test_check_estimates_the_work_and_finds_a_fault_that_depends_on_parameters(tmp_path):
    (pipeline := tmp_path / "check.toml").write_text(
        f"""
        steps.fit = {{ kind = "gamma-fit", data = '{EXAMPLE}.csv', shape = "c * t", rate = "b", resolution = 0.01 }}
        [steps.law]
        kind = "gamma-cdf"
        shape = "t"
        rate = "3 - g * t"
        parameters = {{ g = 1 }}
        time = 2
        x = [1]
        precision = 1e-4
        """
    )
    checked = command("check", pipeline)
    assert (checked.exit_code, "2 profiles" in checked.stdout, "1 enclosure" in checked.stdout) == (0, True, True)
    pipeline.write_text(pipeline.read_text().replace("g = 1", "g = 2"))
    refused = command("check", pipeline)
    assert (refused.exit_code, "not positive at t = 1.5" in refused.stderr) == (2, True)


@pytest.mark.slow
def test_the_papers_example_shows_its_values_beside_the_printed_ones(store):
    ran = command("run", ROOT / "pipelines" / "gamma-paper.toml", "--out", store, "--quiet")
    assert ran.exit_code == 0
    assert "0.00069 0.0007" in " ".join(ran.stdout.split())
    for method in ("piecewise", "bondesson", "rejection"):
        table = plain_xarray(store, f"table-1-{method}")
        for name in ("mean_error", "variance_error", "laplace_error"):
            assert abs(table[name]) < SIGMAS * table[f"{name}_se"]
    figure = plain_xarray(store, "figure-1-piecewise").sel(x=slice(0.3, 3))
    assert (abs(figure["sample_pdf"] - figure["pdf"]) < SIGMAS * figure["sample_pdf_se"]).all()


@pytest.mark.slow
def test_the_inspections_example_recovers_the_values_behind_its_readings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert command("example", "gamma-inspections").exit_code == 0
    ran = command("run", "gamma-inspections.toml", "--quiet")
    assert (ran.exit_code, ran.stderr) == (0, "")
    assert "remaining life (years) until 5, shortest first" in ran.stdout
    steady, ageing, forecast = (plain_xarray("gamma-inspections.zarr", s) for s in ("steady", "ageing", "forecast"))
    assert ((ageing["lower"] < [3, 14, 0.06]) & (ageing["upper"] > [3, 14, 0.06])).all()
    assert ageing["aic"] < steady["aic"]
    failed, chance = (forecast["level"].sel(time=15) > 5).mean(), dstoch.gamma_life_cdf(ageing, 15)
    assert abs(failed - chance) < SIGMAS * np.sqrt(0.25 / 100_000)
