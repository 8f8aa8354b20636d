"""Samplers of a process's paths: an exact one, two truncated series, and one with a piecewise constant rate.

The approximate ones are those of Al Masry, Mercier and Verdier (2015), sections 3.1 and 4.1. Every variate moves
smoothly with its parameters, but for a rare change of a rejection.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numba import uint64

from dstoch.core.arrays import Floats, Ints
from dstoch.core.errors import InputError
from dstoch.core.jit import inline, kernel, subroutine
from dstoch.core.streams import coarse_uniform, random_words, stream_key, uniform
from dstoch.core.vectormath import exp, log, to_bits
from dstoch.methods.gamma.cells import END, GROWTH, HIGH, LEVEL, LOW, START, cut_cells
from dstoch.methods.gamma.piecewise import default_epsilons, partition_rate
from dstoch.methods.gamma.process import RATE, SHAPE, SLOPE, CompiledProcess, Process, value_at
from dstoch.methods.gamma.trigonometry import sine

_DRAWS_PER_CALL = 2**24
_MAX_AT_ONCE = 2048  # so that a sampler's rows stay in the processor's cache
_CANDIDATES_PER_CELL = 0.125  # at which they cost about as much as the cell's gamma variate
_MIN_SHARED_GROWTH = 0.1  # with less growth, all of a range's variates could underflow
MAX_TERMS = 10**7  # of a series, in one path
GAMMAS, COUNTS, JUMPS = range(3)  # sources of randomness


class IncrementSampler(Protocol):
    """A sampler of a process's increments between fixed times."""

    @property
    def draws(self) -> float:
        """About how many variates a path costs."""

    def increments(self, key: np.uint64, first: int, count: int) -> Floats:
        """Return an array of (process, range of time, replication)."""


def sample_paths(sampler: IncrementSampler, seed: int, replications: range) -> Floats:
    """Return levels as an array of (process, replication, time), at each of the sampler's times but the first."""
    key, length = stream_key(seed, "gamma"), int(np.clip(_DRAWS_PER_CALL / sampler.draws, 1, _MAX_AT_ONCE))
    starts = range(replications.start, replications.stop, length)
    levels = np.concatenate([sampler.increments(key, i, min(length, replications.stop - i)) for i in starts], axis=2)
    for span in range(1, levels.shape[1]):
        levels[:, span] += levels[:, span - 1]
    return np.ascontiguousarray(levels.swapaxes(1, 2))


@dataclass(frozen=True)
class ExactSampler:
    """A sampler whose increments have exactly the process's distribution.

    On a cell where the rate lies in [low, high], the increment is Gamma(growth, high) plus finitely many jumps. There
    are Poisson(growth * log(high / low)) candidates, each with a time s from da and a rate r that is log-uniform on
    [low, high]. Those with r >= b(s) are kept, and are exponential with rate r. Their Levy density is what the gamma
    variable lacks: (exp(-b x) - exp(-high x)) / x is the integral of exp(-r x) from b to high.
    """

    process: Process
    times: Floats
    cells: Floats
    edges: Ints
    draws: float

    @staticmethod
    def of(process: Process, times: Floats) -> "ExactSampler":
        cells, edges = cut_cells(process, times, process.onset(times[-1]), _CANDIDATES_PER_CELL)
        return ExactSampler(process, times, cells, edges, draws=len(cells) + len(times))

    def increments(self, key: np.uint64, first: int, count: int) -> Floats:
        out, scratch = np.zeros((1, len(self.times) - 1, count)), np.empty((2, count))
        _draw_exact(self.process.compile(), key, first, self.times, self.cells, self.edges, scratch, out[0])
        return out


@kernel
def _draw_exact(
    compiled: CompiledProcess,
    key: np.uint64,
    first: int,
    times: Floats,
    cells: Floats,
    edges: Ints,
    scratch: Floats,
    out: Floats,
) -> None:
    """Add the increments to `out`, which has a row for each range of time and a column for each replication."""
    variates, total = scratch[0], scratch[1]
    for span in range(len(out)):
        row, growth = out[span], 0.0
        for i in range(len(row)):
            total[i] = 0.0
        for cell in range(edges[span], edges[span + 1]):
            _fill_gammas(_range_key(key, cells[cell, START], cells[cell, END]), first, cells[cell, GROWTH], variates)
            growth, scale = growth + cells[cell, GROWTH], 1 / cells[cell, HIGH]
            for i in range(len(row)):
                row[i] += scale * variates[i]
                total[i] += variates[i]
        if edges[span + 1] - edges[span] > 1 and growth > _MIN_SHARED_GROWTH:
            # The variates' shares are independent of their total. Drawing the total for the whole range therefore
            # changes no distribution, and keeps a path nearly the same when other parameters cut other cells.
            _fill_gammas(_range_key(key, times[span], times[span + 1]), first, growth, variates)
            for i in range(len(row)):
                row[i] = row[i] / max(total[i], 1e-300) * variates[i]
        for cell in range(edges[span], edges[span + 1]):
            _add_jumps(compiled, _range_key(key, cells[cell, START], cells[cell, END]), first, cells[cell], total, row)


@subroutine
def _add_jumps(
    compiled: CompiledProcess, key: np.uint64, first: int, cell: Floats, chances: Floats, row: Floats
) -> None:
    """Add one cell's jumps to each replication in `row`. `chances` is scratch space."""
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
            t = _invert_shape(compiled, coarse_uniform(when), cell[START], cell[END], cell[LEVEL], cell[GROWTH])
            if rate >= value_at(compiled, RATE, t):
                row[i] -= log(uniform(high, low)) / rate
            count += 1
            chance *= expected / count
            left -= chance if chance > 1e-18 else 1.0


@dataclass(frozen=True)
class SeriesSampler:
    """A sampler that sums the process's jumps, by Bondesson's series or by the rejection series.

    Each jump comes from a point of a Poisson process, and the points beyond `cutoff` are left out. Each range of time
    has its own Poisson process.
    """

    process: Process
    times: Floats
    rejection: bool
    cutoff: float
    draws: float

    @staticmethod
    def of(process: Process, times: Floats, tolerance: float, *, rejection: bool) -> "SeriesSampler":
        """Return the sampler that loses the share `tolerance` of the mean, at every time.

        With a cutoff B, Bondesson's series loses exp(-B). The rejection series loses the jumps below j = 1 / (exp(B) -
        1), whose share is 1 - exp(-j).
        """
        cutoff = math.log1p(-1 / math.log1p(-tolerance)) if rejection else -math.log(tolerance)
        terms = cutoff * float(process.growth(times[0], times[-1]))
        if terms > MAX_TERMS:
            raise InputError(f'this series needs {terms:.2g} terms a path. Use "exact", which needs fewer.', "method")
        return SeriesSampler(process, times, rejection, cutoff, 5 * (terms + len(times)))

    def increments(self, key: np.uint64, first: int, count: int) -> Floats:
        out, onset = np.zeros((1, len(self.times) - 1, count)), self.process.onset(self.times[-1])
        _draw_series(self.process.compile(), key, first, self.times, onset, self.cutoff, self.rejection, out[0])
        return out


@kernel
def _draw_series(
    compiled: CompiledProcess,
    key: np.uint64,
    first: int,
    times: Floats,
    onset: float,
    cutoff: float,
    rejection: bool,
    out: Floats,
) -> None:
    """Write the increments to `out`, which has a row for each range of time and a column for each replication."""
    for span in range(len(out)):
        own, start, end = _range_key(key, times[span], times[span + 1]), max(times[span], onset), times[span + 1]
        level = value_at(compiled, SHAPE, start)
        growth = value_at(compiled, SHAPE, end) - level
        for i in range(out.shape[1] if growth > 0 else 0):
            point, total = 0.0, 0.0
            for term in range(2**32):  # the count is Poisson, with a mean of at most MAX_TERMS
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
                t = _invert_shape(compiled, coarse_uniform(when), start, end, level, growth)
                total += jump / value_at(compiled, RATE, t)
            out[span, i] = total


@dataclass(frozen=True)
class PiecewiseSampler:
    """A sampler of the process with a piecewise constant rate, whose pieces are cut again at the times.

    `scales` has a row of 1 / rate for that process, and may have two more for the processes that bound the true one.
    """

    growths: Floats
    scales: Floats
    edges: Ints
    epsilons: Floats  # of each range of time
    draws: float

    @staticmethod
    def of(process: Process, times: Floats, epsilon: float | None, *, bounds: bool) -> "PiecewiseSampler":
        """Return the sampler that follows 1 / rate within `epsilon`.

        Without `epsilon` each range has its own, since one that suits a late time can swamp an early one.
        """
        rows = 3 if bounds else 1
        epsilons = np.full(len(times) - 1, epsilon) if epsilon else default_epsilons(process, times)
        ranges = [(times[0], times[-1], epsilon)] if epsilon else zip(times[:-1], times[1:], epsilons, strict=True)
        parts = [partition_rate(process, start, end, own) for start, end, own in ranges if end > start]
        starts = np.concatenate([np.zeros(0), *(part.edges[:-1] for part in parts)])
        scales = np.concatenate([np.zeros((3, 0)), *(part.scales for part in parts)], axis=1)
        cuts = np.union1d(starts, times)
        scales = scales[:rows].take(np.searchsorted(starts, cuts[:-1], side="right") - 1, axis=1)
        growths, edges = process.growth(cuts[:-1], cuts[1:]), np.searchsorted(cuts, times)
        return PiecewiseSampler(growths, scales, edges, epsilons, draws=len(growths) + len(edges))

    def means(self) -> Floats:
        """Return the mean of the approximate process at each time but the first."""
        return np.append(0, np.cumsum(self.growths * self.scales[0]))[self.edges[1:]]

    def increments(self, key: np.uint64, first: int, count: int) -> Floats:
        out = np.zeros((len(self.scales), len(self.edges) - 1, count))
        _draw_piecewise(key, first, self.growths, self.scales, self.edges, np.empty(count), out)
        return out


@kernel
def _draw_piecewise(
    key: np.uint64, first: int, growths: Floats, scales: Floats, edges: Ints, variates: Floats, out: Floats
) -> None:
    """Add each piece's gamma variates to `out`, scaled for each of the processes."""
    for span in range(len(edges) - 1):
        for piece in range(edges[span], edges[span + 1]):
            _fill_gammas(_range_key(key, float(span), float(piece - edges[span])), first, growths[piece], variates)
            for side in range(len(scales)):
                row, scale = out[side, span], scales[side, piece]
                for i in range(len(row)):
                    row[i] += scale * variates[i]


@inline
def _range_key(key: np.uint64, start: float, end: float) -> np.uint64:
    """Return a key for a range of time, so that its numbers do not depend on how the rest of time is cut."""
    high, low, _, _ = random_words(key, to_bits(start), to_bits(end) >> uint64(32), to_bits(end))  # type: ignore[arg-type]
    return np.uint64((high << uint64(32)) | low)


@subroutine
def _fill_gammas(key: np.uint64, first: int, shape: float, out: Floats) -> None:
    """Draw Gamma(shape, 1) for the replications from `first` on (Marsaglia and Tsang, 2000).

    Every shape is drawn as shape + 1 and reduced, so that the method does not change at 1.
    """
    d, power = shape + 2 / 3, 1 / max(shape, 1e-300)
    c = 1 / math.sqrt(9 * d)
    for i in range(len(out)):
        out[i] = _try_gamma(key, first + i, 0, d, c, power)
    for i in range(len(out)):
        attempts = 1
        while out[i] < 0:  # each attempt succeeds with a chance of 95% or more
            out[i] = _try_gamma(key, first + i, attempts, d, c, power)
            attempts += 1


@inline
def _try_gamma(key: np.uint64, replication: int, attempt: int, d: float, c: float, power: float) -> float:
    """Return one attempt's gamma variate, or -1 if it is rejected."""
    radius, angle, test, reduction = random_words(key, replication, GAMMAS, attempt)
    normal = np.sqrt(-2 * log(coarse_uniform(radius))) * sine(math.pi * (coarse_uniform(angle) - 0.5))
    root = max(1 + c * normal, 1e-50)
    cube, exponent = root * root * root, power * log(coarse_uniform(reduction))
    found = d * cube * exp(max(exponent, -650.0)) if exponent > -650 else 0.0
    return found if log(coarse_uniform(test)) < normal * normal / 2 + d * (1 - cube + log(cube)) else -1.0


@subroutine
def _invert_shape(
    compiled: CompiledProcess, share: float, start: float, end: float, level: float, growth: float
) -> float:
    """Return when the shape, which is `level` at `start`, has made a share of its growth up to `end`."""
    wanted, t = level + share * growth, start + share * (end - start)
    tolerance = 1e-13 * growth + 1e-15 * abs(wanted)
    # The bracket shrinks at every step. After 1200 steps it is only halved, and 2100 halvings exhaust the floats.
    for step in range(1200 + 2100):
        miss = value_at(compiled, SHAPE, t) - wanted
        if abs(miss) <= tolerance:
            break
        start, end = (start, t) if miss > 0 else (t, end)
        guess = t - miss / value_at(compiled, SLOPE, t)
        t = guess if start < guess < end and step < 1200 else (start + end) / 2
        if not start < t < end:
            break
    return t
