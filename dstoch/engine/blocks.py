"""This module is the contract between a step and the engine.

A step describes its work as `Blocks` or as a `TaskBatch`, and hands it to a `Work`. `WorkInMemory` is the
implementation that needs neither cluster nor store, and `TrialWork` estimates time and storage from a short trial.
"""

import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dstoch.core.statistic import BlockSummary, MergeTree, Statistic, combine_statistics
from dstoch.core.wording import format_count
from dstoch.engine.encoding import encode_chunk, pack, unpack

R = TypeVar("R", covariant=True)
T = TypeVar("T")
Arrays = Mapping[str, NDArray[Any]]

NO_STATISTIC = combine_statistics({})
_TRIAL_S = 0.1
_PARTS_TRIED = 4


@dataclass(frozen=True)
class KeptVariable:
    """A result variable that is stored with one row for each item, such as each replication.

    `sizes` gives its dimensions after the first, along which the blocks divide it.
    """

    sizes: Mapping[str, int]
    attrs: Mapping[str, object]
    dtype: str = "float64"


@dataclass(frozen=True)
class Blocks(Generic[R]):
    """A computation over `count` independent items along the dimension `dim`, divided into blocks of `length` items.

    `compute` must be pure. It maps a range of item numbers to arrays, which `statistic` reduces. The arrays named in
    `kept` have a row for each item, and become variables of the result. `length` must not depend on `count` or on the
    cluster, or extending a run would change its bits.
    """

    dim: str
    count: int
    length: int
    compute: Callable[[range], Arrays]
    statistic: Statistic[R]
    kept: Mapping[str, KeptVariable] = field(default_factory=dict)
    labels: Sequence[int] = ()  # identifies each item, if its position does not; stored blocks must match it

    def __len__(self) -> int:
        return -(-self.count // self.length)

    def items(self, block: int) -> range:
        """Return the numbers of the items in one block."""
        return range(block * self.length, min((block + 1) * self.length, self.count))

    def dims(self, name: str) -> tuple[str, ...]:
        """Return the dimension names of a kept variable."""
        return (self.dim, *self.kept[name].sizes)

    def shape(self, name: str, rows: int) -> tuple[int, ...]:
        """Return the shape of `rows` rows of a kept variable."""
        return (rows, *self.kept[name].sizes.values())


@dataclass(frozen=True)
class TaskBatch:
    """A pure function to apply to each of a list of items, such as the starting points of a fit.

    The results are small, and `combine` joins them into one. The items and the combined result must be dicts and lists
    of numbers, text and arrays, so that a store can hold them. A stored batch is identified only by its position among
    the step's batches and by its items, so the items must include everything that varies.
    """

    unit: str  # what an item is, such as "start"
    function: Callable[[Any], BlockSummary]
    items: Sequence[object]
    combine: Callable[[list[BlockSummary]], BlockSummary] = list
    status: str = ""  # shown in place of a count of items
    fraction: float = 0.0  # of the step that is done, where there is a status


class Work(Protocol):
    """The operations that a step can ask of the engine. Every implementation gives the same bits."""

    def reduce(self, blocks: Blocks[R]) -> R:
        """Compute the blocks, store their kept variables, and return their statistic."""

    def rescan(self, blocks: Blocks[object], statistic: Statistic[T]) -> T:
        """Compute another statistic from the kept variables of blocks that `reduce` has already computed."""

    def map(self, batch: TaskBatch) -> BlockSummary:
        """Apply a batch's function to each item, and return the combined result.

        A resumed step gets finished batches from the store, so an iterative search replays up to where it stopped.
        """

    def run_parts(self, parts: Mapping[str, Callable[["Work"], T]]) -> list[T]:
        """Run independent parts of a step, such as the points of a sweep, and return their results in order.

        Each part gets its own `Work`. What it stores is filed under the part's name, and is not in the step's result.
        """

    def reader(self, blocks: Blocks[object]) -> Callable[[range], Arrays]:
        """Return a function with which a task can read any rows of the kept variables of already reduced blocks."""


class WorkInMemory:
    """This `Work` computes on the calling thread and keeps variables in memory, for the plain Python functions."""

    def __init__(self) -> None:
        self.variables: dict[str, xr.Variable] = {}

    def reduce(self, blocks: Blocks[R]) -> R:
        kept = {name: np.empty(blocks.shape(name, blocks.count), spec.dtype) for name, spec in blocks.kept.items()}

        def compute(items: range) -> Arrays:
            arrays = blocks.compute(items)
            for name, array in kept.items():
                array[items.start : items.stop] = arrays[name]
            return arrays

        result = _reduce_in_memory(blocks, compute, blocks.statistic)
        for name, array in kept.items():
            self.variables[name] = xr.Variable(blocks.dims(name), array, dict(blocks.kept[name].attrs))
        return result

    def rescan(self, blocks: Blocks[object], statistic: Statistic[T]) -> T:
        return _reduce_in_memory(blocks, self.reader(blocks), statistic)

    def reader(self, blocks: Blocks[object]) -> Callable[[range], Arrays]:
        return lambda items: {name: self.variables[name].values[items.start : items.stop] for name in blocks.kept}

    def run_parts(self, parts: Mapping[str, Callable[[Work], T]]) -> list[T]:
        return [part(WorkInMemory()) for part in parts.values()]

    def map(self, batch: TaskBatch) -> BlockSummary:
        return unpack(pack(batch.combine([batch.function(item) for item in batch.items])))  # as a store would


def _reduce_in_memory(blocks: Blocks[object], arrays_of: Callable[[range], Arrays], statistic: Statistic[T]) -> T:
    """Summarise each block, and merge the summaries in the same tree as a cluster does."""
    tree = MergeTree(statistic.merge)
    for block in range(len(blocks)):
        tree.add(block, statistic.summarise(arrays_of(blocks.items(block))))
    return statistic.finish(tree.total())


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
