"""Maximise the likelihood from a start, and bound an unknown by its profile."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from dstoch.core.arrays import Floats
from dstoch.core.distributions import Uniform
from dstoch.core.streams import stream_key
from dstoch.fitting.profile import (
    Reparameterisation,
    is_flat,
    likelihood_drop,
    maximise,
    profile_bounds,
    profile_curve,
    refine_maximum,
)
from dstoch.fitting.transforms import Domain
from dstoch.methods.hidden.likelihood import HiddenLikelihood
from dstoch.methods.hidden.net import ParametricDelay
from dstoch.methods.hidden.problem import HiddenProblem
from dstoch.methods.hidden.region import BoxCoordinates, FeasibleRegion

_SCATTER = 0.25  # of further starts about the given one, for an unknown without two ends; relative where it has one


def uniform_end_unknowns(region: FeasibleRegion) -> list[int]:
    """Return the unknowns that move an end of a uniform delay. The likelihood jumps with them, and has no slope."""
    uniform = (t for t in region.net.transitions if isinstance(t.delay, ParametricDelay) and t.delay.family is Uniform)
    names = {name for transition in uniform for name in transition.delay_names}
    return [i for i, name in enumerate(region.net.unknowns) if name in names]


class LikelihoodSearch:
    """One task's searches of one likelihood. `point` must have a likelihood."""

    def __init__(self, problem: HiddenProblem, region: FeasibleRegion, point: Floats) -> None:
        self.likelihood, self.region = HiddenLikelihood(problem, point), region
        self._edges = uniform_end_unknowns(region)
        self._smooth = [i for i in range(len(point)) if i not in self._edges]

    def loglik(self, point: Floats) -> float:
        return self.likelihood(point) if self.region.contains(point) else -math.inf

    def _within(self, point: Floats, free: Sequence[int]) -> tuple[BoxCoordinates, Callable[[Floats], float]]:
        box = BoxCoordinates(self.region, point, free)
        return box, lambda place: self.loglik(box.point(place))

    def start(self, number: int, seed: int) -> Floats:
        """Return the given start as number 0, and after it random ones that have a likelihood."""
        given = self.region.start
        if number == 0:
            return given
        random = np.random.Generator(np.random.Philox(key=stream_key(seed, f"hidden start {number}")))
        box = BoxCoordinates(self.region, given, range(len(given)))
        place, drawn = box.place(given), []
        for u, domain in zip(place, box.domains, strict=True):
            ends, jolt = [end for end in (domain.low, domain.high) if math.isfinite(end)], random.normal(0, _SCATTER)
            if len(ends) == 2:
                drawn.append(ends[0] + (ends[1] - ends[0]) * random.uniform(0.02, 0.98))
            else:
                drawn.append(ends[0] + (u - ends[0]) * math.exp(jolt) if ends else u + jolt)
        nearer = (box.point(place + (np.array(drawn) - place) / 4**k) for k in range(5))
        return next((point for point in nearer if self.loglik(point) > -math.inf), given)

    def iterative(self, start: Floats) -> dict[str, Any]:
        """Small steps do not show that EM is near a maximum, so Newton's method always checks where it stopped."""
        points, logliks, stopped = iterate(self.likelihood, self.region, start)
        found = self.direct(points[-1])
        saddle = stopped and found["loglik"] > logliks[-1] + 1e-4 and self._is_saddle(points[-1])
        return found | {"trace": points, "trace_loglik": logliks, "saddle": bool(saddle)}

    def _is_saddle(self, point: Floats) -> bool:
        box, loglik = self._within(point, self._smooth)
        chart = Reparameterisation(loglik, box.place(point), box.domains)
        place = chart.coordinates(box.place(point))
        inner = (place > chart.objective.low + 1e-6) & (place < chart.objective.high - 1e-6)
        hessian = chart.objective.derivatives(place[None], np.zeros(1, np.intp))[2][0][np.ix_(inner, inner)]
        return bool(inner.any() and np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[-1] > 0)

    def direct(self, point: Floats) -> dict[str, Any]:
        value, settled, flat = self.loglik(point), True, False
        for _ in range(5 if self._edges else 1):
            before = value
            if self._edges:
                point = self._simplex(lambda x: -self.loglik(x), point)
            if self._smooth:
                box, loglik = self._within(point, self._smooth)
                top = maximise(loglik, box.place(point), box.domains)
                point, settled, flat = box.point(refine_maximum(loglik, top)), top.settled, is_flat(top)
            if (value := self.loglik(point)) < before + 1e-6:
                break
        return {"point": point, "loglik": value, "settled": settled, "flat": flat, "crowded": self.likelihood.crowded}

    def _simplex(self, cost: Callable[[Floats], float], point: Floats) -> Floats:
        """Minimise over the unknowns at edges by Nelder and Mead's method, afresh each time that it collapses."""

        def placed(values: Floats) -> Floats:
            moved = point.copy()
            moved[self._edges] = values
            return moved

        best, scale = point[self._edges], np.abs(point[self._edges]).max() or 1.0
        for size in (0.05, -0.01, 2e-3, -4e-4, 1e-4, -1e-5):
            corners = best + size * scale * np.eye(len(best) + 1, len(best), -1)
            options = {"initial_simplex": corners, "xatol": 1e-9 * scale, "fatol": 1e-7, "maxfev": 150 * len(best)}
            best = scipy.optimize.minimize(
                lambda x: min(cost(placed(x)), 1e300), best, method="Nelder-Mead", options=options
            ).x
        return placed(best)

    def bounds(self, point: Floats, which: int, others: Sequence[Floats], confidence: float) -> dict[str, Any]:
        """Return an unknown's profile interval around a maximum, its `curve`, and any `higher` point that turned up.

        An edge is known far more sharply than a smooth unknown, and in the limit independently of it. So each kind is
        profiled with the other held.
        """
        if which in self._edges:
            return self._edge_bounds(point, which, confidence)
        box, loglik = self._within(point, [which, *(i for i in self._smooth if i != which)])
        rivals = [box.place(other) for other in others]
        found = profile_bounds(loglik, box.place(point), box.domains, confidence, which=[0], others=rivals)
        higher = box.point(found.estimate) if found.improved else None
        ends, crowded = [found.lower[0], found.upper[0]], self.likelihood.crowded
        curve = profile_curve(loglik, found.estimate, box.domains, ends)
        return {"ends": ends, "higher": higher, "crowded": crowded, "curve": curve}

    def _edge_bounds(self, point: Floats, which: int, confidence: float) -> dict[str, Any]:
        # Twice the log likelihood ratio at the edge of a uniform law has two degrees of freedom, not one.
        level, ends = self.loglik(point) - likelihood_drop(confidence, 2), []
        for side in (-1, 1):
            far = self._simplex(lambda x, s=side: -s * x[which] if self.loglik(x) >= level else math.inf, point)  # type: ignore[misc]
            ends.append(far[which] if abs(far[which]) < 1e9 * np.abs(point[self._edges]).max() else side * math.inf)
        crowded, own = self.likelihood.crowded, np.arange(len(point)) == which
        curve = profile_curve(lambda x: self.loglik(np.where(own, x[0], point)), point[own], [Domain()], ends)
        return {"ends": ends, "higher": None, "crowded": crowded, "curve": curve}


MAX_ITERATIONS = 200
THRESHOLD = 1e-7  # on the change of any probability


class Iterations(NamedTuple):
    """The first of each is the start."""

    points: Floats
    logliks: Floats
    stopped: bool  # by the threshold, and not by the count


def iterate(likelihood: HiddenLikelihood, region: FeasibleRegion, start: Floats) -> Iterations:
    points, logliks, stopped = [start], [likelihood(start)], False
    while not stopped and len(points) <= MAX_ITERATIONS:
        before, (_, counts) = likelihood.latest.chances, likelihood.latest.posterior()
        point = extract_parameters(region, points[-1], counts)
        if not (loglik := likelihood(point)) > -np.inf:
            break
        points.append(point)
        logliks.append(loglik)
        stopped = np.abs(likelihood.latest.chances - before).max() < THRESHOLD
    return Iterations(np.array(points), np.array(logliks), bool(stopped))


def extract_parameters(region: FeasibleRegion, point: Floats, table: Floats) -> Floats:
    """Return the point under which a table of expected counts is likeliest.

    Fisher scoring finds it. Where each probability is free, its first step gives the paper's ratio of counts.
    """
    rows, columns = zip(*region.net.open_cells, strict=True)
    counts, totals = table[rows, columns], table.sum(axis=1)[list(rows)]

    def merit(chances: Floats) -> float:
        return float(counts @ np.log(np.maximum(chances, 1e-300)))

    chances, slopes = _chances_and_slopes(region, point)
    for _ in range(30):
        scales = np.sqrt(totals / np.maximum(chances, 1e-12))
        residuals = np.divide(counts, totals, out=chances.copy(), where=totals > 0) - chances
        design = slopes * scales[:, None]
        norms = np.linalg.norm(design, axis=0) + 1e-300
        step = np.linalg.lstsq(design / norms, residuals * scales, rcond=1e-9)[0] / norms
        if np.abs(slopes @ step).max() < THRESHOLD / 100:
            break
        for share in 0.5 ** np.arange(12):
            trial = np.clip(point + share * step, region.low, region.high)
            if region.contains(trial) and merit((found := _chances_and_slopes(region, trial))[0]) > merit(chances):
                point, (chances, slopes) = trial, found
                break
        else:
            break
    return point


def _chances_and_slopes(region: FeasibleRegion, point: Floats) -> tuple[Floats, Floats]:
    """Return the chances that depend on unknowns, and their derivatives by central differences."""
    count, scales = len(point), np.maximum(np.abs(point), np.abs(region.start))
    steps = np.diag(1e-5 * np.where(scales > 0, scales, 1))
    ahead, behind = np.minimum(point + steps, region.high), np.maximum(point - steps, region.low)
    values = region.net.named(np.vstack([ahead, behind, point]).T)
    chances = np.array([chance.evaluate(values) for chance in region.net.open_cells.values()])
    slopes = (chances[:, :count] - chances[:, count:-1]) / np.maximum(np.diag(ahead - behind), 1e-300)
    return chances[:, -1], np.where(np.isfinite(slopes), slopes, 0)
