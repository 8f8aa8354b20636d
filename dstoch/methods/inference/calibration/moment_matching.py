"""Move a distant start towards the data, by damped Gauss-Newton steps that match mean outputs to mean readings.

Far from the data the likelihood is a poor guide. It has false maxima where most runs are zero, and is flat where all
are.
"""

from collections.abc import Sequence

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.methods.inference.calibration.queries import Evaluation, Query, Search, either_side
from dstoch.methods.inference.patterns import Pattern

MATCHING_RUNS = 128
_MATCHING_STEPS = 25
_MATCHING_DIFFERENCE = 0.2
_LONGEST_MATCH = 1.5
_DAMPINGS = (0.01, 0.1, 1.0)
_CLOSE = 0.1  # root mean square of the residuals, which are about relative errors
_FAR = 1.0
_JUMPS = (1, 2, 4, 8, 12)


class _Residuals:
    """The differences between mean readings and mean outputs, on a roughly logarithmic scale."""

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

    def residuals(self, evaluation: Evaluation) -> Floats:
        if not evaluation.shapes:
            return np.full(len(self._unit), np.inf)
        means = np.concatenate([shape.mean for shape in evaluation.shapes])
        return np.asarray((self._readings - np.arcsinh(means / self._unit)) * self._weights)

    def at(self, points: Sequence[Floats]) -> Search[Floats]:
        evaluations = yield [Query(point, "approach", MATCHING_RUNS, "moments") for point in points]
        return np.array([self.residuals(evaluation) for evaluation in evaluations])


def match_moments(start: Floats, patterns: Sequence[Pattern]) -> Search[list[Floats]]:
    """Return the points that the matching went through, from the start on.

    It need not converge: its end is only a candidate from which Fisher scoring may start.
    """
    mismatch, path, axes = _Residuals(patterns), [start], np.eye(len(start))
    (residuals,) = yield from mismatch.at(path)
    while _CLOSE < (misfit := np.linalg.norm(residuals)) < np.inf and len(path) <= _MATCHING_STEPS:
        sides = yield from mismatch.at(either_side(path[-1], _MATCHING_DIFFERENCE * axes))
        sides = np.where(np.isfinite(sides), sides, residuals)
        slopes = (sides[1::2] - sides[::2]) / (2 * _MATCHING_DIFFERENCE)
        steps = [np.linalg.solve(slopes @ slopes.T + damping * axes, slopes @ residuals) for damping in _DAMPINGS]
        rounds = [[path[-1] + step * min(1, _LONGEST_MATCH / (abs(step).max() or 1)) for step in steps]]
        if misfit > _FAR and abs(slopes).sum() < _CLOSE:  # a plateau: nothing happens, or everything has
            directions = np.column_stack([axes, np.ones(len(start))])
            rounds += [either_side(path[-1], jump * directions) for jump in _JUMPS]
        for points in rounds:
            tried = yield from mismatch.at(points)
            best = int(np.linalg.norm(tried, axis=1).argmin())
            if np.linalg.norm(tried[best]) < misfit - 0.03:
                break
        else:
            break
        path.append(points[best])
        residuals = tried[best]
    return path
