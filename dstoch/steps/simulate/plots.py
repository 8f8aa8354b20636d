"""A model's runs over time, their distribution at the end, and a corroded surface."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Literal

import numpy as np
import xarray as xr
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from dstoch.presentation import run_plots
from dstoch.presentation.canvas import Plot, dots, histogram, one_panel
from dstoch.presentation.words import axis_label, format_time

_MAX_PIXELS = 500
_MAX_SURFACES = 3
_STATES = {"intact": "#dfe8e4", "spread from a neighbour": "#e69f00", "started here": "#7a1f00"}


def plots(result: xr.Dataset, others: Mapping[str, xr.Dataset]) -> Iterator[Plot]:
    outputs, end = result.attrs["outputs"].split(), format_time(result["time"][-1], result["time"])
    for name in outputs:
        suffix = f"-{name}" if len(outputs) > 1 else ""
        if result.sizes["time"] > 1:
            readings = next(filter(None, (_readings_for(result, name, *other) for other in others.items())), None)
            caption = "The bands show how much one run differs from another. Straight lines join the simulated times."
            yield Plot(f"fan{suffix}", f"{name} over time", caption, partial(_simulated_fan, result, name, readings))
        single = result.sizes["time"] == 1  # and so there is no fan
        if name in result and (single or result[f"{name}_sd"][-1] > 0):
            caption = f"From {run_plots.sampled(result[name])}."
            yield Plot(f"distribution{suffix}", f"{name} at {end}", caption, partial(_histogram, result, name))
        elif single:
            label = axis_label(name, result[f"{name}_mean"])
            draw = partial(run_plots.quantile_curve, result.isel(time=-1), name, label)
            yield Plot(f"distribution{suffix}", f"{name} at {end}", "From the quantiles of all runs.", draw)
    for place, run in enumerate(result["surface"].values[:_MAX_SURFACES] if "surface" in result.dims else ()):
        caption = "One simulated surface. Spots start at random, and then spread to the sites next to them."
        draw = partial(_surface, result["corrosion_cause"].isel(surface=place))
        yield Plot(f"surface-{run}" if place else "surface", f"The surface of run {run} at {end}", caption, draw)


def _readings_for(result: xr.Dataset, name: str, step: str, other: xr.Dataset) -> run_plots.ReadingPoints | None:
    """Readings belong on a fan if their step has the same model and parameters, or gave the parameters."""
    ours, theirs = run_plots.settings_of(result), run_plots.settings_of(other)
    same = all(ours.get(key) == theirs.get(key) for key in ("model", "time_unit"))
    if not ours or not theirs or (same and ours.get("parameters") in (theirs.get("parameters"), {"from": step})):
        return run_plots.readings_of(other, name, f"readings of {step}" if step else "readings")
    return None


def _simulated_fan(result: xr.Dataset, name: str, readings: run_plots.ReadingPoints | None, figure: Figure) -> None:
    axes = one_panel(figure, axis_label("time", result["time"]), axis_label(name, result[f"{name}_mean"]))
    quantiles = dict(zip(result["quantile"].values.tolist(), result[f"{name}_quantile"].values, strict=True))
    paths = run_plots.first_runs(result[name], run_plots.MAX_PATHS) if name in result else np.empty(0)
    run_plots.draw_fan(axes, result["time"].values, result[f"{name}_mean"].values, quantiles, paths, readings)


def _histogram(result: xr.Dataset, name: str, figure: Figure) -> None:
    axes, end = one_panel(figure, axis_label(name, result[name]), "share of runs (%)"), result.isel(time=-1)
    histogram(axes, run_plots.first_runs(result[name])[:, -1])
    run_plots.mark_mean_and_tail(axes, end, name)


def _surface(cause: xr.DataArray, figure: Figure) -> None:
    states, (height, width) = np.array([0, 2, 1], np.int8)[cause.values], cause.shape
    shares = np.bincount(states.ravel(), minlength=3) / states.size
    every = -(-max(height, width) // _MAX_PIXELS)  # a sample of the sites keeps the corroded share true
    figure.set_figheight(4.4)
    axes = one_panel(figure, "column", "row")
    extent, colours = (0, width, height, 0), ListedColormap(list(_STATES.values()))
    aspect: Literal["equal", "auto"] = "equal" if 0.1 < height / width < 10 else "auto"
    axes.imshow(states[::every, ::every], colours, vmin=0, vmax=2, extent=extent, interpolation="none", aspect=aspect)
    axes.grid(False)
    axes.locator_params(integer=True, min_n_ticks=1)
    for (state, colour), share in zip(_STATES.items(), shares, strict=True):
        dots(axes, [], [], f"{state}: {100 * share:.4g}%", colour, marker="s", markersize=8)
