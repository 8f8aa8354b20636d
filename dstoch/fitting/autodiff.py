"""Forward-mode automatic differentiation to second order, so that a distribution states only its formulas."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from dstoch.core.arrays import Floats

_LARGEST_EXPONENT = 300.0  # so that squares do not overflow

Number = Floats | float
Key = TypeVar("Key")


class Dual:
    """A second-order dual number: an array that carries its derivatives by the coordinates of a search.

    `first[i]` is a first derivative and `second[i, j]`, with i <= j, a second one. Absent ones are zero.
    """

    __slots__ = ("first", "second", "value")
    __array_ufunc__ = None  # so that NumPy leaves array * Dual to this class

    def __init__(
        self, value: Floats, first: dict[int, Number] | None = None, second: dict[tuple[int, int], Number] | None = None
    ) -> None:
        self.value, self.first, self.second = value, first or {}, second or {}

    def __add__(self, other: "Dual | Floats | float") -> "Dual":
        if not isinstance(other, Dual):
            return Dual(self.value + other, self.first, self.second)
        return Dual(self.value + other.value, _sum(self.first, other.first), _sum(self.second, other.second))

    def __neg__(self) -> "Dual":
        return Dual(-self.value, {i: -d for i, d in self.first.items()}, {i: -d for i, d in self.second.items()})

    def __sub__(self, other: "Dual | Floats | float") -> "Dual":
        return self + -other

    def __rsub__(self, other: Floats | float) -> "Dual":
        return -self + other

    def __mul__(self, other: "Dual | Floats | float") -> "Dual":
        if not isinstance(other, Dual):
            return Dual(self.value * other, _scaled(self.first, other), _scaled(self.second, other))
        second = _sum(_scaled(self.second, other.value), _scaled(other.second, self.value))
        for i, mine in self.first.items():
            for j, theirs in other.first.items():
                pair, both = (min(i, j), max(i, j)), 2 * mine * theirs if i == j else mine * theirs
                second[pair] = second[pair] + both if pair in second else both
        first = _sum(_scaled(self.first, other.value), _scaled(other.first, self.value))
        return Dual(self.value * other.value, first, second)

    def chain(self, value: Floats, derivatives: Callable[[], tuple[Number, Number]]) -> "Dual":
        """Apply a function by the chain rule, given its value here and, on demand, its first two derivatives."""
        if not self.first:
            return Dual(value)
        slope, curvature = derivatives()
        second = _scaled(self.second, slope)
        for i, outer in _scaled(self.first, curvature).items():
            for j, theta in self.first.items():
                if i <= j:
                    second[i, j] = second[i, j] + outer * theta if (i, j) in second else outer * theta
        return Dual(value, _scaled(self.first, slope), second)

    def exp(self) -> "Dual":
        value = np.exp(np.minimum(self.value, _LARGEST_EXPONENT))
        return self.chain(value, lambda: (value, value))

    def log(self) -> "Dual":
        return self.chain(np.log(self.value), lambda: (inverse := 1 / self.value, -inverse * inverse))

    def sinh(self) -> "Dual":
        value = np.sinh(self.value)
        return self.chain(value, lambda: (np.cosh(self.value), value))

    def deviation(self) -> "Dual":
        """Return the deviation from the present value, in which a function of two Duals has a Taylor series."""
        return Dual(np.zeros(()), self.first, self.second)


def _sum(these: dict[Key, Number], those: dict[Key, Number]) -> dict[Key, Number]:
    total = dict(these)
    for key, part in those.items():
        total[key] = total[key] + part if key in total else part
    return total


def _scaled(parts: dict[Key, Number], factor: Number) -> dict[Key, Number]:
    return {key: part * factor for key, part in parts.items()}
