"""This module is the simulation kernel for any system: many components, negation, hidden failures and repair crews.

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
from dstoch.methods.renewal import curves, histories
from dstoch.methods.renewal.components import ComponentProcess
from dstoch.methods.renewal.histories import KIND_SHIFT, TIME_SHIFT, EventMerger, Histories, PathSetup, merge_events
from dstoch.methods.renewal.tallies import DOWN_SO_FAR, PathTotals, Tallies, accumulate, compute_curves, curve_at
from dstoch.structure import criticality
from dstoch.structure.criticality import CLOCK, COLUMNS, IS_CRITICAL, CriticalityClocks, GroupTables, toggle_component

_EMPTY = 2**63 - 1
_FEW_CYCLES, _CYCLES = 8, 32  # drawn at once
_QUEUED = 256  # events put in order at once
_START_STATE = 4  # a source of randomness, after those of the durations
_RANK_SHIFT, _NO_CREW = 49, -1


class KernelState(NamedTuple):
    """This record holds the state of a path: the system, the coming events and the repair crews.

    `events` and `waiting` are tournament trees, with a leaf for each component and the least of all at position 1.
    Where `merger` has components, it orders the events in their place.
    """

    system: CriticalityClocks
    histories: Histories
    merger: EventMerger
    ordered: Ints  # the next events
    periods: Ints  # (real or fictive, component, period): lives and repairs in turn, in ticks
    cursor: NDArray[np.uint64]  # (component, 2): the next of its periods, and how many are drawn
    events: Ints
    waiting: Ints  # for a crew, by rank and then by arrival
    ranks: Ints  # of the components' priorities, or _NO_CREW
    crews: int
    counts: Ints  # of the crews that are idle, and of the arrivals in their queue
    starts_failed: Floats
    tests: Floats  # the first and the interval, in ticks; or zeros


def build_state(
    system: CriticalityClocks, components: Sequence[ComponentProcess], crews: int | None, tick: float, *, merged: bool
) -> KernelState:
    """Allocate a kernel's state, with every component working.

    Events can be `merged` only if each component starts new and its repairs start at once.
    """
    n, ranks = len(components), np.unique([component.priority for component in components], return_inverse=True)[1]
    events, waiting = np.zeros((2, 2 << (n - 1).bit_length()), np.int64)
    merger = EventMerger.allocate(n if merged else 0)
    return KernelState(
        system,
        Histories.allocate(n) if merged else Histories.allocate(1)._replace(drawn=np.zeros(n, np.int64)),
        merger,
        np.zeros(max(len(merger.taken), _QUEUED), np.int64),
        np.zeros((2, 0 if merged else n, 2 * _CYCLES), np.int64),
        np.zeros((n, 2), np.uint64),
        events,
        waiting,
        np.where([bool(crews) and c.needs_crew for c in components], ranks, _NO_CREW).astype(np.int64),
        crews or 0,
        np.zeros(2, np.int64),
        np.array([component.starts_failed for component in components], np.float64),
        np.minimum(np.array([c.tests or (0, 0) for c in components]) / tick, 1e16),
    )


@kernel
def simulate_batch(
    setup: PathSetup,
    table: InverseTable,
    state: KernelState,
    tallies: Tallies,
    replications: Ints,
    totals: PathTotals,
    sums: Floats,
    downtime: Floats,
) -> None:
    """Add each replication's curves to `totals` and to the batch's `sums`, and give its downtime in ticks."""
    for path, replication in enumerate(replications):
        _start_path(setup, table, state, tallies, replication)
        _run_path(setup, table, state, tallies, replication)
        downtime[path] = compute_curves(setup, tallies)
        accumulate(tallies.vector, totals, sums)


@subroutine
def _start_path(setup: PathSetup, table: InverseTable, state: KernelState, tallies: Tallies, replication: int) -> None:
    """Reset the state, and draw each component's initial state and first event."""
    state.events[:], state.waiting[:] = _EMPTY, _EMPTY
    state.counts[0], state.counts[1] = state.crews, 0
    histories.restart_merger(state.merger, state.histories)
    for k in range(len(setup.keys)):
        i, failed = uint64(k), False
        if state.starts_failed[i] > 0:
            high, low, _, _ = random_words(setup.keys[i], replication, _START_STATE, 0)
            failed = uniform(high, low) < state.starts_failed[i]
        if state.system.working[i] == failed:  # as the last path left it
            toggle_component(state.system, i, int64(0))
        state.histories.drawn[i], tallies.running[DOWN_SO_FAR, i] = 0, failed
        if not len(state.merger.cursor):
            _draw_periods(setup, table, state, replication, k)
            state.cursor[i, 0] = failed
            _begin_period(setup, state, tallies, i, int64(0))
    criticality.reset_clocks(state.system.cells, state.system.groups)


@subroutine
def _run_path(setup: PathSetup, table: InverseTable, state: KernelState, tallies: Tallies, replication: int) -> None:
    """Follow one path to the horizon, interval by interval."""
    system, ordered, n, top, at, count = state.system, state.ordered, len(setup.keys), state.system.root - 1, 0, 0
    for j in range(len(tallies.flag_time)):
        end, tally = setup.grid[j], tallies.tally
        down_for = (1 - int64(system.working[top])) * (end - setup.grid[j - 1]) if j else 0
        while at == count or ordered[at] >> TIME_SHIFT <= end:
            if at < count:
                done, change = _apply_events(system, ordered[at:count], tally[j], end)
                at, down_for = at + done, down_for + change
            elif len(state.merger.cursor):
                at, count = 0, merge_events(setup, table, state.histories, state.merger, tally, replication, ordered)
            else:
                at, count = 0, _pop_events(setup, table, state, tallies, replication)
        tallies.flag_time[j, n] = down_for
        tallies.curves[j, curves.SystemCurve.DOWN.value] = 1 - int64(system.working[top])
        if setup.curves:
            _sample(setup, system.cells, system.groups, tallies, j)


@subroutine
def _apply_events(system: CriticalityClocks, events: Ints, tally: Floats, end: int) -> tuple[int, int]:
    """Apply the events up to an interval's end. Return their number, and what they add to its downtime."""
    if system.cells.shape[1] != COLUMNS or tally.shape[1] != curves.TALLIES:  # so the compiler takes these as constants
        return len(events), 0
    top, down_for = uint64(system.root - 1), 0
    worked = int64(system.working[top])
    for done, event in enumerate(events):
        time, i = event >> TIME_SHIFT, uint64(event & histories.COMPONENT_MASK)
        if time > end:
            return done, down_for
        if system.evaluators.criticality:
            kind = uint64(system.working[i])  # a component that works can only fail
            tally[i, uint64(curves.COUNT) + kind] += 1
            tally[i, uint64(curves.AREA) + kind] += end - time
        if toggle_component(system, i, time) and system.working[top] != worked:
            tally[i, curves.CAUSED + histories.FAILURE] += worked  # under negation, even by a repair
            down_for, worked = down_for + (2 * worked - 1) * (end - time), 1 - worked
    return len(events), down_for


@subroutine
def _pop_events(setup: PathSetup, table: InverseTable, state: KernelState, tallies: Tallies, replication: int) -> int:
    """Take the next events from the priority queue, assigning crews and scheduling what follows each.

    They go to `state.ordered`, and their number is returned. After the path's last comes one beyond the horizon.
    """
    for count in range(_QUEUED):
        event = state.ordered[count] = state.events[1]
        time, kind, i = event >> TIME_SHIFT, event >> KIND_SHIFT & 1, uint64(event & histories.COMPONENT_MASK)
        if time > setup.grid[-2]:
            return count + 1
        if state.cursor[i, 0] == state.cursor[i, 1]:
            _draw_periods(setup, table, state, replication, int64(i))
        if state.ranks[i] != _NO_CREW:
            if kind == histories.FAILURE and not _request_crew(state, i):
                continue
            if kind == histories.REPAIR:
                _release_crew(setup, state, tallies, time)
        if state.tests[i, 1] > 0 and kind == histories.FAILURE:  # a hidden failure
            time = _detection_time(state.tests[i, 0], state.tests[i, 1], time)
        _begin_period(setup, state, tallies, i, time)
    return _QUEUED


@inline
def _request_crew(state: KernelState, i: np.uint64) -> bool:
    """Take an idle crew for component i and return True, or else put it in the queue for one."""
    if state.counts[0]:
        state.counts[0] -= 1
        return True
    state.counts[1] += 1
    _set_leaf(state.waiting, i, state.ranks[i] << _RANK_SHIFT | state.counts[1] << KIND_SHIFT | int64(i))
    _set_leaf(state.events, i, _EMPTY)
    return False


@inline
def _release_crew(setup: PathSetup, state: KernelState, tallies: Tallies, time: int) -> None:
    """Send a crew that has finished to the first waiting component, or leave it idle."""
    if state.waiting[1] == _EMPTY:
        state.counts[0] += 1
    else:
        served = uint64(state.waiting[1] & histories.COMPONENT_MASK)
        _set_leaf(state.waiting, served, _EMPTY)
        _begin_period(setup, state, tallies, served, time)


@inline
def _detection_time(first: float, interval: float, failure: int) -> int:
    """Return the tick after the next test, so that a sample at a test's own time still sees the failure."""
    return int(first + max(math.ceil((failure - first) / interval), 0) * interval + 0.5) + 1


@inline
def _set_leaf(tournament: Ints, i: np.uint64, value: int) -> None:
    """Set component i's leaf of a tournament tree, and update the minima above it."""
    at = uint64(len(tournament) >> 1) + i
    tournament[at] = value
    while at > uint64(1):
        value, at = min(value, tournament[at ^ uint64(1)]), at >> uint64(1)
        tournament[at] = value


@inline
def _begin_period(setup: PathSetup, state: KernelState, tallies: Tallies, i: np.uint64, start: int) -> None:
    """Start component i's next life or repair at `start`, and schedule its end."""
    never, at = setup.grid[-2] + 1, state.cursor[i, 0]
    kind, length = histories.REPAIR if at & uint64(1) else histories.FAILURE, state.periods[0, i, at]
    state.cursor[i, 0] = at + uint64(1)
    _set_leaf(state.events, i, min(start + length, never) << TIME_SHIFT | kind << KIND_SHIFT | int64(i))
    if setup.curves == curves.WITH_NATVIG:
        fictive_end = min(start + max(state.periods[1, i, at], length), never)
        histories.tally_fictive_end(setup, tallies.tally, int64(i), kind, fictive_end)


@subroutine
def _draw_periods(setup: PathSetup, table: InverseTable, state: KernelState, replication: int, i: int) -> None:
    """Draw component i's next lives and repairs: only a few, if it is expected to need few more."""
    many_remain = setup.cycle_rates[i] * setup.grid[-2] > state.histories.drawn[i] + 2 * _FEW_CYCLES
    count = _CYCLES if many_remain else _FEW_CYCLES
    histories.draw_durations(setup, table, state.histories, replication, i, count)
    for fictive in range(2 if setup.curves == curves.WITH_NATVIG else 1):
        periods = state.periods[fictive, i]
        lives, repairs = state.histories.ticks[2 * fictive], state.histories.ticks[2 * fictive + 1]
        for c in range(count):
            periods[2 * c], periods[2 * c + 1] = lives[c], repairs[c]
    state.histories.drawn[i] += count
    state.cursor[i, 0], state.cursor[i, 1] = 0, 2 * count


@subroutine
def _sample(setup: PathSetup, cells: Ints, groups: GroupTables, tallies: Tallies, j: int) -> None:
    """Record each component's criticality at the end of interval j, and its critical time during it."""
    criticality.read_all_clocks(cells, groups, setup.grid[j])
    n, row, length = len(setup.keys), tallies.curves[j], setup.grid[j] - setup.grid[j - 1] if j else 1
    for i in range(n):
        row[uint64(curves.SYSTEM_CURVES + i)] = cells[i, IS_CRITICAL]
        tallies.flag_time[j, i] = cells[i, CLOCK] + cells[i, CLOCK + 1]
        if setup.curves == curves.WITH_CREWS:
            row[curve_at(curves.DOWN_AND_CRITICAL, i, n)] = cells[i, CLOCK] / length
        cells[i, CLOCK] = cells[i, CLOCK + 1] = 0
