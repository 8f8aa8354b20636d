"""This module has the log likelihood of censored and truncated lives under one family, with its exact derivatives.

It also computes what follows from a fitted distribution: its mean life, its B10 life and its curves.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dstoch.core.arrays import Bools, Floats
from dstoch.core.errors import InputError
from dstoch.fitting.autodiff import Dual
from dstoch.fitting.trust_region import Objective
from dstoch.methods.lifedata.families import LifeFamily
from dstoch.methods.lifedata.lives import LifeData

CURVES = ("cdf", "pdf", "hazard")
LIFE_MEASURES = ("mean_life", "b10_life")
_CELLS = 12_000  # points times ages in one pass, which keeps the arrays in the processor's cache


class LifeModel:
    """A family together with data: its log likelihood, and the coordinates in which that is searched.

    A point is a row of coordinates, between `low` and `high`. For a `fixed` parameter those two are equal.
    """

    def __init__(self, family: LifeFamily, lives: LifeData, fixed: Mapping[str, float] | None = None) -> None:
        self.family, self.lives, self.fixed = family, lives, dict(fixed or {})
        self.transforms = family.transforms(lives)
        self.low, self.high = np.array([transform.bounds for transform in self.transforms], float).T
        self.closed = np.array([transform.closed for transform in self.transforms]).T
        self.free = np.array([name not in self.fixed for name in family.parameters])
        self.logarithmic = np.array([transform.logarithmic for transform in self.transforms])
        for name, value in self.fixed.items():
            i = family.parameters.index(name)
            self.low[i] = self.high[i] = self.checked_coordinate(name, value, "parameters")

    def checked_coordinate(self, name: str, value: float, key: str) -> float:
        """Return the coordinate of a value that the user gave under `key`, or refuse one outside its range."""
        transform = self.transforms[self.family.parameters.index(name)]
        (low, high), (at_low, at_high) = transform.ends, transform.closed
        if not (low < value < high or (at_low and value == low) or (at_high and value == high)):
            limits = f"{'at least' if at_low else 'above'} {low:g}"
            if high < math.inf:
                limits += f" and {'at most' if at_high else 'below'} {high:g}"
            if name == "shift":
                limits += ", the first failure"
            raise InputError(f"must be {limits}, not {value:g}.", key, name)
        return float(transform.coordinate(value))

    def coordinates(self, values: ArrayLike) -> Floats:
        """Return the point of each row of parameters, clipped to the bounds of the search."""
        columns = np.asarray(values, float).T
        points = [transform.coordinate(column) for transform, column in zip(self.transforms, columns, strict=True)]
        return np.asarray(np.minimum(np.maximum(np.array(points).T, self.low), self.high))

    def theta(self, points: Floats, *, derivatives: bool = False) -> list[Dual]:
        """Return what the family's formulas take, if asked with derivatives by the free coordinates."""
        return [
            transform.theta(Dual(points[..., i, None], {i: 1.0} if derivatives and self.free[i] else None))
            for i, transform in enumerate(self.transforms)
        ]

    def values(self, points: Floats) -> Floats:
        """Return the parameters at each point."""
        theta = np.concatenate([dual.value for dual in self.theta(points)], axis=-1)
        values = np.where(self.logarithmic, np.exp(theta), theta)
        for name, value in self.fixed.items():
            values[..., self.family.parameters.index(name)] = value
        return values

    def slopes(self, point: Floats) -> Floats:
        """Return each parameter's derivative by its coordinate."""
        theta = self.theta(point, derivatives=True)
        slopes = np.array([np.ravel(dual.first.get(i, 0.0))[0] for i, dual in enumerate(theta)])
        return np.where(self.logarithmic, slopes * self.values(point), slopes)

    def is_interior(self, points: Floats) -> Bools:
        """Say which coordinates lie strictly between the bounds of the search."""
        return np.asarray((points > self.low) & (points < self.high))

    def at_search_bound(self, points: Floats) -> Bools:
        """Say which coordinates have run to a bound of the search that is no value of their parameter."""
        at_open_bound = ((points <= self.low) & ~self.closed[0]) | ((points >= self.high) & ~self.closed[1])
        return np.asarray(self.free & at_open_bound)

    def objective(self, lives: LifeData | None = None) -> Objective:
        """Return the log likelihood to maximise. If `lives` has rows of bootstrap counts, each start uses its own."""
        return Objective(lambda points, rows: self._sums(lives or self.lives, points, rows, True), self.low, self.high)

    def loglik(self, points: Floats, lives: LifeData | None = None) -> Floats:
        return self._sums(lives or self.lives, points, np.arange(len(points)), False)[0]

    def _sums(
        self, lives: LifeData, points: Floats, rows: NDArray[np.intp], derivatives: bool
    ) -> tuple[Floats, Floats, Floats]:
        """Return the log likelihood at each point, with its gradient and Hessian if `derivatives`."""
        count, size = points.shape
        value, gradient, hessian = np.zeros(count), np.zeros((count, size)), np.zeros((count, size, size))
        length = max(1, _CELLS // max(lives.size, 1))
        for start in range(0, count, length):
            part = slice(start, start + length)
            for term, weights in self._terms(self.theta(points[part], derivatives=derivatives), lives):
                counts = weights if weights.ndim == 1 else weights[rows[part]]
                value[part] += _total(term.value, counts)
                for i, slope in term.first.items():
                    gradient[part, i] += _total(slope, counts)
                for (i, j), curvature in term.second.items():
                    hessian[part, i, j] += _total(curvature, counts)
                    hessian[part, j, i] = hessian[part, i, j]
        return value, gradient, hessian

    def _terms(self, theta: list[Dual], lives: LifeData) -> Iterator[tuple[Dual, Floats]]:
        """Yield ln f at failures, -H at suspensions, +H at entries, and ln(S(lower) - S(upper)) for intervals."""
        hazard = self.family.cumulative_hazard
        for part in _chunks(lives.failed.times):
            yield self.family.log_density(theta, lives.failed.times[part]), lives.failed.counts[..., part]
        for ages, sign in ((lives.running, -1), (lives.entered, 1)):
            for part in _chunks(ages.times):
                yield hazard(theta, ages.times[part]), sign * ages.counts[..., part]
        for part in _chunks(lives.intervals.lower):
            lower, upper, counts = (column[..., part] for column in lives.intervals)
            before = hazard(theta, np.where(lower > 0, lower, upper)) * np.sign(lower)
            yield log_failure_probability(hazard(theta, upper) - before) - before, counts


def log_failure_probability(hazard: Dual) -> Dual:
    """Return ln(1 - exp(-hazard)), the log probability of failing under a cumulative hazard."""
    odds = 1 / np.expm1(hazard.value)
    return hazard.chain(-np.log1p(odds), lambda: (odds, -odds * (1 + odds)))


def _chunks(ages: Floats) -> Iterator[slice]:
    return (slice(start, start + _CELLS) for start in range(0, len(ages), _CELLS))


def _total(terms: Floats | float, counts: Floats) -> Floats:
    if np.shape(terms)[-1:] != counts.shape[-1:]:  # the same at every age
        return np.asarray(np.ravel(terms) * counts.sum(axis=-1))
    return np.asarray(np.einsum("...n,...n->...", terms, counts))  # not BLAS, whose bits depend on its threads


@dataclass(frozen=True)
class ConfidenceBounds:
    """The bounds of a fit. Each array has the lower bounds in its first row and the upper in its second."""

    parameters: Floats
    lives: Floats
    curves: Floats  # (side, curve, time)
    converged: bool = True  # if not, a search stopped early and some bounds may be too narrow


def life_measures(model: LifeModel, points: Floats) -> Floats:
    """Return the mean life and the B10 life, in a last dimension."""
    theta = model.theta(points)
    return np.concatenate([model.family.mean(theta), model.family.quantile(theta, 0.1)], axis=-1)


def curves(model: LifeModel, points: Floats, times: Floats) -> Floats:
    """Return the distribution function, the density and the hazard, in a first dimension."""
    if model.family.name == "normal" or times.all():
        return _curves(model, points, times)
    values, later = (_curves(model, points, np.where(times > 0, times, tiny)) for tiny in (1e-300, 1e-200))
    # At the age 0 they are their limits: a density that still rises or falls so close to it goes to infinity or 0.
    limits = np.where(values > later * (1 + 1e-9), np.inf, np.where(values < later * (1 - 1e-9), 0, values))
    limits[0] = 0
    return np.where(times > 0, values, limits)


def _curves(model: LifeModel, points: Floats, times: Floats) -> Floats:
    theta = model.theta(points)
    total = model.family.cumulative_hazard(theta, times).value
    log_density = model.family.log_density(theta, times).value
    # Where the cumulative hazard is huge, adding it back to the log density leaves only rounding.
    log_hazard = log_density + total
    if (lost := total > 1e8).any():
        earlier = model.family.cumulative_hazard(theta, times * (1 - 1e-7)).value
        increase = np.where(total > earlier, total - earlier, np.inf)
        log_hazard = np.where(lost, np.log(increase / (1e-7 * times)), log_hazard)
    return np.array([-np.expm1(-total), np.exp(log_density), np.exp(log_hazard)])


def default_times(model: LifeModel, point: Floats) -> Floats:
    """Return 100 even steps to a round age a little beyond the data, or to where nearly all have failed."""
    last = model.lives.last_age
    end = min(1.2 * last, max(last / 4, float(model.family.quantile(model.theta(point), 0.9999)[0])))
    end = max(end, float(model.lives.midpoint_failures.times[-1]))
    power = int(np.floor(np.log10(end))) - 1
    steps = np.arange(1, 101) * np.ceil(end / 10.0**power / 5 - 1e-9) * 5
    return np.asarray(steps * 10.0 ** (power - 2) if power >= 2 else steps / 10.0 ** (2 - power))
