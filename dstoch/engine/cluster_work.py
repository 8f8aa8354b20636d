"""The engine that does a step's work on a Dask cluster, into a store."""

import operator
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from distributed import Client

from dstoch.core.statistic import Statistic, Summary
from dstoch.engine.blocks import Blocks, R, T
from dstoch.engine.fanout import Headway, fan_out
from dstoch.engine.progress import Meter, Progress
from dstoch.engine.stored_blocks import StoredBlocks, Visited
from dstoch.engine.stored_step import StoredStep

_NOTE_PROGRESS_S = 0.5


class Stopped(Exception):
    """The run was stopped from another thread."""


@dataclass(frozen=True)
class RunContext:
    """What all the steps of one run share."""

    client: Client
    token: str
    progress: Progress
    stop: threading.Event = field(default_factory=threading.Event)


class WorkOnCluster:
    """Implements `Work` for one step. `meters` tells how much was computed and reused along each dimension."""

    def __init__(self, run: RunContext, step: StoredStep, epoch: str) -> None:
        self._run, self._step, self._epoch = run, step, epoch
        self._rescans = 0
        self.meters: dict[str, Meter] = {}

    def reduce(self, blocks: Blocks[R]) -> R:
        meter = self.meters[blocks.dim] = Meter(self._step.name, "computing", blocks.dim, blocks.count)
        summary = self._visit_all(blocks, self._stored(blocks).produce, blocks.statistic.merge, meter)
        return blocks.statistic.finish(summary)

    def rescan(self, blocks: Blocks[Any], statistic: Statistic[T]) -> T:
        self._rescans += 1
        meter = Meter(self._step.name, f"pass {self._rescans + 1}", blocks.dim, blocks.count)
        visit = partial(self._stored(blocks).rescan, statistic)
        return statistic.finish(self._visit_all(blocks, visit, statistic.merge, meter))

    def count_damaged(self, blocks: Blocks[Any]) -> int:
        """Return how many blocks have a chunk that is missing or differs from what was written."""
        meter = Meter(self._step.name, "checking", blocks.dim, blocks.count)
        return int(self._visit_all(blocks, self._stored(blocks).count_damaged, operator.add, meter))

    def _stored(self, blocks: Blocks[Any]) -> StoredBlocks:
        return StoredBlocks(self._step, blocks, self._epoch, self._run.token)

    def _visit_all(
        self,
        blocks: Blocks[Any],
        visit: Callable[[int], Visited],
        merge: Callable[[Summary, Summary], Summary],
        meter: Meter,
    ) -> Summary:
        noted_at = -_NOTE_PROGRESS_S

        def report(headway: Headway) -> None:
            nonlocal noted_at
            if self._run.stop.is_set():
                raise Stopped
            fresh, reused = (sum(len(blocks.items(block)) for block in some) for some in headway[:2])
            tally = meter.add(fresh, reused, headway.cores)
            self._run.progress.update(tally)
            if time.monotonic() - noted_at >= _NOTE_PROGRESS_S:
                self._step.note_progress(tally)
                noted_at = time.monotonic()

        return fan_out(self._run.client, len(blocks), visit, merge, report)
