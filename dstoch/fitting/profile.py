"""Maxima and profile-likelihood bounds of any smooth, deterministic log likelihood whose parameters lie in a box.

The log likelihood takes an array of parameters within their domains. Where it has no value it returns -inf or NaN.
With k parameters, each Newton step evaluates it about k^2 + k times, and a bound takes about 15 steps.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist

import numpy as np
import scipy

from dstoch.core.arrays import Bools, Floats
from dstoch.core.errors import InputError
from dstoch.fitting.profile_interval import NEGLIGIBLE_EXCESS, find_profile_ends
from dstoch.fitting.transforms import Domain, ScaledTransform
from dstoch.fitting.trust_region import Objective, OptimizeResult, maximise_batch, restrict_matrices

LogLikelihood = Callable[[Floats], float]
Point = Sequence[float] | Floats

_MAX_RESCALINGS = 6
_POINTS_PER_SIDE = 3  # of a profile that is kept for drawing


class Reparameterisation:
    """Coordinates around a point, and the surface of a log likelihood in them."""

    def __init__(self, loglik: LogLikelihood, centre: Floats, domains: Sequence[Domain]) -> None:
        self.loglik, self.domains, self._centre = loglik, domains, centre
        self.axes = [
            ScaledTransform(domain, float(centre[i]), partial(self._scale, i, domain))
            for i, domain in enumerate(domains)
        ]
        low, high = np.array([axis.bounds for axis in self.axes]).T
        self.objective = Objective(lambda points, _: self._derivatives(points), low, high)

    def coordinates(self, values: Point) -> Floats:
        return np.array([axis.coordinate(float(x)) for axis, x in zip(self.axes, values, strict=True)])

    def values(self, place: Floats) -> Floats:
        return np.array([axis.value(u) for axis, u in zip(self.axes, place.tolist(), strict=True)])

    def _at(self, values: Floats) -> float:
        with np.errstate(all="ignore"):
            value = float(self.loglik(values))
        return value if math.isfinite(value) else -math.inf

    def _scale(self, i: int, domain: Domain) -> float:
        """Return roughly how far one parameter must move to change the log likelihood by 1."""
        centre, top = self._centre, self._at(self._centre)

        def matters(step: float) -> bool:
            moved = [x for x in (centre[i] - step, centre[i] + step) if domain.low < x < domain.high]
            return any(abs(self._at(np.where(np.arange(len(centre)) == i, x, centre)) - top) > 1 for x in moved)

        step = first = abs(float(centre[i])) or 1.0
        too_long = matters(step)
        for _ in range(40):
            step *= 0.25 if too_long else 4
            if matters(step) != too_long:
                return step
        return first  # the parameter has no effect here, so any unit will do

    def _derivatives(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        values, gradients, hessians = zip(*map(self._differences, points), strict=True)
        return np.array(values), np.array(gradients), np.array(hessians)

    def _differences(self, point: Floats) -> tuple[float, Floats, Floats]:
        """Take central differences. At a wall, take them just inside it and carry the gradient back."""
        size, (_, low, high) = len(point), self.objective
        value = self._at(self.values(point))
        if value == -math.inf:
            return value, np.zeros(size), np.zeros((size, size))
        steps, moving = np.full(size, 1e-3), np.flatnonzero(high > low)
        ahead, behind, redo = np.zeros(size), np.zeros(size), moving
        centre, middle = point, value

        def rise(offset: Floats) -> float:
            return self._at(self.values(centre + offset)) - middle

        for attempt in range(8):  # steps still too long after this span a discontinuity, which no length resolves
            offsets = np.diag(steps)
            inside = np.where(high > low, np.clip(point, low + steps, high - steps), point)
            if (inside != centre).any():
                centre, middle, redo = inside, self._at(self.values(inside)), moving
            for i in redo:
                ahead[i], behind[i] = rise(offsets[i]), rise(-offsets[i])
            bend = np.nan_to_num(np.abs(ahead + behind), nan=1.0, posinf=1.0)
            enough = max(1e-4, 1e-9 * abs(value))
            redo = np.flatnonzero(bend > 10 * enough)
            if not len(redo) or attempt == 7:
                break
            steps[redo] *= np.maximum(np.sqrt(enough / bend[redo]), 1e-3)
        hessian = np.diag(ahead + behind)
        for i, j in itertools.combinations(moving, 2):
            both = rise(offsets[i] + offsets[j]) + rise(-offsets[i] - offsets[j])
            hessian[i, j] = hessian[j, i] = (both - hessian[i, i] - hessian[j, j]) / 2
        hessian /= np.outer(steps, steps)
        return value, (ahead - behind) / (2 * steps) + hessian @ (point - centre), hessian


@dataclass(frozen=True)
class Maximum:
    """The end of a climb. If it has not `settled`, the likelihood still rises there, and it is no estimate.

    A likelihood that levels off towards an end of a range settles too: its bound on that side is then open.
    `covariance` is the inverse of the observed information. It is 0 for a parameter at an end of its range, and NaN
    where the information is singular.
    """

    estimate: Floats
    loglik: float
    covariance: Floats
    settled: bool


@dataclass(frozen=True)
class Profile(Maximum):
    """An open bound is the end of the parameter's domain. A bound that was not asked for is NaN.

    `improved` says that a higher maximum turned up. The estimate and the bounds are then those of the higher one.
    """

    lower: Floats
    upper: Floats
    improved: bool


def likelihood_drop(confidence: float, freedom: int = 1) -> float:
    """Return how far the log likelihood falls at the edge of a confidence region: half a chi-square quantile."""
    if freedom == 1:
        return NormalDist().inv_cdf((1 - confidence) / 2) ** 2 / 2
    return float(scipy.special.gammaincinv(freedom / 2, confidence))


def maximise(loglik: LogLikelihood, start: Point, domains: Sequence[Domain]) -> Maximum:
    """Climb from a start to a local maximum. From a start without a likelihood, `loglik` is -inf."""
    chart, top = _maximise(loglik, np.array(start, float), domains)
    return Maximum(chart.values(top.point), float(top.value), _covariance(chart, top), bool(top.settled))


def profile_bounds(
    loglik: LogLikelihood,
    estimate: Point,
    domains: Sequence[Domain],
    confidence: float = 0.95,
    *,
    freedom: int = 1,
    which: Sequence[int] | None = None,
    others: Sequence[Point] = (),
) -> Profile:
    """Bound each parameter, or those numbered in `which`, by the extremes of the likelihood-ratio region.

    With `freedom` equal to the number of parameters, that is the box around their joint region. `others` are further
    local maxima: the bounds span those that are high enough, and their ridges are followed too.
    """
    point, drop = np.array(estimate, float), likelihood_drop(confidence, freedom)
    goals = [(axis, side) for axis in (range(len(point)) if which is None else which) for side in (-1, 1)]
    given, rivals = float(loglik(point)), list(others)
    if not math.isfinite(given):
        raise ValueError("Bounds need an estimate that has a likelihood.")
    for _ in range(10):
        chart, top = _maximise(loglik, point, domains)
        found = find_profile_ends(chart.objective, top, drop, goals, others=[chart.coordinates(x) for x in rivals])
        if found.higher is None:
            break
        rivals.append(chart.values(top.point))
        point = chart.values(found.higher)
    else:
        raise InputError("the likelihood has no maximum: every search finds a higher value. Estimate fewer parameters.")
    value, bounds = float(top.value), np.full((2, len(point)), np.nan)
    for (axis, side), end, converged in zip(goals, found.ends, found.converged, strict=True):
        bounds[int(side > 0), axis] = _refine_bound(chart, end, converged, (axis, side), value - drop)
    maximum = (chart.values(top.point), value, _covariance(chart, top), bool(top.settled))
    return Profile(*maximum, bounds[0], bounds[1], improved=value > given + 1e-3)


def _refine_bound(
    chart: Reparameterisation, end: Floats, converged: bool, goal: tuple[int, int], level: float
) -> float:
    axis, side = goal
    bound, domain = chart.axes[axis].value_or_end(end[axis]), chart.domains[axis]
    for _ in range(_MAX_RESCALINGS):
        point = chart.values(end)
        if bound in (domain.low, domain.high) or not (room := float(chart.loglik(point)) - level) > NEGLIGIBLE_EXCESS:
            break
        chart = Reparameterisation(chart.loglik, point, chart.domains)
        start = maximise_batch(chart.objective, chart.coordinates(point)[None], held=True).pick(0)
        found = find_profile_ends(chart.objective, start, room, [goal], rising=True)
        end, converged = found.ends[0], found.converged[0]
        if side * ((further := chart.axes[axis].value_or_end(end[axis])) - bound) <= 1e-4 * abs(bound):
            break
        bound = further
    else:
        converged &= bound in (domain.low, domain.high) or chart.loglik(chart.values(end)) < level + NEGLIGIBLE_EXCESS
    if not converged:
        raise InputError(
            "the search for a confidence bound did not converge, because the likelihood is too irregular. "
            "Estimate fewer parameters, or hold a poorly determined one at a known value."
        )
    return bound


def profile_curve(loglik: LogLikelihood, top: Floats, domains: Sequence[Domain], ends: Sequence[float]) -> Floats:
    """Return ascending rows of the first coordinate and its profile, less the top's, from one end to the other."""

    def with_first(first: float, rest: Floats) -> float:
        return loglik(np.array([first, *rest]))

    best, points = loglik(top), {top[0]: 0.0}
    for end in (end for end in ends if math.isfinite(end) and end != top[0]):
        rest = top[1:]
        for value in np.linspace(top[0], end, _POINTS_PER_SIDE + 1)[1:]:
            height = with_first(value, rest)
            if len(rest) and height > -math.inf:
                found = maximise(partial(with_first, value), rest, domains[1:])
                rest, height = found.estimate, found.loglik if found.settled else -math.inf
            if height > -math.inf:
                points[value] = height - best
    return np.array(sorted(points.items()))


def refine_maximum(loglik: LogLikelihood, top: Maximum) -> Floats:
    """Take a last Newton step with finer differences. The climb's are biased where the peak is skewed."""
    if not (top.settled and np.isfinite(top.covariance).all()):
        return top.estimate
    steps = np.diag(1e-3 * np.sqrt(np.diag(top.covariance)))
    slopes = [(loglik(top.estimate + h) - loglik(top.estimate - h)) / (2 * h.sum()) if h.any() else 0 for h in steps]
    if not np.isfinite(slopes).all():
        return top.estimate
    moved: Floats = top.estimate + top.covariance @ slopes
    return moved if loglik(moved) > top.loglik else top.estimate


def is_flat(top: Maximum) -> bool:
    """Say whether some combination of the parameters leaves the likelihood as it is."""
    if not np.isfinite(top.covariance).all():
        return top.settled
    spreads = np.sqrt(np.diag(top.covariance))
    free = spreads > 0
    correlation = top.covariance[np.ix_(free, free)] / np.outer(spreads[free], spreads[free])
    return bool(free.any() and np.linalg.eigvalsh(correlation)[0] < 1e-6)


def inverse_information(hessian: Floats, free: Bools) -> Floats:
    """Invert the observed information of the free coordinates. The others get 0, and all get NaN if it is singular."""
    information = restrict_matrices(-hessian, free)
    with np.errstate(all="ignore"):
        scales = np.outer(*[np.sqrt(np.diag(information))] * 2)
        scaled = information / scales
    if not np.isfinite(scaled).all() or np.linalg.eigvalsh(scaled)[0] < 1e-10:
        return np.full(hessian.shape, np.nan)
    return np.asarray(np.linalg.inv(scaled) / scales * np.outer(free, free))


def _maximise(
    loglik: LogLikelihood, start: Floats, domains: Sequence[Domain]
) -> tuple[Reparameterisation, OptimizeResult]:
    chart = Reparameterisation(loglik, start, domains)
    return chart, maximise_batch(chart.objective, chart.coordinates(start)[None]).pick(0)


def _covariance(chart: Reparameterisation, top: OptimizeResult) -> Floats:
    slopes = np.array([axis.slope(place) for axis, place in zip(chart.axes, top.point, strict=True)])
    free = (top.point > chart.objective.low) & (top.point < chart.objective.high)
    return np.asarray(inverse_information(top.hessian, free) * np.outer(slopes, slopes))
