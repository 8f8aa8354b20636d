"""Plots of a system's availability, its components' importance, its downtime, and the uncertainty from the fits."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from dstoch.core.arrays import Floats
from dstoch.presentation.canvas import AMBER, BLUE, GREY, Plot, band, histogram, line, one_panel, ranked_bars, rule
from dstoch.presentation.run_plots import first_runs, mark_mean_and_tail, quantile_curve, sampled
from dstoch.presentation.words import axis_label, format_confidence, format_percent, z_value
from dstoch.steps.availability.summary import at_the_horizon, input_band, is_static, with_mean_unavailability
from dstoch.steps.availability.variables import VARIABLES
from dstoch.steps.meta.uncertainty import has_band
from dstoch.steps.result import TIME

# The title and the caption of each importance measure's plot, in order of preference.
_MEASURES = {
    "improvement_potential": (
        "What to improve first",
        "The downtime that would be saved if the component never failed. Savings overlap, so they do not add up.",
    ),
    "critical_downtime": (
        "Whose repair the outages wait for",
        "The downtime during which that repair alone would have ended the outage.",
    ),
    "barlow_proschan": (
        "What causes the system's failures",
        "The share of the system's failures that the component's own failure set off.",
    ),
    "natvig": (
        "Importance by Natvig's measure",
        "A specialist's view, which weighs how the length of each life and repair tells on the system.",
    ),
    "criticality": (
        "What keeps the system down",
        "The chance that the component is down and that its repair would restore a system that is down.",
    ),
    "birnbaum_mean": (
        "What the system depends on most",
        "The share of the time in which the component alone decides whether the system works.",
    ),
    "fussell_vesely": (
        "What is part of the likeliest failures",
        "The share of the minimal cut sets' chances that involves the component.",
    ),
}
_MAX_MEASURES = 3
_RARE = 1e-4  # below this, availability would be a row of nines


def plots(result: xr.Dataset, _others: Mapping[str, xr.Dataset]) -> Iterator[Plot]:
    result = with_mean_unavailability(result)
    if not is_static(result):
        rare = bool(result["unavailability"].max() < _RARE and 0 < result["unavailability_mean"] < _RARE)
        words = "The chance that the system {} at each moment, and the share of each interval in which it {}."
        caption = words.format("is down", "is") if rare else words.format("works", "does")
        if "availability_input_lower" in result:
            caption += " More runs would narrow the simulation error; only more field data would narrow the other band."
        title = f"{'Unavailability' if rare else 'Availability'} over time"
        yield Plot("availability", title, caption, partial(_curves, result, rare))
    yield from _importance_plots(result)
    varies = "downtime_sd" in result and result["downtime_sd"] > 0
    if varies and "downtime" in result:
        caption = f"The total downtime differs from one history to another. From {sampled(result['downtime'])}."
        yield Plot("downtime", "How much downtime to expect", caption, partial(_downtime, result))
    elif varies:
        label = axis_label(VARIABLES.label("downtime"), result["downtime_mean"])
        draw = partial(quantile_curve, result, "downtime", label)
        yield Plot("downtime", "How much downtime to expect", "From the quantiles of all runs.", draw)
    if has_band(result):
        caption = "Each draw is one set of lives and repair times that the field data allow."
        yield Plot("uncertainty", "Uncertainty from the fitted parameters", caption, partial(_draws, result))
        caption = "Each fit's share of the uncertainty in the mean availability. More data help most at the top."
        draw = partial(_bars, result, "uncertainty_share", "share of the variance (%)", scale=100)
        yield Plot("uncertainty-shares", "Where more data would help", caption, draw)


def _importance_plots(result: xr.Dataset) -> Iterator[Plot]:
    end = at_the_horizon(result)
    if end.sizes.get("component", 0) < 2:
        return
    skipped = ("improvement_potential", "critical_downtime") if is_static(result) else ()
    known = [name for name in _MEASURES if name in end and name not in skipped and (end[name] > 0).any()]
    for place, name in enumerate(known[:_MAX_MEASURES]):
        (title, caption), label = _MEASURES[name], VARIABLES.label(name)
        if VARIABLES[name].units != TIME:
            label += " importance at the end" if "time" in result[name].dims else " importance"
        if has_band(result):
            caption += " The bars take the fits as exact."
        slug = f"importance-{name.replace('_', '-')}" if place else "importance"
        yield Plot(slug, title, caption, partial(_bars, end, name, axis_label(label, end[name])))


def _curves(result: xr.Dataset, rare: bool, figure: Figure) -> None:
    name, scale = ("unavailability", 1) if rare else ("availability", 100)
    axes = one_panel(figure, axis_label("time", result["time"]), name if rare else f"{name} (%)")
    time = result["time"].values
    if "availability_input_lower" in result:
        lower, upper = result["availability_input_lower"], result["availability_input_upper"]
        ends = (1 - lower, 1 - upper) if rare else (100 * lower, 100 * upper)
        band(axes, time, *ends, f"{format_confidence(result)} band from the fits", AMBER, 0.3)

    def draw(variable: str, x: Floats, repeats: int, label: str, colour: str, width: float) -> None:
        value = np.repeat(result[variable].values, repeats)
        line(axes, x, scale * value, label, colour, linewidth=width)
        if f"{variable}_se" in result:
            margin = z_value(result) * np.repeat(result[f"{variable}_se"].values, repeats)
            low, high = scale * np.clip([value - margin, value + margin], 0, 1)
            band(axes, x, low, high, f"{format_confidence(result)} simulation error", colour, 0.22)

    draw(name, time, 1, "at that moment", GREY, 1.1)
    if f"{name}_interval" in result:
        draw(f"{name}_interval", np.repeat(time, 2)[1:-1], 2, "mean of the interval", BLUE, 1.6)


def _bars(result: xr.Dataset, name: str, label: str, figure: Figure, scale: float = 1) -> None:
    """Rank the components or the fits by a variable, with any simulation error."""
    (dim,), values = map(str, result[name].dims), scale * result[name].values
    margins = scale * z_value(result) * result[f"{name}_se"].values if f"{name}_se" in result else None
    error_label = f"{format_confidence(result)} simulation error"
    ranked_bars(figure, label, dim, result[dim].values, values, margins, error_label)


def _downtime(result: xr.Dataset, figure: Figure) -> None:
    axes = one_panel(figure, axis_label(VARIABLES.label("downtime"), result["downtime"]), "share of runs (%)")
    downtime = first_runs(result["downtime"])
    some, notes = downtime[downtime > 0], []
    if 0 < len(some) < 0.8 * len(downtime):  # a bar at 0 would dwarf the others
        notes.append(f"{format_percent(1 - len(some) / len(downtime), 2)} with none")
    else:
        some = downtime
    limit = np.quantile(some, 0.999)
    if some.max() > 1.5 * limit > 0:
        notes.append(f"{format_percent((downtime > limit).mean(), 1)} further right")
        some = some[some <= limit]
    histogram(axes, some, len(some) / len(downtime))
    mark_mean_and_tail(axes, result, "downtime")
    if notes:
        axes.set_title(f"Runs not drawn: {', '.join(notes)}", loc="right")


def _draws(result: xr.Dataset, figure: Figure) -> None:
    axes = one_panel(figure, "mean availability (%)", "share of draws (%)")
    histogram(axes, 100 * (1 - result["unavailability_mean_draws"].values))
    (low, high), label = input_band(result), f"{format_confidence(result)} band"
    axes.axvspan(100 * low, 100 * high, color=AMBER, alpha=0.2, lw=0, zorder=0, label=label)
    rule(axes, "x", 100 * result["availability_mean"], "estimate")
