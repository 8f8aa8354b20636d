"""Random structures, and their structure functions worked out the slow way."""

import itertools
from typing import NamedTuple

import numpy as np
from hypothesis import strategies as st

from dstoch.structure.logic import ALWAYS, NEVER, Gate, LogicBuilder, gate_to_logic
from dstoch.structure.network import Network, network_to_logic
from dstoch.structure.system import CompiledStructure, compile_structure

BRIDGE = Network(
    {"c1": ("s", "a"), "c2": ("s", "b"), "c3": ("a", "b"), "c4": ("a", "t"), "c5": ("b", "t")}, ("s",), ("t",)
)
NAMES = "abcdefg"


class Circuit(NamedTuple):
    """Gates that share one another, as a fault tree's do. Signals are NAMES and then the gates; ~x negates one."""

    gates: tuple[tuple[int, tuple[int, ...]], ...]


def _gate_over(inputs):
    lists = st.lists(inputs, min_size=1, max_size=5, unique=True)
    return lists.flatmap(lambda parts: st.builds(Gate, st.integers(1, len(parts)), st.just(tuple(parts))))


def _circuit(seed, negation):
    rng, found = np.random.default_rng(seed), []
    for signals in range(len(NAMES), len(NAMES) + rng.integers(2, 9)):
        inputs = list(dict.fromkeys([signals - 1, *rng.integers(signals, size=rng.integers(1, 4)).tolist()]))
        literals = tuple(~x if rng.random() < negation else x for x in inputs)
        found.append((int(rng.integers(1, len(inputs) + 1)), literals))
    return Circuit(tuple(found))


def _network(seed):
    rng = np.random.default_rng(seed)
    nodes = list("stabcdf")[: rng.integers(4, 8)]

    def some(items, chance):
        return tuple(item for item in items if rng.random() < chance)

    edges = {f"e{i}": tuple(rng.choice(nodes, 2).tolist()) for i in range(rng.integers(3, 11))}
    present = [node for node in nodes if any(node in ends for ends in edges.values())]
    directed, perfect = frozenset(some(edges, rng.choice([0, 0.5]))), frozenset(some(edges, 0.15))
    sources, terminals = ("s", *some("a", 0.2)), ("t", *some("bc", 0.3))
    return Network(edges, sources, terminals, directed, perfect, some(present, 0.15))


def _can_work_and_fail(network):
    parts = [*network.edges.keys() - network.perfect, *network.failing_nodes]
    nodes = {node for ends in network.edges.values() for node in ends}
    return nodes >= set(network.sources) and works(network, {}) and not works(network, dict.fromkeys(parts, False))


def logic(structure):
    if isinstance(structure, Gate):
        return gate_to_logic(structure)
    if isinstance(structure, Network):
        return network_to_logic(structure)
    builder = LogicBuilder()
    signals = [builder.add(name) for name in NAMES]
    for needed, literals in structure.gates:
        signals.append(builder.vote(needed, [signals[x] if x >= 0 else ~signals[~x] for x in literals]))
    return builder.finish(signals[-1])


_seeds = st.integers(0, 2**32)
gates = _gate_over(st.recursive(st.sampled_from(NAMES), _gate_over, max_leaves=8))
circuits = st.builds(_circuit, _seeds, st.just(0))
negated = st.builds(_circuit, _seeds, st.just(0.3)).filter(lambda circuit: logic(circuit).top not in (ALWAYS, NEVER))
networks = st.builds(lambda seed: next(filter(_can_work_and_fail, map(_network, itertools.count(seed)))), _seeds)
coherent = gates | circuits | networks


def compiled(structure, *, diagrams=True):
    """Without diagrams, the system is as if each had been too large."""
    system = compile_structure(logic(structure), 10**6)
    return system if diagrams else CompiledStructure(system.names, system.modules, [None] * len(system.modules), 0)


def works(structure, state):
    """`state` maps each component's name to whether it works."""
    if isinstance(structure, str):
        return bool(state[structure])
    if isinstance(structure, Gate):
        return sum(works(part, state) for part in structure.inputs) >= structure.needed
    if isinstance(structure, Circuit):
        signals = [bool(state[name]) for name in NAMES]
        for needed, literals in structure.gates:
            signals.append(sum(signals[x] if x >= 0 else not signals[~x] for x in literals) >= needed)
        return signals[-1]
    edges = {name: ends for name, ends in structure.edges.items() if state.get(name, True)}
    arcs = [*edges.values(), *((b, a) for name, (a, b) in edges.items() if name not in structure.directed)]
    reached = [source for source in structure.sources if state.get(source, True)]
    for node in reached:
        reached += {b for a, b in arcs if a == node and b not in reached and state.get(b, True)}
    return set(structure.terminals) <= set(reached)


def enumerated(structure, names):
    """Return every state's failed components (state, component), and whether the system works in it."""
    failed = (np.arange(2 ** len(names))[:, None] >> np.arange(len(names)) & 1).astype(bool)
    return failed, np.array([works(structure, dict(zip(names, ~row, strict=True))) for row in failed])
