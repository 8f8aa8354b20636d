"""The gamma model: wear that follows an extended gamma process."""

import functools
import math
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import StrictBool

from dstoch.core.arrays import Floats
from dstoch.core.errors import locate_errors
from dstoch.core.output import Output
from dstoch.core.wording import NO_UNIT
from dstoch.engine.blocks import Arrays
from dstoch.inputs.values import Positive, within
from dstoch.methods.gamma.forms import positive_names
from dstoch.steps.common.gamma_process import ProcessSpec
from dstoch.steps.models.model import Model, Parameters, State, naming_parameters
from dstoch.steps.result import Array, Variable, Variables

if TYPE_CHECKING:
    from dstoch.methods.gamma.sampling import IncrementSampler

TOLERANCE = 1e-9
_OUTPUTS = {
    "level": "level of wear",
    "level_lower": "level of the lower process, on the same random numbers",
    "level_upper": "level of the upper process, on the same random numbers",
}


class Gamma(ProcessSpec, Model):
    """An extended gamma process: wear that only grows, in independent increments. Its output is `level`.

    Parameters
    ----------
    shape
        The shape function, as an expression in the time t and in parameters, such as "c * t".
    rate
        The rate, as such an expression or a number. The mean level is the integral of d(shape) / rate.
    method
        "exact" has no approximation. "bondesson" and "rejection" are series of the process's jumps, and "piecewise"
        holds the rate constant in pieces.
    tolerance
        For the two series: the share of the mean that is lost by cutting them off. By default 1e-9.
    epsilon
        For "piecewise": how far 1 / rate may move within a piece. By default it follows from the mean level.
    bounds
        For "piecewise": whether to add the outputs `level_lower` and `level_upper`, which enclose the process.
    type
        Always "gamma". It names the model in a pipeline file.

    Examples
    --------
    With a shape of 3 t and a rate of 2, the mean level at time 4 is 3 * 4 / 2:

    >>> import dstoch
    >>> wear = dstoch.Gamma(shape="c * t", rate=2)
    >>> result = dstoch.simulate(wear, {"c": 3}, [4], replications=100_000)
    >>> result["level_mean"].values.round(1)
    array([6.])
    """

    variables: ClassVar[Variables] = Variables(
        cutoff=Variable("", "where the series of jumps is cut off"),
        epsilon=Variable("time", "greatest change of 1 / rate in a piece since the time before", NO_UNIT),
        level_exact_mean=Variable("time", "exact mean of the process", NO_UNIT),
        level_exact_sd=Variable("time", "exact standard deviation of the process", NO_UNIT),
        level_bias=Variable("time", "error of the method in the mean", NO_UNIT),
    )

    type: Literal["gamma"] = "gamma"
    """Names the model."""
    method: Literal["exact", "bondesson", "rejection", "piecewise"] = "exact"
    """How the paths are drawn: exactly, by one of two series of the jumps, or with a piecewise constant rate."""
    tolerance: Annotated[float, within(1e-100, 0.5)] | None = None
    """For the two series: the share of the mean that is lost by cutting them off. By default 1e-9."""
    epsilon: Positive | None = None
    """For "piecewise": how far 1 / rate may move within a piece. By default, 1% of the mean level divided by the
    shape's growth."""
    bounds: StrictBool = False
    """For "piecewise": whether to add the outputs `level_lower` and `level_upper`, on the same random numbers."""

    def check(self) -> None:
        super().check()
        methods = {"tolerance": ["bondesson", "rejection"], "epsilon": ["piecewise"], "bounds": ["piecewise"]}
        self.refuse_keys_of_other_methods(self.method, methods)

    def check_parameters(self, parameters: Parameters) -> None:
        self.require_values(parameters)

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

    def domains(self, start: Parameters) -> dict[str, tuple[float, float]]:
        positive = positive_names(self.shape, self.rate)
        return {name: (0.0, math.inf) for name in self.parameter_names if name in positive}

    def simulate(self, parameters: Parameters, times: Floats, seed: int, replications: range) -> Arrays:
        return self._increments(parameters, (0.0, *times), seed, replications)

    def restartable(self) -> bool:
        return not self.bounds

    def advance(self, parameters: Parameters, start: float, state: State, end: float, seed: int, runs: range) -> Arrays:
        increments = self._increments(parameters, (start, end), seed, runs)
        return {name: state[name] + increment for name, increment in increments.items()}

    def known_variables(self, parameters: Parameters, times: Floats) -> dict[str, Array]:
        from dstoch.methods.gamma.quadrature import moments
        from dstoch.methods.gamma.sampling import PiecewiseSampler, SeriesSampler

        with naming_parameters(parameters):
            sampler = _sampler(self, tuple(parameters.items()), (0.0, *times))
            mean, variance = moments(self.process(parameters, 0.0, times[-1]), times)
        values: dict[str, ArrayLike] = {}
        bias = np.zeros(len(times))
        if isinstance(sampler, SeriesSampler):
            values["cutoff"], bias = sampler.cutoff, -(self.tolerance or TOLERANCE) * mean
        elif isinstance(sampler, PiecewiseSampler):
            values["epsilon"], bias = sampler.epsilons, sampler.means() - mean
        values |= {"level_exact_mean": mean, "level_exact_sd": np.sqrt(variance), "level_bias": bias}
        return self.variables.arrays(values)

    def _increments(self, parameters: Parameters, times: tuple[float, ...], seed: int, runs: range) -> Arrays:
        """Return each output's rise from the first of the times to each of the others."""
        from dstoch.methods.gamma.sampling import sample_paths

        with naming_parameters(parameters):
            sampler = _sampler(self, tuple(parameters.items()), times)
        return dict(zip(self.outputs(), sample_paths(sampler, seed, runs), strict=True))


@functools.lru_cache(maxsize=8)
def _sampler(model: Gamma, parameters: tuple[tuple[str, float], ...], grid: tuple[float, ...]) -> "IncrementSampler":
    """Build the model's sampler. It is cached, because every block of a simulation needs the same one."""
    from dstoch.methods.gamma.sampling import ExactSampler, PiecewiseSampler, SeriesSampler

    times = np.array(grid, np.float64)
    process = model.process(dict(parameters), times[0], times[-1])
    if model.method == "exact":
        return ExactSampler.of(process, times)
    if model.method == "piecewise":
        return PiecewiseSampler.of(process, times, model.epsilon, bounds=model.bounds)
    return SeriesSampler.of(process, times, model.tolerance or TOLERANCE, rejection=model.method == "rejection")
