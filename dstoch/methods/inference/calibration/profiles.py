"""Profile-likelihood intervals for a simulated likelihood, by following each profile with predictor and corrector.

All points share one set of random numbers, so the noise mostly cancels from their differences.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.methods.inference.calibration.maximum import Peak, fisher_scoring, orthogonalise
from dstoch.methods.inference.calibration.queries import Search, logliks
from dstoch.methods.inference.patterns import Pattern

DRAW = "profile"
_REACH = 7.0  # a side is open if the profile is still high this far beyond the estimate and the start: 1,000-fold
_MAX_POINTS = 18
_CORRECTIONS = 8
_FIRST_STEP, _LONGEST_STEP = 0.8, 2.0
_NEAR = 0.12  # in standard errors; from there the limit is interpolated
_NARROW = 0.03  # a bracket of this share of its distance from the estimate has converged


class ProfileLimit(NamedTuple):
    """One end of an interval, with the points of the profile that led to it and their log likelihoods.

    `limit` is a coordinate, infinite if the side is open. `blocked` means that the model cannot be simulated beyond it.
    If the search has not `converged`, the limit may be wrong.
    """

    limit: float
    points: list[tuple[Floats, float]]
    blocked: bool = False
    converged: bool = True


class ProfileSettings(NamedTuple):
    """What all profiles share. A limit lies where the log likelihood has fallen by critical^2 / 2.

    The fall counts from `top`, where that is higher than the profile's own peak. An error in a point's position costs
    only its square in height, so it takes fewer runs to seek a point than to score it.
    """

    patterns: Sequence[Pattern]
    critical: float
    runs_to_seek: int
    runs_to_score: int
    top: float = -math.inf


class _ProfilePoint(NamedTuple):
    distance: float
    root: float  # the square root of twice the fall in log likelihood
    point: Floats
    converged: bool = True  # whether the other coordinates reached their maximum


def find_limit(peak: Peak, index: int, sign: int, start: float, settings: ProfileSettings) -> Search[ProfileLimit]:
    """Move one coordinate until the likelihood, maximised over the others, has fallen to its limit."""
    patterns, critical, runs_to_seek, runs_to_score, top = settings

    def root(loglik: float) -> float:
        return math.sqrt(2 * max(max(top, peak.loglik) - loglik, 0))

    origin, along = peak.point[index], peak.axes[index]
    slope = sign * (peak.axes @ along) / (along @ along)
    axes = orthogonalise(peak.axes - np.outer(sign * slope, along))[:, :-1]
    axes[index] = 0
    reach = max(sign * (start - origin), 0) + _REACH
    inner, outer, points = _ProfilePoint(0.0, root(peak.loglik), peak.point), None, []
    distance = min(critical * float(np.linalg.norm(along)), _FIRST_STEP)
    for _ in range(_MAX_POINTS):
        guesses = [inner.point + slope * (distance - inner.distance) * share for share in (1, 0.5, 0)]
        for guess in guesses:
            guess[index] = origin + sign * distance
        guesses = guesses if axes.size else guesses[:1]
        found = yield from fisher_scoring(guesses, axes, patterns, DRAW, runs_to_seek, _CORRECTIONS)
        if runs_to_score != runs_to_seek:
            (loglik,) = yield from logliks([found.point], DRAW, runs_to_score)
            found = found._replace(loglik=float(loglik))
        points.append((found.point, found.loglik))
        here = _ProfilePoint(distance, root(found.loglik), found.point, found.converged)
        behind = inner
        inner, outer, axes = (here, outer, found.axes) if here.root < critical else (inner, here, axes)
        axes[index] = 0
        other = (outer or behind) if here is inner else inner
        crossing = _crossing(here, other, critical)
        if abs(here.root - critical) < _NEAR and abs(crossing - distance) < 0.15 * distance:
            return ProfileLimit(origin + sign * crossing, points, converged=here.converged)
        if other.root < math.inf and here.root < math.inf:
            slope = (here.point - other.point) / (here.distance - other.distance)
        if outer is None:
            if distance >= reach:
                return ProfileLimit(sign * math.inf, points)
            distance = min(crossing, 2.5 * distance + 0.1, distance + _LONGEST_STEP, reach)
            continue
        gap = outer.distance - inner.distance
        if gap < _NARROW * outer.distance:
            break
        distance = inner.distance + gap * min(max((crossing - inner.distance) / gap, 0.1), 0.9)
    if outer is None:  # the points ran out before the side was shown to be open
        return ProfileLimit(sign * math.inf, points, converged=False)
    limit, narrow = origin + sign * _crossing(inner, outer, critical), gap < _NARROW * outer.distance
    return ProfileLimit(limit, points, blocked=outer.root == math.inf, converged=narrow and outer.converged)


def _crossing(a: _ProfilePoint, b: _ProfilePoint, critical: float) -> float:
    """Return the distance at which the line through two points of a profile reaches the critical value."""
    if math.inf in (a.root, b.root):
        return (a.distance + b.distance) / 2
    rise = (b.root - a.root) / (b.distance - a.distance)
    return a.distance + (critical - a.root) / rise if rise > 0 else math.inf
