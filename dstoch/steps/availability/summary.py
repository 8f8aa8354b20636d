"""What an availability study prints: how available the system is, and its components in order of importance."""

import math

import numpy as np
import xarray as xr

from dstoch.core.errors import some_of
from dstoch.core.statistic import zero_count_bound
from dstoch.core.wording import format_count, format_rough
from dstoch.steps.availability.exact_answers import exact_answers
from dstoch.steps.summary import Table, format_estimates, heading

# Ranking, its column's title, its variable, and what to say of its leader. The first with values sets the order.
_COLUMNS = (
    ("improvement-potential", "downtime at stake", "improvement_potential", "For less downtime, improve {} first."),
    ("critical-downtime", "critical downtime", "critical_downtime", "Outages wait longest for the repair of {}."),
    ("barlow-proschan", "Barlow-Proschan", "barlow_proschan", "The last straw in most system failures is {}."),
    ("natvig-extended", "Natvig extended", "natvig", "First by Natvig's extended measure is {}."),
    ("birnbaum", "mean Birnbaum", "birnbaum_mean", "Critical for the longest is {}."),
)
_MAX_COLUMNS = 3


def answers(result: xr.Dataset) -> list[Table]:
    found = exact_answers(result) if result.attrs.get("method") == "exact" else _simulated(result)
    reasons = result.attrs.get("withheld", "").splitlines()
    return [*found[:-1], found[-1]._replace(notes=[*found[-1].notes, *reasons])]


def _simulated(result: xr.Dataset) -> list[Table]:
    end = result.isel(time=-1)
    span = heading(f"up to time {float(end['time']):.10g}", result["time"])
    title = f"the system {span}, in {format_count(result.attrs['replications'], 'replication')}"
    notes = []
    if end["unavailability"] > 0.02 * (outages := end["system_failures"] + result["unavailability"][0]):
        unfinished = float(end["unavailability"] / outages)
        notes = [f"The horizon cuts off {unfinished:.0%} of the outages, so mean down time is not one outage's length."]
    system = Table(title, [], _system(end), notes)
    return [system, _components(result)] if "ranking" in result.dims else [system]


def _text(result: xr.Dataset, name: str) -> list[str]:
    return [text.removesuffix(" ± 0").replace("nan ± ?", "undefined") for text in format_estimates(result, name)]


def _system(end: xr.Dataset) -> list[tuple[str, str]]:
    labels = {
        "availability_mean": "mean availability",
        "unavailability": "unavailability at the end",
        "system_failures": "system failures",
        "reliability": "chance of no system failure",
        "mean_up_time": "mean up time",
        "mean_down_time": "mean down time",
        "downtime_mean": "total downtime, mean",
    }
    texts = {name: _text(end, name)[0] for name in labels} | _bounds(end)
    rows = [(heading(label, end[name]), texts[name]) for name, label in labels.items()]
    levels = end["quantile"].values
    level = 0.95 if 0.95 in levels else levels[-1]
    label = heading(f"total downtime, {100 * level:g}% quantile", end["downtime_quantile"])
    return [*rows, (label, _text(end.sel(quantile=level), "downtime_quantile")[0])]


def _bounds(end: xr.Dataset) -> dict[str, str]:
    """Return a bound in place of each estimate of something that was never seen."""
    if end["system_failures_se"] == 0:  # nothing in the model is random
        return {name: "none" for name in ("mean_up_time", "mean_down_time") if not np.isfinite(end[name])}
    horizon, rare = float(end["time"]), zero_count_bound(end.attrs["replications"], end.attrs["confidence"])
    below, near_one = f"< {rare:.2g}", f"> {1 - rare:.{1 - math.floor(math.log10(rare))}f}"
    texts = {}
    if end["unavailability"] in (0, 1):
        texts["unavailability"] = near_one if end["unavailability"] else below
    if end["reliability"] == 0:
        texts["reliability"] = below
    if np.isinf(end["mean_down_time"]):
        texts["mean_down_time"] = "no outage ended"
    if end["system_failures"] == 0 and end["reliability"] < 1:  # down from the start, if at all
        texts |= dict.fromkeys(("system_failures", "mean_up_time"), "none seen")
    elif end["system_failures"] == 0:
        texts |= {"availability_mean": near_one, "reliability": near_one, "system_failures": "none seen"}
        texts |= {"mean_up_time": f"> {format_rough(horizon / rare)}", "mean_down_time": "none seen"}
        texts["downtime_mean"] = f"< {rare * horizon:.2g}"
    return texts


def _components(result: xr.Dataset) -> Table:
    result = result.sel(measure="extended") if "measure" in result.dims else result
    shown = [column for column in _COLUMNS if column[0] in result["ranking"].values][:_MAX_COLUMNS]
    known = [column for column in shown if (result[column[2]] > 0).any()]
    result = result.isel(component=np.argsort(-result[(known or shown)[0][2]].values, kind="stable"))
    header, columns = ["component"], [list(result["component"].values)]
    for ranking, title, variable, _ in shown:
        header += [heading(title, result[variable]), "rank"]
        columns += [_text(result, variable), [f"{a}" if a == b else f"{a}-{b}" for a, b in _ranges(result, ranking)]]
    exact = result["system_failures_se"][-1] == 0
    notes = [_verdict(result, ranking, sentence, exact=bool(exact)) for ranking, _, _, sentence in known[:2]]
    if "improvement_potential" in result:
        notes.append("Downtime at stake is what would be saved if the component never failed.")
    if "critical_downtime" in result:
        notes.append("Critical downtime is the time for which that repair alone would have ended the outage.")
    if not exact and any(a < b for ranking, *_ in shown for a, b in _ranges(result, ranking)):
        level = 100 * result.attrs["confidence"]
        notes.append(f"A range of ranks is what the noise leaves open, at {level:g}% confidence.")
    return Table("importance of the components", header, list(zip(*columns, strict=True)), notes, ranked=True)


def _ranges(result: xr.Dataset, ranking: str) -> list[tuple[int, int]]:
    best, worst = (
        result[name].sel(ranking=ranking).values.astype(int).tolist() for name in ("rank_best", "rank_worst")
    )
    return list(zip(best, worst, strict=True))


def _verdict(result: xr.Dataset, ranking: str, sentence: str, *, exact: bool) -> str:
    names = result["component"].values
    leaders = [name for name, (best, _) in zip(names, _ranges(result, ranking), strict=True) if best == 1]
    if len(leaders) == 1:
        return sentence.format(leaders[0])
    return sentence.format(f"one of {some_of(leaders)}") + (" They tie." if exact else " The noise leaves open which.")
