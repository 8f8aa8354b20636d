"""Factors r(beta z) on the corrosion rates (Nicolai and Koning, 2006, section 2.1), and what the kernel makes of them.

The kernel knows one nu and one delta. A site's factor stretches its own clock. A factor on delta that changes in time
is a change of the time scale, so the kernel runs on the clock tau(t), the integral of that factor.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.core.jit import subroutine

_STANDSTILL = 1e-9  # a clock that stopped could not tell its times apart, so it runs at least at this share of its best
_SLOWEST = 1e300


@dataclass(frozen=True)
class Factor:
    """A site's rate is multiplied by `sites` there, and by `levels[i]` from `changes[i]` on. The first change is 0."""

    sites: Floats | None = None
    changes: Floats = field(default_factory=lambda: np.zeros(1))
    levels: Floats = field(default_factory=lambda: np.ones(1))


class TimeChange(NamedTuple):
    """Arrays by cell are empty where all sites are alike, and arrays by piece of time where nothing changes."""

    start_by_cell: Floats  # at least 1, so that the unstretched starts stay a bound for all later ones
    delay_by_cell: Floats
    begins: Floats  # each piece's first time
    log_scale: Floats  # the logarithm of the integral of q t^(q-1) times the factor on nu, up to there
    log_level: Floats  # of the factor on nu
    tau: Floats
    pace: Floats  # the factor on delta


def slowness(sites: Floats, reference: float) -> Floats:
    with np.errstate(divide="ignore", over="ignore"):
        return np.minimum((reference or 1.0) / sites, _SLOWEST)


def pieces(on_nu: Factor, on_delta: Factor, q: float) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Return the arrays by piece of `TimeChange`."""
    begins = np.union1d(on_nu.changes, on_delta.changes)
    level, pace = (f.levels[np.searchsorted(f.changes, begins, "right") - 1] for f in (on_nu, on_delta))
    pace = np.maximum(pace, _STANDSTILL * (pace.max() or 1e-200))
    with np.errstate(divide="ignore"):
        log_level, log_power = np.log(level), q * np.log(begins)
    log_growth = log_level[:-1] + log_power[1:] + np.log(-np.expm1(log_power[:-1] - log_power[1:]))
    log_scale = np.logaddexp.accumulate(np.concatenate([[-np.inf], log_growth]))
    return begins, log_scale, log_level, np.concatenate([[0], np.cumsum(pace[:-1] * np.diff(begins))]), pace


def to_tau(stretches: TimeChange, times: Floats) -> Floats:
    if not len(stretches.begins):
        return times
    i = np.searchsorted(stretches.begins, times, "right") - 1
    return stretches.tau[i] + (times - stretches.begins[i]) * stretches.pace[i]


def from_tau(stretches: TimeChange, tau: Floats) -> Floats:
    if not len(stretches.begins):
        return tau
    i = np.searchsorted(stretches.tau, tau, "right") - 1
    return stretches.begins[i] + (tau - stretches.tau[i]) / stretches.pace[i]


@subroutine
def start_time(stretches: TimeChange, log_scale: float, q: float) -> float:
    """Return tau when the integral of q t^(q-1) times the factor on nu reaches exp(log_scale)."""
    i = len(stretches.begins) - 1
    if i < 0:
        return float(np.exp(log_scale / q))
    while i > 0 and stretches.log_scale[i] >= log_scale:
        i -= 1
    log_rest = log_scale + np.log1p(-np.exp(stretches.log_scale[i] - log_scale)) - stretches.log_level[i]
    if not log_rest < np.inf:
        return np.inf
    time = np.exp(np.logaddexp(q * np.log(stretches.begins[i]), log_rest) / q)
    return float(stretches.tau[i] + max(time - stretches.begins[i], 0.0) * stretches.pace[i])
