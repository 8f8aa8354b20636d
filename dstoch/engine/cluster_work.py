"""This module implements `Work` on a Dask cluster, with every finished block and batch kept in a store.

`StoredBlocks` is the half that runs on workers, and `WorkOnCluster` the half that runs in the driver.
"""

import math
import operator
import socket
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial

# xarray would import this on a step's thread, and SciPy fails on any other thread that finds it half imported.
import dask.array  # noqa: F401
import numpy as np

from dstoch.core.errors import ClusterError, StoreError
from dstoch.core.statistic import BlockSummary, Statistic
from dstoch.core.wording import format_count
from dstoch.engine.blocks import Arrays, Blocks, R, T, TaskBatch, Work
from dstoch.engine.encoding import chunk_name, decode_chunk, encode_chunk, pack, unpack
from dstoch.engine.fanout import BlockFunction, BlockResult, Merge, ProgressUpdate, Throughput, fan_out
from dstoch.engine.files import METADATA_DIR, Files, digest
from dstoch.engine.progress import ProgressMeter, StepProgress
from dstoch.engine.run import Run, WorkerPool
from dstoch.engine.store import TOKEN
from dstoch.engine.stored_step import Completion, StoredStep, parts_epoch

WORK_PER_CORE_S = 60.0  # ask for one core for each this many seconds of work
_SAVE_PROGRESS_S, _SAVE_PROGRESS_REMOTE_S = 0.5, 2.0
_MAX_WRITES_BEHIND = 16
_PARTS_AT_ONCE = 8
_BATCH = "_wave"  # stands for the dimension in the file names of batches' completion records
_TRUST_TOKEN_S = 0.5  # between checks of the token in object storage, where each is a request

_Loaded = tuple[BlockSummary, dict[str, bytes]]  # a stored block's summary and chunks


@dataclass(frozen=True)
class StoredBlocks:
    """A step's blocks, backed by the store. A worker reuses a block that is intact there, and else computes it.

    `epoch` identifies the step's settings, and `token` the run. No block from `stored_limit` on is in the store, so
    those are not looked for.
    """

    step: StoredStep
    blocks: Blocks[object]
    epoch: str
    token: str
    stored_limit: float = math.inf

    def produce(self, blocks: range) -> Iterator[BlockResult]:
        """Make sure that each block is in the store, and yield its summary."""
        for block, stored in self._load_each(blocks):
            yield BlockResult(stored[0], reused=True) if stored else self._compute(block)[0]

    def rescan(self, statistic: Statistic[object], blocks: range) -> Iterator[BlockResult]:
        """Yield another statistic's summary of each block's kept variables. A damaged block is computed again."""
        for block, stored in self._load_each(blocks):
            result, arrays = (BlockResult(None), self._decode(block, stored[1])) if stored else self._compute(block)
            yield result._replace(summary=statistic.summarise(arrays))

    def count_damaged(self, blocks: range) -> Iterator[BlockResult]:
        """Yield a summary of 1 for each block that is missing or damaged, and 0 for each other."""
        return (BlockResult(int(stored is None)) for _, stored in self._load_each(blocks))

    def _load_each(self, blocks: range) -> Iterator[tuple[int, _Loaded | None]]:
        candidates = range(blocks.start, int(min(blocks.stop, self.stored_limit)))
        yield from zip(candidates, self.step.folder.read_ahead(self._load, candidates), strict=True)
        yield from ((block, None) for block in blocks[len(candidates) :])

    def _load(self, block: int) -> _Loaded | None:
        """Return a block's summary and chunks, or None unless they are intact and for the same items."""
        self._check_token()
        completion = self.step.read_completion(self.blocks.dim, block, self.epoch)
        if completion is None or completion["items"] != self._items(block):
            return None
        chunks = self.step.folder.read_checked(completion["digests"])
        return None if chunks is None else (completion["summary"], chunks)

    def _compute(self, block: int) -> tuple[BlockResult, Arrays]:
        """Compute a block, and start writing its chunks and then its completion record."""
        arrays = self.blocks.compute(self.blocks.items(block))
        summary = self.blocks.statistic.summarise(arrays)
        chunks = {
            self._chunk_key(name, block): encode_chunk(np.asarray(arrays[name], kept.dtype), self.blocks.length)
            for name, kept in self.blocks.kept.items()
        }
        items, digests = self._items(block), {key: digest(content) for key, content in chunks.items()}
        # Packed now, because a merge may change the summary in place while the write waits.
        packed = self.step.pack_completion(self.epoch, {"items": items, "digests": digests, "summary": summary})

        def save() -> None:
            self._check_token()
            self.step.folder.write_all(chunks)
            self.step.folder.write(self.step.completion_key(self.blocks.dim, block), packed)

        return BlockResult(summary, pending_write=self.step.folder.write_behind(save)), arrays

    def _decode(self, block: int, chunks: dict[str, bytes]) -> Arrays:
        rows, arrays = len(self.blocks.items(block)), {}
        for name, kept in self.blocks.kept.items():
            shape = self.blocks.shape(name, self.blocks.length)
            arrays[name] = decode_chunk(chunks[self._chunk_key(name, block)], shape, kept.dtype)[:rows]
        return arrays

    def _check_token(self) -> None:
        """Raise if the run has ended. Dask cannot stop a running task, so it must stop itself before it writes."""
        if self.step.folder.is_remote:
            _check_token_cached(self.step.folder, self.token, time.monotonic() // _TRUST_TOKEN_S)
        else:
            _check_token(self.step.folder, self.token)

    def _items(self, block: int) -> list[int]:
        """Return what identifies a block's items in its completion record."""
        items = self.blocks.items(block)
        return [items.start, items.stop, *self.blocks.labels[items.start : items.stop]]

    def _chunk_key(self, name: str, block: int) -> str:
        return f"{self.step.name}/{name}/{chunk_name(len(self.blocks.dims(name)), block)}"


def _check_token(folder: Files, token: str) -> None:
    """Raise ClusterError, with the likely cause, unless the store that this worker sees holds the run's token."""
    try:
        if folder.read(TOKEN) == token.encode():
            return
        if folder.exists(METADATA_DIR):
            raise ClusterError(f"The store that a worker sees at {folder.root} does not belong to this run.")
        why = "there is no store there"
    except OSError as error:
        why = error.strerror or str(error)
    advice = "Give the workers the same credentials and endpoint as the driver"
    if not folder.is_remote:
        advice = "Keep the store on a file system that all share, or in object storage"
    raise ClusterError(f"A worker on {socket.gethostname()} cannot see {folder.root}: {why}. {advice}.")


@lru_cache(maxsize=8)
def _check_token_cached(folder: Files, token: str, _moment: float) -> None:
    """Check the token once for each value of `_moment`."""
    _check_token(folder, token)


class Stopped(Exception):
    """The run was stopped from another thread."""


@dataclass(frozen=True)
class RunContext:
    """The workers, the log and the stop signal that all the steps of one run share."""

    pool: WorkerPool
    progress: Run
    stop: threading.Event = field(default_factory=threading.Event)


class WorkOnCluster:
    """This `Work` runs one step on the cluster, and reuses whatever the store holds for the step's `epoch`.

    `meters` counts, for each unit of work, how many items were computed and how many were reused.
    """

    def __init__(self, run: RunContext, step: StoredStep, epoch: str) -> None:
        self._run, self._step, self._epoch = run, step, epoch
        self._rescans = self._batches = 0
        self._save_due = 0.0
        self._throughputs: dict[str, Throughput] = defaultdict(Throughput)
        self._writes: deque[Future[None]] = deque()
        self._parts: dict[str, _PartWork] = {}
        self.meters: dict[str, ProgressMeter] = {}

    @cached_property
    def _limits(self) -> dict[str, int]:
        """For each dimension, the block number from which on the store holds nothing."""
        return self._step.completion_limits()

    @cached_property
    def _stored_batches(self) -> Iterator[Completion | None]:
        """The completion records of earlier runs' batches, in the order in which `map` needs them."""
        read = partial(self._step.read_completion, _BATCH, epoch=self._epoch)
        return self._step.folder.read_ahead(read, range(self._limits.get(_BATCH, 0)))

    def reduce(self, blocks: Blocks[R]) -> R:
        meter = ProgressMeter(self._step.name, "gathering" if self._parts else "computing", blocks.dim, blocks.count)
        stored = replace(self._stored(blocks), stored_limit=(limit := self._limits.get(blocks.dim, 0)))
        summary = self._run_blocks(blocks, stored.produce, blocks.statistic.merge, meter)
        self._limits[blocks.dim] = max(limit, len(blocks))
        if not self._parts:
            total = self._total(blocks.dim)
            total.fresh = min(total.fresh + meter.fresh, blocks.count)  # a later round reuses the earlier ones
            total.reused = blocks.count - total.fresh
        return blocks.statistic.finish(summary)

    def rescan(self, blocks: Blocks[object], statistic: Statistic[T]) -> T:
        self._rescans += 1
        meter = ProgressMeter(self._step.name, f"pass {self._rescans + 1}", blocks.dim, blocks.count)
        compute = partial(self._stored(blocks).rescan, statistic)
        return statistic.finish(self._run_blocks(blocks, compute, statistic.merge, meter))

    def map(self, batch: TaskBatch) -> BlockSummary:
        number, count, items_digest = self._batches, len(batch.items), digest(pack(list(batch.items)))
        self._batches += 1
        total = self._total(batch.unit)
        completion = next(self._stored_batches, None)
        if completion and completion["items"] == items_digest:
            total.reused += count
            return completion["summary"]
        meter = ProgressMeter(self._step.name, "computing", batch.unit, count)
        throughput = self._throughputs[batch.unit]

        def report(update: ProgressUpdate) -> None:
            state = meter.add(len(update.fresh), 0, update.cores)
            if batch.status:
                state = replace(state, done=round(1000 * batch.fraction), total=1000, rate=None, status=batch.status)
            # The length of a search is unknown, so assume that it goes on for as long as it has run.
            self._report(state, min(count, max(update.seconds_left, throughput.seconds_spent) / WORK_PER_CORE_S))

        # Neighbouring items cost about the same. Bit-reversed order gives each task an even mix of cheap and dear.
        order = sorted(range(count), key=lambda item: f"{item:032b}"[::-1])
        compute = partial(_apply_to_items, batch.function, [batch.items[item] for item in order])
        found = fan_out(self._run.pool.client, count, compute, operator.add, report, throughput)
        combined = batch.combine([found[place] for place in np.argsort(order)])
        packed = self._step.pack_completion(self._epoch, {"items": items_digest, "summary": combined})
        self._write_behind(partial(self._step.folder.write, self._step.completion_key(_BATCH, number), packed))
        total.fresh += count
        return unpack(packed)["summary"]

    def reader(self, blocks: Blocks[object]) -> Callable[[range], Arrays]:
        return partial(_read_rows, self._stored(blocks))

    def run_parts(self, parts: Mapping[str, Callable[[Work], T]]) -> list[T]:
        for name in parts.keys() - self._parts.keys():
            self._parts[name] = _PartWork(self._run, self._step.part(name), parts_epoch(self._epoch))
        works = [self._parts[name] for name in parts]
        with ThreadPoolExecutor(_PARTS_AT_ONCE, thread_name_prefix="dstoch-part") as threads:
            futures = [threads.submit(work.run_part, part) for work, part in zip(works, parts.values(), strict=True)]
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
            total = self._total(unit)
            total.fresh, total.reused = total.fresh + meter.fresh, total.reused + meter.reused
        return [future.result() for future in futures]

    def _report_parts(self, works: Sequence["_PartWork"], finished: int) -> None:
        """Report the parts' mean progress as the step's."""
        share = round(1000 * sum(work.share for work in works) / len(works))
        cores = min((work.cores for work in works if work.cores is not None and work.share < 1), default=1)
        status = f"{finished:,} of {format_count(len(works), 'point')}"
        state = StepProgress(self._step.name, "computing", "point", share, 1000, None, cores, status)
        self._report(state, sum(work.cores_wanted for work in works))

    def count_damaged(self, blocks: Blocks[object]) -> int:
        """Return how many blocks have a chunk that is missing or differs from what was written."""
        meter = ProgressMeter(self._step.name, "checking", blocks.dim, blocks.count)
        try:
            return int(self._run_blocks(blocks, self._stored(blocks).count_damaged, operator.add, meter))
        finally:
            self._run.pool.cores_wanted.pop(self._step.name, None)

    def finish(self) -> None:
        """Wait for pending writes, and check that this run still holds the store. The step may then be published."""
        self._run.pool.cores_wanted.pop(self._step.name, None)
        while self._writes:
            self._writes.popleft().result()
        if not self._run.progress.holds_the_store():
            raise StoreError("Another run has taken over the store, after this one's lock had lapsed.")

    def _total(self, unit: str) -> ProgressMeter:
        return self.meters.setdefault(unit, ProgressMeter(self._step.name, "computing", unit, 0))

    def _stored(self, blocks: Blocks[object]) -> StoredBlocks:
        return StoredBlocks(self._step, blocks, self._epoch, self._run.progress.token)

    def _run_blocks(
        self, blocks: Blocks[object], compute: BlockFunction, merge: Merge, meter: ProgressMeter
    ) -> BlockSummary:
        """Apply `compute` to all the blocks on the cluster, report progress, and return the merged summary."""

        def report(update: ProgressUpdate) -> None:
            fresh = sum(len(blocks.items(block)) for block in update.fresh)
            reused = sum(len(blocks.items(block)) for block in update.reused)
            cores_wanted = min(update.blocks_left, update.seconds_left / WORK_PER_CORE_S)
            self._report(meter.add(fresh, reused, update.cores), cores_wanted)

        self._save_due = 0.0
        return fan_out(self._run.pool.client, len(blocks), compute, merge, report)

    def _report(self, state: StepProgress, cores_wanted: float) -> None:
        """Pass progress on, and save it now and then for `status`. Raise if the run must stop."""
        if self._run.stop.is_set():
            raise Stopped
        self._run.progress.raise_if_aborted()
        self._run.pool.cores_wanted[self._step.name] = cores_wanted
        self._run.progress.update(state)
        if time.monotonic() >= self._save_due:
            self._write_behind(partial(self._step.save_progress, state))
            pause = _SAVE_PROGRESS_REMOTE_S if self._step.folder.is_remote else _SAVE_PROGRESS_S
            self._save_due = time.monotonic() + pause

    def _write_behind(self, write: Callable[[], None]) -> None:
        """Start a write without waiting for it, unless too many are pending."""
        while self._writes and (self._writes[0].done() or len(self._writes) >= _MAX_WRITES_BEHIND):
            self._writes.popleft().result()
        if started := self._step.folder.write_behind(write):
            self._writes.append(started)


class _PartWork(WorkOnCluster):
    """The `Work` of one part of a step. It only records its progress, which the step reports for all parts."""

    share, cores_wanted, abandoned = 0.0, 0.0, False
    cores: int | None = None

    def run_part(self, part: Callable[[Work], T]) -> T:
        self.share = 0.0
        result = part(self)
        while self._writes:
            self._writes.popleft().result()
        self.share, self.cores_wanted = 1.0, 0.0
        return result

    def _report(self, state: StepProgress, cores_wanted: float) -> None:
        if self.abandoned or self._run.stop.is_set():
            raise Stopped
        self.share = max(self.share, min(state.done / max(state.total, 1), 0.99))
        self.cores, self.cores_wanted = state.cores, cores_wanted


def _read_rows(stored: StoredBlocks, items: range) -> Arrays:
    """Read a range of rows of every kept variable from the stored blocks that cover it."""
    length = stored.blocks.length
    covering, skipped = range(items.start // length, (items.stop - 1) // length + 1), items.start % length
    blocks = [result.summary for result in stored.rescan(Statistic(dict, operator.or_, dict), covering)]
    return {
        name: np.concatenate([block[name] for block in blocks])[skipped : skipped + len(items)].copy()
        for name in stored.blocks.kept
    }


def _apply_to_items(function: Callable[[T], BlockSummary], items: Sequence[T], numbers: range) -> Iterator[BlockResult]:
    return (BlockResult([function(items[number])]) for number in numbers)
