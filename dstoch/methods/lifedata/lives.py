"""Life data: failures and suspensions, with equal rows merged and counted."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dstoch.core.arrays import Bools, Floats

_RUN = 1024  # ages that are located together


class AgeCounts(NamedTuple):
    """Distinct ages in ascending order, and the number of units at each.

    In a bootstrap, `counts` has a row for each sample.
    """

    times: Floats
    counts: Floats

    def up_to(self, limits: Floats, values: Floats | None = None) -> Floats:
        """Count the units up to each of some ascending limits, or add up their `values`."""
        places, values = self.times.searchsorted(limits, "right"), self.counts if values is None else values
        if len(values) > 100 * len(limits):
            return np.cumsum([values[start:stop].sum() for start, stop in itertools.pairwise([0, *places])])
        return np.concatenate([[0.0], values.cumsum()])[places]


class IntervalCounts(NamedTuple):
    """Distinct intervals (lower, upper] that hold failures. A lower end of 0 is left censoring."""

    lower: Floats
    upper: Floats
    counts: Floats


class LifeRecords(NamedTuple):
    """Lives as a table holds them: each ends between `lower` and `upper`, which is infinite for a suspension."""

    lower: Floats
    upper: Floats
    entry: Floats | None = None
    counts: Floats | None = None


@dataclass(frozen=True)
class LifeData:
    """The failures, suspensions (`running`), interval-censored failures and late entries of a sample.

    The cost of a likelihood follows the number of distinct ages, and not of units.
    """

    failed: AgeCounts
    running: AgeCounts
    intervals: IntervalCounts
    entered: AgeCounts  # left truncation; units observed from new are left out
    rows: LifeRecords

    @classmethod
    def of(cls, rows: LifeRecords) -> Self:
        """Sort a table's rows into the four groups."""
        lower, upper, entry, count = rows
        exact, running = lower == upper, np.isinf(upper)
        between = ~(exact | running)
        entered = AgeCounts(np.empty(0), np.empty(0))
        if entry is not None:
            # A unit that fails as it enters was at risk at that moment.
            entry = np.where(exact & (entry == upper), np.nextafter(entry, 0), entry)
            lower = np.maximum(lower, entry)
            entered = count_ages(entry, count, entry > 0)
        weights = np.ones(np.count_nonzero(between)) if count is None else count[between]
        ends, counts = count_rows([lower[between], upper[between]], weights)
        failed, suspended = count_ages(lower, count, exact), count_ages(lower, count, running)
        intervals = IntervalCounts(ends[0], ends[1], counts)
        return cls(failed, suspended, intervals, entered, LifeRecords(lower, upper, entry, count))

    @cached_property
    def failures(self) -> float:
        return float(self.failed.counts.sum() + self.intervals.counts.sum())

    @cached_property
    def units(self) -> float:
        return float(len(self.rows.lower) if self.rows.counts is None else self.rows.counts.sum())

    @property
    def size(self) -> int:
        """The number of ages at which a likelihood evaluates the distribution."""
        groups = (self.failed, self.running, self.entered)
        return sum(len(ages.times) for ages in groups) + 2 * len(self.intervals.lower)

    @property
    def only_right_censored(self) -> bool:
        """Whether there are only exact failures and suspensions, all observed from new."""
        return not (len(self.intervals.lower) or len(self.entered.times))

    @cached_property
    def first_failure(self) -> float:
        """The lowest age by which some unit is known to have failed."""
        return float(np.concatenate([self.failed.times[:1], self.intervals.upper]).min(initial=np.inf))

    @cached_property
    def last_alive(self) -> float:
        """The highest age that some unit is known to have reached."""
        reached = np.concatenate([self.failed.times[-1:], self.running.times[-1:], self.intervals.lower])
        return float(reached.max(initial=0))

    @cached_property
    def last_age(self) -> float:
        return max(self.last_alive, float(self.intervals.upper.max(initial=0)))

    @cached_property
    def midpoint_failures(self) -> AgeCounts:
        """The failures, with each interval's at its middle."""
        if not len(self.intervals.lower):
            return self.failed
        times = np.concatenate([self.failed.times, (self.intervals.lower + self.intervals.upper) / 2])
        return count_ages(times, np.concatenate([self.failed.counts, self.intervals.counts]))

    @cached_property
    def typical_age(self) -> float:
        """The geometric mean age at failure."""
        times, counts = self.midpoint_failures
        return math.exp(float((counts * np.log(times)).sum() / counts.sum()))

    @cached_property
    def at_risk(self) -> Floats:
        """The number of units in service just before each of the `midpoint_failures`, with those suspended at it."""
        times, counts = self.midpoint_failures
        leaving = np.concatenate([[0.0], counts])
        for (ages, units), combine in ((self.running, np.add), (self.entered, np.subtract)):
            if len(ages):
                combine.at(leaving, _count_up_to(times, ages), units)
        return np.cumsum(leaving[:0:-1], out=leaving[:0:-1])[::-1]

    def condensed(self, bins: int) -> Self:
        """Return fewer ages with nearly the same sum of any smooth function, where there are many."""
        failed, running, entered = (_condense(ages, bins) for ages in (self.failed, self.running, self.entered))
        fewer = replace(self, failed=failed, running=running, entered=entered)
        return self if fewer.size == self.size else fewer


def _count_up_to(times: Floats, ages: Floats) -> np.typing.NDArray[np.intp]:
    """Count the times up to each of the ascending ages. A run of ages needs only a short stretch of the times."""
    places = np.empty(len(ages), np.intp)
    ends = [*times.searchsorted(ages[::_RUN], "right").tolist(), len(times)]
    for i, (first, last) in enumerate(itertools.pairwise(ends)):
        run = slice(i * _RUN, (i + 1) * _RUN)
        places[run] = first + times[first:last].searchsorted(ages[run], "right")
    return places


def count_ages(times: Floats, counts: Floats | None, chosen: Bools | None = None) -> AgeCounts:
    """Count the units at each distinct age among the `chosen`. Ages of 0, or without units, are left out."""
    times = times.copy() if chosen is None else times.compress(chosen)
    counts = counts if counts is None or chosen is None else counts.compress(chosen)
    if counts is None or (counts == 1).all():
        times.sort()
        counts = np.ones(len(times))
    else:
        order = np.argsort(times)
        order = order[counts[order] > 0]
        times, counts = times[order], counts[order]
    first = times.searchsorted(0, "right")
    times, counts = times[first:], counts[first:]
    if not (differs := times[1:] != times[:-1]).all():
        starts = np.concatenate([[0], np.flatnonzero(differs) + 1])
        times, counts = times[starts], np.add.reduceat(counts, starts)
    return AgeCounts(times, counts)


def count_rows(columns: list[Floats], counts: Floats) -> tuple[Floats, Floats]:
    """Merge rows that are equal in every column. Return the distinct columns and their counts."""
    if not counts.any():
        return np.empty((len(columns), 0)), np.empty(0)
    table, counts = np.array(columns)[:, counts > 0], counts[counts > 0]
    order = np.lexsort(table[::-1])
    table = table[:, order]
    starts = np.concatenate([[0], np.flatnonzero((table[:, 1:] != table[:, :-1]).any(axis=0)) + 1])
    return table[:, starts], np.add.reduceat(counts[order], starts)


def _condense(ages: AgeCounts, bins: int) -> AgeCounts:
    """Replace each narrow bin by the two ages of its Gauss rule, which keep the first three moments of age.

    Bins shrink to single ages at both ends, where a shift or a steep hazard makes the likelihood change fastest.
    """
    times, counts = ages
    if (size := len(times)) <= 6 * bins:
        return ages
    from_end = np.geomspace(1, size / 2, bins // 2 + 4).astype(int)
    by_width = times.searchsorted(np.geomspace(times[0], times[-1], bins)[:-1])
    starts = np.unique(np.concatenate([np.arange(0, size, size // bins), by_width, from_end, size - from_end]))
    offset = np.repeat(times[starts], np.diff(starts, append=size))
    np.subtract(times, offset, out=offset)
    total, power, moments = np.add.reduceat(counts, starts), counts, []
    for order in (1, 2, 3):
        power = np.multiply(power, offset, out=power if order > 1 else None)
        moments.append(np.add.reduceat(power, starts) / total / times[starts] ** order)
    mean, square, cube = moments
    variance = np.maximum(square - mean**2, 0)
    skew = (cube - 3 * mean * square + 2 * mean**3) / np.maximum(2 * variance, 1e-300) * (variance > 1e-24)
    half = np.sqrt(variance + skew**2)
    upper_share = 0.5 - 0.5 * skew / np.maximum(half, 1e-300)
    nodes = times[starts] * (1 + np.array([mean + skew - half, mean + skew + half]))
    return count_ages(nodes.ravel(), (total * np.array([1 - upper_share, upper_share])).ravel())
