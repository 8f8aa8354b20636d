"""What is said of a simulation: a table and a finding for each output."""

from collections.abc import Iterator

import xarray as xr

from dstoch.core.wording import format_count
from dstoch.presentation import words
from dstoch.steps.summary import Metric, Table, format_estimates, heading, metric_at_the_end

_MAX_FINDINGS = 4


def tables(result: xr.Dataset) -> Iterator[Table]:
    levels = result["quantile"].values
    shown = [level for level in (0.05, 0.95) if level in levels] or sorted({levels[0], levels[-1]})
    times, runs = [f"{time:.10g}" for time in result["time"].values], result.attrs["replications"]
    for name in result.attrs["outputs"].split():
        columns = {"mean": format_estimates(result, f"{name}_mean"), "sd": format_estimates(result, f"{name}_sd")}
        for level in shown:
            columns[f"{100 * level:g}% quantile"] = format_estimates(result.sel(quantile=level), f"{name}_quantile")
        title = f"{heading(name, result[f'{name}_mean'])} in {format_count(runs, 'replication')}"
        rows = list(zip(times, *columns.values(), strict=True))
        yield Table(title, [heading("time", result["time"]), *columns], rows)


def findings(result: xr.Dataset) -> Iterator[str]:
    end, (low, high) = result.isel(time=-1), words.outer_levels(result["quantile"].values)
    for name in result.attrs["outputs"].split()[:_MAX_FINDINGS]:
        mean = end[f"{name}_mean"]
        average = words.format_amount(mean, mean, words.digits_for(mean, end[f"{name}_mean_se"]))
        yield f'At {words.format_time(end["time"], end["time"])}, "{name}" is {average} on average.'
        least, most = end[f"{name}_quantile"].sel(quantile=[low, high]).values
        if least < most:
            ends = " and ".join(words.format_amount(x, mean, words.digits_between(least, most)) for x in (least, most))
            yield f"In {words.format_percent(high - low, 2)} of the simulated runs it lies between {ends}."


def metrics(result: xr.Dataset) -> Iterator[Metric]:
    for name in result.attrs["outputs"].split():
        yield metric_at_the_end(result, f"mean {name} at", f"{name}_mean", "time")
