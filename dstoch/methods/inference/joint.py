"""The simulated likelihood of vectors of readings, by kernel density estimation, with its standard error.

The kernel is a product over innovations, so it follows the correlation between readings. Runs are first shrunk towards
their mean by just enough to undo the variance that the kernel adds (Fryer, 1976; Jones, 1991), so smoothing does not
widen the density. A count whose kernel would be narrower than a step is counted, and so is a reading at an end of its
range.

Where too few runs lie near an observation, the kernel is widened level by level. The last of the `LEVELS` is the normal
distribution with the runs' mean and covariance.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from dstoch.core.arrays import Bools, Floats
from dstoch.core.histogram import HISTOGRAMS
from dstoch.core.jit import kernel, subroutine
from dstoch.core.moments import MOMENTS
from dstoch.core.statistic import BlockSummary, Statistic
from dstoch.core.vectormath import exp
from dstoch.methods.inference.bandwidth import Bandwidth, select_bandwidth
from dstoch.methods.inference.likelihood import RunPass, SimulatedLikelihood
from dstoch.methods.inference.pairing import influence_pass
from dstoch.methods.inference.patterns import WHITENING, Pattern, Runs, Whitening

LEVELS = 8
TAIL = LEVELS  # one more level, for an observation whose counts no run equals
_ENOUGH_RUNS = 30  # effective runs; a level that has them needs no wider one
_MIN_WIDTH = 0.8  # in steps; a narrower normal kernel does not sum to 1 over the possible counts
_WIDTHS_TO_AN_END = 5
_LOG_ZERO = -1e300
_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


class KernelInputs(NamedTuple):
    """Runs and readings, with a row for each coordinate. `width` is in standard deviations of the innovation."""

    values: Floats
    innovations: Floats
    readings: Floats
    reading_innovations: Floats
    sd: Floats
    slack: Floats  # within which a continuous coordinate that does not vary is matched
    step: Floats
    width: Floats
    low: Floats
    high: Floats
    log_unseen: float  # an upper bound on the log probability of counts that no run has
    plain: bool  # no shrinking, no narrowing near an end, and no widening


@kernel
def _sum_weights(sample: KernelInputs, weights: Floats, widths: Floats, out: Floats) -> None:
    """Fill `out[0]` and `out[1]`, by observation and level, with the log sums of the weights and their squares.

    Levels above the first that has enough runs repeat it.
    """
    for observation in range(sample.readings.shape[1]):
        total, squares, enough = -np.inf, -np.inf, False
        for level in range(TAIL + 1):
            if not enough and (level < TAIL or total == -np.inf):
                total, squares = _sums(weights, _log_weights(sample, observation, level, weights, widths))
                enough = total > -np.inf and (sample.plain or 2 * total - squares >= math.log(_ENOUGH_RUNS))
            out[0, observation, level], out[1, observation, level] = total, squares


@kernel
def log_weights(sample: KernelInputs, observation: int, level: int, weights: Floats, widths: Floats) -> float:
    """Fill in each run's log weight, less the constant that is returned, and each coordinate's width (0 if counted)."""
    return _log_weights(sample, observation, level, weights, widths)


@subroutine
def _sums(weights: Floats, constant: float) -> tuple[float, float]:
    """Return the logarithms of the sum of the weights and of the sum of their squares, given log weights.

    Sum relative to the greatest weight, because far from the runs every weight underflows.
    """
    top = _LOG_ZERO
    for i in range(len(weights)):
        top = max(top, weights[i])
    if top <= _LOG_ZERO:
        return -np.inf, -np.inf
    for i in range(len(weights)):
        weights[i] = exp(max(weights[i] - top, -300.0))
    total = squares = 0.0
    for i in range(len(weights)):
        total += weights[i]
        squares += weights[i] * weights[i]
    return math.log(total) + top + constant, math.log(squares) + 2 * (top + constant)


@subroutine
def _log_weights(s: KernelInputs, observation: int, level: int, weights: Floats, widths: Floats) -> float:
    """Do the work of `log_weights`, in a form that other kernels can call."""
    for i in range(len(weights)):
        weights[i] = 0.0
    constant = log_chance = 0.0
    for j in range(len(s.sd)):
        reading, innovation, step = s.readings[j, observation], s.reading_innovations[j, observation], s.step[j]
        to_an_end = np.inf if s.plain else min(abs(reading - s.low[j]), abs(s.high[j] - reading))
        at_an_end = to_an_end <= (step / 2 or 1e-12 * abs(reading))
        share = 0.0 if at_an_end or s.sd[j] == 0 else _relative_width(s, j, to_an_end, min(level, LEVELS - 1))
        widths[j] = width = share * s.sd[j] if share * s.sd[j] >= _MIN_WIDTH * step else 0.0
        if width > 0:
            shrink, runs = 1.0 if s.plain else math.sqrt(1 - share * share), s.innovations[j]
            slope, centre = shrink / width, innovation / width
            for i in range(len(weights)):
                weights[i] -= 0.5 * (centre - slope * runs[i]) ** 2
            constant -= math.log(width) + _LOG_ROOT_2PI
            continue
        constant -= math.log(step or 1.0)
        if level == TAIL:
            spread = max(s.sd[j], _MIN_WIDTH * step or s.slack[j])
            log_chance += min(math.log((step or spread) / spread) - _LOG_ROOT_2PI, 0) - 0.5 * (innovation / spread) ** 2
            continue
        runs, target = (s.values[j], reading) if at_an_end else (s.innovations[j], innovation)
        reach = step / 2 or (1e-12 * abs(reading) if at_an_end else s.slack[j])
        for i in range(len(weights)):
            weights[i] += 0.0 if abs(runs[i] - target) <= reach else _LOG_ZERO
    return constant + min(log_chance, s.log_unseen) if level == TAIL else constant


@subroutine
def _relative_width(s: KernelInputs, j: int, to_an_end: float, level: int) -> float:
    """Return the bandwidth of coordinate j at a level, in standard deviations of its innovation.

    It is narrower near an end of the range, where a density can change severalfold over a short distance.
    """
    if s.plain:
        return float(s.width[j])
    first = max(min(s.width[j], to_an_end / (_WIDTHS_TO_AN_END * s.sd[j])), _MIN_WIDTH / 2 * s.step[j] / s.sd[j], 1e-12)
    return float(min(first, 1.0) ** (1 - level / (LEVELS - 1)))


_POINT_MASS = 0.01  # of the runs; where so many share the least or greatest value, that is an end of the range
_SLACK = 1e-5
_WIDENING_FOR_SLOPES = 0.6


class Smoothing(NamedTuple):
    """The bandwidths of a pattern's kernel, and the ends of each coordinate's range.

    `width` is in standard deviations of the innovations, and suits `runs` runs, or any number if that is 0.
    """

    width: Floats
    low: Floats
    high: Floats
    runs: int


def _normal_reference(dimension: int, runs: int) -> float:
    """Return the best bandwidth for a normal distribution (Silverman, 1986, equation 4.14)."""
    return math.pow(4 / ((dimension + 2) * runs), 1 / (dimension + 4))


def initial_smoothing(pattern: Pattern) -> Smoothing:
    """Return a kernel for use before anything is known of the runs."""
    width = np.full(len(pattern.cells), _normal_reference(len(pattern.cells), 1))
    return Smoothing(width, pattern.column("low"), pattern.column("high"), 1)


def choose_smoothing(pattern: Pattern, values: Floats, bandwidth: Bandwidth, *, for_slopes: bool = False) -> Smoothing:
    """Choose a pattern's bandwidths from its runs.

    A rule is applied to each innovation, and its result is widened to suit the pattern's dimension. With `for_slopes`
    it is widened further, because a gradient needs a wider kernel than a density does. Shrinking makes that harmless as
    far as the runs are normal, which shows in the rule's nearness to the normal reference.
    """
    whitening, (dimension, runs) = WHITENING(values), values.shape
    low = _lower_ends(values, whitening.least, pattern.column("low"))
    high = -_lower_ends(-values, -whitening.most, -pattern.column("high"))
    sd = np.where(whitening.sd > 0, whitening.sd, np.inf)
    if not isinstance(bandwidth, str):
        return Smoothing(bandwidth / sd, low, high, 0)
    width = np.full(dimension, reference := _normal_reference(1, runs))
    for j, sample in enumerate(HISTOGRAMS(whitening.innovations(values).T)):
        # A rule shrinks to nothing on ties, so values on a grid that nobody declared get the grid's width.
        tied = 1 < len(sample.count) < min(runs, 4000) / 4
        step = pattern.cells[j].step or (float(np.median(np.diff(sample.centre))) if tied else 0.0)
        found = select_bandwidth(bandwidth, sample, step) if whitening.sd[j] else 0.0
        if found > pattern.cells[j].step:
            width[j] = max(found / sd[j], reference / 20)
            if for_slopes:
                width[j] *= 1 + _WIDENING_FOR_SLOPES * min(width[j] / reference, 1) ** 2
        elif found:
            width[j] = min(found / sd[j], reference)
    return Smoothing(width * _normal_reference(dimension, runs) / reference, low, high, runs)


def _lower_ends(values: Floats, least: Floats, known: Floats) -> Floats:
    """Return the lower end of each coordinate's range: its least value if many runs tie there, else a known bound."""
    ties = (values == least[:, None]).sum(axis=1)
    bound = np.where(least >= 0, np.maximum(known, 0), known)
    return np.where(ties >= max(_POINT_MASS * values.shape[1], 3), least, bound)


def kernel_inputs(
    pattern: Pattern, values: Floats, whitening: Whitening, smoothing: Smoothing, runs: int, *, plain: bool = False
) -> KernelInputs:
    """Gather what the kernel needs for `values`, one batch out of `runs` runs, with widths rescaled to that number."""
    readings = np.ascontiguousarray(pattern.readings.T)
    size = np.sqrt(np.diag(whitening.covariance)) + np.maximum(abs(whitening.mean), abs(readings).max(axis=1))
    return KernelInputs(
        values=values,
        innovations=whitening.innovations(values),
        readings=readings,
        reading_innovations=whitening.innovations(readings),
        sd=whitening.sd,
        slack=_SLACK * size + 1e-300,
        step=pattern.column("step"),
        width=smoothing.width * math.pow((smoothing.runs or runs) / runs, 1 / (len(smoothing.width) + 4)),
        low=np.array(smoothing.low),
        high=np.array(smoothing.high),
        log_unseen=math.log(0.5 / runs),
        plain=plain,
    )


def log_sums(samples: Sequence[KernelInputs]) -> Floats:
    """Return the sums of `_sum_weights` for all patterns' observations in turn. `np.logaddexp` merges batches."""
    parts = []
    for sample in samples:
        parts.append(np.empty((2, sample.readings.shape[1], TAIL + 1)))
        _sum_weights(sample, np.empty(sample.values.shape[1]), np.empty(len(sample.sd)), parts[-1])
    return np.concatenate(parts, axis=1)


class Densities(NamedTuple):
    """The density estimate at each observation."""

    log_density: Floats
    support: Floats  # the effective number of runs on the first level
    shares: Floats  # of each level in the density


def densities(sums: Floats, runs: int) -> Densities:
    """Turn the sums over all runs into densities.

    The levels are mixed, each as far as it has enough runs, so that the density does not jump as a parameter moves.
    """
    total, squares = sums
    with np.errstate(invalid="ignore", divide="ignore"):
        support = np.where(total > -np.inf, np.exp(np.clip(2 * total - squares, 0, math.log(runs))), 0)
        taken = np.minimum(support / _ENOUGH_RUNS, 1)
        taken[:, LEVELS - 1 :] = support[:, LEVELS - 1 :] > 0
        passed_on = np.cumprod(np.column_stack([np.ones(len(taken)), 1 - taken[:, :-1]]), axis=1)
        parts = np.log(taken * passed_on) + total
        mixed = np.logaddexp.reduce(parts, axis=1)
        return Densities(mixed - math.log(runs), support[:, 0], np.nan_to_num(np.exp(parts - mixed[:, None])))


PILOT_RUNS = 16_384  # from which the kernel is chosen
_NEGLIGIBLE = 1e-4  # share of a level


def joint_likelihood(
    patterns: Sequence[Pattern], bandwidth: Bandwidth, whitenings: Sequence[Whitening], pilot: Runs, next_pass: RunPass
) -> SimulatedLikelihood:
    """Estimate the density of each observation, in two further passes over the runs.

    `whitenings` has the `WHITENING` of each pattern, and `pilot` the first runs, from which a rule chooses bandwidths.
    A bandwidth that is given as a number is used just as it is.
    """
    runs, plain = whitenings[0].size, not isinstance(bandwidth, str)
    smoothings = [choose_smoothing(pattern, pattern.values(pilot), bandwidth) for pattern in patterns]
    if not isinstance(bandwidth, str):
        widths = (bandwidth / np.where(whitening.sd > 0, whitening.sd, np.inf) for whitening in whitenings)
        smoothings = [smoothing._replace(width=width) for smoothing, width in zip(smoothings, widths, strict=True)]
    samples = partial(_samples, list(zip(patterns, whitenings, smoothings, strict=True)), plain)
    sums = next_pass(Statistic(log_sums, np.logaddexp, np.asarray).of(samples))
    found = densities(sums, runs)
    influence = next_pass(influence_pass(partial(_influence, sums[0] - math.log(runs), found.shares)).of(samples))
    unseen = found.shares[:, TAIL] > 0  # a count of none fixes a probability to a factor of e at best
    variance = influence["each"].mean_se ** 2 + np.append(unseen, unseen.sum())

    widths_used, counted = zip(*_widths(samples({name: v[:1] for name, v in pilot.items()}), found.shares), strict=True)
    order = np.argsort(np.concatenate([pattern.observations for pattern in patterns]))
    return SimulatedLikelihood(
        loglik=float(found.log_density.sum()),
        loglik_se=math.sqrt(variance[-1]),
        log_density=found.log_density[order],
        log_density_se=np.sqrt(variance[:-1])[order],
        bandwidth=np.array(widths_used)[order],
        counted=np.array(counted)[order],
        outside=np.concatenate(list(map(_is_outside, patterns, whitenings)))[order],
        support=found.support[order],
        deviations=influence["sum"],
    )


def _samples(parts: list[tuple[Pattern, Whitening, Smoothing]], plain: bool, runs: Runs) -> list[KernelInputs]:
    return [
        kernel_inputs(pattern, pattern.values(runs), whitening, smoothing, whitening.size, plain=plain)
        for pattern, whitening, smoothing in parts
    ]


def _observations(samples: Sequence[KernelInputs]) -> list[tuple[KernelInputs, int]]:
    return [(sample, observation) for sample in samples for observation in range(sample.readings.shape[1])]


def _is_outside(pattern: Pattern, whitening: Whitening) -> Bools:
    slack = pattern.column("step") / 2 + 1e-9 * abs(pattern.readings)
    beyond = (pattern.readings < whitening.least - slack) | (pattern.readings > whitening.most + slack)
    return np.asarray(beyond.any(axis=1))


def _widths(samples: Sequence[KernelInputs], shares: Floats) -> list[tuple[float, bool]]:
    """Return the geometric mean of each observation's widths on its main level, and whether it was wholly counted."""
    found = []
    for (sample, observation), level in zip(_observations(samples), shares.argmax(axis=1).tolist(), strict=True):
        log_weights(sample, observation, level, np.empty(1), widths := np.empty(len(sample.sd)))
        shown = [width or step for width, step in zip(widths, sample.step, strict=True) if width or step]
        found.append((float(np.exp(np.mean(np.log(shown)))) if shown else 0.0, not widths.any()))
    return found


def _influence(log_means: Floats, shares: Floats, samples: Sequence[KernelInputs]) -> tuple[list[BlockSummary], Floats]:
    """Summarise each run's influence on each log density, and on their sum, which holds their correlation."""
    size = samples[0].values.shape[1]
    parts, on_the_sum, weights = [], np.zeros(size), np.empty(size)
    for (sample, observation), log_mean, share in zip(_observations(samples), log_means, shares, strict=True):
        influence, widths = np.zeros(size), np.empty(len(sample.sd))
        for level in np.flatnonzero(share > _NEGLIGIBLE).tolist():
            constant = log_weights(sample, observation, level, weights, widths)
            influence += share[level] * np.exp(np.minimum(weights + constant - log_mean[level], 30))
            if not sample.plain:
                influence += share[level] * _influence_on_whitening(sample, observation, widths)
        parts.append(MOMENTS.summarise(influence[:, None]))
        on_the_sum += influence
    return parts, on_the_sum


def _influence_on_whitening(sample: KernelInputs, observation: int, widths: Floats) -> Floats:
    """Return each run's influence on a log density through the mean and covariance on which the kernel rests.

    The formula is that for a normal distribution.
    """
    smooth = widths > 0
    h, y = widths[smooth] / sample.sd[smooth], sample.reading_innovations[smooth, observation] / sample.sd[smooth]
    z, y = sample.innovations[smooth] / sample.sd[smooth, None], np.clip(y, -1e30, 1e30)
    on_mean = np.einsum("j,jn->n", (1 - np.sqrt(np.maximum(1 - h * h, 0))) * y, z)
    return np.asarray(on_mean + (np.einsum("j,jn->n", h * y, z) ** 2 - np.einsum("j,jn->n", h * h, z * z)) / 2)
