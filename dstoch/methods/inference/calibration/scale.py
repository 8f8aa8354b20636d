"""Coordinates without bounds, in which a unit is about a factor of e whatever the size of a parameter."""

import math
from dataclasses import dataclass

import numpy as np

from dstoch.core.arrays import Floats

_FURTHEST = 200.0


@dataclass(frozen=True)
class Scale:
    """A logit between two bounds, a logarithm from one, and otherwise asinh, which is linear within `size` of 0."""

    low: float
    high: float
    size: float

    def coordinate(self, value: float) -> float:
        if self.low == -math.inf and self.high == math.inf:
            return math.asinh(value / self.size)
        above = math.log(value - self.low) if self.low > -math.inf else 0.0
        return above - (math.log(self.high - value) if self.high < math.inf else 0.0)

    def value(self, coordinate: float) -> float:
        if math.isinf(coordinate):
            return self.high if coordinate > 0 else self.low
        u = min(max(coordinate, -_FURTHEST), _FURTHEST)
        if self.low > -math.inf and self.high < math.inf:
            gap = (self.high - self.low) / (1 + math.exp(abs(u)))
            value = self.high - gap if u > 0 else self.low + gap
        elif self.low > -math.inf:
            value = self.low + math.exp(u)
        else:
            value = self.high - math.exp(-u) if self.high < math.inf else self.size * math.sinh(u)
        return min(max(value, math.nextafter(self.low, math.inf)), math.nextafter(self.high, -math.inf))

    def values(self, coordinates: Floats) -> Floats:
        """NaN stays NaN."""
        flat = [u if math.isnan(u) else self.value(u) for u in coordinates.ravel().tolist()]
        return np.reshape(flat, coordinates.shape)

    def slope(self, coordinate: float) -> float:
        return (self.value(coordinate + 1e-3) - self.value(coordinate - 1e-3)) / 2e-3
