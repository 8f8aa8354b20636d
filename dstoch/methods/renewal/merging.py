"""Put the events of many independent components in order, a stretch of time at once.

Their histories are known ahead, so dealing them into buckets of time does the work of a queue, at a third of its cost.
"""

from typing import NamedTuple

import numpy as np
from numba import int64, uint64
from numpy.typing import NDArray

from dstoch.core.arrays import Floats, Ints
from dstoch.core.inversion import InverseTable
from dstoch.core.jit import inline, subroutine
from dstoch.methods.renewal.histories import BATCH, TIME_SHIFT, Histories, Schedule, draw_events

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
