"""A sweep's results against the swept value."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dstoch.core.arrays import Floats
from dstoch.core.wording import join_words
from dstoch.presentation.canvas import COLOURS, GREY, Plot, escape_text, line, logarithmic, panels, rule
from dstoch.presentation.words import axis_label, format_confidence, z_value
from dstoch.steps.contract import Kind
from dstoch.steps.meta.sweep_summary import about_pairing, bounds_level, format_swept_value, point_name, telling_metrics
from dstoch.steps.summary import Metric, swept_keys


def sweep_plots(kind: Kind[Any], result: xr.Dataset) -> Iterator[Plot]:
    keys, shown = swept_keys(result), telling_metrics(kind, result)
    if not shown:
        return
    for place, (dim, key) in enumerate(keys.items()):
        others = [other for other in keys if other != dim]
        points = list(itertools.product(*(range(result.sizes[other]) for other in others)))
        lines = [dict(zip(others, point, strict=True)) for point in points[: len(COLOURS)]]
        caption = f"{dim} is {key}."
        if len(lines) < len(points):
            caption += f" The first {len(lines)} of {len(points):,} settings of {join_words(others)} are drawn."
        name, title = f"sweep-{dim}" if place else "sweep", f"The effect of {dim}"
        draw = partial(_draw_metrics, result, shown, dim, lines)
        yield Plot(name, title, caption, partial(draw, changes=False))
        if not others and result.sizes[dim] > 1 and all(metric.companion("change") is not None for metric in shown):
            title = f"The change from {point_name(result, {dim: 0})}"
            yield Plot(f"{name}-change", title, about_pairing(result), partial(draw, changes=True))


def _draw_metrics(
    result: xr.Dataset, shown: list[Metric], dim: str, lines: list[dict[str, int]], figure: Figure, *, changes: bool
) -> None:
    values = result[dim].values
    numeric = values.dtype.kind in "fi" and bool(np.isfinite(values).all())
    x = np.array(values if numeric else range(len(values)), np.float64)
    order = np.argsort(x)
    labels = [axis_label(f"change in {metric.label}" if changes else metric.label, metric.values) for metric in shown]
    for axes, metric in zip(stack := panels(figure, axis_label(dim, result[dim]), labels), shown, strict=True):
        for place, colour in zip(lines, COLOURS, strict=False):
            one = metric._replace(data=metric.data.isel(place).isel({dim: order}))
            one = one._replace(variable=f"{one.variable}_change") if changes else one
            dashes = "-" if numeric else ""
            line(axes, x[order], one.values, point_name(result, place), colour, marker="o", linestyle=dashes)
            _error_bars(axes, result, x[order], one, colour)
        if changes:
            rule(axes, "y", 0, colour=GREY, dashes="-")
    if numeric:
        logarithmic(stack[-1], "x", values)
    else:
        names = [escape_text(format_swept_value(value), 16, lines=2) for value in values]
        is_crowded = len(x) * max(min(len(name), 16) for name in names) > 44
        stack[-1].set_xticks(x, names, rotation=90 if is_crowded else 0)
        stack[-1].set_xlim(-0.5, len(x) - 0.5)


def _error_bars(axes: Axes, result: xr.Dataset, x: Floats, one: Metric, colour: str) -> None:
    value, lower, upper, error = one.values.values, one.companion("lower"), one.companion("upper"), one.companion("se")
    if lower is None:
        lower, upper = one.companion("input_lower"), one.companion("input_upper")
    if lower is not None and upper is not None:
        label = f"{bounds_level(result)} interval from the fits"
        axes.vlines(x, lower.values, upper.values, color=colour, alpha=0.3, linewidth=6, label=label)
    if error is not None:
        margin, label = z_value(result) * error.values, f"{format_confidence(result)} simulation error"
        axes.errorbar(x, value, margin, fmt="none", ecolor=colour, elinewidth=1.2, capsize=4, label=label)
