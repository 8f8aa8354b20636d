"""Searches in a store, and steps that take another step's result."""

import re
import shutil

import numpy as np
import pytest
import xarray as xr

import dstoch
from dstoch.engine.cluster import local_cluster
from dstoch.pipeline.load import load
from dstoch.steps.calibrate.run import Evaluator
from tests.helpers import ARRIVALS, plain_xarray, result_files, simulate_keys

DATA = {"time": [1, 2, 3], "n": [1, 3, 5]}
FIT = {"kind": "calibrate", "model": ARRIVALS, "data": DATA, "start": {"lam": 4}, "replications": 1000, "starts": 2}
FORECAST = simulate_keys(model=ARRIVALS, parameters={"from": "fit"}, replications=1000)
PIPELINE = {"steps": {"forecast": FORECAST, "fit": FIT, "apart": simulate_keys(replications=100)}}


@pytest.fixture(scope="module")
def reference(tmp_path_factory, client):
    dstoch.run(PIPELINE, path := tmp_path_factory.mktemp("reference") / "result.zarr", client)
    return path


def test_the_plain_function_gives_the_stores_bits(reference):
    alone = dstoch.calibrate(ARRIVALS, DATA, {"lam": 4}, replications=1000, starts=2)
    xr.testing.assert_identical(plain_xarray(reference, "fit").drop_attrs(deep=False), alone.drop_attrs(deep=False))


def test_a_later_step_takes_the_estimate(reference):
    lam = plain_xarray(reference, "fit")["estimate"].item()
    expected = dstoch.simulate(ARRIVALS, {"lam": lam}, FORECAST["times"], replications=1000)
    np.testing.assert_array_equal(plain_xarray(reference, "forecast")["n"], expected["n"])


@pytest.mark.slow
def test_a_broken_search_resumes_on_fewer_workers_to_the_same_bits(reference, client, store, monkeypatch):
    batches, real, limit = [], Evaluator._simulate_batch, 200

    def _simulate_batch(self, smoothing, item):
        if len(batches) >= limit:
            raise dstoch.DstochError("scripted failure")
        batches.append(item)
        return real(self, smoothing, item)

    monkeypatch.setattr(Evaluator, "_simulate_batch", _simulate_batch)
    with pytest.raises(dstoch.DstochError, match="scripted"):
        dstoch.run(PIPELINE, store, client)
    first, limit = batches[0], np.inf
    batches.clear()
    with local_cluster(1) as one_core:
        dstoch.run(PIPELINE, store, one_core)
    assert result_files(store) == result_files(reference)
    assert batches
    assert first not in batches


@pytest.mark.slow
def test_a_change_recomputes_only_what_depends_on_it(reference, client, store, capsys):
    shutil.copytree(reference, store)
    dstoch.run(PIPELINE, store, client, overrides={"fit.data": DATA | {"n": [2, 6, 9]}}, overwrite=True)
    said = capsys.readouterr().err
    assert "forecast: recomputed, as its source has changed" in said
    assert "apart: skipped" in said
    assert plain_xarray(store, "forecast")["n_mean"][0] > 1.5 * plain_xarray(reference, "forecast")["n_mean"][0]


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ({"a": FORECAST, "fits": FIT}, 'there is no step "fit". Did you mean "fits"?'),
        ({"a": FORECAST, "fit": simulate_keys()}, "is a simulate step, which estimates no parameters"),
        ({"fit": FIT | {"parameters": {"from": "b"}}, "b": FORECAST}, "fit takes from b takes from fit"),
    ],
)
def test_a_faulty_reference_is_refused_before_any_work(steps, message):
    with pytest.raises(dstoch.InputError, match=re.escape(message)):
        load({"steps": steps})
