"""Transforms between bounded parameters and the coordinates in which they are searched or sampled.

In every transform a step of 1 in the coordinate is a large change but not an absurd one, such as a factor of e.

| Transform | For |
|---|---|
| `UnboundedTransform` | A stochastic search, which has no bounds and must never reach an end of a range. |
| `ScaledTransform` | A trust-region search with finite differences, which may stop at an end of a range. |
| `AnalyticTransform` | A trust-region search with exact derivatives, of many points at once. |
| `LogTransform` | Draws of parameters from a distribution around their estimates. |

The formulas look alike but round differently, and stores hold digests of the parameter values that a search asked for.
To exchange one transform for another would therefore keep a stored run from resuming.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dstoch.core.arrays import Bools, Floats
from dstoch.fitting.autodiff import Dual

_MAX_UNBOUNDED = 200.0  # of an unbounded coordinate, so that its exponential is finite
_MAX_LOG = 100.0  # of a logarithmic coordinate, either way
_MAX_LOGIT = 30.0  # beyond this a float cannot tell a value from the end of its range


@dataclass(frozen=True)
class Domain:
    """A parameter's range. With `exclusive` it never equals an end, and is searched on a logarithmic scale."""

    low: float = -math.inf
    high: float = math.inf
    exclusive: bool = False


@dataclass(frozen=True)
class UnboundedTransform:
    """Maps the open range from `low` to `high` onto the whole real line.

    It is a logit between two finite ends, a logarithm from one, and otherwise asinh, linear within `size` of 0.
    """

    low: float
    high: float
    size: float

    def coordinate(self, value: float) -> float:
        if self.low == -math.inf and self.high == math.inf:
            return math.asinh(value / self.size)
        above = math.log(value - self.low) if self.low > -math.inf else 0.0
        return above - (math.log(self.high - value) if self.high < math.inf else 0.0)

    def value(self, coordinate: float) -> float:
        """Return the parameter. Only an infinite coordinate gives an end of the range."""
        if math.isinf(coordinate):
            return self.high if coordinate > 0 else self.low
        u = min(max(coordinate, -_MAX_UNBOUNDED), _MAX_UNBOUNDED)
        if self.low > -math.inf and self.high < math.inf:
            gap = (self.high - self.low) / (1 + math.exp(abs(u)))
            value = self.high - gap if u > 0 else self.low + gap
        elif self.low > -math.inf:
            value = self.low + math.exp(u)
        else:
            value = self.high - math.exp(-u) if self.high < math.inf else self.size * math.sinh(u)
        return min(max(value, math.nextafter(self.low, math.inf)), math.nextafter(self.high, -math.inf))

    def values(self, coordinates: Floats) -> Floats:
        """Return the parameter at each coordinate of an array. NaN stays NaN."""
        flat = [u if math.isnan(u) else self.value(u) for u in coordinates.ravel().tolist()]
        return np.reshape(flat, coordinates.shape)

    def slope(self, coordinate: float) -> float:
        """Return the derivative of the parameter by its coordinate."""
        return (self.value(coordinate + 1e-3) - self.value(coordinate - 1e-3)) / 2e-3


class ScaledTransform:
    """Maps a domain onto the finite `bounds` of a search, in a unit that suits the likelihood around `centre`.

    It is logarithmic towards every end that the parameter cannot take. `scale` returns how far the parameter must move
    to matter. It evaluates the likelihood, so it is called only if the domain does not set a unit.
    """

    _to_value: Callable[[float], float]
    _to_coordinate: Callable[[float], float]
    bounds: tuple[float, float]

    def __init__(self, domain: Domain, centre: float, scale: Callable[[], float]) -> None:
        low, high = domain.low, domain.high
        self.domain = domain
        if math.isfinite(low) and math.isfinite(high) and domain.exclusive:
            self._to_value = lambda u: low + (high - low) / (1 + math.exp(-u))
            self._to_coordinate = lambda x: math.log(max(x - low, 1e-300)) - math.log(max(high - x, 1e-300))
            self.bounds = -_MAX_LOGIT if low else -_MAX_LOG, _MAX_LOGIT
        elif math.isfinite(low) and math.isfinite(high):
            self._to_value = lambda u: low * (1 - u) + high * u
            self._to_coordinate = lambda x: (x - low) / (high - low) if high > low else 0.0
            self.bounds = 0.0, float(high > low)
        elif math.isfinite(low) or math.isfinite(high):
            end, sign = (low, 1) if math.isfinite(low) else (high, -1)
            self._set_one_sided(end, sign, abs(centre - end), scale)
        else:
            unit = 10 * scale()
            self._to_value = lambda u: centre + unit * math.sinh(u)
            self._to_coordinate = lambda x: math.asinh((x - centre) / unit)
            self.bounds = -_MAX_LOG, _MAX_LOG

    def _set_one_sided(self, end: float, sign: int, gap: float, scale: Callable[[], float]) -> None:
        if self.domain.exclusive:
            unit = gap or 1.0
            self._to_value = lambda u: end + sign * unit * math.exp(sign * u)
            self._to_coordinate = lambda x: sign * math.log(max(abs(x - end) / unit, 1e-300))
            nearest = min(math.log(abs(end) / unit) - _MAX_LOGIT, 0.0) if end else -_MAX_LOG
        else:
            unit = max(gap / 100, scale() / 10)
            self._to_value = lambda u: end + sign * unit * math.expm1(sign * u)
            self._to_coordinate = lambda x: sign * math.log1p(abs(x - end) / unit)
            nearest = 0.0
        self.bounds = (nearest, _MAX_LOG) if sign > 0 else (-_MAX_LOG, -nearest)

    def coordinate(self, value: float) -> float:
        return min(max(self._to_coordinate(value), self.bounds[0]), self.bounds[1])

    def value(self, coordinate: float) -> float:
        return min(max(self._to_value(coordinate), self.domain.low), self.domain.high)

    def value_or_end(self, coordinate: float) -> float:
        """Return the parameter, or the end of its domain if the coordinate is at a bound of the search."""
        if coordinate <= self.bounds[0]:
            return self.domain.low
        return self.domain.high if coordinate >= self.bounds[1] else self.value(coordinate)

    def slope(self, coordinate: float) -> float:
        """Return the derivative of the parameter by its coordinate."""
        return (self._to_value(coordinate + 1e-5) - self._to_value(coordinate - 1e-5)) / 2e-5


class AnalyticTransform(NamedTuple):
    """A transform given by formulas that take arrays and carry exact derivatives.

    `theta` maps a coordinate to the parameter, or to its logarithm if `logarithmic`. `coordinate` maps the parameter
    itself back. `bounds` limit the coordinate. `ends` are those of the parameter's range, and `closed` says which of
    them it may equal.
    """

    theta: Callable[[Dual], Dual]
    coordinate: Callable[[Floats | float], Floats | float]
    logarithmic: bool
    bounds: tuple[float, float]
    ends: tuple[float, float] = (0, math.inf)
    closed: tuple[bool, bool] = (False, False)


@dataclass(frozen=True)
class LogTransform:
    """Maps a vector of parameters to its `free` entries, with the `logarithmic` ones as logarithms of their sizes.

    A logarithmic parameter keeps the sign of its estimate, and one that is not free keeps its value.
    """

    estimates: Floats
    free: Bools
    logarithmic: Bools

    @property
    def centre(self) -> Floats:
        """The coordinates of the estimates."""
        return self.coordinates(self.estimates)

    @property
    def slopes(self) -> Floats:
        """The derivative of each free parameter by its coordinate, at the estimates."""
        return np.where(self.logarithmic, self.estimates, 1)[self.free]

    def coordinates(self, values: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.asarray(np.where(self.logarithmic, np.log(abs(values)), values)[self.free])

    def values(self, points: Floats) -> Floats:
        """Return a row of all the parameters for each row of coordinates."""
        values = np.tile(self.estimates, (len(points), 1))
        signed = np.sign(self.estimates[self.free]) * np.exp(np.clip(points, -600, 600))
        values[:, self.free] = np.where(self.logarithmic[self.free], signed, points)
        return values
