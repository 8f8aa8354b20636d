"""Newton's method in a trust region, which finds local maxima within bounds from many starts at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dstoch.core.arrays import Bools, Floats

# Given points (one a row) and the index of the start of each, it returns values, gradients and Hessians.
Derivatives = Callable[[Floats, NDArray[np.intp]], tuple[Floats, Floats, Floats]]

_FIRST_RADIUS, _MIN_RADIUS, _MAX_RADIUS = 1.0, 1e-11, 20.0
_KINK_RADIUS = 1e-7
_SADDLE = 1e-4  # upward curvature, beyond what rounding explains


class Objective(NamedTuple):
    """A function to maximise, and the bounds that searches keep to."""

    derivatives: Derivatives
    low: Floats
    high: Floats


class OptimizeResult(NamedTuple):
    """The points at which searches ended, one a row, with the objective and its derivatives there.

    A search has not `converged` if the objective still rises at its end, or has no value. Callers must check that.
    """

    point: Floats
    value: Floats
    gradient: Floats
    hessian: Floats
    converged: Bools

    def select(self, rows: int | np.integer | list[int] | Bools) -> "OptimizeResult":
        """Return the results of some searches, or with a single index those of one."""
        return OptimizeResult._make(field[rows] for field in self)


def point_by_point(at: Callable[[Floats], tuple[float, Floats, Floats]]) -> Derivatives:
    """Turn a function that gives the value, gradient and Hessian at one point into one that takes many."""

    def derivatives(points: Floats, _: NDArray[np.intp]) -> tuple[Floats, Floats, Floats]:
        values, gradients, hessians = zip(*map(at, points), strict=True)
        return np.array(values), np.array(gradients), np.array(hessians)

    return derivatives


def maximise_batch(
    objective: Objective,
    starts: Floats,
    held: Bools | bool = False,
    *,
    kinked: Bools | bool = False,
    tolerance: float = 1e-10,
    max_steps: int = 200,
) -> OptimizeResult:
    """Maximise from each row of `starts`, until a Newton step would gain less than `tolerance`.

    The coordinates that are `held` keep their values. A step of 1 in any other should be a large change, but not an
    absurd one, as it is for a logarithm. The objective may have kinks in the `kinked` coordinates: a search that sticks
    on one holds them, and goes on with the rest.
    """
    derivatives, low, high = objective
    point = np.minimum(np.maximum(starts, low), high)
    fixed, kinks = np.zeros(point.shape, bool) | held, np.any(kinked)
    with np.errstate(all="ignore"):
        value, gradient, hessian = _evaluate(derivatives, point, np.arange(len(point)))
        converged, radius = np.zeros(len(point), bool), np.full(len(point), _FIRST_RADIUS)
        rows: NDArray[np.intp] = np.flatnonzero(value > -np.inf)
        for _ in range(max_steps):
            if kinks and len(caught := rows[(radius[rows] < _KINK_RADIUS) & (kinked & ~fixed[rows]).any(axis=1)]):
                fixed[caught], radius[caught] = fixed[caught] | kinked, _FIRST_RADIUS
            x, g, h = point[rows], gradient[rows], hessian[rows]
            step, gain = _step(g, h, fixed[rows], x <= low, x >= high, radius[rows])
            rounding = 4e-16 * np.abs(value[rows])
            stuck = radius[rows] < _MIN_RADIUS
            converged[rows] = gain < np.where(stuck, 1e-5, tolerance) + 10 * rounding
            active = ~(converged[rows] | stuck)
            if not active.any():
                break
            trial = np.minimum(np.maximum(x + step, low), high)
            if not active.all():
                rows, x, g, h, step, trial = rows[active], x[active], g[active], h[active], step[active], trial[active]
            new_value, new_gradient, new_hessian = _evaluate(derivatives, trial, rows)
            moved, rise = trial - x, new_value - value[rows]
            predicted = (moved * (g + 0.5 * (h @ moved[..., None])[..., 0])).sum(axis=1)
            length, up = np.sqrt((step * step).sum(axis=1)), rise > 0
            wider = np.where(rise > 0.6 * predicted, np.maximum(radius[rows], 2 * length), radius[rows])
            radius[rows] = np.where(up & (rise > 0.1 * predicted), np.minimum(wider, _MAX_RADIUS), length / 4)
            taken = rows[up]
            point[taken], value[taken] = trial[up], new_value[up]
            gradient[taken], hessian[taken] = new_gradient[up], new_hessian[up]
    return OptimizeResult(point, value, gradient, hessian, converged)


def _evaluate(derivatives: Derivatives, points: Floats, rows: NDArray[np.intp]) -> tuple[Floats, Floats, Floats]:
    """Return values, gradients and Hessians. A point at which any of them is not finite gets the value -inf."""
    value, gradient, hessian = derivatives(points, rows)
    usable = np.isfinite(value + gradient.sum(axis=1) + hessian.sum(axis=(1, 2)))
    return np.where(usable, value, -np.inf), gradient, hessian


def _step(
    gradient: Floats, hessian: Floats, held: Bools, at_low: Bools, at_high: Bools, radius: Floats
) -> tuple[Floats, Floats]:
    """Return steps that do not push against the bounds, and what a full Newton step would gain."""
    blocked = held | (at_low & (gradient <= 0)) | (at_high & (gradient >= 0))
    step, gain = _free_step(gradient, hessian, ~blocked, radius)
    if (outward := (at_low & (step < 0)) | (at_high & (step > 0))).any():
        along, gain_along = _free_step(gradient, hessian, ~(blocked | outward), radius)
        step = np.where((gain_along > 1e-3 * gain)[:, None], along, step)
    return step, gain


def _free_step(gradient: Floats, hessian: Floats, free: Bools, radius: Floats) -> tuple[Floats, Floats]:
    """Return damped Newton steps in the `free` coordinates, and what an undamped step would gain."""
    curvature, vectors = np.linalg.eigh(restrict_matrices(-hessian, free))
    slope = ((gradient * free)[:, None, :] @ vectors)[:, 0]
    size = np.abs(curvature)
    if (saddle := curvature < -_SADDLE - 1e-7 * size[:, -1:]).any():  # leave it, even where the gradient is zero
        slope = np.where(saddle, np.copysign(np.maximum(np.abs(slope), size * radius[:, None] / 2), slope), slope)
    size = size + 1e-9 + 1e-15 * size[:, -1:]
    step = slope / size
    gain = 0.5 * (slope * step).sum(axis=1)
    # Newton's method finds the damping that shortens a step to the radius (Moré and Sorensen, 1983). It need not
    # converge: a step is only a proposal, and convergence is judged by `gain`, which is undamped.
    for _ in range(8):
        square = (step * step).sum(axis=1)
        excess = np.sqrt(square) / radius - 1
        if not (excess > 0.1).any():
            break
        size = size + np.where(excess > 0.1, excess * square / (step * step / size).sum(axis=1), 0)[:, None]
        step = slope / size
    return (vectors @ step[..., None])[..., 0] * free, gain


def restrict_matrices(matrices: Floats, free: Bools) -> Floats:
    """Replace the rows and columns that are not free by those of the identity."""
    return np.where(free[..., :, None] & free[..., None, :], matrices, np.eye(free.shape[-1]))
