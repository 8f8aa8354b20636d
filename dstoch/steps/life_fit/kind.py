"""The `life-fit` kind of step, the fit that other steps take from it, and its plain function."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from functools import partial
from typing import Literal

import numpy as np
import xarray as xr

from dstoch.core.arrays import Floats
from dstoch.core.distributions import FAMILIES, AboveZero, Distribution, Normal
from dstoch.core.wording import NO_UNIT
from dstoch.fitting.fit import Draws, LifetimeFit, draw_parameters
from dstoch.fitting.transforms import LogTransform
from dstoch.methods.lifedata.families import LIFE_FAMILIES
from dstoch.methods.lifedata.likelihood import LifeModel
from dstoch.steps.common.fits import read_fit, rough_lifetime_fit
from dstoch.steps.contract import Export, Kind
from dstoch.steps.life_fit import run, summary
from dstoch.steps.life_fit.spec import LifeFitSpec
from dstoch.steps.life_fit.variables import VARIABLES
from dstoch.steps.step import call_step


def _stand_in_fit(spec: LifeFitSpec) -> LifetimeFit:
    """Guess a life from the highest age in the data. It is longer where few of the units have failed."""
    lives = spec.reading.lives
    typical_life = lives.last_age * max(lives.units / max(lives.failures, 1) / 3, 1)
    return rough_lifetime_fit(typical_life, spec.reading.time_unit)


def _stored_fit(spec: LifeFitSpec, result: xr.Dataset) -> LifetimeFit:
    """Return the fit. Its `estimates` have all the distribution's parameters, the held ones too."""
    draw = partial(_draw, spec, result)
    life = partial(_life_distribution, str(result["dist"].values.item()))
    return LifetimeFit(estimates=read_fit(result).estimates, sampler=draw, time_unit=spec.reading.time_unit, life=life)


def _life_distribution(dist: str, parameters: Mapping[str, float], _tolerance: float) -> Distribution:
    distribution = FAMILIES[dist](**parameters)
    return AboveZero(distribution) if isinstance(distribution, Normal) else distribution


def _draw(spec: LifeFitSpec, result: xr.Dataset, count: int, rng: np.random.Generator) -> Draws:
    """Draw the parameters. Those that must be positive are drawn as logarithms."""
    family, lives = LIFE_FAMILIES[str(result["dist"].values.item())], spec.reading.lives
    domains = [field.metadata["domain"] for field in fields(family.distribution)]  # type: ignore[arg-type]
    from_zero = np.array([domain["low"] == 0 and not domain["exclusive"] for domain in domains])
    positive = np.array([domain["low"] >= 0 for domain in domains]) & ~from_zero
    free = np.array([name not in spec.parameters for name in family.parameters])
    transform, covariance = LogTransform(result["estimate"].values, free, positive), result["covariance"].values
    bounds = np.array([result["lower"].values, result["upper"].values]) if "upper" in result else None
    loglik = partial(_log_likelihood, LifeModel(family, lives, spec.parameters))
    return draw_parameters(transform, covariance, bounds, lives.failures, loglik, count, rng, from_zero=from_zero)


def _log_likelihood(model: LifeModel, values: Floats) -> Floats:
    """Return the log likelihood of each row of parameters, or minus infinity for a row outside their ranges."""
    points = model.coordinates(values)
    in_range = np.isclose(model.values(points), values, rtol=1e-6, atol=0).all(axis=1)
    logliks = np.full(len(values), -np.inf)
    logliks[in_range] = model.loglik(points[in_range])
    return np.where(np.isfinite(logliks), logliks, -np.inf)


KIND = Kind(
    name="life-fit",
    topic="life, from failure records",
    spec=LifeFitSpec,
    prepare=run.prepare,
    variables=VARIABLES,
    tables=summary.tables,
    findings=summary.findings,
    metrics=summary.metrics,
    plots="dstoch.steps.life_fit.plots",
    exports={LifetimeFit: Export(_stand_in_fit, _stored_fit)},
)


def life_fit(
    data: object,
    dist: str = "auto",
    *,
    method: Literal["mle", "regression"] = "mle",
    bounds: Literal["profile", "joint", "bootstrap", "none"] = "profile",
    confidence: float = 0.95,
    parameters: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    times: Sequence[float] | Floats | Mapping[str, float] | None = None,
    replications: int = 2000,
    seed: int = 0,
    time_unit: str = NO_UNIT,
    **reading: object,
) -> xr.Dataset:
    """Fit a life distribution to failures and suspensions.

    This runs on the calling thread, and gives the same bits as the pipeline step.

    Parameters
    ----------
    data
        A DataFrame, a dict of columns, a list of rows, a file's path or a query. It has the columns `time` and
        `status`, or `lower` and `upper`, or the dates `installed` and `ended`; and perhaps `count` and `entry`.
    dist
        "exponential", "weibull", "weibull3", "lognormal", "normal", "gamma", "loglogistic" or "bathtub". With "auto"
        the distributions are ranked, and the best is taken.
    method
        Maximum likelihood ("mle"), or rank regression.
    bounds
        Where the confidence bounds come from: the profile likelihood, the joint likelihood region of all the
        parameters, or a bootstrap. With "none" there are no bounds.
    confidence
        The two-sided confidence level of every bound and band.
    parameters
        Parameters to hold fixed, such as `{"shape": 2}`.
    start
        Parameter values to search from, beside the automatic starts.
    times
        The ascending ages at which the curves are computed, or a dict of `start`, `stop` and `step`. By default there
        are 100, to just beyond the data.
    replications
        How many samples the bootstrap draws.
    seed
        Fixes the bootstrap's random numbers.
    time_unit
        The unit of the ages, such as "hours". Ages that come from dates are computed in it, or else in days.
    **reading
        How to read the table: `columns`, `failed`, `suspended`, `as_of`, `decimal`, `date_order`, `sheet` and
        `encoding`, as in the pipeline step.

    Returns
    -------
    xarray.Dataset
        The distribution `dist`, and `estimate`, `lower` and `upper` for each parameter. `mean_life`, `b10_life` and the
        curves `cdf`, `pdf` and `hazard` have their bounds in `_lower` and `_upper`. It also holds a chi-square test,
        the nonparametric estimate and, with "auto", the ranking.

    Examples
    --------
    With a constant failure rate, the mean life is the total running time over the number of failures, 3,000 / 5:

    >>> import dstoch
    >>> pumps = {"time": [100, 200, 400, 500, 800, 1000], "status": ["F", "F", "F", "F", "F", "S"]}
    >>> result = dstoch.life_fit(pumps, "exponential", time_unit="hours")
    >>> round(float(result["mean_life"]))
    600
    """
    keys = {key: value for key, value in locals().items() if key != "reading"}
    return call_step(KIND, keys | reading)
