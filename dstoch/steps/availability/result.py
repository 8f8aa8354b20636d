"""A simulation's result: its estimates, its bounds, its ranks and its warnings."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import betaincinv

from dstoch.core.batches import BatchMeans
from dstoch.methods.renewal.estimates import Estimate, estimate_measures, jackknife_deviations, simulated_rank_ranges
from dstoch.methods.renewal.study import AvailabilityStudy
from dstoch.steps.availability.diagnostics import about_the_result
from dstoch.steps.availability.scope import Scope
from dstoch.steps.availability.variables import ranks, wanted, with_coordinates
from dstoch.steps.common.spread import spread_variables
from dstoch.steps.result import variable_attrs
from dstoch.steps.step import deviations, estimate


class Recipe(NamedTuple):
    study: AvailabilityStudy
    scope: Scope
    confidence: float
    quantiles: Sequence[float]
    time_unit: str


def build_result(recipe: Recipe, paths: BatchMeans, downtime: dict[str, Any]) -> tuple[xr.Dataset, list[str]]:
    """Return the result and its warnings."""
    study, estimates = recipe.study, estimate_measures(recipe.study, paths)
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
    for name, dims, attrs in wanted(recipe.scope, recipe.time_unit):
        if name in found:
            value, se = map(np.array, found[name])
            variables |= estimate(name, dims, value, se, attrs)

    def ranges_of(variable: str, row: Any) -> Any:
        (value, se), deviations = estimates.values[variable], estimates.deviations[variable]
        return simulated_rank_ranges(value[row], se[row], deviations[:, row], recipe.confidence)

    variables |= _bounds(recipe, found, paths.size) | ranks(list(variables), ranges_of, "noise")
    result = with_coordinates(spread.assign(variables), study.system.names, study.times, recipe.time_unit)
    if study.paired_length:
        for name, by_batch in jackknife_deviations(study, paths).items():
            if name in result:
                result.update(deviations(name, list(map(str, result[name].dims)), by_batch))
    return result, list(about_the_result(study, found, paths.size, recipe.scope.importance, recipe.confidence))


def _bounds(recipe: Recipe, found: dict[str, Estimate], paths: int) -> dict[str, xr.Variable]:
    """Give one-sided bounds of Clopper and Pearson, which hold however few failures were seen."""

    def upper(chance: Estimate) -> Any:
        seen = np.rint(chance.value * paths)
        bound = betaincinv(seen + 1, np.maximum(paths - seen, 1), recipe.confidence)
        return np.where((chance.se == 0) | (seen == paths), chance.value, bound)

    level = f"{100 * recipe.confidence:g}%"
    return {
        "unavailability_upper": xr.Variable(
            "time", upper(found["unavailability"]), variable_attrs(f"{level} upper bound of unavailability")
        ),
        "reliability_lower": xr.Variable(
            "time", 1 - upper(found["unreliability"]), variable_attrs(f"{level} lower bound of reliability")
        ),
    }
