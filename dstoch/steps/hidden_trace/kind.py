"""The `hidden-trace` kind of step, and its plain function."""

from collections.abc import Mapping, Sequence
from functools import partial

import xarray as xr

from dstoch.core.wording import NO_UNIT
from dstoch.engine.blocks import WorkInMemory
from dstoch.steps.common.petri_net import SimulatedLogs
from dstoch.steps.contract import Export, Kind
from dstoch.steps.hidden_trace import run, summary
from dstoch.steps.hidden_trace.spec import HiddenTraceSpec
from dstoch.steps.step import call_step


def _stand_in_logs(spec: HiddenTraceSpec) -> SimulatedLogs:
    return SimulatedLogs(partial(_simulate_in_memory, spec))


def _simulate_in_memory(spec: HiddenTraceSpec) -> xr.Dataset:
    return run.prepare(spec).run(WorkInMemory()).data


def _stored_logs(_spec: HiddenTraceSpec, result: xr.Dataset) -> SimulatedLogs:
    return SimulatedLogs(result)


KIND = Kind(
    name="hidden-trace",
    topic="simulated logs",
    spec=HiddenTraceSpec,
    prepare=run.prepare,
    variables=run.VARIABLES,
    tables=summary.tables,
    findings=summary.findings,
    metrics=summary.metrics,
    plots="dstoch.steps.hidden_trace.plots",
    exports={SimulatedLogs: Export(_stand_in_logs, _stored_logs)},
)


def hidden_trace(
    places: Mapping[str, int] | Sequence[Mapping[str, object]],
    transitions: Mapping[str, Mapping[str, object]],
    *,
    horizon: float,
    parameters: Mapping[str, float] | None = None,
    replications: int = 1,
    vary: Mapping[str, object] | None = None,
    resolution: float = 0.0,
    seed: int = 0,
    time_unit: str = NO_UNIT,
) -> xr.Dataset:
    """Simulate logs of a Petri net in which every firing emits a symbol.

    This runs on the calling thread, and gives the same bits as the pipeline step.

    Parameters
    ----------
    places
        Each place's tokens at time 0. Or a list of possible markings, each a dict with `probability` and `tokens`.
    transitions
        Each transition by name, as a dict: the places that it takes tokens `from` and gives tokens `to`, its `delay`,
        and the probability of each symbol in `emit`. It may also have `unless` and `memory`.
    horizon
        The length of time that each log covers.
    parameters
        The value of each name in the net's expressions.
    replications
        How many logs to simulate.
    vary
        The parameters that each log draws anew, with their distributions.
    resolution
        The step to which the times are rounded. With 0 they are exact.
    seed
        Fixes every random number.
    time_unit
        The unit of the delays and the horizon, such as "hours". It labels the result.

    Returns
    -------
    xarray.Dataset
        Each event's `time`, `symbol` and true `cause`, and its `unit` if there are several logs. Also
        `firings(transition, emitted)`, `final_tokens(replication, place)` and `truth(replication, parameter)`.
        `hidden_fit` takes it as its data.

    Examples
    --------
    A machine finishes an item about every 10 minutes, so it makes three in 35 minutes:

    >>> import dstoch
    >>> delay = {"dist": "uniform", "low": 9.9, "high": 10.1}
    >>> machine = {"from": ["on"], "to": ["on"], "delay": delay, "emit": {"item": 1}}
    >>> log = dstoch.hidden_trace({"on": 1}, {"machine": machine}, horizon=35, resolution=1)
    >>> log["time"].values
    array([10., 20., 30.])
    """
    return call_step(KIND, locals())
