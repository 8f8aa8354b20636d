"""The keys of a `gamma-cdf` step."""

import operator
from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal, Self, cast

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError, locate_errors, suggest
from dstoch.inputs import values
from dstoch.steps.common.fits import ParametersSpec
from dstoch.steps.common.gamma_process import ProcessSpec
from dstoch.steps.common.runs import Runs
from dstoch.steps.common.spread import QUANTILES
from dstoch.steps.contract import StepSpec
from dstoch.steps.refs import Ref, or_reference

MAX_TERMS = 100_000
MAX_SAMPLE = 10**7
# The results that `published` can show a value beside. All but the first need a sample.
PUBLISHABLE = ("cdf_mean_error", "mean_error", "variance_error", "laplace_error")


@dataclass(frozen=True, eq=False)
class LevelSample:
    """The simulated levels at the step's time. There are none until the simulation has run."""

    levels: Floats | None


class SampleRef(Ref[Runs]):
    """The levels that a simulation reached at this step's time."""

    wants = Runs
    refusal = "has no runs of a model"

    def checked(self, runs: Runs, spec: StepSpec) -> Self:
        if "level" not in runs.outputs or not runs.are_kept:
            raise InputError("must name a simulate step that keeps the output level.", "from")
        if (time := cast(GammaCdfSpec, spec).time) not in runs.times or not 2 <= runs.count <= MAX_SAMPLE:
            raise InputError(f"needs from 2 to {MAX_SAMPLE:,} replications at time {time:g} in that step.", "from")
        return self

    def take(self, runs: Runs, spec: StepSpec) -> LevelSample:
        if runs.is_stand_in:
            return LevelSample(None)
        column = runs.times.tolist().index(cast(GammaCdfSpec, spec).time)
        return LevelSample(np.array(runs.first(runs.count)["level"][:, column]))


def _check_sample(value: object) -> LevelSample:
    if not isinstance(value, LevelSample):
        raise InputError('must name a simulate step, as in sample = { from = "paths" }.')
    return value


# The settings hold the reference in place of the levels.
_NOT_SAVED = PlainSerializer(lambda _: None)
_Sample = Annotated[LevelSample, PlainValidator(_check_sample), _NOT_SAVED, values.written_as("object")]
_Ascending = Annotated[tuple[float, ...], values.ascending_within(0, values.MAX_TIME)]


class GammaCdfSpec(ProcessSpec, ParametersSpec):
    """Computes the distribution of an extended gamma process's level at one time, without simulation."""

    extendable_keys: ClassVar = {"precision": operator.le}  # it only decides how many rounds of refinement there are

    time: Annotated[float, values.within(0, values.MAX_TIME, exclusive=True), values.IN_TIME] = Field(examples=["2"])
    """The time at which the level is looked at."""
    x: _Ascending = Field(examples=["{ start = 0.1, stop = 10, step = 0.1 }"])
    """The ascending levels at which the distribution function and the density are wanted."""
    method: Literal["contour", "post-widder", "piecewise"] = "contour"
    """How the Laplace transform is inverted: along a contour, which is the most accurate; by the Post-Widder formula;
    or by Fourier integrals for a piecewise constant rate."""
    terms: Annotated[int, values.integer_within(1, MAX_TERMS)] | None = None
    """For "post-widder": the number of terms, 100 by default. The error falls as 1 / terms."""
    epsilon: values.Positive | None = None
    """For "piecewise": how far 1 / rate may move within a piece. By default, 1% of the mean level divided by the
    shape's growth."""
    cutoff: values.Positive | None = None
    """For "piecewise": the highest frequency. By default it keeps `truncation` to 1e-7, where that is affordable."""
    precision: Annotated[float, values.within(0, 0.5, exclusive=True)] | None = None
    """Adds bounds that are certain to enclose the distribution function, and are at most twice this apart."""
    quantiles: values.Probabilities = QUANTILES
    """The probabilities at which the level's quantiles are given."""
    laplace: _Ascending | None = None
    """The arguments of the Laplace transform. By default they run from 1/4 to 4, divided by the mean level."""
    sample: Annotated[_Sample, or_reference(SampleRef)] | None = None
    """`{ from = "STEP" }` compares the runs of a `simulate` step with the distribution. That step must keep the output
    `level` at this step's time, for 2 to 10,000,000 replications."""
    published: dict[str, values.Number] = Field(default_factory=dict)
    """Values to print beside `cdf_mean_error`, and with a sample beside `mean_error`, `variance_error` and
    `laplace_error`."""

    def check(self) -> None:
        super().check()
        methods = {"terms": ["post-widder"], "epsilon": ["piecewise"], "cutoff": ["piecewise"]}
        self.refuse_keys_of_other_methods(self.method, methods)
        with locate_errors("parameters"):
            self.require_values(self.parameters)
        known, hint = (PUBLISHABLE, "") if self.sample else (PUBLISHABLE[:1], " The others need a sample.")
        for name in self.published:
            if name not in known:
                raise InputError(f"is no result of this step. {suggest(name, known)}{hint}", "published", name)
        if not self.parameters:  # values of parameters may only be standing in for estimates
            self.process({}, 0.0, self.time)
