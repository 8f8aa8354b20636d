"""Each component's own failures and repairs, drawn a batch ahead, and the fictive events of section 5.2.

Time is a whole number of ticks, and an event is one integer: its time, then its kind, then its component. The least
integer is thus the next event, and simultaneous events have a fixed order.
"""

from typing import NamedTuple

import numpy as np
from numba import float64, int64, uint64
from numpy.typing import NDArray

from dstoch.core.arrays import Floats, Ints
from dstoch.core.inversion import InverseTable, invert
from dstoch.core.jit import inline, subroutine
from dstoch.core.simd import MIN_QUEUED
from dstoch.core.streams import fill_exponentials
from dstoch.core.vectormath import LANES, floor
from dstoch.methods.renewal.curves import AREA, COUNT, FICTIVE, WITH_NATVIG

MAX_CYCLES = 128  # of a life and a repair, drawn at once
BATCH = 2 * MAX_CYCLES + 1
TIME_SHIFT, KIND_SHIFT, COMPONENT_MASK = 16, 15, 2**15 - 1
REPAIR, FAILURE = 0, 1
_KINDS = np.tile([FAILURE << KIND_SHIFT, REPAIR << KIND_SHIFT], MAX_CYCLES)

# A component's sources of randomness, and the rows of `durations`.
LIFE, REPAIR_TIME, FICTIVE_LIFE, FICTIVE_REPAIR_TIME = range(4)


class Schedule(NamedTuple):
    """Component i has the stream `keys[i]`, the life law 2i and the repair law 2i + 1."""

    keys: NDArray[np.uint64]
    cycle_rates: Floats  # about how many cycles each component has in a tick
    grid: Ints  # in ticks, with one more entry at infinity
    guide: NDArray[np.uint32]  # the first grid point at or after each multiple of 2^guide_shift ticks
    guide_shift: int
    curves: int


class Histories(NamedTuple):
    events: Ints  # a batch for each component, ended by a 0
    drawn: Ints  # cycles so far
    clock: Ints  # when the last of them ends
    durations: Floats
    ticks: Ints
    linked: bool  # an event has MIN_QUEUED added, and in place of its component the place of its successor


def histories(components: int, *, linked: bool = False) -> Histories:
    counters = (np.zeros(components, np.int64), np.zeros(components, np.int64))
    shape = (4, MAX_CYCLES)
    events = np.zeros(components * BATCH, np.int64)
    return Histories(events, *counters, np.zeros(shape), np.zeros(shape, np.int64), linked)


@inline
def draw_durations(plan: Schedule, laws: InverseTable, own: Histories, replication: int, i: int, count: int) -> None:
    """Fill `own.ticks` with the durations of component i's next `count` cycles."""
    never = plan.grid[-2] + 1
    rows = 4 if plan.curves == WITH_NATVIG else 2
    for row in range(rows):
        fill_exponentials(plan.keys[i], replication, row, own.drawn[i], own.durations[row][:count])
    # After a minimal repair, a life goes on until its cumulative hazard has grown by a new exponential variate.
    for row in range(FICTIVE_LIFE, rows):
        for c in range(count):
            own.durations[row, c] += own.durations[row - 2, c]
    for row in range(rows):
        durations, ticks = own.durations[row][:count], own.ticks[row]
        invert(laws, 2 * i + row % 2, durations)
        least = float64(1 - row % 2)  # a life lasts a tick at least, so that every component works at time 0
        for c in range(count):
            ticks[c] = floor(min(max(durations[c], least), float64(never)) + 0.5)


@subroutine
def draw_events(plan: Schedule, laws: InverseTable, own: Histories, tally: Floats, replication: int, i: int) -> None:
    """Draw component i's next cycles, and tally the ends of their fictive intervals."""
    never = plan.grid[-2] + 1
    wanted = (never - own.clock[i]) * plan.cycle_rates[i] + 2  # to the horizon, and a little more
    count = min(int64(max(min(wanted, MAX_CYCLES), 0) / LANES + 1) * LANES, MAX_CYCLES)
    draw_durations(plan, laws, own, replication, i, count)

    events, lives, repairs = own.events[i * BATCH :], own.ticks[LIFE], own.ticks[REPAIR_TIME]
    start = clock = own.clock[i]
    for c in range(count):
        events[2 * c] = clock = clock + lives[c]
        events[2 * c + 1] = clock = clock + repairs[c]
    for k in range(2 * count if clock > never else 0):
        events[k] = min(events[k], never)
    label, step = (MIN_QUEUED + i * BATCH + 1, 1) if own.linked else (i, 0)
    for k in range(2 * count):  # apart from the running sum, so that it vectorises
        events[k] = (events[k] << TIME_SHIFT) + _KINDS[k] + label
        label += step
    events[2 * count] = 0
    own.drawn[i], own.clock[i] = own.drawn[i] + count, clock

    for c in range(count if plan.curves == WITH_NATVIG else 0):
        end_fictive(plan, tally, i, FAILURE, min(start + max(own.ticks[FICTIVE_LIFE, c], lives[c]), never))
        start += lives[c]
        end_fictive(plan, tally, i, REPAIR, min(start + max(own.ticks[FICTIVE_REPAIR_TIME, c], repairs[c]), never))
        start += repairs[c]
        if start >= never:
            break


@inline
def end_fictive(plan: Schedule, tally: Floats, i: int, kind: int, time: int) -> None:
    j = uint64(plan.guide[uint64(time) >> uint64(plan.guide_shift)])
    while plan.grid[j] < time:
        j += uint64(1)
    tally[j, uint64(i), COUNT + FICTIVE + kind] += 1
    tally[j, uint64(i), AREA + FICTIVE + kind] += plan.grid[j] - time


_AHEAD = 32  # a stretch ends when one component has had this many events
_BUCKETS = 2  # for each event, at most
_ROW = _AHEAD + BATCH + 1


class Merger(NamedTuple):
    ahead: Ints  # a row of coming events for each component
    cursor: NDArray[np.uint64]  # (component, 2): where they start and stop
    taken: Ints
    buckets: NDArray[np.uint32]


def suits(events: Floats) -> bool:
    """Say whether stretches, which visit every component, would hold enough. `events` has each one's on a path."""
    return bool(events.mean() >= 4 * max(events.max() / _AHEAD, 1))


def merger(components: int) -> Merger:
    most = (_AHEAD + 1) * components + 1
    ahead, cursor = np.zeros(components * _ROW, np.int64), np.zeros((components, 2), np.uint64)
    return Merger(ahead, cursor, np.zeros(most, np.int64), np.zeros(_BUCKETS * most + 2, np.uint32))


@inline
def restart(merger: Merger, own: Histories) -> None:
    for i in range(len(merger.cursor)):
        own.drawn[i] = own.clock[i] = merger.cursor[i, 0] = merger.cursor[i, 1] = 0


@subroutine
def merge(
    plan: Schedule,
    laws: InverseTable,
    own: Histories,
    merger: Merger,
    tally: Floats,
    replication: int,
    ordered: Ints,
) -> int:
    """Put the next events in `ordered`, and return how many. After the path's last comes one beyond the horizon."""
    ahead, cursor, taken = merger.ahead, merger.cursor, merger.taken
    beyond = (plan.grid[-2] + 1) << TIME_SHIFT
    earliest, latest = beyond, beyond - 1
    for i in range(len(cursor)):
        while cursor[i, 1] - cursor[i, 0] < _AHEAD and own.clock[i] <= plan.grid[-2]:
            draw_events(plan, laws, own, tally, replication, i)
            _top_up(merger, own.events[i * BATCH :], i, beyond)
        earliest = min(earliest, ahead[cursor[i, 0]])
        latest = min(latest, ahead[min(cursor[i, 0] + uint64(_AHEAD - 1), cursor[i, 1])])
    count = uint64(0)
    for i in range(len(cursor)):
        at = cursor[i, 0]
        while ahead[at] <= latest:
            taken[count], count, at = ahead[at], count + uint64(1), at + uint64(1)
        cursor[i, 0] = at
    if count:
        _sort(taken[:count], merger.buckets, earliest, latest, ordered)
    ordered[count] = beyond
    return int(int64(count) + (latest == beyond - 1))


@inline
def _top_up(merger: Merger, drawn: Ints, i: int, beyond: int) -> None:
    ahead, stop = merger.ahead, uint64(i * _ROW)
    for at in range(merger.cursor[i, 0], merger.cursor[i, 1]):
        ahead[stop], stop = ahead[at], stop + uint64(1)
    k = uint64(0)
    while drawn[k]:
        # A repair that takes no time would sort before its failure, so it takes the failure's place in the order.
        ahead[stop], ahead[stop + uint64(1)] = drawn[k], max(drawn[k], drawn[k + uint64(1)])
        k, stop = k + uint64(2), stop + uint64(2)
    merger.cursor[i, 0], merger.cursor[i, 1], ahead[stop] = i * _ROW, stop, beyond


@subroutine
def _sort(events: Ints, buckets: NDArray[np.uint32], least: int, most: int, ordered: Ints) -> None:
    shift = 0
    while (most - least) >> shift > _BUCKETS * len(events):
        shift += 1
    used, total = ((most - least) >> shift) + 1, np.uint32(0)
    for k in range(used):
        buckets[k] = 0
    for event in events:
        buckets[uint64((event - least) >> shift)] += 1
    for k in range(used):
        buckets[k], total = total, np.uint32(total + buckets[k])
    for event in events:
        bucket = uint64((event - least) >> shift)
        place = buckets[bucket]
        ordered[place], buckets[bucket] = event, place + 1
    # An insertion sort finishes. Its first step has no branch, since that one could not be predicted.
    greatest, second = ordered[0], least
    for k in range(1, len(events)):
        event, at = ordered[uint64(k)], uint64(k - 1)
        lesser, greatest = min(event, greatest), max(event, greatest)
        if lesser < second:
            while at and ordered[at - uint64(1)] > lesser:
                ordered[at], at = ordered[at - uint64(1)], at - uint64(1)
        ordered[at], second = lesser, max(second, lesser)
    ordered[len(events) - 1] = greatest
