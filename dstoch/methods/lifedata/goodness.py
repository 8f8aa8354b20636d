"""A chi-square test of fit that stays valid under censoring and with estimated parameters.

It asks whether the hazard in any of a few cells of age differs from the fitted one by a factor. For exact ages that is
the statistic of Akritas (1988) and Hjort (1990), in observed less expected failures. With intervals, whose expected
counts would need every unit's inspection plan, it is the likelihood ratio for the same question. Each cell is cut into
slices, within which the parameters' effects on the hazard count as constant.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dstoch.core.arrays import Floats
from dstoch.fitting.autodiff import Dual
from dstoch.fitting.trust_region import Objective, maximise_batch, point_by_point
from dstoch.methods.lifedata.likelihood import LifeModel, log_failure_probability
from dstoch.methods.lifedata.lives import AgeCounts, LifeData
from dstoch.methods.lifedata.nonparametric import even_indices

MIN_PER_CELL = 5
_SLICES_PER_CELL = 6
_MAX_CELLS = 20
_MAX_INTERVALS = 200_000


@dataclass(frozen=True)
class ChiSquareTest:
    """The outcome of the test, with the upper age of each cell in `ends`.

    A failure in an interval is shared among the cells that it spans.
    """

    statistic: float
    freedom: int
    p_value: float
    ends: Floats
    observed: Floats
    expected: Floats
    converged: bool = True  # if not, a search behind the likelihood ratio stopped early


NO_TEST = ChiSquareTest(math.nan, 0, math.nan, np.empty(0), np.empty(0), np.empty(0))


def chi_square(model: LifeModel, point: Floats, data: LifeData) -> ChiSquareTest:
    """Test the fit at a point. Return `NO_TEST` if there are too few failures, or too many distinct intervals."""
    lives = model.lives
    cells = int(min(lives.failures // MIN_PER_CELL, math.ceil(lives.failures**0.4) + 1, _MAX_CELLS))
    if cells < 2 or len(lives.intervals.lower) > _MAX_INTERVALS:
        return NO_TEST
    fitted = _FittedHazard(model, point)
    edges = _slice_edges(fitted, data, cells * _SLICES_PER_CELL)
    exposure, within = np.diff(fitted.expected_by(lives.failed, edges), prepend=0), np.empty((0, len(edges)))
    exact = observed = np.diff(data.failed.up_to(edges), prepend=0)
    expected = exposure
    if len(lives.intervals.lower):
        lower, upper, counts = lives.intervals
        at_edges, before, after = fitted.hazard(edges), fitted.hazard(lower)[:, None], fitted.hazard(upper)[:, None]
        exposure = exposure + counts @ np.diff(np.minimum(at_edges, before), prepend=0)
        passed = np.clip(at_edges, before, np.minimum(after, before + 50)) - before
        within = np.diff(passed, prepend=0)
        shares = np.diff(np.expm1(-passed) / np.expm1(-passed[:, -1:]), prepend=0)
        observed = exact + counts @ shares
        expected = exposure + counts @ (shares - within / np.expm1(passed[:, -1:]))
    cell = _assign_cells(expected, cells)
    design, estimated = _design(fitted.effects(edges), np.eye(cell[-1] + 1)[cell], exposure, within, exact)
    freedom = design.shape[1] - estimated
    if freedom < 1 or not np.isfinite(expected).all():
        return NO_TEST
    if len(within):
        statistic, converged = _likelihood_ratio(design, estimated, exposure, within, exact, lives.intervals.counts)
    else:
        statistic, converged = float((((exact - exposure) @ design[:, estimated:]) ** 2).sum()), True
    ends = edges[np.flatnonzero(np.diff(cell, append=-1))]
    observed, expected = (np.bincount(cell, counts).astype(float) for counts in (observed, expected))
    return ChiSquareTest(statistic, freedom, _chi_square_tail(statistic, freedom), ends, observed, expected, converged)


class _FittedHazard:
    """The cumulative hazard of the fitted distribution, and what the test derives from it."""

    def __init__(self, model: LifeModel, point: Floats) -> None:
        self.model, self.point, self.theta = model, point, model.theta(point)

    def hazard(self, t: Floats) -> Floats:
        return np.where(t > 0, self.model.family.cumulative_hazard(self.theta, t).value, 0)

    def expected_by(self, failed: AgeCounts, edges: Floats) -> Floats:
        """Return the units' total cumulative hazard by each edge, which is the number of failures to expect."""
        total, at_edges = np.zeros(len(edges)), self.hazard(edges)
        running, entered = self.model.lives.running, self.model.lives.entered
        for ages in (failed, running, AgeCounts(entered.times, -entered.counts)):
            if len(ages.times):
                total += ages.up_to(edges, ages.counts * self.hazard(ages.times))
                total += at_edges * (ages.counts.sum() - ages.up_to(edges))
        return total

    def effects(self, edges: Floats) -> Floats:
        """Return the derivative of the log of each slice's hazard by each estimated parameter."""
        hazard = self.model.family.cumulative_hazard(self.model.theta(self.point, derivatives=True), edges)
        estimated = np.flatnonzero(self.model.is_interior(self.point))
        rises = np.diff(np.array([hazard.value, *(hazard.first[i] for i in estimated.tolist())]), prepend=0)
        return np.where(rises[0] > 0, rises[1:] / rises[0], 0).T


def _slice_edges(fitted: _FittedHazard, data: LifeData, count: int) -> Floats:
    """Cut age into slices that expect equal numbers of failures, but not through an age with tied failures."""
    lives = fitted.model.lives
    failures, intervals = lives.midpoint_failures, lives.intervals
    ages = np.sort(np.concatenate([failures.times, lives.running.times]))
    ages = ages[even_indices(len(ages), 300)]
    expected = fitted.expected_by(failures, ages)
    edges = np.interp(np.arange(1, count) / count * expected[-1], [0, *expected], [0, *ages])
    heaped = len(data.failed.times) < 0.8 * data.failures
    between = (data.failed.times[1:] + data.failed.times[:-1]) / 2 if heaped or len(intervals.lower) else edges
    allowed = np.unique(np.concatenate([intervals.lower, intervals.upper, between]))
    if len(allowed) > count:
        allowed = allowed[allowed.searchsorted(edges).clip(0, len(allowed) - 1)]
    return np.unique(np.append(allowed[allowed > 0], lives.last_age))


def _assign_cells(expected: Floats, count: int) -> NDArray[np.intp]:
    """Return each slice's cell, for about `count` cells that each expect enough failures."""
    least = max(0.85 * expected.sum() / count, 0.8 * MIN_PER_CELL)
    cell, filled, labels = 0, 0.0, []
    for value in expected.tolist():
        labels.append(cell)
        if (filled := filled + value) >= least:
            cell, filled = cell + 1, 0.0
    return np.minimum(labels, cell if filled >= max(least / 2, 0.8 * MIN_PER_CELL) else max(cell - 1, 0))


def _design(effects: Floats, cells: Floats, exposure: Floats, within: Floats, exact: Floats) -> tuple[Floats, int]:
    """Return an orthonormal basis of the identifiable changes of the log hazard, and how many the parameters span."""
    seen = np.diag(np.sqrt(np.maximum(exposure, 0)))
    if len(within):
        shares = within / within.sum(axis=1, keepdims=True)
        rows = np.concatenate([shares, np.diag(np.sqrt(exact)), exposure[None] / max(exposure.sum(), 1e-300)])
        seen = np.asarray(np.linalg.qr(rows, mode="r"))

    def basis(columns: Floats) -> Floats:
        _, sizes, directions = np.linalg.svd(seen @ columns, full_matrices=False)
        return np.asarray(columns @ directions[sizes > 1e-6].T / sizes[sizes > 1e-6])

    def normalised(columns: Floats) -> Floats:
        return np.asarray(columns / np.maximum(np.linalg.norm(seen @ columns, axis=0), 1e-300))

    own, cells = basis(normalised(effects)), normalised(cells)
    return np.hstack([own, basis(cells - own @ ((seen @ own).T @ (seen @ cells)))]), own.shape[1]


def _likelihood_ratio(
    design: Floats, estimated: int, exposure: Floats, within: Floats, exact: Floats, counts: Floats
) -> tuple[float, bool]:
    """Return the likelihood-ratio statistic for a factor on each cell's hazard, and whether both fits converged."""

    def at(effect: Floats) -> tuple[float, Floats, Floats]:
        factor = np.exp(design @ effect)
        log_probability = log_failure_probability(Dual(within @ factor, {0: 1.0}))
        weights = factor * ((counts * log_probability.first[0]) @ within - exposure)
        slopes = within @ (factor[:, None] * design)
        hessian = (design.T * weights) @ design + (slopes.T * (counts * log_probability.second[0, 0])) @ slopes
        value = counts @ log_probability.value + exact @ design @ effect - exposure @ factor
        return float(value), (exact + weights) @ design, hessian

    size = design.shape[1]
    held, bounds = np.array([np.arange(size) >= estimated, np.zeros(size, bool)]), np.full(size, np.inf)
    objective = Objective(point_by_point(at), -bounds, bounds)
    found = maximise_batch(objective, np.zeros((2, size)), held, tolerance=1e-6, max_steps=60)
    return float(max(2 * (found.value[1] - found.value[0]), 0)), bool(found.converged.all())


def _chi_square_tail(statistic: float, freedom: int) -> float:
    """Return the chi-square tail by its finite series, which spares a quick fit the import of scipy.special."""
    half = max(statistic / 2, 1e-300)
    powers = (freedom / 2 - i for i in range(1, freedom // 2 + 1))
    series = sum(math.exp(k * math.log(half) - half - math.lgamma(k + 1)) for k in powers)
    return min(series + math.erfc(math.sqrt(half)) if freedom % 2 else series, 1.0)
