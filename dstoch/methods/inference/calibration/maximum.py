"""Three stages lead from a start to the maximum of a simulated likelihood.

`match_moments` moves a distant start towards the data, by damped Gauss-Newton steps that match mean outputs to mean
readings. Far from the data the likelihood is a poor guide. It has false maxima where most runs are zero, and is flat
where all are.

`fisher_scoring` works on one set of random numbers, and its information matrix gives whitened axes. The information is
worked out from how the runs' means and covariances move, which is far steadier than second differences of the
likelihood. Along a whitened axis one unit is about one standard error, and at most one unit of the coordinates: a prior
precision of 1 keeps the axes finite where the data say nothing.

`approximate_maximum` is stochastic approximation along those axes. The gradient is estimated by finite differences
(FDSA) or simultaneous perturbations (SPSA), as in Nicolai and Koning (2006), equations 2 and 3.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.methods.inference.calibration.queries import Evaluation, Query, RunMoments, Search, either_side, logliks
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
        precisions, directions = np.linalg.eigh(information + prior)
        axes = orthogonalise(axes @ (directions / np.sqrt(np.clip(precisions, 1 / 64, 1e4))))  # whitened again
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


Method = Literal["spsa", "fdsa"]

MIN_ITERATIONS = 30
_CHECK_EVERY = 10
_DELAY = 10  # iterations before the gain begins to fall
_GAIN_DECAY, _PERTURBATION_DECAY = 0.602, 0.101  # Spall (1998)
_LONGEST_STEP = 1.0
_DRIFT = 0.15  # by which the mean gradient may exceed its own noise at convergence


class ApproximationSettings(NamedTuple):
    """The step sizes and the stopping rule of the stochastic approximation.

    `gain`, `perturbation` and `tolerance` are in whitened units. `runs` is for each side of a perturbation.
    """

    method: Method
    gain: float
    perturbation: float
    runs: int
    tolerance: float
    max_iterations: int


class Approximation(NamedTuple):
    """The result of the stochastic approximation from one start.

    `point` is the mean of the last half of the iterates, and `covariance` its Monte Carlo error.
    """

    point: Floats
    covariance: Floats
    converged: bool
    path: list[tuple[Floats, float]]


def approximate_maximum(
    peak: Peak, settings: ApproximationSettings, name: str, rng: np.random.Generator, path: list[tuple[Floats, float]]
) -> Search[Approximation]:
    """Iterate until the averaged iterate is known within the tolerance. `path` grows as it goes."""
    point, axes, dimension = peak.point, peak.axes, len(peak.point)
    gradients: list[Floats] = []
    for n in range(settings.max_iterations):
        c = settings.perturbation / (1 + n / _DELAY) ** _PERTURBATION_DECAY
        spsa = settings.method == "spsa"
        deltas = [rng.choice([-1.0, 1.0], (dimension, 1)) if spsa else np.eye(dimension) for _ in range(2)]
        halves = [either_side(point, c * axes @ delta) for delta in deltas]
        evaluations = yield [Query(side, f"{name} {n} {i}", settings.runs) for i in range(2) for side in halves[i]]
        values = np.reshape([evaluation.loglik for evaluation in evaluations], (2, -1, 2))
        first, second = (delta @ _quotients(sides, c) for delta, sides in zip(deltas, values, strict=True))
        gradients += [first, second]
        known = values[np.isfinite(values)]
        step = settings.gain / (1 + n / _DELAY) ** _GAIN_DECAY * _scaled(first, second)
        step *= min(1.0, _LONGEST_STEP / (float(np.linalg.norm(step)) or 1))
        point = point + axes @ step if known.size else peak.point
        path.append((point, float(known.mean()) if known.size else np.nan))
        is_due = n + 1 >= MIN_ITERATIONS and (n + 1) % _CHECK_EVERY == 0
        if is_due and _check_convergence(gradients, settings.tolerance)[0]:
            break
    mean = np.mean([point for point, _ in path[len(path) // 2 :]], axis=0)
    converged, errors = _check_convergence(gradients, settings.tolerance)
    spread = axes * errors
    return Approximation(mean, spread @ spread.T, converged, path)


def _quotients(sides: Floats, c: float) -> Floats:
    """Return the central difference quotients of pairs of log likelihoods.

    A side on which the model cannot be simulated counts as a little worse than the other.
    """
    plus, minus = np.isfinite(sides).T
    with np.errstate(invalid="ignore"):
        quotients = np.clip((sides[:, 0] - sides[:, 1]) / (2 * c), -1e6, 1e6)
    return np.where(plus & minus, quotients, 1.0 * plus - minus)


def _scaled(first: Floats, second: Floats) -> Floats:
    """Average two independent gradients, each scaled by the other's length (Andradottir, 1996).

    That limits the step without moving the root.
    """
    steep = 2 * np.sqrt(len(first))  # below it, the step is the plain mean
    lengths = [max(float(np.linalg.norm(gradient)) / steep, 1.0) for gradient in (first, second)]
    return np.asarray((first / lengths[1] + second / lengths[0]) / 2)


def _check_convergence(gradients: list[Floats], tolerance: float) -> tuple[bool, Floats]:
    """Say whether the averaged iterate is known within the tolerance and the mean gradient is near 0.

    Also return the standard error of the mean gradient over the last half of the iterations. Along a whitened axis,
    that is also the standard error of the averaged iterate (Polyak, 1990).
    """
    late = np.array(gradients[len(gradients) // 4 * 2 :])
    errors = late.std(axis=0, ddof=1) / np.sqrt(len(late))
    return bool((errors <= tolerance).all() and (abs(late.mean(axis=0)) <= _DRIFT + 2 * errors).all()), errors
