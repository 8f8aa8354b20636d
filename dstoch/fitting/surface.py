"""A log likelihood as a surface to climb: in coordinates without units, with derivatives from differences."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.fitting.trust_region import Derivatives

Loglik = Callable[[Floats], float]

_REACH = 100.0  # of a logarithmic coordinate, either way
_LOGIT_REACH = 30.0  # beyond this a float cannot tell a value from the end of its range


class Surface(NamedTuple):
    """A function to maximise, and the box that searches keep to."""

    derivatives: Derivatives
    low: Floats
    high: Floats


@dataclass(frozen=True)
class Domain:
    """A parameter's range. With `exclusive` it never equals an end, and is searched on a logarithmic scale."""

    low: float = -math.inf
    high: float = math.inf
    exclusive: bool = False


class Axis:
    """A parameter's coordinate. It is logarithmic towards every end that the parameter cannot take."""

    def __init__(self, domain: Domain, centre: float, scale: Callable[[], float]) -> None:
        low, high = domain.low, domain.high
        self.domain = domain
        self._to_value: Callable[[float], float]
        self._to_place: Callable[[float], float]
        if math.isfinite(low) and math.isfinite(high):
            self._between(low, high)
        elif math.isfinite(low) or math.isfinite(high):
            end, sign = (low, 1) if math.isfinite(low) else (high, -1)
            self._beyond(end, sign, abs(centre - end), scale)
        else:
            unit = 10 * scale()
            self._to_value = lambda u: centre + unit * math.sinh(u)
            self._to_place = lambda x: math.asinh((x - centre) / unit)
            self.low, self.high = -_REACH, _REACH

    def _between(self, low: float, high: float) -> None:
        if self.domain.exclusive:
            self._to_value = lambda u: low + (high - low) / (1 + math.exp(-u))
            self._to_place = lambda x: math.log(max(x - low, 1e-300)) - math.log(max(high - x, 1e-300))
            self.low, self.high = -_LOGIT_REACH if low else -_REACH, _LOGIT_REACH
        else:
            self._to_value = lambda u: low * (1 - u) + high * u
            self._to_place = lambda x: (x - low) / (high - low) if high > low else 0.0
            self.low, self.high = 0.0, float(high > low)

    def _beyond(self, end: float, sign: int, gap: float, scale: Callable[[], float]) -> None:
        if self.domain.exclusive:
            unit = gap or 1.0
            self._to_value = lambda u: end + sign * unit * math.exp(sign * u)
            self._to_place = lambda x: sign * math.log(max(abs(x - end) / unit, 1e-300))
            nearest = math.log(abs(end) / unit) - _LOGIT_REACH if end else -_REACH
        else:
            unit = max(gap / 100, scale() / 10)
            self._to_value = lambda u: end + sign * unit * math.expm1(sign * u)
            self._to_place = lambda x: sign * math.log1p(abs(x - end) / unit)
            nearest = 0.0
        self.low, self.high = sorted((sign * min(nearest, 0.0), sign * _REACH))

    def place(self, value: float) -> float:
        return min(max(self._to_place(value), self.low), self.high)

    def value(self, place: float) -> float:
        return min(max(self._to_value(place), self.domain.low), self.domain.high)

    def bound(self, place: float) -> float:
        """Return the value at a place, where the end of the search stands for the end of the range."""
        return self.domain.low if place <= self.low else self.domain.high if place >= self.high else self.value(place)

    def slope(self, place: float) -> float:
        return (self._to_value(place + 1e-5) - self._to_value(place - 1e-5)) / 2e-5


class Chart:
    """Coordinates around a point, and the surface of a log likelihood in them."""

    def __init__(self, loglik: Loglik, centre: Floats, domains: Sequence[Domain]) -> None:
        self._loglik, self._centre = loglik, centre
        self.axes = [
            Axis(domain, float(centre[i]), lambda i=i, domain=domain: self._scale(i, domain))  # type: ignore[misc]
            for i, domain in enumerate(domains)
        ]
        low, high = np.array([(axis.low, axis.high) for axis in self.axes]).T
        self.surface = Surface(lambda points, _: self._derivatives(points), low, high)

    def place(self, values: Sequence[float] | Floats) -> Floats:
        return np.array([axis.place(float(x)) for axis, x in zip(self.axes, values, strict=True)])

    def values(self, place: Floats) -> Floats:
        return np.array([axis.value(u) for axis, u in zip(self.axes, place.tolist(), strict=True)])

    def _at(self, values: Floats) -> float:
        with np.errstate(all="ignore"):
            value = float(self._loglik(values))
        return value if math.isfinite(value) else -math.inf

    def _scale(self, i: int, domain: Domain) -> float:
        """Return roughly how far one parameter must move to change the log likelihood by 1."""
        centre, top = self._centre, self._at(self._centre)

        def matters(step: float) -> bool:
            moved = [x for x in (centre[i] - step, centre[i] + step) if domain.low < x < domain.high]
            return any(abs(self._at(np.where(np.arange(len(centre)) == i, x, centre)) - top) > 1 for x in moved)

        step = first = abs(float(centre[i])) or 1.0
        too_long = matters(step)
        for _ in range(40):
            step *= 0.25 if too_long else 4
            if matters(step) != too_long:
                return step
        return first

    def _derivatives(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        values, gradients, hessians = zip(*map(self._differences, points), strict=True)
        return np.array(values), np.array(gradients), np.array(hessians)

    def _differences(self, point: Floats) -> tuple[float, Floats, Floats]:
        """Take central differences. At a wall, take them just inside it and carry the gradient back."""
        size, (_, low, high) = len(point), self.surface
        value = self._at(self.values(point))
        if value == -math.inf:
            return value, np.zeros(size), np.zeros((size, size))
        steps, moving = np.full(size, 1e-3), np.flatnonzero(high > low)
        ahead, behind, redo = np.zeros(size), np.zeros(size), moving
        centre, middle = point, value

        def rise(offset: Floats) -> float:
            return self._at(self.values(centre + offset)) - middle

        for attempt in range(8):
            offsets = np.diag(steps)
            inside = np.where(high > low, np.clip(point, low + steps, high - steps), point)
            if (inside != centre).any():
                centre, middle, redo = inside, self._at(self.values(inside)), moving
            for i in redo:
                ahead[i], behind[i] = rise(offsets[i]), rise(-offsets[i])
            bend = np.nan_to_num(np.abs(ahead + behind), nan=1.0, posinf=1.0)
            enough = max(1e-4, 1e-9 * abs(value))
            redo = np.flatnonzero(bend > 10 * enough)
            if not len(redo) or attempt == 7:
                break
            steps[redo] *= np.maximum(np.sqrt(enough / bend[redo]), 1e-3)
        hessian = np.diag(ahead + behind)
        for i, j in itertools.combinations(moving, 2):
            both = rise(offsets[i] + offsets[j]) + rise(-offsets[i] - offsets[j])
            hessian[i, j] = hessian[j, i] = (both - hessian[i, i] - hessian[j, j]) / 2
        hessian /= np.outer(steps, steps)
        return value, (ahead - behind) / (2 * steps) + hessian @ (point - centre), hessian
