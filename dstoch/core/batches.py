"""Batch means estimate very many means at once, with standard errors for any smooth function of them.

A full covariance matrix would be too large. So replications are split into batches, whose sums are kept, and a
function's error comes from the jackknife, which leaves out one batch at a time. The standard errors of the means
themselves come from every replication.
"""

import heapq
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from dstoch.core.arrays import Floats, Ints
from dstoch.core.statistic import BlockSummary, Statistic

Named = Mapping[str, Floats]

MAX_BATCHES = 96
_BATCHES_IN_FIRST_BLOCK = 64


def split_into_batches(replications: range, block_length: int) -> list[range]:
    """Split a block's replications into batches.

    Early blocks get many, so that a short run has enough batches and a long one does not have too many.
    """
    count = max(1, _BATCHES_IN_FIRST_BLOCK >> (replications.start // block_length).bit_length())
    return [replications[i::count] for i in range(min(count, len(replications)))]


@dataclass(frozen=True)
class BatchMeans:
    """This holds the means of many quantities over all replications, and their sums over each batch.

    `m2` holds the sums of squared deviations from `mean`. `sums` has a row for each batch, and `sizes` its number of
    replications.
    """

    mean: Floats
    m2: Floats
    sizes: Ints
    sums: Floats

    @property
    def size(self) -> int:
        return int(self.sizes.sum())

    @property
    def mean_se(self) -> Floats:
        return np.sqrt(self.m2 / (self.size * (self.size - 1.0)))

    def jackknife(self, function: Callable[[Floats], Named]) -> tuple[Named, Named]:
        """Return functions of the means, and their jackknife deviations.

        The deviations have a row for each batch, and are scaled so that their products add up to covariances.
        """
        total, shares = self.sums.sum(axis=0), self.sizes / self.size
        # Deviations are taken from the batches' own total, so that rounding in `mean` does not enter them.
        centre = function(total / self.size)
        deviations = {name: np.empty((len(shares), *np.shape(value))) for name, value in centre.items()}
        for row, scale in enumerate((1 - shares) / np.sqrt(1 - (shares**2).sum())):
            for name, value in function((total - self.sums[row]) / (self.size - self.sizes[row])).items():
                deviations[name][row] = (value - centre[name]) * scale
        return function(self.mean), deviations


def _summarise(block: Mapping[str, Floats | Ints]) -> BlockSummary:
    """Pick out the sums that the block's kernel has already computed."""
    return {name: block[name] for name in ("mean", "m2", "sizes", "sums")}


def _merge(left: BlockSummary, right: BlockSummary) -> BlockSummary:
    """Pool two summaries, and join batches until at most MAX_BATCHES are left."""
    a, b = float(left["sizes"].sum()), float(right["sizes"].sum())
    gap = right["mean"] - left["mean"]
    # A list of rows, because copying them all at each merge would cost more than simulating a large system.
    sizes, sums = np.concatenate([left["sizes"], right["sizes"]]), [*left["sums"], *right["sums"]]
    # Joining the two smallest batches keeps their sizes alike, which the jackknife's precision needs.
    heap = sorted((int(size), row) for row, size in enumerate(sizes))
    while len(heap) > MAX_BATCHES:
        (size, row), (other_size, other) = heapq.heappop(heap), heapq.heappop(heap)
        sums[row] = sums[row] + sums[other]
        sizes[row] = size + other_size
        heapq.heappush(heap, (size + other_size, row))
    rows = sorted(row for _, row in heap)
    m2 = left["m2"] + right["m2"] + gap * gap * (a * b / (a + b))
    mean = left["mean"] + gap * (b / (a + b))
    return {"mean": mean, "m2": m2, "sizes": sizes[rows], "sums": [sums[row] for row in rows]}


def _finish(summary: BlockSummary) -> BatchMeans:
    return BatchMeans(summary["mean"], summary["m2"], summary["sizes"], np.asarray(summary["sums"]))


BATCH_MEANS = Statistic(_summarise, _merge, _finish)
