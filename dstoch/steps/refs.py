"""References to other steps: `{ from = "STEP" }`.

A key that accepts a reference says so in its annotation. The step is first read with the `Ref` in that place. The
reference is then replaced by a value, and the spec is checked: before any work with a stand-in, and again with the real
value once the source has run. So `check` and `prepare` only see values.
"""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Annotated, ClassVar, Generic, Self, TypeVar

import numpy as np
from pydantic import BeforeValidator, Field, ValidatorFunctionWrapHandler, WrapValidator

from dstoch.core.errors import InputError
from dstoch.inputs.spec import KeyPath, Spec, format_value
from dstoch.inputs.values import written_as

if TYPE_CHECKING:
    from dstoch.steps.contract import StepSpec

T = TypeVar("T")


def _check_step_name(name: object) -> str:
    if not isinstance(name, str):
        raise InputError(f"must be the name of a step, in quotes, not {format_value(name)}.")
    return name


class Ref(Spec, Generic[T]):
    """A reference to another step. It asks that step for a `T`, and makes a key's value from it."""

    wants: ClassVar[type]  # T, by which the source's kind lists it among its `exports`
    refusal: ClassVar[str]  # for a source without one, completes the message: "fit" is a simulate step, which ...
    borrows: ClassVar[tuple[str, ...]] = ()  # the source's keys that the step takes over, unless it has its own

    step: Annotated[str, BeforeValidator(_check_step_name), written_as("string")] = Field(alias="from")
    """The step whose result is taken."""

    @abstractmethod
    def take(self, export: T, spec: "StepSpec") -> object:
        """Return the key's value. `spec` has the other keys of the step that refers."""

    def checked(self, export: T, spec: "StepSpec") -> Self:
        """Refuse a reference that its source cannot meet, and fill in any default that depends on the source."""
        return self

    def remark(self) -> str:
        """Return what to say in place of the step's own remarks, if those would describe a stand-in."""
        return ""

    def settings(self) -> dict[str, object]:
        """Return what the step's settings hold in place of the value."""
        return self.model_dump(mode="json", by_alias=True, exclude_none=True)


def or_reference(ref: type[Spec]) -> WrapValidator:
    """Annotate a key that also accepts a reference. It comes after the key's other validators."""
    return WrapValidator(partial(read_value_or_reference, ref))


def read_value_or_reference(ref: type[Spec], value: object, read_value: ValidatorFunctionWrapHandler) -> object:
    # A table of data may have a column called "from".
    is_reference = isinstance(value, Mapping) and "from" in value and np.ndim(value["from"]) == 0
    return ref.read(value) if is_reference or isinstance(value, ref) else read_value(value)


def find_references(value: object, path: KeyPath = ()) -> Iterator[tuple[KeyPath, Ref[object]]]:
    """Yield every reference in a spec, at any depth, with its place."""
    if isinstance(value, Ref):
        yield path, value
    elif isinstance(value, Spec | dict):
        for key, inner in (value.as_table() if isinstance(value, Spec) else value).items():
            yield from find_references(inner, (*path, key))
