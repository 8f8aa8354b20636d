"""The distributions that fits stand for: a law in another unit of time, and the life of a gamma process."""

import functools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from dstoch.core.arrays import Floats
from dstoch.core.distributions import Distribution, Exponential
from dstoch.core.errors import InputError

if TYPE_CHECKING:
    from dstoch.methods.gamma.process import Process

TABLE_ERROR = 1e-7  # relative, of the cumulative hazard
_CERTAIN, _NEARLY_CERTAIN = 40.0, 14.0  # cumulative hazards; the second leaves one unit in a million
_NEGLIGIBLE = -60.0  # a logarithm of the hazard
_MAX_DOUBLINGS, _MAX_HALVINGS, _MAX_PIECES = 60, 24, 500
_NODES = (1 - np.cos(np.linspace(0, np.pi, 11))) / 2
_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _NODES - 1, len(_NODES) - 1))
_TO_POWERS = np.array(
    [
        np.pad(np.polynomial.Chebyshev.basis(n, [0, 1]).convert(kind=np.polynomial.Polynomial).coef, (0, 10 - n))
        for n in range(len(_NODES))
    ]
)


@dataclass(frozen=True)
class Stretched(Distribution):
    law: Distribution
    factor: float

    def cumulative_hazard(self, t: Floats) -> Floats:
        return self.law.cumulative_hazard(t / self.factor)

    def log_density(self, t: Floats) -> Floats:
        return self.law.log_density(t / self.factor) - math.log(self.factor)

    def time_at_hazard(self, hazard: Floats) -> Floats:
        return self.law.time_at_hazard(hazard) * self.factor


def stretched(law: Distribution, factor: float) -> Distribution:
    if isinstance(law, Exponential):  # the methods have closed forms for it
        return Exponential(law.mean * factor)
    return law if factor == 1 else Stretched(law, factor)


@dataclass(frozen=True, eq=False)
class Tabulated(Distribution):
    """Polynomial pieces of ln H over ln t. Beyond their ends it goes on straight, as a Weibull law does."""

    spline: Any

    def _log_hazard(self, t: Floats) -> tuple[Floats, Floats]:
        """Return ln H and its slope."""
        with np.errstate(divide="ignore"):
            x = np.log(t)
        inside = np.clip(x, self.spline.x[0], self.spline.x[-1])
        slope = np.maximum(self.spline(inside, 1), 1e-300)
        return self.spline(inside) + slope * (x - inside), slope

    def cumulative_hazard(self, t: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(self._log_hazard(t)[0]))

    def log_density(self, t: Floats) -> Floats:
        at = np.maximum(t, 1e-300)
        level, slope = self._log_hazard(at)
        return np.asarray(level + np.log(slope) - np.log(at) - np.exp(np.minimum(level, 700)))

    def time_at_hazard(self, hazard: Floats) -> Floats:
        with np.errstate(divide="ignore", over="ignore"):
            wanted, edges = np.log(hazard), self.spline.x
            nodes = np.interp(np.arange(16 * len(edges) - 15) / 16, np.arange(len(edges)), edges)
            levels = np.maximum.accumulate(self.spline(nodes))
            inside = np.clip(wanted, levels[0], levels[-1])
            x = np.interp(inside, levels, nodes)
            for _ in range(3):  # Newton's steps
                slope = np.maximum(self.spline(x, 1), 1e-300)
                x = np.clip(x - np.clip((self.spline(x) - inside) / slope, -0.5, 0.5), nodes[0], nodes[-1])
            return np.asarray(np.exp(x + (wanted - inside) / slope))


@functools.lru_cache(maxsize=8)  # every point of a sweep asks for it
def first_passage(process: "Process", margin: float, seen: float, allowed: float = TABLE_ERROR) -> Tabulated:
    """Return the law of the time at which a process has risen by `margin`. `seen` is any age that was inspected."""
    from dstoch.methods.gamma.life import evaluate_wear

    def log_hazard(x: Floats) -> Floats:
        found = evaluate_wear(process, 0, np.exp(x), margin)
        with np.errstate(divide="ignore"):
            levels = np.where(found.log_sf < -30, found.log_sf, np.log(-found.log_cdf))
        return np.maximum(levels, -1e30).reshape(x.shape)

    end = math.log(_end_of_life(process, margin, seen))
    edges = end - np.append(np.geomspace(256, 0.5, 10), 0)
    levels = log_hazard(edges)
    edges = edges[max(int(np.argmax(levels > _NEGLIGIBLE)) - 1, 0) :]
    starts, widths, pieces = edges[:-1], np.diff(edges), list[tuple[float, float, Floats]]()
    for depth in range(_MAX_HALVINGS + 1):
        levels = log_hazard(starts[:, None] + widths[:, None] * _NODES)
        error = abs(levels @ _TO_CHEBYSHEV[-2:].T).sum(axis=1)
        done = (error <= allowed / 10) | (depth == _MAX_HALVINGS or len(starts) > _MAX_PIECES)
        early = levels[:, -1] < _NEGLIGIBLE
        kept = done & ~early
        pieces += zip(starts[kept], widths[kept], levels[kept], strict=True)
        starts, widths = starts[~done & ~early], widths[~done & ~early] / 2
        starts, widths = np.append(starts, starts + widths), np.append(widths, widths)
        if not len(starts):
            break
    starts, widths, levels = map(np.array, zip(*sorted(pieces, key=lambda piece: piece[0]), strict=True))
    powers = (levels - levels[:, :1]) @ _TO_CHEBYSHEV.T @ _TO_POWERS / widths[:, None] ** np.arange(len(_NODES))
    powers[:, 0] = levels[:, 0]
    return Tabulated(scipy.interpolate.PPoly(powers.T[::-1], np.append(starts, end)))


def _end_of_life(process: "Process", margin: float, seen: float) -> float:
    """Return an age by which failure is certain, and not many times more than the first such."""
    from dstoch.methods.gamma.life import evaluate_wear

    def hazard(age: float) -> float:
        return float(-evaluate_wear(process, 0, age, margin).log_cdf[0])

    age, checked, ending = seen, 0.0, "the wear slows so much that it may never reach the threshold"
    for _ in range(_MAX_DOUBLINGS):
        if fault := process.find_fault(checked, age):
            age, ending = max(fault.time * (1 - 1e-6), checked), fault.summary()
        if fault or hazard(age) > _CERTAIN:
            break
        age, checked = 2 * age, age
    if age == 0 or hazard(age) < _NEARLY_CERTAIN:
        raise InputError(f"the fitted process gives no whole life, as {ending}. Fit a form that goes on wearing.")
    while hazard(age / 2) > _CERTAIN:
        age /= 2
    return age
