"""Batch deviations, from which the standard error of a difference between two results is computed.

The replications are dealt into `BATCHES` batches in turn. Results on common random numbers subtract batch by batch.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.core.moments import MOMENTS
from dstoch.core.statistic import BlockSummary, Statistic, combine_statistics

B = TypeVar("B")  # a block of runs

BATCHES = 128


def _summarise(values: Floats) -> BlockSummary:
    padded = np.zeros((-(-len(values) // BATCHES) * BATCHES, *values.shape[1:]))
    padded[: len(values)] = values
    return {"size": len(values), "sums": padded.reshape(-1, BATCHES, *values.shape[1:]).sum(axis=0)}


def _merge(left: BlockSummary, right: BlockSummary) -> BlockSummary:
    """Add the batch sums of neighbouring blocks. A replication's batch follows from its number, not its block."""
    return {"size": left["size"] + right["size"], "sums": left["sums"] + np.roll(right["sums"], left["size"], axis=0)}


def _finish(summary: BlockSummary) -> Floats:
    size, sums = summary["size"], summary["sums"]
    shares = (size // BATCHES + (np.arange(BATCHES) < size % BATCHES)) / size
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray((sums - np.multiply.outer(shares, sums.sum(axis=0))) / size / np.sqrt(1 - (shares**2).sum()))


# The result has a row for each batch, scaled so that the squares of a column add up to the variance of its mean.
BATCH_DEVIATIONS = Statistic(_summarise, _merge, _finish)
_INFLUENCE = combine_statistics({"each": MOMENTS, "sum": BATCH_DEVIATIONS})


def influence_pass(summarise: Callable[[B], tuple[list[BlockSummary], Floats]]) -> Statistic[dict[str, Any]]:
    """Return the statistic from which a simulated likelihood gets its standard errors.

    For a block of runs, `summarise` gives the moments of their influence on each log density, and each run's influence
    on the sum. The result has the moments under "each", with those of the sum last, and the batch deviations under
    "sum".
    """
    return Statistic(partial(_summarise_influence, summarise), _INFLUENCE.merge, _INFLUENCE.finish)


def _summarise_influence(summarise: Callable[[B], tuple[list[BlockSummary], Floats]], block: B) -> BlockSummary:
    parts, on_the_sum = summarise(block)
    parts.append(MOMENTS.summarise(on_the_sum[:, None]))
    each = {name: len(on_the_sum) if name == "size" else np.concatenate([p[name] for p in parts]) for name in parts[0]}
    return {"each": each, "sum": _summarise(on_the_sum)}
