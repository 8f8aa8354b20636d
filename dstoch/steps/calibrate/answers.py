"""What a calibration prints."""

import math

import xarray as xr

from dstoch.core.wording import format_count, format_estimate
from dstoch.steps.step import Answer


def answers(result: xr.Dataset) -> list[Answer]:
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
    return [Answer(title, header, rows), Answer("", [], totals)]
