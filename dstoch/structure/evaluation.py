"""This module finds, inside a kernel, whether a module works and which of its inputs are critical to it.

It serves the modules that are more than one voting gate. The answer is read off the module's decision diagram. Where
that was too large to build, it comes from updating the gates, or from a few searches of the network for each terminal.
`working` holds the state of every variable: 1 if it works and 0 if not.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dstoch.core.arrays import Bools, Ints
from dstoch.core.jit import inline, subroutine
from dstoch.structure.diagram import FAILED, WORKING
from dstoch.structure.logic import Connectivity, node_of
from dstoch.structure.system import CompiledStructure

_TAIL, _HEAD, _VARIABLE = range(3)
_UNSEEN = -2


class Arcs(NamedTuple):
    """This is an adjacency list. The arcs that leave vertex v are the rows from `first[v]` to `first[v + 1]`."""

    first: Ints
    rows: Ints


class NetworkArrays(NamedTuple):
    """These arrays hold the networks that have no diagram, and the scratch space to search them.

    A junction that can fail is two vertices with an arc between them.
    """

    onward: Arcs
    backward: Arcs
    spans: Ints  # each module's range of vertices, whose first leads to its sources, and of terminals
    terminals: Ints
    via: Ints  # the arc by which the sources reach each vertex
    other_via: Ints  # the same for the search backwards from a terminal
    place: Ints  # each vertex's position on the path that is being examined
    path: Ints
    queue: Ints
    hits: Ints  # for each variable: for how many terminals it is critical


def _build_networks(system: CompiledStructure, networks: dict[int, Connectivity], always: int) -> NetworkArrays:
    """Lay out networks, given by their modules' numbers, side by side. The variable `always` never fails."""
    arcs, terminals, vertices = list[tuple[int, int, int]](), list[int](), 0
    spans = np.zeros((len(system.modules), 4), np.int64)
    for m, network in networks.items():
        variable_of, count, first = [*system.modules[m].inputs, always], len(network.junction_inputs), vertices + 1
        exits = [first + j + (count if own >= 0 else 0) for j, own in enumerate(network.junction_inputs)]
        arcs += [(vertices, first + source, always) for source in network.sources]
        arcs += [(first + j, exits[j], variable_of[own]) for j, own in enumerate(network.junction_inputs) if own >= 0]
        for a, b, directed, own in network.links:
            ways = [(a, b)] if directed else [(a, b), (b, a)]
            arcs += [(exits[tail], first + head, variable_of[own]) for tail, head in ways]
        spans[m] = vertices, first + 2 * count, len(terminals), len(terminals) + len(network.terminals)
        terminals, vertices = terminals + [exits[terminal] for terminal in network.terminals], first + 2 * count
    table = np.array(arcs, np.int64).reshape(-1, 3)

    def by_tail(rows: Ints) -> Arcs:
        rows = np.ascontiguousarray(rows[np.argsort(rows[:, _TAIL], kind="stable")])
        return Arcs(np.searchsorted(rows[:, _TAIL], np.arange(vertices + 1)).astype(np.int64), rows)

    via, other_via, place, path, queue = np.zeros((5, vertices), np.int64)
    onward, backward = by_tail(table), by_tail(table[:, [_HEAD, _TAIL, _VARIABLE]])
    ends, hits = np.array(terminals, np.int64), np.zeros(always + 1, np.int64)
    return NetworkArrays(onward, backward, spans, ends, via, other_via, place, path, queue, hits)


@subroutine
def _search_network(
    net: NetworkArrays, m: int, working: NDArray[np.uint8], candidates: Ints, critical: Ints
) -> tuple[bool, int]:
    """Return whether module m reaches every terminal, and how many of `candidates` have been listed in `critical`."""
    start, stop, terminals = net.spans[m, 0], net.spans[m, 1], net.terminals[net.spans[m, 2] : net.spans[m, 3]]
    net.via[start:stop] = _UNSEEN
    _breadth_first(net.onward, working, start, net.via, net.queue)
    lost = 0
    for terminal in terminals:
        lost += net.via[terminal] == _UNSEEN
    if len(candidates) == 0:
        return lost == 0, 0
    for variable in candidates:
        net.hits[variable] = 0
    for terminal in terminals:
        if lost == 0:
            net.place[start:stop] = _UNSEEN
            _count_bridges(net, working, start, terminal)
        elif net.via[terminal] == _UNSEEN:
            # A failed part is critical if it joins what the sources reach to what reaches every lost terminal.
            net.other_via[start:stop] = _UNSEEN
            _breadth_first(net.backward, working, terminal, net.other_via, net.queue)
            for arc in net.onward.rows[net.onward.first[start] : net.onward.first[stop]]:
                net.hits[arc[_VARIABLE]] += net.via[arc[_TAIL]] != _UNSEEN and net.other_via[arc[_HEAD]] != _UNSEEN
    count = 0
    for variable in candidates:
        if net.hits[variable] >= max(lost, 1):
            critical[count], count = variable, count + 1
    return lost == 0, count


@subroutine
def _breadth_first(arcs: Arcs, working: NDArray[np.uint8], start: int, via: Ints, queue: Ints) -> None:
    """Visit all that `start` reaches over working arcs, and note in `via` the arc by which each vertex is reached."""
    via[start], queue[0], head, tail = -1, start, 0, 1
    while head < tail:
        vertex, head = queue[head], head + 1
        for k in range(arcs.first[vertex], arcs.first[vertex + 1]):
            beyond = arcs.rows[k, _HEAD]
            if via[beyond] == _UNSEEN and working[arcs.rows[k, _VARIABLE]]:
                via[beyond], queue[tail], tail = k, beyond, tail + 1


@subroutine
def _count_bridges(net: NetworkArrays, working: NDArray[np.uint8], start: int, terminal: int) -> None:
    """Add a hit for each arc that lies on every path to a terminal.

    An arc of one path is on them all if no detour from before it rejoins the path after it.
    """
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
                if k != net.path[step] and working[arcs.rows[k, _VARIABLE]]:
                    if net.place[beyond] == _UNSEEN:
                        net.place[beyond], net.queue[tail], tail = length, beyond, tail + 1
                    nearest = min(nearest, net.place[beyond])
        net.hits[arcs.rows[net.path[step], _VARIABLE]] += nearest > step


_DIAGRAM, _GATES, _NETWORK = range(3)


class DiagramArrays(NamedTuple):
    """These arrays hold the modules' decision diagrams, and what the latest evaluations found in them."""

    nodes: NDArray[np.uint32]  # the variable that each tests, and its child if that has failed and if not
    known: Ints  # for each node: twice the evaluation in which it was last reached, plus its outcome
    tested: Ints  # for each variable: twice the evaluation that last tested it
    latest: Ints  # the same for each module


class GateArrays(NamedTuple):
    """These arrays hold the gates of the modules that have no diagram.

    The gates' states follow the variables' in `working`. `users` lists for each state the gates that it enters, as
    literals, starting at `first_user`.
    """

    first_user: Ints
    users: Ints
    surplus: Ints  # of true inputs over those needed
    queued: Bools
    queue: Ints


class Evaluators(NamedTuple):
    """This record holds all that a kernel needs to evaluate the modules.

    Module m has the `inputs` from `starts[m]` to `starts[m + 1]`, and its output is the node or gate `roots[m]`.
    """

    kinds: Ints
    monotone: Bools
    roots: Ints
    starts: Ints
    inputs: Ints
    critical: Ints  # where an evaluation lists the critical inputs
    criticality: bool  # whether the critical inputs are wanted
    diagrams: DiagramArrays
    gates: GateArrays
    network: NetworkArrays


def build_evaluators(system: CompiledStructure, *, criticality: bool) -> Evaluators:
    """Lay out each module that is more than one voting gate, as a diagram, as gates or as a network."""
    modules, states = system.modules, len(system.names) + len(system.modules) + 1
    kinds, roots = np.zeros((2, len(modules)), np.int64)
    nodes, size, networks = [np.zeros((2, 3), np.uint32)], 2, {}
    users, surplus = [list[int]() for _ in range(states)], list[int]()
    for m, (module, diagram) in enumerate(zip(modules, system.diagrams, strict=True)):
        if module.vote:
            continue
        if diagram:
            child, roots[m] = diagram.renumber(size - 2)
            nodes.append(np.column_stack([np.array(module.inputs)[diagram.node_inputs], child]).astype(np.uint32))
            size += len(child)
        elif isinstance(module.body, Connectivity):
            kinds[m], networks[m] = _NETWORK, module.body
        else:
            places = [*module.inputs, *range(len(users), len(users) + len(module.body))]
            for gate in module.body:
                for x in gate.inputs:
                    users[places[node_of(x)]].append(len(surplus) if x >= 0 else ~len(surplus))
                users.append([])
                surplus.append(sum(x >= 0 for x in gate.inputs) - gate.needed)  # as if everything were true
            kinds[m], roots[m] = _GATES, places[-1]

    def concatenate(lists: list[list[int]]) -> tuple[Ints, Ints]:
        return np.cumsum([0, *map(len, lists)]), np.array([x for some in lists for x in some], np.int64)

    diagrams = DiagramArrays(np.concatenate(nodes), *(np.zeros(n, np.int64) for n in (size, states, len(modules))))
    queue = np.zeros(1 << len(surplus).bit_length(), np.int64)
    gates = GateArrays(*concatenate(users), np.array(surplus, np.int64), np.zeros(len(surplus), np.bool_), queue)
    monotone, inputs = np.array([module.is_monotone for module in modules]), [list(m.inputs) for m in modules]
    critical, network = np.zeros(states, np.int64), _build_networks(system, networks, states - 1)
    return Evaluators(kinds, monotone, roots, *concatenate(inputs), critical, criticality, diagrams, gates, network)


@inline
def note_change(evaluators: Evaluators, working: NDArray[np.uint8], m: int, changed: int) -> bool:
    """Record that an input of module m has changed, and say whether the module must be evaluated again.

    `changed` is -1 at the start, when nothing is known yet.
    """
    if evaluators.kinds[m] == _GATES and changed >= 0:
        _update_gates(evaluators.gates, working, changed)
    elif evaluators.kinds[m] == _GATES:
        _initialise_gates(evaluators, working, m)
    diagrams = evaluators.diagrams
    return bool(changed < 0 or evaluators.kinds[m] != _DIAGRAM or diagrams.tested[changed] == diagrams.latest[m])


@inline
def evaluate(evaluators: Evaluators, working: NDArray[np.uint8], m: int) -> tuple[bool, int]:
    """Return whether the module works, and how many inputs have been listed as critical."""
    if evaluators.kinds[m] == _DIAGRAM:
        return _walk_diagram(evaluators, working, m)
    if evaluators.kinds[m] == _GATES:
        return _toggle_each_input(evaluators, working, m)
    candidates = evaluators.inputs[evaluators.starts[m] : evaluators.starts[m + 1] if evaluators.criticality else 0]
    return _search_network(evaluators.network, m, working, candidates, evaluators.critical)


@inline
def _walk_diagram(evaluators: Evaluators, working: NDArray[np.uint8], m: int) -> tuple[bool, int]:
    """Evaluate a module from its decision diagram.

    Only an input on the path taken can be critical, and it is if the other branch ends differently. Without negation,
    its state must also equal the module's (Huseby et al. (2010), equation 10).
    """
    diagrams, node, count = evaluators.diagrams, np.uint32(evaluators.roots[m]), 0
    diagrams.known[FAILED] += 2
    diagrams.known[WORKING], diagrams.latest[m] = diagrams.known[FAILED] + 1, diagrams.known[FAILED]
    works = _follow_diagram(diagrams, working, node)
    while evaluators.criticality and node > WORKING:
        variable = diagrams.nodes[node, 0]
        state = working[variable]
        if state == works or not evaluators.monotone[m]:
            evaluators.critical[count] = variable
            count += _follow_diagram(diagrams, working, diagrams.nodes[node, np.uint8(2 - state)]) != works
        node = diagrams.nodes[node, np.uint8(1 + state)]
    return works == 1, count


@inline
def _follow_diagram(diagrams: DiagramArrays, working: NDArray[np.uint8], start: np.uint32) -> int:
    """Follow the diagram to a node whose outcome is known, and note that outcome along the way."""
    now, node = diagrams.known[FAILED], start
    while diagrams.known[node] < now:
        node = diagrams.nodes[node, np.uint8(1 + working[diagrams.nodes[node, 0]])]
    outcome, node = diagrams.known[node], start
    while diagrams.known[node] < now:
        diagrams.known[node], diagrams.tested[diagrams.nodes[node, 0]] = outcome, now
        node = diagrams.nodes[node, np.uint8(1 + working[diagrams.nodes[node, 0]])]
    return int(outcome - now)


@subroutine
def _initialise_gates(evaluators: Evaluators, working: NDArray[np.uint8], m: int) -> None:
    """Correct the gates' counts, which start as if every input and gate were true, for those that are not."""
    gates, first = evaluators.gates, len(working) - len(evaluators.gates.surplus)
    for variable in evaluators.inputs[evaluators.starts[m] : evaluators.starts[m + 1]]:
        if not working[variable]:
            _update_gates(gates, working, variable)
    for gate in range(first, evaluators.roots[m] + 1):
        if working[gate] != (gates.surplus[gate - first] >= 0):
            working[gate] ^= 1
            _update_gates(gates, working, gate)


@subroutine
def _update_gates(gates: GateArrays, working: NDArray[np.uint8], changed: int) -> None:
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
def _toggle_each_input(evaluators: Evaluators, working: NDArray[np.uint8], m: int) -> tuple[bool, int]:
    """Evaluate a module from its gates, finding the critical inputs by toggling each in turn."""
    works, count = working[evaluators.roots[m]], 0
    for k in range(evaluators.starts[m], evaluators.starts[m + 1] if evaluators.criticality else 0):
        variable = evaluators.inputs[k]
        if working[variable] == works or not evaluators.monotone[m]:  # as in `_walk_diagram`
            evaluators.critical[count] = variable
            for _ in range(2):  # toggle it, and toggle it back
                working[variable] ^= 1
                _update_gates(evaluators.gates, working, variable)
                count += working[evaluators.roots[m]] != works
    return works == 1, count
