"""Visit every block on a Dask cluster, with a bounded number of tasks in flight, and merge the summaries."""

import asyncio
import math
import queue
import time
import uuid
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, wait
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from distributed import Client, Future, KilledWorker, Status, get_worker, secede

from dstoch.core.errors import ClusterError, DstochError
from dstoch.core.statistic import BlockSummary, MergeTree
from dstoch.engine.pickling import pickle_without_secrets
from dstoch.engine.release import release
from dstoch.engine.stored_blocks import BlockResult
from dstoch.engine.task_sizing import TASKS_PER_CORE, TaskSizer, Throughput
from dstoch.engine.tls import isolate_broken_connections

isolate_broken_connections()  # here, because every worker imports this with its first task

_LULL_S = 2.0
_POLL_S = 0.1
_RECOUNT_CORES_S = 1.0
_SENT_A_TURN = 16  # so that a large cluster's first answers size the tasks of the rest

BlockFunction = Callable[[range], Iterable[BlockResult]]  # yields for each block in turn, and may be left early


class ProgressUpdate(NamedTuple):
    """Blocks that were just finished, if any. It is reported several times a second."""

    fresh: list[int]
    reused: list[int]
    cores: int
    blocks_left: int
    seconds_left: float  # on one core


class _Outcome(NamedTuple):
    nodes: dict[tuple[int, int], BlockSummary]
    fresh: list[int]
    reused: list[int]
    left: range
    seconds: float


_Reply = _Outcome | DstochError | OSError | str


@dataclass(frozen=True)
class _Task:
    visit: BlockFunction
    merge: Callable[[BlockSummary, BlockSummary], BlockSummary]

    def __call__(self, blocks: range, longest_s: float) -> _Reply:
        try:
            return self._visit(blocks, longest_s)
        except (DstochError, OSError) as error:
            return error  # raised here, it would put a traceback in the worker's log

    def _visit(self, blocks: range, longest_s: float) -> _Outcome:
        tree, started, writes = MergeTree(self.merge), time.perf_counter(), []
        fresh: list[int] = []
        reused: list[int] = []
        for block, visited in zip(blocks, self.visit(blocks), strict=True):
            tree.add(block, visited.summary)
            (reused if visited.reused else fresh).append(block)
            writes += [visited.saving] if visited.saving else []
            if time.perf_counter() - started > longest_s:
                break
        seconds = time.perf_counter() - started
        # A worker that is closing holds the lock that `secede` needs, while it waits 30 s for this very task.
        if writes and get_worker().status is Status.running:
            secede()  # the core goes to the next task while the last writes arrive
        for write in writes:
            write.result()
        return _Outcome(tree.nodes, fresh, reused, blocks[len(fresh) + len(reused) :], seconds)


# What a worker runs first. It travels as text, because a worker with another dstoch, or none, could not unpickle a
# function's name, and one with another Python would crash on its bytecode. This way each can say what it has.
_VETTING = """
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
    visit: BlockFunction,
    merge: Callable[[BlockSummary, BlockSummary], BlockSummary],
    report: Callable[[ProgressUpdate], None],
    throughput: Throughput | None = None,
) -> BlockSummary:
    """Return the merged summary of `blocks` blocks. An exception from `report` stops the work."""
    throughput = throughput or Throughput()
    tree, sizer = MergeTree(merge), TaskSizer(blocks, throughput)
    in_flight: dict[Future[_Reply], range] = {}
    finished: queue.SimpleQueue[Future[_Reply]] = queue.SimpleQueue()
    task, heard_at, lull_ends = pickle_without_secrets(_Task(visit, merge)), time.monotonic(), -math.inf

    def headway(fresh: list[int], reused: list[int]) -> ProgressUpdate:
        # A block that has run for long is known to be slow before it ends.
        seconds_per_block = max(throughput.seconds_per_block, time.monotonic() - heard_at - throughput.longest_task_s)
        return ProgressUpdate(fresh, reused, throughput.cores, sizer.unfinished, sizer.unfinished * seconds_per_block)

    def recount() -> None:
        if time.monotonic() - throughput.counted_at >= _RECOUNT_CORES_S:
            throughput.cores, throughput.counted_at = _count_cores(client), time.monotonic()

    def idle() -> None:
        nonlocal heard_at
        recount()
        heard_at = heard_at if throughput.cores else time.monotonic()
        report(headway([], []))

    try:
        while sizer or in_flight:
            recount()
            # Tasks are submitted even while there is no worker: they are what makes an adaptive cluster grow.
            room = TASKS_PER_CORE * max(throughput.cores, 1) - len(in_flight) if time.monotonic() >= lull_ends else 0
            for _ in range(min(room, _SENT_A_TURN)):
                if not sizer:
                    break
                future = _submit(client, task, dealt := sizer.next_task(), throughput.longest_task_s)
                in_flight[future] = dealt
                future.add_done_callback(finished.put)
            try:
                future = finished.get(timeout=0 if sizer and room > _SENT_A_TURN else _POLL_S)
            except queue.Empty:
                idle()
                continue
            outcome, heard_at = _collect(future, idle), time.monotonic()
            dealt = in_flight.pop(future)
            future.release()  # a future that is held runs again when its worker dies
            if outcome is None:
                sizer.retry(dealt)
                heard_at = lull_ends = time.monotonic() + _LULL_S  # until the dead workers are all known
                continue
            sizer.record(len(outcome.fresh) + len(outcome.reused), outcome.seconds, outcome.left)
            for (first, size), summary in outcome.nodes.items():
                tree.add(first, summary, size)
            report(headway(outcome.fresh, outcome.reused))
    finally:
        for future in in_flight:
            future.release()
    return tree.total()


def _submit(client: Client, task: bytes, blocks: range, longest_s: float) -> "Future[_Reply]":
    names = {"vetting": _VETTING, "expected": release(), "task": task, "blocks": blocks, "longest_s": longest_s}
    vetted = partial(eval, "exec(vetting) or reply", names)
    try:
        future: Future[_Reply] = client.submit(vetted, key=f"dstoch-{uuid.uuid4().hex}")
    except Exception as error:
        if client.status == "running":
            raise
        raise _lost_scheduler() from error
    return future


def _count_cores(client: Client) -> int:
    try:
        return int(sum(client.nthreads().values()))
    except (OSError, AttributeError, RuntimeError) as error:  # the last two from a client that has closed itself
        raise _lost_scheduler() from error


async def _fetch(future: "Future[_Reply]") -> _Reply:
    reply: _Reply = await future
    return reply


def _collect(future: "Future[_Reply]", idle: Callable[[], None]) -> _Outcome | None:
    """Return None for a task that was lost with its workers."""
    # If the worker has died since, Dask waits for another to do the task again, and there may never be one.
    fetched = asyncio.run_coroutine_threadsafe(_fetch(future), future.client.loop.asyncio_loop)
    while not wait([fetched], _POLL_S).done:
        idle()
    try:
        outcome = fetched.result()
    except KilledWorker:
        return None
    except ModuleNotFoundError as error:
        raise ClusterError(f"A worker cannot run the work: {error}. Install that module on the cluster.") from error
    except (CancelledError, OSError) as error:
        raise _lost_scheduler() from error
    if isinstance(outcome, str):
        raise ClusterError(f"{outcome} Install the same dstoch on both, and start the workers again.")
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def _lost_scheduler() -> ClusterError:
    return ClusterError(
        "The Dask scheduler was lost or cancelled the work. Finished blocks are kept: run again to resume."
    )
