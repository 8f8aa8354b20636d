"""Solve one component's renewal equation, to a relative accuracy, whatever its time scales.

Each law is shared out between the points of a lattice so that its mean is kept, which stays right when a repair is far
shorter than the spacing. Three spacings give Richardson's extrapolation and its error. Time is cut into levels, each a
quarter of the next, and each level has its own lattice from 0. The first failure's part of a curve is added in closed
form where it has one, since that is where the singularities are.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.core.distributions import Distribution, Fixed
from dstoch.methods.renewal.closed_forms import Curves, hazard, prolonged
from dstoch.methods.renewal.lattice import Lattice, interpolate, project, solve_on

MAX_CELLS = 2**19
_MIN_CELLS, _MAX_LEVELS = 256, 40
_FAILURES = Curves._fields.index("failures")


class Solution(NamedTuple):
    """Level k has `cells[k]` cells from 0 to `ends[k]`. The tables have a row a curve, and the levels side by side."""

    ends: Floats
    cells: Floats
    table: Floats
    error: Floats
    knots: Floats  # times that keep the swings of the curves apart


def _first_terms(life: Distribution, repair: Distribution, t: Floats) -> Floats:
    aged, none = hazard(life, t), np.zeros_like(t)
    down, dual = none, none
    if isinstance(life, Fixed):
        waited = hazard(repair, np.maximum(t - life.value, 0))
        down, dual = np.exp(-waited) * (t >= life.value), prolonged(waited)
    elif isinstance(repair, Fixed):
        earlier = np.minimum(hazard(life, np.maximum(t - repair.value, 0)), 1e3)
        down = np.exp(-earlier) * -np.expm1(np.minimum(earlier - aged, 0))
    return np.array(Curves(down, np.exp(-aged), -np.expm1(-aged), prolonged(aged), dual))


def curves_at(life: Distribution, repair: Distribution, solution: Solution, t: Floats) -> tuple[Curves, Curves]:
    """Return the curves, and the same again moved by their errors, towards more failures and more downtime."""
    level = np.minimum(np.searchsorted(solution.ends, t), len(solution.ends) - 1)
    cells = solution.cells.astype(np.int64)
    start, at = (np.cumsum(cells + 1) - cells - 1)[level], t / solution.ends[level] * cells[level]
    found = _first_terms(life, repair, t) + np.maximum(interpolate(solution.table, at, start, cells[level]), 0) * (
        t > 0
    )
    error = solution.error[:, start + np.rint(at).astype(np.int64)] * (t > 0)
    mostly_up = found[0] < found[1]  # the smaller chance is the more accurate, and gives the other
    small, doubt = np.where(mostly_up, found[0], found[1]), np.where(mostly_up, error[0], -error[1])

    def curves(chance: Floats, others: Floats) -> Curves:
        return Curves(np.where(mostly_up, chance, 1 - chance), np.where(mostly_up, 1 - chance, chance), *others)

    return curves(small, found[2:]), curves(np.clip(small + doubt, 0, 1), found[2:] + error[2:])


def cells_needed(life: Distribution, repair: Distribution, horizon: float) -> int:
    """Return the most cells that any level must start with."""
    return max(_least_cells(life, repair, horizon / 4**level) for level in range(_MAX_LEVELS))


@functools.lru_cache(maxsize=4096)
def _cycle(life: Distribution, repair: Distribution) -> tuple[float, float, float]:
    """Return a cycle's typical length and spread, and the earliest time of a failure."""
    with np.errstate(over="ignore"):
        times = np.array([law.time_at_hazard(-np.log1p(-np.array([1e-15, 0.25, 0.5, 0.75]))) for law in (life, repair)])
    times = np.minimum(times, 1e150)
    return times[:, 2].sum(), math.hypot(*(times[:, 3] - times[:, 1])) / 1.35, times[0, 0]


def _least_cells(life: Distribution, repair: Distribution, end: float) -> int:
    """A coarse lattice would smooth away the swings of a regular cycle, and every spacing would agree on that."""
    length, spread, earliest = _cycle(life, repair)
    if end < earliest or 2 * math.pi**2 * end / 4 * spread**2 >= 20 * length**3 or length > 1e100:
        return _MIN_CELLS
    return 1 << math.ceil(math.log2(min(max(4 * end / max(spread, 1e-300), _MIN_CELLS), 2**60)))


@functools.lru_cache(maxsize=256)
def solve(life: Distribution, repair: Distribution, times: tuple[float, ...], tolerance: float) -> Solution:
    """`times` run from 0 to the horizon, and are where the curves will be read."""
    wanted, ends = np.array(times[1:]), [times[-1]]
    failed = -np.expm1(-hazard(life, wanted))
    negligible = tolerance * max(failed[0], 1e-6 * failed[-1])
    while len(ends) < _MAX_LEVELS and (ends[-1] > wanted[0] or hazard(life, np.array(ends[-1] / 16)) > negligible):
        ends.append(ends[-1] / 4)
    tables, errors, knots = list[Floats](), list[Floats](), list[Floats]()
    for end in reversed(ends):
        cells, before = _least_cells(life, repair, end), tables[-1][_FAILURES, -1] if tables else None
        while True:
            table, error = _extrapolated(project(life, repair, end, cells), before)
            t = np.linspace(0, end, cells + 1)
            whole = table + _first_terms(life, repair, t)
            excess = _relative_error(whole, error, wanted / end * cells) / tolerance
            # Near a kink the error only falls as fast as the spacing, so long lattices must promise more.
            if cells >= MAX_CELLS // 8 or excess < max(1, cells / 2048) ** 2 or (not tables and len(ends) > 1):
                break
            cells *= 4 if excess > 100 else 2
        error[_FAILURES] = np.maximum.accumulate(error[_FAILURES]) + (errors[-1][_FAILURES, -1] if errors else 0)
        tables.append(table)
        errors.append(error)
        down = whole[0, cells // 4 :]
        swings = np.cumsum(np.abs(np.diff(down))) / max(down.max(), 1e-300)
        knots.append(t[cells // 4 + np.searchsorted(swings, np.arange(1.5, swings[-1], 0.7))])
    sizes = np.array([table.shape[1] - 1.0 for table in tables])
    return Solution(np.array(ends[::-1]), sizes, np.hstack(tables), np.hstack(errors), np.concatenate(knots))


def _extrapolated(lattice: Lattice, before: float | None) -> tuple[Floats, Floats]:
    """Return a level's table and its error. Its failures go on from `before`, where the level before it ended."""
    cells, found = lattice.cells, []
    for step in (1, 2, 4):
        table = solve_on(lattice)
        if before is not None:
            table[_FAILURES] += before - table[_FAILURES, lattice.cells // 4]
        found.append(interpolate(table, np.arange(cells + 1) / step, 0, lattice.cells) if step > 1 else table)
        lattice = lattice.coarser()
    fine, middle, coarse = found
    best = fine + (fine - middle) / 3
    error = np.abs(best - middle - (middle - coarse) / 3)
    if before is not None:
        error[:, : cells // 4] = 0
    for shift in (1, 2, 4):  # so that a chance crossing of the two estimates does not pass for accuracy
        error[:, shift:] = np.maximum(error[:, shift:], error[:, :-shift])
        error[:, :-shift] = np.maximum(error[:, shift:], error[:, :-shift])
    return best, error + 1e-13 * np.abs(best)


def _relative_error(whole: Floats, error: Floats, wanted: Floats) -> float:
    """Judge a level by its mean error, and by the error at the wanted positions."""
    cells = whole.shape[1] - 1
    used, read = slice(cells // 4, None), np.rint(wanted[(wanted > cells / 4) & (wanted <= cells)]).astype(np.int64)
    # Only the smaller chance is used, and a weight that has died away hardly matters.
    size, error = np.abs(whole), error * np.vstack([whole[0] < whole[1], whole[0] >= whole[1], np.ones_like(whole[2:])])
    floor = 1e-4 * size.max(axis=1, keepdims=True) + 1e-40
    mean = error[:, used].mean(axis=1) / (size[:, used] + floor).mean(axis=1)
    return float(max(mean.max(), (error[:, read] / (size[:, read] + floor)).max(initial=0)))


@functools.lru_cache(maxsize=4096)
def long_run(law: Distribution) -> tuple[float, float]:
    """Return the mean, and the mean of what one minimal repair adds: the integral of -S ln S. Either may be inf."""
    if isinstance(law, Fixed):
        return law.value, 0.0
    logs, step = np.linspace(-45, math.log(700), 4000, retstep=True)
    hazards = np.exp(logs)
    with np.errstate(all="ignore"):
        terms = law.time_at_hazard(hazards) * np.exp(logs - hazards) * step
    hazards, terms = hazards[np.isfinite(terms)], terms[np.isfinite(terms)]
    if terms[-1] > 1e-9 * terms.sum() and terms[-1] >= terms[-2]:
        return math.inf, math.inf
    return float(terms.sum()), float((terms * (hazards - 1)).sum())
