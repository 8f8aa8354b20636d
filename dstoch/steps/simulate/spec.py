"""The keys of a `simulate` step."""

from typing import Annotated, ClassVar, Self

from pydantic import BeforeValidator, Field, StrictBool, model_validator

from dstoch.core.errors import InputError, locate_errors
from dstoch.inputs import values
from dstoch.inputs.spec import is_replacing
from dstoch.steps.common.model_spec import ModelSpec
from dstoch.steps.common.spread import QUANTILES
from dstoch.steps.contract import MORE_REPLICATIONS

MAX_SURFACES = 1000


def _check_surfaces(value: object) -> tuple[int, ...]:
    chosen = tuple(values.check_integer(item, low=0, high=values.MAX_REPLICATIONS) for item in values.check_list(value))
    if len(set(chosen)) < len(chosen) or len(chosen) > MAX_SURFACES:
        raise InputError(f"must list at most {MAX_SURFACES:,} replications, each of them once.")
    return chosen


def _begins_with(new: list[int], old: list[int]) -> bool:
    return new[: len(old)] == old


class SimulateSpec(ModelSpec):
    """Simulates a model, and gives the mean, the spread and the quantiles of its outputs over time."""

    extendable_keys: ClassVar = {**MORE_REPLICATIONS, "surfaces": _begins_with}

    replications: values.Replications = Field(examples=["10_000"])
    """How many runs to simulate."""
    times: values.Times = Field(examples=["[6, 8, 10]"])
    """The ascending times at which the outputs are recorded."""
    keep: StrictBool = True
    """Whether to store every run's outputs, and not only their summaries."""
    quantiles: values.Probabilities = QUANTILES
    """The levels of the quantiles to estimate."""
    surfaces: Annotated[tuple[int, ...], BeforeValidator(_check_surfaces), values.written_as("array")] = ()
    """The runs, counted from 0, whose whole lattice is stored. At most 1,000, and for the corrosion model only."""

    def check(self) -> None:
        super().check()
        self.try_model(self.parameters, self.times)
        if self.surfaces:
            with locate_errors("surfaces"):
                self.model.surface_variables(self.time_unit)

    @model_validator(mode="after")
    def _surfaces_exist(self) -> Self:
        # A target may stop short of a run whose surface was asked for. That surface is still a valid draw.
        if max(self.surfaces, default=0) >= self.replications and not is_replacing():
            problem = f"there is no replication {max(self.surfaces):,}. Choose from 0 to {self.replications - 1:,}."
            raise InputError(problem, "surfaces")
        return self
