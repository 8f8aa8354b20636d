"""Fit a net to logs in batches of tasks: check the logs, find the maxima, profile them, and reconstruct the causes.

Stores hold the tasks' items and results, so their keys (such as "summits", "settled" and "crowded") must not change.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self, TypedDict

import numpy as np

from dstoch.core.arrays import Floats, Ints
from dstoch.core.errors import InputError
from dstoch.core.statistic import BlockSummary
from dstoch.engine.blocks import TaskBatch, TrialWork, Work
from dstoch.fitting.profile import likelihood_drop
from dstoch.methods.hidden import polynomial, search
from dstoch.methods.hidden.causes import reconstruct_causes
from dstoch.methods.hidden.likelihood import check_logs
from dstoch.methods.hidden.net import FeasibleRegion
from dstoch.methods.hidden.problem import HiddenProblem, Method

EVENTS_PER_TASK = 20_000
MAX_PROFILED = 8  # equal maxima that differ by more than a swap of identical sources
_MAX_RESTARTS = 4  # from higher points that profiling turns up
_QUICK_POLYNOMIAL = 2e9  # proxels times degree: a few seconds

LogRange = tuple[int, int]  # the first log, and the one after the last


class _TaskItem(TypedDict, total=False):
    """What one task is given. Each has `logs`, and those of the other keys that it needs."""

    logs: LogRange
    start: int  # the number of a starting point
    summits: list[search.SearchResult]  # where the searches ended
    higher: list[Floats]  # points above the best maximum so far
    point: Floats
    which: int  # the unknown to profile
    others: Floats | list[Floats]  # other local maxima


@dataclass
class LogFit:
    """What has been found so far for one fit, which is of all the logs together or of one log."""

    logs: LogRange
    estimate: Floats
    searches: list[BlockSummary] = field(default_factory=list)  # a `SearchResult` for each start, with more keys
    maxima: BlockSummary = field(default_factory=dict)  # from `distinct_maxima` or `polynomial.analyse`
    equal_maxima: Floats = field(default_factory=lambda: np.empty((0, 3, 0)))  # each with its lower and upper bounds
    bounds: Floats = field(default_factory=lambda: np.empty((2, 0)))  # over all the equal maxima
    curves: list[Floats] = field(default_factory=list)  # each unknown's profile around the estimate
    skipped_points: bool = False  # whether a search passed over a point that needs too many proxels
    causes: list[BlockSummary] = field(default_factory=list)  # from `reconstruct_causes`, for each range of logs


@dataclass(frozen=True)
class NetEstimator:
    """A net with its logs and the settings of the fit. Each method whose name ends in `_task` runs on a worker."""

    problem: HiddenProblem
    region: FeasibleRegion
    units: list[str]
    pooled: bool
    method: Method | None
    starts: int
    seed: int
    confidence: float
    may_round: bool  # whether the resolution of the times may be inferred from the logs
    histograms: bool

    def _subproblem(self, item: _TaskItem) -> HiddenProblem:
        return replace(self.problem, logs=self.problem.logs.part(*item["logs"]))

    def _search(self, item: _TaskItem, point: Floats) -> search.LikelihoodSearch:
        return search.LikelihoodSearch(self._subproblem(item), self.region, np.array(point))

    def _check_task(self, item: _TaskItem) -> BlockSummary:
        return check_logs(self._subproblem(item), self.region.start, may_round=self.may_round)

    def _search_task(self, item: _TaskItem) -> BlockSummary:
        searcher = self._search(item, self.region.start)
        start = searcher.start(item["start"], self.seed)
        return {"start": start, **(searcher.iterative(start) if self.method == "iterative" else searcher.direct(start))}

    def _polynomial_task(self, item: _TaskItem) -> BlockSummary:
        return polynomial.analyse(self._subproblem(item), self.region)

    def _comparison_task(self, item: _TaskItem) -> BlockSummary:
        """Search on from any higher points, and return the distinct maxima among the ends of all the searches."""
        best = max(item["summits"], key=lambda end: (end["settled"], end["loglik"]))
        searcher = self._search(item, best["point"] if best["settled"] else self.region.start)
        ends = [*item["summits"], *(searcher.direct(np.array(point)) for point in item["higher"])]
        try:
            return search.distinct_maxima(searcher, ends)
        except InputError as error:
            raise self._with_unit(error, item["logs"]) from None

    def _profile_task(self, item: _TaskItem) -> BlockSummary:
        point, others = np.array(item["point"]), list(item["others"])
        try:
            return self._search(item, point).bounds(point, item["which"], others, self.confidence)
        except InputError as error:
            raise self._with_unit(error, item["logs"]) from None

    def _causes_task(self, item: _TaskItem) -> BlockSummary:
        return reconstruct_causes(self._subproblem(item), np.array(item["point"]), histograms=self.histograms)

    def _with_unit(self, error: InputError, logs: LogRange) -> InputError:
        return error if self.pooled else InputError(f'for unit "{self.units[logs[0]]}", {error.problem}', *error.key)

    def _split(self, logs: LogRange) -> list[LogRange]:
        """Cut a range of logs into ranges of about `EVENTS_PER_TASK` events."""
        task = self.problem.logs.starts[slice(*logs)] // EVENTS_PER_TASK
        cuts = (np.flatnonzero(np.diff(task, prepend=-1)) + logs[0]).tolist()
        return list(itertools.pairwise([*cuts, logs[1]]))

    def run(self, work: Work) -> tuple[Self, list[LogFit]]:
        """Return the estimator with its resolution and method chosen, and the fits."""
        fits = self._empty_fits()
        items = [{"logs": part} for fit in fits for part in self._split(fit.logs)]
        chosen = self._choose_method(work.map(TaskBatch("check", self._check_task, items)))
        if chosen.method == "polynomial":
            found = work.map(TaskBatch("polynomial", chosen._polynomial_task, [{"logs": fit.logs} for fit in fits]))
            for fit, maxima in zip(fits, found, strict=True):
                fit.maxima = maxima
        elif chosen.method:
            starts = [[_TaskItem(logs=fit.logs, start=start) for start in range(self.starts)] for fit in fits]
            for fit, searches in zip(fits, _map_groups(work, "start", chosen._search_task, starts), strict=True):
                fit.searches, fit.skipped_points = searches, any(end["crowded"] for end in searches)
        if chosen.method:
            chosen._find_intervals(work, fits)
        parts = [[_TaskItem(logs=part, point=fit.estimate) for part in self._split(fit.logs)] for fit in fits]
        for fit, causes in zip(fits, _map_groups(work, "reconstruction", chosen._causes_task, parts), strict=True):
            fit.causes = causes
        return chosen, fits

    def estimate_cost(self, trial: TrialWork) -> None:
        """Check every log, and time the rest of the work on the first fit, from the given start alone."""
        fits = self._empty_fits()
        checks = [self._check_task({"logs": part}) for fit in fits for part in self._split(fit.logs)]
        chosen, first = self._choose_method(checks), fits[0].logs
        point, converged, parts = self.region.start, True, self._split(first)
        if chosen.method == "polynomial":
            (maxima,) = trial.map(TaskBatch("polynomial", chosen._polynomial_task, [{"logs": first}]), len(fits))
            point = maxima["points"][0]
        elif chosen.method:
            batch = TaskBatch("start", chosen._search_task, [{"logs": first, "start": 0}])
            (end,) = trial.map(batch, len(fits) * self.starts)
            point, converged = end["point"], end["settled"]
        if chosen.method and converged:
            item = _TaskItem(logs=first, point=point, which=0, others=[])
            trial.map(TaskBatch("interval", chosen._profile_task, [item]), len(fits) * len(point))
        item = _TaskItem(logs=parts[0], point=self.region.start)
        trial.map(TaskBatch("reconstruction", chosen._causes_task, [item]), len(fits) * len(parts))

    def _empty_fits(self) -> list[LogFit]:
        count = len(self.problem.logs)
        groups = [(0, count)] if self.pooled else itertools.pairwise(range(count + 1))
        return [LogFit(logs, self.region.start) for logs in groups]

    def _choose_method(self, checks: list[BlockSummary]) -> Self:
        """Return a copy with the resolution that the logs need, and with a method if the user named none."""
        net, logs, method = self.problem.net, self.problem.logs, self.method
        # Where only some logs show their rounding, the finest step that any shows holds for all.
        resolution = min((found["resolution"] for found in checks if found["resolution"]), default=0.0)
        if net.unknowns and method is None:
            sizes, events = np.array([found["size"] for found in checks], float), np.diff(logs.starts)
            work = sizes.sum() * events.sum() if self.pooled else (sizes * events).max()
            quick = work * polynomial.column_degrees(net).max() < _QUICK_POLYNOMIAL
            suits = quick and polynomial_fault(self.problem, self.region, self.pooled) is None
            method = "direct" if net.timing_unknowns else "polynomial" if suits else "iterative"
        problem = replace(self.problem, logs=replace(logs, resolution=resolution))
        return replace(self, problem=problem, method=method if net.unknowns else None)

    def _find_intervals(self, work: Work, fits: list[LogFit]) -> None:
        """Profile each fit. Where that finds a higher point, search from there and profile again."""
        waiting: list[tuple[LogFit, list[Floats]]] = [(fit, []) for fit in fits]
        for _ in range(_MAX_RESTARTS):
            if self.method != "polynomial":
                items = [{"logs": fit.logs, "summits": _search_ends(fit), "higher": higher} for fit, higher in waiting]
                compared = work.map(TaskBatch("comparison", self._comparison_task, items))
                for (fit, _), maxima in zip(waiting, compared, strict=True):
                    fit.maxima = maxima
            found = _map_groups(work, "interval", self._profile_task, [self._profile_items(fit) for fit, _ in waiting])
            for (fit, higher), profiles in zip(waiting, found, strict=True):
                self._record_profiles(fit, profiles)
                higher.extend(profile["higher"] for profile in profiles if profile["higher"] is not None)
            improved = [any(profile["higher"] is not None for profile in profiles) for profiles in found]
            if not (waiting := list(itertools.compress(waiting, improved))):
                return
        fit, higher = waiting[0]
        raise self._with_unit(search.no_maximum_error(self.problem.net, higher[-1]), fit.logs)

    def _profile_items(self, fit: LogFit) -> list[_TaskItem]:
        """Return an item for each unknown at each of the highest maxima."""
        points, falls = fit.maxima["points"], fit.maxima["logliks"].max() - fit.maxima["logliks"]
        highest = np.flatnonzero(falls < search.LOGLIK_TOLERANCE)[:MAX_PROFILED]
        others = points[[i for i in np.flatnonzero(falls < likelihood_drop(self.confidence)) if i not in highest]]
        pairs = itertools.product(points[highest], range(points.shape[1]))
        return [{"logs": fit.logs, "point": point, "which": which, "others": others} for point, which in pairs]

    def _record_profiles(self, fit: LogFit, profiles: list[BlockSummary]) -> None:
        """Set a fit's bounds to span all its equal maxima, and its estimate to the one nearest the start."""
        unknowns, orders = len(self.region.start), fit.maxima["orders"]
        points = np.array([item["point"] for item in self._profile_items(fit)[::unknowns]])
        ends = np.array([profile["ends"] for profile in profiles]).reshape(len(points), unknowns, 2)
        found = np.concatenate([points[:, None], ends.transpose(0, 2, 1)], axis=1)
        equal = np.concatenate([found[..., order] for order in orders])
        fit.bounds = np.array([equal[:, 1].min(axis=0), equal[:, 2].max(axis=0)])
        rows = distinct_rows(equal[:, 0])
        nearest = rows[np.argmin(search.relative_distances(equal[rows, 0], self.region.start).round(4))]
        fit.equal_maxima, fit.estimate = equal[rows], equal[nearest, 0]
        image, maximum = divmod(nearest, len(points))
        fit.curves = [profiles[maximum * unknowns + which]["curve"] for which in orders[image]]
        fit.skipped_points |= any(profile["crowded"] for profile in profiles)


def distinct_rows(points: Floats) -> Ints:
    """Return the indices of the points that differ by more than a search's error, in ascending order."""
    return np.unique((points / (np.abs(points).max(axis=0) + 1e-300)).round(5) + 0.0, axis=0, return_index=True)[1]


def _search_ends(fit: LogFit) -> list[dict[str, object]]:
    return [{key: end[key] for key in ("point", "loglik", "settled", "flat")} for end in fit.searches]


def _map_groups(
    work: Work, unit: str, task: Callable[[_TaskItem], BlockSummary], groups: Sequence[Sequence[_TaskItem]]
) -> list[list[BlockSummary]]:
    """Run several fits' items as one batch, and return the results grouped as the items were."""
    results = iter(work.map(TaskBatch(unit, task, list(itertools.chain(*groups)))))
    return [list(itertools.islice(results, len(group))) for group in groups]


def polynomial_fault(problem: HiddenProblem, region: FeasibleRegion, pooled: bool) -> str | None:
    """Say why the polynomial method cannot be used, or return None if it can."""
    net, degrees = problem.net, polynomial.column_degrees(problem.net)
    if len(net.unknowns) != 1:
        advice = 'Write the others in terms of one, such as "0.11 - 0.8 * p0", or leave method out.'
        return f"needs exactly one unknown in start, not {len(net.unknowns)}. {advice}"
    (name,) = net.unknowns
    if net.timing_unknowns:
        return f'estimates probabilities only, but a delay uses {name}. Use "direct".'
    if degrees.max() > polynomial.MAX_FACTOR_DEGREE:
        limit = polynomial.MAX_FACTOR_DEGREE
        return f'needs every probability to be a polynomial in {name}, of degree {limit} at most. Use "iterative".'
    if not -np.inf < region.low[0] < region.high[0] < np.inf:
        return f"needs a valid range of {name} with two ends, not {region.low[0]:g} to {region.high[0]:g}."
    by_log = np.add.reduceat(degrees[problem.logs.symbols], problem.logs.starts[:-1])
    if (total := int(by_log.sum() if pooled else by_log.max())) > polynomial.MAX_DEGREE:
        return f'would have degree {total:,}, and its limit is {polynomial.MAX_DEGREE:,}. Use "iterative".'
    return None
