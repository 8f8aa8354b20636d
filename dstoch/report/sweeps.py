"""A swept result: its first point, and the results that it is judged by."""

from typing import Any

import numpy as np
import xarray as xr

from dstoch.report.words import amount, number, units_of
from dstoch.steps.headline import Headline, swept
from dstoch.steps.study.headlines import headlines


def spelt(value: Any) -> str:
    return value if isinstance(value, str) else number(value, 10)


def point_name(result: xr.Dataset, place: dict[str, int]) -> str:
    def label(labels: xr.DataArray) -> str:
        return amount(labels, labels, 10) if units_of(labels) else spelt(labels.item())

    return ", ".join(f"{dim} = {label(result[dim][i])}" for dim, i in place.items())


def first_point(result: xr.Dataset) -> tuple[xr.Dataset, str]:
    """Return a result as if only the first point had been run, and that point's name if there is a sweep."""
    if "sweeps" not in result.attrs:
        return result, ""
    place = dict.fromkeys(swept(result), 0)  # none, if the user has selected a point
    first = result.isel(place).drop_vars(place)
    summaries = [name for name in result.data_vars if not {"replication", "surface"} & set(result[name].dims)]
    held = {name: _held(first[name].variable) for name in summaries}
    lacking = [name for name in summaries if not held[name].any() and _held(result[name].variable).any()]
    kept = {}
    for dim in {dim for name in summaries for dim in first[name].dims}:
        along = [mask.any([d for d in mask.dims if d != dim]).values for mask in held.values() if dim in mask.dims]
        if not (anywhere := np.any(along, axis=0)).all():
            kept[dim] = np.flatnonzero(anywhere)
    return first.drop_vars(lacking).isel(kept, missing_dims="ignore"), point_name(result, place)


def _held(variable: xr.Variable) -> xr.Variable:
    """A sweep fills in NaN or empty text for what only its other points have."""
    values = variable.values
    return xr.Variable(variable.dims, ~np.isnan(values) if values.dtype.kind in "fi" else values != "")


def compared(result: xr.Dataset) -> list[Headline]:
    """Keep the headlines that several points have, and that say something new."""
    keys = set(swept(result).values())
    found = [each for each in headlines(result) if int(each.part[each.variable].count()) > 1] or headlines(result)[:1]
    varied = [each for each in found if each.part[each.variable].min() < each.part[each.variable].max()]
    found = varied or found
    repeats = found[0].variable == "downtime_mean" and not keys & {"horizon", "times"}
    return found[:1] if repeats and "unavailability_mean_input_lower" not in result else found
