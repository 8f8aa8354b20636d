"""From the mean curves of many paths to the paper's estimates, each with its standard error.

Where every path gave the same value, the spread says nothing of what a rarer path would give. The standard error is
then that of one differing path, 1 / M, so that three of them make a 95% bound. It is 0 only for what is certain.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from dstoch.core.arrays import Bools, Floats, Ints
from dstoch.core.batches import BatchMeans
from dstoch.core.distributions import Fixed
from dstoch.methods.renewal.curves import DOWN_AND_CRITICAL, WITH_CREWS, WITH_NATVIG, ComponentCurve, SystemCurve
from dstoch.methods.renewal.study import AvailabilityStudy

_WEIGHTS = slice(ComponentCurve.WEIGHT, ComponentCurve.WEIGHT + 3)
_INTERVAL_WEIGHTS = slice(ComponentCurve.WEIGHT_INTERVAL, ComponentCurve.WEIGHT_INTERVAL + 3)


class Estimate(NamedTuple):
    value: Floats
    se: Floats


@dataclass(frozen=True)
class SimulationEstimates:
    """`deviations` holds the jackknife's, from which follow the errors of differences between components."""

    values: Mapping[str, Estimate]
    deviations: Mapping[str, Floats]


def estimate_measures(study: AvailabilityStudy, paths: BatchMeans) -> SimulationEstimates:
    with np.errstate(divide="ignore", invalid="ignore"):
        values, deviations = paths.jackknife(lambda means: _derive(study, means))
        found = _means(study, paths)
        found |= {name: Estimate(value, np.sqrt((deviations[name] ** 2).sum(axis=0))) for name, value in values.items()}
        if study.is_deterministic:
            found = {name: Estimate(value, np.zeros_like(se)) for name, (value, se) in found.items()}
        else:
            _allow_for_the_unseen(study, found, paths.size)
    return SimulationEstimates(found, deviations)


def jackknife_deviations(study: AvailabilityStudy, paths: BatchMeans) -> Mapping[str, Floats]:
    """Return the jackknife's deviations of the plain means too, which only a comparison of two studies needs."""
    lengths = np.diff(study.times)

    def values(means: Floats) -> dict[str, Floats]:
        found = {name: value for name, (value, _) in _means(study, replace(paths, mean=means)).items()}
        downtime = found["unavailability_interval"] @ lengths
        found |= {"downtime_mean": downtime, "unavailability_mean": downtime / study.horizon}
        return found | {name[2:]: 1 - found[name] for name in found if name.startswith("un")} | _derive(study, means)

    with np.errstate(divide="ignore", invalid="ignore"):
        return paths.jackknife(values)[1]


def _means(study: AvailabilityStudy, paths: BatchMeans) -> dict[str, Estimate]:
    vectors = (paths.mean, paths.mean_se)
    system, components = [study.layout.of_system(v) for v in vectors], [study.layout.of_components(v) for v in vectors]
    curves: dict[str, tuple[list[Floats], int | slice]] = {
        "unavailability": (system, SystemCurve.DOWN),
        "unavailability_interval": (system, SystemCurve.DOWN_INTERVAL),
        "system_failures": (system, SystemCurve.FAILURES),
        "unreliability": (system, SystemCurve.HAS_FAILED),
    }
    if study.curves:
        curves |= {
            "birnbaum": (components, ComponentCurve.CRITICAL),
            "birnbaum_interval": (components, ComponentCurve.CRITICAL_INTERVAL),
            "failures": (components, ComponentCurve.FAILURES),
            "failures_interval": (components, ComponentCurve.FAILURES_INTERVAL),
            "component_down_interval": (components, ComponentCurve.DOWN_INTERVAL),
            "caused": (components, ComponentCurve.CAUSED),
        }
    if study.curves == WITH_NATVIG:
        curves |= {"weight": (components, _WEIGHTS), "weight_interval": (components, _INTERVAL_WEIGHTS)}
    return {
        name: Estimate(*(array[which][..., int(name.endswith("_interval")) :] for array in arrays))
        for name, (arrays, which) in curves.items()
    }


def _derive(study: AvailabilityStudy, means: Floats) -> dict[str, Floats]:
    """Compute the ratios, and the integrals of products."""
    system, lengths = study.layout.of_system(means), np.diff(study.times)
    downtime, failures = (system[SystemCurve.DOWN_INTERVAL, 1:] * lengths).sum(), system[SystemCurve.FAILURES, -1]
    repairs = failures - system[SystemCurve.DOWN, -1] + system[SystemCurve.DOWN, 0]
    derived = {
        "mean_up_time": (study.horizon - downtime) / failures,
        "mean_down_time": downtime / (repairs if repairs > 1e-12 * failures else np.float64(0)),
    }
    if not study.curves:
        return derived
    curves = study.layout.of_components(means)
    critical, critical_between = curves[ComponentCurve.CRITICAL], curves[ComponentCurve.CRITICAL_INTERVAL, :, 1:]
    down, down_between = curves[ComponentCurve.DOWN], curves[ComponentCurve.DOWN_INTERVAL, :, 1:]
    critical_trend = _trend(critical, critical_between) * lengths / 12
    new_failures = np.diff(curves[ComponentCurve.FAILURES])
    derived |= {
        "birnbaum_mean": (critical_between * lengths).sum(axis=-1) / study.horizon,
        "improvement_potential": (down_between * critical_between * lengths).sum(axis=-1),
        "improvement_potential_bias": (_trend(down, down_between) * critical_trend).sum(axis=-1),
        "barlow_proschan": _shares(curves[ComponentCurve.CAUSED, :, -1]),
        "caused_integral": _running(_midway(critical) * new_failures),  # (24)
        "caused_integral_interval": _running(critical_between * new_failures),  # (25)
    }
    if study.curves == WITH_CREWS:
        derived["critical_downtime"] = (curves[DOWN_AND_CRITICAL, :, 1:] * lengths).sum(axis=-1)
    if study.curves == WITH_NATVIG:
        weight_between = curves[_INTERVAL_WEIGHTS, :, 1:]
        zeta = _running(weight_between * critical_between * lengths)  # (36)
        derived |= {
            "zeta": _running(_midway(curves[_WEIGHTS] * critical) * lengths),  # (35)
            "zeta_interval": zeta,
            "natvig": _shares(zeta[..., -1]),
            "zeta_bias": (_trend(curves[_WEIGHTS], weight_between) * critical_trend).sum(axis=-1),
        }
    return derived


def _shares(amounts: Floats) -> Floats:
    return np.asarray(amounts / amounts.sum(axis=-1, keepdims=True))


def _midway(curve: Floats) -> Floats:
    return (curve[..., 1:] + curve[..., :-1]) / 2


def _running(pieces: Floats) -> Floats:
    return np.cumulative_sum(pieces, axis=-1, include_initial=True)


def _trend(ends: Floats, between: Floats) -> Floats:
    """Estimate how much a curve rises across each interval, from the gentler of its two halves.

    A product of two interval means falls short of the mean of the product by a twelfth of the product of the rises.
    """
    early, late = between - ends[..., :-1], ends[..., 1:] - between
    return np.asarray((np.sign(early) + np.sign(late)) * np.minimum(np.abs(early), np.abs(late)))


def _allow_for_the_unseen(study: AvailabilityStudy, found: dict[str, Estimate], paths: int) -> None:
    """Replace each standard error of 0, and each that the jackknife could not find, where the value is not certain."""

    def fill(name: str, error: Floats | float, uncertain: Bools | bool = True) -> None:
        value, se = found[name]
        unknown = np.isnan(se) | (se <= 1e-13 * np.abs(value))
        found[name] = Estimate(value, np.where(np.isnan(value), np.nan, np.where(unknown, uncertain * error, se)))

    one, later = 1 / paths, study.times > 0
    unsettled = later | any(0 < unit.starts_failed < 1 for unit in study.components)
    fill("system_failures", one, later)
    fill("unavailability", one, unsettled)
    fill("unreliability", one, unsettled)
    fill("unavailability_interval", one)
    fill("mean_up_time", np.inf)
    fill("mean_down_time", np.inf if np.isinf(found["mean_down_time"].value) else found["mean_down_time"].value)
    if not study.curves:
        return

    relevant = study.system.relevant
    rivalled = relevant & (relevant.sum() > 1)
    fill("birnbaum", one, rivalled[:, None] & unsettled)
    fill("birnbaum_interval", one, rivalled[:, None])
    fill("birnbaum_mean", one, rivalled)
    down = found["component_down_interval"].value @ np.diff(study.times)
    seen = np.abs(found["birnbaum_mean"].value) * study.horizon + down
    fill("improvement_potential", one * (seen + one * study.horizon), relevant)
    if study.curves == WITH_CREWS:
        fill("critical_downtime", one * (seen + one * study.horizon), relevant)
    fill("failures", one, later)
    fill("failures_interval", one)
    for name in ("caused", "caused_integral", "caused_integral_interval"):
        # A product is unseen if either factor is, so each stands in for the other's one path.
        fill(name, one if name == "caused" else one * (found["failures"].value + 1), relevant[:, None] & later)
    fill("barlow_proschan", np.minimum(one / found["system_failures"].value[-1], 0.5), rivalled)
    if study.curves != WITH_NATVIG:
        return

    # A fixed duration cannot be prolonged by a minimal repair, so it has no weight.
    life, repair = np.array([[not isinstance(law, Fixed) for law in pair] for pair in study.distributions]).T
    weighted = np.array([life, repair, life | repair])
    fill("weight", one, weighted[..., None] & later)
    fill("weight_interval", one, weighted[..., None])
    factors = found["weight_interval"].value + found["birnbaum_interval"].value + one
    for name in ("zeta", "zeta_interval"):
        fill(name, one * _running(factors * np.diff(study.times)), (weighted & relevant)[..., None])
    zeta, zeta_se = (array[..., -1] for array in found["zeta_interval"])
    contenders = weighted & relevant
    total = zeta.sum(axis=-1, keepdims=True)
    elsewhere = np.sqrt((np.where(zeta == 0, zeta_se, 0) ** 2).sum(axis=-1, keepdims=True))
    error = np.minimum(np.where(zeta == 0, zeta_se, elsewhere) / total, 0.5)
    fill("natvig", error, contenders & (contenders.sum(axis=-1, keepdims=True) > 1))


def simulated_rank_ranges(score: Floats, se: Floats, deviations: Floats, confidence: float) -> tuple[Ints, Ints]:
    """Return each component's best and worst possible rank, where 1 is the highest score.

    All the ranges hold together at the given confidence (Bonferroni's bound over the pairs). The error of a
    difference comes from the jackknife's `deviations`, so it allows for the components' shared paths.
    """
    n = len(score)
    spread = np.einsum("bi,bj->ij", deviations, deviations)
    variance = np.diag(spread) + np.diag(spread)[:, None] - 2 * spread
    unseen = np.maximum(se**2 - np.diag(spread), 0)
    error = np.sqrt(np.maximum(variance, 0) + unseen + unseen[:, None])
    critical = -stdtrit(len(deviations) - 1, (1 - confidence) / max(n * (n - 1), 2))
    with np.errstate(invalid="ignore"):
        beats = score[:, None] - score > critical * error + 1e-12 * np.abs(score)
    return 1 + beats.sum(axis=0), n - beats.sum(axis=1)


def exact_rank_ranges(score: Floats, error: Floats) -> tuple[Ints, Ints]:
    """Return each component's best and worst possible rank, where each score may be off by its error."""
    low, high = np.nan_to_num(score - error - 1e-12 * np.abs(score)), np.nan_to_num(score + error)
    above, below = len(score) - np.searchsorted(np.sort(low), high, side="right"), np.searchsorted(np.sort(high), low)
    return 1 + above, len(score) - below
