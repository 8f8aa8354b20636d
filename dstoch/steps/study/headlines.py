"""The few results by which a sweep's points are compared, and their table."""

import itertools
import json
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from dstoch.core.wording import counted, with_error
from dstoch.steps.step import Answer, heading
from dstoch.steps.study.axes import label_text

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


def headlines(result: xr.Dataset) -> list[Headline]:
    return list(itertools.islice(_headlines(result), _MOST_HEADLINES))


def _headlines(result: xr.Dataset) -> Iterator[Headline]:
    kind = result.attrs["kind"]
    if kind == "availability":
        if "system_failures" in result or "downtime_sd" in result:
            yield Headline("mean downtime", "downtime_mean", result)
        yield Headline("unavailability", "unavailability_mean", result)
    elif kind == "simulate":
        for name in result.attrs["outputs"].split():
            yield _at_the_end(result, f"mean {name} at", f"{name}_mean", "time")
    elif kind == "gamma-cdf":
        yield _at_the_end(result, "chance of at most", "cdf", "x")
        yield Headline("mean level", "mean", result)
    elif kind == "hidden-trace":
        events = result["firings"].sum([dim for dim in result["firings"].dims if dim not in swept(result)])
        yield Headline("number of events", "events", xr.Dataset({"events": events}))
    elif "loglik" not in result:  # a kind that names none is compared by its single numbers
        for name in map(str, result.data_vars):
            if set(result[name].dims) == set(swept(result)) and not name.endswith(("_se", "_change")):
                yield Headline(name, name, result)
    else:
        by_log = "unit" in result["loglik"].dims
        if "mean_life" in result:
            yield Headline("mean life", "mean_life", result)
        if "life_quantile" in result:
            middle = result[["life_quantile"]].sel(quantile=0.5, method="nearest")
            share = middle["quantile"].item()
            yield Headline(
                "median life" if share == 0.5 else f"{100 * share:g}% quantile of life", "life_quantile", middle
            )
        total = result[["loglik"]].sum("unit", skipna=False) if by_log else result
        yield Headline("log likelihood", "loglik", total)
        for name in result["parameter"].values if "estimate" in result else ():
            part = result.sel(parameter=name).isel({"unit": 0} if by_log else {})
            unit, mixed, names = part["estimate"].attrs.get("units", "1").partition(" for ")
            if mixed:  # such as "years for scale, shift"
                part["estimate"] = part["estimate"].assign_attrs(units=unit if name in names.split(", ") else "1")
            yield Headline(f"{name} of log {part['unit'].item()}" if by_log else str(name), "estimate", part)


def _at_the_end(result: xr.Dataset, label: str, variable: str, dim: str) -> Headline:
    """Compare the points at the last place along `dim` that they share, or else each at its own last."""
    held = result[variable].notnull()
    shared = np.flatnonzero((held | ~held.any(dim)).all(list(swept(result))).values)
    if len(shared):
        last = result.isel({dim: shared[-1]})
        return Headline(f"{label} {'time ' * (dim == 'time')}{label_text(last[dim].item())}", variable, last)
    ends = held.variable.copy(data=np.cumsum(held.values, axis=held.get_axis_num(dim))).argmax(dim)
    own = result[[name for name in (variable, f"{variable}_se") if name in result]].compute()
    return Headline(f"{label} its last {dim}", variable, own.isel({dim: ends}))


def bounds_level(result: xr.Dataset) -> str:
    """Name the confidence of the points' bounds, which a sweep may vary."""
    varies = "confidence" in swept(result).values()
    return "confidence" if varies else f"{100 * result.attrs.get('confidence', 0.95):g}%"


def about_pairing(result: xr.Dataset) -> str:
    keys = swept(result).values()
    if "seed" in keys:
        return "Points with different seeds are independent. The errors of the changes allow for that."
    if "replications" in keys:
        return "Between different numbers of runs, the error of a change is not paired, and so is too large."
    return "The points share their random numbers, and the errors of the changes are paired."


def swept_answers(result: xr.Dataset) -> list[Answer]:
    dims, answers = swept(result), []
    points = list(itertools.product(*(map(label_text, result[dim].values.tolist()) for dim in dims)))
    for headline in headlines(result):
        value = headline.part[headline.variable]
        columns, notes = {heading(headline.label, value): _cells(value, headline.get("se"))}, []
        for prefix, what, digits in (("", "interval", 5), ("input_", "band from limited data", 3)):
            lower, upper = headline.get(f"{prefix}lower"), headline.get(f"{prefix}upper")
            if lower is not None and upper is not None:
                ends = zip(_cells(lower, digits=digits), _cells(upper, digits=digits), strict=True)
                columns[f"{bounds_level(result)} {what}"] = [f"{low} to {high}" if low else "" for low, high in ends]
        if (change := headline.get("change")) is not None:
            columns["change from the first"] = ["", *_cells(change, headline.get("change_se"))[1:]]
            notes = [about_pairing(result)]
        rows = [[*point, *cells] for point, *cells in zip(points, *columns.values(), strict=True)]
        header = [*(heading(dim, result[dim]) for dim in dims), *columns]
        answers.append(Answer(f"{headline.label} at {counted(len(points), 'point')}", header, rows, notes))
    return [answer._replace(notes=()) for answer in answers[:-1]] + answers[-1:]


def _cells(values: xr.DataArray, errors: xr.DataArray | None = None, digits: int = 5) -> list[str]:
    flat = values.values.ravel().tolist()
    pairs = zip(flat, [math.nan] * len(flat) if errors is None else errors.values.ravel().tolist(), strict=True)
    return ["" if math.isnan(x) else f"{x:.{digits}g}" if math.isnan(se) else with_error(x, se) for x, se in pairs]
