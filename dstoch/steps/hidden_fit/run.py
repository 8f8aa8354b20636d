"""Prepare a hidden fit, run it, and gather what it found into the result."""

from collections.abc import Mapping, Sequence
from functools import partial, reduce

import numpy as np
from numpy.typing import ArrayLike

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError
from dstoch.core.statistic import BlockSummary
from dstoch.engine.blocks import TrialWork, Work
from dstoch.methods.hidden.net import FeasibleRegion
from dstoch.methods.hidden.polynomial import CURVE_POINTS
from dstoch.methods.hidden.problem import HiddenProblem
from dstoch.steps.common.fits import held_values
from dstoch.steps.contract import Job
from dstoch.steps.hidden_fit.diagnostics import diagnostics
from dstoch.steps.hidden_fit.estimator import LogFit, NetEstimator, distinct_rows, polynomial_fault
from dstoch.steps.hidden_fit.spec import HiddenFitSpec
from dstoch.steps.hidden_fit.variables import VARIABLES
from dstoch.steps.result import Array, Result, stack_padded, text_array

MAX_HISTOGRAM_EVENTS = 100_000  # of one log, unless histograms are asked for


def prepare(spec: HiddenFitSpec) -> Job:
    if not spec.awaits_logs:
        build_estimator(spec)  # refuses logs that do not suit the net or the method
    # Between passes over a log, a search is Python code.
    return Job(partial(_run, spec), partial(_estimate_cost, spec), holds_the_gil=bool(spec.start))


def build_estimator(spec: HiddenFitSpec) -> NetEstimator:
    net, events = spec.net, spec.events
    if not spec.pooled and not events.units:
        raise InputError("false fits each unit on its own, but the data has no unit column.", "pooled")
    problem = HiddenProblem(net, events.logs(net, spec.resolution), spec.prune, spec.most_proxels)
    region = FeasibleRegion(net, np.array(list(spec.start.values())), spec.bounds)
    if spec.method == "polynomial" and (fault := polynomial_fault(problem, region, spec.pooled)):
        raise InputError(f'"polynomial" {fault}', "method")
    are_short = int(np.diff(events.starts).max()) <= MAX_HISTOGRAM_EVENTS
    histograms = are_short if spec.histograms is None else spec.histograms
    units = list(events.units)
    may_round = spec.resolution is None and events.trace is None
    return NetEstimator(
        problem, region, units, spec.pooled, spec.method, spec.starts, spec.seed, spec.confidence, may_round, histograms
    )


def _estimate_cost(spec: HiddenFitSpec, trial: TrialWork) -> None:
    build_estimator(spec).estimate_cost(trial)


def _run(spec: HiddenFitSpec, work: Work) -> Result:
    estimator, fits = build_estimator(spec).run(work)
    parts = [part for fit in fits for part in fit.causes]
    arrays = _fit_arrays(estimator, fits) | _event_arrays(spec, parts) | _final_markings(spec, parts) | _truth(spec)
    if "curve" in arrays:
        values = np.linspace(estimator.region.low[0], estimator.region.high[0], CURVE_POINTS)
        arrays |= VARIABLES.arrays({"value": values}, unknown=spec.net.unknowns[0])
    arrays |= _coordinates(spec)
    method, resolution = estimator.method or "none", estimator.problem.logs.resolution
    prune = min(part["threshold"] for part in parts)
    data = VARIABLES.dataset(arrays, method=method, confidence=spec.confidence, resolution=resolution, prune=prune)
    numbered = {dim: np.arange(data.sizes[dim]) for dim in ("count", "iteration") if dim in data.dims}
    data = data.assign_coords(VARIABLES.arrays(numbered))
    return Result(data, list(diagnostics(estimator, fits, data)))


def _unit_arrays(values: Mapping[str, Floats], *, by_unit: bool) -> dict[str, Array]:
    """Describe values that have a row for each unit. Unless `by_unit`, their only row becomes the variable."""
    if not by_unit:
        return VARIABLES.arrays({name: rows[0] for name, rows in values.items()})
    return {name: array._replace(dims=("unit", *array.dims)) for name, array in VARIABLES.arrays(values).items()}


def _fit_arrays(estimator: NetEstimator, fits: Sequence[LogFit]) -> dict[str, Array]:
    """Return the variables that each fit has."""
    found = [_count_values(estimator, fit) | _search_values(fit) for fit in fits]
    fills = {"count_probability": 0.0}
    values = {name: stack_padded([one[name] for one in found], fills.get(name, np.nan)) for name in found[0]}
    return _unit_arrays(values, by_unit=not estimator.pooled)


def _event_arrays(spec: HiddenFitSpec, parts: Sequence[BlockSummary]) -> dict[str, Array]:
    """Return what was found about each event, and the parameters that were held."""
    keys = {"source": "source", "likeliest": "likeliest", "log_density": "log_density", "gap_probability": "gap_chance"}
    values = {name: np.concatenate([part[key] for part in parts]) for name, key in keys.items()}
    values["likeliest"] = text_array([t.name for t in spec.net.transitions])[values["likeliest"]]
    return VARIABLES.arrays({**values, **held_values(spec.parameters)})


def _coordinates(spec: HiddenFitSpec) -> dict[str, Array]:
    net, events = spec.net, spec.events
    values: dict[str, ArrayLike] = {
        "event": np.arange(len(events.times)),
        "time": events.times,
        "row": events.row_positions,
        "event_symbol": events.symbols,
        "transition": text_array([t.name for t in net.transitions]),
        "symbol": text_array(net.symbols),
        "place": text_array(net.places),
    }
    if events.units:
        units = text_array(events.units)
        values |= {"unit": units, "event_unit": np.repeat(units, np.diff(events.starts))}
    if net.unknowns:
        values["parameter"] = text_array(net.unknowns)
    return VARIABLES.arrays(values, time_unit=spec.time_unit)


def _count_values(estimator: NetEstimator, fit: LogFit) -> dict[str, ArrayLike]:
    """Return a fit's log likelihood and its counts of events, summed over its logs."""

    def total(key: str) -> Floats:
        return np.asarray(sum(part[key] for part in fit.causes))

    found: dict[str, ArrayLike] = {
        **{key: total(key) for key in ("loglik", "dropped", "pruning_error")},
        "proxels": max(part["proxels"] for part in fit.causes),
        "likeliest_log_probability": total("likeliest_log_chance"),
        "expected_count": (expected := total("counts")),
    }
    if estimator.histograms:
        cells = zip(*(part["histograms"] for part in fit.causes), strict=True)
        sums = [reduce(_add_counts, cell) for cell in cells]
        probabilities = stack_padded([np.concatenate([np.zeros(least), some]) for least, some in sums], 0.0)
        probabilities, tail = probabilities.reshape(*expected.shape, -1), (1 - estimator.confidence) / 2
        below = np.cumsum(probabilities, axis=-1)
        found["count_probability"] = probabilities
        found["count_lower"] = np.argmax(below > tail, axis=-1)
        found["count_upper"] = np.argmax(below >= (1 - tail) * below[..., -1:], axis=-1)
    return found


def _add_counts(first: tuple[int, Floats], second: tuple[int, Floats]) -> tuple[int, Floats]:
    """Add two independent counts. Each is its least plausible value, and the probabilities from there on."""
    probabilities = np.convolve(first[1], second[1])
    low, high = np.flatnonzero(probabilities > 1e-20)[[0, -1]]
    return first[0] + second[0] + low, probabilities[low : high + 1]


def _search_values(fit: LogFit) -> dict[str, ArrayLike]:
    """Return a fit's estimates and maxima, and how they were found. A fit without unknowns has none."""
    if not (maxima := fit.maxima):
        return {}
    points = np.concatenate([maxima["points"][:, order] for order in maxima["orders"]])
    rows = np.arange(len(points)) if "curve" in maxima else distinct_rows(points)
    found: dict[str, ArrayLike] = {
        "estimate": fit.estimate,
        "lower": fit.bounds[0],
        "upper": fit.bounds[1],
        **{f"equal_{name}": fit.equal_maxima[:, i] for i, name in enumerate(("estimate", "lower", "upper"))},
        "local_estimate": points[rows],
        "local_loglik": np.tile(maxima["logliks"], len(maxima["orders"]))[rows],
    }
    if "curve" in maxima:
        found |= {"maxima": points[:, 0], "curve": maxima["curve"], "knots": maxima["knots"]}
        return found | {"log_coefficient": maxima["coefficients"]}
    curves = stack_padded(fit.curves)
    found |= {"profile_value": curves[..., 0], "profile_loglik": curves[..., 1]}
    keys = {"start_value": "start", "start_estimate": "point", "start_loglik": "loglik"}
    keys |= {key: key for key in ("saddle", "trace", "trace_loglik") if key in fit.searches[0]}
    return found | {name: stack_padded([search[key] for search in fit.searches]) for name, key in keys.items()}


def _final_markings(spec: HiddenFitSpec, parts: Sequence[BlockSummary]) -> dict[str, Array]:
    """Return the markings in which a log may end, likeliest first, and each log's probabilities for them."""
    firsts = np.cumsum([0, *(part["end_logs"][-1] + 1 for part in parts)])
    logs = np.concatenate([part["end_logs"] + first for part, first in zip(parts, firsts, strict=False)])
    tokens, which = np.unique(np.concatenate([part["ends"] for part in parts]), axis=0, return_inverse=True)
    weights = np.zeros((firsts[-1], len(tokens)))
    np.add.at(weights, (logs, which.ravel()), np.concatenate([part["end_chances"] for part in parts]))
    order = np.argsort(-weights.sum(axis=0), kind="stable")
    shares = {"final_probability": (weights / weights.sum(axis=1, keepdims=True))[:, order]}
    return VARIABLES.arrays({"final_tokens": tokens[order]}) | _unit_arrays(shares, by_unit=bool(spec.events.units))


def _truth(spec: HiddenFitSpec) -> dict[str, Array]:
    """Return the true causes and parameters of simulated logs, to set beside the estimates."""
    events = spec.events
    if (trace := events.trace) is None:
        return {}
    arrays = VARIABLES.arrays({"cause": trace["cause"].values.astype(object)[events.rows]})
    if "truth" in trace and (unknowns := list(spec.net.unknowns)):
        truth = trace["truth"].reindex(parameter=unknowns).values[[int(unit) for unit in events.units] or [0]]
        if not spec.pooled:
            arrays |= _unit_arrays({"truth": truth}, by_unit=True)
        elif np.isfinite(shared := np.where((truth == truth[0]).all(axis=0), truth[0], np.nan)).any():
            arrays |= VARIABLES.arrays({"truth": shared})
    return arrays
