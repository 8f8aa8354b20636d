"""What is said of a calibration: the estimates with their intervals, and how the search went."""

import math
from collections.abc import Iterator

import xarray as xr

from dstoch.core.wording import format_count, join_words
from dstoch.presentation.words import describe_estimates, format_confidence
from dstoch.steps.summary import Table, format_estimates


def tables(result: xr.Dataset) -> Iterator[Table]:
    rows = []
    for name in result["parameter"].values:
        one = result.sel(parameter=name)
        width = float(one["upper"] - one["lower"])
        size = max(abs(float(one["lower"])), abs(float(one["upper"])))
        digits = 3 if not 0 < width < math.inf else min(max(3, 2 + math.ceil(math.log10(size / width))), 12)
        value, lower, upper = (f"{float(one[key]):.{digits}g}" for key in ("estimate", "lower", "upper"))
        below, above = (" (open)" if one[side] else "" for side in ("open_below", "open_above"))
        rows.append([str(name), value, f"{lower}{below} to {upper}{above}", f"{float(one['estimate_se']):.2g}"])
    title = f"{format_count(len(rows), 'parameter')} from {format_count(result.attrs['readings'], 'reading')}"
    header = ["parameter", "estimate", f"{format_confidence(result)} interval", "Monte Carlo error"]
    iterations, runs = int(result["iterations"].sum()), int(result["replications"])
    method, starts = result.attrs["method"].upper(), format_count(result.sizes["start"], "start")
    search = f"{method}, {starts}, {iterations:,} iterations of {runs:,} runs a side"
    yield Table(title, header, rows)
    yield Table("", [], [["loglik", *format_estimates(result, "loglik")], ["search", search]])


def findings(result: xr.Dataset) -> Iterator[str]:
    yield from describe_estimates(result)
    loose = result["parameter"].values[(result["open_below"] + result["open_above"]).values > 0]
    too_few = f", too few to set both limits of {join_words(loose)}" if len(loose) else ""
    yield f"This rests on {format_count(result.attrs['readings'], 'reading')}{too_few}."
    if not result["converged"]:
        yield "The search stopped before it had converged, so a better fit may exist."
