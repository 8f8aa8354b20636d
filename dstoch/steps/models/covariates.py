"""The covariates of the corrosion model: quantities that vary over the surface or in time, and scale its rates."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
from pydantic import BeforeValidator, field_serializer

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError, ModelError, locate_errors
from dstoch.inputs.grid import read_grid
from dstoch.inputs.spec import Spec, base_folder
from dstoch.inputs.values import Number, Times, check_integer, check_list, written_as

if TYPE_CHECKING:
    from dstoch.methods.pointprocess.factors import Factor


@dataclass(frozen=True)
class SiteMap:
    """A value for each site of a lattice, as read from a file or from a list of rows."""

    digest: str
    values: Floats = field(compare=False, repr=False)


class Covariate(Spec):
    """A quantity z that multiplies nu or delta by exp(beta z), or by 1 + beta z if the `link` is linear.

    z is a map of `sites`; or 1 in a band of `rows` and `columns`, and 0 elsewhere; or `values` from `times` on.
    """

    scales: Literal["nu", "delta"]
    """The rate that is multiplied. A site's factor applies to its own chance of corroding."""
    link: Literal["exponential", "linear"] = "exponential"
    """The factor: exp(beta z), or 1 + beta z, which beta must keep at 0 or more."""
    sites: Annotated[object, written_as("string", "array")] = None
    """A map of z, with a number for each site: a CSV file with no header, or a list of rows."""
    rows: Annotated[object, written_as("array")] = None
    """The first and the last row, counted from 0, in which z is 1. Elsewhere it is 0."""
    columns: Annotated[object, written_as("array")] = None
    """The first and the last column, counted from 0, in which z is 1. Elsewhere it is 0."""
    times: Times | None = None
    """The times at which z changes, if it is the same at every site. The first is 0."""
    values: Annotated[tuple[Number, ...], BeforeValidator(check_list)] | None = None
    """The value of z from each of the `times` on."""

    def check(self) -> None:
        given = {key for key in ("sites", "rows", "columns", "times", "values") if getattr(self, key) is not None}
        if given not in ({"sites"}, {"rows"}, {"columns"}, {"rows", "columns"}, {"times", "values"}):
            raise InputError("needs one of: sites; rows, columns or both; or times with values.")
        if self.times and self.times[0] != 0:
            raise InputError(f"must begin with 0, or the value before time {self.times[0]:g} is unknown.", "times")
        if self.times and len(self.values or ()) != len(self.times):
            raise InputError(f"must have a value for each of the {len(self.times)} times.", "values")

    @field_serializer("sites", when_used="json-unless-none")
    def _digest(self, sites: SiteMap) -> str:
        return sites.digest

    def on_lattice(self, lattice: tuple[int, int]) -> "CovariateValues":
        """Return the values of z for a lattice, or refuse a covariate that does not fit it."""
        if self.values:
            return CovariateValues(self, np.array(self.values))
        if self.sites is not None:
            with locate_errors("sites"):
                return CovariateValues(self, read_site_map(self.sites, lattice).values)
        with locate_errors("rows"):
            rows = _band(self.rows, lattice[0])
        with locate_errors("columns"):
            return CovariateValues(self, rows[:, None] * _band(self.columns, lattice[1]))


@dataclass(frozen=True, eq=False)
class CovariateValues:
    """A covariate with its values: one for each of its times, or an array that broadcasts to the lattice."""

    covariate: Covariate
    z: Floats

    def domain(self) -> tuple[float, float]:
        """Return the range of beta in which no factor is negative."""
        least, most = (self.z.min(), self.z.max()) if self.covariate.link == "linear" else (0, 0)
        return float(-1 / most if most > 0 else -np.inf), float(-1 / least if least < 0 else np.inf)

    def factors(self, beta: float) -> Floats:
        return np.maximum(1 + beta * self.z, 0) if self.covariate.link == "linear" else np.exp(beta * self.z)


def _band(span: object, size: int) -> Floats:
    """Return 1 from the first to the last place of a span, and 0 elsewhere."""
    if span is None:
        return np.ones(1)
    ends = [check_integer(end, low=0, high=size - 1) for end in check_list(span)]
    if len(ends) != 2 or ends[0] > ends[1]:
        raise InputError(f"must be [first, last], counted from 0, such as [0, {size // 5}].")
    band = np.zeros(size)
    band[ends[0] : ends[1] + 1] = 1
    return band


def read_site_map(sites: object, lattice: tuple[int, int]) -> SiteMap:
    """Read a map from a file or from a list of rows. One that has been read is only checked against the lattice."""
    if isinstance(sites, SiteMap) and sites.values.shape == lattice:
        return sites
    if isinstance(sites, str | os.PathLike):
        z = read_grid(base_folder() / Path(sites).expanduser(), lattice)
    else:
        try:
            z = np.array(sites, np.float64)
        except (TypeError, ValueError):
            z = np.empty(0)
    if z.shape != lattice or not np.isfinite(z).all():
        raise InputError(f"must be the path of a CSV file, or {lattice[0]} rows of {lattice[1]} finite numbers.")
    return SiteMap(f"sha256 {hashlib.sha256((z.astype('<f8') + 0.0).tobytes()).hexdigest()[:24]}", z)


def multiply_factors(terms: Sequence[tuple[CovariateValues, float]], lattice: tuple[int, int]) -> "Factor":
    """Multiply the factors of covariates, each with its beta."""
    from dstoch.methods.pointprocess.factors import Factor

    changes = np.unique([0.0, *(time for term, _ in terms for time in term.covariate.times or ())])
    sites, levels = None, np.ones(len(changes))
    with np.errstate(over="ignore", invalid="ignore"):
        for term, beta in terms:
            if times := term.covariate.times:
                levels *= term.factors(beta)[np.searchsorted(times, changes, "right") - 1]
            else:
                sites = (np.ones(lattice) if sites is None else sites) * term.factors(beta)
    if not all(part is None or (part < 1e100).all() for part in (sites, levels)):
        raise ModelError("multiply a rate by more than 1e100. Check beta and the covariate's units.", "covariates")
    return Factor(sites, changes, levels)
