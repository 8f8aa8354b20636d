"""Statistics are computed block by block, and the blocks' summaries are merged in a fixed tree."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, Generic, TypeVar

R = TypeVar("R", covariant=True)

# A summary is made of dicts, lists, numbers and arrays, so that a store holds it without pickling. Its layout is
# private to its statistic, and passes through the store untyped.
BlockSummary = Any


@dataclass(frozen=True)
class Statistic(Generic[R]):
    """A statistic is three functions that reduce blocks of replications to a result of type R.

    `summarise` takes one block, `merge` two neighbouring summaries in order, and `finish` the summary of all blocks.
    """

    summarise: Callable[[Any], BlockSummary]
    merge: Callable[[BlockSummary, BlockSummary], BlockSummary]
    finish: Callable[[BlockSummary], R]

    def of(self, select: Callable[[Any], object]) -> "Statistic[R]":
        """Return this statistic of `select(block)`."""
        return Statistic(partial(_compose, self.summarise, select), self.merge, self.finish)

    def __call__(self, sample: object) -> R:
        """Compute the statistic of a sample that is all in memory."""
        return self.finish(self.summarise(sample))


def combine_statistics(parts: Mapping[str, Statistic[object]]) -> Statistic[dict[str, Any]]:
    """Compute several statistics of the same blocks in one pass."""
    return Statistic(partial(_summarise_all, parts), partial(_merge_all, parts), partial(_finish_all, parts))


def _compose(outer: Callable[[object], R], inner: Callable[[object], object], block: object) -> R:
    return outer(inner(block))


def _summarise_all(parts: Mapping[str, Statistic[object]], block: object) -> BlockSummary:
    return {name: part.summarise(block) for name, part in parts.items()}


def _merge_all(parts: Mapping[str, Statistic[object]], left: BlockSummary, right: BlockSummary) -> BlockSummary:
    return {name: part.merge(left[name], right[name]) for name, part in parts.items()}


def _finish_all(parts: Mapping[str, Statistic[object]], summary: BlockSummary) -> dict[str, object]:
    return {name: part.finish(summary[name]) for name, part in parts.items()}


def zero_count_bound(replications: int, confidence: float) -> float:
    """Return an upper confidence bound for the probability of an event that no replication showed."""
    return -math.expm1(math.log1p(-confidence) / replications)


class MergeTree:
    """This merges summaries in a binary tree over block numbers, so that their order of arrival changes no bit.

    A node (first, size) covers `size` blocks, a power of two that divides `first`. Siblings merge as soon as both are
    here, which leaves a logarithmic number of nodes for each gap.
    """

    def __init__(self, merge: Callable[[BlockSummary, BlockSummary], BlockSummary]) -> None:
        self._merge = merge
        self.nodes: dict[tuple[int, int], BlockSummary] = {}

    def add(self, first: int, summary: BlockSummary, size: int = 1) -> None:
        """Add the summary of `size` blocks from number `first` on, and merge it with any sibling that is here."""
        while (first ^ size, size) in self.nodes:
            sibling = self.nodes.pop((first ^ size, size))
            summary = self._merge(sibling, summary) if first & size else self._merge(summary, sibling)
            first, size = first & ~size, 2 * size
        self.nodes[first, size] = summary

    def total(self) -> BlockSummary:
        """Merge the remaining nodes from left to right, once every block has been added."""
        return reduce(self._merge, (self.nodes[node] for node in sorted(self.nodes)))
