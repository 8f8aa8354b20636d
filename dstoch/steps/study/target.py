"""A step that goes on until a result is as precise as asked."""

import math
import operator
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import xarray as xr
from pydantic import Field

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError, locate_errors, suggest
from dstoch.core.wording import format_rough
from dstoch.engine.blocks import Blocks, Work, WorkInMemory
from dstoch.steps.keys import Positive, SomeReplications, Spec, spelt
from dstoch.steps.step import Covers
from dstoch.steps.study.sweep import Swept
from dstoch.steps.study.uncertainty import OF_THE_DRAWS
from dstoch.steps.study.wrapper import Wrapper

FEWEST = 1000  # from fewer, a standard error is too uncertain to stop on
_MARGIN = 1.05
_MIN_GROWTH, _MAX_GROWTH = 1.1, 8


class Target(Spec):
    variable: str = Field(examples=['"downtime_mean"'])
    se: Positive = Field(examples=["0.01"])
    max_replications: SomeReplications = Field(examples=["10_000_000"])
    at: dict[str, float | str] = Field(default_factory=dict)

    def error_in(self, result: xr.Dataset) -> float:
        """Return the greatest standard error among the chosen values, or inf if the runs do not show one."""
        values, errors = self.chosen(result)
        return float(np.nan_to_num(errors, nan=np.inf)[~np.isnan(values)].max(initial=0)) or math.inf

    def chosen(self, result: xr.Dataset, *, by_label: bool = True) -> tuple[Floats, Floats]:
        """Return the values that the target is for, and their standard errors."""
        known = [str(name) for name in result.data_vars if f"{name}_se" in result]
        if self.variable not in known:
            advice = suggest(mean if (mean := f"{self.variable}_mean") in known else self.variable, known)
            problem = f'the result has no "{self.variable}" with a standard error. {advice}'
            raise InputError(problem, "variable")
        values, errors = result[self.variable], result[f"{self.variable}_se"]
        for dim, label in self.at.items():
            if dim not in errors.dims:
                raise InputError(
                    f"{self.variable} has no such dimension. {suggest(dim, map(str, errors.dims))}", "at", dim
                )
            if not by_label:
                continue
            if label not in (labels := errors[dim].values.tolist()):
                raise _no_label(dim, label, labels)
            values, errors = (array.isel({dim: labels.index(label)}) for array in (values, errors))
        return values.values, errors.values


def _no_label(dim: str, label: Any, labels: Sequence[Any]) -> InputError:
    return InputError(f"there is no {spelt(label)}. {suggest('', map(spelt, labels))}", "at", dim)


class Targeted(Wrapper):
    """Each round's size follows from the standard error of the one before, so only the seed decides where it stops.

    The inner step is at the ceiling.
    """

    target: Target

    def checked(self) -> Self:
        """Refuse a target that the result will not have. Two runs in memory show what it will."""
        target, faults = self.target, list[InputError]()
        if target.variable in OF_THE_DRAWS:
            advice = "Raise uncertainty.draws, and aim at another variable."
            raise InputError(f"more replications would not make it more precise. {advice}", "target", "variable")
        for dim, axis in self._inner.axes.items() if isinstance(self._inner, Swept) else ():
            if dim in target.at and target.at[dim] not in axis.labels:
                with locate_errors("target"):
                    raise _no_label(dim, target.at[dim], axis.labels)
        steps = self._inner.only_at(target.at) if isinstance(self._inner, Swept) else [self.unwrapped()]
        kind = type(self.unwrapped())
        few = {"replications": 2, **({"surfaces": ()} if "surfaces" in kind.model_fields else {})}
        for step in steps:
            try:
                result = step.changed(**few).compute(WorkInMemory())
            except InputError:  # such as from so few runs
                return self
            try:
                with locate_errors("target"):
                    target.chosen(result, by_label=not kind.takes_runs_as)  # its data may be stand-ins
                return self
            except InputError as error:
                faults.append(error)
        raise faults[0]

    def settings(self, *, defaults: bool = True) -> dict[str, Any]:
        settings = {key: value for key, value in super().settings(defaults=defaults).items() if key != "replications"}
        return settings | {"target": self.target.model_dump(mode="json")}

    def extendable_keys(self) -> dict[str, Covers]:
        return super().extendable_keys() | {"target.se": operator.le, "target.max_replications": operator.ge}

    def filled(self, attrs: Mapping[str, Any]) -> list[Blocks[Any]]:
        return self._inner.changed(replications=attrs["replications"]).blocks()

    def remarks(self) -> list[str]:
        return [*super().remarks(), f"it stops at its target, or at {self.target.max_replications:,} replications."]

    def _whole_blocks(self, count: float) -> int:
        """A round that ended inside a block would have to compute it again."""
        length = self.unwrapped().blocks()[0].length
        return min(math.ceil(count / length) * length, self.target.max_replications)

    def compute(self, work: Work) -> xr.Dataset:
        target, count = self.target, self._whole_blocks(FEWEST)
        while True:
            result = self._inner.changed(replications=count).compute(work)
            with locate_errors("target"):
                error = target.error_in(result)
            if error <= target.se or count == target.max_replications:
                break
            wanted = _MARGIN * min(error / target.se, _MAX_GROWTH) ** 2
            count = self._whole_blocks(count * min(max(wanted, _MIN_GROWTH), _MAX_GROWTH))
        warnings = result.attrs["warnings"].splitlines()
        if error > target.se:
            found = "the runs show no standard error"
            if error < math.inf:
                needed = format_rough(count * min(error / target.se, 1e100) ** 2)
                found = f"the standard error is {error:.3g}, and {target.se:g} would need about {needed}"
            warnings.append(f"The target for {target.variable} was not met in {count:,} replications: {found}.")
        return result.assign_attrs(warnings="\n".join(warnings), target_met=int(error <= target.se))
