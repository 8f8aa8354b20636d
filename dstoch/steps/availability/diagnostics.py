"""What a user must know before trusting an availability study."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.core.errors import some_of
from dstoch.core.statistic import zero_count_bound
from dstoch.core.wording import format_count
from dstoch.methods.renewal.estimates import Estimate
from dstoch.methods.renewal.measures import estimate_grid_biases
from dstoch.methods.renewal.study import AvailabilityStudy
from dstoch.steps.availability.scope import failing_together
from dstoch.structure.system import CompiledStructure

FEW_FAILURES = 30


def about_the_structure(system: CompiledStructure) -> Iterator[str]:
    if idle := some_of(name for name, relevant in zip(system.names, system.relevant, strict=True) if not relevant):
        yield f"The system's state never depends on {idle}, which can never matter. Check the structure."


def about_the_result(
    study: AvailabilityStudy, found: Mapping[str, Estimate], paths: int, importance: Sequence[str], confidence: float
) -> Iterator[str]:
    if not study.is_deterministic:
        yield from _about_rare_failures(study, found, paths, confidence)
    if study.crews or not importance:  # then there are no integrals
        return
    if together := _named(study, failing_together(study.components, math.inf)):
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


def _named(study: AvailabilityStudy, chosen: Sequence[bool] | np.ndarray) -> str:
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


def _rare_but_costly(study: AvailabilityStudy, found: Mapping[str, Estimate], paths: int) -> np.ndarray:
    """The spread of the paths cannot show what they lack, so this asks the components' own laws."""
    with np.errstate(divide="ignore", over="ignore"):
        chance = -np.expm1([-life.cumulative_hazard(np.array(study.horizon)) for life, _ in study.distributions])
    hidden = [min(unit.tests.interval / 2, study.horizon) if unit.tests else 0 for unit in study.components]
    outage = np.array([study.mean_durations[repair] for _, repair in study.distributions]) + hidden
    critical = np.abs(found["birnbaum_mean"]).sum(axis=0) if "birnbaum_mean" in found else study.system.relevant
    expected = np.maximum(chance, study.expected_events / 2 - 1) + [
        unit.starts_failed for unit in study.components
    ]  # on a path
    share_of_time = expected * outage * critical / study.horizon
    return np.asarray((expected * paths < FEW_FAILURES / 3) & (share_of_time > found["unavailability_mean"].se / 2))


def _integral_misses_the_count(found: Mapping[str, Estimate]) -> bool:
    (count, count_se), (integral, integral_se) = (
        (array[:, -1] for array in found[name]) for name in ("caused", "caused_integral_interval")
    )
    return bool((np.abs(integral - count) > np.maximum(5 * np.hypot(count_se, integral_se), 0.01 * count)).any())


def _trends_bias_the_integrals(found: Mapping[str, Estimate]) -> bool:
    integrals = {"improvement_potential": found["improvement_potential"]}
    if "natvig" in found:
        integrals["zeta"] = Estimate(*(array[..., -1] for array in found["zeta_interval"]))
    for name, (value, se) in integrals.items():
        bias, bias_se = found[f"{name}_bias"]
        if (np.abs(bias) > np.maximum.reduce([4 * bias_se, 2 * se, 0.005 * value])).any():
            return True
    return False
