"""Closed forms: units that are never repaired, that keep a fixed schedule, or whose laws are exponential.

Each is a sum of terms that are not negative, or loses nothing that matters, so small chances keep their precision.
"""

import math
from typing import NamedTuple

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.core.distributions import Distribution, Exponential, Fixed
from dstoch.methods.renewal.components import FOREVER, ComponentProcess, PeriodicTests

_SAME_INSTANT = 1e-13  # relative; the simulation's clock, too, takes 0.1 + 0.2 for 0.3


class RenewalCurves(NamedTuple):
    """A unit over time: its chances, its expected failures so far, and its two weight functions (30)."""

    down: Floats
    up: Floats
    failures: Floats
    standard: Floats
    dual: Floats


def hazard(law: Distribution, t: Floats) -> Floats:
    with np.errstate(divide="ignore", over="ignore"):
        return np.maximum(law.cumulative_hazard(t), 0)


def prolonged(cumulative: Floats) -> Floats:
    """Return -S ln S: the chance that a period is over, but would not be after one minimal repair."""
    return np.asarray(np.minimum(cumulative, 1e3) * np.exp(-cumulative))


def rate_of(law: Distribution) -> float | None:
    return 1 / law.mean if isinstance(law, Exponential) else 0.0 if law == FOREVER else None


def has_closed_form(unit: ComponentProcess, horizon: float) -> bool:
    if (
        unit.tests
        or None not in map(rate_of, unit.distributions)
        or all(isinstance(law, Fixed) for law in unit.distributions)
    ):
        return True
    return any(hazard(law, np.array(horizon)) == 0 for law in unit.distributions)


def unavailability_at(unit: ComponentProcess, t: Floats) -> Floats:
    return closed_form(unit, t).down


def closed_form(unit: ComponentProcess, t: Floats) -> RenewalCurves:
    failing, repairing = map(rate_of, unit.distributions)
    if unit.tests:
        return _tested(failing or 0.0, math.inf if repairing is None else repairing, unit.tests, t)
    if failing is not None and repairing is not None:
        return _exponential(failing, repairing, unit.starts_failed, t)
    if isinstance(unit.life, Fixed) and isinstance(unit.repair, Fixed) and FOREVER not in unit.distributions:
        cycle, late = unit.life.value + unit.repair.value, t * (1 + _SAME_INSTANT)
        repairs, since = np.divmod(late, cycle)
        down = np.where(since >= unit.life.value, 1.0, 0.0)
        failures = repairs + down
        return RenewalCurves(down, 1 - down, failures, np.zeros_like(t), np.zeros_like(t))
    cumulative = hazard(unit.life, t)
    failed = -np.expm1(-cumulative)
    return RenewalCurves(failed, np.exp(-cumulative), failed, prolonged(cumulative), np.zeros_like(t))


def _overlap(a: float, b: float, t: Floats) -> Floats:
    """Return the integral of exp(-a u) exp(-b (t - u)) over u from 0 to t."""
    gap = abs(a - b)
    return np.asarray(np.exp(-min(a, b) * t) * (-np.expm1(-gap * t) / gap if gap else t))


def _exponential(failing: float, repairing: float, starts_failed: float, t: Floats) -> RenewalCurves:
    both = failing + repairing
    fading, faded = np.exp(-both * t), _overlap(0, both, t)

    def past(rate: float, start: float, inflow: float) -> Floats:
        """Integrate the chance of a state, which `inflow` leads into, with a discount for the time since."""
        recent = _overlap(both, rate, t)
        return start * recent + (inflow / both * np.maximum(_overlap(0, rate, t) - recent, 0) if both else 0)

    return RenewalCurves(
        starts_failed * fading + failing * faded,
        (1 - starts_failed) * fading + repairing * faded,
        failing * past(0, 1 - starts_failed, repairing),
        failing * past(failing, 1 - starts_failed, repairing),
        repairing * past(repairing, starts_failed, failing),
    )


def _tested(failing: float, repairing: float, tests: PeriodicTests, t: Floats) -> RenewalCurves:
    """A test finds a failure and starts its repair. At a test's own time the value is that just before it."""

    def since_test(s: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the chance of a new failure for a unit that the test passed, and for one under repair its chances."""
        failed = -np.expm1(-failing * s)
        if repairing == math.inf:
            return failed, np.zeros_like(s), np.exp(-failing * s)
        return failed, np.exp(-repairing * s), repairing * _overlap(repairing, failing, s)

    # From test to test the chance of being down is an affine map, so it nears its limit geometrically.
    new, unrepaired, restored = (float(x) for x in since_test(np.array(tests.interval)))
    slope, at_first = 1 - restored - new, -math.expm1(-failing * tests.first)
    limit = new / (new + restored) if new + restored else 0.0
    done = np.maximum(np.ceil((t * (1 - _SAME_INSTANT) - tests.first) / tests.interval) - 1, 0)
    at_test = limit + (at_first - limit) * slope**done
    summed = limit * done + ((at_first - limit) * (1 - slope**done) / (1 - slope) if slope < 1 else 0)
    so_far = at_first + (done - summed) * new + summed * max(1 - unrepaired - restored, 0)

    failed, waiting, back = since_test(since := np.maximum(t - tests.first - done * tests.interval, 0))
    again = failed if repairing == math.inf else np.maximum(-np.expm1(-repairing * since) - back, 0)
    fresh = (1 - at_test) * failed + at_test * again
    early, before = t * (1 - _SAME_INSTANT) <= tests.first, -np.expm1(-failing * t)
    return RenewalCurves(
        np.where(early, before, fresh + at_test * waiting),
        np.where(early, np.exp(-failing * t), (1 - at_test) * np.exp(-failing * since) + at_test * back),
        np.where(early, before, so_far + fresh),
        *np.zeros((2, *t.shape)),
    )
