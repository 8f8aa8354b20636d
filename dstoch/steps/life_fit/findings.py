"""What a life fit says, in sentences."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

from dstoch.core.wording import format_count
from dstoch.presentation.words import (
    format_confidence,
    format_interval,
    format_length_of_time,
)


def life(result: xr.Dataset) -> Iterator[str]:
    mean, b10 = result["mean_life"], result["b10_life"]
    average = (
        f"A unit lasts {format_length_of_time(mean, mean)} on average"
        if np.isfinite(mean)
        else "The fit gives no mean life"
    )
    yield f"{average}, and one in ten fails within {format_length_of_time(b10, b10)}."
    if "mean_life_lower" in result and result["b10_life_lower"] != result["b10_life_upper"]:  # or all are held
        means, ages = (
            format_interval(result[name], result[f"{name}_lower"], result[f"{name}_upper"], mean)
            for name in ("mean_life", "b10_life")
        )
        yield f"With {format_confidence(result)} confidence, the average is {means}, and one in ten fails within {ages}."
    yield from _ageing(result)
    failures, running = int(result["failures"]), int(result["suspensions"])
    records = format_count(failures, "failure") + f" and {format_count(running, 'unit')} that had not failed" * bool(
        running
    )
    p_value = float(result["p_value"]) if result["chi_square_df"] else math.nan
    verdict = (
        "fits them poorly"
        if p_value < 0.01
        else "is a doubtful fit"
        if p_value < 0.05
        else "shows no sign of a poor fit"
    )
    verdict = "cannot be tested on so few" if math.isnan(p_value) else verdict
    yield f"This rests on {records}. The {result['dist'].item()} distribution {verdict}."


def _ageing(result: xr.Dataset) -> Iterator[str]:
    """Only these shapes say which way the failure rate goes, and only their bounds tell it from noise."""
    if result["dist"].item() in ("weibull", "weibull3", "gamma") and "lower" in result:
        low, high = (float(result[side].sel(parameter="shape")) for side in ("lower", "upper"))
        if low == high:
            return
        if low > 1:
            yield "The units wear out: the older one is, the likelier it is to fail."
        elif high < 1 and "shift" in result["parameter"] and (shift := result["estimate"].sel(parameter="shift")) > 0:
            yield f"No unit fails before {format_length_of_time(shift, result['mean_life'])}. The risk is highest just after, and falls."
        elif high < 1:
            yield "Young units are the likeliest to fail, so replacing old ones early would not help."
        else:
            yield "The data do not show whether age makes failure likelier."
