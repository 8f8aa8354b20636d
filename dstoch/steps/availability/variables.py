"""The result's variables and coordinates, as both methods give them."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dstoch.core.arrays import Floats
from dstoch.steps.availability.scope import Scope
from dstoch.steps.result import variable_attrs

MEASURES = ("standard", "dual", "extended")

_TIMED = (
    "downtime_mean",
    "critical_downtime",
    "improvement_potential",
    "zeta",
    "zeta_interval",
    "mean_up_time",
    "mean_down_time",
)
# For each kind of importance, and for the system: variable, dimensions, meaning. Each method gives most of them.
_VARIABLES = {
    "system": [
        ("availability", "time", "chance that the system works"),
        ("unavailability", "time", "chance that the system is down"),
        ("availability_interval", "interval", "share of the interval in which the system works"),
        ("unavailability_interval", "interval", "share of the interval in which the system is down"),
        ("availability_mean", "", "share of the time in which the system works"),
        ("unavailability_mean", "", "share of the time in which the system is down"),
        ("downtime_mean", "", "mean of the total downtime"),
        ("reliability", "time", "chance of no system failure so far"),
        ("system_failures", "time", "expected number of system failures so far"),
        ("mean_up_time", "", "time up, for each system failure"),
        ("mean_down_time", "", "time down, for each return to service"),
        ("availability_stationary", "", "availability in the long run"),
        ("unavailability_stationary", "", "unavailability in the long run"),
        ("failure_frequency_stationary", "", "system failures in a unit of time, in the long run"),
        ("component_unavailability", "component time", "chance that the component is down"),
        ("component_availability_stationary", "component", "the component's availability in the long run"),
        (
            "fussell_vesely",
            "component time",
            "share of the minimal cut sets' summed chances that involves the component",
        ),
        ("cut_set_probability", "cut_set", "chance that all of the minimal cut set is down at the horizon"),
        ("cut_set_count", "", "number of minimal cut sets"),
    ],
    "birnbaum": [
        ("birnbaum", "component time", "chance that the component is critical"),
        ("birnbaum_interval", "component interval", "share of the interval in which the component is critical"),
        ("birnbaum_mean", "component", "share of the time in which the component is critical"),
        ("improvement_potential", "component", "downtime that would be saved if the component never failed"),
        ("critical_downtime", "component", "downtime during which the component's repair would end the outage"),
        (
            "criticality",
            "component time",
            "chance that the component is down and critical, given that the system is down",
        ),
        ("risk_achievement_worth", "component time", "unavailability with the component down, over unavailability"),
        ("risk_reduction_worth", "component time", "unavailability, over unavailability with the component up"),
        ("birnbaum_stationary", "component", "birnbaum in the long run"),
    ],
    "barlow-proschan": [
        ("failures", "component time", "expected number of the component's failures so far"),
        ("failures_interval", "component interval", "failures, averaged over the interval"),
        ("caused", "component time", "system failures caused so far, by direct count"),
        ("caused_integral", "component time", "caused, from pointwise estimates"),
        ("caused_integral_interval", "component time", "caused, from interval estimates"),
        ("barlow_proschan", "component", "share of the system's failures that the component causes"),
        ("barlow_proschan_stationary", "component", "barlow_proschan in the long run"),
    ],
    "natvig": [
        ("weight", "measure component time", "expected number of open fictive intervals"),
        ("weight_interval", "measure component interval", "weight, averaged over the interval"),
        ("zeta", "measure component time", "integral of weight times birnbaum, from pointwise estimates"),
        ("zeta_interval", "measure component time", "integral of weight times birnbaum, from interval estimates"),
        ("natvig", "measure component", "the component's share of zeta_interval at the horizon"),
        ("natvig_stationary", "measure component", "natvig in the long run"),
    ],
}


def wanted(scope: Scope, time_unit: str) -> Iterator[tuple[str, list[str], dict[str, str]]]:
    """Yield the name, the dimensions and the attributes of each variable that is asked for and applies."""
    units = dict.fromkeys(_TIMED, time_unit) | {"failure_frequency_stationary": f"1/{time_unit}"}
    for group in ("system", *scope.importance):
        for name, dims, meaning in _VARIABLES[group]:
            if name not in scope.withheld:
                yield name, dims.split(), variable_attrs(meaning, units.get(name, "1"))


def with_coordinates(result: xr.Dataset, names: Sequence[str], times: Floats, time_unit: str) -> xr.Dataset:
    midpoints = [float(f"{time:.15g}") for time in (times[1:] + times[:-1]) / 2]
    coords = {
        "time": xr.Variable("time", times, variable_attrs("time", time_unit)),
        "interval": xr.Variable("interval", midpoints, variable_attrs("midpoint of the interval", time_unit)),
        "component": labels("component", names, "name of the component"),
        "measure": labels("measure", MEASURES, "Natvig measure"),
    }
    return result.assign_coords({dim: coordinate for dim, coordinate in coords.items() if dim in result.dims})


def labels(dim: str, names: Sequence[str], meaning: str) -> xr.Variable:
    return xr.Variable(dim, np.array(names, object), variable_attrs(meaning))


def ranks(present: Sequence[str], ranges_of: Callable[[str, Any], Any], limit: str) -> dict[str, xr.Variable]:
    """`ranges_of` takes a variable and its row, and returns the best and worst ranks. `limit` is what blurs them."""
    scores: dict[str, tuple[str, Any]] = {
        "birnbaum": ("birnbaum_mean", ...),
        "improvement-potential": ("improvement_potential", ...),
        "critical-downtime": ("critical_downtime", ...),
        "barlow-proschan": ("barlow_proschan", ...),
    }
    scores |= {f"natvig-{measure}": ("natvig", row) for row, measure in enumerate(MEASURES)}
    if not (scores := {ranking: score for ranking, score in scores.items() if score[0] in present}):
        return {}
    best, worst = np.array([ranges_of(*score) for score in scores.values()], np.float64).swapaxes(0, 1)
    return {
        "ranking": labels("ranking", list(scores), "importance measure by which components are ranked"),
        "rank_best": xr.Variable(("ranking", "component"), best, variable_attrs(f"best rank that the {limit} allows")),
        "rank_worst": xr.Variable(
            ("ranking", "component"), worst, variable_attrs(f"worst rank that the {limit} allows")
        ),
    }
