"""The forms in which a result is put to people: printed tables, and the metrics that a sweep compares."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dstoch.core.wording import NO_UNIT, format_estimate
from dstoch.steps.result import parse_mixed_units

if TYPE_CHECKING:  # `dstoch fit` prints tables, and should not wait for xarray
    import xarray as xr


class Table(NamedTuple):
    """A table for people to read, with its numbers already rounded. Without a header, its rows are labelled values.

    The order of the fields is part of the store format: the attribute `answers` holds tables as lists.
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    ranked: bool = False  # whether the first rows matter most

    def shortened(self, most: int) -> Table:
        """Keep the first rows of a ranking, and evenly spaced rows of any other table."""
        rows, count = self.rows, min(len(self.rows), most)
        spaced = [rows[i * (len(rows) - 1) // max(count - 1, 1)] for i in range(count)]
        return self._replace(rows=rows[:count] if self.ranked else spaced)


class Metric(NamedTuple):
    """One number for each point of a sweep, by which the points are compared."""

    label: str
    variable: str
    data: xr.Dataset  # holds `variable` along the swept dimensions only, with its error, its bounds and its change
    is_duration: bool = False
    is_redundant: bool = False  # if it only restates the metric before it, so that plots and findings leave it out

    @property
    def values(self) -> xr.DataArray:
        return self.data[self.variable]

    def companion(self, suffix: str) -> xr.DataArray | None:
        """Return what goes with the variable, such as its "se" or its "lower" bound, if the result has it."""
        is_parameter_bound = self.variable == "estimate" and suffix in ("lower", "upper")
        return self.data.get(suffix if is_parameter_bound else f"{self.variable}_{suffix}")


def heading(name: str, variable: xr.DataArray) -> str:
    """Return a column's heading, with the variable's units if it has any."""
    units = variable.attrs.get("units", "1")
    return name if units in ("1", NO_UNIT) else f"{name} ({units})"


def format_estimates(result: xr.Dataset, name: str) -> list[str]:
    """Write each value of a Monte Carlo estimate with its standard error."""
    pairs = zip(result[name].values.ravel(), result[f"{name}_se"].values.ravel(), strict=True)
    return [format_estimate(value, error) for value, error in pairs]


def format_label(label: str | float) -> str:
    return label if isinstance(label, str) else f"{label:.10g}"


def swept_keys(result: xr.Dataset) -> dict[str, str]:
    """Return each swept dimension that the result still has, with the key that was swept along it."""
    return {dim: key for dim, key in json.loads(result.attrs.get("sweeps", "{}")).items() if dim in result.dims}


def scalar_metrics(result: xr.Dataset) -> Iterator[Metric]:
    """Yield every variable that is a single number at each point."""
    for name in map(str, result.data_vars):
        if set(result[name].dims) == set(swept_keys(result)) and not name.endswith(("_se", "_change")):
            yield Metric(name, name, result)


def fit_metrics(result: xr.Dataset) -> Iterator[Metric]:
    """Yield the log likelihood and the estimates. Where each unit was fitted alone, they are the first unit's."""
    by_unit = "unit" in result["loglik"].dims
    yield Metric("log likelihood", "loglik", result[["loglik"]].sum("unit", skipna=False) if by_unit else result)
    if "estimate" not in result:
        return
    unit, names_with_unit = parse_mixed_units(result["estimate"].attrs.get("units", "1"))
    for name in result["parameter"].values:
        one = result.sel(parameter=name).isel({"unit": 0} if by_unit else {})
        if names_with_unit:
            one["estimate"] = one["estimate"].assign_attrs(units=unit if name in names_with_unit else "1")
        yield Metric(f"{name} of log {one['unit'].item()}" if by_unit else str(name), "estimate", one)


def metric_at_the_end(result: xr.Dataset, label: str, variable: str, dim: str) -> Metric:
    """Compare the points at the last place along `dim` that they all have, or else each at its own last."""
    present = result[variable].notnull()
    shared = np.flatnonzero((present | ~present.any(dim)).all(list(swept_keys(result))).values)
    if len(shared):
        last = result.isel({dim: shared[-1]})
        place = format_label(last[dim].item())
        return Metric(f"{label} time {place}" if dim == "time" else f"{label} {place}", variable, last)
    ends = present.variable.copy(data=np.cumsum(present.values, axis=present.get_axis_num(dim))).argmax(dim)
    own = result[[name for name in (variable, f"{variable}_se") if name in result]].compute()
    return Metric(f"{label} its last {dim}", variable, own.isel({dim: ends}))
