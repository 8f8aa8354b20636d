"""This module tracks, inside a kernel, a system's state and the time for which each component is critical.

One failure in a long series changes the criticality of every component, so criticality is never stored. Instead each
module has two clocks. One runs while its false inputs are critical to the system, and the other while its true inputs
are. An input reads the clock of its side only when something about it changes. An event thus visits the modules above
its component, and no others.

The lowest modules are joined into groups so small that all their states are tabulated. An event within a group then
costs one look-up, however the group is built.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numba import int64, uint64
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from dstoch.core import simd
from dstoch.core.arrays import Bools, Floats, Ints
from dstoch.core.jit import inline, kernel, subroutine
from dstoch.core.vectormath import LANES
from dstoch.structure.diagram import Diagram
from dstoch.structure.evaluation import Evaluators, build_evaluators, evaluate, note_change
from dstoch.structure.logic import node_of
from dstoch.structure.system import CompiledStructure


class ModuleGroup(NamedTuple):
    """A group is a subtree of modules with at most one component for each SIMD lane.

    The last of `modules` contains the others. `works` has an entry for each state, numbered by the bits of the failed
    `components`.
    """

    modules: list[int]
    components: list[int]
    works: Bools

    def criticality(self) -> Floats:
        """Return a row of lanes for each state, with the sign of each component's effect on the group."""
        states, bits = np.arange(len(self.works))[:, None], (1 << np.arange(LANES)) % len(self.works)
        return np.asarray(self.works[states & ~bits].astype(np.float64) - self.works[states | bits])


def _evaluate_states(diagram: Diagram, working: Sequence[Bools]) -> Bools:
    """Say in which states a module works, given those in which each input does."""
    found = [np.zeros_like(working[0]), np.ones_like(working[0])]
    for i, (failed, works) in zip(diagram.node_inputs.tolist(), diagram.child.tolist(), strict=True):
        found.append(np.where(working[i], found[works], found[failed]))
    return found[diagram.root]


def _all_states(inputs: int) -> list[Bools]:
    """Return for each input the states in which it works. A state is numbered by the bits of its failed inputs."""
    return list(np.arange(2**inputs) >> np.arange(inputs)[:, None] & 1 == 0)


def _find_groups(system: CompiledStructure) -> Iterator[ModuleGroup]:
    """Yield the largest groups that have a lane for each component. Modules are numbered after the components."""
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
        working = dict(zip(components, _all_states(len(components)), strict=True))
        for v in modules:
            if diagram := system.diagrams[v - n]:
                working[v] = _evaluate_states(diagram, [working[x] for x in system.modules[v - n].inputs])
        yield ModuleGroup(modules, components, working[modules[-1]])


# The columns of `CriticalityClocks.cells`. CLOCK and RUNS take two each: for the false side and for the true side.
PARENT, SIDE, SIGN, LAST_READ, CLOCK, RUNS, SURPLUS, LISTED, IS_CRITICAL = 0, 1, 2, 3, 4, 6, 8, 9, 10
_BIT, _ROW, _FIRST_INPUT, COLUMNS = 11, 12, 13, 16
_VOTE, _TABULATED, _GROUP = -1, -2, -3  # in place of the number of inputs that are listed as critical
MAX_TABLE_INPUTS = 10
_NEGATIVE, _WORKS = 16, 32  # a row of the table has bits for the inputs whose sign is 1, for -1, and for the output


class GroupTables(NamedTuple):
    """These tables hold the states of all the groups.

    In the cells of a group's top module, SURPLUS holds the group's state, _ROW its first row here, and _FIRST_INPUT its
    first lane of `accrued`.
    """

    works: NDArray[np.uint8]
    critical: Floats  # lanes for each row
    accrued: Floats  # the critical time that its components have not yet taken into their clocks


class CriticalityClocks(NamedTuple):
    """This record holds the state of a system and its clocks of critical time.

    `cells` has a row for each variable: the components, the modules, and last a root above the system, whose clock is
    the time itself. Its columns are:

    - PARENT: the module of which the variable is an input.
    - SIDE: which of the parent's clocks it reads, and LAST_READ: what that clock showed at the last reading.
    - SIGN: 1 if it is critical to the parent while that clock runs, -1 if it is so under negation, and otherwise 0.
    - CLOCK: its own two clocks, and RUNS: whether each runs while the variable is critical.
    - SURPLUS: a voting gate's true inputs beyond those needed, which decides which of its clocks runs.
    - LISTED: how a module is evaluated, or how many inputs it has in `listed`.
    - IS_CRITICAL: its criticality to the system, as of the last `read_all_clocks`.

    A module that is not a vote runs both clocks, and lists the inputs to which it has given a sign. A small one reads
    the signs from its _ROW of `table`, in whose number each failed input has a _BIT. A component's clocks add up its
    critical time while it is down and while it is up. In a group the first clock holds both.
    """

    cells: Ints
    working: NDArray[np.uint8]
    chain: NDArray[np.uint64]
    listed: Ints
    table: Ints
    groups: GroupTables
    evaluators: Evaluators
    components: int
    root: int


def build_clocks(system: CompiledStructure, *, criticality: bool, grouped: bool) -> CriticalityClocks:
    """Lay out a system for a kernel, with every component working.

    Without `criticality` only the system's state is followed. With `grouped` the lowest modules are joined into groups.
    """
    n, root = len(system.names), len(system.names) + len(system.modules)
    cells, evaluators = np.zeros((root + 1, COLUMNS), np.int64), build_evaluators(system, criticality=criticality)
    cells[:, PARENT], cells[root - 1, SIGN], cells[root, RUNS : RUNS + 2] = root, 1, 1
    tables, first_rows = [np.zeros(0, np.int64)], dict[object, int]()
    for variable, (module, diagram) in enumerate(zip(system.modules, system.diagrams, strict=True), n):
        cells[list(module.inputs), PARENT] = variable
        if vote := module.vote:
            cells[variable, LISTED], cells[variable, SURPLUS] = _VOTE, -vote.needed
            cells[[module.inputs[node_of(x)] for x in vote.inputs], SIGN] = [1 if x >= 0 else -1 for x in vote.inputs]
            continue
        cells[variable, RUNS : RUNS + 2] = 1
        if diagram and len(module.inputs) <= MAX_TABLE_INPUTS:
            if module.body not in first_rows:
                first_rows[module.body] = len(first_rows) << MAX_TABLE_INPUTS
                tables.append(np.resize(_tabulate(diagram, len(module.inputs), criticality), 1 << MAX_TABLE_INPUTS))
            cells[variable, [LISTED, _ROW]] = _TABULATED, first_rows[module.body]
            cells[variable, _FIRST_INPUT] = evaluators.starts[variable - n]
            bits = cells[list(module.inputs), _BIT] = 1 << np.arange(len(module.inputs))
            row = tables[1 + (first_rows[module.body] >> MAX_TABLE_INPUTS)][0]
            cells[list(module.inputs), SIGN] = np.sign(row & bits) - np.sign(row >> _NEGATIVE & bits)
    working = np.ones(root + 1 + len(evaluators.gates.surplus), np.uint8)
    chain, listed = np.zeros(root + 1, np.uint64), np.zeros(root, np.int64)
    groups = _join_groups(cells, list(_find_groups(system)) if grouped else [])
    clocks = CriticalityClocks(cells, working, chain, listed, np.concatenate(tables), groups, evaluators, n, root)
    _initialise(clocks)
    return clocks


def _join_groups(cells: Ints, groups: list[ModuleGroup]) -> GroupTables:
    """Make each group's components the inputs of its top module, and leave the modules between them out."""
    works, critical, first_rows, rows = [np.zeros(0, np.bool_)], [np.zeros(0)], dict[bytes, int](), 0
    for number, group in enumerate(groups):
        if group.works.tobytes() not in first_rows:
            first_rows[group.works.tobytes()], rows = rows, rows + len(group.works)
            works.append(group.works)
            critical.append(group.criticality().ravel())
        *between, top = group.modules
        cells[[*group.components, *between], SIGN], cells[between, PARENT] = 0, len(cells) - 1
        cells[group.components, PARENT], cells[group.components, _BIT] = top, 1 << np.arange(len(group.components))
        cells[group.modules, LISTED], cells[group.modules, _FIRST_INPUT] = _GROUP, number * LANES
        cells[group.modules, SURPLUS], cells[group.modules, _ROW] = 0, first_rows[group.works.tobytes()]
        cells[top, RUNS : RUNS + 2] = 1, 0
    return GroupTables(np.concatenate(works).astype(np.uint8), np.concatenate(critical), np.zeros(len(groups) * LANES))


def _tabulate(diagram: Diagram, inputs: int, criticality: bool) -> Ints:
    """Return a row of bits for each state of a small module: its inputs' signs, and whether it works."""
    states, works = np.arange(2**inputs), _evaluate_states(diagram, _all_states(inputs)).astype(np.int64)
    rows = works << _WORKS
    if criticality:
        for i in range(inputs):
            sign = works[states & ~(1 << i)] - works[states | 1 << i]
            rows |= (sign > 0) << i | (sign < 0) << (_NEGATIVE + i)
    return rows


@kernel
def _initialise(system: CriticalityClocks) -> None:
    """Evaluate every module from the bottom up, once, with all the components working."""
    cells = system.cells
    for v in range(system.root):
        if v < system.components:
            cells[v, RUNS + 1] = 1
        elif cells[v, LISTED] == _VOTE:
            system.working[v] = _update_vote(cells, uint64(v), 0)
        elif cells[v, LISTED] == _GROUP:
            system.working[v] = system.groups.works[cells[v, _ROW]]
        elif cells[v, LISTED] == _TABULATED:
            system.working[v] = system.table[cells[v, _ROW]] >> _WORKS
        else:
            system.working[v] = _reevaluate(system, uint64(v), int64(-1))
        parent = cells[v, PARENT]
        if cells[parent, LISTED] == _VOTE:
            cells[v, SIDE] = system.working[v] ^ (cells[v, SIGN] < 0)
            cells[parent, SURPLUS] += cells[v, SIDE]
        elif cells[parent, LISTED] == _TABULATED and not system.working[v]:
            _look_up(cells, system.table, system.evaluators.inputs, uint64(parent), cells[v, _BIT])


@inline
def _update_vote(cells: Ints, vote: np.uint64, change: int) -> bool:
    """Change a voting gate's count of true inputs, set which clock runs, and say whether the gate works."""
    surplus = cells[vote, SURPLUS] + change
    cells[vote, SURPLUS], cells[vote, RUNS], cells[vote, RUNS + 1] = surplus, surplus == -1, surplus == 0
    return bool(surplus >= 0)


@inline
def _read_clock(cells: Ints, v: np.uint64) -> None:
    """Bring a variable's clocks up to date with its module's."""
    now = cells[uint64(cells[v, PARENT]), uint64(CLOCK + cells[v, SIDE])]
    elapsed, cells[v, LAST_READ] = cells[v, SIGN] * (now - cells[v, LAST_READ]), now
    cells[v, CLOCK] += cells[v, RUNS] * elapsed
    cells[v, CLOCK + 1] += cells[v, RUNS + 1] * elapsed


@inline
def _read_down_to(cells: Ints, chain: NDArray[np.uint64], i: np.uint64, time: int) -> None:
    """Bring the clocks of a component and of the modules above it up to a time."""
    root, depth, v = uint64(len(cells) - 1), uint64(0), uint64(i)
    while v != root:
        chain[depth], depth, v = v, depth + uint64(1), uint64(cells[v, PARENT])
    false_side = true_side = time
    while depth:
        depth -= uint64(1)
        v = chain[depth]
        now = false_side + ((true_side - false_side) & -cells[v, SIDE])
        elapsed, cells[v, LAST_READ] = cells[v, SIGN] * (now - cells[v, LAST_READ]), now
        false_side = cells[v, CLOCK] = cells[v, CLOCK] + cells[v, RUNS] * elapsed
        true_side = cells[v, CLOCK + 1] = cells[v, CLOCK + 1] + cells[v, RUNS + 1] * elapsed


@inline
def _clock_above(cells: Ints, v: np.uint64, time: int) -> int:
    """Return what the clock that a variable reads would show at a time, and leave the modules above it as they are."""
    root, module, side = uint64(len(cells) - 1), uint64(cells[v, PARENT]), uint64(cells[v, SIDE])
    shown, rate = 0, 1
    while module != root:
        shown += rate * cells[module, uint64(CLOCK) + side]
        rate *= cells[module, uint64(RUNS) + side] * cells[module, SIGN]
        shown -= rate * cells[module, LAST_READ]
        module, side = uint64(cells[module, PARENT]), uint64(cells[module, SIDE])
    return int(shown + rate * time)


@inline
def toggle_component(system: CriticalityClocks, i: np.uint64, time: int) -> bool:
    """Fail or repair component i. Say whether the change has reached the top of the structure."""
    cells, working, root = system.cells, system.working, uint64(system.root)
    v, failed = uint64(cells[i, PARENT]), working[i]
    working[i] ^= 1
    if cells[v, LISTED] == _GROUP:
        if system.evaluators.criticality:
            now = _clock_above(cells, v, time)
            _credit_group(cells, system.groups, v, cells[v, SIGN] * (now - cells[v, LAST_READ]))
            cells[v, LAST_READ] = now
        state = cells[v, SURPLUS] = cells[v, SURPLUS] ^ cells[i, _BIT]
        if system.groups.works[uint64(cells[v, _ROW] + state)] == working[v]:
            return False
        if system.evaluators.criticality:
            _read_down_to(cells, system.chain, uint64(cells[v, PARENT]), time)
        working[v] ^= 1
    else:
        if system.evaluators.criticality:
            _read_down_to(cells, system.chain, i, time)
        v, cells[i, RUNS], cells[i, RUNS + 1] = uint64(i), failed, 1 - failed
    while True:
        parent = uint64(cells[v, PARENT])
        if parent == root:  # above the system, and above a component that it does not use
            return True
        if cells[parent, LISTED] == _VOTE:
            side = 1 - cells[v, SIDE]
            cells[v, SIDE], cells[v, LAST_READ] = side, cells[parent, uint64(CLOCK + side)]
            works = _update_vote(cells, parent, 2 * side - 1)
        elif cells[parent, LISTED] == _TABULATED:
            works = _look_up(cells, system.table, system.evaluators.inputs, parent, cells[v, _BIT])
        else:
            works = _reevaluate(system, parent, int64(v))
        if works == working[parent]:
            return False
        working[parent], v = works, parent


@inline
def _credit_group(cells: Ints, groups: GroupTables, v: np.uint64, unread: int) -> None:
    """Credit the time on a group's clock, plus `unread`, to the components that are critical in its present state."""
    at, critical = cells[v, _FIRST_INPUT], simd.load(groups.critical, (cells[v, _ROW] + cells[v, SURPLUS]) * LANES)
    accrued = simd.add_multiple(simd.load(groups.accrued, at), cells[v, CLOCK] + unread, critical)
    simd.store(groups.accrued, at, accrued)
    cells[v, CLOCK] = 0


@inline
def _look_up(cells: Ints, table: Ints, inputs: Ints, module: np.uint64, bit: int) -> bool:
    """Say whether a small module works after a change in one input, and update the signs that differ."""
    before, row = table[uint64(cells[module, _ROW])], table[uint64(cells[module, _ROW] ^ bit)]
    cells[module, _ROW] ^= bit
    differing = ((before ^ row) | (before ^ row) >> _NEGATIVE) & ((1 << MAX_TABLE_INPUTS) - 1)
    while differing:
        k = trailing_zeros(differing)
        v, differing = uint64(inputs[uint64(cells[module, _FIRST_INPUT] + k)]), differing & (differing - 1)
        _read_clock(cells, v)
        cells[v, SIGN] = (row >> k & 1) - (row >> (_NEGATIVE + k) & 1)
    return bool(row >> _WORKS)


@subroutine
def _reevaluate(system: CriticalityClocks, module: np.uint64, changed: int) -> bool:
    """Say whether a large module works after a change in one input, and update its inputs' signs."""
    cells, evaluators = system.cells, system.evaluators
    number = int64(module) - system.components
    if not note_change(evaluators, system.working, number, changed):
        return bool(system.working[module])
    works, found = evaluate(evaluators, system.working, number)
    listed = system.listed[evaluators.starts[number] :]
    for k in range(cells[module, LISTED]):
        _read_clock(cells, uint64(listed[k]))
        cells[listed[k], SIGN] = 0
    for k in range(found):
        v = uint64(evaluators.critical[k])
        _read_clock(cells, v)
        listed[k], cells[v, SIGN] = v, 1 if system.working[v] == works else -1
    cells[module, LISTED] = found
    return works


@subroutine
def read_all_clocks(cells: Ints, groups: GroupTables, time: int) -> None:
    """Bring every clock up to a time, and put each variable's criticality in IS_CRITICAL."""
    cells[-1, CLOCK], cells[-1, IS_CRITICAL] = time, 1
    for k in range(len(cells) - 2, -1, -1):
        v = uint64(k)
        parent = uint64(cells[v, PARENT])
        if cells[parent, LISTED] == _GROUP:
            lane, row = trailing_zeros(cells[v, _BIT]), cells[parent, _ROW] + cells[parent, SURPLUS]
            at = uint64(cells[parent, _FIRST_INPUT] + lane)
            cells[v, CLOCK], groups.accrued[at] = int64(groups.accrued[at]), 0
            cells[v, IS_CRITICAL] = cells[parent, IS_CRITICAL] * int64(groups.critical[uint64(row * LANES + lane)])
        elif parent != len(cells) - 1 or cells[v, SIGN]:
            _read_clock(cells, v)
            sign = cells[parent, uint64(RUNS + cells[v, SIDE])] * cells[v, SIGN]
            cells[v, IS_CRITICAL] = cells[parent, IS_CRITICAL] * sign
            if cells[v, LISTED] == _GROUP:
                _credit_group(cells, groups, v, 0)


@subroutine
def reset_clocks(cells: Ints, groups: GroupTables) -> None:
    """Set every clock to 0, for a new path."""
    groups.accrued[:] = 0
    for v in range(len(cells)):
        cells[v, LAST_READ] = cells[v, CLOCK] = cells[v, CLOCK + 1] = 0
