"""The work of `hidden-fit`, as waves of tasks. A fit is of all logs together, or of one log."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError
from dstoch.core.statistic import BlockSummary
from dstoch.engine.blocks import TaskBatch
from dstoch.engine.estimate import TrialWork
from dstoch.fitting.profile import likelihood_drop
from dstoch.methods.hidden import polynomial
from dstoch.methods.hidden.causes import reconstruct_causes
from dstoch.methods.hidden.consistency import check_logs
from dstoch.methods.hidden.problem import HiddenProblem, Method
from dstoch.methods.hidden.region import FeasibleRegion
from dstoch.methods.hidden.search import (
    LOGLIK_TOLERANCE,
    LikelihoodSearch,
    distinct_maxima,
    no_maximum_error,
    relative_distances,
)

Item = Mapping[str, Any]

EVENTS_A_BATCH = 20_000
MAX_PROFILED = 8  # equal maxima that are not images of each other
_QUICK_POLYNOMIAL = 2e9  # proxels times degree: a few seconds


@dataclass
class Fit:
    """What is known of one fit. `equal` has each highest maximum with its lower and upper bounds."""

    logs: tuple[int, int]
    estimate: Floats
    summits: list[Any] = field(default_factory=list)
    maxima: dict[str, Any] = field(default_factory=dict)
    equal: Floats = field(default_factory=lambda: np.empty((0, 3, 0)))
    bounds: Floats = field(default_factory=lambda: np.empty((2, 0)))
    curves: list[Floats] = field(default_factory=list)  # each unknown's profile around the estimate
    crowded: bool = False
    causes: list[Any] = field(default_factory=list)


@dataclass(frozen=True)
class Study:
    """All that a task needs. Each of the methods that take an item is a task."""

    problem: HiddenProblem
    region: FeasibleRegion
    units: list[str]
    pooled: bool
    method: Method | None
    starts: int
    seed: int
    confidence: float
    may_round: bool
    histograms: bool

    def _part(self, item: Item) -> HiddenProblem:
        return replace(self.problem, logs=self.problem.logs.part(*item["logs"]))

    def _search(self, item: Item, point: Any) -> LikelihoodSearch:
        return LikelihoodSearch(self._part(item), self.region, np.array(point))

    def survey(self, item: Item) -> BlockSummary:
        return check_logs(self._part(item), self.region.start, may_round=self.may_round)

    def climb(self, item: Item) -> BlockSummary:
        search = self._search(item, self.region.start)
        start = search.start(item["start"], self.seed)
        return {"start": start} | (search.iterative(start) if self.method == "iterative" else search.direct(start))

    def expand(self, item: Item) -> BlockSummary:
        return polynomial.analyse(self._part(item), self.region)

    def gather(self, item: Item) -> BlockSummary:
        highest = max(item["summits"], key=lambda summit: (summit["settled"], summit["loglik"]))
        search = self._search(item, highest["point"] if highest["settled"] else self.region.start)
        summits = [*item["summits"], *(search.direct(np.array(point)) for point in item["higher"])]
        try:
            return distinct_maxima(search, summits)
        except InputError as error:
            raise self._naming_the_unit(error, item["logs"]) from None

    def profile(self, item: Item) -> BlockSummary:
        point, others = np.array(item["point"]), list(item["others"])
        return self._search(item, point).bounds(point, item["which"], others, self.confidence)

    def explain(self, item: Item) -> BlockSummary:
        return reconstruct_causes(self._part(item), np.array(item["point"]), histograms=self.histograms)

    def _naming_the_unit(self, error: InputError, logs: Any) -> InputError:
        return error if self.pooled else InputError(f'for unit "{self.units[logs[0]]}", {error.problem}', *error.key)

    def batches(self, logs: tuple[int, int]) -> list[tuple[int, int]]:
        """Cut a range of logs into runs of about `EVENTS_A_BATCH` events."""
        batch = self.problem.logs.starts[slice(*logs)] // EVENTS_A_BATCH
        cuts = (np.flatnonzero(np.diff(batch, prepend=-1)) + logs[0]).tolist()
        return list(itertools.pairwise([*cuts, logs[1]]))

    def run(self, each: Callable[[TaskBatch], BlockSummary]) -> tuple["Study", list[Fit]]:
        """Return the fits, and the study with its resolution and method settled."""
        fits = self._fits()
        items = [{"logs": batch} for fit in fits for batch in self.batches(fit.logs)]
        study = self._settled(each(TaskBatch("check", self.survey, items)))
        if study.method == "polynomial":
            found = each(TaskBatch("polynomial", study.expand, [{"logs": fit.logs} for fit in fits]))
            for fit, maxima in zip(fits, found, strict=True):
                fit.maxima = maxima
        elif study.method:
            starts = [[{"logs": fit.logs, "start": start} for start in range(self.starts)] for fit in fits]
            for fit, summits in zip(fits, _grouped(each, "start", study.climb, starts), strict=True):
                fit.summits, fit.crowded = summits, any(summit["crowded"] for summit in summits)
        if study.method:
            study._bound(each, fits)
        parts = [[{"logs": batch, "point": fit.estimate} for batch in self.batches(fit.logs)] for fit in fits]
        for fit, causes in zip(fits, _grouped(each, "reconstruction", study.explain, parts), strict=True):
            fit.causes = causes
        return study, fits

    def estimate_cost(self, trial: TrialWork) -> None:
        """Check every log, and time the rest of the work on the first fit, from the given start alone."""
        fits, first = len(self._fits()), self._fits()[0].logs
        study = self._settled(
            [self.survey({"logs": batch}) for fit in self._fits() for batch in self.batches(fit.logs)]
        )
        point, settled, batches = self.region.start, True, self.batches(first)
        if study.method == "polynomial":
            point = trial.map(TaskBatch("polynomial", study.expand, [{"logs": first}]), fits)[0]["points"][0]
        elif study.method:
            (summit,) = trial.map(TaskBatch("start", study.climb, [{"logs": first, "start": 0}]), fits * self.starts)
            point, settled = summit["point"], summit["settled"]
        if study.method and settled:
            item = {"logs": first, "point": point, "which": 0, "others": []}
            trial.map(TaskBatch("interval", study.profile, [item]), fits * len(point))
        item = {"logs": batches[0], "point": self.region.start}
        trial.map(TaskBatch("reconstruction", study.explain, [item]), fits * len(batches))

    def _fits(self) -> list[Fit]:
        count = len(self.problem.logs)
        groups = [(0, count)] if self.pooled else itertools.pairwise(range(count + 1))
        return [Fit(logs, self.region.start) for logs in groups]

    def _settled(self, surveys: list[Any]) -> "Study":
        net, logs, method = self.problem.net, self.problem.logs, self.method
        # Where only some logs show their rounding, the finest step that any shows holds for all.
        resolution = min((found["resolution"] for found in surveys if found["resolution"]), default=0.0)
        if net.unknowns and method is None:
            sizes, events = np.array([found["size"] for found in surveys], float), np.diff(logs.starts)
            work = sizes.sum() * events.sum() if self.pooled else (sizes * events).max()
            quick = work * polynomial.column_degrees(net).max() < _QUICK_POLYNOMIAL
            suits = (
                len(net.unknowns) == 1 and quick and polynomial_fault(self.problem, self.region, self.pooled) is None
            )
            method = "direct" if net.timing_unknowns else "polynomial" if suits else "iterative"
        problem = replace(self.problem, logs=replace(logs, resolution=resolution))
        return replace(self, problem=problem, method=method if net.unknowns else None)

    def _bound(self, each: Callable[[TaskBatch], BlockSummary], fits: list[Fit]) -> None:
        """Profile each fit. Where that finds a higher point, climb from it and profile again."""
        waiting: list[tuple[Fit, list[Floats]]] = [(fit, []) for fit in fits]
        for _ in range(4):
            if self.method != "polynomial":
                items = [{"logs": fit.logs, "summits": _ends(fit.summits), "higher": more} for fit, more in waiting]
                for (fit, _), maxima in zip(waiting, each(TaskBatch("comparison", self.gather, items)), strict=True):
                    fit.maxima = maxima
            found = _grouped(each, "interval", self.profile, [self._profiles(fit) for fit, _ in waiting])
            for (fit, higher), profiles in zip(waiting, found, strict=True):
                self._conclude(fit, profiles)
                higher.extend(profile["higher"] for profile in profiles if profile["higher"] is not None)
            improved = [any(profile["higher"] is not None for profile in profiles) for profiles in found]
            if not (waiting := list(itertools.compress(waiting, improved))):
                return
        fit, higher = waiting[0]
        raise self._naming_the_unit(no_maximum_error(self.problem.net, higher[-1]), fit.logs)

    def _profiles(self, fit: Fit) -> list[Item]:
        points, falls = fit.maxima["points"], fit.maxima["logliks"].max() - fit.maxima["logliks"]
        highest = np.flatnonzero(falls < LOGLIK_TOLERANCE)[:MAX_PROFILED]
        others = points[[i for i in np.flatnonzero(falls < likelihood_drop(self.confidence)) if i not in highest]]
        pairs = itertools.product(points[highest], range(points.shape[1]))
        return [{"logs": fit.logs, "point": point, "which": which, "others": others} for point, which in pairs]

    def _conclude(self, fit: Fit, profiles: list[Any]) -> None:
        unknowns, orders = len(self.region.start), fit.maxima["orders"]
        points = np.array([item["point"] for item in self._profiles(fit)[::unknowns]])
        ends = np.array([profile["ends"] for profile in profiles]).reshape(len(points), unknowns, 2)
        found = np.concatenate([points[:, None], ends.transpose(0, 2, 1)], axis=1)
        equal = np.concatenate([found[..., order] for order in orders])
        fit.bounds = np.array([equal[:, 1].min(axis=0), equal[:, 2].max(axis=0)])
        rows = distinct_rows(equal[:, 0])
        nearest = rows[np.argmin(relative_distances(equal[rows, 0], self.region.start).round(4))]
        fit.equal, fit.estimate = equal[rows], equal[nearest, 0]
        image, maximum = divmod(nearest, len(points))
        fit.curves = [profiles[maximum * unknowns + which]["curve"] for which in orders[image]]
        fit.crowded |= any(profile["crowded"] for profile in profiles)


def distinct_rows(points: Floats) -> Any:
    """Return the places of the points that differ by more than a search's error, in ascending order."""
    return np.unique((points / (np.abs(points).max(axis=0) + 1e-300)).round(5) + 0.0, axis=0, return_index=True)[1]


def _ends(summits: list[Any]) -> list[Item]:
    return [{key: summit[key] for key in ("point", "loglik", "settled", "flat")} for summit in summits]


def _grouped(
    each: Callable[[TaskBatch], BlockSummary], unit: str, task: Any, groups: list[list[Any]]
) -> list[list[Any]]:
    """Do several fits' items as one wave."""
    results = iter(each(TaskBatch(unit, task, list(itertools.chain(*groups)))))
    return [list(itertools.islice(results, len(group))) for group in groups]


def polynomial_fault(problem: HiddenProblem, region: FeasibleRegion, pooled: bool) -> str | None:
    """Say why the polynomial analysis cannot be used."""
    net, degrees = problem.net, polynomial.column_degrees(problem.net)
    if len(net.unknowns) != 1:
        return (
            f"needs exactly one unknown in start, not {len(net.unknowns)}. Write the others in terms of one, such as "
            '"0.11 - 0.8 * p0", or leave method out.'
        )
    if net.timing_unknowns:
        return f'estimates probabilities only, but a delay uses {net.unknowns[0]}. Use "direct".'
    if degrees.max() > polynomial.MAX_FACTOR_DEGREE:
        return (
            f"needs every probability to be a polynomial in {net.unknowns[0]}, of degree "
            f'{polynomial.MAX_FACTOR_DEGREE} at most. Use "iterative".'
        )
    if not -np.inf < region.low[0] < region.high[0] < np.inf:
        return f"needs a valid range of {net.unknowns[0]} with two ends, not {region.low[0]:g} to {region.high[0]:g}."
    by_log = np.add.reduceat(degrees[problem.logs.symbols], problem.logs.starts[:-1])
    if (total := int(by_log.sum() if pooled else by_log.max())) > polynomial.MAX_DEGREE:
        return f'would have degree {total:,}, and its limit is {polynomial.MAX_DEGREE:,}. Use "iterative".'
    return None
