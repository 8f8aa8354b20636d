"""The path simulator for small systems, in which every state is worked out beforehand.

A sorted queue merges the components' histories without a branch. `event_queue.py` is the readable twin.
"""

from typing import NamedTuple

import numpy as np
from numba import int64, uint64
from numpy.typing import NDArray

from dstoch.core import lanes
from dstoch.core.inversion import Inverses
from dstoch.core.jit import inline, kernel, subroutine
from dstoch.core.vectormath import LANES
from dstoch.repairable.curves import AREA, CAUSED, COUNT, SYSTEM_CURVES, TALLIES, OfSystem
from dstoch.repairable.histories import (
    BATCH,
    COMPONENT_MASK,
    KIND_SHIFT,
    TIME_SHIFT,
    Histories,
    Schedule,
    draw_events,
    histories,
)
from dstoch.repairable.tallies import Tallies, Totals, accumulate, draw_curves, flag_count

MOST_TABULATED = 12  # components
_NEVER = 2**63 - 1


class Small(NamedTuple):
    """`flags` has a row for each state, numbered by the bits of its failed components."""

    flags: NDArray[np.float64]
    criticality: bool  # whether it is wanted
    own: Histories
    upcoming: NDArray[np.int64]  # each component's event after the queued one, at hand so that it is one load away
    cursor: NDArray[np.uint64]  # where the one after that lies
    queue: NDArray[np.int64]  # the other components' next events, ascending


def small_system(works: NDArray[np.bool_], *, criticality: bool) -> Small:
    """`works` says for each state whether the system does."""
    n, states = len(works).bit_length() - 1, np.arange(len(works))
    flags = lanes.aligned_zeros(len(works) * flag_count(n), np.float64).reshape(len(works), -1)
    for i in range(n if criticality else 0):
        flags[:, i] = works[states & ~(1 << i)] != works[states | 1 << i]
    flags[:, n] = ~works
    queue = lanes.aligned_zeros(flag_count(n) + LANES, np.int64)
    return Small(flags, criticality, histories(n), np.zeros(n, np.int64), np.zeros(n, np.uint64), queue)


class _Position(NamedTuple):
    """Where a path stands: before `event`, in `state` since `now`."""

    event: int
    state: np.uint64
    now: int
    interval: int


@kernel
def simulate_batch(
    plan: Schedule,
    laws: Inverses,
    system: Small,
    work: Tallies,
    replications: NDArray[np.int64],
    totals: Totals,
    sums: NDArray[np.float64],
    downtime: NDArray[np.float64],
) -> None:
    """Add each replication's curves to `totals` and to the batch's `sums`, and give its downtime in ticks."""
    n, own = len(plan.keys), system.own
    for path, replication in enumerate(replications):
        for i in range(n):
            own.drawn[i], own.clock[i] = 0, 0
            draw_events(plan, laws, own, work.tally, replication, i)
            system.upcoming[i], system.cursor[i] = own.events[i * BATCH + 1], i * BATCH + 2
        position = _Position(_fill_queue(system.queue, own.events, n), uint64(0), int64(0), int64(0))
        while position.interval < len(work.exposure):
            if n < LANES:  # with this as a constant, small systems get a loop that has no loop or call inside
                position, spent = _advance(plan.grid, own.events, system, work, position, True)
            else:
                position, spent = _advance(plan.grid, own.events, system, work, position, False)
            if spent >= 0:
                draw_events(plan, laws, own, work.tally, replication, spent)
                system.upcoming[spent], system.cursor[spent] = own.events[spent * BATCH], spent * BATCH + 1
        downtime[path] = draw_curves(plan, work)
        accumulate(work.vector, totals, sums)


@subroutine
def _fill_queue(queue: NDArray[np.int64], events: NDArray[np.int64], n: int) -> int:
    """Queue each component's first event, but for the earliest, which is returned."""
    for k in range(len(queue)):
        queue[k] = 0 if k < n - 1 else _NEVER  # the zeros hold places, and are pushed out one by one
    earliest = 0
    for i in range(n):
        earliest = min(events[i * BATCH], queue[0])
        _slide_in(queue, 0, len(queue) - LANES, events[i * BATCH])
    return earliest


@inline
def _slide_in(queue: NDArray[np.int64], start: int, stop: int, event: int) -> None:
    for at in range(start, stop, LANES):
        lanes.store(queue, at, lanes.slide_in(lanes.load(queue, at), lanes.load(queue, at + LANES), event))


@subroutine
def _advance(
    grid: NDArray[np.int64],
    events: NDArray[np.int64],
    system: Small,
    work: Tallies,
    position: _Position,
    small: bool,
) -> tuple[_Position, int]:
    """Handle events until a component has none drawn, and return it; or up to the horizon, and return -1."""
    event, state, now, interval = position
    n, flags, queue = uint64(len(system.cursor)), system.flags, system.queue
    width = LANES if small else flags.shape[1]
    # The first lanes of the queue and of the exposure stay in registers. A small system has no others.
    soonest = lanes.load(queue, 0)
    for j in range(interval, len(work.exposure)):
        end, exposure = grid[j], work.exposure[j]
        exposed, tally = lanes.load(exposure, 0), work.both[work.exposure.size + j * len(system.cursor) * TALLIES :]
        while True:
            time, row = min(event >> TIME_SHIFT, end), int64(state) * width
            exposed = lanes.add_multiple(exposed, time - now, lanes.load(flags, row))
            for at in range(LANES, width, LANES):
                more = lanes.add_multiple(lanes.load(exposure, at), time - now, lanes.load(flags, row + at))
                lanes.store(exposure, at, more)
            now = time
            if event >> TIME_SHIFT > end:
                break

            kind, i = uint64(event >> KIND_SHIFT & 1), uint64(event & COMPONENT_MASK)
            following = system.upcoming[i]
            if following == 0:
                lanes.store(queue, 0, soonest)
                lanes.store(exposure, 0, exposed)
                return _Position(event, state, now, j), int64(i)
            system.upcoming[i], system.cursor[i] = events[system.cursor[i]], system.cursor[i] + uint64(1)
            event = min(following, lanes.first(soonest))
            soonest = lanes.slide_in(soonest, lanes.load(queue, LANES), following)
            _slide_in(queue, LANES, width, following)

            was_down = flags[state, n]
            state ^= uint64(1) << i
            slot = i * uint64(TALLIES) + kind
            tally[slot + uint64(COUNT)] += 1
            tally[slot + uint64(AREA)] += end - time
            tally[slot + uint64(CAUSED)] += flags[state, n] - was_down
        lanes.store(exposure, 0, exposed)
        work.curves[j, OfSystem.DOWN.value] = flags[state, n]
        for i in range(n if system.criticality else uint64(0)):
            work.curves[j, uint64(SYSTEM_CURVES) + i] = flags[state, i]
    return _Position(event, state, now, len(work.exposure)), -1
