"""Each module's reduced, ordered binary decision diagram, built with OxiDD and held in flat arrays."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from oxidd.bdd import BDDFunction, BDDManager
from oxidd.util import DDMemoryError

from dstoch.core.arrays import Ints
from dstoch.structure.frontier import TooLarge, best_sweep, layers
from dstoch.structure.logic import Connectivity, VotingGate, node_of
from dstoch.structure.modules import Module, uses

FAILED, WORKING = 0, 1  # the two terminal nodes
_FIRST_BUDGET = 80_000  # nodes

os.environ.setdefault("OXIDD_STACK_SIZE", str(2**26))  # its default of 1 GB trips a queue's limit on memory


class Diagram(NamedTuple):
    """Node 2 + i asks about input `asks[i]`, and leads to `child[i, 0]` if that has failed and to `child[i, 1]` if not.

    Each node comes after its children. `order` has the inputs from the root down.
    """

    asks: Ints
    child: Ints
    root: int
    order: Sequence[int]


def diagram_of(module: Module, most_nodes: int) -> Diagram:
    """Raise TooLarge if every order that is tried needs more than `most_nodes` at once."""
    if vote := module.vote:
        return _of_vote(vote, most_nodes)
    if isinstance(module.body, Connectivity):
        return _of_network(module.body, most_nodes)
    # No one order suits all structures, and a bad one is worse by far. So they compete, on a budget that grows.
    orders, budget = list(_orders(module, module.body)), _FIRST_BUDGET
    while True:
        budget, headway = min(budget, most_nodes), []
        for order in orders:
            attempt = _Attempt(order, budget)
            try:
                return attempt.run(partial(_of_gates, module, module.body))
            except TooLarge:
                headway.append(attempt.done)
        if budget == most_nodes:
            raise TooLarge
        ranked = [order for _, order in sorted(zip(headway, orders, strict=True), key=lambda pair: -pair[0])]
        orders, budget = ranked[:2], 8 * budget


def _of_vote(vote: VotingGate, most_nodes: int) -> Diagram:
    """A node stands for the numbers of failed and of working inputs so far."""
    spare = len(vote.inputs) - vote.needed + 1
    if (size := vote.needed * spare) > most_nodes:
        raise TooLarge
    number = np.arange(size)
    may_fail, wanted = np.divmod(number, vote.needed)  # each less one
    literals = np.array(vote.inputs)[::-1][may_fail + wanted]
    child = np.stack([np.where(may_fail, number + 2 - vote.needed, FAILED), np.where(wanted, number + 1, WORKING)], 1)
    child[literals < 0] = child[literals < 0, ::-1]
    return Diagram(np.maximum(literals, ~literals), child, size + 1, [node_of(x) for x in vote.inputs])


class _Attempt:
    """One order on one budget. Garbage is collected at set points only, so the outcome never depends on timing."""

    def __init__(self, order: Sequence[int], budget: int) -> None:
        self.order, self.budget, self.done = order, budget, 0
        self._collect_at, self._collections = budget // 2, 0

    def run(self, build: Callable[["_Attempt"], BDDFunction]) -> Diagram:
        # The library starts its own collector when it is nearly full, which is beyond the budget.
        self.manager = BDDManager(self.budget * 9 // 8 + 2 * len(self.order) + 1024, max(self.budget // 16, 1024), 1)
        numbers = self.manager.add_vars(len(self.order))
        self.inputs = {i: self.manager.var(number) for i, number in zip(self.order, numbers, strict=True)}
        try:
            root = build(self)
        except DDMemoryError:
            raise TooLarge from None
        asks, child, (top,) = flattened([root], (self.manager.false(), self.manager.true()), self.order)
        return Diagram(asks, child, top, self.order)

    def checked(self, function: BDDFunction) -> BDDFunction:
        self.done += 1
        nodes = self.manager.approx_num_inner_nodes()
        if nodes > self.budget or self.manager.gc_count() > self._collections:
            raise TooLarge
        if nodes > self._collect_at:
            self.manager.gc()
            self._collections += 1
            self._collect_at = self.manager.approx_num_inner_nodes() + self.budget // 4
        return function


def _orders(module: Module, gates: Sequence[VotingGate]) -> Iterator[list[int]]:
    """Walk the gates depth first, which keeps related inputs together. The walks differ in what they take first."""
    count, users = len(module.inputs), uses(module)
    weight, depth = [1.0] * count, [0] * count
    for gate in gates:
        weight.append(sum(weight[node_of(x)] for x in gate.inputs))
        depth.append(1 + max(depth[node_of(x)] for x in gate.inputs))
    preferences: list[Callable[[int], Any]] = [
        lambda i: i < count,
        lambda i: (i < count, -users[i], -depth[i]),
        lambda _: 0,
        lambda i: (-users[i], weight[i]),
        lambda i: -weight[i],
        lambda i: weight[i],
    ]
    tried = []
    for preference in preferences:
        seen, waiting = dict[int, None](), [count + len(gates) - 1]
        while waiting:
            if (i := waiting.pop()) not in seen:
                seen[i] = None
                waiting += sorted(map(node_of, gates[i - count].inputs), key=preference)[::-1] if i >= count else []
        if (order := [i for i in seen if i < count]) not in tried:
            tried.append(order)
            yield order


def _of_gates(module: Module, gates: Sequence[VotingGate], attempt: _Attempt) -> BDDFunction:
    built, users, manager = dict(attempt.inputs), uses(module), attempt.manager
    for number, gate in enumerate(gates, len(module.inputs)):
        # The lowest input comes first, so that each new one lies above what has been built and costs little.
        inputs = sorted((built[x] if x >= 0 else ~built[~x] for x in gate.inputs), key=lambda f: -(f.node_level() or 0))
        for i in map(node_of, gate.inputs):
            users[i] -= 1
            if not users[i]:
                del built[i]
        at_least = {0: manager.true()}  # of the inputs so far
        for done, works in enumerate(inputs, 1):
            counts = range(max(1, gate.needed - (len(inputs) - done)), min(done, gate.needed) + 1)
            at_least = {0: manager.true()} | {
                count: attempt.checked(_one_more(works, at_least, count)) for count in counts
            }
        built[number] = at_least[gate.needed]
    return built[number]


def _one_more(works: BDDFunction, at_least: dict[int, BDDFunction], count: int) -> BDDFunction:
    if count not in at_least:
        return works & at_least[count - 1]
    return works | at_least[count] if count == 1 else works.ite(at_least[count - 1], at_least[count])


def _of_network(network: Connectivity, most_nodes: int) -> Diagram:
    sweep = best_sweep(network)

    def build(attempt: _Attempt) -> BDDFunction:
        ends, every = [attempt.manager.false(), attempt.manager.true()], attempt.manager.true()
        for terminal in network.terminals:
            below = ends
            for guard, child in reversed(layers(network, sweep, terminal, attempt.budget)):
                if guard < 0:
                    below = ends + [below[i] for i in child[:, 1].tolist()]
                else:
                    choose = attempt.inputs[guard].ite
                    below = ends + [choose(below[working], below[failed]) for failed, working in child.tolist()]
            every = attempt.checked(every & below[2])
        return every

    with contextlib.suppress(TooLarge):  # a small budget is quicker to set up
        return _Attempt(sweep.guards(network), min(_FIRST_BUDGET, most_nodes)).run(build)
    return _Attempt(sweep.guards(network), most_nodes).run(build)


def flattened(roots: Sequence[Any], terminals: tuple[Any, Any], order: Sequence[int]) -> tuple[Ints, Ints, list[int]]:
    """Copy diagrams of the library's, binary or zero-suppressed, into `asks` and `child`, and number their roots."""
    number = {node: place for place, node in enumerate(dict.fromkeys([*terminals, *roots]))}
    found, levels, children = list(number)[2:], [], []
    for node in found:
        levels.append(node.node_var())
        for below in node.cofactors():
            children.append(place := number.setdefault(below, size := len(number)))
            if place == size:
                found.append(below)
    level = np.array(levels, np.int64)
    lowest_first = np.argsort(-level, kind="stable")
    new = np.arange(len(number))
    new[2 + lowest_first] = 2 + np.arange(len(found))
    child = new[np.array(children, np.int64).reshape(-1, 2)[lowest_first, ::-1]]
    return np.array(order, np.int64)[level[lowest_first]], child, [int(new[number[root]]) for root in roots]
