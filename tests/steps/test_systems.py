"""Crews, the keys of networks, and components and edges from tables."""

import itertools
import re

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy.linalg import expm

import dstoch
from dstoch.cli.main import cli
from dstoch.cli.tables import echo_answers
from dstoch.pipeline.load import load
from tests.helpers import ROOT, SIGMAS, plain_xarray


def unit(life, repair, **others):
    return {"life": {"dist": "exponential", "mean": life}, "repair": {"dist": "exponential", "mean": repair}, **others}


def queue_chain(lives, repairs, priorities, crews):
    """Return the states and their generator. A state has the units under repair, and those that wait in order."""
    states, rates = [(frozenset(), ())], {}
    for served, waiting in states:
        for i in set(range(len(lives))) - set(waiting):
            if i in served:
                after = served - {i} | set(waiting[:1]), waiting[1:]
            elif len(served) < crews:
                after = served | {i}, ()
            else:
                after = served, tuple(sorted((*waiting, i), key=priorities.__getitem__))
            states += [after] * (after not in states)
            rates[states.index((served, waiting)), states.index(after)] = 1 / (repairs if i in served else lives)[i]
    generator = np.zeros((len(states), len(states)))
    generator[tuple(zip(*rates, strict=True))] = list(rates.values())
    return [served | set(waiting) for served, waiting in states], generator - np.diag(generator.sum(axis=1))


@pytest.mark.parametrize(("crews", "priorities"), [(1, [1, 1, 1, 1]), (1, [1, 3, 2, 2]), (2, [4, 3, 2, 1])])
def test_crews_agree_with_the_markov_chain_of_their_queue(crews, priorities):
    lives, repairs = [6, 2, 3, 2], [0.5, 2, 1, 3]
    components = {x: unit(a, b, priority=p) for x, a, b, p in zip("abcd", lives, repairs, priorities, strict=True)}
    result = dstoch.availability("a and (b or c or d)", components, 20, intervals=4, replications=30_000, crews=crews)

    def works(down):
        return 0 not in down and not down >= {1, 2, 3}

    downs, generator = queue_chain(lives, repairs, priorities, crews)
    both = expm(20 * np.block([[generator, np.eye(len(downs))], [np.zeros((len(downs), 2 * len(downs)))]]))
    at_the_end, time_in = both[0].reshape(2, -1)
    critical = np.array([[works(down - {i}) and not works(down | {i}) for i in range(4)] for down in downs])
    failed = np.array([[i in down for i in range(4)] for down in downs])
    expected = {"availability": at_the_end @ list(map(works, downs)), "birnbaum": at_the_end @ critical}
    expected |= {"caused": time_in @ (critical & ~failed) / lives, "critical_downtime": time_in @ (critical & failed)}
    end = result.isel(time=-1)
    for name, value in expected.items():
        assert (abs(end[name] - value) < SIGMAS * end[f"{name}_se"]).all(), name


def test_with_a_crew_for_each_component_nothing_waits():
    keys = {
        "structure": "atleast(2, a, b, c)",
        "components": {"default": unit(3, 1)},
        "horizon": 9,
        "replications": 500,
    }
    xr.testing.assert_equal(dstoch.availability(**keys, crews=3)["downtime"], dstoch.availability(**keys)["downtime"])


def test_crews_withhold_what_needs_independence(capsys):
    keys = {"structure": "a and (b or c)", "components": {"default": unit(3, 1)}, "horizon": 9, "crews": 1}
    result = dstoch.availability(**keys, replications=500)
    assert not {"natvig", "zeta", "weight", "caused_integral", "improvement_potential"} & set(result.data_vars)
    echo_answers("s", result)
    assert "they need independent components, and shared crews make them dependent" in " ".join(
        capsys.readouterr().out.split()
    )
    with pytest.warns(dstoch.DstochWarning, match="withheld"):
        dstoch.availability(**keys, replications=500, importance=["natvig"])
    with pytest.raises(dstoch.InputError, match='"exact" needs independent components'):
        dstoch.availability(**keys, method="exact")


def test_the_plant_on_a_cluster_has_the_plain_functions_bits(client, store):
    files = {"structure": {"fault_tree": str(ROOT / "pipelines/plant-tree.xml")}}
    keys = files | {"components": str(ROOT / "pipelines/plant-components.csv"), "horizon": 87_600, "intervals": 4}
    keys |= {"crews": 1, "replications": 1200}
    dstoch.run({"steps": {"s": {"kind": "availability", **keys}}}, out=store, client=client)
    xr.testing.assert_equal(plain_xarray(store, "s"), dstoch.availability(**keys))


def test_the_plant_is_copied_with_its_tree_and_its_table(tmp_path):
    assert CliRunner().invoke(cli, ["example", "plant", str(tmp_path)]).exit_code == 0
    steps = load(tmp_path / "plant.toml").steps.values()
    assert [(len(step.spec.components), step.spec.crews) for step in steps] == [(50, None), (50, 1)]
    assert [step.job.remarks for step in steps] == [["Priorities have no effect without crews."], []]


BRIDGE = {"c1": ["s", "a"], "c2": ["s", "b"], "c3": ["a", "b"], "c4": ["a", "t"], "c5": ["b", "t"]}


@pytest.mark.parametrize(
    ("keys", "works"),
    [
        ({"directed": True}, "c1 and (c4 or c3 and c5) or c2 and c5"),
        ({"perfect": ["c3"]}, "(c1 or c2) and (c4 or c5)"),
        ({"nodes": ["a", "s"], "directed": ["c3"]}, "s and (c1 and a and (c4 or c3 and c5) or c2 and c5)"),
        ({"terminal": ["a", "b"]}, "c1 and c2 or (c1 or c2) and (c3 or c4 and c5)"),
    ],
)
def test_a_networks_keys(keys, works):
    network = {"edges": BRIDGE, "source": "s", "terminal": "t"} | keys
    a, b = (dstoch.availability(form, {"default": unit(3, 1)}, 5, method="exact") for form in (network, works))
    xr.testing.assert_allclose(a["birnbaum"], b["birnbaum"], rtol=1e-12)


def step(folder=None, files=(), **changes):
    for name, text in dict(files).items():
        (folder / name).write_text(text, encoding="utf-8")
    keys = {"kind": "availability", "method": "exact", "horizon": 5, "structure": {"works": "a and b"}}
    return load({"steps": {"s": keys | {"components": {"default": unit(3, 1)}} | changes}}).steps["s"]


WRITTEN = {"a": unit(1500.5, 8, priority=1), "b": unit(1, 4) | {"life": {"dist": "weibull", "scale": 90, "shape": 2}}}
TABLE = "name,mttf,mttr,life,life_scale,life_shape,priority\na,1500.5,8,,,,1\nb,,4,weibull,90,2,\n"


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        "Pumps\r\n\r\nName;Life;Life mean;Life scale;Life shape;MTTR;Priority;Room\r\n"
        "a;Exponential;1500,5;;;8;1;east\r\nb;Weibull;;90;2;4;;west\r\n",
    ],
)
def test_a_table_is_the_same_as_written_components(tmp_path, text):
    read = step(tmp_path, {"units.csv": text}, components=str(tmp_path / "units.csv"))
    assert read.settings() == step(components=WRITTEN).settings()


def test_an_entry_beside_a_table_changes_one_parameter(tmp_path):
    changes = {"data": str(tmp_path / "units.csv"), "b": {"life": {"shape": 3}}}
    distribution = step(tmp_path, {"units.csv": TABLE}, components=changes).spec.components["b"].life
    assert (distribution.scale, distribution.shape) == (90, 3)


def test_a_table_may_leave_a_distribution_to_the_default_beside_other_columns(tmp_path):
    text = "name,mttf,mttr,repair cost,failure mode\na,5,,900,leak\nb,7,2,400,jam\n"
    read = step(tmp_path, {"units.csv": text}, components={"data": str(tmp_path / "units.csv"), "default": unit(3, 1)})
    assert read.job.remarks == [
        "The default life is not used, as every component has its own.",
        "The default repair goes to a.",
    ]


def test_edges_from_a_table(tmp_path):
    rows = "".join(f"{name},{a},{b},{'yes' * (name == 'c3')}\n" for name, (a, b) in BRIDGE.items())
    ends, files = {"source": "s", "terminal": "t"}, {"edges.csv": f"name,from,to,directed\n{rows}"}
    read = step(tmp_path, files, structure=ends | {"edges": str(tmp_path / "edges.csv")})
    assert read.settings() == step(structure=ends | {"edges": BRIDGE, "directed": ["c3"]}).settings()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\nb,", "\na,", r'line 3.*"a" is in line 2 as well'),
        ("weibull", "weibul", r'line 3.*Did you mean "weibull"'),
        ("90,2", "90,", r"line 3.*life_shape.*is missing"),
        ("1500.5", "-1", r"line 2.*mttf.*must be above 0"),
        ("b,,", "b,7,", r"line 3.*gives another too"),
        ("weibull", "", r"line 3.*parameters but no distribution"),
        ("priority", "priorty", 'If that means "priority"'),
        ("mttr", "mttr (h)", r'"mttr \(h\)".*columns'),
        ("life_scale", "life_scal", "life_scal"),
        *(("mttf", heading, "no life for a, and its") for heading in ("failure_rate", "FIT", "MTBF_hours", "lambda")),
        *(("mttr", heading, "no repair for a") for heading in ("repair_time", "MDT", "Repair hours")),
        ("\nb,", "\nc,", "no such component"),
    ],
)
def test_a_bad_table_is_refused_with_its_place(tmp_path, old, new, message):
    components = {"data": str(tmp_path / "units.csv"), "default": unit(3, 1)}
    with pytest.raises(dstoch.InputError, match=message):
        step(tmp_path, {"units.csv": TABLE.replace(old, new)}, components=components)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"directed": ["c9"]}, '"c9" is no edge'),
        ({"nodes": ["x"]}, "no edge has that node"),
        ({"source": "t", "terminal": "s", "directed": True}, "and the edges' directions"),
        ({"perfect": ["c1", "c4"]}, "the system could never fail"),
        ({"top": "g"}, "belongs with fault_tree only"),
    ],
)
def test_a_bad_network_is_refused(keys, message):
    with pytest.raises(dstoch.InputError, match=re.escape(message)):
        step(structure={"edges": BRIDGE, "source": "s", "terminal": "t"} | keys)


def test_a_network_too_wide_for_any_diagram_is_simulated():
    # With perfect edges among the middle nodes, only the edges at the two ends matter.
    middle = {f"m{a}-{b}": [a, b] for a, b in itertools.combinations(range(70), 2)}
    ends = {f"{end}{i}": [end, i] for end in "st" for i in range(3)}
    network = {"edges": middle | ends, "perfect": list(middle), "source": "s", "terminal": "t"}
    forms = (network, "(s0 or s1 or s2) and (t0 or t1 or t2)")
    a, b = (dstoch.availability(form, {"default": unit(1, 1)}, 5, replications=50, importance=[]) for form in forms)
    xr.testing.assert_equal(a["downtime"], b["downtime"])


def test_one_parameter_of_the_defaults_distribution_changes_one_component_only():
    changed = step().replace({("components", "a", "life", "mean"): 7})
    written = {"default": unit(3, 1), "a": {"life": {"dist": "exponential", "mean": 7}}}
    assert changed.settings() == step(components=written).settings()


def test_keys_are_replaced_after_the_tables_are_gone(tmp_path):
    files = {"units.csv": TABLE, "edges.csv": "name,from,to,directed\na,s,m,yes\nb,m,t,\n"}
    ends = {"source": "s", "terminal": "t"}
    network = ends | {"edges": str(tmp_path / "edges.csv")}
    spec = step(tmp_path, files, structure=network, components=str(tmp_path / "units.csv")).spec
    for name in files:
        (tmp_path / name).unlink()
    assert spec.replace({}) == spec
    changed = spec.replace({("structure", "edges", "b"): ["s", "t"], ("components", "b", "life", "shape"): 3})
    assert changed.structure.edges == {"a": ("s", "m"), "b": ("s", "t")}
    assert (changed.structure.directed, changed.components["b"].life.shape) == (["a"], 3)
    with pytest.raises(dstoch.InputError, match="a file would have to be read again"):
        spec.replace({("components",): "others.csv"})


def like(base, own):
    keys = {"kind": "availability", "method": "exact", "horizon": 5, "structure": {"works": "a and b"}}
    steps = {"base": keys | {"components": {"default": unit(3, 1)}} | base, "s": {"like": "base", **own}}
    return load({"steps": steps}).steps["s"]


SERIES = {"source": "s", "terminal": "t", "edges": {"a": ["s", "m"], "b": ["m", "t"]}}


@pytest.mark.parametrize(
    ("base", "own"),
    [
        ({"structure": SERIES}, {"structure": {"works": "a or b"}}),
        ({"structure": {"cuts": [["a", "b"]]}}, {"structure": SERIES}),
        ({"intervals": 4}, {"times": [1, 2]}),
        ({"times": [1, 2]}, {"intervals": 4}),
    ],
)
def test_a_key_takes_the_place_of_an_inherited_alternative(base, own):
    assert like(base, own).settings() == step(**own).settings()


def test_an_inherited_alternative_may_also_be_removed_by_name():
    own = {"times": [1, 2], "intervals": False, "structure": {"works": "a or b"} | dict.fromkeys(SERIES, False)}
    expected = step(times=[1, 2], structure={"works": "a or b"})
    assert like({"intervals": 4, "structure": SERIES}, own).settings() == expected.settings()


def test_an_entry_is_set_beside_an_inherited_table(tmp_path):
    (tmp_path / "units.csv").write_text(TABLE)
    (tmp_path / "edges.csv").write_text("name,from,to\na,s,m\nb,m,t\n")
    base = {"components": str(tmp_path / "units.csv"), "structure": SERIES | {"edges": str(tmp_path / "edges.csv")}}
    spec = like(base, {"components": {"b": {"life": {"shape": 3}}}, "structure": {"edges": {"b": ["s", "t"]}}}).spec
    assert (spec.components["b"].life.scale, spec.components["b"].life.shape) == (90, 3)
    assert spec.structure.edges == {"a": ("s", "m"), "b": ("s", "t")}
