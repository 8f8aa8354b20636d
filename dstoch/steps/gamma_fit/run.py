"""The `gamma-fit` step: a gamma process from inspections, and when each unit will pass a threshold."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pydantic import Field, PrivateAttr, ValidationInfo, model_validator

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError, locate_errors, some_of
from dstoch.core.expression import parse
from dstoch.core.wording import NO_UNIT, format_count
from dstoch.engine.blocks import Blocks, TaskBatch, Work
from dstoch.engine.estimate import TrialWork
from dstoch.inputs.values import Confidence, Formula, Number, Positive, Probabilities, Times
from dstoch.methods.gamma.forms import TIME, positive_names
from dstoch.methods.gamma.inspections import Inspections
from dstoch.steps.common.data import DataSpec, data_digest
from dstoch.steps.common.gamma_process import ProcessKeys, in_waves
from dstoch.steps.common.spread import QUANTILES
from dstoch.steps.gamma_fit.fitted import fitted_path, reading_variables
from dstoch.steps.gamma_fit.readings import doubtful_starts, read_inspections
from dstoch.steps.gamma_fit.summary import fit_answers
from dstoch.steps.parameters import ParameterStep
from dstoch.steps.result import variable_attrs
from dstoch.steps.summary import Table

if TYPE_CHECKING:
    from dstoch.fitting.profile import Profile
    from dstoch.methods.gamma.likelihood import GammaLikelihood
    from dstoch.steps.gamma_fit.life import Lives

MAX_PARAMETERS = 12


class GammaFit(ProcessKeys, DataSpec, ParameterStep):
    """`parameters` are held at their values. Every other name but t is estimated."""

    is_a_fit = True
    takes_runs_as = "levels"
    growing = ()

    kind: Literal["gamma-fit"]
    shape: Formula = Field(examples=['"c * t"'])
    rate: Formula = Field(examples=['"b"'])
    start: dict[str, Number] = Field(default_factory=dict)
    resolution: Positive | None = None
    confidence: Confidence = 0.95
    threshold: Number | None = None
    times: Times | None = None
    quantiles: Probabilities = QUANTILES

    _inspections: Inspections = PrivateAttr()

    @property
    def _free(self) -> list[str]:
        return [name for name in self.parameter_names if name not in self.parameters]

    @model_validator(mode="after")
    def _check_names_and_data(self, info: ValidationInfo) -> Self:
        self._check_parameters()
        table = self.table(["unit", "time", "value"], [], info)
        with locate_errors("data"):
            self._inspections = read_inspections(table, self.resolution or 0.0)
            if (count := len(self._inspections.increments)) < len(self._free):
                raise InputError(
                    f"{table.source} has {format_count(count, 'increment')}, too few to estimate "
                    f"{some_of(self._free)}. Add readings, or hold some values with parameters."
                )
        if self.threshold is None and self.times:
            raise InputError("are those of life_cdf, which needs a threshold. Add one, or remove them.", "times")
        if self.threshold is not None and self.threshold <= (level := self._inspections.first_level.mean()):
            raise InputError(f"must be above the units' mean starting level, {level:.6g}.", "threshold")
        return self

    def _check_parameters(self) -> None:
        if TIME not in parse(self.shape).names:
            raise InputError('does not depend on t, so nothing would wear. Write it as in "c * t".', "shape")
        for key, values in (("parameters", self.parameters), ("start", self.start)):
            with locate_errors(key):
                self.refuse_unused(values)
        for name, value in self.start.items():
            if name in self.parameters:
                raise InputError("is also in parameters, which holds it fixed. Remove one of the two.", "start", name)
            if value <= 0 and name in positive_names(self.shape, self.rate):
                raise InputError(f"must be above 0 in this shape and rate, not {value:g}.", "start", name)
        if len(self._free) > MAX_PARAMETERS:
            raise InputError(f"at most {MAX_PARAMETERS} parameters can be estimated. Hold some with parameters.")

    def settings(self, *, defaults: bool = True) -> dict[str, Any]:
        units, data = self._inspections, self._inspections.increments
        of_units = data_digest(units.units, units.first_level, units.last_level, units.last_time).partition(", ")[2]
        digest = f"{data_digest(data.start, data.end, data.size).replace('row', 'increment')}, units {of_units}"
        return super().settings(defaults=defaults) | {"data": digest}

    def blocks(self) -> list[Blocks[Any]]:
        return []

    def rough_life(self) -> float:
        """Return the age at which wear at the mean pace would reach the threshold."""
        data, start = self._inspections.increments, float(self._inspections.first_level.mean())
        return ((self.threshold or 0) - start) * float((data.end - data.start).sum() / abs(data.size).sum())

    def parameter_starts(self) -> dict[str, float]:
        likelihood = self._likelihood()
        return likelihood.parameters(self._starts(likelihood)[0])

    def estimate_cost(self, trial: TrialWork) -> None:
        from dstoch.methods.gamma.fit import maximise_from, profile_parameter

        likelihood = self._likelihood()
        estimate = (starts := self._starts(likelihood))[0]
        if self._free:
            estimate = trial.map(TaskBatch("start", partial(maximise_from, likelihood), starts))[0]["estimate"]
            tasks = [{"axis": 0, "from": estimate, "others": []}] * len(self._free)
            trial.map(TaskBatch("profile", partial(profile_parameter, likelihood, self.confidence), tasks))
        if self.threshold is not None:
            trial.map(self._lives(likelihood, estimate, self.threshold).wave())

    def compute(self, work: Work) -> xr.Dataset:
        from dstoch.methods.gamma.fit import fit_process

        likelihood = self._likelihood()
        found = fit_process(likelihood, self._starts(likelihood), self.confidence, in_waves(work))
        variables = self._estimates(likelihood, found) | reading_variables(self._inspections, self.time_unit)
        warnings, horizon = self._warnings(likelihood, found), float(self._inspections.last_time.max())
        if self.threshold is not None:
            lives = self._lives(likelihood, found.estimate, self.threshold)
            more, cautions = lives.result(work, self.times, found.covariance, self.confidence)
            variables, warnings = variables | more, warnings + cautions
            ends = more["life_quantile"][1]
            horizon = ends[np.isfinite(ends)].max(initial=horizon)
        level = float(self._inspections.first_level.mean())
        variables |= fitted_path(likelihood.process(found.estimate), level, horizon, self.time_unit)
        counts = {"units": len(self._inspections.units), "increments": len(likelihood.data)}
        about = {f"number_of_{name}": count for name, count in counts.items()} | {"confidence": self.confidence}
        return xr.Dataset(variables, attrs=self.result_attrs(warnings, shape=self.shape, rate=self.rate, **about))

    def _likelihood(self) -> "GammaLikelihood":
        from dstoch.methods.gamma.likelihood import GammaLikelihood

        return GammaLikelihood(self.shape, self.rate, self.parameters, self._inspections.increments)

    def _lives(self, likelihood: "GammaLikelihood", estimate: Floats, threshold: float) -> "Lives":
        from dstoch.steps.gamma_fit.life import Lives

        return Lives(likelihood, estimate, self._inspections, threshold, self.quantiles, self.time_unit)

    def _starts(self, likelihood: "GammaLikelihood") -> list[Floats]:
        from dstoch.methods.gamma.fit import find_starts

        if found := find_starts(likelihood, self.start):
            return found
        plain = [self.start.get(name, 1.0) for name in self._free]
        fault = likelihood.process(plain).find_fault(0.0, float(likelihood.data.end.max()))
        if fault and not self._free:
            raise fault.error()
        tried = some_of(f"{name} = {value:g}" for name, value in likelihood.parameters(plain).items())
        why = fault.summary() if fault else "some increment is impossible, as it is where the shape stays level"
        raise InputError(
            f"no values were found at which the readings have a likelihood. {f'With {tried}, ' * bool(tried)}{why}. "
            "Correct the shape or the rate, or give a better start."
        )

    def _estimates(self, likelihood: "GammaLikelihood", found: "Profile") -> dict[str, Any]:
        from dstoch.methods.gamma.fit import parameter_domains

        variables: dict[str, Any] = {
            "loglik": ((), found.loglik, variable_attrs("log likelihood of the increments")),
            "aic": ((), 2 * len(self._free) - 2 * found.loglik, variable_attrs("Akaike's criterion; lower is better")),
            "starting_level": (
                (),
                self._inspections.first_level.mean(),
                variable_attrs("units' mean at time 0", NO_UNIT),
            ),
        }
        labels: dict[str, list[str]] = {}
        if self._free:
            labels |= {"parameter": self._free, "other_parameter": self._free}
            signed = np.array([domain.exclusive for domain in parameter_domains(likelihood, found.estimate)], np.int8)
            variables |= {
                "estimate": ("parameter", found.estimate, variable_attrs("maximum-likelihood estimate", NO_UNIT)),
                "lower": ("parameter", found.lower, variable_attrs("lower profile-likelihood bound", NO_UNIT)),
                "upper": ("parameter", found.upper, variable_attrs("upper profile-likelihood bound", NO_UNIT)),
                "covariance": (tuple(labels), found.covariance, variable_attrs("covariance of the estimates", NO_UNIT)),
                "keeps_sign": ("parameter", signed, variable_attrs("1 if the parameter cannot pass through 0")),
            }
        if self.parameters:
            labels["held_parameter"] = list(self.parameters)
            held = np.array(list(self.parameters.values()))
            variables["held"] = ("held_parameter", held, variable_attrs("value that was not estimated", NO_UNIT))
        coords = {
            dim: (dim, np.array(names, object), variable_attrs("name of the parameter"))
            for dim, names in labels.items()
        }
        return variables | coords

    def _warnings(self, likelihood: "GammaLikelihood", found: "Profile") -> list[str]:
        from dstoch.methods.gamma.fit import early_wear_ratio, parameter_domains, unit_scatter

        warnings = doubtful_starts(self._inspections)
        bounds = zip(self._free, parameter_domains(likelihood, found.estimate), found.lower, found.upper, strict=True)
        if loose := [name for name, domain, low, high in bounds if low == domain.low or high == domain.high]:
            warnings.append(
                f"The readings set no limit on {some_of(loose)} in at least one direction, so that bound is open, and "
                "the others may be too narrow. Use a simpler form, or hold a value with parameters."
            )
        if np.isnan(found.covariance).any():
            warnings.append("Other values of the parameters fit as well, so the estimates have no covariance.")
        process = likelihood.process(found.estimate)
        pace, chance = early_wear_ratio(process, self._inspections)
        if chance < 1e-4 and not 0.5 < pace < 2:
            warnings.append(
                "Units with no reading at time 0 start at 0 then, but up to their first readings they wear "
                f"{pace:.2g} times as fast as their later readings suggest in this form. Check that time is the age "
                "and not a date, add any starting levels as readings at time 0, or try another form."
            )
        ratio, excess = unit_scatter(process, self._inspections)
        if math.isfinite(ratio) and ratio > 1.2 and excess > 5:
            warnings.append(
                f"The units' total wear scatters {ratio:.2g} times as widely as the fitted process allows. They seem "
                "to wear at rates of their own, so the bounds and any remaining lives are too confident."
            )
        return warnings

    @staticmethod
    def answers(result: xr.Dataset) -> list[Table]:
        return fit_answers(result)


def gamma_fit(
    data: Any,
    shape: str,
    rate: str | float,
    *,
    start: Mapping[str, float] | None = None,
    parameters: Mapping[str, float] | None = None,
    resolution: float | None = None,
    confidence: float = 0.95,
    threshold: float | None = None,
    times: ArrayLike | None = None,
    quantiles: Sequence[float] = QUANTILES,
    columns: Mapping[str, str] | None = None,
    decimal: Literal[".", ","] | None = None,
    time_unit: str = NO_UNIT,
) -> xr.Dataset:
    """Fit a gamma process to inspections, on this thread. The result has the same bits as the pipeline step's.

    `data` is a DataFrame, a dict of columns, a list of rows or the path of a CSV file, with `unit`, `time` and `value`.
    The names in `shape` and `rate` are estimated, but for t and those in `parameters`. The result holds `estimate`,
    `lower`, `upper`, `covariance` and `loglik`; with a `threshold`, also `life_cdf` and each unit's `remaining_life`.
    """
    keys = {key: value for key, value in locals().items() if value is not None}
    return GammaFit.read({"kind": "gamma-fit", **keys}).in_memory()
