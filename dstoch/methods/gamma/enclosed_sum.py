"""Enclose the distribution function of a sum of very many gamma variables.

The paper's bound on truncation (equation 8) is useless for a small total shape. So its integral (equation 7) is moved
off the imaginary axis and summed by the trapezoidal rule with Euler's averaging (Abate and Whitt, 1995), where each of
the four errors has a bound: grouping the rates, the rule, truncation and rounding.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import uint64
from numpy.typing import NDArray

from dstoch.core.arrays import Floats
from dstoch.core.jit import kernel
from dstoch.core.vectormath import from_bits, to_bits

# A row for each band of rates: its centre c, and the sums of shape * (rate / c - 1)^k for k from 0.
Bands = Floats

_POWERS = 13
_SHIFT = 49  # leaves a float's exponent and three more bits, so that |rate / c - 1| < 1 / 16
_GROUPING = 2 * 16.0**-_POWERS / _POWERS / (1 - 1 / 16)  # the Taylor remainders of two logarithms, per unit of shape
_EPSILON = 2.0**-52

_ABSCISSA, _PHASES, _AVERAGED = 4.0, 4, 16
_ALIASING = 1 / math.expm1(2 * _ABSCISSA * _PHASES)  # the rule adds F at later points, each of them at most 1
_TAPER = 1 - np.cumsum([math.comb(_AVERAGED, k) / 2**_AVERAGED for k in range(_AVERAGED)])
_MAX_TURNS = 2**17
_VALUES_AT_ONCE = 2**16


def banded(shapes: Floats, rates: Floats) -> Bands:
    first, last = np.array([rates.min(), rates.max()]).view(np.int64) >> _SHIFT
    sums = np.zeros((last - first + 1, 2, _POWERS))
    _add_powers(shapes, rates, int(first), sums)
    centres = ((2 * np.arange(first, last + 1) + 1) << (_SHIFT - 1)).view(np.float64)
    return np.column_stack([centres, sums[:, 0]])[sums[:, 0, 0] > 0]


@kernel
def _add_powers(shapes: Floats, rates: Floats, first: int, sums: Floats) -> None:
    for i in range(len(shapes)):
        band = to_bits(rates[i]) >> uint64(_SHIFT)
        centre = from_bits((band << uint64(_SHIFT)) | uint64(1 << (_SHIFT - 1)))
        row, term, offset = band - uint64(first), shapes[i], (rates[i] - centre) / centre
        for k in range(_POWERS):  # Kahan's sum, whose error does not grow with the number of terms
            corrected = term - sums[row, 1, k]
            total = sums[row, 0, k] + corrected
            sums[row, 1, k], sums[row, 0, k] = (total - sums[row, 0, k]) - corrected, total
            term *= offset


def merged(parts: Sequence[Bands]) -> Bands:
    rows = np.concatenate(parts)
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    groups = np.split(rows, np.flatnonzero(np.diff(rows[:, 0])) + 1) if len(rows) else []
    return np.reshape([[group[0, 0], *map(math.fsum, group.T[1:])] for group in groups], (-1, _POWERS + 1))


def cdf_limits(bands: Bands, x: Floats) -> tuple[Floats, Floats]:
    if not len(bands):
        return np.ones(len(x)), np.ones(len(x))
    centres, shapes = bands[:, 0], bands[:, 1]
    # Far out, the series is long. Any point there serves as a lower bound for those beyond it.
    with np.errstate(over="ignore"):
        far = 2 * (shapes / centres).sum() + 80 / centres[0]
    low, high = np.array([_limits(bands, min(point, far)) if point > 0 else (0.0, 0.0) for point in x]).T
    return low, np.where(x > far, 1.0, high)


def _limits(bands: Bands, x: float) -> tuple[float, float]:
    with np.errstate(all="ignore"):
        turns = 32
        while (truncation := _truncation(bands, x, turns)) > 1e-13 and turns < _MAX_TURNS:
            turns *= 2
        weights = np.repeat(np.append(np.ones(turns), _TAPER), _PHASES) / _PHASES
        weights[0] /= 2
        z = _ABSCISSA + 1j * np.pi / _PHASES * np.arange(len(weights))
        runs = np.array_split(z, 1 + len(z) * len(bands) // _VALUES_AT_ONCE)
        log_transform, doubt = map(np.concatenate, zip(*(_log_transform(bands, run / x) for run in runs), strict=True))
        terms = weights * np.exp(z + log_transform) / z
        rounding = (np.abs(terms) * np.expm1(doubt + 16 * _EPSILON * np.abs(z))).sum()
        error = 1.01 * (truncation + rounding) + 4 * _EPSILON
    if not error < 1:
        return 0.0, 1.0
    value = math.fsum(terms.real)
    return max(value - error - _ALIASING, 0.0), min(value + error, 1.0)


def _truncation(bands: Bands, x: float, turns: int) -> float:
    """Bound what Euler's averaging leaves of each phase's alternating series g(z) = L(z / x) / z.

    That is 2^-m times the sum of the m-th differences of the remaining terms. In the right half-plane, the m-th
    derivative is at most |g| (A + 1)(A + 2)...(A + m) / |z|^m for a total shape A, and |L| falls along the line.
    """
    log_transform, doubt = _log_transform(bands, np.array([_ABSCISSA + 1j * np.pi * turns]) / x)
    rising = np.log((bands[:, 1].sum() + np.arange(1, _AVERAGED + 1)) / (2 * turns)).sum()
    return float(np.exp(_ABSCISSA + log_transform[0].real + doubt[0] + rising) * (1 / turns + 1 / _AVERAGED) / np.pi)


def _log_transform(bands: Bands, s: NDArray[Any]) -> tuple[NDArray[Any], Floats]:
    """Return log L(s), and a bound on its error.

    For a rate c (1 + u), log(1 + s / rate) = log(1 + s / c) + log(1 + u c / (c + s)) - log(1 + u).
    """
    centres, shapes = bands[:, 0], bands[:, 1]
    ratio = 1 + s[:, None] / centres
    logs, inverse = np.log(ratio), 1 / ratio
    coefficients = bands[:, 2:] * (-1.0) ** np.arange(_POWERS - 1) / np.arange(1, _POWERS)
    series = np.zeros_like(ratio)
    for column in coefficients.T[::-1]:
        series = (series + column) * inverse
    total = (shapes * logs + (series - coefficients.sum(axis=1))).sum(axis=1)
    size = (shapes * (np.abs(logs) + 1)).sum(axis=1)
    return -total, (32 + len(bands)) * _EPSILON * size + _GROUPING * shapes.sum()
