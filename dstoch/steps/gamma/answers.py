"""What a user wants to see first from the gamma steps."""

import math

import numpy as np
import xarray as xr

from dstoch.core.wording import format_count
from dstoch.steps.step import Answer, heading, rounded

# The results that `published` can show a printed value beside. All but the first need a sample.
COMPARED = {
    "cdf_mean_error": "mean absolute error of the cdf",
    "mean_error": "relative error of the sample's mean",
    "variance_error": "relative error of the sample's variance",
    "laplace_error": "relative error of the sample's Laplace transform",
}


def cdf_answers(result: xr.Dataset) -> list[Answer]:
    def column(name: str, form: str) -> list[str]:
        return [f"{value:{form}}" for value in result[name].values]

    digits = ".10g" if result.attrs["method"] == "contour" else ".6g"
    columns = {"x": column("x", ".10g"), "cdf": column("cdf", digits), "error": column("cdf_error", ".1g")}
    if "lower" in result:
        # Rounded outwards, so that the printed bounds hold too.
        places = min(2 - math.floor(math.log10(max(float((result["upper"] - result["lower"]).max()), 1e-12))), 14)
        for name, outwards in (("lower", np.floor), ("upper", np.ceil)):
            columns[name] = [f"{value:.{places}f}" for value in outwards(result[name].values * 10**places) / 10**places]
    columns["pdf"] = column("pdf", ".6g")
    if "sample_pdf" in result:
        columns["sample's pdf"] = rounded(result, "sample_pdf")
    title = f'level at time {float(result["time"]):.10g}, by the method "{result.attrs["method"]}"'
    notes = [f"mean {float(result['mean']):.8g}, standard deviation {math.sqrt(result['variance']):.8g}"]
    answers = [Answer(title, list(columns), list(zip(*columns.values(), strict=True)), notes)]
    printed = {name: result.attrs[key] for name in COMPARED if (key := f"published_{name}") in result.attrs}
    rows = [
        [
            label,
            rounded(result, name)[0] if f"{name}_se" in result else f"{float(result[name]):.2g}",
            *([f"{printed[name]:g}" if name in printed else ""] if printed else []),
        ]
        for name, label in COMPARED.items()
        if name in result and (name != "cdf_mean_error" or name in printed or result.attrs["method"] != "contour")
    ]
    return answers + [Answer("", ["", "found", *["published"] * bool(printed)], rows, ranked=True)] * bool(rows)


def fit_answers(result: xr.Dataset) -> list[Answer]:
    attrs = result.attrs
    data = (
        f"{format_count(attrs['number_of_increments'], 'increment')} of "
        f"{format_count(attrs['number_of_units'], 'unit')}"
    )
    rows = []
    if "estimate" in result:
        columns = (result[name].values for name in ("parameter", "estimate", "lower", "upper"))
        rows = [[name, *(f"{x:.5g}" for x in values)] for name, *values in zip(*columns, strict=True)]
    if "held" in result:
        held = zip(result["held_parameter"].values, result["held"].values, strict=True)
        rows += [[name, f"{value:.5g}", "held", "held"] for name, value in held]
    header = ["parameter", "estimate", *(f"{100 * attrs['confidence']:g}% {side}" for side in ("lower", "upper"))]
    notes = [f"loglik {float(result['loglik']):.3f}, AIC {float(result['aic']):.2f}"]
    answers = [
        Answer(f"shape {attrs['shape']} and rate {attrs['rate']}, from {data}", header, rows, notes, ranked=True)
    ]
    return [*answers, _remaining_lives(result)] if "remaining_life" in result else answers


def _remaining_lives(result: xr.Dataset) -> Answer:
    levels = result["quantile"].values
    shown = [q for q in (0.05, 0.5, 0.95) if q in levels]
    shown = shown if len(shown) == 3 else sorted({levels[0], levels[len(levels) // 2], levels[-1]})
    lives, new = result["remaining_life"].sel(quantile=shown).values, result["life_quantile"].sel(quantile=shown).values
    names, times, values = (result[name].values for name in ("unit", "last_time", "last_value"))
    rows = [
        [str(names[i]), f"{times[i]:.10g}", f"{values[i]:.10g}", *(f"{life:.4g}" for life in lives[i])]
        for i in np.argsort(lives[:, 0], kind="stable")
    ]
    header = ["unit", "last read", "value", *(f"{100 * q:g}% quantile" for q in shown)]
    notes = [
        "A new unit's life: " + ", ".join(f"{life:.4g} ({100 * q:g}%)" for q, life in zip(shown, new, strict=True))
    ]
    if passed := int((values >= float(result["threshold"])).sum()):
        notes.append(f"{format_count(passed, 'unit')} had already reached the threshold.")
    title = (
        f"{heading('remaining life', result['remaining_life'])} until {float(result['threshold']):g}, shortest first"
    )
    return Answer(title, header, rows, notes, ranked=True)
