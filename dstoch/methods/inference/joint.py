"""The density of vectors of readings: the choice of its kernel, and its sums over any batch of runs."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.core.histogram import HISTOGRAMS
from dstoch.core.jit import kernel, subroutine
from dstoch.core.vectormath import exp
from dstoch.methods.inference import bandwidth as bandwidths
from dstoch.methods.inference.patterns import WHITENING, Pattern, Whitening

RUNGS = 8
TAIL = RUNGS  # one more rung, for an observation whose counts no run equals
ENOUGH = 30  # effective runs; a rung that has them needs no wider one
NARROWEST = 0.8  # in steps; a narrower normal kernel does not sum to 1 over the possible counts
WIDTHS_TO_AN_END = 5
_MISS = -1e300
_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


class KernelInputs(NamedTuple):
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
def sum_weights(sample: KernelInputs, weights: Floats, widths: Floats, out: Floats) -> None:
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
def log_weights(sample: KernelInputs, observation: int, rung: int, weights: Floats, widths: Floats) -> float:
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
def _weigh(s: KernelInputs, observation: int, rung: int, weights: Floats, widths: Floats) -> float:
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
def _share_of_sd(s: KernelInputs, j: int, to_an_end: float, rung: int) -> float:
    """Near an end a density can change severalfold over a short way, however wide the rest of it is."""
    if s.plain:
        return float(s.width[j])
    first = max(min(s.width[j], to_an_end / (WIDTHS_TO_AN_END * s.sd[j])), NARROWEST / 2 * s.step[j] / s.sd[j], 1e-12)
    return float(min(first, 1.0) ** (1 - rung / (RUNGS - 1)))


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


def initial_smoothing(pattern: Pattern) -> Smoothing:
    """Return a kernel for use before anything is known of the runs."""
    width = np.full(len(pattern.cells), _normal_reference(len(pattern.cells), 1))
    return Smoothing(width, pattern.column("low"), pattern.column("high"), 1)


def choose_smoothing(
    pattern: Pattern, values: Floats, bandwidth: bandwidths.BandwidthRule | float, *, for_slopes: bool = False
) -> Smoothing:
    """Apply a rule to each innovation, and widen it from the rate of one dimension to that of the pattern.

    A slope needs a wider kernel than a density does. Shrinking makes that harmless as far as the runs are normal, which
    shows in a rule's nearness to the normal reference.
    """
    frame, (dimension, runs) = WHITENING(values), values.shape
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
        found = bandwidths.select_bandwidth(bandwidth, sample, step) if frame.sd[j] else 0.0
        if found > pattern.cells[j].step:
            width[j] = max(found / sd[j], reference / 20)
            width[j] *= 1 + for_slopes * _FOR_SLOPES * min(width[j] / reference, 1) ** 2
        elif found:
            width[j] = min(found / sd[j], reference)
    return Smoothing(width * _normal_reference(dimension, runs) / reference, low, high, runs)


def _ends(values: Floats, least: Floats, known: Floats) -> Floats:
    ties = (values == least[:, None]).sum(axis=1)
    return np.where(ties >= max(_LUMP * values.shape[1], 3), least, np.where(least >= 0, np.maximum(known, 0), known))


def kernel_inputs(
    pattern: Pattern, values: Floats, frame: Whitening, smoothing: Smoothing, runs: int, *, plain: bool = False
) -> KernelInputs:
    """`values` is a batch out of `runs` runs."""
    readings = np.ascontiguousarray(pattern.readings.T)
    size = np.sqrt(np.diag(frame.covariance)) + np.maximum(abs(frame.mean), abs(readings).max(axis=1))
    return KernelInputs(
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


def log_sums(samples: Sequence[KernelInputs]) -> Floats:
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
