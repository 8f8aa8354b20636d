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
    """A log likelihood as an `objective` in dimensionless coordinates around a point.

    Its derivatives come from finite differences.
    """

    def __init__(self, loglik: LogLikelihood, centre: Floats, domains: Sequence[Domain]) -> None:
        self.loglik, self.domains, self._centre = loglik, domains, centre
        self.transforms = [
            ScaledTransform(domain, float(centre[i]), partial(self._scale, i, domain))
            for i, domain in enumerate(domains)
        ]
        low, high = np.array([transform.bounds for transform in self.transforms]).T
        self.objective = Objective(lambda points, _: self._derivatives(points), low, high)

    def coordinates(self, values: Point) -> Floats:
        return np.array([transform.coordinate(float(x)) for transform, x in zip(self.transforms, values, strict=True)])

    def values(self, point: Floats) -> Floats:
        return np.array([transform.value(u) for transform, u in zip(self.transforms, point.tolist(), strict=True)])

    def _evaluate(self, values: Floats) -> float:
        with np.errstate(all="ignore"):
            value = float(self.loglik(values))
        return value if math.isfinite(value) else -math.inf

    def _scale(self, i: int, domain: Domain) -> float:
        """Return roughly how far one parameter must move to change the log likelihood by 1."""
        centre, at_centre, own = self._centre, self._evaluate(self._centre), np.arange(len(self._centre)) == i

        def matters(step: float) -> bool:
            moved = [x for x in (centre[i] - step, centre[i] + step) if domain.low < x < domain.high]
            return any(abs(self._evaluate(np.where(own, x, centre)) - at_centre) > 1 for x in moved)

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
        """Return the value, the gradient and the Hessian by central differences.

        At a bound they are taken just inside it, and the gradient is extrapolated back.
        """
        size, (_, low, high) = len(point), self.objective
        value = self._evaluate(self.values(point))
        if value == -math.inf:
            return value, np.zeros(size), np.zeros((size, size))
        steps, moving = np.full(size, 1e-3), np.flatnonzero(high > low)
        ahead, behind, redo = np.zeros(size), np.zeros(size), moving
        centre, middle = point, value

        def rise(offset: Floats) -> float:
            return self._evaluate(self.values(centre + offset)) - middle

        for attempt in range(8):  # steps still too long after this span a discontinuity, which no length resolves
            offsets = np.diag(steps)
            inside = np.where(high > low, np.clip(point, low + steps, high - steps), point)
            if (inside != centre).any():
                centre, middle, redo = inside, self._evaluate(self.values(inside)), moving
            for i in redo:
                ahead[i], behind[i] = rise(offsets[i]), rise(-offsets[i])
            curvature = np.nan_to_num(np.abs(ahead + behind), nan=1.0, posinf=1.0)
            enough = max(1e-4, 1e-9 * abs(value))
            redo = np.flatnonzero(curvature > 10 * enough)
            if not len(redo) or attempt == 7:
                break
            steps[redo] *= np.maximum(np.sqrt(enough / curvature[redo]), 1e-3)
        hessian = np.diag(ahead + behind)
        for i, j in itertools.combinations(moving, 2):
            both = rise(offsets[i] + offsets[j]) + rise(-offsets[i] - offsets[j])
            hessian[i, j] = hessian[j, i] = (both - hessian[i, i] - hessian[j, j]) / 2
        hessian /= np.outer(steps, steps)
        return value, (ahead - behind) / (2 * steps) + hessian @ (point - centre), hessian


@dataclass(frozen=True)
class Maximum:
    """The end of a search for a maximum. `settled` says that it converged; otherwise it is no estimate.

    A likelihood that levels off towards an end of a range converges too: its bound on that side is then open.
    `covariance` is the inverse of the observed information. It is 0 for a parameter at an end of its range, and NaN
    where the information is singular. The names of the fields are keys of stored records.
    """

    estimate: Floats
    loglik: float
    covariance: Floats
    settled: bool


@dataclass(frozen=True)
class Profile(Maximum):
    """A maximum with profile-likelihood bounds.

    An open bound is the end of the parameter's domain, and one that was not asked for is NaN. `improved` says that a
    higher maximum turned up. The estimate and the bounds are then those of the higher one.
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
    """Find a local maximum from a start. From a start without a likelihood, the result's `loglik` is -inf."""
    space, best = _maximise(loglik, np.array(start, float), domains)
    return Maximum(space.values(best.point), float(best.value), _covariance(space, best), bool(best.converged))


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
    local maxima: the bounds span those that are high enough. A bound that does not converge raises an InputError.
    """
    point, drop = np.array(estimate, float), likelihood_drop(confidence, freedom)
    targets = [(axis, side) for axis in (range(len(point)) if which is None else which) for side in (-1, 1)]
    initial_loglik, other_maxima = float(loglik(point)), list(others)
    if not math.isfinite(initial_loglik):
        raise ValueError("Bounds need an estimate that has a likelihood.")
    for _ in range(10):
        space, best = _maximise(loglik, point, domains)
        starts = [space.coordinates(x) for x in other_maxima]
        found = find_profile_ends(space.objective, best, drop, targets, others=starts)
        if found.higher is None:
            break
        other_maxima.append(space.values(best.point))
        point = space.values(found.higher)
    else:
        raise InputError("the likelihood has no maximum: every search finds a higher value. Estimate fewer parameters.")
    value, bounds = float(best.value), np.full((2, len(point)), np.nan)
    for (axis, side), end, converged in zip(targets, found.ends, found.converged, strict=True):
        bounds[int(side > 0), axis] = _refine_bound(space, end, converged, (axis, side), value - drop)
    maximum = (space.values(best.point), value, _covariance(space, best), bool(best.converged))
    return Profile(*maximum, bounds[0], bounds[1], improved=value > initial_loglik + 1e-3)


def _refine_bound(
    space: Reparameterisation, end: Floats, converged: bool, target: tuple[int, int], threshold: float
) -> float:
    """Refine one profile bound, and raise an InputError if it does not converge.

    If the search stopped above the threshold, the likelihood is discontinuous or badly scaled: rescale and search
    again. A bound that then stays where it is lies at a discontinuity.
    """
    axis, side = target
    bound, ends = space.transforms[axis].value_or_end(end[axis]), (space.domains[axis].low, space.domains[axis].high)
    for _ in range(_MAX_RESCALINGS):
        point = space.values(end)
        if bound in ends or not (excess := float(space.loglik(point)) - threshold) > NEGLIGIBLE_EXCESS:
            break
        space = Reparameterisation(space.loglik, point, space.domains)
        start = maximise_batch(space.objective, space.coordinates(point)[None], held=True).select(0)
        found = find_profile_ends(space.objective, start, excess, [target], allow_higher=True)
        end, converged = found.ends[0], found.converged[0]
        if side * ((further := space.transforms[axis].value_or_end(end[axis])) - bound) <= 1e-4 * abs(bound):
            break
        bound = further
    else:
        converged &= bound in ends or space.loglik(space.values(end)) < threshold + NEGLIGIBLE_EXCESS
    if not converged:
        raise InputError(
            "the search for a confidence bound did not converge, because the likelihood is too irregular. "
            "Estimate fewer parameters, or hold a poorly determined one at a known value."
        )
    return bound


def profile_curve(loglik: LogLikelihood, best: Floats, domains: Sequence[Domain], ends: Sequence[float]) -> Floats:
    """Return the profile of the first parameter between `ends`, less its value at the maximum `best`.

    Each row holds a value of the parameter and the profile there, in ascending order. A point is left out if it has no
    likelihood, or if its maximisation does not converge.
    """

    def with_first(first: float, rest: Floats) -> float:
        return loglik(np.array([first, *rest]))

    highest, points = loglik(best), {best[0]: 0.0}
    for end in (end for end in ends if math.isfinite(end) and end != best[0]):
        rest = best[1:]
        for value in np.linspace(best[0], end, _POINTS_PER_SIDE + 1)[1:]:
            height = with_first(value, rest)
            if len(rest) and height > -math.inf:
                found = maximise(partial(with_first, value), rest, domains[1:])
                rest, height = found.estimate, found.loglik if found.settled else -math.inf
            if height > -math.inf:
                points[value] = height - highest
    return np.array(sorted(points.items()))


def refine_maximum(loglik: LogLikelihood, best: Maximum) -> Floats:
    """Return the estimate after a last Newton step with finer differences, if that raises the likelihood.

    The search's own differences are biased where the likelihood is skewed.
    """
    if not (best.settled and np.isfinite(best.covariance).all()):
        return best.estimate
    steps = np.diag(1e-3 * np.sqrt(np.diag(best.covariance)))
    slopes = [(loglik(best.estimate + h) - loglik(best.estimate - h)) / (2 * h.sum()) if h.any() else 0 for h in steps]
    if not np.isfinite(slopes).all():
        return best.estimate
    moved: Floats = best.estimate + best.covariance @ slopes
    return moved if loglik(moved) > best.loglik else best.estimate


def is_flat(best: Maximum) -> bool:
    """Say whether some combination of the parameters leaves the likelihood as it is."""
    if not np.isfinite(best.covariance).all():
        return best.settled
    spreads = np.sqrt(np.diag(best.covariance))
    free = spreads > 0
    correlation = best.covariance[np.ix_(free, free)] / np.outer(spreads[free], spreads[free])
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
    space = Reparameterisation(loglik, start, domains)
    return space, maximise_batch(space.objective, space.coordinates(start)[None]).select(0)


def _covariance(space: Reparameterisation, best: OptimizeResult) -> Floats:
    """Return the covariance of the parameters from the Hessian in the coordinates, by the delta method."""
    slopes = np.array([transform.slope(point) for transform, point in zip(space.transforms, best.point, strict=True)])
    free = (best.point > space.objective.low) & (best.point < space.objective.high)
    return np.asarray(inverse_information(best.hessian, free) * np.outer(slopes, slopes))
