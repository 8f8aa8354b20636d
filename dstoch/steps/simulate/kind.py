"""The `simulate` kind of step, and its plain function."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dstoch.core.wording import NO_UNIT
from dstoch.engine.blocks import Arrays
from dstoch.steps.common.runs import Runs
from dstoch.steps.common.spread import QUANTILES
from dstoch.steps.contract import Export, Kind, Replicated
from dstoch.steps.models.model import Model, Parameters
from dstoch.steps.simulate import run, summary
from dstoch.steps.simulate.spec import SimulateSpec
from dstoch.steps.step import call_step


def _stand_in_runs(spec: SimulateSpec) -> Runs:
    first = partial(_simulate_first, spec)
    return Runs(np.array(spec.times), list(spec.model.outputs()), spec.replications, spec.keep, True, first)


def _simulate_first(spec: SimulateSpec, count: int) -> Arrays:
    return spec.model.simulate(spec.parameters, np.array(spec.times), spec.seed, range(count))


def _stored_runs(spec: SimulateSpec, result: xr.Dataset) -> Runs:
    outputs = list(spec.model.outputs())

    def first(count: int) -> dict[str, xr.DataArray]:
        return {name: result[name].isel(replication=slice(count)) for name in outputs}

    return Runs(result["time"].values, outputs, result.attrs["replications"], spec.keep, False, first)


KIND = Kind(
    name="simulate",
    topic="forecast",
    spec=SimulateSpec,
    prepare=run.prepare,
    variables=run.VARIABLES,
    tables=summary.tables,
    findings=summary.findings,
    metrics=summary.metrics,
    plots="dstoch.steps.simulate.plots",
    exports={Runs: Export(_stand_in_runs, _stored_runs)},
    replicated=Replicated(run.prepare),
)


def simulate(
    model: Model | Mapping[str, object],
    parameters: Parameters,
    times: ArrayLike,
    *,
    replications: int,
    seed: int = 0,
    keep: bool = True,
    quantiles: Sequence[float] = QUANTILES,
    surfaces: Sequence[int] = (),
    time_unit: str = NO_UNIT,
) -> xr.Dataset:
    """Simulate a model's outputs over time.

    This runs on the calling thread, and gives the same bits as the pipeline step.

    Parameters
    ----------
    model
        A `Corrosion`, `Events`, `Gamma` or `Python` model, or a dict of its keys with its `type`.
    parameters
        The value of each of the model's parameters.
    times
        The ascending times at which the outputs are recorded.
    replications
        How many runs to simulate.
    seed
        Fixes every random number.
    keep
        Whether the result holds every run's outputs, and not only their summaries.
    quantiles
        The levels of the quantiles to estimate.
    surfaces
        The runs, counted from 0, whose whole lattice is wanted. For the corrosion model only.
    time_unit
        The unit of `times`, such as "years". It labels the result.

    Returns
    -------
    xarray.Dataset
        For each output X: `X(replication, time)` unless `keep` is false, and `X_mean`, `X_sd` and `X_quantile`, each
        with its standard error in `_se`.

    Examples
    --------
    Faults that arrive at a rate of 2 a year number 6 on average after 3 years:

    >>> import dstoch
    >>> faults = dstoch.Events(state={"n": 0}, events={"fault": {"rate": "lam", "change": {"n": 1}}})
    >>> result = dstoch.simulate(faults, {"lam": 2}, [1, 3], replications=100_000)
    >>> result["n_mean"].values.round(1)
    array([2., 6.])
    """
    return call_step(KIND, locals())
