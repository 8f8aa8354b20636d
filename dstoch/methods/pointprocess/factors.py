"""Covariate factors r(beta z) on the corrosion rates (Nicolai and Koning, 2006, section 2.1), as changes of time.

The kernel knows one nu and one delta. A site's factor stretches its own clock. A factor on delta that changes in time
is a change of the time scale, so the kernel runs on the clock tau(t), the integral of that factor.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.core.jit import subroutine

_MIN_PACE = 1e-9  # as a share of the greatest; a clock that stopped could not tell its times apart
_MAX_STRETCH = 1e300


@dataclass(frozen=True)
class Factor:
    """A factor on a rate, which may vary by site and step in time.

    A site's rate is multiplied by `sites` there, and by `levels[i]` from `changes[i]` on. The first change is 0.
    """

    sites: Floats | None = None
    changes: Floats = field(default_factory=lambda: np.zeros(1))
    levels: Floats = field(default_factory=lambda: np.ones(1))


class TimeChange(NamedTuple):
    """The factors on nu and delta, in the form that the kernel uses.

    Arrays by cell are empty where all sites are alike, and arrays by piece of time where nothing changes.
    """

    start_by_cell: Floats  # at least 1, so that the unstretched starts stay a bound for all later ones
    delay_by_cell: Floats
    begins: Floats  # each piece's first time
    log_scale: Floats  # the logarithm of the integral of q t^(q-1) times the factor on nu, up to there
    log_level: Floats  # of the factor on nu
    tau: Floats
    pace: Floats  # the factor on delta

    def to_tau(self, times: Floats) -> Floats:
        """Convert times to the kernel's clock."""
        if not len(self.begins):
            return times
        i = np.searchsorted(self.begins, times, "right") - 1
        return self.tau[i] + (times - self.begins[i]) * self.pace[i]

    def from_tau(self, tau: Floats) -> Floats:
        """Convert times on the kernel's clock back."""
        if not len(self.begins):
            return tau
        i = np.searchsorted(self.tau, tau, "right") - 1
        return self.begins[i] + (tau - self.tau[i]) / self.pace[i]


def stretch_factors(sites: Floats, reference: float) -> Floats:
    """Return how many times longer a wait is at each site than where the factor is `reference`."""
    with np.errstate(divide="ignore", over="ignore"):
        return np.minimum((reference or 1.0) / sites, _MAX_STRETCH)


def pieces(on_nu: Factor, on_delta: Factor, q: float) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Return the arrays by piece of `TimeChange`."""
    begins = np.union1d(on_nu.changes, on_delta.changes)
    level, pace = (f.levels[np.searchsorted(f.changes, begins, "right") - 1] for f in (on_nu, on_delta))
    pace = np.maximum(pace, _MIN_PACE * (pace.max() or 1e-200))
    with np.errstate(divide="ignore"):
        log_level, log_power = np.log(level), q * np.log(begins)
    log_growth = log_level[:-1] + log_power[1:] + np.log(-np.expm1(log_power[:-1] - log_power[1:]))
    log_scale = np.logaddexp.accumulate(np.concatenate([[-np.inf], log_growth]))
    return begins, log_scale, log_level, np.concatenate([[0], np.cumsum(pace[:-1] * np.diff(begins))]), pace


@subroutine
def start_time(change: TimeChange, log_scale: float, q: float) -> float:
    """Return tau when the integral of q t^(q-1) times the factor on nu reaches exp(log_scale)."""
    i = len(change.begins) - 1
    if i < 0:
        return float(np.exp(log_scale / q))
    while i > 0 and change.log_scale[i] >= log_scale:
        i -= 1
    log_rest = log_scale + np.log1p(-np.exp(change.log_scale[i] - log_scale)) - change.log_level[i]
    if not log_rest < np.inf:
        return np.inf
    time = np.exp(np.logaddexp(q * np.log(change.begins[i]), log_rest) / q)
    return float(change.tau[i] + max(time - change.begins[i], 0.0) * change.pace[i])
