"""Stochastic approximation of the maximum, along whitened axes.

The gradient is estimated by finite differences (FDSA) or simultaneous perturbations (SPSA), as in Nicolai and Koning
(2006), equations 2 and 3.
"""

from typing import Literal, NamedTuple

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.methods.inference.calibration.queries import Query, Search, either_side
from dstoch.methods.inference.calibration.scoring import Peak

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


def default_gain(method: Method, dimension: int) -> float:
    """Return the first gain. That of SPSA is smaller, because it spreads the gradient over all axes as noise."""
    return 0.3 if method == "fdsa" else min(0.3, 0.6 / (dimension + 1) ** 0.8)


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
        evaluations = yield [
            Query(side, f"{name} {n} {half}", settings.runs)
            for half, delta in enumerate(deltas)
            for side in either_side(point, c * axes @ delta)
        ]
        values = np.reshape([evaluation.loglik for evaluation in evaluations], (2, -1, 2))
        first, second = (delta @ _quotients(sides, c) for delta, sides in zip(deltas, values, strict=True))
        gradients += [first, second]
        known = values[np.isfinite(values)]
        step = settings.gain / (1 + n / _DELAY) ** _GAIN_DECAY * _scaled(first, second)
        step *= min(1.0, _LONGEST_STEP / (float(np.linalg.norm(step)) or 1))
        point = point + axes @ step if known.size else peak.point
        path.append((point, float(known.mean()) if known.size else np.nan))
        if n + 1 >= MIN_ITERATIONS and (n + 1) % _CHECK_EVERY == 0 and _has_converged(gradients, settings.tolerance):
            break
    mean = np.mean([point for point, _ in path[len(path) // 2 :]], axis=0)
    error = axes * _errors(gradients)
    return Approximation(mean, error @ error.T, _has_converged(gradients, settings.tolerance), path)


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


def _errors(gradients: list[Floats]) -> Floats:
    """Return the standard error of the mean gradient over the last half of the iterations.

    Along a whitened axis, that is also the standard error of the averaged iterate (Polyak, 1990).
    """
    late = np.array(gradients[len(gradients) // 4 * 2 :])
    return np.asarray(late.std(axis=0, ddof=1) / np.sqrt(len(late)))


def _has_converged(gradients: list[Floats], tolerance: float) -> bool:
    """Say whether the averaged iterate is known within the tolerance, and the mean gradient is near 0."""
    errors, drift = _errors(gradients), np.mean(gradients[len(gradients) // 4 * 2 :], axis=0)
    return bool((errors <= tolerance).all() and (abs(drift) <= _DRIFT + 2 * errors).all())
