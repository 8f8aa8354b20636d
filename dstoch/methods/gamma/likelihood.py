"""The log likelihood of increments, as a function of the parameters of a shape and a rate."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from dstoch.core.arrays import Bools, Floats, Ints
from dstoch.core.errors import InputError
from dstoch.core.expression import parse
from dstoch.methods.gamma.condense import condense
from dstoch.methods.gamma.contour import invert
from dstoch.methods.gamma.forms import TIME, parameter_names
from dstoch.methods.gamma.inspections import Increments
from dstoch.methods.gamma.process import Process, slope_of
from dstoch.methods.gamma.quadrature import GammaSums, discretise_increments

_TOLERANCE = 1e-10
_MAX_SHAPE = 1e12  # of one increment; beyond it, rounding swamps the likelihood
# Gauss's three-point rule for the triangular weight on [-1, 1].
_OFFSETS, _WEIGHTS = np.array([-1, 0, 1]) * math.sqrt(0.4), np.array([5, 14, 5]) / 24


@dataclass(frozen=True)
class GammaLikelihood:
    """The log likelihood of `data`, as a function of the parameters that are not `held`.

    Call it with the values of `names`. Where they describe no process, it gives -inf.
    """

    shape: str
    rate: str
    held: Mapping[str, float]
    data: Increments

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name in parameter_names(self.shape, self.rate) if name not in self.held)

    @cached_property
    def _has_closed_form(self) -> bool:
        return TIME not in parse(self.rate).names and not self.data.resolution

    @cached_property
    def is_stationary(self) -> bool:
        return self._has_closed_form and TIME not in slope_of(self.shape).names

    def parameters(self, values: Sequence[float] | Floats) -> dict[str, float]:
        return {**self.held, **dict(zip(self.names, map(float, values), strict=True))}

    def process(self, values: Sequence[float] | Floats) -> Process:
        return Process.of(self.shape, self.rate, self.parameters(values))

    def __call__(self, values: Sequence[float] | Floats) -> float:
        with np.errstate(all="ignore"):
            if self.is_stationary:
                total = self._stationary(self.parameters(values))
            elif (process := self.process(values)).find_fault(0.0, self._horizon):
                return -math.inf
            else:
                try:
                    total = self._with_constant_rate(process) if self._has_closed_form else self._extended(process)
                except InputError:  # too wild to integrate; a search that ends against such values is refused
                    return -math.inf
        return total if math.isfinite(total) else -math.inf

    def _stationary(self, parameters: Mapping[str, float]) -> float:
        """Return the log likelihood for a linear shape and a constant rate, from a few sums of the data."""
        slope, rate = float(slope_of(self.shape).evaluate(parameters)), float(parse(self.rate).evaluate(parameters))
        counts, lengths, duration, weighted_logs = self._by_length
        if not (0 < slope * duration < _MAX_SHAPE * len(self.data) and rate > 0):
            return -math.inf
        normalisers = np.add.reduce(counts * scipy.special.gammaln(slope * lengths))
        terms = slope * (duration * math.log(rate) + weighted_logs) - normalisers
        return float(terms) + self._terms_without_shape(rate)

    def _with_constant_rate(self, process: Process) -> float:
        """Return the log likelihood where every increment is a gamma variable."""
        (start, end, _), (counts, logs) = self._ranges, self._by_range
        shapes, rate = process.growth(start, end), float(process.rate_at(1.0))
        if shapes.max() > _MAX_SHAPE:
            return -math.inf
        terms = shapes * (counts * math.log(rate) + logs) - counts * scipy.special.gammaln(shapes)
        return float(terms.sum()) + self._terms_without_shape(rate)

    def _terms_without_shape(self, rate: float) -> float:
        sizes, logs = self._totals
        return -rate * sizes - logs

    def _extended(self, process: Process) -> float:
        """Return the log likelihood by contour inversion, for a rate that changes or for rounded readings."""
        (start, end, _), (ranges, sizes, from_new, counts) = self._ranges, self._distinct
        sums = discretise_increments(process, start, end, _TOLERANCE).pick(ranges)
        if sums.shapes.max(initial=0) > _MAX_SHAPE:
            return -math.inf
        if not (step := self.data.resolution):
            return float((counts * invert(sums, sizes).log_pdf).sum())
        parts = ((log_binned, np.flatnonzero(from_new)), (log_rounded, np.flatnonzero(~from_new)))
        return sum(float((counts[rows] * logs(sums.pick(rows), sizes[rows], step)).sum()) for logs, rows in parts)

    @cached_property
    def _horizon(self) -> float:
        return float(self.data.end.max())

    @cached_property
    def _log_sizes(self) -> Floats:
        return np.log(self.data.size)

    @cached_property
    def _totals(self) -> tuple[float, float]:
        return float(self.data.size.sum()), float(self._log_sizes.sum())

    @cached_property
    def _by_length(self) -> tuple[Floats, Floats, float, float]:
        """The condensed counts and lengths of the ranges of time, their total, and the sum of length * log(size)."""
        lengths = self.data.end - self.data.start
        distinct, counts = np.unique(lengths, return_counts=True)
        return *condense(counts.astype(float), distinct), float(lengths.sum()), float((lengths * self._log_sizes).sum())

    @cached_property
    def _ranges(self) -> tuple[Floats, Floats, Ints]:
        """The distinct ranges of time, and which of them each increment has."""
        distinct, which = np.unique(self.data.start + 1j * self.data.end, return_inverse=True)
        return distinct.real.copy(), distinct.imag.copy(), which

    @cached_property
    def _by_range(self) -> tuple[Floats, Floats]:
        """The number of increments in each distinct range of time, and the sum of their log sizes."""
        which = self._ranges[2]
        return np.bincount(which).astype(float), np.bincount(which, self._log_sizes).astype(float)

    @cached_property
    def _distinct(self) -> tuple[Ints, Floats, Bools, Ints]:
        """The range, size and `from_new` of each distinct increment, and how often it occurs."""
        pairs, counts = np.unique(2 * self._ranges[2] + self.data.from_new + 1j * self.data.size, return_counts=True)
        ranges, from_new = np.divmod(pairs.real.astype(np.int64), 2)
        return ranges, pairs.imag.copy(), from_new > 0, counts


def _is_short(sums: GammaSums, sizes: Floats, step: float) -> Bools:
    """Say where the gauge's step is so short that differences of tails would cancel.

    The density is nearly a polynomial over such a step, so a Gauss rule serves instead.
    """
    return (step < 0.02 * np.sqrt(sums.cumulant(2))) & (step < 0.02 * sizes)


def log_binned(sums: GammaSums, sizes: Floats, step: float) -> Floats:
    """Return the log of the mean density within step / 2 of each size, for increments from a level that is exact."""
    short = _is_short(sums, sizes, step)
    reach = step * np.where(short, math.sqrt(1 / 12), 0.5)  # Gauss's two points, or the ends
    found = invert(sums.pick(np.tile(np.arange(len(sizes)), 2)), np.concatenate([sizes - reach, sizes + reach]))
    tails = np.where(found.above[: len(sizes)], found.log_sf.reshape(2, -1)[::-1], found.log_cdf.reshape(2, -1))
    with np.errstate(divide="ignore", invalid="ignore"):
        chance = tails[1] + np.log(-np.expm1(tails[0] - tails[1]))
    log_density = np.logaddexp(*found.log_pdf.reshape(2, -1)) - math.log(2)
    return np.asarray(np.where(short, log_density, chance - math.log(step)))


def log_rounded(sums: GammaSums, sizes: Floats, step: float) -> Floats:
    """Return the log density of increments between two readings that are each within step / 2 of the truth.

    The true increment lies in (size - step, size + step), with a triangular weight. On a gauge that rounds to `step`,
    this is the chance of the reading, divided by the step.
    """
    mean, short, found = sums.cumulant(1), _is_short(sums, sizes, step), np.empty(len(sizes))
    if len(rows := np.flatnonzero(short)):
        logs = invert(sums.pick(np.repeat(rows, 3)), (sizes[rows, None] + step * _OFFSETS).ravel()).log_pdf
        found[rows] = np.logaddexp.reduce(logs.reshape(-1, 3) + np.log(_WEIGHTS), axis=1)

    # The weighted chance is a second difference of E max(x - X, 0), and also of E max(X - x, 0), which is that plus
    # mean - x. The smaller one loses no digits.
    rows = np.flatnonzero(~short)
    x, centre = sizes[rows, None] + step * np.array([-1, 0, 1]), mean[rows, None]
    inverted = invert(sums.pick(np.repeat(rows, 3)), x.ravel())
    above, logs = inverted.above.reshape(-1, 3), inverted.log_excess.reshape(-1, 3)
    wanted = above[:, 1:2]
    with np.errstate(divide="ignore"):
        converted = np.log(np.maximum(np.exp(logs) + np.where(wanted, centre - x, x - centre), 0))
        logs = np.where(above == wanted, logs, converted)
        largest = np.maximum(logs.max(axis=1), -1e300)
        difference = (np.exp(logs - largest[:, None]) * np.array([1, -2, 1])).sum(axis=1)
        found[rows] = largest + np.log(np.maximum(difference, 0)) - 2 * math.log(step)
    return found
