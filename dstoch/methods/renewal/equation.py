"""Solve one component's renewal equation, to a relative accuracy, whatever its time scales.

Each law is shared out between the points of a lattice so that its mean is kept, which stays right when a repair is far
shorter than the spacing. Three spacings give Richardson's extrapolation and its error. Time is cut into levels, each a
quarter of the next, and each level has its own lattice from 0. The first failure's part of a curve is added in closed
form where it has one, since that is where the singularities are.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.core.distributions import Distribution, Fixed
from dstoch.core.jit import inline, kernel
from dstoch.methods.renewal.closed_forms import RenewalCurves, hazard, prolonged

_DIRECT = 512  # the longest convolution that is quicker term by term
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_HAZARDS = np.concatenate([np.geomspace(1e-17, 1e-4, 40), np.geomspace(1e-4, 1, 60), np.linspace(1, 7, 60) ** 2])


class Shared(NamedTuple):
    """A law shared out by the hat functions of the lattice: its mass, its survival function, and -S ln S."""

    rows: Floats
    beyond: float  # the mass that is not at 0, which 1 minus that at 0 could round away

    def coarser(self) -> "Shared":
        rows, halves = self.rows[:, ::2].copy(), self.rows[:, 1::2] / 2
        rows[:, : halves.shape[1]] += halves
        rows[:, 1:] += halves[:, : rows.shape[1] - 1]
        return Shared(rows * [[1], [0.5], [0.5]], self.beyond - halves[0, 0])


class Lattice(NamedTuple):
    life: Shared
    repair: Shared
    cells: int
    has_fixed: bool  # then the first outage, too, has a closed form

    def coarser(self) -> "Lattice":
        return Lattice(self.life.coarser(), self.repair.coarser(), self.cells // 2, self.has_fixed)


def project(life: Distribution, repair: Distribution, end: float, cells: int) -> Lattice:
    spare = 4  # cells beyond the end, which the hats of the coarser lattices reach into
    share = _shared_before if cells <= _DIRECT else _shared
    shared = [share(law, end / cells, cells + spare) for law in (life, repair)]
    return Lattice(shared[0], shared[1], cells, isinstance(life, Fixed) or isinstance(repair, Fixed))


@functools.lru_cache(maxsize=4096)
def _landmarks(law: Distribution) -> Floats:
    """Return times between which the law changes little."""
    with np.errstate(over="ignore"):
        times = np.unique(law.time_at_hazard(_HAZARDS))
    times = times[(times > 0) & np.isfinite(times)]
    if len(times) < 2:
        return times
    return np.union1d(times, np.geomspace(max(times[0], 1e-30 * times[-1]), times[-1], 200))


def _shared(law: Distribution, spacing: float, cells: int) -> Shared:
    marks = _landmarks(law)
    edges = np.union1d(np.arange(cells + 1), marks[marks < cells * spacing] / spacing)
    cell, half = np.minimum(edges[:-1].astype(np.int64), cells - 1), np.diff(edges) / 2
    within = (edges[:-1] - cell) + half * (1 + _NODES[:, None])
    cumulative, weights = hazard(law, (cell + within) * spacing), half * _WEIGHTS[:, None]

    def mean(values: Floats) -> Floats:
        return np.asarray(np.bincount(cell, (values * weights).sum(axis=0), cells), np.float64)

    def by_hats(values: Floats) -> Floats:
        return np.asarray(mean(values * (1 - within)) + np.concatenate([[0], mean(values * within)[:-1]]))

    survival = np.exp(-cumulative)
    ended, going = mean(-np.expm1(-cumulative)), mean(survival)
    mass = np.where(ended < going, np.diff(ended, prepend=0), -np.diff(going, prepend=1))
    return Shared(np.array([np.maximum(mass, 0), by_hats(survival), by_hats(prolonged(cumulative))]), float(going[0]))


_shared_before = functools.lru_cache(maxsize=256)(_shared)  # components and draws often have one law of repair


def _convolve(a: Floats, b: Floats, length: int) -> Floats:
    """Return the first `length` terms."""
    a, b = a[:length], b[:length]
    if min(len(a), len(b)) <= _DIRECT + 1:
        _add_product(np.ascontiguousarray(a), np.ascontiguousarray(b), total := np.zeros(length))
        return total
    from scipy import fft

    size = fft.next_fast_len(len(a) + len(b), real=True)
    return np.asarray(np.maximum(fft.irfft(fft.rfft(a, size) * fft.rfft(b, size), size)[:length], 0))


@kernel
def _add_product(a: Floats, b: Floats, total: Floats) -> None:
    for i in range(len(a)):
        _add_multiple(a[i], b, total[i:])


@inline
def _add_multiple(factor: float, terms: Floats, total: Floats) -> None:
    for k in range(min(len(terms), len(total))):
        total[k] += factor * terms[k]


@kernel
def _renew(cycle: Floats, leaving: float, starts: Floats) -> None:
    """Turn a unit at 0 into the renewal measure, term by term."""
    for i in range(len(starts)):
        starts[i] /= leaving
        _add_multiple(starts[i], cycle[1:], starts[i + 1 :])


def solve_on(lattice: Lattice) -> Floats:
    """Return the curves at the lattice's points, less the terms that `renewal` has in closed form."""
    life, repair, points = lattice.life, lattice.repair, lattice.cells + 1
    product = functools.partial(_convolve, length=points)
    cycle = product(life.rows[0], repair.rows[0])
    starts = np.eye(1, min(points, _DIRECT + 1))[0]
    _renew(cycle, float(life.beyond + repair.beyond - life.beyond * repair.beyond), starts)
    # The renewal measure is 1 / (1 - cycle). Each pass of Newton's iteration doubles the terms that are known.
    while (known := len(starts)) < points:
        wanted = min(2 * known, points)
        starts = np.concatenate([starts, _convolve(starts, _convolve(cycle, starts, wanted)[known:], wanted - known)])
    failures = product(life.rows[0], starts)
    repairs = product(repair.rows[0], failures)
    later_failures = product(life.rows[0], repairs)
    outages = later_failures if lattice.has_fixed else failures
    curves = RenewalCurves(
        product(outages, repair.rows[1]),
        product(repairs, life.rows[1]),
        np.cumsum(later_failures) - later_failures / 2,
        product(repairs, life.rows[2]),
        product(outages, repair.rows[2]),
    )
    return np.array(curves)


def interpolate(table: Floats, at: Floats, start: Any, cells: Any) -> Floats:
    """Read each row between its columns with a cubic. A table of `cells` cells begins at column `start`."""
    left = np.clip(at.astype(np.int64) - 1, 0, cells - 3)
    x, left = at - left, left + start
    outer, inner = x * (x - 3) / 2, (x - 1) * (x - 2) / 6
    a, b, c, d = (table.take(left + k, axis=1) for k in range(4))
    return np.asarray(inner * (x * d - (x - 3) * a) + outer * ((x - 2) * b - (x - 1) * c))


MAX_CELLS = 2**19
_MIN_CELLS, _MAX_LEVELS = 256, 40
_FAILURES = RenewalCurves._fields.index("failures")


class RenewalSolution(NamedTuple):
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
    return np.array(RenewalCurves(down, np.exp(-aged), -np.expm1(-aged), prolonged(aged), dual))


def curves_at(
    life: Distribution, repair: Distribution, solution: RenewalSolution, t: Floats
) -> tuple[RenewalCurves, RenewalCurves]:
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

    def curves(chance: Floats, others: Floats) -> RenewalCurves:
        return RenewalCurves(np.where(mostly_up, chance, 1 - chance), np.where(mostly_up, 1 - chance, chance), *others)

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
def solve_renewal(
    life: Distribution, repair: Distribution, times: tuple[float, ...], tolerance: float
) -> RenewalSolution:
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
    return RenewalSolution(np.array(ends[::-1]), sizes, np.hstack(tables), np.hstack(errors), np.concatenate(knots))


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
