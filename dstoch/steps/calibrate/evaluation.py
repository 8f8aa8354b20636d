"""Evaluate the search's queries in tasks. Each task simulates one batch of one query's runs, and returns only sums."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError, ModelError
from dstoch.core.seeds import derive_seed
from dstoch.core.statistic import BlockSummary
from dstoch.engine.blocks import TaskBatch
from dstoch.fitting.transforms import UnboundedTransform
from dstoch.methods.inference import joint
from dstoch.methods.inference.bandwidth import BandwidthRule
from dstoch.methods.inference.calibration.queries import Evaluation, Query, RunMoments
from dstoch.methods.inference.patterns import WHITENING, Pattern, Whitening
from dstoch.steps.common.readings import SimulationPlan
from dstoch.steps.models.model import Parameters

_UNIT = "evaluation"
_BATCH_RUNS = 4096
_MAX_BATCH_VALUES = 2**23
_GROUPS = 32  # of batches, for the jackknife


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
        return {
            name: transform.value(u)
            for (name, transform), u in zip(self.transforms.items(), point.tolist(), strict=True)
        }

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
        combine = functools.partial(_combine, queries, [len(ends) - 1 for ends in batches])
        return TaskBatch(_UNIT, functools.partial(self._simulate_batch, smoothing), items, combine, status, fraction)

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
            choose = functools.partial(joint.choose_smoothing, bandwidth=self.bandwidth, for_slopes=True)
            return {"smoothing": [list(kernel) for kernel in map(choose, self.patterns, values)]}
        whitenings = list(map(WHITENING, values))
        samples = [
            joint.kernel_inputs(pattern, part, whitening, kernel._replace(width=kernel.width * widening), total)
            for pattern, part, whitening, kernel in zip(self.patterns, values, whitenings, smoothing, strict=True)
        ]
        shapes = (
            [_run_moments(f, s.innovations) for f, s in zip(whitenings, samples, strict=True)]
            if wants == "moments"
            else []
        )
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
    found = _densities(batches)
    evaluation: dict[str, object] = {"loglik": float(found.log_density.sum())}
    if query.wants == "moments":
        by_pattern = zip(*(batch["shapes"] for batch in batches), strict=True)
        evaluation["shapes"] = [
            [np.mean(moment, axis=0) for moment in zip(*shapes, strict=True)] for shapes in by_pattern
        ]
    if query.wants == "error":
        groups = [_merge(batches[i::_GROUPS]) for i in range(_GROUPS)]
        without = [_densities(groups[:i] + groups[i + 1 :]).log_density.sum() for i in range(_GROUPS)]
        evaluation["error"] = float(np.sqrt((_GROUPS - 1) * np.var(without)))
    if query.wants in ("support", "error"):
        evaluation["support"] = found.support
    return evaluation


def _merge(batches: Sequence[BlockSummary]) -> BlockSummary:
    sums = functools.reduce(np.logaddexp, (batch["sums"] for batch in batches))
    return {"runs": sum(batch["runs"] for batch in batches), "sums": sums}


def _densities(batches: Sequence[BlockSummary]) -> joint.Densities:
    return joint.densities(**_merge(batches))


def read_evaluations(stored: Sequence[BlockSummary]) -> list[Evaluation]:
    return [
        Evaluation(**{**evaluation, "shapes": [RunMoments(*shape) for shape in evaluation.get("shapes", ())]})
        for evaluation in stored
    ]
