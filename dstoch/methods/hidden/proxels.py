"""The graph of proxels, which enumerates the hidden states of a net along its logs, and the kernel that builds it.

A proxel (probability element) is one hidden state at one step, with its probability. This is the event-driven solver of
Buchholz, Krull and Horton (2011), Algorithm 1, except that it records which proxel leads to which. So a graph is built
once, and then serves any values of the unknowns at which its pruning drops little.

A proxel's key is its marking, each transition's age in ticks, and its count of the tied events that it has explained. A
clock is one transition at one age at one step; many proxels share it. Clock 0 stands for age 0, and proxel 0 for all
that was pruned. `now` is the layer of proxels before a step, and `then` the layer of their successors.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from numba import uint64
from numpy.typing import NDArray

from dstoch.core.arrays import Bools, Floats, Ints
from dstoch.core.errors import InputError
from dstoch.core.jit import inline, kernel, subroutine
from dstoch.methods.hidden.delays import DelayTables, look_up, observed_delays, tabulate_delays
from dstoch.methods.hidden.event_log import CLOSE, OPEN, Logs, PassSteps, StepIndex
from dstoch.methods.hidden.net import Indices, Net, NetArrays

S = TypeVar("S", bound=np.generic)
BYTES_PER_PROXEL = 80  # about what the graph and the passes over it need, for each proxel that is created


class ProxelEdges(NamedTuple):
    """The edges of the graph: one for each firing that leads from a proxel to a successor.

    `clock` is that of the transition that fires, and `cell` is its entry in the flattened table of probabilities.
    """

    source: Indices
    target: Indices
    clock: Indices
    cell: Indices
    run: Indices


class AgeClocks(NamedTuple):
    """The clocks of the graph. `previous` and `following` link each to itself at the neighbouring steps."""

    transition: Indices
    age: Floats
    previous: Indices
    following: Indices
    estimates: Floats  # rows of (cumulative hazard, log probability of not firing, log density of firing)


class GraphIndex(NamedTuple):
    """The arrays that locate each step's edges and proxels, and each proxel's clocks.

    Step s has the edges from `first_edge[s]`, and they leave the proxels from `first_proxel[s]`.
    """

    first_edge: Ints
    first_proxel: Ints
    first_running: Indices  # of each proxel's list in `running`
    running: Indices  # the clocks of enabled transitions
    ends: Ints  # the markings in which logs can end


class ProxelLayer(NamedTuple):
    """The proxels of one step, each with a probability (`mass`) under each of several tables of probabilities."""

    keys: Ints
    clocks: Indices
    mass: Floats


class MergeScratch(NamedTuple):
    """Working arrays for merging and pruning the successors of one step."""

    slots: Indices  # a hash table of the successors
    weights: Floats
    numbers: Indices
    totals: Floats
    newest: Indices  # each transition's latest clock that began at age 0


class GraphInputs(NamedTuple):
    """The net, the logs and the pruning threshold, in the form that the kernel reads."""

    arcs: NetArrays
    schedule: PassSteps
    tables: DelayTables
    probabilities: Floats  # by cell and table
    possible: Bools  # by row and column
    tick: float
    threshold: float


STEP, WIDTH, PROXELS, EDGES, CLOCKS, RUNNING, ENDS, NEEDED = range(8)  # the entries of `tally`, the kernel's counters
PAUSED, FULL, IMPOSSIBLE = range(3)

_MIX = np.uint64(0x9E3779B97F4A7C15)


@inline
def is_enabled(arcs: NetArrays, transition: int, markings: Ints, row: int) -> bool:
    """Say whether the marking in a row of `markings` enables a transition."""
    enabled = True
    for place in range(arcs.takes.shape[1]):
        tokens = markings[row, place]
        enabled &= (tokens >= arcs.takes[transition, place]) & ((tokens == 0) | ~arcs.blocked_by[transition, place])
    return enabled


@kernel
def grow(
    inputs: GraphInputs, edges: ProxelEdges, clocks: AgeClocks, index: GraphIndex, now: ProxelLayer, then: ProxelLayer,
    scratch: MergeScratch, tally: Ints, stop: int,
) -> int:  # fmt: skip
    """Extend the graph towards step `stop`, and return why it stopped.

    PAUSED means that it got there, or that it returns so that Python can handle Ctrl-C. FULL means that the arrays need
    more room, and IMPOSSIBLE that no proxel has a successor.
    """
    schedule, pause = inputs.schedule, tally[EDGES] + 2_000_000
    while tally[STEP] < stop and tally[EDGES] < pause:
        step, width = tally[STEP], tally[WIDTH]
        kind = schedule.first_run[step]
        choices = len(inputs.arcs.takes) * (schedule.stop_run[step] - kind)
        needed = tally[NEEDED] = width * (len(inputs.arcs.initial) if kind == OPEN else 1 if kind == CLOSE else choices)
        if (
            needed > len(then.keys)
            or tally[EDGES] + needed > len(edges.source)
            or tally[CLOCKS] + needed > len(clocks.age)
            or tally[RUNNING] + needed > len(index.running)
            or tally[PROXELS] + needed >= len(index.first_running)
            or (kind == CLOSE and tally[ENDS] + needed > len(index.ends))
        ):
            return FULL
        first = tally[EDGES]
        if kind == OPEN:
            count = _begin_log(inputs, edges, index, then, tally)
        elif kind == CLOSE:
            count = _end_log(inputs, edges, index, now, then, tally)
        else:
            _branch(inputs, edges, clocks, index, now, scratch, tally)
            count = _merge(inputs, edges, clocks, index, now, then, scratch, tally, first)
        if not _prune(inputs, edges, now, then, scratch, tally, first, count):
            return IMPOSSIBLE
        index.first_edge[step + 1], index.first_proxel[step + 2] = tally[EDGES], tally[PROXELS]
        tally[STEP] += 1
    return PAUSED


@inline
def _add_edge(edges: ProxelEdges, tally: Ints, source: int, target: int, clock: int, cell: int, run: int) -> None:
    edge = tally[EDGES]
    edges.source[edge], edges.target[edge], edges.clock[edge] = source, target, clock
    edges.cell[edge], edges.run[edge] = cell, run
    tally[EDGES] += 1


@subroutine
def _begin_log(inputs: GraphInputs, edges: ProxelEdges, index: GraphIndex, then: ProxelLayer, tally: Ints) -> int:
    """Create a successor for each initial marking, and return how many there are."""
    initial, columns = inputs.arcs.initial, inputs.possible.shape[1]
    index.first_running[tally[PROXELS]] = tally[RUNNING]
    for number in range(len(initial)):
        cell = (len(inputs.arcs.takes) + number + 1) * columns - 1
        _add_edge(edges, tally, tally[PROXELS] - 1, number, 0, cell, OPEN)
        then.keys[number, :], then.clocks[number, :] = 0, 0
        for place in range(initial.shape[1]):
            then.keys[number, place] = initial[number, place]
        for table in range(then.mass.shape[1]):
            then.mass[number, table] = inputs.probabilities[cell, table]
    return len(initial)


@subroutine
def _end_log(
    inputs: GraphInputs, edges: ProxelEdges, index: GraphIndex, now: ProxelLayer, then: ProxelLayer, tally: Ints
) -> int:
    """Record the final markings, and join all proxels into one, from which the next log begins."""
    base = tally[PROXELS] - tally[WIDTH]
    for proxel in range(tally[WIDTH]):
        index.first_running[base + proxel + 1] = tally[RUNNING]
        _add_edge(edges, tally, base + proxel, 0, 0, len(inputs.probabilities) - 1, CLOSE)
        for place in range(index.ends.shape[1]):
            index.ends[tally[ENDS], place] = now.keys[proxel, place]
        tally[ENDS] += 1
    then.mass[0, :] = 1
    return 1


@inline
def _branch(
    inputs: GraphInputs,
    edges: ProxelEdges,
    clocks: AgeClocks,
    index: GraphIndex,
    now: ProxelLayer,
    scratch: MergeScratch,
    tally: Ints,
) -> None:
    """Advance each proxel's clocks, and list the firings that can explain the event, with their log weights."""
    arcs, schedule, step, places = inputs.arcs, inputs.schedule, tally[STEP], inputs.arcs.takes.shape[1]
    base, first_clock, first_edge = tally[PROXELS] - tally[WIDTH], tally[CLOCKS], tally[EDGES]
    first_run, stop_run = schedule.first_run[step], schedule.stop_run[step]
    for proxel in range(tally[WIDTH]):
        first = tally[RUNNING]
        for transition in range(len(arcs.takes)):
            if not is_enabled(arcs, transition, now.keys, proxel):
                continue
            previous = now.clocks[proxel, transition]
            clock = clocks.following[previous] if previous else scratch.newest[transition]
            if clock < first_clock:
                clock = tally[CLOCKS]
                tally[CLOCKS] += 1
                age = (now.keys[proxel, places + transition] + schedule.gap[step]) * inputs.tick
                _start_clock(inputs.tables, clocks, clock, previous, transition, age)
                if not previous:
                    scratch.newest[transition] = clock
            index.running[tally[RUNNING]] = clock
            tally[RUNNING] += 1
        index.first_running[base + proxel + 1] = tally[RUNNING]
        for run in range(first_run, stop_run):
            size, symbol = schedule.run_size[run], schedule.run_symbol[run]
            if stop_run - first_run > 1 and now.keys[proxel, -1] // schedule.run_radix[run] % (size + 1) == size:
                continue
            for i in range(first, tally[RUNNING]):
                clock = index.running[i]
                if inputs.possible[clocks.transition[clock], symbol]:
                    weight = clocks.estimates[clock, 2]
                    for j in range(first, tally[RUNNING]):
                        weight += clocks.estimates[index.running[j], 1] if j != i else 0.0
                    scratch.weights[tally[EDGES] - first_edge] = weight if weight < np.inf else -np.inf
                    cell = clocks.transition[clock] * inputs.possible.shape[1] + symbol
                    _add_edge(edges, tally, base + proxel, 0, clock, cell, run)


@inline
def _start_clock(
    tables: DelayTables, clocks: AgeClocks, clock: int, previous: int, transition: int, age: float
) -> None:
    """Create a clock, with the tabulated terms from which `_branch` weighs its edges."""
    hazard, density = look_up(tables, transition, age)
    before = clocks.estimates[previous, 0]
    clocks.transition[clock], clocks.age[clock], clocks.previous[clock] = transition, age, previous
    clocks.following[previous], clocks.following[clock] = clock, 0
    clocks.estimates[clock, 0], clocks.estimates[clock, 1] = hazard, before - hazard
    clocks.estimates[clock, 2] = density + before


@inline
def _merge(
    inputs: GraphInputs, edges: ProxelEdges, clocks: AgeClocks, index: GraphIndex, now: ProxelLayer, then: ProxelLayer,
    scratch: MergeScratch, tally: Ints, first: int,
) -> int:  # fmt: skip
    """Create each edge's successor, or add to an equal one. Return how many there are."""
    size, largest, count, base = 4, -1e300, 0, tally[PROXELS] - tally[WIDTH]
    for edge in range(tally[EDGES] - first):
        largest = max(largest, scratch.weights[edge])
    while size < 2 * (tally[EDGES] - first):
        size *= 2
    for empty in range(size):
        scratch.slots[empty] = -1
    for edge in range(first, tally[EDGES]):
        source = edges.source[edge]
        _fire(inputs, edges, clocks, index, now, then, tally[STEP], edge, source - base, count)
        code = uint64(0)
        for column in range(then.keys.shape[1]):
            code = (code ^ (code >> uint64(29)) ^ uint64(then.keys[count, column])) * _MIX
        slot = np.int64(((code ^ (code >> uint64(32))) * _MIX) >> uint64(33)) & (size - 1)
        while scratch.slots[slot] >= 0 and not _equal(then.keys, scratch.slots[slot], count):
            slot = (slot + 1) & (size - 1)
        if scratch.slots[slot] < 0:
            scratch.slots[slot] = count
            for table in range(then.mass.shape[1]):
                then.mass[count, table] = 0
            count += 1
        target = edges.target[edge] = scratch.slots[slot]
        weight, cell = np.exp(scratch.weights[edge - first] - largest), edges.cell[edge]
        for table in range(then.mass.shape[1]):
            then.mass[target, table] += now.mass[source - base, table] * weight * inputs.probabilities[cell, table]
    return count


@inline
def _fire(
    inputs: GraphInputs, edges: ProxelEdges, clocks: AgeClocks, index: GraphIndex, now: ProxelLayer, then: ProxelLayer,
    step: int, edge: int, proxel: int, row: int,
) -> None:  # fmt: skip
    """Write the successor of a proxel along an edge into a row of `then`."""
    arcs, places, fired = inputs.arcs, inputs.arcs.takes.shape[1], clocks.transition[edges.clock[edge]]
    for place in range(places):
        then.keys[row, place] = now.keys[proxel, place] + arcs.change[fired, place]
    i, stop = index.first_running[edges.source[edge]], index.first_running[edges.source[edge] + 1]
    for transition in range(len(arcs.takes)):
        age, clock = now.keys[proxel, places + transition], now.clocks[proxel, transition]
        if i < stop and clocks.transition[index.running[i]] == transition:
            age, clock = age + inputs.schedule.gap[step], index.running[i]
            i += 1
        kept = arcs.keeps_age[transition] or is_enabled(arcs, transition, then.keys, row)
        if transition == fired or arcs.memoryless[transition] or not kept or age == 0:
            age, clock = 0, 0
        then.keys[row, places + transition], then.clocks[row, transition] = age, clock
    taken = now.keys[proxel, -1] + inputs.schedule.run_radix[edges.run[edge]]
    then.keys[row, -1] = 0 if inputs.schedule.completes[step] else taken


@inline
def _equal(keys: Ints, a: int, b: int) -> bool:
    equal = True
    for column in range(keys.shape[1]):
        equal &= keys[a, column] == keys[b, column]
    return equal


@inline
def _prune(
    inputs: GraphInputs,
    edges: ProxelEdges,
    now: ProxelLayer,
    then: ProxelLayer,
    scratch: MergeScratch,
    tally: Ints,
    first: int,
    count: int,
) -> bool:
    """Rescale the successors, and keep those that reach the threshold under any table. Say whether there are any."""
    tables, width = then.mass.shape[1], 0
    for table in range(tables):
        total = 0.0
        for row in range(count):
            total += then.mass[row, table]
        scratch.totals[table] = total if total > 0 else 1.0
    for row in range(count):
        share = 0.0
        for table in range(tables):
            then.mass[row, table] /= scratch.totals[table]
            share = max(share, then.mass[row, table])
        scratch.numbers[row] = 0
        if share > inputs.threshold:
            for column in range(then.keys.shape[1]):
                now.keys[width, column] = then.keys[row, column]
            for transition in range(then.clocks.shape[1]):
                now.clocks[width, transition] = then.clocks[row, transition]
            for table in range(tables):
                now.mass[width, table] = then.mass[row, table]
            scratch.numbers[row] = tally[PROXELS] + width
            width += 1
    if width:
        for edge in range(first, tally[EDGES]):
            edges.target[edge] = scratch.numbers[edges.target[edge]]
        tally[PROXELS] += width
        tally[WIDTH] = width
    return width > 0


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
        while tally[STEP] < stop:
            status = grow(
                inputs, self.edges, self._clocks, self.index, self._now, self._then, self._scratch, tally, int(stop)
            )
            if status == IMPOSSIBLE:
                break
            if tally[EDGES] > max_proxels:
                raise self._limit_error()
            if status == FULL:
                self._make_room()
        self.impossible_step = int(tally[STEP]) if tally[STEP] < steps else None
        last = self._now.keys[: tally[WIDTH]].copy()
        self.markings: Ints = last[:, :places]
        self.ages: Floats = np.asarray(last[:, places:-1] * table.tick)
        self.proxels, self.size = int(tally[PROXELS]), int(tally[EDGES])
        self.edges = ProxelEdges(*(column[: self.size] for column in self.edges))
        clocks, count = self._clocks, tally[CLOCKS]
        self.clock_transition, self.clock_age = clocks.transition[:count], clocks.age[:count]
        self.clock_previous = clocks.previous[:count]
        self.ends = self.index.ends[: tally[ENDS]]
        del self._now, self._then, self._scratch, self._clocks

    def _allocate(self, steps: int, transitions: int, places: int, tables: int) -> None:
        """Create the kernel's arrays, holding the single proxel from which the first log begins."""
        # Pages that are never written cost nothing, so a generous guess only saves copying.
        room = min(24 * steps, self._max_proxels)
        self.edges = ProxelEdges._make(np.empty(room + 3, np.int32) for _ in ProxelEdges._fields)
        transition, previous, following, first_running, running = (np.empty(room + 3, np.int32) for _ in range(5))
        self._clocks = AgeClocks(transition, np.empty(room + 3), previous, following, np.empty((room + 3, 3)))
        for column in self._clocks:
            column[0] = 0
        transition[0], first_running[:3] = -1, 0
        first_edge, first_proxel = np.zeros(steps + 1, np.int64), np.ones(steps + 2, np.int64)
        first_proxel[1] = 2
        self.index = GraphIndex(first_edge, first_proxel, first_running, running, np.empty((64, places), np.int64))
        keys, clocks = np.zeros((1, places + transitions + 1), np.int64), np.zeros((1, transitions), np.int32)
        self._now = self._then = ProxelLayer(keys, clocks, np.ones((1, tables)))
        newest = np.zeros(transitions, np.int32)
        self._scratch = MergeScratch(newest[:0], np.empty(0), newest[:0], np.empty(tables), newest)
        self._tally = np.zeros(8, np.int64)
        self._tally[[WIDTH, PROXELS, CLOCKS]] = 1, 2, 1
        self._widen(256)

    def _make_room(self) -> None:
        """Enlarge the arrays for the next step, unless that would exceed the limit on proxels."""
        tally, index = self._tally, self.index
        needed = int(tally[NEEDED]) + 1
        if needed > len(self._then.keys):
            row_bytes = 2 * sum(column[0].nbytes for column in self._then) + 40
            if needed * row_bytes > max(self._max_proxels * BYTES_PER_PROXEL / 2, 1e7):
                raise self._limit_error()
            self._widen(needed + needed // 2)
        # Several clocks may run for each edge, where few of the enabled transitions can emit a symbol.
        if tally[CLOCKS] + tally[RUNNING] > 4 * self._max_proxels:
            raise self._limit_error()
        self.edges = ProxelEdges._make(_longer(column, tally[EDGES], needed) for column in self.edges)
        self._clocks = AgeClocks._make(_longer(column, tally[CLOCKS], needed) for column in self._clocks)
        self.index = index._replace(
            first_running=_longer(index.first_running, tally[PROXELS], needed),
            running=_longer(index.running, tally[RUNNING], needed),
            ends=_longer(index.ends, tally[ENDS], int(tally[WIDTH])),
        )

    def _widen(self, rows: int) -> None:
        """Let a layer hold `rows` proxels."""
        self._now = ProxelLayer._make(_resized(column, int(self._tally[WIDTH]), rows) for column in self._now)
        self._then = ProxelLayer._make(_resized(column, 0, rows) for column in self._now)
        slots, numbers = np.empty(4 * rows, np.int32), np.empty(rows, np.int32)
        self._scratch = self._scratch._replace(slots=slots, weights=np.empty(rows), numbers=numbers)

    def _limit_error(self) -> TooManyProxels:
        event, width = self._table.event_at(self._tally[STEP]), self._tally[WIDTH]
        return TooManyProxels(
            f"the proxels outgrew the limit of {self._max_proxels:,} at {self._logs.where} {self._logs.rows[event]}, "
            f"which is event {event + 1:,} of {len(self._logs.times):,}, with {width:,} alive at once. "
            'Raise prune, say to 1e-9. Or simplify the net: broad delays, shared symbols and memory = "age" all '
            f"multiply proxels. Or raise most_proxels: each needs about {BYTES_PER_PROXEL} bytes on each core.",
            "most_proxels",
        )


def _resized(array: NDArray[S], used: int, rows: int) -> NDArray[S]:
    resized = np.empty((rows, *array.shape[1:]), array.dtype)
    resized[:used] = array[:used]
    return resized


def _longer(array: NDArray[S], used: int, more: int) -> NDArray[S]:
    return array if used + more <= len(array) else _resized(array, used, 2 * used + more)
