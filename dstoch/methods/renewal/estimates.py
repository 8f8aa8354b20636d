"""This module turns the mean curves of many simulated paths into measures, standard errors and ranks.

The estimators and the numbers of their equations are those of Huseby et al. (2010).

Where every path gave the same value, the spread says nothing of what a rarer path would give. The standard error is
then that of one differing path, 1 / M for M paths, so that three errors make a 95% bound. It is 0 only for what is
certain.
"""

from collections.abc import Mapping
from dataclasses import replace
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
    """An estimate is a value with its standard error, or from the exact method with its numerical error."""

    value: Floats
    se: Floats


class SimulationEstimates(NamedTuple):
    """These are a simulation's estimates, by the names of the result's variables.

    `deviations` holds the jackknife's deviations, from which follow the errors of differences between components.
    """

    values: Mapping[str, Estimate]
    deviations: Mapping[str, Floats]


def estimate_measures(study: AvailabilityStudy, paths: BatchMeans) -> SimulationEstimates:
    """Estimate every measure that the study has curves for. Ratios and products get jackknife errors."""
    with np.errstate(divide="ignore", invalid="ignore"):
        values, deviations = paths.jackknife(lambda means: _derived_measures(study, means))
        found = _mean_estimates(study, paths)
        found |= {name: Estimate(value, np.sqrt((deviations[name] ** 2).sum(axis=0))) for name, value in values.items()}
        if study.is_deterministic:
            found = {name: Estimate(value, np.zeros_like(se)) for name, (value, se) in found.items()}
        else:
            _fill_zero_errors(study, found, paths.size)
    return SimulationEstimates(found, deviations)


def jackknife_deviations(study: AvailabilityStudy, paths: BatchMeans) -> Mapping[str, Floats]:
    """Return the jackknife's deviations of the plain means too, which only a comparison of two studies needs."""
    lengths = np.diff(study.times)

    def values(means: Floats) -> dict[str, Floats]:
        found = {name: value for name, (value, _) in _mean_estimates(study, replace(paths, mean=means)).items()}
        downtime = found["unavailability_interval"] @ lengths
        found |= {"downtime_mean": downtime, "unavailability_mean": downtime / study.horizon}
        complements = {name.removeprefix("un"): 1 - found[name] for name in found if name.startswith("un")}
        return found | complements | _derived_measures(study, means)

    with np.errstate(divide="ignore", invalid="ignore"):
        return paths.jackknife(values)[1]


def _mean_estimates(study: AvailabilityStudy, paths: BatchMeans) -> dict[str, Estimate]:
    """Return the measures that are plain means over the paths."""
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
    found = {}
    for name, (arrays, which) in curves.items():
        first = 1 if name.endswith("_interval") else 0  # no interval ends at time 0
        found[name] = Estimate(*(array[which][..., first:] for array in arrays))
    return found


def _derived_measures(study: AvailabilityStudy, means: Floats) -> dict[str, Floats]:
    """Compute the measures that are ratios of means, or integrals of their products."""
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
        "caused_integral": _cumulative(_midpoints(critical) * new_failures),  # equation 24
        "caused_integral_interval": _cumulative(critical_between * new_failures),  # equation 25
    }
    if study.curves == WITH_CREWS:
        derived["critical_downtime"] = (curves[DOWN_AND_CRITICAL, :, 1:] * lengths).sum(axis=-1)
    if study.curves == WITH_NATVIG:
        weight_between = curves[_INTERVAL_WEIGHTS, :, 1:]
        zeta = _cumulative(weight_between * critical_between * lengths)  # equation 36
        derived |= {
            "zeta": _cumulative(_midpoints(curves[_WEIGHTS] * critical) * lengths),  # equation 35
            "zeta_interval": zeta,
            "natvig": _shares(zeta[..., -1]),
            "zeta_bias": (_trend(curves[_WEIGHTS], weight_between) * critical_trend).sum(axis=-1),
        }
    return derived


def _shares(amounts: Floats) -> Floats:
    """Return each component's share of the total."""
    return np.asarray(amounts / amounts.sum(axis=-1, keepdims=True))


def _midpoints(curve: Floats) -> Floats:
    return (curve[..., 1:] + curve[..., :-1]) / 2


def _cumulative(pieces: Floats) -> Floats:
    return np.cumulative_sum(pieces, axis=-1, include_initial=True)


def _trend(ends: Floats, between: Floats) -> Floats:
    """Estimate how much a curve rises across each interval, from the gentler of its two halves.

    A product of two interval means falls short of the mean of the product by a twelfth of the product of the rises.
    """
    early, late = between - ends[..., :-1], ends[..., 1:] - between
    return np.asarray((np.sign(early) + np.sign(late)) * np.minimum(np.abs(early), np.abs(late)))


def _fill_zero_errors(study: AvailabilityStudy, found: dict[str, Estimate], paths: int) -> None:
    """Give the error of one differing path to each uncertain value whose standard error is 0 or NaN."""

    def fill(name: str, error: Floats | float, uncertain: Bools | bool = True) -> None:
        value, se = found[name]
        unknown = np.isnan(se) | (se <= 1e-13 * np.abs(value))
        found[name] = Estimate(value, np.where(np.isnan(value), np.nan, np.where(unknown, uncertain * error, se)))

    one, later = 1 / paths, study.times > 0
    can_vary = later | any(0 < component.starts_failed < 1 for component in study.components)
    fill("system_failures", one, later)
    fill("unavailability", one, can_vary)
    fill("unreliability", one, can_vary)
    fill("unavailability_interval", one)
    fill("mean_up_time", np.inf)
    fill("mean_down_time", np.inf if np.isinf(down_time := found["mean_down_time"].value) else down_time)
    if not study.curves:
        return

    relevant = study.system.relevant
    has_rival = relevant & (relevant.sum() > 1)
    fill("birnbaum", one, has_rival[:, None] & can_vary)
    fill("birnbaum_interval", one, has_rival[:, None])
    fill("birnbaum_mean", one, has_rival)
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
    fill("barlow_proschan", np.minimum(one / found["system_failures"].value[-1], 0.5), has_rival)
    if study.curves != WITH_NATVIG:
        return

    # A fixed duration cannot be prolonged by a minimal repair, so it has no weight.
    life, repair = np.array([[not isinstance(d, Fixed) for d in pair] for pair in study.distributions]).T
    weighted = np.array([life, repair, life | repair])
    fill("weight", one, weighted[..., None] & later)
    fill("weight_interval", one, weighted[..., None])
    factors = found["weight_interval"].value + found["birnbaum_interval"].value + one
    for name in ("zeta", "zeta_interval"):
        fill(name, one * _cumulative(factors * np.diff(study.times)), (weighted & relevant)[..., None])
    zeta, zeta_se = (array[..., -1] for array in found["zeta_interval"])
    competing = weighted & relevant
    elsewhere = np.sqrt((np.where(zeta == 0, zeta_se, 0) ** 2).sum(axis=-1, keepdims=True))
    error = np.minimum(np.where(zeta == 0, zeta_se, elsewhere) / zeta.sum(axis=-1, keepdims=True), 0.5)
    fill("natvig", error, competing & (competing.sum(axis=-1, keepdims=True) > 1))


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
