"""What is said of simulated logs: how many events each transition caused."""

from collections.abc import Iterator

import xarray as xr

from dstoch.core.wording import format_count
from dstoch.steps.summary import Metric, Table, swept_keys


def tables(result: xr.Dataset) -> Iterator[Table]:
    title = f"{format_count(result.sizes['event'], 'event')} in {format_count(result.attrs['replications'], 'log')}"
    pairs = zip(result["transition"].values, result["firings"].values, strict=True)
    rows = [[name, *(f"{count:,}" for count in counts)] for name, counts in pairs]
    yield Table(f"{title}, by true cause", ["transition", *result["emitted"].values], rows)


def findings(result: xr.Dataset) -> Iterator[str]:
    logs = format_count(result.attrs["replications"], "log")
    yield f"The simulation made {format_count(int(result['firings'].sum()), 'event')} in {logs}."


def metrics(result: xr.Dataset) -> Iterator[Metric]:
    events = result["firings"].sum([dim for dim in result["firings"].dims if dim not in swept_keys(result)])
    yield Metric("number of events", "events", xr.Dataset({"events": events}))
