"""The table of what is said and drawn for each kind of step, the closest to a decision first."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import xarray as xr

from dstoch.report.canvas import Plot
from dstoch.report.findings import availability, fits, simulated
from dstoch.report.plots import gamma, hidden
from dstoch.report.plots.availability import availability_plots
from dstoch.report.plots.life import life_plots
from dstoch.report.plots.searches import calibration_plots
from dstoch.report.plots.simulated import likelihood_plots, simulate_plots
from dstoch.report.plots.sweep import sweep_plots
from dstoch.report.sweeps import first_point
from dstoch.steps.headline import swept


class Kind(NamedTuple):
    """`plots` also takes the store's other results, by the name of their step."""

    topic: str
    findings: Callable[[xr.Dataset], Iterator[str]]
    plots: Callable[[xr.Dataset, Mapping[str, xr.Dataset]], Iterator[Plot]]


KINDS = {
    "availability": Kind("availability of a system", availability.availability, availability_plots),
    "gamma-fit": Kind("wear, from inspections", fits.wear, gamma.fit_plots),
    "life-fit": Kind("life, from failure records", fits.life, life_plots),
    "hidden-fit": Kind("causes, from a log", fits.hidden_causes, hidden.fit_plots),
    "calibrate": Kind("a model fitted to readings", fits.calibration, calibration_plots),
    "simulate": Kind("forecast", simulated.forecast, simulate_plots),
    "likelihood": Kind("a model against readings", simulated.likelihood, likelihood_plots),
    "gamma-cdf": Kind("distribution of wear", simulated.level_distribution, gamma.cdf_plots),
    "hidden-trace": Kind("simulated logs", simulated.simulated_logs, hidden.trace_plots),
}


def findings_of(result: xr.Dataset) -> list[str]:
    first, point = first_point(result)
    found = list(KINDS[result.attrs["kind"]].findings(first))
    if not point:
        return found
    return [*simulated.sweep(result), f"With {point}, the first point of the sweep: {' '.join(found)}"]


def plots_of(result: xr.Dataset, others: Mapping[str, xr.Dataset]) -> list[Plot]:
    first, point = first_point(result)
    found = list(KINDS[result.attrs["kind"]].plots(first, {n: r for n, r in others.items() if not swept(r)}))
    if not point:
        return found
    return [*sweep_plots(result), *(plot._replace(point=f"with {point}") for plot in found)]
