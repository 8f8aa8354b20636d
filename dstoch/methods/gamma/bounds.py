"""Bounds that enclose the distribution function (section 4.3).

Interval arithmetic on many narrow pieces gives a process below the true one and a process above it (equations 5 and
9). Each is a sum of gamma variables, whose distribution function enclosed_sum.py encloses in turn.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError
from dstoch.core.expression import Expression
from dstoch.core.intervals import enclose
from dstoch.methods.gamma import cells
from dstoch.methods.gamma.calculus import integral_limit
from dstoch.methods.gamma.enclosed_sum import Bands, banded, cdf_limits, merged
from dstoch.methods.gamma.process import Process
from dstoch.methods.gamma.tasks import Map

MAX_PIECES = 2**28
_PIECES_A_TASK, _PIECES_AT_ONCE = 2**22, 2**15
_FIRST_PARTS = 16
_SHIFT = 2.0**-40  # the part of x that is set aside for what happens before the onset
_EXTREME = 1e150


@dataclass(frozen=True)
class Enclosure:
    """`edges` cut the time from the onset into cells, and each cell is then cut into a number of equal parts."""

    process: Process
    x: Floats
    edges: Floats
    early_root: float  # at least the integral of da / sqrt(b) up to the onset

    @staticmethod
    def of(process: Process, time: float, x: Floats) -> "Enclosure":
        onset, early_root = _onset(process, time, x[x > 0].min(initial=1.0))
        total, times = float(process.growth(0.0, time)), np.array([onset, time])
        found, _ = cells.cut(process, times, 0.0, 1e-3 * total)
        spreads = np.minimum(np.log(found[:, cells.HIGH] / found[:, cells.LOW]), 50)
        change = float(np.sqrt(found[:, cells.GROWTH] * spreads).sum())
        # The gap is least when all cells have the same growth * log(high / low). This makes about a thousand.
        found, _ = cells.cut(process, times, 0.0, max((change / 700) ** 2, 1e-13 * total))
        return Enclosure(process, x, np.union1d(found[:, [cells.START, cells.END]], times), early_root)

    def bounds(self, precision: float, each: Map) -> tuple[Floats, Floats]:
        """Refine until the bounds are at most 2 * precision apart."""
        parts = _FIRST_PARTS
        while True:
            lower, upper, slack = self._limits(parts, each)
            if (upper - lower <= 2 * precision).all():
                return lower, upper
            parts = self._more_parts(parts, upper - lower, slack, precision)

    def foreseen_tasks(self, precision: float) -> list[list[int]]:
        """Return the items for `sums` that a first, coarse round says are needed."""
        lower, upper, slack = self._limits(_FIRST_PARTS, lambda _, function, items: list(map(function, items)))
        enough = (upper - lower <= 2 * precision).all()
        return self._tasks(_FIRST_PARTS if enough else self._more_parts(_FIRST_PARTS, upper - lower, slack, precision))

    def _tasks(self, parts: int) -> list[list[int]]:
        return [[parts, first] for first in range(0, (len(self.edges) - 1) * parts, _PIECES_A_TASK)]

    def _limits(self, parts: int, each: Map) -> Floats:
        summed = each("enclosure", self.sums, self._tasks(parts))
        below, above = (merged([task[side] for task in summed]) for side in ("below", "above"))
        # The parts are among the items because a store knows a round by its items.
        groups = [[parts, group] for group in np.split(self.x, range(128, len(self.x), 128))]
        return np.concatenate(each("inversion", _Limits(below, above, self.early_root), groups), axis=1)

    def _more_parts(self, parts: int, width: Floats, slack: Floats, precision: float) -> int:
        """But for the slack, the width falls in proportion to the parts."""
        gap, most = np.maximum(width - slack, 0), MAX_PIECES // (len(self.edges) - 1)
        needed = 1.05 * parts * np.max(gap / (2 * precision - slack)) if (slack < 2 * precision).all() else math.inf
        if parts >= most or needed > most:
            if width.max() > 0.2 and 16 * parts < most and slack.max() < 0.1:  # too wide yet to be in proportion
                return 16 * parts
            raise _out_of_reach(precision, float(np.max(1.3 * gap * parts / most + 2 * slack)) / 2)
        return min(max(math.ceil(needed), parts + parts // 4), most)

    def sums(self, task: Sequence[int]) -> dict[str, Bands]:
        """Return the two processes' sums over a run of pieces."""
        parts, first = task
        last = min(first + _PIECES_A_TASK, (len(self.edges) - 1) * parts)
        below, above, widths = [], [], np.append(np.diff(self.edges), 0)
        for start in range(first, last, _PIECES_AT_ONCE):
            cell, part = np.divmod(np.arange(start, min(start + _PIECES_AT_ONCE, last) + 1), parts)
            times = self.edges[cell] + widths[cell] * (part / parts)
            smaller, larger = _enclosing_terms(self.process, times)
            below.append(banded(*smaller))
            above.append(banded(*larger))
        return {"below": merged(below), "above": merged(above)}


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
        shapes[1:] += change * to_later
        shapes[:-1] += change * ~to_later
    if not (np.isfinite(larger).all() and (low > 0).all()):
        time = times[np.argmin(np.isfinite(larger) & (low > 0))]
        raise InputError(f"cannot be certified: the shape or the rate has no useful limits near t = {time:.6g}.")
    smaller[high > _EXTREME] = 0
    return (smaller, np.minimum(high, _EXTREME)), (np.maximum(larger, 0), np.minimum(low, _EXTREME))


@dataclass(frozen=True)
class _Limits:
    below: Bands
    above: Bands
    early_root: float

    def __call__(self, group: Sequence[Any]) -> Floats:
        """Return the lower bounds, the upper bounds, and the part of their gap that more pieces would not close."""
        x = np.array(group[1])
        low, high = cdf_limits(self.above, x * (1 - 2 * _SHIFT) if self.early_root else x)
        least, most = cdf_limits(self.below, x)
        # The chance that the process had passed d = _SHIFT * x by the onset is at most 1.6 (1 - L(1 / d)), by Markov's
        # inequality. Equation 2 bounds that, as log(1 + y) <= sqrt(y).
        early = 1.6 * self.early_root / math.sqrt(_SHIFT) / np.sqrt(np.where(x > 0, x, np.inf))
        return np.array([np.maximum(low - early, 0), most, (high - low + most - least) / 2 + early])


def _onset(process: Process, time: float, least_x: float) -> tuple[float, float]:
    """Return a time from which the rate has a positive lower limit, and `early_root` for that time."""
    if process.rate_at(0.0) != 0:
        return 0.0, 0.0
    onset = process.onset(time)
    while onset > 1e-290 and process.rate_at(onset) > 1 / _EXTREME:
        root = integral_limit(Expression("/", (process.slope, Expression("sqrt", (process.rate,)))), onset)
        if root < 1e-12 * math.sqrt(_SHIFT * least_x):
            return onset, max(root, 1e-300)
        onset *= 2.0**-16
    raise InputError(
        "cannot be certified, because the rate is 0 at t = 0 and interval arithmetic cannot bound the jumps there. "
        "Remove the key, or keep the rate above 0."
    )


def _out_of_reach(precision: float, reachable: float) -> InputError:
    reachable = max(reachable, 1.2 * precision)
    if not reachable < 0.25:
        return InputError("cannot be certified at all for these values of x. Remove the key, or the extreme values.")
    digit = 10.0 ** math.floor(math.log10(reachable))
    return InputError(
        f"{precision:g} cannot be certified with {MAX_PIECES:,} pieces in double precision. "
        f"The best that can is about {math.ceil(reachable / digit) * digit:.1g}: ask for that, or remove the key."
    )
