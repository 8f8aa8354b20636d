"""This module builds a module's reduced, ordered binary decision diagram with OxiDD, and holds it in flat arrays.

Gates are combined from the bottom up. A network's diagram is built edge by edge, without listing paths (after Sekine
and Imai, 1995). Its frontier holds the junctions that have both decided and undecided links. All that matters of the
decisions so far is which junctions on the frontier reach which. A state records that: it has a word for each place on
the frontier, whose bits are the places that it reaches.
"""

import contextlib
import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from oxidd.bdd import BDDFunction, BDDManager
from oxidd.util import DDMemoryError
from oxidd.zbdd import ZBDDFunction

from dstoch.core.arrays import Ints
from dstoch.structure.logic import Connectivity, Link, VotingGate, node_of
from dstoch.structure.modules import Module

FAILED, WORKING = 0, 1  # the two terminal nodes
_FIRST_BUDGET = 80_000  # nodes
_Functions = Sequence[BDDFunction | ZBDDFunction]

os.environ.setdefault("OXIDD_STACK_SIZE", str(2**26))  # its default of 1 GB trips a job queue's memory limit


class Diagram(NamedTuple):
    """A binary decision diagram says whether a module works, by testing one input at each node.

    Node 2 + i tests the input `node_inputs[i]`, and leads to `child[i, 0]` if that has failed and to `child[i, 1]` if
    not. Each node comes after its children. `order` has the inputs from the root down.
    """

    node_inputs: Ints
    child: Ints
    root: int
    order: Sequence[int]

    def renumber(self, shift: int) -> tuple[Ints, int]:
        """Return `child` and `root` with the inner nodes moved up by `shift`, to follow those of other diagrams."""
        child = np.where(self.child > WORKING, self.child + shift, self.child)
        return child, self.root + shift if self.root > WORKING else self.root


def build_diagram(module: Module, max_nodes: int) -> Diagram:
    """Build a module's diagram. Raise `DiagramTooLarge` if every order tried needs over `max_nodes` at once."""
    if vote := module.vote:
        return _build_vote(vote, max_nodes)
    if isinstance(module.body, Connectivity):
        return _build_network(module.body, max_nodes)
    # No one order suits all structures, and a bad one is worse by far. So they compete, on a budget that grows.
    orders, budget = list(_candidate_orders(module, module.body)), _FIRST_BUDGET
    while True:
        budget, progress = min(budget, max_nodes), []
        for order in orders:
            attempt = _BuildAttempt(order, budget)
            try:
                return attempt.run(partial(_build_gates, module, module.body))
            except DiagramTooLarge:
                progress.append(attempt.done)
        if budget == max_nodes:
            raise DiagramTooLarge
        ranked = [order for _, order in sorted(zip(progress, orders, strict=True), key=lambda pair: -pair[0])]
        orders, budget = ranked[:2], 8 * budget


def _build_vote(vote: VotingGate, max_nodes: int) -> Diagram:
    """Build a voting gate's diagram directly. A node stands for the numbers of failed and working inputs so far."""
    spare = len(vote.inputs) - vote.needed + 1
    if (size := vote.needed * spare) > max_nodes:
        raise DiagramTooLarge
    number = np.arange(size)
    may_fail, wanted = np.divmod(number, vote.needed)  # each less one
    literals = np.array(vote.inputs)[::-1][may_fail + wanted]
    child = np.stack([np.where(may_fail, number + 2 - vote.needed, FAILED), np.where(wanted, number + 1, WORKING)], 1)
    child[literals < 0] = child[literals < 0, ::-1]
    return Diagram(np.maximum(literals, ~literals), child, size + 1, [node_of(x) for x in vote.inputs])


class _BuildAttempt:
    """An attempt builds a diagram in one variable order, within a budget of nodes.

    Garbage is collected at set points only, so the outcome never depends on timing. `done` counts the operations
    completed, by which failed attempts are ranked.
    """

    def __init__(self, order: Sequence[int], budget: int) -> None:
        self.order, self.budget, self.done = order, budget, 0
        self._collect_at, self._collections = budget // 2, 0

    def run(self, build: Callable[["_BuildAttempt"], BDDFunction]) -> Diagram:
        # The library starts its own collector when it is nearly full, which is beyond the budget.
        self.manager = BDDManager(self.budget * 9 // 8 + 2 * len(self.order) + 1024, max(self.budget // 16, 1024), 1)
        numbers = self.manager.add_vars(len(self.order))
        self.inputs = {i: self.manager.var(number) for i, number in zip(self.order, numbers, strict=True)}
        try:
            root = build(self)
        except DDMemoryError:
            raise DiagramTooLarge from None
        node_inputs, child, (top,) = to_arrays([root], (self.manager.false(), self.manager.true()), self.order)
        return Diagram(node_inputs, child, top, self.order)

    def check_budget(self, function: BDDFunction) -> BDDFunction:
        """Count one operation and pass its result on, or raise `DiagramTooLarge` if the budget is spent."""
        self.done += 1
        nodes = self.manager.approx_num_inner_nodes()
        if nodes > self.budget or self.manager.gc_count() > self._collections:
            raise DiagramTooLarge
        if nodes > self._collect_at:
            self.manager.gc()
            self._collections += 1
            self._collect_at = self.manager.approx_num_inner_nodes() + self.budget // 4
        return function


def _candidate_orders(module: Module, gates: Sequence[VotingGate]) -> Iterator[list[int]]:
    """Yield distinct variable orders, from depth-first walks that differ in which input they take first.

    A depth-first order keeps related inputs together.
    """
    count, users = len(module.inputs), Counter(node_of(x) for gate in gates for x in gate.inputs)
    weight, depth = [1.0] * count, [0] * count
    for gate in gates:
        weight.append(sum(weight[node_of(x)] for x in gate.inputs))
        depth.append(1 + max(depth[node_of(x)] for x in gate.inputs))
    preferences: list[Callable[[int], tuple[float, ...]]] = [
        lambda i: (i < count,),
        lambda i: (i < count, -users[i], -depth[i]),
        lambda _: (),
        lambda i: (-users[i], weight[i]),
        lambda i: (-weight[i],),
        lambda i: (weight[i],),
    ]
    tried = []
    for preference in preferences:
        seen, stack = dict[int, None](), [count + len(gates) - 1]
        while stack:
            if (i := stack.pop()) not in seen:
                seen[i] = None
                if i >= count:
                    stack += sorted(map(node_of, gates[i - count].inputs), key=preference)[::-1]
        if (order := [i for i in seen if i < count]) not in tried:
            tried.append(order)
            yield order


def _build_gates(module: Module, gates: Sequence[VotingGate], attempt: _BuildAttempt) -> BDDFunction:
    """Build the gates' functions from the bottom up, releasing each after its last use, and return the top one."""
    built, users = dict(attempt.inputs), Counter(node_of(x) for gate in gates for x in gate.inputs)
    for number, gate in enumerate(gates, len(module.inputs)):
        # The lowest input comes first, so that each new one lies above what has been built and costs little.
        inputs = sorted((built[x] if x >= 0 else ~built[~x] for x in gate.inputs), key=lambda f: -(f.node_level() or 0))
        for i in map(node_of, gate.inputs):
            users[i] -= 1
            if not users[i]:
                del built[i]
        at_least = {0: attempt.manager.true()}  # of the inputs so far
        for done, works in enumerate(inputs, 1):
            counts = range(max(1, gate.needed - (len(inputs) - done)), min(done, gate.needed) + 1)
            at_least = {k: attempt.check_budget(_add_vote_input(works, at_least, k)) for k in counts}
            at_least[0] = attempt.manager.true()
        built[number] = at_least[gate.needed]
    return built[number]


def _add_vote_input(works: BDDFunction, at_least: dict[int, BDDFunction], count: int) -> BDDFunction:
    """Return the function "at least `count` inputs work" after one more input, from those before it."""
    if count not in at_least:
        return works & at_least[count - 1]
    return works | at_least[count] if count == 1 else works.ite(at_least[count - 1], at_least[count])


def _build_network(network: Connectivity, max_nodes: int) -> Diagram:
    """Build a network's diagram, as the conjunction of one diagram for each terminal."""
    edge_order = choose_edge_order(network)
    decided = (x.input_index if isinstance(x, Link) else network.junction_inputs[x] for x in edge_order.steps)
    order = [index for index in decided if index >= 0]

    def build(attempt: _BuildAttempt) -> BDDFunction:
        ends, every = [attempt.manager.false(), attempt.manager.true()], attempt.manager.true()
        for terminal in network.terminals:
            below = ends
            for input_index, child in reversed(build_layers(network, edge_order, terminal, attempt.budget)):
                if input_index < 0:
                    below = ends + [below[i] for i in child[:, 1].tolist()]
                else:
                    choose = attempt.inputs[input_index].ite
                    below = ends + [choose(below[working], below[failed]) for failed, working in child.tolist()]
            every = attempt.check_budget(every & below[2])
        return every

    with contextlib.suppress(DiagramTooLarge):  # a small budget is quicker to set up
        return _BuildAttempt(order, min(_FIRST_BUDGET, max_nodes)).run(build)
    return _BuildAttempt(order, max_nodes).run(build)


def to_arrays(roots: _Functions, ends: _Functions, order: Sequence[int]) -> tuple[Ints, Ints, list[int]]:
    """Copy OxiDD diagrams, binary or zero-suppressed, into `node_inputs`, `child` and the roots' numbers.

    `ends` are the two terminal nodes.
    """
    number = {node: place for place, node in enumerate(dict.fromkeys([*ends, *roots]))}
    found, levels, children = list(number)[2:], [], []
    for node in found:
        levels.append(node.node_var())
        for below in node.cofactors() or ():
            children.append(place := number.setdefault(below, size := len(number)))
            if place == size:
                found.append(below)
    level = np.array(levels, np.int64)
    lowest_first = np.argsort(-level, kind="stable")
    new = np.arange(len(number))
    new[2 + lowest_first] = 2 + np.arange(len(found))
    child = new[np.array(children, np.int64).reshape(-1, 2)[lowest_first, ::-1]]
    return np.array(order, np.int64)[level[lowest_first]], child, [int(new[number[root]]) for root in roots]


_SOURCE, _TERMINAL = 0, 1  # the word of all the sources, and the bit of the terminal
_MAX_WIDTH = 64
_GIVE_UP_FACTOR = 4  # give up once the states to come are expected to be this many times the budget
States = NDArray[np.unsignedinteger]


class DiagramTooLarge(Exception):
    """A decision diagram needs more nodes than are allowed."""


class EdgeOrder(NamedTuple):
    """This is an order in which to decide a network's junctions and links.

    `place` has each junction's place on the frontier, and `last_step` the step after which it leaves. `widths` has the
    number of junctions on the frontier after each step, and `cost` is a rough count of the states.
    """

    steps: list[int | Link]
    place: dict[int, int]
    last_step: dict[int, int]
    widths: list[int]
    cost: float


def choose_edge_order(network: Connectivity) -> EdgeOrder:
    """Try a few orders, and return the one that keeps the frontier narrowest."""
    neighbours: list[set[int]] = [set() for _ in network.junction_inputs]
    for link in network.links:
        neighbours[link.tail].add(link.head)
        neighbours[link.head].add(link.tail)
    outwards = _breadth_first(neighbours, network.sources[0])
    starts = dict.fromkeys((network.sources[0], network.terminals[0], outwards[-1]))
    orders = [_breadth_first(neighbours, start) for start in starts]
    orders += [list(_narrowest_first(neighbours, order)) for order in orders]
    # Taking each link with its later junction keeps only the hubs on the frontier, where many junctions share a few.
    orders += [_breadth_first(neighbours, min(range(len(neighbours)), key=lambda j: len(neighbours[j])))]
    candidates = (_order_edges(network, order, late=late) for late in (False, True) for order in orders)
    return min(candidates, key=lambda edge_order: edge_order.cost)


def _breadth_first(neighbours: Sequence[set[int]], start: int) -> list[int]:
    """List the junctions by their distance from `start`, with the unreachable ones last."""
    found, seen = [start], {start}
    for junction in found:
        found += sorted(neighbours[junction] - seen)
        seen |= neighbours[junction]
    return found + [junction for junction in range(len(neighbours)) if junction not in seen]


def _narrowest_first(neighbours: Sequence[set[int]], order: list[int]) -> Iterator[int]:
    """Order the junctions greedily, always taking the one that adds the fewest others to the frontier."""
    rank, touched, frontier = {junction: i for i, junction in enumerate(order)}, set[int](), set[int]()
    for start in order:
        if start not in touched:
            touched.add(start)
            frontier.add(start)
        while 0 < len(frontier) <= _MAX_WIDTH:
            yield (junction := min(frontier, key=lambda j: (len(neighbours[j] - touched), rank[j])))
            frontier = frontier - {junction} | neighbours[junction] - touched
            touched |= neighbours[junction]
    yield from sorted(frontier)


def _order_edges(network: Connectivity, order: list[int], *, late: bool) -> EdgeOrder:
    """Order the links by their earlier junction in `order`, or with `late` by their later one."""
    rank = {junction: i for i, junction in enumerate(order)}
    steps: list[int | Link] = []
    last_step: dict[int, int] = {}
    for link in sorted(network.links, key=lambda link: sorted((rank[link.tail], rank[link.head]), reverse=late)):
        steps += [*(junction for junction in link[:2] if junction not in last_step), link]
        last_step[link.tail] = last_step[link.head] = len(steps) - 1
    place, taken, widths, cost = dict[int, int](), {_SOURCE, _TERMINAL}, [], 0.0
    for at, step in enumerate(steps):
        if isinstance(step, Link):
            cost += 3.0 ** min(len(taken), _MAX_WIDTH)
            taken -= {place[junction] for junction in step[:2] if last_step[junction] == at}
        else:
            place[step] = next(free for free in range(len(taken) + 1) if free not in taken)
            taken.add(place[step])
        widths.append(len(taken) - 2)
    return EdgeOrder(steps, place, last_step, widths, cost)


def build_layers(network: Connectivity, edge_order: EdgeOrder, terminal: int, budget: int) -> list[tuple[int, Ints]]:
    """Return the layers that decide whether one terminal is reached, first to last.

    A layer is the decision on one link or junction, as `(input_index, child)`. State s leads to `child[s, 0]` if the
    input has failed and to `child[s, 1]` if not. A child is FAILED, WORKING, or 2 plus the number of a state of the
    next layer. Raise `DiagramTooLarge` if the layers would have more than `budget` states.
    """
    width = max(edge_order.place.values()) + 1
    if width > _MAX_WIDTH:
        raise DiagramTooLarge
    states = np.zeros((1, width), np.min_scalar_type(2**width - 1))
    bit = [states.dtype.type(1 << place) for place in range(width)]
    to_come, found = {*network.sources, terminal} & edge_order.place.keys(), []
    as_wide, whole_budget = _count_steps_as_wide(network, edge_order), budget
    for at, step in enumerate(edge_order.steps):
        working, leaving = states.copy(), []
        if isinstance(step, Link):
            input_index, a, b = step.input_index, edge_order.place[step.tail], edge_order.place[step.head]
            for tail, head in [(a, b)] if step.directed else [(a, b), (b, a)]:
                working |= np.where(working & bit[tail], working[:, head, None], 0)
            leaving = [edge_order.place[junction] for junction in step[:2] if edge_order.last_step[junction] == at]
        else:
            input_index, a = network.junction_inputs[step], edge_order.place[step]
            working[:, a] = bit[a] | (bit[_TERMINAL] if step == terminal else 0)
            working[:, _SOURCE] |= bit[a] if step in network.sources else 0
            to_come.discard(step)
        after = _normalise(np.concatenate([states if input_index >= 0 else working, working]), leaving, bit)
        outcome = np.where(after[:, _SOURCE] & bit[_TERMINAL], WORKING, FAILED)
        has_source = (after[:, _SOURCE] != 0) | bool(to_come - {terminal})
        undecided = (outcome == FAILED) & has_source & ((after & bit[_TERMINAL]).any(axis=1) | (terminal in to_come))
        rows, numbers = np.unique(after[undecided].view(f"V{after.strides[0]}").ravel(), return_inverse=True)
        outcome[undecided] = 2 + numbers
        found.append((input_index, outcome.reshape(2, -1).T))
        states = rows.view(after.dtype).reshape(-1, width)
        # While the frontier is no narrower, its states hardly get fewer. So a hopeless case shows early.
        if (budget := budget - len(states)) < 0 or len(states) * as_wide[at] > _GIVE_UP_FACTOR * whole_budget:
            raise DiagramTooLarge
    return found


def _count_steps_as_wide(network: Connectivity, edge_order: EdgeOrder) -> list[int]:
    """Count for each step the links that follow before the frontier is narrower, or something else joins states."""
    counts, runs = [], np.zeros(max(edge_order.widths) + 1, np.int64)  # a run for each width
    for step, width in zip(reversed(edge_order.steps), reversed(edge_order.widths), strict=True):
        counts.append(int(runs[width]))
        runs += isinstance(step, Link)
        # A perfect link, a one-way link and a new source can each make part of the past irrelevant.
        joins = (step.input_index < 0 or step.directed) if isinstance(step, Link) else step in network.sources
        runs[0 if joins else width + 1 :] = 0
    return counts[::-1]


def _normalise(states: States, leaving: list[int], bit: Sequence[np.unsignedinteger]) -> States:
    """Forget what can no longer matter, so that states with the same future become equal."""
    own, others = np.array(bit[2:]), states[:, 2:]
    others &= ~states[:, :1]  # to reach what a source reaches already is of no use
    others[:] = np.where(others & bit[_TERMINAL], own | bit[_TERMINAL], others)
    others[:] = np.where(states[:, :1] & own, own, others)
    for place in leaving:
        states[:, place] = 0
        states &= ~bit[place]
    return states
