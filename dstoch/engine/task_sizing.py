"""This module groups blocks into tasks, sized by how long the last task took. Timing never changes a result."""

import math
from collections import Counter
from dataclasses import dataclass

from dstoch.core.errors import ClusterError

TASK_S, SETTLED_TASK_S = 0.4, 1.6  # a task's target duration on few cores: at first, and in a long run
DISPATCH_S = 0.004  # about what a task costs the driver or the scheduler, which each have one thread
TASKS_PER_CORE = 2
MAX_LOSSES = 3  # how often Dask may give up on one block, which it does after four dead workers
_BUSY_SHARE = 0.2  # the most of the driver's time that dispatching tasks may take
_MAX_GROWTH = 8  # a task is at most this many times the largest that has been timed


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
    """This hands out the blocks as ranges, one for each task. It is true while some are still to be handed out.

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
        if blocks[size:]:
            self._waiting.append(blocks[size:])
        self._unassigned -= len(blocks[:size])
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
