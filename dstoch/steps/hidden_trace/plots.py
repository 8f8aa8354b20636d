"""The events of a simulated log."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import xarray as xr

from dstoch.presentation.canvas import Plot
from dstoch.presentation.event_plots import draw_running_totals


def plots(result: xr.Dataset, _others: Mapping[str, xr.Dataset]) -> Iterator[Plot]:
    if several := "unit" in result.coords:
        result = result.isel(event=np.flatnonzero(result["unit"].values == result["unit"].values[0]))
    names = result["transition"].values
    source = result["cause"].values[:, None] == names
    draw = partial(draw_running_totals, result["time"], result["symbol"].values, source, names)
    title = "Events of the first simulated log" if several else "Events of the simulated log"
    yield Plot("causes", title, "In a simulated log, the true cause of each event is known.", draw)
