"""The distribution function and the density of a gamma process's level."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from dstoch.presentation.canvas import GREY, RED, Plot, band, dots, line, one_panel, panels
from dstoch.presentation.words import format_number, format_time
from dstoch.steps.gamma_cdf.variables import VARIABLES


def plots(result: xr.Dataset, _others: Mapping[str, xr.Dataset]) -> Iterator[Plot]:
    when = format_time(result["time"], result["time"])
    caption = f"The estimated error is at most {format_number(result['cdf_error'].max(), 1)}."
    if "lower" in result:
        gap = (result["upper"] - result["lower"]).max()
        caption = f"The bounds are certain, and at most {format_number(gap, 2)} apart."
    yield Plot("distribution", f"Distribution of the level at {when}", caption, partial(_cdf, result))
    if result.sizes["x"] > 1:
        caption = "The higher the curve, the likelier the level."
        yield Plot("density", f"Density of the level at {when}", caption, partial(_pdf, result))


def _cdf(result: xr.Dataset, figure: Figure) -> None:
    x, cdf, error = (result[name].values for name in ("x", "cdf", "cdf_error"))
    gap_labels = ["bounds minus the estimate"] if "lower" in result else []
    axes, *below = panels(figure, "level", ["chance of at most this level", *gap_labels])
    line(axes, x, cdf, f'by the method "{result.attrs["method"]}"')
    for magnified in below:  # above, the bounds are usually closer than the line is thick
        band(axes, x, result["lower"], result["upper"], "certain bounds", RED, 0.35)
        band(magnified, x, result["lower"] - cdf, result["upper"] - cdf, "certain bounds", RED, 0.35)
        line(magnified, x, 0 * cdf)
    if not below:
        band(axes, x, np.maximum(cdf - error, 0), np.minimum(cdf + error, 1), "estimated error")
    if len(x) == 1:  # a lone point shows no distribution
        label = VARIABLES.label("level_quantile")
        line(axes, result["level_quantile"], result["quantile"], label, GREY, linewidth=0.9, marker=".", zorder=1)
        axes.set_ylim(0, 1)


def _pdf(result: xr.Dataset, figure: Figure) -> None:
    axes, x = one_panel(figure, "level", "density"), result["x"].values
    line(axes, x, result["pdf"], f'by the method "{result.attrs["method"]}"')
    band(axes, x, result["pdf"] - result["pdf_error"], result["pdf"] + result["pdf_error"], "estimated error")
    if "sample_pdf" in result:
        dots(axes, x, result["sample_pdf"], VARIABLES.label("sample_pdf"))
