"""The system's state and each component's time as critical (section 3.2), at a cost of only what an event touches.

One failure in a long series changes the criticality of every component, so criticality is never stored. Instead each
module has two clocks, which run while its false inputs are critical to the system, and while its true inputs are. An
input reads the clock of its side only when something about it changes. An event thus visits the modules above its
component, and no others.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numba import int64, uint64
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from dstoch.core import simd
from dstoch.core.arrays import Bools, Floats, Ints
from dstoch.core.jit import inline, subroutine
from dstoch.core.vectormath import LANES
from dstoch.structure.diagram import Diagram
from dstoch.structure.evaluation import Evaluators, evaluate, evaluators, note_change
from dstoch.structure.logic import node_of
from dstoch.structure.system import CompiledStructure


class Group(NamedTuple):
    """The last of `modules` holds the others. States are numbered by the bits of the failed `components`."""

    modules: list[int]
    components: list[int]
    works: Bools

    def criticality(self) -> Floats:
        """Return a row of lanes for each state, with the sign of each component's effect on the group."""
        states, bits = np.arange(len(self.works))[:, None], (1 << np.arange(LANES)) % len(self.works)
        return np.asarray(self.works[states & ~bits].astype(np.float64) - self.works[states | bits])


def outcome(diagram: Diagram, working: Sequence[Bools]) -> Bools:
    """Say in which states a module works, given those in which each input does."""
    found = [np.zeros_like(working[0]), np.ones_like(working[0])]
    for asks, (failed, works) in zip(diagram.asks.tolist(), diagram.child.tolist(), strict=True):
        found.append(np.where(working[asks], found[works], found[failed]))
    return found[diagram.root]


def states_of(inputs: int) -> list[Bools]:
    return list(np.arange(2**inputs) >> np.arange(inputs)[:, None] & 1 == 0)


def groups_of(system: CompiledStructure) -> Iterator[Group]:
    """Yield the greatest groups that have a lane for each component. Modules are numbered after the components."""
    n = len(system.names)
    below = {i: [i] for i in range(n)}
    for v, (module, diagram) in enumerate(zip(system.modules, system.diagrams, strict=True), n):
        if diagram and all(x in below for x in module.inputs):
            members = [member for x in module.inputs for member in below[x]]
            if 0 < sum(member < n for member in members) <= LANES:
                below[v] = [*members, v]
                for x in module.inputs:
                    del below[x]
    for members in (members for v, members in below.items() if v >= n):
        components, modules = [v for v in members if v < n], [v for v in members if v >= n]
        working = dict(zip(components, states_of(len(components)), strict=True))
        for v in modules:
            if diagram := system.diagrams[v - n]:
                working[v] = outcome(diagram, [working[x] for x in system.modules[v - n].inputs])
        yield Group(modules, components, working[modules[-1]])


# The columns of a variable's cell: as an input, then as a module, whose CLOCK and OPEN have a column for each side.
PARENT, SIDE, WEIGHT, SEEN, CLOCK, OPEN, SURPLUS, LISTED, NOW = 0, 1, 2, 3, 4, 6, 8, 9, 10
_BIT, _ROW, _FIRST_INPUT, COLUMNS = 11, 12, 13, 16
_VOTE, _TABULATED, _GROUP = -1, -2, -3  # in place of the number of inputs that are listed as critical
MAX_LOOKED_UP = 10  # inputs
_HARMFUL, _WORKS = 16, 32  # a row of the table has bits for the inputs whose weight is 1, for -1, and for the output


class Groups(NamedTuple):
    """A group's state, in its SURPLUS, counts from its _ROW. Its lanes of `exposed` begin at its _FIRST_INPUT."""

    works: NDArray[np.uint8]
    critical: Floats  # lanes for each row
    exposed: Floats  # the critical time that its components have not yet taken into their clocks


class Clocks(NamedTuple):
    """Variables are the components, then the modules, and last the world, whose clock is the time.

    An input is critical to its module with the sign WEIGHT while its side is OPEN. A vote opens a side by the SURPLUS
    of its true inputs. Any other module keeps both open, and lists the inputs to which it has given a weight.
    A small one reads them from its _ROW of `table`, in whose number each failed input has a _BIT.
    A component adds up its critical time in its CLOCK, apart for when it is down and up; but not apart in a group.
    """

    cells: Ints
    working: NDArray[np.uint8]
    chain: NDArray[np.uint64]
    listed: Ints
    table: Ints
    groups: Groups
    others: Evaluators
    components: int
    world: int


def clocks(system: CompiledStructure, *, criticality: bool, grouped: bool) -> Clocks:
    n, world = len(system.names), len(system.names) + len(system.modules)
    cells, others = np.zeros((world + 1, COLUMNS), np.int64), evaluators(system, criticality=criticality)
    cells[:, PARENT], cells[world - 1, WEIGHT], cells[world, OPEN : OPEN + 2] = world, 1, 1
    tables, first_rows = [np.zeros(0, np.int64)], dict[object, int]()
    for variable, (module, diagram) in enumerate(zip(system.modules, system.diagrams, strict=True), n):
        cells[list(module.inputs), PARENT] = variable
        if vote := module.vote:
            cells[variable, LISTED], cells[variable, SURPLUS] = _VOTE, -vote.needed
            cells[[module.inputs[node_of(x)] for x in vote.inputs], WEIGHT] = [1 if x >= 0 else -1 for x in vote.inputs]
            continue
        cells[variable, OPEN : OPEN + 2] = 1
        if diagram and len(module.inputs) <= MAX_LOOKED_UP:
            if module.body not in first_rows:
                first_rows[module.body] = len(first_rows) << MAX_LOOKED_UP
                tables.append(np.resize(_table(diagram, len(module.inputs), criticality), 1 << MAX_LOOKED_UP))
            cells[variable, [LISTED, _ROW]] = _TABULATED, first_rows[module.body]
            cells[variable, _FIRST_INPUT] = others.starts[variable - n]
            bits = cells[list(module.inputs), _BIT] = 1 << np.arange(len(module.inputs))
            row = tables[1 + (first_rows[module.body] >> MAX_LOOKED_UP)][0]
            cells[list(module.inputs), WEIGHT] = np.sign(row & bits) - np.sign(row >> _HARMFUL & bits)
    working = np.ones(world + 1 + len(others.gates.surplus), np.uint8)
    chain, listed = np.zeros(world + 1, np.uint64), np.zeros(world, np.int64)
    groups = _joined(cells, list(groups_of(system)) if grouped else [])
    return Clocks(cells, working, chain, listed, np.concatenate(tables), groups, others, n, world)


def _joined(cells: Ints, groups: list[Group]) -> Groups:
    """Make each group's components the inputs of its top module, and leave the modules between them out."""
    works, critical, first_rows, rows = [np.zeros(0, np.bool_)], [np.zeros(0)], dict[bytes, int](), 0
    for number, group in enumerate(groups):
        if group.works.tobytes() not in first_rows:
            first_rows[group.works.tobytes()], rows = rows, rows + len(group.works)
            works.append(group.works)
            critical.append(group.criticality().ravel())
        *between, top = group.modules
        cells[[*group.components, *between], WEIGHT], cells[between, PARENT] = 0, len(cells) - 1
        cells[group.components, PARENT], cells[group.components, _BIT] = top, 1 << np.arange(len(group.components))
        cells[group.modules, LISTED], cells[group.modules, _FIRST_INPUT] = _GROUP, number * LANES
        cells[group.modules, SURPLUS], cells[group.modules, _ROW] = 0, first_rows[group.works.tobytes()]
        cells[top, OPEN : OPEN + 2] = 1, 0
    return Groups(np.concatenate(works).astype(np.uint8), np.concatenate(critical), np.zeros(len(groups) * LANES))


def _table(diagram: Diagram, inputs: int, criticality: bool) -> Ints:
    states, works = np.arange(2**inputs), outcome(diagram, states_of(inputs)).astype(np.int64)
    rows = works << _WORKS
    for i in range(inputs if criticality else 0):
        weight = works[states & ~(1 << i)] - works[states | 1 << i]
        rows |= (weight > 0) << i | (weight < 0) << (_HARMFUL + i)
    return rows


@subroutine
def settle(system: Clocks) -> None:
    """Work out every module from the bottom up, once, with all the components working."""
    cells = system.cells
    for v in range(system.world):
        if v < system.components:
            cells[v, OPEN + 1] = 1
        elif cells[v, LISTED] == _VOTE:
            system.working[v] = _count(cells, uint64(v), 0)
        elif cells[v, LISTED] == _GROUP:
            system.working[v] = system.groups.works[cells[v, _ROW]]
        elif cells[v, LISTED] == _TABULATED:
            system.working[v] = system.table[cells[v, _ROW]] >> _WORKS
        else:
            system.working[v] = _weigh_again(system, uint64(v), int64(-1))
        parent = cells[v, PARENT]
        if cells[parent, LISTED] == _VOTE:
            cells[v, SIDE] = system.working[v] ^ (cells[v, WEIGHT] < 0)
            cells[parent, SURPLUS] += cells[v, SIDE]
        elif cells[parent, LISTED] == _TABULATED and not system.working[v]:
            _look_up(cells, system.table, system.others.inputs, uint64(parent), cells[v, _BIT])


@inline
def _count(cells: Ints, vote: np.uint64, change: int) -> bool:
    surplus = cells[vote, SURPLUS] + change
    cells[vote, SURPLUS], cells[vote, OPEN], cells[vote, OPEN + 1] = surplus, surplus == -1, surplus == 0
    return bool(surplus >= 0)


@inline
def _read_clock(cells: Ints, v: np.uint64) -> None:
    """Bring a variable's clocks up to date with its module's."""
    now = cells[uint64(cells[v, PARENT]), uint64(CLOCK + cells[v, SIDE])]
    elapsed, cells[v, SEEN] = cells[v, WEIGHT] * (now - cells[v, SEEN]), now
    cells[v, CLOCK] += cells[v, OPEN] * elapsed
    cells[v, CLOCK + 1] += cells[v, OPEN + 1] * elapsed


@inline
def _read_down_to(cells: Ints, chain: NDArray[np.uint64], i: np.uint64, time: int) -> None:
    """Bring the clocks of a component and of the modules above it up to a time."""
    world, depth, v = uint64(len(cells) - 1), uint64(0), uint64(i)
    while v != world:
        chain[depth], depth, v = v, depth + uint64(1), uint64(cells[v, PARENT])
    false_side = true_side = time
    while depth:
        depth -= uint64(1)
        v = chain[depth]
        now = false_side + ((true_side - false_side) & -cells[v, SIDE])
        elapsed, cells[v, SEEN] = cells[v, WEIGHT] * (now - cells[v, SEEN]), now
        false_side = cells[v, CLOCK] = cells[v, CLOCK] + cells[v, OPEN] * elapsed
        true_side = cells[v, CLOCK + 1] = cells[v, CLOCK + 1] + cells[v, OPEN + 1] * elapsed


@inline
def _clock_above(cells: Ints, v: np.uint64, time: int) -> int:
    """Return what the clock that a variable reads would show at a time, and leave the modules above it as they are."""
    world, module, side = uint64(len(cells) - 1), uint64(cells[v, PARENT]), uint64(cells[v, SIDE])
    shown, pace = 0, 1
    while module != world:
        shown += pace * cells[module, uint64(CLOCK) + side]
        pace *= cells[module, uint64(OPEN) + side] * cells[module, WEIGHT]
        shown -= pace * cells[module, SEEN]
        module, side = uint64(cells[module, PARENT]), uint64(cells[module, SIDE])
    return int(shown + pace * time)


@inline
def flip(system: Clocks, i: np.uint64, time: int) -> bool:
    """Fail or repair a component. Say whether the change has gone all the way up."""
    cells, working, world = system.cells, system.working, uint64(system.world)
    v, failed = uint64(cells[i, PARENT]), working[i]
    working[i] ^= 1
    if cells[v, LISTED] == _GROUP:
        if system.others.criticality:
            now = _clock_above(cells, v, time)
            _expose(cells, system.groups, v, cells[v, WEIGHT] * (now - cells[v, SEEN]))
            cells[v, SEEN] = now
        state = cells[v, SURPLUS] = cells[v, SURPLUS] ^ cells[i, _BIT]
        if system.groups.works[uint64(cells[v, _ROW] + state)] == working[v]:
            return False
        if system.others.criticality:
            _read_down_to(cells, system.chain, uint64(cells[v, PARENT]), time)
        working[v] ^= 1
    else:
        if system.others.criticality:
            _read_down_to(cells, system.chain, i, time)
        v, cells[i, OPEN], cells[i, OPEN + 1] = uint64(i), failed, 1 - failed
    while True:
        parent = uint64(cells[v, PARENT])
        if parent == world:  # above the system, and above a component that it does not use
            return True
        if cells[parent, LISTED] == _VOTE:
            side = 1 - cells[v, SIDE]
            cells[v, SIDE], cells[v, SEEN] = side, cells[parent, uint64(CLOCK + side)]
            works = _count(cells, parent, 2 * side - 1)
        elif cells[parent, LISTED] == _TABULATED:
            works = _look_up(cells, system.table, system.others.inputs, parent, cells[v, _BIT])
        else:
            works = _weigh_again(system, parent, int64(v))
        if works == working[parent]:
            return False
        working[parent], v = works, parent


@inline
def _expose(cells: Ints, groups: Groups, v: np.uint64, unread: int) -> None:
    """Hand the time on a group's clock, and more, to those of its components that are critical in its present state."""
    at, critical = cells[v, _FIRST_INPUT], simd.load(groups.critical, (cells[v, _ROW] + cells[v, SURPLUS]) * LANES)
    exposed = simd.add_multiple(simd.load(groups.exposed, at), cells[v, CLOCK] + unread, critical)
    simd.store(groups.exposed, at, exposed)
    cells[v, CLOCK] = 0


@inline
def _look_up(cells: Ints, table: Ints, inputs: Ints, module: np.uint64, bit: int) -> bool:
    """Say whether a small module works after a change in one input, and change the weights that differ."""
    before, row = table[uint64(cells[module, _ROW])], table[uint64(cells[module, _ROW] ^ bit)]
    cells[module, _ROW] ^= bit
    differing = ((before ^ row) | (before ^ row) >> _HARMFUL) & ((1 << MAX_LOOKED_UP) - 1)
    while differing:
        k = trailing_zeros(differing)
        v, differing = uint64(inputs[uint64(cells[module, _FIRST_INPUT] + k)]), differing & (differing - 1)
        _read_clock(cells, v)
        cells[v, WEIGHT] = (row >> k & 1) - (row >> (_HARMFUL + k) & 1)
    return bool(row >> _WORKS)


@subroutine
def _weigh_again(system: Clocks, module: np.uint64, changed: int) -> bool:
    """Say whether a module that is no vote works, after a change in one input, and give its inputs their weights."""
    cells, others = system.cells, system.others
    number = int64(module) - system.components
    if not note_change(others, system.working, number, changed):
        return bool(system.working[module])
    works, found = evaluate(others, system.working, number)
    listed = system.listed[others.starts[number] :]
    for k in range(cells[module, LISTED]):
        _read_clock(cells, uint64(listed[k]))
        cells[listed[k], WEIGHT] = 0
    for k in range(found):
        v = uint64(others.critical[k])
        _read_clock(cells, v)
        listed[k], cells[v, WEIGHT] = v, 1 if system.working[v] == works else -1
    cells[module, LISTED] = found
    return works


@subroutine
def read_all(cells: Ints, groups: Groups, time: int) -> None:
    """Bring every clock up to a time, and put each variable's criticality in NOW."""
    cells[-1, CLOCK], cells[-1, NOW] = time, 1
    for k in range(len(cells) - 2, -1, -1):
        v = uint64(k)
        parent = uint64(cells[v, PARENT])
        if cells[parent, LISTED] == _GROUP:
            lane, row = trailing_zeros(cells[v, _BIT]), cells[parent, _ROW] + cells[parent, SURPLUS]
            at = uint64(cells[parent, _FIRST_INPUT] + lane)
            cells[v, CLOCK], groups.exposed[at] = int64(groups.exposed[at]), 0
            cells[v, NOW] = cells[parent, NOW] * int64(groups.critical[uint64(row * LANES + lane)])
        elif parent != len(cells) - 1 or cells[v, WEIGHT]:
            _read_clock(cells, v)
            cells[v, NOW] = cells[parent, NOW] * cells[parent, uint64(OPEN + cells[v, SIDE])] * cells[v, WEIGHT]
            if cells[v, LISTED] == _GROUP:
                _expose(cells, groups, v, 0)


@subroutine
def reset_clocks(cells: Ints, groups: Groups) -> None:
    groups.exposed[:] = 0
    for v in range(len(cells)):
        cells[v, SEEN] = cells[v, CLOCK] = cells[v, CLOCK + 1] = 0
