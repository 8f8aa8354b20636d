"""The search for the ends of profile-likelihood intervals.

It traces each profile outwards from the maximum, by predictor and corrector steps, until it falls to a threshold.
"""

import itertools
import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dstoch.core.arrays import Bools, Floats
from dstoch.fitting.trust_region import Objective, OptimizeResult, maximise_batch, restrict_matrices

NEGLIGIBLE_EXCESS = 0.01  # in log likelihood: a point that is no further above the threshold will do as a bound
_TOLERANCE = 1e-6  # in log likelihood: a search aims to come this close to the threshold
_HIGHER = 1e-4  # in log likelihood: more than the optimiser's tolerance explains
_MAX_POINTS, _MAX_RESTARTS = 150, 8
_MAX_TANGENT = 400.0  # a steeper tangent is taken for a kink

# A trace yields a start and is sent the constrained maximum found from it, so all traces can be maximised in one batch.
Trace = Generator[Floats, OptimizeResult, Floats]


class ProfileEnds(NamedTuple):
    """The farthest point of the likelihood region for each target, or else a point `higher` than the maximum."""

    ends: Floats
    visited: Floats  # every point of the region that was evaluated
    converged: Bools  # for each end; one that has not converged is no bound
    higher: Floats | None = None


class _HigherPointFound(Exception):
    """The search met a point above the supposed maximum, which is this exception's argument."""


def find_profile_ends(
    objective: Objective,
    optimum: OptimizeResult,
    drop: float,
    targets: Sequence[tuple[int, int]],
    *,
    others: Sequence[Floats] = (),
    kinked: Bools | bool = False,
    allow_higher: bool = False,
) -> ProfileEnds:
    """Find how far each target can go before the profile of the objective has fallen by `drop`.

    A target is the index of a coordinate and a direction, -1 or 1. An end at a bound of the objective is open. `others`
    are further local maxima, and `kinked` is as for `maximise_batch`. With `allow_higher`, a point above `optimum` is
    just a point of the region, as it must be where the likelihood has singularities.
    """
    search = _ProfileSearch(objective, optimum, drop, targets, kinked, allow_higher)
    try:
        return ProfileEnds(search.run(others), np.array(search.accepted), search.converged)
    except _HigherPointFound as found:
        return ProfileEnds(np.empty(0), np.array(search.accepted), search.converged, found.args[0])


@dataclass
class _ProfileSearch:
    """The state of one call of `find_profile_ends`. `accepted` collects the points found within the region."""

    objective: Objective
    optimum: OptimizeResult
    drop: float
    targets: Sequence[tuple[int, int]]
    kinked: Bools | bool
    allow_higher: bool

    def __post_init__(self) -> None:
        self.threshold = float(self.optimum.value) - self.drop
        self.held = np.eye(len(self.optimum.point), dtype=bool)[[axis for axis, _ in self.targets]]
        self.accepted, self.converged = [self.optimum.point], np.ones(len(self.targets), bool)

    def run(self, others: Sequence[Floats]) -> Floats:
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
        is_open = [
            ends[target, axis] in (self.objective.low[axis], self.objective.high[axis])
            for target, (axis, _) in enumerate(self.targets)
        ]
        # Where one parameter is unbounded, others often cease to matter, and so are unbounded too.
        remote = [
            accepted[np.argmax(side * accepted[:, axis])] for axis, side in itertools.compress(self.targets, is_open)
        ]
        for target, (axis, side) in enumerate(self.targets):
            if is_open[target]:
                continue
            beyond = accepted[side * (accepted[:, axis] - ends[target, axis]) > 1e-6]
            tried = list(beyond[np.argsort(-side * beyond[:, axis])[: 1 + len(others)]])
            if not (self.held[target] | (self.objective.low == self.objective.high)).all():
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
