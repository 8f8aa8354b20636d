"""The paper's approximate increments: two truncated series (section 3.1), and a piecewise constant rate (4.1)."""

import math
from dataclasses import dataclass

import numpy as np

from dstoch.core.arrays import Floats, Ints
from dstoch.core.errors import InputError
from dstoch.core.jit import kernel
from dstoch.core.streams import coarse_uniform, random_words, uniform
from dstoch.core.vectormath import exp, log
from dstoch.methods.gamma.compiled_process import RATE, SHAPE, Machine, value
from dstoch.methods.gamma.piecewise import partition, usual_epsilons
from dstoch.methods.gamma.process import Process
from dstoch.methods.gamma.variates import JUMPS, fill_gammas, range_key, time_of

MAX_TERMS = 10**7


@dataclass(frozen=True)
class Series:
    """The series keeps the points U_n up to `cutoff`, the paper's B. Each range of time has its own Poisson process."""

    process: Process
    times: Floats
    rejection: bool
    cutoff: float
    draws: float

    @staticmethod
    def of(process: Process, times: Floats, tolerance: float, *, rejection: bool) -> "Series":
        """`tolerance` is the share of the mean that is cut off, at every time.

        Bondesson's series loses exp(-B). The other loses the jumps below j = 1 / (exp(B) - 1), which is 1 - exp(-j).
        """
        cutoff = math.log1p(-1 / math.log1p(-tolerance)) if rejection else -math.log(tolerance)
        terms = cutoff * float(process.growth(times[0], times[-1]))
        if terms > MAX_TERMS:
            raise InputError(
                f'this series needs {terms:.2g} terms a path. Use "exact", which needs far fewer.', "method"
            )
        return Series(process, times, rejection, cutoff, 5 * (terms + len(times)))

    def increments(self, key: np.uint64, first: int, count: int) -> Floats:
        out, onset = np.zeros((1, len(self.times) - 1, count)), self.process.onset(self.times[-1])
        _series(self.process.machine(), key, first, self.times, onset, self.cutoff, self.rejection, out[0])
        return out


@kernel
def _series(
    machine: Machine,
    key: np.uint64,
    first: int,
    times: Floats,
    onset: float,
    cutoff: float,
    rejection: bool,
    out: Floats,
) -> None:
    for span in range(len(out)):
        own, start, end = range_key(key, times[span], times[span + 1]), max(times[span], onset), times[span + 1]
        level = value(machine, SHAPE, start)
        growth = value(machine, SHAPE, end) - level
        for i in range(out.shape[1] if growth > 0 else 0):
            point, total = 0.0, 0.0
            for term in range(2**32):
                high, low, when, mark = random_words(own, first + i, JUMPS, term)
                point -= log(uniform(high, low)) / growth
                if point > cutoff:
                    break
                if rejection:
                    jump = 1 / math.expm1(point)
                    if (1 + jump) * exp(-jump) < coarse_uniform(mark):
                        continue
                else:
                    jump = -exp(-point) * log(coarse_uniform(mark))
                total += jump / value(machine, RATE, time_of(machine, coarse_uniform(when), start, end, level, growth))
            out[span, i] = total


@dataclass(frozen=True)
class Piecewise:
    """The paper's pieces, cut again at the times. `scales` has a row for the process, and two for its bounds."""

    growths: Floats
    scales: Floats
    edges: Ints
    epsilons: Floats  # of each range of time

    @staticmethod
    def of(process: Process, times: Floats, epsilon: float | None, *, bounds: bool) -> "Piecewise":
        """Without `epsilon` each range has its own, since one that suits a late time can swamp an early one."""
        rows = 3 if bounds else 1
        epsilons = np.full(len(times) - 1, epsilon) if epsilon else usual_epsilons(process, times)
        ranges = [(times[0], times[-1], epsilon)] if epsilon else zip(times[:-1], times[1:], epsilons, strict=True)
        parts = [partition(process, start, end, own) for start, end, own in ranges if end > start]
        starts = np.concatenate([np.zeros(0), *(part.edges[:-1] for part in parts)])
        scales = np.concatenate([np.zeros((3, 0)), *(part.scales for part in parts)], axis=1)
        cuts = np.union1d(starts, times)
        scales = scales[:rows].take(np.searchsorted(starts, cuts[:-1], side="right") - 1, axis=1)
        return Piecewise(process.growth(cuts[:-1], cuts[1:]), scales, np.searchsorted(cuts, times), epsilons)

    @property
    def draws(self) -> float:
        return len(self.growths) + len(self.edges)

    def means(self) -> Floats:
        """Return the mean of the approximate process at each time but the first."""
        return np.append(0, np.cumsum(self.growths * self.scales[0]))[self.edges[1:]]

    def increments(self, key: np.uint64, first: int, count: int) -> Floats:
        out = np.zeros((len(self.scales), len(self.edges) - 1, count))
        _piecewise(key, first, self.growths, self.scales, self.edges, np.empty(count), out)
        return out


@kernel
def _piecewise(
    key: np.uint64, first: int, growths: Floats, scales: Floats, edges: Ints, variates: Floats, out: Floats
) -> None:
    for span in range(len(edges) - 1):
        for piece in range(edges[span], edges[span + 1]):
            fill_gammas(range_key(key, float(span), float(piece - edges[span])), first, growths[piece], variates)
            for side in range(len(scales)):
                row, scale = out[side, span], scales[side, piece]
                for i in range(len(row)):
                    row[i] += scale * variates[i]
