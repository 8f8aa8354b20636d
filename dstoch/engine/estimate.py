"""This module estimates the time and storage that a step needs, from a short trial."""

import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from dstoch.core.statistic import BlockSummary, Statistic
from dstoch.core.wording import format_count
from dstoch.engine.blocks import Arrays, Blocks, R, T, TaskBatch
from dstoch.engine.encoding import encode_chunk, pack

_TRIAL_S = 0.1
_PARTS_TRIED = 4


@dataclass
class CostEstimate:
    """The estimated cost of one kind of work. `work` describes it for the user, such as "1,000 paths in 4 blocks"."""

    work: str
    core_seconds: float
    stored_bytes: float


class TrialWork:
    """This `Work` times a small sample of each computation, and scales up the cost into `estimates`.

    The statistics that it returns have the right form, but their values mean nothing.
    """

    def __init__(self) -> None:
        self.estimates: dict[str, CostEstimate] = {}
        self._samples: dict[str, Arrays] = {}
        self._items: Counter[str] = Counter()

    def reduce(self, blocks: Blocks[R]) -> R:
        """Time a growing part of the middle block, until it takes long enough to measure."""
        items, rows = blocks.items((len(blocks) - 1) // 2), 2
        blocks.compute(items[:1])  # compiles
        while True:
            started = time.perf_counter()
            arrays = blocks.compute(items[:rows])
            summary = blocks.statistic.summarise(arrays)
            chunks = [encode_chunk(np.asarray(arrays[name], kept.dtype)) for name, kept in blocks.kept.items()]
            seconds = time.perf_counter() - started
            if seconds >= _TRIAL_S or rows >= len(items):
                break
            rows *= 4
        scale = blocks.count / len(items[:rows])
        stored = sum(map(len, chunks)) * scale + len(pack(summary)) * len(blocks)
        work = f"{format_count(blocks.count, blocks.dim)} in {format_count(len(blocks), 'block')}"
        self.estimates[blocks.dim] = CostEstimate(work, seconds * scale, stored)
        self._samples[blocks.dim] = arrays
        return blocks.statistic.finish(summary)

    def rescan(self, blocks: Blocks[object], statistic: Statistic[T]) -> T:
        """Time the statistic on one block, filled by repeating the rows that `reduce` computed."""
        rows, sample = len(blocks.items(0)), self._samples[blocks.dim]
        whole_block = {name: np.resize(sample[name], blocks.shape(name, rows)) for name in blocks.kept}
        started = time.perf_counter()
        summary = statistic.summarise(whole_block)
        self.estimates[blocks.dim].core_seconds += (time.perf_counter() - started) * blocks.count / rows
        return statistic.finish(summary)

    def reader(self, blocks: Blocks[object]) -> Callable[[range], Arrays]:
        return blocks.compute

    def run_parts(self, parts: Mapping[str, Callable[["TrialWork"], T]]) -> list[T]:
        """Try a few parts, evenly spaced from the first to the last, and return only their results."""
        functions, results = list(parts.values()), []
        tried = np.unique(np.linspace(0, len(parts) - 1, _PARTS_TRIED).round().astype(int))
        for number in tried.tolist():
            results.append(functions[number](trial := TrialWork()))
            for unit, cost in trial.estimates.items():
                work = f"{format_count(len(parts), 'point')} of {cost.work}"
                total = self.estimates.setdefault(unit, CostEstimate(work, 0, 0))
                if total.work != work:
                    total.work = f"{format_count(len(parts), 'point')} of different sizes"
                total.core_seconds += cost.core_seconds * len(parts) / len(tried)
                total.stored_bytes += cost.stored_bytes * len(parts) / len(tried)
        return results

    def map(self, batch: TaskBatch, repeats: int = 1) -> BlockSummary:
        """Time the first item, and use its result for all. The batch's cost is counted `repeats` times."""
        for _ in range(1 if batch.unit in self._items else 2):  # the first call compiles
            started = time.perf_counter()
            result = batch.function(batch.items[0])
            seconds = time.perf_counter() - started
        combined = batch.combine([result] * len(batch.items))
        self._items[batch.unit] += len(batch.items) * repeats
        cost = self.estimates.setdefault(batch.unit, CostEstimate("", 0.0, 0.0))
        cost.work = format_count(self._items[batch.unit], batch.unit)
        cost.core_seconds += seconds * len(batch.items) * repeats
        cost.stored_bytes += len(pack(combined)) * repeats
        return combined
