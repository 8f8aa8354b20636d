"""From the mean curves of many paths to the paper's estimates, each with its standard error.

Where every path gave the same value, the spread says nothing of what a rarer path would give. The standard error is
then that of one differing path, 1 / M, so that three of them make a 95% bound. It is 0 only for what is certain.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dstoch.core.arrays import Bools, Floats
from dstoch.core.batches import BatchMeans
from dstoch.core.distributions import Fixed
from dstoch.methods.renewal.curves import DOWN_AND_CRITICAL, WITH_CREWS, WITH_NATVIG, OfComponent, OfSystem
from dstoch.methods.renewal.study import Study

_WEIGHTS = slice(OfComponent.WEIGHT, OfComponent.WEIGHT + 3)
_INTERVAL_WEIGHTS = slice(OfComponent.WEIGHT_INTERVAL, OfComponent.WEIGHT_INTERVAL + 3)


class Estimate(NamedTuple):
    value: Floats
    se: Floats


@dataclass(frozen=True)
class Estimates:
    """`deviations` holds the jackknife's, from which follow the errors of differences between components."""

    values: Mapping[str, Estimate]
    deviations: Mapping[str, Floats]


def estimate_all(study: Study, paths: BatchMeans) -> Estimates:
    with np.errstate(divide="ignore", invalid="ignore"):
        values, deviations = paths.jackknife(lambda means: _derive(study, means))
        found = _means(study, paths)
        found |= {name: Estimate(value, np.sqrt((deviations[name] ** 2).sum(axis=0))) for name, value in values.items()}
        if study.is_deterministic:
            found = {name: Estimate(value, np.zeros_like(se)) for name, (value, se) in found.items()}
        else:
            _allow_for_the_unseen(study, found, paths.size)
    return Estimates(found, deviations)


def all_deviations(study: Study, paths: BatchMeans) -> Mapping[str, Floats]:
    """Return the jackknife's deviations of the plain means too, which only a comparison of two studies needs."""
    lengths = np.diff(study.times)

    def values(means: Floats) -> dict[str, Floats]:
        found = {name: value for name, (value, _) in _means(study, replace(paths, mean=means)).items()}
        downtime = found["unavailability_interval"] @ lengths
        found |= {"downtime_mean": downtime, "unavailability_mean": downtime / study.horizon}
        return found | {name[2:]: 1 - found[name] for name in found if name.startswith("un")} | _derive(study, means)

    with np.errstate(divide="ignore", invalid="ignore"):
        return paths.jackknife(values)[1]


def _means(study: Study, paths: BatchMeans) -> dict[str, Estimate]:
    vectors = (paths.mean, paths.mean_se)
    system, components = [study.layout.of_system(v) for v in vectors], [study.layout.of_components(v) for v in vectors]
    curves: dict[str, tuple[list[Floats], int | slice]] = {
        "unavailability": (system, OfSystem.DOWN),
        "unavailability_interval": (system, OfSystem.DOWN_INTERVAL),
        "system_failures": (system, OfSystem.FAILURES),
        "unreliability": (system, OfSystem.HAS_FAILED),
    }
    if study.curves:
        curves |= {
            "birnbaum": (components, OfComponent.CRITICAL),
            "birnbaum_interval": (components, OfComponent.CRITICAL_INTERVAL),
            "failures": (components, OfComponent.FAILURES),
            "failures_interval": (components, OfComponent.FAILURES_INTERVAL),
            "component_down_interval": (components, OfComponent.DOWN_INTERVAL),
            "caused": (components, OfComponent.CAUSED),
        }
    if study.curves == WITH_NATVIG:
        curves |= {"weight": (components, _WEIGHTS), "weight_interval": (components, _INTERVAL_WEIGHTS)}
    return {
        name: Estimate(*(array[which][..., int(name.endswith("_interval")) :] for array in arrays))
        for name, (arrays, which) in curves.items()
    }


def _derive(study: Study, means: Floats) -> dict[str, Floats]:
    """Compute the ratios, and the integrals of products."""
    system, lengths = study.layout.of_system(means), np.diff(study.times)
    downtime, failures = (system[OfSystem.DOWN_INTERVAL, 1:] * lengths).sum(), system[OfSystem.FAILURES, -1]
    repairs = failures - system[OfSystem.DOWN, -1] + system[OfSystem.DOWN, 0]
    derived = {
        "mean_up_time": (study.horizon - downtime) / failures,
        "mean_down_time": downtime / (repairs if repairs > 1e-12 * failures else np.float64(0)),
    }
    if not study.curves:
        return derived
    curves = study.layout.of_components(means)
    critical, critical_between = curves[OfComponent.CRITICAL], curves[OfComponent.CRITICAL_INTERVAL, :, 1:]
    down, down_between = curves[OfComponent.DOWN], curves[OfComponent.DOWN_INTERVAL, :, 1:]
    critical_trend = _trend(critical, critical_between) * lengths / 12
    new_failures = np.diff(curves[OfComponent.FAILURES])
    derived |= {
        "birnbaum_mean": (critical_between * lengths).sum(axis=-1) / study.horizon,
        "improvement_potential": (down_between * critical_between * lengths).sum(axis=-1),
        "improvement_potential_bias": (_trend(down, down_between) * critical_trend).sum(axis=-1),
        "barlow_proschan": _shares(curves[OfComponent.CAUSED, :, -1]),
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


def _allow_for_the_unseen(study: Study, found: dict[str, Estimate], paths: int) -> None:
    """Replace each standard error of 0, and each that the jackknife could not find, where the value is not certain."""

    def fill(name: str, error: Floats | float, uncertain: Bools | bool = True) -> None:
        value, se = found[name]
        unknown = np.isnan(se) | (se <= 1e-13 * np.abs(value))
        found[name] = Estimate(value, np.where(np.isnan(value), np.nan, np.where(unknown, uncertain * error, se)))

    one, later = 1 / paths, study.times > 0
    unsettled = later | any(0 < unit.starts_failed < 1 for unit in study.units)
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
    life, repair = np.array([[not isinstance(law, Fixed) for law in pair] for pair in study.laws]).T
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
