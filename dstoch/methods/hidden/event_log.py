"""Logs of timed symbols, and the steps in which the forward pass goes through them."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from dstoch.core.arrays import Bools, Floats, Ints
from dstoch.core.errors import InputError

OPEN, CLOSE = -1, -2  # in `PassSteps.first_run`, these mark the steps that begin and end a log
_MIN_GAPS_FOR_STEP = 12  # this many gaps have a common factor by chance in 1 log of 4,000


@dataclass(frozen=True)
class Logs:
    """The events of one or more logs, in order of log and time. Log i has those from `starts[i]` to `starts[i + 1]`.

    `symbols` are numbered as in the net. With a `resolution`, times are taken as rounded to it.
    `rows` and `where` name an event in a message, as in `log.csv, line` 12.
    """

    times: Floats
    symbols: Ints
    starts: Ints
    rows: Ints
    where: str = "event"
    resolution: float = 0.0

    def __len__(self) -> int:
        return len(self.starts) - 1

    def part(self, first: int, stop: int) -> "Logs":
        """Return the logs numbered from `first` up to `stop`."""
        events, starts = slice(self.starts[first], self.starts[stop]), self.starts[first : stop + 1]
        times, symbols, rows = self.times[events], self.symbols[events], self.rows[events]
        return replace(self, times=times, symbols=symbols, rows=rows, starts=starts - starts[0])

    def gaps(self) -> Floats:
        """Return the time from the previous event, or from the start of its log, to each event."""
        gaps = np.diff(self.times, prepend=0)
        gaps[self.starts[:-1]] = self.times[self.starts[:-1]]
        return gaps

    def fault(self, event: int, problem: str) -> InputError:
        """Return an error that names the row of an event."""
        return InputError(f"{self.where} {self.rows[event]}: {problem}", "data")


class PassSteps(NamedTuple):
    """The steps of the forward pass, as arrays for kernels: one for each event, and one at each end of each log.

    Times are whole numbers of ticks, so that ages add up exactly and equal proxels always merge. A run is the events of
    a log that share both time and symbol. Where times tie, the order is unknown, so a step may take its event from any
    of that time's runs. A proxel counts what it has taken in one mixed-radix number.
    """

    gap: Ints
    first_run: Ints
    stop_run: Ints
    completes: Bools  # whether the step is the last at its time
    run_symbol: Ints
    run_size: Ints
    run_radix: Ints


class StepIndex:
    """The steps of the forward pass (`schedule`), and the step and run to which each event belongs."""

    def __init__(self, logs: Logs) -> None:
        count = len(logs.times)
        self.tick = _choose_tick(logs)
        ticks = np.rint(logs.times / self.tick).astype(np.int64)
        gaps = np.diff(ticks, prepend=0)
        gaps[logs.starts[:-1]] = ticks[logs.starts[:-1]]
        begins = gaps > 0
        begins[logs.starts[:-1]] = True
        moment, symbols = np.cumsum(begins) - 1, int(logs.symbols.max()) + 1
        keys = moment * symbols + logs.symbols
        runs, self.run_of_event, sizes = np.unique(keys, return_inverse=True, return_counts=True)
        first_runs = np.searchsorted(runs // symbols, np.arange(moment[-1] + 2))
        self.step_of_event = np.arange(count) + 2 * np.repeat(np.arange(len(logs)), np.diff(logs.starts)) + 1
        self.closings = logs.starts[1:] + 2 * np.arange(len(logs)) + 1
        gap, first_run, stop_run = np.zeros((3, count + 2 * len(logs)), np.int64)
        completes = np.ones(len(gap), np.bool_)
        first_run[:], first_run[self.closings] = OPEN, CLOSE
        at = self.step_of_event
        gap[at], first_run[at], stop_run[at] = gaps, first_runs[moment], first_runs[moment + 1]
        completes[at[:-1]] = begins[1:]
        radix = _radices(logs, sizes, first_runs, np.flatnonzero(begins))
        self.schedule = PassSteps(gap, first_run, stop_run, completes, runs % symbols, sizes, radix)
        # The rows of a tie are taken as shuffled, so the likelihood is the mean over their distinct orders.
        tied = np.bincount(moment)
        orders = scipy.special.gammaln(tied + 1) - np.bincount(runs // symbols, scipy.special.gammaln(sizes + 1))
        self.log_orders = (orders / tied)[moment]  # each event's share of ln(number of orders)

    def event_at(self, step: int) -> int:
        """Return the event of a step. For a step at an end of a log, return the next event, or the last."""
        return min(int(np.searchsorted(self.step_of_event, step)), len(self.step_of_event) - 1)


def _choose_tick(logs: Logs) -> float:
    """Return the length of a tick: the resolution if the times lie on it, or else the finest that fits 62 bits."""
    latest = float(logs.times.max())
    if logs.resolution > latest * 1e-12 and _on_grid(logs.times, logs.resolution):
        return logs.resolution
    return math.ldexp(1, max(math.frexp(latest)[1] - 62, -1000))


def _radices(logs: Logs, sizes: Ints, first_runs: Ints, first_events: Ints) -> Ints:
    """Return each run's place value in the mixed-radix count of the tied events that a proxel has explained."""
    radices = np.ones(len(sizes), np.int64)
    for moment in np.flatnonzero(np.diff(first_runs) > 1):
        radix = 1
        for run in range(first_runs[moment], first_runs[moment + 1]):
            radices[run], radix = radix, radix * (int(sizes[run]) + 1)
            if radix > 2**62:
                problem = "too many different symbols share this time to try their orders. Give finer times."
                raise logs.fault(first_events[moment], problem)
    return radices


def _on_grid(times: Floats, step: float) -> bool:
    multiples = times / step
    return bool((np.abs(multiples - np.rint(multiples)) <= 1e-6 + 1e-14 * multiples).all())


def apparent_resolution(times: Floats) -> float:
    """Return the coarsest power of ten, at most 1, of which all the times are multiples; 0 if they seem unrounded."""
    for digits in range(13):
        if times.max() * 10.0**digits > 1e12:
            break
        if _on_grid(times, 10.0**-digits) and (times.max() == 0 or times.max() >= 10.0**-digits):
            return 10.0**-digits
    return 0.0


def apparent_step(logs: Logs) -> float:
    """Return the step to which the times look rounded. In a long enough log it may be 5 minutes or 20, say."""
    unit, gaps = logs.resolution or apparent_resolution(logs.times), np.delete(logs.gaps(), logs.starts[:-1])
    if unit and np.count_nonzero(gaps) >= _MIN_GAPS_FOR_STEP and gaps.max() < 1e12 * unit:
        multiples = gaps / unit
        if (np.abs(multiples - np.rint(multiples)) < 1e-3).all():
            return unit * max(int(np.gcd.reduce(np.rint(multiples).astype(np.int64))), 1)
    return unit
