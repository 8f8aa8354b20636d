"""Whether a module that is no single vote works, and which of its inputs are critical to it, inside a kernel.

It is read off the module's diagram. Where that was too large, it comes from the gates or the network themselves.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dstoch.core.arrays import Bools, Ints
from dstoch.core.jit import inline, subroutine
from dstoch.structure.diagram import FAILED, WORKING
from dstoch.structure.logic import Connectivity, node_of
from dstoch.structure.system import CompiledStructure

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


def graph(networks: Mapping[int, tuple[Sequence[int], Connectivity]], modules: int, always: int) -> Graph:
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


_DIAGRAM, _GATES, _NETWORK = range(3)


class Walks(NamedTuple):
    nodes: NDArray[np.uint32]  # the variable that each asks about, and its child if that has failed and if not
    known: Ints  # for each node: twice the evaluation in which it was last reached, plus its outcome
    asked: Ints  # for each variable: twice the evaluation that last asked about it
    latest: Ints  # the same for each module


class Gates(NamedTuple):
    """The gates' states follow the variables' in `working`. Each state's users are literals of the gates."""

    first_user: Ints
    users: Ints
    surplus: Ints  # of true inputs over those needed
    queued: Bools
    queue: Ints


class Evaluators(NamedTuple):
    """Module m has the inputs from `starts[m]` to `starts[m + 1]`, and its output is the node or gate `roots[m]`."""

    kinds: Ints
    monotone: Bools
    roots: Ints
    starts: Ints
    inputs: Ints
    critical: Ints  # where an evaluation lists what it finds
    criticality: bool  # whether it is wanted
    walks: Walks
    gates: Gates
    network: Graph


def evaluators(system: CompiledStructure, *, criticality: bool) -> Evaluators:
    modules, states = system.modules, len(system.names) + len(system.modules) + 1
    kinds, roots = np.zeros((2, len(modules)), np.int64)
    nodes, size, networks = [np.zeros((2, 3), np.uint32)], 2, {}
    users, surplus = [list[int]() for _ in range(states)], list[int]()
    for m, (module, diagram) in enumerate(zip(modules, system.diagrams, strict=True)):
        if module.vote:
            continue
        if diagram:
            child = diagram.child + (size - 2) * (diagram.child > WORKING)
            nodes.append(np.column_stack([np.array(module.inputs)[diagram.asks], child]).astype(np.uint32))
            roots[m], size = diagram.root + (size - 2) * (diagram.root > WORKING), size + len(child)
        elif isinstance(module.body, Connectivity):
            kinds[m], networks[m] = _NETWORK, (module.inputs, module.body)
        else:
            places = [*module.inputs, *range(len(users), len(users) + len(module.body))]
            for gate in module.body:
                for x in gate.inputs:
                    users[places[node_of(x)]].append(len(surplus) if x >= 0 else ~len(surplus))
                users.append([])
                surplus.append(sum(x >= 0 for x in gate.inputs) - gate.needed)  # as if everything were true
            kinds[m], roots[m] = _GATES, places[-1]

    def joined(lists: list[list[int]]) -> tuple[Ints, Ints]:
        return np.cumsum([0, *map(len, lists)]), np.array([x for some in lists for x in some], np.int64)

    walks = Walks(np.concatenate(nodes), *(np.zeros(count, np.int64) for count in (size, states, len(modules))))
    queue = np.zeros(1 << len(surplus).bit_length(), np.int64)
    gates = Gates(*joined(users), np.array(surplus, np.int64), np.zeros(len(surplus), np.bool_), queue)
    monotone, inputs = np.array([module.is_monotone for module in modules]), [list(m.inputs) for m in modules]
    critical, network = np.zeros(states, np.int64), graph(networks, len(modules), states - 1)
    return Evaluators(kinds, monotone, roots, *joined(inputs), critical, criticality, walks, gates, network)


@inline
def note_change(found: Evaluators, working: NDArray[np.uint8], m: int, changed: int) -> bool:
    """Take in that an input has changed, or with -1 that nothing is known yet. Say whether that can matter."""
    if found.kinds[m] == _GATES and changed >= 0:
        _spread(found.gates, working, changed)
    elif found.kinds[m] == _GATES:
        _begin(found, working, m)
    return bool(changed < 0 or found.kinds[m] != _DIAGRAM or found.walks.asked[changed] == found.walks.latest[m])


@inline
def evaluate(found: Evaluators, working: NDArray[np.uint8], m: int) -> tuple[bool, int]:
    """Return whether the module works, and how many inputs have been listed as critical."""
    if found.kinds[m] == _DIAGRAM:
        return _walk(found, working, m)
    if found.kinds[m] == _GATES:
        return _try_each(found, working, m)
    candidates = found.inputs[found.starts[m] : found.starts[m + 1] if found.criticality else 0]
    return search(found.network, m, working, candidates, found.critical)


@inline
def _walk(found: Evaluators, working: NDArray[np.uint8], m: int) -> tuple[bool, int]:
    """Only an input on the diagram's path can be critical, and without negation only if its state is the module's (10).

    It is critical if the branch not taken ends differently.
    """
    walks, node, count = found.walks, np.uint32(found.roots[m]), 0
    walks.known[FAILED] += 2
    walks.known[WORKING], walks.latest[m] = walks.known[FAILED] + 1, walks.known[FAILED]
    works = _outcome(walks, working, node)
    while found.criticality and node > WORKING:
        variable = walks.nodes[node, 0]
        state = working[variable]
        if state == works or not found.monotone[m]:
            found.critical[count] = variable
            count += _outcome(walks, working, walks.nodes[node, np.uint8(2 - state)]) != works
        node = walks.nodes[node, np.uint8(1 + state)]
    return works == 1, count


@inline
def _outcome(walks: Walks, working: NDArray[np.uint8], start: np.uint32) -> int:
    """Follow the diagram to a node whose outcome is known, and note that outcome along the way."""
    now, node = walks.known[FAILED], start
    while walks.known[node] < now:
        node = walks.nodes[node, np.uint8(1 + working[walks.nodes[node, 0]])]
    outcome, node = walks.known[node], start
    while walks.known[node] < now:
        walks.known[node], walks.asked[walks.nodes[node, 0]] = outcome, now
        node = walks.nodes[node, np.uint8(1 + working[walks.nodes[node, 0]])]
    return int(outcome - now)


@subroutine
def _begin(found: Evaluators, working: NDArray[np.uint8], m: int) -> None:
    """The counts were made as if every input and gate were true. Correct them for those that are not."""
    gates, first = found.gates, len(working) - len(found.gates.surplus)
    for variable in found.inputs[found.starts[m] : found.starts[m + 1]]:
        if not working[variable]:
            _spread(gates, working, variable)
    for gate in range(first, found.roots[m] + 1):
        if working[gate] != (gates.surplus[gate - first] >= 0):
            working[gate] ^= 1
            _spread(gates, working, gate)


@subroutine
def _spread(gates: Gates, working: NDArray[np.uint8], changed: int) -> None:
    """Pass a change on to the gates that it reaches."""
    first, mask, head, tail = len(working) - len(gates.surplus), len(gates.queue) - 1, 0, 0
    while changed >= 0:
        step = 2 * np.int64(working[changed]) - 1
        for k in range(gates.first_user[changed], gates.first_user[changed + 1]):
            gate = max(gates.users[k], ~gates.users[k])
            gates.surplus[gate] += step if gates.users[k] >= 0 else -step
            if working[first + gate] != (gates.surplus[gate] >= 0) and not gates.queued[gate]:
                gates.queued[gate], gates.queue[tail & mask], tail = True, gate, tail + 1
        changed = -1
        while changed < 0 and head < tail:
            gate, head = gates.queue[head & mask], head + 1
            gates.queued[gate] = False
            if working[first + gate] != (gates.surplus[gate] >= 0):
                changed = first + gate
                working[changed] ^= 1


@subroutine
def _try_each(found: Evaluators, working: NDArray[np.uint8], m: int) -> tuple[bool, int]:
    works, count = working[found.roots[m]], 0
    for k in range(found.starts[m], found.starts[m + 1] if found.criticality else 0):
        variable = found.inputs[k]
        if working[variable] == works or not found.monotone[m]:  # (10)
            found.critical[count] = variable
            for _ in range(2):  # there and back
                working[variable] ^= 1
                _spread(found.gates, working, variable)
                count += working[found.roots[m]] != works
    return works == 1, count
