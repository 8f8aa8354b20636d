"""The simulated likelihood of independent readings, by kernel density estimation.

The method is that of Nicolai and Koning (2006), section 2.2.

It takes three passes over the simulated runs, each a mergeable statistic: the first chooses the kernels, the second
sums their weights, and the third finds what each run does to the result, which gives the standard errors.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dstoch.core.arrays import Bools, Floats, Ints
from dstoch.core.histogram import HISTOGRAMS, Histogram
from dstoch.core.moments import MOMENTS, Moments
from dstoch.core.output import Output
from dstoch.core.statistic import BlockSummary, Statistic, combine_statistics
from dstoch.methods.inference.bandwidth import Bandwidth, select_bandwidth
from dstoch.methods.inference.pairing import influence_pass


@dataclass(frozen=True)
class ReadingKernel:
    """The kernel that weighs each simulated value at one reading. The density is the mean weight.

    A count has point masses at the ends of its range, such as the runs in which nothing corroded. With `inside`, those
    runs get no weight, so that a point mass is not smeared over its neighbours. With `counting`, only runs that equal
    the reading have weight.
    """

    output: Output
    reading: float
    bandwidth: float
    inside: bool = False
    counting: bool = False

    def log_weights(self, values: Floats) -> Floats:
        if self.counting:
            return np.where(_is_same_count(self.output, values, self.reading), -math.log(self.bandwidth), -np.inf)
        u = (values - self.reading) / self.bandwidth
        log_weights = -0.5 * u * u - math.log(self.bandwidth * math.sqrt(2 * math.pi))
        return np.where(_is_at_an_end(self.output, values), -np.inf, log_weights) if self.inside else log_weights


def _is_same_count(output: Output, values: Floats | float, other: float) -> Bools:
    """Say which values round to the same count as `other`."""
    return np.asarray(np.rint(np.divide(values, output.step)) == np.rint(other / output.step))


def _is_at_an_end(output: Output, values: Floats | float) -> Bools:
    """Say which values of a count round to the least or the greatest that it can be."""
    if not output.step:
        return np.zeros(np.shape(values), bool)
    return _is_same_count(output, values, output.low) | _is_same_count(output, values, output.high)


RunPass = Callable[[Statistic[Any]], Any]  # applies a statistic to the runs, which have a column for each time
ColumnKernel = tuple[int, ReadingKernel]  # a kernel, and the column that it reads

_BANDWIDTHS_TO_AN_END = 5
_LOG_HALF = math.log(0.5)


@dataclass(frozen=True)
class SimulatedLikelihood:
    """The log likelihood with its standard error, and the density and its diagnostics for each observation."""

    loglik: float
    loglik_se: float
    log_density: Floats
    log_density_se: Floats
    bandwidth: Floats
    counted: Bools
    outside: Bools  # the reading lies beyond every run
    support: Floats  # about how many runs lie near the reading
    deviations: Floats  # of loglik, by batch; see `pairing`


class _WeightSums(NamedTuple):
    """For each kernel, the logarithms of the greatest weight and of the sum of all the others."""

    top: Floats
    rest: Floats

    @property
    def total(self) -> Floats:
        return np.logaddexp(self.top, self.rest)


def first_pass(output: Output) -> Statistic[dict[str, Any]]:
    """Return the statistic of the runs from which the kernels are chosen."""
    return combine_statistics({"moments": MOMENTS, "inside": HISTOGRAMS.of(partial(_without_ends, output))})


def simulated_likelihood(
    output: Output, readings: Floats, columns: Ints, bandwidth: Bandwidth, first: dict[str, Any], next_pass: RunPass
) -> SimulatedLikelihood:
    """Estimate the density of each reading from its column of the runs, given the result of `first_pass`."""
    moments: Moments = first["moments"]
    runs = moments.size
    smooth, countable = _choose_kernels(output, readings, columns, bandwidth, first["inside"])

    # A reading that could be counted is tried both ways, because no run may equal it.
    rows = np.flatnonzero(countable)
    boxes = [(int(columns[i]), ReadingKernel(output, float(readings[i]), output.step, counting=True)) for i in rows]
    tried = smooth + boxes
    sums: _WeightSums = next_pass(Statistic(partial(_sum_weights, tried), _merge_weights, lambda s: _WeightSums(**s)))
    choice = np.arange(len(readings))
    matched = np.isfinite(sums.top[len(readings) :])
    choice[rows[matched]] = len(readings) + np.flatnonzero(matched)
    kernels, weights = [tried[i] for i in choice], _WeightSums(sums.top[choice], sums.rest[choice])
    counted = choice >= len(readings)

    influence = next_pass(influence_pass(partial(_influence, kernels, weights)))
    variance = influence["each"].sd ** 2 * (runs - 1) ** 2 / runs  # the jackknife's; the last entry is that of the sum
    log_density, support = weights.total - math.log(runs), np.exp(weights.total - weights.top)

    # No run equals such a reading, so its neighbours must not make it likelier than half a run would.
    unseen = countable & ~counted
    if unseen.any():
        log_density[unseen] = np.minimum(log_density[unseen], _LOG_HALF - math.log(runs * output.step))
        variance += np.append(unseen, unseen.sum())  # a count of none fixes a probability to a factor of e at best
        support[unseen] = 0

    slack = output.step / 2
    return SimulatedLikelihood(
        loglik=float(log_density.sum()),
        loglik_se=math.sqrt(variance[-1]),
        log_density=log_density,
        log_density_se=np.sqrt(variance[:-1]),
        bandwidth=np.array([kernel.bandwidth for _, kernel in kernels]),
        counted=counted,
        outside=(readings < moments.minimum[columns] - slack) | (readings > moments.maximum[columns] + slack),
        support=support,
        deviations=influence["sum"] * (1 - runs),
    )


def _without_ends(output: Output, runs: Floats) -> Floats:
    return np.where(_is_at_an_end(output, runs), np.nan, runs)


def _choose_kernels(
    output: Output, readings: Floats, columns: Ints, bandwidth: Bandwidth, inside: Sequence[Histogram]
) -> tuple[list[ColumnKernel], Bools]:
    """Return a smooth kernel for each reading, and whether counting would serve it better."""
    if isinstance(bandwidth, str):
        widths = np.array([select_bandwidth(bandwidth, sample, output.step) for sample in inside])[columns]
        if output.step:
            # Near an end a count's probabilities can change severalfold a step, however wide the rest of the sample.
            to_an_end = np.minimum(readings - output.low, output.high - readings)
            widths = np.maximum(np.minimum(widths, to_an_end / _BANDWIDTHS_TO_AN_END), output.step)
        countable = widths <= output.step
    else:
        widths = np.full(len(readings), max(bandwidth, output.step))
        countable = np.full(len(readings), bandwidth < output.step)
    ends_apart = isinstance(bandwidth, str) and output.step > 0
    kernels = [
        (int(column), ReadingKernel(output, float(reading), float(width), inside=ends_apart and not count))
        for column, reading, width, count in zip(columns, readings, widths, countable, strict=True)
    ]
    return kernels, countable


def _sum_weights(kernels: Sequence[ColumnKernel], runs: Floats) -> BlockSummary:
    """Sum in logarithms, because far from the runs every weight underflows."""
    top, rest = np.empty(len(kernels)), np.full(len(kernels), -np.inf)
    for i, (column, kernel) in enumerate(kernels):
        log_weights = kernel.log_weights(runs[:, column])
        best = log_weights.argmax()
        top[i], log_weights[best] = log_weights[best], -np.inf
        if (second := log_weights.max()) > -np.inf:
            rest[i] = second + math.log(np.exp(log_weights - second).sum())
    return {"top": top, "rest": rest}


def _merge_weights(left: BlockSummary, right: BlockSummary) -> BlockSummary:
    rest = np.logaddexp(np.logaddexp(left["rest"], right["rest"]), np.minimum(left["top"], right["top"]))
    return {"top": np.maximum(left["top"], right["top"]), "rest": rest}


def _influence(kernels: list[ColumnKernel], weights: _WeightSums, runs: Floats) -> tuple[list[BlockSummary], Floats]:
    """Summarise the change in each log density, and in their sum, when one run is left out.

    The sum is taken run by run, which is how readings that share the runs get their correlation.
    """
    parts, change_of_sum = [], np.zeros(len(runs))
    for (column, kernel), rest, total in zip(kernels, weights.rest, weights.total, strict=True):
        share = np.exp(kernel.log_weights(runs[:, column]) - total)
        without_top = rest - total if rest > -np.inf else _LOG_HALF
        change = np.where(share > 0.6, without_top, np.log1p(-np.minimum(share, 0.6)))
        parts.append(MOMENTS.summarise(change[:, None]))
        change_of_sum += change
    return parts, change_of_sum
