"""How tightly a calibration's readings fix its parameters, and how its search went."""

from collections.abc import Iterator, Mapping
from functools import partial

import xarray as xr

from dstoch.presentation.canvas import Plot
from dstoch.presentation.search_plots import PROFILES, draw_profiles, draw_traces


def plots(result: xr.Dataset, others: Mapping[str, xr.Dataset]) -> Iterator[Plot]:
    yield Plot("profiles", "How tightly the readings fix each parameter", PROFILES, partial(draw_profiles, result))
    caption = "Each line is one start of the search. They should end close together."
    yield Plot("traces", "The search for the parameters", caption, partial(draw_traces, result))
