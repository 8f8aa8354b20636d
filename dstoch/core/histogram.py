"""This statistic keeps a mergeable histogram of each column of a sample, from which quantiles follow.

It is exact while a column has at most CAPACITY distinct values, as counts usually do. Beyond that, values that agree
in their leading bits share a bin, with as many bits as still fit. That adapts to narrow and to heavy-tailed samples
alike, and the bins depend on the whole sample only, never on how it was split.
"""

import functools
from dataclasses import dataclass

import numpy as np
import scipy  # its submodules load when they are first used
from numpy.typing import ArrayLike

from dstoch.core.arrays import Floats, Ints
from dstoch.core.statistic import BlockSummary, Statistic

CAPACITY = 4096
_SCORES = np.linspace(-6, 6, 97)  # normal scores at which a beta distribution is tabulated
_SIGN = np.uint64(1 << 63)


@dataclass(frozen=True)
class Histogram:
    """A histogram has ascending bins, each with its smallest value, its largest value and its count."""

    low: Floats
    high: Floats
    count: Ints

    @functools.cached_property
    def size(self) -> int:
        return int(self.count.sum())

    @property
    def centre(self) -> Floats:
        return self.low + (self.high - self.low) / 2

    def sd(self) -> float:
        deviation = self.centre - (self.centre * self.count).sum() / self.size
        return float(np.sqrt((self.count * deviation**2).sum() / (self.size - 1)))

    def quantile(self, levels: ArrayLike) -> Floats:
        """Return quantiles, interpolated between order statistics as NumPy and R do by default."""
        return self._at_ranks(np.asarray(levels) * (self.size - 1))

    def quantile_se(self, level: float) -> float:
        """Return a quantile's standard error under resampling (Maritz and Jarrett, 1978), which allows for ties.

        It is NaN where the sample is too small to have a value beyond the quantile.
        """
        n = self.size
        if (beyond := n * min(level, 1 - level)) < 1 - 1e-9:
            return np.nan
        rank = level * (n - 1) + 1
        # The resampled quantile is the sample's value at a beta-distributed level. Integrate over that, bin by bin.
        grid, edges = _beta_grid(rank, n + 1 - rank), np.cumsum(self.count) / n
        cuts = np.union1d(grid, edges[(edges > grid[0]) & (edges < grid[-1])])
        weights = np.diff(scipy.special.ndtr(np.interp(cuts, grid, _SCORES)))
        value = self._at_ranks(np.floor((cuts[:-1] + cuts[1:]) / 2 * n))
        value -= value[weights.argmax()]
        error = float(np.sqrt((weights * (value - (weights * value).sum()) ** 2).sum()))
        return np.nan if error == 0 and beyond < 3 else error  # so few runs may tie by chance

    def _at_ranks(self, ranks: Floats) -> Floats:
        return np.asarray(np.interp(ranks, *self._bin_ends))

    @functools.cached_property
    def _bin_ends(self) -> tuple[Floats, Floats]:
        """Return the ranks of each bin's ends, and their values."""
        last = np.cumsum(self.count) - 1.0
        return np.column_stack([last - self.count + 1, last]).ravel(), np.column_stack([self.low, self.high]).ravel()


@functools.lru_cache(maxsize=256)
def _beta_grid(a: float, b: float) -> Floats:
    """Return the quantiles of Beta(a, b) at the probabilities of `_SCORES`."""
    return np.asarray(scipy.special.betaincinv(a, b, scipy.special.ndtr(_SCORES)))


def _join_bins(low: Floats, high: Floats, count: Ints, dropped: int) -> BlockSummary:
    """Join ascending bins that agree once at least `dropped` trailing bits are ignored."""
    if len(low) == 0:
        return {"low": low, "high": high, "count": count, "dropped": dropped}
    bits = low.view(np.uint64)
    ordered = np.where(low < 0, ~bits, bits | _SIGN)
    difference = ordered[1:] ^ ordered[:-1]
    if len(low) > CAPACITY:
        dropped = max(dropped, int(np.partition(difference, -CAPACITY)[-CAPACITY]).bit_length())
    starts = np.concatenate([[0], np.flatnonzero(difference >> np.uint64(dropped)) + 1])
    high, count = np.maximum.reduceat(high, starts), np.add.reduceat(count, starts)
    return {"low": low[starts], "high": high, "count": count, "dropped": dropped}


def _summarise(sample: Floats) -> BlockSummary:
    """Summarise each column, leaving out NaN."""
    columns = []
    for column in np.asarray(sample, dtype=np.float64).T:
        values, count = np.unique(column[~np.isnan(column)] + 0.0, return_counts=True)  # + 0.0 turns -0.0 into 0.0
        columns.append(_join_bins(values, values, count, 0))
    return columns


def _merge(left: BlockSummary, right: BlockSummary) -> BlockSummary:
    columns = []
    for a, b in zip(left, right, strict=True):
        low, high, count = (np.concatenate([a[name], b[name]]) for name in ("low", "high", "count"))
        order = np.argsort(low, kind="stable")
        columns.append(_join_bins(low[order], high[order], count[order], max(a["dropped"], b["dropped"])))
    return columns


def _finish(summary: BlockSummary) -> list[Histogram]:
    return [Histogram(column["low"], column["high"], column["count"]) for column in summary]


HISTOGRAMS = Statistic(_summarise, _merge, _finish)
