"""Bootstrap bounds.

A likelihood is refitted with a random exponential weight on each unit (Xu, Gotwalt, Hong, King and Meeker, 2020). No
sample then loses its failures, as resampled ones do under heavy censoring. A regression needs ranks, so it resamples.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Self

import numpy as np

from dstoch.core.arrays import Bools, Floats
from dstoch.fitting.trust_region import maximise_batch
from dstoch.methods.lifedata.families import LIFE_FAMILIES
from dstoch.methods.lifedata.likelihood import LifeModel
from dstoch.methods.lifedata.lives import AgeCounts, LifeData, LifeRecords, count_ages, count_rows
from dstoch.methods.lifedata.maximum import NoEstimate, are_maxima
from dstoch.methods.lifedata.measures import ConfidenceBounds, curves, life_measures
from dstoch.methods.lifedata.regression import regress
from dstoch.methods.lifedata.selection import FamilyFit

_CELLS_PER_BATCH = 200_000


@dataclass(frozen=True)
class BootstrapSampler:
    """All that a worker needs to draw and refit bootstrap samples.

    A batch has `length` samples, a number that depends on the data alone.
    """

    family: str
    fixed: Mapping[str, float]
    lives: LifeData
    estimate: Floats
    high: Floats | None  # the upper bounds of the likelihood's search; a regression has none
    length: int

    @classmethod
    def of(cls, fit: FamilyFit) -> Self:
        """Return the sampler of a fit. It keeps the table's rows only if late entry needs them."""
        lives, size = fit.data, fit.data.size
        if len(lives.entered.times):
            size = len(lives.rows.lower)
        else:
            lives = replace(fit.model.lives if fit.maximum else lives, rows=LifeRecords(np.empty(0), np.empty(0)))
            size = lives.size
        high = fit.maximum.objective.high if fit.maximum else None
        length = int(np.clip(_CELLS_PER_BATCH // size, 1, 250))
        return cls(fit.name, fit.model.fixed, lives, fit.model.values(fit.point), high, length)

    def batch(self, seed: int, number: int) -> Floats:
        """Return the parameters from each sample of a batch, or NaN where no search converged on an estimate."""
        rng = np.random.Generator(np.random.Philox(np.random.SeedSequence(seed, spawn_key=[number])))
        with np.errstate(all="ignore"):
            model = LifeModel(LIFE_FAMILIES[self.family], self.lives, self.fixed)
            if self.high is None:
                return _regress_again(model, self.lives, rng, self.length)
            objective = model.objective(_reweighted(self.lives, rng, self.length))
            shift = np.array([name == "shift" for name in model.family.parameters])
            starts = np.tile(model.coordinates(self.estimate), (self.length, 1))
            high = np.where(shift, self.high, model.high)
            found = maximise_batch(objective._replace(high=high), starts, kinked=shift)
            singular = (shift & model.free & (found.point >= high)).any(axis=1)
            return np.where((are_maxima(model, found, shift) & ~singular)[:, None], model.values(found.point), np.nan)


def _reweighted(lives: LifeData, rng: np.random.Generator, count: int) -> LifeData:
    """Return the data with `count` rows of random weights in place of their counts."""
    groups = (lives.failed, lives.running, lives.intervals)
    if len(lives.entered.times):
        *weights, entered = _row_weights(lives, rng, count)
        lives = replace(lives, entered=AgeCounts(lives.entered.times, entered))
    else:
        weights = [rng.standard_gamma(group.counts, (count, len(group.counts))) for group in groups]
    failed, running = AgeCounts(lives.failed.times, weights[0]), AgeCounts(lives.running.times, weights[1])
    return replace(lives, failed=failed, running=running, intervals=lives.intervals._replace(counts=weights[2]))


def _row_weights(lives: LifeData, rng: np.random.Generator, count: int) -> list[Floats]:
    """Return the weights of failures, suspensions, intervals and entries. A unit's entry and end share one."""
    lower, upper, entry, units = lives.rows
    assert entry is not None  # noqa: S101 - for the type checker
    (lower, upper, entry), units = count_rows([lower, upper, entry], np.ones(len(lower)) if units is None else units)
    weights = rng.standard_gamma(units, (count, len(units)))
    exact, running = lower == upper, np.isinf(upper)

    def summed(keys: np.typing.NDArray[np.inexact], chosen: Bools) -> Floats:
        places = np.unique(keys[chosen], return_inverse=True)[1]
        return np.array([np.bincount(places, row) for row in weights[:, chosen]], float)

    pairs = lower + 1j * np.where(running, 0, upper)  # complex numbers sort as the intervals do
    return [
        summed(lower, exact),
        summed(lower, running & (lower > 0)),
        summed(pairs, ~(exact | running)),
        summed(entry, entry > 0),
    ]


def _regress_again(model: LifeModel, lives: LifeData, rng: np.random.Generator, count: int) -> Floats:
    """Return the rank regression of each of `count` resamples, or NaN where there is none."""
    counts = np.concatenate([lives.failed.counts, lives.running.counts])
    values = np.full((count, len(model.transforms)), np.nan)
    for row, drawn in enumerate(rng.multinomial(int(counts.sum()), counts / counts.sum(), count)):
        failed, running = np.split(drawn.astype(float), [len(lives.failed.times)])
        sample = replace(
            lives, failed=count_ages(lives.failed.times, failed), running=count_ages(lives.running.times, running)
        )
        try:
            values[row] = regress(model.family, sample, model.fixed)[0]
        except NoEstimate:
            continue
    if model.family.name == "weibull3":  # a sample without the first failure may put its shift beyond it
        values[:, 2] = np.minimum(values[:, 2], np.nextafter(lives.first_failure, 0))
    return values


def bootstrap_bounds(
    model: LifeModel, point: Floats, samples: Floats, confidence: float, times: Floats
) -> ConfidenceBounds:
    """Return Efron's bias-corrected percentiles of everything, from the samples that have estimates."""
    points = model.coordinates(samples)

    def limits(drawn: Floats, estimate: Floats) -> Floats:
        return _percentiles(drawn, estimate, confidence)

    parameters = limits(samples, model.values(point))
    parts = np.array_split(points, -(-len(points) // 2000))
    lives = limits(np.concatenate([life_measures(model, part) for part in parts]), life_measures(model, point))
    pieces = np.array_split(times, -(-len(times) * len(points) // 500_000))
    bands = [
        limits(np.moveaxis(curves(model, points, piece), 1, 0), curves(model, point, piece))
        for piece in pieces
        if len(piece)
    ]
    return ConfidenceBounds(parameters, lives, np.concatenate(bands, axis=-1))


def _percentiles(drawn: Floats, estimate: Floats, confidence: float) -> Floats:
    """Return the lower and upper bias-corrected percentiles, widened if need be to hold the estimate."""
    normal, count = NormalDist(), len(drawn)
    below = ((drawn < estimate).sum(axis=0) + (drawn == estimate).sum(axis=0) / 2 + 0.5) / (count + 1)
    z_value = normal.inv_cdf((1 + confidence) / 2)
    levels = [[normal.cdf(2 * normal.inv_cdf(p) + z) for p in below.ravel().tolist()] for z in (-z_value, z_value)]
    ranks = np.reshape(levels, (2, *below.shape)) * (count + 1) - 1
    places = np.array([np.floor(ranks[0]), np.ceil(ranks[1])]).clip(0, count - 1).astype(int)
    lower, upper = np.take_along_axis(np.sort(drawn, axis=0), places, axis=0)
    return np.array([np.minimum(lower, estimate), np.maximum(upper, estimate)])
