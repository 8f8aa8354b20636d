"""The simulated likelihood of vectors of readings, in passes over the runs, with its standard error."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from dstoch.core.arrays import Bools, Floats
from dstoch.core.moments import MOMENTS
from dstoch.core.statistic import BlockSummary, Statistic
from dstoch.methods.inference.bandwidth import Bandwidth
from dstoch.methods.inference.joint import (
    TAIL,
    KernelInputs,
    Smoothing,
    choose_smoothing,
    densities,
    kernel_inputs,
    log_sums,
    log_weights,
)
from dstoch.methods.inference.likelihood import RunPass, SimulatedLikelihood
from dstoch.methods.inference.pairing import influence_pass
from dstoch.methods.inference.patterns import Pattern, Runs, Whitening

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
    samples = partial(_all_kernel_inputs, patterns, whitenings, smoothings, plain)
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


def _all_kernel_inputs(
    patterns: Sequence[Pattern],
    whitenings: Sequence[Whitening],
    smoothings: Sequence[Smoothing],
    plain: bool,
    runs: Runs,
) -> list[KernelInputs]:
    return [
        kernel_inputs(pattern, pattern.values(runs), whitening, smoothing, whitening.size, plain=plain)
        for pattern, whitening, smoothing in zip(patterns, whitenings, smoothings, strict=True)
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
