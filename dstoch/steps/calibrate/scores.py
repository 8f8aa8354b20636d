"""Probes as waves of tasks: each task simulates one batch of one probe's runs, and returns only sums."""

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
from dstoch.steps.common.readings import Plan
from dstoch.steps.models.model import Parameters

UNIT = "evaluation"
_BATCH = 4096
_MAX_VALUES_A_BATCH = 2**23
_GROUPS = 32  # of batches, for the jackknife


@dataclass(frozen=True)
class Scorer:
    plan: Plan
    patterns: Sequence[Pattern]
    bandwidth: BandwidthRule | float
    held: Parameters
    scales: Mapping[str, UnboundedTransform]
    seed: int

    def free(self, point: Floats) -> dict[str, float]:
        return {name: scale.value(u) for (name, scale), u in zip(self.scales.items(), point.tolist(), strict=True)}

    def wave(
        self, probes: Sequence[Query], smoothing: Sequence[joint.Smoothing], status: str, fraction: float
    ) -> TaskBatch:
        """The batches of a probe depend on the probe alone, so the number of workers cannot change its score."""
        batches = [self._batches(probe) for probe in probes]
        items = [
            [self.free(probe.point), probe.draw, probe.runs, probe.wants, probe.widening, first, last]
            for probe, ends in zip(probes, batches, strict=True)
            for first, last in pairwise(ends)
        ]
        combine = functools.partial(_combine, probes, [len(ends) - 1 for ends in batches])
        return TaskBatch(UNIT, functools.partial(self._batch, smoothing), items, combine, status, fraction)

    def _batches(self, probe: Query) -> list[int]:
        columns = len(self.plan.times) * len(self.plan.model.outputs())
        count = -(-probe.runs // max(min(_BATCH, _MAX_VALUES_A_BATCH // columns), 500))
        count = {"error": max(count, _GROUPS), "smoothing": 1}.get(probe.wants, count)
        return [probe.runs * i // count for i in range(count + 1)]

    def _batch(self, smoothing: Sequence[joint.Smoothing], item: list[Any]) -> BlockSummary:
        """Each batch has a frame of its own, so that one pass is enough."""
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
        frames = list(map(WHITENING, values))
        samples = [
            joint.kernel_inputs(pattern, part, frame, kernel._replace(width=kernel.width * widening), total)
            for pattern, part, frame, kernel in zip(self.patterns, values, frames, smoothing, strict=True)
        ]
        shapes = [_shape(f, s.innovations) for f, s in zip(frames, samples, strict=True)] if wants == "moments" else []
        return {"runs": last - first, "sums": joint.log_sums(samples), "shapes": shapes}


def _shape(frame: Whitening, innovations: Floats) -> list[Floats]:
    squares = (innovations / np.where(frame.sd > 0, frame.sd, np.inf)[:, None]) ** 2
    return [frame.mean, frame.covariance, np.einsum("in,jn->ij", squares, squares) / frame.size]


def _combine(probes: Sequence[Query], counts: Sequence[int], batches: list[BlockSummary]) -> BlockSummary:
    ends = np.cumsum([0, *counts])
    return [_score(probe, batches[ends[i] : ends[i + 1]]) for i, probe in enumerate(probes)]


def _score(probe: Query, batches: Sequence[BlockSummary]) -> BlockSummary:
    for batch in batches:
        if "sums" not in batch:
            return {"loglik": -np.inf, **batch}
    found = _densities(batches)
    score: dict[str, Any] = {"loglik": float(found.log_density.sum())}
    if probe.wants == "moments":
        by_pattern = zip(*(batch["shapes"] for batch in batches), strict=True)
        score["shapes"] = [[np.mean(moment, axis=0) for moment in zip(*shapes, strict=True)] for shapes in by_pattern]
    if probe.wants == "error":
        groups = [_merged(batches[i::_GROUPS]) for i in range(_GROUPS)]
        without = [_densities(groups[:i] + groups[i + 1 :]).log_density.sum() for i in range(_GROUPS)]
        score["error"] = float(np.sqrt((_GROUPS - 1) * np.var(without)))
    if probe.wants in ("support", "error"):
        score["support"] = found.support
    return score


def _merged(batches: Sequence[BlockSummary]) -> BlockSummary:
    sums = functools.reduce(np.logaddexp, (batch["sums"] for batch in batches))
    return {"runs": sum(batch["runs"] for batch in batches), "sums": sums}


def _densities(batches: Sequence[BlockSummary]) -> joint.Densities:
    return joint.densities(**_merged(batches))


def read_scores(stored: Sequence[Mapping[str, Any]]) -> list[Evaluation]:
    return [
        Evaluation(**{**score, "shapes": [RunMoments(*shape) for shape in score.get("shapes", ())]}) for score in stored
    ]
