"""The graph of proxels, and the memory in which the kernel builds it.

A graph is built once, and then serves any values of the unknowns at which its pruning drops little.
"""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from dstoch.core.arrays import Floats, Ints
from dstoch.core.errors import InputError
from dstoch.methods.hidden import proxels as kernel
from dstoch.methods.hidden.delays import observed_delays, tabulate_delays
from dstoch.methods.hidden.event_log import Logs, StepIndex
from dstoch.methods.hidden.net import Net
from dstoch.methods.hidden.proxels import AgeClocks, GraphIndex, GraphInputs, MergeScratch, ProxelEdges, ProxelLayer

T = TypeVar("T", ProxelEdges, AgeClocks, ProxelLayer)
S = TypeVar("S", bound=np.generic)

BYTES_PER_PROXEL = 80  # about what the graph and the passes over it need, for each proxel that is created


class TooManyProxels(InputError):
    """The graph needs more proxels than `most_proxels` allows."""


class ProxelGraph:
    """The hidden states that can explain the logs, and the firings that lead from one to the next.

    A proxel is kept where its share of its step exceeds `threshold` at any of `points`, which agree in their delays.
    `impossible_step` is the step that no proxel could explain, or `stop`, or None if the graph is whole. `markings` and
    `ages` are those of the proxels before it. `size` is the number of edges.
    """

    edges: ProxelEdges
    index: GraphIndex
    _clocks: AgeClocks
    _now: ProxelLayer
    _then: ProxelLayer
    _scratch: MergeScratch
    _tally: Ints

    def __init__(
        self, net: Net, logs: Logs, table: StepIndex, points: Sequence[Floats], threshold: float,
        max_proxels: int, stop: int | None = None,
    ) -> None:  # fmt: skip
        self._logs, self._table, self._max_proxels = logs, table, max_proxels
        gaps, steps, arcs = table.schedule.gap, len(table.schedule.gap), net.arcs()
        longest = max(float(logs.times.max()), table.tick)
        shortest = float(gaps[gaps > 0].min()) * table.tick if gaps.any() else longest
        tables = tabulate_delays(observed_delays(net, points[0], logs.resolution), shortest, longest)
        by_cell = np.stack([net.probabilities(point).ravel() for point in points], axis=1)
        inputs = GraphInputs(arcs, table.schedule, tables, by_cell, net.possible(), float(table.tick), float(threshold))
        transitions, places = arcs.takes.shape
        self._allocate(steps, transitions, places, len(points))
        stop, tally = steps if stop is None else stop, self._tally
        while tally[kernel.STEP] < stop:
            status = kernel.grow(
                inputs, self.edges, self._clocks, self.index, self._now, self._then, self._scratch, tally, int(stop)
            )
            if status == kernel.IMPOSSIBLE:
                break
            if tally[kernel.EDGES] > max_proxels:
                raise self._limit_error()
            if status == kernel.FULL:
                self._make_room()
        self.impossible_step = int(tally[kernel.STEP]) if tally[kernel.STEP] < steps else None
        last = self._now.keys[: tally[kernel.WIDTH]].copy()
        self.markings: Ints = last[:, :places]
        self.ages: Floats = np.asarray(last[:, places:-1] * table.tick)
        self.proxels, self.size = int(tally[kernel.PROXELS]), int(tally[kernel.EDGES])
        self.edges = ProxelEdges(*(column[: self.size] for column in self.edges))
        clocks, count = self._clocks, tally[kernel.CLOCKS]
        self.clock_transition, self.clock_age = clocks.transition[:count], clocks.age[:count]
        self.clock_previous = clocks.previous[:count]
        self.ends = self.index.ends[: tally[kernel.ENDS]]
        del self._now, self._then, self._scratch, self._clocks

    def _allocate(self, steps: int, transitions: int, places: int, tables: int) -> None:
        """Create the kernel's arrays, holding the single proxel from which the first log begins."""
        # Pages that are never written cost nothing, so a generous guess only saves copying.
        room = min(24 * steps, self._max_proxels)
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
        self.index = GraphIndex(first_edge, first_proxel, first_running, running, np.empty((64, places), np.int64))
        keys, clocks = np.zeros((1, places + transitions + 1), np.int64), np.zeros((1, transitions), np.int32)
        self._now = self._then = ProxelLayer(keys, clocks, np.ones((1, tables)))
        self._scratch = MergeScratch(
            source[:0], np.empty(0), source[:0], np.empty(tables), np.zeros(transitions, np.int32)
        )
        self._tally = np.zeros(8, np.int64)
        self._tally[[kernel.WIDTH, kernel.PROXELS, kernel.CLOCKS]] = 1, 2, 1
        self._widen(256)

    def _make_room(self) -> None:
        """Enlarge the arrays for the next step, unless that would exceed the limit on proxels."""
        tally, index = self._tally, self.index
        needed = int(tally[kernel.NEEDED]) + 1
        if needed > len(self._then.keys):
            row_bytes = 2 * sum(column[0].nbytes for column in self._then) + 40
            if needed * row_bytes > max(self._max_proxels * BYTES_PER_PROXEL / 2, 1e7):
                raise self._limit_error()
            self._widen(needed + needed // 2)
        # Several clocks may run for each edge, where few of the enabled transitions can emit a symbol.
        if tally[kernel.CLOCKS] + tally[kernel.RUNNING] > 4 * self._max_proxels:
            raise self._limit_error()
        self.edges = _with_room(self.edges, tally[kernel.EDGES], needed)
        self._clocks = _with_room(self._clocks, tally[kernel.CLOCKS], needed)
        self.index = index._replace(
            first_running=_longer(index.first_running, tally[kernel.PROXELS], needed),
            running=_longer(index.running, tally[kernel.RUNNING], needed),
            ends=_longer(index.ends, tally[kernel.ENDS], int(tally[kernel.WIDTH])),
        )

    def _widen(self, rows: int) -> None:
        """Let a layer hold `rows` proxels."""
        width = int(self._tally[kernel.WIDTH])
        self._now = ProxelLayer(*(_resized(column, width, rows) for column in self._now))
        self._then = ProxelLayer(*(_resized(column, 0, rows) for column in self._now))
        slots, numbers = np.empty(4 * rows, np.int32), np.empty(rows, np.int32)
        self._scratch = self._scratch._replace(slots=slots, weights=np.empty(rows), numbers=numbers)

    def _limit_error(self) -> TooManyProxels:
        event, width = self._table.event_at(self._tally[kernel.STEP]), self._tally[kernel.WIDTH]
        return TooManyProxels(
            f"the proxels outgrew the limit of {self._max_proxels:,} at {self._logs.where} {self._logs.rows[event]}, "
            f"which is event {event + 1:,} of {len(self._logs.times):,}, with {width:,} alive at once. "
            "Raise prune, say to 1e-9. Or simplify the net: broad delays, many transitions with the same symbols, and "
            'memory = "age" all multiply proxels. '
            f"Or raise most_proxels: each needs about {BYTES_PER_PROXEL} bytes on each core.",
            "most_proxels",
        )


def _resized(array: NDArray[S], used: int, rows: int) -> NDArray[S]:
    resized = np.empty((rows, *array.shape[1:]), array.dtype)
    resized[:used] = array[:used]
    return resized


def _longer(array: NDArray[S], used: int, more: int) -> NDArray[S]:
    return array if used + more <= len(array) else _resized(array, used, 2 * used + more)


def _with_room(columns: T, used: int, more: int) -> T:
    return type(columns)(*(_longer(column, used, more) for column in columns))
