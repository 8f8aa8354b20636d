"""What is said of a likelihood."""

from collections.abc import Iterator

import xarray as xr

from dstoch.core.wording import format_count, format_estimate


def likelihood(result: xr.Dataset) -> Iterator[str]:
    observations, outside = format_count(result.sizes["observation"], "observation"), int(result["outside"].sum())
    if outside:
        yield f"The model does not explain the data: {outside:,} of {observations} fell outside every run."
    else:
        yield f"Of {observations}, none lies outside what the model can produce."
    score = format_estimate(float(result["loglik"]), float(result["loglik_se"]))
    yield f"The log likelihood, {score}, serves only to compare models on the same data: higher is better."
