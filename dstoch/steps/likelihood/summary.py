"""What is said of a likelihood: the density of each observation, and their product."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from dstoch.core.wording import format_count
from dstoch.steps.likelihood.run import VARIABLES
from dstoch.steps.summary import Table, format_estimates, format_label, heading


def tables(result: xr.Dataset) -> Iterator[Table]:
    first = "unit" if "unit" in result.coords and "observed" not in result else "time"
    second = "observed" if "observed" in result else "readings"
    densities = zip(result["density"].values, format_estimates(result, "density"), strict=True)
    flags = zip(result["outside"].values, result["counted"].values, strict=True)
    columns = {
        first: [format_label(label) for label in result[first].values],
        second: [format_label(value) for value in result[second].values],
        "density": [text if density else "< 1e-300" for density, text in densities],
        "bandwidth": [f"{bandwidth:.3g}" for bandwidth in result["bandwidth"].values],
    }
    notes = ["outside" if outside else "counted" if counted else "" for outside, counted in flags]
    readings = int(result["readings"].sum()) if "readings" in result else len(notes)
    title = f"{format_count(readings, 'reading')} against {format_count(result.attrs['replications'], 'replication')}"
    header = [heading(VARIABLES.label(name), result[name]) for name in columns]
    yield Table(title, [*header, ""], list(zip(*columns.values(), notes, strict=True)))
    totals = {name: format_estimates(result, name)[0] for name in ("likelihood", "loglik")}
    if not 0 < float(result["likelihood"]) < np.inf:
        totals["likelihood"] = "exp(loglik)"
    yield Table("", [VARIABLES.label(name) for name in totals], [list(totals.values())])


def findings(result: xr.Dataset) -> Iterator[str]:
    observations, outside = format_count(result.sizes["observation"], "observation"), int(result["outside"].sum())
    if outside:
        yield f"The model does not explain the data: {outside:,} of {observations} fell outside every run."
    else:
        yield f"Of {observations}, none lies outside what the model can produce."
    (score,) = format_estimates(result, "loglik")
    yield f"The log likelihood, {score}, serves only to compare models on the same data: higher is better."
