"""The keys of a `calibrate` step."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Literal

from pydantic import Field, field_serializer

from dstoch.core.errors import InputError, locate_errors, suggest
from dstoch.fitting.transforms import UnboundedTransform
from dstoch.inputs.values import Confidence, Number, Positive, integer_within
from dstoch.steps.common.fits import Bounds, refuse_held_starts
from dstoch.steps.common.observed import ObservedSpec
from dstoch.steps.contract import Settings
from dstoch.steps.models.model import Parameters

MAX_FREE = 30
_UNBOUNDED = (-math.inf, math.inf)


class CalibrateSpec(ObservedSpec):
    """Estimates a model's parameters from readings, by maximum simulated likelihood, with profile intervals."""

    start: dict[str, Number] = Field(examples=["{ nu = 1e-4, delta = 0.1 }"])
    """The parameters to estimate, at most 30, each with a guess strictly inside its bounds."""
    bounds: dict[str, Bounds] = Field(default_factory=dict)
    """`[low, high]` for some of the parameters, with `inf` for an open end. They can only narrow the model's own."""
    method: Literal["spsa", "fdsa"] = "spsa"
    """How the search estimates a gradient: by simultaneous perturbations, or by finite differences."""
    confidence: Confidence = 0.95
    """The confidence level of the intervals."""
    replications: Annotated[int, integer_within(100, 10**7)] | None = None
    """The runs on each side of a perturbation. By default the gradient's noise decides, from 1,000 to 100,000."""
    starts: Annotated[int, integer_within(1, 100)] = 3
    """How many searches to make. The first is from `start`, and the others a factor of e from it in each parameter."""
    gain: Positive | None = None
    """The first step's length for a unit gradient, in standard errors. The default is at most 0.3."""
    perturbation: Positive = 0.25
    """The first perturbation, in standard errors."""
    tolerance: Positive = 0.06
    """The search stops when the estimate's Monte Carlo error is this share of its standard error."""
    max_iterations: Annotated[int, integer_within(2, 100_000)] = 200
    """The most iterations from each start."""

    @field_serializer("bounds", when_used="json")
    def _as_text(self, bounds: Mapping[str, tuple[float, float]]) -> dict[str, str]:
        return {name: f"[{low!r}, {high!r}]" for name, (low, high) in bounds.items()}  # JSON has no infinity

    def check(self) -> None:
        super().check()
        for name, transform in self.transforms.items():
            value, low, high = self.start[name], transform.low, transform.high
            if not low < value < high:
                where = "on a bound of" if value in (low, high) else "outside its bounds,"
                raise InputError(f"{value:g} is {where} [{low:g}, {high:g}]. Start between them.", "start", name)

    def first_parameters(self) -> Parameters:
        return self.parameters | self.start

    def check_parameters(self) -> None:
        if not 1 <= len(self.start) <= MAX_FREE:
            raise InputError(f"must give between 1 and {MAX_FREE} parameters to estimate.", "start")
        refuse_held_starts(self.start, self.parameters)
        for name in self.bounds:
            if name not in self.start:
                raise InputError(f"is not being estimated. {suggest(name, self.start)}", "bounds", name)
        try:
            self.model.check_parameters(self.first_parameters())
        except InputError as error:
            with locate_errors("parameters" if error.key and error.key[0] in self.parameters else "start"):
                raise

    @cached_property
    def transforms(self) -> dict[str, UnboundedTransform]:
        """For each estimated parameter, the map from the search's coordinate into its bounds and the model's."""
        transforms, domains = {}, self.model.domains(self.first_parameters())
        for name, value in self.start.items():
            lows, highs = zip(self.bounds.get(name, _UNBOUNDED), domains.get(name, _UNBOUNDED), strict=True)
            if max(lows) >= min(highs):
                raise InputError(f"lie outside what the model allows, [{lows[1]:g}, {highs[1]:g}].", "bounds", name)
            transforms[name] = UnboundedTransform(max(lows), min(highs), abs(value) or 1.0)
        return transforms

    def settings(self, *, defaults: bool = True) -> Settings:
        # The order decides which random perturbation each parameter gets, and tables compare equal in any order.
        return super().settings(defaults=defaults) | {"order of start": list(self.start)}
