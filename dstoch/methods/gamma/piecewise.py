"""Approximation of a process by one with a piecewise constant rate, and Fourier inversion of its distribution.

The method is that of Al Masry, Mercier and Verdier (2015), sections 4.1 and 4.2.
"""

import math
from typing import NamedTuple

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError
from dstoch.core.expression import constant, variable
from dstoch.core.jit import kernel
from dstoch.methods.gamma.distribution import LevelDistribution
from dstoch.methods.gamma.forms import TIME
from dstoch.methods.gamma.process import RATE, CompiledProcess, Process, enclose_range, value_at
from dstoch.methods.gamma.quadrature import condense, discretise_increments

MAX_PIECES = 200_000
MAX_PHASE = 2e6  # of the Fourier integrand at the cutoff, in radians
_DEFAULT_PHASE = 1e5
_DEFAULT_TRUNCATION = 1e-7
_ORDER, _PHASE_PER_PANEL = 16, 12
_PANELS_AT_ONCE = 512


class Partition(NamedTuple):
    """The pieces of time on which the rate b is taken as constant.

    `scales` has three rows, with a column for each piece: the mean of 1 / b, a lower limit and an upper limit.
    """

    edges: Floats
    scales: Floats
    epsilon: float

    def distribution(self, process: Process) -> LevelDistribution:
        """Return the distribution of the approximate process's increment over all the pieces."""
        shapes = process.growth(self.edges[:-1], self.edges[1:])
        return LevelDistribution(*condense(shapes[shapes > 0], 1 / self.scales[0, shapes > 0]))


def default_epsilons(process: Process, times: Floats) -> Floats:
    """Return 1% of the mean of 1 / b against da, from the first time up to each later one."""
    means = np.cumsum(discretise_increments(process, times[:-1], times[1:]).cumulant(1))
    growths = np.maximum(process.growth(times[0], times[1:]), 1e-300)
    return np.where(means > 0, 0.01 * means / growths, np.inf)


def partition_rate(process: Process, start: float, end: float, epsilon: float | None) -> Partition:
    """Cut a range of time into pieces, each of which ends where 1 / b has moved by `epsilon`."""
    if process.rate_at(start) == 0:
        raise InputError('is 0 at t = 0, so no constant comes near 1 / rate there. Use another "method".', "rate")
    if epsilon is None:
        epsilon = float(default_epsilons(process, np.array([start, end]))[0])
    pieces = np.empty((MAX_PIECES, 3))
    count = _cut_pieces(process.compile(), float(start), float(end), float(epsilon), pieces)
    if count < 0:
        raise InputError(f"{epsilon:.3g} needs more than {MAX_PIECES:,} pieces. Use a larger one.", "epsilon")
    ends, lower, upper = pieces[:count].T
    edges = np.append(start, ends)
    in_time = Process(variable(TIME), constant(1), process.rate)
    mean = discretise_increments(in_time, edges[:-1], edges[1:]).cumulant(1) / np.diff(edges)
    return Partition(edges, np.array([np.clip(mean, lower, upper), lower, upper]), epsilon)


@kernel
def _cut_pieces(compiled: CompiledProcess, start: float, end: float, epsilon: float, pieces: Floats) -> int:
    """Fill a row of `pieces` with each piece's end and limits. Return their number, or -1 if there are too many.

    A piece grows by steps over which the limits of 1 / b stay within epsilon, so that no spike is stepped over.
    """
    finest, stride = max(2.0**-40 * (end - start), 2.0**-50 * end), end - start
    for count in range(len(pieces)):
        origin = 1 / value_at(compiled, RATE, start)
        reached, lower, upper, step = start, origin, origin, stride
        while reached < end:
            further = min(reached + step, end)
            low, high = enclose_range(compiled, RATE, reached, further)
            within = low > 0 and 1 / low - origin < epsilon and origin - 1 / high < epsilon
            if within or (step <= finest and reached == start):  # a jump of the rate gets a piece of its own
                reached, lower, upper = further, min(lower, 1 / high), max(upper, 1 / low)
            if not within and step <= finest:
                break
            step = 2 * step if within else step / 2
        pieces[count, 0], pieces[count, 1], pieces[count, 2] = reached, lower, upper
        if reached == end:
            return count + 1
        start, stride = reached, reached - start
    return -1


def truncation_bound(distribution: LevelDistribution, cutoff: float) -> float:
    """Return a bound on the error in the distribution function from ending its integral at the cutoff K.

    It is prod(b_p ^ alpha_p) / (pi a(t) K ^ a(t)), which Al Masry, Mercier and Verdier (2015) misprint as their
    equation 8.
    """
    total = distribution.total_shape
    return math.exp(min(total * (distribution.log_rate - math.log(cutoff)) - math.log(math.pi * total), 700))


def choose_cutoff(distribution: LevelDistribution, largest_x: float, cutoff: float | None) -> float:
    """Check a given cutoff, or choose one that makes `truncation_bound` negligible if that is affordable."""
    frequency, total = max(largest_x, distribution.mean), distribution.total_shape
    if cutoff is None:
        needed = distribution.log_rate - math.log(math.pi * total * _DEFAULT_TRUNCATION) / total
        return math.exp(min(needed, math.log(_DEFAULT_PHASE / frequency)))
    if cutoff * frequency > MAX_PHASE:
        most = MAX_PHASE / frequency
        raise InputError(f'is too high to integrate up to. Use {0.99 * most:.3g} or less, or "contour".', "cutoff")
    return cutoff


def fourier_integrals(distribution: LevelDistribution, x: Floats, cutoff: float) -> tuple[Floats, Floats]:
    """Return the distribution function and the density, by inverting the characteristic function up to `cutoff`."""
    # Panels start narrow, for the branch points at i b_p, and widen as far as the oscillation allows.
    widest = min(_PHASE_PER_PANEL / max(x.max(), distribution.mean), cutoff)
    doublings = max(0, math.ceil(math.log2(widest) - math.log2(distribution.rates.min())) + 1)
    even = np.linspace(widest, cutoff, math.ceil(cutoff / widest))
    edges = np.concatenate([[0], widest * 2.0 ** np.arange(-doublings, 0), even])
    nodes, weights = np.polynomial.legendre.leggauss(_ORDER)
    cdf, pdf = np.full(len(x), 0.5), np.zeros(len(x))
    for first in range(0, len(edges) - 1, _PANELS_AT_ONCE):
        some = edges[first : first + _PANELS_AT_ONCE + 1, None]
        half = np.diff(some, axis=0) / 2
        u, du = (some[:-1] + half * (nodes + 1)).ravel(), (half * weights).ravel()
        ratios = u[:, None] / distribution.rates
        phase = (distribution.shapes * np.arctan(ratios)).sum(axis=1) - x[:, None] * u
        weight = du * np.exp(-(distribution.shapes * np.log(np.hypot(1, ratios))).sum(axis=1)) / np.pi
        cdf -= (np.sin(phase) * (weight / u)).sum(axis=1)
        pdf += (np.cos(phase) * weight).sum(axis=1)
    return cdf, pdf
