"""A log likelihood as a surface to climb: in coordinates without units, with derivatives from differences."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.fitting.transforms import Domain, ScaledTransform
from dstoch.fitting.trust_region import Derivatives

Loglik = Callable[[Floats], float]


class Surface(NamedTuple):
    """A function to maximise, and the box that searches keep to."""

    derivatives: Derivatives
    low: Floats
    high: Floats


class Chart:
    """Coordinates around a point, and the surface of a log likelihood in them."""

    def __init__(self, loglik: Loglik, centre: Floats, domains: Sequence[Domain]) -> None:
        self._loglik, self._centre = loglik, centre
        self.axes = [
            ScaledTransform(domain, float(centre[i]), lambda i=i, domain=domain: self._scale(i, domain))  # type: ignore[misc]
            for i, domain in enumerate(domains)
        ]
        low, high = np.array([axis.bounds for axis in self.axes]).T
        self.surface = Surface(lambda points, _: self._derivatives(points), low, high)

    def place(self, values: Sequence[float] | Floats) -> Floats:
        return np.array([axis.coordinate(float(x)) for axis, x in zip(self.axes, values, strict=True)])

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
