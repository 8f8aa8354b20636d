"""The `calibrate` kind of step, and its plain function."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal

import xarray as xr

from dstoch.core.wording import NO_UNIT
from dstoch.fitting.fit import Fit
from dstoch.inputs.spec import without
from dstoch.methods.inference.bandwidth import BandwidthRule
from dstoch.steps.calibrate import summary
from dstoch.steps.calibrate.spec import CalibrateSpec
from dstoch.steps.calibrate.variables import VARIABLES
from dstoch.steps.common.deferred import deferred_job
from dstoch.steps.common.fits import stored_fit
from dstoch.steps.common.observed import Rows, reading_remarks
from dstoch.steps.contract import Export, Job, Kind
from dstoch.steps.models.model import Model, Parameters
from dstoch.steps.step import call_step
from dstoch.steps.summary import fit_metrics


def _prepare(spec: CalibrateSpec) -> Job:
    job = deferred_job("dstoch.steps.calibrate.run", spec)
    return replace(job, remarks=reading_remarks(spec), holds_the_gil=spec.model.holds_the_gil())


def _stand_in_fit(spec: CalibrateSpec) -> Fit:
    return Fit(estimates=spec.start, held=spec.parameters)


KIND = Kind(
    name="calibrate",
    topic="a model fitted to readings",
    spec=CalibrateSpec,
    prepare=_prepare,
    variables=VARIABLES,
    tables=summary.tables,
    findings=summary.findings,
    metrics=fit_metrics,
    plots="dstoch.steps.calibrate.plots",
    exports={Fit: Export(_stand_in_fit, stored_fit)},
)


def calibrate(
    model: Model | Mapping[str, object],
    data: object,
    start: Parameters,
    *,
    parameters: Parameters | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    method: Literal["spsa", "fdsa"] = "spsa",
    confidence: float = 0.95,
    rows: Rows | None = None,
    bandwidth: BandwidthRule | float = "sheather-jones",
    seed: int = 0,
    time_unit: str = NO_UNIT,
    **others: object,
) -> xr.Dataset:
    """Estimate a model's parameters from readings, by maximum simulated likelihood.

    This runs on the calling thread, and gives the same bits as the pipeline step.

    Parameters
    ----------
    model
        A `Corrosion`, `Events`, `Gamma` or `Python` model, or a dict of its keys with its `type`.
    data
        The readings: a DataFrame, a dict of columns, a list of rows or the path of a file. The columns are `time`, some
        of the model's outputs, and optionally `unit`.
    start
        The parameters to estimate, each with a guess strictly inside its bounds.
    parameters
        The values of the other parameters, which are held fixed.
    bounds
        `(low, high)` for some of the estimated parameters. They can only narrow the model's own.
    method
        How the search estimates a gradient: by simultaneous perturbations ("spsa") or by finite differences ("fdsa").
    confidence
        The confidence level of the intervals.
    rows
        What one observation is: "independent", "joint" or "markov", as for `likelihood`.
    bandwidth
        The kernel's bandwidth: the rule "sheather-jones", "plug-in" or "silverman", or a number in the output's units.
    seed
        Fixes every random number.
    time_unit
        The unit of the times, such as "years". It labels the result.
    **others
        The step's other keys: `replications`, `starts`, `gain`, `perturbation`, `tolerance` and `max_iterations` for
        the search, and `columns`, `decimal`, `date_order`, `sheet` and `encoding` for reading the table.

    Returns
    -------
    xarray.Dataset
        For each parameter the `estimate`, its Monte Carlo error in `estimate_se`, and its profile interval from `lower`
        to `upper`. Also `loglik`, and the `trace` of every start.

    Examples
    --------
    Four units had 20 faults in 10 years altogether, so the rate is 2 a year:

    >>> import dstoch
    >>> faults = dstoch.Events(state={"n": 0}, events={"fault": {"rate": "lam", "change": {"n": 1}}})
    >>> data = {"time": [1, 2, 3, 4], "n": [2, 5, 5, 8]}
    >>> result = dstoch.calibrate(faults, data, {"lam": 1}, starts=1)
    >>> round(result["estimate"].item(), 1)
    2.0
    """
    return call_step(KIND, without(locals(), "others") | others)
