"""An alternating renewal process on a lattice of times. Every sum has terms of one sign."""

import functools
from typing import Any, NamedTuple

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.core.distributions import Distribution, Fixed
from dstoch.core.jit import inline, kernel
from dstoch.methods.renewal.closed_forms import Curves, hazard, prolonged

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
    curves = Curves(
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
