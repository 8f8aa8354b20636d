"""What a calibration prints."""

import math
from collections.abc import Iterator

import xarray as xr

from dstoch.core.wording import format_count, format_estimate, join_words
from dstoch.presentation.words import (
    describe_estimates,
)
from dstoch.steps.summary import Table


def answers(result: xr.Dataset) -> list[Table]:
    rows = []
    for name in result["parameter"].values:
        one = result.sel(parameter=name)
        width = float(one["upper"] - one["lower"])
        size = max(abs(float(one["lower"])), abs(float(one["upper"])))
        digits = 3 if not 0 < width < math.inf else min(max(3, 2 + math.ceil(math.log10(size / width))), 12)
        value, lower, upper = (f"{float(one[key]):.{digits}g}" for key in ("estimate", "lower", "upper"))
        interval = f"{lower}{' (open)' * int(one['open_below'])} to {upper}{' (open)' * int(one['open_above'])}"
        rows.append([str(name), value, interval, f"{float(one['estimate_se']):.2g}"])
    title = f"{format_count(len(rows), 'parameter')} from {format_count(result.attrs['readings'], 'reading')}"
    header = ["parameter", "estimate", f"{100 * result.attrs['confidence']:g}% interval", "Monte Carlo error"]
    iterations, runs = int(result["iterations"].sum()), int(result["replications"])
    search = (
        f"{result.attrs['method'].upper()}, {format_count(result.sizes['start'], 'start')}, {iterations:,} iterations"
    )
    totals = [
        ["loglik", format_estimate(float(result["loglik"]), float(result["loglik_se"]))],
        ["search", f"{search} of {runs:,} runs a side"],
    ]
    return [Table(title, header, rows), Table("", [], totals)]


def calibration(result: xr.Dataset) -> Iterator[str]:
    yield from describe_estimates(result)
    loose = result["parameter"].values[(result["open_below"] + result["open_above"]).values > 0]
    readings = format_count(result.attrs["readings"], "reading")
    yield f"This rests on {readings}" + f", too few to set both limits of {join_words(loose)}" * bool(len(loose)) + "."
    if not result["converged"]:
        yield "The search stopped before it had settled, so a better fit may exist."
