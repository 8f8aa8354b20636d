"""A user's own function as a model."""

import functools
import importlib
import re
import sys

import numpy as np
import pytest

import dstoch
from dstoch.engine.cluster import local_cluster
from dstoch.inputs.user_functions import UserFunction, find_function
from dstoch.pipeline.load import load
from dstoch.steps.simulate.spec import SimulateSpec
from tests.helpers import assert_estimate

WEAR = """
from wear_units import SCALE

def wear(rng, times, speed):
    if speed > 5:
        raise ValueError("too fast")
    return {"depth": SCALE * speed * times + rng.normal(size=len(times)), "pits": rng.poisson(times)}
"""


@pytest.fixture
def pipeline(tmp_path):
    (tmp_path / "wear.py").write_text(WEAR)
    (tmp_path / "wear_units.py").write_text("SCALE = 2\n")
    (tmp_path / "p.toml").write_text(
        '[steps.wear]\nkind = "simulate"\nmodel = { type = "python", function = "wear.py:wear" }\n'
        "parameters = { speed = 1.5 }\ntimes = [1, 4]\nreplications = 2000\n"
    )
    return tmp_path / "p.toml"


@pytest.mark.slow
def test_a_file_and_its_neighbours_reach_worker_processes_with_the_same_bits(pipeline, client, tmp_path):
    with local_cluster(2, processes=True) as remote:
        apart = dstoch.run(pipeline, tmp_path / "apart.zarr", remote)["wear"].to_dataset()
    assert_estimate(apart, "depth_mean", [3, 12])
    assert_estimate(apart, "pits_mean", [1, 4])
    np.testing.assert_array_equal(dstoch.run(pipeline, tmp_path / "here.zarr", client)["wear"]["depth"], apart["depth"])


@pytest.mark.parametrize(("file", "old", "new"), [("wear.py", "> 5", "> 6"), ("wear_units.py", "2", "3")])
def test_an_edit_of_the_source_is_a_change_to_the_step(pipeline, client, store, file, old, new):
    dstoch.run(pipeline, store, client)
    (source := pipeline.with_name(file)).write_text(source.read_text().replace(old, new))
    with pytest.raises(dstoch.InputError, match=r"differs from the step in the store: model\.function"):
        dstoch.run(pipeline, store, client)
    source.write_text("raise SystemExit")
    assert dstoch.open(store)["wear"].sizes["replication"] == 2000


@pytest.fixture
def imported(pipeline, monkeypatch):
    """The user's modules, as a notebook in their folder has them."""
    monkeypatch.chdir(pipeline.parent)
    monkeypatch.syspath_prepend(pipeline.parent)
    pipeline.with_name("wear.py").write_text("import wear_units\n" + WEAR.replace("SCALE *", "wear_units.SCALE *"))
    yield importlib.import_module("wear")
    for name in ("wear", "wear_units"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize("form", ["wear.py:wear", "wear:wear", "function", "partial", "wrapper"])
def test_modules_that_a_notebook_has_imported_travel_too(imported, tmp_path, form):
    forms = {
        "function": imported.wear,
        "partial": functools.partial(imported.wear),
        "wrapper": lambda rng, times, speed: imported.wear(rng, times, speed),
    }
    packed = find_function(forms.get(form, form), tmp_path)
    for name in ("wear", "wear_units"):
        assert sys.modules.pop(name)
        (tmp_path / f"{name}.py").unlink()
    depth = packed.load()(np.random.default_rng(0), np.array([1e6]), speed=1)["depth"]
    np.testing.assert_allclose(depth, 2e6, atol=10)


@pytest.mark.parametrize("name", ["wear.py:wear", "wear:wear"])
def test_a_named_function_sees_an_edit_of_a_module_that_is_already_imported(imported, tmp_path, name):
    (tmp_path / "wear_units.py").write_text("SCALE = 30\n")
    depth = find_function(name, tmp_path).load()(np.random.default_rng(0), np.array([1e6]), speed=1)["depth"]
    np.testing.assert_allclose(depth, 30e6, atol=10)
    assert sys.modules["wear"] is imported


def test_an_exception_comes_with_its_own_traceback_and_the_parameters(pipeline, client, store):
    with pytest.raises(dstoch.InputError) as caught:
        dstoch.run(pipeline, store, client, overrides={"wear.parameters.speed": 7})
    message = str(caught.value)
    assert re.search(r'wear\.py", line 6, in wear\n +raise ValueError\("too fast"\)\nValueError: too fast', message)
    assert "speed = 7" in message
    assert "python.py" not in message


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda rng, times: times, "must return a dict of arrays"),
        (lambda rng, times: {"x": [1]}, "for each of the 2 times"),
        (lambda rng, times: {"x": [1, np.nan]}, 'returned nan for "x" at time 4'),
        (lambda rng, times: {"x": ["a", "b"]}, "real numbers"),
        (lambda rng, times: {"time": times}, "dstoch uses that name itself"),
        (lambda rng, times: {"x": np.random.default_rng().random(2)}, "different results on the same random numbers"),
        (lambda rng, times, speed: {"x": times}, "missing a required argument: 'speed'"),
    ],
)
def test_a_faulty_function_is_refused(function, message):
    with pytest.raises(dstoch.InputError, match=re.escape(message)):
        dstoch.simulate(dstoch.Python(function=function), {}, [1, 4], replications=10)


def test_a_function_without_noise_has_no_likelihood():
    model = dstoch.Python(function=lambda rng, times, a: {"x": a * times})
    with pytest.raises(dstoch.InputError, match="draws no random numbers"):
        dstoch.calibrate(model, {"time": [1, 2], "x": [1.1, 1.9]}, {"a": 1})


def test_a_function_is_tried_once_and_the_users_model_stays_as_it_was(monkeypatch):
    def wear(rng, times, speed):
        return {"depth": rng.normal(speed * times)}

    model = dstoch.Python(function=wear)
    spec = SimulateSpec(model=model, parameters={"speed": 1}, times=[1, 2], replications=10)
    assert (model.function, model.outputs()) == (wear, {})
    assert spec.model.replace({("resolution", "depth"): 1}).outputs() == {}

    monkeypatch.delattr(UserFunction, "load")
    monkeypatch.setattr(dstoch.Python, "check_parameters", lambda self, parameters: parameters)
    faster = spec.replace({("parameters", "speed"): 2, ("replications",): 20})
    assert faster.settings()["model"] == spec.settings()["model"]
    assert spec.replace({}) == spec


def test_a_key_inside_the_model_is_replaced_without_its_file(pipeline):
    spec = load(pipeline).steps["wear"].plain.spec
    pipeline.with_name("wear.py").unlink()
    assert spec.replace({("model", "resolution", "depth"): 0.5}).model.outputs()["depth"].step == 0.5
