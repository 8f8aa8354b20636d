"""A network's decision diagram, built edge by edge (after Sekine and Imai, 1995). No path is ever listed.

The frontier holds the junctions that have both decided and undecided links. All that matters of the past is who on
the frontier reaches whom. A state has a word for each place on the frontier, whose bits are the places that it reaches.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dstoch.structure.logic import Connectivity, Link

LOST, WON = 0, 1
_SOURCE, _TERMINAL = 0, 1  # the word of all the sources, and the bit of the terminal
_WIDEST = 64
_HOPELESS = 4  # times the budget
States = NDArray[np.unsignedinteger[Any]]


class TooLarge(Exception):
    """A diagram has outgrown its budget."""


class Layer(NamedTuple):
    """State s leads to `child[s, 0]` if the guard has failed and to `child[s, 1]` if not: LOST, WON, or 2 + a state."""

    guard: int
    child: NDArray[np.intp]


class Sweep(NamedTuple):
    """The junctions and links in the order of their decisions, and each junction's place on the frontier."""

    steps: list[int | Link]
    place: dict[int, int]
    last_step: dict[int, int]
    cost: float

    def guards(self, network: Connectivity) -> list[int]:
        guards = (step.guard if isinstance(step, Link) else network.guards[step] for step in self.steps)
        return [guard for guard in guards if guard >= 0]


def best_sweep(network: Connectivity) -> Sweep:
    """Try a few orders, and return the one that keeps the frontier narrowest."""
    neighbours: list[set[int]] = [set() for _ in network.guards]
    for link in network.links:
        neighbours[link.tail].add(link.head)
        neighbours[link.head].add(link.tail)
    outwards = _nearest_first(neighbours, network.sources[0])
    starts = dict.fromkeys((network.sources[0], network.terminals[0], outwards[-1]))
    orders = [_nearest_first(neighbours, start) for start in starts]
    orders += [list(_narrowest_first(neighbours, order)) for order in orders]
    # Taking each link with its later junction keeps only the hubs on the frontier, where many junctions share a few.
    orders += [_nearest_first(neighbours, min(range(len(neighbours)), key=lambda j: len(neighbours[j])))]
    sweeps = (_sweep(network, order, late=late) for late in (False, True) for order in orders)
    return min(sweeps, key=lambda sweep: sweep.cost)


def _nearest_first(neighbours: Sequence[set[int]], start: int) -> list[int]:
    found, seen = [start], {start}
    for junction in found:
        found += sorted(neighbours[junction] - seen)
        seen |= neighbours[junction]
    return found + [junction for junction in range(len(neighbours)) if junction not in seen]


def _narrowest_first(neighbours: Sequence[set[int]], order: list[int]) -> Iterator[int]:
    """Always take the junction that adds the fewest others to the frontier."""
    rank, touched, frontier = {junction: i for i, junction in enumerate(order)}, set[int](), set[int]()
    for start in order:
        if start not in touched:
            touched.add(start)
            frontier.add(start)
        while 0 < len(frontier) <= _WIDEST:
            yield (junction := min(frontier, key=lambda j: (len(neighbours[j] - touched), rank[j])))
            frontier = frontier - {junction} | neighbours[junction] - touched
            touched |= neighbours[junction]
    yield from sorted(frontier)


def _sweep(network: Connectivity, order: list[int], *, late: bool) -> Sweep:
    rank = {junction: i for i, junction in enumerate(order)}
    steps: list[int | Link] = []
    last_step: dict[int, int] = {}
    for link in sorted(network.links, key=lambda link: sorted((rank[link.tail], rank[link.head]), reverse=late)):
        steps += [*(junction for junction in link[:2] if junction not in last_step), link]
        last_step[link.tail] = last_step[link.head] = len(steps) - 1
    place, taken, cost = dict[int, int](), {_SOURCE, _TERMINAL}, 0.0
    for at, step in enumerate(steps):
        if isinstance(step, Link):
            cost += 3.0 ** min(len(taken), _WIDEST)
            taken -= {place[junction] for junction in step[:2] if last_step[junction] == at}
        else:
            place[step] = next(free for free in range(len(taken) + 1) if free not in taken)
            taken.add(place[step])
    return Sweep(steps, place, last_step, cost)


def layers(network: Connectivity, sweep: Sweep, terminal: int, budget: int) -> list[Layer]:
    """Return the decisions on whether one terminal is reached, first to last."""
    width = max(sweep.place.values()) + 1
    if width > _WIDEST:
        raise TooLarge
    states = np.zeros((1, width), np.min_scalar_type(2**width - 1))
    bit = [states.dtype.type(1 << place) for place in range(width)]
    to_come, found = {*network.sources, terminal} & sweep.place.keys(), []
    as_wide, whole_budget = _steps_as_wide(network, sweep), budget
    for at, step in enumerate(sweep.steps):
        working, leaving = states.copy(), []
        if isinstance(step, Link):
            guard, a, b = step.guard, sweep.place[step.tail], sweep.place[step.head]
            for tail, head in [(a, b)] if step.directed else [(a, b), (b, a)]:
                working |= np.where(working & bit[tail], working[:, head, None], 0)
            leaving = [sweep.place[junction] for junction in step[:2] if sweep.last_step[junction] == at]
        else:
            guard, a = network.guards[step], sweep.place[step]
            working[:, a] = bit[a] | (bit[_TERMINAL] if step == terminal else 0)
            working[:, _SOURCE] |= bit[a] if step in network.sources else 0
            to_come.discard(step)
        after = _tidied(np.concatenate([states if guard >= 0 else working, working]), leaving, bit)
        outcome = np.where(after[:, _SOURCE] & bit[_TERMINAL], WON, LOST)
        fed = (after[:, _SOURCE] != 0) | bool(to_come - {terminal})
        undecided = (outcome == LOST) & fed & ((after & bit[_TERMINAL]).any(axis=1) | (terminal in to_come))
        rows, numbers = np.unique(after[undecided].view(f"V{after.strides[0]}").ravel(), return_inverse=True)
        outcome[undecided] = 2 + numbers
        found.append(Layer(guard, outcome.reshape(2, -1).T))
        states = rows.view(after.dtype).reshape(-1, width)
        # While the frontier is no narrower, its states hardly get fewer. So a hopeless case shows early.
        if (budget := budget - len(states)) < 0 or len(states) * as_wide[at] > _HOPELESS * whole_budget:
            raise TooLarge
    return found


def _steps_as_wide(network: Connectivity, sweep: Sweep) -> list[int]:
    """Count for each step the links that follow before the frontier is narrower, or something else joins states."""
    widths, width = [], 0
    for at, step in enumerate(sweep.steps):
        width += -sum(sweep.last_step[junction] == at for junction in step[:2]) if isinstance(step, Link) else 1
        widths.append(width)
    counts, runs = [], np.zeros(max(widths) + 1, np.int64)  # a run for each width
    for step, width in zip(reversed(sweep.steps), reversed(widths), strict=True):
        counts.append(int(runs[width]))
        runs += isinstance(step, Link)
        # A perfect link, a one-way link and a new source can each make part of the past irrelevant.
        joins = (step.guard < 0 or step.directed) if isinstance(step, Link) else step in network.sources
        runs[0 if joins else width + 1 :] = 0
    return counts[::-1]


def _tidied(states: States, leaving: list[int], bit: Sequence[Any]) -> States:
    """Forget what can no longer matter, so that states with the same future become equal."""
    own, others = np.array(bit[2:]), states[:, 2:]
    others &= ~states[:, :1]  # to reach what a source reaches already is of no use
    others[:] = np.where(others & bit[_TERMINAL], own | bit[_TERMINAL], others)
    others[:] = np.where(states[:, :1] & own, own, others)
    for place in leaving:
        states[:, place] = 0
        states &= ~bit[place]
    return states
