import itertools
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dstoch import InputError
from dstoch.structure import cut_sets
from dstoch.structure.diagram import build_layers, choose_edge_order
from dstoch.structure.logic import Gate, all_of, any_of
from dstoch.structure.modules import split_into_modules
from dstoch.structure.network import Network
from dstoch.structure.propagation import propagate
from dstoch.structure.structure_parser import parse_works
from dstoch.structure.system import compile_structure
from tests.methods.renewal.systems import coherent, compiled, enumerated, gates, logic, negated


def chances_for(system, seed):
    return 10 ** np.random.default_rng(seed).uniform(-6, 0, len(system.names))


@settings(max_examples=200)
@given(coherent | negated, st.integers(0, 99))
def test_states_chances_and_slopes_agree_with_enumeration(structure, seed):
    system = compiled(structure)
    (failed, up), q = enumerated(structure, system.names), chances_for(system, seed)
    states, chance = np.arange(len(up)), np.where(failed, q, 1 - q).prod(axis=1)
    critical = np.array([1.0 * up[states & ~(1 << i)] - up[states | 1 << i] for i in range(len(q))])
    np.testing.assert_array_equal(system.truth_table, up)
    # Under negation a module can be constant, and hide others beside it.
    np.testing.assert_array_equal(system.relevant & (system.is_coherent | critical.any(axis=1)), critical.any(axis=1))
    found = propagate(system.nested_diagram, q[:, None], 1 - q[:, None])
    np.testing.assert_allclose([found.down[0], found.up[0]], [chance[~up].sum(), chance[up].sum()], rtol=1e-12)
    allowed = found.rounding[:, 0] + 1e-12 * (np.abs(critical) @ chance)
    assert (np.abs(found.birnbaum[:, 0] - critical @ chance) <= allowed).all()


@settings(max_examples=150)
@given(coherent, st.integers(0, 99))
def test_minimal_cut_sets_agree_with_enumeration(structure, seed):
    system = compiled(structure)
    (failed, up), q = enumerated(structure, system.names), chances_for(system, seed)
    cuts = [np.flatnonzero(failed[s]).tolist() for s in np.flatnonzero(~up)]
    minimal = [cut for cut in cuts if all(up[sum(1 << k for k in cut if k != i)] for i in cut)]
    minimal.sort(key=lambda cut: -q[cut].prod())
    assert list(cut_sets.most_probable(system.cut_sets, q)) == minimal
    assert cut_sets.count_cut_sets(system.cut_sets) == len(minimal)
    sums = np.array([sum(q[cut].prod() for cut in minimal if i in cut) for i in range(len(q))])
    np.testing.assert_allclose(cut_sets.fussell_vesely(system.cut_sets, q), sums / sum(q[c].prod() for c in minimal))


def chance_of_working(system, p):
    up = np.full((len(system.names), 1), p)
    return propagate(system.nested_diagram, 1 - up, up).up[0]


def test_hundreds_of_components_compile_to_small_diagrams():
    vote = compiled(Gate(180, tuple(f"u{i}" for i in range(200))))
    assert len(vote.nested_diagram.nodes) == 180 * 21
    assert vote.names[:3] == ("u0", "u1", "u2")

    # An n x (n + 1) grid between two bars is its own dual, so at p = 1/2 it works half the time.
    def node(row, column):
        return "s" if column == 0 else "t" if column == 7 else f"{row} {column}"

    edges = {f"h{r}{c}": (node(r, c), node(r, c + 1)) for r, c in itertools.product(range(7), range(7))}
    edges |= {f"v{r}{c}": (node(r, c), node(r + 1, c)) for r, c in itertools.product(range(6), range(1, 7))}
    assert chance_of_working(compiled(Network(edges, ("s",), ("t",))), 0.5) == pytest.approx(0.5, abs=1e-12)

    chain = compiled(Network({f"e{i}": (str(i), str(i + 1)) for i in range(3000)}, ("0",), ("3000",)))
    assert chance_of_working(chain, 0.999) == pytest.approx(0.999**3000)


def test_the_order_in_which_a_structure_is_written_does_not_decide_its_size():
    lefts = [f"a{i}" for i in range(40)]
    tangled = compiled(all_of([any_of(lefts), any_of([all_of([left, f"b{left}"]) for left in lefts])]))
    assert len(tangled.nested_diagram.nodes) < 200
    assert chance_of_working(tangled, 0.1) == pytest.approx(1 - 0.99**40)


def test_a_diagram_beyond_the_limit_is_left_out():
    pairs = np.random.default_rng(0).permuted(np.tile(np.arange(60), (150, 1)), axis=1)[:, :3]
    tangled = any_of([all_of([f"u{i}" for i in row]) for row in pairs])
    dense = Network({f"{a}-{b}": (str(a), str(b)) for a, b in itertools.combinations(range(12), 2)}, ("0",), ("11",))
    for structure in (tangled, dense):
        assert len(compile_structure(logic(structure), 2000).oversized_module.inputs) >= 60


@pytest.mark.parametrize("rest", ["one way", "sources"])
def test_a_mesh_before_a_long_and_simple_part_is_not_given_up(rest):
    cells = list(itertools.product(range(7), range(150)))
    pairs = [((i, j), b) for i, j in cells for b in [(i + 1, j), (i, j + 1)] if b[0] < 7 and b[1] < 150]
    edges = {f"{a}-{b}": (str(a), str(b)) for a, b in pairs}
    one_way = frozenset(f"{a}-{b}" for a, b in pairs if a[1] >= 8 and rest == "one way")
    sources = [(0, 0), *((i, j) for i, j in cells if 12 <= j < 145 and (i + j) % 2 and rest == "sources")]
    network = logic(Network(edges, tuple(map(str, sources)), ("(6, 149)",), one_way))
    (mesh,) = (
        module.body for module in split_into_modules(network, tuple(network.components())) if len(module.inputs) > 100
    )
    found = build_layers(mesh, choose_edge_order(mesh), mesh.terminals[0], 620_000 if rest == "one way" else 450_000)
    assert len(found) > len(edges)


def test_many_nodes_on_a_few_hubs_have_a_small_diagram():
    hubs, nodes, q = 4, 70, 0.9
    edges = {f"e{hub}_{node}": (f"hub{hub}", f"node{node}") for hub in range(hubs) for node in range(nodes)}
    system = compile_structure(logic(Network(edges, ("hub0",), ("hub1",))), 50_000)
    down = np.full((len(edges), 1), q)
    # The source's side holds none, one or both of the other two hubs: a union of four cuts.
    sides = [{0}, {0, 2}, {0, 3}, {0, 2, 3}]
    states = [set(up) for size in range(hubs + 1) for up in itertools.combinations(range(hubs), size)]
    expected = 0.0
    for cuts in (cuts for size in range(1, 5) for cuts in itertools.combinations(sides, size)):
        kept = [up for up in states if not any(up & side and up - side for side in cuts)]
        expected -= (-1) ** len(cuts) * sum((1 - q) ** len(up) * q ** (hubs - len(up)) for up in kept) ** nodes
    assert propagate(system.nested_diagram, down, 1 - down).down[0] == pytest.approx(expected, rel=1e-11)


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
        ("atleast(3, a, b)", "position 9, atleast needs a whole number from 1 to 2 before its inputs"),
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
        outcome = str(len(compiled(parse_works(" ".join(words))).names))
    except InputError as error:
        outcome = str(error)
    assert re.match(r"[1-9]|at position \d+", outcome)
