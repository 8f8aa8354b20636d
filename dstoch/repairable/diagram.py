"""Compile any structure into one reduced, ordered binary decision diagram, held in flat arrays."""

import functools
import operator
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from oxidd.bdd import BDDFunction, BDDManager
from oxidd.util import DDMemoryError

from dstoch.core.errors import InputError
from dstoch.repairable.structure import Gate, Network, Structure

MOST_NODES = 1_000_000
FAILED, WORKING = 0, 1  # the two terminal nodes

_SOURCE, _TERMINAL = 0, 1  # the labels of their groups of joined nodes
_Partition = tuple[int, ...]


@dataclass(frozen=True)
class Diagram:
    """Node i asks about `component[i]`, and leads to `child[i, 0]` if that has failed and to `child[i, 1]` if not.

    Components are numbered in the order of `names`, which depends on the names alone. The root is the last node.
    """

    names: tuple[str, ...]
    component: NDArray[np.uint32]
    child: NDArray[np.uint32]

    @property
    def relevant(self) -> NDArray[np.bool_]:
        """Say which components can ever be critical."""
        return np.isin(np.arange(len(self.names)), self.component[2:])


def compile_structure(structure: Structure) -> Diagram:
    order = _edge_order(structure) if isinstance(structure, Network) else list(dict.fromkeys(structure.components()))
    os.environ.setdefault("OXIDD_STACK_SIZE", str(2**26))  # its default of 1 GB trips a queue's limit on memory
    manager = BDDManager(4 * MOST_NODES, 2**16, 1)
    variables = {name: manager.var(number) for name, number in zip(order, manager.add_vars(len(order)), strict=True)}
    try:
        if isinstance(structure, Network):
            root = _connectivity(structure, variables, manager)
        else:
            root = _gate(structure, variables, manager)
    except DDMemoryError:
        raise _too_large() from None
    if root.node_count() > MOST_NODES:
        raise _too_large()
    return _flatten(root, order, tuple(sorted(set(structure.components()), key=_natural_order)))


def _too_large() -> InputError:
    return InputError(
        f"its decision diagram would pass the limit of {MOST_NODES:,} nodes. Name components that belong together "
        "next to each other, or study a part of the system at a time."
    )


def _natural_order(name: str) -> tuple[str, str]:
    """Put pump2 before pump10."""
    return re.sub("[0-9]+", lambda digits: digits[0].zfill(20), name.casefold()), name


def _gate(gate: Gate, variables: Mapping[str, BDDFunction], manager: BDDManager) -> BDDFunction:
    # The last input comes first, so that each new one lies above what has been built and costs little.
    inputs = [variables[part] if isinstance(part, str) else _gate(part, variables, manager) for part in gate.inputs][
        ::-1
    ]
    if gate.needed in (1, len(inputs)):
        return functools.reduce(operator.or_ if gate.needed == 1 else operator.and_, inputs)
    at_least = [manager.true()] + [manager.false()] * gate.needed  # of the inputs so far
    for done, works in enumerate(inputs, 1):
        for count in range(min(done, gate.needed), max(0, gate.needed - (len(inputs) - done) - 1), -1):
            at_least[count] = works.ite(at_least[count - 1], at_least[count])
    return at_least[gate.needed]


def _edge_order(network: Network) -> list[str]:
    """Sweep outwards from the source, which keeps few nodes half finished. Edges that it cannot reach are left out."""
    rank = {node: i for i, node in enumerate(network.nodes_from_source())}
    reached = [name for name, (a, _) in network.edges.items() if a in rank]
    return sorted(reached, key=lambda name: sorted(rank[node] for node in network.edges[name]))


def _connectivity(network: Network, variables: Mapping[str, BDDFunction], manager: BDDManager) -> BDDFunction:
    """Decide edge after edge. All that matters of the past is which of the nodes with edges to come are joined."""
    last_edge = {node: name for name in variables for node in network.edges[name]}
    frontier = [network.source, network.terminal]
    states: list[_Partition] = [(_SOURCE, _TERMINAL)]
    layers, size = [], 0
    for name in variables:
        ends = network.edges[name]
        frontier += [node for node in dict.fromkeys(ends) if node not in frontier]
        a, b = (frontier.index(node) for node in ends)
        staying = [i for i, node in enumerate(frontier) if last_edge[node] != name]
        outcomes = {}
        for state in states:
            groups = (*state, *range(len(state) + 2, len(frontier) + 2))
            low, high = sorted((groups[a], groups[b]))
            joined = tuple(low if group == high else group for group in groups)
            if_working = True if (low, high) == (_SOURCE, _TERMINAL) else _carried_on(joined, staying)
            outcomes[state] = (if_working, _carried_on(groups, staying))
        layers.append(outcomes)
        frontier = [frontier[i] for i in staying]
        states = list({after: None for pair in outcomes.values() for after in pair if isinstance(after, tuple)})
        if (size := size + len(states)) > MOST_NODES:
            raise _too_large()
    below: dict[_Partition | bool, BDDFunction] = {}
    for edge, outcomes in zip(reversed(list(variables.values())), reversed(layers), strict=True):
        below |= {True: manager.true(), False: manager.false()}
        below = {state: edge.ite(below[working], below[failed]) for state, (working, failed) in outcomes.items()}
    return below[_SOURCE, _TERMINAL]


def _carried_on(groups: _Partition, staying: list[int]) -> _Partition | bool:
    """Relabel the groups of the nodes that stay. Return False if the source's or the terminal's is cut off."""
    kept = [groups[i] for i in staying]
    if _SOURCE not in kept or _TERMINAL not in kept:
        return False
    labels = {_SOURCE: _SOURCE, _TERMINAL: _TERMINAL}
    return tuple([labels.setdefault(group, len(labels)) for group in kept])


def _flatten(root: BDDFunction, order: list[str], names: tuple[str, ...]) -> Diagram:
    place = {name: i for i, name in enumerate(names)}
    number = {root.manager.false(): FAILED, root.manager.true(): WORKING}
    component, child, waiting = [0, 0], [(FAILED, FAILED), (WORKING, WORKING)], [root]
    while waiting:
        node = waiting.pop()
        variable, cofactors = node.node_var(), node.cofactors()
        if node in number or variable is None or cofactors is None:
            continue
        if unnumbered := [below for below in cofactors if below not in number]:
            waiting += [node, *unnumbered]
            continue
        number[node] = len(child)
        component.append(place[order[variable]])
        child.append((number[cofactors[1]], number[cofactors[0]]))
    return Diagram(names, np.array(component, np.uint32), np.array(child, np.uint32))
