"""What field data say: lives, wear, hidden causes, and a model's parameters."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dstoch.core.wording import format_count, join_words
from dstoch.report.words import amount, digits_between, level, number, outer_levels, percent, span

_MAX_PARAMETERS = 6


def _between(value: Any, low: Any, high: Any, like: xr.DataArray | None = None) -> str:
    digits = digits_between(value, low, high)
    last = partial(number, digits=digits) if like is None else partial(amount, like=like, digits=digits)
    if math.isinf(low) and math.isinf(high):
        return "any value"
    if math.isinf(low) or math.isinf(high):
        return f"{last(low)} or more" if math.isinf(high) else f"up to {last(high)}"
    return f"{number(low, digits)} to {last(high)}"


def _parameters(result: xr.Dataset) -> Iterator[str]:
    """Yield the estimates, and then their intervals."""
    names = result["parameter"].values
    shown = list(zip(names, *(result[key].values for key in ("estimate", "lower", "upper")), strict=True))
    shown, more = shown[:_MAX_PARAMETERS], f" The table has all {len(names)}." * (len(names) > _MAX_PARAMETERS)
    values = [f"{name} = {number(row[0], digits_between(*row))}" for name, *row in shown]
    yield f"The best fit has {join_words(values, limit=_MAX_PARAMETERS)}."
    ranges = join_words((f"{name} = {_between(*row)}" for name, *row in shown), limit=_MAX_PARAMETERS)
    yield f"With {level(result)} confidence, the data allow {ranges}.{more}"


def calibration(result: xr.Dataset) -> Iterator[str]:
    yield from _parameters(result)
    loose = result["parameter"].values[(result["open_below"] + result["open_above"]).values > 0]
    readings = format_count(result.attrs["readings"], "reading")
    yield f"This rests on {readings}" + f", too few to set both limits of {join_words(loose)}" * bool(len(loose)) + "."
    if not result["converged"]:
        yield "The search stopped before it had settled, so a better fit may exist."


def life(result: xr.Dataset) -> Iterator[str]:
    mean, b10 = result["mean_life"], result["b10_life"]
    average = f"A unit lasts {span(mean, mean)} on average" if np.isfinite(mean) else "The fit gives no mean life"
    yield f"{average}, and one in ten fails within {span(b10, b10)}."
    if "mean_life_lower" in result and result["b10_life_lower"] != result["b10_life_upper"]:  # or all are held
        means, ages = (
            _between(result[name], result[f"{name}_lower"], result[f"{name}_upper"], mean)
            for name in ("mean_life", "b10_life")
        )
        yield f"With {level(result)} confidence, the average is {means}, and one in ten fails within {ages}."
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
            yield f"No unit fails before {span(shift, result['mean_life'])}. The risk is highest just after, and falls."
        elif high < 1:
            yield "Young units are the likeliest to fail, so replacing old ones early would not help."
        else:
            yield "The data do not show whether age makes failure likelier."


def wear(result: xr.Dataset) -> Iterator[str]:
    if "remaining_life" in result:
        yield from _remaining_life(result)
    else:
        age, growth = result["age"], result["path_mean"][-1] - result["path_mean"][0]
        yield f"A new unit wears by {number(growth)} on average in its first {span(age[-1], age)}."
    readings, units = format_count(result.sizes["reading"], "reading"), format_count(result.sizes["unit"], "unit")
    yield f"This rests on {readings} of {units}."


def _remaining_life(result: xr.Dataset) -> Iterator[str]:
    new, limit = result["life_quantile"], number(result["threshold"], 10)
    low, middle = outer_levels(new["quantile"].values)[0], float(new["quantile"].sel(quantile=0.5, method="nearest"))
    for share in dict.fromkeys((middle, low)):
        who = "Half" if share == 0.5 else percent(share)
        if np.isfinite(age := new.sel(quantile=share)):
            yield f"{who} of new units reach the limit of {limit} within {span(age, new)}."
            yield from _age_range(result, share) if share == middle else ()
        elif share == middle:
            yield f"The fit gives no age by which {who.lower()} of new units reach the limit of {limit}."
    passed = (result["last_value"] >= result["threshold"]).values
    if passed.any():
        yield f"Already at the limit: {join_words(result['unit'].values[passed])}."
    left = np.where(passed, np.nan, result["remaining_life"].sel(quantile=low).values)
    if np.isfinite(left).any():
        first = np.nanargmin(left)
        yield (
            f"{'Of the others, attend' if passed.any() else 'Attend'} to unit {result['unit'].values[first]} first: "
            f"it has a {percent(low)} chance of reaching the limit within {span(left[first], new, 2)} of its last "
            "reading."
        )


def _age_range(result: xr.Dataset, share: float) -> Iterator[str]:
    """Read the bounds of a quantile off the band, where its grid is fine enough."""
    time, ages = result["time"].values, []
    for bound in (result[f"life_cdf_{side}"].values for side in ("upper", "lower")):
        after = int(np.argmax(bound >= share))
        if after == 0 or not bound[after] - bound[after - 1] < 0.2:
            return
        ages.append(np.interp(share, bound[after - 1 : after + 1], time[after - 1 : after + 1]))
    low, high = ages
    yield f"With {level(result)} confidence, that age is {_between(low, low, high, result['time'])}."


def hidden_causes(result: xr.Dataset) -> Iterator[str]:
    alone = "unit" in result["loglik"].dims
    counts = result["expected_count"].sum("unit") if alone else result["expected_count"]
    totals = counts.sum("transition").values
    symbol = np.argmin(np.where(totals > 0.5, totals, np.inf))
    name, shares = result["symbol"].values[symbol], counts.isel(symbol=symbol).values
    events = format_count(round(totals[symbol]), f'"{name}" event')
    if not alone and result.sizes.get("solution", 1) > 1:
        yield f"The log cannot say which source is which: {result.sizes['solution']} explanations fit equally well."
        for place in range(min(result.sizes["solution"], 4)):
            values = zip(result["parameter"].values, result["equal_estimate"].values[place], strict=True)
            yield f"{'Or' if place else 'Either'} {join_words(f'{key} = {number(x)}' for key, x in values)}."
    else:
        top = np.argmax(shares)
        known = not alone and "count_lower" in result
        low, high = (result[f"count_{side}"].values[top, symbol] for side in ("lower", "upper")) if known else (0, 0)
        yield f"Of {events}, about {shares[top]:,.0f} came from {result['transition'].values[top]}."
        if low < high:
            yield f"At the fitted values, that count is {low:,.0f} to {high:,.0f}, with {level(result)} confidence."
        if "estimate" in result and not alone:
            yield " ".join(_parameters(result))
    logs = format_count(result.sizes.get("unit", 1), "log") + ", each fitted on its own" * alone
    yield f"This rests on {format_count(result.sizes['event'], 'event')} in {logs}."
