"""What the fitting steps share, and the keys that can take a fit: any distribution, and `parameters`."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Annotated, Self

from numpy.typing import ArrayLike
from pydantic import BeforeValidator, ConfigDict, Field, PlainSerializer, PlainValidator

from dstoch.core.distributions import Distribution, Weibull, stretch_distribution
from dstoch.core.errors import InputError
from dstoch.core.wording import NO_UNIT
from dstoch.fitting.fit import Fit, LifetimeFit
from dstoch.inputs.dates import seconds_in
from dstoch.inputs.distributions import describe_distribution, read_distribution, read_duration
from dstoch.inputs.spec import format_value
from dstoch.inputs.values import IN_TIME, Number, Positive, check_list, check_number, written_as
from dstoch.steps.contract import StepSpec
from dstoch.steps.refs import Ref, or_reference
from dstoch.steps.result import Variable, Variables, text_array

if TYPE_CHECKING:
    import xarray as xr


class DistributionRef(Ref[LifetimeFit]):
    """The life distribution that a fit found, in place of a distribution."""

    wants = LifetimeFit
    refusal = "gives no distribution"

    stretch: Positive | None = None
    """Multiplies the fitted durations. It is required when the two steps name different units of time."""

    def checked(self, fit: LifetimeFit, spec: StepSpec) -> Self:
        if self.stretch is not None:
            return self
        if NO_UNIT not in (fit.time_unit, spec.time_unit):
            theirs, ours = seconds_in(fit.time_unit), seconds_in(spec.time_unit)
            if (theirs or fit.time_unit.casefold()) != (ours or spec.time_unit.casefold()):
                factor = f" = {theirs / ours:.10g}" if theirs and ours else f", the {spec.time_unit} in one of them"
                problem = f'"{self.step}" is in {fit.time_unit}, and this step is in {spec.time_unit}.'
                raise InputError(f"{problem} Add stretch{factor}.")
        return self.replace({("stretch",): 1.0})

    def take(self, fit: LifetimeFit, spec: StepSpec) -> Distribution:
        try:
            return stretch_distribution(fit.distribution, self.stretch or 1.0)
        except InputError as error:
            raise InputError(f'the distribution of "{self.step}" cannot be taken: {error.problem}') from None


class ParametersRef(Ref[Fit]):
    """The values that a fit estimated or held. Any beside `from` replace them, and any in `start` are left out."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Number]

    wants = Fit
    refusal = "estimates no parameters"

    def take(self, fit: Fit, spec: StepSpec) -> dict[str, float]:
        own, start = self.__pydantic_extra__, getattr(spec, "start", {})
        return {name: x for name, x in fit.parameters.items() if name not in own and name not in start} | own


_FITTED = (PlainSerializer(describe_distribution), or_reference(DistributionRef))
AnyDistribution = Annotated[Distribution, PlainValidator(read_distribution), *_FITTED]
Duration = Annotated[Distribution, PlainValidator(read_duration), *_FITTED, IN_TIME]


def _check_bounds(value: object) -> tuple[float, float]:
    if len(ends := check_list(value)) != 2:
        raise InputError(f"must be [low, high], such as [0, inf], not {format_value(value)}.")
    low, high = (float(x) if isinstance(x, Real) and x in (-math.inf, math.inf) else check_number(x) for x in ends)
    if low >= high:
        raise InputError(f"must be [low, high] with low below high, not [{low:g}, {high:g}].")
    return low, high


Bounds = Annotated[tuple[float, float], BeforeValidator(_check_bounds), written_as("array")]


class ParametersSpec(StepSpec):
    """The keys of a step whose model has named parameters."""

    parameters: Annotated[dict[str, Number], or_reference(ParametersRef)] = Field(default_factory=dict)
    """The value of each parameter that is not estimated. `{ from = "STEP" }` takes those that a fit estimated or held;
    values beside `from` replace them."""


def fit_variables(units: str) -> Variables:
    """Return the entries for a fit's parameters in a kind's table of variables."""
    return Variables(
        estimate=Variable("parameter", "maximum-likelihood estimate", units),
        lower=Variable("parameter", "lower profile-likelihood bound", units),
        upper=Variable("parameter", "upper profile-likelihood bound", units),
        held=Variable("held_parameter", "value that was held fixed", units),
        parameter=Variable("parameter", "name of the parameter"),
        held_parameter=Variable("held_parameter", "name of the parameter"),
    )


def held_values(held: Mapping[str, float]) -> dict[str, ArrayLike]:
    """Return the variable `held` and its coordinate, if any parameter was held fixed."""
    return {"held": list(map(float, held.values())), "held_parameter": text_array(list(held))} if held else {}


def refuse_held_starts(start: Mapping[str, float], held: Mapping[str, float]) -> None:
    for name in start:
        if name in held:
            problem = "is also in parameters. Keep it here to estimate it, or there to hold it fixed."
            raise InputError(problem, "start", name)


def read_fit(result: "xr.Dataset") -> Fit:
    """Return the `estimate` and the `held` values of a fitting step's result."""
    estimates, held = (dict(result[key].to_series().items()) if key in result else {} for key in ("estimate", "held"))
    return Fit(estimates=estimates, held=held)


def stored_fit(_spec: StepSpec, result: "xr.Dataset") -> Fit:
    """Export a fit that is no more than its `estimate` and `held` values."""
    return read_fit(result)


def rough_lifetime_fit(typical_life: float, time_unit: str) -> LifetimeFit:
    """Return a stand-in for a fit that has yet to run: a Weibull distribution of about the right length."""
    return LifetimeFit(estimates={"scale": typical_life, "shape": 2.0}, time_unit=time_unit, life=_weibull)


def _weibull(parameters: Mapping[str, float], _tolerance: float) -> Distribution:
    return Weibull(**parameters)
