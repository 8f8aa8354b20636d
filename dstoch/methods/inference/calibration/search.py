"""Run the stages of a calibration, from the starts to the intervals."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError
from dstoch.methods.inference import joint
from dstoch.methods.inference.calibration import maximum, profiles
from dstoch.methods.inference.calibration.maximum import Approximation, ApproximationSettings, Peak, fisher_scoring
from dstoch.methods.inference.calibration.queries import Evaluation, Query, Search, T, either_side, logliks, together
from dstoch.methods.inference.patterns import Pattern

PILOT_RUNS = 1000
MAX_RUNS = 100_000
MATCHING, SCORING, APPROXIMATION = range(3)  # the stages of a trace
_NOISE, _PROFILE_NOISE = 0.4, 0.12  # of a gradient along a whitened axis, at which the numbers of runs aim
_FAR_BELOW = 10.0  # a start whose log likelihood is this far below the best is not refined
_BETTER = 0.5  # a profile that finds this much more log likelihood begins another round
FLAT_LOGLIK = 0.05  # a smaller fall in log likelihood counts as none
_MAX_ROUNDS = 3
_WIDER = math.sqrt(2)


class CalibrationOptions(NamedTuple):
    """The user's options for a calibration. Those that are None are chosen from the problem."""

    method: maximum.Method
    starts: int
    confidence: float
    runs: int | None
    gain: float | None
    perturbation: float
    tolerance: float
    max_iterations: int


class SearchState(NamedTuple):
    """What goes with a batch of queries: the bandwidths to use, and the progress and estimate to show."""

    smoothing: Sequence[joint.Smoothing]
    name: str
    fraction: float
    point: Floats


Ask = Callable[[list[Query], SearchState], Sequence[Evaluation]]


@dataclass
class StartResult:
    """The search from one start.

    `trace` has each point with its log likelihood and stage. `loglik` is that of its end, on random numbers that all
    starts share.
    """

    trace: list[tuple[Floats, float, int]]
    peak: Peak
    approximation: Approximation | None = None
    loglik: float = -math.inf

    @property
    def end(self) -> Floats:
        return self.approximation.point if self.approximation else self.peak.point


@dataclass
class Calibration:
    """The result of a calibration, in unbounded coordinates.

    `sides` has the lower and the upper end of each parameter's profile, and `limits` its interval. `disagreeing`
    numbers the starts that ended elsewhere. `fresh` evaluates the estimate on random numbers that the search did not
    use.
    """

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
        """The estimate: the peak, or a higher point that a profile found nearer to a bound."""
        nearer = [pair[int(side > 0)].points[-1] for pair, side in zip(self.sides, self.on_bound, strict=True) if side]
        return max([self.peak[:2], *nearer], key=lambda point: point[1])[0]


class Calibrator:
    """One calibration, which gets its likelihoods from `ask`.

    Every choice depends on simulated numbers alone, so the same evaluations always give the same search. That is how a
    stored calibration resumes.
    """

    def __init__(
        self, patterns: Sequence[Pattern], start: Floats, options: CalibrationOptions, seed: int, ask: Ask
    ) -> None:
        self._patterns, self._start, self._options, self._seed, self._ask = patterns, start, options, seed, ask
        self._smoothing: Sequence[joint.Smoothing] = [joint.initial_smoothing(pattern) for pattern in patterns]
        self._best: Callable[[], Floats] | None = None  # until there is one, the latest query is shown
        self._fraction = 0.0

    def run(self) -> Calibration:
        """Find the maximum and its intervals. If a profile finds a clearly higher point, search again from there."""
        starts = self._rough_peaks()
        settings, profile_runs = self._tune(max(starts, key=lambda start: start.peak.loglik).peak)
        self._refine(starts, settings, first=0)
        for round_ in range(1, _MAX_ROUNDS + 1):
            found = self._pooled(starts, settings, profile_runs)
            self._profile(found)
            point, loglik = max((p for pair in found.sides for side in pair for p in side.points), key=lambda p: p[1])
            if loglik < found.peak.loglik + _BETTER:
                break
            found.converged = False
            if round_ < _MAX_ROUNDS:
                starts.append(StartResult([(point, loglik, MATCHING)], found.peak._replace(point=point, loglik=loglik)))
                self._refine(starts[-1:], settings, first=len(starts) - 1)
        self._finish(found)
        return found

    def _run_search(self, search: Search[T], name: str, until: float) -> T:
        """Answer a search's queries until it ends, while the progress nears the fraction `until`.

        The number of batches is not known beforehand, so each takes a share of the progress that is left.
        """
        try:
            queries = next(search)
            while True:
                self._fraction += max(until - self._fraction, 0) / 25
                queries = search.send(self._evaluate(queries, name))
        except StopIteration as end:
            self._fraction = max(until, self._fraction)
            return end.value  # type: ignore[no-any-return]

    def _evaluate(self, queries: list[Query], name: str) -> Sequence[Evaluation]:
        point = self._best() if self._best else queries[0].point
        return self._ask(queries, SearchState(self._smoothing, name, self._fraction, point))

    def _rng(self, purpose: int, number: int) -> np.random.Generator:
        return np.random.Generator(np.random.Philox([self._seed, purpose, number]))

    def _rough_peaks(self) -> list[StartResult]:
        """Bring every start near a maximum, by moment matching and Fisher scoring with few runs."""
        if fault := self._evaluate([Query(self._start, "approach", maximum.MATCHING_RUNS)], "approaching")[0].fault:
            raise InputError(f"the model cannot be simulated there. {fault}", "start")
        searches = [self._rough_peak(number) for number in range(self._options.starts)]
        starts = self._run_search(together(searches), "approaching", 0.1)
        if not any(start.peak.loglik > -math.inf for start in starts):
            raise InputError("the readings are impossible wherever the search went. Check the model and the start.")
        return starts

    def _rough_peak(self, number: int) -> Search[StartResult]:
        """Bring one start near a maximum.

        Start 0 is the user's. The others lie a factor of e from it in every parameter, or as far as the model can go.
        """
        offset = self._rng(0, number).choice([-1.0, 1.0], len(self._start)) if number else np.zeros(len(self._start))
        for share in (1, 0.5, 0.1, 0):
            (score,) = yield [Query(self._start + share * offset, "approach", maximum.MATCHING_RUNS)]
            if not score.fault:
                break
        path = yield from maximum.match_moments(self._start + share * offset, self._patterns)
        axes, runs = maximum.FIRST_AXIS * np.eye(len(offset)), min(self._options.runs or PILOT_RUNS, PILOT_RUNS)
        peak = yield from fisher_scoring([path[-1], path[0]], axes, self._patterns, "pilot", runs, 40)
        trace = [(point, np.nan, MATCHING) for point in path] + [(*step, SCORING) for step in peak.path]
        return StartResult(trace, peak)

    def _tune(self, peak: Peak) -> tuple[ApproximationSettings, int]:
        """Choose the kernels, and the numbers of runs from the noise that the gradient has."""
        options, self._best = self._options, lambda: peak.point
        (score,) = self._evaluate([Query(peak.point, "pilot", 4 * PILOT_RUNS, "smoothing")], "tuning")
        if score.smoothing:
            self._smoothing = [joint.Smoothing(*part) for part in score.smoothing]  # type: ignore[arg-type]
        noise = self._run_search(maximum.gradient_noise(peak, PILOT_RUNS), "tuning", 0.12)

        def runs_for(wanted: float, least: int, most: int) -> int:
            return min(max(PILOT_RUNS * math.ceil(min(noise / wanted, 1e3) ** 2), least), most)

        runs = options.runs or runs_for(_NOISE, PILOT_RUNS, MAX_RUNS)
        if runs > PILOT_RUNS:  # rare counts are smoothed while runs are few, so their noise falls slowly at first
            noise = self._run_search(maximum.gradient_noise(peak, runs), "tuning", 0.14) * math.sqrt(runs / PILOT_RUNS)
            runs = options.runs or runs_for(_NOISE, runs, MAX_RUNS)
        # The first gain of SPSA is smaller, because it spreads the gradient over all axes as noise.
        gain = options.gain or (0.3 if options.method == "fdsa" else min(0.3, 0.6 / (len(peak.point) + 1) ** 0.8))
        settings = ApproximationSettings(
            options.method, gain, options.perturbation, runs, options.tolerance, options.max_iterations
        )
        return settings, runs_for(_PROFILE_NOISE, 2 * runs, 12 * runs)

    def _refine(self, starts: list[StartResult], settings: ApproximationSettings, first: int) -> None:
        """Improve the starts by Fisher scoring with more runs, and the promising ones by stochastic approximation.

        Only the approximation's stopping rule decides whether a start has converged.
        """
        runs = 2 * settings.runs

        def rescored(start: StartResult) -> Search[None]:
            peak = yield from fisher_scoring([start.peak.point], start.peak.axes, self._patterns, "pilot", runs, 10)
            start.trace += [(*step, SCORING) for step in peak.path]
            start.peak = yield from maximum.shorten_axes(peak, "pilot", runs)

        self._run_search(together(list(map(rescored, starts))), "scoring", 0.2)
        best = max(start.peak.loglik for start in starts)
        promising = {n: start for n, start in enumerate(starts, first) if start.peak.loglik >= best - _FAR_BELOW}
        paths: dict[int, list[tuple[Floats, float]]] = {number: [] for number in promising}
        leader = max(promising, key=lambda number: promising[number].peak.loglik)
        self._best = lambda: paths[leader][-1][0] if paths[leader] else promising[leader].peak.point
        # The starts are pooled, so each may be less precise.
        settings = settings._replace(tolerance=settings.tolerance * math.sqrt(len(promising)))
        searches = [
            maximum.approximate_maximum(start.peak, settings, f"start {n}", self._rng(1, n), paths[n])
            for n, start in promising.items()
        ]
        ends = self._run_search(together(searches), settings.method, 0.6)
        for start, approximation in zip(promising.values(), ends, strict=True):
            start.approximation = approximation
            start.trace += [(*step, APPROXIMATION) for step in approximation.path]

    def _pooled(self, starts: list[StartResult], settings: ApproximationSettings, runs: int) -> Calibration:
        """Average the starts that ended at the best start's maximum, with no valley between them."""

        def score(points: list[Floats]) -> Floats:
            return self._run_search(logliks(points, profiles.DRAW, runs), "comparing the starts", 0.6)

        for start, loglik in zip(starts, score([start.end for start in starts]), strict=True):
            start.loglik = loglik
        best = max(starts, key=lambda start: start.loglik)
        others = [start for start in starts if start.loglik > -math.inf]
        between = score([(start.end + best.end) / 2 for start in others]) if others else np.empty(0)
        near = [s for s, middle in zip(others, between, strict=True) if min(s.loglik, middle) > best.loglik - _BETTER]
        disagreeing = [n for n, start in enumerate(starts) if not any(start is other for other in near)]
        unrefined = Approximation(best.end, best.peak.axes * np.nan, False, [])
        approximations = [start.approximation for start in near if start.approximation] or [unrefined]
        ends = [approximation.point for approximation in approximations]
        points = [np.mean(ends, axis=0), best.end, best.peak.point]
        values = score(points)
        chosen = int(np.argmax(values - [0, _BETTER / 3, _BETTER]))
        if values[chosen] == -math.inf:
            raise InputError("the search ended where the model can only sometimes be simulated. Narrow the bounds.")
        variance = np.mean([np.diag(approximation.covariance) for approximation in approximations], axis=0)
        if len(ends) > 1:
            variance = np.maximum(variance, np.var(ends, axis=0, ddof=1))
        error = np.sqrt(variance / (len(approximations) if chosen == 0 else 1))
        peak = Peak(points[chosen], float(values[chosen]), best.peak.axes, [])
        converged = any(approximation.converged for approximation in approximations)
        return Calibration(peak, error, converged, starts, disagreeing, settings, runs)

    def _profile(self, found: Calibration) -> None:
        """Find each parameter's profile interval.

        A profile can miss the best fit, so each interval is widened to every point that any profile or start accepts.
        """
        peak, top, critical = found.peak, found.peak.loglik, NormalDist().inv_cdf(0.5 + self._options.confidence / 2)
        self._best = lambda: peak.point
        shared = profiles.ProfileSettings(self._patterns, critical, 2 * found.settings.runs, found.profile_runs, top)
        directions = [(index, sign) for index in range(len(peak.point)) for sign in (-1, 1)]

        def side(origin: Peak, index: int, sign: int) -> Search[profiles.ProfileLimit]:
            return profiles.find_limit(origin, index, sign, self._start[index], shared)

        sides = self._run_search(together([side(peak, *direction) for direction in directions]), "profiling", 0.97)
        rivals = [s.peak._replace(point=s.end, loglik=s.loglik) for s in found.starts]
        rivals = [rival for rival in rivals if rival.loglik >= top - critical**2 / 2]
        for number, (index, sign) in enumerate(directions):
            # Another maximum that the readings allow, beyond a valley, has slopes of its own.
            if beyond := [rival for rival in rivals if sign * rival.point[index] > sign * sides[number].limit]:
                farthest = beyond[int(np.argmax([sign * rival.point[index] for rival in beyond]))]
                further = self._run_search(side(farthest, index, sign), "profiling", 0.97)
                sides[number] = further._replace(points=[*sides[number].points, farthest[:2], *further.points])
        found.sides = list(zip(sides[::2], sides[1::2], strict=True))
        seen = [point for side in sides for point in side.points] + [(s.end, s.loglik) for s in found.starts]
        accepted = [peak.point, *(point for point, loglik in seen if loglik >= top - critical**2 / 2)]
        reached = np.vstack([*accepted, *np.reshape([side.limit for side in sides], (-1, 2)).T])
        found.limits = np.column_stack([reached.min(axis=0), reached.max(axis=0)])
        found.on_bound = np.array([_bound_reached(peak, *pair) for pair in found.sides])

    def _finish(self, found: Calibration) -> None:
        """Evaluate the estimate on fresh random numbers, and estimate the bias from smoothing.

        The bias is how far the maximum moves when the kernel's variance, and so the bias itself, doubles.
        """
        peak, runs = found.peak, found.profile_runs
        sides = either_side(peak.point, maximum.DIFFERENCE * peak.axes)
        queries = [Query(side, "bias", runs, widening=widening) for widening in (_WIDER, 1.0) for side in sides]
        queries += [Query(found.point, "fresh", found.settings.runs, "support")]
        queries += [Query(found.point, "fresh", found.fresh_runs, "error")]
        *evaluations, few, found.fresh = self._evaluate(queries, "checking")
        found.support = few.support
        with np.errstate(invalid="ignore"):
            wide, usual = np.reshape([score.loglik for score in evaluations], (2, -1))
            change = (wide - usual)[::2] - (wide - usual)[1::2]
        found.smoothing_bias = peak.axes @ np.where(np.isfinite(change), change, 0) / (2 * maximum.DIFFERENCE)


def _bound_reached(peak: Peak, lower: profiles.ProfileLimit, upper: profiles.ProfileLimit) -> float:
    """Return -1 or 1 if the likelihood stays at its maximum all the way to one end of the range, but not the other."""
    flat = [math.isinf(side.limit) and side.points[-1][1] > peak.loglik - FLAT_LOGLIK for side in (lower, upper)]
    return 0.0 if math.isinf(lower.limit) and math.isinf(upper.limit) else float(flat[1] - flat[0])
