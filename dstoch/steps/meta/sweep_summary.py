"""What is said of a sweep: a table for each of its kind's metrics, and findings on their range."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from dstoch.core.wording import format_count, format_estimate
from dstoch.presentation import words
from dstoch.presentation.words import format_amount, format_length_of_time, format_number
from dstoch.steps.contract import Kind
from dstoch.steps.summary import Metric, Table, format_label, heading, swept_keys

_MAX_METRICS = 6
_MAX_FINDINGS = 4


def _metrics(kind: Kind[Any], result: xr.Dataset) -> list[Metric]:
    return list(itertools.islice(kind.metrics(result), _MAX_METRICS))


def telling_metrics(kind: Kind[Any], result: xr.Dataset) -> list[Metric]:
    """Keep the metrics that several points have, that vary, and that say something new."""
    metrics = _metrics(kind, result)
    metrics = [metric for metric in metrics if int(metric.values.count()) > 1] or metrics[:1]
    metrics = [metric for metric in metrics if metric.values.min() < metric.values.max()] or metrics
    return metrics[:1] + [metric for metric in metrics[1:] if not metric.is_redundant]


def bounds_level(result: xr.Dataset) -> str:
    """Name the confidence of the points' bounds, which a sweep may vary."""
    varies = "confidence" in swept_keys(result).values()
    return "confidence" if varies else f"{100 * result.attrs.get('confidence', 0.95):g}%"


def about_pairing(result: xr.Dataset) -> str:
    keys = swept_keys(result).values()
    if "seed" in keys:
        return "Points with different seeds are independent. The errors of the changes allow for that."
    if "replications" in keys:
        return "Between different numbers of runs, the error of a change is not paired, and so is too large."
    return "The points share their random numbers, and the errors of the changes are paired."


def sweep_tables(kind: Kind[Any], result: xr.Dataset) -> list[Table]:
    """Tabulate each metric over the points, with its interval and its change from the first point."""
    dims, tables = swept_keys(result), []
    points = list(itertools.product(*(map(format_label, result[dim].values.tolist()) for dim in dims)))
    for metric in _metrics(kind, result):
        columns, notes = {heading(metric.label, metric.values): _cells(metric.values, metric.companion("se"))}, []
        for prefix, what, digits in (("", "interval", 5), ("input_", "band from the fits", 3)):
            lower, upper = metric.companion(f"{prefix}lower"), metric.companion(f"{prefix}upper")
            if lower is not None and upper is not None:
                ends = zip(_cells(lower, digits=digits), _cells(upper, digits=digits), strict=True)
                columns[f"{bounds_level(result)} {what}"] = [f"{low} to {high}" if low else "" for low, high in ends]
        if (change := metric.companion("change")) is not None:
            columns["change from the first"] = ["", *_cells(change, metric.companion("change_se"))[1:]]
            notes = [about_pairing(result)]
        rows = [[*point, *cells] for point, *cells in zip(points, *columns.values(), strict=True)]
        if metric.variable == "estimate":  # a point's model need not have this parameter
            rows = [row for row in rows if row[len(dims)]]
        header = [*(heading(dim, result[dim]) for dim in dims), *columns]
        tables.append(Table(f"{metric.label} at {format_count(len(rows), 'point')}", header, rows, notes))
    return [table._replace(notes=()) for table in tables[:-1]] + tables[-1:]


def _cells(values: xr.DataArray, errors: xr.DataArray | None = None, digits: int = 5) -> list[str]:
    flat = values.values.ravel().tolist()
    pairs = zip(flat, [math.nan] * len(flat) if errors is None else errors.values.ravel().tolist(), strict=True)
    return ["" if math.isnan(x) else f"{x:.{digits}g}" if math.isnan(se) else format_estimate(x, se) for x, se in pairs]


def sweep_findings(kind: Kind[Any], result: xr.Dataset) -> Iterator[str]:
    """Say how far each metric ranges, and what going to either end changes."""
    dims = list(swept_keys(result))
    for metric in telling_metrics(kind, result)[:_MAX_FINDINGS]:
        array = metric.values.transpose(*dims)
        if np.isnan(values := array.values).all():
            continue
        ends = [np.unravel_index(pick(values), values.shape) for pick in (np.nanargmin, np.nanargmax)]
        if values[ends[0]] == values[ends[1]]:
            where = "at the points that have one" if np.isnan(values).any() else "over the sweep"
            yield f"The {metric.label} stays at {_format(metric, values[ends[0]])} {where}."
            continue
        digits = min(words.digits_between(*(values[end] for end in ends)), 6)
        places = [dict(zip(dims, map(int, end), strict=True)) for end in ends]
        low, high = (f"{format_amount(array[at], array, digits)} with {point_name(result, at)}" for at in places)
        yield f"The {metric.label} ranges from {low}, up to {high}."
        for place in places:
            yield from _about_the_change(metric, result, place)


def _about_the_change(metric: Metric, result: xr.Dataset, place: Mapping[str, int]) -> Iterator[str]:
    change, error = metric.companion("change"), metric.companion("change_se")
    if change is None or error is None or not any(place.values()):
        return
    size, se = float(change[place]), float(error[place])
    going = f"Going from {point_name(result, dict.fromkeys(place, 0))} to {point_name(result, place)}"
    if not np.isfinite(size + se):
        return
    if abs(size) <= (margin := words.z_value(result) * se):
        yield f"{going} changes it by no more than the simulation's own error."
    else:
        verb, by = "raises" if size > 0 else "lowers", _format(metric, abs(size), words.digits_for(size, se))
        yield f"{going} {verb} it by {by}, give or take {format_amount(margin, metric.values, 2)} of simulation error."


def _format(metric: Metric, value: float, digits: int = 3) -> str:
    return (format_length_of_time if metric.is_duration else format_amount)(value, metric.values, digits)


def format_swept_value(value: str | float) -> str:
    return value if isinstance(value, str) else format_number(value, 10)


def point_name(result: xr.Dataset, place: Mapping[str, int]) -> str:
    """Name the point at some places along the swept dimensions, as in "repair_time = 2 days"."""

    def label(labels: xr.DataArray) -> str:
        return format_amount(labels, labels, 10) if words.units_of(labels) else format_swept_value(labels.item())

    return ", ".join(f"{dim} = {label(result[dim][i])}" for dim, i in place.items())


def first_point(result: xr.Dataset) -> tuple[xr.Dataset, str]:
    """Return a result as if only the first point had been run, and that point's name if there is a sweep."""
    if "sweeps" not in result.attrs:
        return result, ""
    place = dict.fromkeys(swept_keys(result), 0)  # empty, if the user has selected a point
    first = result.isel(place).drop_vars(place)
    # Kept runs are still in the store, and must not be read.
    summaries = [name for name in result.data_vars if not {"replication", "surface"} & set(result[name].dims)]
    present = {name: _is_present(first[name].variable) for name in summaries}
    lacking = [name for name in summaries if not present[name].any() and _is_present(result[name].variable).any()]
    kept = {}
    for dim in {dim for name in summaries for dim in first[name].dims}:
        along = [mask.any([d for d in mask.dims if d != dim]).values for mask in present.values() if dim in mask.dims]
        if not (anywhere := np.any(along, axis=0)).all():
            kept[dim] = np.flatnonzero(anywhere)
    return first.drop_vars(lacking).isel(kept, missing_dims="ignore"), point_name(result, place)


def _is_present(variable: xr.Variable) -> xr.Variable:
    """Mark a point's own values. A sweep fills in NaN or empty text for what only its other points have."""
    values = variable.values
    return xr.Variable(variable.dims, ~np.isnan(values) if values.dtype.kind in "fi" else values != "")
