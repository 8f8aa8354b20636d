"""Open-PSA models, read through the exact method. Expected values are worked out from the format's definitions."""

import itertools
import math
import re

import numpy as np
import pytest
import xarray as xr
from scipy.linalg import expm

import dstoch
from dstoch.cli.tables import echo_answers
from dstoch.pipeline.load import load
from tests.helpers import SIGMAS

TIME = "<system-mission-time/>"
Q = {"a": 0.1, "b": 0.2, "c": 0.35}
A, B, C = (f'<basic-event name="{name}"/>' for name in Q)
REPAIRABLE = {"life": {"dist": "exponential", "mean": 9}, "repair": {"dist": "exponential", "mean": 1}}


def tag(name, /, *inside, **attributes):
    parts = "".join(part if isinstance(part, str) else f'<float value="{part}"/>' for part in inside)
    written = "".join(f' {key}="{value}"' for key, value in attributes.items())
    return f"<{name}{written}>{parts}</{name}>"


def define(kind, name, *inside, **attributes):
    return tag(f"define-{kind}", *inside, name=name, **attributes)


def gate(name, formula):
    return define("gate", name, formula)


def event(name, *value):
    return define("basic-event", name, *value)


EVENTS = [event(name, chance) for name, chance in Q.items()]
TOP = gate("top", tag("or", A, B, C))


@pytest.fixture
def write(tmp_path):
    def written(*definitions, name="tree.xml"):
        """Definition k is on line k + 2."""
        lines = ["<opsa-mef><define-fault-tree name='plant'>", *definitions, "</define-fault-tree></opsa-mef>"]
        (tmp_path / name).write_text("\n".join(lines), encoding="utf-8")
        return str(tmp_path / name)

    return written


def solve(files, components=None, times=(100,), **structure):
    return dstoch.availability({"fault_tree": files, **structure}, components, times=times, method="exact")


def top_chance(*arguments, **keys):
    return float(solve(*arguments, **keys)["unavailability"][-1])


@pytest.mark.parametrize(
    ("formula", "occurs"),
    [
        (tag("and", A, tag("or", B, C)), lambda a, b, c: a and (b or c)),
        (tag("atleast", A, B, C, min=2), lambda *x: sum(x) >= 2),
        (tag("cardinality", A, B, C, min=1, max=2), lambda *x: 1 <= sum(x) <= 2),
        (tag("xor", A, B, C), lambda *x: sum(x) % 2),
        (tag("iff", A, tag("nand", B, C)), lambda a, b, c: a == (not (b and c))),
        (tag("imply", A, tag("nor", B, C)), lambda a, b, c: not a or not (b or c)),
        (tag("or", tag("and", A, B), tag("and", tag("not", A), C)), lambda a, b, c: b if a else c),
        (tag("and", "<event name='a'/>", B, C, "<constant value='true'/>"), lambda *x: all(x)),
    ],
)
def test_each_gate_and_the_sign_of_birnbaums_measure(write, formula, occurs):
    def chance(q):
        states = itertools.product([0, 1], repeat=3)
        return sum(np.where(state, q, 1 - q).prod() for state in states if occurs(*state))

    q, result = np.array(list(Q.values())), solve(write(gate("top", formula), *EVENTS)).isel(time=-1)
    slopes = [chance(np.where(own, 1, q)) - chance(np.where(own, 0, q)) for own in np.eye(3)]
    np.testing.assert_allclose([result["unavailability"], *result["birnbaum"]], [chance(q), *slopes], atol=1e-15)


def test_what_does_not_apply_is_withheld_with_its_reason(write, capsys):
    negated = solve(write(gate("top", tag("xor", A, B, C)), *EVENTS), {"default": REPAIRABLE})
    assert not {"fussell_vesely", "cut_set", "barlow_proschan", "natvig"} & set(negated.variables)
    constant = solve(write(TOP, *EVENTS))
    assert not {"system_failures", "barlow_proschan", "natvig"} & set(constant.variables)
    for result in (negated, constant):
        echo_answers("s", result)
    assert re.search(r"(?s)has negation.*top event +0\.532\n.*are constants", capsys.readouterr().out)


def down_between_tests(rate, repair, interval, first, time):
    """Follow a unit that works, has failed unseen, or is being repaired, from test to test."""
    generator, state, now = np.array([[-rate, rate, 0], [0, 0, 0], [repair, 0, -repair]]), np.array([1.0, 0, 0]), 0
    for test in np.arange(first, time, interval):
        state, now = state @ expm(generator * (test - now)) @ np.eye(3)[[0, 2, 2]], test
    return 1 - (state @ expm(generator * (time - now)))[0]


PARAMETER = "<parameter name='rate'/>"


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        (tag("exponential", PARAMETER, TIME), 1 - math.exp(-0.2)),
        (tag("exponential", 1e-20, TIME), 1e-18),
        (tag("exponential", PARAMETER, 24), 1 - math.exp(-0.048)),
        (tag("exponential", PARAMETER, tag("div", TIME, 4)), 1 - math.exp(-0.05)),
        (tag("exponential", tag("mul", 1e-5, TIME), TIME), 1 - math.exp(-0.1)),
        (tag("Weibull", 200, 2, 20, TIME), 1 - math.exp(-0.16)),
        (tag("GLM", 0.3, 0.01, 0.02, TIME), 1 / 3 + (0.3 - 1 / 3) * math.exp(-3)),
        (tag("periodic-test", 0.01, 30, 25, TIME), 1 - math.exp(-0.15)),
        (tag("periodic-test", 0.01, 0.05, 30, 25, TIME), down_between_tests(0.01, 0.05, 30, 25, 100)),
        (tag("periodic-test", 0.05, 0.05, 7, 0, TIME), down_between_tests(0.05, 0.05, 7, 0, 100)),
        (tag("sub", 1, tag("exp", tag("neg", tag("mul", PARAMETER, TIME)))), 1 - math.exp(-0.2)),
        (tag("ite", tag("gt", TIME, 50), 0.3, 0.1), 0.3),
        (tag("switch", tag("case", tag("lt", TIME, 50), 0.1), tag("case", "<bool value='true'/>", 0.2), 0.3), 0.2),
        (tag("div", tag("pow", 2, 3), tag("max", 4, "<int value='40'/>"), 2), 0.1),
        (tag("uniform-deviate", 0.1, 0.4), 0.25),
        (tag("normal-deviate", 0.1, 0.01), 0.1),
        (tag("lognormal-deviate", 0.01, 3, 0.95), 0.01),
        (tag("lognormal-deviate", -3, 1), math.exp(-2.5)),
        (tag("gamma-deviate", 2, 0.01), 0.02),
        (tag("beta-deviate", 1, 9), 0.1),
        (tag("histogram", 0, tag("bin", 0.1, 3), tag("bin", 0.5, 1)), 0.75 * 0.05 + 0.25 * 0.3),
    ],
)
def test_each_model_and_expression(write, expression, expected):
    rate = define("parameter", "rate", tag("mul", 2, "<parameter name='base'/>"), unit="hours-1")
    tree = write(gate("top", A), event("a", expression), rate, define("parameter", "base", 0.001))
    assert top_chance(tree) == pytest.approx(expected, rel=1e-10, abs=0)


def test_the_mean_over_many_tests_follows_the_sawtooth(write):
    result = solve(write(gate("top", A), event("a", tag("periodic-test", 1e-3, 10, 10, TIME))), times=[5000])
    assert result["unavailability_mean"] == pytest.approx(1 + math.expm1(-0.01) / 0.01, rel=1e-7)


def test_private_names_dotted_references_and_several_files(write):
    def train(name, chance):
        inside = [gate("lost", tag("or", "<event name='pump'/>", "<event name='power'/>")), event("pump", chance)]
        return define("component", name, *inside, role="private")

    top = gate("top", tag("and", "<gate name='one.lost'/>", "<gate name='plant.two.lost'/>"))
    result = solve([write(top, train("one", 0.1), train("two", 0.2)), write(event("power", 0.5), name="data.xml")])
    assert result["component"].values.tolist() == ["plant.one.pump", "plant.two.pump", "power"]
    assert result["unavailability"][-1] == pytest.approx(0.5 + 0.5 * 0.02)


def test_house_events_and_the_choice_of_the_top(write):
    house = define("house-event", "open", "<constant value='true'/>")
    first = gate("first", tag("or", A, tag("and", B, "<house-event name='open'/>")))
    tree = write(first, gate("second", C), house, *EVENTS)
    assert (top_chance(tree, top="first"), top_chance(tree, top="second")) == pytest.approx((0.28, 0.35))
    with pytest.warns(dstoch.DstochWarning, match="never depends on b"):
        assert top_chance(tree, top="first", house_events={"open": False}) == pytest.approx(0.1)


@pytest.mark.filterwarnings("ignore:The system's state never depends")
@pytest.mark.parametrize(("connective", "chance"), [("and", 0), ("or", 1)])
def test_a_contradiction_and_a_tautology(write, connective, chance, capsys):
    result = solve(write(gate("top", tag(connective, A, tag("not", A))), EVENTS[0]))
    echo_answers("s", result)
    assert f"top event   {chance}\n" in capsys.readouterr().out


def test_descriptions_are_passed_over_and_an_unused_event_is_named(write):
    notes = "<label>Pump &amp; motor</label><attributes><attribute name='room' value='7'/></attributes>"
    with pytest.warns(dstoch.DstochWarning, match="No gate uses b, c"):
        assert top_chance(write(define("gate", "top", notes, A), *EVENTS)) == 0.1


def test_a_long_chain_of_gates(write):
    chain = [gate(f"g{i}", tag(("or", "and")[i % 2], f"<gate name='g{i + 1}'/>", (A, B)[i % 2])) for i in range(3000)]
    assert top_chance(write(*chain, gate("g3000", C), *EVENTS)) == pytest.approx(1 - 0.9 * (1 - 0.2 * 0.35))


def test_distributions_turn_a_static_tree_into_a_repairable_system(write):
    tree = {"fault_tree": write(gate("top", tag("or", A, tag("and", B, C))), *EVENTS)}
    for keys in ({"method": "exact"}, {"replications": 2000}):
        with_tree, written = (
            dstoch.availability(form, {"default": REPAIRABLE}, 10, **keys) for form in (tree, "a and (b or c)")
        )
        xr.testing.assert_allclose(with_tree, written, rtol=1e-12)


def test_the_trees_own_models_can_be_simulated_beside_a_repairable_event(write):
    models = [tag("GLM", 0.3, 0.1, 0.5, TIME), tag("periodic-test", 0.1, 1, 4, 1, TIME), tag("Weibull", 20, 2, 1, TIME)]
    names = [f"<basic-event name='{name}'/>" for name in "abcde"]
    tree = write(gate("top", tag("atleast", *names, min=2)), *map(event, "abcde", [*models, 0.2, 0.5]))
    solved, simulated = (
        dstoch.availability({"fault_tree": tree}, {"e": REPAIRABLE}, 20, **keys)
        for keys in ({"method": "exact"}, {"replications": 20_000})
    )
    for name in ("unavailability", "downtime_mean", "system_failures", "birnbaum_mean", "barlow_proschan"):
        assert (abs(simulated[name] - solved[name]) <= SIGMAS * simulated[f"{name}_se"]).all(), name


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"components": {"default": {"repair": REPAIRABLE["repair"]}}}, "default repair is not used for a, b"),
        ({"time_unit": "years"}, 'states its units in hours, but time_unit is "years"'),
    ],
)
def test_a_key_that_leaves_the_trees_own_models_unchanged_gets_a_warning(write, keys, message):
    tree = write(*with_a(tag("exponential", PARAMETER, TIME)), define("parameter", "rate", 0.1, unit="hours-1"))
    with pytest.warns(dstoch.DstochWarning, match=message):
        dstoch.availability({"fault_tree": tree}, horizon=1, method="exact", **keys)


def test_only_what_a_model_says_is_a_setting(write):
    def settings(file):
        keys = {"kind": "availability", "method": "exact", "horizon": 1, "structure": {"fault_tree": file}}
        return load({"steps": {"s": keys}}).steps["s"].settings()

    first = settings(write(TOP, *EVENTS))
    assert settings(write("<label>Moved</label>", *EVENTS[::-1], TOP, name="other.xml")) == first
    assert settings(write(TOP, *EVENTS[:2], event("c", 0.36))) != first


def test_a_fault_tree_is_not_read_again_when_keys_are_replaced(write, tmp_path):
    keys = {"kind": "availability", "method": "exact", "horizon": 1, "structure": {"fault_tree": write(TOP, *EVENTS)}}
    step = load({"steps": {"s": keys}}).steps["s"]
    (tmp_path / "tree.xml").unlink()
    assert step.replace({("structure", "house_events"): {}}).spec.structure.tree is step.spec.structure.tree
    with pytest.raises(dstoch.InputError, match="a file would have to be read again"):
        step.replace({("structure", "top"): "top"})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_as_editors_save_them(tmp_path, encoding):
    model = define("fault-tree", "t", gate("top", "<event name='Kühler'/>"), event("Kühler", 0.1))
    text = f'\r\n<?xml version="1.0" encoding="windows-1252"?>\r\n<!DOCTYPE opsa-mef>\r\n<opsa-mef>{model}</opsa-mef>'
    (tmp_path / "tree.xml").write_bytes(text.encode(encoding))
    assert solve(tmp_path / "tree.xml")["component"].values.tolist() == ["Kühler"]


def with_a(*value):
    return [TOP, event("a", *value), *EVENTS[1:]]


@pytest.mark.parametrize(
    ("definitions", "message"),
    [
        (
            [gate("top", "<gate name='g'/>"), gate("g", tag("or", A, "<gate name='top'/>")), *EVENTS],
            'line 2, <define-gate name="top">: it depends on itself, in the cycle top -> g -> top',
        ),
        ([TOP, *EVENTS[:2]], 'line 2, <basic-event name="c">: it is not defined'),
        ([TOP, *EVENTS, gate("a", B)], 'line 6, <define-gate name="a">: it is defined twice; the first is in tree.xml'),
        ([gate("top", "<gate name='a'/>"), *EVENTS], "it is defined as a basic-event"),
        ([TOP, gate("other", A), *EVENTS], "unclear, because no gate uses top (tree.xml, line 2), other (tree.xml"),
        (EVENTS, "no gate is defined"),
        (with_a(1.2), 'line 3, <define-basic-event name="a">: its probability is 1.2, which is outside [0, 1]'),
        (with_a(tag("mul", 0.02, TIME)), 'name="a">: its probability is 1.002 at time 50.1, outside [0, 1]'),
        (with_a(tag("exponential", -1, TIME)), "line 3, <exponential>: its rate must be 0 or more"),
        (with_a(tag("uniform-deviate", 0.3, 0.1)), "it needs its lower bound first, but has 0.3, 0.1"),
        (with_a(tag("beta-deviate", -1, -3)), "it needs both its parameters above 0"),
        (with_a(tag("normal-deviate", 0.1, -1)), "it needs a standard deviation of 0 or more"),
        (with_a(tag("lognormal-deviate", 0.01, 0.5, 0.95)), "an error factor of 1 or more"),
        (with_a(tag("lognormal-deviate", 0.01, 3)), "If they are a mean and an error factor, add the level"),
        (with_a(tag("div", TIME, TIME)), "its formula has no value at time 0"),
        (with_a(tag("div", 1, 0)), "<div>: it has no finite value"),
        (with_a("<float value='0,1'/>"), "a number with a decimal point"),
        (with_a(), '"a" has no life and repair distribution, nor a probability in tree.xml, line 3'),
        (with_a(tag("extern-function", 1)), "line 3, <extern-function>: this is not supported"),
        ([*with_a(PARAMETER), define("parameter", "rate", PARAMETER)], "in the cycle rate -> rate"),
        ([*with_a(PARAMETER), define("parameter", "rate", 0.1, unit="years-1")], 'unit="years-1" is not supported'),
        ([TOP, *EVENTS, define("CCF-group", "pumps")], '<define-CCF-group name="pumps">: this is not supported'),
        ([TOP, *EVENTS, define("initiating-event", "fire")], '"fire">: this is not supported here. As a definition'),
        ([TOP, *EVENTS, "<include file='more.xml'/>"], "<include>: this is not supported"),
        ([gate("top", tag("atleast", A, B, C, min=4)), *EVENTS], "min must be a whole number from 1 to 3"),
        ([gate("top", tag("atleast", A, A, B, min=2)), *EVENTS], "it is listed twice in <atleast>"),
        ([gate("top", tag("or", A, "<constant value='true'/>")), *EVENTS], "the top event always occurs"),
        ([TOP, "<define-gate name='g'>"], "line 4: this is not well-formed XML"),
    ],
)
def test_a_bad_model_is_refused_with_its_file_and_element(write, definitions, message):
    with pytest.raises(dstoch.InputError, match=re.escape(message)) as refusal:
        solve(write(*definitions))
    assert "tree.xml" in str(refusal.value)


@pytest.mark.parametrize("declaration", ['[<!ENTITY q "0.1">]', '[<!ENTITY q SYSTEM "q.txt">]', 'SYSTEM "model.dtd"'])
def test_entities_and_external_files_are_not_read(tmp_path, declaration):
    model = define("fault-tree", "t", gate("top", A), event("a", "<float value='&q;'/>"))
    (tmp_path / "tree.xml").write_text(f"<!DOCTYPE opsa-mef {declaration}><opsa-mef>{model}</opsa-mef>")
    with pytest.raises(dstoch.InputError, match="entities or an external file is not read"):
        solve(tmp_path / "tree.xml")


def test_a_formula_in_time_cannot_be_simulated(write):
    with pytest.raises(dstoch.InputError, match='gives "a" a probability at each time, but no process'):
        dstoch.availability({"fault_tree": write(*with_a(tag("mul", 1e-3, TIME)))}, horizon=10, replications=10)


def test_a_lognormal_that_may_lack_its_level_is_read_as_written_with_a_warning(write):
    tree = write(*with_a(tag("mul", 1e-3, tag("lognormal-deviate", 0.05, 1.2))))
    with pytest.warns(dstoch.DstochWarning, match="line 3: two arguments are read as mu and sigma"):
        found = solve(tree)["component_unavailability"].sel(component="a")
    assert float(found[-1]) == pytest.approx(1e-3 * math.exp(0.05 + 1.2**2 / 2), rel=1e-12)
