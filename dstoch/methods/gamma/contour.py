"""Invert the Laplace transform (equation 2) of a sum of gamma variables along a hyperbola through its saddle point.

In z = s x, the density is the integral of exp(z) L(z / x) / (2 pi i x), and a tail has a further 1 / z. Each point has
its own contour, so the integrand neither oscillates nor cancels, whatever the total shape, and a small tail keeps its
relative precision. Within 45 degrees of the vertical the integrand never exceeds its value at the saddle, so the
hyperbola leans by half of that, and the trapezoidal rule converges geometrically (Weideman and Trefethen, 2007).
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from dstoch.core.arrays import Bools, Floats
from dstoch.core.jit import kernel, subroutine
from dstoch.core.vectormath import exp, log
from dstoch.methods.gamma.quadrature import GammaSums
from dstoch.methods.gamma.trigonometry import argument, cosine_and_sine

STEP = 0.062
_LEAN = math.pi / 8
_BATCH, _BATCHES = 32, 10
_CLEARANCE = 2.0  # a shape added at the nearest singularity, which keeps the saddle away from it
_TERMS_PER_CALL = 2**21


class TailValues(NamedTuple):
    """The tail is P(X > x) where `above`, and otherwise P(X <= x). The excess is its integral, outwards from x."""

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
        with np.errstate(divide="ignore"):
            return np.log1p(-np.exp(self.log_tail))


def invert(sums: GammaSums, x: Floats, step: float = STEP) -> TailValues:
    """Evaluate sum i at x[i]. At 0 and below, the density is given as 0."""
    out, x = np.empty((len(x), 4)), np.array(x, np.float64)
    shapes, rates, first, last = sums
    most = int((last - first).max(initial=1))
    scratch, distances, length = np.empty((4, _BATCH)), np.empty(most), max(1, _TERMS_PER_CALL // most)
    for start in range(0, len(x), length):
        part = slice(start, start + length)
        _invert(
            GammaSums(shapes, rates, first[part], last[part]), x[part], _hyperbola(step), scratch, distances, out[part]
        )
    return TailValues(out[:, 0], out[:, 1], out[:, 2], out[:, 3] > 0)


@functools.cache
def _hyperbola(step: float) -> Floats:
    """Return batches of the upper half's points, and of their weights dz / (pi i), as real and imaginary parts."""
    u = step * (np.arange(_BATCH * _BATCHES) + 0.5)
    sin, cos = math.sin(_LEAN), math.cos(_LEAN)
    rows = [sin * (1 - np.cosh(u)), cos * np.sinh(u), cos * np.cosh(u) * step / np.pi, sin * np.sinh(u) * step / np.pi]
    return np.ascontiguousarray(np.reshape(rows, (4, _BATCHES, _BATCH)).swapaxes(0, 1))


@kernel
def _invert(sums: GammaSums, x: Floats, hyperbola: Floats, scratch: Floats, distances: Floats, out: Floats) -> None:
    for i in range(len(x)):
        shapes, rates = sums.shapes[sums.first[i] : sums.last[i]], sums.rates[sums.first[i] : sums.last[i]]
        if x[i] <= 0 or len(shapes) == 0:
            out[i, 0], out[i, 1], out[i, 2], out[i, 3] = -np.inf, -np.inf, -np.inf, 1.0 * (x[i] > 0)
            continue
        least = rates[0]
        for rate in rates:
            least = min(least, rate)
        gap, width = _find_saddle(shapes, rates, x[i], least, distances)
        centre = gap - min(least * x[i], 1e300)
        above = centre < -2 * width
        if not above:
            gap, width = _find_saddle(shapes, rates, x[i], 0.0, distances)
            centre = gap
        height = centre
        for j in range(len(shapes)):
            scaled = min(rates[j] * x[i], 1e300)
            if abs(centre) < scaled / 2:
                height -= shapes[j] * math.log1p(centre / scaled)
            elif scaled > 1e-280:
                height -= shapes[j] * math.log(distances[j] / scaled)
            else:
                height -= shapes[j] * (math.log(distances[j]) - math.log(rates[j]) - math.log(x[i]))
        size = min(2 * gap, 2 * abs(centre), 4 * width)
        density, tail, excess = _integrate(shapes, distances, centre, size, hyperbola, scratch)
        out[i, 0] = height + np.log(max(density, 0.0)) - math.log(x[i])
        out[i, 1] = min(height + np.log(max(tail, 0.0)) - math.log(abs(centre)), 0.0)
        out[i, 2] = height + np.log(max(excess, 0.0)) + math.log(x[i]) - 2 * math.log(abs(centre))
        out[i, 3] = 1.0 * above


@subroutine
def _find_saddle(shapes: Floats, rates: Floats, x: float, nearest: float, distances: Floats) -> tuple[float, float]:
    """Return the saddle's distance from z = -nearest * x, and its width. Fill in the distances to branch points."""
    gap, width = _CLEARANCE, 1.0
    for _ in range(200):
        pull, bend = _CLEARANCE / gap, _CLEARANCE / gap**2
        for j in range(len(shapes)):
            distances[j] = min((rates[j] - nearest) * x, 1e300) + gap
            pull += shapes[j] / distances[j]
            bend += shapes[j] / distances[j] / distances[j]
        # Newton's step for 1 / pull = 1. That function is concave, so the steps never overshoot.
        width, move = 1 / math.sqrt(bend), (pull - 1) * pull / bend
        if move < 0.02 * width:
            break
        gap += move
    return gap, width


@subroutine
def _integrate(
    shapes: Floats, distances: Floats, centre: float, size: float, hyperbola: Floats, scratch: Floats
) -> tuple[float, float, float]:
    """Integrate the integrand over its value at the centre, times (centre / z) to the powers 0, 1 and 2."""
    real, imaginary, over_z, over_z2 = scratch[0], scratch[1], scratch[2], scratch[3]
    density = tail = excess = 0.0
    for batch in range(len(hyperbola)):
        across, up = hyperbola[batch, 0], hyperbola[batch, 1]
        weight_real, weight_imaginary = hyperbola[batch, 2], hyperbola[batch, 3]
        for k in range(len(real)):
            real[k], imaginary[k] = size * across[k], size * up[k]
        for j in range(len(shapes)):
            shape, ratio = shapes[j], size / distances[j]
            for k in range(len(real)):
                u, v = ratio * across[k], ratio * up[k]
                change = u * (2 + u) + v * v
                square = 1 + change
                real[k] -= shape / 2 * (log(square) + (change - (square - 1)) / square)
                imaginary[k] -= shape * argument(1 + u, v)
        fallen, ratio = real[len(real) - 1], size / centre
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
        if fallen < -36:
            break
    return size * density, size * tail, size * excess
