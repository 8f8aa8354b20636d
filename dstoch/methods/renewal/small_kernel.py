"""This module is the simulation kernel for small coherent systems, whose states are all tabulated beforehand.

A sorted queue in SIMD registers merges the components' events without a branch. tests/reference/event_queue.py is its
slow twin.
"""

from typing import NamedTuple, TypeVar

import numpy as np
from numba import float64, int64, uint64
from numpy.typing import NDArray

from dstoch.core import simd
from dstoch.core.arrays import Bools, Floats, Ints
from dstoch.core.inversion import InverseTable
from dstoch.core.jit import inline, kernel, subroutine
from dstoch.core.vectormath import LANES
from dstoch.methods.renewal.curves import AREA, CAUSED, COUNT, SYSTEM_CURVES, TALLIES, SystemCurve
from dstoch.methods.renewal.histories import BATCH, COMPONENT_MASK, TIME_SHIFT, Histories, PathSetup, draw_events
from dstoch.methods.renewal.tallies import PathTotals, Tallies, accumulate, compute_curves, flag_count

MAX_TABULATED = 12  # components
_ORIGIN = simd.MIN_QUEUED >> TIME_SHIFT  # of the times in linked events
_HALF_QUEUE = LANES // 2 + 1  # components whose queue fills half of the lanes
_V = TypeVar("_V")  # a SIMD vector, which has no type in Python


class StateTable(NamedTuple):
    """This record holds a small system's flags in every state, and the buffers of a path.

    `flags` is flat, with a row for each state. A state is numbered by the bits of its failed components.
    """

    flags: Floats
    criticality: bool  # whether the components' flags are wanted
    histories: Histories
    effects: NDArray[np.uint16]  # two for each link: the bit that its event flips in the row's start, and its tally
    queue: Ints  # the other components' next events, ascending


def build_state_table(works: Bools, *, criticality: bool) -> StateTable:
    """Tabulate a system's flags. `works` says for each state whether the system works."""
    n, states = len(works).bit_length() - 1, np.arange(len(works))
    flags = simd.aligned_zeros(len(works) * flag_count(n), np.float64).reshape(len(works), -1)
    if criticality:
        for i in range(n):
            flags[:, i] = works[states & ~(1 << i)] != works[states | 1 << i]
    flags[:, n] = ~works
    queue = simd.aligned_zeros(flag_count(n) + LANES, np.int64)
    component, successor = np.divmod(np.arange(n * BATCH), BATCH)
    effects = np.column_stack([flag_count(n) << component, component * TALLIES + successor % 2]).astype(np.uint16)
    return StateTable(flags.ravel(), criticality, Histories.allocate(n, linked=True), effects.ravel(), queue)


class _PathPosition(NamedTuple):
    """A path stands before `event`, and has been since `now` in the state whose flags start at `row`."""

    event: int
    row: np.uint64
    now: float
    interval: int


@kernel
def simulate_batch(
    setup: PathSetup,
    inverses: InverseTable,
    table: StateTable,
    tallies: Tallies,
    replications: Ints,
    totals: PathTotals,
    sums: Floats,
    downtime: Floats,
) -> None:
    """Add each replication's curves to `totals` and to the batch's `sums`, and give its downtime in ticks."""
    n, histories = len(setup.keys), table.histories
    for path, replication in enumerate(replications):
        for i in range(n):
            histories.drawn[i], histories.clock[i] = 0, 0
            draw_events(setup, inverses, histories, tallies.tally, replication, i)
        position = _PathPosition(_fill_queue(table.queue, histories.events, n), uint64(0), float64(_ORIGIN), int64(0))
        while position.interval < len(tallies.flag_time):
            # A constant size leaves no loop or call inside the loop over the events.
            if n <= _HALF_QUEUE:
                position, exhausted = _advance(setup.grid, histories.events, table, tallies, position, _HALF_QUEUE)
            elif n < LANES:
                position, exhausted = _advance(setup.grid, histories.events, table, tallies, position, LANES - 1)
            else:
                position, exhausted = _advance(setup.grid, histories.events, table, tallies, position, MAX_TABULATED)
            if exhausted >= 0:
                draw_events(setup, inverses, histories, tallies.tally, replication, exhausted)
        downtime[path] = compute_curves(setup, tallies)
        accumulate(tallies.vector, totals, sums)


@subroutine
def _fill_queue(queue: Ints, events: Ints, n: int) -> int:
    """Queue each component's first event, but for the earliest, which is returned."""
    for k in range(len(queue)):
        queue[k] = simd.MIN_QUEUED if k < n - 1 else simd.MAX_QUEUED  # the least only hold places
    earliest = 0
    for i in range(n):
        earliest = min(events[i * BATCH], queue[0])
        _insert(queue, 0, len(queue) - LANES, events[i * BATCH])
    return earliest


@inline
def _insert(queue: Ints, start: int, stop: int, event: int) -> None:
    """Insert an event in part of the sorted queue, and drop the earliest."""
    for at in range(start, stop, LANES):
        simd.store(queue, at, simd.slide_in(simd.load(queue, at), simd.load(queue, at + LANES), event))


@inline
def _advance(
    grid: Ints, events: Ints, table: StateTable, tallies: Tallies, position: _PathPosition, max_size: int
) -> tuple[_PathPosition, int]:
    """Handle events until a component runs out of drawn ones. Return the position and that component.

    At the horizon the component is -1. `max_size` is the size of the largest system whose queue and flags take as many
    lanes as this one's.
    """
    event, row, now, interval = position
    n, queue = uint64(len(table.histories.drawn)), table.queue
    width = uint64(LANES if max_size < LANES else 2 * LANES)
    flags, down = table.flags, table.flags[n:]
    # The first lanes of the queue and of the flags' times stay in registers.
    soonest, later, was_down = simd.load(queue, 0), simd.load(queue, LANES), down[row]
    for j in range(interval, len(tallies.flag_time)):
        end, flag_time = float64(grid[j] + _ORIGIN), tallies.flag_time[j]
        lanes, tally = simd.load(flag_time, 0), tallies.flat[tallies.flag_time.size + j * int64(n) * TALLIES :]
        last = (grid[j] + _ORIGIN + 1 << TIME_SHIFT) - 1
        while event <= last:
            link = uint64(event & COMPONENT_MASK)
            following = events[link]
            if following == 0:
                simd.store(queue, 0, soonest)
                simd.store(flag_time, 0, lanes)
                exhausted, used = divmod(int64(link), BATCH)
                return _PathPosition(event - used, row, now, j), exhausted  # linked to the start of the next batch
            time = float64(event >> TIME_SHIFT)
            event = min(following, simd.first(soonest))
            if max_size <= _HALF_QUEUE:
                soonest = simd.first_half(simd.slide_in(simd.first_half(soonest, later), later, following), later)
            elif max_size < LANES:
                soonest = simd.slide_in(soonest, later, following)
            else:
                soonest = simd.slide_in(soonest, simd.load(queue, LANES), following)
                _insert(queue, LANES, 2 * LANES, following)
            lanes = _add_flag_time(lanes, flag_time, flags, row, width, time - now)
            flip, slot = uint64(table.effects[link + link]), uint64(table.effects[link + link + uint64(1)])
            row, now = row ^ flip, time
            is_down = down[row]
            tally[slot + uint64(COUNT)] += 1
            tally[slot + uint64(AREA)] += end - time
            tally[slot + uint64(CAUSED)] += is_down - was_down
            was_down = is_down
        simd.store(flag_time, 0, _add_flag_time(lanes, flag_time, flags, row, width, end - now))
        now = end
        tallies.curves[j, SystemCurve.DOWN.value] = was_down
        for i in range(n if table.criticality else uint64(0)):
            tallies.curves[j, uint64(SYSTEM_CURVES) + i] = flags[row + i]
    return _PathPosition(event, row, now, len(tallies.flag_time)), -1


@inline
def _add_flag_time(lanes: _V, flag_time: Floats, flags: Floats, row: np.uint64, width: int, time: float) -> _V:
    """Add `time` to each raised flag. The first flags' times are held in `lanes`, which is returned."""
    if width > LANES:
        more = simd.add_multiple(simd.load(flag_time, LANES), time, simd.load(flags, row + uint64(LANES)))
        simd.store(flag_time, LANES, more)
    return simd.add_multiple(lanes, time, simd.load(flags, row))
