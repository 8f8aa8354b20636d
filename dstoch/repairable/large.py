"""The path simulator for any system: many components, negation, hidden failures and repair crews.

It gives the same bits as the kernel for small systems. `event_queue.py` is the readable twin.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import int64, uint64
from numpy.typing import NDArray

from dstoch.core.inversion import Inverses
from dstoch.core.jit import inline, kernel, subroutine
from dstoch.core.streams import random_words, uniform
from dstoch.repairable.criticality import CLOCK, NOW, Clocks, clocks, flip, read_all, reset_clocks, settle
from dstoch.repairable.curves import (
    AREA,
    CAUSED,
    COUNT,
    DOWN_AND_CRITICAL,
    SYSTEM_CURVES,
    WITH_CREWS,
    WITH_NATVIG,
    OfSystem,
)
from dstoch.repairable.histories import (
    COMPONENT_MASK,
    FAILURE,
    KIND_SHIFT,
    REPAIR,
    TIME_SHIFT,
    Histories,
    Schedule,
    draw_durations,
    end_fictive,
    histories,
)
from dstoch.repairable.system import System
from dstoch.repairable.tallies import DOWN_SO_FAR, Tallies, Totals, accumulate, curve_at, draw_curves
from dstoch.repairable.units import Unit

_NONE = 2**63 - 1
_FEW_CYCLES, _CYCLES = 8, 32  # drawn at once
_START_STATE = 4  # a source of randomness, after those of the durations
_RANK_SHIFT, _NO_CREW = 49, -1


class Plant(NamedTuple):
    """`events` and `waiting` are tournaments: a leaf for each component, and the least of all at position 1."""

    system: Clocks
    own: Histories
    periods: NDArray[np.int64]  # (real or fictive, component, period): lives and repairs in turn, in ticks
    cursor: NDArray[np.uint64]  # (component, 2): the next of its periods, and how many are drawn
    events: NDArray[np.int64]
    waiting: NDArray[np.int64]  # for a crew, by rank and then by arrival
    ranks: NDArray[np.int64]
    crews: int
    starts_failed: NDArray[np.float64]
    tests: NDArray[np.float64]  # the first and the interval, in ticks; or zeros


def plant(system: System, units: Sequence[Unit], crews: int | None, tick: float, *, criticality: bool) -> Plant:
    n, ranks = len(units), np.unique([unit.priority for unit in units], return_inverse=True)[1]
    events, waiting = np.zeros((2, 2 << (n - 1).bit_length()), np.int64)
    made = Plant(
        clocks(system, criticality=criticality),
        histories(1)._replace(drawn=np.zeros(n, np.int64)),
        np.zeros((2, n, 2 * _CYCLES), np.int64),
        np.zeros((n, 2), np.uint64),
        events,
        waiting,
        np.where([bool(crews) and unit.needs_crew for unit in units], ranks, _NO_CREW).astype(np.int64),
        crews or 0,
        np.array([unit.starts_failed for unit in units], np.float64),
        np.minimum(np.array([unit.tests or (0, 0) for unit in units]) / tick, 1e16),
    )
    _settle(made.system)
    return made


@kernel
def _settle(system: Clocks) -> None:
    settle(system)


@kernel
def simulate_batch(
    plan: Schedule,
    laws: Inverses,
    plant: Plant,
    work: Tallies,
    replications: NDArray[np.int64],
    totals: Totals,
    sums: NDArray[np.float64],
    downtime: NDArray[np.float64],
) -> None:
    """Add each replication's curves to `totals` and to the batch's `sums`, and give its downtime in ticks."""
    for path, replication in enumerate(replications):
        _start(plan, laws, plant, work, replication)
        _follow(plan, laws, plant, work, replication)
        downtime[path] = draw_curves(plan, work)
        accumulate(work.vector, totals, sums)


@subroutine
def _start(plan: Schedule, laws: Inverses, plant: Plant, work: Tallies, replication: int) -> None:
    plant.events[:], plant.waiting[:] = _NONE, _NONE
    for k in range(len(plan.keys)):
        i, failed = uint64(k), False
        if plant.starts_failed[i] > 0:
            high, low, _, _ = random_words(plan.keys[i], replication, _START_STATE, 0)
            failed = uniform(high, low) < plant.starts_failed[i]
        if plant.system.working[i] == failed:  # as the last path left it
            flip(plant.system, i, int64(0))
        plant.own.drawn[i], work.running[DOWN_SO_FAR, i] = 0, failed
        _draw(plan, laws, plant, replication, k)
        plant.cursor[i, 0] = failed
        _begin_period(plan, plant, work, i, int64(0))
    reset_clocks(plant.system.cells)


@subroutine
def _follow(plan: Schedule, laws: Inverses, plant: Plant, work: Tallies, replication: int) -> None:
    system, n, now, idle, arrivals = plant.system, len(plan.keys), 0, plant.crews, 0
    top = uint64(system.world - 1)
    for j in range(len(work.exposure)):
        end, tally, down_for = plan.grid[j], work.tally[j], 0
        while True:
            event = plant.events[1]
            time, kind, i = event >> TIME_SHIFT, uint64(event >> KIND_SHIFT & 1), uint64(event & COMPONENT_MASK)
            if time > end:
                break
            worked = int64(system.working[top])
            down_for, now = down_for + (1 - worked) * (time - now), time
            flip(system, i, time)
            tally[i, uint64(COUNT) + kind] += 1
            tally[i, uint64(AREA) + kind] += end - time
            tally[i, CAUSED + FAILURE] += worked > system.working[top]  # under negation, even by a repair
            if plant.cursor[i, 0] == plant.cursor[i, 1]:
                _draw(plan, laws, plant, replication, int64(i))

            if kind == FAILURE and plant.ranks[i] != _NO_CREW:
                if idle == 0:
                    arrivals += 1
                    _enter(plant.waiting, i, plant.ranks[i] << _RANK_SHIFT | arrivals << KIND_SHIFT | int64(i))
                    _enter(plant.events, i, _NONE)
                    continue
                idle -= 1
            elif plant.ranks[i] != _NO_CREW:
                if plant.waiting[1] == _NONE:
                    idle += 1
                else:
                    served = uint64(plant.waiting[1] & COMPONENT_MASK)
                    _enter(plant.waiting, served, _NONE)
                    _begin_period(plan, plant, work, served, time)
            hidden = kind == FAILURE and plant.tests[i, 1] > 0
            start = _found_at(plant.tests[i, 0], plant.tests[i, 1], time) if hidden else time
            _begin_period(plan, plant, work, i, start)
        work.exposure[j, n], now = down_for + (1 - int64(system.working[top])) * (end - now), end
        work.curves[j, OfSystem.DOWN.value] = 1 - int64(system.working[top])
        if plan.curves:
            _sample(plan, system.cells, work, j)


@inline
def _found_at(first: float, interval: float, failure: int) -> int:
    """Return the tick after the next test, so that a sample at a test's own time still sees the failure."""
    return int(first + max(math.ceil((failure - first) / interval), 0) * interval + 0.5) + 1


@inline
def _enter(tournament: NDArray[np.int64], i: np.uint64, value: int) -> None:
    at = uint64(len(tournament) >> 1) + i
    tournament[at] = value
    while at > uint64(1):
        value, at = min(value, tournament[at ^ uint64(1)]), at >> uint64(1)
        tournament[at] = value


@inline
def _begin_period(plan: Schedule, plant: Plant, work: Tallies, i: np.uint64, start: int) -> None:
    never, at = plan.grid[-2] + 1, plant.cursor[i, 0]
    kind, length = REPAIR if at & uint64(1) else FAILURE, plant.periods[0, i, at]
    plant.cursor[i, 0] = at + uint64(1)
    _enter(plant.events, i, min(start + length, never) << TIME_SHIFT | kind << KIND_SHIFT | int64(i))
    if plan.curves == WITH_NATVIG:
        end_fictive(plan, work.tally, int64(i), kind, min(start + max(plant.periods[1, i, at], length), never))


@subroutine
def _draw(plan: Schedule, laws: Inverses, plant: Plant, replication: int, i: int) -> None:
    count = _CYCLES if plan.cycle_rates[i] * plan.grid[-2] > plant.own.drawn[i] + 2 * _FEW_CYCLES else _FEW_CYCLES
    draw_durations(plan, laws, plant.own, replication, i, count)
    for fictive in range(2 if plan.curves == WITH_NATVIG else 1):
        periods, lives, repairs = (
            plant.periods[fictive, i],
            plant.own.ticks[2 * fictive],
            plant.own.ticks[2 * fictive + 1],
        )
        for c in range(count):
            periods[2 * c], periods[2 * c + 1] = lives[c], repairs[c]
    plant.own.drawn[i] += count
    plant.cursor[i, 0], plant.cursor[i, 1] = 0, 2 * count


@subroutine
def _sample(plan: Schedule, cells: NDArray[np.int64], work: Tallies, j: int) -> None:
    read_all(cells, plan.grid[j])
    n, row, length = len(plan.keys), work.curves[j], plan.grid[j] - plan.grid[j - 1] if j else 1
    for i in range(n):
        row[uint64(SYSTEM_CURVES + i)], work.exposure[j, i] = cells[i, NOW], cells[i, CLOCK] + cells[i, CLOCK + 1]
        if plan.curves == WITH_CREWS:
            row[curve_at(DOWN_AND_CRITICAL, i, n)] = cells[i, CLOCK] / length
        cells[i, CLOCK] = cells[i, CLOCK + 1] = 0
