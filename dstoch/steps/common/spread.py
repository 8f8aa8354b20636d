"""The mean, the standard deviation and the quantiles of a simulated quantity."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from dstoch.core.histogram import HISTOGRAMS, Histogram
from dstoch.core.moments import MOMENTS, Moments
from dstoch.core.statistic import combine_statistics
from dstoch.steps.result import Variable, with_error

QUANTILES = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975, 0.99)
QUANTILE = Variable("quantile", "level of the quantile")
SPREAD = combine_statistics({"moments": MOMENTS, "histograms": HISTOGRAMS})


def spread_variables(name: str, dims: str, units: str) -> dict[str, Variable]:
    """Return the entries for a kind's table of variables."""
    return {
        f"{name}_mean": Variable(dims, f"mean of {name}", units, error="se"),
        f"{name}_sd": Variable(dims, f"standard deviation of {name}", units, error="se"),
        f"{name}_quantile": Variable(f"quantile {dims}", f"quantile of {name}", units, error="se"),
        "quantile": QUANTILE,
    }


def spread_values(
    name: str, levels: Sequence[float], moments: Moments, histograms: list[Histogram]
) -> dict[str, ArrayLike]:
    """Return the values of those variables from the result of `SPREAD`, with a last axis for its columns."""
    quantile = np.column_stack([histogram.quantile(levels) for histogram in histograms])
    quantile_se = np.array([[histogram.quantile_se(level) for histogram in histograms] for level in levels])
    mean = with_error(f"{name}_mean", moments.mean, moments.mean_se)
    sd = with_error(f"{name}_sd", moments.sd, moments.sd_se)
    return mean | sd | with_error(f"{name}_quantile", quantile, quantile_se)
