"""This module draws each component's failures and repairs a batch ahead, and merges many components' in time order.

Time is a whole number of ticks, and an event is one integer: its time, then its kind, then its component. The least
integer is thus the next event, and simultaneous events have a fixed order.

Natvig's measures also need fictive events: the time at which each life or repair would have ended, had it been
prolonged by one minimal repair (Huseby et al. (2010), section 5.2). They change no state, so they are tallied as they
are drawn.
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


class PathSetup(NamedTuple):
    """This record holds what every path of a study shares: the random streams and the grid of times.

    Component i has the stream `keys[i]`. In the table of inverses, its life is distribution 2i and its repair 2i + 1.
    """

    keys: NDArray[np.uint64]
    cycle_rates: Floats  # about how many cycles each component has in a tick
    grid: Ints  # in ticks, with one more entry at infinity
    guide: NDArray[np.uint32]  # the first grid point at or after each multiple of 2^guide_shift ticks
    guide_shift: int
    curves: int  # for each component


class Histories(NamedTuple):
    """These buffers hold the events that have been drawn for each component."""

    events: Ints  # a batch for each component, ended by a 0
    drawn: Ints  # cycles so far
    clock: Ints  # when the last of them ends
    durations: Floats  # scratch space for one component's draws
    ticks: Ints  # the same, rounded to ticks
    linked: bool  # an event has MIN_QUEUED added, and in place of its component the place of its successor

    @classmethod
    def allocate(cls, components: int, *, linked: bool = False) -> "Histories":
        """Allocate the buffers for a number of components."""
        events, drawn, clock = (np.zeros(size, np.int64) for size in (components * BATCH, components, components))
        return cls(events, drawn, clock, np.zeros((4, MAX_CYCLES)), np.zeros((4, MAX_CYCLES), np.int64), linked)


@inline
def draw_durations(
    setup: PathSetup, table: InverseTable, buffers: Histories, replication: int, i: int, count: int
) -> None:
    """Fill `buffers.ticks` with the durations of component i's next `count` cycles."""
    never = setup.grid[-2] + 1
    rows = 4 if setup.curves == WITH_NATVIG else 2
    for row in range(rows):
        fill_exponentials(setup.keys[i], replication, row, buffers.drawn[i], buffers.durations[row][:count])
    # After a minimal repair, a life goes on until its cumulative hazard has grown by a new exponential variate.
    for row in range(FICTIVE_LIFE, rows):
        for c in range(count):
            buffers.durations[row, c] += buffers.durations[row - 2, c]
    for row in range(rows):
        durations, ticks = buffers.durations[row][:count], buffers.ticks[row]
        invert(table, 2 * i + row % 2, durations)
        least = float64(1 - row % 2)  # a life lasts a tick at least, so that every component works at time 0
        for c in range(count):
            ticks[c] = floor(min(max(durations[c], least), float64(never)) + 0.5)


@subroutine
def draw_events(
    setup: PathSetup, table: InverseTable, buffers: Histories, tally: Floats, replication: int, i: int
) -> None:
    """Draw component i's next cycles, and tally the ends of their fictive intervals."""
    never = setup.grid[-2] + 1
    wanted = (never - buffers.clock[i]) * setup.cycle_rates[i] + 2  # to the horizon, and a little more
    count = min(int64(max(min(wanted, MAX_CYCLES), 0) / LANES + 1) * LANES, MAX_CYCLES)
    draw_durations(setup, table, buffers, replication, i, count)

    events, lives, repairs = buffers.events[i * BATCH :], buffers.ticks[LIFE], buffers.ticks[REPAIR_TIME]
    start = clock = buffers.clock[i]
    for c in range(count):
        events[2 * c] = clock = clock + lives[c]
        events[2 * c + 1] = clock = clock + repairs[c]
    for k in range(2 * count if clock > never else 0):
        events[k] = min(events[k], never)
    label, step = (MIN_QUEUED + i * BATCH + 1, 1) if buffers.linked else (i, 0)
    for k in range(2 * count):  # apart from the running sum, so that it vectorises
        events[k] = (events[k] << TIME_SHIFT) + _KINDS[k] + label
        label += step
    events[2 * count] = 0
    buffers.drawn[i], buffers.clock[i] = buffers.drawn[i] + count, clock

    for c in range(count if setup.curves == WITH_NATVIG else 0):
        life = max(buffers.ticks[FICTIVE_LIFE, c], lives[c])
        repair = max(buffers.ticks[FICTIVE_REPAIR_TIME, c], repairs[c])
        tally_fictive_end(setup, tally, i, FAILURE, min(start + life, never))
        tally_fictive_end(setup, tally, i, REPAIR, min(start + lives[c] + repair, never))
        start += lives[c] + repairs[c]
        if start >= never:
            break


@inline
def tally_fictive_end(setup: PathSetup, tally: Floats, i: int, kind: int, time: int) -> None:
    """Tally the end of a fictive life or repair of component i, in the interval that holds `time`."""
    j = uint64(setup.guide[uint64(time) >> uint64(setup.guide_shift)])
    while setup.grid[j] < time:
        j += uint64(1)
    tally[j, uint64(i), COUNT + FICTIVE + kind] += 1
    tally[j, uint64(i), AREA + FICTIVE + kind] += setup.grid[j] - time


_WINDOW = 32  # a window of time ends when one component has had this many events
_BUCKETS = 2  # for each event, at most
_ROW = _WINDOW + BATCH + 1


class EventMerger(NamedTuple):
    """These buffers put the events of independent components in order, one window of time at once.

    The events are known ahead, so a bucket sort does the work of a priority queue at a third of its cost.
    """

    ahead: Ints  # a row of coming events for each component
    cursor: NDArray[np.uint64]  # (component, 2): where they start and stop
    taken: Ints  # the window's events, before they are sorted
    buckets: NDArray[np.uint32]

    @classmethod
    def allocate(cls, components: int) -> "EventMerger":
        most = (_WINDOW + 1) * components + 1
        ahead, cursor = np.zeros(components * _ROW, np.int64), np.zeros((components, 2), np.uint64)
        return cls(ahead, cursor, np.zeros(most, np.int64), np.zeros(_BUCKETS * most + 2, np.uint32))


def merging_pays(events: Floats) -> bool:
    """Say whether a window, which visits every component, would hold enough events to be worth it.

    `events` has each component's expected number on a path.
    """
    return bool(events.mean() >= 4 * max(events.max() / _WINDOW, 1))


@inline
def restart_merger(merger: EventMerger, buffers: Histories) -> None:
    for i in range(len(merger.cursor)):
        buffers.drawn[i] = buffers.clock[i] = merger.cursor[i, 0] = merger.cursor[i, 1] = 0


@subroutine
def merge_events(
    setup: PathSetup,
    table: InverseTable,
    buffers: Histories,
    merger: EventMerger,
    tally: Floats,
    replication: int,
    ordered: Ints,
) -> int:
    """Put the next events in `ordered`, and return how many. After the path's last comes one beyond the horizon."""
    ahead, cursor, taken = merger.ahead, merger.cursor, merger.taken
    beyond = (setup.grid[-2] + 1) << TIME_SHIFT
    earliest, latest = beyond, beyond - 1
    for i in range(len(cursor)):
        while cursor[i, 1] - cursor[i, 0] < _WINDOW and buffers.clock[i] <= setup.grid[-2]:
            draw_events(setup, table, buffers, tally, replication, i)
            _append_drawn(merger, buffers.events[i * BATCH :], i, beyond)
        earliest = min(earliest, ahead[cursor[i, 0]])
        latest = min(latest, ahead[min(cursor[i, 0] + uint64(_WINDOW - 1), cursor[i, 1])])
    count = uint64(0)
    for i in range(len(cursor)):
        at = cursor[i, 0]
        while ahead[at] <= latest:
            taken[count], count, at = ahead[at], count + uint64(1), at + uint64(1)
        cursor[i, 0] = at
    if count:
        _bucket_sort(taken[:count], merger.buckets, earliest, latest, ordered)
    ordered[count] = beyond
    return int(int64(count) + (latest == beyond - 1))


@inline
def _append_drawn(merger: EventMerger, drawn: Ints, i: int, beyond: int) -> None:
    """Move component i's waiting events to the start of its row, and append those just drawn."""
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
def _bucket_sort(events: Ints, buckets: NDArray[np.uint32], least: int, most: int, ordered: Ints) -> None:
    """Sort `events`, which lie from `least` to `most`, into `ordered`."""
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
