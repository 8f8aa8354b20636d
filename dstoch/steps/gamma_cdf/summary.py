"""What is said of a gamma process's distribution."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

from dstoch.presentation.words import digits_between, format_number, format_percent, format_time, outer_levels
from dstoch.steps.gamma_cdf.spec import PUBLISHABLE
from dstoch.steps.gamma_cdf.variables import VARIABLES
from dstoch.steps.summary import Metric, Table, format_estimates, metric_at_the_end

_MAX_LEVELS_IN_FINDINGS = 4


def tables(result: xr.Dataset) -> Iterator[Table]:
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
        columns[VARIABLES.label("sample_pdf")] = format_estimates(result, "sample_pdf")
    title = f'level at time {float(result["time"]):.10g}, by the method "{result.attrs["method"]}"'
    notes = [f"mean {float(result['mean']):.8g}, standard deviation {math.sqrt(result['variance']):.8g}"]
    yield Table(title, list(columns), list(zip(*columns.values(), strict=True)), notes)
    if (errors := _error_table(result)).rows:
        yield errors


def _error_table(result: xr.Dataset) -> Table:
    """Tabulate the errors of an approximate method and of a sample, beside any published values."""
    published = {name: f"{result.attrs[key]:g}" for name in PUBLISHABLE if (key := f"published_{name}") in result.attrs}
    found = {name: format_estimates(result, name)[0] for name in PUBLISHABLE if f"{name}_se" in result}
    if "cdf_mean_error" in published or result.attrs["method"] != "contour":
        found = {"cdf_mean_error": f"{float(result['cdf_mean_error']):.2g}", **found}
    columns = {"": [VARIABLES.label(name) for name in found], "found": list(found.values())}
    if published:
        columns["published"] = [published.get(name, "") for name in found]
    return Table("", list(columns), list(zip(*columns.values(), strict=True)), ranked=True)


def findings(result: xr.Dataset) -> Iterator[str]:
    when = format_time(result["time"], result["time"])
    yield f"At {when}, the level of wear is {format_number(result['mean'])} on average."
    if result.sizes["x"] <= _MAX_LEVELS_IN_FINDINGS:  # so few levels are the question itself
        for x, chance in zip(result["x"].values, result["cdf"].values, strict=True):
            yield f"The chance that it is at most {format_number(x, 10)} is {format_percent(chance)}."
    low, high = outer_levels(result["quantile"].values)
    least, most = result["level_quantile"].sel(quantile=[low, high]).values
    if least < most:
        ends = " and ".join(format_number(x, digits_between(least, most)) for x in (least, most))
        yield f"With a chance of {format_percent(high - low, 2)} it lies between {ends}."


def metrics(result: xr.Dataset) -> Iterator[Metric]:
    yield metric_at_the_end(result, "chance of at most", "cdf", "x")
    yield Metric(VARIABLES.label("mean"), "mean", result)
