"""The few results by which a sweep's points are compared, and their table."""

import itertools
import json
import math
from collections.abc import Iterator
from typing import NamedTuple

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
            points = result[f"{name}_mean"].count(list(swept(result))).values  # that have each time
            last = result.isel(time=len(points) - 1 - points[::-1].argmax())
            yield Headline(f"mean {name} at time {label_text(last['time'].item())}", f"{name}_mean", last)
    elif kind == "gamma-cdf":
        yield Headline(f"chance of at most {label_text(result['x'].values[-1])}", "cdf", result.isel(x=-1))
        yield Headline("mean level", "mean", result)
    elif kind == "hidden-trace":
        events = result["firings"].sum([dim for dim in result["firings"].dims if dim not in swept(result)])
        yield Headline("number of events", "events", xr.Dataset({"events": events}))
    else:
        by_log = "unit" in result["loglik"].dims
        if "mean_life" in result:
            yield Headline("mean life", "mean_life", result)
        total = result[["loglik"]].sum("unit", skipna=False) if by_log else result
        yield Headline("log likelihood", "loglik", total)
        for name in result["parameter"].values if "estimate" in result else ():
            part = result.sel(parameter=name).isel({"unit": 0} if by_log else {})
            yield Headline(f"{name} of log {part['unit'].item()}" if by_log else str(name), "estimate", part)


def swept_answers(result: xr.Dataset) -> list[Answer]:
    dims, answers = swept(result), []
    points = list(itertools.product(*(map(label_text, result[dim].values.tolist()) for dim in dims)))
    for headline in headlines(result):
        value, lower, upper = headline.part[headline.variable], headline.get("lower"), headline.get("upper")
        columns, notes = {heading(headline.label, value): _cells(value, headline.get("se"))}, []
        if lower is not None and upper is not None:
            ends = zip(_cells(lower), _cells(upper), strict=True)
            level = f"{100 * result.attrs.get('confidence', 0.95):g}% interval"
            columns[level] = [f"{low} to {high}" if low else "" for low, high in ends]
        if (change := headline.get("change")) is not None:
            columns["change from the first"] = ["", *_cells(change, headline.get("change_se"))[1:]]
            notes = ["The points share their random numbers, and the errors of the changes are paired."]
        rows = [[*point, *cells] for point, *cells in zip(points, *columns.values(), strict=True)]
        answers.append(Answer(f"{headline.label} at {counted(len(points), 'point')}", [*dims, *columns], rows, notes))
    return [answer._replace(notes=()) for answer in answers[:-1]] + answers[-1:]


def _cells(values: xr.DataArray, errors: xr.DataArray | None = None) -> list[str]:
    flat = values.values.ravel().tolist()
    pairs = zip(flat, [math.nan] * len(flat) if errors is None else errors.values.ravel().tolist(), strict=True)
    return ["" if math.isnan(x) else f"{x:.5g}" if math.isnan(se) else with_error(x, se) for x, se in pairs]
