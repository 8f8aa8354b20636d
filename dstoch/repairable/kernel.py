"""The fast path simulator. `event_queue.py` is its readable twin.

A sorted queue merges the components' histories without a branch. Each event is only tallied in its interval, and
the curves are drawn from the tallies once the path has ended.
"""

from typing import NamedTuple

import numpy as np
from numba import float64, int64, uint64
from numpy.typing import NDArray

from dstoch.core import lanes
from dstoch.core.inversion import Inverses
from dstoch.core.jit import inline, kernel, subroutine
from dstoch.core.vectormath import LANES
from dstoch.repairable.criticality import Evaluator, evaluate
from dstoch.repairable.curves import (
    AREA,
    CAUSED,
    COUNT,
    FICTIVE,
    SYSTEM_CURVES,
    TALLIES,
    WITH_NATVIG,
    OfComponent,
    OfSystem,
)
from dstoch.repairable.histories import (
    BATCH,
    COMPONENT_MASK,
    FAILURE,
    KIND_SHIFT,
    REPAIR,
    TIME_SHIFT,
    Histories,
    Schedule,
    draw_events,
)

_NEVER = 2**63 - 1


class Scratch(NamedTuple):
    upcoming: NDArray[np.int64]  # each component's event after the queued one, at hand so that it is one load away
    cursor: NDArray[np.uint64]  # where the one after that lies
    queue: NDArray[np.int64]  # the other components' next events, ascending
    tally: NDArray[np.float64]  # (interval, component, tally), with one more interval for all that is later
    exposure: NDArray[np.float64]  # (interval, flag): the time for which the flag was up
    both: NDArray[np.float64]  # those two again, flat
    running: NDArray[np.float64]  # (curve, component)
    curves: NDArray[np.float64]
    vector: NDArray[np.float64]  # the curves again, flat


class Totals(NamedTuple):
    """Sums over paths. Deviations are from the first path, so that squaring them cancels nothing."""

    first: NDArray[np.float64]
    deviations: NDArray[np.float64]
    squares: NDArray[np.float64]


def scratch(components: int, flags: int, shape: tuple[int, int]) -> Scratch:
    exposed, curves = shape[0] * flags, np.zeros(shape)
    both = lanes.aligned_zeros(exposed + (shape[0] + 1) * components * TALLIES, np.float64)
    return Scratch(
        np.zeros(components, np.int64),
        np.zeros(components, np.uint64),
        lanes.aligned_zeros(flags + LANES, np.int64),
        both[exposed:].reshape(-1, components, TALLIES),
        both[:exposed].reshape(-1, flags),
        both,
        np.zeros((4, components)),
        curves,
        curves.ravel(),
    )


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
    system: Evaluator,
    own: Histories,
    work: Scratch,
    replications: NDArray[np.int64],
    totals: Totals,
    sums: NDArray[np.float64],
    downtime: NDArray[np.float64],
) -> None:
    """Add each replication's curves to `totals` and to the batch's `sums`, and give its downtime in ticks."""
    n = len(plan.keys)
    for path, replication in enumerate(replications):
        for i in range(n):
            own.drawn[i], own.clock[i], system.working[i] = 0, 0, 1
            draw_events(plan, laws, own, work.tally, replication, i)
            work.upcoming[i], work.cursor[i] = own.events[i * BATCH + 1], i * BATCH + 2
        evaluate(system, int64(0))
        position = _Position(_fill_queue(work.queue, own.events, n), uint64(0), int64(0), int64(0))
        while position.interval < len(work.exposure):
            if n < LANES:  # with this as a constant, small systems get a loop that has no loop or call inside
                position, spent = _advance(plan.grid, own.events, system, work, position, True)
            else:
                position, spent = _advance(plan.grid, own.events, system, work, position, False)
            if spent >= 0:
                draw_events(plan, laws, own, work.tally, replication, spent)
                work.upcoming[spent], work.cursor[spent] = own.events[spent * BATCH], spent * BATCH + 1
        downtime[path] = _draw_curves(plan, work)
        _accumulate(work.vector, totals, sums)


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
    system: Evaluator,
    work: Scratch,
    position: _Position,
    small: bool,
) -> tuple[_Position, int]:
    """Handle events until a component has none drawn, and return it; or up to the horizon, and return -1."""
    event, state, now, interval = position
    n, flags, queue = uint64(len(work.cursor)), system.flags, work.queue
    width = LANES if small else flags.shape[1]
    # The first lanes of the queue and of the exposure stay in registers. A small system has no others.
    soonest = lanes.load(queue, 0)
    for j in range(interval, len(work.exposure)):
        end, exposure = grid[j], work.exposure[j]
        exposed, tally = lanes.load(exposure, 0), work.both[work.exposure.size + j * len(work.cursor) * TALLIES :]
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
            following = work.upcoming[i]
            if following == 0:
                lanes.store(queue, 0, soonest)
                lanes.store(exposure, 0, exposed)
                return _Position(event, state, now, j), int64(i)
            work.upcoming[i], work.cursor[i] = events[work.cursor[i]], work.cursor[i] + uint64(1)
            event = min(following, lanes.first(soonest))
            soonest = lanes.slide_in(soonest, lanes.load(queue, LANES), following)
            _slide_in(queue, LANES, width, following)

            was_down = flags[state, n]
            if small or len(flags) > 1:
                state ^= uint64(1) << i
            else:
                system.working[i] ^= 1
                evaluate(system, int64(0))
            slot = i * uint64(TALLIES) + kind
            tally[slot + uint64(COUNT)] += 1
            tally[slot + uint64(AREA)] += end - time
            tally[slot + uint64(CAUSED)] += flags[state, n] - was_down
        lanes.store(exposure, 0, exposed)
        work.curves[j, OfSystem.DOWN.value] = flags[state, n]
        for i in range(n if system.criticality else uint64(0)):
            work.curves[j, uint64(SYSTEM_CURVES) + i] = flags[state, i]
    return _Position(event, state, now, len(work.exposure)), -1


@subroutine
def _draw_curves(plan: Schedule, work: Scratch) -> float:
    """Turn a path's tallies into its curves, clear them, and return its downtime.

    The mean of a jump process over an interval is its value at the start, plus the area of its jumps over the length.
    """
    n, failures, downtime = len(plan.keys), 0.0, 0.0
    work.running[:] = 0
    failed, down, after_failure, after_repair = work.running[0], work.running[1], work.running[2], work.running[3]
    for j in range(len(work.curves)):
        tally, row = work.tally[j], work.curves[j]
        length = float64(plan.grid[j] - plan.grid[j - 1]) if j else 1.0
        for i in range(n):
            failures += tally[i, CAUSED + FAILURE]
        downtime += work.exposure[j, n]
        row[OfSystem.DOWN_INTERVAL.value] = work.exposure[j, n] / length
        row[OfSystem.FAILURES.value], row[OfSystem.HAS_FAILED.value] = failures, min(failures, 1.0)
        for i in range(n if plan.curves else 0):
            row[_at(OfComponent.CRITICAL_INTERVAL.value, i, n)] = work.exposure[j, i] / length
            row[_at(OfComponent.FAILURES_INTERVAL.value, i, n)] = failed[i] + tally[i, AREA + FAILURE] / length
            failed[i] += tally[i, COUNT + FAILURE]
            row[_at(OfComponent.FAILURES.value, i, n)] = failed[i]
            row[_at(OfComponent.DOWN_INTERVAL.value, i, n)] = _advance_process(tally, down, i, FAILURE, REPAIR, length)
            row[_at(OfComponent.DOWN.value, i, n)] = down[i]
            caused = _at(OfComponent.CAUSED.value, i, n)
            row[caused] = tally[i, CAUSED + FAILURE] + (work.curves[j - 1, caused] if j else 0.0)
        for i in range(n if plan.curves == WITH_NATVIG else 0):
            standard = _advance_process(tally, after_failure, i, FAILURE, FICTIVE + FAILURE, length)  # (31, 32)
            dual = _advance_process(tally, after_repair, i, REPAIR, FICTIVE + REPAIR, length)
            _put_measures(row, OfComponent.WEIGHT_INTERVAL.value, i, n, standard, dual)
            _put_measures(row, OfComponent.WEIGHT.value, i, n, after_failure[i], after_repair[i])
    for k in range(len(work.both)):
        work.both[k] = 0
    return downtime


@inline
def _at(curve: int, i: int, n: int) -> np.uint64:
    return uint64(SYSTEM_CURVES + curve * n + i)


@inline
def _advance_process(
    tally: NDArray[np.float64], value: NDArray[np.float64], i: int, up: int, down: int, length: float
) -> float:
    """Move a process that one kind of event raises and another lowers to the interval's end. Return its mean there."""
    mean = value[i] + (tally[i, AREA + up] - tally[i, AREA + down]) / length
    value[i] += tally[i, COUNT + up] - tally[i, COUNT + down]
    return mean


@inline
def _put_measures(row: NDArray[np.float64], curve: int, i: int, n: int, standard: float, dual: float) -> None:
    row[_at(curve, i, n)], row[_at(curve + 1, i, n)], row[_at(curve + 2, i, n)] = standard, dual, standard + dual


@subroutine
def _accumulate(vector: NDArray[np.float64], totals: Totals, sums: NDArray[np.float64]) -> None:
    if np.isnan(totals.first[0]):
        for k in range(len(sums)):
            totals.first[k] = vector[k]
    for k in range(len(sums)):
        deviation = vector[k] - totals.first[k]
        sums[k] += vector[k]
        totals.deviations[k] += deviation
        totals.squares[k] += deviation * deviation
