"""The gamma model's keys."""

import functools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
import xarray as xr
from pydantic import BeforeValidator, StrictBool, model_validator

from dstoch.core.arrays import Floats
from dstoch.core.errors import locate_errors
from dstoch.core.output import Output
from dstoch.core.wording import NO_UNIT
from dstoch.engine.blocks import Arrays
from dstoch.inputs.values import Positive, check_number
from dstoch.methods.gamma.forms import positive_names
from dstoch.steps.common.gamma_process import ProcessKeys
from dstoch.steps.models.model import Model, Parameters, naming_parameters
from dstoch.steps.result import variable_attrs

if TYPE_CHECKING:
    from dstoch.methods.gamma.sampling import IncrementSampler

TOLERANCE = 1e-9
_OUTPUTS = {
    "level": "level of wear",
    "level_lower": "level of the lower process, on the same random numbers",
    "level_upper": "level of the upper process, on the same random numbers",
}


class Gamma(ProcessKeys, Model):
    """An extended gamma process, whose `shape` and `rate` are expressions in t and in parameters.

    The output is `level`. The two series lose the share `tolerance` of the mean. The piecewise method follows 1 / rate
    within `epsilon`, and with `bounds` it adds the outputs `level_lower` and `level_upper`.
    """

    type: Literal["gamma"] = "gamma"
    method: Literal["exact", "bondesson", "rejection", "piecewise"] = "exact"
    tolerance: Annotated[float, BeforeValidator(functools.partial(check_number, low=1e-100, high=0.5))] | None = None
    epsilon: Positive | None = None
    bounds: StrictBool = False

    @model_validator(mode="after")
    def _keys_suit_the_method(self) -> Self:
        owners = {"tolerance": ["bondesson", "rejection"], "epsilon": ["piecewise"], "bounds": ["piecewise"]}
        self.refuse_keys_of_other_methods(self.method, owners)
        return self

    def check_parameters(self, parameters: Any) -> dict[str, float]:
        self.require_values(parameters)
        return dict(parameters)

    def tried(self, parameters: Parameters, times: Floats) -> Self:
        if not self.parameter_names:  # values of parameters may only be standing in for estimates
            with locate_errors("model"):
                self.process({}, 0.0, times[-1])
        return self

    def outputs(self) -> dict[str, Output]:
        names = list(_OUTPUTS)[: 3 if self.bounds else 1]
        return {name: Output(_OUTPUTS[name], NO_UNIT, low=0, trend=1) for name in names}

    def replications_a_block(self) -> int:
        return 2**16 if self.method == "exact" else 2**13

    def domains(self) -> dict[str, tuple[float, float]]:
        positive = positive_names(self.shape, self.rate)
        return {name: (0.0, math.inf) for name in self.parameter_names if name in positive}

    def simulate(self, parameters: Parameters, times: Floats, seed: int, replications: range) -> Arrays:
        return self._increases(parameters, (0.0, *times), seed, replications)

    def restartable(self) -> bool:
        return not self.bounds

    def advance(
        self, parameters: Parameters, since: float, state: Mapping[str, float], until: float, seed: int, runs: range
    ) -> Arrays:
        increases = self._increases(parameters, (since, until), seed, runs)
        return {name: state[name] + increase for name, increase in increases.items()}

    def known_variables(self, parameters: Parameters, times: Floats) -> dict[str, xr.Variable]:
        from dstoch.methods.gamma.quadrature import moments
        from dstoch.methods.gamma.sampling import PiecewiseSampler, SeriesSampler

        with naming_parameters(parameters):
            sampler = _sampler(self, tuple(parameters.items()), (0.0, *times))
            mean, variance = moments(self.process(parameters, 0.0, times[-1]), times)
        bias, settings = np.zeros(len(times)), {}
        if isinstance(sampler, SeriesSampler):
            bias = -(self.tolerance or TOLERANCE) * mean
            settings["cutoff"] = xr.Variable((), sampler.cutoff, variable_attrs("where the series is cut off"))
        elif isinstance(sampler, PiecewiseSampler):
            bias = sampler.means() - mean
            about = variable_attrs("most change of 1 / rate in a piece since the time before", NO_UNIT)
            settings["epsilon"] = xr.Variable("time", sampler.epsilons, about)
        return settings | {
            "level_exact_mean": xr.Variable("time", mean, variable_attrs("exact mean of the process", NO_UNIT)),
            "level_exact_sd": xr.Variable(
                "time", np.sqrt(variance), variable_attrs("exact standard deviation", NO_UNIT)
            ),
            "level_bias": xr.Variable("time", bias, variable_attrs("error of the method in the mean", NO_UNIT)),
        }

    def _increases(self, parameters: Parameters, times: tuple[float, ...], seed: int, runs: range) -> Arrays:
        from dstoch.methods.gamma.sampling import sample_paths

        with naming_parameters(parameters):
            sampler = _sampler(self, tuple(parameters.items()), times)
        return dict(zip(self.outputs(), sample_paths(sampler, seed, runs), strict=True))


@functools.lru_cache(maxsize=8)
def _sampler(
    model: Gamma, parameters: tuple[tuple[str, float], ...], ascending: tuple[float, ...]
) -> "IncrementSampler":
    from dstoch.methods.gamma.sampling import ExactSampler, PiecewiseSampler, SeriesSampler

    times = np.array(ascending, np.float64)
    process = model.process(dict(parameters), times[0], times[-1])
    if model.method == "exact":
        return ExactSampler.of(process, times)
    if model.method == "piecewise":
        return PiecewiseSampler.of(process, times, model.epsilon, bounds=model.bounds)
    return SeriesSampler.of(process, times, model.tolerance or TOLERANCE, rejection=model.method == "rejection")
