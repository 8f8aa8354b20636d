"""The distributions that fits stand for: a law in another unit of time, and the life of a gamma process."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.core.distributions import Distribution

if TYPE_CHECKING:
    from dstoch.methods.gamma.process import Process

TABLE_ERROR = 1e-7  # relative, of the cumulative hazard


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
    from dstoch.methods.gamma.life_table import tabulate_life

    return Tabulated(tabulate_life(process, margin, seen, allowed))
