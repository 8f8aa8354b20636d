"""What a model foretells, how well it fits, and what a sweep changes."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from dstoch.core.wording import format_count, format_estimate
from dstoch.report.sweeps import compared, point_name
from dstoch.report.words import amount, digits_between, digits_for, moment, number, outer_levels, percent, reach, span
from dstoch.steps.headline import swept

_MAX_OUTPUTS = 4


def forecast(result: xr.Dataset) -> Iterator[str]:
    end, (low, high) = result.isel(time=-1), outer_levels(result["quantile"].values)
    for name in result.attrs["outputs"].split()[:_MAX_OUTPUTS]:
        mean = end[f"{name}_mean"]
        digits = digits_for(mean, end[f"{name}_mean_se"])
        yield f'At {moment(end["time"], end["time"])}, "{name}" is {amount(mean, mean, digits)} on average.'
        least, most = end[f"{name}_quantile"].sel(quantile=[low, high]).values
        if least < most:
            ends = " and ".join(amount(x, mean, digits_between(least, most)) for x in (least, most))
            yield f"In {percent(high - low, 2)} of the simulated runs it lies between {ends}."


def likelihood(result: xr.Dataset) -> Iterator[str]:
    observations, outside = format_count(result.sizes["observation"], "observation"), int(result["outside"].sum())
    if outside:
        yield f"The model does not explain the data: {outside:,} of {observations} fell outside every run."
    else:
        yield f"Of {observations}, none lies outside what the model can produce."
    score = format_estimate(float(result["loglik"]), float(result["loglik_se"]))
    yield f"The log likelihood, {score}, serves only to compare models on the same data: higher is better."


def level_distribution(result: xr.Dataset) -> Iterator[str]:
    yield f"At {moment(result['time'], result['time'])}, the level of wear is {number(result['mean'])} on average."
    if result.sizes["x"] <= _MAX_OUTPUTS:  # so few levels are the question itself
        for x, chance in zip(result["x"].values, result["cdf"].values, strict=True):
            yield f"The chance that it is at most {number(x, 10)} is {percent(chance)}."
    low, high = outer_levels(result["quantile"].values)
    least, most = result["level_quantile"].sel(quantile=[low, high]).values
    if least < most:
        ends = " and ".join(number(x, digits_between(least, most)) for x in (least, most))
        yield f"With a chance of {percent(high - low, 2)} it lies between {ends}."


def simulated_logs(result: xr.Dataset) -> Iterator[str]:
    logs = format_count(result.attrs["replications"], "log")
    yield f"The simulation made {format_count(int(result['firings'].sum()), 'event')} in {logs}."


def sweep(result: xr.Dataset) -> Iterator[str]:
    dims = list(swept(result))
    for each in compared(result)[:_MAX_OUTPUTS]:
        array = each.part[each.variable].transpose(*dims)
        if np.isnan(values := array.values).all():
            continue
        write = span if each.variable == "downtime_mean" else amount
        ends = [np.unravel_index(pick(values), values.shape) for pick in (np.nanargmin, np.nanargmax)]
        if values[ends[0]] == values[ends[1]]:
            where = "at the points that have one" if np.isnan(values).any() else "over the sweep"
            yield f"The {each.label} stays at {write(values[ends[0]], array)} {where}."
            continue
        digits = min(digits_between(*(values[end] for end in ends)), 6)
        places = [dict(zip(dims, map(int, end), strict=True)) for end in ends]
        low, high = (f"{amount(array[place], array, digits)} with {point_name(result, place)}" for place in places)
        yield f"The {each.label} ranges from {low}, up to {high}."
        change, error = each.get("change"), each.get("change_se")
        for place in places if change is not None and error is not None else ():
            size, se = (float(x[place]) for x in (change, error) if x is not None)
            if any(place.values()) and np.isfinite(size + se):
                step = f"Going from {point_name(result, dict.fromkeys(dims, 0))} to {point_name(result, place)}"
                if abs(size) <= (margin := reach(result) * se):
                    yield f"{step} changes it by no more than the simulation's own error."
                else:
                    verb, by = "raises" if size > 0 else "lowers", write(abs(size), array, digits_for(size, se))
                    yield f"{step} {verb} it by {by}, give or take {amount(margin, array, 2)} of simulation error."
