"""The path simulator for any system: many components, negation, hidden failures and repair crews.

It gives the same bits as the kernel for small systems. tests/reference/event_queue.py is its slow twin.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import int64, uint64
from numpy.typing import NDArray

from dstoch.core.arrays import Floats, Ints
from dstoch.core.inversion import InverseTable
from dstoch.core.jit import inline, kernel, subroutine
from dstoch.core.streams import random_words, uniform
from dstoch.methods.renewal.components import ComponentProcess
from dstoch.methods.renewal.curves import (
    AREA,
    CAUSED,
    COUNT,
    DOWN_AND_CRITICAL,
    SYSTEM_CURVES,
    TALLIES,
    WITH_CREWS,
    WITH_NATVIG,
    SystemCurve,
)
from dstoch.methods.renewal.histories import (
    COMPONENT_MASK,
    FAILURE,
    KIND_SHIFT,
    REPAIR,
    TIME_SHIFT,
    Histories,
    Merger,
    Schedule,
    draw_durations,
    end_fictive,
    histories,
    merge,
    merger,
    restart,
)
from dstoch.methods.renewal.tallies import DOWN_SO_FAR, Tallies, Totals, accumulate, curve_at, draw_curves
from dstoch.structure.criticality import (
    CLOCK,
    COLUMNS,
    NOW,
    Clocks,
    Groups,
    clocks,
    flip,
    read_all,
    reset_clocks,
    settle,
)
from dstoch.structure.system import CompiledStructure

_NONE = 2**63 - 1
_FEW_CYCLES, _CYCLES = 8, 32  # drawn at once
_QUEUED = 256  # events put in order at once
_START_STATE = 4  # a source of randomness, after those of the durations
_RANK_SHIFT, _NO_CREW = 49, -1


class KernelState(NamedTuple):
    """`events` and `waiting` are tournaments: a leaf for each component, and the least of all at position 1.

    Where `merger` has components, it orders the events in their place.
    """

    system: Clocks
    own: Histories
    merger: Merger
    ordered: Ints  # the next events
    periods: Ints  # (real or fictive, component, period): lives and repairs in turn, in ticks
    cursor: NDArray[np.uint64]  # (component, 2): the next of its periods, and how many are drawn
    events: Ints
    waiting: Ints  # for a crew, by rank and then by arrival
    ranks: Ints
    crews: int
    counts: Ints  # of the crews that are idle, and of the arrivals in their queue
    starts_failed: Floats
    tests: Floats  # the first and the interval, in ticks; or zeros


def plant(
    system: CompiledStructure,
    units: Sequence[ComponentProcess],
    crews: int | None,
    tick: float,
    *,
    criticality: bool,
    merged: bool,
) -> KernelState:
    """Events can be `merged` only if each component starts new and is repaired at once."""
    n, ranks = len(units), np.unique([unit.priority for unit in units], return_inverse=True)[1]
    events, waiting = np.zeros((2, 2 << (n - 1).bit_length()), np.int64)
    merging = merger(n * merged)
    made = KernelState(
        clocks(system, criticality=criticality, grouped=not crews),
        histories(n) if merged else histories(1)._replace(drawn=np.zeros(n, np.int64)),
        merging,
        np.zeros(max(len(merging.taken), _QUEUED), np.int64),
        np.zeros((2, 0 if merged else n, 2 * _CYCLES), np.int64),
        np.zeros((n, 2), np.uint64),
        events,
        waiting,
        np.where([bool(crews) and unit.needs_crew for unit in units], ranks, _NO_CREW).astype(np.int64),
        crews or 0,
        np.zeros(2, np.int64),
        np.array([unit.starts_failed for unit in units], np.float64),
        np.minimum(np.array([unit.tests or (0, 0) for unit in units]) / tick, 1e16),
    )
    _settle(made.system)
    return made


@kernel
def _settle(system: Clocks) -> None:
    settle(system)


@kernel
def simulate_batch(
    plan: Schedule,
    laws: InverseTable,
    plant: KernelState,
    work: Tallies,
    replications: Ints,
    totals: Totals,
    sums: Floats,
    downtime: Floats,
) -> None:
    """Add each replication's curves to `totals` and to the batch's `sums`, and give its downtime in ticks."""
    for path, replication in enumerate(replications):
        _start(plan, laws, plant, work, replication)
        _follow(plan, laws, plant, work, replication)
        downtime[path] = draw_curves(plan, work)
        accumulate(work.vector, totals, sums)


@subroutine
def _start(plan: Schedule, laws: InverseTable, plant: KernelState, work: Tallies, replication: int) -> None:
    plant.events[:], plant.waiting[:] = _NONE, _NONE
    plant.counts[0], plant.counts[1] = plant.crews, 0
    restart(plant.merger, plant.own)
    for k in range(len(plan.keys)):
        i, failed = uint64(k), False
        if plant.starts_failed[i] > 0:
            high, low, _, _ = random_words(plan.keys[i], replication, _START_STATE, 0)
            failed = uniform(high, low) < plant.starts_failed[i]
        if plant.system.working[i] == failed:  # as the last path left it
            flip(plant.system, i, int64(0))
        plant.own.drawn[i], work.running[DOWN_SO_FAR, i] = 0, failed
        if not len(plant.merger.cursor):
            _draw(plan, laws, plant, replication, k)
            plant.cursor[i, 0] = failed
            _begin_period(plan, plant, work, i, int64(0))
    reset_clocks(plant.system.cells, plant.system.groups)


@subroutine
def _follow(plan: Schedule, laws: InverseTable, plant: KernelState, work: Tallies, replication: int) -> None:
    system, ordered, n, top, at, count = plant.system, plant.ordered, len(plan.keys), plant.system.world - 1, 0, 0
    for j in range(len(work.exposure)):
        end = plan.grid[j]
        down_for = (1 - int64(system.working[top])) * (end - plan.grid[j - 1]) if j else 0
        while at == count or ordered[at] >> TIME_SHIFT <= end:
            if at < count:
                done, change = _apply(system, ordered[at:count], work.tally[j], end)
                at, down_for = at + done, down_for + change
            elif len(plant.merger.cursor):
                at, count = 0, merge(plan, laws, plant.own, plant.merger, work.tally, replication, ordered)
            else:
                at, count = 0, _from_the_queue(plan, laws, plant, work, replication)
        work.exposure[j, n] = down_for
        work.curves[j, SystemCurve.DOWN.value] = 1 - int64(system.working[top])
        if plan.curves:
            _sample(plan, system.cells, system.groups, work, j)


@subroutine
def _apply(system: Clocks, events: Ints, tally: Floats, end: int) -> tuple[int, int]:
    """Follow the events up to an interval's end. Return their number, and what they add to its downtime."""
    if system.cells.shape[1] != COLUMNS or tally.shape[1] != TALLIES:  # so the compiler takes these as constants
        return len(events), 0
    top, down_for = uint64(system.world - 1), 0
    worked = int64(system.working[top])
    for done, event in enumerate(events):
        time, i = event >> TIME_SHIFT, uint64(event & COMPONENT_MASK)
        if time > end:
            return done, down_for
        if system.others.criticality:
            kind = uint64(system.working[i])  # a component that works can only fail
            tally[i, uint64(COUNT) + kind] += 1
            tally[i, uint64(AREA) + kind] += end - time
        if flip(system, i, time) and system.working[top] != worked:
            tally[i, CAUSED + FAILURE] += worked  # under negation, even by a repair
            down_for, worked = down_for + (2 * worked - 1) * (end - time), 1 - worked
    return len(events), down_for


@subroutine
def _from_the_queue(plan: Schedule, laws: InverseTable, plant: KernelState, work: Tallies, replication: int) -> int:
    """Put the next events in order, and return how many. After the path's last comes one beyond the horizon."""
    for count in range(_QUEUED):
        event = plant.ordered[count] = plant.events[1]
        time, kind, i = event >> TIME_SHIFT, event >> KIND_SHIFT & 1, uint64(event & COMPONENT_MASK)
        if time > plan.grid[-2]:
            return count + 1
        if plant.cursor[i, 0] == plant.cursor[i, 1]:
            _draw(plan, laws, plant, replication, int64(i))
        if plant.ranks[i] != _NO_CREW:
            if kind == FAILURE and not _finds_a_crew(plant, i):
                continue
            if kind == REPAIR:
                _release_crew(plan, plant, work, time)
        hidden = plant.tests[i, 1] > 0 and kind == FAILURE
        _begin_period(plan, plant, work, i, _found_at(plant.tests[i, 0], plant.tests[i, 1], time) if hidden else time)
    return _QUEUED


@inline
def _finds_a_crew(plant: KernelState, i: np.uint64) -> bool:
    """Take an idle crew, or else join those that wait."""
    if plant.counts[0]:
        plant.counts[0] -= 1
        return True
    plant.counts[1] += 1
    _enter(plant.waiting, i, plant.ranks[i] << _RANK_SHIFT | plant.counts[1] << KIND_SHIFT | int64(i))
    _enter(plant.events, i, _NONE)
    return False


@inline
def _release_crew(plan: Schedule, plant: KernelState, work: Tallies, time: int) -> None:
    if plant.waiting[1] == _NONE:
        plant.counts[0] += 1
    else:
        served = uint64(plant.waiting[1] & COMPONENT_MASK)
        _enter(plant.waiting, served, _NONE)
        _begin_period(plan, plant, work, served, time)


@inline
def _found_at(first: float, interval: float, failure: int) -> int:
    """Return the tick after the next test, so that a sample at a test's own time still sees the failure."""
    return int(first + max(math.ceil((failure - first) / interval), 0) * interval + 0.5) + 1


@inline
def _enter(tournament: Ints, i: np.uint64, value: int) -> None:
    at = uint64(len(tournament) >> 1) + i
    tournament[at] = value
    while at > uint64(1):
        value, at = min(value, tournament[at ^ uint64(1)]), at >> uint64(1)
        tournament[at] = value


@inline
def _begin_period(plan: Schedule, plant: KernelState, work: Tallies, i: np.uint64, start: int) -> None:
    never, at = plan.grid[-2] + 1, plant.cursor[i, 0]
    kind, length = REPAIR if at & uint64(1) else FAILURE, plant.periods[0, i, at]
    plant.cursor[i, 0] = at + uint64(1)
    _enter(plant.events, i, min(start + length, never) << TIME_SHIFT | kind << KIND_SHIFT | int64(i))
    if plan.curves == WITH_NATVIG:
        end_fictive(plan, work.tally, int64(i), kind, min(start + max(plant.periods[1, i, at], length), never))


@subroutine
def _draw(plan: Schedule, laws: InverseTable, plant: KernelState, replication: int, i: int) -> None:
    count = _CYCLES if plan.cycle_rates[i] * plan.grid[-2] > plant.own.drawn[i] + 2 * _FEW_CYCLES else _FEW_CYCLES
    draw_durations(plan, laws, plant.own, replication, i, count)
    for fictive in range(2 if plan.curves == WITH_NATVIG else 1):
        periods, lives, repairs = (
            plant.periods[fictive, i],
            plant.own.ticks[2 * fictive],
            plant.own.ticks[2 * fictive + 1],
        )
        for c in range(count):
            periods[2 * c], periods[2 * c + 1] = lives[c], repairs[c]
    plant.own.drawn[i] += count
    plant.cursor[i, 0], plant.cursor[i, 1] = 0, 2 * count


@subroutine
def _sample(plan: Schedule, cells: Ints, groups: Groups, work: Tallies, j: int) -> None:
    read_all(cells, groups, plan.grid[j])
    n, row, length = len(plan.keys), work.curves[j], plan.grid[j] - plan.grid[j - 1] if j else 1
    for i in range(n):
        row[uint64(SYSTEM_CURVES + i)], work.exposure[j, i] = cells[i, NOW], cells[i, CLOCK] + cells[i, CLOCK + 1]
        if plan.curves == WITH_CREWS:
            row[curve_at(DOWN_AND_CRITICAL, i, n)] = cells[i, CLOCK] / length
        cells[i, CLOCK] = cells[i, CLOCK + 1] = 0
