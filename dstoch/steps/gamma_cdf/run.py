"""The `gamma-cdf` step: the distribution of an extended gamma process at one time."""

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, Field, PrivateAttr, ValidationInfo, model_validator

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError, locate_errors, suggest
from dstoch.core.wording import NO_UNIT
from dstoch.engine.blocks import Blocks, TaskBatch, Work
from dstoch.engine.estimate import TrialWork
from dstoch.inputs.values import MAX_TIME, Number, Positive, Probabilities, Times, check_integer, check_number
from dstoch.steps.common.gamma_process import ProcessKeys, in_waves
from dstoch.steps.common.spread import QUANTILES
from dstoch.steps.gamma_cdf.sample import MAX_LEVELS, compared
from dstoch.steps.gamma_cdf.summary import COMPARED, cdf_answers
from dstoch.steps.parameters import ParameterStep
from dstoch.steps.result import variable_attrs
from dstoch.steps.simulate.run import Simulate
from dstoch.steps.step import source_step
from dstoch.steps.summary import Metric, Table, metric_at_the_end

if TYPE_CHECKING:
    from dstoch.methods.gamma.distribution import LevelDistribution
    from dstoch.methods.gamma.process import Process

TERMS, MAX_TERMS = 100, 100_000
LARGE_ERROR = 0.005
_MAX_SHAPE = 1e15


class GammaCdf(ProcessKeys, ParameterStep):
    growing = ()

    kind: Literal["gamma-cdf"]
    time: Annotated[float, BeforeValidator(partial(check_number, low=0, high=MAX_TIME, exclusive=True))] = Field(
        examples=["2"]
    )
    x: Times = Field(examples=["{ start = 0.1, stop = 10, step = 0.1 }"])
    method: Literal["contour", "post-widder", "piecewise"] = "contour"
    terms: Annotated[int, BeforeValidator(partial(check_integer, low=1, high=MAX_TERMS))] | None = None
    epsilon: Positive | None = None
    cutoff: Positive | None = None
    precision: Annotated[float, BeforeValidator(partial(check_number, low=0, high=0.5, exclusive=True))] | None = None
    quantiles: Probabilities = QUANTILES
    laplace: Times | None = None
    sample: dict[str, Any] | None = None
    published: dict[str, Number] = Field(default_factory=dict)

    _levels: Floats | None = PrivateAttr(None)

    @model_validator(mode="after")
    def _check(self, info: ValidationInfo) -> Self:
        owners = {"terms": ["post-widder"], "epsilon": ["piecewise"], "cutoff": ["piecewise"]}
        self.refuse_keys_of_other_methods(self.method, owners)
        with locate_errors("parameters"):
            self.require_values(self.parameters)
        if self.sample is not None:
            with locate_errors("sample"):
                self._check_sample(self.sample, info)
        for name in self.published:
            if name not in (known := list(COMPARED)[: len(COMPARED) if self.sample else 1]):
                advice = suggest(name, known) + " The others need a sample." * (not self.sample)
                raise InputError(f"is no result of this step. {advice}", "published", name)
        if not self.parameters:  # values of parameters may only be standing in for estimates
            self.process({}, 0.0, self.time)
        return self

    def _check_sample(self, sample: Mapping[str, Any], info: ValidationInfo) -> None:
        if list(sample) != ["from"]:
            raise InputError('must name a simulate step, as in sample = { from = "paths" }.')
        source = source_step(sample["from"], info)
        if not (isinstance(source, Simulate) and "level" in source.model.outputs() and source.keep):
            raise InputError("must name a simulate step that keeps the output level.", "from")
        if self.time not in source.times or not 2 <= source.replications <= MAX_LEVELS:
            raise InputError(f"needs from 2 to {MAX_LEVELS:,} replications at time {self.time:g} in that step.", "from")

    def given(self, results: Mapping[str, xr.Dataset]) -> Self:
        step = super().given(results).model_copy()
        if self.sample:
            step._levels = results[self.sample["from"]]["level"].sel(time=self.time).values
        return step

    def extendable_keys(self) -> dict[str, Callable[[Any, Any], bool]]:
        """No stored round depends on the precision, which only decides how many there are."""
        return {"precision": operator.le}

    def blocks(self) -> list[Blocks[Any]]:
        return []

    def estimate_cost(self, trial: TrialWork) -> None:
        trial.map(self._points(*self._law())[0])
        if self.precision:
            from dstoch.methods.gamma.bounds import CdfEnclosure

            enclosure = CdfEnclosure.of(self.process(self.parameters, 0.0, self.time), self.time, np.array(self.x))
            with locate_errors("precision"):
                tasks = enclosure.estimate_tasks(self.precision)
            trial.map(TaskBatch("enclosure", enclosure.sum_pieces, tasks))

    def compute(self, work: Work) -> xr.Dataset:
        process, law = self._law()
        wave, settings = self._points(process, law)
        cdf, pdf, cdf_error, pdf_error = np.concatenate(work.map(wave), axis=1)
        exact, coords = self._exact(process, law)
        variables = exact | {
            "cdf": ("x", cdf, variable_attrs("chance that the level is at most x")),
            "pdf": ("x", pdf, variable_attrs("density of the level", NO_UNIT)),
            "cdf_error": ("x", cdf_error, variable_attrs("estimated error of cdf")),
            "pdf_error": ("x", pdf_error, variable_attrs("estimated error of pdf", NO_UNIT)),
            "cdf_mean_error": ((), cdf_error.mean(), variable_attrs("mean of cdf_error")),
            **settings,
            **(self._bounds(self.precision, work) if self.precision else {}),
        }
        published = {f"published_{name}": value for name, value in self.published.items()}
        about = {"shape": self.shape, "rate": self.rate, "method": self.method} | published
        result = xr.Dataset(variables, coords, self.result_attrs(self._warnings(cdf_error, pdf, pdf_error), **about))
        return result if self._levels is None else result.assign(compared(self._levels, result))

    def _law(self) -> tuple["Process", "LevelDistribution"]:
        from dstoch.methods.gamma.distribution import LevelDistribution

        process = self.process(self.parameters, 0.0, self.time)
        if not 0 < (total := float(process.growth(0.0, self.time))) < _MAX_SHAPE:
            advice = "Make it grow, as with 2 * t." if total == 0 else f"The limit is {_MAX_SHAPE:g}."
            raise InputError(f"grows by {total:g} up to t = {self.time:g}, so the level is certain. {advice}", "shape")
        return process, LevelDistribution.at(process, self.time)

    def _points(self, process: "Process", law: "LevelDistribution") -> tuple[TaskBatch, dict[str, Any]]:
        """Return the work, and variables that say how the method was set."""
        from dstoch.methods.gamma import piecewise
        from dstoch.methods.gamma.distribution import evaluate_with_errors, post_widder

        method: Any = law.cdf_and_pdf
        length, settings = 1024, {}
        if self.method == "post-widder":
            terms = self.terms or TERMS
            method, length = partial(post_widder, law, terms=terms), min(1 + 10**6 // terms, 1024)
            settings["terms"] = ((), float(terms), variable_attrs("number of terms"))
        elif self.method == "piecewise":
            pieces = piecewise.partition_rate(process, 0.0, self.time, self.epsilon)
            law = pieces.distribution(process)
            cutoff = piecewise.choose_cutoff(law, self.x[-1], self.cutoff)
            method, length = partial(piecewise.fourier_integrals, law, cutoff=cutoff), 64
            settings = {
                "epsilon": ((), pieces.epsilon, variable_attrs("change of 1 / rate in a piece", NO_UNIT)),
                "pieces": ((), len(pieces.edges) - 1.0, variable_attrs("number of pieces")),
                "cutoff": ((), cutoff, variable_attrs("where the integrals are cut off", NO_UNIT)),
                "truncation": (
                    (),
                    piecewise.truncation_bound(law, cutoff),
                    variable_attrs("most that cutoff costs cdf"),
                ),
            }
        groups = [np.array(self.x[first : first + length]) for first in range(0, len(self.x), length)]
        return TaskBatch("point group", partial(evaluate_with_errors, process, self.time, method), groups), settings

    def _exact(self, process: "Process", law: "LevelDistribution") -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the variables that no method affects, and the coordinates."""
        from dstoch.methods.gamma.quadrature import moments

        levels, (mean, variance) = np.array(self.quantiles), moments(process, np.array([self.time]))
        s = np.array(self.laplace) if self.laplace else np.array([0.25, 0.5, 1, 2, 4]) / mean[0]
        variables = {
            "mean": ((), mean[0], variable_attrs("mean of the level", NO_UNIT)),
            "variance": ((), variance[0], variable_attrs("variance of the level", NO_UNIT)),
            "laplace": (
                "s",
                np.exp(law.log_laplace(s)),
                variable_attrs("Laplace transform, the mean of exp(-s level)"),
            ),
            "level_quantile": ("quantile", law.quantile(levels), variable_attrs("quantile of the level", NO_UNIT)),
        }
        coords = {
            "x": ("x", np.array(self.x), variable_attrs("level", NO_UNIT)),
            "s": ("s", s, variable_attrs("argument of the Laplace transform", NO_UNIT)),
            "quantile": ("quantile", levels, variable_attrs("level of the quantile")),
            "time": ((), self.time, self.time_attrs()),
        }
        return variables, coords

    def _bounds(self, precision: float, work: Work) -> dict[str, Any]:
        from dstoch.methods.gamma.bounds import CdfEnclosure

        process = self.process(self.parameters, 0.0, self.time)
        with locate_errors("precision"):
            lower, upper = CdfEnclosure.of(process, self.time, np.array(self.x)).bounds(precision, in_waves(work))
        return {
            "lower": ("x", lower, variable_attrs("certified lower bound of cdf")),
            "upper": ("x", upper, variable_attrs("certified upper bound of cdf")),
        }

    def _warnings(self, cdf_error: Floats, pdf: Floats, pdf_error: Floats) -> list[str]:
        pdf, pdf_error = np.where(np.isfinite(pdf), [pdf, pdf_error], 0)
        if cdf_error.max() > (1e-9 if self.method == "contour" else LARGE_ERROR):
            name, errors = "cdf", cdf_error
        elif self.method != "contour" and pdf_error.max() > 10 * LARGE_ERROR * pdf.max():
            name, errors = "pdf", pdf_error  # for a total shape of 1 or less, equation 6 hardly converges
        else:
            return []
        worst = int(np.argmax(errors))
        advice = {
            "contour": "Set precision for bounds that are certain.",
            "post-widder": 'Use more terms, or the method "contour".',
            "piecewise": 'Use a higher cutoff and a smaller epsilon, or the method "contour".',
        }
        return [f"The {name} is off by about {errors[worst]:.2g} at x = {self.x[worst]:g}. {advice[self.method]}"]

    @staticmethod
    def headlines(result: xr.Dataset) -> Iterator[Metric]:
        yield metric_at_the_end(result, "chance of at most", "cdf", "x")
        yield Metric("mean level", "mean", result)

    @staticmethod
    def answers(result: xr.Dataset) -> list[Table]:
        return cdf_answers(result)


def gamma_cdf(
    shape: str,
    rate: str | float,
    time: float,
    x: ArrayLike | Mapping[str, float],
    *,
    parameters: Mapping[str, float] | None = None,
    method: Literal["contour", "post-widder", "piecewise"] = "contour",
    terms: int | None = None,
    epsilon: float | None = None,
    cutoff: float | None = None,
    precision: float | None = None,
    quantiles: Sequence[float] = QUANTILES,
    laplace: ArrayLike | None = None,
    time_unit: str = NO_UNIT,
) -> xr.Dataset:
    """Return the distribution at `time` of the extended gamma process whose shape and rate are expressions in t.

    The result holds `cdf` and `pdf` at ascending `x` with their errors, and the exact `mean`, `variance`,
    `level_quantile` and `laplace`. With `precision` it adds `lower` and `upper`, which are certain to enclose the cdf.
    """
    x = x.tolist() if isinstance(x, np.ndarray) else x  # Python's numbers are checked faster
    keys = {key: value for key, value in locals().items() if value is not None}
    return GammaCdf.read({"kind": "gamma-cdf", **keys}).in_memory()
