"""The path simulator for small systems, in which every state is worked out beforehand.

A sorted queue merges the components' histories without a branch. tests/reference/event_queue.py is its slow twin.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import float64, int64, uint64
from numpy.typing import NDArray

from dstoch.core import simd
from dstoch.core.arrays import Bools, Floats, Ints
from dstoch.core.inversion import InverseTable
from dstoch.core.jit import inline, kernel, subroutine
from dstoch.core.vectormath import LANES
from dstoch.methods.renewal.curves import AREA, CAUSED, COUNT, SYSTEM_CURVES, TALLIES, SystemCurve
from dstoch.methods.renewal.histories import (
    BATCH,
    COMPONENT_MASK,
    TIME_SHIFT,
    Histories,
    Schedule,
    draw_events,
    histories,
)
from dstoch.methods.renewal.tallies import Tallies, Totals, accumulate, draw_curves, flag_count

MAX_TABULATED = 12  # components
_ORIGIN = simd.MIN_QUEUED >> TIME_SHIFT  # of the times in linked events
_HALF_QUEUE = LANES // 2 + 1  # components whose queue fills half of the lanes


class StateTable(NamedTuple):
    """`flags` is flat, with a row for each state. A state is numbered by the bits of its failed components."""

    flags: Floats
    criticality: bool  # whether it is wanted
    own: Histories
    effects: NDArray[np.uint16]  # two for each link: the bit that its event flips in the row's start, and its tally
    queue: Ints  # the other components' next events, ascending


def small_system(works: Bools, *, criticality: bool) -> StateTable:
    """`works` says for each state whether the system does."""
    n, states = len(works).bit_length() - 1, np.arange(len(works))
    flags = simd.aligned_zeros(len(works) * flag_count(n), np.float64).reshape(len(works), -1)
    for i in range(n if criticality else 0):
        flags[:, i] = works[states & ~(1 << i)] != works[states | 1 << i]
    flags[:, n] = ~works
    queue = simd.aligned_zeros(flag_count(n) + LANES, np.int64)
    component, successor = np.divmod(np.arange(n * BATCH), BATCH)
    effects = np.column_stack([flag_count(n) << component, component * TALLIES + successor % 2]).astype(np.uint16)
    return StateTable(flags.ravel(), criticality, histories(n, linked=True), effects.ravel(), queue)


class _Position(NamedTuple):
    """Where a path stands: before `event`, and since `now` in the state whose flags start at `row`."""

    event: int
    row: np.uint64
    now: float
    interval: int


@kernel
def simulate_batch(
    plan: Schedule,
    laws: InverseTable,
    system: StateTable,
    work: Tallies,
    replications: Ints,
    totals: Totals,
    sums: Floats,
    downtime: Floats,
) -> None:
    """Add each replication's curves to `totals` and to the batch's `sums`, and give its downtime in ticks."""
    n, own = len(plan.keys), system.own
    for path, replication in enumerate(replications):
        for i in range(n):
            own.drawn[i], own.clock[i] = 0, 0
            draw_events(plan, laws, own, work.tally, replication, i)
        position = _Position(_fill_queue(system.queue, own.events, n), uint64(0), float64(_ORIGIN), int64(0))
        while position.interval < len(work.exposure):
            # A constant size leaves no loop or call inside the loop over the events.
            if n <= _HALF_QUEUE:
                position, spent = _advance(plan.grid, own.events, system, work, position, _HALF_QUEUE)
            elif n < LANES:
                position, spent = _advance(plan.grid, own.events, system, work, position, LANES - 1)
            else:
                position, spent = _advance(plan.grid, own.events, system, work, position, MAX_TABULATED)
            if spent >= 0:
                draw_events(plan, laws, own, work.tally, replication, spent)
        downtime[path] = draw_curves(plan, work)
        accumulate(work.vector, totals, sums)


@subroutine
def _fill_queue(queue: Ints, events: Ints, n: int) -> int:
    """Queue each component's first event, but for the earliest, which is returned."""
    for k in range(len(queue)):
        queue[k] = simd.MIN_QUEUED if k < n - 1 else simd.MAX_QUEUED  # the least only hold places
    earliest = 0
    for i in range(n):
        earliest = min(events[i * BATCH], queue[0])
        _slide_in(queue, 0, len(queue) - LANES, events[i * BATCH])
    return earliest


@inline
def _slide_in(queue: Ints, start: int, stop: int, event: int) -> None:
    for at in range(start, stop, LANES):
        simd.store(queue, at, simd.slide_in(simd.load(queue, at), simd.load(queue, at + LANES), event))


@inline
def _advance(
    grid: Ints,
    events: Ints,
    system: StateTable,
    work: Tallies,
    position: _Position,
    most: int,
) -> tuple[_Position, int]:
    """Handle events until a component has none drawn, and return it; or up to the horizon, and return -1.

    `most` is the size of the largest system whose queue and flags take as many lanes as this one's.
    """
    event, row, now, interval = position
    n, queue = uint64(len(system.own.drawn)), system.queue
    width = uint64(LANES if most < LANES else 2 * LANES)
    flags, down = system.flags, system.flags[n:]
    # The first lanes of the queue and of the exposure stay in registers.
    soonest, later, was_down = simd.load(queue, 0), simd.load(queue, LANES), down[row]
    for j in range(interval, len(work.exposure)):
        end, exposure = float64(grid[j] + _ORIGIN), work.exposure[j]
        exposed, tally = simd.load(exposure, 0), work.both[work.exposure.size + j * int64(n) * TALLIES :]
        last = (grid[j] + _ORIGIN + 1 << TIME_SHIFT) - 1
        while event <= last:
            link = uint64(event & COMPONENT_MASK)
            following = events[link]
            if following == 0:
                simd.store(queue, 0, soonest)
                simd.store(exposure, 0, exposed)
                spent, used = divmod(int64(link), BATCH)
                return _Position(event - used, row, now, j), spent  # linked to the start of the next batch
            time = float64(event >> TIME_SHIFT)
            event = min(following, simd.first(soonest))
            if most <= _HALF_QUEUE:
                soonest = simd.first_half(simd.slide_in(simd.first_half(soonest, later), later, following), later)
            elif most < LANES:
                soonest = simd.slide_in(soonest, later, following)
            else:
                soonest = simd.slide_in(soonest, simd.load(queue, LANES), following)
                _slide_in(queue, LANES, 2 * LANES, following)
            exposed = _expose(exposed, exposure, flags, row, width, time - now)
            flip, slot = uint64(system.effects[link + link]), uint64(system.effects[link + link + uint64(1)])
            row, now = row ^ flip, time
            is_down = down[row]
            tally[slot + uint64(COUNT)] += 1
            tally[slot + uint64(AREA)] += end - time
            tally[slot + uint64(CAUSED)] += is_down - was_down
            was_down = is_down
        simd.store(exposure, 0, _expose(exposed, exposure, flags, row, width, end - now))
        now = end
        work.curves[j, SystemCurve.DOWN.value] = was_down
        for i in range(n if system.criticality else uint64(0)):
            work.curves[j, uint64(SYSTEM_CURVES) + i] = flags[row + i]
    return _Position(event, row, now, len(work.exposure)), -1


@inline
def _expose(exposed: Any, exposure: Floats, flags: Floats, row: np.uint64, width: int, time: float) -> Any:
    """Add a time to each raised flag's exposure. Its first lanes are `exposed`, which is returned."""
    if width > LANES:
        more = simd.add_multiple(simd.load(exposure, LANES), time, simd.load(flags, row + uint64(LANES)))
        simd.store(exposure, LANES, more)
    return simd.add_multiple(exposed, time, simd.load(flags, row))
