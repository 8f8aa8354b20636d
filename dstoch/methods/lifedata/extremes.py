"""The extremes of any functions of the parameters within the likelihood region, many at once."""

import itertools
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from dstoch.core.arrays import Floats
from dstoch.fitting.trust_region import climb
from dstoch.methods.lifedata.maximum import Maximum

# From points (goal, any, coordinate) and the goals' numbers: the values (goal, any) to make as large as can be.
Goals = Callable[[Floats, NDArray[np.intp]], Floats]

_POWER = 6


def farthest(maximum: Maximum, drop: float, goals: Goals, count: int, known: Floats, tolerance: float) -> Floats:
    """Return for each goal a point of the region where it is largest, starting from the best of the `known` points.

    A climb maximises goal / reach - depth^6 / 12, where depth is the fall of the log likelihood over `drop`. It ends
    on the goal's profile, and at a depth of 1 if `reach` is right, so `reach` is corrected until it does.
    """
    (likelihood, low, high), top, every = maximum.surface, maximum.top, np.arange(count)
    heights = np.nan_to_num(
        goals(np.tile([top.point, *known], (count, 1, 1)), every), nan=-np.inf, neginf=-np.inf, posinf=np.inf
    )
    best, height = known[heights[:, 1:].argmax(axis=1)], heights[:, 1:].max(axis=1)
    reach = np.where(np.isfinite(heights[:, 0]), height - heights[:, 0], 1.0)
    going = every[np.isfinite(height) & (reach > 1e-12)]
    steps = np.minimum(1e-2 / np.sqrt(np.abs(np.diag(top.hessian))), 1e-3) * (high > low)
    points, depths, missed, gain = best.copy(), np.zeros(count), np.zeros(count), np.full(count, _POWER - 0.5)

    def penalised(trials: Floats, rows: NDArray[np.intp]) -> tuple[Floats, Floats, Floats]:
        which = going[rows]
        value, gradient, hessian = likelihood(trials, rows)
        depth = np.maximum(top.value - value, 0) / drop
        slope, bend = depth ** (_POWER - 1) / (2 * drop), (_POWER - 1) * depth ** (_POWER - 2) / (2 * drop**2)
        aim, rise, curve = _differences(lambda x: goals(x, which) / reach[which, None], trials, steps)
        curve += slope[:, None, None] * hessian - bend[:, None, None] * gradient[:, :, None] * gradient[:, None, :]
        return aim - depth**_POWER / (2 * _POWER), rise + slope[:, None] * gradient, curve

    for _ in range(16):
        if not len(going):
            break
        points[going] = climb(penalised, points[going], low, high, tolerance=tolerance**2, most_steps=25).point
        depths[going] = (top.value - maximum.model.loglik(points[going])) / drop
        reached = goals(points[going, None], going)[:, 0]
        better = (depths[going] < 1 + tolerance) & (reached > height[going])
        stalled = (depths[going] < 1) & ~(reached > height[going] + tolerance * reach[going]) & (depths[going] < 0.2)
        best[going[better]], height[going[better]] = points[going[better]], reached[better]
        # A goal that is far from linear makes the correction overshoot, so each overshoot halves the next.
        miss = np.log(np.clip(depths[going], 0.5, 2))
        gain[going] *= np.where(miss * missed[going] < -0.3 * missed[going] ** 2, 0.5, 1)
        reach[going], missed[going] = reach[going] * np.exp(gain[going] * miss), miss
        going = going[(np.abs(depths[going] - 1) > tolerance) & ~stalled]
    return np.asarray(best)


def _differences(function: Callable[[Floats], Floats], points: Floats, steps: Floats) -> tuple[Floats, Floats, Floats]:
    size = len(steps)
    pairs = np.array(list(itertools.combinations(range(size), 2)), int).reshape(-1, 2).T
    offsets = np.concatenate([np.diag(steps), np.diag(steps)[pairs].sum(axis=0)])
    values = function(points[:, None] + np.concatenate([np.zeros((1, size)), offsets, -offsets]))
    ahead, behind = np.split(values[:, 1:] - values[:, :1], 2, axis=1)
    bends, lengths = ahead + behind, np.where(steps > 0, steps, 1)
    hessian = bends[:, :size, None] * np.eye(size)
    hessian[:, pairs[0], pairs[1]] = hessian[:, pairs[1], pairs[0]] = (
        bends[:, size:] - bends[:, pairs].sum(axis=1)
    ) / 2
    return values[:, 0], (ahead - behind)[:, :size] / (2 * lengths), hessian / np.outer(lengths, lengths)
