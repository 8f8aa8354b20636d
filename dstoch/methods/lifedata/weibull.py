"""The two-parameter Weibull on right-censored data, where only the shape needs a search.

With r failures and S(b) = sum of t^b over all units, the best log likelihood at the shape b is r ln b + (b - 1) sum(ln
t of failures) - r ln(S / r) - r. The general search finds the same answers more slowly.
"""

import math

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.methods.lifedata.lives import AgeCounts

_ANGLES = np.linspace(0, math.pi, 49)
_MAX_NEWTON_STEPS = 100


class ShapeProfile:
    """The profile log likelihood of the shape, divided by the number of failures."""

    def __init__(self, failed: AgeCounts, running: AgeCounts) -> None:
        log_ages = np.log(np.concatenate([failed.times, running.times]))
        self.oldest = float(log_ages.max())
        self.x = log_ages - self.oldest  # at most 0, so no power overflows
        self.counts = np.concatenate([failed.counts, running.counts])
        self.moments = np.array([self.counts, self.counts * self.x, self.counts * self.x**2])
        self.failures = float(failed.counts.sum())
        self.mean = float(self.moments[1, : len(failed.times)].sum()) / self.failures

    def at(self, log_shape: float) -> tuple[float, float, float, float]:
        """Return the profile, its first two derivatives by the log of the shape, and S."""
        shape = math.exp(log_shape)
        total, first, second = np.einsum("mn,n->m", self.moments, np.exp(shape * self.x)).tolist()
        lead, variance = shape * (self.mean - first / total), second / total - (first / total) ** 2
        return log_shape + shape * self.mean - math.log(total), 1 + lead, lead - shape**2 * variance, total

    def maximum(self) -> tuple[float, float]:
        """Return the logarithms of the best scale and shape, by Newton's method within a bracket.

        The slope changes sign once, so the bracket is safe. The result is only a start for the trust-region search,
        which checks its own convergence.
        """
        low, high = -math.log(max(-self.mean, 1e-10)), 25.0
        log_shape = low + 0.3
        for _ in range(_MAX_NEWTON_STEPS):
            _, slope, curvature, total = self.at(log_shape)
            low, high = (log_shape, high) if slope > 0 else (low, log_shape)
            step = min(slope / max(-curvature, 1e-300), 1.0)
            if abs(step) < 1e-12 or high - low < 1e-12:
                break
            log_shape = log_shape + step if low < log_shape + step < high else (low + high) / 2
        return self.oldest + math.log(total / self.failures) / math.exp(log_shape), log_shape

    def contour(self, log_shape: float, drop: float) -> tuple[Floats, Floats]:
        """Return logarithms of scales and shapes around the edge of the likelihood region, in even steps of angle."""
        best, _, curvature, _ = self.at(log_shape)
        room = drop / self.failures
        half_width = math.sqrt(2 * room / -curvature)
        low, high = (self._crossing(log_shape + side * half_width, best - room) for side in (-1, 1))
        log_shapes = (low + high) / 2 + (high - low) / 2 * np.cos(_ANGLES)
        shapes = np.exp(log_shapes)
        log_totals = np.log(np.einsum("n,bn->b", self.counts, np.exp(shapes[:, None] * self.x)))
        left = np.maximum(log_shapes + shapes * self.mean - log_totals - best + room, 1e-30)
        # Multiplying the best cumulative hazard by e^u costs e^u - 1 - u for each failure.
        root = np.sqrt(2 * left)
        u = np.array([-root - 2 / 3 * left, np.log1p(root + 2 / 3 * left)])
        for _ in range(4):  # from these starts, Newton's method is within 1e-8 after 4 steps for `left` up to 100
            u -= 1 - (u + left) / np.expm1(u)
        log_scales = self.oldest + (log_totals - math.log(self.failures) - u) / shapes
        back = slice(-2, 0, -1)  # along the contour's other side, without its two ends
        return np.concatenate([log_scales[0], log_scales[1, back]]), np.concatenate([log_shapes, log_shapes[back]])

    def _crossing(self, log_shape: float, threshold: float) -> float:
        """Return the log shape near a start at which the profile meets the threshold, or raise ArithmeticError."""
        for _ in range(_MAX_NEWTON_STEPS):
            value, slope, _, _ = self.at(log_shape)
            log_shape -= (step := (value - threshold) / slope)
            if abs(step) < 1e-8:
                return log_shape
        raise ArithmeticError("Newton's method did not converge on the profile of the shape.")


def weibull_start(failed: AgeCounts, running: AgeCounts) -> tuple[float, float]:
    """Return the scale and shape that fit best, kept within reason for a start."""
    profile = ShapeProfile(failed, running)
    log_scale, log_shape = profile.maximum()
    return math.exp(min(log_scale, profile.oldest + 200)), math.exp(log_shape if log_shape < 20 else 1)
