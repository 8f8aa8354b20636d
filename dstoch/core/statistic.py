"""Statistics that are computed block by block, and the fixed tree in which their summaries merge."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, Generic, TypeVar

R = TypeVar("R", covariant=True)

# Dicts and lists of numbers and arrays, so that a store holds one without pickling.
BlockSummary = Any


@dataclass(frozen=True)
class Statistic(Generic[R]):
    """`summarise` takes one block, `merge` two neighbouring summaries in order, and `finish` the last summary."""

    summarise: Callable[[Any], BlockSummary]
    merge: Callable[[BlockSummary, BlockSummary], BlockSummary]
    finish: Callable[[BlockSummary], R]

    def of(self, select: Callable[[Any], Any]) -> "Statistic[R]":
        """Return this statistic of `select(block)`."""
        return Statistic(partial(_compose, self.summarise, select), self.merge, self.finish)

    def __call__(self, sample: Any) -> R:
        """Compute the statistic of a sample that is all in memory."""
        return self.finish(self.summarise(sample))


def combine_statistics(parts: Mapping[str, Statistic[Any]]) -> Statistic[dict[str, Any]]:
    """Compute several statistics of the same blocks in one pass."""
    return Statistic(partial(_summarise_all, parts), partial(_merge_all, parts), partial(_finish_all, parts))


def _compose(outer: Callable[[Any], Any], inner: Callable[[Any], Any], block: Any) -> Any:
    return outer(inner(block))


def _summarise_all(parts: Mapping[str, Statistic[Any]], block: Any) -> BlockSummary:
    return {name: part.summarise(block) for name, part in parts.items()}


def _merge_all(parts: Mapping[str, Statistic[Any]], left: BlockSummary, right: BlockSummary) -> BlockSummary:
    return {name: part.merge(left[name], right[name]) for name, part in parts.items()}


def _finish_all(parts: Mapping[str, Statistic[Any]], summary: BlockSummary) -> dict[str, Any]:
    return {name: part.finish(summary[name]) for name, part in parts.items()}


def zero_count_bound(replications: int, confidence: float) -> float:
    """Return an upper bound for the chance of what no replication showed."""
    return -math.expm1(math.log1p(-confidence) / replications)


class MergeTree:
    """Merges summaries in a binary tree over block numbers, so the order of arrival cannot change a bit.

    A node (first, size) covers `size` blocks, a power of two that divides `first`. Siblings merge as soon as both
    are here, which leaves a logarithmic number of nodes for each gap.
    """

    def __init__(self, merge: Callable[[BlockSummary, BlockSummary], BlockSummary]) -> None:
        self._merge = merge
        self.nodes: dict[tuple[int, int], BlockSummary] = {}

    def add(self, first: int, summary: BlockSummary, size: int = 1) -> None:
        while (first ^ size, size) in self.nodes:
            sibling = self.nodes.pop((first ^ size, size))
            summary = self._merge(sibling, summary) if first & size else self._merge(summary, sibling)
            first, size = first & ~size, 2 * size
        self.nodes[first, size] = summary

    def total(self) -> BlockSummary:
        """Merge the remaining nodes from left to right, once every block has been added."""
        return reduce(self._merge, (self.nodes[node] for node in sorted(self.nodes)))
