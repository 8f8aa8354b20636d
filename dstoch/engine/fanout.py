"""This module computes blocks on a Dask cluster, a bounded number at a time, and merges their summaries."""

import asyncio
import math
import pickle
import queue
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent import futures
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import cloudpickle
from distributed import Client, Future, KilledWorker, Status, get_worker, secede

from dstoch.core.errors import ClusterError, DstochError
from dstoch.core.statistic import BlockSummary, MergeTree
from dstoch.engine import cluster  # noqa: F401 - so that every worker gets its TLS guard with its first task
from dstoch.engine.release import release

TASK_S, SETTLED_TASK_S = 0.4, 1.6  # a task's target duration on few cores: at first, and in a long run
DISPATCH_S = 0.004  # about what a task costs the driver or the scheduler, which each have one thread
TASKS_PER_CORE = 2
MAX_LOSSES = 3  # how often Dask may give up on one block, which it does after four dead workers
_BUSY_SHARE = 0.2  # the most of the driver's time that dispatching tasks may take
_MAX_GROWTH = 8  # a task is at most this many times the largest that has been timed
_RETRY_PAUSE_S = 2.0  # the pause after a lost task, in which the scheduler learns of all the dead workers
_POLL_S = 0.1
_RECOUNT_CORES_S = 1.0
_SUBMITS_PER_TURN = 16  # so that on a large cluster the first timings can size the remaining tasks
_LOST_SCHEDULER = "The Dask scheduler was lost or cancelled the work. Finished blocks are kept: run again to resume."


@dataclass
class Throughput:
    """The measured speed of the work and the size of the cluster.

    An iterative search carries it from one batch to the next, as each is too short to measure it again.
    """

    largest_task: int = 0  # the most blocks that a timed task had
    cores: int = 0
    counted_at: float = -math.inf
    seconds_per_block: float = 0.0
    seconds_spent: float = 0.0

    @property
    def task_s(self) -> float:
        """The target duration of a task.

        It grows as the run goes on, so that dispatch costs little, and with the cluster, so that the driver keeps up.
        """
        settled = min(self.seconds_spent / max(self.cores, 1) / 4, SETTLED_TASK_S)
        return max(TASK_S, settled, self.cores * DISPATCH_S / _BUSY_SHARE)

    @property
    def longest_task_s(self) -> float:
        """The time after which a task stops, and hands back its remaining blocks."""
        return 4 * self.task_s


class TaskSizer:
    """The blocks that no task has yet, handed out as one range for each task. It is false once none is left.

    A task is sized by how long the last one took. Timing never changes a result.
    """

    def __init__(self, blocks: int, throughput: Throughput) -> None:
        self._waiting = [range(blocks)]
        self._throughput, self._losses = throughput, Counter[int]()
        self.unfinished = self._unassigned = blocks
        # A search's short batch is cut into one task per core: more tasks would cost more than they save by balancing.
        self._min_size = -(-blocks // throughput.cores) if throughput.cores else 1

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def next_task(self) -> range:
        """Return the blocks of the next task."""
        blocks, size = self._waiting.pop(), self._size()
        if size < len(blocks) and size != self._min_size:
            # End at a multiple of a power of two, so that the worker can merge its summaries into one or two.
            size -= (blocks.start + size) % (1 << (size.bit_length() - 1))
        self._unassigned -= len(blocks)
        self._requeue(blocks[size:])
        return blocks[:size]

    def _size(self) -> int:
        """Return how many blocks the next task should have."""
        throughput = self._throughput
        if not throughput.largest_task:
            return 1
        fair_share = self._unassigned // (TASKS_PER_CORE * max(throughput.cores, 1))  # so that cores finish together
        # If each task is shorter than the last by one dispatch time, all end together. Smaller ones would idle cores.
        worth_sending = math.isqrt(int(2 * self._unassigned * DISPATCH_S / throughput.seconds_per_block))
        usual = min(_MAX_GROWTH * throughput.largest_task, round(throughput.task_s / throughput.seconds_per_block))
        return max(1, min(usual, max(self._min_size, fair_share, worth_sending)))

    def record(self, done: int, seconds: float, left: range) -> None:
        """Record that a task did `done` blocks in `seconds`, and queue again those that it `left` undone."""
        self._throughput.largest_task = max(self._throughput.largest_task, done)
        self._throughput.seconds_per_block = max(seconds, 1e-6) / done
        self._throughput.seconds_spent += seconds
        self.unfinished -= done
        self._requeue(left)

    def retry(self, blocks: range) -> None:
        """Queue again a task that Dask has given up on, or raise ClusterError if that keeps happening.

        Dask blames a task for the deaths of its workers. But when a batch job ends, an innocent task can pass from one
        dead worker to the next before the scheduler has heard of them all.
        """
        self._losses[blocks.start] += 1
        if self._losses[blocks.start] >= MAX_LOSSES:
            raise ClusterError(
                "Workers died again and again on the same task, most often for want of memory or of walltime. "
                "Finished blocks are kept: run again with more of those, or with fewer workers."
            )
        self._requeue(blocks)

    def _requeue(self, blocks: range) -> None:
        if blocks:
            self._waiting.append(blocks)
            self._unassigned += len(blocks)


class BlockResult(NamedTuple):
    """One block's summary, and whether it came from the store."""

    summary: BlockSummary
    reused: bool = False
    pending_write: futures.Future[None] | None = None  # the block's write, if it has not finished


BlockFunction = Callable[[range], Iterable[BlockResult]]  # yields one result a block, and may be stopped early
Merge = Callable[[BlockSummary, BlockSummary], BlockSummary]


class ProgressUpdate(NamedTuple):
    """The blocks finished since the last update, if any, and the work that is left."""

    fresh: list[int]
    reused: list[int]
    cores: int
    blocks_left: int
    seconds_left: float  # on one core


class _Outcome(NamedTuple):
    """What a task sends back: its partly merged summaries, the blocks that it did, and those that it left undone."""

    nodes: dict[tuple[int, int], BlockSummary]
    fresh: list[int]
    reused: list[int]
    left: range
    seconds: float


_Reply = _Outcome | DstochError | OSError | str  # text says that the worker has another release


def _run_task(compute: BlockFunction, merge: Merge, blocks: range, longest_s: float) -> _Reply:
    """Compute a range of blocks on a worker. Stop early after `longest_s` seconds."""
    tree, started, writes = MergeTree(merge), time.perf_counter(), []
    fresh, reused = list[int](), list[int]()
    try:
        for block, result in zip(blocks, compute(blocks), strict=True):
            tree.add(block, result.summary)
            (reused if result.reused else fresh).append(block)
            writes.append(result.pending_write)
            if time.perf_counter() - started > longest_s:
                break
        seconds = time.perf_counter() - started
        # A worker that is closing holds the lock that `secede` needs, while it waits 30 s for this very task.
        if any(writes) and get_worker().status is Status.running:
            secede()  # the core goes to the next task while the last writes arrive
        for write in filter(None, writes):
            write.result()
    except (DstochError, OSError) as error:
        return error  # raised here, it would put a traceback in the worker's log
    return _Outcome(tree.nodes, fresh, reused, blocks[len(fresh) + len(reused) :], seconds)


# A worker checks its release before it unpickles a task. The check is sent as source text, because a worker with
# another dstoch, or none, could not unpickle a function by name, and another Python would crash on its bytecode.
_RELEASE_CHECK = """
import pickle, platform
try:
    from dstoch.engine.release import release
    found = release()
except ImportError as error:
    found = f"no dstoch that can do this work ({error})"
if found == expected:
    reply = pickle.loads(task)(blocks, longest_s)
else:
    reply = f"A worker on {platform.node()} has {found}, but the driver has {expected}."
"""


def fan_out(
    client: Client,
    blocks: int,
    compute: BlockFunction,
    merge: Merge,
    report: Callable[[ProgressUpdate], None],
    throughput: Throughput | None = None,
) -> BlockSummary:
    """Apply `compute` to the blocks numbered 0 to `blocks` - 1, and return their merged summary.

    `report` is called several times a second, and an exception from it stops the work. A `throughput` from an earlier
    call sizes the first tasks, and is updated in place.
    """
    throughput = throughput or Throughput()
    tree, sizer = MergeTree(merge), TaskSizer(blocks, throughput)
    in_flight: dict[Future[_Reply], range] = {}
    finished: queue.SimpleQueue[Future[_Reply]] = queue.SimpleQueue()
    task = pickle_for_sending(partial(_run_task, compute, merge))
    last_reply_at, pause_ends = time.monotonic(), -math.inf

    def progress(fresh: list[int], reused: list[int]) -> ProgressUpdate:
        # A long silence shows that blocks are slow, even before one has finished.
        overdue_s = time.monotonic() - last_reply_at - throughput.longest_task_s
        seconds_per_block = max(throughput.seconds_per_block, overdue_s)
        return ProgressUpdate(fresh, reused, throughput.cores, sizer.unfinished, sizer.unfinished * seconds_per_block)

    def recount() -> None:
        if time.monotonic() - throughput.counted_at >= _RECOUNT_CORES_S:
            throughput.cores, throughput.counted_at = _count_cores(client), time.monotonic()

    def idle() -> None:
        nonlocal last_reply_at
        recount()
        last_reply_at = last_reply_at if throughput.cores else time.monotonic()
        report(progress([], []))

    try:
        while sizer or in_flight:
            recount()
            # Tasks are submitted even while there is no worker: they are what makes an adaptive cluster grow.
            room = TASKS_PER_CORE * max(throughput.cores, 1) - len(in_flight) if time.monotonic() >= pause_ends else 0
            for _ in range(min(room, _SUBMITS_PER_TURN)):
                if not sizer:
                    break
                future = _submit(client, task, task_blocks := sizer.next_task(), throughput.longest_task_s)
                in_flight[future] = task_blocks
                future.add_done_callback(finished.put)
            try:
                future = finished.get(timeout=0 if sizer and room > _SUBMITS_PER_TURN else _POLL_S)
            except queue.Empty:
                idle()
                continue
            outcome, last_reply_at = _collect(future, idle), time.monotonic()
            task_blocks = in_flight.pop(future)
            future.release()  # a future that is held runs again when its worker dies
            if outcome is None:
                sizer.retry(task_blocks)
                last_reply_at = pause_ends = time.monotonic() + _RETRY_PAUSE_S
                continue
            sizer.record(len(outcome.fresh) + len(outcome.reused), outcome.seconds, outcome.left)
            for (first, size), summary in outcome.nodes.items():
                tree.add(first, summary, size)
            report(progress(outcome.fresh, outcome.reused))
    finally:
        for future in in_flight:
            future.release()
    return tree.total()


def pickle_for_sending(value: object) -> bytes:
    """Pickle validated steps, or work made of them, for another process.

    Like Dask, this refers to functions by name where the receiver can import them, and otherwise sends their code.
    """
    with suppress(pickle.PicklingError, AttributeError, TypeError):
        if b"__main__" not in (by_name := pickle.dumps(value, pickle.HIGHEST_PROTOCOL)):
            return by_name
    return bytes(cloudpickle.dumps(value))


def _submit(client: Client, task: bytes, blocks: range, longest_s: float) -> "Future[_Reply]":
    """Submit one task, wrapped in the check of the worker's release."""
    names = {"check": _RELEASE_CHECK, "expected": release(), "task": task, "blocks": blocks, "longest_s": longest_s}
    checked_task = partial(eval, "exec(check) or reply", names)
    try:
        future: Future[_Reply] = client.submit(checked_task, key=f"dstoch-{uuid.uuid4().hex}")
    except Exception as error:
        if client.status == "running":
            raise
        raise ClusterError(_LOST_SCHEDULER) from error
    return future


def _count_cores(client: Client) -> int:
    try:
        return int(sum(client.nthreads().values()))
    except (OSError, AttributeError, RuntimeError) as error:  # a client that has closed itself raises the last two
        raise ClusterError(_LOST_SCHEDULER) from error


def _collect(future: "Future[_Reply]", idle: Callable[[], None]) -> _Outcome | None:
    """Return a finished task's outcome, or None if it was lost with its workers. Call `idle` while waiting."""
    # If the worker has died since, Dask waits for another to do the task again, and there may never be one.
    fetched = asyncio.run_coroutine_threadsafe(asyncio.wait_for(future, None), future.client.loop.asyncio_loop)
    while not futures.wait([fetched], _POLL_S).done:
        idle()
    try:
        outcome: _Reply = fetched.result()
    except KilledWorker:
        return None
    except ModuleNotFoundError as error:
        raise ClusterError(f"A worker cannot run the work: {error}. Install that module on the cluster.") from error
    except (futures.CancelledError, OSError) as error:
        raise ClusterError(_LOST_SCHEDULER) from error
    if isinstance(outcome, str):
        raise ClusterError(f"{outcome} Install the same dstoch on both, and start the workers again.")
    if isinstance(outcome, Exception):
        raise outcome
    return outcome
