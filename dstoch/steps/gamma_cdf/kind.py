"""The `gamma-cdf` kind of step, and its plain function."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dstoch.core.wording import NO_UNIT
from dstoch.steps.common.deferred import deferred_job
from dstoch.steps.common.spread import QUANTILES
from dstoch.steps.contract import Kind
from dstoch.steps.gamma_cdf import summary
from dstoch.steps.gamma_cdf.spec import GammaCdfSpec
from dstoch.steps.gamma_cdf.variables import VARIABLES
from dstoch.steps.step import call_step

KIND = Kind(
    name="gamma-cdf",
    topic="distribution of wear",
    spec=GammaCdfSpec,
    prepare=partial(deferred_job, "dstoch.steps.gamma_cdf.run"),
    variables=VARIABLES,
    tables=summary.tables,
    findings=summary.findings,
    metrics=summary.metrics,
    plots="dstoch.steps.gamma_cdf.plots",
)


def gamma_cdf(
    shape: str,
    rate: str | float,
    time: float,
    x: ArrayLike | Mapping[str, float],
    *,
    parameters: Mapping[str, float] | None = None,
    method: Literal["contour", "post-widder", "piecewise"] = "contour",
    terms: int | None = None,
    epsilon: float | None = None,
    cutoff: float | None = None,
    precision: float | None = None,
    quantiles: Sequence[float] = QUANTILES,
    laplace: ArrayLike | None = None,
    time_unit: str = NO_UNIT,
) -> xr.Dataset:
    """Compute the distribution of an extended gamma process's level at one time.

    This runs on the calling thread, and gives the same bits as the pipeline step.

    Parameters
    ----------
    shape
        The shape function, as an expression in the time t and in parameters, such as "c * t".
    rate
        The rate, as such an expression or a number. The mean level is the integral of d(shape) / rate.
    time
        The time at which the level is looked at.
    x
        The ascending levels at which the distribution is wanted, or a dict of `start`, `stop` and `step`.
    parameters
        The value of each parameter of the shape and the rate.
    method
        How the Laplace transform is inverted. "contour" is the most accurate, "post-widder" is the Post-Widder
        formula, and "piecewise" takes Fourier integrals for a piecewise constant rate.
    terms
        For "post-widder": the number of terms, 100 by default. The error falls as 1 / terms.
    epsilon
        For "piecewise": how far 1 / rate may move within a piece. By default it follows from the mean level.
    cutoff
        For "piecewise": the highest frequency. By default it is chosen for an error of 1e-7, where that is affordable.
    precision
        Adds bounds that are certain to enclose the distribution function, and are at most twice this apart.
    quantiles
        The probabilities at which the level's quantiles are given.
    laplace
        The arguments of the Laplace transform. By default they run from 1/4 to 4, divided by the mean level.
    time_unit
        The unit of `time`, such as "years". It labels the result.

    Returns
    -------
    xarray.Dataset
        `cdf(x)` and `pdf(x)`, each with its numerical error in `_error`, and the exact `mean`, `variance`,
        `level_quantile` and `laplace`. With `precision`, also the bounds `lower(x)` and `upper(x)`.

    Examples
    --------
    With a total shape of 1 and a constant rate of 1, the level is exponential, and its cdf is 1 - exp(-x):

    >>> import dstoch
    >>> result = dstoch.gamma_cdf("t / 2", 1, time=2, x=[1, 2])
    >>> result["cdf"].values.round(4)
    array([0.6321, 0.8647])
    """
    x = x.tolist() if isinstance(x, np.ndarray) else x  # Python's numbers are checked faster
    return call_step(KIND, locals())
