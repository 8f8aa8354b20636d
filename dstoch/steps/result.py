"""A step's result, and the table that says what each of its variables is."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dstoch.core.arrays import Floats
from dstoch.core.wording import NO_UNIT

if TYPE_CHECKING:  # `dstoch fit` uses the table of variables, and should not wait for xarray
    import xarray as xr

TIME = "{time_unit}"  # the units of a time or a duration

# A variable X may come with these, which then need no entry of their own.
_COMPANIONS = {
    "_se": "standard error of {}",
    "_error": "estimated numerical error of {}",
    "_lower": "lower confidence bound of {}",
    "_upper": "upper confidence bound of {}",
}


class Variable(NamedTuple):
    """What a variable of a result is. Its name, meaning and units may have fields in braces, such as {time_unit}."""

    dims: str  # separated by spaces
    meaning: str
    units: str = "1"  # a pure number, as in the CF conventions
    label: str = ""  # for printed tables and plots, where the name would not do
    error: Literal["", "se", "error"] = ""  # the suffix of the standard or numerical error that usually comes with it
    is_coordinate: bool = False  # needed only where the variable is not named after its dimension


class Array(NamedTuple):
    """A variable with its values, in the form that xarray takes."""

    dims: tuple[str, ...]
    values: NDArray[Any]
    attrs: dict[str, Any]


class Variables(dict[str, Variable]):
    """All the variables and coordinates that a kind's result can have, by name.

    This one table gives the store its dimensions, units and meanings, the printed tables their headings, and the
    reference its list.
    """

    def describe(self, name: str) -> Variable:
        """Return a variable's entry, or derive it if the variable is the error or a bound of another."""
        if name not in self:
            for suffix, meaning in _COMPANIONS.items():
                if name.endswith(suffix):
                    base = name.removesuffix(suffix)
                    return self.describe(base)._replace(meaning=meaning.format(base), label="", error="")
        return self[name]

    def attrs(self, name: str, **fields: str) -> dict[str, Any]:
        variable = self.describe(name)
        return variable_attrs(variable.meaning.format(**fields), variable.units.format(**fields))

    def arrays(self, values: Mapping[str, ArrayLike], **fields: str) -> dict[str, Array]:
        """Give values their dimensions and attributes. `fields` fill the braces in the names and in the entries."""
        arrays = {}
        for name, value in values.items():
            dims = tuple(self.describe(name).dims.split())
            arrays[name.format(**fields)] = Array(dims, np.asarray(value), self.attrs(name, **fields))
        return arrays

    def dataset(self, arrays: Mapping[str, Array], **attrs: str | float) -> xr.Dataset:
        """Gather arrays into a dataset. Its attributes are text and numbers only, which any netCDF format can hold."""
        import xarray as xr

        coords = {name: array for name, array in arrays.items() if name in self and self[name].is_coordinate}
        return xr.Dataset({name: array for name, array in arrays.items() if name not in coords}, coords, attrs)

    def label(self, name: str) -> str:
        return self.describe(name).label or name


def variable_attrs(meaning: str, units: str = "1") -> dict[str, Any]:
    return {"long_name": meaning, "units": units}


def with_error(name: str, value: ArrayLike, standard_error: ArrayLike) -> dict[str, ArrayLike]:
    """Name a Monte Carlo estimate and its standard error."""
    return {name: value, f"{name}_se": standard_error}


def text_array(names: Sequence[str]) -> NDArray[np.object_]:
    """Return names as an array that a store holds at any length."""
    return np.array(names, object)


def stack_padded(arrays: Sequence[ArrayLike | Sequence[ArrayLike]], fill: float = np.nan) -> Floats:
    """Stack arrays, padding the shorter ones."""
    stack = np.full((len(arrays), *np.max([np.asarray(array).shape for array in arrays], axis=0).astype(int)), fill)
    for number, array in enumerate(arrays):
        place: tuple[int | slice, ...] = (number, *map(slice, np.asarray(array).shape))
        stack[place] = array
    return stack


def format_mixed_units(unit: str, names: Sequence[str]) -> str:
    """Write the units of parameters of which only some have a unit, as in "years for scale, shift"."""
    if unit == NO_UNIT:
        return NO_UNIT
    return f"{unit} for {', '.join(names)}" if names else "1"


def parse_mixed_units(units: str) -> tuple[str, list[str]]:
    """Return a unit and the parameters that have it. There are none if the units are not mixed."""
    unit, _, names = units.partition(" for ")
    return unit, names.split(", ") if names else []


@dataclass(frozen=True)
class Result:
    """What a job returns."""

    data: xr.Dataset
    warnings: Sequence[str] = ()
    """What a user must know before trusting the result. A sound, ordinary run has none."""
    deviations: Mapping[str, Floats] = field(default_factory=dict)
    """For a paired job: each estimate's deviations, a row for each batch of replications. Their squares add up to the
    estimate's variance, and they subtract batch by batch between runs on common random numbers."""

    def extend(self, arrays: Mapping[str, Array], warnings: Sequence[str] = (), **attrs: str | float) -> Self:
        """Return the result with more variables, warnings and attributes."""
        return replace(self, data=self.data.assign(arrays).assign_attrs(attrs), warnings=[*self.warnings, *warnings])

    def to_dataset(self, kind: str) -> xr.Dataset:
        """Return the result as users see it, in a store or from a function."""
        self.data.attrs |= {"kind": kind, "warnings": "\n".join(self.warnings)}  # a copy would slow a small fit
        return self.data
