"""The `likelihood` kind of step, and its plain function."""

from collections.abc import Mapping
from typing import Literal

import xarray as xr

from dstoch.core.wording import NO_UNIT
from dstoch.methods.inference.bandwidth import BandwidthRule
from dstoch.steps.common.observed import Rows
from dstoch.steps.contract import Kind, Replicated
from dstoch.steps.likelihood import run, summary
from dstoch.steps.likelihood.spec import LikelihoodSpec
from dstoch.steps.models.model import Model, Parameters
from dstoch.steps.step import call_step
from dstoch.steps.summary import fit_metrics

KIND = Kind(
    name="likelihood",
    topic="a model against readings",
    spec=LikelihoodSpec,
    prepare=run.prepare,
    variables=run.VARIABLES,
    tables=summary.tables,
    findings=summary.findings,
    metrics=fit_metrics,
    plots="dstoch.steps.likelihood.plots",
    replicated=Replicated(run.prepare),
)


def likelihood(
    model: Model | Mapping[str, object],
    parameters: Parameters,
    data: object,
    *,
    replications: int,
    seed: int = 0,
    bandwidth: BandwidthRule | float = "sheather-jones",
    rows: Rows | None = None,
    columns: Mapping[str, str] | None = None,
    decimal: Literal[".", ","] | None = None,
    time_unit: str = NO_UNIT,
) -> xr.Dataset:
    """Estimate the likelihood of readings under a model, from a kernel density of its simulated runs.

    This runs on the calling thread, and gives the same bits as the pipeline step.

    Parameters
    ----------
    model
        A `Corrosion`, `Events`, `Gamma` or `Python` model, or a dict of its keys with its `type`.
    parameters
        The value of each of the model's parameters.
    data
        The readings: a DataFrame, a dict of columns, a list of rows or the path of a file. The columns are `time`, some
        of the model's outputs, and optionally `unit`.
    replications
        How many runs to simulate.
    seed
        Fixes every random number.
    bandwidth
        The kernel's bandwidth: the rule "sheather-jones", "plug-in" or "silverman", or a number in the output's units.
    rows
        What one observation is: each row alone ("independent"), all of a unit's rows ("joint"), or each row given the
        one before it ("markov"). The default is "joint" if there is a `unit` column, and otherwise "independent".
    columns
        The heading of each column, where it is not the usual one.
    decimal
        The decimal mark of a file that does not show it.
    time_unit
        The unit of the times, such as "years". It labels the result.

    Returns
    -------
    xarray.Dataset
        `likelihood`, `loglik` and each observation's `density`, with their standard errors in `_se`, and the runs.

    Examples
    --------
    If faults arrive at a rate of 2 a year, the chance of exactly one in a year is 2 exp(-2) = 0.27:

    >>> import dstoch
    >>> faults = dstoch.Events(state={"n": 0}, events={"fault": {"rate": "lam", "change": {"n": 1}}})
    >>> result = dstoch.likelihood(faults, {"lam": 2}, {"time": [1], "n": [1]}, replications=200_000)
    >>> round(result["likelihood"].item(), 2)
    0.27
    """
    return call_step(KIND, locals())
