"""Kernels draw from any distribution through a table of its inverse cumulative hazard.

The table has a polynomial for each eighth of an octave of the hazard, so the hazard's own bits find the row. A row
that is not accurate enough, as at a kink, is halved until it is. One kernel thus serves every distribution, at the same
speed, and a draw is monotone in its one random number.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import uint64

from dstoch.core.arrays import Floats, Ints
from dstoch.core.distributions import Distribution, Exponential, Fixed
from dstoch.core.errors import InputError
from dstoch.core.jit import subroutine
from dstoch.core.vectormath import from_bits, to_bits

PROBABILITY_ERROR = 1e-10  # the most by which a table may shift the distribution function
MAX_ROWS = 50_000

_MIN_HAZARD, _OCTAVES, _ROW_BITS = 2.0**-36, 43, 3  # up to 128, which the sum of two variates cannot reach
_FIRST_ROW = np.float64(_MIN_HAZARD).view(np.uint64) >> np.uint64(52 - _ROW_BITS)
_NODES = (1 - np.cos(np.linspace(0, np.pi, 6))) / 2
_BETWEEN = (_NODES[1:] + _NODES[:-1]) / 2
_FIT = np.linalg.inv(np.vander(_NODES, increasing=True))
_HALVES = 6  # the column that holds the row of the first half, or 0
_AFFINE = -1


class InverseTable(NamedTuple):
    """These are the tabulated inverse cumulative hazards of several distributions.

    Distribution i has rows from `first_row[i]` on, or else is `affine[i, 0] + affine[i, 1] * hazard`.
    """

    first_row: Ints
    affine: Floats
    rows: Floats


def tabulate(distributions: Sequence[Distribution], unit: float, limit: float) -> InverseTable:
    """Tabulate durations as multiples of `unit`. Errors below half a unit, or beyond `limit` units, are ignored."""
    first_row, affine = np.full(len(distributions), _AFFINE), np.zeros((len(distributions), 2))
    tables, starts, length = [np.zeros((1, 8))], {}, 1
    for i, distribution in enumerate(distributions):
        if isinstance(distribution, Fixed):
            affine[i, 0] = min(distribution.value / unit, limit)
        elif isinstance(distribution, Exponential):
            affine[i, 1] = min(distribution.mean / unit, 1e300)
        else:
            if distribution not in starts:
                tables.append(_tabulate_one(distribution, unit, limit, length))
                starts[distribution], length = length, length + len(tables[-1])
            first_row[i] = starts[distribution]
    return InverseTable(first_row, affine, np.concatenate(tables))


def _tabulate_one(distribution: Distribution, unit: float, limit: float, first: int) -> Floats:
    """Return one distribution's rows, of which the first will be row `first` of the whole table.

    A row holds six coefficients and, if it was halved, the row of its first half.
    """
    edges = ((_FIRST_ROW + np.arange((_OCTAVES << _ROW_BITS) + 1, dtype=np.uint64)) << (52 - _ROW_BITS)).view(float)
    start, width = edges[:-1], np.diff(edges)
    levels, length = [], 0
    undefined = 0.0  # the probability of the finished rows with a NaN quantile, which is read as beyond the limit
    while len(start):  # it ends only when every row is accurate, or with the error below
        length += len(start)
        hazards = start[:, None] + width[:, None] * np.concatenate([_NODES, _BETWEEN])
        with np.errstate(all="ignore"):
            times = distribution.time_at_hazard(hazards) / unit
        has_nan = np.isnan(times).any(axis=1)
        probability = np.exp(-start) * -np.expm1(-width)
        if length > MAX_ROWS or undefined + probability[has_nan].sum() > PROBABILITY_ERROR:
            raise InputError("this distribution's quantiles are too irregular to draw from. Use a smoother one.")
        times = np.fmin(times, 1e3 * limit)
        rise = times - times[:, :1]
        rows = np.zeros((len(start), 8))
        rows[:, :6] = (rise[:, None, :6] * _FIT).sum(axis=2)
        error = np.abs(np.polynomial.polynomial.polyval(_BETWEEN, rows[:, :6].T) - rise[:, 6:]).max(axis=1)
        rows[:, 0] = times[:, 0]
        beyond = times[:, 0] >= limit
        rows[beyond, 1:] = 0
        halve = ~beyond & (error > 0.5) & (error * probability > PROBABILITY_ERROR / 2 * rise[:, 5])
        rows[halve, _HALVES] = first + length + 2 * np.arange(halve.sum())
        undefined += probability[has_nan & ~halve].sum()
        levels.append(rows)
        width = np.repeat(width[halve] / 2, 2)
        start = np.repeat(start[halve], 2) + width * (np.arange(len(width)) % 2)
    return np.concatenate(levels)


@subroutine
def invert(inverses: InverseTable, index: int, hazards: Floats) -> None:
    """Replace cumulative hazards with the durations at which distribution number `index` reaches them."""
    first, rows = inverses.first_row[index], inverses.rows
    if first == _AFFINE:
        offset, slope = inverses.affine[index, 0], inverses.affine[index, 1]
        for i in range(len(hazards)):
            hazards[i] = offset + slope * hazards[i]
        return
    for i in range(len(hazards)):
        bits = to_bits(max(hazards[i], _MIN_HAZARD))
        row = uint64(first) + (bits >> uint64(52 - _ROW_BITS)) - _FIRST_ROW
        x = from_bits((bits << uint64(12 + _ROW_BITS) >> uint64(12)) | to_bits(1.0)) - 1.0
        while rows[row, _HALVES] > 0:
            second_half = x >= 0.5
            row, x = uint64(rows[row, _HALVES] + second_half), 2 * x - second_half
        x2 = x * x
        high = (rows[row, 2] + rows[row, 3] * x) + (rows[row, 4] + rows[row, 5] * x) * x2
        hazards[i] = (rows[row, 0] + rows[row, 1] * x) + high * x2
