"""What is said of a gamma fit: its estimates, and the lives that follow from them."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from dstoch.core.wording import format_count, join_words
from dstoch.presentation import words
from dstoch.steps.gamma_fit.variables import VARIABLES
from dstoch.steps.summary import Metric, Table, fit_metrics, heading


def tables(result: xr.Dataset) -> Iterator[Table]:
    attrs = result.attrs
    increments = format_count(attrs["number_of_increments"], "increment")
    data = f"{increments} of {format_count(attrs['number_of_units'], 'unit')}"
    rows = []
    if "estimate" in result:
        columns = (result[name].values for name in ("parameter", "estimate", "lower", "upper"))
        rows = [[name, *(f"{x:.5g}" for x in values)] for name, *values in zip(*columns, strict=True)]
    if "held" in result:
        held = zip(result["held_parameter"].values, result["held"].values, strict=True)
        rows += [[name, f"{value:.5g}", "held", "held"] for name, value in held]
    header = ["parameter", "estimate", *(f"{words.format_confidence(result)} {side}" for side in ("lower", "upper"))]
    notes = [f"loglik {float(result['loglik']):.3f}, {VARIABLES.label('aic')} {float(result['aic']):.2f}"]
    yield Table(f"shape {attrs['shape']} and rate {attrs['rate']}, from {data}", header, rows, notes, ranked=True)
    if "remaining_life" in result:
        yield _remaining_life_table(result)


def _remaining_life_table(result: xr.Dataset) -> Table:
    levels = result["quantile"].values
    shown = [q for q in (0.05, 0.5, 0.95) if q in levels]
    shown = shown if len(shown) == 3 else sorted({levels[0], levels[len(levels) // 2], levels[-1]})
    lives, new = result["remaining_life"].sel(quantile=shown).values, result["life_quantile"].sel(quantile=shown).values
    names, times, values = (result[name].values for name in ("unit", "last_time", "last_value"))
    rows = [
        [str(names[i]), f"{times[i]:.10g}", f"{values[i]:.10g}", *(f"{life:.4g}" for life in lives[i])]
        for i in np.argsort(lives[:, 0], kind="stable")
    ]
    header = [*map(VARIABLES.label, ("unit", "last_time", "last_value")), *(f"{100 * q:g}% quantile" for q in shown)]
    new_lives = ", ".join(f"{life:.4g} ({100 * q:g}%)" for q, life in zip(shown, new, strict=True))
    notes = [f"A new unit's life: {new_lives}"]
    if passed := int((values >= float(result["threshold"])).sum()):
        notes.append(f"{format_count(passed, 'unit')} had already reached the threshold.")
    name = heading(VARIABLES.label("remaining_life"), result["remaining_life"])
    return Table(f"{name} until {float(result['threshold']):g}, shortest first", header, rows, notes, ranked=True)


def findings(result: xr.Dataset) -> Iterator[str]:
    if "remaining_life" in result:
        yield from _life_findings(result)
    else:
        age, growth = result["age"], result["path_mean"][-1] - result["path_mean"][0]
        period = words.format_length_of_time(age[-1], age)
        yield f"A new unit wears by {words.format_number(growth)} on average in its first {period}."
    readings, units = format_count(result.sizes["reading"], "reading"), format_count(result.sizes["unit"], "unit")
    yield f"This rests on {readings} of {units}."


def _life_findings(result: xr.Dataset) -> Iterator[str]:
    new, limit = result["life_quantile"], words.format_number(result["threshold"], 10)
    low = words.outer_levels(new["quantile"].values)[0]
    middle = float(new["quantile"].sel(quantile=0.5, method="nearest"))
    for share in dict.fromkeys((middle, low)):
        who = "Half" if share == 0.5 else words.format_percent(share)
        if np.isfinite(age := new.sel(quantile=share)):
            yield f"{who} of new units reach the limit of {limit} within {words.format_length_of_time(age, new)}."
            if share == middle:
                yield from _age_range(result, share)
        elif share == middle:
            yield f"The fit gives no age by which {who.lower()} of new units reach the limit of {limit}."
    passed = (result["last_value"] >= result["threshold"]).values
    if passed.any():
        yield f"Already at the limit: {join_words(result['unit'].values[passed])}."
    left = np.where(passed, np.nan, result["remaining_life"].sel(quantile=low).values)
    if np.isfinite(left).any():
        first = np.nanargmin(left)
        period = words.format_length_of_time(left[first], new, 2)
        yield (
            f"{'Of the others, attend' if passed.any() else 'Attend'} to unit {result['unit'].values[first]} first: "
            f"it has a {words.format_percent(low)} chance of reaching the limit within {period} of its last reading."
        )


def _age_range(result: xr.Dataset, share: float) -> Iterator[str]:
    """Read a quantile's confidence interval off the bounds of `life_cdf`, if their grid is fine enough."""
    time, ages = result["time"].values, []
    for bound in (result[f"life_cdf_{side}"].values for side in ("upper", "lower")):
        after = int(np.argmax(bound >= share))
        if after == 0 or not bound[after] - bound[after - 1] < 0.2:
            return
        ages.append(np.interp(share, bound[after - 1 : after + 1], time[after - 1 : after + 1]))
    low, high = ages
    interval = words.format_interval(low, low, high, result["time"])
    yield f"With {words.format_confidence(result)} confidence, that age is {interval}."


def metrics(result: xr.Dataset) -> Iterator[Metric]:
    if "life_quantile" in result:
        middle = result[["life_quantile"]].sel(quantile=0.5, method="nearest")
        share = middle["quantile"].item()
        yield Metric("median life" if share == 0.5 else f"{100 * share:g}% quantile of life", "life_quantile", middle)
    yield from fit_metrics(result)
