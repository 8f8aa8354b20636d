"""What a user must know before trusting an availability study: which measures are withheld, and the warnings."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from dstoch.core.arrays import Bools, Floats
from dstoch.core.distributions import Fixed
from dstoch.core.errors import some_of
from dstoch.core.statistic import zero_count_bound
from dstoch.core.wording import format_count
from dstoch.methods.renewal.components import ComponentProcess, ProbabilityCurve
from dstoch.methods.renewal.estimates import Estimate
from dstoch.methods.renewal.exact import estimate_grid_biases
from dstoch.methods.renewal.study import AvailabilityStudy
from dstoch.steps.availability.components import Behaviour
from dstoch.steps.availability.spec import AvailabilitySpec
from dstoch.structure.system import CompiledStructure

STATIONARY = "stationary"
FEW_FAILURES = 30
_LARGE_ERROR = 1e-3  # the relative numerical error of a main measure at which there is a warning
_MAIN = ("unavailability", "downtime_mean", "system_failures", "improvement_potential", "barlow_proschan", "natvig")
_COUNTS = ("system_failures", "mean_up_time", "mean_down_time", "reliability_lower", "failure_frequency_stationary")
_SHARES = ("barlow-proschan", "natvig")
_Found = Mapping[str, Estimate]  # what a simulation estimated, by variable


class Scope(NamedTuple):
    """The measures that a step can give for its system."""

    importance: tuple[str, ...]  # the families that were asked for and apply
    withheld: frozenset[str]  # the variables, and the groups of them, that do not apply
    reasons: Sequence[str]


def _named(system: CompiledStructure, chosen: Sequence[object] | Bools, most: int = 6) -> str:
    """Name the chosen components in a message."""
    return some_of((name for name, wanted in zip(system.names, chosen, strict=True) if wanted), most)


def _can_fail_together(behaviours: Sequence[Behaviour], horizon: float) -> list[bool]:
    """Mark the components with a fixed life that can fail at the instant at which another fails or is repaired.

    They have the same life as another, or their fixed lives and repairs keep to a schedule.
    """
    processes = {i: unit for i, unit in enumerate(behaviours) if isinstance(unit, ComponentProcess)}
    lives = {i: unit.life.value for i, unit in processes.items() if isinstance(unit.life, Fixed)}
    lives = {i: life for i, life in lives.items() if life < horizon * (1 + 1e-9)}
    shared = Counter(lives.values())
    together = {i for i, life in lives.items() if shared[life] > 1}
    repairs = {i: unit.repair.value for i, unit in processes.items() if i in lives and isinstance(unit.repair, Fixed)}
    if len(repairs) > 1:
        together |= repairs.keys()
    for i, repair in repairs.items():
        # After a repair of random length, no instant has a chance of its own. So only the first failure can coincide.
        for j in lives.keys() - repairs.keys():
            gaps = (math.remainder(lives[j] - start, lives[i] + repair) for start in (0, lives[i]))
            if min(map(abs, gaps)) <= 1e-9 * lives[j]:
                together |= {i, j}
    return [i in together for i in range(len(behaviours))]


def find_scope(spec: AvailabilitySpec, system: CompiledStructure, behaviours: Sequence[Behaviour]) -> Scope:
    """Find which measures are undefined for a system, or beyond the step's method, and word the reasons."""
    importance, exact = spec.importance, spec.method == "exact"
    withheld, reasons = set[str](), list[str]()

    def withhold(names: Sequence[str], reason: str) -> None:
        if set(names) - withheld and (exact or importance):
            reasons.append(reason)
        withheld.update(names)

    counts = _COUNTS if exact else ()
    also = ", counts of failures" if exact else ""
    if all(isinstance(unit, ComponentProcess) and unit.is_constant for unit in behaviours):
        withhold(
            [*counts, *_SHARES, STATIONARY],
            f"Barlow-Proschan{also} and Natvig do not apply: the probabilities are constants, so nothing ever changes.",
        )
    if not system.is_coherent:
        withhold(
            [*counts, *_SHARES, "cut_sets"] if exact else _SHARES,
            f"Barlow-Proschan{also}{', cut sets, Fussell-Vesely' if exact else ''} and Natvig do not apply: "
            "the tree has negation, so a failure can help. Birnbaum has a sign.",
        )
    if spec.crews:
        withhold(
            ["natvig", "improvement_potential", "caused_integral", "caused_integral_interval"],
            "Natvig, downtime at stake and caused_integral are withheld: they need independent components, "
            "and shared crews make them dependent.",
        )
    if formulas := _named(system, [isinstance(unit, ProbabilityCurve) for unit in behaviours], 3):
        withhold(
            [*counts, *_SHARES, STATIONARY],
            f"Barlow-Proschan{also}, Natvig and stationary values do not apply: "
            f"the tree gives {formulas} a probability over time, but no process.",
        )
    if tested := _named(system, [isinstance(unit, ComponentProcess) and unit.tests for unit in behaviours], 3):
        names = ["natvig", STATIONARY] if exact else ["natvig"]
        subject = "Natvig and stationary values do" if exact else "Natvig does"
        withhold(names, f"{subject} not apply: the tests of {tested} follow the calendar.")
    if exact and (together := _named(system, _can_fail_together(behaviours, spec.grid[-1]), 3)):
        withhold(
            [*counts, "barlow-proschan", STATIONARY],
            f"Barlow-Proschan{also} and stationary values are withheld: {together} have fixed lives and can change at "
            "the same instant, while the exact method assumes one change at a time. Simulate to count them.",
        )
    return Scope(tuple(kind for kind in importance if kind not in withheld), frozenset(withheld), reasons)


def about_the_numerical_errors(result: xr.Dataset) -> Iterator[str]:
    """Warn if the exact method's error in a main measure is large, or could not be estimated."""
    shares, unknown = {}, []
    for name in _MAIN:
        if name in result:
            values, errors = result[name].values, result[f"{name}_error"].values
            largest = np.nanmax(np.abs(values), initial=0)
            if largest > 0 and (share := np.nanmax(errors, initial=0) / largest) > _LARGE_ERROR:
                shares[name] = share
            if (np.isfinite(values) & np.isnan(errors)).any():
                unknown.append(name)
    if shares:
        yield (
            f"The numerical error reaches {max(shares.values()):.1%} of the values in {some_of(shares)}. "
            "The variables that end in _error show where. Fixed or very regular durations are the usual cause."
        )
    if unknown:
        yield (
            f"The numerical error of some values in {some_of(unknown)} could not be estimated, so they may be wrong. "
            'The variables that end in _error are NaN there. Check them with method = "simulation".'
        )


def about_the_simulation(study: AvailabilityStudy, found: _Found, paths: int, confidence: float) -> Iterator[str]:
    """Warn of failures that are too rare to estimate from, and of a grid that is too coarse for the integrals."""
    if not study.is_deterministic:
        yield from _about_rare_failures(study, found, paths, confidence)
    if study.crews or not study.curves:  # then there are no integrals
        return
    if together := _named(study.system, _can_fail_together(study.components, math.inf)):
        yield (
            f"{together} have fixed lives and can fail at the same instant. The order of their names then decides "
            "which causes the system's failure, and the integrals (improvement_potential, caused_integral) "
            "hold only where the grid follows each outage."
        )
    biases = estimate_grid_biases(study.system, tuple(study.components), tuple(study.times))
    if biases is not None:
        worst = _worst_bias(found, biases, counting=not together and study.system.is_coherent)
        size = f" by up to {worst:.1%}, which is" if worst else ""
    else:
        misses = not together and study.system.is_coherent and _integral_misses_the_count(found)
        size = " by" if misses or _trends_bias_the_integrals(found) else ""
    if size:
        yield (
            "The intervals are too long for how fast the system changes. That biases the integrals "
            f"(improvement_potential, caused_integral, zeta, natvig){size} more than their standard errors. "
            "Use more intervals."
        )


def _worst_bias(found: _Found, biases: Mapping[str, tuple[Floats, Floats]], *, counting: bool) -> float:
    """Return the greatest relative bias among those above two standard errors and 0.5%."""
    worst = 0.0
    for name, (true, bias) in biases.items():
        if name in found and (counting or name != "caused_integral_interval"):
            se = found[name].se if name == "improvement_potential" else found[name].se[..., -1]
            matters = (np.abs(bias) > np.maximum(2 * se, 0.005 * np.abs(true))) & (true != 0)
            worst = max(worst, np.abs(bias[matters] / true[matters]).max(initial=0))
    return worst


def _about_rare_failures(study: AvailabilityStudy, found: _Found, paths: int, confidence: float) -> Iterator[str]:
    failures = round(float(found["system_failures"].value[-1] + found["unavailability"].value[0]) * paths)
    remedy = "Use more replications"
    if not study.crews and not study.system.oversized_module:
        remedy = 'Use method = "exact", which needs no failure to be seen, or more replications'
    runs = format_count(paths, "replication")
    if failures == 0:
        bound = zero_count_bound(paths, confidence)
        limit = f"an upper bound for the chance of one, and for the unavailability, is {bound:.2g}"
        yield f"No system failure was seen in {runs}. With {100 * confidence:g}% confidence, {limit}. {remedy}."
    elif failures < FEW_FAILURES:
        seen = format_count(failures, "system failure")
        yield f"Only {seen} in all, so the standard errors and the ranks are rough. {remedy}."
    elif rare := _named(study.system, _rare_but_costly(study, found, paths)):
        problem = f"Failures of {rare} are too rare for {runs}, yet costly enough to matter."
        yield f"{problem} The downtime and the ranks can be off by far more than their standard errors. {remedy}."


def _rare_but_costly(study: AvailabilityStudy, found: _Found, paths: int) -> Bools:
    """Mark the components that seldom failed, but whose failures could add more downtime than its standard error.

    The spread of the paths cannot show what they lack, so this goes by the components' own distributions.
    """
    with np.errstate(divide="ignore", over="ignore"):
        chance = -np.expm1([-life.cumulative_hazard(np.array(study.horizon)) for life, _ in study.distributions])
    hidden = [min(unit.tests.interval / 2, study.horizon) if unit.tests else 0 for unit in study.components]
    outage = np.array([study.mean_durations[repair] for _, repair in study.distributions]) + hidden
    critical = np.abs(found["birnbaum_mean"]).sum(axis=0) if "birnbaum_mean" in found else study.system.relevant
    starts_failed = [unit.starts_failed for unit in study.components]
    expected = np.maximum(chance, study.expected_events / 2 - 1) + starts_failed  # failures on a path
    share_of_time = expected * outage * critical / study.horizon
    return np.asarray((expected * paths < FEW_FAILURES / 3) & (share_of_time > found["unavailability_mean"].se / 2))


def _integral_misses_the_count(found: _Found) -> bool:
    """Say whether the system failures that a component causes differ between the integral and the direct count."""
    count, count_se = (array[:, -1] for array in found["caused"])
    integral, integral_se = (array[:, -1] for array in found["caused_integral_interval"])
    return bool((np.abs(integral - count) > np.maximum(5 * np.hypot(count_se, integral_se), 0.01 * count)).any())


def _trends_bias_the_integrals(found: _Found) -> bool:
    """Say whether the bias from trends within the intervals, as the paths estimate it, is both real and large."""
    integrals = {"improvement_potential": found["improvement_potential"]}
    if "natvig" in found:
        integrals["zeta"] = Estimate(*(array[..., -1] for array in found["zeta_interval"]))
    for name, (value, se) in integrals.items():
        bias, bias_se = found[f"{name}_bias"]
        if (np.abs(bias) > np.maximum.reduce([4 * bias_se, 2 * se, 0.005 * value])).any():
            return True
    return False
