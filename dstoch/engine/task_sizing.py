"""Cut blocks into tasks, sized by how long the latest took. Timing moves the cuts, never the result."""

import math
from collections import Counter
from dataclasses import dataclass

from dstoch.core.errors import ClusterError

TASK_S, SETTLED_TASK_S = 0.4, 1.6  # what a task aims at on a few cores: at first, and once a run is long
DISPATCH_S = 0.004  # about what a task costs the driver or the scheduler, which each have one thread
TASKS_PER_CORE = 2
MAX_LOSSES = 3  # times that Dask may give up on one block, after four dead workers each
_BUSY_SHARE = 0.2  # of the driver's time
_GROWTH = 8  # of a task over the largest that has been timed


@dataclass
class Throughput:
    """What one fan-out has learnt. A search hands it to its next, which is too short to learn it again."""

    largest_task: int = 0  # blocks in one task
    cores: int = 0
    counted_at: float = -math.inf
    seconds_per_block: float = 0.0
    seconds_spent: float = 0.0

    @property
    def task_s(self) -> float:
        """Tasks lengthen with the run, so that sending them costs little, and with the cluster, or it would wait."""
        settled = min(self.seconds_spent / max(self.cores, 1) / 4, SETTLED_TASK_S)
        return max(TASK_S, settled, self.cores * DISPATCH_S / _BUSY_SHARE)

    @property
    def longest_task_s(self) -> float:
        """After this a task hands back its remaining blocks."""
        return 4 * self.task_s


class TaskSizer:
    def __init__(self, blocks: int, throughput: Throughput) -> None:
        self._waiting = [range(blocks)]
        self._throughput, self._losses = throughput, Counter[int]()
        self.unfinished = self._undealt = blocks
        # A search's short wave is cut once, into a task a core: more tasks would cost more than they balance.
        self._least = -(-blocks // throughput.cores) if throughput.cores else 1

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def next_task(self) -> range:
        blocks, size = self._waiting.pop(), self._size()
        if size < len(blocks) and size != self._least:
            # Between multiples of a power of two, a task's summaries merge into one or two before they travel.
            size -= (blocks.start + size) % (1 << (size.bit_length() - 1))
        if blocks[size:]:
            self._waiting.append(blocks[size:])
        self._undealt -= len(blocks[:size])
        return blocks[:size]

    def _size(self) -> int:
        throughput = self._throughput
        if not throughput.largest_task:
            return 1
        fair_share = self._undealt // (TASKS_PER_CORE * max(throughput.cores, 1))  # so that all cores finish together
        # Tasks that shrink by the time that sending one takes end together. Smaller ones would wait for the driver.
        worth_sending = math.isqrt(int(2 * self._undealt * DISPATCH_S / throughput.seconds_per_block))
        usual = min(_GROWTH * throughput.largest_task, round(throughput.task_s / throughput.seconds_per_block))
        return max(1, min(usual, max(self._least, fair_share, worth_sending)))

    def record(self, done: int, seconds: float, left: range) -> None:
        self._throughput.largest_task = max(self._throughput.largest_task, done)
        self._throughput.seconds_per_block = max(seconds, 1e-6) / done
        self._throughput.seconds_spent += seconds
        self.unfinished -= done
        self._put_back(left)

    def retry(self, blocks: range) -> None:
        """Deal again what Dask has given up on.

        It blames a task for its workers' deaths. But when a job ends, a task passes from one dead worker to the next
        before the scheduler has heard of them all.
        """
        self._losses[blocks.start] += 1
        if self._losses[blocks.start] >= MAX_LOSSES:
            raise ClusterError(
                "Workers died again and again on the same task, most often for want of memory or of walltime. "
                "Finished blocks are kept: run again with more of those, or with fewer workers."
            )
        self._put_back(blocks)

    def _put_back(self, blocks: range) -> None:
        if blocks:
            self._waiting.append(blocks)
            self._undealt += len(blocks)
