"""The `hidden-fit` step: a net's unknowns, and the cause of each event, from logs of symbols."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np
import xarray as xr
from pydantic import (
    BeforeValidator,
    Field,
    PlainSerializer,
    PrivateAttr,
    StrictBool,
    ValidationInfo,
    model_validator,
)

from dstoch.core.errors import InputError, locate_errors, suggest
from dstoch.core.wording import NO_UNIT
from dstoch.engine.blocks import Blocks, Work, WorkInMemory
from dstoch.engine.estimate import TrialWork
from dstoch.inputs.values import Confidence, NotNegative, Number, check_integer, check_list, check_number
from dstoch.methods.hidden.problem import DEFAULT_PRUNE, MAX_PROXELS, HiddenProblem, Method
from dstoch.methods.hidden.region import FeasibleRegion
from dstoch.steps.common.data import DataSpec, data_digest
from dstoch.steps.common.petri_net import NetStep
from dstoch.steps.hidden_fit.reading import Events, from_table, from_trace
from dstoch.steps.hidden_fit.summary import fit_answers
from dstoch.steps.hidden_trace.run import HiddenTrace
from dstoch.steps.step import source_step
from dstoch.steps.summary import Table

if TYPE_CHECKING:
    from dstoch.steps.hidden_fit.study import Study

MAX_UNKNOWNS = 50
MAX_HISTOGRAM_EVENTS = 100_000  # of one log, unless histograms are asked for


def _range(value: Any) -> tuple[float, float]:
    ends = [end if isinstance(end, float) and math.isinf(end) else check_number(end) for end in check_list(value)]
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise InputError("must be a low end and a higher end, such as [0, 0.5].")
    return ends[0], ends[1]


def _spelt_range(ends: Any) -> Any:
    return [end if math.isfinite(end) else str(end) for end in ends]  # JSON has no inf


def _reference(data: Any) -> Any:
    """Return the name in `data = { from = "STEP" }`."""
    if not isinstance(data, dict) or "from" not in data or np.ndim(data["from"]):
        return None
    for key in data.keys() - {"from"}:
        raise InputError("unknown key. A reference has only from.", "data", key)
    return data["from"]


class HiddenFit(NetStep, DataSpec):
    is_a_fit = True
    growing: ClassVar[tuple[str, ...]] = ()

    kind: Literal["hidden-fit"]
    start: dict[str, Number] = Field(default_factory=dict)
    bounds: dict[str, Annotated[tuple[float, float], BeforeValidator(_range), PlainSerializer(_spelt_range)]] = Field(
        default_factory=dict
    )
    method: Method | None = None
    starts: Annotated[int, BeforeValidator(partial(check_integer, low=1, high=1000))] = 8
    confidence: Confidence = 0.95
    pooled: StrictBool = True
    origin: Any = Field(default=None, exclude=True)  # the digest of the data holds its effect
    resolution: NotNegative | None = None
    histograms: StrictBool | None = None
    prune: Annotated[float, BeforeValidator(partial(check_number, low=0, high=0.001))] = DEFAULT_PRUNE
    most_proxels: Annotated[int, BeforeValidator(partial(check_integer, low=1000, high=5 * 10**8))] = MAX_PROXELS

    _events: Events = PrivateAttr()
    _simulator: HiddenTrace | None = PrivateAttr(None)

    @model_validator(mode="wrap")
    @classmethod
    def _borrow_the_net(cls, table: Any, validate: Callable[[Any], Self], info: ValidationInfo) -> Self:
        """A fit of simulated logs may leave out the net."""
        if not isinstance(table, Mapping) or (name := _reference(table.get("data"))) is None:
            return validate(table)
        with locate_errors("data"):
            if not isinstance(source := source_step(name, info), HiddenTrace):
                raise InputError(f'"{name}" is a {source.kind} step, but logs come from a hidden-trace step.', "from")
        step = validate({"places": source.places, "transitions": source.transitions, **table})
        step._simulator = source
        return step

    @model_validator(mode="after")
    def _check(self, info: ValidationInfo) -> Self:
        for name in self.start.keys() & self.parameters.keys():
            raise InputError("is also in parameters. Keep it here to estimate it, or there to hold it.", "start", name)
        if len(self.start) > MAX_UNKNOWNS:
            raise InputError(f"has {len(self.start):,} unknowns, and the limit is {MAX_UNKNOWNS}.", "start")
        for name, (low, high) in self.bounds.items():
            if name not in self.start:
                raise InputError(f"is not in start. {suggest(name, self.start)}", "bounds", name)
            if not low <= self.start[name] <= high:
                raise InputError(f"{self.start[name]:g} is outside its bounds, {low:g} to {high:g}.", "start", name)
        net = self.net(self.start, "start")
        if self.method == "iterative" and net.timing_unknowns:
            problem = f'"iterative" estimates probabilities only, but a delay uses {net.timing_unknowns[0]}.'
            raise InputError(f'{problem} Use "direct".', "method")
        simulated = isinstance(self.data, xr.Dataset) and self.data.attrs.get("kind") == "hidden-trace"
        if simulated or _reference(self.data) is not None:
            for key in self.model_fields_set & {"origin", "columns", "decimal", "date_order", "sheet", "encoding"}:
                raise InputError("is for reading a table, but these logs are simulated. Remove it.", key)
            if not simulated:
                return self
            self._events = from_trace(self.data, "The trace")
        else:
            table = self.table(["time", "symbol"], ["unit"], info)
            self._events = from_table(table, self.origin, self.time_unit, self.resolution)
        self.study()
        return self

    def study(self) -> "Study":
        from dstoch.steps.hidden_fit.study import Study, polynomial_fault

        net, events = self.net(self.start, "start"), self._events
        if not self.pooled and not events.units:
            raise InputError("false fits each unit on its own, but the data has no unit column.", "pooled")
        problem = HiddenProblem(net, events.logs(net, self.resolution), self.prune, self.most_proxels)
        region = FeasibleRegion(net, np.array(list(self.start.values())), self.bounds)
        if self.method == "polynomial" and (fault := polynomial_fault(problem, region, self.pooled)):
            raise InputError(f'"polynomial" {fault}', "method")
        short = int(np.diff(events.starts).max()) <= MAX_HISTOGRAM_EVENTS
        return Study(
            problem,
            region,
            list(events.units),
            self.pooled,
            self.method,
            self.starts,
            self.seed,
            self.confidence,
            may_round=self.resolution is None and events.trace is None,
            histograms=short if self.histograms is None else self.histograms,
        )

    def settings(self, *, defaults: bool = True) -> dict[str, Any]:
        if self._simulator:
            return super().settings(defaults=defaults) | {"data": dict(self.data)}
        events = self._events
        units = np.repeat(np.array(events.units or [""], object), np.diff(events.starts))
        rounding = np.full(len(units), events.resolution)
        digest = data_digest(events.times, events.symbols, units, rounding, events.places)
        return super().settings(defaults=defaults) | {"data": digest}

    def parameter_starts(self) -> dict[str, float]:
        if not self.pooled:
            raise InputError("that step has pooled = false, so it has an estimate for each unit and not one.", "from")
        return self.parameters | self.start

    def given(self, results: Mapping[str, xr.Dataset]) -> Self:
        step = super().given(results)
        return step._with_trace(results[self.data["from"]]) if self._simulator else step

    def _with_trace(self, trace: xr.Dataset) -> Self:
        step = self.model_copy()
        step._events = from_trace(trace, f'step "{self.data["from"]}"')
        return step

    def holds_the_gil(self) -> bool:
        """Between passes over a log, a search is Python code."""
        return bool(self.start)

    def blocks(self) -> list[Blocks[Any]]:
        return []

    def estimate_cost(self, trial: TrialWork) -> None:
        step = self._with_trace(self._simulator.compute(WorkInMemory())) if self._simulator else self
        step.study().estimate_cost(trial)

    def compute(self, work: Work) -> xr.Dataset:
        from dstoch.steps.hidden_fit.diagnostics import cautions
        from dstoch.steps.hidden_fit.result import fit_result

        study, fits = self.study().run(work.map)
        result = fit_result(study, fits, self._events, self.parameters, self.time_attrs("time of the event"))
        attrs = self.result_attrs(
            cautions(study, fits, result),
            method=study.method or "none",
            confidence=self.confidence,
            resolution=study.problem.logs.resolution,
            prune=min(part["threshold"] for fit in fits for part in fit.causes),
        )
        return result.assign_attrs(attrs)

    @staticmethod
    def answers(result: xr.Dataset) -> list[Table]:
        return fit_answers(result)


def hidden_fit(
    places: Mapping[str, int] | Sequence[Mapping[str, Any]],
    transitions: Mapping[str, Mapping[str, Any]],
    data: Any,
    *,
    start: Mapping[str, float] | None = None,
    parameters: Mapping[str, float] | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    method: Method | None = None,
    starts: int = 8,
    confidence: float = 0.95,
    pooled: bool = True,
    origin: Any = None,
    resolution: float | None = None,
    histograms: bool | None = None,
    prune: float = DEFAULT_PRUNE,
    most_proxels: int = MAX_PROXELS,
    columns: Mapping[str, str] | None = None,
    decimal: Literal[".", ","] | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    seed: int = 0,
    time_unit: str = NO_UNIT,
) -> xr.Dataset:
    """Estimate a net's unknowns and each event's cause, on this thread. The bits are those of the pipeline step.

    `data` is a table with `time`, `symbol` and optionally `unit`, or a result of `hidden_trace`. The result holds
    `loglik`, `estimate(parameter)` with `lower` and `upper`, and `source(event, transition)`.
    """
    keys = {key: value for key, value in locals().items() if value is not None}
    return HiddenFit.read({"kind": "hidden-fit", **keys}).in_memory()
