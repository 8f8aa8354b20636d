"""The engine that does a step's work on a Dask cluster, into a store."""

import functools
import operator
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from dstoch.core.errors import StoreError
from dstoch.core.statistic import BlockSummary, Statistic
from dstoch.core.wording import format_count
from dstoch.engine.blocks import Arrays, Blocks, R, T, TaskBatch, Work
from dstoch.engine.encoding import pack, unpack
from dstoch.engine.fanout import BlockFunction, ProgressUpdate, fan_out
from dstoch.engine.files import digest
from dstoch.engine.progress import ProgressMeter, StepProgress
from dstoch.engine.run import Run
from dstoch.engine.stored_blocks import BlockResult, StoredBlocks
from dstoch.engine.stored_step import Completion, StoredStep, parts_epoch
from dstoch.engine.task_sizing import Throughput
from dstoch.engine.workers import WorkerPool

WORK_PER_CORE_S = 60.0  # a core is worth asking for if there is this much for it to do
_NOTE_PROGRESS_S, _NOTE_PROGRESS_DISTANT_S = 0.5, 2.0
_MAX_WRITES_BEHIND = 16
_PARTS_AT_ONCE = 8
_WAVE = "_wave"  # in place of a dimension, in the names of marks


class Stopped(Exception):
    """The run was stopped from another thread."""


@dataclass(frozen=True)
class RunContext:
    """What all the steps of one run share."""

    pool: WorkerPool
    progress: Run
    stop: threading.Event = field(default_factory=threading.Event)


class WorkOnCluster:
    """Implements `Work` for one step. `meters` tells how much was computed and reused along each dimension."""

    def __init__(self, run: RunContext, step: StoredStep, epoch: str) -> None:
        self._run, self._step, self._epoch = run, step, epoch
        self._rescans = self._waves = 0
        self._note_due = 0.0
        self._throughputs: dict[str, Throughput] = defaultdict(Throughput)
        self._writes: deque[Future[None]] = deque()
        self._parts: dict[str, _PartWork] = {}
        self.meters: dict[str, ProgressMeter] = {}

    @functools.cached_property
    def _unmarked(self) -> dict[str, int]:
        return self._step.completion_limits()

    @functools.cached_property
    def _wave_marks(self) -> Iterator[Completion | None]:
        read = partial(self._step.read_completion, _WAVE, epoch=self._epoch)
        return self._step.folder.read_ahead(read, range(self._unmarked.get(_WAVE, 0)))

    def reduce(self, blocks: Blocks[R]) -> R:
        meter = ProgressMeter(self._step.name, "gathering" if self._parts else "computing", blocks.dim, blocks.count)
        stored = replace(self._stored(blocks), unmarked=(unmarked := self._unmarked.get(blocks.dim, 0)))
        summary = self._visit_all(blocks, stored.produce, blocks.statistic.merge, meter)
        self._unmarked[blocks.dim] = max(unmarked, len(blocks))
        if not self._parts:
            total = self.meters.setdefault(blocks.dim, ProgressMeter(self._step.name, "computing", blocks.dim, 0))
            total.fresh = min(total.fresh + meter.fresh, blocks.count)  # a later round reuses the earlier ones
            total.reused = blocks.count - total.fresh
        return blocks.statistic.finish(summary)

    def rescan(self, blocks: Blocks[object], statistic: Statistic[T]) -> T:
        self._rescans += 1
        meter = ProgressMeter(self._step.name, f"pass {self._rescans + 1}", blocks.dim, blocks.count)
        visit = partial(self._stored(blocks).rescan, statistic)
        return statistic.finish(self._visit_all(blocks, visit, statistic.merge, meter))

    def map(self, wave: TaskBatch) -> BlockSummary:
        number, count, known_by = self._waves, len(wave.items), digest(pack(list(wave.items)))
        self._waves += 1
        total = self.meters.setdefault(wave.unit, ProgressMeter(self._step.name, "computing", wave.unit, 0))
        mark = next(self._wave_marks, None)
        if mark and mark["items"] == known_by:
            total.reused += count
            return mark["summary"]
        meter, throughput = ProgressMeter(self._step.name, "computing", wave.unit, count), self._throughputs[wave.unit]

        def report(headway: ProgressUpdate) -> None:
            tally = meter.add(len(headway.fresh), 0, headway.cores)
            if wave.status:
                tally = replace(tally, done=round(1000 * wave.fraction), total=1000, rate=None, status=wave.status)
            # A search does not know its length. It is taken to go on for as long as it has.
            self._report(tally, min(count, max(headway.seconds_left, throughput.seconds_spent) / WORK_PER_CORE_S))

        # Neighbours cost alike. In the order of their reversed bits, every task gets an even mix of them.
        order = sorted(range(count), key=lambda item: f"{item:032b}"[::-1])
        visit = partial(_visit_items, wave.function, [wave.items[item] for item in order])
        found = fan_out(self._run.pool.client, count, visit, operator.add, report, throughput)
        combined = wave.combine([found[place] for place in np.argsort(order)])
        packed = self._step.pack_completion(self._epoch, {"items": known_by, "summary": combined})
        self._write_behind(partial(self._step.folder.write, self._step.completion_key(_WAVE, number), packed))
        total.fresh += count
        return unpack(packed)["summary"]

    def reader(self, blocks: Blocks[object]) -> Callable[[range], Arrays]:
        return partial(_read_rows, self._stored(blocks))

    def run_parts(self, parts: Mapping[str, Callable[[Work], T]]) -> list[T]:
        for name in parts.keys() - self._parts.keys():
            self._parts[name] = _PartWork(self._run, self._step.part(name), parts_epoch(self._epoch))
        works = [self._parts[name] for name in parts]
        with ThreadPoolExecutor(_PARTS_AT_ONCE, thread_name_prefix="dstoch-part") as threads:
            futures = [threads.submit(work.do, part) for work, part in zip(works, parts.values(), strict=True)]
            try:
                waiting = set(futures)
                while waiting:
                    done, waiting = wait(waiting, timeout=0.2, return_when=FIRST_EXCEPTION)
                    for future in done:
                        future.result()
                    self._report_parts(works, len(works) - len(waiting))
            except BaseException:
                for work in works:
                    work.abandoned = True
                threads.shutdown(cancel_futures=True)
                raise
        self.meters = {}
        for unit, meter in (item for work in works for item in work.meters.items()):
            total = self.meters.setdefault(unit, ProgressMeter(self._step.name, "computing", unit, 0))
            total.fresh, total.reused = total.fresh + meter.fresh, total.reused + meter.reused
        return [future.result() for future in futures]

    def _report_parts(self, works: Sequence["_PartWork"], finished: int) -> None:
        share = round(1000 * sum(work.share for work in works) / len(works))
        cores = min((work.cores for work in works if work.cores is not None and work.share < 1), default=1)
        status = f"{finished:,} of {format_count(len(works), 'point')}"
        tally = StepProgress(self._step.name, "computing", "point", share, 1000, None, cores, status)
        self._report(tally, sum(work.cores_wanted for work in works))

    def count_damaged(self, blocks: Blocks[object]) -> int:
        """Return how many blocks have a chunk that is missing or differs from what was written."""
        meter = ProgressMeter(self._step.name, "checking", blocks.dim, blocks.count)
        try:
            return int(self._visit_all(blocks, self._stored(blocks).count_damaged, operator.add, meter))
        finally:
            self._run.pool.cores_wanted.pop(self._step.name, None)

    def finish(self) -> None:
        """End the work. After this the step may be published."""
        self._run.pool.cores_wanted.pop(self._step.name, None)
        while self._writes:
            self._writes.popleft().result()
        if not self._run.progress.holds_the_store():
            raise StoreError("Another run has taken over the store, after this one's lock had lapsed.")

    def _stored(self, blocks: Blocks[object]) -> StoredBlocks:
        return StoredBlocks(self._step, blocks, self._epoch, self._run.progress.token)

    def _visit_all(
        self,
        blocks: Blocks[object],
        visit: BlockFunction,
        merge: Callable[[BlockSummary, BlockSummary], BlockSummary],
        meter: ProgressMeter,
    ) -> BlockSummary:
        def report(headway: ProgressUpdate) -> None:
            fresh, reused = (sum(len(blocks.items(block)) for block in some) for some in headway[:2])
            cores_wanted = min(headway.blocks_left, headway.seconds_left / WORK_PER_CORE_S)
            self._report(meter.add(fresh, reused, headway.cores), cores_wanted)

        self._note_due = 0.0
        return fan_out(self._run.pool.client, len(blocks), visit, merge, report)

    def _report(self, tally: StepProgress, cores_wanted: float) -> None:
        if self._run.stop.is_set():
            raise Stopped
        self._run.progress.raise_if_aborted()
        self._run.pool.cores_wanted[self._step.name] = cores_wanted
        self._run.progress.update(tally)
        if time.monotonic() >= self._note_due:
            self._write_behind(partial(self._step.save_progress, tally))
            pause = _NOTE_PROGRESS_DISTANT_S if self._step.folder.is_remote else _NOTE_PROGRESS_S
            self._note_due = time.monotonic() + pause

    def _write_behind(self, write: Callable[[], None]) -> None:
        while self._writes and (self._writes[0].done() or len(self._writes) >= _MAX_WRITES_BEHIND):
            self._writes.popleft().result()
        if started := self._step.folder.write_behind(write):
            self._writes.append(started)


class _PartWork(WorkOnCluster):
    """It only notes how far it has come. Its step reports for all the parts."""

    share, cores_wanted, abandoned = 0.0, 0.0, False
    cores: int | None = None

    def do(self, part: Callable[[Work], T]) -> T:
        self.share = 0.0
        result = part(self)
        while self._writes:
            self._writes.popleft().result()
        self.share, self.cores_wanted = 1.0, 0.0
        return result

    def _report(self, tally: StepProgress, cores_wanted: float) -> None:
        if self.abandoned or self._run.stop.is_set():
            raise Stopped
        self.share = max(self.share, min(tally.done / max(tally.total, 1), 0.99))
        self.cores, self.cores_wanted = tally.cores, cores_wanted


def _read_rows(stored: StoredBlocks, items: range) -> Arrays:
    length = stored.blocks.length
    covering, skipped = range(items.start // length, (items.stop - 1) // length + 1), items.start % length
    blocks = [visited.summary for visited in stored.rescan(Statistic(dict, operator.or_, dict), covering)]
    return {
        name: np.concatenate([block[name] for block in blocks])[skipped : skipped + len(items)].copy()
        for name in stored.blocks.kept
    }


def _visit_items(function: Callable[[T], BlockSummary], items: Sequence[T], numbers: range) -> Iterator[BlockResult]:
    return (BlockResult([function(items[number])]) for number in numbers)
