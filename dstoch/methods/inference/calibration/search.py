"""The stages of a calibration, from the starts to the intervals."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError
from dstoch.methods.inference import joint
from dstoch.methods.inference.calibration import profiles, scoring
from dstoch.methods.inference.calibration.approximation import (
    Approximation,
    ApproximationSettings,
    Method,
    ascend,
    usual_gain,
)
from dstoch.methods.inference.calibration.moment_matching import RUNS, approach
from dstoch.methods.inference.calibration.queries import Evaluation, Query, Search, T, either_side, logliks, together
from dstoch.methods.inference.calibration.scoring import Peak, climb
from dstoch.methods.inference.patterns import Pattern

PILOT_RUNS = 1000
MAX_RUNS = 100_000
APPROACH, SCORING, APPROXIMATION = range(3)  # the stages of a trace
_NOISE, _PROFILE_NOISE = 0.4, 0.12  # of a gradient along a whitened axis, at which the numbers of runs aim
_HOPELESS = 10.0  # a start whose log likelihood is this far below the best is not refined
_BETTER = 0.5  # a profile that finds this much more log likelihood begins another round
FLAT_LOGLIK = 0.05  # a smaller fall in log likelihood is none
_ROUNDS = 3
_WIDER = math.sqrt(2)


class CalibrationOptions(NamedTuple):
    """What the user may override. None is chosen from the problem."""

    method: Method
    starts: int
    confidence: float
    runs: int | None
    gain: float | None
    perturbation: float
    tolerance: float
    max_iterations: int


class SearchState(NamedTuple):
    """What goes with a wave of probes: the kernels to use, and how far the search has come."""

    smoothing: Sequence[joint.Smoothing]
    name: str
    fraction: float
    point: Floats


Ask = Callable[[list[Query], SearchState], Sequence[Evaluation]]


@dataclass
class StartResult:
    """`trace` has each point with its log likelihood and stage. `loglik` is on random numbers that all starts share."""

    trace: list[tuple[Floats, float, int]]
    peak: Peak
    approximation: Approximation | None = None
    loglik: float = -math.inf

    @property
    def end(self) -> Floats:
        return self.approximation.point if self.approximation else self.peak.point


@dataclass
class Calibration:
    """Points are in the coordinates of `UnboundedTransform`. `sides` has each parameter's lower and upper one."""

    peak: Peak
    error: Floats  # Monte Carlo standard error of the point
    converged: bool
    starts: list[StartResult]
    disagreeing: list[int]
    settings: ApproximationSettings
    profile_runs: int
    sides: list[tuple[profiles.ProfileLimit, profiles.ProfileLimit]] = field(default_factory=list)
    limits: Floats = field(default_factory=lambda: np.empty((0, 2)))
    smoothing_bias: Floats = field(default_factory=lambda: np.empty(0))
    on_bound: Floats = field(default_factory=lambda: np.empty(0))  # -1 or 1, for the lower or the upper one
    fresh: Evaluation = field(default_factory=lambda: Evaluation(np.nan))
    support: Floats | None = None  # of each observation, among as few runs as the search had

    @property
    def fresh_runs(self) -> int:
        return 32 * self.settings.runs

    @property
    def point(self) -> Floats:
        """The peak, except that a search only ever nears a bound, and a profile may have come nearer."""
        nearer = [pair[int(side > 0)].points[-1] for pair, side in zip(self.sides, self.on_bound, strict=True) if side]
        return max([self.peak[:2], *nearer], key=lambda point: point[1])[0]


class Calibrator:
    """Every choice depends on simulated numbers alone, so the same scores always give the same search."""

    def __init__(
        self, patterns: Sequence[Pattern], start: Floats, choices: CalibrationOptions, seed: int, ask: Ask
    ) -> None:
        self._patterns, self._start, self._choices, self._seed, self._ask = patterns, start, choices, seed, ask
        self._smoothing: Sequence[joint.Smoothing] = [joint.initial_smoothing(pattern) for pattern in patterns]
        self._best: Callable[[], Floats] | None = None  # until there is one, the latest probe is shown
        self._fraction = 0.0

    def run(self) -> Calibration:
        starts = self._rough_peaks()
        settings, profile_runs = self._tune(max(starts, key=lambda start: start.peak.loglik).peak)
        self._refine(starts, settings, first=0)
        for round_ in range(1, _ROUNDS + 1):
            found = self._pooled(starts, settings, profile_runs)
            self._profile(found)
            point, loglik = max((p for pair in found.sides for side in pair for p in side.points), key=lambda p: p[1])
            if loglik < found.peak.loglik + _BETTER:
                break
            found.converged = False
            if round_ < _ROUNDS:
                starts.append(StartResult([(point, loglik, APPROACH)], found.peak._replace(point=point, loglik=loglik)))
                self._refine(starts[-1:], settings, first=len(starts) - 1)
        self._finish(found)
        return found

    def _drive(self, search: Search[T], name: str, until: float) -> T:
        """Nobody knows how many waves a stage needs, so each takes a share of what is left of it."""
        try:
            probes = next(search)
            while True:
                self._fraction += max(until - self._fraction, 0) / 25
                probes = search.send(self._once(probes, name))
        except StopIteration as end:
            self._fraction, result = max(until, self._fraction), end.value
            return result  # type: ignore[no-any-return]

    def _once(self, probes: list[Query], name: str) -> Sequence[Evaluation]:
        point = self._best() if self._best else probes[0].point
        return self._ask(probes, SearchState(self._smoothing, name, self._fraction, point))

    def _rng(self, purpose: int, number: int) -> np.random.Generator:
        return np.random.Generator(np.random.Philox([self._seed, purpose, number]))

    def _rough_peaks(self) -> list[StartResult]:
        if fault := self._once([Query(self._start, "approach", RUNS)], "approaching")[0].fault:
            raise InputError(f"the model cannot be simulated there. {fault}", "start")
        starts = self._drive(together([self._rough_peak(n) for n in range(self._choices.starts)]), "approaching", 0.1)
        if not any(start.peak.loglik > -math.inf for start in starts):
            raise InputError("the readings are impossible wherever the search went. Check the model and the start.")
        return starts

    def _rough_peak(self, number: int) -> Search[StartResult]:
        """The other starts lie a factor of e from the user's in every parameter, or as far as the model can go."""
        offset = self._rng(0, number).choice([-1.0, 1.0], len(self._start)) * (number > 0)
        for share in (1, 0.5, 0.1, 0):
            (score,) = yield [Query(self._start + share * offset, "approach", RUNS)]
            if not score.fault:
                break
        path = yield from approach(self._start + share * offset, self._patterns)
        axes, runs = scoring.FIRST_AXIS * np.eye(len(offset)), min(self._choices.runs or PILOT_RUNS, PILOT_RUNS)
        peak = yield from climb([path[-1], path[0]], axes, self._patterns, "pilot", runs, 40)
        trace = [(point, np.nan, APPROACH) for point in path] + [(*step, SCORING) for step in peak.path]
        return StartResult(trace, peak)

    def _tune(self, peak: Peak) -> tuple[ApproximationSettings, int]:
        """Choose the kernels, and the numbers of runs from the noise that the gradient has."""
        choices, self._best = self._choices, lambda: peak.point
        (score,) = self._once([Query(peak.point, "pilot", 4 * PILOT_RUNS, "smoothing")], "tuning")
        if score.smoothing:
            self._smoothing = [joint.Smoothing(*part) for part in score.smoothing]  # type: ignore[arg-type]
        noise = self._drive(scoring.gradient_noise(peak, PILOT_RUNS), "tuning", 0.12)

        def runs_for(wanted: float, least: int, most: int) -> int:
            return min(max(PILOT_RUNS * math.ceil(min(noise / wanted, 1e3) ** 2), least), most)

        runs = choices.runs or runs_for(_NOISE, PILOT_RUNS, MAX_RUNS)
        if runs > PILOT_RUNS:  # rare counts are smoothed while runs are few, so their noise falls slowly at first
            noise = self._drive(scoring.gradient_noise(peak, runs), "tuning", 0.14) * math.sqrt(runs / PILOT_RUNS)
            runs = choices.runs or runs_for(_NOISE, runs, MAX_RUNS)
        gain = choices.gain or usual_gain(choices.method, len(peak.point))
        settings = ApproximationSettings(
            choices.method, gain, choices.perturbation, runs, choices.tolerance, choices.max_iterations
        )
        return settings, runs_for(_PROFILE_NOISE, 2 * runs, 12 * runs)

    def _refine(self, starts: list[StartResult], settings: ApproximationSettings, first: int) -> None:
        def rescored(start: StartResult) -> Search[None]:
            peak = yield from climb([start.peak.point], start.peak.axes, self._patterns, "pilot", 2 * settings.runs, 10)
            start.trace += [(*step, SCORING) for step in peak.path]
            start.peak = yield from scoring.shortened(peak, "pilot", 2 * settings.runs)

        self._drive(together(list(map(rescored, starts))), "scoring", 0.2)
        best = max(start.peak.loglik for start in starts)
        hopeful = {n: start for n, start in enumerate(starts, first) if start.peak.loglik >= best - _HOPELESS}
        paths: dict[int, list[tuple[Floats, float]]] = {number: [] for number in hopeful}
        leader = max(hopeful, key=lambda number: hopeful[number].peak.loglik)
        self._best = lambda: paths[leader][-1][0] if paths[leader] else hopeful[leader].peak.point
        # The starts are pooled, so each may be less precise.
        settings = settings._replace(tolerance=settings.tolerance * math.sqrt(len(hopeful)))
        searches = [ascend(s.peak, settings, f"start {n}", self._rng(1, n), paths[n]) for n, s in hopeful.items()]
        for start, approximation in zip(
            hopeful.values(), self._drive(together(searches), settings.method, 0.6), strict=True
        ):
            start.approximation = approximation
            start.trace += [(*step, APPROXIMATION) for step in approximation.path]

    def _pooled(self, starts: list[StartResult], settings: ApproximationSettings, runs: int) -> Calibration:
        """Average the starts that ended where the best did, unless the ground between them is lower."""

        def score(points: list[Floats]) -> Floats:
            return self._drive(logliks(points, profiles.DRAW, runs), "comparing the starts", 0.6)

        for start, loglik in zip(starts, score([start.end for start in starts]), strict=True):
            start.loglik = loglik
        best = max(starts, key=lambda start: start.loglik)
        others = [start for start in starts if start.loglik > -math.inf]
        between = score([(start.end + best.end) / 2 for start in others]) if others else np.empty(0)
        near = [s for s, middle in zip(others, between, strict=True) if min(s.loglik, middle) > best.loglik - _BETTER]
        disagreeing = [n for n, start in enumerate(starts) if not any(start is other for other in near)]
        approximations = [start.approximation for start in near if start.approximation] or [
            Approximation(best.end, best.peak.axes * np.nan, False, [])
        ]
        points = [np.mean([approximation.point for approximation in approximations], axis=0), best.end, best.peak.point]
        values = score(points)
        chosen = int(np.argmax(values - [0, _BETTER / 3, _BETTER]))
        if values[chosen] == -math.inf:
            raise InputError("the search ended where the model can only sometimes be simulated. Narrow the bounds.")
        variance = np.mean([np.diag(approximation.covariance) for approximation in approximations], axis=0)
        if len(approximations) > 1:
            variance = np.maximum(
                variance, np.var([approximation.point for approximation in approximations], axis=0, ddof=1)
            )
        error = np.sqrt(variance / (len(approximations) if chosen == 0 else 1))
        peak = Peak(points[chosen], float(values[chosen]), best.peak.axes, [])
        converged = any(approximation.converged for approximation in approximations)
        return Calibration(peak, error, converged, starts, disagreeing, settings, runs)

    def _profile(self, found: Calibration) -> None:
        """Widen each interval to every point that any profile or start accepts: a profile can lose its ridge."""
        peak, critical = found.peak, NormalDist().inv_cdf(0.5 + self._choices.confidence / 2)
        self._best = lambda: peak.point
        runs = profiles.ProfileRuns(2 * found.settings.runs, found.profile_runs)
        ways = [(index, sign) for index in range(len(peak.point)) for sign in (-1, 1)]

        def side(origin: Peak, index: int, sign: int) -> Search[profiles.ProfileLimit]:
            return profiles.follow(origin, index, sign, self._start[index], critical, self._patterns, runs, peak.loglik)

        sides = self._drive(together([side(peak, *way) for way in ways]), "profiling", 0.97)
        rivals = [s.peak._replace(point=s.end, loglik=s.loglik) for s in found.starts]
        rivals = [rival for rival in rivals if rival.loglik >= peak.loglik - critical**2 / 2]
        for number, (index, sign) in enumerate(ways):
            # Another maximum that the readings allow, beyond a valley, has slopes of its own.
            beyond = [rival for rival in rivals if sign * rival.point[index] > sign * sides[number].limit]
            if beyond:
                farthest = beyond[int(np.argmax([sign * rival.point[index] for rival in beyond]))]
                further = self._drive(side(farthest, index, sign), "profiling", 0.97)
                sides[number] = further._replace(points=[*sides[number].points, farthest[:2], *further.points])
        found.sides = list(zip(sides[::2], sides[1::2], strict=True))
        seen = [point for side in sides for point in side.points] + [(s.end, s.loglik) for s in found.starts]
        accepted = [peak.point, *(point for point, loglik in seen if loglik >= peak.loglik - critical**2 / 2)]
        reached = np.vstack([*accepted, *np.reshape([side.limit for side in sides], (-1, 2)).T])
        found.limits = np.column_stack([reached.min(axis=0), reached.max(axis=0)])
        found.on_bound = np.array([_bound_reached(peak, *pair) for pair in found.sides])

    def _finish(self, found: Calibration) -> None:
        """Score the estimate afresh, and see how far it moves when the kernel's variance, and so its bias, doubles."""
        peak, runs = found.peak, found.profile_runs
        sides = either_side(peak.point, scoring.DIFFERENCE * peak.axes)
        probes = [Query(side, "bias", runs, widening=widening) for widening in (_WIDER, 1.0) for side in sides]
        probes += [Query(found.point, "fresh", found.settings.runs, "support")]
        probes += [Query(found.point, "fresh", found.fresh_runs, "error")]
        *scores, few, found.fresh = self._once(probes, "checking")
        found.support = few.support
        with np.errstate(invalid="ignore"):
            wide, usual = np.reshape([score.loglik for score in scores], (2, -1))
            change = (wide - usual)[::2] - (wide - usual)[1::2]
        found.smoothing_bias = peak.axes @ np.where(np.isfinite(change), change, 0) / (2 * scoring.DIFFERENCE)


def _bound_reached(peak: Peak, lower: profiles.ProfileLimit, upper: profiles.ProfileLimit) -> float:
    """Return -1 or 1 if the likelihood stays at its maximum all the way to one end of the range, but not the other."""
    flat = [math.isinf(side.limit) and side.points[-1][1] > peak.loglik - FLAT_LOGLIK for side in (lower, upper)]
    return 0.0 if math.isinf(lower.limit) and math.isinf(upper.limit) else float(flat[1] - flat[0])
