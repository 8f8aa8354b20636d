"""The kernel of the multivariate density: the weight that each run has at each observation.

It is a product over innovations, so it follows the correlation between readings. Runs are first shrunk towards their
mean by just enough to undo the variance that the kernel adds (Fryer, 1976; Jones, 1991), so smoothing does not widen
the density. A count whose kernel would be narrower than a step is counted, and so is a reading at an end of its range.

The rungs of a ladder widen the kernel until it is the normal law with the runs' mean and covariance.
"""

import math
from typing import NamedTuple

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.core.jit import kernel, subroutine
from dstoch.core.vectormath import exp

RUNGS = 8
TAIL = RUNGS  # one more rung, for an observation whose counts no run equals
ENOUGH = 30  # effective runs; a rung that has them needs no wider one
NARROWEST = 0.8  # in steps; a narrower normal kernel does not sum to 1 over the possible counts
WIDTHS_TO_AN_END = 5
_MISS = -1e300
_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


class Sample(NamedTuple):
    """Runs and readings, with a row for each coordinate. `width` is in standard deviations of the innovation."""

    values: Floats
    innovations: Floats
    readings: Floats
    surprises: Floats  # the readings' innovations
    sd: Floats
    slack: Floats  # within which a continuous coordinate that does not vary is matched
    step: Floats
    width: Floats
    low: Floats
    high: Floats
    log_unseen: float  # the most that the chance of counts can be, when no run has them
    plain: bool  # no shrinking, no narrowing near an end, and no ladder


@kernel
def sum_weights(sample: Sample, weights: Floats, widths: Floats, out: Floats) -> None:
    """Fill `out[0]` and `out[1]`, by observation and rung, with the logarithms of the sums of weights and of squares.

    Rungs above the first that has enough runs repeat it.
    """
    for observation in range(sample.readings.shape[1]):
        total, squares, enough = -np.inf, -np.inf, False
        for rung in range(TAIL + 1):
            if not enough and (rung < TAIL or total == -np.inf):
                total, squares = _sums(weights, _weigh(sample, observation, rung, weights, widths))
                enough = total > -np.inf and (sample.plain or 2 * total - squares >= math.log(ENOUGH))
            out[0, observation, rung], out[1, observation, rung] = total, squares


@kernel
def log_weights(sample: Sample, observation: int, rung: int, weights: Floats, widths: Floats) -> float:
    """Fill in each run's log weight, less the constant that is returned, and each coordinate's width (0 if counted)."""
    return _weigh(sample, observation, rung, weights, widths)


@subroutine
def _sums(weights: Floats, constant: float) -> tuple[float, float]:
    """Sum relative to the greatest weight, because far from the runs every weight underflows."""
    top = _MISS
    for i in range(len(weights)):
        top = max(top, weights[i])
    if top <= _MISS:
        return -np.inf, -np.inf
    for i in range(len(weights)):
        weights[i] = exp(max(weights[i] - top, -300.0))
    total = squares = 0.0
    for i in range(len(weights)):
        total += weights[i]
        squares += weights[i] * weights[i]
    return math.log(total) + top + constant, math.log(squares) + 2 * (top + constant)


@subroutine
def _weigh(s: Sample, observation: int, rung: int, weights: Floats, widths: Floats) -> float:
    for i in range(len(weights)):
        weights[i] = 0.0
    constant = log_chance = 0.0
    for j in range(len(s.sd)):
        reading, surprise, step = s.readings[j, observation], s.surprises[j, observation], s.step[j]
        to_an_end = np.inf if s.plain else min(abs(reading - s.low[j]), abs(s.high[j] - reading))
        at_an_end = to_an_end <= (step / 2 or 1e-12 * abs(reading))
        share = 0.0 if at_an_end or s.sd[j] == 0 else _share_of_sd(s, j, to_an_end, min(rung, RUNGS - 1))
        widths[j] = width = share * s.sd[j] if share * s.sd[j] >= NARROWEST * step else 0.0
        if width > 0:
            shrink, runs = 1.0 if s.plain else math.sqrt(1 - share * share), s.innovations[j]
            slope, centre = shrink / width, surprise / width
            for i in range(len(weights)):
                weights[i] -= 0.5 * (centre - slope * runs[i]) ** 2
            constant -= math.log(width) + _LOG_ROOT_2PI
            continue
        constant -= math.log(step or 1.0)
        if rung == TAIL:
            spread = max(s.sd[j], NARROWEST * step or s.slack[j])
            log_chance += min(math.log((step or spread) / spread) - _LOG_ROOT_2PI, 0) - 0.5 * (surprise / spread) ** 2
            continue
        runs, target = (s.values[j], reading) if at_an_end else (s.innovations[j], surprise)
        reach = step / 2 or (1e-12 * abs(reading) if at_an_end else s.slack[j])
        for i in range(len(weights)):
            weights[i] += 0.0 if abs(runs[i] - target) <= reach else _MISS
    return constant + min(log_chance, s.log_unseen) if rung == TAIL else constant


@subroutine
def _share_of_sd(s: Sample, j: int, to_an_end: float, rung: int) -> float:
    """Near an end a density can change severalfold over a short way, however wide the rest of it is."""
    if s.plain:
        return float(s.width[j])
    first = max(min(s.width[j], to_an_end / (WIDTHS_TO_AN_END * s.sd[j])), NARROWEST / 2 * s.step[j] / s.sd[j], 1e-12)
    return float(min(first, 1.0) ** (1 - rung / (RUNGS - 1)))
