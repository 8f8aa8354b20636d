"""Certified bounds on the distribution function of a process's level.

Interval arithmetic on many narrow pieces gives a process below the true one and a process above it, as in Al Masry,
Mercier and Verdier (2015), section 4.3. Each is a sum of very many gamma variables.

Their bound on truncating the Fourier integral of such a sum is useless for a small total shape. So the integral is
moved off the imaginary axis and summed by the trapezoidal rule with Euler's averaging (Abate and Whitt, 1995), where
each of the four errors has a bound: grouping the rates, the rule, truncation and rounding.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numba import uint64
from numpy.typing import NDArray

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError
from dstoch.core.expression import Expression
from dstoch.core.intervals import enclose
from dstoch.core.jit import kernel
from dstoch.core.vectormath import from_bits, to_bits
from dstoch.methods.gamma.calculus import integral_limit
from dstoch.methods.gamma.cells import END, GROWTH, HIGH, LOW, START, cut_cells
from dstoch.methods.gamma.process import Process
from dstoch.methods.gamma.tasks import TaskMap

# A row for each band of rates: its centre c, and the sums of shape * (rate / c - 1)^k for k from 0.
Bands = Floats

_POWERS = 13
_BAND_SHIFT = 49  # leaves a float's exponent and three more bits, so that |rate / c - 1| < 1 / 16
_GROUPING = 2 * 16.0**-_POWERS / _POWERS / (1 - 1 / 16)  # the Taylor remainders of two logarithms, per unit of shape
_EPSILON = 2.0**-52

_ABSCISSA, _PHASES, _AVERAGED = 4.0, 4, 16
_ALIASING = 1 / math.expm1(2 * _ABSCISSA * _PHASES)  # the rule adds F at later points, each of them at most 1
_TAPER = 1 - np.cumsum([math.comb(_AVERAGED, k) / 2**_AVERAGED for k in range(_AVERAGED)])
_MAX_TERMS = 2**17
_VALUES_AT_ONCE = 2**16
MAX_PIECES = 2**28
_PIECES_PER_TASK, _PIECES_AT_ONCE = 2**22, 2**15
_FIRST_PARTS = 16
_EARLY_SHARE = 2.0**-40  # the part of x that is set aside for what happens before the onset
_EXTREME = 1e150


def _group_by_rate(shapes: Floats, rates: Floats) -> Bands:
    """Summarise a sum of gamma variables by narrow bands of its rates."""
    first, last = np.array([rates.min(), rates.max()]).view(np.int64) >> _BAND_SHIFT
    sums = np.zeros((last - first + 1, 2, _POWERS))
    _add_powers(shapes, rates, int(first), sums)
    centres = ((2 * np.arange(first, last + 1) + 1) << (_BAND_SHIFT - 1)).view(np.float64)
    return np.column_stack([centres, sums[:, 0]])[sums[:, 0, 0] > 0]


@kernel
def _add_powers(shapes: Floats, rates: Floats, first: int, sums: Floats) -> None:
    """Add each term to the power sums of its band, which the leading bits of its rate identify."""
    for i in range(len(shapes)):
        band = to_bits(rates[i]) >> uint64(_BAND_SHIFT)
        centre = from_bits((band << uint64(_BAND_SHIFT)) | uint64(1 << (_BAND_SHIFT - 1)))
        row, term, offset = band - uint64(first), shapes[i], (rates[i] - centre) / centre
        for k in range(_POWERS):  # Kahan's sum, whose error does not grow with the number of terms
            corrected = term - sums[row, 1, k]
            total = sums[row, 0, k] + corrected
            sums[row, 1, k], sums[row, 0, k] = (total - sums[row, 0, k]) - corrected, total
            term *= offset


def _merge_bands(parts: Sequence[Bands]) -> Bands:
    """Return the bands of the total of several sums."""
    rows = np.concatenate(parts)
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    groups = np.split(rows, np.flatnonzero(np.diff(rows[:, 0])) + 1) if len(rows) else []
    return np.reshape([[group[0, 0], *map(math.fsum, group.T[1:])] for group in groups], (-1, _POWERS + 1))


def _enclose_cdf(bands: Bands, x: Floats) -> tuple[Floats, Floats]:
    """Return lower and upper bounds on the distribution function of a sum of gamma variables."""
    if not len(bands):
        return np.ones(len(x)), np.ones(len(x))
    centres, shapes = bands[:, 0], bands[:, 1]
    # Far out, the series is long. Any point there serves as a lower bound for those beyond it.
    with np.errstate(over="ignore"):
        far = 2 * (shapes / centres).sum() + 80 / centres[0]
    low, high = np.array([_enclose_cdf_at(bands, min(point, far)) if point > 0 else (0.0, 0.0) for point in x]).T
    return low, np.where(x > far, 1.0, high)


def _enclose_cdf_at(bands: Bands, x: float) -> tuple[float, float]:
    """Return the bounds at one positive point, by Euler summation."""
    with np.errstate(all="ignore"):
        count = 32  # whatever truncation is left at _MAX_TERMS widens the bounds
        while (truncation := _truncation_error(bands, x, count)) > 1e-13 and count < _MAX_TERMS:
            count *= 2
        weights = np.repeat(np.append(np.ones(count), _TAPER), _PHASES) / _PHASES
        weights[0] /= 2
        z = _ABSCISSA + 1j * np.pi / _PHASES * np.arange(len(weights))
        runs = np.array_split(z, 1 + len(z) * len(bands) // _VALUES_AT_ONCE)
        parts = [_log_transform(bands, run / x) for run in runs]
        log_transform, log_error = map(np.concatenate, zip(*parts, strict=True))
        terms = weights * np.exp(z + log_transform) / z
        rounding = (np.abs(terms) * np.expm1(log_error + 16 * _EPSILON * np.abs(z))).sum()
        error = 1.01 * (truncation + rounding) + 4 * _EPSILON
    if not error < 1:
        return 0.0, 1.0
    value = math.fsum(terms.real)
    return max(value - error - _ALIASING, 0.0), min(value + error, 1.0)


def _truncation_error(bands: Bands, x: float, count: int) -> float:
    """Bound what Euler's averaging leaves of each phase's alternating series g(z) = L(z / x) / z.

    That is 2^-m times the sum of the m-th differences of the remaining terms. In the right half-plane, the m-th
    derivative is at most |g| (A + 1)(A + 2)...(A + m) / |z|^m for a total shape A, and |L| falls along the line.
    """
    log_transform, log_error = _log_transform(bands, np.array([_ABSCISSA + 1j * np.pi * count]) / x)
    rising = np.log((bands[:, 1].sum() + np.arange(1, _AVERAGED + 1)) / (2 * count)).sum()
    size = np.exp(_ABSCISSA + log_transform[0].real + log_error[0] + rising)
    return float(size * (1 / count + 1 / _AVERAGED) / np.pi)


def _log_transform(bands: Bands, s: NDArray[np.complex128]) -> tuple[NDArray[np.complex128], Floats]:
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


@dataclass(frozen=True)
class CdfEnclosure:
    """The computation of certified bounds on the distribution function at the points `x`.

    `edges` cut the time from the onset into cells, and each cell is then cut into a number of equal parts.
    """

    process: Process
    x: Floats
    edges: Floats
    early_root: float  # at least the integral of da / sqrt(b) up to the onset

    @staticmethod
    def of(process: Process, time: float, x: Floats) -> "CdfEnclosure":
        """Choose the cells for the level at a time."""
        onset, early_root = _certified_onset(process, time, x[x > 0].min(initial=1.0))
        total, times = float(process.growth(0.0, time)), np.array([onset, time])
        found, _ = cut_cells(process, times, 0.0, 1e-3 * total)
        spreads = np.minimum(np.log(found[:, HIGH] / found[:, LOW]), 50)
        change = float(np.sqrt(found[:, GROWTH] * spreads).sum())
        # The gap is least when all cells have the same growth * log(high / low). This makes about a thousand.
        found, _ = cut_cells(process, times, 0.0, max((change / 700) ** 2, 1e-13 * total))
        return CdfEnclosure(process, x, np.union1d(found[:, [START, END]], times), early_root)

    def bounds(self, precision: float, each: TaskMap) -> tuple[Floats, Floats]:
        """Return bounds that are at most 2 * precision apart, or raise an InputError if none can be."""
        parts = _FIRST_PARTS
        while True:
            lower, upper, slack = self._limits(parts, each)
            if (upper - lower <= 2 * precision).all():
                return lower, upper
            parts = self._more_parts(parts, upper - lower, slack, precision)

    def estimate_tasks(self, precision: float) -> list[list[int]]:
        """Return the items for `sum_pieces` that a first, coarse round says are needed."""
        lower, upper, slack = self._limits(_FIRST_PARTS, lambda _, function, items: list(map(function, items)))
        enough = (upper - lower <= 2 * precision).all()
        return self._tasks(_FIRST_PARTS if enough else self._more_parts(_FIRST_PARTS, upper - lower, slack, precision))

    def _tasks(self, parts: int) -> list[list[int]]:
        return [[parts, first] for first in range(0, (len(self.edges) - 1) * parts, _PIECES_PER_TASK)]

    def _limits(self, parts: int, each: TaskMap) -> Floats:
        """Return the three rows of `_enclose_level` for cells that are cut into so many parts."""
        summed = each("enclosure", self.sum_pieces, self._tasks(parts))
        below, above = (_merge_bands([task[side] for task in summed]) for side in ("below", "above"))
        # The parts are among the items because a store knows a round by its items.
        groups: list[list[int | Floats]] = [[parts, group] for group in np.split(self.x, range(128, len(self.x), 128))]
        return np.concatenate(each("inversion", partial(_enclose_level, below, above, self.early_root), groups), axis=1)

    def _more_parts(self, parts: int, width: Floats, slack: Floats, precision: float) -> int:
        """Return the number of parts for the next round. But for the slack, the width falls in proportion to it."""
        gap, most = np.maximum(width - slack, 0), MAX_PIECES // (len(self.edges) - 1)
        needed = 1.05 * parts * np.max(gap / (2 * precision - slack)) if (slack < 2 * precision).all() else math.inf
        if parts >= most or needed > most:
            if width.max() > 0.2 and 16 * parts < most and slack.max() < 0.1:  # too wide yet to be in proportion
                return 16 * parts
            raise _precision_error(precision, float(np.max(1.3 * gap * parts / most + 2 * slack)) / 2)
        return min(max(math.ceil(needed), parts + parts // 4), most)

    def sum_pieces(self, task: Sequence[int]) -> dict[str, Bands]:
        """Return the sums of the lower and the upper process over one task's pieces."""
        parts, first = task
        last = min(first + _PIECES_PER_TASK, (len(self.edges) - 1) * parts)
        below, above, widths = [], [], np.append(np.diff(self.edges), 0)
        for start in range(first, last, _PIECES_AT_ONCE):
            cell, part = np.divmod(np.arange(start, min(start + _PIECES_AT_ONCE, last) + 1), parts)
            times = self.edges[cell] + widths[cell] * (part / parts)
            smaller, larger = _enclosing_terms(self.process, times)
            below.append(_group_by_rate(*smaller))
            above.append(_group_by_rate(*larger))
        return {"below": _merge_bands(below), "above": _merge_bands(above)}


def _enclosing_terms(process: Process, times: Floats) -> tuple[tuple[Floats, Floats], tuple[Floats, Floats]]:
    """Return the shapes and rates of a sum that is below the increment over these pieces, and of one that is above."""
    low, high = enclose(process.rate, times[:-1], times[1:])
    least, most = enclose(process.shape, times, times)
    # Rounding leaves a sliver of shape at each edge, which may belong to either piece. Counting it twice, or not at
    # all, would add up over millions of pieces, so it goes to the piece that errs on the safe side.
    sure = least[1:] - most[:-1]
    sliver = np.where((sure[:-1] >= 0) & (sure[1:] >= 0), (most - least)[1:-1], 0.0)
    smaller, larger = np.maximum(sure, 0), most[1:] - least[:-1]
    for shapes, change, to_later in ((smaller, sliver, high[1:] > high[:-1]), (larger, -sliver, low[1:] > low[:-1])):
        shapes[1:] += np.where(to_later, change, 0.0)
        shapes[:-1] += np.where(to_later, 0.0, change)
    if not (np.isfinite(larger).all() and (low > 0).all()):
        time = times[np.argmin(np.isfinite(larger) & (low > 0))]
        raise InputError(f"cannot be certified: the shape or the rate has no useful limits near t = {time:.6g}.")
    smaller[high > _EXTREME] = 0
    return (smaller, np.minimum(high, _EXTREME)), (np.maximum(larger, 0), np.minimum(low, _EXTREME))


def _enclose_level(below: Bands, above: Bands, early_root: float, group: Sequence[int | Floats]) -> Floats:
    """Return the lower bounds, the upper bounds, and the part of their gap that more pieces would not close.

    `below` is a sum of gamma variables that is below the level, and `above` one that is above it.
    """
    x = np.array(group[1])
    low, high = _enclose_cdf(above, x * (1 - 2 * _EARLY_SHARE) if early_root else x)
    least, most = _enclose_cdf(below, x)
    # The chance that the process had passed d = _EARLY_SHARE * x by the onset is at most 1.6 (1 - L(1 / d)), by
    # Markov's inequality. `early_root` bounds that, as log(1 + y) <= sqrt(y).
    early = 1.6 * early_root / math.sqrt(_EARLY_SHARE) / np.sqrt(np.where(x > 0, x, np.inf))
    return np.array([np.maximum(low - early, 0), most, (high - low + most - least) / 2 + early])


def _certified_onset(process: Process, time: float, least_x: float) -> tuple[float, float]:
    """Return a time from which the rate has a positive lower limit, and `early_root` for that time."""
    if process.rate_at(0.0) != 0:
        return 0.0, 0.0
    onset = process.onset(time)
    while onset > 1e-290 and process.rate_at(onset) > 1 / _EXTREME:
        root = integral_limit(Expression("/", (process.slope, Expression("sqrt", (process.rate,)))), onset)
        if root < 1e-12 * math.sqrt(_EARLY_SHARE * least_x):
            return onset, max(root, 1e-300)
        onset *= 2.0**-16
    cause = "the rate is 0 at t = 0 and interval arithmetic cannot bound the jumps there"
    raise InputError(f"cannot be certified, because {cause}. Remove the key, or keep the rate above 0.")


def _precision_error(precision: float, reachable: float) -> InputError:
    """Return the refusal of a precision, which offers one that can be reached."""
    reachable = max(reachable, 1.2 * precision)
    if not reachable < 0.25:
        return InputError("cannot be certified at all for these values of x. Remove the key, or the extreme values.")
    digit = 10.0 ** math.floor(math.log10(reachable))
    fix = f"The best that can is about {math.ceil(reachable / digit) * digit:.1g}: ask for that, or remove the key."
    return InputError(f"{precision:g} cannot be certified with {MAX_PIECES:,} pieces in double precision. {fix}")
