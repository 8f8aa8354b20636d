"""A model's runs with the readings on them, and how well each reading fits."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from dstoch.presentation.canvas import INK, RED, Plot, dots, one_panel
from dstoch.presentation.run_plots import draw_fan, first_runs, readings_of, sampled, settings_of
from dstoch.presentation.words import axis_label


def plots(result: xr.Dataset, others: Mapping[str, xr.Dataset]) -> Iterator[Plot]:
    outputs = [str(name) for name in result if result[name].dims == ("replication", "inspection")]
    if settings_of(result).get("rows") != "markov":  # whose runs are single steps from a reading, not paths
        for name in outputs:
            runs = sampled(result[name])
            caption = f"The bands are from {runs}. Under a good model, about 9 readings in 10 lie in the wider one."
            slug = f"fan-{name}" if len(outputs) > 1 else "fan"
            yield Plot(slug, f"{name}: the model and the readings", caption, partial(_likelihood_fan, result, name))
    caption = (
        "A point far below its neighbours is a reading that the model can hardly explain. A steady fall may only mean "
        "that the runs spread out."
    )
    yield Plot("densities", "How well each observation fits", caption, partial(_densities, result))


def _likelihood_fan(result: xr.Dataset, name: str, figure: Figure) -> None:
    axes = one_panel(figure, axis_label("time", result["inspection"]), axis_label(name, result[name]))
    runs, levels = first_runs(result[name]), (0.05, 0.25, 0.75, 0.95)
    quantiles = dict(zip(levels, np.quantile(runs, levels, axis=0), strict=True))
    draw_fan(axes, result["inspection"].values, runs.mean(axis=0), quantiles, [], readings_of(result, name))


def _densities(result: xr.Dataset, figure: Figure) -> None:
    axes = one_panel(figure, axis_label("time of the reading", result["time"]), "logarithm of its density")
    time, value, margin = result["time"].values, result["log_density"].values, 1.96 * result["log_density_se"].values
    if len(time) <= 200:
        axes.errorbar(time, value, margin, fmt="o", ecolor=INK, elinewidth=1, label="with 95% simulation error")
    else:
        worst = np.argsort(value)  # thinning keeps the first
        dots(axes, time[worst], value[worst], colour=INK)
    if (outside := result["outside"].values > 0).any():
        dots(axes, time[outside], value[outside], "outside every run", RED, marker="x", markersize=8)
