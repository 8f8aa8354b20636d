"""What `hidden-fit` prints."""

import math

import numpy as np
import xarray as xr

from dstoch.core.wording import format_count
from dstoch.steps.step import Answer, heading


def fit_answers(result: xr.Dataset) -> list[Answer]:
    level = f"{100 * result.attrs['confidence']:g}%"
    answers = [_estimates(result, level)] if "estimate" in result else []
    if "unit" not in result["loglik"].dims:
        if result.sizes.get("solution", 1) > 1:
            answers.append(_equal_maxima(result, level))
        answers.append(_counts(result, level))
    if result.sizes["marking"] > 1 and "unit" not in result.dims:
        answers.append(_final_marking(result))
    return [*answers, _summary(result)]


def _interval(estimate: float, lower: float, upper: float) -> tuple[str, str]:
    """Write an estimate and its bounds to about a hundredth of the interval's width."""
    finite = [x for x in (estimate, lower, upper) if math.isfinite(x)]
    width = max(finite) - min(finite)
    if not 1e-8 < width < 1e9:
        return f"{estimate:.6g}", f"{lower:.6g} to {upper:.6g}"
    decimals = max(0, 1 - math.floor(math.log10(width / 2)))
    estimated, low, high = (f"{x:.{decimals}f}" if x else "0" for x in (estimate, lower, upper))
    return estimated, f"{low} to {high}"


def _estimates(result: xr.Dataset, level: str) -> Answer:
    names = [name for name in ("estimate", "lower", "upper", "truth") if name in result]
    table = result[names].to_dataframe(dim_order=list(result["estimate"].dims)).reset_index()
    keys = [str(dim) for dim in result["estimate"].dims]
    rows = [
        [*(row[key] for key in keys), *_interval(row["estimate"], row["lower"], row["upper"])]
        + ([f"{row['truth']:.4g}".replace("nan", "")] if "truth" in row else [])
        for row in table.to_dict("records")
    ]
    header = [*keys, "estimate", f"{level} interval", *["true"] * ("truth" in result)]
    return Answer(f"Estimates by the {result.attrs['method']} method", header, rows)


def _equal_maxima(result: xr.Dataset, level: str) -> Answer:
    parts = np.stack([result[f"equal_{name}"].values for name in ("estimate", "lower", "upper")], axis=-1)
    rows = [["{} ({})".format(*_interval(*values)) for values in solution] for solution in parts]
    return Answer(f"{len(rows)} equally likely maxima, with {level} intervals", list(result["parameter"].values), rows)


def _counts(result: xr.Dataset, level: str) -> Answer:
    expected, ranged = result["expected_count"].values, "count_lower" in result
    cells = np.array([f"{count:,.1f}" for count in expected.ravel()], object).reshape(expected.shape)
    if ranged:
        lower, upper = result["count_lower"].values, result["count_upper"].values
        for cell in map(tuple, np.argwhere(upper > lower)):
            cells[cell] += f" ({lower[cell]:,.0f} to {upper[cell]:,.0f})"
    rows = [[name, *row] for name, row in zip(result["transition"].values, cells, strict=True)]
    title = "Expected events by cause" + f", with {level} ranges at these parameters" * ranged
    return Answer(title, ["transition", *result["symbol"].values], rows)


def _final_marking(result: xr.Dataset) -> Answer:
    pairs = zip(result["final_tokens"].values, result["final_probability"].values, strict=True)
    rows = [[*map(str, tokens), f"{chance:.3g}"] for tokens, chance in pairs]
    return Answer("Marking after the last event", [*result["place"].values, "probability"], rows, ranked=True)


def _summary(result: xr.Dataset) -> Answer:
    source = result["source"].values
    rows = [
        ["events", f"{len(source):,} in {format_count(result.sizes.get('unit', 1), 'log')}"],
        ["log likelihood", f"{float(result['loglik'].sum()):.4f}"],
        ["mean probability of an event's likeliest cause", f"{source.max(axis=1).mean():.1%}"],
    ]
    if "cause" in result:
        right = result["transition"].values[source.argmax(axis=1)] == result["cause"].values
        rows.append(["share for which that is the true cause", f"{right.mean():.1%}"])
    if result.attrs["resolution"]:
        rows.append([heading("resolution of the times", result["time"]), f"{result.attrs['resolution']:.4g}"])
    rows.append(
        [f"probability dropped by pruning below {result.attrs['prune']:g}", f"{float(result['dropped'].max()):.2g}"]
    )
    return Answer("", [], rows)
