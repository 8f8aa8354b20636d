"""The density of vectors of readings: the choice of its kernel, and its sums over any batch of runs."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.core.histogram import HISTOGRAMS
from dstoch.methods.inference import bandwidth as bandwidths
from dstoch.methods.inference.patterns import FRAME, Frame, Pattern
from dstoch.methods.inference.weights import ENOUGH, RUNGS, TAIL, Sample, sum_weights

_LUMP = 0.01  # of the runs; where so many share the least or greatest value, that is an end of the range
_SLACK = 1e-5
_FOR_SLOPES = 0.6


class Smoothing(NamedTuple):
    """A pattern's kernel. `width` is in standard deviations of the innovations, and suits `runs` runs (0: any)."""

    width: Floats
    low: Floats
    high: Floats
    runs: int

    def width_for(self, runs: int) -> Floats:
        return self.width * math.pow((self.runs or runs) / runs, 1 / (len(self.width) + 4))


def _normal_reference(dimension: int, runs: int) -> float:
    """Return the best width for a normal law (Silverman, 1986, equation 4.14)."""
    return math.pow(4 / ((dimension + 2) * runs), 1 / (dimension + 4))


def first_smoothing(pattern: Pattern) -> Smoothing:
    """Return a kernel for use before anything is known of the runs."""
    width = np.full(len(pattern.cells), _normal_reference(len(pattern.cells), 1))
    return Smoothing(width, pattern.column("low"), pattern.column("high"), 1)


def choose_smoothing(
    pattern: Pattern, values: Floats, bandwidth: bandwidths.Rule | float, *, for_slopes: bool = False
) -> Smoothing:
    """Apply a rule to each innovation, and widen it from the rate of one dimension to that of the pattern.

    A slope needs a wider kernel than a density does. Shrinking makes that harmless as far as the runs are normal, which
    shows in a rule's nearness to the normal reference.
    """
    frame, (dimension, runs) = FRAME(values), values.shape
    low = _ends(values, frame.least, pattern.column("low"))
    high = -_ends(-values, -frame.most, -pattern.column("high"))
    sd = np.where(frame.sd > 0, frame.sd, np.inf)
    if not isinstance(bandwidth, str):
        return Smoothing(bandwidth / sd, low, high, 0)
    width = np.full(dimension, reference := _normal_reference(1, runs))
    for j, sample in enumerate(HISTOGRAMS(frame.innovations(values).T)):
        # A rule shrinks to nothing on ties, so values on a grid that nobody declared get the grid's width.
        tied = 1 < len(sample.count) < min(runs, 4000) / 4
        step = pattern.cells[j].step or (float(np.median(np.diff(sample.centre))) if tied else 0.0)
        found = bandwidths.select(bandwidth, sample, step) if frame.sd[j] else 0.0
        if found > pattern.cells[j].step:
            width[j] = max(found / sd[j], reference / 20)
            width[j] *= 1 + for_slopes * _FOR_SLOPES * min(width[j] / reference, 1) ** 2
        elif found:
            width[j] = min(found / sd[j], reference)
    return Smoothing(width * _normal_reference(dimension, runs) / reference, low, high, runs)


def _ends(values: Floats, least: Floats, known: Floats) -> Floats:
    ties = (values == least[:, None]).sum(axis=1)
    return np.where(ties >= max(_LUMP * values.shape[1], 3), least, np.where(least >= 0, np.maximum(known, 0), known))


def sample_of(
    pattern: Pattern, values: Floats, frame: Frame, smoothing: Smoothing, runs: int, *, plain: bool = False
) -> Sample:
    """`values` is a batch out of `runs` runs."""
    readings = np.ascontiguousarray(pattern.readings.T)
    size = np.sqrt(np.diag(frame.covariance)) + np.maximum(abs(frame.mean), abs(readings).max(axis=1))
    return Sample(
        values=values,
        innovations=frame.innovations(values),
        readings=readings,
        surprises=frame.innovations(readings),
        sd=frame.sd,
        slack=_SLACK * size + 1e-300,
        step=pattern.column("step"),
        width=smoothing.width_for(runs),
        low=np.array(smoothing.low),
        high=np.array(smoothing.high),
        log_unseen=math.log(0.5 / runs),
        plain=plain,
    )


def log_sums(samples: Sequence[Sample]) -> Floats:
    """Return the sums of `sum_weights`, for one pattern's observations after another's. `np.logaddexp` merges them."""
    parts = []
    for sample in samples:
        parts.append(np.empty((2, sample.readings.shape[1], TAIL + 1)))
        sum_weights(sample, np.empty(sample.values.shape[1]), np.empty(len(sample.sd)), parts[-1])
    return np.concatenate(parts, axis=1)


class Densities(NamedTuple):
    log_density: Floats
    support: Floats  # the effective number of runs on the first rung
    shares: Floats  # of each rung in the density


def densities(sums: Floats, runs: int) -> Densities:
    """Mix the rungs, each as far as it has the runs, so that the density does not jump as a parameter moves."""
    total, squares = sums
    with np.errstate(invalid="ignore", divide="ignore"):
        support = np.where(total > -np.inf, np.exp(np.clip(2 * total - squares, 0, math.log(runs))), 0)
        taken = np.minimum(support / ENOUGH, 1)
        taken[:, RUNGS - 1 :] = support[:, RUNGS - 1 :] > 0
        passed_on = np.cumprod(np.column_stack([np.ones(len(taken)), 1 - taken[:, :-1]]), axis=1)
        parts = np.log(taken * passed_on) + total
        mixed = np.logaddexp.reduce(parts, axis=1)
        return Densities(mixed - math.log(runs), support[:, 0], np.nan_to_num(np.exp(parts - mixed[:, None])))
