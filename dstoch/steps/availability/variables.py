"""The variables of an `availability` result."""

from types import EllipsisType

from dstoch.steps.common.spread import spread_variables
from dstoch.steps.result import TIME, Variable, Variables

NATVIG_MEASURES = ("standard", "dual", "extended")

Row = int | EllipsisType  # one of a variable's Natvig measures, or all of a variable that has none

# Each ranking of the components, with the variable and the row that it ranks by.
RANKINGS: dict[str, tuple[str, Row]] = {
    "birnbaum": ("birnbaum_mean", ...),
    "improvement-potential": ("improvement_potential", ...),
    "critical-downtime": ("critical_downtime", ...),
    "barlow-proschan": ("barlow_proschan", ...),
    **{f"natvig-{measure}": ("natvig", row) for row, measure in enumerate(NATVIG_MEASURES)},
}


def _estimate(dims: str, meaning: str, label: str = "", units: str = "1") -> Variable:
    """Describe a variable that a simulation gives with its `_se`. If the exact method gives it, it has an `_error`."""
    return Variable(dims, meaning, units, label, "se")


def _exact(dims: str, meaning: str, label: str = "") -> Variable:
    """Describe a variable that only the exact method gives."""
    return Variable(dims, meaning, label=label, error="error")


_SYSTEM = Variables(
    availability=_estimate("time", "chance that the system works"),
    unavailability=_estimate("time", "chance that the system is down", "unavailability at the end"),
    availability_interval=_estimate("interval", "share of the interval in which the system works"),
    unavailability_interval=_estimate("interval", "share of the interval in which the system is down"),
    availability_mean=_estimate("", "share of the time in which the system works", "mean availability"),
    unavailability_mean=_estimate("", "share of the time in which the system is down", "mean unavailability"),
    downtime_mean=_estimate("", "mean of the total downtime", "total downtime, mean", TIME),
    reliability=_estimate("time", "chance of no system failure so far", "chance of no system failure"),
    system_failures=_estimate("time", "expected number of system failures so far", "system failures"),
    mean_up_time=_estimate("", "time up, for each system failure", "mean up time", TIME),
    mean_down_time=_estimate("", "time down, for each return to service", "mean down time", TIME),
    availability_stationary=Variable("", "availability in the long run"),
    unavailability_stationary=Variable("", "unavailability in the long run", label="unavailability in the long run"),
    failure_frequency_stationary=Variable("", "system failures in a unit of time, in the long run", f"1/{TIME}"),
    component_unavailability=_exact("component time", "chance that the component is down"),
    component_availability_stationary=Variable("component", "the component's availability in the long run"),
    fussell_vesely=_exact(
        "component time", "share of the minimal cut sets' summed chances that involves the component", "Fussell-Vesely"
    ),
    cut_set_probability=_exact(
        "cut_set", "chance that all of the minimal cut set is down at the horizon", "probability"
    ),
    cut_set_count=Variable("", "number of minimal cut sets"),
)
_BIRNBAUM = Variables(
    birnbaum=_estimate("component time", "chance that the component is critical", "Birnbaum"),
    birnbaum_interval=_estimate("component interval", "share of the interval in which the component is critical"),
    birnbaum_mean=_estimate("component", "share of the time in which the component is critical", "mean Birnbaum"),
    improvement_potential=_estimate(
        "component", "downtime that would be saved if the component never failed", "downtime at stake", TIME
    ),
    critical_downtime=_estimate(
        "component", "downtime during which the component's repair would end the outage", "critical downtime", TIME
    ),
    criticality=_exact(
        "component time", "chance that the component is down and critical, given that the system is down"
    ),
    risk_achievement_worth=_exact(
        "component time", "unavailability with the component down, over unavailability", "RAW"
    ),
    risk_reduction_worth=_exact("component time", "unavailability, over unavailability with the component up", "RRW"),
    birnbaum_stationary=Variable("component", "birnbaum in the long run"),
)
_BARLOW_PROSCHAN = Variables(
    failures=_estimate("component time", "expected number of the component's failures so far"),
    failures_interval=_estimate("component interval", "failures, averaged over the interval"),
    caused=_estimate("component time", "system failures caused so far, by direct count"),
    caused_integral=_estimate("component time", "caused, from pointwise estimates"),
    caused_integral_interval=_estimate("component time", "caused, from interval estimates"),
    barlow_proschan=_estimate(
        "component", "share of the system's failures that the component causes", "Barlow-Proschan"
    ),
    barlow_proschan_stationary=Variable("component", "barlow_proschan in the long run"),
)
_NATVIG = Variables(
    weight=_estimate(
        "measure component time", "expected number of Natvig's imagined extensions of a life or a repair under way"
    ),
    weight_interval=_estimate("measure component interval", "weight, averaged over the interval"),
    zeta=_estimate("measure component time", "integral of weight times birnbaum, from pointwise estimates", units=TIME),
    zeta_interval=_estimate(
        "measure component time", "integral of weight times birnbaum, from interval estimates", units=TIME
    ),
    natvig=_estimate("measure component", "the component's share of zeta_interval at the horizon", "Natvig extended"),
    natvig_stationary=Variable("measure component", "natvig in the long run"),
)

# The measures of the system, and those of each family in the key `importance`.
MEASURES = {"system": _SYSTEM, "birnbaum": _BIRNBAUM, "barlow-proschan": _BARLOW_PROSCHAN, "natvig": _NATVIG}

VARIABLES = Variables(
    {
        "downtime": Variable("replication", "total downtime of the simulated history", TIME, "total downtime"),
        **spread_variables("downtime", "", TIME),
        **{name: variable for family in MEASURES.values() for name, variable in family.items()},
        "unavailability_upper": Variable("time", "upper bound of unavailability"),
        "reliability_lower": Variable("time", "lower bound of reliability"),
        "rank_best": Variable("ranking component", "best rank that the Monte Carlo or numerical error allows"),
        "rank_worst": Variable("ranking component", "worst rank that the Monte Carlo or numerical error allows"),
        "time": Variable("time", "time", TIME),
        "interval": Variable("interval", "midpoint of the interval", TIME),
        "component": Variable("component", "name of the component"),
        "measure": Variable("measure", "Natvig measure"),
        "ranking": Variable("ranking", "importance measure by which components are ranked"),
        "cut_set": Variable("cut_set", "components of the minimal cut set", label="cut set"),
    }
)
