import copy
import json
import re
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dstoch import InputError
from dstoch.pipeline.load import load
from dstoch.steps.registry import load_kind
from tests.helpers import DEMO, GATE, PAPER, ROOT, likelihood_keys, simulate_keys, study
from tests.marks import first_few_quick


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (simulate_keys(replicatons=5), 'key "replicatons": unknown key. Did you mean "replications"?'),
        ({"kind": "simulate", "model": GATE}, 'key "replications": is missing. Add it, such as replications = 10_000'),
        ({}, 'key "kind": is missing. Add it, with one of: availability, gamma-fit'),
        ({"knid": "simulate"}, 'key "knid": unknown key. Did you mean "kind"?'),
        (simulate_keys(parameters=PAPER | {"q": 1e18}), 'key "parameters.q": must be below 1,000,000,000'),
        (simulate_keys(kind="simulation"), 'key "kind": "simulation" is unknown. Did you mean "simulate"?'),
        (simulate_keys(model="corrosion"), 'key "model": must be a table'),
        (
            simulate_keys(model=GATE | {"lattice": [5001, 5000]}),
            'key "model.lattice": 5,001 x 5,000 is beyond the limit',
        ),
        (simulate_keys(model=GATE | {"lattice": [0, 5]}), 'key "model.lattice": must be 1 or more, not 0'),
        (simulate_keys(model=GATE | {"lattice": [5]}), 'key "model.lattice": must be [rows, columns]'),
        (simulate_keys(model=GATE | {"neighbours": 6}), 'key "model.neighbours": must be 4 or 8, not 6'),
        (simulate_keys(parameters=PAPER | {"delta": -0.1}), 'key "parameters.delta": must be 0 or more, not -0.1'),
        (simulate_keys(parameters=PAPER | {"q": 0}), 'key "parameters.q": must be above 0, not 0'),
        (simulate_keys(parameters=PAPER | {"nu": float("nan")}), 'key "parameters.nu": must be a finite number'),
        (simulate_keys(parameters=PAPER | {"nu": "1"}), 'key "parameters.nu": must be a number, without quotes'),
        (simulate_keys(parameters={"nu": 1, "q": 1}), 'key "parameters.delta": is missing'),
        (simulate_keys(times=[8, 6]), 'key "times[1]": 6 follows 8. List each value once, in ascending order'),
        (simulate_keys(times=[]), 'key "times": must have between 1 and 10,000 values'),
        (simulate_keys(times=5), 'key "times": must be a list'),
        (simulate_keys(times={"start": 0, "stop": 1, "step": 1e-12}), 'key "times": must give between 1 and 10,000'),
        (simulate_keys(replications=2.5), 'key "replications": must be a whole number'),
        (simulate_keys(replications=True), 'key "replications": must be a number, not true'),
        (simulate_keys(keep="no"), 'key "keep": must be true or false, not "no"'),
        (simulate_keys(quantiles=[5, 95]), 'key "quantiles[0]": must be below 1, not 5'),
        (simulate_keys(surfaces=[20_000]), 'key "surfaces": there is no replication 20,000. Choose from 0 to 19,999'),
        (simulate_keys(seed=-1), 'key "seed": must be 0 or more'),
        (likelihood_keys(data="absent.csv"), 'key "data": There is no file absent.csv'),
        (likelihood_keys(data={"time": [1]}), 'key "data": The table has no column "corroded"'),
        (likelihood_keys(bandwidth="silvermann"), 'key "bandwidth": "silvermann" is neither a number nor a known rule'),
        (likelihood_keys(bandwidth=0), 'key "bandwidth": must be above 0'),
        (likelihood_keys(rows="markov"), 'key "rows": a reading does not give the whole state'),
        (likelihood_keys(columns={"tim": "age"}), 'key "columns.tim": unknown key. Did you mean "time"?'),
    ],
)
def test_a_fault_names_the_step_the_key_and_the_fix(keys, message):
    with pytest.raises(InputError, match=re.escape(f'step "gates", {message}')):
        load({"steps": {"gates": keys}})


@pytest.mark.parametrize("name", ["..", "a/b", "", "_dstoch", "zarr.json", "a ", "a\n", "x" * 61, "Gates"])
def test_a_step_name_must_be_a_safe_folder_name(name):
    with pytest.raises(InputError, match="name"):
        load({"steps": {"gates": simulate_keys(), name: simulate_keys()}})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "needs between 1 and 1,000 steps"),
        ("[step.a]", 'key "step": unknown key. Did you mean "steps"?'),
        ("seed = 1\nkind = “simulate”", "line 2, column 8).\n    kind = “simulate”\nUse straight quotes"),
        ('data = "C:\\Users\\x.csv"\n', "Write a Windows path with forward slashes"),
        ("a = " + "[" * 5000, "not valid TOML"),
    ],
)
def test_a_faulty_file_is_refused(tmp_path, text, message):
    (tmp_path / "p.toml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=re.escape(message)):
        load(tmp_path / "p.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_from_windows_reads_alike_and_finds_its_data_beside_it(tmp_path, encoding):
    (tmp_path / "p.toml").write_text("# écluse\n" + DEMO.read_text(), encoding=encoding, newline="\r\n")
    (tmp_path / "haringvliet.csv").write_bytes(DEMO.with_suffix(".csv").read_bytes())
    for name, step in load(tmp_path / "p.toml").steps.items():
        assert step.settings() == load(DEMO).steps[name].settings()


def test_overrides_reach_any_depth_and_leave_the_source_alone():
    source = study()
    before = copy.deepcopy(source)
    steps = load(source, {"gates.parameters.q": 2, "seed": 5, "steps.readings.seed": 6}).steps
    assert (steps["gates"].spec.parameters["q"], steps["readings"].spec.parameters["q"]) == (2, 1.02)
    assert (steps["gates"].spec.seed, steps["readings"].spec.seed) == (5, 6)
    assert source == before


@pytest.mark.parametrize(
    ("key", "message"),
    [("gate.seed", 'Did you mean "gates"'), ("replications", "Write STEP.KEY"), ("gates.times.x", "not a table")],
)
def test_a_faulty_override_is_refused(key, message):
    with pytest.raises(InputError, match=message):
        load(study(), {key: 1})


anything = st.recursive(
    st.booleans() | st.integers() | st.just(10**400) | st.floats() | st.text(max_size=5) | st.dates(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["time", "corroded", "q"]), inner),
    max_leaves=5,
)
KEYS = ["seed", "time_unit", "gates.model.lattice", "gates.model.type", "gates.parameters.q", "gates.quantiles"]
KEYS += [f"{name}.{key}" for name, keys in study()["steps"].items() for key in keys]
KEYS += [f"readings.{key}" for key in ("bandwidth", "columns", "decimal", "rows", "data.time")]
LAWS = {"life": {"dist": "weibull", "shape": 2, "scale": 5}, "repair": {"dist": "lognormal", "mu": 0, "sigma": 1}}
PLANT = {
    "kind": "availability",
    "structure": {"paths": [["a"]]},
    "components": {"a": LAWS},
    "horizon": 9,
    "replications": 9,
}
KEYS += [f"plant.{key}" for key in (*PLANT, "times", "intervals", "importance", "structure.paths", "components.a.life")]
KEYS += [f"plant.components.a.{part}.{key}" for part, law in LAWS.items() for key in law]


EVERY_KIND = tomllib.loads((ROOT / "tests/stores/every-kind.toml").read_text(encoding="utf-8"))


def places_in(table, kind):
    """Return the dotted keys that a step has, and those that it could have."""
    return sorted(
        {*load_kind(kind).spec.fields_by_key(), "kind", "like", "sweep", "target", "uncertainty", *written_in(table)}
    )


def written_in(table):
    for key, value in table.items():
        yield key
        yield from (f"{key}.{inner}" for inner in (written_in(value) if isinstance(value, dict) else ()))


@pytest.mark.slow
@pytest.mark.parametrize("step", EVERY_KIND["steps"])
@given(data=st.data())
def test_any_value_in_any_kind_of_step_is_accepted_or_refused_cleanly(step, data):
    keys = EVERY_KIND["steps"][step]
    needed = {name: other for name, other in EVERY_KIND["steps"].items() if f"'from': '{name}'" in str(keys)}
    change = {f"{step}.{data.draw(st.sampled_from(places_in(keys, keys['kind'])))}": data.draw(anything)}
    try:
        json.dumps(load(EVERY_KIND | {"steps": needed | {step: keys}}, change).steps[step].settings())
    except InputError as error:
        refusal = str(error)
    else:
        return
    assert f'step "{step}"' in refusal


@pytest.mark.parametrize("key", first_few_quick(KEYS, 8))
@given(value=anything)
def test_any_value_is_accepted_or_refused_cleanly(key, value):
    try:
        steps = load({"steps": study()["steps"] | {"plant": PLANT}}, {key: value}).steps
    except InputError as error:
        refusal = str(error)
    else:
        assert all(step.settings() and step.job.blocks for step in steps.values())
        return
    assert 'key "' in refusal
