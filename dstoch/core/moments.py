"""This statistic gives the mean, standard deviation and range of each column of a sample, with standard errors."""

from typing import NamedTuple

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.core.statistic import BlockSummary, Statistic


class Moments(NamedTuple):
    """Each array has one value for each column. With one replication, `sd` and the standard errors are NaN."""

    size: int
    mean: Floats
    mean_se: Floats
    sd: Floats
    sd_se: Floats
    minimum: Floats
    maximum: Floats


def _summarise(sample: Floats) -> BlockSummary:
    """Return each column's mean, range and sums of central powers. The keys are part of the store format."""
    columns = np.ascontiguousarray(sample.T, dtype=np.float64)
    minimum, maximum = columns.min(axis=1), columns.max(axis=1)
    mean = np.clip(columns.mean(axis=1), minimum, maximum)  # a constant column then has exactly no spread
    deviation = columns - mean[:, None]
    square = deviation * deviation
    sums = {"m2": square.sum(axis=1), "m3": (square * deviation).sum(axis=1), "m4": (square * square).sum(axis=1)}
    return {"size": len(sample), "mean": mean, "least": minimum, "most": maximum, **sums}


def _merge(left: BlockSummary, right: BlockSummary) -> BlockSummary:
    """Move both parts' sums of central powers to their common mean, and add them."""
    size = left["size"] + right["size"]
    mean = left["mean"] + (right["mean"] - left["mean"]) * (right["size"] / size)
    merged = {"size": size, "mean": mean, "m2": 0.0, "m3": 0.0, "m4": 0.0}
    for part in (left, right):
        n, d = float(part["size"]), part["mean"] - mean
        merged["m2"] += part["m2"] + n * d * d
        merged["m3"] += part["m3"] + d * (3 * part["m2"] + n * d * d)
        merged["m4"] += part["m4"] + d * (4 * part["m3"] + d * (6 * part["m2"] + n * d * d))
    least, most = np.minimum(left["least"], right["least"]), np.maximum(left["most"], right["most"])
    return merged | {"least": least, "most": most}


def _finish(summary: BlockSummary) -> Moments:
    n = np.float64(summary["size"])
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = summary["m2"] / (n - 1)
        sd = np.sqrt(variance)
        variance_se = np.sqrt(np.maximum(summary["m4"] / n - variance**2 * (n - 3) / (n - 1), 0) / n)
        sd_se = np.where(sd == 0, 0.0, variance_se / (2 * sd))
    return Moments(summary["size"], summary["mean"], sd / np.sqrt(n), sd, sd_se, summary["least"], summary["most"])


MOMENTS = Statistic(_summarise, _merge, _finish)
