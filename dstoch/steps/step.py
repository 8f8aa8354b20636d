"""What every kind of step provides."""

import re
import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import xarray as xr
from pydantic import AfterValidator, PrivateAttr, ValidationInfo

from dstoch.core.errors import DstochWarning, InputError, locate_errors
from dstoch.core.wording import format_estimate
from dstoch.engine.blocks import Blocks, Work, WorkInMemory
from dstoch.engine.estimate import TrialWork
from dstoch.steps.headline import Headline, of_a_fit, single_numbers
from dstoch.steps.keys import Seed, Spec, spelt

NO_UNIT = "arbitrary"
BATCH, DEVIATION = "batch", " deviation"  # the dimension and the suffix of what a sweep pairs its points by

RunsAs = Literal["readings", "levels", "lives"]  # of every output; of one, as `value`; until one reaches a threshold
Covers = Callable[[Any, Any], bool]  # whether a key's new value asks for all that its old one did


def _check_time_unit(unit: str) -> str:
    # xarray would decode "days since ..." as dates.
    if not re.fullmatch(r"[\w ./-]{1,40}", unit) or "since" in unit:
        raise InputError(f'must be a short name such as "years", not {spelt(unit)}.')
    return unit


TimeUnit = Annotated[str, AfterValidator(_check_time_unit)]


class Answer(NamedTuple):
    """A table for people to read, with its numbers already rounded. Without a header, its rows are labelled values."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    ranked: bool = False  # whether the first rows matter most


class Step(Spec):
    """A validated step. A result carries its `kind`, and any `warnings`, as attributes."""

    # The keys whose values may grow without disturbing the stored blocks: a number may rise and a list lengthen.
    growing: ClassVar[tuple[str, ...]] = ("replications",)
    is_a_fit: ClassVar[bool] = False  # whether its result is an estimate from limited data
    takes_runs_as: ClassVar[RunsAs | None] = None  # if its `data` can be the runs of a simulate step
    takes_a_target: ClassVar[bool] = False  # whether it can run until a standard error is met

    kind: str
    seed: Seed = 0
    time_unit: TimeUnit = NO_UNIT

    _paired: bool = PrivateAttr(False)

    @abstractmethod
    def blocks(self) -> list[Blocks[Any]]:
        """Describe the work that `compute` fans out."""

    @abstractmethod
    def compute(self, work: Work) -> xr.Dataset:
        """Return the result, without the variables that the blocks keep."""

    @staticmethod
    @abstractmethod
    def answers(result: xr.Dataset) -> list[Answer]:
        """Pick from a result what a user wants to see first."""

    @staticmethod
    def headlines(result: xr.Dataset) -> Iterator[Headline]:
        """Name what a sweep compares its points by, the most telling first."""
        return of_a_fit(result) if "loglik" in result else single_numbers(result)

    def given(self, results: Mapping[str, xr.Dataset]) -> Self:
        """Return the step with its references filled in. `results` has each step that `source_step` was asked for."""
        return self

    def changed(self, **keys: Any) -> Self:
        """Return a copy with other values, which must be valid, for some keys."""
        return self.model_copy(update=keys)

    def paired_with(self, leader: "Step") -> Self:
        """Return a copy whose result also has its estimates' `deviations`, in the same batches as the leader's."""
        step = self.model_copy()
        step._paired = True
        return step

    def unwrapped(self) -> "Step":
        return self

    def filled(self, attrs: Mapping[str, Any]) -> list[Blocks[Any]]:
        """Describe the blocks behind the result that has these attributes."""
        return self.blocks()

    def extendable_keys(self) -> dict[str, Covers]:
        return dict.fromkeys(self.growing, _covers)

    def layout(self) -> str:
        """Return a text that changes when the step grows so that its kept arrays must be written anew."""
        return ""

    def estimate_cost(self, trial: TrialWork) -> None:
        """Do enough of the work to estimate its cost. References are not filled in."""
        self.compute(trial)

    def parameter_starts(self) -> dict[str, float] | None:
        """Return a stand-in for each parameter that `parameters = { from = ... }` takes from this step, if any."""
        return None

    def holds_the_gil(self) -> bool:
        """Say whether the work is Python code, which needs a process for each core."""
        return False

    def remarks(self) -> list[str]:
        """Return what is worth saying before any work starts."""
        return []

    def settings(self, *, defaults: bool = True) -> dict[str, Any]:
        """Return everything that the result depends on, as JSON."""
        return self.model_dump(mode="json", exclude_defaults=not defaults)

    def in_memory(self) -> xr.Dataset:
        """Compute the whole result on this thread, with no store."""
        work = WorkInMemory()
        result = self.compute(work)
        result = result.assign(work.variables) if work.variables else result
        for warning in result.attrs["warnings"].splitlines():
            warnings.warn(warning, DstochWarning, stacklevel=3)
        return result

    def result_attrs(self, warnings: Sequence[str], **others: str | float) -> dict[str, Any]:
        """Return a result's attributes. They are text and numbers only, which any netCDF format can hold."""
        return {"kind": self.kind, **others, "warnings": "\n".join(warnings)}

    def time_attrs(self, long_name: str = "time") -> dict[str, str]:
        return described(long_name, self.time_unit)


def _covers(new: Any, old: Any) -> bool:
    """Say whether a number is at least as high, or a list begins with the old one."""
    return new is not None and bool(new[: len(old)] == old if isinstance(new, list) else new >= old)


def source_step(name: Any, info: ValidationInfo) -> Step:
    """Return the validated step that a reference names, and make the step that is being read wait for its result."""
    if "step" not in (context := info.context or {}):
        raise InputError("only a pipeline has other steps to refer to. Pass the values themselves.", "from")
    with locate_errors("from"):
        if not isinstance(name, str):
            raise InputError(f"must be the name of a step, in quotes, not {spelt(name)}.")
    found: Step = context["step"](name)
    return found.unwrapped()


def described(long_name: str, units: str = "1") -> dict[str, str]:
    """Return a variable's attributes. A pure number has the units "1", as in the CF conventions."""
    return {"long_name": long_name, "units": units}


def estimate(name: str, dims: Any, value: Any, error: Any, attrs: dict[str, str]) -> dict[str, xr.Variable]:
    """Return a Monte Carlo estimate and its standard error as variables."""
    of_error = attrs | {"long_name": f"standard error of {name}"}
    return {name: xr.Variable(dims, value, attrs), f"{name}_se": xr.Variable(dims, error, of_error)}


def deviations(name: str, dims: Sequence[str], by_batch: Any) -> dict[str, xr.Variable]:
    """Return an estimate's deviations as a variable. Their squares add up, over the batches, to its variance."""
    return {f"{name}{DEVIATION}": xr.Variable((BATCH, *dims), by_batch)}


def heading(name: str, variable: xr.DataArray) -> str:
    units = variable.attrs.get("units", "1")
    return name if units in ("1", NO_UNIT) else f"{name} ({units})"


def rounded(result: xr.Dataset, name: str) -> list[str]:
    """Write each value of an estimate with its standard error."""
    pairs = zip(result[name].values.ravel(), result[f"{name}_se"].values.ravel(), strict=True)
    return [format_estimate(value, error) for value, error in pairs]
