"""A model's runs: their fan with the readings on it, their distribution, and a corroded surface."""

import json
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from dstoch.report.canvas import GREY, INK, RED, Plot, band, dots, histogram, line, one_panel, rule
from dstoch.report.words import amount, moment, outer_levels, titled

MAX_RUNS = 100_000  # that a plot reads, so that its time does not grow with the store
_MAX_VALUES = 2**22
_PATHS = 12
_MAX_PIXELS = 500
_MAX_SURFACES = 3
_STATES = {"intact": "#dfe8e4", "spread from a neighbour": "#e69f00", "started here": "#7a1f00"}


class Readings(NamedTuple):
    time: Any
    value: Any
    label: str


def _count(runs: xr.DataArray) -> int:
    return min(len(runs), MAX_RUNS, max(_MAX_VALUES * len(runs) // runs.size, _PATHS))


def first_runs(runs: xr.DataArray, count: int | None = None) -> Any:
    return runs.isel(replication=slice(count or _count(runs))).values


def sampled(runs: xr.DataArray) -> str:
    """Say what `first_runs` reads."""
    count = _count(runs)
    return f"all {count:,} runs" if count == len(runs) else f"the first {count:,} of {len(runs):,} runs"


def simulate_plots(result: xr.Dataset, others: Mapping[str, xr.Dataset]) -> Iterator[Plot]:
    outputs, end = result.attrs["outputs"].split(), moment(result["time"][-1], result["time"])
    for name in outputs:
        suffix = f"-{name}" * (len(outputs) > 1)
        if result.sizes["time"] > 1:
            readings = next(filter(None, (_readings_for(result, name, *other) for other in others.items())), None)
            caption = "The bands show how much one run differs from another. Straight lines join the simulated times."
            yield Plot(f"fan{suffix}", f"{name} over time", caption, partial(_simulated_fan, result, name, readings))
        single = result.sizes["time"] == 1  # and so there is no fan
        if name in result and (single or result[f"{name}_sd"][-1] > 0):
            caption = f"From {sampled(result[name])}."
            yield Plot(f"distribution{suffix}", f"{name} at {end}", caption, partial(_histogram, result, name))
        elif single:
            draw = partial(quantile_curve, result.isel(time=-1), name, titled(name, result[f"{name}_mean"]))
            yield Plot(f"distribution{suffix}", f"{name} at {end}", "From the quantiles of all runs.", draw)
    for place, run in enumerate(result["surface"].values[:_MAX_SURFACES] if "surface" in result.dims else ()):
        caption = "One simulated surface. Spots start at random, and then spread to the sites next to them."
        draw = partial(_surface, result["corrosion_cause"].isel(surface=place))
        yield Plot("surface" + f"-{run}" * bool(place), f"The surface of run {run} at {end}", caption, draw)


def likelihood_plots(result: xr.Dataset, _others: Mapping[str, xr.Dataset]) -> Iterator[Plot]:
    outputs = [str(name) for name in result if result[name].dims == ("replication", "inspection")]
    if _settings(result).get("rows") != "markov":  # whose runs are single steps from a reading, not paths
        for name in outputs:
            runs = sampled(result[name])
            caption = f"The bands are from {runs}. Under a good model, about 9 readings in 10 lie in the wider one."
            draw = partial(_likelihood_fan, result, name)
            yield Plot("fan" + f"-{name}" * (len(outputs) > 1), f"{name}: the model and the readings", caption, draw)
    caption = (
        "A point far below its neighbours is a reading that the model can hardly explain. A steady fall may only mean "
        "that the runs spread out."
    )
    yield Plot("densities", "How well each observation fits", caption, partial(_densities, result))


def _settings(result: xr.Dataset) -> dict[str, Any]:
    return dict(json.loads(result.attrs.get("settings", "{}")))


def readings_of(result: xr.Dataset, name: str, label: str = "readings") -> Readings | None:
    if f"reading_{name}" in result and "reading_time" in result.variables:
        return Readings(result["reading_time"].values, result[f"reading_{name}"].values, label)
    if "observed" in result and result["observed"].attrs["long_name"] == f"reading of {name}":
        return Readings(result["time"].values, result["observed"].values, label)
    return None


def _readings_for(result: xr.Dataset, name: str, step: str, other: xr.Dataset) -> Readings | None:
    """Readings belong on a fan if their step has the same model and parameters, or gave the parameters."""
    ours, theirs = _settings(result), _settings(other)
    same = all(ours.get(key) == theirs.get(key) for key in ("model", "time_unit"))
    if not ours or not theirs or (same and ours.get("parameters") in (theirs.get("parameters"), {"from": step})):
        return readings_of(other, name, f"readings of {step}" if step else "readings")
    return None


def _simulated_fan(result: xr.Dataset, name: str, readings: Readings | None, figure: Figure) -> None:
    axes = one_panel(figure, titled("time", result["time"]), titled(name, result[f"{name}_mean"]))
    quantiles = dict(zip(result["quantile"].values.tolist(), result[f"{name}_quantile"].values, strict=True))
    paths = first_runs(result[name], _PATHS) if name in result else []
    _fan(axes, result["time"].values, result[f"{name}_mean"].values, quantiles, paths, readings)


def _likelihood_fan(result: xr.Dataset, name: str, figure: Figure) -> None:
    axes = one_panel(figure, titled("time", result["inspection"]), titled(name, result[name]))
    runs, levels = first_runs(result[name]), (0.05, 0.25, 0.75, 0.95)
    quantiles = dict(zip(levels, np.quantile(runs, levels, axis=0), strict=True))
    _fan(axes, result["inspection"].values, runs.mean(axis=0), quantiles, [], readings_of(result, name))


def _fan(axes: Axes, time: Any, mean: Any, quantiles: dict[float, Any], paths: Any, readings: Readings | None) -> None:
    pairs = [outer_levels(quantiles), *[(0.25, 0.75)] * (0.25 in quantiles and 0.75 in quantiles)]
    for (low, high), alpha in zip(dict.fromkeys(pairs), (0.16, 0.3), strict=False):
        if low < high:
            band(axes, time, quantiles[low], quantiles[high], f"{100 * low:g}% to {100 * high:g}% of runs", alpha=alpha)
    for path in paths:
        line(axes, time, path, "single runs", GREY, linewidth=0.6, alpha=0.7)
    line(axes, time, mean, "mean", linewidth=2.2)
    if readings:
        dots(axes, *readings)


def _histogram(result: xr.Dataset, name: str, figure: Figure) -> None:
    axes, end = one_panel(figure, titled(name, result[name]), "share of runs (%)"), result.isel(time=-1)
    histogram(axes, first_runs(result[name])[:, -1])
    mark_mean_and_tail(axes, end, name)


def mark_mean_and_tail(axes: Axes, result: xr.Dataset, name: str) -> None:
    mean, high = result[f"{name}_mean"], outer_levels(result["quantile"].values)[1]
    tail = result[f"{name}_quantile"].sel(quantile=high)
    rule(axes, "x", mean, f"mean: {amount(mean, mean)}")
    rule(axes, "x", tail, f"{100 * high:g}% of runs: up to {amount(tail, mean)}", RED)


def quantile_curve(result: xr.Dataset, name: str, label: str, figure: Figure) -> None:
    """Draw a distribution whose runs were not kept."""
    axes = one_panel(figure, label, "runs with at most this (%)")
    value, margin = result[f"{name}_quantile"].values, 1.96 * result[f"{name}_quantile_se"].values
    shares = 100 * result["quantile"].values
    axes.errorbar(value, shares, xerr=margin, marker="o", label="quantiles, with 95% simulation error")
    mark_mean_and_tail(axes, result, name)


def _surface(cause: xr.DataArray, figure: Figure) -> None:
    states, (height, width) = np.array([0, 2, 1], np.int8)[cause.values], cause.shape
    shares = np.bincount(states.ravel(), minlength=3) / states.size
    every = -(-max(height, width) // _MAX_PIXELS)  # a sample of the sites keeps the corroded share true
    figure.set_figheight(4.4)
    axes = one_panel(figure, "column", "row")
    extent, colours = (0, width, height, 0), ListedColormap(list(_STATES.values()))
    aspect: Any = "equal" if 0.1 < height / width < 10 else "auto"
    axes.imshow(states[::every, ::every], colours, vmin=0, vmax=2, extent=extent, interpolation="none", aspect=aspect)
    axes.grid(False)
    axes.locator_params(integer=True, min_n_ticks=1)
    for (state, colour), share in zip(_STATES.items(), shares, strict=True):
        dots(axes, [], [], f"{state}: {100 * share:.4g}%", colour, marker="s", markersize=8)


def _densities(result: xr.Dataset, figure: Figure) -> None:
    axes = one_panel(figure, titled("time of the reading", result["time"]), "logarithm of its density")
    time, value, margin = result["time"].values, result["log_density"].values, 1.96 * result["log_density_se"].values
    if len(time) <= 200:
        axes.errorbar(time, value, margin, fmt="o", ecolor=INK, elinewidth=1, label="with 95% simulation error")
    else:
        worst = np.argsort(value)  # thinning keeps the first
        dots(axes, time[worst], value[worst], colour=INK)
    if (outside := result["outside"].values > 0).any():
        dots(axes, time[outside], value[outside], "outside every run", RED, marker="x", markersize=8)
