"""This module gives the curves of the components that need no numerical solution.

These are never repaired, keep a fixed schedule, or have exponential distributions, with or without periodic tests. Each
formula is a sum of terms that are not negative, or loses nothing that matters, so small probabilities stay precise.
"""

import math
from typing import NamedTuple

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.core.distributions import Distribution, Exponential, Fixed
from dstoch.methods.renewal.components import FOREVER, ComponentProcess, PeriodicTests

_SAME_INSTANT = 1e-13  # relative; the simulation's clock, too, takes 0.1 + 0.2 for 0.3


class RenewalCurves(NamedTuple):
    """These are a component's curves over time.

    `down` and `up` are probabilities, and `failures` is the expected number so far. `standard` and `dual` are the
    weight functions of Natvig's two measures (Huseby et al. (2010), equation 29).
    """

    down: Floats
    up: Floats
    failures: Floats
    standard: Floats
    dual: Floats


def cumulative_hazard(distribution: Distribution, t: Floats) -> Floats:
    """Return a distribution's cumulative hazard, never below 0 and without warnings where it is infinite."""
    with np.errstate(divide="ignore", over="ignore"):
        return np.maximum(distribution.cumulative_hazard(t), 0)


def minimal_repair_weight(cumulative: Floats) -> Floats:
    """Return -S ln S from the cumulative hazard, where S is the survival function.

    That is the probability that a period is over, but would not be after one minimal repair.
    """
    return np.asarray(np.minimum(cumulative, 1e3) * np.exp(-cumulative))


def _constant_rate(distribution: Distribution) -> float | None:
    """Return the hazard rate if it is constant, and otherwise None."""
    if isinstance(distribution, Exponential):
        return 1 / distribution.mean
    return 0.0 if distribution == FOREVER else None


def has_closed_form(component: ComponentProcess, horizon: float) -> bool:
    """Say whether `closed_form` holds for a component up to the horizon."""
    pair = component.distributions
    if component.tests or None not in map(_constant_rate, pair) or all(isinstance(d, Fixed) for d in pair):
        return True
    return any(cumulative_hazard(d, np.array(horizon)) == 0 for d in pair)


def closed_form(component: ComponentProcess, t: Floats) -> RenewalCurves:
    """Return the curves of a component for which `has_closed_form` holds."""
    failure_rate, repair_rate = map(_constant_rate, component.distributions)
    if component.tests:
        return _tested_curves(failure_rate or 0.0, math.inf if repair_rate is None else repair_rate, component.tests, t)
    if failure_rate is not None and repair_rate is not None:
        return _exponential_curves(failure_rate, repair_rate, component.starts_failed, t)
    life, repair = component.distributions
    if isinstance(life, Fixed) and isinstance(repair, Fixed) and FOREVER not in (life, repair):
        repairs, since = np.divmod(t * (1 + _SAME_INSTANT), life.value + repair.value)
        down = np.where(since >= life.value, 1.0, 0.0)
        return RenewalCurves(down, 1 - down, repairs + down, np.zeros_like(t), np.zeros_like(t))
    cumulative = cumulative_hazard(life, t)
    failed = -np.expm1(-cumulative)
    return RenewalCurves(failed, np.exp(-cumulative), failed, minimal_repair_weight(cumulative), np.zeros_like(t))


def _convolve_decays(a: float, b: float, t: Floats) -> Floats:
    """Return the integral of exp(-a u) exp(-b (t - u)) over u from 0 to t."""
    gap = abs(a - b)
    return np.asarray(np.exp(-min(a, b) * t) * (-np.expm1(-gap * t) / gap if gap else t))


def _exponential_curves(failure_rate: float, repair_rate: float, starts_failed: float, t: Floats) -> RenewalCurves:
    """Return the curves of the two-state Markov process."""
    both = failure_rate + repair_rate
    decay, decay_integral = np.exp(-both * t), _convolve_decays(0, both, t)

    def discounted(rate: float, start: float, inflow: float) -> Floats:
        """Integrate the probability of a state that is entered at the rate `inflow`, discounting the past at `rate`."""
        recent = _convolve_decays(both, rate, t)
        return start * recent + (inflow / both * np.maximum(_convolve_decays(0, rate, t) - recent, 0) if both else 0)

    return RenewalCurves(
        starts_failed * decay + failure_rate * decay_integral,
        (1 - starts_failed) * decay + repair_rate * decay_integral,
        failure_rate * discounted(0, 1 - starts_failed, repair_rate),
        failure_rate * discounted(failure_rate, 1 - starts_failed, repair_rate),
        repair_rate * discounted(repair_rate, starts_failed, failure_rate),
    )


def _tested_curves(failure_rate: float, repair_rate: float, tests: PeriodicTests, t: Floats) -> RenewalCurves:
    """Return the curves of a component whose failures are found by periodic tests, and then repaired.

    At a test's own time the value is that just before it.
    """

    def since_test(s: Floats) -> tuple[Floats, Floats, Floats]:
        """Return three probabilities at a time s after a test.

        A component that passed the test has failed; one found failed is still under repair; and it is working again.
        """
        failed = -np.expm1(-failure_rate * s)
        if repair_rate == math.inf:
            return failed, np.zeros_like(s), np.exp(-failure_rate * s)
        return failed, np.exp(-repair_rate * s), repair_rate * _convolve_decays(repair_rate, failure_rate, s)

    # From test to test the unavailability is an affine map, so it nears its limit geometrically.
    new, unrepaired, restored = (float(x) for x in since_test(np.array(tests.interval)))
    slope, at_first = 1 - restored - new, -math.expm1(-failure_rate * tests.first)
    limit = new / (new + restored) if new + restored else 0.0
    done = np.maximum(np.ceil((t * (1 - _SAME_INSTANT) - tests.first) / tests.interval) - 1, 0)
    at_test = limit + (at_first - limit) * slope**done
    summed = limit * done + ((at_first - limit) * (1 - slope**done) / (1 - slope) if slope < 1 else 0)
    so_far = at_first + (done - summed) * new + summed * max(1 - unrepaired - restored, 0)

    failed, waiting, back = since_test(since := np.maximum(t - tests.first - done * tests.interval, 0))
    again = failed if repair_rate == math.inf else np.maximum(-np.expm1(-repair_rate * since) - back, 0)
    fresh = (1 - at_test) * failed + at_test * again
    early, before = t * (1 - _SAME_INSTANT) <= tests.first, -np.expm1(-failure_rate * t)
    return RenewalCurves(
        np.where(early, before, fresh + at_test * waiting),
        np.where(early, np.exp(-failure_rate * t), (1 - at_test) * np.exp(-failure_rate * since) + at_test * back),
        np.where(early, before, so_far + fresh),
        *np.zeros((2, *t.shape)),
    )
