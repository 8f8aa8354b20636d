"""The coordinates in which parameters are searched. They are relative to the data, so no unit of time shows in them."""

import math
from typing import NamedTuple

import numpy as np

from dstoch.fitting.autodiff import Jet
from dstoch.fitting.transforms import AnalyticTransform

_FAR = 25.0  # its sinh is beyond any logarithm that a ridge needs, but not so large that rounding takes over


class Extent(NamedTuple):
    """Ages that set the scale of the data."""

    typical: float
    first_failure: float
    last: float


def scale(extent: Extent) -> AnalyticTransform:
    """With few failures, the logarithm of a scale is as uncertain as 1 / shape. Its asinh keeps that ridge straight."""
    centre = math.log(extent.typical)
    return AnalyticTransform(lambda u: u.sinh() + centre, lambda x: np.arcsinh(np.log(x) - centre), True, (-_FAR, _FAR))


def log_scale(extent: Extent) -> AnalyticTransform:
    centre = math.log(extent.typical)
    return AnalyticTransform(
        lambda u: u.sinh() + centre, lambda x: np.arcsinh(x - centre), False, (-_FAR, _FAR), (-np.inf, np.inf)
    )


def location(extent: Extent) -> AnalyticTransform:
    unit = extent.typical
    return AnalyticTransform(
        lambda u: u.sinh() * unit, lambda x: np.arcsinh(x / unit), False, (-_FAR, _FAR), (-np.inf, np.inf)
    )


def spread(extent: Extent) -> AnalyticTransform:
    centre = math.log(extent.typical)
    return AnalyticTransform(lambda u: u + centre, lambda x: np.log(x) - centre, True, (-25, 25))


def shape(low: float = 0, high: float = math.inf, *, walls: tuple[float, float] = (-14, 25)) -> AnalyticTransform:
    """A pure number above 0, which may equal a limit that is neither 0 nor infinite."""
    closed = (low > 0, high < math.inf)
    limits = (math.log(low) if closed[0] else walls[0], math.log(high) if closed[1] else walls[1])
    return AnalyticTransform(lambda u: u, np.log, True, limits, (low, high), closed)


def shift_before_failures(extent: Extent) -> AnalyticTransform:
    """The logarithm of the gap to the first failure."""
    first = extent.first_failure

    def inner(u: Jet) -> Jet:
        gap = first * np.exp(-u.value)
        return u.through(-first * np.expm1(-u.value), lambda: (gap, -gap))

    return AnalyticTransform(inner, lambda x: -np.log1p(-x / first), False, (0, 20), (0, first), (True, False))


def shift_among_failures(extent: Extent) -> AnalyticTransform:
    unit = extent.last / 4
    return AnalyticTransform(lambda u: u * unit, lambda x: x / unit, False, (0, 4), closed=(True, False))
