"""The mean, standard deviation and quantiles of a simulated quantity, as variables of a result."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from dstoch.core.histogram import HISTOGRAMS, Histogram
from dstoch.core.moments import MOMENTS, Moments
from dstoch.core.statistic import combine_statistics
from dstoch.steps.step import described, estimate

QUANTILES = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975, 0.99)
SPREAD = combine_statistics({"moments": MOMENTS, "histograms": HISTOGRAMS})


def spread_variables(
    name: str, units: str, dim: str, levels: Sequence[float], moments: Moments, histograms: list[Histogram]
) -> dict[str, xr.Variable]:
    """Take the result of SPREAD, whose columns lie along `dim`."""
    quantile = np.column_stack([histogram.quantile(levels) for histogram in histograms])
    quantile_se = np.array([[histogram.quantile_se(level) for histogram in histograms] for level in levels])
    about = partial(described, units=units)
    return (
        estimate(f"{name}_mean", dim, moments.mean, moments.mean_se, about(f"mean of {name}"))
        | estimate(f"{name}_sd", dim, moments.sd, moments.sd_se, about(f"standard deviation of {name}"))
        | estimate(f"{name}_quantile", ("quantile", dim), quantile, quantile_se, about(f"quantile of {name}"))
        | {"quantile": xr.Variable("quantile", np.array(levels), described("level of the quantile"))}
    )
