"""This module solves one component's renewal equation numerically, to a relative accuracy, whatever its time scales.

Each distribution is discretised on a lattice of times so that its mean is kept, which stays right when a repair is far
shorter than the spacing. Every sum on the lattice has terms of one sign, so nothing cancels. Three spacings give
Richardson's extrapolation and its error.

Time is cut into levels, each a quarter as long as the next, and each level has its own lattice from 0. The first
failure's part of a curve is added in closed form where it has one, since that is where the singularities are.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from dstoch.core.arrays import Floats, Ints
from dstoch.core.distributions import Distribution, Fixed
from dstoch.core.errors import InputError
from dstoch.core.jit import inline, kernel
from dstoch.methods.renewal.closed_forms import RenewalCurves, cumulative_hazard, minimal_repair_weight

_MAX_DIRECT = 512  # the longest convolution that is quicker term by term
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_HAZARDS = np.concatenate([np.geomspace(1e-17, 1e-4, 40), np.geomspace(1e-4, 1, 60), np.linspace(1, 7, 60) ** 2])


class DiscretisedDistribution(NamedTuple):
    """This is a distribution projected on a lattice, with a hat function at each point.

    `rows` holds its probability mass, its survival function S, and -S ln S.
    """

    rows: Floats
    beyond: float  # the mass that is not at 0, which 1 minus that at 0 could round away

    def coarsen(self) -> "DiscretisedDistribution":
        """Return the same distribution on a lattice of twice the spacing."""
        rows, halves = self.rows[:, ::2].copy(), self.rows[:, 1::2] / 2
        rows[:, : halves.shape[1]] += halves
        rows[:, 1:] += halves[:, : rows.shape[1] - 1]
        return DiscretisedDistribution(rows * [[1], [0.5], [0.5]], self.beyond - halves[0, 0])


class RenewalLattice(NamedTuple):
    """This is a component's life and repair on one lattice."""

    life: DiscretisedDistribution
    repair: DiscretisedDistribution
    cells: int
    has_fixed: bool  # then the first outage, too, has a closed form

    def coarsen(self) -> "RenewalLattice":
        return RenewalLattice(self.life.coarsen(), self.repair.coarsen(), self.cells // 2, self.has_fixed)


def _build_lattice(life: Distribution, repair: Distribution, end: float, cells: int) -> RenewalLattice:
    """Discretise a life and a repair on `cells` equal cells from 0 to `end`."""
    spare = 4  # cells beyond the end, which the hats of the coarser lattices reach into
    discretise = _discretise_cached if cells <= _MAX_DIRECT else _discretise
    pair = [discretise(distribution, end / cells, cells + spare) for distribution in (life, repair)]
    return RenewalLattice(pair[0], pair[1], cells, isinstance(life, Fixed) or isinstance(repair, Fixed))


@functools.lru_cache(maxsize=4096)
def _breakpoints(distribution: Distribution) -> Floats:
    """Return times between which a distribution changes little."""
    with np.errstate(over="ignore"):
        times = np.unique(distribution.time_at_hazard(_HAZARDS))
    times = times[(times > 0) & np.isfinite(times)]
    if len(times) < 2:
        return times
    return np.union1d(times, np.geomspace(max(times[0], 1e-30 * times[-1]), times[-1], 200))


def _discretise(distribution: Distribution, spacing: float, cells: int) -> DiscretisedDistribution:
    """Project a distribution on a lattice, by Gauss-Legendre quadrature between its breakpoints and the lattice's."""
    breakpoints = _breakpoints(distribution)
    edges = np.union1d(np.arange(cells + 1), breakpoints[breakpoints < cells * spacing] / spacing)
    cell, half = np.minimum(edges[:-1].astype(np.int64), cells - 1), np.diff(edges) / 2
    within = (edges[:-1] - cell) + half * (1 + _NODES[:, None])
    cumulative, weights = cumulative_hazard(distribution, (cell + within) * spacing), half * _WEIGHTS[:, None]

    def mean(values: Floats) -> Floats:
        return np.asarray(np.bincount(cell, (values * weights).sum(axis=0), cells), np.float64)

    def by_hats(values: Floats) -> Floats:
        return np.asarray(mean(values * (1 - within)) + np.concatenate([[0], mean(values * within)[:-1]]))

    survival = np.exp(-cumulative)
    ended, surviving = mean(-np.expm1(-cumulative)), mean(survival)
    mass = np.where(ended < surviving, np.diff(ended, prepend=0), -np.diff(surviving, prepend=1))
    rows = np.array([np.maximum(mass, 0), by_hats(survival), by_hats(minimal_repair_weight(cumulative))])
    return DiscretisedDistribution(rows, float(surviving[0]))


_discretise_cached = functools.lru_cache(maxsize=256)(_discretise)  # repair distributions are often shared


def _convolve(a: Floats, b: Floats, length: int) -> Floats:
    """Return the first `length` terms of a convolution, by FFT if it is long."""
    a, b = a[:length], b[:length]
    if min(len(a), len(b)) <= _MAX_DIRECT + 1:
        _add_product(np.ascontiguousarray(a), np.ascontiguousarray(b), total := np.zeros(length))
        return total
    from scipy import fft

    size = fft.next_fast_len(len(a) + len(b), real=True)
    return np.asarray(np.maximum(fft.irfft(fft.rfft(a, size) * fft.rfft(b, size), size)[:length], 0))


@kernel
def _add_product(a: Floats, b: Floats, total: Floats) -> None:
    """Add the convolution of a and b to `total`."""
    for i in range(len(a)):
        _add_multiple(a[i], b, total[i:])


@inline
def _add_multiple(factor: float, terms: Floats, total: Floats) -> None:
    for k in range(min(len(terms), len(total))):
        total[k] += factor * terms[k]


@kernel
def _renewal_measure(cycle: Floats, leaving: float, starts: Floats) -> None:
    """Turn `starts`, a unit mass at 0, into the renewal measure. `leaving` is the cycle's mass beyond 0."""
    for i in range(len(starts)):
        starts[i] /= leaving
        _add_multiple(starts[i], cycle[1:], starts[i + 1 :])


def _solve_on_lattice(lattice: RenewalLattice) -> Floats:
    """Return the curves at the lattice's points, less the terms that `_first_cycle_terms` has in closed form."""
    life, repair, points = lattice.life, lattice.repair, lattice.cells + 1
    product = functools.partial(_convolve, length=points)
    cycle = product(life.rows[0], repair.rows[0])
    starts = np.eye(1, min(points, _MAX_DIRECT + 1))[0]
    _renewal_measure(cycle, float(life.beyond + repair.beyond - life.beyond * repair.beyond), starts)
    # The renewal measure is 1 / (1 - cycle). Each pass of Newton's iteration doubles the terms that are known.
    while (known := len(starts)) < points:
        wanted = min(2 * known, points)
        starts = np.concatenate([starts, _convolve(starts, _convolve(cycle, starts, wanted)[known:], wanted - known)])
    failures = product(life.rows[0], starts)
    repairs = product(repair.rows[0], failures)
    later_failures = product(life.rows[0], repairs)
    outages = later_failures if lattice.has_fixed else failures
    down, up = product(outages, repair.rows[1]), product(repairs, life.rows[1])
    standard, dual = product(repairs, life.rows[2]), product(outages, repair.rows[2])
    return np.array(RenewalCurves(down, up, np.cumsum(later_failures) - later_failures / 2, standard, dual))


def _interpolate(table: Floats, at: Floats, start: Ints | int, cells: Ints | int) -> Floats:
    """Interpolate each row with a cubic, at positions in a table of `cells` cells that begins at column `start`."""
    left = np.clip(at.astype(np.int64) - 1, 0, cells - 3)
    x, left = at - left, left + start
    outer, inner = x * (x - 3) / 2, (x - 1) * (x - 2) / 6
    a, b, c, d = (table.take(left + k, axis=1) for k in range(4))
    return np.asarray(inner * (x * d - (x - 3) * a) + outer * ((x - 2) * b - (x - 1) * c))


MAX_CELLS = 2**19
_MIN_CELLS, _MAX_LEVELS = 256, 40
_FAILURES = RenewalCurves._fields.index("failures")


class RenewalSolution(NamedTuple):
    """This is a component's numerical solution, with its estimated error.

    Level k has `cells[k]` cells from 0 to `ends[k]`. `table` and `error` have a row for each curve, and the levels side
    by side. The names of the fields are keys in a store.
    """

    ends: Floats
    cells: Floats
    table: Floats
    error: Floats
    knots: Floats  # times that keep the swings of the curves apart

    def curves_at(self, life: Distribution, repair: Distribution, t: Floats) -> tuple[RenewalCurves, RenewalCurves]:
        """Return the curves at times t, and the same moved by their errors towards more failures and more downtime."""
        level = np.minimum(np.searchsorted(self.ends, t), len(self.ends) - 1)
        cells = self.cells.astype(np.int64)
        start, at = (np.cumsum(cells + 1) - cells - 1)[level], t / self.ends[level] * cells[level]
        later_terms = np.maximum(_interpolate(self.table, at, start, cells[level]), 0)
        found = _first_cycle_terms(life, repair, t) + later_terms * (t > 0)
        error = self.error[:, start + np.rint(at).astype(np.int64)] * (t > 0)
        mostly_up = found[0] < found[1]  # the smaller probability is the more accurate, and gives the other
        small, shift = np.where(mostly_up, found[0], found[1]), np.where(mostly_up, error[0], -error[1])

        def curves(p: Floats, others: Floats) -> RenewalCurves:
            return RenewalCurves(np.where(mostly_up, p, 1 - p), np.where(mostly_up, 1 - p, p), *others)

        return curves(small, found[2:]), curves(np.clip(small + shift, 0, 1), found[2:] + error[2:])


def _first_cycle_terms(life: Distribution, repair: Distribution, t: Floats) -> Floats:
    """Return the part of each curve that comes from the first failure and has a closed form."""
    aged, none = cumulative_hazard(life, t), np.zeros_like(t)
    down, dual = none, none
    if isinstance(life, Fixed):
        waited = cumulative_hazard(repair, np.maximum(t - life.value, 0))
        down, dual = np.exp(-waited) * (t >= life.value), minimal_repair_weight(waited)
    elif isinstance(repair, Fixed):
        earlier = np.minimum(cumulative_hazard(life, np.maximum(t - repair.value, 0)), 1e3)
        down = np.exp(-earlier) * -np.expm1(np.minimum(earlier - aged, 0))
    return np.array(RenewalCurves(down, np.exp(-aged), -np.expm1(-aged), minimal_repair_weight(aged), dual))


def cells_needed(life: Distribution, repair: Distribution, horizon: float) -> int:
    """Return the most cells that any level must start with."""
    return max(_initial_cells(life, repair, horizon / 4**level) for level in range(_MAX_LEVELS))


@functools.lru_cache(maxsize=4096)
def _describe_cycle(life: Distribution, repair: Distribution) -> tuple[float, float, float]:
    """Return a cycle's typical length and spread, and the earliest time of a failure."""
    with np.errstate(over="ignore"):
        hazards = -np.log1p(-np.array([1e-15, 0.25, 0.5, 0.75]))
        times = np.array([life.time_at_hazard(hazards), repair.time_at_hazard(hazards)])
    times = np.minimum(times, 1e150)
    return times[:, 2].sum(), math.hypot(*(times[:, 3] - times[:, 1])) / 1.35, times[0, 0]


def _initial_cells(life: Distribution, repair: Distribution, end: float) -> int:
    """Return the number of cells that a level starts with: enough to resolve the oscillations of a regular cycle.

    A coarser lattice would smooth them away at all three spacings, so the error estimate would not notice.
    """
    length, spread, earliest = _describe_cycle(life, repair)
    if end < earliest or 2 * math.pi**2 * end / 4 * spread**2 >= 20 * length**3 or length > 1e100:
        return _MIN_CELLS
    return 1 << math.ceil(math.log2(min(max(4 * end / max(spread, 1e-300), _MIN_CELLS), 2**60)))


@functools.lru_cache(maxsize=256)
def solve_renewal(
    life: Distribution, repair: Distribution, times: tuple[float, ...], tolerance: float
) -> RenewalSolution:
    """Solve the renewal equation. `times` run from 0 to the horizon, and are where the curves will be read.

    Each level is refined until it meets the relative `tolerance` or the limit on its cells, and the number of levels is
    limited too. So the tolerance may be missed. The solution holds the error that remains, and the caller must pass it
    on.
    """
    wanted, end, ends = np.array(times[1:]), times[-1], [times[-1]]
    failed = -np.expm1(-cumulative_hazard(life, wanted))
    negligible = tolerance * max(failed[0], 1e-6 * failed[-1])
    while len(ends) < _MAX_LEVELS and (end > wanted[0] or cumulative_hazard(life, np.array(end / 16)) > negligible):
        ends.append(end := end / 4)
    tables, errors, knots = list[Floats](), list[Floats](), list[Floats]()
    for end in reversed(ends):
        cells, before = _initial_cells(life, repair, end), tables[-1][_FAILURES, -1] if tables else None
        while True:
            table, error = _extrapolate(_build_lattice(life, repair, end, cells), before)
            t = np.linspace(0, end, cells + 1)
            whole = table + _first_cycle_terms(life, repair, t)
            excess = _relative_error(whole, error, wanted / end * cells) / tolerance
            # Near a kink the error only falls as fast as the spacing, so a long lattice is allowed a larger one.
            accurate = excess < max(1, cells / 2048) ** 2
            # The first level ends by the first wanted time. Whatever stops the refinement, its error is kept below.
            if accurate or cells >= MAX_CELLS // 8 or (not tables and len(ends) > 1):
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


def _extrapolate(lattice: RenewalLattice, before: float | None) -> tuple[Floats, Floats]:
    """Return a level's table and its error. Its failures go on from `before`, where the level before it ended."""
    cells, found = lattice.cells, []
    for step in (1, 2, 4):
        table = _solve_on_lattice(lattice)
        if before is not None:
            table[_FAILURES] += before - table[_FAILURES, lattice.cells // 4]
        found.append(_interpolate(table, np.arange(cells + 1) / step, 0, lattice.cells) if step > 1 else table)
        lattice = lattice.coarsen()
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
    """Return a level's relative error: the larger of its mean and its greatest at the wanted positions."""
    cells = whole.shape[1] - 1
    used, read = slice(cells // 4, None), np.rint(wanted[(wanted > cells / 4) & (wanted <= cells)]).astype(np.int64)
    # Only the smaller probability is used, and a weight that has died away hardly matters.
    size, error = np.abs(whole), error * np.vstack([whole[0] < whole[1], whole[0] >= whole[1], np.ones_like(whole[2:])])
    floor = 1e-4 * size.max(axis=1, keepdims=True) + 1e-40
    mean = error[:, used].mean(axis=1) / (size[:, used] + floor).mean(axis=1)
    return float(max(mean.max(), (error[:, read] / (size[:, read] + floor)).max(initial=0)))


@functools.lru_cache(maxsize=4096)
def long_run_means(distribution: Distribution) -> tuple[float, float]:
    """Return a distribution's mean, and the mean time that one minimal repair adds: the integral of -S ln S.

    Both are integrals over the logarithm of the cumulative hazard, by the trapezoid rule. Either may be infinite.
    """
    if isinstance(distribution, Fixed):
        return distribution.value, 0.0
    logs, step = np.linspace(-45, math.log(700), 4000, retstep=True)
    hazards = np.exp(logs)
    with np.errstate(all="ignore"):
        terms = distribution.time_at_hazard(hazards) * np.exp(logs - hazards) * step
    hazards, terms = hazards[np.isfinite(terms)], terms[np.isfinite(terms)]
    means = np.array([terms.sum(), (terms * (hazards - 1)).sum()])
    if terms[-1] > 1e-9 * means[0]:
        # The tail reaches beyond the range of floats. If it is a power law, the integrand falls exponentially in the
        # cumulative hazard, so the sum is continued at that rate. A second rate, from earlier on, checks this.
        ends, later = [-17, -9, -1], hazards[-1] * np.exp(step * np.arange(1, 2500))
        rates = -np.diff(np.log(terms[ends] / hazards[ends])) / np.diff(hazards[ends])
        if rates[-1] < 1e-9:
            return math.inf, math.inf
        tails = terms[-1] * np.exp(-np.maximum(rates, 0)[:, None] * (later - hazards[-1])) * (later / hazards[-1])
        check, means = means + np.stack([tails.sum(axis=1), (tails * (later - 1)).sum(axis=1)], axis=1)
        if not np.allclose(check, means, rtol=1e-3, atol=0):
            advice = 'Check its parameters, or use method = "simulation", which needs no mean.'
            raise InputError(f"the tail of {distribution} is too heavy for its mean to be computed. {advice}")
    return float(means[0]), float(means[1])
