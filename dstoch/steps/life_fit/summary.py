"""A life-data fit as tables for people."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dstoch.core.wording import NO_UNIT, format_count
from dstoch.methods.lifedata.families import LIFE_FAMILIES
from dstoch.steps.life_fit.diagnostics import p_text

Values = Mapping[str, NDArray[Any]]
Printed = tuple[str, list[str], list[list[str]], list[str]]  # title, header, rows and notes

_METHODS = {"mle": "maximum likelihood", "regression": "rank regression"}
_RANGES = {"p": (0, 1), "early_shape": (0, 1), "wear_shape": (1, math.inf)}
_BOUNDS = {"profile": "profile-likelihood bounds", "joint": "joint bounds", "bootstrap": "bootstrap bounds"}


def estimates(values: Values) -> list[tuple[str, list[float]]]:
    """Return each parameter and typical life with its estimate, and its lower and upper bound if there are any."""
    sides = ["lower", "upper"] if "lower" in values else []
    rows = zip(values["parameter"], *(values[name].tolist() for name in ("estimate", *sides)), strict=True)
    lives = [
        (name, [float(values[key]) for key in (name, *(f"{name}_{s}" for s in sides))])
        for name in ("mean_life", "b10_life")
    ]
    return [(str(name), numbers) for name, *numbers in rows] + lives


def tables(values: Values, attrs: Mapping[Any, Any], unit: str) -> list[Printed]:
    return [*([_ranking(values, attrs)] if "candidate" in values else []), _fit(values, attrs, unit)]


def _fit(values: Values, attrs: Mapping[Any, Any], unit: str) -> Printed:
    dist = str(values["dist"])
    timed = () if unit == NO_UNIT else (*LIFE_FAMILIES[dist].time_parameters, "mean_life", "b10_life")
    rows, any_open = [], False
    for name, numbers in estimates(values):
        cells = _figures(numbers)
        if name in attrs["fixed"].split():
            cells = [f"{numbers[0]:g}", "fixed", "fixed"][: len(cells)]
        elif len(cells) > 1:
            low, high = (0, values["first_failure"]) if name == "shift" else _RANGES.get(name, (0, math.inf))
            ends = (numbers[1] in (low, -math.inf), numbers[2] == high)
            cells[1:] = [f"{cell} (open)" if is_open else cell for cell, is_open in zip(cells[1:], ends, strict=True)]
            any_open |= any(ends)
        label = {"mean_life": "mean life", "b10_life": "B10 life"}.get(name, name)
        rows.append([f"{label} ({unit})" if name in timed else label, *cells])
    counts = (format_count(int(values[f"{noun}s"]), noun) for noun in ("failure", "suspension"))
    title = f"{dist} by {_METHODS[attrs['method']]}, from {' and '.join(counts)}"
    notes = ["B10 is the age by which 10% have failed."]
    if "lower" in values:
        notes[0] = f"{100 * attrs['confidence']:g}% {_BOUNDS[attrs['bounds']]}. {notes[0]}"
    notes += ["An open bound is the end of the range: the data set no limit on that side."] * any_open
    scores = f"loglik {values['loglik']:.2f}, AICc {values['aicc']:.1f}, BIC {values['bic']:.1f}"
    notes += [scores + (f", R² {values['r_squared']:.4f}." if "r_squared" in values else "."), _verdict(values)]
    header = ["", "estimate", "lower", "upper"][: len(rows[0])]
    return title, header, rows, [*notes, f"For a pipeline: life = {attrs['distribution']}"]


def chances(values: Values) -> Printed:
    columns = [values[name] for name in ("cdf", "cdf_lower", "cdf_upper") if name in values]
    rows = [[f"{age:.10g}", *_figures(numbers)] for age, *numbers in zip(values["time"], *columns, strict=True)]
    return "chance of having failed", ["by the age", "estimate", "lower", "upper"][: len(rows[0])], rows, []


def _verdict(values: Values) -> str:
    if not values["chi_square_df"]:
        return "There are too few failures, or too few different ages, to test the fit."
    p_value = float(values["p_value"])
    verdict = "no sign of a poor fit" if p_value >= 0.05 else "a doubtful fit" if p_value >= 0.01 else "a poor fit"
    freedom = format_count(int(values["chi_square_df"]), "degree")
    return f"Chi-square {values['chi_square']:.1f} on {freedom} of freedom, {p_text(p_value)}: {verdict}."


def _ranking(values: Values, attrs: Mapping[Any, Any]) -> Printed:
    behind = values["candidate_criterion"] - values["candidate_criterion"][0]
    columns = (values[f"candidate{name}"] for name in ("", "_p_value", "_mean_life", "_b10_life"))
    rows = [
        [
            str(name),
            f"{gap:.1f}",
            "" if np.isnan(p) else p_text(p)[2:].removeprefix("= "),
            _figure(mean, 4),
            _figure(b10, 4),
        ]
        for gap, name, p, mean, b10 in zip(behind, *columns, strict=True)
    ]
    notes = [f"Not ranked: {line}." for line in attrs["left_out"].splitlines()]
    title = "the candidates, by BIC with the failures as the sample size"
    return title, ["", "behind the best", "p of the test", "mean life", "B10 life"], rows, notes


def _figures(numbers: list[float]) -> list[str]:
    """Write an estimate and its bounds to four digits, or as many more as it takes to tell them apart."""
    estimate, width = abs(numbers[0]), max(numbers) - min(numbers)
    digits = min(max(4, 2 + math.ceil(math.log10(estimate / width))), 12) if 0 < width < estimate < math.inf else 4
    return [_figure(number, digits) for number in numbers]


def _figure(number: float, digits: int) -> str:
    rounded = float(f"{number:.{digits}g}")
    return f"{rounded:,.{max(digits, 9)}g}" if 1e-4 <= abs(rounded) < 1e9 else f"{rounded:.{digits}g}"
