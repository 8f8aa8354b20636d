"""A kernel only tallies each event in its interval. The curves are drawn from the tallies once the path has ended."""

from typing import NamedTuple

import numpy as np
from numba import float64

from dstoch.core import simd
from dstoch.core.arrays import Floats
from dstoch.core.jit import inline, subroutine
from dstoch.core.vectormath import LANES
from dstoch.methods.renewal.curves import (
    AREA,
    CAUSED,
    COUNT,
    FICTIVE,
    SYSTEM_CURVES,
    TALLIES,
    WITH_NATVIG,
    ComponentCurve,
    CurveLayout,
    SystemCurve,
)
from dstoch.methods.renewal.histories import FAILURE, REPAIR, Schedule

DOWN_SO_FAR = 1  # the row of `running` that says who is down


class Tallies(NamedTuple):
    """A flag says that a component is critical, and the one after the components' that the system is down."""

    tally: Floats  # (interval, component, tally), with one more interval for all that is later
    exposure: Floats  # (interval, flag): the time for which the flag was up
    both: Floats  # those two again, flat
    running: Floats  # (curve, component)
    curves: Floats
    vector: Floats  # the curves again, flat


class Totals(NamedTuple):
    """Sums over paths. Deviations are from the first path, so that squaring them cancels nothing."""

    first: Floats
    deviations: Floats
    squares: Floats


def flag_count(components: int) -> int:
    """Round up to whole lanes."""
    return (components // LANES + 1) * LANES


def tallies(layout: CurveLayout) -> Tallies:
    n, flags = layout.components, flag_count(layout.components)
    exposed, curves = layout.times * flags, np.zeros(layout.shape)
    both = simd.aligned_zeros(exposed + (layout.times + 1) * n * TALLIES, np.float64)
    tally, exposure = both[exposed:].reshape(-1, n, TALLIES), both[:exposed].reshape(-1, flags)
    return Tallies(tally, exposure, both, np.zeros((4, n)), curves, curves.ravel())


@subroutine
def draw_curves(plan: Schedule, work: Tallies) -> float:
    """Turn a path's tallies into its curves, clear them, and return its downtime.

    The mean of a jump process over an interval is its value at the start, plus the area of its jumps over the length.
    """
    n, failures, downtime = len(plan.keys), 0.0, 0.0
    failed, down, after_failure, after_repair = work.running[0], work.running[1], work.running[2], work.running[3]
    for j in range(len(work.curves)):
        tally, row = work.tally[j], work.curves[j]
        length = float64(plan.grid[j] - plan.grid[j - 1]) if j else 1.0
        for i in range(n):
            failures += tally[i, CAUSED + FAILURE]
        downtime += work.exposure[j, n]
        row[SystemCurve.DOWN_INTERVAL.value] = work.exposure[j, n] / length
        row[SystemCurve.FAILURES.value] = failures
        row[SystemCurve.HAS_FAILED.value] = min(failures + work.curves[0, SystemCurve.DOWN.value], 1.0)
        for i in range(n if plan.curves else 0):
            row[curve_at(ComponentCurve.CRITICAL_INTERVAL.value, i, n)] = work.exposure[j, i] / length
            row[curve_at(ComponentCurve.FAILURES_INTERVAL.value, i, n)] = failed[i] + tally[i, AREA + FAILURE] / length
            failed[i] += tally[i, COUNT + FAILURE]
            row[curve_at(ComponentCurve.FAILURES.value, i, n)] = failed[i]
            row[curve_at(ComponentCurve.DOWN_INTERVAL.value, i, n)] = _advance_process(
                tally, down, i, FAILURE, REPAIR, length
            )
            row[curve_at(ComponentCurve.DOWN.value, i, n)] = down[i]
            caused = curve_at(ComponentCurve.CAUSED.value, i, n)
            row[caused] = tally[i, CAUSED + FAILURE] + (work.curves[j - 1, caused] if j else 0.0)
        for i in range(n if plan.curves == WITH_NATVIG else 0):
            standard = _advance_process(tally, after_failure, i, FAILURE, FICTIVE + FAILURE, length)  # (31, 32)
            dual = _advance_process(tally, after_repair, i, REPAIR, FICTIVE + REPAIR, length)
            _put_measures(row, ComponentCurve.WEIGHT_INTERVAL.value, i, n, standard, dual)
            _put_measures(row, ComponentCurve.WEIGHT.value, i, n, after_failure[i], after_repair[i])
    work.running[:] = 0
    for k in range(len(work.both)):
        work.both[k] = 0
    return downtime


@inline
def curve_at(curve: int, i: int, n: int) -> np.uint64:
    return np.uint64(SYSTEM_CURVES + curve * n + i)


@inline
def _advance_process(tally: Floats, value: Floats, i: int, up: int, down: int, length: float) -> float:
    """Move a process that one kind of event raises and another lowers to the interval's end. Return its mean there."""
    mean = value[i] + (tally[i, AREA + up] - tally[i, AREA + down]) / length
    value[i] += tally[i, COUNT + up] - tally[i, COUNT + down]
    return float(mean)


@inline
def _put_measures(row: Floats, curve: int, i: int, n: int, standard: float, dual: float) -> None:
    row[curve_at(curve, i, n)], row[curve_at(curve + 1, i, n)], row[curve_at(curve + 2, i, n)] = (
        standard,
        dual,
        standard + dual,
    )


@subroutine
def accumulate(vector: Floats, totals: Totals, sums: Floats) -> None:
    if np.isnan(totals.first[0]):
        for k in range(len(sums)):
            totals.first[k] = vector[k]
    for k in range(len(sums)):
        deviation = vector[k] - totals.first[k]
        sums[k] += vector[k]
        totals.deviations[k] += deviation
        totals.squares[k] += deviation * deviation
