"""The keys of a sweep."""

import itertools
import json
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Annotated, Any, Self, TypeVar

from pydantic import BeforeValidator, Field, model_validator

from dstoch.core.errors import InputError, locate_errors
from dstoch.steps.headline import label_text
from dstoch.steps.keys import Spec, ascending, key_path, listed, replaced, require_table, spelt

T = TypeVar("T")

MAX_POINTS = 1000
_DIM = re.compile(r"[^\W\d_]\w{0,59}")
_TAKEN = ("time", "interval", "component", "measure", "quantile", "replication", "parameter", "unit", "batch", "x")
_DURATION = re.compile(
    r"horizon|times?|(components|transitions)\..+\.(life|repair|delay)\.(mean|sd|low|high|value|\w*scale|\w*shift)"
)


def _values(values: Any) -> list[Any]:
    return list(ascending(values, most=MAX_POINTS)) if isinstance(values, Mapping) else listed(values)


class Axis(Spec):
    key: str = Field(examples=['"components.pump.repair.mean"'])
    values: Annotated[list[Any], BeforeValidator(_values)] = Field(examples=["[1, 2, 4]"])

    @property
    def path(self) -> list[str]:
        return key_path(self.key)

    @property
    def labels(self) -> list[Any]:
        """Numbers label themselves. Otherwise every value is labelled by its text."""
        if all(isinstance(value, Real) and not isinstance(value, bool) for value in self.values):
            return [float(value) for value in self.values]
        return [v if isinstance(v, str) else json.dumps(v, default=str, ensure_ascii=False) for v in self.values]

    @property
    def is_duration(self) -> bool:
        return bool(_DURATION.fullmatch(".".join(self.path))) and isinstance(self.labels[0], float)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not all(self.path) or self.path[0] in ("kind", "sweep", "target", "time_unit"):
            raise InputError(
                f'{spelt(self.key)} cannot be swept. Name a key of the step, such as "parameters.q".', "key"
            )
        if not self.values:
            raise InputError("is empty. List the values to try.", "values")
        labels, seen = self.labels, set()
        for index, label in enumerate(labels):
            if label in seen or (isinstance(label, float) and not math.isfinite(label)):
                problem = "is listed twice" if label in seen else "is not a finite number"
                raise InputError(f"{spelt(self.values[index])} {problem}.", "values", index)
            seen.add(label)
        return self


def read_axes(table: Any) -> dict[str, Axis]:
    require_table(table)
    if not table or isinstance(table.get("key"), str):
        raise InputError('needs a name for each dimension, as in sweep.NAME = { key = "...", values = [...] }.')
    axes: dict[str, Axis] = {}
    for dim, keys in table.items():
        with locate_errors(dim):
            if not isinstance(dim, str) or not _DIM.fullmatch(dim):
                raise InputError("a dimension's name has at most 60 letters, digits and _, a letter first.")
            if dim.casefold() in _TAKEN:
                raise InputError(f"results use {', '.join(_TAKEN)} as dimensions. Give the sweep another name.")
            if dim.casefold() in map(str.casefold, axes):
                raise InputError("is the name of another dimension. Give the sweep another name.")
            axis = Axis.read(keys)
            for other in axes.values():
                if all(a == b for a, b in zip(axis.path, other.path, strict=False)):
                    raise InputError(f'overlaps "{other.key}", which is swept too.', "key")
            axes[dim] = axis
    if (points := math.prod(len(axis.values) for axis in axes.values())) > MAX_POINTS:
        raise InputError(f"has {points:,} points, and the limit is {MAX_POINTS:,}. Use fewer values, or several steps.")
    return axes


def point_tables(table: Mapping[str, Any], axes: Mapping[str, Axis]) -> Iterator[Mapping[str, Any]]:
    """Yield the step's keys at each point, with the last dimension changing fastest."""
    for values in itertools.product(*(axis.values for axis in axes.values())):
        point = table
        for (dim, axis), value in zip(axes.items(), values, strict=True):
            with locate_errors("sweep", dim, "key"):
                point = replaced(with_own_law(point, axis.path), axis.path, value)
        yield point


def with_own_law(table: Any, path: Sequence[str]) -> Any:
    """Give a component its own copy of the default's law, if `path` is a parameter of that law."""
    match path, table:
        case ["components", name, "life" | "repair" as law, _], {"components": {"default": {**default}} as written}:
            own = written.get(name, {})
            # A table's row may have the law.
            if "data" not in written and law in default and isinstance(own, Mapping) and law not in own:
                return replaced(table, path[:3], default[law])
    return table


def point_names(axes: Mapping[str, Axis]) -> list[str]:
    named = ([f"{dim} = {label_text(label)}" for label in axis.labels] for dim, axis in axes.items())
    return [", ".join(names) for names in itertools.product(*named)]


def at_point(name: str, function: Callable[..., T], *arguments: Any) -> T:
    """Call a function, and say in any fault which point it was for."""
    try:
        return function(*arguments)
    except InputError as error:
        if error.step is None:
            error.problem += f"\nThe sweep was at {name}."
        raise
