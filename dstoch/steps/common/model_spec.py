"""The part that steps which simulate a model have in common, and the table of models."""

from collections.abc import Callable
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, Field, SerializeAsAny, ValidationInfo, model_validator

from dstoch.core.errors import locate_errors
from dstoch.core.statistic import Statistic
from dstoch.engine.blocks import Arrays, Blocks, KeptVariable, R
from dstoch.inputs.spec import read_tagged
from dstoch.steps.models.corrosion import Corrosion
from dstoch.steps.models.events import Events
from dstoch.steps.models.gamma import Gamma
from dstoch.steps.models.model import Model, Parameters
from dstoch.steps.models.python import Python
from dstoch.steps.parameters import ParameterStep
from dstoch.steps.result import variable_attrs

MODELS: dict[str, type[Model]] = {
    "corrosion": Corrosion,
    "events": Events,
    "gamma": Gamma,
    "python": Python,
}


def _read_model(table: Any, info: ValidationInfo) -> Model:
    return read_tagged(table, "type", MODELS, info.context)


class ModelStep(ParameterStep):
    model: Annotated[Model, BeforeValidator(_read_model), SerializeAsAny()] = Field(
        examples=['{ type = "corrosion", lattice = [100, 100] }']
    )

    @model_validator(mode="after")
    def _has_its_parameters(self) -> Self:
        self.check_parameters()
        return self

    def check_parameters(self) -> None:
        with locate_errors("parameters"):
            self.model.check_parameters(self.parameters)

    def first_parameters(self) -> Parameters:
        """Return a value for every parameter of the model."""
        return self.parameters

    def try_model(self, parameters: Parameters, times: ArrayLike) -> None:
        """Learn the model's outputs. A validator calls this once the times are known."""
        self.__dict__["model"] = self.model.tried(parameters, np.array(times, np.float64))

    def holds_the_gil(self) -> bool:
        return self.model.holds_the_gil()

    def runs(
        self,
        count: int,
        columns: int,
        compute: Callable[[range], Arrays],
        statistic: Statistic[R],
        *,
        along: str | None,
    ) -> Blocks[R]:
        """Describe replications whose outputs have `columns` columns. They are kept if `along` names that dimension."""
        kept = {
            name: KeptVariable({along: columns}, variable_attrs(output.description, output.units))
            for name, output in self.model.outputs().items()
            if along
        }
        return Blocks("replication", count, self.model.block_length(columns), compute, statistic, kept)
