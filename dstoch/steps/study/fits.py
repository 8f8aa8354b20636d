"""A finished fit as a law, and draws of its parameters from their uncertainty."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
import xarray as xr

from dstoch.core.arrays import Floats
from dstoch.core.distributions import FAMILIES, AboveZero, Distribution, Normal
from dstoch.core.errors import InputError
from dstoch.fitting.transforms import LogTransform
from dstoch.steps.gamma.keys import ProcessKeys
from dstoch.steps.study.laws import TABLE_ERROR, first_passage

_PROPOSALS = 8192  # a round
_FIRST_KEPT, _MAX_ROUNDS = 3, 24  # earlier rounds only adapt
_TAILS = 4  # degrees of freedom of the proposals
_HEAVIEST = 0.01  # share of the weight that one proposal may have
_MANY_FAILURES = 1000  # from so many on, a likelihood is as good as normal
_FROM_ZERO = ("shift", "wear_shift", "p")
_NOT_LOGARITHMIC = ("mu", *_FROM_ZERO)


@dataclass(frozen=True)
class Fitted(ABC):
    """`values` are the estimates of `names`. The small things that a law needs, so that it can go to a worker."""

    names: list[str]
    values: Floats

    @abstractmethod
    def law(self, values: Floats, allowed: float = TABLE_ERROR) -> Distribution:
        """`allowed` is the relative error of the cumulative hazard, where that must be tabulated."""


@dataclass(frozen=True)
class _Life(Fitted):
    family: str

    def law(self, values: Floats, allowed: float = TABLE_ERROR) -> Distribution:
        law = FAMILIES[self.family](**dict(zip(self.names, values.tolist(), strict=True)))
        return AboveZero(law) if isinstance(law, Normal) else law


@dataclass(frozen=True)
class _Wear(Fitted):
    keys: ProcessKeys
    held: dict[str, float]
    margin: float
    seen: float

    def law(self, values: Floats, allowed: float = TABLE_ERROR) -> Distribution:
        parameters = self.held | dict(zip(self.names, values.tolist(), strict=True))
        return first_passage(self.keys.process(parameters, 0.0, self.seen), self.margin, self.seen, allowed)


def fitted(result: xr.Dataset) -> Fitted:
    names, values = (
        (result["parameter"].values.tolist(), result["estimate"].values) if "estimate" in result else ([], [])
    )
    if result.attrs["kind"] == "life-fit":
        return _Life(names, np.array(values), str(result["dist"].values.item()))
    keys = ProcessKeys(shape=result.attrs["shape"], rate=result.attrs["rate"])
    held = result["held"].to_series().to_dict() if "held" in result else {}
    margin, seen = float(result["threshold"] - result["starting_level"]), float(result["last_time"].max())
    return _Wear(names, np.array(values), keys, held, margin, seen)


@dataclass(frozen=True)
class Draws:
    """A row a draw. In `coordinates`, those of the free parameters, the uncertainty is roughly normal."""

    values: Floats
    coordinates: Floats


def draw_parameters(step: Any, result: xr.Dataset, count: int, rng: np.random.Generator) -> Draws:
    """`step` is the fit, with its data, and `result` what it found."""
    fit = fitted(result)
    if isinstance(fit, _Wear):
        signed = result["keeps_sign"].values > 0 if fit.names else np.zeros(0, bool)
        transform = LogTransform(fit.values, np.ones(len(fit.names), bool), signed)
    else:
        plain = (*_NOT_LOGARITHMIC, *["mean"] * (isinstance(fit, _Life) and fit.family == "normal"))
        free = np.array([name not in step.parameters for name in fit.names])
        transform = LogTransform(fit.values, free, np.array([name not in plain for name in fit.names]))
    if not transform.free.any():
        return Draws(np.tile(fit.values, (count, 1)), np.empty((count, 0)))
    if "upper" in result and np.isinf([result["lower"].values, result["upper"].values]).any():
        raise InputError("its data leave a parameter without a bound. Fit a simpler law, or hold that parameter.")
    root = _covariance_root(transform, result)
    if isinstance(fit, _Life) and (step.reading.lives.failures < _MANY_FAILURES or _near_a_wall(fit, transform, root)):
        points = _resampled(_log_likelihood(step, fit.family, transform), transform.centre, root, count, rng)
    else:
        observed = result.attrs["number_of_increments"] if isinstance(fit, _Wear) else step.reading.lives.failures
        points = transform.centre + _student(count, len(root), max(observed - len(root), 1), rng) @ root.T
    return Draws(transform.values(points), points)


def _covariance_root(transform: LogTransform, result: xr.Dataset) -> Floats:
    """Return a square root of the covariance. An estimate at an end of its range has only its bounds to go by."""
    covariance = result["covariance"].values[np.ix_(transform.free, transform.free)] / np.outer(
        transform.slopes, transform.slopes
    )
    if np.isfinite(covariance).all() and (np.diag(covariance) > 0).all():
        try:
            return np.linalg.cholesky(covariance)
        except np.linalg.LinAlgError:
            pass
    if result.attrs["kind"] == "life-fit" and "upper" in result:
        widths = transform.coordinates(result["upper"].values) - transform.coordinates(result["lower"].values)
        if np.isfinite(widths).all() and (widths > 0).all():
            return np.diag(widths / 4)
    raise InputError("its estimates have no covariance, as others fit as well. Fit a simpler law, or hold a value.")


def _near_a_wall(fit: Fitted, transform: LogTransform, root: Floats) -> bool:
    """However many failures there are, a likelihood that is cut off at 0 is not normal."""
    walled = np.isin(fit.names, _FROM_ZERO)[transform.free]
    return bool((transform.centre < 4 * np.linalg.norm(root, axis=1))[walled].any())


def _log_density(points: Floats, centre: Floats, root: Floats) -> Floats:
    """That of the proposals, up to a constant."""
    squares = (np.linalg.solve(root, (points - centre).T) ** 2).sum(axis=0)
    return np.asarray(-(_TAILS + len(centre)) / 2 * np.log1p(squares / _TAILS) - np.log(np.diag(root)).sum())


def _student(count: int, dimension: int, freedom: float, rng: np.random.Generator) -> Floats:
    """Sobol points fill a law more evenly than random ones. Shuffled, they are independent of other fits."""
    sobol = scipy.stats.qmc.Sobol(dimension + 1, rng=rng).random_base2((count - 1).bit_length())
    uniform = rng.permutation(sobol[:count]) + 2.0**-32
    spread = np.sqrt(scipy.stats.chi2.ppf(uniform[:, -1:], freedom) / freedom)
    return np.asarray(scipy.special.ndtri(uniform[:, :-1]) / spread)


def _log_likelihood(step: Any, family: str, transform: LogTransform) -> Callable[[Floats], Floats]:
    from dstoch.methods.lifedata.families import LIFE_FAMILIES
    from dstoch.methods.lifedata.likelihood import LifeModel

    model = LifeModel(LIFE_FAMILIES[family], step.reading.lives, step.parameters)

    def log_likelihood(points: Floats) -> Floats:
        with np.errstate(all="ignore"):
            places = model.coordinates(values := transform.values(points))
            inside = np.isclose(model.values(places), values, rtol=1e-6, atol=0).all(axis=1)
            found = np.full(len(points), -np.inf)
            found[inside] = model.loglik(places[inside])
        return np.where(np.isfinite(found), found, -np.inf)

    return log_likelihood


def _resampled(
    log_likelihood: Callable[[Floats], Floats], centre: Floats, root: Floats, count: int, rng: np.random.Generator
) -> Floats:
    """Draw in proportion to the likelihood, by importance sampling from a Student law that adapts to it.

    A lone proposal far along a ridge can outweigh the rest, and would then set an end of the band. So rounds are
    added until none does. They are weighed as one sample from the mixture of their laws.
    """
    laws: list[tuple[Floats, Floats]] = []
    points, logliks = np.empty((0, len(centre))), np.empty(0)
    for round_ in range(_MAX_ROUNDS):
        if round_ <= _FIRST_KEPT:
            laws, points, logliks = [], points[:0], logliks[:0]
        size = max(_PROPOSALS, 8 * count * (round_ >= _FIRST_KEPT))
        fresh = centre + _student(size, len(centre), _TAILS, rng) @ root.T
        laws.append((centre, root))
        points, logliks = np.vstack([points, fresh]), np.append(logliks, log_likelihood(fresh))
        logs = logliks - np.logaddexp.reduce([_log_density(points, *law) for law in laws])
        weights = scipy.special.softmax(logs) if np.isfinite(logs).any() else np.zeros(len(logs))
        if round_ >= _FIRST_KEPT and 0 < weights.max() < _HEAVIEST:
            break
        if weights.sum() > 5 * len(centre) * (weights**2).sum():
            centre = weights @ points
            deviations = (points - centre) * np.sqrt(weights)[:, None]
            root = np.linalg.cholesky(deviations.T @ deviations)
    else:
        raise InputError(
            "its likelihood is too flat or too irregular to draw from. Fit a law with fewer parameters, or hold one."
        )
    order = np.argsort(points[:, 0])  # evenly spaced picks then stratify the first parameter
    picks = np.searchsorted(np.cumsum(weights[order]), (np.arange(count) + rng.random()) / count)
    return rng.permutation(points[order[np.minimum(picks, len(order) - 1)]])
