"""The distribution of a delay as a log shows it, with exact or rounded times, and tables of it for kernels.

The difference of two rounded times has an error with a triangular distribution.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dstoch.core.arrays import Floats, Ints
from dstoch.core.distributions import Distribution
from dstoch.core.jit import inline
from dstoch.methods.hidden.net import Net

_QUARTERS = np.linspace(0, 1, 5)[:, None]
_SIMPSON, _BOOLE = np.array([1, 0, 4, 0, 1]) / 6, np.array([7, 32, 12, 32, 7]) / 90
# A Gauss-Legendre rule on (0, 1), with nodes moved towards the steep ends of a quantile function.
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(16)
_NODES, _WEIGHTS = (2 + 3 * _GAUSS_NODES - _GAUSS_NODES**3) / 4, _GAUSS_WEIGHTS * (1 - _GAUSS_NODES**2) * 3 / 4


def _with_rounding_error(distribution: Distribution, ages: Floats, step: float) -> tuple[Floats, Floats]:
    """Return ln S and ln f of the delay plus an error that is triangular from -step to step."""
    moments = _interval_moments(distribution, np.concatenate([ages - step, ages]), step)
    hazard, log_mass, position = (part.reshape(2, -1) for part in moments)
    survival = np.logaddexp(*np.logaddexp(-hazard, log_mass + np.log(position))) - np.log(2)
    density = np.logaddexp(log_mass[0] + np.log(position[0]), log_mass[1] + np.log1p(-position[1])) - np.log(step)
    # Far out in either tail, the differences of hazards have lost their digits.
    if (far := (hazard[1] < 1e-290) | (hazard[1] - hazard[0] < 1e-7 * hazard[0])).any():
        exact = distribution.log_density(ages[far])
        density[far] = np.where(np.isfinite(exact), exact, density[far])
    return survival, density


def _interval_moments(distribution: Distribution, starts: Floats, step: float) -> tuple[Floats, Floats, Floats]:
    """Describe the delay in the intervals of length `step` that begin at `starts`.

    Return the cumulative hazard at each interval's end, its log probability, and the mean position of a delay in it,
    from 0 to 1.
    """
    times = starts + step * _QUARTERS
    hazards = np.where(times > 0, distribution.cumulative_hazard(np.maximum(times, 0)), 0)
    first, last = hazards[0], hazards[-1]
    ending = np.where(last > first, -np.expm1(first - last), 0)  # P(ends in the interval | reaches it)
    later = np.where(ending > 0, 1 + np.expm1(first - hazards) / ending, 0.5)
    position = (_BOOLE[:, None] * later).sum(axis=0)
    # Where the density is not smooth across an interval, as for a delay narrower than it, the quantiles still are.
    if (rough := np.abs((_SIMPSON[:, None] * later).sum(axis=0) - position) > 1e-6).any():
        quantiles = distribution.time_at_hazard(first[rough] - np.log1p(-_NODES[:, None] * ending[rough]))
        mean = (_WEIGHTS[:, None] * (quantiles - starts[rough])).sum(axis=0) / step
        position[rough] = np.where(np.isfinite(mean), mean, position[rough])
    return last, np.log(ending) - first, np.clip(position, 1e-12, 1 - 1e-12)


# An age that was kept through pauses sums the rounding errors of all its enabled periods. Its error is taken as a
# mixture of triangular distributions: (half-width in steps, weight).
_ERRORS_WITH_PAUSES = ((1.0, 0.98), (5.0, 0.01999), (32.0, 0.00001))

_TABLE_ERROR = 1e-3
_MAX_NODES = 20_000


@dataclass(frozen=True)
class ObservedDelay:
    """A transition's delay, as seen through times that are rounded to `resolution` (0 for exact times)."""

    distribution: Distribution
    resolution: float = 0.0
    keeps_age: bool = False

    def at(self, ages: Floats) -> tuple[Floats, Floats]:
        """Return the cumulative hazard, -ln S, and the log density, ln f, at the given ages."""
        with np.errstate(all="ignore"):
            if not self.resolution:
                return self.distribution.cumulative_hazard(ages), self.distribution.log_density(ages)
            hazard, density = self.rounded(ages)
        # Each order of a tie is counted in full, so age 0 needs a density on the half step that follows a start.
        # The pass keeps no clock at age 0, so no hazard may have been spent there.
        return np.where(ages > 0, hazard, 0), np.where(ages > 0, density, density + np.log(2))

    def rounded(self, ages: Floats) -> tuple[Floats, Floats]:
        """Return -ln S and ln f of the delay as a difference of rounded times."""
        errors = _ERRORS_WITH_PAUSES if self.keeps_age else ((1.0, 1.0),)
        with np.errstate(all="ignore"):
            parts = [np.log(p) + _with_rounding_error(self.distribution, ages, n * self.resolution) for n, p in errors]
            survival, density = np.logaddexp.reduce(parts)
        return -survival, density


def observed_delays(net: Net, point: Floats, resolution: float) -> list[ObservedDelay]:
    """Return each transition's observed delay. An exponential one needs no age, so rounding is left out."""
    pairs = zip(net.transitions, net.distributions(point), strict=True)
    return [ObservedDelay(distribution, 0.0 if t.memoryless else resolution, t.keeps_age) for t, distribution in pairs]


class DelayTables(NamedTuple):
    """Piecewise linear tables of the delays, from which a kernel chooses the proxels to keep.

    No result is computed from them. Transition i has the nodes from `starts[i]` to `starts[i + 1]`.
    """

    starts: Ints
    nodes: Floats  # rows of (age, cumulative hazard, log density)


def tabulate_delays(delays: Sequence[ObservedDelay], shortest: float, longest: float) -> DelayTables:
    """Tabulate the delays for ages from `shortest` to `longest`."""
    tables = [_tabulate(delay, shortest, longest) for delay in delays]
    return DelayTables(np.cumsum([0, *map(len, tables)]), np.concatenate(tables))


@functools.lru_cache(maxsize=256)
def _tabulate(delay: ObservedDelay, shortest: float, longest: float) -> Floats:
    """Tabulate one delay, by splitting every interval in which a straight line is a poor fit.

    That also closes in on the ends of the support. A table that stops at `_MAX_NODES` only prunes less well: the
    forward pass measures what was dropped with the exact distributions.
    """

    def rows(ages: Floats) -> Floats:
        return np.stack([ages, *(part.reshape(ages.shape) for part in delay.at(ages.ravel()))], axis=-1)

    first = rows(np.geomspace(shortest / 2, 2 * longest, 64))
    found, left, right = [rows(np.zeros(1)), first], first[:-1], first[1:]
    shares = np.arange(1, 4)[:, None] / 4
    while len(left) and sum(map(len, found)) < _MAX_NODES:
        inner = rows(left[:, 0] + shares * (right[:, 0] - left[:, 0]))
        found.append(inner.reshape(-1, 3))
        with np.errstate(invalid="ignore"):
            line = left + shares[..., None] * (right - left)
            # The new nodes cut the error by 16.
            close = np.abs(inner - line) <= 16 * _TABLE_ERROR * (1 + np.abs(inner) / 100)
        good = (close & np.isfinite(inner)) | ((inner == left) & (inner == right))
        split = ~good[..., 1:].all(axis=(0, 2)) & (right[:, 0] - left[:, 0] > 1e-12 * right[:, 0])
        chain = np.concatenate([left[None], inner, right[None]])[:, split]
        left, right = chain[:-1].reshape(-1, 3), chain[1:].reshape(-1, 3)
    table = np.concatenate(found)
    return table[np.unique(table[:, 0], return_index=True)[1]]


@inline
def look_up(tables: DelayTables, transition: int, age: float) -> tuple[float, float]:
    """Interpolate a delay's cumulative hazard and log density at an age.

    In an interval that holds an end of the support, take the side that keeps the proxel.
    """
    nodes, low = tables.nodes, tables.starts[transition]
    size = tables.starts[transition + 1] - 1 - low
    while size > 1:
        half = size >> 1
        low += half if nodes[low + half, 0] <= age else 0
        size -= half
    share = (age - nodes[low, 0]) / (nodes[low + 1, 0] - nodes[low, 0])
    hazard, density = nodes[low, 1], nodes[low, 2]
    if share == 0:
        return hazard, density
    if nodes[low + 1, 1] < np.inf:
        hazard += share * (nodes[low + 1, 1] - hazard)
    if not abs(density) < np.inf:
        return hazard, nodes[low + 1, 2]
    if abs(nodes[low + 1, 2]) < np.inf:
        density += share * (nodes[low + 1, 2] - density)
    return hazard, density
