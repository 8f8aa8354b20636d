"""This module turns a path's tallies into its curves, and adds the curves up over paths.

While a path runs, a kernel only tallies each event in its interval, which is cheaper than updating the curves.
"""

from typing import NamedTuple

import numpy as np
from numba import float64

from dstoch.core import simd
from dstoch.core.arrays import Floats
from dstoch.core.jit import inline, subroutine
from dstoch.core.vectormath import LANES
from dstoch.methods.renewal import curves
from dstoch.methods.renewal.curves import AREA, CAUSED, COUNT, FICTIVE, ComponentCurve, CurveLayout, SystemCurve
from dstoch.methods.renewal.histories import FAILURE, REPAIR, PathSetup

DOWN_SO_FAR = 1  # the row of `running` that says who is down


class Tallies(NamedTuple):
    """These arrays hold one path's tallies and curves.

    There is a flag for each component, which is up while it is critical, and then one that is up while the system is
    down.
    """

    tally: Floats  # (interval, component, tally), with one more interval for all that is later
    flag_time: Floats  # (interval, flag): the time for which the flag was up
    flat: Floats  # those two again, flat
    running: Floats  # (process, component): failures so far, being down, and Natvig's two weights
    curves: Floats
    vector: Floats  # the curves again, flat


class PathTotals(NamedTuple):
    """These are sums over paths. Deviations are from the first path, so that their squares do not cancel."""

    first: Floats
    deviations: Floats
    squares: Floats


def flag_count(components: int) -> int:
    """Return the number of flags, rounded up to whole SIMD vectors."""
    return (components // LANES + 1) * LANES


def allocate_tallies(layout: CurveLayout) -> Tallies:
    n, flags = layout.components, flag_count(layout.components)
    size, rows = layout.times * flags, np.zeros(layout.shape)
    flat = simd.aligned_zeros(size + (layout.times + 1) * n * curves.TALLIES, np.float64)
    tally, flag_time = flat[size:].reshape(-1, n, curves.TALLIES), flat[:size].reshape(-1, flags)
    return Tallies(tally, flag_time, flat, np.zeros((4, n)), rows, rows.ravel())


@subroutine
def compute_curves(setup: PathSetup, tallies: Tallies) -> float:
    """Turn a path's tallies into its curves, clear the tallies, and return its downtime in ticks.

    The mean of a jump process over an interval is its value at the start, plus the area of its jumps over the length.
    Each of Natvig's weights is such a process, which a real event raises and a fictive one lowers (Huseby et al.
    (2010), equation 32).
    """
    n, running, failures, downtime = len(setup.keys), tallies.running, 0.0, 0.0
    failed, down, after_failure, after_repair = running[0], running[DOWN_SO_FAR], running[2], running[3]
    for j in range(len(tallies.curves)):
        tally, row = tallies.tally[j], tallies.curves[j]
        length = float64(setup.grid[j] - setup.grid[j - 1]) if j else 1.0
        for i in range(n):
            failures += tally[i, CAUSED + FAILURE]
        downtime += tallies.flag_time[j, n]
        row[SystemCurve.DOWN_INTERVAL.value] = tallies.flag_time[j, n] / length
        row[SystemCurve.FAILURES.value] = failures
        row[SystemCurve.HAS_FAILED.value] = min(failures + tallies.curves[0, SystemCurve.DOWN.value], 1.0)
        for i in range(n if setup.curves else 0):
            row[curve_at(ComponentCurve.CRITICAL_INTERVAL.value, i, n)] = tallies.flag_time[j, i] / length
            row[curve_at(ComponentCurve.FAILURES_INTERVAL.value, i, n)] = failed[i] + tally[i, AREA + FAILURE] / length
            failed[i] += tally[i, COUNT + FAILURE]
            row[curve_at(ComponentCurve.FAILURES.value, i, n)] = failed[i]
            mean_down = _advance_process(tally, down, i, FAILURE, REPAIR, length)
            row[curve_at(ComponentCurve.DOWN_INTERVAL.value, i, n)] = mean_down
            row[curve_at(ComponentCurve.DOWN.value, i, n)] = down[i]
            caused = curve_at(ComponentCurve.CAUSED.value, i, n)
            row[caused] = tally[i, CAUSED + FAILURE] + (tallies.curves[j - 1, caused] if j else 0.0)
        for i in range(n if setup.curves == curves.WITH_NATVIG else 0):
            standard = _advance_process(tally, after_failure, i, FAILURE, FICTIVE + FAILURE, length)
            dual = _advance_process(tally, after_repair, i, REPAIR, FICTIVE + REPAIR, length)
            _put_weights(row, ComponentCurve.WEIGHT_INTERVAL.value, i, n, standard, dual)
            _put_weights(row, ComponentCurve.WEIGHT.value, i, n, after_failure[i], after_repair[i])
    tallies.running[:] = 0
    for k in range(len(tallies.flat)):
        tallies.flat[k] = 0
    return downtime


@inline
def curve_at(curve: int, i: int, n: int) -> np.uint64:
    """Return the place in a row of a curve of component i, of n components."""
    return np.uint64(curves.SYSTEM_CURVES + curve * n + i)


@inline
def _advance_process(tally: Floats, value: Floats, i: int, up: int, down: int, length: float) -> float:
    """Move a process that one kind of event raises and another lowers to the interval's end. Return its mean there."""
    mean = value[i] + (tally[i, AREA + up] - tally[i, AREA + down]) / length
    value[i] += tally[i, COUNT + up] - tally[i, COUNT + down]
    return float(mean)


@inline
def _put_weights(row: Floats, curve: int, i: int, n: int, standard: float, dual: float) -> None:
    row[curve_at(curve, i, n)] = standard
    row[curve_at(curve + 1, i, n)] = dual
    row[curve_at(curve + 2, i, n)] = standard + dual


@subroutine
def accumulate(vector: Floats, totals: PathTotals, sums: Floats) -> None:
    """Add a path's vector to the block's totals and to its batch's sums."""
    if np.isnan(totals.first[0]):
        for k in range(len(sums)):
            totals.first[k] = vector[k]
    for k in range(len(sums)):
        deviation = vector[k] - totals.first[k]
        sums[k] += vector[k]
        totals.deviations[k] += deviation
        totals.squares[k] += deviation * deviation
