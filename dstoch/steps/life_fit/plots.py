"""Life data: the probability plot, and the distribution, density and hazard."""

from collections.abc import Iterator, Mapping
from functools import partial
from statistics import NormalDist

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from dstoch.core.arrays import Floats
from dstoch.presentation.canvas import RED, Plot, band, dots, line, logarithmic, one_panel
from dstoch.presentation.words import axis_label, format_amount, format_confidence, format_number
from dstoch.steps.life_fit.variables import VARIABLES

_TICKS = (1e-6, 1e-5, 1e-4, 0.001, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 0.8, 0.9, 0.99, 0.999, 0.99999)
_PAPERS = {"normal": "Normal", "lognormal": "Lognormal", "loglogistic": "Log-logistic"}


def plots(result: xr.Dataset, _others: Mapping[str, xr.Dataset]) -> Iterator[Plot]:
    bounds = " The band shows the uncertainty from the fitted parameters." if "cdf_lower" in result else ""
    if "plot_time" in result and (result["plot_time"] > 0).any():
        paper = _PAPERS.get(str(result["dist"].item()), "Weibull")
        caption = f"The closer the failures lie to the line, the better the fit.{bounds}"
        if bounds and result["time"][0] > result["plot_time"].min():
            caption += f" It was computed from the age of {format_amount(result['time'][0], result['time'])} on."
        yield Plot("probability", f"{paper} probability plot", caption, partial(_draw_probability_plot, result, paper))
    caption = f"The steps come straight from the records, with no distribution assumed.{bounds}"
    yield Plot("distribution", "Chance of having failed", caption, partial(_draw_cdf, result))
    yield Plot("density", "At what age units fail", f"Higher is likelier.{bounds}", partial(_draw_rate, result, "pdf"))
    caption = f"Replacing a unit before it fails can pay only where this curve rises.{bounds}"
    yield Plot("hazard", "Failure rate of the survivors", caption, partial(_draw_rate, result, "hazard"))


def _age_label(result: xr.Dataset) -> str:
    return axis_label(VARIABLES.label("time"), result["time"])


def _paper_scale(paper: str, chance: ArrayLike) -> Floats:
    """Return the height of each chance on a probability paper, on which one distribution is a straight line."""
    inside: Floats = np.clip(np.asarray(chance, float), 1e-15, 1 - 1e-15)
    if paper == "Weibull":
        return np.log(-np.log1p(-inside))
    if paper == "Log-logistic":
        return np.log(inside / (1 - inside))
    return np.array([np.nan if np.isnan(p) else NormalDist().inv_cdf(p) for p in inside])


def _draw_probability_plot(result: xr.Dataset, paper: str, figure: Figure) -> None:
    axes, scale = one_panel(figure, _age_label(result), "failed (%)"), partial(_paper_scale, paper)
    points = result["plot_time"].values > 0
    ages, chances, fitted = (result[f"plot_{name}"].values[points] for name in ("time", "probability", "fitted"))
    grid = result.isel(time=np.flatnonzero(result["time"].values > 0))
    order = np.argsort(x := np.concatenate([grid["time"], fitted]))  # the grid alone is coarse at early ages
    line(axes, x[order], scale(np.concatenate([grid["cdf"], chances]))[order], f"fitted {result['dist'].item()}")
    if "cdf_lower" in grid:
        label = f"{format_confidence(result)} confidence band"
        band(axes, grid["time"], scale(grid["cdf_lower"]), scale(grid["cdf_upper"]), label)
    dots(axes, ages, scale(chances), "failures")
    if paper != "Normal":
        room = max((ages.max() / ages.min()) ** 0.08, 1.05 if np.ptp(ages) else 2)
        logarithmic(axes, "x", limits := [ages.min() / room, ages.max() * room], ratio=1)
        axes.set_xlim(*limits)
    low, high = scale([chances.min(), chances.max()])
    spare = max(0.5, 2 - (high - low) / 2)
    low, high = low - spare, high + spare
    ticks: list[float] = []
    for tick, height in zip(_TICKS, scale(_TICKS), strict=True):
        if low <= height <= high and (not ticks or height - scale(ticks)[-1] > (high - low) / 16):
            ticks.append(tick)
    axes.set_yticks(scale(ticks), [format_number(100 * tick, 6) for tick in ticks])
    axes.set_ylim(low, high)


def _draw_fitted_curve(axes: Axes, result: xr.Dataset, name: str, scale: float = 1.0, ceiling: float = np.inf) -> None:
    line(axes, result["time"], scale * result[name], f"fitted {result['dist'].item()}")
    if f"{name}_lower" in result:
        low, high = (np.minimum(scale * result[f"{name}_{side}"].values, ceiling) for side in ("lower", "upper"))
        band(axes, result["time"], low, high, f"{format_confidence(result)} confidence band")


def _draw_cdf(result: xr.Dataset, figure: Figure) -> None:
    axes = one_panel(figure, _age_label(result), "failed (%)")
    _draw_fitted_curve(axes, result, "cdf", 100)
    cdf = 100 * result["nonparametric_cdf"].values
    x = np.column_stack([result["nonparametric_start"], result["nonparametric_time"]]).ravel()
    y = np.column_stack([np.concatenate([[0], cdf[:-1]]), cdf]).ravel()
    name = result["nonparametric_cdf"].attrs["long_name"].split()[0]
    line(axes, np.append(0, x), np.append(0, y), f"records ({name})", RED, linewidth=1.1)


def _draw_rate(result: xr.Dataset, name: str, figure: Figure) -> None:
    axes = one_panel(figure, _age_label(result), axis_label(VARIABLES.label(name), result[name]))
    rate = result[name].values
    if name == "hazard" and result["dist"].item() == "bathtub" and logarithmic(axes, "y", rate):
        _draw_fitted_curve(axes, result, name)  # on a linear scale the wear would hide the early failures
        axes.set_ylim(rate.min() / 3, rate[np.isfinite(rate)].max() * 3)
        return
    # A rate may have no limit at age 0, and its bound none anywhere. Neither may flatten the rest.
    later = [x[len(x) // 40 :] for x in (rate, result.get(f"{name}_upper", result[name]).values)]
    peak, bound = (x[np.isfinite(x)].max(initial=0) for x in later)
    top = 1.08 * min(max(bound, peak), 2.5 * peak) or 1.0
    _draw_fitted_curve(axes, result, name, ceiling=2 * top)
    axes.set_ylim(0, top)
