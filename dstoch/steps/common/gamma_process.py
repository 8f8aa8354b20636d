"""What the gamma model and the gamma steps share: a shape, a rate and their parameters."""

from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING

from pydantic import Field

from dstoch.core.errors import InputError, suggest
from dstoch.engine.blocks import TaskBatch, Work
from dstoch.inputs.spec import Spec
from dstoch.inputs.values import Formula
from dstoch.methods.gamma.forms import TIME, parameter_names
from dstoch.methods.gamma.tasks import TaskMap

if TYPE_CHECKING:
    from dstoch.methods.gamma.process import Process


class ProcessSpec(Spec):
    """The keys that define an extended gamma process."""

    shape: Formula = Field(examples=['"2 * t"'])
    """The shape function, as an expression in the time t and in parameters. It must be continuous and never fall."""
    rate: Formula = Field(examples=['"(t + 1)**2"'])
    """The rate, as an expression in the time t and in parameters. It must be positive and finite after t = 0."""

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return parameter_names(self.shape, self.rate)

    def refuse_unused(self, names: Collection[str]) -> None:
        """Refuse any name that is not a parameter of the shape or the rate."""
        for name in names:
            if name == TIME:
                raise InputError("is the name of time, not of a parameter. Remove it.", name)
            if name not in self.parameter_names:
                advice = suggest(name, self.parameter_names, "Remove it, or use it.")
                raise InputError(f"neither the shape nor the rate uses this parameter. {advice}", name)

    def require_values(self, parameters: Mapping[str, float]) -> None:
        """Refuse parameters that are not exactly those of the shape and the rate."""
        self.refuse_unused(parameters)
        for name in self.parameter_names:
            if name not in parameters:
                advice = "Add it, or write t for time."
                raise InputError(f'the shape or the rate uses "{name}", which has no value. {advice}')

    def refuse_keys_of_other_methods(self, method: str, methods_by_key: Mapping[str, Sequence[str]]) -> None:
        """Refuse a key that is set although the chosen method does not use it."""
        for key, methods in methods_by_key.items():
            if method not in methods and getattr(self, key) not in (None, False):
                wanted = " or ".join(f'"{name}"' for name in methods)
                raise InputError(f'means nothing to the method "{method}". Remove it, or set method = {wanted}.', key)

    def process(self, parameters: Mapping[str, float], start: float, end: float) -> "Process":
        """Return the process, or refuse a shape or a rate that is not valid between the two times."""
        from dstoch.methods.gamma.process import Process

        process = Process.of(self.shape, self.rate, parameters)
        process.check(start, end)
        return process


def task_map(work: Work) -> TaskMap:
    """Return the function through which the numerical methods hand their tasks to the engine."""
    return lambda unit, function, items: list(work.map(TaskBatch(unit, function, items)))
