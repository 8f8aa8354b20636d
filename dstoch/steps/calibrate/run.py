"""Run a calibration's search on the engine, and give what it found in the parameters' own units."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError, some_of
from dstoch.engine.blocks import TrialWork, Work
from dstoch.fitting.transforms import UnboundedTransform
from dstoch.methods.inference.calibration.queries import Evaluation, Query
from dstoch.methods.inference.calibration.search import (
    FLAT_LOGLIK,
    PILOT_RUNS,
    Calibration,
    CalibrationOptions,
    Calibrator,
    SearchState,
)
from dstoch.methods.inference.joint import initial_smoothing
from dstoch.steps.calibrate.diagnostics import diagnostics
from dstoch.steps.calibrate.evaluation import Evaluator, read_evaluations
from dstoch.steps.calibrate.spec import CalibrateSpec
from dstoch.steps.calibrate.variables import VARIABLES
from dstoch.steps.common.observed import reading_arrays
from dstoch.steps.result import Result, text_array, with_error


def _evaluator_and_start(spec: CalibrateSpec) -> tuple[Evaluator, Floats]:
    readings = spec.readings
    evaluator = Evaluator(readings.plan, readings.patterns, spec.bandwidth, spec.parameters, spec.transforms, spec.seed)
    return evaluator, np.array([transform.coordinate(spec.start[name]) for name, transform in spec.transforms.items()])


def estimate_cost(spec: CalibrateSpec, trial: TrialWork) -> None:
    """Time one evaluation at the start, and count as many of them as a typical search makes."""
    evaluator, start = _evaluator_and_start(spec)
    query, free = Query(start, "pilot", spec.replications or PILOT_RUNS), len(start)
    per_start = 30 * (4 if spec.method == "spsa" else 4 * free) + 40 * free
    batch = evaluator.task_batch([query], [initial_smoothing(pattern) for pattern in evaluator.patterns], "", 0)
    if fault := trial.map(batch, repeats=spec.starts * per_start + 200 * free**2)[0].get("fault"):
        raise InputError(f"the model cannot be simulated there. {fault}", "start")


def run(spec: CalibrateSpec, work: Work) -> Result:
    evaluator, start = _evaluator_and_start(spec)
    faults: list[str] = []

    def ask(queries: list[Query], state: SearchState) -> Sequence[Evaluation]:
        estimate = some_of((f"{name} = {value:.3g}" for name, value in evaluator.values_at(state.point).items()), 4)
        batch = evaluator.task_batch(queries, state.smoothing, f"{state.name}: {estimate}", state.fraction)
        evaluations = read_evaluations(work.map(batch))
        faults.extend(evaluation.fault for evaluation in evaluations if evaluation.fault)
        return evaluations

    options = CalibrationOptions(
        spec.method,
        spec.starts,
        spec.confidence,
        spec.replications,
        spec.gain,
        spec.perturbation,
        spec.tolerance,
        spec.max_iterations,
    )
    found = Calibrator(evaluator.patterns, start, options, spec.seed, ask).run()
    transforms = list(spec.transforms.values())
    numbers = _estimates(found, transforms) | _search_history(found, transforms)
    names = {"parameter": text_array(list(spec.start))}
    if spec.parameters:
        numbers["held"], names["held_parameter"] = list(spec.parameters.values()), text_array(list(spec.parameters))
    arrays = VARIABLES.arrays({name: np.asarray(value, np.float64) for name, value in numbers.items()} | names)
    readings = int(spec.readings.dimensions().sum())
    data = VARIABLES.dataset(
        arrays | reading_arrays(spec), method=spec.method, confidence=spec.confidence, readings=readings
    )
    return Result(data, list(diagnostics(spec, found, data, faults)))


def _values(transforms: Sequence[UnboundedTransform], points: Floats) -> Floats:
    """Turn points in the search's coordinates, along the last axis, into the parameters' values."""
    return np.stack([transform.values(points[..., i]) for i, transform in enumerate(transforms)], axis=-1)


def _estimates(found: Calibration, transforms: Sequence[UnboundedTransform]) -> dict[str, ArrayLike]:
    """Return the estimates with their intervals and flags."""
    slopes = np.array([transform.slope(u) for transform, u in zip(transforms, found.point.tolist(), strict=True)])
    lower, upper = _values(transforms, found.limits.T)
    is_level = (np.ptp(_values(transforms, _top_points(found)), axis=0) > (upper - lower) / 3) & found.on_bound.any()
    return {
        **with_error("estimate", _values(transforms, found.point), found.error * slopes),
        **with_error("loglik", found.fresh.loglik, found.fresh.error),
        "lower": lower,
        "upper": upper,
        "open_below": np.isinf(found.limits[:, 0]),
        "open_above": np.isinf(found.limits[:, 1]),
        "on_bound": np.where(is_level, 0, found.on_bound),
        "plateau": is_level,
        "smoothing_bias": found.smoothing_bias * slopes,
        "converged": found.converged,
    }


def _search_history(found: Calibration, transforms: Sequence[UnboundedTransform]) -> dict[str, ArrayLike]:
    """Return the iterates, the profiles and the settings that the search used."""
    peak, starts, settings = found.peak, found.starts, found.settings
    points, logliks, stages = (_pad([[step[i] for step in start.trace] for start in starts]) for i in range(3))
    profiles = []
    for i, (lower, upper) in enumerate(found.sides):
        seen = [(peak.point, peak.loglik), *lower.points, *upper.points]
        ascending = sorted((transforms[i].value(point[i]), loglik - peak.loglik) for point, loglik in seen)
        profiles.append([(value, loglik) for value, loglik in ascending if loglik > -np.inf])
    profile = _pad(profiles)
    return {
        "trace": _values(transforms, points),
        "trace_loglik": logliks,
        "trace_stage": stages,
        "start_estimate": _values(transforms, np.array([start.end for start in starts])),
        "start_loglik": [start.loglik - peak.loglik for start in starts],
        "profile_value": profile[..., 0],
        "profile_loglik": profile[..., 1],
        "replications": settings.runs,
        "profile_replications": found.profile_runs,
        "gain": settings.gain,
        "perturbation": settings.perturbation,
        "tolerance": settings.tolerance,
        "max_iterations": settings.max_iterations,
        "iterations": [len(start.approximation.path) if start.approximation else 0 for start in starts],
    }


def _top_points(found: Calibration) -> Floats:
    """Return all profiles' points that are level with the best. On a parabola they span a sixth of an interval."""
    seen = [found.peak[:2], *(point for pair in found.sides for side in pair for point in side.points)]
    best = max(loglik for _, loglik in seen)
    return np.array([point for point, loglik in seen if loglik >= best - FLAT_LOGLIK])


def _pad(rows: Sequence[Sequence[ArrayLike]]) -> Floats:
    """Fill ragged rows up with NaN."""
    table = np.full((len(rows), max(map(len, rows)), *np.shape(rows[0][0])), np.nan)
    for number, row in enumerate(rows):
        table[number, : len(row)] = row
    return table
