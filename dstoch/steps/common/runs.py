"""A simulation's runs as another step's data, each run as one unit: `data = { from = "STEP" }`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Self

import numpy as np
from numpy.typing import ArrayLike

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError, suggest
from dstoch.inputs.values import Number, integer_within
from dstoch.steps.contract import StepSpec
from dstoch.steps.refs import Ref

if TYPE_CHECKING:
    import xarray as xr

MAX_READINGS = 10_000_000
_STAND_IN_UNITS = 20


@dataclass(frozen=True)
class Runs:
    """The runs of a model at some times, as a step exports them."""

    times: Floats
    outputs: Sequence[str]
    count: int
    are_kept: bool
    is_stand_in: bool  # whether the step has yet to run
    first: Callable[[int], Mapping[str, "Floats | xr.DataArray"]]
    """Each output of so many runs: a row a run, and a column a time. A stored one is read only as far as it is used."""


class ReadingsRef(Ref[Runs]):
    """Runs as readings, with the columns `unit` and `time` and a column for each output."""

    wants = Runs
    refusal = "has no runs of a model"

    units: Annotated[int, integer_within(1, MAX_READINGS)] | None = None
    """Take only the first so many runs."""
    output: str | None = None
    """Take only this output."""

    def checked(self, runs: Runs, spec: StepSpec) -> Self:
        if not runs.are_kept:
            raise InputError(f'"{self.step}" does not keep its runs. Remove its keep = false.', "from")
        if (units := self.units or runs.count) > runs.count:
            had = "has" if runs.is_stand_in else "met its target with"
            raise InputError(f'"{self.step}" {had} only {runs.count:,} replications.', "units")
        if units * len(runs.times) > MAX_READINGS:
            raise InputError(f"would give more than {MAX_READINGS:,} readings. Take fewer runs, as with units = 100.")
        if self.output is not None and self.output not in runs.outputs:
            raise InputError(f'"{self.step}" has no such output. {suggest(self.output, runs.outputs)}', "output")
        return self

    def take(self, runs: Runs, spec: StepSpec) -> dict[str, ArrayLike]:
        outputs = self._read(runs)
        units, columns = len(next(iter(outputs.values()))), {name: x.ravel() for name, x in outputs.items()}
        return {"unit": np.repeat(np.arange(units), len(runs.times)), "time": np.tile(runs.times, units), **columns}

    def remark(self) -> str:
        return f'its data are the runs of "{self.step}", each as a unit.'

    def _read(self, runs: Runs) -> dict[str, Floats]:
        units = self.units or runs.count
        outputs = runs.first(min(units, _STAND_IN_UNITS) if runs.is_stand_in else units)
        return {name: np.asarray(values) for name, values in outputs.items() if self.output in (None, name)}


class LevelsRef(ReadingsRef):
    """One output of the runs as readings of wear, with the columns `unit`, `time` and `value`."""

    def checked(self, runs: Runs, spec: StepSpec) -> Self:
        super().checked(runs, spec)
        if self.output is None and len(runs.outputs) > 1:
            raise InputError(f"is missing. This step takes one output. {suggest('', runs.outputs)}", "output")
        return self.replace({("output",): self.output or runs.outputs[0]})

    def take(self, runs: Runs, spec: StepSpec) -> dict[str, ArrayLike]:
        return {"value" if name == self.output else name: x for name, x in super().take(runs, spec).items()}


class LivesRef(LevelsRef):
    """The runs as lives, with the columns `lower` and `upper`."""

    threshold: Number | None = None
    """A unit has failed between the last of the times at which its output was below this, and the next."""

    def checked(self, runs: Runs, spec: StepSpec) -> Self:
        checked = super().checked(runs, spec)
        if self.threshold is None:
            raise InputError("is missing. A unit fails when its output reaches this level.", "threshold")
        return checked

    def take(self, runs: Runs, spec: StepSpec) -> dict[str, ArrayLike]:
        if runs.is_stand_in:  # a few runs might hold no failure
            ages = np.linspace(0.05, 1, _STAND_IN_UNITS) * (runs.times[-1] or 1)
            return {"lower": ages, "upper": ages}
        (levels,) = self._read(runs).values()
        reached = levels >= (self.threshold or 0.0)
        seen = np.where(reached.any(axis=1), reached.argmax(axis=1), len(runs.times))
        return {"lower": np.append(0, runs.times)[seen], "upper": np.append(runs.times, np.nan)[seen]}
