"""A network's state and its critical parts by searching it, inside a kernel. Each terminal takes a few searches."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dstoch.core.jit import subroutine
from dstoch.repairable.structure import Reach

_TAIL, _HEAD, _GUARD = range(3)
_START = 0  # the vertex before all the sources
_UNSEEN = -2


class Arcs(NamedTuple):
    """Those that leave vertex v are the rows from `first[v]` to `first[v + 1]`."""

    first: NDArray[np.int64]
    rows: NDArray[np.int64]


class Graph(NamedTuple):
    """A junction that can fail is two vertices with an arc between them."""

    onward: Arcs
    backward: Arcs
    terminals: NDArray[np.int64]
    via: NDArray[np.int64]  # the arc by which the sources reach each vertex
    other_via: NDArray[np.int64]
    place: NDArray[np.int64]  # each vertex's on the path that is being examined
    path: NDArray[np.int64]
    queue: NDArray[np.int64]
    votes: NDArray[np.int64]  # for each variable: for how many terminals it is critical


def graph(network: Reach | None, variables: Sequence[int], always: int) -> Graph:
    """`variables` are the network's inputs, and `always` is a variable that never fails."""
    network = network or Reach((), (), (), (), ())
    guard, count = [*variables, always], len(network.guards)
    exits = [1 + j + count * (own >= 0) for j, own in enumerate(network.guards)]
    arcs = [(_START, 1 + source, always) for source in network.sources]
    arcs += [(1 + j, exits[j], guard[own]) for j, own in enumerate(network.guards) if own >= 0]
    for a, b, directed, own in network.links:
        arcs += [(exits[tail], 1 + head, guard[own]) for tail, head in ([(a, b)] if directed else [(a, b), (b, a)])]
    table, vertices = np.array(arcs, np.int64).reshape(-1, 3), 2 * count + 1

    def by_tail(rows: NDArray[np.int64]) -> Arcs:
        rows = np.ascontiguousarray(rows[np.argsort(rows[:, _TAIL], kind="stable")])
        return Arcs(np.searchsorted(rows[:, _TAIL], np.arange(vertices + 1)).astype(np.int64), rows)

    terminals = np.array([exits[terminal] for terminal in network.terminals], np.int64)
    via, other_via, place, path, queue = np.zeros((5, vertices), np.int64)
    onward, backward = by_tail(table), by_tail(table[:, [_HEAD, _TAIL, _GUARD]])
    return Graph(onward, backward, terminals, via, other_via, place, path, queue, np.zeros(always + 1, np.int64))


@subroutine
def search(net: Graph, working: NDArray[np.uint8], critical: NDArray[np.int64], wanted: bool) -> tuple[bool, int]:
    """Return whether every terminal is reached, and how many variables have been listed in `critical`."""
    _explore(net.onward, working, np.int64(_START), net.via, net.queue)
    lost = 0
    for terminal in net.terminals:
        lost += net.via[terminal] == _UNSEEN
    if not wanted:
        return lost == 0, 0
    net.votes[:] = 0
    for terminal in net.terminals:
        if lost == 0:
            _vote_for_bridges(net, working, terminal)
        elif net.via[terminal] == _UNSEEN:
            # A failed part is critical if it joins what the sources reach to what reaches every lost terminal.
            _explore(net.backward, working, terminal, net.other_via, net.queue)
            for arc in net.onward.rows:
                net.votes[arc[_GUARD]] += net.via[arc[_TAIL]] != _UNSEEN and net.other_via[arc[_HEAD]] != _UNSEEN
    count = 0
    for variable in range(len(net.votes) - 1):
        if net.votes[variable] >= max(lost, 1):
            critical[count], count = variable, count + 1
    return lost == 0, count


@subroutine
def _explore(
    arcs: Arcs, working: NDArray[np.uint8], start: int, via: NDArray[np.int64], queue: NDArray[np.int64]
) -> None:
    via[:] = _UNSEEN
    via[start], queue[0], head, tail = -1, start, 0, 1
    while head < tail:
        vertex, head = queue[head], head + 1
        for k in range(arcs.first[vertex], arcs.first[vertex + 1]):
            beyond = arcs.rows[k, _HEAD]
            if via[beyond] == _UNSEEN and working[arcs.rows[k, _GUARD]]:
                via[beyond], queue[tail], tail = k, beyond, tail + 1


@subroutine
def _vote_for_bridges(net: Graph, working: NDArray[np.uint8], terminal: int) -> None:
    """An arc of one path is on them all if no detour from before it rejoins the path after it."""
    arcs, length, vertex = net.onward, 0, terminal
    net.place[:] = _UNSEEN
    while vertex != _START:  # places count back from the terminal
        net.place[vertex], net.path[length] = length, net.via[vertex]
        vertex, length = arcs.rows[net.via[vertex], _TAIL], length + 1
    net.place[_START] = nearest = length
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
