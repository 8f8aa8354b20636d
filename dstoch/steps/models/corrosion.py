"""The corrosion model: spots that start at random on a lattice, and spread to their neighbours.

Its covariates are quantities that vary over the surface or in time, and scale its rates.
"""

import hashlib
import os
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, field_serializer, model_validator

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError, ModelError, locate_errors
from dstoch.core.output import Output
from dstoch.engine.blocks import Arrays, KeptVariable
from dstoch.inputs.grid import read_grid
from dstoch.inputs.spec import KeyPath, Spec, base_folder, format_value, without
from dstoch.inputs.values import NotNegative, Number, Times, check_integer, check_list, check_number, within, written_as
from dstoch.steps.models.model import Model, Parameters, naming_parameters
from dstoch.steps.result import TIME, Variable, Variables

if TYPE_CHECKING:
    from dstoch.methods.pointprocess.corrosion import CorrosionProcess
    from dstoch.methods.pointprocess.factors import Factor

MAX_SITES = 25_000_000
MAX_Q = 10**9  # with a greater q, all starts would round to time 1
_SITES_PER_BLOCK = 2**27
_MAX_BLOCK_LENGTH = 2**15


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
                return CovariateValues(self, _read_site_map(self.sites, lattice).values)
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


def _read_site_map(sites: object, lattice: tuple[int, int]) -> SiteMap:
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


def _check_lattice(value: object) -> tuple[int, int]:
    if len(sides := check_list(value)) != 2:
        raise InputError(f"must be [rows, columns], such as [100, 100], not {format_value(value)}.")
    rows, columns = (check_integer(side, low=1, high=2**64) for side in sides)
    if rows * columns > MAX_SITES:
        problem = f"{rows:,} x {columns:,} is beyond the limit of {MAX_SITES:,} sites."
        raise InputError(f"{problem} Use larger sites, for a lattice of at most about [5000, 5000].")
    return rows, columns


class _CorrosionParameters(Spec):
    nu: NotNegative = Field(examples=["2e-4"])
    """The rate at which spots start at a site."""
    q: Annotated[float, within(0, MAX_Q, exclusive=True)] = Field(examples=["1"])
    """The power of time in the expected number of starts."""
    delta: NotNegative = Field(examples=["0.08"])
    """The rate at which a corroded site spreads to each neighbour."""


class Corrosion(Model):
    """A lattice with open edges, on which an intact site corrodes with intensity q nu t^(q-1) + delta z(t).

    z(t) counts the site's corroded neighbours. The parameters are `nu`, `q` and `delta`. The output is `corroded`,
    in percent of the sites.

    Parameters
    ----------
    lattice
        The numbers of rows and of columns.
    neighbours
        How many neighbours a site has: 4, or 8 with the diagonal ones.
    covariates
        Quantities that scale `nu` or `delta` over the surface or in time, by name. Each is a dict with `scales`, an
        optional `link`, and either `sites`, or `rows` and `columns`, or `times` and `values`. Each adds a parameter,
        `beta_NAME`.

    Examples
    --------
    Without spreading, a site has corroded by time 1 with a chance of 1 - exp(-nu), which is 39% here:

    >>> import dstoch
    >>> plate = dstoch.Corrosion(lattice=(20, 20))
    >>> result = dstoch.simulate(plate, {"nu": 0.5, "q": 1, "delta": 0}, [1], replications=5000)
    >>> round(result["corroded_mean"].item())
    39
    """

    variables = Variables(
        corrosion_time=Variable("surface row column", "when the site corroded; inf if it stayed intact", TIME),
        corrosion_cause=Variable("surface row column", "0 intact, 1 started, 2 infected"),
    )

    type: Literal["corrosion"] = "corrosion"
    """Which model this is."""
    lattice: Annotated[tuple[int, int], BeforeValidator(_check_lattice), written_as("array")] = Field(
        examples=["[100, 100]"]
    )
    """The numbers of rows and of columns, for at most 25,000,000 sites."""
    neighbours: Literal[4, 8] = 4
    """How many neighbours a site has. With 8, corrosion also spreads diagonally."""
    covariates: dict[str, Covariate] = Field(default_factory=dict)
    """Quantities that scale `nu` or `delta` over the surface or in time. Each adds a parameter, `beta_NAME`."""

    @model_validator(mode="after")
    def _read_maps(self) -> Self:
        """Return the model with its covariates' maps read. A covariate cannot read its own without the lattice."""
        maps: dict[KeyPath, object] = {}
        for name, covariate in self.covariates.items():
            if covariate.sites is not None and not isinstance(covariate.sites, SiteMap):
                with locate_errors("covariates", name, "sites"):
                    maps["covariates", name, "sites"] = _read_site_map(covariate.sites, self.lattice)
        if maps:
            return self.replace(maps)
        _ = self.covariates_by_beta
        return self

    @cached_property
    def covariates_by_beta(self) -> dict[str, CovariateValues]:
        """The covariates with their values on the lattice, by the names of their parameters."""
        found = {}
        for name, covariate in self.covariates.items():
            with locate_errors("covariates", name):
                found[f"beta_{name}"] = covariate.on_lattice(self.lattice)
        return found

    @property
    def sites(self) -> int:
        return self.lattice[0] * self.lattice[1]

    def check_parameters(self, parameters: Parameters) -> None:
        for name, covariate in self.covariates_by_beta.items():
            with locate_errors(name):
                if name not in parameters:
                    raise InputError(f"is missing. Each covariate needs its beta, such as {name} = 0.5.")
                low, high = covariate.domain()
                check_number(parameters[name], low=low, high=high)
        _CorrosionParameters.read(without(parameters, *self.covariates_by_beta))

    def domains(self, start: Parameters) -> dict[str, tuple[float, float]]:
        betas = {name: covariate.domain() for name, covariate in self.covariates_by_beta.items()}
        return dict.fromkeys(("nu", "q", "delta"), (0.0, np.inf)) | betas

    def outputs(self) -> dict[str, Output]:
        return {"corroded": Output("corroded part of the surface", "%", 100 / self.sites, low=0, high=100, trend=1)}

    def replications_a_block(self) -> int:
        return min(_SITES_PER_BLOCK // self.sites, _MAX_BLOCK_LENGTH)

    # The kernels are imported where they are used, so that reading a store does not wait for numba.

    def simulate(self, parameters: Parameters, times: Floats, seed: int, replications: range) -> Arrays:
        from dstoch.methods.pointprocess.corrosion import count_corroded

        return {"corroded": count_corroded(self._process(parameters), times, seed, replications) * 100 / self.sites}

    def surface_variables(self, time_unit: str) -> dict[str, KeptVariable]:
        sizes = {"row": self.lattice[0], "column": self.lattice[1]}
        flags = {"flag_values": [0, 1, 2], "flag_meanings": "intact started infected"}
        return {
            "corrosion_time": KeptVariable(sizes, self.variables.attrs("corrosion_time", time_unit=time_unit)),
            "corrosion_cause": KeptVariable(sizes, self.variables.attrs("corrosion_cause") | flags, "int8"),
        }

    def surface(self, parameters: Parameters, horizon: float, seed: int, replication: int) -> Arrays:
        from dstoch.methods.pointprocess.corrosion import surface

        time, cause = surface(self._process(parameters), horizon, seed, replication)
        return {"corrosion_time": time, "corrosion_cause": cause}

    def _process(self, parameters: Parameters) -> "CorrosionProcess":
        from dstoch.methods.pointprocess.corrosion import CorrosionProcess

        with naming_parameters(parameters):
            on_nu, on_delta = self._factor_on("nu", parameters), self._factor_on("delta", parameters)
        nu, q, delta = (parameters[name] for name in ("nu", "q", "delta"))
        return CorrosionProcess(*self.lattice, self.neighbours, nu, q, delta, on_nu, on_delta)

    def _factor_on(self, rate: str, parameters: Parameters) -> "Factor":
        """Multiply the factors of the covariates that scale a rate."""
        from dstoch.methods.pointprocess.factors import Factor

        terms = [(z, parameters[name]) for name, z in self.covariates_by_beta.items() if z.covariate.scales == rate]
        changes = np.unique([0.0, *(time for term, _ in terms for time in term.covariate.times or ())])
        sites, levels = None, np.ones(len(changes))
        with np.errstate(over="ignore", invalid="ignore"):
            for term, beta in terms:
                if times := term.covariate.times:
                    levels *= term.factors(beta)[np.searchsorted(times, changes, "right") - 1]
                else:
                    sites = (np.ones(self.lattice) if sites is None else sites) * term.factors(beta)
        if not all(part is None or (part < 1e100).all() for part in (sites, levels)):
            raise ModelError("multiply a rate by more than 1e100. Check beta and the covariate's units.", "covariates")
        return Factor(sites, changes, levels)
