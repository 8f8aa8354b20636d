"""This module computes confidence bounds, from the likelihood-ratio region or by the bootstrap.

The region's bounds are the extremes of each quantity within it. With one degree of freedom they are profile bounds.
With one for each parameter they are the joint box of ParEs.

The bootstrap refits a likelihood with a random exponential weight on each unit (Xu, Gotwalt, Hong, King and Meeker,
2020). No sample then loses its failures, as resampled ones do under heavy censoring. A regression needs ranks, so it
resamples.
"""

import contextlib
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from statistics import NormalDist
from typing import Self

import numpy as np
from numpy.typing import NDArray

from dstoch.core.arrays import Bools, Floats
from dstoch.fitting.profile import ProfileSearch
from dstoch.fitting.trust_region import maximise_batch
from dstoch.methods.lifedata.families import LIFE_FAMILIES
from dstoch.methods.lifedata.likelihood import CURVES, ConfidenceBounds, LifeModel, curves, life_measures
from dstoch.methods.lifedata.lives import AgeCounts, LifeData, LifeRecords, count_ages, count_rows
from dstoch.methods.lifedata.maximum import LifeMaximum, NoEstimate, are_maxima, find_higher_maximum, has_closed_form
from dstoch.methods.lifedata.nonparametric import even_indices
from dstoch.methods.lifedata.selection import FamilyFit, regress
from dstoch.methods.lifedata.weibull import ShapeProfile

# Given points (target, any, coordinate) and the targets' indices, it returns the values (target, any) to maximise.
Targets = Callable[[Floats, NDArray[np.intp]], Floats]

_UNBOUNDED_RATIO = 1e6  # where a parameter's bound is open, a life this many times its estimate is unbounded too
_POWER = 6  # of the penalty on leaving the region
_MAX_ROUNDS = 16  # of correcting that penalty's weight
_CELLS_PER_BATCH = 200_000  # of the bootstrap


@dataclass(frozen=True)
class LikelihoodRegion:
    """The parameters whose log likelihood is within `drop` of the maximum.

    `parameters` holds their lower and upper bounds. `points` lie in the region or on its edge, and those marked
    `unbounded` stand for directions in which it has no edge.
    """

    maximum: LifeMaximum
    drop: float
    parameters: Floats
    points: Floats
    unbounded: Bools
    closed_curve: bool = False  # whether the points go once round the edge, in small and even steps
    converged: bool = True


def find_region(maximum: LifeMaximum, drop: float) -> LikelihoodRegion:
    """Bound the parameters. The region's maximum is a higher one than that given, if one turns up."""
    if has_closed_form(maximum.model) and maximum.model.lives.failures >= 5:
        with contextlib.suppress(ArithmeticError):  # the general search takes over
            return _weibull_region(maximum, drop)
    while True:  # each round moves to a higher regular maximum, of which there are finitely many
        region = _profile_region(maximum, drop)
        above = np.flatnonzero(maximum.model.loglik(region.points) > maximum.optimum.value + 1e-4)
        higher = len(above) and find_higher_maximum(maximum, region.points[above[even_indices(len(above), 6)]])
        if not higher:
            # Only a likelihood with a shift has singularities to explain points above its maximum.
            explained = not len(above) or maximum.model.family.name in ("weibull3", "bathtub")
            return replace(region, converged=region.converged and explained)
        maximum = higher


def _weibull_region(maximum: LifeMaximum, drop: float) -> LikelihoodRegion:
    """Return the region of a two-parameter Weibull from its contour."""
    model = maximum.model
    logs = np.array(ShapeProfile(model.lives.failed, model.lives.running).contour(maximum.optimum.point[1], drop)).T
    points = np.column_stack([np.arcsinh(logs[:, 0] - model.theta(np.zeros(2))[0].value), logs[:, 1]])
    return LikelihoodRegion(maximum, drop, np.exp(_range_on_curve(logs)), points, np.zeros(len(points), bool), True)


def _range_on_curve(values: Floats) -> Floats:
    """Return the least and the greatest of each column, from a parabola through the nearest three points."""
    places, columns = np.array([values.argmin(axis=0), values.argmax(axis=0)]), np.arange(values.shape[1])
    before, at, after = (values[(places + step) % len(values), columns] for step in (-1, 0, 1))
    correction = (after - before) ** 2 / (8 * (after + before - 2 * at))
    return np.asarray(at - np.where(np.isfinite(correction), correction, 0))


def _profile_region(maximum: LifeMaximum, drop: float) -> LikelihoodRegion:
    """Return the region of any family by tracing the profile of each free parameter."""
    model, objective, optimum = maximum.model, maximum.objective, maximum.optimum
    bounds = np.tile(model.values(optimum.point), (2, 1))
    targets = [(int(axis), side) for axis in np.flatnonzero(model.free) for side in (-1, 1)]
    if not targets:
        return LikelihoodRegion(maximum, drop, bounds, optimum.point[None], np.zeros(1, bool))
    shift = np.array([name.endswith("shift") for name in model.family.parameters])
    found = ProfileSearch(objective, optimum, drop, targets, kinked=shift, allow_higher=True).find_ends(maximum.others)
    # Where only the search's bound on another coordinate stops a profile, the true profile goes on.
    pushing = np.abs(objective.derivatives(found.ends, np.arange(len(targets)))[1]) > 0.05
    blocked = np.asarray((model.at_search_bound(found.ends) & pushing).any(axis=1))
    values, points = model.values(found.ends), found.visited
    if len(targets) == 2:
        points = np.concatenate([points, np.linspace(points.min(axis=0), points.max(axis=0), 41)])
    unbounded = np.zeros(len(points), bool)
    for row, (axis, side) in enumerate(targets):
        upper, limit = (1, objective.high) if side > 0 else (0, objective.low)
        at_end = found.ends[row, axis] == limit[axis] or (blocked[row] and model.free.sum() == 2)
        bounds[upper, axis] = model.transforms[axis].ends[upper] if at_end else values[row, axis]
        if bounds[upper, axis] == model.transforms[axis].ends[upper] and not model.closed[upper, axis]:
            unbounded |= side * (points[:, axis] - optimum.point[axis]) > 3
    return LikelihoodRegion(maximum, drop, bounds, points, unbounded, converged=bool(found.converged.all()))


def region_bounds(region: LikelihoodRegion, times: Floats) -> ConfidenceBounds:
    """Return the bounds of the parameters, the life measures and the curves: their extremes in the region."""
    model, points, converged = region.maximum.model, region.points, region.converged
    if region.closed_curve:
        lives = np.exp(_range_on_curve(np.log(life_measures(model, points))))
    else:
        if model.free.sum() > 1:
            if times.any():
                extremes, finished = _band_points(region, times[times > 0])
                points, converged = np.concatenate([points, extremes]), converged and finished
            extremes, finished = _life_points(region, points)
            points, converged = np.concatenate([points, extremes]), converged and finished
        lives = _life_bounds(region, points)
    values = curves(model, points, times)
    bands = np.array([np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)])
    return ConfidenceBounds(region.parameters, lives, bands, converged)


def _life_points(region: LikelihoodRegion, known: Floats) -> tuple[Floats, bool]:
    """Return the points at which the life measures are extreme, and whether their search converged."""
    model = region.maximum.model

    def targets(points: Floats, which: NDArray[np.intp]) -> Floats:
        lives = np.take_along_axis(life_measures(model, points), which[:, None, None] // 2, axis=2)[..., 0]
        scaled = np.arcsinh(lives / model.lives.last_age) if model.family.name == "normal" else np.log(lives)
        return np.asarray(np.where(which % 2, 1, -1)[:, None] * scaled)

    return _find_extremes(region, targets, 4, known, tolerance=1e-4)


def _life_bounds(region: LikelihoodRegion, points: Floats) -> Floats:
    """Return the range of each life measure over the points, with an open end where it is unbounded."""
    model = region.maximum.model
    lives, centre = life_measures(model, points), life_measures(model, region.maximum.optimum.point)
    lower, upper = np.fmin.reduce(lives), np.fmax.reduce(lives)
    if not region.unbounded.any():
        return np.array([lower, upper])
    if model.family.name == "normal":
        reach = _UNBOUNDED_RATIO ** (1 / 3) * model.lives.last_age
        return np.array([np.where(lower < -reach, -np.inf, lower), np.where(upper > reach, np.inf, upper)])
    least, most = centre / _UNBOUNDED_RATIO, centre * _UNBOUNDED_RATIO
    return np.array([np.where(lower < least, 0, lower), np.where(upper > most, np.inf, upper)])


def _band_points(region: LikelihoodRegion, times: Floats) -> tuple[Floats, bool]:
    """Return the points at which the curves are extreme at some ages, and whether their search converged.

    Between those ages, a band follows the distributions that were found.
    """
    model = region.maximum.model
    failed, count = curves(model, region.maximum.optimum.point, times)[0], 3 + int(model.free.sum())
    by_share = failed.searchsorted(np.linspace(failed[0], failed[-1], count + 2)[1:-1]).clip(0, len(times) - 1)
    ages = times[np.union1d(even_indices(len(times), count), by_share)]
    place, curve, upper = np.indices((len(ages), len(CURVES), 2)).reshape(3, -1)
    age, side = ages[place], 2 * upper - 1
    # A curve can be 0, before a shift. A floor under it keeps its logarithm smooth.
    floor = 1e-3 * _dimensionless_curve(model, region.maximum.optimum.point[None, None], age, curve)[:, 0] + 1e-12

    def targets(points: Floats, which: NDArray[np.intp]) -> Floats:
        values = _dimensionless_curve(model, points, age[which], curve[which])
        return np.asarray(side[which, None] * np.log(values + floor[which, None]))

    return _find_extremes(region, targets, len(age), region.points, tolerance=0.01)


def _dimensionless_curve(model: LifeModel, points: Floats, age: Floats, curve: NDArray[np.intp]) -> Floats:
    """Return one curve at one age for each row of points, as a pure number."""
    cdf, pdf, hazard = curves(model, points, age[:, None, None])[..., 0]
    choices = [-np.log1p(-np.minimum(cdf, 1 - 1e-9)), pdf * age[:, None], hazard * age[:, None]]
    return np.asarray(np.choose(curve[:, None], choices))


def _find_extremes(
    region: LikelihoodRegion, targets: Targets, count: int, known: Floats, tolerance: float
) -> tuple[Floats, bool]:
    """Return for each target the point of the region where it is largest, and whether all searches converged.

    Each starts from the best of the `known` points and maximises target / reach - depth^6 / 12, where depth is the fall
    of the log likelihood over `drop`. It ends on the target's profile, and at a depth of 1 if `reach` is right, so
    `reach` is corrected until it does.
    """
    maximum, drop = region.maximum, region.drop
    (likelihood, low, high), optimum, every = maximum.objective, maximum.optimum, np.arange(count)
    initial = targets(np.tile([optimum.point, *known], (count, 1, 1)), every)
    initial = np.where(np.isnan(initial), -np.inf, initial)
    best, largest = known[initial[:, 1:].argmax(axis=1)], initial[:, 1:].max(axis=1)
    reach = np.where(np.isfinite(initial[:, 0]), largest - initial[:, 0], 1.0)
    active = every[np.isfinite(largest) & (reach > 1e-12)]
    steps = np.minimum(1e-2 / np.sqrt(np.abs(np.diag(optimum.hessian))), 1e-3) * (high > low)
    points, depths, missed, gain = best.copy(), np.zeros(count), np.zeros(count), np.full(count, _POWER - 0.5)

    def penalised(trials: Floats, rows: NDArray[np.intp]) -> tuple[Floats, Floats, Floats]:
        which = active[rows]
        value, gradient, hessian = likelihood(trials, rows)
        depth = np.maximum(optimum.value - value, 0) / drop
        slope, curvature = depth ** (_POWER - 1) / (2 * drop), (_POWER - 1) * depth ** (_POWER - 2) / (2 * drop**2)
        height, first, second = _differences(lambda x: targets(x, which) / reach[which, None], trials, steps)
        outer = curvature[:, None, None] * gradient[:, :, None] * gradient[:, None, :]
        second += slope[:, None, None] * hessian - outer
        return height - depth**_POWER / (2 * _POWER), first + slope[:, None] * gradient, second

    objective = maximum.objective._replace(derivatives=penalised)
    last_gain = np.zeros(count)  # the last round that found a clearly larger value, within the region or not
    for round_ in range(1, _MAX_ROUNDS + 1):
        if not len(active):
            break
        points[active] = maximise_batch(objective, points[active], tolerance=tolerance**2, max_steps=25).point
        depths[active] = (optimum.value - maximum.model.loglik(points[active])) / drop
        reached = targets(points[active, None], active)[:, 0]
        last_gain[active[reached > largest[active] + tolerance * (largest - initial[:, 0])[active]]] = round_
        better = (depths[active] < 1 + tolerance) & (reached > largest[active])
        stalled = (depths[active] < 0.2) & ~(reached > largest[active] + tolerance * reach[active])
        best[active[better]], largest[active[better]] = points[active[better]], reached[better]
        # A target that is far from linear makes the correction overshoot, so each overshoot halves the next.
        miss = np.log(np.clip(depths[active], 0.5, 2))
        gain[active] *= np.where(miss * missed[active] < -0.3 * missed[active] ** 2, 0.5, 1)
        reach[active], missed[active] = reach[active] * np.exp(gain[active] * miss), miss
        active = active[(np.abs(depths[active] - 1) > tolerance) & ~stalled]
    # An extreme in the region's interior never reaches a depth of 1. It has converged if its value has stopped rising.
    return np.asarray(best), not (last_gain[active] > 0.75 * _MAX_ROUNDS).any()


def _differences(function: Callable[[Floats], Floats], points: Floats, steps: Floats) -> tuple[Floats, Floats, Floats]:
    """Return a function's values, gradients and Hessians at many points, by central differences in one call."""
    size = len(steps)
    pairs = np.array(list(itertools.combinations(range(size), 2)), int).reshape(-1, 2).T
    offsets = np.concatenate([np.diag(steps), np.diag(steps)[pairs].sum(axis=0)])
    values = function(points[:, None] + np.concatenate([np.zeros((1, size)), offsets, -offsets]))
    ahead, behind = np.split(values[:, 1:] - values[:, :1], 2, axis=1)
    curvatures, lengths = ahead + behind, np.where(steps > 0, steps, 1)
    hessian = curvatures[:, :size, None] * np.eye(size)
    mixed = (curvatures[:, size:] - curvatures[:, pairs].sum(axis=1)) / 2
    hessian[:, pairs[0], pairs[1]] = hessian[:, pairs[1], pairs[0]] = mixed
    return values[:, 0], (ahead - behind)[:, :size] / (2 * lengths), hessian / np.outer(lengths, lengths)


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
        lives = fit.data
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

    def summed(keys: NDArray[np.inexact], chosen: Bools) -> Floats:
        places = np.unique(keys[chosen], return_inverse=True)[1]
        return np.array([np.bincount(places, row) for row in weights[:, chosen]], float)

    pairs = lower + 1j * np.where(running, 0, upper)  # complex numbers sort as the intervals do
    failed, suspended = summed(lower, exact), summed(lower, running & (lower > 0))
    return [failed, suspended, summed(pairs, ~(exact | running)), summed(entry, entry > 0)]


def _regress_again(model: LifeModel, lives: LifeData, rng: np.random.Generator, count: int) -> Floats:
    """Return the rank regression of each of `count` resamples, or NaN where there is none."""
    counts = np.concatenate([lives.failed.counts, lives.running.counts])
    values = np.full((count, len(model.transforms)), np.nan)
    for row, drawn in enumerate(rng.multinomial(int(counts.sum()), counts / counts.sum(), count)):
        failed, running = np.split(drawn.astype(float), [len(lives.failed.times)])
        failures, suspensions = count_ages(lives.failed.times, failed), count_ages(lives.running.times, running)
        with contextlib.suppress(NoEstimate):
            values[row] = regress(model.family, replace(lives, failed=failures, running=suspensions), model.fixed)[0]
    if model.family.name == "weibull3":  # a sample without the first failure may put its shift beyond it
        values[:, 2] = np.minimum(values[:, 2], np.nextafter(lives.first_failure, 0))
    return values


def bootstrap_bounds(
    model: LifeModel, point: Floats, samples: Floats, confidence: float, times: Floats
) -> ConfidenceBounds:
    """Return Efron's bias-corrected percentiles of everything, from the samples that have estimates."""
    points = model.coordinates(samples)
    limits = partial(_percentiles, confidence=confidence)
    parts = np.array_split(points, -(-len(points) // 2000))
    lives = limits(np.concatenate([life_measures(model, part) for part in parts]), life_measures(model, point))
    pieces = np.array_split(times, -(-len(times) * len(points) // 500_000))
    bands = [limits(np.moveaxis(curves(model, points, t), 1, 0), curves(model, point, t)) for t in pieces if len(t)]
    return ConfidenceBounds(limits(samples, model.values(point)), lives, np.concatenate(bands, axis=-1))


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
