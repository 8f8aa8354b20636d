"""`replace` changes a validated step at any depth, exactly as writing the value would have, and reads no file."""

import pickle
import shutil

import pytest

import dstoch
from dstoch.engine.fanout import pickle_for_sending
from dstoch.inputs.spec import key_path
from dstoch.pipeline.load import load
from tests.helpers import ROOT

CHANGES = [
    ("plant-study", "station.components.pump_a.repair.rate", 2),
    ("plant-study", "station.components.valve.life.stretch", 2),
    ("plant-study", "station.components.pipe.life", {"dist": "weibull", "scale": 30, "shape": 4}),
    ("plant-study", "valve_repair.components.pipe.repair.mean", 0.5),
    ("plant-study", "pumps.dist", "lognormal"),
    ("plant-study", "pipes.threshold", 6),
    ("haringvliet", "gates.model.neighbours", 8),
    ("haringvliet", "inspections.parameters.q", 1.5),
]


@pytest.fixture
def load_and_lose_the_files(tmp_path):
    def loaded(example):
        folder = shutil.copytree(ROOT / "pipelines", tmp_path / "pipelines")
        pipeline = load(folder / f"{example}.toml")
        shutil.rmtree(folder)
        return pickle.loads(pickle_for_sending(pipeline))  # as a queued driver gets it

    return loaded


@pytest.mark.parametrize("example", sorted(path.stem for path in ROOT.glob("pipelines/*.toml")))
def test_every_example_is_validated_again_without_its_files(load_and_lose_the_files, example):
    for step in load_and_lose_the_files(example).steps.values():
        assert step.plain.replace({("seed",): 7}).settings() == step.plain.settings() | {"seed": 7}


@pytest.mark.parametrize(("example", "dotted", "value"), CHANGES)
def test_replacing_a_key_equals_writing_it(load_and_lose_the_files, example, dotted, value):
    name, *path = key_path(dotted)
    step, written = (
        load_and_lose_the_files(example).steps[name],
        load(ROOT / f"pipelines/{example}.toml", {dotted: value}),
    )
    assert (
        step.replace({tuple(path): value}).plain.settings()
        == written.steps[name].plain.settings()
        != step.plain.settings()
    )


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (("parameters", "nu"), -1, 'key "parameters.nu": must be 0 or more'),
        (("model", "latice"), [2, 2], 'key "model.latice": unknown key'),
        (("replications", "most"), 5, 'cannot set "most" inside a value that is not a table'),
        (("data",), "other.csv", 'key "data": cannot be changed during a run'),
        (("decimal",), ",", 'key "data": cannot be read in another way during a run'),
        (("parameters",), {"from": "gates"}, 'cannot start to take from "gates"'),
    ],
)
def test_a_replacement_is_validated(load_and_lose_the_files, path, value, message):
    with pytest.raises(dstoch.InputError, match=message):
        load_and_lose_the_files("haringvliet").steps["inspections"].replace({path: value})
