"""A result by which the points of a sweep are compared. Each kind of step names its own."""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr


class Headline(NamedTuple):
    """`part` has the swept dimensions only, and `variable` with whatever goes with it, such as its bounds."""

    label: str
    variable: str
    part: xr.Dataset

    def get(self, suffix: str) -> xr.DataArray | None:
        name = suffix if self.variable == "estimate" and suffix in ("lower", "upper") else f"{self.variable}_{suffix}"
        return self.part.get(name)


def swept(result: xr.Dataset) -> dict[str, str]:
    """Return each swept dimension that the result still has, with its key."""
    return {dim: key for dim, key in json.loads(result.attrs.get("sweeps", "{}")).items() if dim in result.dims}


def label_text(label: Any) -> str:
    return label if isinstance(label, str) else f"{label:.10g}"


def single_numbers(result: xr.Dataset) -> Iterator[Headline]:
    for name in map(str, result.data_vars):
        if set(result[name].dims) == set(swept(result)) and not name.endswith(("_se", "_change")):
            yield Headline(name, name, result)


def of_a_fit(result: xr.Dataset) -> Iterator[Headline]:
    by_log = "unit" in result["loglik"].dims
    if "mean_life" in result:
        yield Headline("mean life", "mean_life", result)
    if "life_quantile" in result:
        middle = result[["life_quantile"]].sel(quantile=0.5, method="nearest")
        share = middle["quantile"].item()
        yield Headline("median life" if share == 0.5 else f"{100 * share:g}% quantile of life", "life_quantile", middle)
    total = result[["loglik"]].sum("unit", skipna=False) if by_log else result
    yield Headline("log likelihood", "loglik", total)
    for name in result["parameter"].values if "estimate" in result else ():
        part = result.sel(parameter=name).isel({"unit": 0} if by_log else {})
        unit, mixed, names = part["estimate"].attrs.get("units", "1").partition(" for ")
        if mixed:  # such as "years for scale, shift"
            part["estimate"] = part["estimate"].assign_attrs(units=unit if name in names.split(", ") else "1")
        yield Headline(f"{name} of log {part['unit'].item()}" if by_log else str(name), "estimate", part)


def at_the_end(result: xr.Dataset, label: str, variable: str, dim: str) -> Headline:
    """Compare the points at the last place along `dim` that they share, or else each at its own last."""
    held = result[variable].notnull()
    shared = np.flatnonzero((held | ~held.any(dim)).all(list(swept(result))).values)
    if len(shared):
        last = result.isel({dim: shared[-1]})
        return Headline(f"{label} {'time ' * (dim == 'time')}{label_text(last[dim].item())}", variable, last)
    ends = held.variable.copy(data=np.cumsum(held.values, axis=held.get_axis_num(dim))).argmax(dim)
    own = result[[name for name in (variable, f"{variable}_se") if name in result]].compute()
    return Headline(f"{label} its last {dim}", variable, own.isel({dim: ends}))
