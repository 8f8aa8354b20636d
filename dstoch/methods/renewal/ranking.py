"""Which ranks the noise leaves open."""

import numpy as np
from scipy.special import stdtrit

from dstoch.core.arrays import Floats, Ints


def rank_ranges(score: Floats, se: Floats, deviations: Floats, confidence: float) -> tuple[Ints, Ints]:
    """Return each component's best and worst possible rank, where 1 is the highest score.

    All the ranges hold together at the given confidence (Bonferroni's bound over the pairs). The error of a
    difference comes from the jackknife's `deviations`, so it allows for the components' shared paths.
    """
    n = len(score)
    spread = np.einsum("bi,bj->ij", deviations, deviations)
    variance = np.diag(spread) + np.diag(spread)[:, None] - 2 * spread
    unseen = np.maximum(se**2 - np.diag(spread), 0)
    error = np.sqrt(np.maximum(variance, 0) + unseen + unseen[:, None])
    critical = -stdtrit(len(deviations) - 1, (1 - confidence) / max(n * (n - 1), 2))
    with np.errstate(invalid="ignore"):
        beats = score[:, None] - score > critical * error + 1e-12 * np.abs(score)
    return 1 + beats.sum(axis=0), n - beats.sum(axis=1)


def ranks_within(score: Floats, error: Floats) -> tuple[Ints, Ints]:
    """Return each component's best and worst possible rank, where each score may be off by its error."""
    low, high = np.nan_to_num(score - error - 1e-12 * np.abs(score)), np.nan_to_num(score + error)
    above, below = len(score) - np.searchsorted(np.sort(low), high, side="right"), np.searchsorted(np.sort(high), low)
    return 1 + above, len(score) - below
