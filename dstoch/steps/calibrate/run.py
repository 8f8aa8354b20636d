"""Run a calibration's search on the engine, and give what it found, with its warnings.

The search's queries are evaluated in tasks. Each simulates one batch of one query's runs, and returns only sums.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError, ModelError, some_of
from dstoch.core.seeds import derive_seed
from dstoch.core.statistic import BlockSummary
from dstoch.core.wording import format_count
from dstoch.engine.blocks import TaskBatch, TrialWork, Work
from dstoch.fitting.transforms import UnboundedTransform
from dstoch.methods.inference import joint
from dstoch.methods.inference.bandwidth import BandwidthRule
from dstoch.methods.inference.calibration import search
from dstoch.methods.inference.calibration.queries import Evaluation, Query, RunMoments
from dstoch.methods.inference.calibration.search import Calibration
from dstoch.methods.inference.patterns import WHITENING, Pattern, Whitening
from dstoch.steps.calibrate.spec import CalibrateSpec
from dstoch.steps.calibrate.variables import VARIABLES
from dstoch.steps.common.fits import held_values
from dstoch.steps.common.observed import SimulationPlan, dimension_warnings, reading_arrays
from dstoch.steps.models.model import Parameters
from dstoch.steps.result import Result, stack_padded, text_array, with_error

_BATCH_RUNS = 4096
_MAX_BATCH_VALUES = 2**23
_GROUPS = 32  # of batches, for the jackknife
_NOTABLE_BIAS = 0.5  # in standard errors


@dataclass(frozen=True)
class Evaluator:
    """What a task needs to estimate the likelihood at a point of the search."""

    plan: SimulationPlan
    patterns: Sequence[Pattern]
    bandwidth: BandwidthRule | float
    held: Parameters
    transforms: Mapping[str, UnboundedTransform]
    seed: int

    def values_at(self, point: Floats) -> dict[str, float]:
        """Return the estimated parameters' values at a point in the search's coordinates."""
        pairs = zip(self.transforms.items(), point.tolist(), strict=True)
        return {name: transform.value(u) for (name, transform), u in pairs}

    def task_batch(
        self, queries: Sequence[Query], smoothing: Sequence[joint.Smoothing], status: str, fraction: float
    ) -> TaskBatch:
        """Split queries into tasks. The split depends on the query alone, so the number of workers changes no bit.

        A store recognises finished work by the items, so their form is part of the store format.
        """
        batches = [self._batch_ends(query) for query in queries]
        items = [
            [self.values_at(query.point), query.draw, query.runs, query.wants, query.widening, first, last]
            for query, ends in zip(queries, batches, strict=True)
            for first, last in pairwise(ends)
        ]
        combine = partial(_combine, queries, [len(ends) - 1 for ends in batches])
        return TaskBatch("evaluation", partial(self._simulate_batch, smoothing), items, combine, status, fraction)

    def _batch_ends(self, query: Query) -> list[int]:
        columns = len(self.plan.times) * len(self.plan.model.outputs())
        count = -(-query.runs // max(min(_BATCH_RUNS, _MAX_BATCH_VALUES // columns), 500))
        count = {"error": max(count, _GROUPS), "smoothing": 1}.get(query.wants, count)
        return [query.runs * i // count for i in range(count + 1)]

    def _simulate_batch(self, smoothing: Sequence[joint.Smoothing], item: list[Any]) -> BlockSummary:
        """Simulate one batch, and sum its kernels. It is whitened by its own moments, so that one pass is enough."""
        free, draw, total, wants, widening, first, last = item
        try:
            runs = self.plan.simulate({**self.held, **free}, derive_seed(self.seed, draw), range(first, last))
        except ModelError as fault:
            return {"fault": str(fault)}
        except InputError as error:
            error.problem += "\nIf the search must not try such values, set bounds."
            raise
        values = [pattern.values(runs) for pattern in self.patterns]
        if max(abs(part).max() for part in values) > 1e60:
            return {"fault": "an output exceeds 1e60."}
        if wants == "smoothing":
            choose = partial(joint.choose_smoothing, bandwidth=self.bandwidth, for_slopes=True)
            return {"smoothing": [list(kernel) for kernel in map(choose, self.patterns, values)]}
        whitenings = list(map(WHITENING, values))
        samples = [
            joint.kernel_inputs(pattern, part, whitening, kernel._replace(width=kernel.width * widening), total)
            for pattern, part, whitening, kernel in zip(self.patterns, values, whitenings, smoothing, strict=True)
        ]
        shapes = list(map(_run_moments, whitenings, (s.innovations for s in samples))) if wants == "moments" else []
        return {"runs": last - first, "sums": joint.log_sums(samples), "shapes": shapes}


def _run_moments(whitening: Whitening, innovations: Floats) -> list[Floats]:
    """Return the fields of `RunMoments`, as a list that a store can hold."""
    squares = (innovations / np.where(whitening.sd > 0, whitening.sd, np.inf)[:, None]) ** 2
    return [whitening.mean, whitening.covariance, np.einsum("in,jn->ij", squares, squares) / whitening.size]


def _combine(queries: Sequence[Query], counts: Sequence[int], batches: list[BlockSummary]) -> BlockSummary:
    ends = np.cumsum([0, *counts])
    return [_evaluation(query, batches[ends[i] : ends[i + 1]]) for i, query in enumerate(queries)]


def _evaluation(query: Query, batches: Sequence[BlockSummary]) -> BlockSummary:
    """Join one query's batches into the fields of its `Evaluation`."""
    for batch in batches:
        if "sums" not in batch:
            return {"loglik": -np.inf, **batch}
    found = joint.densities(**_merge(batches))
    evaluation: dict[str, object] = {"loglik": float(found.log_density.sum())}
    if query.wants == "moments":
        by_pattern = zip(*(batch["shapes"] for batch in batches), strict=True)
        evaluation["shapes"] = [[np.mean(moment, axis=0) for moment in zip(*each, strict=True)] for each in by_pattern]
    if query.wants == "error":
        groups = [_merge(batches[i::_GROUPS]) for i in range(_GROUPS)]
        without = [joint.densities(**_merge(groups[:i] + groups[i + 1 :])).log_density.sum() for i in range(_GROUPS)]
        evaluation["error"] = float(np.sqrt((_GROUPS - 1) * np.var(without)))
    if query.wants in ("support", "error"):
        evaluation["support"] = found.support
    return evaluation


def _merge(batches: Sequence[BlockSummary]) -> BlockSummary:
    sums = reduce(np.logaddexp, (batch["sums"] for batch in batches))
    return {"runs": sum(batch["runs"] for batch in batches), "sums": sums}


def _read_evaluation(stored: BlockSummary) -> Evaluation:
    return Evaluation(**{**stored, "shapes": [RunMoments(*shape) for shape in stored.get("shapes", ())]})


def _evaluator_and_start(spec: CalibrateSpec) -> tuple[Evaluator, Floats]:
    readings = spec.readings
    evaluator = Evaluator(readings.plan, readings.patterns, spec.bandwidth, spec.parameters, spec.transforms, spec.seed)
    return evaluator, np.array([transform.coordinate(spec.start[name]) for name, transform in spec.transforms.items()])


def estimate_cost(spec: CalibrateSpec, trial: TrialWork) -> None:
    """Time one evaluation at the start, and count as many of them as a typical search makes."""
    evaluator, start = _evaluator_and_start(spec)
    query, free = Query(start, "pilot", spec.replications or search.PILOT_RUNS), len(start)
    per_start = 30 * (4 if spec.method == "spsa" else 4 * free) + 40 * free
    batch = evaluator.task_batch([query], list(map(joint.initial_smoothing, evaluator.patterns)), "", 0)
    if fault := trial.map(batch, repeats=spec.starts * per_start + 200 * free**2)[0].get("fault"):
        raise InputError(f"the model cannot be simulated there. {fault}", "start")


def run(spec: CalibrateSpec, work: Work) -> Result:
    evaluator, start = _evaluator_and_start(spec)
    faults: list[str] = []

    def ask(queries: list[Query], state: search.SearchState) -> Sequence[Evaluation]:
        estimate = some_of((f"{name} = {value:.3g}" for name, value in evaluator.values_at(state.point).items()), 4)
        batch = evaluator.task_batch(queries, state.smoothing, f"{state.name}: {estimate}", state.fraction)
        evaluations = [_read_evaluation(stored) for stored in work.map(batch)]
        faults.extend(evaluation.fault for evaluation in evaluations if evaluation.fault)
        return evaluations

    tuning = (spec.gain, spec.perturbation, spec.tolerance, spec.max_iterations)
    options = search.CalibrationOptions(spec.method, spec.starts, spec.confidence, spec.replications, *tuning)
    found = search.Calibrator(evaluator.patterns, start, options, spec.seed, ask).run()
    transforms = list(spec.transforms.values())
    numbers = _estimates(found, transforms) | _search_history(found, transforms)
    values: dict[str, ArrayLike] = {name: np.asarray(value, np.float64) for name, value in numbers.items()}
    values |= {"parameter": text_array(list(spec.start)), **held_values(spec.parameters)}
    arrays, readings = VARIABLES.arrays(values) | reading_arrays(spec), int(spec.readings.dimensions().sum())
    data = VARIABLES.dataset(arrays, method=spec.method, confidence=spec.confidence, readings=readings)
    return Result(data, list(_diagnostics(spec, found, data, faults)))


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
    points, logliks, stages = (stack_padded([[step[i] for step in start.trace] for start in starts]) for i in range(3))
    profiles = []
    for i, (lower, upper) in enumerate(found.sides):
        seen = [(peak.point, peak.loglik), *lower.points, *upper.points]
        ascending = sorted((transforms[i].value(point[i]), loglik - peak.loglik) for point, loglik in seen)
        profiles.append([(value, loglik) for value, loglik in ascending if loglik > -np.inf])
    profile = stack_padded(profiles)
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
    return np.array([point for point, loglik in seen if loglik >= best - search.FLAT_LOGLIK])


def _diagnostics(spec: CalibrateSpec, found: Calibration, result: xr.Dataset, faults: Sequence[str]) -> Iterator[str]:
    """Yield the warnings. `faults` says why the model could not be simulated, each time that happened."""
    if found.support is not None:
        yield from dimension_warnings(spec, found.support, found.settings.runs)
    for index in range(len(found.sides)):
        yield from _parameter_warnings(found, result, index)
    if not found.converged:
        yield "The search did not converge, so this may not be the maximum. Start from it, or raise max_iterations."
    pairs = zip(spec.start, found.sides, strict=True)
    if unfinished := [name for name, (lower, upper) in pairs if not (lower.converged and upper.converged)]:
        problem = f"The search for the interval of {some_of(unfinished)} did not converge, so its ends may be wrong."
        yield f"{problem} Raise replications, set bounds, or hold a parameter fixed."
    if found.disagreeing:
        ends = [_describe_end(result.isel(start=number), number) for number in found.disagreeing[:3]]
        advice = "The highest was taken; more starts would show whether there is a higher one."
        yield f"The starts disagree: {'; '.join(ends)}. The likelihood may have several maxima. {advice}"
    if found.fresh.support is not None:
        order = np.argsort(np.concatenate([pattern.observations for pattern in spec.readings.patterns]))
        if (far := found.fresh.support[order] < 3).any():
            yield (
                f"Even at the estimate, hardly any of {found.fresh_runs:,} runs came near "
                f"{spec.readings.name_observations(far)}. The density there is a guess, which can move the estimate "
                "and the intervals' ends. Check the model and these readings."
            )
    if faults and (any(side.blocked for pair in found.sides for side in pair) or found.fresh.fault):
        problem = "An interval ends where the model can no longer be simulated, and not where the readings rule it out."
        yield f"{problem} That happened {format_count(len(faults), 'time')}, last with {' '.join(faults[-1].split())}"


def _parameter_warnings(found: Calibration, result: xr.Dataset, index: int) -> Iterator[str]:
    """Yield the most serious warning about one parameter, if there is any."""
    one = result.isel(parameter=index)
    name, lower, upper = one["parameter"].item(), float(one["lower"]), float(one["upper"])
    if one["open_below"] and one["open_above"]:
        advice = "Hold it or another parameter fixed, or add readings."
        yield f"{name} is not identified: the readings allow any value, so its estimate means nothing alone. {advice}"
    elif one["plateau"]:
        yield (
            f"{name} is not identified: the likelihood is level over much of {lower:.3g} to {upper:.3g}, as when "
            "another parameter can make up for it. Trust the interval and not the estimate, or hold one fixed."
        )
    elif one["on_bound"]:
        side, bound = ("lower", lower) if one["on_bound"] < 0 else ("upper", upper)
        if np.isinf(bound):
            yield f"{name} has no finite estimate: the likelihood does not fall as it goes to {bound:g}."
        else:
            yield f"{name} lies on its {side} bound, {bound:g}. Check the bound, or hold {name} there."
    elif np.isinf([lower, upper]).any():
        yield f"{name} is only partly identified: the readings set no {'upper' if upper == np.inf else 'lower'} limit."
    elif abs(found.smoothing_bias[index]) > _NOTABLE_BIAS * np.linalg.norm(found.peak.axes[index]):
        bias = float(one["smoothing_bias"])
        yield f"Smoothing may bias {name} by about {bias:+.2g}, which its interval leaves out. Use more replications."


def _describe_end(start: xr.Dataset, number: int) -> str:
    pairs = zip(start["parameter"].values, start["start_estimate"].values, strict=True)
    where, fall = some_of(f"{name} = {value:.3g}" for name, value in pairs), -float(start["start_loglik"])
    return f"start {number} ended at {where}, with a loglik {f'{fall:.3g} lower' if fall > 0.05 else 'as high'}"
