"""The `gamma-fit` kind of step, what other steps can take from it, and its plain functions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dstoch.core.arrays import Floats
from dstoch.core.distributions import Distribution
from dstoch.core.errors import InputError, locate_errors
from dstoch.core.wording import NO_UNIT
from dstoch.fitting.fit import Fit, LifetimeFit, draw_parameters
from dstoch.fitting.transforms import LogTransform
from dstoch.inputs.values import MAX_TIME, check_number
from dstoch.steps.common.deferred import deferred_job
from dstoch.steps.common.fits import read_fit, rough_lifetime_fit
from dstoch.steps.common.gamma_process import ProcessSpec
from dstoch.steps.common.spread import QUANTILES
from dstoch.steps.contract import Export, Kind
from dstoch.steps.gamma_fit import summary
from dstoch.steps.gamma_fit.spec import GammaFitSpec
from dstoch.steps.gamma_fit.variables import VARIABLES
from dstoch.steps.step import call_step


def _stand_in_fit(spec: GammaFitSpec) -> Fit:
    from dstoch.steps.gamma_fit.run import set_up_search

    _, starts = set_up_search(spec)
    return Fit(estimates=dict(zip(spec.free_names, map(float, starts[0]), strict=True)), held=spec.parameters)


def _stored_fit(_spec: GammaFitSpec, result: xr.Dataset) -> Fit:
    """Return the estimates. Draws come from a Student distribution, on a log scale for those that keep their sign."""
    names = ("estimate", "lower", "upper", "covariance", "keeps_sign")
    estimate, lower, upper, covariance, keeps_sign = (result[n].values if n in result else np.zeros(0) for n in names)
    transform = LogTransform(estimate, np.ones(len(estimate), bool), keeps_sign > 0)
    increments = result.attrs["number_of_increments"]
    sampler = partial(draw_parameters, transform, covariance, np.array([lower, upper]), increments, None)
    return replace(read_fit(result), sampler=sampler)


def _stand_in_life(spec: GammaFitSpec) -> LifetimeFit:
    """Take as a typical life the age at which wear at the mean speed would reach the threshold."""
    data = spec.inspections.increments
    time_per_wear = float((data.end - data.start).sum() / abs(data.size).sum())
    return rough_lifetime_fit(_margin(spec) * time_per_wear, spec.time_unit)


def _stored_life(spec: GammaFitSpec, result: xr.Dataset) -> LifetimeFit:
    fit = _stored_fit(spec, result)
    life = partial(_life_distribution, ProcessSpec(shape=spec.shape, rate=spec.rate), _margin(spec), spec.last_time)
    return LifetimeFit(estimates=fit.estimates, held=fit.held, sampler=fit.sampler, time_unit=spec.time_unit, life=life)


def _margin(spec: GammaFitSpec) -> float:
    """Return how much a new unit must wear to fail."""
    if spec.threshold is None:
        raise InputError("it has no threshold, so it gives no life. Add the level at which a unit fails.")
    return spec.threshold - spec.starting_level


def _life_distribution(
    keys: ProcessSpec, margin: float, last_time: float, parameters: Mapping[str, float], tolerance: float
) -> Distribution:
    from dstoch.methods.gamma.life import first_passage

    return first_passage(keys.process(parameters, 0.0, last_time), margin, last_time, tolerance)


KIND = Kind(
    name="gamma-fit",
    topic="wear, from inspections",
    spec=GammaFitSpec,
    prepare=partial(deferred_job, "dstoch.steps.gamma_fit.run"),
    variables=VARIABLES,
    tables=summary.tables,
    findings=summary.findings,
    metrics=summary.metrics,
    plots="dstoch.steps.gamma_fit.plots",
    exports={Fit: Export(_stand_in_fit, _stored_fit), LifetimeFit: Export(_stand_in_life, _stored_life)},
)


def gamma_fit(
    data: object,
    shape: str,
    rate: str | float,
    *,
    start: Mapping[str, float] | None = None,
    parameters: Mapping[str, float] | None = None,
    resolution: float | None = None,
    confidence: float = 0.95,
    threshold: float | None = None,
    times: ArrayLike | None = None,
    quantiles: Sequence[float] = QUANTILES,
    columns: Mapping[str, str] | None = None,
    decimal: Literal[".", ","] | None = None,
    time_unit: str = NO_UNIT,
) -> xr.Dataset:
    """Fit a gamma process to inspections of wear, by maximum likelihood.

    This runs on the calling thread, and gives the same bits as the pipeline step.

    Parameters
    ----------
    data
        A DataFrame, a dict of columns, a list of rows or the path of a file, with the columns `unit`, `time` and
        `value`. A unit's reading at time 0 is its starting level. Without one, it starts at 0.
    shape
        The shape function, as an expression in the time t, such as "c * t". Every other name in it and in the rate is
        estimated, unless `parameters` holds it.
    rate
        The rate, as an expression such as "b" or "b * exp(g * t)", or a number.
    start
        Starting values for some or all of the estimated parameters. The others are found from the data.
    parameters
        The values of parameters to hold fixed.
    resolution
        The range of levels that one reading stands for, such as a gauge's step. Without it, readings count as exact,
        and each must be higher than the one before.
    confidence
        The confidence level of the bounds.
    threshold
        The `value` at which a unit fails.
    times
        The ascending ages at which `life_cdf` is given. By default there are 101, up to the 99.9% quantile of life.
    quantiles
        The levels of the quantiles of life.
    columns
        The heading of each column where it is not the usual one, as in {"value": "depth"}.
    decimal
        The decimal mark, where the table does not show it.
    time_unit
        The unit of the times, such as "years". It labels the result.

    Returns
    -------
    xarray.Dataset
        `estimate(parameter)` with the profile-likelihood bounds `lower` and `upper`, `covariance`, `loglik` and `aic`.
        With a `threshold`, also a new unit's `life_cdf(time)` and `life_quantile`, and each unit's
        `remaining_life(unit, quantile)`.

    Examples
    --------
    Two units wear by 6 in 4 years between them. The fitted mean wear a year, c / b, is 1.5:

    >>> import dstoch
    >>> readings = {"unit": ["a", "a", "b", "b"], "time": [1, 2, 1, 2], "value": [1.0, 2.8, 2.0, 3.2]}
    >>> estimate = dstoch.gamma_fit(readings, "c * t", "b")["estimate"]
    >>> round(float(estimate.sel(parameter="c") / estimate.sel(parameter="b")), 3)
    1.5
    """
    return call_step(KIND, locals())


def gamma_life_cdf(fit: xr.Dataset, times: ArrayLike, parameters: Mapping[str, float] | None = None) -> Floats:
    """Return the chance that a new unit has passed the threshold of a gamma fit by each of some ages.

    Parameters
    ----------
    fit
        The result of `gamma_fit` or of a `gamma-fit` step, with a threshold.
    times
        The ages, in any order.
    parameters
        Values that replace any of the fit's estimates or held values. An InputError is raised if the shape or the rate
        is then not valid up to the last of the times.

    Returns
    -------
    numpy.ndarray
        The chance for each of the times.

    Examples
    --------
    With c = b = 1 the wear after a year is exponential, so it is above 4 with the chance exp(-4):

    >>> import dstoch
    >>> readings = {"unit": ["a", "a", "b", "b"], "time": [1, 2, 1, 2], "value": [1.0, 2.8, 2.0, 3.2]}
    >>> fit = dstoch.gamma_fit(readings, "c * t", "b", threshold=4)
    >>> dstoch.gamma_life_cdf(fit, [1], {"c": 1, "b": 1}).round(4)
    array([0.0183])
    """
    from dstoch.methods.gamma.life import life_cdf

    if fit.attrs.get("kind") != "gamma-fit" or "threshold" not in fit:
        raise InputError("must be the result of a gamma fit that has a threshold.", "fit")
    if swept := fit["loglik"].dims:
        raise InputError(f"holds a sweep. Pick one point of it, as with fit.isel({swept[0]}=0).", "fit")
    keys, values = ProcessSpec(shape=fit.attrs["shape"], rate=fit.attrs["rate"]), read_fit(fit).parameters
    with locate_errors("parameters"):
        keys.refuse_unused(parameters or {})
        for name, value in (parameters or {}).items():
            with locate_errors(name):
                values[name] = check_number(value)
    with locate_errors("times"):
        if (at := np.asarray(times)).dtype.kind not in "iuf":
            raise InputError("must be numbers.")
        last = check_number(at.max(initial=0), high=MAX_TIME)
    return life_cdf(keys.process(values, 0.0, last), float(fit["threshold"] - fit["starting_level"]), at)
