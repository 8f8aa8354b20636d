"""The life of a unit, which ends when its wear first passes a threshold.

Wear never falls, so a unit has failed by time t exactly if its level is above the threshold at t.
"""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError
from dstoch.methods.gamma.contour import TailValues, invert
from dstoch.methods.gamma.likelihood import GammaLikelihood
from dstoch.methods.gamma.process import Process
from dstoch.methods.gamma.quadrature import discretise_increments

_MAX_DOUBLINGS = 40
_RANGES_AT_ONCE = 256


@dataclass(frozen=True)
class PassageQuantiles:
    """Quantiles of the time to pass a threshold, with a row for each unit. The search went up to the time `reach`.

    A quantile is inf if the wear levels off before it. It is NaN if the shape or the rate stops being valid first, and
    `ending` then says why.
    """

    quantiles: Floats
    reach: float
    ending: str


def evaluate_wear(process: Process, since: ArrayLike, until: ArrayLike, margin: ArrayLike) -> TailValues:
    """Evaluate the increments between times at `margin`. Their survival function is the chance of having failed."""
    start, end, x = (np.ravel(part) for part in np.broadcast_arrays(since, until, margin))
    parts = [slice(first, first + _RANGES_AT_ONCE) for first in range(0, len(x), _RANGES_AT_ONCE)]
    found = [invert(discretise_increments(process, start[part], end[part], 1e-12), x[part]) for part in parts]
    return TailValues(*map(np.concatenate, zip(*found, strict=True)))


def passage_quantiles(
    process: Process, checked: float, since: Floats, margin: Floats, levels: Floats
) -> PassageQuantiles:
    """Return quantiles of the time from `since` to a rise by `margin`. The process is valid up to `checked`."""
    from scipy.optimize import elementwise

    low, high = np.zeros((2, len(since), len(levels)))
    high[margin > 0] = np.inf
    reach, ending, mean = checked, "", 0.0
    for _ in range(_MAX_DOUBLINGS):  # a quantile that is still not bracketed stays inf, of which the step warns
        rows = np.flatnonzero(np.isinf(high).any(axis=1))
        if len(rows):
            chance = np.exp(evaluate_wear(process, since[rows], reach, margin[rows]).log_sf)
            waited = reach - since[rows, None]
            high[rows] = np.where(chance[:, None] >= levels, np.minimum(high[rows], waited), high[rows])
            low[rows] = np.where(np.isinf(high[rows]), waited, low[rows])
        if ending or np.isfinite(high).all():
            break
        try:
            fault = process.find_fault(reach, 2 * reach)
            further = max(fault.time * (1 - 1e-9), reach) if fault else 2 * reach
            growth = float(discretise_increments(process, reach, further, 1e-12).cumulant(1)[0])
        except InputError as error:
            ending = error.problem.partition(". ")[0]
            break
        mean = growth + (mean or float(discretise_increments(process, 0, reach).cumulant(1)[0]))
        stopped = growth < 1e-12 * mean and (not fault or further > 1.01 * reach)
        if stopped and (fault or not _pauses(process, reach)):
            break
        reach, ending = further, fault.summary() if fault else ""

    def miss(wait: Floats, start: Floats, rise: Floats, level: Floats) -> Floats:
        return np.asarray(np.exp(evaluate_wear(process, start, start + wait, rise).log_sf) - level)

    row, column = np.nonzero(np.isfinite(high) & (high > 0))
    if len(row):
        bracket = (low[row, column] * (1 - 1e-9), high[row, column])
        given = (since[row], margin[row], levels[column])
        tolerances = {"xrtol": 1e-10, "fatol": min(1e-15, 1e-10 * levels.min())}
        roots = elementwise.find_root(miss, bracket, args=given, tolerances=tolerances)
        # A root at the very end of its bracket can fall outside it by rounding.
        if not (roots.success | (abs(roots.f_bracket[1]) < 1e-10 * levels[column])).all():
            raise InputError("the search for a quantile of the life does not converge. Fit a simpler shape and rate.")
        high[row, column] = np.where(roots.success, roots.x, high[row, column])
    return PassageQuantiles(np.where(np.isinf(high) & bool(ending), np.nan, high), reach, ending)


def _pauses(process: Process, time: float) -> bool:
    """Say whether the shape is level up to twice the time, and grows again later."""
    with np.errstate(all="ignore"):
        later = process.growth(time, time * 2.0 ** np.arange(1, _MAX_DOUBLINGS)) > 1e-9 * process.growth(0.0, time)
    return bool(later.any() and not later[0])


def life_cdf(process: Process, margin: float, times: ArrayLike) -> Floats:
    """Return the chance that the process has risen by `margin` at each time. It must be valid up to the last."""
    at = np.asarray(times, np.float64)
    ordered, places = np.unique(np.maximum(at, 0), return_inverse=True)
    return np.exp(evaluate_wear(process, 0, ordered, margin).log_sf)[places].reshape(at.shape) if at.size else at


def life_cdf_with_bounds(
    likelihood: GammaLikelihood, estimate: Floats, covariance: Floats, times: Floats, margin: float, confidence: float
) -> tuple[Floats, Floats, Floats]:
    """Return a new unit's chance of failing by each time, with bounds by the delta method on its normal score."""

    def score(values: Floats) -> Floats:
        if (process := likelihood.process(values)).find_fault(0.0, times[-1]):
            return np.full(len(times), np.nan)
        found = evaluate_wear(process, 0, times, margin)
        return np.asarray(scipy.special.ndtri_exp(found.log_tail) * np.where(found.above, 1, -1))

    centre, variance, step = score(estimate), np.zeros(len(times)), 1e-3
    sizes = np.sqrt(np.diag(covariance))
    with np.errstate(invalid="ignore"):
        if (sizes > 0).all():
            weights, axes = np.linalg.eigh(covariance / np.outer(sizes, sizes))
            for move in step * (axes * np.sqrt(np.maximum(weights, 0))).T * sizes:
                variance += ((score(estimate + move) - score(estimate - move)) / (2 * step)) ** 2
        else:
            variance += np.inf
        half = scipy.special.ndtri((1 + confidence) / 2) * np.sqrt(np.where(np.isnan(variance), np.inf, variance))
    half = np.where(np.isfinite(centre), half, 0)
    return scipy.special.ndtr(centre), scipy.special.ndtr(centre - half), scipy.special.ndtr(centre + half)
