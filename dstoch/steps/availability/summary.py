"""What is said of an availability study: its tables, its findings, and the metrics of a sweep."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from dstoch.core.errors import some_of
from dstoch.core.statistic import zero_count_bound
from dstoch.core.wording import format_count, format_estimate, format_rough, join_words
from dstoch.presentation import words
from dstoch.presentation.words import format_confidence, format_length_of_time, format_number, format_percent
from dstoch.steps.availability.variables import RANKINGS, VARIABLES
from dstoch.steps.meta.uncertainty import has_band, share_table
from dstoch.steps.summary import Metric, Table, format_estimates, heading, swept_keys

# The rows of the system's table, and the columns of the exact method's two tables of components.
_MEANS = "mean_up_time mean_down_time downtime_mean"
_SIMULATED_ROWS = f"availability_mean unavailability system_failures reliability {_MEANS}"
_EXACT_ROWS = f"availability_mean unavailability_mean unavailability unavailability_stationary system_failures {_MEANS}"
_OVER_TIME = ("improvement_potential", "barlow_proschan", "natvig")
_AT_THE_END = ("criticality", "fussell_vesely", "risk_achievement_worth", "risk_reduction_worth", "birnbaum")

# The rankings that a simulation prints, with what to say of each one's leader. The first with values sets the order.
_VERDICTS = {
    "improvement-potential": "For less downtime, improve {} first.",
    "critical-downtime": "Outages wait longest for the repair of {}.",
    "barlow-proschan": "System failures are most often set off by {}.",
    "natvig-extended": "First by Natvig's extended measure is {}.",
    "birnbaum": "Critical for the longest is {}.",
}
_MAX_RANKINGS = 3
_AT_STAKE = "Downtime at stake is what would be saved if the component never failed."


def tables(result: xr.Dataset) -> Iterator[Table]:
    """Tabulate the system, its components in order of importance, and any band from the fits."""
    *others, last = _exact_tables(result) if result.attrs.get("method") == "exact" else _simulated_tables(result)
    yield from others
    yield last._replace(notes=[*last.notes, *result.attrs.get("withheld", "").splitlines()])
    if has_band(result):
        yield from _band_tables(result)


def metrics(result: xr.Dataset) -> Iterator[Metric]:
    has_downtime = "system_failures" in result or "downtime_sd" in result
    if has_downtime:
        yield Metric("mean downtime", "downtime_mean", result, is_duration=True)
    # Over one horizon, the unavailability is the downtime on another scale. But only it has a band.
    is_redundant = has_downtime and not {"horizon", "times"} & {*swept_keys(result).values()} and not has_band(result)
    yield Metric("unavailability", "unavailability_mean", result, is_redundant=is_redundant)


def at_the_horizon(result: xr.Dataset) -> xr.Dataset:
    """Select the last time, and of Natvig's measures the extended one."""
    end = result.isel(time=-1)
    return end.sel(measure="extended") if "measure" in end.dims else end


def is_static(result: xr.Dataset) -> bool:
    """Say whether the system is a fault tree of fixed probabilities, for which time means nothing."""
    down = [*result["unavailability"].values, float(result["unavailability_mean"])]
    return "system_failures" not in result and bool(np.allclose(down, down[0], 1e-12, 0))


def input_band(result: xr.Dataset) -> tuple[float, float]:
    """Return the range of the mean availability that the uncertainty of the fitted parameters allows."""
    low, high = (1 - float(result[f"unavailability_mean_input_{side}"]) for side in ("upper", "lower"))
    return low, high


def with_mean_unavailability(result: xr.Dataset) -> xr.Dataset:
    """Add `unavailability_mean`, which the first release did not store."""
    if "unavailability_mean" in result:
        return result
    horizon = result["time"].values[-1]
    return result.assign({f"unavailability_mean{se}": result[f"downtime_mean{se}"] / horizon for se in ("", "_se")})


def _heading(result: xr.Dataset, name: str) -> str:
    return heading(VARIABLES.label(name), result[name])


def _ranked_first(result: xr.Dataset, ranking: str) -> list[str]:
    """Return the components whose best possible rank is 1."""
    return list(result["component"].values[result["rank_best"].sel(ranking=ranking).values == 1])


def _verdict(result: xr.Dataset, ranking: str, *, is_exact: bool) -> str:
    if len(leaders := _ranked_first(result, ranking)) == 1:
        return _VERDICTS[ranking].format(leaders[0])
    why = "They tie." if is_exact else "Monte Carlo error is too large to say which."
    return f"{_VERDICTS[ranking].format(f'one of {some_of(leaders)}')} {why}"


def _simulated_tables(result: xr.Dataset) -> Iterator[Table]:
    end = at_the_horizon(result)
    span = heading(f"up to time {float(end['time']):.10g}", result["time"])
    title = f"the system {span}, in {format_count(result.attrs['replications'], 'replication')}"
    texts = {name: _format_simulated(end, name)[0] for name in _SIMULATED_ROWS.split()} | _format_unseen(end)
    rows = [(_heading(end, name), text) for name, text in texts.items()]
    level = 0.95 if 0.95 in end["quantile"].values else end["quantile"].values[-1]
    label = heading(f"{VARIABLES.label('downtime')}, {100 * level:g}% quantile", end["downtime_quantile"])
    rows.append((label, _format_simulated(end.sel(quantile=level), "downtime_quantile")[0]))
    notes = []
    if end["unavailability"] > 0.02 * (outages := end["system_failures"] + result["unavailability"][0]):
        unfinished = float(end["unavailability"] / outages)
        notes = [f"The horizon cuts off {unfinished:.0%} of the outages, so mean down time is not one outage's length."]
    yield Table(title, [], rows, notes)
    if "ranking" in result.dims:
        yield _simulated_importance(end)


def _format_simulated(result: xr.Dataset, name: str) -> list[str]:
    return [text.removesuffix(" ± 0").replace("nan ± ?", "undefined") for text in format_estimates(result, name)]


def _format_unseen(end: xr.Dataset) -> dict[str, str]:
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


def _simulated_importance(end: xr.Dataset) -> Table:
    rankings = [ranking for ranking in _VERDICTS if ranking in end["ranking"].values][:_MAX_RANKINGS]
    shown = {ranking: RANKINGS[ranking][0] for ranking in rankings}
    telling = [ranking for ranking, name in shown.items() if (end[name] > 0).any()]
    end = end.isel(component=np.argsort(-end[shown[(telling or rankings)[0]]].values, kind="stable"))
    header, columns, has_ranges = ["component"], [list(end["component"].values)], False
    for ranking, name in shown.items():
        best, worst = (end[rank].sel(ranking=ranking).values.astype(int) for rank in ("rank_best", "rank_worst"))
        ranks = [f"{a}" if a == b else f"{a}-{b}" for a, b in zip(best, worst, strict=True)]
        header += [_heading(end, name), "rank"]
        columns += [_format_simulated(end, name), ranks]
        has_ranges |= bool((best < worst).any())
    is_exact = bool(end["system_failures_se"] == 0)
    notes = [_verdict(end, ranking, is_exact=is_exact) for ranking in telling[:2]]
    if "improvement_potential" in end:
        notes.append(_AT_STAKE)
    if "critical_downtime" in end:
        notes.append("Critical downtime is the time for which that repair alone would have ended the outage.")
    if has_ranges and not is_exact:
        notes.append(
            "A range such as 4-6 means that Monte Carlo error is too large to order these components, "
            f"at {format_confidence(end)} confidence. Run more replications."
        )
    return Table("importance of the components", header, list(zip(*columns, strict=True)), notes, ranked=True)


def _exact_tables(result: xr.Dataset) -> Iterator[Table]:
    end, static = at_the_horizon(result), is_static(result)
    when = heading(f"time {float(end['time']):.10g}", result["time"])
    if static:
        rows = [("probability of the top event", _format_exact(end, "unavailability", 6)[0])]
    else:
        rows = [(_heading(end, name), _format_exact(end, name, 6)[0]) for name in _EXACT_ROWS.split() if name in end]
    yield Table(f"the system up to {when}, by the exact method", [], rows)
    if not static and (table := _exact_importance(end, _OVER_TIME, "over the whole time")):
        if "improvement_potential" in end and (end["improvement_potential"] > 0).any():
            table = table._replace(notes=[_verdict(end, "improvement-potential", is_exact=True), _AT_STAKE])
        yield table
    if table := _exact_importance(end, _AT_THE_END, f"at {when}"):
        note = "RAW and RRW are the factors by which the unavailability rises if it fails and falls if it cannot."
        yield table._replace(notes=[note] if "birnbaum" in end else [])
    if end.sizes.get("cut_set"):
        title = f"the most probable of {float(end['cut_set_count']):,.15g} minimal cut sets at {when}"
        rows = list(zip(end["cut_set"].values, _format_exact(end, "cut_set_probability", 4), strict=True))
        yield Table(title, [VARIABLES.label("cut_set"), VARIABLES.label("cut_set_probability")], rows, ranked=True)


def _exact_importance(end: xr.Dataset, columns: Sequence[str], when: str) -> Table | None:
    if not (names := [name for name in columns if name in end and not np.isnan(end[name]).all()]):
        return None
    rounded = [float(f"{value:.9g}") for value in end[names[0]].values]  # so that equal ones keep their order
    end = end.isel(component=np.argsort(np.negative(rounded), kind="stable"))
    header = ["component", *(_heading(end, name) for name in names)]
    rows = zip(end["component"].values, *(_format_exact(end, name, 4) for name in names), strict=True)
    return Table(f"importance of the components {when}", header, list(rows), ranked=True)


def _format_exact(end: xr.Dataset, name: str, most_digits: int) -> list[str]:
    """Write each value with only the digits that its numerical error leaves."""
    values = np.ravel(end[name].values).tolist()
    errors = np.ravel(end[f"{name}_error"].values).tolist() if f"{name}_error" in end else [0.0] * len(values)
    if name == "availability_mean" and 0.9 < values[0] < 1:  # show what follows the nines
        most_digits = min(3 - math.floor(math.log10(1 - values[0])), 15)
    return [_format_within_error(value, error, most_digits) for value, error in zip(values, errors, strict=True)]


def _format_within_error(value: float, error: float, most_digits: int) -> str:
    if math.isnan(value):
        return "undefined"
    if value == 0 or not error > 0 or math.isinf(value):
        return f"{value:.{most_digits}g}"
    if error > abs(value):
        return f"below {abs(value) + error:.0e}"
    return f"{value:.{min(max(int(math.log10(abs(value) / error)), 1), most_digits)}g}"


def _band_tables(result: xr.Dataset) -> Iterator[Table]:
    lower, upper = (float(result[f"unavailability_mean_input_{side}"]) for side in ("lower", "upper"))
    rows = [[f"unavailability, {format_confidence(result)} band", f"{lower:.3g} to {upper:.3g}"]]
    yield Table(f"uncertainty from the fitted parameters, in {format_count(result.sizes['draw'], 'draw')}", [], rows)
    yield share_table(result)
    if "first_to_improve" in result:
        ranked = result.sortby(-result["first_to_improve"])
        columns = (ranked[name].values for name in ("component", "first_to_improve", "first_to_improve_se"))
        rows = [[str(name), format_estimate(100 * x, 100 * se)] for name, x, se in zip(*columns, strict=True) if x > 0]
        if rows:
            yield Table("", ["component", "first to improve (% of draws)"], rows, ranked=True)


def findings(result: xr.Dataset) -> Iterator[str]:
    """Say how available the system is, what to improve first, and how sure that is."""
    result = with_mean_unavailability(result)
    end = result.isel(time=-1)
    period, level = format_length_of_time(end["time"], result["time"], 10), format_confidence(result)
    if is_static(result):
        yield f"The chance that the system is down is {format_number(end['unavailability'])}."
        if end.sizes.get("cut_set"):
            yield f"The likeliest combination of failures that brings it down: {end['cut_set'].values[0]}."
        return
    if end["unavailability_mean"] == 0 and _standard_error(end, "unavailability_mean") > 0:
        runs = int(result.attrs["replications"])
        yield f"The system was never down in {format_count(runs, 'simulated run')} of {period}."
        chance = format_percent(zero_count_bound(runs, words.confidence(result)), 2)
        yield f"It may still fail: with {level} confidence, its chance of an outage is below {chance}."
        return
    smaller = min(end["availability_mean"], end["unavailability_mean"])
    most_digits = 2 if end["unavailability_mean"] < 0.1 else 3
    digits = words.digits_for(smaller, _standard_error(end, "unavailability_mean"), most_digits)
    yield f"The system is available {format_percent(end['availability_mean'], digits)} of the time, over {period}."
    yield from _about_the_downtime(end)
    yield from _what_to_improve(end)
    if "unavailability_mean_draws" in result:
        yield from _about_the_band(result)
    if error := _standard_error(end, "downtime_mean"):
        margin = format_length_of_time(words.z_value(result) * error, end["downtime_mean"], 2)
        yield f"The simulation's own error in the downtime is within {margin}, with {level} confidence."


def _standard_error(result: xr.Dataset, name: str) -> float:
    return float(result[f"{name}_se"]) if f"{name}_se" in result else 0.0


def _about_the_downtime(end: xr.Dataset) -> Iterator[str]:
    if "downtime_mean" not in end:
        return
    mean = end["downtime_mean"]
    digits = words.digits_for(mean, _standard_error(end, "downtime_mean"))
    text = f"Expect {format_length_of_time(mean, mean, digits)} of downtime in all"
    if "system_failures" in end and end["system_failures"] > 0:
        failures = format_number(end["system_failures"], 2)
        text += f", from {failures} system failure{'' if failures == '1' else 's'} on average"
    yield f"{text}."
    if "downtime_quantile" in end and (high := words.outer_levels(end["quantile"].values)[1]) > 0.5:
        tail = end["downtime_quantile"].sel(quantile=high)
        if mean < tail < end["time"]:
            share, length = format_percent(1 - high), format_length_of_time(tail, mean)
            yield f"With bad luck it is more: in {share} of runs, over {length}."


def _what_to_improve(end: xr.Dataset) -> Iterator[str]:
    if who := _leaders(end, "improvement_potential"):
        total = float(end["downtime_mean"])
        most = min(float(end["improvement_potential"].max()), total)  # their estimates have different noise
        tie = "The results do not tell these apart. If one" if len(who) > 1 else "If it"
        verdict = _VERDICTS["improvement-potential"].format(join_words(who, "or"))
        saved, share = format_length_of_time(most, end["downtime_mean"], 2), format_percent(most / total, 2)
        yield f"{verdict} {tie} never failed, that would save {saved}, or {share} of the total."
    elif who := _leaders(end, "critical_downtime"):
        yield _VERDICTS["critical-downtime"].format(join_words(who, "or"))
    if who := _leaders(end, "barlow_proschan"):
        share = f"{'each in up to' if len(who) > 1 else 'in'} {format_percent(end['barlow_proschan'].max(), 2)}"
        yield _VERDICTS["barlow-proschan"].format(f"{join_words(who, 'or')}, {share} of cases")


def _leaders(end: xr.Dataset, variable: str) -> list[str]:
    """Return the components that may be first by a measure, if there is any choice."""
    if end.sizes.get("component", 0) < 2 or variable not in end or not (end[variable] > 0).any():
        return []
    return _ranked_first(end, variable.replace("_", "-"))


def _about_the_first_choice(result: xr.Dataset) -> Iterator[str]:
    """Say whether the draws agree on what to improve first. A ranking from many runs may rest on a few failures."""
    if "first_to_improve" not in result or not (who := _leaders(result, "improvement_potential")):
        return
    shares = result["first_to_improve"].to_series().sort_values(ascending=False, kind="stable")
    if shares[who].max() >= words.confidence(result):
        yield f"The data are enough to say that {join_words(who, 'or')} comes first."
    elif cases := [f"{name} in {share:.0%}" for name, share in shares.items() if share >= 0.01]:
        yield f"The data are too few to say what to improve first. Among the draws, it is {join_words(cases)}."


def _about_the_band(result: xr.Dataset) -> Iterator[str]:
    (low, high), time = input_band(result), result["time"]
    if high - low <= 1e-12 * (1 - low):  # every parameter was held
        return
    digits = max(2 if low > 0.9 else 3, words.digits_for(min(low, 1 - low), (high - low) / 5, 6))
    least, most = (format_length_of_time((1 - share) * time.values[-1], time, 2) for share in (high, low))
    yield (
        f"All this takes the fitted lives as exact, but the field data are limited. "
        f"With {format_confidence(result)} confidence, the availability is from {format_percent(low, digits)} to "
        f"{format_percent(high, digits)}, and the expected downtime from {least} to {most}."
    )
    yield from _about_the_first_choice(result)
    shares = result.get("uncertainty_share")
    if shares is not None and len(shares) > 1 and (shares > 0).any():
        fit = shares["fit"].values[np.nanargmax(shares.values)]
        yield f"More data for {fit} would help most: it accounts for {float(shares.max()):.0%} of that uncertainty."
