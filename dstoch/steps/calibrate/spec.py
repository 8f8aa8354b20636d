"""The keys of the `calibrate` step, and the loop that hands its search's probes to the engine."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np
import xarray as xr
from pydantic import BeforeValidator, Field, field_serializer, model_validator

from dstoch.core.errors import InputError, locate_errors, some_of, suggest
from dstoch.core.wording import NO_UNIT
from dstoch.engine.blocks import Blocks, Work
from dstoch.engine.estimate import TrialWork
from dstoch.fitting.transforms import UnboundedTransform
from dstoch.inputs.spec import format_value
from dstoch.inputs.values import Confidence, Number, Positive, check_integer, check_list, check_number
from dstoch.methods.inference.bandwidth import BandwidthRule
from dstoch.steps.calibrate.summary import answers
from dstoch.steps.common.observed import ObservedStep
from dstoch.steps.common.readings import Rows
from dstoch.steps.models.model import Model, Parameters
from dstoch.steps.summary import Table

if TYPE_CHECKING:
    from dstoch.methods.inference.calibration.queries import Evaluation, Query
    from dstoch.methods.inference.calibration.search import SearchState
    from dstoch.steps.calibrate.scores import Scorer

MAX_FREE = 30
_EVERYWHERE = (-math.inf, math.inf)


def _check_bounds(value: Any) -> tuple[float, float]:
    if len(ends := check_list(value)) != 2:
        raise InputError(f"must be [low, high], such as [0, inf], not {format_value(value)}.")
    low, high = (float(end) if end in _EVERYWHERE else check_number(end) for end in ends)
    if low >= high:
        raise InputError(f"must be [low, high] with low below high, not [{low:g}, {high:g}].")
    return low, high


def _count(low: int, high: int) -> Any:
    return BeforeValidator(partial(check_integer, low=low, high=high))


class Calibrate(ObservedStep):
    is_a_fit = True
    takes_runs_as = "readings"
    growing: ClassVar[tuple[str, ...]] = ()

    kind: Literal["calibrate"]
    start: dict[str, Number] = Field(examples=["{ nu = 1e-4, delta = 0.1 }"])
    bounds: dict[str, Annotated[tuple[float, float], BeforeValidator(_check_bounds)]] = Field(default_factory=dict)
    method: Literal["spsa", "fdsa"] = "spsa"
    confidence: Confidence = 0.95
    replications: Annotated[int, _count(100, 10**7)] | None = None
    starts: Annotated[int, _count(1, 100)] = 3
    gain: Positive | None = None
    perturbation: Positive = 0.25
    tolerance: Positive = 0.06
    max_iterations: Annotated[int, _count(2, 100_000)] = 200

    @field_serializer("bounds", when_used="json")
    def _as_text(self, bounds: Mapping[str, tuple[float, float]]) -> dict[str, str]:
        return {name: f"[{low!r}, {high!r}]" for name, (low, high) in bounds.items()}  # JSON has no infinity

    def first_parameters(self) -> Parameters:
        return self.parameters | self.start

    def check_parameters(self) -> None:
        if not 1 <= len(self.start) <= MAX_FREE:
            raise InputError(f"must give between 1 and {MAX_FREE} parameters to estimate.", "start")
        for name in self.start.keys() & self.parameters.keys():
            raise InputError(
                "is also among the parameters, which are held fixed. Remove one of the two.", "start", name
            )
        for name in self.bounds.keys() - self.start.keys():
            raise InputError(f"is not being estimated. {suggest(name, self.start)}", "bounds", name)
        try:
            self.model.check_parameters(self.first_parameters())
        except InputError as error:
            with locate_errors("parameters" if error.key and error.key[0] in self.parameters else "start"):
                raise

    @model_validator(mode="after")
    def _starts_inside(self) -> Self:
        for name, scale in self.scales().items():
            if not scale.low < self.start[name] < scale.high:
                where = "on a bound of" if self.start[name] in (scale.low, scale.high) else "outside its bounds,"
                problem = f"{self.start[name]:g} is {where} [{scale.low:g}, {scale.high:g}]. Start between them."
                raise InputError(problem, "start", name)
        return self

    def scales(self) -> dict[str, UnboundedTransform]:
        """The user's bounds can only narrow those that the model knows."""
        scales, domains = {}, self.model.domains_around(self.first_parameters())
        for name, value in self.start.items():
            lows, highs = zip(self.bounds.get(name, _EVERYWHERE), domains.get(name, _EVERYWHERE), strict=True)
            if max(lows) >= min(highs):
                raise InputError(f"lie outside what the model allows, [{lows[1]:g}, {highs[1]:g}].", "bounds", name)
            scales[name] = UnboundedTransform(max(lows), min(highs), abs(value) or 1.0)
        return scales

    def settings(self, *, defaults: bool = True) -> dict[str, Any]:
        return super().settings(defaults=defaults) | {"order of start": list(self.start)}

    def parameter_starts(self) -> dict[str, float]:
        return dict(self.first_parameters())

    def blocks(self) -> list[Blocks[Any]]:
        return []

    def _scorer(self) -> "Scorer":
        from dstoch.steps.calibrate.scores import Scorer

        readings = self._readings
        return Scorer(readings.plan, readings.patterns, self.bandwidth, self.parameters, self.scales(), self.seed)

    def _first_point(self) -> Any:
        return np.array([scale.coordinate(self.start[name]) for name, scale in self.scales().items()])

    def compute(self, work: Work) -> xr.Dataset:
        from dstoch.methods.inference.calibration.search import CalibrationOptions, Calibrator
        from dstoch.steps.calibrate.diagnostics import cautions
        from dstoch.steps.calibrate.result import as_dataset
        from dstoch.steps.calibrate.scores import read_scores

        scorer, faults = self._scorer(), list[str]()

        def ask(probes: list["Query"], stage: "SearchState") -> Sequence["Evaluation"]:
            estimate = some_of((f"{name} = {value:.3g}" for name, value in scorer.free(stage.point).items()), 4)
            wave = scorer.wave(probes, stage.smoothing, f"{stage.name}: {estimate}", stage.fraction)
            scores = read_scores(work.map(wave))
            faults.extend(score.fault for score in scores if score.fault)
            return scores

        choices = CalibrationOptions(
            self.method,
            self.starts,
            self.confidence,
            self.replications,
            self.gain,
            self.perturbation,
            self.tolerance,
            self.max_iterations,
        )
        found = Calibrator(scorer.patterns, self._first_point(), choices, self.seed, ask).run()
        result = as_dataset(found, scorer.scales, self.parameters).assign(self.reading_variables())
        warnings = cautions(found, result, self._readings, faults)
        if found.support is not None:
            warnings = self.dimension_warning(found.support, found.settings.runs) + warnings
        attrs = {
            "method": self.method,
            "confidence": self.confidence,
            "readings": int(self._readings.dimensions().sum()),
        }
        return result.assign_attrs(self.result_attrs(warnings, **attrs))

    def estimate_cost(self, trial: TrialWork) -> None:
        """How long a search takes shows only as it goes. This is the cost of a typical one, at the start's pace."""
        from dstoch.methods.inference.calibration.queries import Query
        from dstoch.methods.inference.joint import initial_smoothing

        scorer, free = self._scorer(), len(self.start)
        probe = Query(self._first_point(), "pilot", self.replications or 1000)
        a_start = 30 * (4 if self.method == "spsa" else 4 * free) + 40 * free
        wave = scorer.wave([probe], [initial_smoothing(pattern) for pattern in scorer.patterns], "", 0)
        if fault := trial.map(wave, repeats=self.starts * a_start + 200 * free**2)[0].get("fault"):
            raise InputError(f"the model cannot be simulated there. {fault}", "start")

    @staticmethod
    def answers(result: xr.Dataset) -> list[Table]:
        return answers(result)


def calibrate(
    model: Model | Mapping[str, Any],
    data: Any,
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
    **others: Any,
) -> xr.Dataset:
    """Estimate the parameters in `start`, on this thread. The result has the same bits as the pipeline step's.

    It holds `estimate`, `lower` and `upper` by parameter, `loglik`, and the `trace` of every start. `others` are the
    step's remaining keys, such as `replications`, `starts` and `columns`.
    """
    keys = {key: value for key, value in locals().items() if value is not None and key != "others"}
    return Calibrate.read({"kind": "calibrate", **keys, **others}).in_memory()
