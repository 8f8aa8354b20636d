"""The covariates of the corrosion model."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, PrivateAttr, field_serializer, model_validator

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError, ModelError, locate_errors
from dstoch.inputs.grid import read_grid
from dstoch.inputs.spec import Spec
from dstoch.inputs.values import Number, Times, check_integer, check_list

if TYPE_CHECKING:
    from dstoch.methods.pointprocess.factors import Factor


class Covariate(Spec):
    """A quantity z that multiplies nu or delta by exp(beta z), or by 1 + beta z if the `link` is linear.

    z is a map of `sites`; or 1 in a band of `rows` and `columns`, and 0 elsewhere; or `values` from `times` on.
    """

    scales: Literal["nu", "delta"]
    link: Literal["exponential", "linear"] = "exponential"
    sites: Any = None
    rows: Any = None
    columns: Any = None
    times: Times | None = None
    values: Annotated[tuple[Number, ...], BeforeValidator(check_list)] | None = None

    _z: Floats = PrivateAttr()

    @model_validator(mode="after")
    def _has_one_form(self) -> Self:
        given = {key for key in ("sites", "rows", "columns", "times", "values") if getattr(self, key) is not None}
        if given not in ({"sites"}, {"rows"}, {"columns"}, {"rows", "columns"}, {"times", "values"}):
            raise InputError("needs one of: sites; rows, columns or both; or times with values.")
        if self.times and self.times[0] != 0:
            raise InputError(f"must begin with 0, or the value before time {self.times[0]:g} is unknown.", "times")
        if self.times and len(self.values or ()) != len(self.times):
            raise InputError(f"must have a value for each of the {len(self.times)} times.", "values")
        return self

    @field_serializer("sites", when_used="json-unless-none")
    def _digest(self, _sites: Any) -> str:
        return f"sha256 {hashlib.sha256((self._z.astype('<f8') + 0.0).tobytes()).hexdigest()[:24]}"

    def on(self, lattice: tuple[int, int], folder: Path) -> Self:
        """Return a copy that has read its map."""
        placed = self.model_copy()
        if self.values:
            placed._z = np.array(self.values)
        elif self.sites is None:
            with locate_errors("rows"):
                rows = _band(self.rows, lattice[0])
            with locate_errors("columns"):
                placed._z = rows[:, None] * _band(self.columns, lattice[1])
        else:
            with locate_errors("sites"):
                placed._z = _map(self.sites, lattice, folder)
        return placed

    def domain(self) -> tuple[float, float]:
        """Return the range of beta in which no factor is negative."""
        least, most = (self._z.min(), self._z.max()) if self.link == "linear" else (0, 0)
        return float(-1 / most if most > 0 else -np.inf), float(-1 / least if least < 0 else np.inf)

    def factors(self, beta: float) -> Floats:
        return np.maximum(1 + beta * self._z, 0) if self.link == "linear" else np.exp(beta * self._z)


def _band(span: Any, size: int) -> Floats:
    if span is None:
        return np.ones(1)
    ends = [check_integer(end, low=0, high=size - 1) for end in check_list(span)]
    if len(ends) != 2 or ends[0] > ends[1]:
        raise InputError(f"must be [first, last], counted from 0, such as [0, {size // 5}].")
    band = np.zeros(size)
    band[ends[0] : ends[1] + 1] = 1
    return band


def _map(sites: Any, lattice: tuple[int, int], folder: Path) -> Floats:
    if isinstance(sites, str | os.PathLike):
        return read_grid(folder / Path(sites).expanduser(), lattice)
    try:
        z = np.array(sites, np.float64)
    except (TypeError, ValueError):
        z = np.empty(0)
    if z.shape != lattice or not np.isfinite(z).all():
        raise InputError(f"must be the path of a CSV file, or {lattice[0]} rows of {lattice[1]} finite numbers.")
    return z


def combined(terms: Sequence[tuple[Covariate, float]], lattice: tuple[int, int]) -> "Factor":
    """Multiply the factors of covariates, each with its beta."""
    from dstoch.methods.pointprocess.factors import Factor

    changes = np.unique([0.0, *(time for covariate, _ in terms for time in covariate.times or ())])
    sites, levels = None, np.ones(len(changes))
    with np.errstate(over="ignore", invalid="ignore"):
        for covariate, beta in terms:
            if covariate.times:
                levels *= covariate.factors(beta)[np.searchsorted(covariate.times, changes, "right") - 1]
            else:
                sites = (np.ones(lattice) if sites is None else sites) * covariate.factors(beta)
    if not all(part is None or (part < 1e100).all() for part in (sites, levels)):
        raise ModelError("multiply a rate by more than 1e100. Check beta and the covariate's units.", "covariates")
    return Factor(sites, changes, levels)


def by_beta(covariates: Mapping[str, Covariate]) -> dict[str, Covariate]:
    """Return the covariates by the names of their parameters."""
    return {f"beta_{name}": covariate for name, covariate in covariates.items()}
