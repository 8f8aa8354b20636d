"""How a step describes its work to the engine, and the engine that needs neither cluster nor store."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dstoch.core.statistic import BlockSummary, MergeTree, Statistic, combine_statistics
from dstoch.engine.encoding import pack, unpack

R = TypeVar("R", covariant=True)
T = TypeVar("T")
Arrays = Mapping[str, NDArray[Any]]

NO_STATISTIC = combine_statistics({})


@dataclass(frozen=True)
class KeptVariable:
    """A variable that the blocks fill. `sizes` are its dimensions after the one that the blocks divide."""

    sizes: Mapping[str, int]
    attrs: Mapping[str, object]
    dtype: str = "float64"


@dataclass(frozen=True)
class Blocks(Generic[R]):
    """`count` independent items along the dimension `dim`, in blocks of `length`.

    `compute` is pure: it maps item numbers to arrays, which `statistic` reduces. Those named in `kept` have a row for
    each item, and become variables of the result.
    `length` must not depend on `count` or on the cluster.
    """

    dim: str
    count: int
    length: int
    compute: Callable[[range], Arrays]
    statistic: Statistic[R]
    kept: Mapping[str, KeptVariable] = field(default_factory=dict)
    labels: Sequence[int] = ()  # what each item stands for, where its number does not tell

    def __len__(self) -> int:
        return -(-self.count // self.length)

    def items(self, block: int) -> range:
        return range(block * self.length, min((block + 1) * self.length, self.count))

    def dims(self, name: str) -> tuple[str, ...]:
        return (self.dim, *self.kept[name].sizes)

    def shape(self, name: str, rows: int) -> tuple[int, ...]:
        return (rows, *self.kept[name].sizes.values())


@dataclass(frozen=True)
class TaskBatch:
    """Pure tasks whose small results come back together: one round of a search, or one task a start or a log.

    Items and the combined result are dicts and lists of numbers, text and arrays, so that a store holds them. A wave
    is known by its place in the step's sequence of waves and by its items, so they must say all that varies.
    """

    unit: str  # what an item is, such as "start"
    function: Callable[[Any], BlockSummary]
    items: Sequence[object]
    combine: Callable[[list[BlockSummary]], BlockSummary] = list
    status: str = ""  # shown in place of a count of items
    fraction: float = 0.0  # of the step that is done, where there is a status


class Work(Protocol):
    """What a step can ask for. Every implementation gives the same bits."""

    def reduce(self, blocks: Blocks[R]) -> R:
        """Compute the blocks, keep their variables, and return their statistic."""

    def rescan(self, blocks: Blocks[object], statistic: Statistic[T]) -> T:
        """Return another statistic of the kept variables of blocks that have been reduced."""

    def map(self, wave: TaskBatch) -> BlockSummary:
        """Return the combined results of a wave. A resumed step gets them from the store, and so replays its search."""

    def run_parts(self, parts: Mapping[str, Callable[["Work"], T]]) -> list[T]:
        """Give each part a `Work` of its own. What it stores is known by the part's name, and is not in the result."""

    def reader(self, blocks: Blocks[object]) -> Callable[[range], Arrays]:
        """Return a function with which a task gets any rows of the kept variables of blocks that have been reduced."""


class WorkInMemory:
    """Does the work here and now, for the steps' plain functions."""

    def __init__(self) -> None:
        self.variables: dict[str, xr.Variable] = {}

    def reduce(self, blocks: Blocks[R]) -> R:
        kept = {name: np.empty(blocks.shape(name, blocks.count), spec.dtype) for name, spec in blocks.kept.items()}

        def compute(items: range) -> Arrays:
            arrays = blocks.compute(items)
            for name, whole in kept.items():
                whole[items.start : items.stop] = arrays[name]
            return arrays

        result = _fold(blocks, compute, blocks.statistic)
        for name, whole in kept.items():
            self.variables[name] = xr.Variable(blocks.dims(name), whole, dict(blocks.kept[name].attrs))
        return result

    def rescan(self, blocks: Blocks[object], statistic: Statistic[T]) -> T:
        return _fold(blocks, self.reader(blocks), statistic)

    def reader(self, blocks: Blocks[object]) -> Callable[[range], Arrays]:
        return lambda items: {name: self.variables[name].values[items.start : items.stop] for name in blocks.kept}

    def run_parts(self, parts: Mapping[str, Callable[[Work], T]]) -> list[T]:
        return [part(WorkInMemory()) for part in parts.values()]

    def map(self, wave: TaskBatch) -> BlockSummary:
        return unpack(pack(wave.combine([wave.function(item) for item in wave.items])))  # as a store returns it


def _fold(blocks: Blocks[object], arrays_of: Callable[[range], Arrays], statistic: Statistic[T]) -> T:
    tree = MergeTree(statistic.merge)
    for block in range(len(blocks)):
        tree.add(block, statistic.summarise(arrays_of(blocks.items(block))))
    return statistic.finish(tree.total())
