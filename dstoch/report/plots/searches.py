"""How a search for parameters went: its iterates, and the likelihood around its estimate."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from dstoch.report.canvas import BLUE, COLOURS, GREY, Plot, line, logarithmic, panels, plain, rule, whole_ticks
from dstoch.report.words import level, reach

MAX_PANELS = 12
PROFILES = (
    "For each value of a parameter, the best fit that the others allow. The data cannot rule out the values whose "
    "curve lies above the dotted line. A level curve means that they say little."
)


def calibration_plots(result: xr.Dataset, _others: Mapping[str, xr.Dataset]) -> Iterator[Plot]:
    yield Plot("profiles", "How tightly the readings fix each parameter", PROFILES, partial(profiles, result))
    caption = "Each line is one start of the search. They should end close together."
    yield Plot("traces", "The search for the parameters", caption, partial(traces, result))


def traces(result: xr.Dataset, figure: Figure) -> None:
    names = result["parameter"].values[:MAX_PANELS].tolist()
    for axes, name in zip(stack := panels(figure, "iteration", names), names, strict=True):
        one = result.sel(parameter=name)
        paths = one["trace"].transpose("start", "iteration").values
        for start, path in enumerate(paths):
            label = f"start {start + 1}" * (len(paths) <= len(COLOURS))
            line(axes, np.arange(len(path)), path, label, COLOURS[start % len(COLOURS)], linewidth=1.2)
        rule(axes, "y", one["estimate"], "estimate")
        logarithmic(axes, "y", paths)
    whole_ticks(stack[-1])


def profiles(result: xr.Dataset, figure: Figure) -> None:
    names, drop = result["parameter"].values[:MAX_PANELS], reach(result) ** 2 / 2
    stack = panels(figure, "", ["log likelihood, less the greatest"] * len(names), shared=False)
    for axes, name in zip(stack, names, strict=True):
        one = result.sel(parameter=name)
        value, loglik = one["profile_value"].values, one["profile_loglik"].values
        line(axes, value, loglik, marker="o", markersize=3)
        logarithmic(axes, "x", value)
        floor = np.clip(1.1 * np.nanmin(loglik), -3 * drop, -1.5 * drop)
        ends = np.clip([float(one["lower"]), float(one["upper"])], *axes.get_xlim())
        axes.set(xlabel=plain(name), xlim=axes.get_xlim(), ylim=(floor, max(np.nanmax(loglik), 0) + drop / 4))
        axes.axvspan(*ends, color=BLUE, alpha=0.12, linewidth=0, label=f"{level(result)} interval")
        rule(axes, "x", one["estimate"], "estimate")
        rule(axes, "y", -drop, f"{level(result)} limit", GREY, ":")
