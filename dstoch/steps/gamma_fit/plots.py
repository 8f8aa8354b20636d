"""The readings beside the fitted wear, a new unit's life, and the inspected units' remaining lives."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from dstoch.presentation.canvas import BLUE, GREY, MAX_BARS, RED, Plot, band, dots, line, one_panel, rows, rule
from dstoch.presentation.words import axis_label, format_confidence, format_number, outer_levels
from dstoch.steps.gamma_fit.variables import VARIABLES

_MAX_PATHS = 60


def plots(result: xr.Dataset, _others: Mapping[str, xr.Dataset]) -> Iterator[Plot]:
    caption = "Each grey line is one unit's readings. The band is where the fit expects most new units."
    if result.sizes["unit"] > _MAX_PATHS:
        caption += f" The first {_MAX_PATHS} of {result.sizes['unit']:,} units are drawn."
    yield Plot("paths", "Wear: the readings and the fit", caption, partial(_paths, result))
    if "life_cdf" in result:
        caption = "The band shows the uncertainty from the fitted parameters."
        yield Plot("life", "When a new unit reaches the limit", caption, partial(_life, result))
        caption = "Counted from each unit's last reading. The unit that may reach the limit soonest is on top."
        yield Plot("remaining-life", "Remaining life of the inspected units", caption, partial(_remaining, result))


def _axis(result: xr.Dataset, name: str) -> str:
    return axis_label(VARIABLES.label(name), result[name])


def _paths(result: xr.Dataset, figure: Figure) -> None:
    axes, age = one_panel(figure, _axis(result, "age"), "level of wear"), result["age"].values
    low, high = outer_levels(result["band"].values)
    ends = result["path_band"].sel(band=[low, high]).values
    band(axes, age, ends[0], ends[1], f"{100 * low:g}% to {100 * high:g}% of new units")
    unit, time, value = (result[f"reading_{name}"].values for name in ("unit", "time", "value"))
    label = VARIABLES.label("reading_value")
    for place in range(min(result.sizes["unit"], _MAX_PATHS)):
        line(axes, time[unit == place], value[unit == place], label, GREY, linewidth=0.7, marker="o", markersize=2)
    line(axes, age, result["path_mean"], VARIABLES.label("path_mean"), linewidth=2.2)
    if "threshold" in result:
        limit, start = float(result["threshold"]), float(result["starting_level"])
        rule(axes, "y", limit, f"limit: {format_number(limit, 10)}", RED)
        top = min(axes.get_ylim()[1], max(limit + 0.6 * (limit - start), np.nanmax(value) + 0.1 * (limit - start)))
        bottom = min(start, np.nanmin(value))
        axes.set_ylim(bottom - 0.04 * (top - bottom), top)


def _life(result: xr.Dataset, figure: Figure) -> None:
    axes = one_panel(figure, _axis(result, "time"), "chance of having reached it (%)")
    low, high = 100 * result["life_cdf_lower"], 100 * result["life_cdf_upper"]
    line(axes, result["time"], 100 * result["life_cdf"], "estimate")
    band(axes, result["time"], low, high, f"{format_confidence(result)} confidence band")


def _remaining(result: xr.Dataset, figure: Figure) -> None:
    lives, (low, high) = result["remaining_life"], outer_levels(result["quantile"].values)
    lives = lives.isel(unit=np.argsort(lives.sel(quantile=low).values, kind="stable")[:MAX_BARS])
    left_out = f" (first {len(lives)} of {result.sizes['unit']:,})" if len(lives) < result.sizes["unit"] else ""
    axes = rows(figure, _axis(result, "remaining_life"), f"unit{left_out}", lives["unit"].values.tolist())
    ends, places = lives.sel(quantile=[low, high]).values, np.arange(len(lives))
    edge = 1.1 * (ends[np.isfinite(ends)].max(initial=0) or 1)
    drawn = np.nan_to_num(ends, nan=edge, posinf=edge)
    label = f"{100 * low:g}% to {100 * high:g}% chance"
    axes.hlines(places, *drawn.T, color=BLUE, alpha=0.35, linewidth=7, label=label)
    if 0.5 in lives["quantile"]:
        dots(axes, lives.sel(quantile=0.5), places, "even chance", BLUE)
    if (endless := ~np.isfinite(ends[:, 1])).any():
        dots(axes, drawn[endless, 1], places[endless], "no end is known", GREY, marker=">")
    if (passed := ends[:, 1] == 0).any():
        dots(axes, ends[passed, 1], places[passed], "already at the limit", RED, marker="X", markersize=7)
    axes.set_xlim(left=-0.02 * edge)
