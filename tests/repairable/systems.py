"""Random structures, and their structure functions worked out the slow way."""

import numpy as np
from hypothesis import strategies as st
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from dstoch.repairable.structure import Gate, Network

BRIDGE = Network({"c1": ("s", "a"), "c2": ("s", "b"), "c3": ("a", "b"), "c4": ("a", "t"), "c5": ("b", "t")}, "s", "t")


def _gate_over(inputs):
    lists = st.lists(inputs, min_size=1, max_size=5, unique=True)
    return lists.flatmap(lambda parts: st.builds(Gate, st.integers(1, len(parts)), st.just(tuple(parts))))


gates = _gate_over(st.recursive(st.sampled_from("abcdefg"), _gate_over, max_leaves=8))
networks = (
    st.lists(st.tuples(st.sampled_from("stabc"), st.sampled_from("stabc")), min_size=1, max_size=8)
    .map(lambda edges: Network({f"e{i}": ends for i, ends in enumerate(edges)}, "s", "t"))
    .filter(lambda network: "t" in network.nodes_from_source())
)


def works(structure, state):
    """`state` maps each component's name to whether it works."""
    if isinstance(structure, str):
        return bool(state[structure])
    if isinstance(structure, Gate):
        return sum(works(part, state) for part in structure.inputs) >= structure.needed
    number = {node: i for i, node in enumerate({node for ends in structure.edges.values() for node in ends})}
    adjacent = np.zeros((len(number), len(number)))
    for name, (a, b) in structure.edges.items():
        adjacent[number[a], number[b]] += state[name]
    group = connected_components(coo_matrix(adjacent), directed=False)[1]
    return group[number[structure.source]] == group[number[structure.terminal]]
