"""Walk the ridges of a log likelihood, to the ends of the region in which it stays above a level."""

import itertools
import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dstoch.core.arrays import Bools, Floats
from dstoch.fitting.trust_region import Objective, OptimizeResult, maximise_batch, restrict_matrices

NEGLIGIBLE_EXCESS = 0.01  # in log likelihood: a point that is no further above the threshold will do as a bound
_CLOSE = 1e-6  # in log likelihood: a search aims to come this close to the threshold
_HIGHER = 1e-4  # in log likelihood: more than the optimiser's tolerance explains
_MAX_POINTS, _MAX_RESTARTS = 150, 8
_STEEPEST = 400.0  # a steeper tangent is taken for a kink

# A trace yields a start and is sent the constrained maximum found from it, so all traces can be maximised in one batch.
Walk = Generator[Floats, OptimizeResult, Floats]


class ProfileEnds(NamedTuple):
    """The farthest point of the region for each goal, or else a point higher than the maximum."""

    ends: Floats
    visited: Floats  # every point of the region that was evaluated
    converged: Bools  # for each end; one that has not converged is no bound
    higher: Floats | None = None


class _HigherPointFound(Exception):
    pass


def find_profile_ends(
    surface: Objective,
    top: OptimizeResult,
    drop: float,
    goals: Sequence[tuple[int, int]],
    *,
    others: Sequence[Floats] = (),
    rough: Bools | bool = False,
    rising: bool = False,
) -> ProfileEnds:
    """Find how far each goal, a coordinate and a direction of -1 or 1, can go while the surface falls by `drop`.

    An end on the wall of the box is open. `others` are further local maxima, and `rough` is as for `maximise_batch`.
    With `rising`, a point above `top` is just a point of the region, as it must be where the surface has spikes.
    """
    search = _ProfileSearch(surface, top, drop, goals, rough, rising)
    try:
        return ProfileEnds(search.run(others), np.array(search.accepted), search.converged)
    except _HigherPointFound as found:
        return ProfileEnds(np.empty((0, len(top.point))), np.array(search.accepted), search.converged, found.args[0])


@dataclass
class _ProfileSearch:
    objective: Objective
    top: OptimizeResult
    drop: float
    goals: Sequence[tuple[int, int]]
    rough: Bools | bool
    rising: bool

    def __post_init__(self) -> None:
        self.level = float(self.top.value) - self.drop
        self.held = np.eye(len(self.top.point), dtype=bool)[[axis for axis, _ in self.goals]]
        self.accepted, self.converged = [self.top.point], np.ones(len(self.goals), bool)

    def run(self, others: Sequence[Floats]) -> Floats:
        ends = np.tile(self.top.point, (len(self.goals), 1))
        starts = dict.fromkeys(range(len(self.goals)), self.top)
        for _ in range(_MAX_RESTARTS):
            before = (ends - self.top.point)[self.held]
            self._walk_together(starts, ends)
            # An end at a discontinuity is above the threshold, so it is always restarted. Stop once no end moves.
            stayed = np.allclose((ends - self.top.point)[self.held], before, rtol=1e-4, atol=0)
            if (stayed and before.any()) or not (starts := self._overtaken(ends, others)):
                break
        else:
            self.converged[list(starts)] = False
        return ends

    def _maximise(self, starts: Floats, held: Bools) -> OptimizeResult:
        return maximise_batch(self.objective, starts, held, rough=self.rough, tolerance=1e-8, most_steps=80)

    def _profile(self, points: Sequence[Floats], goals: Sequence[int]) -> OptimizeResult:
        found = self._maximise(np.array(points), self.held[list(goals)])
        if found.value.max() > self.top.value + _HIGHER and not self.rising:
            raise _HigherPointFound(found.point[found.value.argmax()])
        self.accepted.extend(found.point[found.value > self.level - _CLOSE])
        return found

    def _walk_together(self, starts: dict[int, OptimizeResult], ends: Floats) -> None:
        walks = {goal: self._walk(goal, start) for goal, start in starts.items()}
        replies: dict[int, OptimizeResult | None] = dict.fromkeys(walks)
        while replies:
            asked = {}
            for goal, reply in replies.items():
                try:
                    asked[goal] = next(walks[goal]) if reply is None else walks[goal].send(reply)
                except StopIteration as stop:
                    ends[goal] = stop.value
            if not asked:
                return
            found = self._profile(list(asked.values()), list(asked))
            replies = {goal: found.pick(row) for row, goal in enumerate(asked)}

    def _overtaken(self, ends: Floats, others: Sequence[Floats]) -> dict[int, OptimizeResult]:
        """A walk keeps to one ridge. Look for another that goes farther, from every kind of point that is known."""
        points, goals, accepted = [], [], np.array([*self.accepted, *others])
        is_open = [
            ends[goal, axis] in (self.objective.low[axis], self.objective.high[axis])
            for goal, (axis, _) in enumerate(self.goals)
        ]
        # Where one parameter is unbounded, others often cease to matter, and so are unbounded too.
        remote = [
            accepted[np.argmax(side * accepted[:, axis])] for axis, side in itertools.compress(self.goals, is_open)
        ]
        for goal, (axis, side) in enumerate(self.goals):
            if is_open[goal]:
                continue
            beyond = accepted[side * (accepted[:, axis] - ends[goal, axis]) > 1e-6]
            tried = list(beyond[np.argsort(-side * beyond[:, axis])[: 1 + len(others)]])
            if not (self.held[goal] | (self.objective.low == self.objective.high)).all():
                tried += [np.where(self.held[goal], ends[goal], start) for start in (self.top.point, *others, *remote)]
            points += tried
            goals += [goal] * len(tried)
        starts: dict[int, OptimizeResult] = {}
        if points:
            found = self._profile(points, goals)
            for row in np.flatnonzero(found.value > self.level + _HIGHER):
                axis, side = self.goals[goal := goals[row]]
                if goal not in starts or side * (found.point[row, axis] - starts[goal].point[axis]) > 0:
                    starts[goal] = found.pick(row)
        return starts

    def _walk(self, goal: int, inside: OptimizeResult) -> Walk:
        """Step outwards until the profile is below the level, and close in on the crossing."""
        axis, side = self.goals[goal]
        wall = float((self.objective.high if side > 0 else self.objective.low)[axis])
        last, outside, longest = inside, None, 0.5
        self.converged[goal] = True
        for _ in range(_MAX_POINTS):
            here = float(inside.point[axis])
            if here == wall:
                break
            tangent = self._tangent(goal, inside)
            ahead = side * (self._crossing(goal, last, tangent if last is inside else None) - here)
            gap = math.inf if outside is None else abs(outside - here)
            walked = abs(here - float(self.top.point[axis]))
            if retry := gap < 1e-5 * walked + 1e-9:  # a discontinuity, or a start that was too far off
                ahead = gap
            elif not 0 < ahead < gap:
                ahead = gap / 2
            steepest = float(np.abs(tangent).max())
            if steepest > _STEEPEST and min(ahead, longest) * steepest > 8 * longest:
                tangent, steepest = self.held[goal].astype(float), 64  # at a kink it would allow only tiny steps
            ahead = min(ahead, longest, 8 * longest / steepest)
            start = inside.point + side * ahead * tangent
            start[axis] = wall if ahead >= abs(wall - here) else here + side * ahead
            last = yield start
            excess = float(last.value) - self.level
            if abs(excess) < _CLOSE or (retry and excess < 0):
                if not last.settled and math.isfinite(excess):  # the profile may be higher than it seems: go on to see
                    higher = self._maximise(last.point[None], self.held[goal]).value[0]
                    self.converged[goal] = higher < self.level + NEGLIGIBLE_EXCESS
                return last.point if abs(excess) < _CLOSE else inside.point
            if excess < 0:
                outside = float(last.point[axis])
                continue
            if outside is None and ahead >= 4 and abs(last.value - inside.value) < 1e-4 * excess:
                return np.where(np.arange(len(start)) == axis, wall, last.point)  # the profile has levelled off
            inside, longest = last, max(longest, 2 * ahead)
            if retry or (outside is not None and gap < 1e-3 * longest and excess > 0.05):
                outside = None
        self.converged[goal] = inside.point[axis] == wall or inside.value < self.level + NEGLIGIBLE_EXCESS
        if outside is None:  # the threshold was never crossed, so the bound is open
            return np.where(np.arange(len(inside.point)) == axis, wall, inside.point)
        return inside.point

    def _tangent(self, goal: int, at: OptimizeResult) -> Floats:
        """Return the direction of the ridge, for a unit step in the goal's coordinate."""
        axis = self.goals[goal][0]
        free = ~self.held[goal] & (at.point > self.objective.low) & (at.point < self.objective.high)
        free &= ~(self.rough & (np.abs(at.gradient) > 0.01 * np.sqrt(np.abs(np.diag(at.hessian)))))  # stay on a kink
        curvature, axes = np.linalg.eigh(restrict_matrices(-at.hessian, free))
        tangent: Floats = axes @ ((at.hessian[axis] * free) @ axes / (np.abs(curvature) + 1e-7)) * free
        tangent[axis] = 1
        return tangent

    def _crossing(self, goal: int, at: OptimizeResult, tangent: Floats | None) -> float:
        """Foresee where the profile meets the level, by a Newton step on the nearly linear root of its fall."""
        axis, side = self.goals[goal]
        fall, slope = float(self.top.value - at.value), -side * float(at.gradient[axis])
        if not math.isfinite(fall):
            return math.nan
        if fall > 1e-3 and slope > 0:
            distance = 2 * (math.sqrt(fall * self.drop) - fall) / slope
        elif tangent is not None:
            bend, room = max(-float(tangent @ at.hessian @ tangent), 0), self.drop - fall
            distance = 2 * room / max(slope + math.sqrt(slope**2 + 2 * bend * max(room, 0)), 1e-300)
        else:
            return math.nan
        return float(at.point[axis]) + side * distance
