"""What is said of a gamma process's distribution."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

from dstoch.presentation.words import (
    digits_between,
    format_number,
    format_percent,
    format_time,
    outer_levels,
)
from dstoch.steps.summary import Table, format_estimates

# The results that `published` can show a printed value beside. All but the first need a sample.
COMPARED = {
    "cdf_mean_error": "mean absolute error of the cdf",
    "mean_error": "relative error of the sample's mean",
    "variance_error": "relative error of the sample's variance",
    "laplace_error": "relative error of the sample's Laplace transform",
}


def cdf_answers(result: xr.Dataset) -> list[Table]:
    def column(name: str, form: str) -> list[str]:
        return [f"{value:{form}}" for value in result[name].values]

    digits = ".10g" if result.attrs["method"] == "contour" else ".6g"
    columns = {"x": column("x", ".10g"), "cdf": column("cdf", digits), "error": column("cdf_error", ".1g")}
    if "lower" in result:
        # Rounded outwards, so that the printed bounds hold too.
        places = min(2 - math.floor(math.log10(max(float((result["upper"] - result["lower"]).max()), 1e-12))), 14)
        for name, outwards in (("lower", np.floor), ("upper", np.ceil)):
            columns[name] = [f"{value:.{places}f}" for value in outwards(result[name].values * 10**places) / 10**places]
    columns["pdf"] = column("pdf", ".6g")
    if "sample_pdf" in result:
        columns["sample's pdf"] = format_estimates(result, "sample_pdf")
    title = f'level at time {float(result["time"]):.10g}, by the method "{result.attrs["method"]}"'
    notes = [f"mean {float(result['mean']):.8g}, standard deviation {math.sqrt(result['variance']):.8g}"]
    answers = [Table(title, list(columns), list(zip(*columns.values(), strict=True)), notes)]
    printed = {name: result.attrs[key] for name in COMPARED if (key := f"published_{name}") in result.attrs}
    rows = [
        [
            label,
            format_estimates(result, name)[0] if f"{name}_se" in result else f"{float(result[name]):.2g}",
            *([f"{printed[name]:g}" if name in printed else ""] if printed else []),
        ]
        for name, label in COMPARED.items()
        if name in result and (name != "cdf_mean_error" or name in printed or result.attrs["method"] != "contour")
    ]
    return answers + [Table("", ["", "found", *["published"] * bool(printed)], rows, ranked=True)] * bool(rows)


_MAX_OUTPUTS = 4


def level_distribution(result: xr.Dataset) -> Iterator[str]:
    yield f"At {format_time(result['time'], result['time'])}, the level of wear is {format_number(result['mean'])} on average."
    if result.sizes["x"] <= _MAX_OUTPUTS:  # so few levels are the question itself
        for x, chance in zip(result["x"].values, result["cdf"].values, strict=True):
            yield f"The chance that it is at most {format_number(x, 10)} is {format_percent(chance)}."
    low, high = outer_levels(result["quantile"].values)
    least, most = result["level_quantile"].sel(quantile=[low, high]).values
    if least < most:
        ends = " and ".join(format_number(x, digits_between(least, most)) for x in (least, most))
        yield f"With a chance of {format_percent(high - low, 2)} it lies between {ends}."
