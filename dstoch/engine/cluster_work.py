"""The engine that does a step's work on a Dask cluster, into a store."""

import operator
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from distributed import Client

from dstoch.core.statistic import Statistic, Summary
from dstoch.engine.blocks import Blocks, R, T, Wave
from dstoch.engine.fanout import Headway, Pace, fan_out
from dstoch.engine.folder import digest
from dstoch.engine.packing import pack, unpack
from dstoch.engine.progress import Meter, Progress, Tally
from dstoch.engine.stored_blocks import StoredBlocks, Visited
from dstoch.engine.stored_step import StoredStep

_NOTE_PROGRESS_S = 0.5
_WAVE = "_wave"  # in place of a dimension, in the names of marks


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
        self._rescans = self._waves = 0
        self._noted_at = -_NOTE_PROGRESS_S
        self._paces: dict[str, Pace] = defaultdict(Pace)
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

    def each(self, wave: Wave) -> Summary:
        number, count, known_by = self._waves, len(wave.items), digest(pack(list(wave.items)))
        self._waves += 1
        total = self.meters.setdefault(wave.unit, Meter(self._step.name, "computing", wave.unit, 0))
        mark = self._step.read_mark(_WAVE, number, self._epoch)
        if mark and mark["items"] == known_by:
            total.reused += count
            return mark["summary"]
        meter = Meter(self._step.name, "computing", wave.unit, count)

        def report(headway: Headway) -> None:
            tally = meter.add(len(headway.fresh), 0, headway.cores)
            share = round(1000 * wave.fraction)
            self._report(
                replace(tally, done=share, total=1000, rate=None, status=wave.status) if wave.status else tally
            )

        visit = partial(_visit_item, wave.function, wave.items)
        combined = wave.combine(fan_out(self._run.client, count, visit, operator.add, report, self._paces[wave.unit]))
        self._step.write_mark(_WAVE, number, self._epoch, {"items": known_by, "summary": combined})
        total.fresh += count
        return unpack(pack(combined))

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
        def report(headway: Headway) -> None:
            fresh, reused = (sum(len(blocks.items(block)) for block in some) for some in headway[:2])
            self._report(meter.add(fresh, reused, headway.cores))

        self._noted_at = -_NOTE_PROGRESS_S
        return fan_out(self._run.client, len(blocks), visit, merge, report)

    def _report(self, tally: Tally) -> None:
        if self._run.stop.is_set():
            raise Stopped
        self._run.progress.update(tally)
        if time.monotonic() - self._noted_at >= _NOTE_PROGRESS_S:
            self._step.note_progress(tally)
            self._noted_at = time.monotonic()


def _visit_item(function: Callable[[Any], Summary], items: Sequence[Any], number: int) -> Visited:
    return Visited([function(items[number])])
