"""This module reads life data: failures and suspensions, given as ages, as intervals or as dates.

It also warns where a table may mean something other than what was read.
"""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dstoch.core.arrays import Bools, Floats
from dstoch.core.errors import InputError
from dstoch.inputs.data_table import DataTable
from dstoch.inputs.dates import EPOCH, seconds_in
from dstoch.inputs.headings import column_key, missing_column_error, text_in_brackets
from dstoch.inputs.life_columns import DATE_COLUMNS, STATUS_COLUMNS, choose_age_columns, failure_flags

Datetimes = NDArray[np.datetime64]

MIN_AGE, MAX_AGE = 1e-100, 1e100

_MAX_UNITS = 1e12
_FAR_FUTURE = np.datetime64("2099-01-01")
_PLACEHOLDER_DAYS = np.array(["0001-01-01", "1753-01-01", "1899-12-30", "1899-12-31", "1900-01-01"], "M8[D]")
_COUNTS = re.compile(r"n|number|num|units|weights?|amount|anzahl|aantal|((n|no\.?|number)_(of_)?)?fail(ures|ed)")
_ENTRIES = re.compile(r"t?start|start_(age|time|hours)|(age|hours)_at_start|entry_date|(observed|watched)_from")
_ENDS = re.compile(r"remov|retire|replace|scrap|decommission|dispos|sold")


class LifeRows(NamedTuple):
    """These are the life data of a table, with one value for each row.

    A unit fails in (lower, upper], or at `lower` if they are equal; a suspension has an infinite `upper`. `entry` is
    the age of left truncation, and `used` names the columns that were read. `time_unit` is None if the ages were plain
    numbers.
    """

    lower: Floats
    upper: Floats
    entry: Floats | None
    counts: Floats | None
    used: Sequence[str]
    time_unit: str | None


class LifeOptions(NamedTuple):
    """These options are the user's keys `failed`, `suspended`, `as_of` and `time_unit`, and the names in `columns`."""

    failed: Sequence[str] | None
    suspended: Sequence[str] | None
    as_of: np.datetime64 | None
    time_unit: str | None
    named: Sequence[str]


def read_lives(table: DataTable, options: LifeOptions) -> LifeRows:
    """Read the life data from a table whose columns have been through `correct_columns`."""
    layout, unit = choose_age_columns(table, options.named, prefer_dates=options.as_of is not None), None
    failed = failure_flags(table, options.failed, options.suspended, options.named)
    entry, dated = None, layout == DATE_COLUMNS
    if not dated and any(map(table.holds_durations, layout)):
        unit = options.time_unit or "hours"
        table = _with_durations_as_numbers(table, [name for name in (*layout, "entry") if name in table.columns], unit)
    if layout == ["lower", "upper"]:
        lower, upper = _read_intervals(table, failed)
    else:
        if layout == ["time"]:
            lower, ended = _read_ages(table, "time"), None
        else:
            unit = options.time_unit or "days"
            lower, ended, failed, entry = _ages_from_dates(table, failed, options.as_of, unit)
        upper = _upper_ends(lower, _assume_failures(table, layout, options, ended) if failed is None else failed)
    if options.as_of is not None and not dated:
        raise InputError("as_of is for ages from dates, but the table gives its ages as numbers. Remove the key.")
    if "entry" in table.columns and entry is None:
        entry = np.nan_to_num(_read_ages(table, "entry", missing=True))
    ages = [*layout, "failed_on"] if dated else layout
    used = [name for name in (*ages, *STATUS_COLUMNS, "entry", "count") if name in table.columns]
    rows = LifeRows(lower, upper, entry, _read_counts(table), used, unit)
    _check_ages(table, layout[-1], rows)
    if unit is None:
        _check_units(table, [name for name in (*layout, "entry") if name in table.columns])
    return rows


def _upper_ends(ages: Floats, failed: Bools) -> Floats:
    """Return a failure's age, and infinity for a suspension. Dividing by False is quicker than choosing."""
    with np.errstate(divide="ignore", invalid="ignore"):
        upper = ages / failed
    new = np.flatnonzero(ages == 0)
    upper[new] = np.where(failed[new], 0, np.inf)
    return upper


def _read_ages(table: DataTable, column: str, *, missing: bool = False) -> Floats:
    return table.numbers(column, low=0, high=MAX_AGE, missing=missing, infinite=column == "upper")


def _with_durations_as_numbers(table: DataTable, columns: list[str], unit: str) -> DataTable:
    """Read hour meters, such as 1250:30, and the differences of dates that a DataFrame or a query holds."""
    ages = {}
    for name in columns:
        if table.holds_datetimes(name) and not table.holds_durations(name):
            raise table.error_at(0, name, "the column holds dates, but the other ages are spans of time. Use one kind.")
        spans = table.datetimes(name, missing=name != "time") - np.datetime64(EPOCH)
        ages[name] = spans / np.timedelta64(1, "s") / _require_seconds_in(unit)
    return replace(table, columns={**table.columns, **ages})


def _read_intervals(table: DataTable, failed: Bools | None) -> tuple[Floats, Floats]:
    """Return the ends of interval-censored lives, and check them against any status."""
    lower, upper = _read_ages(table, "lower", missing=True), _read_ages(table, "upper", missing=True)
    table.refuse_first(np.isnan(lower) & ~np.isfinite(upper), "lower", "both ends are empty. Fill in at least one.")
    lower, upper = np.nan_to_num(lower), np.where(np.isnan(upper), np.inf, upper)
    table.refuse_first(upper < lower, "upper", "it is below the lower end. Leave it empty if the unit still runs.")
    if failed is not None:
        table.refuse_first(failed & np.isinf(upper), "upper", "it is empty, but the unit failed. Fill it in.")
        problem = "an upper end means a failure, but the status is a suspension. Empty it, or correct the status."
        table.refuse_first(~failed & np.isfinite(upper) & (upper > lower), "upper", problem)
        upper = np.where(failed, upper, np.inf)
    return lower, upper


def _assume_failures(table: DataTable, layout: list[str], options: LifeOptions, ended: Bools | None) -> Bools:
    """Treat every row that has ended as a failure, but refuse if an unused column might be the status."""
    unused = [text for name, text in table.headings.items() if name not in (*layout, "count", "entry")]
    others = [*table.ignored, *unused]
    if others and options.failed is None:
        error = missing_column_error(table.source, "status", [*map(table.headings.get, layout), *others], "status")
        every = "every row" if ended is None else "every end date"
        raise InputError(f'{error.problem} If {every} is a failure, set failed = "all".')
    return np.ones(len(table.row_numbers), bool) if ended is None else ended


def _read_counts(table: DataTable) -> Floats | None:
    """Return the number of units that each row stands for, or None if the table has no counts."""
    if "count" not in table.columns:
        return None
    counts = table.numbers("count", low=0, high=_MAX_UNITS)
    table.refuse_first(counts % 1 != 0, "count", "a number of units must be whole. Correct it, or set decimal.")
    if not counts.any():
        raise InputError(f"Every count in {table.source} is 0, so it has no units.")
    return counts


def _check_ages(table: DataTable, column: str, rows: LifeRows) -> None:
    """Refuse a failure at age 0, and a unit that enters observation after its end."""
    lower, upper, entry, counts, *_ = rows
    if lower.min() < MIN_AGE:
        problem = "a failure at age 0 has no likelihood. If the unit never worked, remove the row."
        fix = "Otherwise give an age above 0, or an interval from lower = 0 to when it was found."
        table.refuse_first((upper < MIN_AGE) & (True if counts is None else counts > 0), column, f"{problem} {fix}")
    if entry is not None:
        late = np.where(np.isinf(upper) | (lower == upper), entry > lower, entry >= upper)
        table.refuse_first(late, "entry", "the unit enters after its own end. Entry is its age when records began.")


def _check_units(table: DataTable, columns: list[str]) -> None:
    """Refuse columns of ages whose headings state different units."""
    stated = (text_in_brackets(table.headings[name]) for name in columns)
    units = {seconds_in(unit) or unit.casefold() for unit in stated if unit}
    if len(units) > 1:
        headings = " and ".join(f'"{table.headings[name]}"' for name in columns)
        raise InputError(f"In {table.source}, {headings} are in different units. Convert them to one.")


def _require_seconds_in(unit: str) -> float:
    if (seconds := seconds_in(unit)) is None:
        fix = "Set time_unit to hours, days, weeks, months or years."
        raise InputError(f'Dates and times cannot give ages in "{unit}". {fix}')
    return seconds


def _ages_from_dates(
    table: DataTable, failed: Bools | None, as_of: np.datetime64 | None, unit: str
) -> tuple[Floats, Bools, Bools | None, Floats | None]:
    """Compute ages in `unit`, from installation to the earlier of failure and removal, or else to `as_of`.

    Return the ages, which units have ended, which have failed (None without a status or a column of failure dates), and
    the ages at entry (None unless they were given as dates).
    """
    seconds = _require_seconds_in(unit)
    start, end = table.datetimes("installed"), read_end_dates(table, "ended")
    problem = "this date stands for an unknown one, so the unit's age is unknown. Correct it."
    table.refuse_first(_is_placeholder(start), "installed", problem)
    if table.holds_durations("installed") and table.holds_datetimes("ended") and not table.holds_durations("ended"):
        raise table.error_at(0, "installed", "it is a time without a date. Give the date.")
    ends = {"ended": end}
    if "failed_on" in table.columns:
        ends["failed_on"] = read_end_dates(table, "failed_on")
        failed = ~np.isnat(ends["failed_on"]) if failed is None else failed
    for column, days in ends.items():
        table.refuse_first(days < start, column, "it is before the installation. Correct it; write years in full.")
        if as_of is not None:
            late = days >= as_of + np.timedelta64(1, "D")
            table.refuse_first(late, column, "it is after as_of. Correct one of them.")
        end = np.fmin(end, days)
    ended = ~np.isnat(end)
    if failed is not None:
        table.refuse_first(failed & ~ended, "ended", "the unit failed, but there is no date. Fill it in.")
    if as_of is None:
        problem = "there is no end, so the unit's age is unknown. Give the date of the records, such as as_of = "
        table.refuse_first(~ended, "ended", problem + "2024-12-31.")
    else:
        table.refuse_first(~ended & (start > as_of), "installed", "it is after as_of. Correct one of them.")
        end = np.where(ended, end, as_of)

    def age(datetimes: Datetimes) -> Floats:
        return np.asarray((datetimes - start) / np.timedelta64(1, "s") / seconds)

    dated = "entry" in table.columns and table.holds_datetimes("entry")
    entry = np.fmax(age(table.datetimes("entry", missing=True)), 0) if dated else None
    return age(end), ended, failed, entry


def read_end_dates(table: DataTable, column: str) -> Datetimes:
    """Read a column of end dates, with NaT where a unit has not ended, which a database may write as 31.12.9999."""
    ends = table.datetimes(column, missing=True)
    days = ends.astype("M8[D]")
    next_days = days + np.timedelta64(1, "D")
    turn_of_year = (days == days.astype("M8[Y]")) | (next_days == next_days.astype("M8[Y]"))
    table.refuse_first((ends >= _FAR_FUTURE) & ~turn_of_year, column, "it lies far in the future. Correct it.")
    return np.where(_is_placeholder(ends), np.datetime64("NaT", "us"), ends)


def _is_placeholder(datetimes: Datetimes) -> Bools:
    """Find the first and last days that databases and spreadsheets write for a date that is unknown or to come."""
    return (datetimes >= _FAR_FUTURE) | np.isin(datetimes.astype("M8[D]"), _PLACEHOLDER_DAYS)


def find_warnings(table: DataTable, rows: LifeRows, named: Collection[str], time_unit: str | None) -> Iterator[str]:
    """Yield a warning for each sign of a misreading. `named` are the columns that the user chose."""
    for text in unused_headings(table, rows):
        key, unused = column_key(text), f'The column "{text}" was not used. If it'
        if rows.counts is None and _COUNTS.fullmatch(key):
            yield f'{unused} counts the units in a row, set columns.count = "{text}".'
        if rows.entry is None and _ENTRIES.fullmatch(key):
            yield f'{unused} says when the records of a unit began, set columns.entry = "{text}".'
        ended = table.headings["ended"] if "ended" in rows.used and "failed_on" not in rows.used else ""
        if "fail" in ended.casefold() and _ENDS.search(key) and np.isnat(read_end_dates(table, "ended")).any():
            yield f'{unused} has the dates on which units left service, set columns.ended = "{text}".'
    counted = rows.counts is not None and "count" not in named and rows.counts.min() > 1
    if counted and "freq" in column_key(heading := table.headings["count"]):
        yield f'"{heading}" was read as the number of units in each row. If it is not, set columns.count = "".'
    if "time" in rows.used:
        yield from _warn_of_ages(table, rows, named)
    if time_unit and not rows.time_unit:
        yield from _warn_of_time_unit(table.headings[rows.used[0]], time_unit)


def unused_headings(table: DataTable, rows: LifeRows) -> list[str]:
    """Return the headings of the columns that the life data did not come from."""
    return [*table.ignored, *(text for name, text in table.headings.items() if name not in rows.used)]


def _warn_of_ages(table: DataTable, rows: LifeRows, named: Collection[str]) -> Iterator[str]:
    """Warn of a last row that is a total or a mean, and of ages that disagree with the dates beside them."""
    heading, ages, numbers = table.headings["time"], rows.lower, table.row_numbers
    if len(ages) > 4 and rows.counts is None:
        total, apart = float(ages[:-1].sum()), numbers[-1] > numbers[-2] + 1
        is_mean = apart and math.isclose(ages[-1], total / (len(ages) - 1), rel_tol=5e-3)
        if is_mean or math.isclose(ages[-1], total, rel_tol=1e-4):
            found = f'In {table.row_word} {numbers[-1]}, "{heading}" is the {"mean" if is_mean else "sum"}'
            yield f"{found} of the rows above, but was read as a unit's age. If it is none, remove the row."
    if "time" not in named and set(DATE_COLUMNS) <= table.columns.keys() and not _ages_match_dates(table, rows):
        start, end = (table.headings[name] for name in DATE_COLUMNS)
        fix = f'Confirm it with columns.time = "{heading}", or use the dates with columns.installed = "{start}".'
        yield f'The ages come from "{heading}", which does not follow the dates "{start}" and "{end}". {fix}'


def _ages_match_dates(table: DataTable, rows: LifeRows) -> bool:
    """Say whether the ages are the spans between the dates, in some unit and give or take its rounding."""
    try:
        spans = (read_end_dates(table, "ended") - table.datetimes("installed", missing=True)) / np.timedelta64(1, "D")
    except InputError:
        return False
    spans, ages = spans[~np.isnan(spans)], rows.lower[~np.isnan(spans)]
    return any(np.allclose(ages, spans / days, rtol=0.02, atol=1) for days in (1 / 24, 1, 7, 30.44, 365.25))


def _warn_of_time_unit(heading: str, time_unit: str) -> Iterator[str]:
    """Warn if a heading such as "Age (days)" states another unit than `time_unit`."""
    words = [text_in_brackets(heading), *(word for word in re.findall(r"[^\W\d_]+", heading) if len(word) > 2)]
    stated = next((word for word in words if seconds_in(word)), None)
    if stated and seconds_in(time_unit) not in (None, seconds_in(stated)):
        fix = f'they were read as {time_unit}. Convert them, or set time_unit = "{stated.casefold()}".'
        yield f'The heading "{heading}" gives another unit than {time_unit}, but numbers are not converted: {fix}'
