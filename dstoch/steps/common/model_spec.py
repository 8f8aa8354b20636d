"""The keys that every step which simulates a model has, and the table of models."""

from collections.abc import Callable
from functools import partial
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, Field, SerializeAsAny

from dstoch.core.errors import locate_errors
from dstoch.core.statistic import Statistic
from dstoch.engine.blocks import Arrays, Blocks, KeptVariable, R
from dstoch.inputs.spec import read_tagged
from dstoch.steps.common.fits import ParametersSpec
from dstoch.steps.models.corrosion import Corrosion
from dstoch.steps.models.events import Events
from dstoch.steps.models.gamma import Gamma
from dstoch.steps.models.model import Model, Parameters
from dstoch.steps.models.python import Python
from dstoch.steps.result import Variable, variable_attrs

MODELS: dict[str, type[Model]] = {"corrosion": Corrosion, "events": Events, "gamma": Gamma, "python": Python}
_AnyModel = Annotated[Model, BeforeValidator(partial(read_tagged, tag="type", choices=MODELS)), SerializeAsAny()]


class ModelSpec(ParametersSpec):
    """The keys of a step that simulates a model."""

    model: _AnyModel = Field(examples=['{ type = "corrosion", lattice = [100, 100] }'])
    """The stochastic model. Its `type` says which other keys it has."""

    def check(self) -> None:
        super().check()
        self.check_parameters()

    def check_parameters(self) -> None:
        with locate_errors("parameters"):
            self.model.check_parameters(self.parameters)

    def try_model(self, parameters: Parameters, times: ArrayLike) -> None:
        """Learn the model's outputs, as the last part of reading it. `check` calls this once the times are known."""
        self.__dict__["model"] = self.model.tried(parameters, np.array(times, np.float64))


def kept_runs(dim: str) -> Variable:
    """Return the entry for a model's kept runs in a kind's table of variables."""
    return Variable(f"replication {dim}", "{description}", "{units}", "each output of the model in every run")


def model_blocks(
    model: Model, runs: int, width: int, compute: Callable[[range], Arrays], statistic: Statistic[R], along: str | None
) -> Blocks[R]:
    """Describe so many `runs`, whose outputs have `width` columns. They are kept if `along` names that dimension."""
    kept = {
        name: KeptVariable({along: width}, variable_attrs(output.description, output.units))
        for name, output in model.outputs().items()
        if along
    }
    return Blocks("replication", runs, model.block_length(width), compute, statistic, kept)
