"""A fitting step whose data are a `simulate` step's runs: `data = { from = "STEP" }`."""

from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, Self

import numpy as np
import xarray as xr
from pydantic import BeforeValidator, PrivateAttr

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError, locate_errors, suggest
from dstoch.steps.keys import Number, Spec, whole
from dstoch.steps.kinds import KINDS
from dstoch.steps.simulate import Simulate
from dstoch.steps.step import Step
from dstoch.steps.study.wrapper import Wrapper

MAX_READINGS = 10_000_000
_STAND_IN_UNITS = 20


class _Source(Spec):
    step: str
    units: Annotated[int, BeforeValidator(partial(whole, low=1, high=MAX_READINGS))] | None = None
    output: str | None = None
    threshold: Number | None = None


def takes_simulated_data(table: Mapping[str, Any]) -> bool:
    data = table.get("data")
    refers = isinstance(data, Mapping) and isinstance(data.get("from"), str)
    return refers and KINDS[table["kind"]].takes_runs_as is not None


class AwaitingData(Wrapper):
    """Until the runs exist, the inner step has been read with stand-ins, which finds any fault in its other keys."""

    _source: _Source = PrivateAttr()
    _table: dict[str, Any] = PrivateAttr()
    _others: dict[str, Step] = PrivateAttr()

    @classmethod
    def of(cls, table: Mapping[str, Any], context: Mapping[str, Any]) -> Self:
        others: dict[str, Step] = {}

        def noted(name: str) -> Step:
            return others.setdefault(name, context["step"](name))

        kind, keys = table["kind"], dict(table["data"])
        with locate_errors("data"):
            source = _Source.read({"step": keys.pop("from"), **keys})
            source, runs = _checked(source, kind, noted(source.step))
        inner = KINDS[kind].read({**table, "data": _stand_in(source, kind, runs)}, {**context, "step": noted})
        step = cls.around(inner)
        # The model has read its files, which a queued driver may not see.
        step._source, step._others = source, others
        step._table = {**table, **({"model": model} if (model := getattr(inner, "model", None)) else {})}
        return step

    def given(self, results: Mapping[str, xr.Dataset]) -> Self:
        result = results[self._source.step].isel(replication=slice(self._source.units))
        if (runs := result.sizes["replication"]) < (self._source.units or 0):
            raise InputError(f'"{self._source.step}" met its target with only {runs:,} replications.', "data", "units")
        values = {name: result[name].values for name in result.attrs["outputs"].split()}
        data = _as_table(self._source, self.kind, result["time"].values, values)
        inner = KINDS[self.kind].read(self._table | {"data": data}, {"step": self._others.__getitem__})
        return self.holding(inner.given(results))

    def settings(self, *, defaults: bool = True) -> dict[str, Any]:
        keys = self._source.model_dump(exclude_none=True)
        return super().settings(defaults=defaults) | {"data": {"from": keys.pop("step"), **keys}}

    def remarks(self) -> list[str]:
        return [f'its data are the runs of "{self._source.step}", each as a unit.']


def _checked(source: _Source, kind: str, step: Step) -> tuple[_Source, Simulate]:
    if not isinstance(runs := step.unwrapped(), Simulate):
        raise InputError(f'"{source.step}" is a {step.kind} step, but these data come from a simulate step.', "from")
    if not runs.keep:
        raise InputError(f'"{source.step}" does not keep its runs. Remove its keep = false.', "from")
    if (units := source.units or runs.replications) > runs.replications:
        raise InputError(f'"{source.step}" has only {runs.replications:,} replications.', "units")
    if units * len(runs.times) > MAX_READINGS:
        raise InputError(f"would give more than {MAX_READINGS:,} readings. Take fewer runs, as with units = 100.")
    outputs = list(runs.model.outputs())
    if source.output is not None and source.output not in outputs:
        raise InputError(f'"{source.step}" has no such output. {suggest(source.output, outputs)}', "output")
    form = KINDS[kind].takes_runs_as
    if form != "readings" and source.output is None:
        if len(outputs) > 1:
            raise InputError(f"is missing. A {kind} takes one output. {suggest('', outputs)}", "output")
        source = source.model_copy(update={"output": outputs[0]})
    if (source.threshold is None) == (form == "lives"):
        missing = "is missing. A unit fails when its output reaches this level."
        raise InputError(missing if form == "lives" else "is for a life-fit only. Remove it.", "threshold")
    return source, runs


def _stand_in(source: _Source, kind: str, runs: Simulate) -> dict[str, Any]:
    times, units = np.array(runs.times), min(source.units or runs.replications, _STAND_IN_UNITS)
    if KINDS[kind].takes_runs_as == "lives":
        return {"lower": (ages := np.linspace(0.05, 1, _STAND_IN_UNITS) * (times[-1] or 1)), "upper": ages}
    return _as_table(source, kind, times, runs.model.simulate(runs.parameters, times, runs.seed, range(units)))


def _as_table(source: _Source, kind: str, times: Floats, values: Mapping[str, Floats]) -> dict[str, Any]:
    values = {name: runs for name, runs in values.items() if source.output in (None, name)}
    first = next(iter(values.values()))
    if source.threshold is not None:  # a failure is seen at the first inspection that finds the level reached
        reached = first >= source.threshold
        seen = np.where(reached.any(axis=1), reached.argmax(axis=1), len(times))
        return {"lower": np.append(0, times)[seen], "upper": np.append(times, np.nan)[seen]}
    levels = KINDS[kind].takes_runs_as == "levels"
    columns = {"value" if levels else name: runs.ravel() for name, runs in values.items()}
    return {"unit": np.repeat(np.arange(len(first)), len(times)), "time": np.tile(times, len(first)), **columns}
