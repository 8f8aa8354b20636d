"""Tables of keys, checked by pydantic, whose faults become one InputError that names the key and the fix."""

import json
import math
import os
import re
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Annotated, Any, Self, TypeVar, cast

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

from dstoch.core.errors import InputError, closest_name, locate_errors, suggest
from dstoch.core.expression import parse
from dstoch.inputs.passwords import redact_passwords

MAX_REPLICATIONS = 10**12
MAX_TIMES = 10_000
LATEST_TIME = 1e100

K = TypeVar("K", bound="Spec")


if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)


class _SpecType(ModelMetaclass):
    def __call__(cls, **keys: Any) -> Any:
        """Give `Corrosion(lattice=...)` in Python the same messages as a pipeline."""
        return cast("type[Spec]", cls).read(keys)


class Spec(BaseModel, metaclass=_SpecType):
    """A field's first example is shown when the field is missing."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @classmethod
    def read(cls, table: Any, context: Mapping[str, Any] | None = None) -> Self:
        try:
            return cls.model_validate(table, context=context)
        except ValidationError as error:
            raise _first_fault(error) from None

    @model_validator(mode="before")
    @classmethod
    def _check_names(cls, table: Any) -> Any:
        if isinstance(table, cls):
            return table
        require_table(table)
        for key in table:
            if key not in cls.model_fields:
                raise InputError(f"unknown key. {suggest(key, cls.model_fields)}", str(key))
        for key, field in cls.model_fields.items():
            if field.is_required() and key not in table:
                example = f", such as {key} = {field.examples[0]}" if field.examples else ""
                raise InputError(f"is missing. Add it{example}.", key)
        return dict(table)


def _first_fault(error: ValidationError) -> InputError:
    fault = error.errors()[0]
    place = [part for part in fault["loc"] if part != "[key]"]
    cause = fault.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        return cause if cause.step else InputError(cause.problem, *place, *cause.key)
    wanted = fault["msg"].replace("Input should", "must").replace("'", '"').replace("a valid ", "a ")
    wanted = (
        wanted.replace("a dictionary", "a table").replace("a tuple", "a list").replace("a boolean", "true or false")
    )
    return InputError(f"{wanted}, not {spelt(fault['input'])}.", *place)


def spelt(value: Any) -> str:
    """Write a value much as a pipeline file would, briefly."""
    try:
        text = repr(value) if type(value) is float else json.dumps(value, default=str, ensure_ascii=False)
    except (TypeError, ValueError):
        text = f"this {type(value).__name__}"
    text = redact_passwords(text)
    return text if len(text) <= 60 else f"{text[:57]}..."


def require_table(value: Any) -> None:
    if not isinstance(value, Mapping):
        raise InputError(f"must be a table of keys, such as {{ key = value }}, not {spelt(value)}.")


def key_path(dotted: str) -> list[str]:
    """Split a dotted key. As in TOML, a part in quotes may itself have dots."""
    parts = re.findall(r"""(?:^|\.)\s*("[^"]*"(?=\s*(?:\.|$))|'[^']*'(?=\s*(?:\.|$))|[^.]*)""", dotted)
    return [part.strip().strip("\"'") for part in parts]


def replaced(table: Any, path: Sequence[str], value: Any) -> Any:
    """Return a copy with one value replaced. The caller's dict stays as it was."""
    if not path:
        return value
    if isinstance(table, Spec):
        table = table.model_dump()
    if not isinstance(table, Mapping):
        raise InputError(f'cannot set "{path[0]}" inside a value that is not a table. Set the whole value.')
    inner = table.get(path[0], {})
    if path[0] == "components" and path[1:] and isinstance(inner, str | os.PathLike):
        inner = {"data": inner}  # the form in which entries can stand beside a table
    return {**table, path[0]: replaced(inner, path[1:], value)}


def read_tagged(table: Any, tag: str, choices: Mapping[str, type[K]], context: Mapping[str, Any] | None = None) -> K:
    """Read a table as the class that its key `tag` names."""
    if isinstance(table, tuple(choices.values())):
        return cast(K, table)
    return choices[read_tag(table, tag, choices)].read(table, context)


def read_tag(table: Any, tag: str, choices: Collection[str]) -> str:
    """Return the choice that a table's key `tag` makes."""
    require_table(table)
    if tag not in table:
        for key in table:
            if closest_name(key, [tag]):
                raise InputError(f"unknown key. {suggest(key, [tag])}", str(key))
        raise InputError(f"is missing. Add it, with one of: {', '.join(choices)}.", tag)
    if not isinstance(table[tag], str) or table[tag] not in choices:
        raise InputError(f"{spelt(table[tag])} is unknown. {suggest(table[tag], choices)}", tag)
    return str(table[tag])


def number(value: Any, *, low: float = -math.inf, high: float = math.inf, exclusive: bool = False) -> float:
    """Check a finite number. With `exclusive` it may not equal a limit."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"must be a number{', without quotes' * isinstance(value, str)}, not {spelt(value)}.")
    if not abs(value) < 10**308:  # type: ignore[operator]
        raise InputError(f"must be a finite number, not {spelt(value)}.")
    x = float(value)
    if x < low or (exclusive and x == low):
        raise InputError(f"must be {f'above {low:,}' if exclusive else f'{low:,} or more'}, not {value}.")
    if x > high or (exclusive and x == high):
        raise InputError(f"must be {f'below {high:,}' if exclusive else f'at most {high:,}'}, not {value}.")
    return x


def whole(value: Any, *, low: int, high: int) -> int:
    """Check a whole number, which may be written as 1e6."""
    if not number(value, low=low, high=high).is_integer():
        raise InputError(f"must be a whole number, not {value}.")
    return int(value)


def listed(values: Any) -> list[Any]:
    if isinstance(values, str | Mapping) or not (isinstance(values, list | tuple | range) or np.ndim(values) == 1):
        raise InputError(f"must be a list in square brackets, not {spelt(values)}.")
    return list(values)


def ascending(values: Any, *, most: int = MAX_TIMES, **limits: Any) -> tuple[float, ...]:
    """Check a list of ascending numbers, or expand { start, stop, step } into one."""
    items = _Range.read(values).points(most) if isinstance(values, Mapping) else listed(values)
    if not 1 <= len(items) <= most:
        raise InputError(f"must have between 1 and {most:,} values, not {len(items):,}.")
    checked: list[float] = []
    for index, item in enumerate(items):
        with locate_errors(index):
            checked.append(number(item, **limits))
            if index and checked[-1] <= checked[-2]:
                raise InputError(f"{item} follows {items[index - 1]}. List each value once, in ascending order.")
    return tuple(checked)


def formula(value: Any) -> str:
    """Check an expression, or a number that stands for one. `parse` gives its tree."""
    text = " ".join(value.split()) if isinstance(value, str) else repr(number(value))
    parse(text)
    return text


Formula = Annotated[str, BeforeValidator(formula)]
Number = Annotated[float, BeforeValidator(number)]
NotNegative = Annotated[float, BeforeValidator(partial(number, low=0))]
Positive = Annotated[float, BeforeValidator(partial(number, low=0, exclusive=True))]
Seed = Annotated[int, BeforeValidator(partial(whole, low=0, high=2**128))]
Replications = Annotated[int, BeforeValidator(partial(whole, low=1, high=MAX_REPLICATIONS))]
SomeReplications = Annotated[int, BeforeValidator(partial(whole, low=2, high=MAX_REPLICATIONS))]
Confidence = Annotated[float, BeforeValidator(partial(number, low=0.5, high=1, exclusive=True))]
Times = Annotated[tuple[float, ...], BeforeValidator(partial(ascending, low=0, high=LATEST_TIME))]
Levels = Annotated[tuple[float, ...], BeforeValidator(partial(ascending, low=0, high=1, exclusive=True))]


class _Range(Spec):
    start: Number
    stop: Number
    step: Positive

    def points(self, most: int) -> list[float]:
        """Return start, start + step, ... up to and including stop."""
        steps = (self.stop - self.start) / self.step + 1e-9
        if not 0 <= steps < most:
            raise InputError(f"must give between 1 and {most:,} values. Check its start, stop and step.")
        return [float(f"{self.start + i * self.step:.15g}") for i in range(int(steps) + 1)]
