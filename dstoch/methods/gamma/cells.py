"""Division of time into cells, on each of which the rate has known limits that are close together."""

import math

import numpy as np

from dstoch.core.arrays import Floats, Ints
from dstoch.core.errors import InputError
from dstoch.core.jit import kernel
from dstoch.methods.gamma.process import RATE, SHAPE, CompiledProcess, Process, enclose_range, indivisible, value_at

# The columns of a table of cells. LEVEL is the shape at START, and LOW and HIGH are limits of the rate.
START, END, LEVEL, GROWTH, LOW, HIGH = range(6)
MAX_CELLS = 2**20


def cut_cells(process: Process, times: Floats, onset: float, limit: float) -> tuple[Floats, Ints]:
    """Return the cells between successive times, and the number of each range's first cell.

    Cells are halved until growth * log(high / low) is within `limit`. Those before `onset`, or with no growth, are
    left out.
    """
    edges, capacity = np.zeros(len(times), np.int64), 256 + 2 * len(times)
    while True:
        cells = np.empty((capacity, 6))
        full_at = _cut_cells(process.compile(), np.array(times, np.float64), float(onset), float(limit), cells, edges)
        if full_at < 0:
            return cells[: edges[-1]], edges
        if capacity > MAX_CELLS:
            cause = f"the shape is too large, for a rate that changes so fast, to follow near t = {full_at:.6g}"
            raise InputError(f"{cause}. Check the parameters and the unit of time.")
        capacity *= 8


@kernel
def _cut_cells(
    compiled: CompiledProcess, times: Floats, onset: float, limit: float, cells: Floats, edges: Ints
) -> float:
    """Fill `cells` and `edges` by bisection. Return -1, or the time at which the table was full."""
    count = 0
    for i in range(1, len(times)):
        start, level = times[i - 1], value_at(compiled, SHAPE, times[i - 1])
        depth, compiled.pending[0] = 0, times[i]
        while depth >= 0:
            end = compiled.pending[depth]
            growth = value_at(compiled, SHAPE, end) - level
            if end > onset and growth > 0:
                low, high = enclose_range(compiled, RATE, start, end)
                fine = start >= onset and low > 0 and growth * math.log(high / low) <= limit
                if not (fine or indivisible(start, end)):
                    depth += 1
                    compiled.pending[depth] = (start + end) / 2
                    continue
                if count == len(cells):
                    return float(start)
                cell, count = cells[count], count + 1
                cell[START], cell[END], cell[LEVEL], cell[GROWTH] = start, end, level, growth
                cell[LOW], cell[HIGH] = low, high
            start, level, depth = end, level + max(growth, 0.0), depth - 1
        edges[i] = count
    return -1.0
