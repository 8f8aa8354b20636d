"""Simulated levels beside the exact distribution, as in the paper's Table 1 and Figure 1."""

import numpy as np
import xarray as xr

from dstoch.core.arrays import Floats
from dstoch.core.moments import MOMENTS
from dstoch.core.wording import NO_UNIT
from dstoch.steps.result import variable_attrs
from dstoch.steps.step import estimate

MAX_LEVELS = 10**7


def compared(levels: Floats, exact: xr.Dataset) -> dict[str, xr.Variable]:
    """Return the relative errors of a sample's mean, variance and Laplace transform, and its density."""
    mean, variance, moments = float(exact["mean"]), float(exact["variance"]), MOMENTS(levels[:, None])
    sd, root = float(moments.sd[0]), np.sqrt(len(levels))
    ratios, points = np.zeros(len(levels)), exact["s"].values
    for s, transform in zip(points, exact["laplace"].values, strict=True):
        ratios += np.exp(-s * levels) / max(transform, 1e-100) / len(points)
    errors = {
        "mean": (moments.mean[0] / mean, moments.mean_se[0] / mean),
        "variance": (sd**2 / variance, 2 * sd * moments.sd_se[0] / variance),
        "laplace": (ratios.mean(), ratios.std(ddof=1) / root),
    }
    variables: dict[str, xr.Variable] = {}
    for name, (ratio, error) in errors.items():
        about = variable_attrs(f"relative error of the sample's {name.replace('laplace', 'Laplace transform')}")
        variables |= estimate(f"{name}_error", (), ratio - 1, error, about)
    if len(x := exact["x"].values) > 1:
        half = np.minimum(np.gradient(x) / 2, np.where(x > 0, x, np.inf))
        low, high, ordered = np.maximum(x - half, 0), x + half, np.sort(levels)
        share = (np.searchsorted(ordered, high) - np.searchsorted(ordered, low)) / len(levels)
        about = variable_attrs("the sample's mean density around x", NO_UNIT)
        error = np.sqrt(share * (1 - share)) / root
        variables |= estimate("sample_pdf", "x", share / (high - low), error / (high - low), about)
    return variables
