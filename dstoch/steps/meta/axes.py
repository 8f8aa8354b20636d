"""The keys of a sweep: one axis for each of its dimensions."""

import itertools
import json
import math
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from numbers import Real
from typing import Annotated, get_args

from pydantic import BeforeValidator, Field

from dstoch.core.errors import InputError, locate_errors, suggest
from dstoch.inputs.spec import KeyPath, Keys, Spec, find_key, format_value, key_path, require_table, without
from dstoch.inputs.values import IN_TIME, check_ascending, check_list, written_as
from dstoch.steps.summary import format_label

MAX_POINTS = 1000

_DIMENSION = re.compile(r"[^\W\d_]\w{0,59}")
_TAKEN = ("time", "interval", "component", "measure", "quantile", "replication", "parameter", "unit", "batch", "x")
_PARAMETER_IN_TIME = re.compile(r"mean|sd|low|high|value|\w*scale|\w*shift")  # of a distribution of durations


def _check_values(values: object) -> list[object]:
    return list(check_ascending(values, most=MAX_POINTS)) if isinstance(values, Mapping) else check_list(values)


class Axis(Spec):
    """One dimension of a sweep: a key of the step, and the values to give it."""

    key: str = Field(examples=['"components.pump.repair.mean"'])
    """The dotted key to vary, without the step's name."""
    values: Annotated[list[object], BeforeValidator(_check_values), written_as("array", "object")] = Field(
        examples=["[1, 2, 4]"]
    )
    """A list of anything that the key takes, or `{ start, stop, step }`. Changes are measured from the first."""

    @cached_property
    def path(self) -> KeyPath:
        return key_path(self.key)

    @cached_property
    def labels(self) -> list[float] | list[str]:
        """Numbers label themselves. Otherwise every value is labelled by its text."""
        numbers = [float(x) for x in self.values if isinstance(x, Real) and not isinstance(x, bool)]
        if len(numbers) == len(self.values):
            return numbers
        return [x if isinstance(x, str) else json.dumps(x, default=str, ensure_ascii=False) for x in self.values]

    def check(self) -> None:
        if not all(self.path) or self.path[0] in ("kind", "like", "sweep", "target", "time_unit"):
            advice = 'Name a key of the step, such as "parameters.q".'
            raise InputError(f"{format_value(self.key)} cannot be swept. {advice}", "key")
        if not self.values:
            raise InputError("is empty. List the values to try.", "values")
        seen = set[object]()
        for index, label in enumerate(self.labels):
            if label in seen or (isinstance(label, float) and not math.isfinite(label)):
                problem = "is listed twice" if label in seen else "is not a finite number"
                raise InputError(f"{format_value(self.values[index])} {problem}.", "values", index)
            seen.add(label)

    def is_in_time(self, spec: Spec) -> bool:
        """Say whether the values are times or durations, from the annotation of the key in a step's spec."""
        value: object = spec
        for depth, key in enumerate(self.path, 1):
            if isinstance(value, Spec):
                field = value.fields_by_key().get(key)
                if field and _mentions((field.annotation, *field.metadata), IN_TIME):
                    inner = ".".join(self.path[depth:])
                    return isinstance(self.labels[0], float) and bool(not inner or _PARAMETER_IN_TIME.fullmatch(inner))
                value = value.as_table()
            value = value.get(key) if isinstance(value, Mapping) else None
        return False


def _mentions(annotations: tuple[object, ...], marker: object) -> bool:
    return any(annotation is marker or _mentions(get_args(annotation), marker) for annotation in annotations)


def read_axes(table: object) -> dict[str, Axis]:
    """Read the key `sweep`."""
    table = require_table(table)
    if not table or isinstance(table.get("key"), str):
        raise InputError('needs a name for each dimension, as in sweep.NAME = { key = "...", values = [...] }.')
    axes: dict[str, Axis] = {}
    for dim, keys in table.items():
        with locate_errors(dim):
            if not isinstance(dim, str) or not _DIMENSION.fullmatch(dim):
                raise InputError("a dimension's name has at most 60 letters, digits and _, a letter first.")
            if dim.casefold() in _TAKEN:
                raise InputError(f"results use {', '.join(_TAKEN)} as dimensions. Give the sweep another name.")
            if dim.casefold() in map(str.casefold, axes):
                raise InputError("is the name of another dimension. Give the sweep another name.")
            if keys is False:
                raise InputError(f"is not a dimension that this step inherits. {suggest(dim, without(table, dim))}")
            axis = Axis.read(keys)
            for other in axes.values():
                if all(a == b for a, b in zip(axis.path, other.path, strict=False)):
                    raise InputError(f'overlaps "{other.key}", which is swept too.', "key")
            axes[dim] = axis
    if (points := math.prod(len(axis.values) for axis in axes.values())) > MAX_POINTS:
        raise InputError(f"has {points:,} points, and the limit is {MAX_POINTS:,}. Use fewer values, or several steps.")
    return axes


def find_swept(spec: type[Spec], table: Keys, paths: Collection[KeyPath]) -> tuple[KeyPath, str] | None:
    """Find a key that the step's sweep would replace or displace, and return it with the dimension that would."""
    with locate_errors("sweep"):
        axes = read_axes(table["sweep"]) if paths and table.get("sweep") else {}
    for dim, axis in axes.items():
        with locate_errors("sweep", dim, "key"):
            swept = spec.set_keys(table, {axis.path: axis.values[0]})
        for path in paths:
            is_displaced = find_key(swept, path) is None and find_key(table, path) is not None
            if is_displaced or path[: len(axis.path)] == axis.path:
                return path, dim
    return None


def point_names(axes: Mapping[str, Axis]) -> list[str]:
    """Name the points for messages. The last dimension changes fastest."""
    named = ([f"{dim} = {format_label(label)}" for label in axis.labels] for dim, axis in axes.items())
    return [", ".join(names) for names in itertools.product(*named)]


@contextmanager
def at_point(name: str) -> Iterator[None]:
    """Add to any refusal which point of the sweep it concerns. Like any such context, it can also wrap a function."""
    try:
        yield
    except InputError as error:
        if error.step is None:
            error.problem += f"\nThe sweep was at {name}."
        raise
