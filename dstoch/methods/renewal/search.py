"""A network's state and its critical parts by searching it, inside a kernel. Each terminal takes a few searches."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dstoch.core.arrays import Ints
from dstoch.core.jit import subroutine
from dstoch.structure.logic import Reach

_TAIL, _HEAD, _GUARD = range(3)
_UNSEEN = -2


class Arcs(NamedTuple):
    """Those that leave vertex v are the rows from `first[v]` to `first[v + 1]`."""

    first: Ints
    rows: Ints


class Graph(NamedTuple):
    """A junction that can fail is two vertices with an arc between them."""

    onward: Arcs
    backward: Arcs
    spans: Ints  # each module's range of vertices, whose first leads to its sources, and of terminals
    terminals: Ints
    via: Ints  # the arc by which the sources reach each vertex
    other_via: Ints
    place: Ints  # each vertex's on the path that is being examined
    path: Ints
    queue: Ints
    votes: Ints  # for each variable: for how many terminals it is critical


def graph(networks: Mapping[int, tuple[Sequence[int], Reach]], modules: int, always: int) -> Graph:
    """Hold some modules' networks, each with its inputs, side by side. `always` is a variable that never fails."""
    arcs, terminals, vertices = list[tuple[int, int, int]](), list[int](), 0
    spans = np.zeros((modules, 4), np.int64)
    for m, (variables, network) in networks.items():
        guard, count, first = [*variables, always], len(network.guards), vertices + 1
        exits = [first + j + count * (own >= 0) for j, own in enumerate(network.guards)]
        arcs += [(vertices, first + source, always) for source in network.sources]
        arcs += [(first + j, exits[j], guard[own]) for j, own in enumerate(network.guards) if own >= 0]
        for a, b, directed, own in network.links:
            ways = [(a, b)] if directed else [(a, b), (b, a)]
            arcs += [(exits[tail], first + head, guard[own]) for tail, head in ways]
        spans[m] = vertices, first + 2 * count, len(terminals), len(terminals) + len(network.terminals)
        terminals, vertices = terminals + [exits[terminal] for terminal in network.terminals], first + 2 * count
    table = np.array(arcs, np.int64).reshape(-1, 3)

    def by_tail(rows: Ints) -> Arcs:
        rows = np.ascontiguousarray(rows[np.argsort(rows[:, _TAIL], kind="stable")])
        return Arcs(np.searchsorted(rows[:, _TAIL], np.arange(vertices + 1)).astype(np.int64), rows)

    via, other_via, place, path, queue = np.zeros((5, vertices), np.int64)
    onward, backward, votes = by_tail(table), by_tail(table[:, [_HEAD, _TAIL, _GUARD]]), np.zeros(always + 1, np.int64)
    return Graph(onward, backward, spans, np.array(terminals, np.int64), via, other_via, place, path, queue, votes)


@subroutine
def search(net: Graph, m: int, working: NDArray[np.uint8], candidates: Ints, critical: Ints) -> tuple[bool, int]:
    """Return whether module m reaches every terminal, and how many of `candidates` have been listed in `critical`."""
    start, stop, terminals = net.spans[m, 0], net.spans[m, 1], net.terminals[net.spans[m, 2] : net.spans[m, 3]]
    net.via[start:stop] = _UNSEEN
    _explore(net.onward, working, start, net.via, net.queue)
    lost = 0
    for terminal in terminals:
        lost += net.via[terminal] == _UNSEEN
    if len(candidates) == 0:
        return lost == 0, 0
    for variable in candidates:
        net.votes[variable] = 0
    for terminal in terminals:
        if lost == 0:
            net.place[start:stop] = _UNSEEN
            _vote_for_bridges(net, working, start, terminal)
        elif net.via[terminal] == _UNSEEN:
            # A failed part is critical if it joins what the sources reach to what reaches every lost terminal.
            net.other_via[start:stop] = _UNSEEN
            _explore(net.backward, working, terminal, net.other_via, net.queue)
            for arc in net.onward.rows[net.onward.first[start] : net.onward.first[stop]]:
                net.votes[arc[_GUARD]] += net.via[arc[_TAIL]] != _UNSEEN and net.other_via[arc[_HEAD]] != _UNSEEN
    count = 0
    for variable in candidates:
        if net.votes[variable] >= max(lost, 1):
            critical[count], count = variable, count + 1
    return lost == 0, count


@subroutine
def _explore(arcs: Arcs, working: NDArray[np.uint8], start: int, via: Ints, queue: Ints) -> None:
    via[start], queue[0], head, tail = -1, start, 0, 1
    while head < tail:
        vertex, head = queue[head], head + 1
        for k in range(arcs.first[vertex], arcs.first[vertex + 1]):
            beyond = arcs.rows[k, _HEAD]
            if via[beyond] == _UNSEEN and working[arcs.rows[k, _GUARD]]:
                via[beyond], queue[tail], tail = k, beyond, tail + 1


@subroutine
def _vote_for_bridges(net: Graph, working: NDArray[np.uint8], start: int, terminal: int) -> None:
    """An arc of one path is on them all if no detour from before it rejoins the path after it."""
    arcs, length, vertex = net.onward, 0, terminal
    while vertex != start:  # places count back from the terminal
        net.place[vertex], net.path[length] = length, net.via[vertex]
        vertex, length = arcs.rows[net.via[vertex], _TAIL], length + 1
    net.place[start] = nearest = length
    for step in range(length - 1, -1, -1):
        net.queue[0], head, tail = arcs.rows[net.path[step], _TAIL], 0, 1
        while head < tail:
            vertex, head = net.queue[head], head + 1
            for k in range(arcs.first[vertex], arcs.first[vertex + 1]):
                beyond = arcs.rows[k, _HEAD]
                if k != net.path[step] and working[arcs.rows[k, _GUARD]]:
                    if net.place[beyond] == _UNSEEN:
                        net.place[beyond], net.queue[tail], tail = length, beyond, tail + 1
                    nearest = min(nearest, net.place[beyond])
        net.votes[arcs.rows[net.path[step], _GUARD]] += nearest > step
