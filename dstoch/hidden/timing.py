"""What a pass needs to know of a delay: its cumulative hazard and log density at an age, as the log shows ages."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dstoch.core.distributions import Distribution
from dstoch.core.jit import inline
from dstoch.core.statistic import Floats
from dstoch.hidden.net import Integers, Net

# The error of a difference of two rounded times is triangular. These boxes (half-width in steps, weight) are Simpson's
# rule for it: they have its range and its variance. An age that was kept through pauses sums the errors of each spell.
_ONE_SPELL = ((0.5, 2 / 3), (1.0, 1 / 3))
_MANY_SPELLS = ((0.5, 0.6), (1.0, 0.38), (4.0, 0.01999), (32.0, 0.00001))

_SKETCH_ERROR = 1e-3
_MOST_NODES = 20_000


@dataclass(frozen=True)
class Timing:
    law: Distribution
    resolution: float = 0.0
    keeps_age: bool = False

    def at(self, ages: Floats) -> tuple[Floats, Floats]:
        """Return -ln S and ln f."""
        with np.errstate(all="ignore"):
            if self.resolution:
                return self._blurred(ages)
            return self.law.cumulative_hazard(ages), self.law.log_density(ages)

    def _blurred(self, ages: Floats) -> tuple[Floats, Floats]:
        survivals, densities = [], []
        for steps, weight in _MANY_SPELLS if self.keeps_age else _ONE_SPELL:
            half = steps * self.resolution
            early = np.where(ages > half, self.law.cumulative_hazard(np.maximum(ages - half, 0)), 0)
            late = self.law.cumulative_hazard(ages + half)
            survivals.append(np.log(weight / 2) + np.logaddexp(-early, -late))
            density = np.where(early < np.inf, np.log(-np.expm1(early - late) / (2 * half)) - early, -np.inf)
            if (narrow := late - early < 1e-7 * early).any():  # the difference has lost its digits, and is not needed
                density[narrow] = self.law.log_density(ages[narrow])
            densities.append(np.log(weight) + density)
        return -np.logaddexp.reduce(survivals), np.logaddexp.reduce(densities)


def timings(net: Net, point: Floats, resolution: float) -> list[Timing]:
    """An exponential delay has no age to be uncertain of."""
    pairs = zip(net.transitions, net.laws(point), strict=True)
    return [Timing(law, 0.0 if t.memoryless else resolution, t.keeps_age) for t, law in pairs]


class Sketches(NamedTuple):
    """Rough tables of the delays, from which a kernel chooses the proxels to keep. No result is computed from them."""

    starts: Integers
    nodes: Floats  # rows of (age, cumulative hazard, log density)


def sketches(delays: Sequence[Timing], shortest: float, longest: float) -> Sketches:
    tables = [_sketch(timing, shortest, longest) for timing in delays]
    return Sketches(np.cumsum([0, *map(len, tables)]), np.concatenate(tables))


@functools.lru_cache(maxsize=256)
def _sketch(timing: Timing, shortest: float, longest: float) -> Floats:
    """Split every cell in which a straight line is a poor fit. That also closes in on the ends of the support."""

    def rows(ages: Floats) -> Floats:
        return np.stack([ages, *(part.reshape(ages.shape) for part in timing.at(ages.ravel()))], axis=-1)

    first = rows(np.geomspace(shortest / 2, 2 * longest, 64))
    found, left, right = [rows(np.zeros(1)), first], first[:-1], first[1:]
    shares = np.arange(1, 4)[:, None] / 4
    while len(left) and sum(map(len, found)) < _MOST_NODES:
        inner = rows(left[:, 0] + shares * (right[:, 0] - left[:, 0]))
        found.append(inner.reshape(-1, 3))
        with np.errstate(invalid="ignore"):
            line = left + shares[..., None] * (right - left)
            # The new nodes cut the error by 16.
            close = np.abs(inner - line) <= 16 * _SKETCH_ERROR * (1 + np.abs(inner) / 100)
        good = (close & np.isfinite(inner)) | ((inner == left) & (inner == right))
        split = ~good[..., 1:].all(axis=(0, 2)) & (right[:, 0] - left[:, 0] > 1e-12 * right[:, 0])
        chain = np.concatenate([left[None], inner, right[None]])[:, split]
        left, right = chain[:-1].reshape(-1, 3), chain[1:].reshape(-1, 3)
    table = np.concatenate(found)
    return table[np.unique(table[:, 0], return_index=True)[1]]


@inline
def look_up(tables: Sketches, transition: int, age: float) -> tuple[float, float]:
    """Interpolate a sketch. In a cell that holds an end of the support, take the side that keeps the proxel."""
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
