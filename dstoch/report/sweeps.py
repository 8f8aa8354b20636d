"""A swept result: its dimensions, its first point, and the results that it is judged by."""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dstoch.report.words import moment, number

_MOST_HEADLINES = 6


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


def spelt(value: Any) -> str:
    return value if isinstance(value, str) else number(value, 10)


def point_name(result: xr.Dataset, place: dict[str, int]) -> str:
    return ", ".join(f"{dim} = {spelt(result[dim].values[i])}" for dim, i in place.items())


def first_point(result: xr.Dataset) -> tuple[xr.Dataset, str]:
    """Return a result as if only the first point had been run, and that point's name if there is a sweep."""
    place = dict.fromkeys(swept(result), 0)
    if not place:
        return result, ""
    first = result.isel(place, drop=True)
    summaries = [name for name in result.data_vars if not {"replication", "surface"} & set(result[name].dims)]
    held = {name: _held(first[name].variable) for name in summaries}
    lacking = [name for name in summaries if not held[name].any() and _held(result[name].variable).any()]
    kept = {}
    for dim in {dim for name in summaries for dim in first[name].dims}:
        along = [mask.any([d for d in mask.dims if d != dim]).values for mask in held.values() if dim in mask.dims]
        if not (anywhere := np.any(along, axis=0)).all():
            kept[dim] = np.flatnonzero(anywhere)
    return first.drop_vars(lacking).isel(kept), point_name(result, place)


def _held(variable: xr.Variable) -> xr.Variable:
    """A sweep fills in NaN or empty text for what only its other points have."""
    values = variable.values
    return xr.Variable(variable.dims, ~np.isnan(values) if values.dtype.kind in "fi" else values != "")


def compared(result: xr.Dataset) -> list[Headline]:
    """Keep the headlines that several points have, and that say something new."""
    keys = set(swept(result).values())
    found = [each for each in headlines(result) if int(each.part[each.variable].count()) > 1] or headlines(result)[:1]
    repeats = found[0].variable == "downtime_mean" and not keys & {"horizon", "times"}
    return found[:1] if repeats and "unavailability_mean_input_lower" not in result else found


def headlines(result: xr.Dataset) -> list[Headline]:
    return list(_headlines(result))[:_MOST_HEADLINES]


def _headlines(result: xr.Dataset) -> Iterator[Headline]:
    kind = result.attrs["kind"]
    if kind == "availability":
        timed = "downtime_mean" in result and ("system_failures" in result or "downtime_sd" in result)
        yield Headline(
            *("mean downtime", "downtime_mean") if timed else ("unavailability", "unavailability_mean"), result
        )
    elif kind == "simulate":
        for name in result.attrs["outputs"].split():
            when = moment(result["time"][-1], result["time"])
            yield Headline(f"mean {name} at {when}", f"{name}_mean", result.isel(time=-1))
    elif kind == "gamma-cdf":
        yield Headline(f"chance of at most {spelt(result['x'].values[-1])}", "cdf", result.isel(x=-1))
        yield Headline("mean level", "mean", result)
    elif kind == "hidden-trace":
        yield Headline(
            "number of events", "events", xr.Dataset({"events": result["firings"].sum(["transition", "emitted"])})
        )
    elif "estimate" in result:
        if "mean_life" in result:
            yield Headline("mean life", "mean_life", result)
        log = f" of log {result['unit'].values[0]}" if "unit" in result["estimate"].dims else ""
        for name in result["parameter"].values:
            yield Headline(f"{name}{log}", "estimate", result.sel(parameter=name).isel({"unit": 0} if log else {}))
    elif "loglik" in result:
        total = result[["loglik"]].sum("unit", skipna=False) if "unit" in result["loglik"].dims else result
        yield Headline("log likelihood", "loglik", total)
