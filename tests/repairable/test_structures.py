import itertools
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dstoch import InputError
from dstoch.repairable import diagram as diagrams
from dstoch.repairable.criticality import evaluator
from dstoch.repairable.diagram import compile_structure
from dstoch.repairable.structure import Gate, Network, all_of, any_of
from dstoch.repairable.works import parse_works
from tests.repairable.systems import gates, networks, works


@given(gates | networks)
def test_state_and_criticality_agree_with_enumeration(structure):
    diagram = compile_structure(structure)
    n, flags = len(diagram.names), evaluator(diagram, criticality=True).flags
    states = np.arange(2**n)
    up = np.array([works(structure, {name: ~s >> i & 1 for i, name in enumerate(diagram.names)}) for s in states])
    critical = np.array([up[states & ~(1 << i)] & ~up[states | 1 << i] for i in range(n)]).T
    np.testing.assert_array_equal(flags[:, n], ~up)
    np.testing.assert_array_equal(flags[:, :n], critical)
    np.testing.assert_array_equal(diagram.relevant, critical.any(axis=0))


def chance_of_working(diagram, p):
    chance = [0.0, 1.0]
    for failed, working in diagram.child[2:]:
        chance.append(p * chance[working] + (1 - p) * chance[failed])
    return chance[-1]


def test_hundreds_of_components_compile_to_small_diagrams():
    vote = compile_structure(Gate(180, tuple(f"u{i}" for i in range(200))))
    assert len(vote.child) == 180 * 21 + 2
    assert vote.names[:3] == ("u0", "u1", "u2")

    # An n x (n + 1) grid between two bars is its own dual, so at p = 1/2 it works half the time.
    def node(row, column):
        return "s" if column == 0 else "t" if column == 7 else f"{row} {column}"

    edges = {f"h{r}{c}": (node(r, c), node(r, c + 1)) for r, c in itertools.product(range(7), range(7))}
    edges |= {f"v{r}{c}": (node(r, c), node(r + 1, c)) for r, c in itertools.product(range(6), range(1, 7))}
    assert chance_of_working(compile_structure(Network(edges, "s", "t")), 0.5) == pytest.approx(0.5, abs=1e-12)

    chain = compile_structure(Network({f"e{i}": (str(i), str(i + 1)) for i in range(3000)}, "0", "3000"))
    assert chance_of_working(chain, 0.999) == pytest.approx(0.999**3000)


def test_a_diagram_beyond_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(diagrams, "MOST_NODES", 2000)
    lefts = [f"a{i}" for i in range(30)]
    tangled = all_of([any_of(lefts), any_of([all_of([left, f"b{left}"]) for left in lefts])])
    dense = Network({f"{a}-{b}": (str(a), str(b)) for a, b in itertools.combinations(range(12), 2)}, "0", "11")
    for structure in (tangled, dense):
        with pytest.raises(InputError, match="limit of 2,000 nodes"):
            compile_structure(structure)


def written(gate):
    return gate if isinstance(gate, str) else f"atleast({gate.needed}, {', '.join(map(written, gate.inputs))})"


@given(gates)
def test_a_written_gate_is_read_back(gate):
    assert parse_works(written(gate)) == gate


def test_and_binds_before_or_and_names_are_free():
    assert parse_works("P-101 OR pömp.2 and 'main valve'\n and (\"or\")") == any_of(
        ["P-101", all_of(["pömp.2", "main valve", "or"])]
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a and (b or c", "position 14, expected `and`, `or` or a closing bracket, but found the end"),
        ("a and or b", 'position 7, expected a component\'s name, but found "or".\n    a and or b\n          ^'),
        ("a b", 'position 3, expected `and` or `or`, but found "b"'),
        ("a && b", "Write `and`"),
        ("a and not b", "there is no `not`"),
        ("", "position 1, expected a component's name"),
        ("atleast(3, a, b)", "position 9, atleast needs a whole number from 1 to that of its inputs, 2"),
        ("atleast(a, b)", "atleast needs a whole number"),
        ("atleast(2, a, b, a)", "position 18, this is listed twice"),
        ("(" * 5000 + "a", "nested more than 100 deep"),
    ],
)
def test_a_syntax_error_has_its_position(text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        parse_works(text)


@given(st.lists(st.sampled_from(["a", "b", "and", "or", "atleast", "(", ")", ",", "1", "'", "²"]), max_size=9))
def test_any_words_give_a_gate_or_a_position(words):
    try:
        outcome = str(len(compile_structure(parse_works(" ".join(words))).names))
    except InputError as error:
        outcome = str(error)
    assert re.match(r"[1-9]|at position \d+", outcome)
