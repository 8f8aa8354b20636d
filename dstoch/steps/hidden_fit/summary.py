"""What is said of a hidden fit: its estimates, and how many events each transition caused."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

from dstoch.core.wording import format_count, join_words
from dstoch.presentation.words import describe_estimates, format_confidence, format_number
from dstoch.steps.hidden_fit.variables import VARIABLES
from dstoch.steps.summary import Table, heading


def tables(result: xr.Dataset) -> Iterator[Table]:
    level = format_confidence(result)
    if "estimate" in result:
        yield _estimates(result, level)
    if "unit" not in result["loglik"].dims:
        if result.sizes.get("solution", 1) > 1:
            yield _equal_maxima(result, level)
        yield _counts(result, level)
    if result.sizes["marking"] > 1 and "unit" not in result.dims:
        yield _final_marking(result)
    yield _overview(result)


def _format_interval(estimate: float, lower: float, upper: float) -> tuple[str, str]:
    """Write an estimate and its bounds to about a hundredth of the interval's width."""
    finite = [x for x in (estimate, lower, upper) if math.isfinite(x)]
    width = max(finite) - min(finite)
    if not 1e-8 < width < 1e9:
        return f"{estimate:.6g}", f"{lower:.6g} to {upper:.6g}"
    decimals = max(0, 1 - math.floor(math.log10(width / 2)))
    estimated, low, high = (f"{x:.{decimals}f}" if x else "0" for x in (estimate, lower, upper))
    return estimated, f"{low} to {high}"


def _estimates(result: xr.Dataset, level: str) -> Table:
    names = [name for name in ("estimate", "lower", "upper", "truth") if name in result]
    keys = [str(dim) for dim in result["estimate"].dims]
    table = result[names].to_dataframe(dim_order=keys).reset_index()
    rows = [
        [*(row[key] for key in keys), *_format_interval(row["estimate"], row["lower"], row["upper"])]
        + ([f"{row['truth']:.4g}".replace("nan", "")] if "truth" in row else [])
        for row in table.to_dict("records")
    ]
    header = [*keys, "estimate", f"{level} interval", *([VARIABLES.label("truth")] if "truth" in result else [])]
    return Table(f"Estimates by the {result.attrs['method']} method", header, rows)


def _equal_maxima(result: xr.Dataset, level: str) -> Table:
    parts = np.stack([result[f"equal_{name}"].values for name in ("estimate", "lower", "upper")], axis=-1)
    rows = [["{} ({})".format(*_format_interval(*values)) for values in solution] for solution in parts]
    return Table(f"{len(rows)} equally likely maxima, with {level} intervals", list(result["parameter"].values), rows)


def _counts(result: xr.Dataset, level: str) -> Table:
    expected, ranged = result["expected_count"].values, "count_lower" in result
    cells = np.array([f"{count:,.1f}" for count in expected.ravel()], object).reshape(expected.shape)
    if ranged:
        lower, upper = result["count_lower"].values, result["count_upper"].values
        for cell in map(tuple, np.argwhere(upper > lower)):
            cells[cell] += f" ({lower[cell]:,.0f} to {upper[cell]:,.0f})"
    rows = [[name, *row] for name, row in zip(result["transition"].values, cells, strict=True)]
    title = "Expected events by cause" + (f", with {level} ranges at these parameters" if ranged else "")
    return Table(title, ["transition", *result["symbol"].values], rows)


def _final_marking(result: xr.Dataset) -> Table:
    pairs = zip(result["final_tokens"].values, result["final_probability"].values, strict=True)
    rows = [[*map(str, tokens), f"{chance:.3g}"] for tokens, chance in pairs]
    header = [*result["place"].values, VARIABLES.label("final_probability")]
    return Table("Marking after the last event", header, rows, ranked=True)


def _overview(result: xr.Dataset) -> Table:
    source = result["source"].values
    rows = [
        ["events", f"{len(source):,} in {format_count(result.sizes.get('unit', 1), 'log')}"],
        [VARIABLES.label("loglik"), f"{float(result['loglik'].sum()):.4f}"],
        ["mean probability of an event's likeliest cause", f"{source.max(axis=1).mean():.1%}"],
    ]
    if "cause" in result:
        right = result["transition"].values[source.argmax(axis=1)] == result["cause"].values
        rows.append(["share for which that is the true cause", f"{right.mean():.1%}"])
    if result.attrs["resolution"]:
        rows.append([heading("resolution of the times", result["time"]), f"{result.attrs['resolution']:.4g}"])
    dropped = float(result["dropped"].max())
    rows.append([f"probability dropped by pruning below {result.attrs['prune']:g}", f"{dropped:.2g}"])
    return Table("", [], rows)


def findings(result: xr.Dataset) -> Iterator[str]:
    """Say which transition caused most events of the rarest symbol, unless the log cannot tell."""
    by_unit = "unit" in result["loglik"].dims
    counts = result["expected_count"].sum("unit") if by_unit else result["expected_count"]
    totals = counts.sum("transition").values
    symbol = np.argmin(np.where(totals > 0.5, totals, np.inf))
    name, shares = result["symbol"].values[symbol], counts.isel(symbol=symbol).values
    events = format_count(round(totals[symbol]), f'"{name}" event')
    if not by_unit and result.sizes.get("solution", 1) > 1:
        yield f"The log cannot say which source is which: {result.sizes['solution']} explanations fit equally well."
        for place in range(min(result.sizes["solution"], 4)):
            values = zip(result["parameter"].values, result["equal_estimate"].values[place], strict=True)
            yield f"{'Or' if place else 'Either'} {join_words(f'{key} = {format_number(x)}' for key, x in values)}."
    else:
        top = np.argmax(shares)
        known = not by_unit and "count_lower" in result
        low, high = (result[f"count_{side}"].values[top, symbol] for side in ("lower", "upper")) if known else (0, 0)
        yield f"Of {events}, about {shares[top]:,.0f} came from {result['transition'].values[top]}."
        if low < high:
            level = format_confidence(result)
            yield f"At the fitted values, that count is {low:,.0f} to {high:,.0f}, with {level} confidence."
        if "estimate" in result and not by_unit:
            yield " ".join(describe_estimates(result))
    logs = format_count(result.sizes.get("unit", 1), "log") + (", each fitted on its own" if by_unit else "")
    yield f"This rests on {format_count(result.sizes['event'], 'event')} in {logs}."
