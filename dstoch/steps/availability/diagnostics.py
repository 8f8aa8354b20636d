"""What a user must know before trusting an availability study."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

from dstoch.core.arrays import Bools, Floats
from dstoch.core.errors import some_of
from dstoch.core.statistic import zero_count_bound
from dstoch.core.wording import format_count
from dstoch.methods.renewal.estimates import Estimate
from dstoch.methods.renewal.exact import estimate_grid_biases
from dstoch.methods.renewal.study import AvailabilityStudy
from dstoch.steps.availability.scope import can_fail_together
from dstoch.structure.system import CompiledStructure

FEW_FAILURES = 30
_LARGE_ERROR = 1e-3  # the relative numerical error of a main measure at which there is a warning
_MAIN = ("unavailability", "downtime_mean", "system_failures", "improvement_potential", "barlow_proschan", "natvig")


def about_the_structure(system: CompiledStructure) -> Iterator[str]:
    if idle := some_of(name for name, relevant in zip(system.names, system.relevant, strict=True) if not relevant):
        yield f"The system's state never depends on {idle}, which can never matter. Check the structure."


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


def about_the_simulation(
    study: AvailabilityStudy, found: Mapping[str, Estimate], paths: int, importance: Sequence[str], confidence: float
) -> Iterator[str]:
    """Warn of failures that are too rare to estimate from, and of a grid that is too coarse for the integrals."""
    if not study.is_deterministic:
        yield from _about_rare_failures(study, found, paths, confidence)
    if study.crews or not importance:  # then there are no integrals
        return
    if together := _named(study, can_fail_together(study.components, math.inf)):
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


def _worst_bias(found: Mapping[str, Estimate], biases: Mapping[str, tuple[Floats, Floats]], *, counting: bool) -> float:
    """Return the greatest relative bias among those above two standard errors and 0.5%."""
    worst = 0.0
    for name, (true, bias) in biases.items():
        if name in found and (counting or name != "caused_integral_interval"):
            se = found[name].se if name == "improvement_potential" else found[name].se[..., -1]
            matters = (np.abs(bias) > np.maximum(2 * se, 0.005 * np.abs(true))) & (true != 0)
            worst = max(worst, np.abs(bias[matters] / true[matters]).max(initial=0))
    return worst


def _named(study: AvailabilityStudy, chosen: Sequence[bool] | Bools) -> str:
    return some_of(name for name, wanted in zip(study.system.names, chosen, strict=True) if wanted)


def _about_rare_failures(
    study: AvailabilityStudy, found: Mapping[str, Estimate], paths: int, confidence: float
) -> Iterator[str]:
    failures = round(float(found["system_failures"].value[-1] + found["unavailability"].value[0]) * paths)
    remedy = "Use more replications"
    if not study.crews and not study.system.oversized_module:
        remedy = 'Use method = "exact", which needs no failure to be seen, or more replications'
    if failures == 0:
        yield (
            f"No system failure was seen in {format_count(paths, 'replication')}. With {100 * confidence:g}% "
            f"confidence, an upper bound for the chance of one, and for the unavailability, is "
            f"{zero_count_bound(paths, confidence):.2g}. {remedy}."
        )
    elif failures < FEW_FAILURES:
        yield (
            f"Only {format_count(failures, 'system failure')} in all, so the standard errors and the ranks are rough. "
            f"{remedy}."
        )
    elif rare := _named(study, _rare_but_costly(study, found, paths)):
        yield (
            f"Failures of {rare} are too rare for {format_count(paths, 'replication')}, yet costly enough to matter. "
            f"The downtime and the ranks can be off by far more than their standard errors. {remedy}."
        )


def _rare_but_costly(study: AvailabilityStudy, found: Mapping[str, Estimate], paths: int) -> Bools:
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


def _integral_misses_the_count(found: Mapping[str, Estimate]) -> bool:
    """Say whether the system failures that a component causes differ between the integral and the direct count."""
    (count, count_se), (integral, integral_se) = (
        (array[:, -1] for array in found[name]) for name in ("caused", "caused_integral_interval")
    )
    return bool((np.abs(integral - count) > np.maximum(5 * np.hypot(count_se, integral_se), 0.01 * count)).any())


def _trends_bias_the_integrals(found: Mapping[str, Estimate]) -> bool:
    """Say whether the bias from trends within the intervals, as the paths estimate it, is both real and large."""
    integrals = {"improvement_potential": found["improvement_potential"]}
    if "natvig" in found:
        integrals["zeta"] = Estimate(*(array[..., -1] for array in found["zeta_interval"]))
    for name, (value, se) in integrals.items():
        bias, bias_se = found[f"{name}_bias"]
        if (np.abs(bias) > np.maximum.reduce([4 * bias_se, 2 * se, 0.005 * value])).any():
            return True
    return False
