"""Plots of a model's runs that several kinds of step share: a fan chart with readings, and a distribution."""

import json
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dstoch.core.arrays import Floats
from dstoch.presentation.canvas import GREY, RED, band, dots, line, one_panel, rule
from dstoch.presentation.words import format_amount, outer_levels

Curves = Mapping[float, Floats]  # a curve over time for each level of a quantile

MAX_RUNS = 100_000  # that a plot reads, so that its time does not grow with the store
_MAX_VALUES = 2**22
MAX_PATHS = 12


class ReadingPoints(NamedTuple):
    """One output's readings, to be drawn on a fan chart."""

    time: Floats
    value: Floats
    label: str


def _runs_to_read(runs: xr.DataArray) -> int:
    return min(len(runs), MAX_RUNS, max(_MAX_VALUES * len(runs) // runs.size, MAX_PATHS))


def first_runs(runs: xr.DataArray, count: int | None = None) -> Floats:
    """Read the first runs: `count` of them, or as many as a plot needs."""
    return runs.isel(replication=slice(count or _runs_to_read(runs))).values


def sampled(runs: xr.DataArray) -> str:
    """Say what `first_runs` reads."""
    count = _runs_to_read(runs)
    return f"all {count:,} runs" if count == len(runs) else f"the first {count:,} of {len(runs):,} runs"


def settings_of(result: xr.Dataset) -> dict[str, object]:
    """Return the settings that a stored result was computed with. A result in memory has none."""
    return dict(json.loads(result.attrs.get("settings", "{}")))


def has_readings(result: xr.Dataset) -> bool:
    return "observed" in result or "reading_time" in result.variables


def readings_of(result: xr.Dataset, name: str, label: str = "readings") -> ReadingPoints | None:
    """Return the readings of an output that a likelihood or a calibration holds, if it has any."""
    if f"reading_{name}" in result and "reading_time" in result.variables:
        return ReadingPoints(result["reading_time"].values, result[f"reading_{name}"].values, label)
    if "observed" in result and result["observed"].attrs["long_name"] == f"reading of {name}":
        return ReadingPoints(result["time"].values, result["observed"].values, label)
    return None


def draw_fan(
    axes: Axes, time: Floats, mean: Floats, quantiles: Curves, paths: Iterable[Floats], readings: ReadingPoints | None
) -> None:
    """Draw a fan chart: the mean over time in bands between quantiles, with single runs and readings on top."""
    pairs = [outer_levels(quantiles)]
    if 0.25 in quantiles and 0.75 in quantiles:
        pairs.append((0.25, 0.75))
    for (low, high), alpha in zip(dict.fromkeys(pairs), (0.16, 0.3), strict=False):
        if low < high:
            band(axes, time, quantiles[low], quantiles[high], f"{100 * low:g}% to {100 * high:g}% of runs", alpha=alpha)
    for path in paths:
        line(axes, time, path, "single runs", GREY, linewidth=0.6, alpha=0.7)
    line(axes, time, mean, "mean", linewidth=2.2)
    if readings:
        dots(axes, *readings)


def mark_mean_and_tail(axes: Axes, result: xr.Dataset, name: str) -> None:
    """Mark the mean and a high quantile on the plot of a distribution."""
    mean, high = result[f"{name}_mean"], outer_levels(result["quantile"].values)[1]
    tail = result[f"{name}_quantile"].sel(quantile=high)
    rule(axes, "x", mean, f"mean: {format_amount(mean, mean)}")
    rule(axes, "x", tail, f"{100 * high:g}% of runs: up to {format_amount(tail, mean)}", RED)


def quantile_curve(result: xr.Dataset, name: str, label: str, figure: Figure) -> None:
    """Draw a distribution whose runs were not kept."""
    axes = one_panel(figure, label, "runs with at most this (%)")
    value, margin = result[f"{name}_quantile"].values, 1.96 * result[f"{name}_quantile_se"].values
    shares = 100 * result["quantile"].values
    axes.errorbar(value, shares, xerr=margin, marker="o", label="quantiles, with 95% simulation error")
    mark_mean_and_tail(axes, result, name)
