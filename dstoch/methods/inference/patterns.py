"""Observations that are vectors of readings, and the linear frame in which their kernels work."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dstoch.core.arrays import Floats
from dstoch.core.statistic import BlockSummary, Statistic

Runs = Mapping[str, Floats]  # each output, with a row for each replication

_DETERMINED = 1e-12  # of a coordinate's variance; with less left over, the coordinates before it fix its value


class Cell(NamedTuple):
    """A coordinate: an output in one column of the runs, less its value in the column `since`, or less `origin`.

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
    """The observations that have the same cells. `readings` has a row for each of them."""

    cells: tuple[Cell, ...]
    readings: Floats
    observations: NDArray[np.intp]

    def values(self, runs: Runs) -> Floats:
        """Return the cells of the runs, with a column for each replication."""
        return np.array(
            [
                runs[c.output][:, c.column] - (c.origin if c.since is None else runs[c.output][:, c.since])
                for c in self.cells
            ]
        )

    def column(self, field: str) -> Floats:
        return np.array([getattr(cell, field) for cell in self.cells], np.float64)


class Whitening(NamedTuple):
    """A coordinate's innovation is what a linear regression on the earlier coordinates leaves of it."""

    size: int
    mean: Floats
    covariance: Floats
    least: Floats
    most: Floats
    unmix: Floats  # lower triangular, with ones on the diagonal
    sd: Floats  # of each innovation

    def innovations(self, values: Floats) -> Floats:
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
    """Eliminate one coordinate after another, which unlike a Cholesky factor allows for one that does not vary."""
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
