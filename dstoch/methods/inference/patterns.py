"""Observations that are vectors of readings, and the linear transformation that decorrelates their coordinates."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dstoch.core.arrays import Floats, Ints
from dstoch.core.statistic import BlockSummary, Statistic

Runs = Mapping[str, Floats]  # each output, with a row for each replication

_DETERMINED = 1e-12  # of a coordinate's variance; with less left over, the coordinates before it fix its value


class Cell(NamedTuple):
    """One coordinate of an observation: an output at one time (`column`), less its value at `since`, or `origin`.

    `low` and `high` are ends of its range, where probability may gather. `step` is 0 unless it is a count.
    """

    output: str
    column: int
    since: int | None
    origin: float
    step: float
    low: float
    high: float


@dataclass(frozen=True)
class Pattern:
    """The observations that have the same cells, and so share one density. `readings` has a row for each."""

    cells: tuple[Cell, ...]
    readings: Floats
    observations: Ints

    def values(self, runs: Runs) -> Floats:
        """Return the cells of the runs, with a column for each replication."""
        origins = (c.origin if c.since is None else runs[c.output][:, c.since] for c in self.cells)
        return np.array([runs[c.output][:, c.column] - origin for c, origin in zip(self.cells, origins, strict=True)])

    def column(self, field: str) -> Floats:
        """Return one field of all the cells as an array."""
        return np.array([getattr(cell, field) for cell in self.cells], np.float64)


class Whitening(NamedTuple):
    """The moments of a pattern's runs, and the transformation of their coordinates to uncorrelated innovations.

    A coordinate's innovation is its residual from a linear regression on the earlier coordinates.
    """

    size: int
    mean: Floats
    covariance: Floats
    least: Floats
    most: Floats
    unmix: Floats  # lower triangular, with ones on the diagonal
    sd: Floats  # of each innovation

    def innovations(self, values: Floats) -> Floats:
        """Return the innovations of values that have a row for each coordinate."""
        # Unlike BLAS, einsum sums in the same order on any number of threads.
        return np.ascontiguousarray(np.einsum("ij,jn->in", self.unmix, values - self.mean[:, None]))


def _summarise(values: Floats) -> BlockSummary:
    least, most = values.min(axis=1), values.max(axis=1)
    mean = np.clip(values.mean(axis=1), least, most)
    deviation = values - mean[:, None]
    products = np.einsum("in,jn->ij", deviation, deviation)
    return {"size": values.shape[1], "mean": mean, "products": products, "least": least, "most": most}


def _merge(left: BlockSummary, right: BlockSummary) -> BlockSummary:
    size, gap = left["size"] + right["size"], right["mean"] - left["mean"]
    return {
        "size": size,
        "mean": left["mean"] + gap * (right["size"] / size),
        "products": left["products"] + right["products"] + np.outer(gap, gap) * (left["size"] * right["size"] / size),
        "least": np.minimum(left["least"], right["least"]),
        "most": np.maximum(left["most"], right["most"]),
    }


def _finish(summary: BlockSummary) -> Whitening:
    """Find the whitening by Gaussian elimination, which unlike Cholesky's method allows a constant coordinate."""
    covariance = summary["products"] / summary["size"]
    left, unmix = covariance.copy(), np.eye(len(covariance))
    sd = np.zeros(len(covariance))
    for j in range(len(covariance)):
        if left[j, j] > _DETERMINED * covariance[j, j] + (_DETERMINED * summary["mean"][j]) ** 2:
            sd[j], slopes = np.sqrt(left[j, j]), left[j + 1 :, j, None] / left[j, j]
            left[j + 1 :] -= slopes * left[j]
            unmix[j + 1 :] -= slopes * unmix[j]
    return Whitening(summary["size"], summary["mean"], covariance, summary["least"], summary["most"], unmix, sd)


WHITENING = Statistic(_summarise, _merge, _finish)
