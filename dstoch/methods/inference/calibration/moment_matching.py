"""The way in from a far start: damped Gauss-Newton steps that match the logarithms of mean outputs and readings.

Out there the likelihood is a poor guide. It has false maxima where most runs are zero, and is flat where all are.
"""

from collections.abc import Sequence

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.methods.inference.calibration.queries import Evaluation, Query, Search, either_side
from dstoch.methods.inference.patterns import Pattern

RUNS = 128
_MAX_STEPS = 25
_DIFFERENCE = 0.2
_LONGEST_STEP = 1.5
_DAMPINGS = (0.01, 0.1, 1.0)
_CLOSE = 0.1  # root mean square of the residuals, which are about relative errors
_FAR = 1.0
_LEAPS = (1, 2, 4, 8, 12)


class _Target:
    def __init__(self, patterns: Sequence[Pattern]) -> None:
        means = np.concatenate([p.readings.mean(axis=0) for p in patterns])
        sizes = np.concatenate([np.sqrt((p.readings**2).mean(axis=0)) for p in patterns])
        low, high, step = (np.concatenate([p.column(name) for p in patterns]) for name in ("low", "high", "step"))
        counts = np.concatenate([np.full(len(p.cells), len(p.readings)) for p in patterns])
        of_one_sign = np.concatenate([(p.readings > 0).all(axis=0) | (p.readings < 0).all(axis=0) for p in patterns])
        # asinh is a logarithm that also takes 0 and both signs. It is linear within the unit.
        positive = ((low >= 0) | (high <= 0) | (of_one_sign & (counts > 4))) & (means != 0)
        self._unit = np.where(positive, abs(means) / 100, np.maximum(step, np.where(sizes, sizes, sizes.max() or 1)))
        self._readings, self._weights = np.arcsinh(means / self._unit), np.sqrt(counts / counts.sum())

    def residuals(self, score: Evaluation) -> Floats:
        if not score.shapes:
            return np.full(len(self._unit), np.inf)
        means = np.concatenate([shape.mean for shape in score.shapes])
        return np.asarray((self._readings - np.arcsinh(means / self._unit)) * self._weights)

    def at(self, points: Sequence[Floats]) -> Search[Floats]:
        scores = yield [Query(point, "approach", RUNS, "moments") for point in points]
        return np.array([self.residuals(score) for score in scores])


def approach(start: Floats, patterns: Sequence[Pattern]) -> Search[list[Floats]]:
    """Return the points that it went through, from the start on."""
    target, path, axes = _Target(patterns), [start], np.eye(len(start))
    (residuals,) = yield from target.at(path)
    while _CLOSE < (misfit := np.linalg.norm(residuals)) < np.inf and len(path) <= _MAX_STEPS:
        sides = yield from target.at(either_side(path[-1], _DIFFERENCE * axes))
        sides = np.where(np.isfinite(sides), sides, residuals)
        slopes = (sides[1::2] - sides[::2]) / (2 * _DIFFERENCE)
        steps = [np.linalg.solve(slopes @ slopes.T + damping * axes, slopes @ residuals) for damping in _DAMPINGS]
        rounds = [[path[-1] + step * min(1, _LONGEST_STEP / (abs(step).max() or 1)) for step in steps]]
        if misfit > _FAR and abs(slopes).sum() < _CLOSE:  # a plateau: nothing happens, or everything has
            ways = np.column_stack([axes, np.ones(len(start))])
            rounds += [either_side(path[-1], leap * ways) for leap in _LEAPS]
        for points in rounds:
            tried = yield from target.at(points)
            best = int(np.linalg.norm(tried, axis=1).argmin())
            if np.linalg.norm(tried[best]) < misfit - 0.03:
                break
        else:
            break
        path.append(points[best])
        residuals = tried[best]
    return path
