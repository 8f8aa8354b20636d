"""The distribution of a process's level at one time, by contour inversion or by the Post-Widder formulas."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError
from dstoch.methods.gamma.contour import STEP, invert
from dstoch.methods.gamma.process import Process
from dstoch.methods.gamma.quadrature import TOLERANCE, GammaSums, discretise_increments

_LOG_RANGE = (math.log(1e-307), math.log(1e307))
_MAX_STEPS = 200


@dataclass(frozen=True)
class LevelDistribution:
    """The distribution of the level at one time, as that of a sum of independent gamma variables."""

    shapes: Floats
    rates: Floats

    @staticmethod
    def at(process: Process, time: float, *, other_nodes: bool = False) -> "LevelDistribution":
        """Return the distribution at a time. With `other_nodes` it differs by about the quadrature's error."""
        if other_nodes:
            sums = discretise_increments(process, 0, time, 100 * TOLERANCE, max_roughness=0.4)
        else:
            sums = discretise_increments(process, 0, time)
        return LevelDistribution(sums.shapes, sums.rates)

    @property
    def total_shape(self) -> float:
        return float(self.shapes.sum())

    @property
    def mean(self) -> float:
        return float((self.shapes / self.rates).sum())

    @property
    def log_rate(self) -> float:
        """The logarithm of the rates' geometric mean."""
        return float((self.shapes * np.log(self.rates)).sum()) / self.total_shape

    def log_laplace(self, s: Floats) -> Floats:
        """Return the logarithm of the Laplace transform, E exp(-s X)."""
        with np.errstate(divide="ignore"):
            return np.asarray(-(self.shapes * np.logaddexp(0, np.log(s)[:, None] - np.log(self.rates))).sum(axis=1))

    def cdf_and_pdf(self, x: Floats, step: float = STEP) -> tuple[Floats, Floats]:
        """Return the distribution function and the density, by contour inversion."""
        found = invert(self._repeated(len(x)), x, step)
        with np.errstate(over="ignore"):
            return found.cdf, np.where(x == 0, self.pdf_at_zero(), np.exp(found.log_pdf))

    def pdf_at_zero(self) -> float:
        """Return the limit of the density at 0, where it behaves like x to the power of the total shape less 1."""
        if abs(self.total_shape - 1) < 1e-13:
            return math.exp(self.log_rate)
        return math.inf if self.total_shape < 1 else 0.0

    def quantile(self, levels: Floats) -> Floats:
        return quantiles(self._repeated(len(levels)), levels)

    def _repeated(self, count: int) -> GammaSums:
        first = np.zeros(count, np.int64)
        shapes, rates = np.array([self.shapes, self.rates], np.float64)  # on a worker, they may be read-only
        return GammaSums(shapes, rates, first, first + len(shapes))


def quantiles(sums: GammaSums, levels: Floats) -> Floats:
    """Return sum i's quantile at levels[i], by Newton's method on the smaller tail's logarithm, within a bracket."""
    sign, wanted = np.where(levels > 0.5, -1, 1), np.log(np.minimum(levels, 1 - levels))
    low, high = (np.full(len(levels), end) for end in _LOG_RANGE)
    with np.errstate(all="ignore"):  # the start is from the gamma distribution with the same mean and variance
        mean = sums.cumulant(1)
        shape = np.fmax(mean**2 / sums.cumulant(2), 0.5)
        guess = mean * np.nan_to_num(scipy.special.gammaincinv(shape, levels) / shape, nan=1)
    log_x, rows = np.log(np.clip(guess, *np.exp(_LOG_RANGE))), np.flatnonzero(sums.last > sums.first)
    for _ in range(_MAX_STEPS):
        here, found = log_x[rows], invert(sums.pick(rows), np.exp(log_x[rows]))
        log_tail = np.where(sign[rows] < 0, found.log_sf, found.log_cdf)
        miss = sign[rows] * (log_tail - wanted[rows])
        low[rows], high[rows] = np.where(miss < 0, here, low[rows]), np.where(miss < 0, high[rows], here)
        with np.errstate(all="ignore"):
            move = -miss / np.exp(found.log_pdf + here - log_tail)
        # The last step squares the miss.
        converged = (np.abs(miss) < 1e-7) | (np.abs(move) < 1e-11) | (high[rows] - low[rows] < 1e-11)
        inside = (low[rows] <= here + move) & (here + move <= high[rows])
        log_x[rows] = np.where(inside, here + move, np.where(converged, here, (low[rows] + high[rows]) / 2))
        rows = rows[~converged]
        if not len(rows):
            return np.where(log_x < _LOG_RANGE[0] + 1e-9, 0.0, np.exp(log_x))
    raise InputError(
        f"the search for the {levels[rows[0]]:g} quantile of the wear does not converge. Ask for a less extreme one."
    )


def evaluate_with_errors(
    process: Process, time: float, method: Callable[[Floats], tuple[Floats, Floats]], x: Floats
) -> Floats:
    """Return a method's cdf and pdf and their errors, as four rows.

    An error is the distance to the value from another quadrature and another contour, plus what rounding may hide.
    """
    (cdf, pdf), other = method(x), LevelDistribution.at(process, time, other_nodes=True)
    other_cdf, other_pdf = other.cdf_and_pdf(x, 1.1 * STEP)
    rounding = 1e-14 * (1 + math.sqrt(other.total_shape))
    with np.errstate(invalid="ignore"):
        pdf_error = np.where(pdf == other_pdf, 0, np.abs(pdf - other_pdf)) + rounding * other_pdf
    return np.array([cdf, pdf, np.abs(cdf - other_cdf) + rounding, pdf_error])


def post_widder(distribution: LevelDistribution, x: Floats, terms: int) -> tuple[Floats, Floats]:
    """Return the distribution function and the density by the Post-Widder formulas, as a recursion.

    With s = terms / x, p(k) = (-s)^k L^(k)(s) / k! is a probability, so nothing cancels. The distribution function is
    the sum of p(0) to p(terms). Al Masry, Mercier and Verdier (2015), equation 3, leaves out p(0).
    """
    s = terms / np.maximum(x, 1e-300)
    ratios = s[:, None] / (distribution.rates + s[:, None])
    integrals, powers = np.empty((len(x), terms)), distribution.shapes * ratios
    for k in range(terms):
        integrals[:, terms - 1 - k] = powers.sum(axis=1)
        powers = np.where(powers > 1e-280, powers * ratios, 0.0)  # subnormal numbers are slow
    p, log_scale = np.ones((len(x), terms + 1)), distribution.log_laplace(s)
    for k in range(1, terms + 1):
        p[:, k] = np.einsum("ij,ij->i", p[:, :k], integrals[:, terms - k :]) / k
        if (large := p[:, k] > 1e150).any():
            log_scale[large] += np.log(p[large, k])
            scaled = p[large, : k + 1] / p[large, k, None]
            p[large, : k + 1] = np.where(scaled > 1e-150, scaled, 0.0)
    with np.errstate(divide="ignore", over="ignore"):
        cdf = np.minimum(np.exp(log_scale + np.log(p.sum(axis=1))), 1)
        pdf = np.exp(log_scale + np.log(p[:, terms]) + np.log(s))
    return np.where(x > 0, cdf, 0.0), np.where(x > 0, pdf, distribution.pdf_at_zero())
