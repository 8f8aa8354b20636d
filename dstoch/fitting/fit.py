"""A finished fit as other steps use it: its estimates, and draws of its parameters from their uncertainty."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy

from dstoch.core.arrays import Bools, Floats
from dstoch.core.distributions import Distribution
from dstoch.core.errors import InputError
from dstoch.fitting.transforms import LogTransform

TOLERANCE = 1e-7  # relative, of a cumulative hazard that must be tabulated
DRAW_TOLERANCE = 1e-4  # the same for one draw among many; it is far below the width of any band

_MANY_OBSERVATIONS = 1000  # from so many on, a likelihood is as good as normal
_PROPOSALS = 8192  # in one round of importance sampling
_FIRST_KEPT_ROUND, _MAX_ROUNDS = 3, 24  # earlier rounds only adapt the proposal
_PROPOSAL_FREEDOM = 4
_MAX_WEIGHT = 0.01  # the share of all the weight that one proposal may have


class Draws(NamedTuple):
    """Draws of a fit's parameters, one a row."""

    values: Floats  # a column for each of the fit's `estimates`
    coordinates: Floats  # the free parameters, on the scale where their uncertainty is roughly normal


Sampler = Callable[[int, np.random.Generator], Draws]


@dataclass(frozen=True, kw_only=True)
class Fit:
    """The parameters that a step estimated, and those that it held fixed."""

    estimates: Mapping[str, float]
    held: Mapping[str, float] = field(default_factory=dict)
    sampler: Sampler | None = None

    @property
    def parameters(self) -> dict[str, float]:
        return {**self.held, **self.estimates}

    def draw(self, count: int, rng: np.random.Generator) -> Draws:
        """Draw the parameters from the uncertainty that the data leave in them."""
        if self.sampler is None:
            raise InputError("it gives an interval for each parameter, but not their joint uncertainty.")
        return self.sampler(count, rng)

    def at(self, values: Floats) -> Self:
        """Return the fit with one draw in place of its estimates. It holds no data, so a task can carry it."""
        return replace(self, estimates=dict(zip(self.estimates, values.tolist(), strict=True)), sampler=None)


@dataclass(frozen=True, kw_only=True)
class LifetimeFit(Fit):
    """A fit that gives the distribution of a unit's life."""

    time_unit: str
    life: Callable[[Mapping[str, float], float], Distribution]  # of the parameters and a tolerance
    tolerance: float = TOLERANCE

    @cached_property
    def distribution(self) -> Distribution:
        return self.life(self.parameters, self.tolerance)

    def at(self, values: Floats) -> Self:
        return replace(super().at(values), tolerance=DRAW_TOLERANCE)


def draw_parameters(
    transform: LogTransform,
    covariance: Floats,
    intervals: Floats | None,
    observations: float,
    log_likelihood: Callable[[Floats], Floats] | None,
    count: int,
    rng: np.random.Generator,
    *,
    from_zero: Bools | None = None,
) -> Draws:
    """Draw a maximum-likelihood fit's parameters: in proportion to their likelihood, or from its Student approximation.

    `intervals` has the lower and the upper bounds, if they were computed. `log_likelihood` takes parameter values, one
    set a row; without it, or with many `observations`, the approximation is used. `from_zero` marks the parameters
    whose range includes its end at 0: a likelihood that is cut off there is not normal, even with many observations.
    """
    if not transform.free.any():
        return Draws(np.tile(transform.estimates, (count, 1)), np.empty((count, 0)))
    if intervals is not None and np.isinf(intervals).any():
        raise InputError("its data leave a parameter without a bound. Fit a simpler model, or hold that parameter.")
    root = _covariance_root(transform, covariance)
    if root is None and log_likelihood and intervals is not None:  # importance sampling corrects a rough spread
        widths = transform.coordinates(intervals[1]) - transform.coordinates(intervals[0])
        root = np.diag(widths / 4) if np.isfinite(widths).all() and (widths > 0).all() else None
    if root is None:
        raise InputError("its estimates have no covariance: others fit as well. Fit a simpler model, or hold a value.")
    is_near_zero = transform.centre < 4 * np.linalg.norm(root, axis=1)
    is_cut_off = from_zero is not None and is_near_zero[from_zero[transform.free]].any()
    if log_likelihood and (observations < _MANY_OBSERVATIONS or is_cut_off):
        points = _importance_sample(lambda at: log_likelihood(transform.values(at)), transform.centre, root, count, rng)
    else:
        points = transform.centre + _draw_student(count, len(root), max(observations - len(root), 1), rng) @ root.T
    return Draws(transform.values(points), points)


def _covariance_root(transform: LogTransform, covariance: Floats) -> Floats | None:
    """Return a square root of the free parameters' covariance in the transform's coordinates, if it has one."""
    scaled = covariance[np.ix_(transform.free, transform.free)] / np.outer(transform.slopes, transform.slopes)
    if np.isfinite(scaled).all() and (np.diag(scaled) > 0).all():
        with suppress(np.linalg.LinAlgError):
            return np.asarray(np.linalg.cholesky(scaled))
    return None


def _importance_sample(
    log_likelihood: Callable[[Floats], Floats], centre: Floats, root: Floats, count: int, rng: np.random.Generator
) -> Floats:
    """Draw points in proportion to the likelihood, by adaptive importance sampling from Student distributions.

    One proposal far out along a ridge can outweigh the rest, and would then set an end of the band. So rounds are added
    until none does, and are weighed together as one sample from the mixture of their proposals.
    """
    proposals: list[tuple[Floats, Floats]] = []
    points, logliks = np.empty((0, len(centre))), np.empty(0)
    for round_ in range(_MAX_ROUNDS):
        if round_ <= _FIRST_KEPT_ROUND:
            proposals, points, logliks = [], points[:0], logliks[:0]
        is_kept = round_ >= _FIRST_KEPT_ROUND
        size = max(_PROPOSALS, 8 * count) if is_kept else _PROPOSALS
        fresh = centre + _draw_student(size, len(centre), _PROPOSAL_FREEDOM, rng) @ root.T
        proposals.append((centre, root))
        with np.errstate(all="ignore"):
            points, logliks = np.vstack([points, fresh]), np.append(logliks, log_likelihood(fresh))
        logs = logliks - np.logaddexp.reduce([_proposal_log_density(points, *each) for each in proposals])
        weights = scipy.special.softmax(logs) if np.isfinite(logs).any() else np.zeros(len(logs))
        if is_kept and 0 < weights.max() < _MAX_WEIGHT:
            break
        if weights.sum() > 5 * len(centre) * (weights**2).sum():
            centre = weights @ points
            deviations = (points - centre) * np.sqrt(weights)[:, None]
            root = np.linalg.cholesky(deviations.T @ deviations)
    else:
        raise InputError("its likelihood is too flat or too irregular to draw from. Fit fewer parameters, or hold one.")
    order = np.argsort(points[:, 0])  # evenly spaced picks then stratify the first parameter
    picks = np.searchsorted(np.cumsum(weights[order]), (np.arange(count) + rng.random()) / count)
    return rng.permutation(points[order[np.minimum(picks, len(order) - 1)]])


def _proposal_log_density(points: Floats, centre: Floats, root: Floats) -> Floats:
    """Return the log density of a Student proposal, up to a constant."""
    squares = (np.linalg.solve(root, (points - centre).T) ** 2).sum(axis=0)
    power = -(_PROPOSAL_FREEDOM + len(centre)) / 2
    return np.asarray(power * np.log1p(squares / _PROPOSAL_FREEDOM) - np.log(np.diag(root)).sum())


def _draw_student(count: int, dimension: int, freedom: float, rng: np.random.Generator) -> Floats:
    """Draw from the standard multivariate Student distribution.

    Sobol points cover it more evenly than random ones. They are shuffled, to be independent of other fits' draws.
    """
    sobol = scipy.stats.qmc.Sobol(dimension + 1, rng=rng).random_base2((count - 1).bit_length())
    uniform = rng.permutation(sobol[:count]) + 2.0**-32
    spread = np.sqrt(scipy.stats.chi2.ppf(uniform[:, -1:], freedom) / freedom)
    return np.asarray(scipy.special.ndtri(uniform[:, :-1]) / spread)
