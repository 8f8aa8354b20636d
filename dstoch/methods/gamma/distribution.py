"""The distribution of a process's level, which is that of a sum of gamma variables.

`invert` finds it by inverting the Laplace transform L along a hyperbola. `post_widder` is an alternative.

In z = s x, the density is the integral of exp(z) L(z / x) / (2 pi i x), and a tail has a further 1 / z. Each point has
its own contour through the saddle point, so the integrand does not oscillate, and a small tail keeps its relative
precision. Within 45 degrees of the vertical the integrand never exceeds its value at the saddle, so the hyperbola leans
by half of that, and the trapezoidal rule converges geometrically (Weideman and Trefethen, 2007).

The integral does cancel where the terms with the lowest rates have a tiny shape. Their transform is then 1 plus a tiny
part, and the upper tail comes from that part alone. `_sum_upper_tail` integrates it without the 1.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from dstoch.core.arrays import Bools, Floats
from dstoch.core.errors import InputError
from dstoch.core.jit import inline, kernel, subroutine
from dstoch.core.vectormath import exp, log
from dstoch.methods.gamma.process import Process
from dstoch.methods.gamma.quadrature import TOLERANCE, GammaSums, discretise_increments
from dstoch.methods.gamma.trigonometry import argument, cosine_and_sine

STEP = 0.062  # of the trapezoidal rule
_LEAN = math.pi / 8
_BATCH, _BATCHES = 32, 10
_CLEARANCE = 2.0  # a shape added at the nearest singularity, which keeps the saddle away from it
_CANCELLED = 1e-6  # an integral that is this share of its integrand has a relative error of about 1e-10
_MAX_SPLIT_SHAPE = 0.5  # terms with more shape than this cause no cancellation
_LOG_UNDERFLOW = -745.0
_TERMS_PER_CALL = 2**21


class TailValues(NamedTuple):
    """The density and one tail of a variable X at points x, as logarithms.

    The tail is P(X > x) where `above`, and otherwise P(X <= x). The excess is its integral, outwards from x.
    """

    log_pdf: Floats
    log_tail: Floats
    log_excess: Floats
    above: Bools

    @property
    def cdf(self) -> Floats:
        return np.where(self.above, -np.expm1(self.log_tail), np.exp(self.log_tail))

    @property
    def log_cdf(self) -> Floats:
        return np.where(self.above, self._log_rest(), self.log_tail)

    @property
    def log_sf(self) -> Floats:
        return np.where(self.above, self.log_tail, self._log_rest())

    def _log_rest(self) -> Floats:
        """Return the logarithm of the other tail."""
        with np.errstate(divide="ignore"):
            return np.log1p(-np.exp(self.log_tail))


class _Integrals(NamedTuple):
    """The integrals along one contour, in units of exp(height), which is the integrand where it crosses the real axis.

    It crosses at z = `centre`, and `size` is its scale. `tail` and `excess` have the factors centre / z and its square.
    """

    height: float
    centre: float
    size: float
    density: float
    tail: float
    excess: float
    converged: bool


def invert(sums: GammaSums, x: Floats, step: float = STEP) -> TailValues:
    """Evaluate the distribution of sum i at x[i]. At 0 and below, the density is given as 0."""
    out, x = np.empty((len(x), 4)), np.array(x, np.float64)
    most = int((sums.last - sums.first).max(initial=1))
    scratch, terms, length = np.empty((6, _BATCH)), np.empty((3, most)), max(1, _TERMS_PER_CALL // most)
    for start in range(0, len(x), length):
        part = slice(start, start + length)
        if (failed := _invert(sums.pick(part), x[part], _hyperbola(step), scratch, terms, out[part])) >= 0:
            problem = f"the integral for the wear's distribution does not converge at the level {x[start + failed]:.6g}"
            raise InputError(f"{problem}. Check the shape and the rate for extreme values.")
    return TailValues(out[:, 0], out[:, 1], out[:, 2], out[:, 3] > 0)


@functools.cache
def _hyperbola(step: float) -> Floats:
    """Return batches of the upper half's points, and of their weights dz / (pi i), as real and imaginary parts."""
    u = step * (np.arange(_BATCH * _BATCHES) + 0.5)
    sin, cos = math.sin(_LEAN), math.cos(_LEAN)
    rows = [sin * (1 - np.cosh(u)), cos * np.sinh(u), cos * np.cosh(u) * step / np.pi, sin * np.sinh(u) * step / np.pi]
    return np.ascontiguousarray(np.reshape(rows, (4, _BATCHES, _BATCH)).swapaxes(0, 1))


@kernel
def _invert(sums: GammaSums, x: Floats, hyperbola: Floats, scratch: Floats, terms: Floats, out: Floats) -> int:
    """Fill a row of `out` for each point. Return -1, or the first point whose integral did not converge."""
    for i in range(len(x)):
        shapes, rates = sums.shapes[sums.first[i] : sums.last[i]], sums.rates[sums.first[i] : sums.last[i]]
        if x[i] <= 0 or len(shapes) == 0:
            out[i, 0], out[i, 1], out[i, 2], out[i, 3] = -np.inf, -np.inf, -np.inf, 1.0 if x[i] > 0 else 0.0
            continue
        found = _integrate(shapes, rates, 0, x[i], hyperbola, scratch, terms[0])
        if found.density < _CANCELLED * found.size and (found.centre < 0 or found.height > -1):  # in the upper tail
            for j in range(len(shapes)):  # a copy, as the terms will be reordered
                terms[1, j], terms[2, j] = shapes[j], rates[j]
            shapes, rates = terms[1, : len(shapes)], terms[2, : len(shapes)]
            found = _sum_upper_tail(found, shapes, rates, x[i], hyperbola, scratch, terms[0])
        height, centre = found.height, found.centre
        if not found.converged and height > _LOG_UNDERFLOW:  # the tail is at most exp(height), by Chernoff's bound
            return i
        out[i, 0] = height + np.log(max(found.density, 0.0)) - math.log(x[i])
        out[i, 1] = min(height + np.log(max(found.tail, 0.0)) - math.log(abs(centre)), 0.0)
        out[i, 2] = height + np.log(max(found.excess, 0.0)) + math.log(x[i]) - 2 * math.log(abs(centre))
        out[i, 3] = 1.0 if centre < 0 else 0.0
    return -1


@subroutine
def _sum_upper_tail(
    whole: _Integrals, shapes: Floats, rates: Floats, x: float, hyperbola: Floats, scratch: Floats, distances: Floats
) -> _Integrals:
    """Recompute integrals that cancelled, as a sum of parts that do not. The result is scaled as for a centre of -1.

    If S is the sum of the terms with the lowest rates and R is the rest, the transform is (L_S - 1) L_R + L_R. The
    first part gives P(R <= x < S + R). The second gives P(R > x), on a contour of its own, and may be split in turn.
    """
    found, density, tail, excess, converged = whole, 0.0, 0.0, 0.0, True
    while True:  # each round but the last removes a term
        weight = math.exp(found.height - whole.height)
        cancelled = density + weight * found.density < _CANCELLED * weight * found.size
        split = _gather_lowest_rates(shapes, rates, found.size / 2 / x) if cancelled else 0
        if split:
            found = _integrate(shapes, rates, split, x, hyperbola, scratch, distances)
        density += weight * found.density
        tail -= weight * found.tail / found.centre
        excess += weight * found.excess / found.centre / found.centre
        converged = converged and found.converged
        if found.centre > 0:  # the contour passes to the right of the pole at 0, so its residues are missing
            unit = math.exp(-whole.height)
            for j in range(split if split else len(shapes)):
                excess += unit * shapes[j] / rates[j] / x
            if not split:
                tail, excess = tail + unit, excess - unit
        if split == 0 or split == len(shapes):
            return _Integrals(whole.height, -1.0, whole.size, density, tail, excess, converged)
        shapes, rates = shapes[split:], rates[split:]
        found = _integrate(shapes, rates, 0, x, hyperbola, scratch, distances)


@subroutine
def _gather_lowest_rates(shapes: Floats, rates: Floats, window: float) -> int:
    """Move the terms within `window` of the lowest rate to the front. Return their number, or 0 if they are large."""
    least, count, total = _minimum(rates), 0, 0.0
    for j in range(len(rates)):
        if rates[j] - least <= window:
            total += shapes[j]
            shapes[j], shapes[count], rates[j], rates[count] = shapes[count], shapes[j], rates[count], rates[j]
            count += 1
    return count if total <= _MAX_SPLIT_SHAPE else 0


@inline
def _minimum(values: Floats) -> float:
    least: float = values[0]
    for value in values:
        least = min(least, value)
    return least


@subroutine
def _integrate(
    shapes: Floats, rates: Floats, split: int, x: float, hyperbola: Floats, scratch: Floats, distances: Floats
) -> _Integrals:
    """Choose a contour and integrate along it. If `split` > 0, subtract 1 from the transform of that many terms."""
    least = _minimum(rates)
    gap, width, at_saddle = _find_saddle(shapes, rates, x, least, distances)
    centre = gap - min(least * x, 1e300)
    if not centre < -2 * width:  # too near the pole at 0, or beyond it: take the lower tail
        gap, width, at_saddle = _find_saddle(shapes, rates, x, 0.0, distances)
        centre = gap
    height, split_height = centre, 0.0
    for j in range(len(shapes)):
        scaled = min(rates[j] * x, 1e300)
        if abs(centre) < scaled / 2:
            term = shapes[j] * math.log1p(centre / scaled)
        elif scaled > 1e-280:
            term = shapes[j] * math.log(distances[j] / scaled)
        else:
            term = shapes[j] * (math.log(distances[j]) - math.log(rates[j]) - math.log(x))
        height -= term
        if j < split:
            split_height -= term
    size = min(2 * gap, 2 * abs(centre), 4 * width)

    real, imaginary, over_z, over_z2 = scratch[0], scratch[1], scratch[2], scratch[3]
    density = tail = excess = log_last = 0.0
    for batch in range(len(hyperbola)):
        across, up = hyperbola[batch, 0], hyperbola[batch, 1]
        weight_real, weight_imaginary = hyperbola[batch, 2], hyperbola[batch, 3]
        for k in range(len(real)):
            real[k], imaginary[k] = size * across[k], size * up[k]
        _add_log_transform(shapes, distances, size, across, up, real, imaginary)
        if split:  # multiply the weights by 1 - 1 / L_S, in rows that are free until the next loop
            for k in range(len(real)):
                over_z[k], over_z2[k] = split_height, 0.0
            _add_log_transform(shapes[:split], distances, size, across, up, over_z, over_z2)
            for k in range(len(real)):
                modulus = math.exp(-over_z[k])
                u = 2 * modulus * math.sin(over_z2[k] / 2) ** 2 - math.expm1(-over_z[k])
                v = modulus * math.sin(over_z2[k])
                p, q = weight_real[k], weight_imaginary[k]
                scratch[4, k], scratch[5, k] = p * u - q * v, p * v + q * u
            weight_real, weight_imaginary = scratch[4], scratch[5]
        log_last, ratio = real[len(real) - 1], size / centre
        for k in range(len(real)):
            cos, sin = cosine_and_sine(imaginary[k])
            modulus = exp(max(real[k], -300.0))
            p = modulus * (cos * weight_real[k] - sin * weight_imaginary[k])
            q = modulus * (sin * weight_real[k] + cos * weight_imaginary[k])
            u, v = 1 + ratio * across[k], ratio * up[k]
            u, v = u / (u * u + v * v), v / (u * u + v * v)
            real[k], over_z[k], over_z2[k] = p, p * u + q * v, p * (u * u - v * v) + 2 * q * u * v
        for k in range(len(real)):
            density, tail, excess = density + real[k], tail + over_z[k], excess + over_z2[k]
        if log_last < -36:
            break
    return _Integrals(height, centre, size, size * density, size * tail, size * excess, at_saddle and log_last < -36)


@subroutine
def _find_saddle(
    shapes: Floats, rates: Floats, x: float, nearest: float, distances: Floats
) -> tuple[float, float, bool]:
    """Return the saddle's distance from z = -nearest * x, its width, and whether the search converged.

    This also fills in the distances from the saddle to the terms' branch points.
    """
    gap, width = _CLEARANCE, 1.0
    for _ in range(200):
        slope, curvature = _CLEARANCE / gap, _CLEARANCE / gap**2  # of log L, without their signs
        for j in range(len(shapes)):
            distances[j] = min((rates[j] - nearest) * x, 1e300) + gap
            slope += shapes[j] / distances[j]
            curvature += shapes[j] / distances[j] / distances[j]
        # Newton's step for 1 / slope = 1. That function is concave, so the steps never overshoot.
        width, move = 1 / math.sqrt(curvature), (slope - 1) * slope / curvature
        if move < 0.02 * width:
            return gap, width, True
        gap += move
    return gap, width, False


@inline
def _add_log_transform(
    shapes: Floats, distances: Floats, size: float, across: Floats, up: Floats, real: Floats, imaginary: Floats
) -> None:
    """Add log L(z) - log L(centre) to `real` and `imaginary`, at the points z = centre + size * (across + i up)."""
    for j in range(len(shapes)):
        shape, ratio = shapes[j], size / distances[j]
        for k in range(len(real)):
            u, v = ratio * across[k], ratio * up[k]
            change = u * (2 + u) + v * v
            square = 1 + change
            real[k] -= shape / 2 * (log(square) + (change - (square - 1)) / square)
            imaginary[k] -= shape * argument(1 + u, v)


_LOG_RANGE = (math.log(1e-307), math.log(1e307))
_MAX_STEPS = 200


@dataclass(frozen=True)
class LevelDistribution:
    """The distribution of the level at one time, as that of a sum of independent gamma variables."""

    shapes: Floats
    rates: Floats

    @staticmethod
    def at(process: Process, time: float) -> "LevelDistribution":
        """Return the distribution at a time."""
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
    level = levels[rows[0]]
    raise InputError(f"the search for the {level:g} quantile of the wear does not converge. Use a less extreme one.")


def evaluate_with_errors(
    process: Process, time: float, method: Callable[[Floats], tuple[Floats, Floats]], x: Floats
) -> Floats:
    """Return a method's cdf and pdf and their errors, as four rows.

    An error is the distance to the value from another quadrature and another contour, plus what rounding may hide.
    """
    (cdf, pdf), sums = method(x), discretise_increments(process, 0, time, 100 * TOLERANCE, max_roughness=0.4)
    other = LevelDistribution(sums.shapes, sums.rates)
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
