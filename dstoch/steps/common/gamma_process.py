"""What the gamma model and the gamma steps share: a shape, a rate and their parameters."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from pydantic import Field

from dstoch.core.errors import InputError, suggest
from dstoch.engine.blocks import TaskBatch, Work
from dstoch.inputs.spec import Spec
from dstoch.inputs.values import Formula
from dstoch.methods.gamma.forms import TIME, parameter_names
from dstoch.methods.gamma.tasks import TaskMap

if TYPE_CHECKING:
    from dstoch.methods.gamma.process import Process


class ProcessKeys(Spec):
    shape: Formula = Field(examples=['"2 * t"'])
    rate: Formula = Field(examples=['"(t + 1)**2"'])

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return parameter_names(self.shape, self.rate)

    def refuse_unused(self, names: Collection[str]) -> None:
        for name in names:
            if name == TIME:
                raise InputError("is the name of time, not of a parameter. Remove it.", name)
            if name not in self.parameter_names:
                advice = suggest(name, self.parameter_names, "Remove it, or use it.")
                raise InputError(f"neither the shape nor the rate uses this parameter. {advice}", name)

    def require_values(self, parameters: Mapping[str, float]) -> None:
        self.refuse_unused(parameters)
        for name in self.parameter_names:
            if name not in parameters:
                raise InputError(
                    f'the shape or the rate uses "{name}", which has no value. Add it, or write t for time.'
                )

    def refuse_keys_of_other_methods(self, method: str, owners: Mapping[str, Sequence[str]]) -> None:
        for key, methods in owners.items():
            if method not in methods and getattr(self, key) not in (None, False):
                wanted = " or ".join(f'"{name}"' for name in methods)
                raise InputError(f'means nothing to the method "{method}". Remove it, or set method = {wanted}.', key)

    def process(self, parameters: Mapping[str, float], start: float, end: float) -> "Process":
        """Return the process, once it is known to be one between two times."""
        from dstoch.methods.gamma.process import Process

        process = Process.of(self.shape, self.rate, parameters)
        process.check(start, end)
        return process


def in_waves(work: Work) -> TaskMap:
    def each(unit: str, function: Callable[[Any], Any], items: Sequence[Any]) -> Sequence[Any]:
        return list(work.map(TaskBatch(unit, function, items)))

    return each
