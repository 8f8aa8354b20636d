"""These functions write numbers, amounts and intervals for the sentences and the plots of a report."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from decimal import Decimal
from functools import partial
from statistics import NormalDist
from typing import TYPE_CHECKING, SupportsFloat

from dstoch.core.wording import NO_UNIT, join_words

if TYPE_CHECKING:  # `dstoch fit` should not wait for xarray
    import xarray as xr

_PLURAL_UNITS = ("years", "months", "weeks", "days", "hours", "minutes", "seconds", "cycles", "miles")
_MAX_PARAMETERS = 6  # in one sentence


def format_number(value: SupportsFloat, digits: int = 3) -> str:
    """Write a number to so many significant digits, with an exponent only if it is very large or very small."""
    value = float(value) + 0.0
    if not math.isfinite(value):
        return "unknown" if math.isnan(value) else "∞" if value > 0 else "−∞"
    rounded = float(f"{value:.{digits}g}")
    if rounded and not 1e-6 <= abs(rounded) < 1e12:
        return f"{rounded:.{digits}g}"
    return f"{Decimal(f'{rounded:.15g}'):,f}"


def digits_for(value: SupportsFloat, error: SupportsFloat, most: int = 3) -> int:
    """Count the digits that an error leaves meaningful."""
    size, error = abs(float(value)), float(error)
    if not (0 < size < math.inf and 0 < error < math.inf):
        return most
    return min(max(math.floor(math.log10(size)) - math.floor(math.log10(error)) + 1, 1), most)


def digits_between(*values: SupportsFloat) -> int:
    """Count the digits that tell an estimate and its bounds apart."""
    finite = [float(value) for value in values if math.isfinite(value)]
    width = max(finite, default=0) - min(finite, default=0)
    return max(3, digits_for(max(map(abs, finite), default=0), width / 10, 12)) if width else 3


def format_percent(share: SupportsFloat, digits: int = 3) -> str:
    """Write a share as a percentage. Above 90% the digits count from the shortfall, so 99.99% never shows as 100%."""
    share = float(share)
    if 0.9 < share < 1:
        decimals = min(max(digits - 3 - math.floor(math.log10(1 - share)), 0), 13)
        return f"{100 * share:.{decimals}f}%"
    return f"{format_number(100 * share, digits)}%"


def units_of(variable: xr.DataArray) -> str:
    """Return the units to print after a value, or "" if there are none."""
    units = str(variable.attrs.get("units", "1"))
    return "" if units in ("1", NO_UNIT) or " for " in units else units  # "years for scale" is of several values


def format_amount(value: SupportsFloat, like: xr.DataArray, digits: int = 3) -> str:
    """Write a number with the units of a variable."""
    return _with_units(format_number(value, digits), units_of(like))


def _with_units(text: str, units: str) -> str:
    if text == "1" and units in _PLURAL_UNITS:
        units = units.removesuffix("s")
    return text + units if units in ("", "%") else f"{text} {units}"


def format_length_of_time(value: SupportsFloat, like: xr.DataArray, digits: int = 3) -> str:
    """Write a length of time. A fraction of a year is easier to picture in days or hours."""
    text, days = format_amount(value, like, digits), 365.25 * float(value)
    if units_of(like) == "years" and 0 < days < 300:
        length, unit = (days, "days") if days >= 2 else (24 * days, "hours")
        return f"{text} ({_with_units(format_number(length, min(digits, 2)), unit)})"
    return text if units_of(like) else f"{text} time units"


def format_time(value: SupportsFloat, like: xr.DataArray) -> str:
    """Write a point in time, such as "10 years", or "time 10" if there is no unit."""
    text = format_amount(value, like, 10)
    return text if units_of(like) else f"time {text}"


def axis_label(name: str, like: xr.DataArray) -> str:
    """Label an axis with a name and the units of a variable."""
    return f"{name} ({units})" if (units := units_of(like)) else name


def confidence(result: xr.Dataset) -> float:
    return float(result.attrs.get("confidence", 0.95))


def format_confidence(result: xr.Dataset) -> str:
    return f"{100 * confidence(result):g}%"


def z_value(result: xr.Dataset) -> float:
    """Return how many standard errors the result's confidence spans, on each side."""
    return NormalDist().inv_cdf((1 + confidence(result)) / 2)


def outer_levels(levels: Iterable[SupportsFloat]) -> tuple[float, float]:
    """Choose the two quantiles that bracket the usual outcomes."""
    known = [float(q) for q in levels]
    return min(known, key=lambda q: abs(q - 0.05)), min(known, key=lambda q: abs(q - 0.95))


def format_interval(
    value: SupportsFloat, low: SupportsFloat, high: SupportsFloat, like: xr.DataArray | None = None
) -> str:
    """Write an estimate's interval, such as "2 to 5 years". An infinite end is put in words."""
    digits = digits_between(value, low, high)
    last = partial(format_number, digits=digits) if like is None else partial(format_amount, like=like, digits=digits)
    if math.isinf(low) and math.isinf(high):
        return "any value"
    if math.isinf(low) or math.isinf(high):
        return f"{last(low)} or more" if math.isinf(high) else f"up to {last(high)}"
    return f"{format_number(low, digits)} to {last(high)}"


def describe_estimates(result: xr.Dataset) -> Iterator[str]:
    """Yield a sentence with a fit's estimates, and then one with their intervals."""
    names = result["parameter"].values
    shown = list(zip(names, *(result[key].values for key in ("estimate", "lower", "upper")), strict=True))
    shown = shown[:_MAX_PARAMETERS]
    more = f" The table has all {len(names)}." if len(names) > _MAX_PARAMETERS else ""
    values = [f"{name} = {format_number(row[0], digits_between(*row))}" for name, *row in shown]
    yield f"The best fit has {join_words(values, limit=_MAX_PARAMETERS)}."
    ranges = join_words((f"{name} = {format_interval(*row)}" for name, *row in shown), limit=_MAX_PARAMETERS)
    yield f"With {format_confidence(result)} confidence, the data allow {ranges}.{more}"
