"""The step's result: its variables' names and meanings, its bounds, its ranks and its warnings."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import betaincinv

from dstoch.core.batches import Batched
from dstoch.repairable.estimates import Estimate, Estimates, estimate_all
from dstoch.repairable.ranking import rank_ranges
from dstoch.repairable.study import Study
from dstoch.steps.availability.cautions import about_the_result
from dstoch.steps.spread import spread_variables
from dstoch.steps.step import described, estimate

MEASURES = ("standard", "dual", "extended")

_TIMED = ("improvement_potential", "zeta", "zeta_interval", "mean_up_time", "mean_down_time")
# For each kind of importance, and for the system: variable, dimensions, meaning.
_VARIABLES = {
    "system": [
        ("availability", "time", "chance that the system works"),
        ("unavailability", "time", "chance that the system is down"),
        ("availability_interval", "interval", "share of the interval in which the system works"),
        ("unavailability_interval", "interval", "share of the interval in which the system is down"),
        ("availability_mean", "", "share of the time in which the system works"),
        ("reliability", "time", "chance of no system failure so far"),
        ("system_failures", "time", "expected number of system failures so far"),
        ("mean_up_time", "", "time up, for each system failure"),
        ("mean_down_time", "", "time down, for each return to service"),
    ],
    "birnbaum": [
        ("birnbaum", "component time", "chance that the component is critical"),
        ("birnbaum_interval", "component interval", "share of the interval in which the component is critical"),
        ("birnbaum_mean", "component", "share of the time in which the component is critical"),
        ("improvement_potential", "component", "downtime that would be saved if the component never failed"),
    ],
    "barlow-proschan": [
        ("failures", "component time", "expected number of the component's failures so far"),
        ("failures_interval", "component interval", "failures, averaged over the interval"),
        ("caused", "component time", "system failures caused so far, by direct count"),
        ("caused_integral", "component time", "caused, from pointwise estimates"),
        ("caused_integral_interval", "component time", "caused, from interval estimates"),
        ("barlow_proschan", "component", "share of the system's failures that the component causes"),
    ],
    "natvig": [
        ("weight", "measure component time", "expected number of open fictive intervals"),
        ("weight_interval", "measure component interval", "weight, averaged over the interval"),
        ("zeta", "measure component time", "integral of weight times birnbaum, from pointwise estimates"),
        ("zeta_interval", "measure component time", "integral of weight times birnbaum, from interval estimates"),
        ("natvig", "measure component", "the component's share of zeta_interval at the horizon"),
    ],
}


class Recipe(NamedTuple):
    study: Study
    importance: Sequence[str]
    confidence: float
    quantiles: Sequence[float]
    time_unit: str


def build_result(recipe: Recipe, paths: Batched, downtime: dict[str, Any]) -> tuple[xr.Dataset, list[str]]:
    """Return the result and its warnings."""
    study, estimates = recipe.study, estimate_all(recipe.study, paths)
    spread = xr.Dataset(spread_variables("downtime", recipe.time_unit, "only", recipe.quantiles, **downtime))
    spread = spread.squeeze("only")
    if study.is_deterministic:
        spread["downtime_quantile_se"].values[...] = 0
    elif spread["downtime_sd"] == 0:  # allow for one path that is down throughout
        spread["downtime_mean_se"].values[...] = study.horizon / paths.size
        spread["downtime_sd_se"].values[...] = study.horizon / np.sqrt(paths.size)
    found = dict(estimates.values)
    found["unavailability_mean"] = Estimate(
        *(spread[f"downtime_mean{se}"].values / study.horizon for se in ("", "_se"))
    )
    for name in ("availability", "availability_interval", "availability_mean", "reliability"):
        found[name] = Estimate(1 - found[f"un{name}"].value, found[f"un{name}"].se)

    variables: dict[str, xr.Variable] = {}
    for group in ("system", *recipe.importance):
        for name, dims, meaning in _VARIABLES[group]:
            attrs = described(meaning, recipe.time_unit if name in _TIMED else "1")
            value, se = map(np.array, found[name])
            variables |= estimate(name, dims.split(), value, se, attrs)
    variables |= _bounds(recipe, found, paths.size) | _ranks(recipe, estimates)
    result = spread.assign(variables).assign_coords(_coordinates(recipe))
    return result, list(about_the_result(study, found, paths.size, recipe.importance, recipe.confidence))


def _coordinates(recipe: Recipe) -> dict[str, xr.Variable]:
    times = recipe.study.times
    midpoints = [float(f"{time:.15g}") for time in (times[1:] + times[:-1]) / 2]
    coords = {
        "time": xr.Variable("time", times, described("time", recipe.time_unit)),
        "interval": xr.Variable("interval", midpoints, described("midpoint of the interval", recipe.time_unit)),
    }
    if recipe.importance:
        coords["component"] = _labels("component", recipe.study.diagram.names, "name of the component")
    if "natvig" in recipe.importance:
        coords["measure"] = _labels("measure", MEASURES, "Natvig measure")
    return coords


def _labels(dim: str, names: Sequence[str], meaning: str) -> xr.Variable:
    return xr.Variable(dim, np.array(names, object), described(meaning))


def _bounds(recipe: Recipe, found: dict[str, Estimate], paths: int) -> dict[str, xr.Variable]:
    """Give one-sided bounds of Clopper and Pearson, which hold however few failures were seen."""

    def upper(chance: Estimate) -> Any:
        seen = np.rint(chance.value * paths)
        bound = betaincinv(seen + 1, np.maximum(paths - seen, 1), recipe.confidence)
        return np.where((chance.se == 0) | (seen == paths), chance.value, bound)

    level = f"{100 * recipe.confidence:g}%"
    return {
        "unavailability_upper": xr.Variable(
            "time", upper(found["unavailability"]), described(f"{level} upper bound of unavailability")
        ),
        "reliability_lower": xr.Variable(
            "time", 1 - upper(found["unreliability"]), described(f"{level} lower bound of reliability")
        ),
    }


def _ranks(recipe: Recipe, estimates: Estimates) -> dict[str, xr.Variable]:
    scores: dict[str, tuple[str, Any]] = {}
    if "birnbaum" in recipe.importance:
        scores |= {"birnbaum": ("birnbaum_mean", ...), "improvement-potential": ("improvement_potential", ...)}
    if "barlow-proschan" in recipe.importance:
        scores["barlow-proschan"] = ("barlow_proschan", ...)
    if "natvig" in recipe.importance:
        scores |= {f"natvig-{measure}": ("natvig", row) for row, measure in enumerate(MEASURES)}
    if not scores:
        return {}
    ranges = []
    for variable, row in scores.values():
        (value, se), deviations = estimates.values[variable], estimates.deviations[variable]
        ranges.append(rank_ranges(value[row], se[row], deviations[:, row], recipe.confidence))
    best, worst = np.array(ranges, np.float64).swapaxes(0, 1)
    return {
        "ranking": _labels("ranking", list(scores), "importance measure by which components are ranked"),
        "rank_best": xr.Variable(("ranking", "component"), best, described("best rank that the noise allows")),
        "rank_worst": xr.Variable(("ranking", "component"), worst, described("worst rank that the noise allows")),
    }
