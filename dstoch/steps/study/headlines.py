"""The few results by which a sweep's points are compared, and their table."""

import itertools
import math

import xarray as xr

from dstoch.core.wording import format_count, format_estimate
from dstoch.steps.headline import Headline, label_text, swept
from dstoch.steps.kinds import KINDS
from dstoch.steps.step import Answer, Step, heading

_MAX_HEADLINES = 6


def headlines(result: xr.Dataset) -> list[Headline]:
    return list(itertools.islice(KINDS.get(result.attrs["kind"], Step).headlines(result), _MAX_HEADLINES))


def bounds_level(result: xr.Dataset) -> str:
    """Name the confidence of the points' bounds, which a sweep may vary."""
    varies = "confidence" in swept(result).values()
    return "confidence" if varies else f"{100 * result.attrs.get('confidence', 0.95):g}%"


def about_pairing(result: xr.Dataset) -> str:
    keys = swept(result).values()
    if "seed" in keys:
        return "Points with different seeds are independent. The errors of the changes allow for that."
    if "replications" in keys:
        return "Between different numbers of runs, the error of a change is not paired, and so is too large."
    return "The points share their random numbers, and the errors of the changes are paired."


def swept_answers(result: xr.Dataset) -> list[Answer]:
    dims, answers = swept(result), []
    points = list(itertools.product(*(map(label_text, result[dim].values.tolist()) for dim in dims)))
    for headline in headlines(result):
        value = headline.part[headline.variable]
        columns, notes = {heading(headline.label, value): _cells(value, headline.get("se"))}, []
        for prefix, what, digits in (("", "interval", 5), ("input_", "band from limited data", 3)):
            lower, upper = headline.get(f"{prefix}lower"), headline.get(f"{prefix}upper")
            if lower is not None and upper is not None:
                ends = zip(_cells(lower, digits=digits), _cells(upper, digits=digits), strict=True)
                columns[f"{bounds_level(result)} {what}"] = [f"{low} to {high}" if low else "" for low, high in ends]
        if (change := headline.get("change")) is not None:
            columns["change from the first"] = ["", *_cells(change, headline.get("change_se"))[1:]]
            notes = [about_pairing(result)]
        rows = [[*point, *cells] for point, *cells in zip(points, *columns.values(), strict=True)]
        if headline.variable == "estimate":  # each law has parameters of its own
            rows = [row for row in rows if row[len(dims)]]
        header = [*(heading(dim, result[dim]) for dim in dims), *columns]
        answers.append(Answer(f"{headline.label} at {format_count(len(rows), 'point')}", header, rows, notes))
    return [answer._replace(notes=()) for answer in answers[:-1]] + answers[-1:]


def _cells(values: xr.DataArray, errors: xr.DataArray | None = None, digits: int = 5) -> list[str]:
    flat = values.values.ravel().tolist()
    pairs = zip(flat, [math.nan] * len(flat) if errors is None else errors.values.ravel().tolist(), strict=True)
    return ["" if math.isnan(x) else f"{x:.{digits}g}" if math.isnan(se) else format_estimate(x, se) for x, se in pairs]
