"""The interface through which a computation hands out its independent parts, without knowing who does them."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

T = TypeVar("T")
R = TypeVar("R")


class TaskMap(Protocol):
    def __call__(self, unit: str, function: Callable[[T], R], items: Sequence[T], /) -> Sequence[R]:
        """Return the function's result for each item, in order. `unit` is the word for an item in progress reports."""
