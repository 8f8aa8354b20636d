"""The plots of a hidden fit: the likelihood curve, the iterations, and the causes along a log."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from dstoch.presentation.canvas import BLUE, GREY, RED, Plot, dots, escape_text, line, one_panel, panels, rule
from dstoch.presentation.event_plots import draw_first_events, draw_running_totals
from dstoch.presentation.search_plots import MAX_PANELS, PROFILES, draw_profiles, draw_traces
from dstoch.presentation.words import format_confidence, z_value
from dstoch.steps.hidden_fit.variables import VARIABLES

_MAX_LOGS = 200


def plots(result: xr.Dataset, _others: Mapping[str, xr.Dataset]) -> Iterator[Plot]:
    which_log, pooled = "", "unit" not in result["loglik"].dims
    if "estimate" in result and "unit" in result["estimate"].dims:
        caption = "Each log was fitted on its own. Intervals that do not overlap point to a real difference."
        yield Plot("estimates", "The estimates from each log", caption, partial(_draw_estimates, result))
    if "unit" in result.dims:
        first = result["unit"].values[0]
        which_log = f" (log {first})" if result.sizes["unit"] > 1 else ""
        result = result.isel(unit=0, event=np.flatnonzero(result["event_unit"].values == first))
    which_fit = "" if pooled else which_log
    equal = int(np.isfinite(result["equal_estimate"][:, 0]).sum()) if "equal_estimate" in result else 1
    doubt = f" This is one of {equal} explanations that fit equally well." if equal > 1 else ""
    if "curve" in result:
        caption = "The log cannot rule out the values whose curve lies above the dotted line."
        yield Plot("likelihood", f"The likelihood curve{which_fit}", caption, partial(_draw_curve, result))
    elif "profile_loglik" in result:
        yield Plot("likelihood", f"The likelihood curves{which_fit}", PROFILES + doubt, partial(draw_profiles, result))
    if "trace" in result:
        caption = "Each line is one start of the search. Lines that end apart have found different maxima."
        yield Plot("iterations", f"The iterations{which_fit}", caption, partial(draw_traces, result))
    if result.sizes["event"]:
        shares = (result["event_symbol"].values, result["source"].values, result["transition"].values)
        caption = "The log does not record causes. Each event is shared out by the chance that each source caused it."
        draw = partial(draw_running_totals, result["time"], *shares)
        yield Plot("causes", f"Causes along the log{which_log}", caption + doubt, draw)
        caption = f"One bar an event. A bar of one colour is an event whose cause is all but certain.{doubt}"
        yield Plot("events", f"Causes of the first events{which_log}", caption, partial(draw_first_events, *shares))


def _draw_curve(result: xr.Dataset, figure: Figure) -> None:
    axes = one_panel(figure, str(result["parameter"].values[0]), f"{VARIABLES.label('loglik')} (best is 0)")
    best, drop = float(result["loglik"]), z_value(result) ** 2 / 2
    value, curve = result["value"].values, result["curve"].values - best
    maxima, heights = result["maxima"].values, result["local_loglik"].values - best
    between = curve[(value >= np.nanmin(maxima)) & (value <= np.nanmax(maxima))]
    floor = 1.3 * min(-5 * drop, between[np.isfinite(between)].min(initial=0))
    order = np.argsort(x := np.concatenate([value, maxima]))
    line(axes, x[order], np.concatenate([curve, heights])[order])
    dots(axes, maxima, heights, VARIABLES.label("maxima"))
    rule(axes, "y", -drop, f"{format_confidence(result)} limit", GREY, ":")
    axes.set_ylim(floor, -0.06 * floor)
    if len(seen := np.flatnonzero(curve > floor)) > 1:
        axes.set_xlim(value[max(seen[0] - 2, 0)], value[min(seen[-1] + 2, len(value) - 1)])


def _draw_estimates(result: xr.Dataset, figure: Figure) -> None:
    result = result.isel(unit=slice(_MAX_LOGS))
    names, places = result["parameter"].values[:MAX_PANELS].tolist(), np.arange(result.sizes["unit"])
    for axes, name in zip(stack := panels(figure, "log", names), names, strict=True):
        one = result.sel(parameter=name)
        interval = f"{format_confidence(result)} interval"
        axes.vlines(places, one["lower"], one["upper"], color=BLUE, alpha=0.5, label=interval)
        dots(axes, places, one["estimate"], "estimate", BLUE)
        if "truth" in one:
            dots(axes, places, one["truth"], VARIABLES.label("truth"), RED, marker="x")
    shown = places[:: -(-len(places) // 12)]
    labels = [escape_text(name, 14) for name in result["unit"].values[shown]]
    stack[-1].set_xticks(shown, labels, rotation=90 if sum(map(len, labels)) > 36 else 0)
