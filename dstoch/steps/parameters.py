"""The `parameters` key, which may take another step's estimates."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import xarray as xr
from pydantic import Field, PrivateAttr, ValidationInfo, model_validator

from dstoch.core.errors import InputError, locate_errors
from dstoch.steps.keys import Number
from dstoch.steps.step import Step, source_step


class ParameterStep(Step):
    """`parameters = { from = "fit", q = 1 }` takes all that a step estimated or held, except q and any `start`.

    Until `given` has the source's result, its starts stand in. So nothing derived from the values may be kept.
    """

    parameters: dict[str, Number] = Field(default_factory=dict, validate_default=True)

    _source: str = PrivateAttr("")
    _taken: tuple[str, ...] = PrivateAttr(())

    @model_validator(mode="wrap")
    @classmethod
    def _stand_in(cls, table: Any, validate: Callable[[Any], Self], info: ValidationInfo) -> Self:
        own = table.get("parameters") if isinstance(table, Mapping) else None
        if not isinstance(own, Mapping) or "from" not in own:
            return validate(table)
        own, start = dict(own), table.get("start")
        with locate_errors("parameters"):
            offered = (source := source_step(name := own.pop("from"), info)).parameter_starts()
            if offered is None:
                raise InputError(f'"{name}" is a {source.kind} step, which estimates no parameters.', "from")
        settled = {*own, *(start if isinstance(start, Mapping) else ())}
        taken = {key: value for key, value in offered.items() if key not in settled}
        step = validate({**table, "parameters": taken | own})
        step._source, step._taken = name, tuple(taken)
        return step

    def given(self, results: Mapping[str, xr.Dataset]) -> Self:
        step = super().given(results)
        if not self._source:
            return step
        result, found = results[self._source], dict[str, float]()
        for name in {"estimate", "held"} & set(result.data_vars):
            found |= zip(result[result[name].dims[0]].values.tolist(), result[name].values.tolist(), strict=True)
        taken = {name: found[name] for name in self._taken if name in found}
        return step.model_copy(update={"parameters": self.parameters | taken})

    def settings(self, *, defaults: bool = True) -> dict[str, Any]:
        settings = super().settings(defaults=defaults)
        if self._source:
            own = {name: value for name, value in self.parameters.items() if name not in self._taken}
            settings["parameters"] = {"from": self._source, **own}
        return settings
