"""Fisher scoring on one set of random numbers, and the whitened axes that its information matrix gives.

The information is worked out from how the runs' means and covariances move, which is far steadier than second
differences of the likelihood. Along a whitened axis one unit is about one standard error, and at most one unit of the
coordinates: a prior precision of 1 keeps the axes finite where the data say nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.methods.inference.calibration.queries import Evaluation, Query, RunMoments, Search, either_side, logliks
from dstoch.methods.inference.patterns import Pattern

DIFFERENCE = 0.4  # in whitened units
FIRST_AXIS = 0.2
_MIN_GAIN = 0.03  # of log likelihood, below which a step is not worth taking
_UNFINISHED = 0.1  # a gain in the last permitted step that shows that the maximum was not reached
_TRIES = ((1.0, 3.0), (1.0, 1.0), (1.0, 0.3), (30.0, 1.0))  # (prior precision, multiple of the step)
_CAUTIOUS_TRIES = ((1.0, 0.1), (1.0, 0.02), (1000.0, 0.3))


class Peak(NamedTuple):
    """A local maximum of the simulated likelihood, with the steps that led to it.

    `axes` has a whitened axis, as a column, for each direction in which the point was free to move.
    """

    point: Floats
    loglik: float
    axes: Floats
    path: list[tuple[Floats, float]]
    converged: bool = True  # false if the last permitted step still gained much


def fisher_scoring(
    candidates: Sequence[Floats], axes: Floats, patterns: Sequence[Pattern], draw: str, runs: int, max_steps: int
) -> Search[Peak]:
    """Maximise the likelihood from the best of the candidates, within the span of `axes`."""
    evaluations = yield [Query(point, draw, runs, "moments") for point in candidates]
    best = int(np.argmax([evaluation.loglik for evaluation in evaluations]))
    point, centre, path, converged = candidates[best], evaluations[best], [], True
    for step_number in range(max_steps if axes.size and centre.feasible else 0):
        sides = yield [Query(side, draw, runs, "moments") for side in either_side(point, DIFFERENCE * axes)]
        gradient, information, blocked = _gradient_and_information(centre, sides, patterns, runs)
        prior, old_axes = axes.T @ axes, axes
        information += np.diag(16.0 * blocked)
        axes = _whitened(axes, information + prior)
        too_wide = np.diag(information).max() > 8  # so that the differences were not local
        if gradient @ np.linalg.solve(information + prior, gradient) / 2 < _MIN_GAIN and not too_wide:
            break
        before = centre.loglik
        for tries in (_TRIES, _CAUTIOUS_TRIES):
            steps = [(old_axes @ np.linalg.solve(information + p * prior, gradient), multiple) for p, multiple in tries]
            points = [point + step * multiple / max(abs(step).max(), 1) for step, multiple in steps]
            evaluations = yield [Query(point, draw, runs, "moments") for point in points]
            best = int(np.argmax([evaluation.loglik for evaluation in evaluations]))
            if evaluations[best].loglik > centre.loglik:
                point, centre = points[best], evaluations[best]
                path.append((point, centre.loglik))
            if centre.loglik > before or gradient @ gradient < 2:
                break
        if centre.loglik < before + _MIN_GAIN and not too_wide:
            break
        converged = step_number + 1 < max_steps or centre.loglik < before + _UNFINISHED
    return Peak(point, centre.loglik, axes, path, converged)


def _whitened(axes: Floats, precision: Floats) -> Floats:
    """Return orthogonal axes along which `precision`, given along the old ones, is the identity."""
    values, vectors = np.linalg.eigh(precision)
    return orthogonalise(axes @ (vectors / np.sqrt(np.clip(values, 1 / 64, 1e4))))


def orthogonalise(axes: Floats) -> Floats:
    """Turn axes so that they are orthogonal, which gives a ridge an axis of its own."""
    directions, lengths, _ = np.linalg.svd(axes, full_matrices=False)
    return np.asarray(directions * lengths)


def _gradient_and_information(
    centre: Evaluation, sides: Sequence[Evaluation], patterns: Sequence[Pattern], runs: int
) -> tuple[Floats, Floats, Floats]:
    """Return the gradient and the information along the axes, and 1 for each axis on which neither side is feasible."""
    feasible = np.array([side.feasible for side in sides], float).reshape(-1, 2).sum(axis=1)
    sides = [side if side.feasible else centre for side in sides]
    distance = DIFFERENCE * np.maximum(feasible, 1)

    def slopes(values: Sequence[Floats | float]) -> Floats:
        return np.asarray(((np.array(values[::2]) - np.array(values[1::2])).T / distance).T)

    information = np.zeros((len(distance), len(distance)))
    for number, pattern in enumerate(patterns):
        shapes = [side.shapes[number] for side in sides]
        moves = slopes([moments.mean for moments in shapes]), slopes([moments.covariance for moments in shapes])
        information += len(pattern.readings) * _information(pattern, centre.shapes[number], *moves, runs)
    gradient = np.clip(slopes([side.loglik for side in sides]), -1e100, 1e100)
    return gradient, information, 1.0 * (feasible == 0)


def _information(
    pattern: Pattern, moments: RunMoments, mean_slopes: Floats, covariance_slopes: Floats, runs: int
) -> Floats:
    """Return one observation's information. Heavy tails, as of rare counts, make a variance less informative."""
    variance = np.diag(moments.covariance)
    floor = pattern.column("step") ** 2 / runs + 1e-9 * variance + (1e-7 * moments.mean) ** 2 + 1e-100
    whiten = np.linalg.inv(np.linalg.cholesky(moments.covariance + np.diag(floor)))
    means, covariances = mean_slopes @ whiten.T, whiten @ covariance_slopes @ whiten.T
    same = np.eye(len(variance))
    weights = same / np.maximum(moments.fourth - 1, 2) + (1 - same) / (2 * np.maximum(moments.fourth, 1))
    return np.asarray(means @ means.T + np.einsum("aij,bij,ij->ab", covariances, covariances, weights))


def gradient_noise(peak: Peak, runs: int, draws: int = 8) -> Search[float]:
    """Return the standard deviation of a difference quotient along a whitened axis, over sets of random numbers."""
    sides = either_side(peak.point, DIFFERENCE * peak.axes)
    evaluations = yield [Query(side, f"noise {draw}", runs) for draw in range(draws) for side in sides]
    values = np.reshape([evaluation.loglik for evaluation in evaluations], (draws, -1, 2))
    values = values[:, np.isfinite(values).all(axis=(0, 2))]
    quotients = (values[..., 0] - values[..., 1]) / (2 * DIFFERENCE)
    return float(np.sqrt(quotients.var(axis=0, ddof=1).mean())) if quotients.size else 0.0


def shorten_axes(peak: Peak, draw: str, runs: int) -> Search[Peak]:
    """Shorten the axes along which the likelihood falls far faster than the information predicts.

    That happens beside a curved ridge. An axis that stays too long only makes the gradients along it noisier, which the
    stopping rule of the stochastic approximation sees.
    """
    axes = peak.axes
    for _ in range(5):
        values = yield from logliks([peak.point, *either_side(peak.point, axes)], draw, runs)
        with np.errstate(invalid="ignore"):
            fall = np.nan_to_num(values[0] - (values[1::2] + values[2::2]) / 2, posinf=0)  # 0.5 where they are right
        if (fall < 2).all():
            break
        axes = axes * np.where(fall < 2, 1, np.clip(fall, 2, 1e3) ** -0.5)
    return peak._replace(axes=axes)
