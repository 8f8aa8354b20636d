"""What is said of simulated logs."""

from collections.abc import Iterator

import xarray as xr

from dstoch.core.wording import format_count


def simulated_logs(result: xr.Dataset) -> Iterator[str]:
    logs = format_count(result.attrs["replications"], "log")
    yield f"The simulation made {format_count(int(result['firings'].sum()), 'event')} in {logs}."
