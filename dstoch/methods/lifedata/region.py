"""Bounds from the likelihood-ratio region: profile bounds, or with more degrees of freedom the paper's joint box."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dstoch.core.arrays import Bools, Floats
from dstoch.fitting.profile_interval import region_ends
from dstoch.methods.lifedata.extremes import farthest
from dstoch.methods.lifedata.likelihood import Model
from dstoch.methods.lifedata.maximum import Maximum
from dstoch.methods.lifedata.measures import CURVES, Bounds, curves, typical_lives
from dstoch.methods.lifedata.nonparametric import evenly
from dstoch.methods.lifedata.search import has_closed_form, higher_maximum
from dstoch.methods.lifedata.weibull import ShapeProfile

_ENDLESS = 1e6  # times the estimate: a life that is so far off where a parameter's bound is open has no bound either


@dataclass(frozen=True)
class Region:
    """`points` lie in the region or on its edge. The `endless` ones stand for where it has no edge."""

    maximum: Maximum
    drop: float
    parameters: Floats
    points: Floats
    endless: Bools
    closed_curve: bool = False  # whether the points go once round the edge, in small and even steps


def explore(maximum: Maximum, drop: float) -> Region:
    """Bound the parameters. The region's maximum is a higher one than that given, if one turns up."""
    if has_closed_form(maximum.model) and maximum.model.lives.failures >= 5:
        return _weibull_region(maximum, drop)
    while True:
        region = _walked_region(maximum, drop)
        heights = maximum.model.loglik(region.points)
        above = np.flatnonzero(heights > maximum.top.value + 1e-4)
        higher = len(above) and higher_maximum(maximum, region.points[above[evenly(len(above), 6)]])
        if not higher:
            return region
        maximum = higher


def _weibull_region(maximum: Maximum, drop: float) -> Region:
    model = maximum.model
    logs = np.array(ShapeProfile(model.lives.failed, model.lives.running).contour(maximum.top.point[1], drop)).T
    points = np.column_stack([np.arcsinh(logs[:, 0] - model.inner(np.zeros(2))[0].value), logs[:, 1]])
    return Region(maximum, drop, np.exp(_range_on_curve(logs)), points, np.zeros(len(points), bool), True)


def _range_on_curve(values: Floats) -> Floats:
    """Return the least and the greatest of each column, from a parabola through the nearest three points."""
    places, columns = np.array([values.argmin(axis=0), values.argmax(axis=0)]), np.arange(values.shape[1])
    before, at, after = (values[(places + step) % len(values), columns] for step in (-1, 0, 1))
    correction = (after - before) ** 2 / (8 * (after + before - 2 * at))
    return np.asarray(at - np.where(np.isfinite(correction), correction, 0))


def _walked_region(maximum: Maximum, drop: float) -> Region:
    model, (derivatives, low, high) = maximum.model, maximum.surface
    bounds = np.tile(model.values(maximum.top.point), (2, 1))
    goals = [(int(axis), side) for axis in np.flatnonzero(model.free) for side in (-1, 1)]
    if not goals:
        return Region(maximum, drop, bounds, maximum.top.point[None], np.zeros(1, bool))
    shifts = np.array([name.endswith("shift") for name in model.family.parameters])
    found = region_ends(maximum.surface, maximum.top, drop, goals, others=maximum.others, rough=shifts, rising=True)
    # Where the wall of another coordinate is all that stops a walk, the true profile goes on.
    pressing = np.abs(derivatives(found.ends, np.arange(len(goals)))[1]) > 0.05
    blocked = np.asarray((model.on_wall(found.ends) & pressing).any(axis=1))
    values, open_ends = model.values(found.ends), []
    for row, (axis, side) in enumerate(goals):
        upper = int(side > 0)
        at_end = found.ends[row, axis] == (high if upper else low)[axis] or (blocked[row] and model.free.sum() == 2)
        bounds[upper, axis] = model.axes[axis].ends[upper] if at_end else values[row, axis]
        open_ends.append(bounds[upper, axis] == model.axes[axis].ends[upper] and not model.closed[upper, axis])
    points = found.visited
    if len(goals) == 2:
        points = np.concatenate([points, np.linspace(points.min(axis=0), points.max(axis=0), 41)])
    endless = np.zeros(len(points), bool)
    for (axis, side), is_open in zip(goals, open_ends, strict=True):
        endless |= is_open & (side * (points[:, axis] - maximum.top.point[axis]) > 3)
    return Region(maximum, drop, bounds, points, endless)


def region_bounds(region: Region, times: Floats) -> Bounds:
    """Add the bounds of the typical lives and the bands of the curves: their extremes in the same region."""
    model, points = region.maximum.model, region.points
    if region.closed_curve:
        lives = np.exp(_range_on_curve(np.log(typical_lives(model, points))))
    else:
        if model.free.sum() > 1:
            if times.any():
                points = np.concatenate([points, _band_points(region, times[times > 0])])
            points = np.concatenate([points, _life_points(region, points)])
        lives = _life_bounds(region, points)
    drawn = curves(model, points, times)
    return Bounds(region.parameters, lives, np.array([np.fmin.reduce(drawn, axis=1), np.fmax.reduce(drawn, axis=1)]))


def _life_points(region: Region, known: Floats) -> Floats:
    model = region.maximum.model

    def goals(points: Floats, which: NDArray[np.intp]) -> Floats:
        lives = np.take_along_axis(typical_lives(model, points), which[:, None, None] // 2, axis=2)[..., 0]
        eased = np.arcsinh(lives / model.lives.last_age) if model.family.name == "normal" else np.log(lives)
        return np.asarray(np.where(which % 2, 1, -1)[:, None] * eased)

    return farthest(region.maximum, region.drop, goals, 4, known, tolerance=1e-4)


def _life_bounds(region: Region, points: Floats) -> Floats:
    model = region.maximum.model
    lives, centre = typical_lives(model, points), typical_lives(model, region.maximum.top.point)
    lower, upper = np.fmin.reduce(lives), np.fmax.reduce(lives)
    if not region.endless.any():
        return np.array([lower, upper])
    if model.family.name == "normal":
        reach = _ENDLESS ** (1 / 3) * model.lives.last_age
        return np.array([np.where(lower < -reach, -np.inf, lower), np.where(upper > reach, np.inf, upper)])
    return np.array([np.where(lower < centre / _ENDLESS, 0, lower), np.where(upper > centre * _ENDLESS, np.inf, upper)])


def _band_points(region: Region, times: Floats) -> Floats:
    """Search for the bands at some of the ages. Between those, a band follows the laws that were found."""
    model = region.maximum.model
    failed, count = curves(model, region.maximum.top.point, times)[0], 3 + int(model.free.sum())
    by_share = failed.searchsorted(np.linspace(failed[0], failed[-1], count + 2)[1:-1]).clip(0, len(times) - 1)
    ages = times[np.union1d(evenly(len(times), count), by_share)]
    place, curve, upper = np.indices((len(ages), len(CURVES), 2)).reshape(3, -1)
    age, side = ages[place], 2 * upper - 1
    # A curve can be 0, before a shift. A floor under it keeps its logarithm smooth.
    floor = 1e-3 * _eased(model, region.maximum.top.point[None, None], age, curve)[:, 0] + 1e-12

    def goals(points: Floats, which: NDArray[np.intp]) -> Floats:
        return np.asarray(
            side[which, None] * np.log(_eased(model, points, age[which], curve[which]) + floor[which, None])
        )

    return farthest(region.maximum, region.drop, goals, len(age), region.points, tolerance=0.01)


def _eased(model: Model, points: Floats, age: Floats, curve: NDArray[np.intp]) -> Floats:
    """Return one curve at one age for each row of points, as a pure number."""
    cdf, pdf, hazard = curves(model, points, age[:, None, None])[..., 0]
    return np.asarray(
        np.choose(curve[:, None], [-np.log1p(-np.minimum(cdf, 1 - 1e-9)), pdf * age[:, None], hazard * age[:, None]])
    )
