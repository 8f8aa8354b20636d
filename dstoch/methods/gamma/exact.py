"""Exact increments of a process.

On a cell where the rate lies in [low, high], the increment is Gamma(growth, high) plus finitely many jumps. There are
Poisson(growth * log(high / low)) candidates, each with a time s from da and a rate r that is log-uniform on
[low, high]. Those with r >= b(s) are kept, and are exponential with rate r. Their Levy density is what the gamma
variable lacks: (exp(-b x) - exp(-high x)) / x is the integral of exp(-r x) from b to high.
"""

import math
from dataclasses import dataclass

import numpy as np

from dstoch.core.arrays import Floats, Ints
from dstoch.core.jit import kernel, subroutine
from dstoch.core.streams import coarse_uniform, random_words, uniform
from dstoch.core.vectormath import exp, log
from dstoch.methods.gamma.cells import END, GROWTH, HIGH, LEVEL, LOW, START, cut
from dstoch.methods.gamma.compiled_process import RATE, Machine, value
from dstoch.methods.gamma.process import Process
from dstoch.methods.gamma.variates import COUNTS, JUMPS, fill_gammas, range_key, time_of

_CANDIDATES_A_CELL = 0.125  # at which they cost about as much as the cell's gamma variate
_LEAST_SHARED = 0.1  # with less growth, all of a range's variates could underflow


@dataclass(frozen=True)
class Exact:
    process: Process
    times: Floats
    cells: Floats
    edges: Ints

    @staticmethod
    def of(process: Process, times: Floats) -> "Exact":
        return Exact(process, times, *cut(process, times, process.onset(times[-1]), _CANDIDATES_A_CELL))

    @property
    def draws(self) -> float:
        return len(self.cells) + len(self.times)

    def increments(self, key: np.uint64, first: int, count: int) -> Floats:
        out, scratch = np.zeros((1, len(self.times) - 1, count)), np.empty((2, count))
        _increments(self.process.machine(), key, first, self.times, self.cells, self.edges, scratch, out[0])
        return out


@kernel
def _increments(
    machine: Machine,
    key: np.uint64,
    first: int,
    times: Floats,
    cells: Floats,
    edges: Ints,
    scratch: Floats,
    out: Floats,
) -> None:
    variates, total = scratch[0], scratch[1]
    for span in range(len(out)):
        row, growth = out[span], 0.0
        for i in range(len(row)):
            total[i] = 0.0
        for cell in range(edges[span], edges[span + 1]):
            fill_gammas(range_key(key, cells[cell, START], cells[cell, END]), first, cells[cell, GROWTH], variates)
            growth, scale = growth + cells[cell, GROWTH], 1 / cells[cell, HIGH]
            for i in range(len(row)):
                row[i] += scale * variates[i]
                total[i] += variates[i]
        if edges[span + 1] - edges[span] > 1 and growth > _LEAST_SHARED:
            # The variates' shares are independent of their total. Drawing the total for the whole range therefore
            # changes no distribution, and keeps a path nearly the same when other parameters cut other cells.
            fill_gammas(range_key(key, times[span], times[span + 1]), first, growth, variates)
            for i in range(len(row)):
                row[i] = row[i] / max(total[i], 1e-300) * variates[i]
        for cell in range(edges[span], edges[span + 1]):
            _add_jumps(machine, range_key(key, cells[cell, START], cells[cell, END]), first, cells[cell], total, row)


@subroutine
def _add_jumps(machine: Machine, key: np.uint64, first: int, cell: Floats, chances: Floats, row: Floats) -> None:
    spread = math.log(cell[HIGH] / cell[LOW])
    if spread < 1e-14:  # a constant rate, whose limits differ by rounding
        return
    expected = cell[GROWTH] * spread
    none = math.exp(-expected)
    for i in range(len(row)):
        high, low, _, _ = random_words(key, first + i, COUNTS, 0)
        chances[i] = uniform(high, low)
    for i in range(len(row)):
        # The count is drawn by inversion, so that a small change of the parameters adds or removes one jump at most.
        left, chance, count = chances[i] - none, none, 0
        while left > 0 and chance > 0:
            when, which, high, low = random_words(key, first + i, JUMPS, count)
            rate = cell[HIGH] * exp(-spread * coarse_uniform(which))
            t = time_of(machine, coarse_uniform(when), cell[START], cell[END], cell[LEVEL], cell[GROWTH])
            if rate >= value(machine, RATE, t):
                row[i] -= log(uniform(high, low)) / rate
            count += 1
            chance *= expected / count
            left -= chance if chance > 1e-18 else 1.0
