"""Numbers and labels for a reader who is no statistician."""

from __future__ import annotations

import math
from collections.abc import Iterator
from decimal import Decimal
from functools import partial
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

from dstoch.core.wording import NO_UNIT, join_words

if TYPE_CHECKING:  # `dstoch fit` should not wait for xarray
    import xarray as xr

_COUNTED = ("years", "months", "weeks", "days", "hours", "minutes", "seconds", "cycles", "miles")


def format_number(value: Any, digits: int = 3) -> str:
    value = float(value) + 0.0
    if not math.isfinite(value):
        return "unknown" if math.isnan(value) else "∞" if value > 0 else "−∞"
    rounded = float(f"{value:.{digits}g}")
    if rounded and not 1e-6 <= abs(rounded) < 1e12:
        return f"{rounded:.{digits}g}"
    return f"{Decimal(f'{rounded:.15g}'):,f}"


def digits_for(value: Any, error: Any, most: int = 3) -> int:
    """Count the digits that an error leaves meaningful."""
    size, error = abs(float(value)), float(error)
    if not (0 < size < math.inf and 0 < error < math.inf):
        return most
    return min(max(math.floor(math.log10(size)) - math.floor(math.log10(error)) + 1, 1), most)


def digits_between(*values: Any) -> int:
    """Count the digits that tell an estimate and its bounds apart."""
    finite = [float(value) for value in values if math.isfinite(value)]
    width = max(finite, default=0) - min(finite, default=0)
    return max(3, digits_for(max(map(abs, finite), default=0), width / 10, 12)) if width else 3


def format_percent(share: Any, digits: int = 3) -> str:
    """Near 100%, the digits are those of what is missing, so that nothing short of it is rounded up to it."""
    share = float(share)
    if 0.9 < share < 1:
        decimals = min(max(digits - 3 - math.floor(math.log10(1 - share)), 0), 13)
        return f"{100 * share:.{decimals}f}%"
    return f"{format_number(100 * share, digits)}%"


def units_of(variable: xr.DataArray) -> str:
    units = str(variable.attrs.get("units", "1"))
    return "" if units in ("1", NO_UNIT) or " for " in units else units  # "years for scale" is of several values


def format_amount(value: Any, like: xr.DataArray, digits: int = 3) -> str:
    """Write a number with the units of a variable."""
    return _with_units(format_number(value, digits), units_of(like))


def _with_units(text: str, units: str) -> str:
    if text == "1" and units in _COUNTED:
        units = units.removesuffix("s")
    return text + units if units in ("", "%") else f"{text} {units}"


def format_length_of_time(value: Any, like: xr.DataArray, digits: int = 3) -> str:
    """Write a length of time. A fraction of a year is easier to picture in days or hours."""
    text, days = format_amount(value, like, digits), 365.25 * float(value)
    if units_of(like) == "years" and 0 < days < 300:
        length, unit = (days, "days") if days >= 2 else (24 * days, "hours")
        return f"{text} ({_with_units(format_number(length, min(digits, 2)), unit)})"
    return text + " time units" * (not units_of(like))


def format_time(value: Any, like: xr.DataArray) -> str:
    return "time " * (not units_of(like)) + format_amount(value, like, 10)


def axis_label(name: str, like: xr.DataArray) -> str:
    """Label an axis."""
    return f"{name} ({units})" if (units := units_of(like)) else name


def confidence(result: xr.Dataset) -> float:
    return float(result.attrs.get("confidence", 0.95))


def format_confidence(result: xr.Dataset) -> str:
    return f"{100 * confidence(result):g}%"


def z_value(result: xr.Dataset) -> float:
    """Return how many standard errors the result's confidence spans, on each side."""
    return NormalDist().inv_cdf((1 + confidence(result)) / 2)


def outer_levels(levels: Any) -> tuple[float, float]:
    """Choose the two quantiles that bracket the usual outcomes."""
    known = [float(q) for q in levels]
    return min(known, key=lambda q: abs(q - 0.05)), min(known, key=lambda q: abs(q - 0.95))


_MAX_PARAMETERS = 6


def format_interval(value: Any, low: Any, high: Any, like: xr.DataArray | None = None) -> str:
    digits = digits_between(value, low, high)
    last = partial(format_number, digits=digits) if like is None else partial(format_amount, like=like, digits=digits)
    if math.isinf(low) and math.isinf(high):
        return "any value"
    if math.isinf(low) or math.isinf(high):
        return f"{last(low)} or more" if math.isinf(high) else f"up to {last(high)}"
    return f"{format_number(low, digits)} to {last(high)}"


def describe_estimates(result: xr.Dataset) -> Iterator[str]:
    """Yield the estimates, and then their intervals."""
    names = result["parameter"].values
    shown = list(zip(names, *(result[key].values for key in ("estimate", "lower", "upper")), strict=True))
    shown, more = shown[:_MAX_PARAMETERS], f" The table has all {len(names)}." * (len(names) > _MAX_PARAMETERS)
    values = [f"{name} = {format_number(row[0], digits_between(*row))}" for name, *row in shown]
    yield f"The best fit has {join_words(values, limit=_MAX_PARAMETERS)}."
    ranges = join_words((f"{name} = {format_interval(*row)}" for name, *row in shown), limit=_MAX_PARAMETERS)
    yield f"With {format_confidence(result)} confidence, the data allow {ranges}.{more}"
