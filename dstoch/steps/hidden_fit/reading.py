"""Logs from a user's table, with numbers or with dates and clock times, or from a `hidden-trace` result."""

import datetime as dt
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from dstoch.core.arrays import Floats, Ints
from dstoch.core.errors import InputError, locate_errors, some_of, suggest
from dstoch.inputs import dates
from dstoch.inputs.data_table import DataTable
from dstoch.inputs.spec import format_value
from dstoch.inputs.values import MAX_TIME, check_number
from dstoch.methods.hidden.event_log import Logs
from dstoch.methods.hidden.net import Net

_CLOCK_STEPS = (86_400_000_000, 3_600_000_000, 60_000_000, *(10**power for power in range(6, -1, -1)))  # microseconds
_ORIGIN = "origin = 2024-03-01 06:00:00"


@dataclass(frozen=True, eq=False)
class EventTable:
    """The events of all the logs, in order of unit and time. Tied ones keep the order of the data."""

    times: Floats
    symbols: NDArray[np.object_]
    units: Sequence[str]  # the logs' names; empty if the data have no such column
    starts: Ints  # each log's first event, and then the number of events
    rows: Ints  # each event's row number, for messages
    where: str  # what precedes a row number in a message
    resolution: float  # the rounding that the data show
    trace: xr.Dataset | None = None  # the simulation, if they come from one

    @property
    def row_positions(self) -> Ints:
        """Each event's position among the rows of the data, from 0."""
        return np.argsort(np.argsort(self.rows))

    def logs(self, net: Net, resolution: float | None) -> Logs:
        """Number the symbols as a net does, and refuse any that it cannot emit."""
        emitted = net.possible()[: len(net.transitions)].sum(axis=0)
        numbers = {symbol: column for column, symbol in enumerate(net.symbols) if emitted[column]}
        symbols = np.array([numbers.get(symbol, -1) for symbol in self.symbols.tolist()], np.int64)
        rounding = self.resolution if resolution is None else resolution
        logs = Logs(self.times, symbols, self.starts, self.rows, self.where, rounding)
        if len(unknown := np.flatnonzero(symbols < 0)):
            symbol = self.symbols[event := unknown[np.argmin(self.rows[unknown])]]
            advice = suggest(symbol, numbers, f"The net emits {some_of(numbers, 20)}.")
            problem = f'no transition emits "{symbol[:40]}". {advice} Correct the row, or add the symbol to an emit.'
            raise logs.fault(event, problem)
        return logs


def _sort_events(
    times: Floats, symbols: ArrayLike, units: Sequence[str] | None, rows: ArrayLike, where: str, resolution: float
) -> EventTable:
    names = sorted(set(units or ()), key=_natural_order)
    numbers = {name: number for number, name in enumerate(names)}
    logs = np.array([numbers[unit] for unit in units]) if units else np.zeros(len(times), np.int64)
    order = np.lexsort((times, logs))
    times = times[order] + 0.0  # turns -0.0 into 0.0
    symbols, rows = np.asarray(symbols, object)[order], np.asarray(rows, np.int64)[order]
    starts = np.searchsorted(logs[order], np.arange(max(len(names), 1) + 1))
    return EventTable(times, symbols, names, starts, rows, where, resolution)


def _natural_order(name: str) -> tuple[list[str | tuple[int, str]], str]:
    """Return a sort key that puts unit 2 before unit 10."""
    return [(len(part), part) if i % 2 else part for i, part in enumerate(re.split("([0-9]+)", name))], name


def events_from_trace(trace: xr.Dataset, name: str) -> EventTable:
    """Read the result of a `hidden-trace` step. Messages call it `name`."""
    units = list(map(str, trace["unit"].values.tolist())) if "unit" in trace.coords else None
    times, resolution = np.array(trace["time"].values, float), float(trace.attrs["resolution"])
    if not len(times):
        raise InputError(f"{name} has no events.", "data")
    events = _sort_events(times, trace["symbol"].values, units, np.arange(len(times)), f"{name}, event", resolution)
    return replace(events, trace=trace)


def events_from_table(table: DataTable, origin: object, time_unit: str, stated_resolution: float | None) -> EventTable:
    """Read a user's table, with its times counted from `origin`. Dates and clock times are converted to `time_unit`."""
    with locate_errors("data"):
        symbols, units = table.labels("symbol"), table.labels("unit") if "unit" in table.columns else None
        dated = table.holds_datetimes("time")
        stamps = table.datetimes("time").astype(np.int64) if dated else table.numbers("time", high=MAX_TIME)
    unit_length, resolution = 1.0, 0.0
    if dated:
        if (seconds := dates.seconds_in(time_unit)) is None:
            problem = f"{table.source} has dates or clock times, so the delays need a unit of time."
            advice = 'Set time_unit to "seconds", "minutes", "hours", "days", "weeks" or "years".'
            raise InputError(f"{problem} {advice}", "time_unit")
        if origin is None:
            advice = f"say when the net was in its initial marking, such as {_ORIGIN}."
            raise InputError(f"is missing. {table.source} has dates or clock times, so {advice}", "origin")
        unit_length = seconds * 1e6
        resolution = next(step for step in _CLOCK_STEPS if not (stamps % step).any()) / unit_length
    with locate_errors("origin"):
        times = (stamps - _origins(table, 0 if origin is None else origin, units, dated)) / unit_length
    # An event just after time zero may have been rounded to a stamp before it.
    step = resolution if stated_resolution is None else stated_resolution
    times = np.where(times > -step * (1 - 1e-9), np.maximum(times, 0), times)
    if len(early := np.flatnonzero(times < 0)):
        cell = table.columns["time"][row := int(early[0])]
        problem = f"{cell} is before time zero. Correct it, or set an earlier origin."
        if dates.is_clock(cell):
            problem += " A log that passes midnight needs dates."
        with locate_errors("data"):
            raise table.error_at(row, "time", problem)
    return _sort_events(times, symbols, units, table.row_numbers, f"{table.source}, {table.row_word}", resolution)


def _origins(table: DataTable, origin: object, units: Sequence[str] | None, dated: bool) -> float | Floats:
    """Return time zero on the scale of the table's stamps: one for all the rows, or one for each."""
    if not isinstance(origin, Mapping):
        return _dated_origin(table, origin) if dated else _numeric_origin(origin)
    if units is None:
        raise InputError(f"gives a time zero for each unit, but {table.source} has no unit column. Give one value.")
    given, found = {str(unit): value for unit, value in origin.items()}, {}
    for unit in dict.fromkeys(units):
        if unit not in given:
            raise InputError(f'has no time zero for the unit "{unit}". Add it.')
        with locate_errors(unit):
            found[unit] = _dated_origin(table, given[unit]) if dated else _numeric_origin(given[unit])
    return np.array([found[unit] for unit in units])


def _numeric_origin(origin: object) -> float:
    if not isinstance(origin, Real):
        raise InputError(f"must be a number, as the log's times are, not {format_value(origin)}.")
    return check_number(origin, low=-MAX_TIME, high=MAX_TIME)


def _dated_origin(table: DataTable, origin: object) -> int:
    """Read a date or a clock time as microseconds, counted as `DataTable.datetimes` counts them."""
    origin = origin.astype("datetime64[us]").item() if isinstance(origin, np.datetime64) else origin
    found = {moment for order, moment in dates.parse_by_order(origin).items() if table.date_order in (None, order)}
    if len(found) != 1:
        problem = "could be several dates" if found else "is not a date or a time, as the log's times are"
        raise InputError(f"{format_value(origin)} {problem}. Write it as {_ORIGIN}.")
    (moment,), first = found, table.columns["time"][0]
    first = first.astype("datetime64[us]").item() if isinstance(first, np.datetime64) else first
    like = next(iter(dates.parse_by_order(first).values()))
    if dates.is_clock(origin) != dates.is_clock(first) or (moment.tzinfo is None) != (like.tzinfo is None):
        what = "a date" if dates.is_clock(origin) != dates.is_clock(first) else "a time zone"
        problem = f'{format_value(origin)} is not written like the log\'s "{first}".'
        raise InputError(f"{problem} Give both {what}, or neither.")
    return (dates.to_utc(moment) - dates.EPOCH) // dt.timedelta(microseconds=1)
