"""Starting values for the parameters of any shape and rate.

Many combinations of values that suit the data's units are scaled to match the increments' mean and spread, and ranked
by the likelihood that holds the rate at its value in the middle of each increment.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy

from dstoch.core.arrays import Floats
from dstoch.core.expression import parse
from dstoch.methods.gamma.forms import TIME, positive_names
from dstoch.methods.gamma.likelihood import Likelihood

MAX_STARTS = 4
_MAX_COMBINATIONS, _MAX_INCREMENTS, _MAX_TRIES = 1500, 200, 100


def starts(likelihood: Likelihood, given: Mapping[str, float]) -> list[Floats]:
    """Return a few starts that have a likelihood, the best first. All have the `given` values."""
    if len(given) == len(likelihood.names):
        point = np.array([given[name] for name in likelihood.names])
        return [point] if math.isfinite(likelihood(point)) else []
    rough = _Rough(replace(likelihood, data=likelihood.data.thinned(_MAX_INCREMENTS)), given)
    with np.errstate(all="ignore"):
        plain = np.array([[given.get(name, 1.0) for name in likelihood.names]])
        points, only_scales = rough.matched(plain)
        if not (only_scales and math.isfinite(likelihood(points[0]))):
            points = np.concatenate([points, rough.matched(rough.combinations())[0]])
            scores = rough.loglik(points)
            points = points[np.argsort(-scores, kind="stable")[: np.isfinite(scores).sum()]]
    found: list[Floats] = []
    for point in points[:_MAX_TRIES]:
        if not any(np.allclose(point, other, rtol=0.1, atol=0) for other in found) and math.isfinite(likelihood(point)):
            found.append(point)
        if len(found) == MAX_STARTS:
            break
    return found


class _Rough:
    """Its methods take many points at once, one a row."""

    def __init__(self, likelihood: Likelihood, given: Mapping[str, float]) -> None:
        self._likelihood, self._given, self._data = likelihood, given, likelihood.data
        self._size = np.maximum(self._data.size, self._data.resolution / 4)

    def combinations(self) -> Floats:
        likelihood, horizon = self._likelihood, float(self._data.end.max())
        lengths = (self._data.end - self._data.start)[None]
        slope, rate = (float(factor[0]) for factor in self._factors(lengths, np.ones(lengths.shape)))
        sizes = [1, 0.5, 2, horizon, 1 / horizon, horizon / 4, 3 / horizon, slope, 1 / slope, slope / horizon]
        sizes += [slope * horizon, rate, 1 / rate, rate / horizon, rate / horizon**2, slope / rate]
        signed = [0, -0.5, -1, -1 / horizon, -3 / horizon, -rate / horizon / 2, np.log(slope), np.log(rate)]
        signed += [-np.log(rate)]
        positive = positive_names(likelihood.shape, likelihood.rate)
        pools = [
            [self._given[name]] if name in self._given else sizes + signed * (name not in positive)
            for name in likelihood.names
        ]
        if math.prod(map(len, pools)) <= _MAX_COMBINATIONS:
            return np.array(list(itertools.product(*pools)), np.float64)
        # An additive recurrence on the roots of primes covers the combinations evenly, with no random numbers.
        primes = (n for n in itertools.count(2) if all(n % k for k in range(2, n)))
        turns = np.arange(1, _MAX_COMBINATIONS + 1)
        return np.column_stack(
            [
                np.array(pool, np.float64)[(turns * math.sqrt(next(primes)) % 1 * len(pool)).astype(int)]
                for pool in pools
            ]
        )

    def matched(self, points: Floats) -> tuple[Floats, bool]:
        """Rescale the parameters that scale the shape or the rate. Also say whether there are no others."""
        shapes, rates = self._shapes_and_rates(points)
        powers, free = np.zeros((len(points), 2, points.shape[1])), 0
        for column, name in enumerate(self._likelihood.names):
            if name not in self._given:
                doubled = self._shapes_and_rates(points * np.where(np.arange(points.shape[1]) == column, 2, 1))
                change = np.log2(np.stack([doubled[0] / shapes, doubled[1] / rates], axis=1))
                scales = (np.ptp(change, axis=2) < 1e-6).all(axis=1)
                powers[scales, :, column], free = change[scales, :, 0], free + 1
        wanted = np.nan_to_num(np.log(np.column_stack(self._factors(shapes, rates))), nan=0, posinf=0, neginf=0)
        moves = (np.linalg.pinv(powers, rcond=1e-6) @ wanted[..., None])[..., 0]
        return points * np.exp(moves), bool(powers.any(axis=1).sum() == free * len(points))

    def loglik(self, points: Floats) -> Floats:
        shapes, rates = self._shapes_and_rates(points)
        terms = shapes * np.log(rates * self._size) - rates * self._size - scipy.special.gammaln(shapes)
        total = np.where((shapes > 0) & (shapes < 1e12), terms, -np.inf).sum(axis=1)
        return np.where(np.isfinite(total), total, -np.inf)

    def _factors(self, shapes: Floats, rates: Floats) -> tuple[Floats, Floats]:
        """Return the factors on the shape and on the rate that match the increments' total and their scatter."""
        means = shapes / rates
        ratio = self._size.sum() / means.sum(axis=1)
        means = means * ratio[:, None]
        scatter = np.maximum(((self._size - means) ** 2).sum(axis=1), 1e-8 * (self._size**2).sum())
        on_rate = (means / rates).sum(axis=1) / scatter
        return ratio * on_rate, on_rate

    def _shapes_and_rates(self, points: Floats) -> tuple[Floats, Floats]:
        likelihood, start, end = self._likelihood, self._data.start, self._data.end
        values = {**likelihood.held, **{name: points[:, [i]] for i, name in enumerate(likelihood.names)}}

        def at(text: str, times: Floats) -> Floats:
            return np.broadcast_to(parse(text).evaluate({**values, TIME: times}), (len(points), len(times)))

        return at(likelihood.shape, end) - at(likelihood.shape, start), at(likelihood.rate, (start + end) / 2)
