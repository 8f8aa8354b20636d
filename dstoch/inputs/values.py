"""The types that keys have: numbers within limits, lists, ranges and expressions.

A `check_` function takes whatever the user wrote, and returns it in one form or refuses it.
"""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Annotated, Literal, cast

import numpy as np
from pydantic import AfterValidator, BeforeValidator

from dstoch.core.errors import InputError, locate_errors
from dstoch.core.expression import parse
from dstoch.inputs.spec import Spec, format_value

MAX_REPLICATIONS = 10**12
MAX_TIMES = 10_000
MAX_TIME = 1e100

WrittenType = Literal["string", "number", "integer", "boolean", "array", "object", "date"]


@dataclass(frozen=True)
class WrittenAs:
    """An annotation that tells the schema and the reference which forms a key's own validator accepts."""

    types: tuple[WrittenType, ...]


def written_as(*types: WrittenType) -> WrittenAs:
    return WrittenAs(types)


IN_TIME = "in the step's unit of time"  # annotates a key, so that a sweep over it is labelled with that unit


def check_number(value: object, *, low: float = -math.inf, high: float = math.inf, exclusive: bool = False) -> float:
    """Check a finite number. With `exclusive` it may not equal a limit."""
    if isinstance(value, bool) or not isinstance(value, Real):
        wanted = "a number, without quotes" if isinstance(value, str) else "a number"
        raise InputError(f"must be {wanted}, not {format_value(value)}.")
    if not abs(value) < 10**308:  # type: ignore[operator]
        raise InputError(f"must be a finite number, not {format_value(value)}.")
    x = float(value)
    if x < low or (exclusive and x == low):
        raise InputError(f"must be {f'above {low:,}' if exclusive else f'{low:,} or more'}, not {value}.")
    if x > high or (exclusive and x == high):
        raise InputError(f"must be {f'below {high:,}' if exclusive else f'at most {high:,}'}, not {value}.")
    return x


def check_integer(value: object, *, low: int, high: int) -> int:
    """Check a whole number, which may be written as 1e6."""
    if not check_number(value, low=low, high=high).is_integer():
        raise InputError(f"must be a whole number, not {value}.")
    return int(cast(float, value))


def check_list(values: object) -> list[object]:
    is_sequence = isinstance(values, list | tuple | range) or np.ndim(cast(float, values)) == 1
    if isinstance(values, str | Mapping) or not is_sequence:
        raise InputError(f"must be a list in square brackets, not {format_value(values)}.")
    return list(cast(Iterable[object], values))


def check_ascending(
    values: object, *, most: int = MAX_TIMES, low: float = -math.inf, high: float = math.inf, exclusive: bool = False
) -> tuple[float, ...]:
    """Check a list of ascending numbers, or expand { start, stop, step } into one."""
    items = EvenSteps.read(values).points(most) if isinstance(values, Mapping) else check_list(values)
    if not 1 <= len(items) <= most:
        raise InputError(f"must have between 1 and {most:,} values, not {len(items):,}.")
    checked: list[float] = []
    for index, item in enumerate(items):
        with locate_errors(index):
            checked.append(check_number(item, low=low, high=high, exclusive=exclusive))
            if index and checked[-1] <= checked[-2]:
                raise InputError(f"{item} follows {items[index - 1]}. List each value once, in ascending order.")
    return tuple(checked)


def check_formula(value: object) -> str:
    """Check an expression, or a number that stands for one, and return its text."""
    text = " ".join(value.split()) if isinstance(value, str) else repr(check_number(value))
    parse(text)
    return text


def _check_time_unit(unit: str) -> str:
    # xarray would decode "days since ..." as dates.
    if not re.fullmatch(r"[\w ./-]{1,40}", unit) or "since" in unit:
        raise InputError(f'must be a short name such as "years", not {format_value(unit)}.')
    return unit


def within(low: float = -math.inf, high: float = math.inf, *, exclusive: bool = False) -> BeforeValidator:
    """Annotate a number with its limits, as in `Annotated[float, within(0, 1)]`."""
    return BeforeValidator(partial(check_number, low=low, high=high, exclusive=exclusive))


def integer_within(low: int, high: int) -> BeforeValidator:
    """Annotate a whole number with its limits."""
    return BeforeValidator(partial(check_integer, low=low, high=high))


def ascending_within(low: float, high: float, *, exclusive: bool = False) -> BeforeValidator:
    """Annotate a list of ascending numbers with their limits."""
    return BeforeValidator(partial(check_ascending, low=low, high=high, exclusive=exclusive))


Formula = Annotated[str, BeforeValidator(check_formula), written_as("string", "number")]
Number = Annotated[float, within()]
NotNegative = Annotated[float, within(0)]
Positive = Annotated[float, within(0, exclusive=True)]
Confidence = Annotated[float, within(0.5, 1, exclusive=True)]
Seed = Annotated[int, integer_within(0, 2**128)]
Replications = Annotated[int, integer_within(1, MAX_REPLICATIONS)]
SeveralReplications = Annotated[int, integer_within(2, MAX_REPLICATIONS)]
Times = Annotated[tuple[float, ...], ascending_within(0, MAX_TIME), IN_TIME]
Probabilities = Annotated[tuple[float, ...], ascending_within(0, 1, exclusive=True)]
TimeUnit = Annotated[str, AfterValidator(_check_time_unit)]


class EvenSteps(Spec):
    """Evenly spaced numbers, in place of a list."""

    start: Number
    """The first number."""
    stop: Number
    """The last number, if the steps reach it exactly."""
    step: Positive
    """The distance from one number to the next."""

    def points(self, most: int) -> list[float]:
        """Return start, start + step, ... up to and including stop."""
        steps = (self.stop - self.start) / self.step + 1e-9
        if not 0 <= steps < most:
            raise InputError(f"must give between 1 and {most:,} values. Check its start, stop and step.")
        return [float(f"{self.start + i * self.step:.15g}") for i in range(int(steps) + 1)]
