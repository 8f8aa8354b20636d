"""How available a system is, and what to improve."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from dstoch.core.statistic import zero_count_bound
from dstoch.core.wording import format_count, join_words
from dstoch.presentation.words import (
    confidence,
    digits_for,
    format_confidence,
    format_length_of_time,
    format_number,
    format_percent,
    outer_levels,
    z_value,
)


def is_static(result: xr.Dataset) -> bool:
    """Say whether the system is a fault tree of fixed probabilities, for which time means nothing."""
    down = [*result["unavailability"].values, float(result["unavailability_mean"])]
    return "system_failures" not in result and bool(np.allclose(down, down[0], 1e-12, 0))


def input_band(result: xr.Dataset) -> tuple[float, float]:
    """Return the range of the mean availability that the limited data allow."""
    low, high = (1 - float(result[f"unavailability_mean_input_{side}"]) for side in ("upper", "lower"))
    return low, high


def up_to_date(result: xr.Dataset) -> xr.Dataset:
    """Add what the first release did not store."""
    if "unavailability_mean" in result:
        return result
    horizon = result["time"].values[-1]
    return result.assign({f"unavailability_mean{se}": result[f"downtime_mean{se}"] / horizon for se in ("", "_se")})


def availability(result: xr.Dataset) -> Iterator[str]:
    result = up_to_date(result)
    end = result.isel(time=-1)
    period = format_length_of_time(end["time"], result["time"], 10)
    if is_static(result):
        yield f"The chance that the system is down is {format_number(end['unavailability'])}."
        if end.sizes.get("cut_set"):
            yield f"The likeliest combination of failures that brings it down: {end['cut_set'].values[0]}."
        return
    if end["unavailability_mean"] == 0 and _error(end, "unavailability_mean") > 0:
        runs = int(result.attrs["replications"])
        yield f"The system was never down in {format_count(runs, 'simulated run')} of {period}."
        chance = format_percent(zero_count_bound(runs, confidence(result)), 2)
        yield f"It may still fail: with {format_confidence(result)} confidence, its chance of an outage is below {chance}."
        return
    smaller = min(end["availability_mean"], end["unavailability_mean"])
    digits = digits_for(smaller, _error(end, "unavailability_mean"), 2 if end["unavailability_mean"] < 0.1 else 3)
    yield f"The system is available {format_percent(end['availability_mean'], digits)} of the time, over {period}."
    yield from _downtime(end)
    yield from _what_to_improve(end)
    if "unavailability_mean_draws" in result:
        yield from _limited_data(result)
    if error := _error(end, "downtime_mean"):
        margin = format_length_of_time(z_value(result) * error, end["downtime_mean"], 2)
        yield f"The simulation's own error in the downtime is within {margin}, with {format_confidence(result)} confidence."


def _error(result: xr.Dataset, name: str) -> float:
    return float(result[f"{name}_se"]) if f"{name}_se" in result else 0.0


def _downtime(end: xr.Dataset) -> Iterator[str]:
    if "downtime_mean" not in end:
        return
    mean = end["downtime_mean"]
    text = (
        f"Expect {format_length_of_time(mean, mean, digits_for(mean, _error(end, 'downtime_mean')))} of downtime in all"
    )
    if "system_failures" in end and end["system_failures"] > 0:
        failures = format_number(end["system_failures"], 2)
        text += f", from {failures} system failure{'s' * (failures != '1')} on average"
    yield f"{text}."
    if "downtime_quantile" in end and (high := outer_levels(end["quantile"].values)[1]) > 0.5:
        tail = end["downtime_quantile"].sel(quantile=high)
        if mean < tail < end["time"]:
            yield f"With bad luck it is more: in {format_percent(1 - high)} of runs, over {format_length_of_time(tail, mean)}."


def _what_to_improve(end: xr.Dataset) -> Iterator[str]:
    if who := _leaders(end, "improvement_potential"):
        total = float(end["downtime_mean"])
        most = min(float(end["improvement_potential"].max()), total)  # their estimates have different noise
        tie = "The results do not tell these apart. If one" if len(who) > 1 else "If it"
        yield (
            f"For less downtime, improve {join_words(who, 'or')} first. {tie} never failed, that would save "
            f"{format_length_of_time(most, end['downtime_mean'], 2)}, or {format_percent(most / total, 2)} of the total."
        )
    elif who := _leaders(end, "critical_downtime"):
        yield f"Outages wait longest for the repair of {join_words(who, 'or')}."
    if who := _leaders(end, "barlow_proschan"):
        share = f"{'each in up to' if len(who) > 1 else 'in'} {format_percent(end['barlow_proschan'].max(), 2)}"
        yield f"The last straw in a system failure is most often {join_words(who, 'or')}, {share} of them."


def _leaders(end: xr.Dataset, variable: str) -> list[str]:
    """Return the components that may be first by a measure, if there is any choice."""
    if end.sizes.get("component", 0) < 2 or variable not in end or not (end[variable] > 0).any():
        return []
    return list(end["component"].values[end["rank_best"].sel(ranking=variable.replace("_", "-")).values == 1])


def _doubtful_choice(result: xr.Dataset) -> Iterator[str]:
    """A ranking that many runs have made sharp may still turn on a fit to a few failures."""
    if "first_to_improve" not in result or not (who := _leaders(result, "improvement_potential")):
        return
    shares = result["first_to_improve"].to_series().sort_values(ascending=False, kind="stable")
    if shares[who].max() >= confidence(result):
        yield f"The data are enough to say that {join_words(who, 'or')} comes first."
    elif cases := [f"{name} in {share:.0%}" for name, share in shares.items() if share >= 0.01]:
        yield f"The data leave open what to improve first. Of the cases that they allow, it is {join_words(cases)}."


def _limited_data(result: xr.Dataset) -> Iterator[str]:
    (low, high), time = input_band(result), result["time"]
    if high - low <= 1e-12 * (1 - low):  # every parameter was held
        return
    digits = max(2 if low > 0.9 else 3, digits_for(min(low, 1 - low), (high - low) / 5, 6))
    least, most = (format_length_of_time((1 - share) * time.values[-1], time, 2) for share in (high, low))
    yield (
        f"All this takes the fitted lives as exact, but the field data are limited. With {format_confidence(result)} confidence, "
        f"the availability is from {format_percent(low, digits)} to {format_percent(high, digits)}, and the expected downtime from "
        f"{least} to {most}."
    )
    yield from _doubtful_choice(result)
    shares = result.get("uncertainty_share")
    if shares is not None and len(shares) > 1 and (shares > 0).any():
        fit = shares["fit"].values[np.nanargmax(shares.values)]
        yield f"More data for {fit} would help most: it accounts for {float(shares.max()):.0%} of that uncertainty."
