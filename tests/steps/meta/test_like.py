"""A step that is `like` another equals the same step written out."""

import re

import pytest

import dstoch
from dstoch.inputs.spec import key_path, set_key
from dstoch.pipeline.load import load
from tests.helpers import ARRIVALS, GATE, PAPER, ROOT, simulate_keys

LIFE, REPAIR = {"dist": "weibull", "scale": 9, "shape": 2}, {"dist": "exponential", "mean": 1}
DEFAULT = {"default": {"life": LIFE, "repair": REPAIR}}
PLANT = {
    "kind": "availability",
    "structure": {"works": "a or b"},
    "components": DEFAULT | {"a": {"life": LIFE | {"scale": 5}}},
    "horizon": 10,
    "intervals": 5,
    "crews": 1,
    "replications": 100,
}
FIT = {
    "kind": "life-fit",
    "dist": "exponential",
    "data": {"time": [1, 2, 4], "status": ["failed", "failed", "suspended"]},
}
NETWORK = {"source": "s", "terminal": "t"}
SWEEP = {"sweep": {"size": {"key": "crews", "values": [1, 2]}}}
TARGET = {"target": {"variable": "downtime_mean", "se": 0.1, "max_replications": 5000}}
CALIBRATION = {"kind": "calibrate", "model": ARRIVALS, "data": {"time": [1, 2], "n": [1, 3]}, "start": {"lam": 4}}


def without(table, *keys):
    return {key: value for key, value in table.items() if key not in keys}


def with_a(**keys):
    return PLANT | {"components": DEFAULT | {"a": keys}}


def settings(steps, overrides=None):
    return load({"steps": {"fit": FIT, "rate": CALIBRATION, **steps}}, overrides).steps["variant"].settings()


CASES = {
    "nothing": (PLANT, {}, PLANT),
    "a top key": (PLANT, {"horizon": 20}, PLANT | {"horizon": 20}),
    "one parameter": (
        PLANT,
        {"components": {"a": {"life": {"shape": 3}}}},
        with_a(life=LIFE | {"scale": 5, "shape": 3}),
    ),
    "a parameter of the default's": (
        PLANT,
        {"components": {"a": {"repair": {"mean": 2}}}},
        with_a(life=LIFE | {"scale": 5}, repair=REPAIR | {"mean": 2}),
    ),
    "a rate for a mean": (
        with_a(repair=REPAIR),
        {"components": {"a": {"repair": {"dist": "exponential", "rate": 4}}}},
        with_a(repair=REPAIR | {"mean": 0.25}),
    ),
    "another family": (PLANT, {"components": {"a": {"life": REPAIR}}}, with_a(life=REPAIR)),
    "a fit for a family": (PLANT, {"components": {"a": {"life": {"from": "fit"}}}}, with_a(life={"from": "fit"})),
    "a family for a fit": (with_a(life={"from": "fit"}), {"components": {"a": {"life": LIFE}}}, with_a(life=LIFE)),
    "another form of structure": (
        PLANT,
        {"structure": {"cuts": [["a"], ["b"]]}},
        PLANT | {"structure": {"cuts": [["a"], ["b"]]}},
    ),
    "times for intervals": (PLANT, {"times": [1, 10]}, without(PLANT, "intervals") | {"times": [1, 10]}),
    "removing keys": (
        PLANT,
        {"crews": False, "components": {"a": False}},
        without(PLANT, "crews") | {"components": DEFAULT},
    ),
    "a target for replications": (PLANT, TARGET, without(PLANT, "replications") | TARGET),
    "replications for a target": (without(PLANT, "replications") | TARGET, {"replications": 100}, PLANT),
    "a sweep": (PLANT | SWEEP, {"horizon": 20}, PLANT | SWEEP | {"horizon": 20}),
    "removing a sweep": (PLANT | SWEEP, {"sweep": {"size": False}, "crews": 2}, PLANT | {"crews": 2}),
    "a fit for all the parameters": (
        simulate_keys(model=ARRIVALS, parameters={"lam": 1}),
        {"parameters": {"from": "rate"}},
        simulate_keys(model=ARRIVALS, parameters={"from": "rate"}),
    ),
    "inside a Python object": (
        simulate_keys(model=dstoch.Corrosion(lattice=(5, 5))),
        {"model": {"neighbours": 8}, "parameters": {"q": 2}},
        simulate_keys(model=GATE | {"lattice": [5, 5], "neighbours": 8}, parameters=PAPER | {"q": 2}),
    ),
    "other columns": (
        FIT,
        {"data": {"lower": [1, 2], "upper": [2, 3]}},
        FIT | {"data": {"lower": [1, 2], "upper": [2, 3]}},
    ),
    "a row's rate, a row removed and a default row's parameter": (
        PLANT | {"structure": {"works": "a or c"}, "components": "name,mttf,mttr\na,5,1\nc,6,1\ndefault,7,2\n"},
        {
            "components": {"a": {"life": {"rate": 0.5}}, "b": {"repair": {"mean": 3}}, "c": False},
            "structure": {"works": "a or b"},
        },
        PLANT | {"components": "name,mttf,mttr\na,2,1\nb,,3\ndefault,7,2\n"},
    ),
    "an edge removed": (
        PLANT | {"structure": NETWORK | {"edges": "name,from,to\na,s,t\nb,s,t\n"}},
        {"structure": {"edges": {"b": False}}},
        PLANT | {"structure": NETWORK | {"edges": {"a": ["s", "t"]}}},
    ),
    "a default that is written last": (
        PLANT,
        {"components": {"b": {"life": {"shape": 3}}, "default": {"life": {"scale": 4}}}},
        PLANT
        | {
            "components": PLANT["components"]
            | {
                "default": {"life": LIFE | {"scale": 4}, "repair": REPAIR},
                "b": {"life": LIFE | {"scale": 4, "shape": 3}},
            }
        },
    ),
    "no sweep to remove": (PLANT, {"sweep": False, "target": False}, PLANT),
    "beside a table": (
        PLANT | {"components": "name,mttf,mttr\na,5,1\nb,7,2\n"},
        {"components": {"b": {"repair": {"mean": 3}}}},
        PLANT | {"components": "name,mttf,mttr\na,5,1\nb,7,3\n"},
    ),
}


@pytest.mark.parametrize(("base", "own", "written_out"), CASES.values(), ids=CASES)
def test_a_variant_equals_the_step_written_out(base, own, written_out):
    assert settings({"variant": {"like": "base", **own}, "base": base}) == settings({"variant": written_out})


def test_an_override_reaches_the_variants_of_a_step_and_theirs():
    steps = {"base": PLANT, "longer": {"like": "base", "horizon": 20}, "variant": {"like": "longer", "seed": 3}}
    overrides = {"base.crews": 2, "base.horizon": 5, "variant.components.a.life.scale": 9}
    assert settings(steps, overrides) == settings(
        {"variant": with_a(life=LIFE) | {"crews": 2, "horizon": 20, "seed": 3}}
    )


@pytest.mark.parametrize(
    ("swept", "values", "key", "value"),
    [
        ("structure.works", ["a or b", "a and b"], "structure.paths", [["a"], ["b"]]),
        ("components.default.repair.mean", [1, 2], "components.default.repair.rate", 7),
        ("intervals", [2, 3], "times", [1, 10]),
        ("crews", [1, 2], "crews", 3),
    ],
)
def test_a_key_that_a_sweep_would_displace_is_refused(swept, values, key, value):
    base = PLANT | {"sweep": {"s": {"key": swept, "values": values}}}
    with pytest.raises(dstoch.InputError, match=f'key "{key}": would be ignored'):
        settings({"base": base, "variant": set_key({"like": "base"}, key_path(key), value)})
    with pytest.raises(dstoch.InputError, match=f'Cannot set "variant.{key}"'):
        settings({"variant": base}, {f"variant.{key}": value})


def test_a_default_that_nothing_takes_is_remarked_on():
    steps = {"base": PLANT | {"components": "name,mttf,mttr\na,5,1\nb,7,2\n"}}
    steps["variant"] = {"like": "base", "components": {"default": {"repair": REPAIR}}}
    assert "The default repair is not used" in " ".join(load({"steps": steps}).steps["variant"].job.remarks)


def test_a_variant_does_not_wait_for_the_step_that_it_is_like():
    assert load(ROOT / "pipelines/plant-study.toml").sources["valve_repair"] == ["pumps", "valves", "pipes"]


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ({"variant": {"like": "bass"}, "base": PLANT}, 'key "like": there is no step "bass". Did you mean "base"?'),
        ({"variant": {"like": 3}}, 'key "like": must be the name of a step'),
        ({"variant": {"like": "base"}, "base": {"like": "variant"}}, "variant is like base is like variant"),
        ({"variant": {"like": "base", "crew": 2}, "base": PLANT}, 'step "variant", key "crew": unknown key'),
        ({"variant": {"like": "base", "crews": 3}, "base": PLANT | SWEEP}, "add sweep.size = false"),
        ({"variant": {"like": "base", "sweep": {"sise": False}}, "base": PLANT | SWEEP}, 'Did you mean "size"?'),
        ({"variant": {"like": "base", "kind": "simulate"}, "base": PLANT}, 'That key comes from "base"'),
        (
            {"variant": {"like": "base", "times": [1], "intervals": 3}, "base": PLANT},
            'key "times": is given together with',
        ),
        (
            {"variant": {"like": "base", "components": {"default": {"repair": {"rate": 2, "mean": 3}}}}, "base": PLANT},
            'key "components.default.repair.rate": is given together with a key that takes its place',
        ),
        (
            {
                "variant": PLANT
                | {"sweep": {"a": {"key": "times", "values": [[1]]}, "b": {"key": "intervals", "values": [2]}}}
            },
            'key "times": is given together with',
        ),
    ],
)
def test_a_faulty_variant_is_refused(steps, message):
    with pytest.raises(dstoch.InputError, match=re.escape(message)):
        settings(steps)
