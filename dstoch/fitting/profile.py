"""Maxima and profile-likelihood bounds of any smooth, deterministic log likelihood whose parameters lie in a box.

The log likelihood takes an array of parameters within their domains. Where it has no value it returns -inf or NaN.
With k parameters, each Newton step evaluates it about k^2 + k times, and a bound takes about 15 steps.

`ProfileSearch` is the search for the bounds, and takes any `Objective`. It traces each profile outwards from the
maximum, by predictor and corrector steps, until it falls to a threshold.
"""

import itertools
import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import scipy

from dstoch.core.arrays import Bools, Floats
from dstoch.core.errors import InputError
from dstoch.fitting.transforms import Domain, ScaledTransform
from dstoch.fitting.trust_region import Objective, OptimizeResult, maximise_batch, point_by_point, restrict_matrices

LogLikelihood = Callable[[Floats], float]
Point = Sequence[float] | Floats
Target = tuple[int, int]

_MAX_RESCALINGS = 6
_POINTS_PER_SIDE = 3  # of a profile that is kept for drawing
NEGLIGIBLE_EXCESS = 0.01  # in log likelihood: a point that is no further above the threshold will do as a bound
_TOLERANCE = 1e-6  # in log likelihood: a search aims to come this close to the threshold
_HIGHER = 1e-4  # in log likelihood: more than the optimiser's tolerance explains
_MAX_POINTS, _MAX_RESTARTS = 150, 8
_MAX_TANGENT = 400.0  # a steeper tangent is taken for a kink

# A trace yields a start and is sent the constrained maximum found from it, so all traces can be maximised in one batch.
Trace = Generator[Floats, OptimizeResult, Floats]


class Reparameterisation:
    """A log likelihood as an `objective` in dimensionless coordinates around a point.

    Its derivatives come from finite differences.
    """

    def __init__(self, loglik: LogLikelihood, centre: Floats, domains: Sequence[Domain]) -> None:
        self.loglik, self.domains, self._centre = loglik, domains, centre
        self.transforms = [ScaledTransform(domains[i], float(x), partial(self._scale, i)) for i, x in enumerate(centre)]
        low, high = np.array([transform.bounds for transform in self.transforms]).T
        self.objective = Objective(point_by_point(self._differences), low, high)

    def coordinates(self, values: Point) -> Floats:
        return np.array([transform.coordinate(float(x)) for transform, x in zip(self.transforms, values, strict=True)])

    def values(self, point: Floats) -> Floats:
        return np.array([transform.value(u) for transform, u in zip(self.transforms, point.tolist(), strict=True)])

    def maximise(self, *, held: bool = False) -> OptimizeResult:
        """Search from the centre for a local maximum. With `held`, only evaluate the centre."""
        return maximise_batch(self.objective, self.coordinates(self._centre)[None], held).select(0)

    def summarise(self, best: OptimizeResult) -> "Maximum":
        """Return a search's end in terms of the parameters. Their covariance is by the delta method."""
        slopes = np.array([transform.slope(u) for transform, u in zip(self.transforms, best.point, strict=True)])
        free = (best.point > self.objective.low) & (best.point < self.objective.high)
        covariance = inverse_information(best.hessian, free) * np.outer(slopes, slopes)
        return Maximum(self.values(best.point), float(best.value), covariance, bool(best.converged))

    def _evaluate(self, values: Floats) -> float:
        with np.errstate(all="ignore"):
            value = float(self.loglik(values))
        return value if math.isfinite(value) else -math.inf

    def _scale(self, i: int) -> float:
        """Return roughly how far one parameter must move to change the log likelihood by 1."""
        centre, at_centre, own = self._centre, self._evaluate(self._centre), np.arange(len(self._centre)) == i

        def matters(step: float) -> bool:
            moved = [x for x in (centre[i] - step, centre[i] + step) if self.domains[i].low < x < self.domains[i].high]
            return any(abs(self._evaluate(np.where(own, x, centre)) - at_centre) > 1 for x in moved)

        step = first = abs(float(centre[i])) or 1.0
        too_long = matters(step)
        for _ in range(40):
            step *= 0.25 if too_long else 4
            if matters(step) != too_long:
                return step
        return first  # the parameter has no effect here, so any unit will do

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
    space = Reparameterisation(loglik, np.array(start, float), domains)
    return space.summarise(space.maximise())


def profile_bounds(
    loglik: LogLikelihood,
    estimate: Point,
    domains: Sequence[Domain],
    confidence: float = 0.95,
    *,
    which: Sequence[int] | None = None,
    others: Sequence[Point] = (),
) -> Profile:
    """Bound each parameter, or those numbered in `which`, by the extremes of the likelihood-ratio region.

    `others` are further local maxima: the bounds span those that are high enough. A bound that does not converge raises
    an InputError.
    """
    point, drop = np.array(estimate, float), likelihood_drop(confidence)
    targets = [(axis, side) for axis in (range(len(point)) if which is None else which) for side in (-1, 1)]
    initial_loglik, other_maxima = float(loglik(point)), list(others)
    if not math.isfinite(initial_loglik):
        raise ValueError("Bounds need an estimate that has a likelihood.")
    for _ in range(10):
        space = Reparameterisation(loglik, point, domains)
        best = space.maximise()
        found = ProfileSearch(space.objective, best, drop, targets).find_ends([*map(space.coordinates, other_maxima)])
        if found.higher is None:
            break
        other_maxima.append(space.values(best.point))
        point = space.values(found.higher)
    else:
        raise InputError("the likelihood has no maximum: every search finds a higher value. Estimate fewer parameters.")
    value, bounds = float(best.value), np.full((2, len(point)), np.nan)
    for (axis, side), end, converged in zip(targets, found.ends, found.converged, strict=True):
        bounds[int(side > 0), axis] = _refine_bound(space, end, converged, (axis, side), value - drop)
    improved = value > initial_loglik + 1e-3
    return Profile(**vars(space.summarise(best)), lower=bounds[0], upper=bounds[1], improved=improved)


def _refine_bound(space: Reparameterisation, end: Floats, converged: bool, target: Target, threshold: float) -> float:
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
        search = ProfileSearch(space.objective, space.maximise(held=True), excess, [target], allow_higher=True)
        end, converged = search.find_ends().ends[0], search.converged[0]
        if side * ((further := space.transforms[axis].value_or_end(end[axis])) - bound) <= 1e-4 * abs(bound):
            break
        bound = further
    else:
        converged &= bound in ends or space.loglik(space.values(end)) < threshold + NEGLIGIBLE_EXCESS
    if not converged:
        problem = "the search for a confidence bound did not converge, because the likelihood is too irregular."
        raise InputError(f"{problem} Estimate fewer parameters, or hold a poorly determined one at a known value.")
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


class ProfileEnds(NamedTuple):
    """The farthest point of the likelihood region for each target, or else a point `higher` than the maximum."""

    ends: Floats
    visited: Floats  # every point of the region that was evaluated
    converged: Bools  # for each end; one that has not converged is no bound
    higher: Floats | None = None


class _HigherPointFound(Exception):
    """The search met a point above the supposed maximum, which is this exception's argument."""


@dataclass
class ProfileSearch:
    """One search for how far each target can go before the profile of the objective has fallen by `drop`.

    A target is the index of a coordinate and a direction, -1 or 1. `kinked` is as for `maximise_batch`. With
    `allow_higher`, a point above `optimum` is just a point of the region, as it must be where the likelihood has
    singularities. `accepted` collects the points found within the region.
    """

    objective: Objective
    optimum: OptimizeResult
    drop: float
    targets: Sequence[Target]
    kinked: Bools | bool = False
    allow_higher: bool = False

    def __post_init__(self) -> None:
        self.threshold = float(self.optimum.value) - self.drop
        self.held = np.eye(len(self.optimum.point), dtype=bool)[[axis for axis, _ in self.targets]]
        self.accepted, self.converged = [self.optimum.point], np.ones(len(self.targets), bool)

    def find_ends(self, others: Sequence[Floats] = ()) -> ProfileEnds:
        """Run the search. An end at a bound of the objective is open. `others` are further local maxima."""
        try:
            return ProfileEnds(self._run(others), np.array(self.accepted), self.converged)
        except _HigherPointFound as found:
            return ProfileEnds(np.empty(0), np.array(self.accepted), self.converged, found.args[0])

    def _run(self, others: Sequence[Floats]) -> Floats:
        """Trace every profile, and restart those that another branch carries further. Return the ends."""
        ends = np.tile(self.optimum.point, (len(self.targets), 1))
        starts = dict.fromkeys(range(len(self.targets)), self.optimum)
        for _ in range(_MAX_RESTARTS):
            before = (ends - self.optimum.point)[self.held]
            self._trace_all(starts, ends)
            # An end at a discontinuity is above the threshold, so it is always restarted. Stop once no end moves.
            stayed = np.allclose((ends - self.optimum.point)[self.held], before, rtol=1e-4, atol=0)
            if (stayed and before.any()) or not (starts := self._find_restarts(ends, others)):
                break
        else:
            self.converged[list(starts)] = False
        return ends

    def _maximise(self, starts: Floats, held: Bools) -> OptimizeResult:
        return maximise_batch(self.objective, starts, held, kinked=self.kinked, tolerance=1e-8, max_steps=80)

    def _profile(self, points: Sequence[Floats], targets: Sequence[int]) -> OptimizeResult:
        """Maximise from each point with its target's coordinate held, and record what lies within the region."""
        found = self._maximise(np.array(points), self.held[list(targets)])
        if found.value.max() > self.optimum.value + _HIGHER and not self.allow_higher:
            raise _HigherPointFound(found.point[found.value.argmax()])
        self.accepted.extend(found.point[found.value > self.threshold - _TOLERANCE])
        return found

    def _trace_all(self, starts: dict[int, OptimizeResult], ends: Floats) -> None:
        """Advance the traces in step, so that they share each maximisation, and write their ends into `ends`."""
        traces = {target: self._trace(target, start) for target, start in starts.items()}
        replies: dict[int, OptimizeResult | None] = dict.fromkeys(traces)
        while replies:
            asked = {}
            for target, reply in replies.items():
                try:
                    asked[target] = next(traces[target]) if reply is None else traces[target].send(reply)
                except StopIteration as stop:
                    ends[target] = stop.value
            if not asked:
                return
            found = self._profile(list(asked.values()), list(asked))
            replies = {target: found.select(row) for row, target in enumerate(asked)}

    def _find_restarts(self, ends: Floats, others: Sequence[Floats]) -> dict[int, OptimizeResult]:
        """Return a new start for each target whose end another branch of constrained maxima passes.

        A trace follows one branch, so others are sought from every kind of point that is known.
        """
        points, targets, accepted = [], [], np.array([*self.accepted, *others])
        _, low, high = self.objective
        is_open = [ends[target, axis] in (low[axis], high[axis]) for target, (axis, _) in enumerate(self.targets)]
        # Where one parameter is unbounded, others often cease to matter, and so are unbounded too.
        open_targets = itertools.compress(self.targets, is_open)
        remote = [accepted[np.argmax(side * accepted[:, axis])] for axis, side in open_targets]
        for target, (axis, side) in enumerate(self.targets):
            if is_open[target]:
                continue
            beyond = accepted[side * (accepted[:, axis] - ends[target, axis]) > 1e-6]
            tried = list(beyond[np.argsort(-side * beyond[:, axis])[: 1 + len(others)]])
            if not (self.held[target] | (low == high)).all():
                fresh = (self.optimum.point, *others, *remote)
                tried += [np.where(self.held[target], ends[target], start) for start in fresh]
            points += tried
            targets += [target] * len(tried)
        starts: dict[int, OptimizeResult] = {}
        if points:
            found = self._profile(points, targets)
            for row in np.flatnonzero(found.value > self.threshold + _HIGHER):
                axis, side = self.targets[target := targets[row]]
                if target not in starts or side * (found.point[row, axis] - starts[target].point[axis]) > 0:
                    starts[target] = found.select(row)
        return starts

    def _trace(self, target: int, inside: OptimizeResult) -> Trace:
        """Step outwards until the profile is below the threshold, and close in on the crossing."""
        axis, side = self.targets[target]
        limit = float((self.objective.high if side > 0 else self.objective.low)[axis])
        last, outside, longest = inside, None, 0.5
        self.converged[target] = True
        for _ in range(_MAX_POINTS):
            here = float(inside.point[axis])
            if here == limit:
                break
            tangent = self._tangent(target, inside)
            ahead = side * (self._predict_crossing(target, last, tangent if last is inside else None) - here)
            gap = math.inf if outside is None else abs(outside - here)
            travelled = abs(here - float(self.optimum.point[axis]))
            if retry := gap < 1e-5 * travelled + 1e-9:  # a discontinuity, or a start that was too far off
                ahead = gap
            elif not 0 < ahead < gap:
                ahead = gap / 2
            steepest = float(np.abs(tangent).max())
            if steepest > _MAX_TANGENT and min(ahead, longest) * steepest > 8 * longest:
                tangent, steepest = self.held[target].astype(float), 64  # at a kink it would allow only tiny steps
            ahead = min(ahead, longest, 8 * longest / steepest)
            start = inside.point + side * ahead * tangent
            start[axis] = limit if ahead >= abs(limit - here) else here + side * ahead
            last = yield start
            excess = float(last.value) - self.threshold
            if abs(excess) < _TOLERANCE or (retry and excess < 0):
                if not last.converged and math.isfinite(excess):  # the profile may be higher: go on to see
                    higher = self._maximise(last.point[None], self.held[target]).value[0]
                    self.converged[target] = higher < self.threshold + NEGLIGIBLE_EXCESS
                return last.point if abs(excess) < _TOLERANCE else inside.point
            if excess < 0:
                outside = float(last.point[axis])
                continue
            if outside is None and ahead >= 4 and abs(last.value - inside.value) < 1e-4 * excess:
                return np.where(np.arange(len(start)) == axis, limit, last.point)  # the profile has levelled off
            inside, longest = last, max(longest, 2 * ahead)
            if retry or (outside is not None and gap < 1e-3 * longest and excess > 0.05):
                outside = None
        self.converged[target] = inside.point[axis] == limit or inside.value < self.threshold + NEGLIGIBLE_EXCESS
        if outside is None:  # the threshold was never crossed, so the bound is open
            return np.where(np.arange(len(inside.point)) == axis, limit, inside.point)
        return inside.point

    def _tangent(self, target: int, at: OptimizeResult) -> Floats:
        """Return how the constrained maximum moves for a unit step in the target's coordinate."""
        axis = self.targets[target][0]
        free = ~self.held[target] & (at.point > self.objective.low) & (at.point < self.objective.high)
        free &= ~(self.kinked & (np.abs(at.gradient) > 0.01 * np.sqrt(np.abs(np.diag(at.hessian)))))  # stay on a kink
        curvature, vectors = np.linalg.eigh(restrict_matrices(-at.hessian, free))
        tangent: Floats = vectors @ ((at.hessian[axis] * free) @ vectors / (np.abs(curvature) + 1e-7)) * free
        tangent[axis] = 1
        return tangent

    def _predict_crossing(self, target: int, at: OptimizeResult, tangent: Floats | None) -> float:
        """Predict where the profile meets the threshold, by a Newton step on the nearly linear root of its fall."""
        axis, side = self.targets[target]
        fall, slope = float(self.optimum.value - at.value), -side * float(at.gradient[axis])
        if not math.isfinite(fall):
            return math.nan
        if fall > 1e-3 and slope > 0:
            distance = 2 * (math.sqrt(fall * self.drop) - fall) / slope
        elif tangent is not None:
            curvature, room = max(-float(tangent @ at.hessian @ tangent), 0), self.drop - fall
            distance = 2 * room / max(slope + math.sqrt(slope**2 + 2 * curvature * max(room, 0)), 1e-300)
        else:
            return math.nan
        return float(at.point[axis]) + side * distance
