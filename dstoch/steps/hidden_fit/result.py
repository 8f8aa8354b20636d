"""The result of `hidden-fit` as a Dataset."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dstoch.core.arrays import Floats
from dstoch.methods.hidden.polynomial import CURVE_POINTS
from dstoch.steps.hidden_fit.reading import Events
from dstoch.steps.hidden_fit.study import Fit, Study, distinct_rows
from dstoch.steps.hidden_trace.run import labels
from dstoch.steps.result import variable_attrs

_CELL = ("transition", "symbol")
# What each fit gives: dimensions and meaning.
_OF_A_FIT: dict[str, tuple[tuple[str, ...], str]] = {
    "loglik": ((), "log density of the log up to its last symbol"),
    "dropped": ((), "shares of probability that pruning dropped, summed over the events"),
    "pruning_error": ((), "rise of loglik under a threshold that is 1e-10 times as high"),
    "proxels": ((), "most proxels at one event"),
    "likeliest_log_probability": ((), "log probability that the likeliest sequence of causes is right throughout"),
    "expected_count": (_CELL, "expected number of events with this cause and symbol"),
    "count_probability": ((*_CELL, "count"), "probability of this number of events with this cause and symbol"),
    "count_lower": (_CELL, "lower end of the count's central interval"),
    "count_upper": (_CELL, "upper end of the count's central interval"),
    "estimate": (("parameter",), "maximum-likelihood estimate"),
    "lower": (("parameter",), "lower profile bound, over all equal maxima"),
    "upper": (("parameter",), "upper profile bound, over all equal maxima"),
    "equal_estimate": (("solution", "parameter"), "each of the equally high maxima"),
    "equal_lower": (("solution", "parameter"), "lower profile bound around this maximum"),
    "equal_upper": (("solution", "parameter"), "upper profile bound around this maximum"),
    "local_estimate": (("maximum", "parameter"), "each local maximum that was found"),
    "local_loglik": (("maximum",), "log likelihood at the local maximum"),
    "profile_value": (("parameter", "point"), "value of the unknown on its profile"),
    "profile_loglik": (("parameter", "point"), "profile log likelihood, less the estimate's"),
    "maxima": (("maximum",), "position of every local maximum"),
    "curve": (("value",), "log likelihood over the valid range"),
    "knots": (("knot",), "ends of the pieces of the valid range"),
    "log_coefficient": (("piece", "term"), "logarithm of the likelihood's coefficient in the Bernstein basis"),
    "start_value": (("start", "parameter"), "where the search began"),
    "start_estimate": (("start", "parameter"), "where the search ended"),
    "start_loglik": (("start",), "log likelihood where the search ended"),
    "saddle": (("start",), "1 if the iterations stopped at a saddle or a minimum"),
    "trace": (("start", "iteration", "parameter"), "estimate after each iteration"),
    "trace_loglik": (("start", "iteration"), "log likelihood after each iteration"),
}


def fit_result(
    study: Study, fits: Sequence[Fit], events: Events, held: Mapping[str, float], time_attrs: dict[str, str]
) -> xr.Dataset:
    net, parts = study.problem.net, [part for fit in fits for part in fit.causes]
    names, found = labels([t.name for t in net.transitions]), [_of_causes(study, fit) | _of_search(fit) for fit in fits]
    variables: dict[str, Any] = {}
    for name in found[0]:
        (dims, meaning), fill = _OF_A_FIT[name], 0.0 if name == "count_probability" else np.nan
        values = _stacked([one[name] for one in found], fill)
        variables[name] = (
            (dims, values[0], variable_attrs(meaning))
            if study.pooled
            else (("unit", *dims), values, variable_attrs(meaning))
        )
    source, likeliest, density, waits = (
        np.concatenate([p[key] for p in parts]) for key in ("source", "likeliest", "log_density", "gap_chance")
    )
    variables |= {
        "source": (("event", "transition"), source, variable_attrs("probability that the transition caused the event")),
        "likeliest": ("event", names[likeliest], variable_attrs("cause in the likeliest sequence of causes")),
        "log_density": ("event", density, variable_attrs("log density of the event, given those before it")),
        "gap_probability": (
            "event",
            waits,
            variable_attrs("probability of so long a wait, given the events before it"),
        ),
    }
    coords: dict[str, Any] = {
        "event": ("event", np.arange(len(source)), variable_attrs("number of the event, in order of unit and time")),
        "time": ("event", events.times, time_attrs),
        "row": ("event", events.places, variable_attrs("position among the rows of the data, from 0")),
        "event_symbol": ("event", events.symbols, variable_attrs("symbol of the event")),
        "transition": ("transition", names, variable_attrs("name of the transition")),
        "symbol": ("symbol", labels(net.symbols), variable_attrs("symbol")),
        "place": ("place", labels(net.places), variable_attrs("name of the place")),
    }
    if events.units:
        units = labels(events.units)
        coords["unit"] = ("unit", units, variable_attrs("name of the log"))
        coords["event_unit"] = ("event", np.repeat(units, np.diff(events.starts)), variable_attrs("log of the event"))
    if net.unknowns:
        coords["parameter"] = ("parameter", labels(net.unknowns), variable_attrs("name of the unknown"))
    if "curve" in variables:
        values = np.linspace(study.region.low[0], study.region.high[0], CURVE_POINTS)
        coords["value"] = ("value", values, variable_attrs(f"value of {net.unknowns[0]}"))
    if held:
        variables["held"] = ("held_parameter", np.array(list(held.values())), variable_attrs("value that was held"))
        coords["held_parameter"] = ("held_parameter", labels(list(held)), variable_attrs("name of the parameter"))
    tokens, chances = _final_markings(parts)
    variables["final_tokens"] = (("marking", "place"), tokens, variable_attrs("tokens in the marking"))
    final = (("unit", "marking"), chances) if events.units else ("marking", chances[0])
    variables["final_probability"] = (*final, variable_attrs("probability of the marking after the last event"))
    result = xr.Dataset(variables | _truth(study, events), coords)
    for dim in {"count", "iteration"} & set(result.dims):
        result.coords[dim] = (dim, np.arange(result.sizes[dim]), variable_attrs(dim))
    return result


def _stacked(arrays: Sequence[Any], fill: float = np.nan) -> Floats:
    """Stack arrays, padding the shorter ones."""
    stack = np.full((len(arrays), *np.max([np.shape(array) for array in arrays], axis=0).astype(int)), fill)
    for number, array in enumerate(arrays):
        place: Any = (number, *map(slice, np.shape(array)))
        stack[place] = array
    return stack


def _of_causes(study: Study, fit: Fit) -> dict[str, Any]:
    def total(key: str) -> Any:
        return sum(part[key] for part in fit.causes)

    found = {key: total(key) for key in ("loglik", "dropped", "pruning_error")} | {
        "proxels": max(part["proxels"] for part in fit.causes),
        "likeliest_log_probability": total("likeliest_log_chance"),
        "expected_count": total("counts"),
    }
    if study.histograms:
        cells = zip(*(part["histograms"] for part in fit.causes), strict=True)
        sums = [functools.reduce(_add_counts, cell) for cell in cells]
        chances = _stacked([np.concatenate([np.zeros(least), some]) for least, some in sums], 0.0)
        chances, tail = chances.reshape(*found["expected_count"].shape, -1), (1 - study.confidence) / 2
        below = np.cumsum(chances, axis=-1)
        found |= {
            "count_probability": chances,
            "count_lower": np.argmax(below > tail, axis=-1),
            "count_upper": np.argmax(below >= (1 - tail) * below[..., -1:], axis=-1),
        }
    return found


def _add_counts(first: Any, second: Any) -> tuple[int, Floats]:
    chances = np.convolve(first[1], second[1])
    low, high = np.flatnonzero(chances > 1e-20)[[0, -1]]
    return first[0] + second[0] + low, chances[low : high + 1]


def _of_search(fit: Fit) -> dict[str, Any]:
    if not (maxima := fit.maxima):
        return {}
    points = np.concatenate([maxima["points"][:, order] for order in maxima["orders"]])
    rows = np.arange(len(points)) if "curve" in maxima else distinct_rows(points)
    found = {
        "estimate": fit.estimate,
        "lower": fit.bounds[0],
        "upper": fit.bounds[1],
        **{f"equal_{name}": fit.equal[:, i] for i, name in enumerate(("estimate", "lower", "upper"))},
        "local_estimate": points[rows],
        "local_loglik": np.tile(maxima["logliks"], len(maxima["orders"]))[rows],
    }
    if "curve" in maxima:
        found |= {"maxima": points[:, 0], "curve": maxima["curve"], "knots": maxima["knots"]}
        return found | {"log_coefficient": maxima["coefficients"]}
    curves = _stacked(fit.curves)
    found |= {"profile_value": curves[..., 0], "profile_loglik": curves[..., 1]}
    keys = {"start_value": "start", "start_estimate": "point", "start_loglik": "loglik"}
    keys |= {key: key for key in ("saddle", "trace", "trace_loglik") if key in fit.summits[0]}
    return found | {name: _stacked([summit[key] for summit in fit.summits]) for name, key in keys.items()}


def _final_markings(parts: Sequence[Any]) -> tuple[Any, Floats]:
    """Return the markings in which a log may end, likeliest first, and each log's probabilities for them."""
    firsts = np.cumsum([0, *(part["end_logs"][-1] + 1 for part in parts)])
    logs = np.concatenate([part["end_logs"] + first for part, first in zip(parts, firsts, strict=False)])
    tokens, which = np.unique(np.concatenate([part["ends"] for part in parts]), axis=0, return_inverse=True)
    chances = np.zeros((firsts[-1], len(tokens)))
    np.add.at(chances, (logs, which.ravel()), np.concatenate([part["end_chances"] for part in parts]))
    order = np.argsort(-chances.sum(axis=0), kind="stable")
    return tokens[order], (chances / chances.sum(axis=1, keepdims=True))[:, order]


def _truth(study: Study, events: Events) -> dict[str, Any]:
    """Return what simulated logs know, to set beside the estimates."""
    if (trace := events.trace) is None:
        return {}
    found: dict[str, Any] = {
        "cause": ("event", trace["cause"].values.astype(object)[events.rows], variable_attrs("true cause"))
    }
    if "truth" in trace and (unknowns := list(study.problem.net.unknowns)):
        truth = trace["truth"].reindex(parameter=unknowns).values[[int(unit) for unit in events.units] or [0]]
        if not study.pooled:
            found["truth"] = (("unit", "parameter"), truth, variable_attrs("value in the simulation"))
        elif np.isfinite(shared := np.where((truth == truth[0]).all(axis=0), truth[0], np.nan)).any():
            found["truth"] = ("parameter", shared, variable_attrs("value in the simulation"))
    return found
