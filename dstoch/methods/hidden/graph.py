"""The graph of proxels. It is grown once, and then serves any parameters for which its pruning drops little."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from dstoch.core.arrays import Floats, Ints
from dstoch.core.errors import InputError
from dstoch.methods.hidden import proxels as p
from dstoch.methods.hidden.delays import observed_delays, tabulate_delays
from dstoch.methods.hidden.event_log import Logs, StepIndex
from dstoch.methods.hidden.net import Net
from dstoch.methods.hidden.proxels import AgeClocks, GraphIndex, GraphInputs, MergeScratch, ProxelEdges, ProxelLayer

T = TypeVar("T", ProxelEdges, AgeClocks, ProxelLayer)

BYTES_PER_PROXEL = 80  # about what the graph and the passes over it need, for each proxel that is created


class TooManyProxels(InputError):
    """The proxels outgrew their limit."""


class ProxelGraph:
    """If `stuck` is a step, no proxel could explain it, and `markings` and `ages` are those of the proxels before it.

    A proxel is kept where its share of its step exceeds `threshold` at any of `points`, which agree in their delays.
    """

    edges: ProxelEdges
    record: GraphIndex
    _clocks: AgeClocks
    _now: ProxelLayer
    _then: ProxelLayer
    _scratch: MergeScratch
    _tally: Ints

    def __init__(
        self, net: Net, logs: Logs, table: StepIndex, points: Sequence[Floats], threshold: float, most: int,
        stop: int | None = None,
    ) -> None:  # fmt: skip
        self._logs, self._table, self._most = logs, table, most
        gaps, steps, arcs = table.schedule.gap, len(table.schedule.gap), net.arcs()
        longest = max(float(logs.times.max()), table.tick)
        shortest = float(gaps[gaps > 0].min()) * table.tick if gaps.any() else longest
        tables = tabulate_delays(observed_delays(net, points[0], logs.resolution), shortest, longest)
        chances = np.stack([net.probabilities(point).ravel() for point in points], axis=1)
        rules = GraphInputs(arcs, table.schedule, tables, chances, net.possible(), float(table.tick), float(threshold))
        transitions, places = arcs.takes.shape
        self._allocate(steps, transitions, places, len(points))
        stop, tally = steps if stop is None else stop, self._tally
        while tally[p.STEP] < stop:
            status = p.grow(
                rules, self.edges, self._clocks, self.record, self._now, self._then, self._scratch, tally, int(stop)
            )
            if status == p.STUCK:
                break
            if tally[p.EDGES] > most:
                raise self._crowded()
            if status == p.FULL:
                self._make_room()
        self.stuck = int(tally[p.STEP]) if tally[p.STEP] < steps else None
        last = self._now.keys[: tally[p.WIDTH]].copy()
        self.markings: Ints = last[:, :places]
        self.ages: Floats = np.asarray(last[:, places:-1] * table.tick)
        self.proxels, self.size = int(tally[p.PROXELS]), int(tally[p.EDGES])
        self.edges = ProxelEdges(*(column[: self.size] for column in self.edges))
        clocks: list[Any] = [column[: tally[p.CLOCKS]] for column in self._clocks[:3]]
        self.clock_transition, self.clock_age, self.clock_previous = clocks
        self.ends = self.record.ends[: tally[p.ENDS]]
        del self._now, self._then, self._scratch, self._clocks

    def _allocate(self, steps: int, transitions: int, places: int, tables: int) -> None:
        # Pages that are never written cost nothing, so a generous guess only saves copying.
        room = min(24 * steps, self._most)
        source, target, clock, cell, run, transition, previous, following, first_running, running = (
            np.empty(room + 3, np.int32) for _ in range(10)
        )
        self.edges = ProxelEdges(source, target, clock, cell, run)
        self._clocks = AgeClocks(transition, np.empty(room + 3), previous, following, np.empty((room + 3, 3)))
        for column in self._clocks:
            column[0] = 0
        transition[0], first_running[:3] = -1, 0
        first_edge, first_proxel = np.zeros(steps + 1, np.int64), np.ones(steps + 2, np.int64)
        first_proxel[1] = 2
        self.record = GraphIndex(first_edge, first_proxel, first_running, running, np.empty((64, places), np.int64))
        keys, clocks = np.zeros((1, places + transitions + 1), np.int64), np.zeros((1, transitions), np.int32)
        self._now = self._then = ProxelLayer(keys, clocks, np.ones((1, tables)))
        self._scratch = MergeScratch(
            source[:0], np.empty(0), source[:0], np.empty(tables), np.zeros(transitions, np.int32)
        )
        self._tally = np.zeros(8, np.int64)
        self._tally[[p.WIDTH, p.PROXELS, p.CLOCKS]] = 1, 2, 1
        self._widen(256)

    def _make_room(self) -> None:
        tally, record = self._tally, self.record
        needed = int(tally[p.NEEDED]) + 1
        if needed > len(self._then.keys):
            row_bytes = 2 * sum(column[0].nbytes for column in self._then) + 40
            if needed * row_bytes > max(self._most * BYTES_PER_PROXEL / 2, 1e7):
                raise self._crowded()
            self._widen(needed + needed // 2)
        # Several clocks may run for each edge, where few of the enabled transitions can emit a symbol.
        if tally[p.CLOCKS] + tally[p.RUNNING] > 4 * self._most:
            raise self._crowded()
        self.edges = _with_room(self.edges, tally[p.EDGES], needed)
        self._clocks = _with_room(self._clocks, tally[p.CLOCKS], needed)
        self.record = record._replace(
            first_running=_longer(record.first_running, tally[p.PROXELS], needed),
            running=_longer(record.running, tally[p.RUNNING], needed),
            ends=_longer(record.ends, tally[p.ENDS], int(tally[p.WIDTH])),
        )

    def _widen(self, rows: int) -> None:
        width = int(self._tally[p.WIDTH])
        self._now = ProxelLayer(*(_resized(column, width, rows) for column in self._now))
        self._then = ProxelLayer(*(_resized(column, 0, rows) for column in self._now))
        slots, numbers = np.empty(4 * rows, np.int32), np.empty(rows, np.int32)
        self._scratch = self._scratch._replace(slots=slots, weights=np.empty(rows), numbers=numbers)

    def _crowded(self) -> TooManyProxels:
        event, width = self._table.event_at(self._tally[p.STEP]), self._tally[p.WIDTH]
        return TooManyProxels(
            f"the proxels outgrew the limit of {self._most:,} at {self._logs.where} {self._logs.rows[event]}, which is "
            f"event {event + 1:,} of {len(self._logs.times):,}, with {width:,} alive at once. "
            "Raise prune, say to 1e-9. Or simplify the net: broad delays, many transitions with the same symbols, and "
            'memory = "age" all multiply proxels. '
            f"Or raise most_proxels: each needs about {BYTES_PER_PROXEL} bytes on each core.",
            "most_proxels",
        )


def _resized(array: NDArray[Any], used: int, rows: int) -> NDArray[Any]:
    resized = np.empty((rows, *array.shape[1:]), array.dtype)
    resized[:used] = array[:used]
    return resized


def _longer(array: NDArray[Any], used: int, more: int) -> NDArray[Any]:
    return array if used + more <= len(array) else _resized(array, used, 2 * used + more)


def _with_room(columns: T, used: int, more: int) -> T:
    return type(columns)(*(_longer(column, used, more) for column in columns))
