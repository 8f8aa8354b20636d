"""How a search for parameters went: its iterates, and the likelihood around its estimate."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from dstoch.presentation.canvas import BLUE, COLOURS, GREY, escape_text, line, logarithmic, panels, rule, whole_ticks
from dstoch.presentation.words import format_confidence, z_value

MAX_PANELS = 12
PROFILES = (
    "For each value of a parameter, the best fit that the others allow. The data cannot rule out the values whose "
    "curve lies above the dotted line. A level curve means that they say little."
)


def draw_traces(result: xr.Dataset, figure: Figure) -> None:
    """Draw each parameter against the iteration, with a line for each start."""
    names = result["parameter"].values[:MAX_PANELS].tolist()
    for axes, name in zip(stack := panels(figure, "iteration", names), names, strict=True):
        one = result.sel(parameter=name)
        paths = one["trace"].transpose("start", "iteration").values
        for start, path in enumerate(paths):
            label = f"start {start + 1}" if len(paths) <= len(COLOURS) else ""
            line(axes, np.arange(len(path)), path, label, COLOURS[start % len(COLOURS)], linewidth=1.2)
        rule(axes, "y", one["estimate"], "estimate")
        logarithmic(axes, "y", paths)
    whole_ticks(stack[-1])


def draw_profiles(result: xr.Dataset, figure: Figure) -> None:
    """Draw each parameter's profile log likelihood, with its estimate and its interval."""
    names, drop = result["parameter"].values[:MAX_PANELS], z_value(result) ** 2 / 2
    stack = panels(figure, "", ["log likelihood, less the greatest"] * len(names), shared=False)
    for axes, name in zip(stack, names, strict=True):
        one = result.sel(parameter=name)
        value, loglik = one["profile_value"].values, one["profile_loglik"].values
        line(axes, value, loglik, marker="o", markersize=3)
        logarithmic(axes, "x", value)
        floor = np.clip(1.1 * np.nanmin(loglik), -3 * drop, -1.5 * drop)
        ends = np.clip([float(one["lower"]), float(one["upper"])], *axes.get_xlim())
        axes.set(xlabel=escape_text(name), xlim=axes.get_xlim(), ylim=(floor, max(np.nanmax(loglik), 0) + drop / 4))
        axes.axvspan(*ends, color=BLUE, alpha=0.12, linewidth=0, label=f"{format_confidence(result)} interval")
        rule(axes, "x", one["estimate"], "estimate")
        rule(axes, "y", -drop, f"{format_confidence(result)} limit", GREY, ":")
