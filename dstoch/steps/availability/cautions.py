"""What a user must know before trusting an availability study."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from dstoch.core.distributions import Distribution, Fixed
from dstoch.core.errors import some_of
from dstoch.core.statistic import rarer_than
from dstoch.core.wording import counted
from dstoch.repairable.estimates import Estimate
from dstoch.repairable.study import Study

FEW_FAILURES = 30


def about_the_structure(study: Study) -> Iterator[str]:
    if idle := _named(study, ~study.diagram.relevant):
        yield f"The system's state never depends on {idle}, which can never matter. Check the structure."


def about_the_result(
    study: Study, found: Mapping[str, Estimate], paths: int, importance: Sequence[str], confidence: float
) -> Iterator[str]:
    yield from about_the_structure(study)
    if not study.is_deterministic:
        yield from _about_rare_failures(study, found, paths, confidence)
    together = _failing_together(study)
    if together and importance:
        yield (
            f"{together} have fixed lives and can fail at the same instant. The order of their names then decides "
            "which causes the system's failure, and the integrals (improvement_potential, caused_integral) "
            "hold only where the grid follows each outage."
        )
    if importance and (_trends_bias_the_integrals(found) or (not together and _integral_misses_the_count(found))):
        yield (
            "The intervals are too long for how fast the system changes. That biases the integrals "
            "(improvement_potential, caused_integral, zeta, natvig) by more than their standard errors. "
            "Use more intervals."
        )


def _named(study: Study, chosen: Sequence[bool] | np.ndarray) -> str:
    return some_of(name for name, wanted in zip(study.diagram.names, chosen, strict=True) if wanted)


def _about_rare_failures(study: Study, found: Mapping[str, Estimate], paths: int, confidence: float) -> Iterator[str]:
    failures = round(float(found["system_failures"].value[-1]) * paths)
    if failures == 0:
        yield (
            f"No system failure was seen in {counted(paths, 'replication')}. With {100 * confidence:g}% confidence, "
            f"an upper bound for the chance of one, and for the unavailability, is "
            f"{rarer_than(paths, confidence):.2g}. Use more replications for an estimate."
        )
    elif failures < FEW_FAILURES:
        yield (
            f"Only {counted(failures, 'system failure')} in all, so the standard errors and the ranks are rough. "
            "Use more replications."
        )
    elif rare := _named(study, _rare_but_costly(study, found, paths)):
        yield (
            f"Failures of {rare} are too rare for {counted(paths, 'replication')}, yet costly enough to matter. "
            "The downtime and the ranks can be off by far more than their standard errors. Use more replications."
        )


def _rare_but_costly(study: Study, found: Mapping[str, Estimate], paths: int) -> np.ndarray:
    """The spread of the paths cannot show what they lack, so this asks the components' own laws."""
    with np.errstate(divide="ignore", over="ignore"):
        chance = -np.expm1([-life.cumulative_hazard(np.array(study.horizon)) for life, _ in study.laws])
    outage = np.array([study.means[repair] for _, repair in study.laws])
    critical = sum(found["birnbaum_mean"]) if "birnbaum_mean" in found else study.diagram.relevant
    expected = np.maximum(chance, study.events / 2 - 1)  # failures on a path
    share_of_time = expected * outage * critical / study.horizon
    return np.asarray((expected * paths < FEW_FAILURES / 3) & (share_of_time > found["unavailability_mean"].se / 2))


def _failing_together(study: Study) -> str:
    """Name the components that share a fixed life, or that keep a fixed schedule as another does."""
    lives: Counter[Distribution] = Counter(life for life, _ in study.laws if isinstance(life, Fixed))
    scheduled = [isinstance(life, Fixed) and isinstance(repair, Fixed) for life, repair in study.laws]
    pairs = zip(study.laws, scheduled, strict=True)
    return _named(study, [lives[life] > 1 or (fixed and sum(scheduled) > 1) for (life, _), fixed in pairs])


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
