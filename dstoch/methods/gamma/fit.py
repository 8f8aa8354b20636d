"""Maximum likelihood with profile bounds."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import scipy

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError, some_of
from dstoch.fitting.profile import Domain, Profile, maximise, profile_bounds
from dstoch.methods.gamma.forms import factor_names, positive_names
from dstoch.methods.gamma.inspections import Inspections
from dstoch.methods.gamma.likelihood import Likelihood
from dstoch.methods.gamma.process import Process
from dstoch.methods.gamma.quadrature import increments
from dstoch.methods.gamma.tasks import Map

_ENOUGH_TO_SCOUT = 1000  # increments, for a climb that only has to come near the maximum
_MAX_SHAPE_AN_INCREMENT = 1e9
_OPEN_RATIO = 1e7
_POSITIVE, _NEGATIVE = Domain(0, math.inf, exclusive=True), Domain(-math.inf, 0, exclusive=True)


def fit(likelihood: Likelihood, starts: Sequence[Floats], confidence: float, each: Map) -> Profile:
    if not likelihood.names:
        return Profile(np.zeros(0), likelihood([]), np.zeros((0, 0)), True, np.zeros(0), np.zeros(0), improved=False)
    climbs = each("start", partial(climb, likelihood), [list(start) for start in starts])
    climbs = sorted(climbs, key=lambda found: -found["loglik"])
    best, others = climbs[0], [found["estimate"] for found in climbs[1:] if _is_rival(found, climbs[0])]
    for _ in range(5):
        _require_maximum(likelihood, best)
        tasks = [{"axis": axis, "from": best["estimate"], "others": others} for axis in range(len(likelihood.names))]
        profiles = each("profile", partial(profile, likelihood, confidence), tasks)
        best = max(profiles, key=lambda found: found["loglik"])
        if not best["improved"]:
            break
    _require_maximum(likelihood, best | {"settled": best["settled"] and not best["improved"]})
    likelihood.process(best["estimate"]).check(0.0, float(likelihood.data.end.max()))
    ends = {side: np.array([found[side][i] for i, found in enumerate(profiles)]) for side in ("lower", "upper")}
    for i, domain in enumerate(domains(likelihood, best["estimate"])):
        # So far out, it is rounding in the expressions that ends a profile, and not the data.
        for side, end in (("lower", domain.low), ("upper", domain.high)):
            if domain.exclusive and not 1 / _OPEN_RATIO < ends[side][i] / best["estimate"][i] < _OPEN_RATIO:
                ends[side][i] = end
    return Profile(**(best | ends))


def climb(likelihood: Likelihood, start: Sequence[float]) -> dict[str, Any]:
    ranges, point = domains(likelihood, start), np.array(start)
    if len(likelihood.data) > 4 * _ENOUGH_TO_SCOUT and not likelihood.is_stationary:
        scout = maximise(replace(likelihood, data=likelihood.data.thinned(_ENOUGH_TO_SCOUT)), point, ranges)
        point = scout.estimate if likelihood(scout.estimate) > likelihood(point) else point
    return asdict(maximise(likelihood, point, ranges))


def profile(likelihood: Likelihood, confidence: float, task: dict[str, Any]) -> dict[str, Any]:
    ranges = domains(likelihood, task["from"])
    others = [other for other in task["others"] if domains(likelihood, other) == ranges]
    return asdict(profile_bounds(likelihood, task["from"], ranges, confidence, which=[task["axis"]], others=others))


def domains(likelihood: Likelihood, point: Sequence[float] | Floats) -> list[Domain]:
    """A parameter that cannot pass through 0 keeps the sign that it has at `point`."""
    signed = factor_names(likelihood.shape, likelihood.rate) | positive_names(likelihood.shape, likelihood.rate)
    return [
        (_POSITIVE if value > 0 else _NEGATIVE) if name in signed else Domain()
        for name, value in zip(likelihood.names, point, strict=True)
    ]


def _is_rival(found: dict[str, Any], best: dict[str, Any]) -> bool:
    return bool(found["settled"]) and not np.allclose(found["estimate"], best["estimate"], rtol=1e-3, atol=0)


def _require_maximum(likelihood: Likelihood, found: dict[str, Any]) -> None:
    data, process = likelihood.data.thinned(_ENOUGH_TO_SCOUT), likelihood.process(found["estimate"])
    values = some_of(f"{name} = {value:.4g}" for name, value in zip(likelihood.names, found["estimate"], strict=True))
    if np.median(process.growth(data.start, data.end)) > _MAX_SHAPE_AN_INCREMENT:
        raise InputError(
            f"the likelihood has no maximum: at {values} the increments fit with no scatter at all. "
            "Add readings, or estimate fewer parameters."
        )
    if not found["settled"]:
        raise InputError(
            f"the likelihood has no maximum that could be found: it still rises at {values}, or the shape or the rate "
            "stops being valid just beyond. Use a simpler form, hold a value with parameters, or give a start."
        )


def unit_scatter(process: Process, inspections: Inspections) -> tuple[float, float]:
    """Return the units' scatter in total wear over what the process predicts, and the excess in standard errors."""
    seen = inspections.last_time > 0
    mean, variance = _rough_moments(process, inspections.last_time[seen])
    variance += inspections.increments.resolution**2 / 6
    with np.errstate(all="ignore"):
        squares = ((inspections.last_level - inspections.first_level)[seen] - mean) ** 2 / variance
        error = np.sqrt((2 + 6 * variance / mean**2).sum())  # a gamma variable's kurtosis
        return float(np.sqrt(squares.mean())), float((squares - 1).sum() / error)


def early_pace(process: Process, inspections: Inspections) -> tuple[float, float]:
    """Compare wear up to the first reading with wear after it, in units that start at 0 for want of a reading.

    Return the ratio of the two, each over what the process predicts, and the chance of one that is so far from 1.
    """
    unit, time, level = inspections.readings
    first, last = np.diff(unit, prepend=-1) != 0, np.diff(unit, append=-1) != 0
    unread = ~inspections.read_at_start
    if not (unread & ~last[first]).any():
        return 1.0, 1.0
    ends = np.flatnonzero([first & unread[unit], last & unread[unit]]).reshape(2, -1) % len(unit)
    mean, variance, worn = (
        np.diff(values.reshape(2, -1).sum(axis=1), prepend=0)
        for values in (*_rough_moments(process, time[ends].ravel()), level[ends])
    )
    with np.errstate(all="ignore"):
        # Each total is nearly a gamma variable. The gauge gets the benefit of the doubt.
        slack, freedom = inspections.increments.resolution * ends.shape[1] / 2, 2 * mean**2 / variance
        pace = np.clip(mean, worn - slack, worn + slack) / mean
        below = scipy.special.fdtr(*freedom, ratio := pace[0] / pace[1])
    return float(ratio), float(2 * min(below, 1 - below))


def _rough_moments(process: Process, times: Floats) -> tuple[Floats, Floats]:
    distinct, which = np.unique(times, return_inverse=True)
    sums = increments(process, np.append(0, distinct[:-1]), distinct, 1e-6)
    return np.cumsum(sums.cumulant(1))[which], np.cumsum(sums.cumulant(2))[which]
