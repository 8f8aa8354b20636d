"""The part that steps which simulate a model have in common, and the table of models."""

from collections.abc import Sequence
from functools import partial
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, Field, SerializeAsAny, ValidationInfo, model_validator

from dstoch.core.errors import located
from dstoch.core.statistic import Statistic
from dstoch.engine.blocks import Blocks, Kept, R
from dstoch.steps.keys import Replications, read_tagged
from dstoch.steps.models.corrosion import Corrosion
from dstoch.steps.models.events import Events
from dstoch.steps.models.model import Model, Parameters
from dstoch.steps.models.python import Python
from dstoch.steps.parameters import ParameterStep
from dstoch.steps.step import described

MODELS: dict[str, type[Model]] = {
    "corrosion": Corrosion,
    "events": Events,
    "python": Python,
}


def _read_model(table: Any, info: ValidationInfo) -> Model:
    return read_tagged(table, "type", MODELS, info.context)


class ModelStep(ParameterStep):
    model: Annotated[Model, BeforeValidator(_read_model), SerializeAsAny()] = Field(
        examples=['{ type = "corrosion", lattice = [100, 100] }']
    )
    replications: Replications = Field(examples=["10_000"])

    @model_validator(mode="after")
    def _check_parameters(self) -> Self:
        with located("parameters"):
            self.model.check_parameters(self.parameters)
        return self

    def try_model(self, parameters: Parameters, times: ArrayLike) -> None:
        """Learn the model's outputs. A validator calls this once the times are known."""
        self.__dict__["model"] = self.model.tried(parameters, np.array(times, np.float64))

    def holds_the_gil(self) -> bool:
        return self.model.holds_the_gil()

    def runs(self, times: Sequence[float], statistic: Statistic[R], *, keep_along: str | None) -> Blocks[R]:
        """Describe the replications at `times`. They are kept if `keep_along` names a dimension for those times."""
        kept = {
            name: Kept({keep_along: len(times)}, described(output.description, output.units))
            for name, output in self.model.outputs().items()
            if keep_along
        }
        compute = partial(self.model.simulate, self.parameters, np.array(times), self.seed)
        return Blocks("replication", self.replications, self.model.block_length(len(times)), compute, statistic, kept)
