"""What is said of a life fit. The tables are made from plain arrays, so `dstoch fit` need not wait for xarray."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dstoch.core.wording import NO_UNIT, format_count
from dstoch.methods.lifedata.families import LIFE_FAMILIES
from dstoch.methods.lifedata.likelihood import LIFE_MEASURES
from dstoch.presentation.words import format_confidence, format_interval, format_length_of_time
from dstoch.steps.life_fit.diagnostics import DOUBTFUL, REJECTED, format_p_value
from dstoch.steps.life_fit.variables import VARIABLES
from dstoch.steps.summary import Metric, Table, fit_metrics

if TYPE_CHECKING:
    import xarray as xr

Values = Mapping[str, NDArray[Any]]  # numbers and names

_METHODS = {"mle": "maximum likelihood", "regression": "rank regression"}
_RANGES = {"p": (0, 1), "early_shape": (0, 1), "wear_shape": (1, math.inf)}  # where not from 0 to infinity
_SCORE_DECIMALS = {"loglik": 2, "aicc": 1, "bic": 1, "r_squared": 4}
_BOUNDS = {"profile": "profile-likelihood bounds", "joint": "joint bounds", "bootstrap": "bootstrap bounds"}


def tables(result: xr.Dataset) -> Iterator[Table]:
    values = {str(name): variable.values for name, variable in result.variables.items() if name != "resampled"}
    return fit_tables(values, result.attrs, result["time"].attrs["units"])


def fit_tables(values: Values, attrs: Mapping[str, str | float], time_unit: str) -> Iterator[Table]:
    """Yield the ranking of the candidates, if there is one, and then the estimates."""
    if "candidate" in values:
        yield _ranking_table(values, str(attrs["left_out"]))
    yield _estimates_table(values, attrs, time_unit)


def list_estimates(values: Values) -> list[tuple[str, list[float]]]:
    """List the parameters and the mean and B10 lives, each with its estimate and any lower and upper bound."""
    sides = ["lower", "upper"] if "lower" in values else []
    rows = zip(values["parameter"], *(values[name].tolist() for name in ("estimate", *sides)), strict=True)
    estimates = [(str(name), numbers) for name, *numbers in rows]
    for name in LIFE_MEASURES:
        estimates.append((name, [float(values[name]), *(float(values[f"{name}_{side}"]) for side in sides)]))
    return estimates


def _estimates_table(values: Values, attrs: Mapping[str, str | float], unit: str) -> Table:
    dist = str(values["dist"])
    with_unit = () if unit == NO_UNIT else (*LIFE_FAMILIES[dist].time_parameters, *LIFE_MEASURES)
    rows, any_open = [], False
    for name, numbers in list_estimates(values):
        cells = _format_with_bounds(numbers)
        if name in str(attrs["fixed"]).split():
            cells = [f"{numbers[0]:g}", "fixed", "fixed"][: len(cells)]
        elif len(cells) > 1:
            low, high = (0, values["first_failure"]) if name == "shift" else _RANGES.get(name, (0, math.inf))
            ends = (numbers[1] in (low, -math.inf), numbers[2] == high)
            cells[1:] = [f"{cell} (open)" if is_open else cell for cell, is_open in zip(cells[1:], ends, strict=True)]
            any_open |= any(ends)
        label = VARIABLES.label(name) if name in LIFE_MEASURES else name
        rows.append([f"{label} ({unit})" if name in with_unit else label, *cells])
    counts = (format_count(int(values[f"{noun}s"]), noun) for noun in ("failure", "suspension"))
    title = f"{dist} by {_METHODS[str(attrs['method'])]}, from {' and '.join(counts)}"
    notes = ["B10 is the age by which 10% have failed."]
    if "lower" in values:
        notes[0] = f"{100 * float(attrs['confidence']):g}% {_BOUNDS[str(attrs['bounds'])]}. {notes[0]}"
    if any_open:
        notes.append("An open bound is the end of the range: the data set no limit on that side.")
    scores = [f"{VARIABLES.label(name)} {values[name]:.{n}f}" for name, n in _SCORE_DECIMALS.items() if name in values]
    notes += [f"{', '.join(scores)}.", _describe_test(values), f"For a pipeline: life = {attrs['distribution']}"]
    return Table(title, ["", "estimate", "lower", "upper"][: len(rows[0])], rows, notes, ranked=True)


def cdf_table(values: Values) -> Table:
    """Tabulate the chance of having failed by each age."""
    columns = [values[name] for name in ("cdf", "cdf_lower", "cdf_upper") if name in values]
    rows = [[f"{age:.10g}", *_format_with_bounds(cdf)] for age, *cdf in zip(values["time"], *columns, strict=True)]
    return Table(VARIABLES.label("cdf"), ["by the age", "estimate", "lower", "upper"][: len(rows[0])], rows)


def _describe_test(values: Values) -> str:
    if not values["chi_square_df"]:
        return "There are too few failures, or too few different ages, to test the fit."
    p = float(values["p_value"])
    verdict = "no sign of a poor fit" if p >= DOUBTFUL else "a doubtful fit" if p >= REJECTED else "a poor fit"
    freedom = format_count(int(values["chi_square_df"]), "degree")
    return f"Chi-square {values['chi_square']:.1f} on {freedom} of freedom, {format_p_value(p)}: {verdict}."


def _ranking_table(values: Values, left_out: str) -> Table:
    gaps = values["candidate_criterion"] - values["candidate_criterion"][0]
    shown = ("candidate_p_value", "candidate_mean_life", "candidate_b10_life")
    rows = []
    for name, gap, p, mean, b10 in zip(values["candidate"], gaps, *(values[key] for key in shown), strict=True):
        p_value = "" if np.isnan(p) else format_p_value(p).removeprefix("p ").removeprefix("= ")
        rows.append([str(name), f"{gap:.1f}", p_value, _format_rounded(mean, 4), _format_rounded(b10, 4)])
    notes = [f"Not ranked: {line}." for line in left_out.splitlines()]
    title = "the candidates, by BIC with the failures as the sample size"
    return Table(title, ["", "behind the best", *map(VARIABLES.label, shown)], rows, notes, ranked=True)


def _format_with_bounds(numbers: list[float]) -> list[str]:
    """Write an estimate and its bounds to four digits, or as many more as it takes to tell them apart."""
    estimate, width = abs(numbers[0]), max(numbers) - min(numbers)
    digits = min(max(4, 2 + math.ceil(math.log10(estimate / width))), 12) if 0 < width < estimate < math.inf else 4
    return [_format_rounded(number, digits) for number in numbers]


def _format_rounded(number: float, digits: int) -> str:
    rounded = float(f"{number:.{digits}g}")
    return f"{rounded:,.{max(digits, 9)}g}" if 1e-4 <= abs(rounded) < 1e9 else f"{rounded:.{digits}g}"


def findings(result: xr.Dataset) -> Iterator[str]:
    mean, b10 = result["mean_life"], result["b10_life"]
    average = "The fit gives no mean life"
    if np.isfinite(mean):
        average = f"A unit lasts {format_length_of_time(mean, mean)} on average"
    yield f"{average}, and one in ten fails within {format_length_of_time(b10, b10)}."
    if "mean_life_lower" in result and result["b10_life_lower"] != result["b10_life_upper"]:  # equal if all are held
        lives = [(result[name], result[f"{name}_lower"], result[f"{name}_upper"]) for name in LIFE_MEASURES]
        means, ages = (format_interval(life, lower, upper, mean) for life, lower, upper in lives)
        level = format_confidence(result)
        yield f"With {level} confidence, the average is {means}, and one in ten fails within {ages}."
    yield from _describe_ageing(result)
    records = format_count(int(result["failures"]), "failure")
    if running := int(result["suspensions"]):
        records += f" and {format_count(running, 'unit')} that had not failed"
    if not result["chi_square_df"] or math.isnan(p_value := float(result["p_value"])):
        verdict = "cannot be tested on so few"
    elif p_value < REJECTED:
        verdict = "fits them poorly"
    else:
        verdict = "is a doubtful fit" if p_value < DOUBTFUL else "shows no sign of a poor fit"
    yield f"This rests on {records}. The {result['dist'].item()} distribution {verdict}."


def _describe_ageing(result: xr.Dataset) -> Iterator[str]:
    """Say whether the failure rate rises with age. Only some distributions' shape shows that, and only with bounds."""
    if result["dist"].item() in ("weibull", "weibull3", "gamma") and "lower" in result:
        low, high = (float(result[side].sel(parameter="shape")) for side in ("lower", "upper"))
        if low == high:
            return
        if low > 1:
            yield "The units wear out: the older one is, the likelier it is to fail."
        elif high < 1 and "shift" in result["parameter"] and (shift := result["estimate"].sel(parameter="shift")) > 0:
            age = format_length_of_time(shift, result["mean_life"])
            yield f"No unit fails before {age}. The risk is highest just after, and falls."
        elif high < 1:
            yield "Young units are the likeliest to fail, so replacing old ones early would not help."
        else:
            yield "The data do not show whether age makes failure likelier."


def metrics(result: xr.Dataset) -> Iterator[Metric]:
    yield Metric(VARIABLES.label("mean_life"), "mean_life", result)
    yield from fit_metrics(result)
