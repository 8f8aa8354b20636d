"""The coordinates in which parameters are searched. They are relative to the data, so no unit of time shows in them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dstoch.fitting.autodiff import Jet

_FAR = 25.0  # its sinh is beyond any logarithm that a ridge needs, but not so large that rounding takes over


class Extent(NamedTuple):
    """Ages that set the scale of the data."""

    typical: float
    first_failure: float
    last: float


class Axis(NamedTuple):
    """`inner` is what the family's formulas take: the logarithm of a scale or a shape, and otherwise the value.

    `walls` limit the search. `ends` are those of the parameter's range, and `closed` says which it may equal.
    """

    inner: Callable[[Jet], Jet]
    place: Callable[[Any], Any]
    logarithmic: bool
    walls: tuple[float, float]
    ends: tuple[float, float] = (0, math.inf)
    closed: tuple[bool, bool] = (False, False)


def scale(extent: Extent) -> Axis:
    """With few failures, the logarithm of a scale is as uncertain as 1 / shape. Its asinh keeps that ridge straight."""
    centre = math.log(extent.typical)
    return Axis(lambda u: u.sinh() + centre, lambda x: np.arcsinh(np.log(x) - centre), True, (-_FAR, _FAR))


def log_scale(extent: Extent) -> Axis:
    centre = math.log(extent.typical)
    return Axis(lambda u: u.sinh() + centre, lambda x: np.arcsinh(x - centre), False, (-_FAR, _FAR), (-np.inf, np.inf))


def location(extent: Extent) -> Axis:
    unit = extent.typical
    return Axis(lambda u: u.sinh() * unit, lambda x: np.arcsinh(x / unit), False, (-_FAR, _FAR), (-np.inf, np.inf))


def spread(extent: Extent) -> Axis:
    centre = math.log(extent.typical)
    return Axis(lambda u: u + centre, lambda x: np.log(x) - centre, True, (-25, 25))


def shape(low: float = 0, high: float = math.inf, *, walls: tuple[float, float] = (-14, 25)) -> Axis:
    """A pure number above 0, which may equal a limit that is neither 0 nor infinite."""
    closed = (low > 0, high < math.inf)
    limits = (math.log(low) if closed[0] else walls[0], math.log(high) if closed[1] else walls[1])
    return Axis(lambda u: u, np.log, True, limits, (low, high), closed)


def shift_before_failures(extent: Extent) -> Axis:
    """The logarithm of the gap to the first failure."""
    first = extent.first_failure

    def inner(u: Jet) -> Jet:
        gap = first * np.exp(-u.value)
        return u.through(-first * np.expm1(-u.value), lambda: (gap, -gap))

    return Axis(inner, lambda x: -np.log1p(-x / first), False, (0, 20), (0, first), (True, False))


def shift_among_failures(extent: Extent) -> Axis:
    unit = extent.last / 4
    return Axis(lambda u: u * unit, lambda x: x / unit, False, (0, 4), closed=(True, False))
