"""Running to a standard error."""

import re

import numpy as np
import pytest
import xarray as xr

import dstoch
from dstoch.engine.cluster import local_cluster
from dstoch.pipeline.load import load
from dstoch.steps.meta.target import TargetSpec
from tests.helpers import ARRIVALS, result_files


def pipeline(keys=None, **changes):
    target = {"variable": "n_mean", "se": 0.01, "max_replications": 10**6} | changes
    step = {"kind": "simulate", "model": ARRIVALS, "parameters": {"lam": 2}, "times": [1, 4], "target": target}
    return {"steps": {"a": step | (keys or {})}}


@pytest.mark.parametrize(("at", "variance"), [({}, 8), ({"time": 1}, 2)])
def test_it_stops_soon_after_the_number_of_runs_that_the_variance_calls_for(client, at, variance):
    result = dstoch.run(pipeline(at=at), client=client)["a"].to_dataset()
    assert result["n_mean_se"].sel(at).max() <= 0.01
    assert 0.95 < result.sizes["replication"] / (variance / 0.01**2) < 1.3
    alone = dstoch.simulate(ARRIVALS, {"lam": 2}, [1, 4], replications=result.attrs["replications"])
    np.testing.assert_array_equal(result["n_mean"], alone["n_mean"])


def test_a_finer_target_extends_to_the_bits_of_a_fresh_run_on_other_workers(client, store, tmp_path, capsys):
    dstoch.run(pipeline(se=0.02), store, client)
    dstoch.run(pipeline(), store, client)
    dstoch.run(pipeline(), store, client)
    assert re.search(r"extended; kept \d.*skipped", capsys.readouterr().err, re.DOTALL)
    with local_cluster(1) as one_core:
        dstoch.run(pipeline(), tmp_path / "fresh", one_core)
    assert result_files(store) == result_files(tmp_path / "fresh")


def test_the_ceiling_is_kept_and_a_missed_target_is_said(client):
    with pytest.warns(dstoch.DstochWarning, match="not met in 5,000 replications: the standard error is 0.0"):
        result = dstoch.run(pipeline(max_replications=5000), client=client)["a"]
    assert (result.sizes["replication"], result.attrs["target_met"]) == (5000, 0)


def test_runs_that_all_agree_do_not_pass_for_precision(client):
    with pytest.warns(dstoch.DstochWarning) as heard:
        dstoch.run(pipeline({"parameters": {"lam": 1e-12}}, max_replications=20_000), client=client)
    assert "the runs show no standard error" in str(heard[-1].message)


def test_a_sweep_can_aim_at_its_paired_change(client):
    sweep = {"sweep": {"rate": {"key": "parameters.lam", "values": [2, 2.1]}}}
    result = dstoch.run(pipeline(sweep, variable="n_mean_change", se=0.004), client=client)["a"]
    assert result["n_mean_change_se"].max() <= 0.004 < result["n_mean_se"].min()


RATES = {"sweep": {"rate": {"key": "parameters.lam", "values": [2, 3]}}}


@pytest.mark.parametrize(
    ("keys", "changes", "message"),
    [
        ({}, {"variable": "n_men"}, r'key "target.variable".*Did you mean "n_mean"'),
        ({}, {"variable": "n_mean_change"}, 'has no "n_mean_change"'),
        ({}, {"at": {"time": 2}}, r'key "target.at.time": there is no 2'),
        (RATES, {"at": {"rat": 2}}, 'Did you mean "rate"'),
        (RATES, {"at": {"rate": 4}}, r'key "target.at.rate": there is no 4'),
    ],
)
def test_a_target_that_the_result_will_lack_is_refused_before_any_work(keys, changes, message):
    with pytest.raises(dstoch.InputError, match=message):
        load(pipeline(keys, **changes))


def test_a_target_for_the_band_from_the_fits_is_refused():
    times = {key: {"dist": "exponential", "mean": 1} for key in ("life", "repair")}
    plant = {"kind": "availability", "structure": {"works": "a"}, "components": {"a": times}}
    target = {"variable": "availability_input_lower", "se": 0.1, "max_replications": 1000}
    with pytest.raises(dstoch.InputError, match=r"Raise uncertainty\.draws"):
        load({"steps": {"a": plant | {"horizon": 10, "target": target}}})


def test_a_label_that_only_a_later_point_has_is_accepted():
    load(pipeline({"sweep": {"grid": {"key": "times", "values": [[1], [2]]}}}, at={"time": 2}))
    load(pipeline(RATES, variable="n_mean_change", at={"rate": 3}))


def test_a_dimension_without_labels_is_chosen_by_number():
    result = xr.Dataset({"density": ("observation", [5.0, 6]), "density_se": ("observation", [0.2, 0.1])})
    assert TargetSpec(variable="density", se=1, max_replications=10, at={"observation": 1}).largest_error(result) == 0.1


def test_a_target_and_a_number_of_runs_are_not_both_taken():
    with pytest.raises(dstoch.InputError, match="takes the place of replications"):
        load(pipeline({"replications": 100}))
