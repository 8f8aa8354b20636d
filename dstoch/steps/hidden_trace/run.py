"""Simulate the logs of a net, one to a task, and join them into the result."""

from functools import partial
from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError, some_of
from dstoch.core.statistic import BlockSummary
from dstoch.core.wording import format_count
from dstoch.engine.blocks import TaskBatch, TrialWork, Work
from dstoch.methods.hidden.net import FeasibleRegion, Net
from dstoch.steps.contract import Job
from dstoch.steps.hidden_trace.spec import HiddenTraceSpec
from dstoch.steps.result import TIME, Result, Variable, Variables, text_array

MAX_EVENTS = 20_000_000  # in all logs together

VARIABLES = Variables(
    symbol=Variable("event", "symbol that was emitted"),
    cause=Variable("event", "transition that fired"),
    firings=Variable("transition emitted", "events by cause and symbol, in all logs"),
    final_tokens=Variable("replication place", "tokens at the horizon"),
    truth=Variable("replication parameter", "value of the parameter"),
    time=Variable("event", "time of the event", TIME, is_coordinate=True),
    unit=Variable("event", "replication to whose log the event belongs", is_coordinate=True),
    transition=Variable("transition", "name of the transition"),
    emitted=Variable("emitted", "symbol"),
    place=Variable("place", "name of the place"),
    parameter=Variable("parameter", "name of the parameter"),
)


class _LogItem(TypedDict):
    """One log to simulate. Stores identify finished work by these keys, so they must not change."""

    replication: int
    point: list[float]  # the values of the parameters that vary


def prepare(spec: HiddenTraceSpec) -> Job:
    points = _draw_parameters(spec)
    simulate = partial(_simulate_log, spec.net, spec.horizon, spec.seed, MAX_EVENTS // spec.replications)
    batch = TaskBatch("log", simulate, [_LogItem(replication=i, point=x.tolist()) for i, x in enumerate(points)])
    return Job(partial(_run, spec, points, batch), partial(_estimate_cost, batch))


def _draw_parameters(spec: HiddenTraceSpec) -> Floats:
    """Draw the parameters that vary, a row for each log, and refuse values that the net cannot have."""
    points = np.empty((spec.replications, len(spec.vary)))
    if not spec.vary:
        return points
    from dstoch.methods.hidden.traces import exponentials  # imports numba

    for column, (name, distribution) in enumerate(spec.vary.items()):
        points[:, column] = distribution.time_at_hazard(exponentials(spec.seed, f"hidden {name}", 0, 0, len(points)))
    region = FeasibleRegion(spec.net, np.array(list(spec.medians.values())), {})
    for replication, point in enumerate(points):
        if not region.contains(point):
            drawn = some_of(f"{name} = {value:.4g}" for name, value in spec.net.named(point).items())
            problem = f"replication {replication} draws {drawn}, which makes a probability or a delay invalid."
            raise InputError(f"{problem} Use narrower distributions.", "vary")
    return points


def _simulate_log(net: Net, horizon: float, seed: int, max_events: int, item: _LogItem) -> BlockSummary:
    from dstoch.methods.hidden.traces import simulate  # imports numba

    return simulate(net, np.array(item["point"], float), horizon, seed, item["replication"], max_events)._asdict()


def _estimate_cost(batch: TaskBatch, trial: TrialWork) -> None:
    """Time the first log only. Unlike `_run`, this does not refuse the step if that log happens to be empty."""
    trial.map(batch)


def _run(spec: HiddenTraceSpec, points: Floats, batch: TaskBatch, work: Work) -> Result:
    net, logs = spec.net, work.map(batch)
    times, symbols, causes = (np.concatenate([log[key] for log in logs]) for key in ("times", "symbols", "causes"))
    if not len(times):
        raise InputError(f"nothing fires by time {spec.horizon:g}. Lengthen it or check the places' tokens.", "horizon")
    if resolution := spec.resolution:
        steps = np.rint(times / resolution)
        # Dividing by 10 gives 0.3, where multiplying by 0.1 gives 0.30000000000000004.
        times = steps / (1 / resolution) if (1 / resolution).is_integer() else steps * resolution
    names, final_tokens = text_array([t.name for t in net.transitions]), np.array([log["final"] for log in logs])
    shape = (len(names), len(net.symbols))
    values: dict[str, ArrayLike] = {
        "symbol": text_array(net.symbols)[symbols],
        "cause": names[causes],
        "firings": np.bincount(causes * shape[1] + symbols, minlength=shape[0] * shape[1]).reshape(shape),
        "final_tokens": final_tokens,
        "time": times,
        "transition": names,
        "emitted": text_array(net.symbols),
        "place": text_array(net.places),
    }
    if spec.replications > 1:
        values["unit"] = np.repeat(np.arange(len(logs)), [len(log["times"]) for log in logs])
    if parameters := spec.parameters | dict(zip(net.unknowns, points.T, strict=True)):
        values["truth"] = np.column_stack([np.broadcast_to(value, len(logs)) for value in parameters.values()])
        values["parameter"] = text_array(list(parameters))
    arrays = VARIABLES.arrays(values, time_unit=spec.time_unit)
    data = VARIABLES.dataset(arrays, replications=spec.replications, resolution=spec.resolution)
    if stopped := [marking for marking in final_tokens if not net.enabled(marking)]:
        problem = f"{format_count(len(stopped), 'log')} ended before the horizon, because no transition was enabled"
        return Result(data, [f"{problem}: the first with {net.format_marking(stopped[0])}."])
    return Result(data)
