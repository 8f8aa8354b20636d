"""A target: a step that adds replications until an estimate is as precise as asked."""

import dataclasses
import math
import operator
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr
from pydantic import Field

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError, locate_errors, suggest
from dstoch.core.wording import format_rough
from dstoch.engine.blocks import Blocks, Work, WorkInMemory
from dstoch.inputs.spec import KeyPath, Spec, format_value, without
from dstoch.inputs.values import Positive, SeveralReplications
from dstoch.steps.contract import Extends, Job, Settings
from dstoch.steps.meta.sweep import Sweep
from dstoch.steps.meta.uncertainty import band_variables
from dstoch.steps.result import Result
from dstoch.steps.step import PlainStep, Sources, Step

MIN_REPLICATIONS = 1000  # from fewer, a standard error is too uncertain to stop on
_MARGIN = 1.05
_MIN_GROWTH, _MAX_GROWTH = 1.1, 8  # of the number of replications, from one round to the next


class TargetSpec(Spec):
    """The precision to run to, in place of a number of replications."""

    variable: str = Field(examples=['"downtime_mean"'])
    """The estimate whose standard error decides."""
    se: Positive = Field(examples=["0.01"])
    """The standard error to reach, in every value of the variable."""
    max_replications: SeveralReplications = Field(examples=["10_000_000"])
    """Where to stop if the target has not been met."""
    at: dict[str, float | str] = Field(default_factory=dict)
    """Picks some of the variable's values by their labels, such as `{ time = 14 }`."""

    def largest_error(self, result: xr.Dataset) -> float:
        """Return the greatest standard error among the chosen values, or inf if the runs do not show one."""
        values, errors = self.select(result)
        return float(np.nan_to_num(errors, nan=np.inf)[~np.isnan(values)].max(initial=0)) or math.inf

    def select(self, result: xr.Dataset, *, by_label: bool = True) -> tuple[Floats, Floats]:
        """Return the values that the target is for, and their standard errors."""
        known = [str(name) for name in result.data_vars if f"{name}_se" in result]
        if self.variable not in known:
            advice = suggest(mean if (mean := f"{self.variable}_mean") in known else self.variable, known)
            problem = f'the result has no "{self.variable}" with a standard error. {advice}'
            raise InputError(problem, "target", "variable")
        values, errors = result[self.variable], result[f"{self.variable}_se"]
        for dim, label in self.at.items():
            if dim not in errors.dims:
                problem = f"{self.variable} has no such dimension. {suggest(dim, map(str, errors.dims))}"
                raise InputError(problem, "target", "at", dim)
            if by_label:
                place = _find_label(dim, label, errors[dim].values.tolist())
                values, errors = values.isel({dim: place}), errors.isel({dim: place})
        return values.values, errors.values


def _find_label(dim: str, label: object, labels: Sequence[object]) -> int:
    if label not in labels:
        with locate_errors("target", "at", dim):
            raise InputError(f"there is no {format_value(label)}. {suggest('', map(format_value, labels))}")
    return labels.index(label)


@dataclasses.dataclass(frozen=True)
class Target(Step):
    """Runs a step in rounds of more and more replications.

    A round's size follows from the standard error of the round before, so only the seed decides where it stops.
    """

    inner: Step  # with `max_replications`
    spec: TargetSpec

    @classmethod
    def read(cls, inner: Step, spec: TargetSpec) -> Self:
        """Refuse a target that the result will not have. Two replications in memory show what it will have."""
        plain = inner.plain
        if spec.variable in band_variables(plain.kind):
            advice = "Raise uncertainty.draws, and aim at another variable."
            raise InputError(f"more replications would not make it more precise. {advice}", "target", "variable")
        trials: Sequence[Step] = [plain]
        if isinstance(inner, Sweep):
            for dim in spec.at.keys() & inner.axes.keys():
                _find_label(dim, spec.at[dim], inner.axes[dim].labels)
            trials = list(inner.select(spec.at))
        least = {(key,): type(plain.spec).model_fields[key].default for key in plain.extendable_keys()}
        has_real_labels = not any(link.ref.remark() for link in plain.links.values())  # data may be stand-ins
        refusals = []
        for trial in trials:  # in a sweep, one point that has the variable is enough
            try:
                result = trial.replace(least | {("replications",): 2}).job.run(WorkInMemory())
            except InputError:  # so few replications may not give a result
                return cls(inner, spec)
            try:
                spec.select(result.data, by_label=has_real_labels)
                return cls(inner, spec)
            except InputError as refusal:
                refusals.append(refusal)
        raise refusals[0]

    @property
    def points(self) -> Sequence[PlainStep]:
        return self.inner.points

    def replace(self, values: Mapping[KeyPath, object]) -> Self:
        return dataclasses.replace(self, inner=self.inner.replace(values))

    def resolve(self, sources: Sources) -> Self:
        return dataclasses.replace(self, inner=self.inner.resolve(sources))

    def settings(self, *, defaults: bool = True) -> Settings:
        settings = without(self.inner.settings(defaults=defaults), "replications")
        return settings | {"target": self.spec.model_dump(mode="json")}

    def extendable_keys(self) -> Mapping[str, Extends]:
        return {**self.inner.extendable_keys(), "target.se": operator.le, "target.max_replications": operator.ge}

    @cached_property
    def job(self) -> Job:
        job = self.inner.job
        remarks = [*job.remarks, f"it stops at its target, or at {self.spec.max_replications:,} replications."]
        return dataclasses.replace(
            job, run=self._run, estimate_cost=job.try_out, remarks=remarks, stored_blocks=self._stored_blocks
        )

    def _job_with(self, replications: int) -> Job:
        return self.inner.replace({("replications",): replications}).job

    def _stored_blocks(self, attrs: Mapping[str, Any]) -> Sequence[Blocks[Any]]:
        return self._job_with(attrs["replications"]).blocks

    def _whole_blocks(self, count: float) -> int:
        """Round up to whole blocks. A round that ended inside a block would have to compute it again."""
        length = self.plain.job.blocks[0].length
        return min(math.ceil(count / length) * length, self.spec.max_replications)

    def _run(self, work: Work) -> Result:
        target, count = self.spec, self._whole_blocks(MIN_REPLICATIONS)
        while True:
            result = self._job_with(count).run(work)
            error = target.largest_error(result.data)
            if error <= target.se:
                return result.extend({}, target_met=1)
            if count == target.max_replications:
                return result.extend({}, [_about_the_miss(target, count, error)], target_met=0)
            wanted = _MARGIN * min(error / target.se, _MAX_GROWTH) ** 2
            count = self._whole_blocks(count * min(max(wanted, _MIN_GROWTH), _MAX_GROWTH))


def _about_the_miss(target: TargetSpec, count: int, error: float) -> str:
    found = "the runs show no standard error"
    if error < math.inf:
        needed = format_rough(count * min(error / target.se, 1e100) ** 2)
        found = f"the standard error is {error:.3g}, and {target.se:g} would need about {needed}"
    return f"The target for {target.variable} was not met in {count:,} replications: {found}."
