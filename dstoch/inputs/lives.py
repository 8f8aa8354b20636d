"""A table of failures and suspensions, in any of the layouts and spellings that people use."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dstoch.core.errors import InputError
from dstoch.core.statistic import Floats
from dstoch.inputs.cells import Table
from dstoch.inputs.dates import EPOCH, seconds_in
from dstoch.inputs.headings import bracketed, missing_column
from dstoch.inputs.status import STATUS_COLUMNS, failure_flags

_ALIASES = {
    "time": "times age life lifetime duration ttf timetofailure failuretime survivaltime timetoevent timeinservice "
    "stateendtime hours operatinghours runninghours runhours runtime operatingtime days weeks months years cycles "
    "miles mileage km kilometres kilometers distance",
    "status": "state statefors fors fs censoringindicator censoring censor cens outcome",
    "censored": "iscensored rightcensored suspended issuspended suspension survived",
    "event": "failed isfailed hasfailed failure isfailure fail observed eventobserved",
    "count": "counts quantity qty frequency freq numberinstate numberofunits noofunits",
    "lower": "lowerbound lowerlimit left lastinspected intervalstart",
    "upper": "upperbound upperlimit right intervalend",
    "entry": "entryage entrytime ageatentry truncation lefttruncation",
    "installed": "installdate installationdate installation dateinstalled installedon installedat commissioned "
    "commissioningdate inservicedate startdate",
    "ended": "enddate removed removaldate dateremoved removedon failuredate datefailed dateoffailure failedon failedat",
}
ALIASES = {name: tuple(words.split()) for name, words in _ALIASES.items()}
SHORTEST, LONGEST = 1e-100, 1e100

_MOST_UNITS = 1e12


class LifeRows(NamedTuple):
    """A unit fails in (lower, upper], or at `lower` if they are equal. `time_unit` is set unless ages were numbers."""

    lower: Floats
    upper: Floats
    entry: Floats | None
    counts: Floats | None
    used: Sequence[str]
    time_unit: str | None


class Meanings(NamedTuple):
    """What the user has said about the table: the keys `failed`, `suspended`, `as_of`, `time_unit` and `columns`."""

    failed: Sequence[str] | None
    suspended: Sequence[str] | None
    as_of: np.datetime64 | None
    time_unit: str | None
    named: Sequence[str]


def read_lives(table: Table, meanings: Meanings) -> LifeRows:
    layout, unit = _layout(table, meanings.named), None
    failed = failure_flags(table, meanings.failed, meanings.suspended, meanings.named)
    entry, dated = None, layout[0] == "installed"
    if not dated and any(map(table.holds_durations, layout)):
        unit = meanings.time_unit or "hours"
        table = _with_durations_as_numbers(table, [name for name in (*layout, "entry") if name in table.columns], unit)
    if layout == ["lower", "upper"]:
        lower, upper = _intervals(table, failed)
    else:
        if layout == ["time"]:
            lower, ended = _ages(table, "time"), None
        else:
            unit = meanings.time_unit or "days"
            lower, ended, entry = _ages_from_dates(table, failed, meanings.as_of, unit)
        upper = np.where(_without_status(table, layout, meanings, ended) if failed is None else failed, lower, np.inf)
    if meanings.as_of is not None and not dated:
        raise InputError("as_of is for ages from dates, but the table gives its ages as numbers. Remove the key.")
    if "entry" in table.columns and entry is None:
        entry = np.nan_to_num(_ages(table, "entry", missing=True))
    counts = _counts(table)
    _check_ages(table, layout[-1], lower, upper, entry, counts)
    used = [name for name in (*layout, *STATUS_COLUMNS, "entry", "count") if name in table.columns]
    if unit is None:
        _check_units(table, [name for name in (*layout, "entry") if name in table.columns])
    return LifeRows(lower, upper, entry, counts, used, unit)


def _layout(table: Table, named: Sequence[str]) -> list[str]:
    """Say which columns give the ages. An age that is written down wins over dates."""
    layouts = [["time"], ["lower", "upper"], ["installed", "ended"]]
    chosen = [layout for layout in layouts if set(layout) & set(named)]
    present = chosen or [layout for layout in layouts if set(layout) <= set(table.columns)]
    header = [*table.headings.values(), *table.ignored]
    if layouts[:2] == present[:2] or len(chosen) > 1:
        first, second = (" and ".join(f'"{table.headings.get(name, name)}"' for name in one) for one in present[:2])
        raise InputError(
            f"{table.source} gives ages twice, in {first} and in {second}. "
            f'Choose by naming only one in columns, such as columns.time = "{table.headings.get("time", "...")}".'
        )
    begun = present or [layout for layout in layouts if set(layout) & set(table.columns)] or layouts
    for name in begun[0]:
        if name not in table.columns:
            raise missing_column(table.source, name, header, name)
    if begun[0] == ["time"] and not chosen and (half := {"lower", "upper"} & set(table.columns)):
        heading, time = table.headings[half.pop()], table.headings["time"]
        raise InputError(
            f'{table.source} has "{heading}" beside "{time}", so its rows may be intervals. If they are, name both '
            f'ends with columns.lower and columns.upper. If not, set columns.time = "{time}".'
        )
    return begun[0]


def _ages(table: Table, column: str, *, missing: bool = False) -> Floats:
    return table.numbers(column, low=0, high=LONGEST, missing=missing, endless=column == "upper")


def _seconds(unit: str) -> float:
    if (seconds := seconds_in(unit)) is None:
        raise InputError(
            f'Dates and times cannot give ages in "{unit}". Set time_unit to hours, days, weeks, months or years.'
        )
    return seconds


def _with_durations_as_numbers(table: Table, columns: list[str], unit: str) -> Table:
    """Read hour meters, such as 1250:30, and the differences of dates that a DataFrame or a query holds."""
    ages = {}
    for name in columns:
        if table.holds_moments(name) and not table.holds_durations(name):
            raise table.fault(0, name, "the column holds dates, but the other ages are spans of time. Use one kind.")
        spans = table.moments(name, missing=name != "time") - np.datetime64(EPOCH)
        ages[name] = spans / np.timedelta64(1, "s") / _seconds(unit)
    return replace(table, columns={**table.columns, **ages})


def _refuse_first(table: Table, wrong: NDArray[np.bool_], column: str, problem: str) -> None:
    if wrong.any():
        raise table.fault(int(wrong.argmax()), column, problem)


def _intervals(table: Table, failed: NDArray[np.bool_] | None) -> tuple[Floats, Floats]:
    lower, upper = _ages(table, "lower", missing=True), _ages(table, "upper", missing=True)
    _refuse_first(table, np.isnan(lower) & ~np.isfinite(upper), "lower", "both ends are empty. Fill in at least one.")
    lower, upper = np.nan_to_num(lower), np.where(np.isnan(upper), np.inf, upper)
    _refuse_first(table, upper < lower, "upper", "it is below the lower end. Leave it empty if the unit still runs.")
    if failed is not None:
        _refuse_first(table, failed & np.isinf(upper), "upper", "it is empty, but the unit failed. Fill it in.")
        problem = "an upper end means a failure, but the status is a suspension. Empty it, or correct the status."
        _refuse_first(table, ~failed & np.isfinite(upper) & (upper > lower), "upper", problem)
        upper = np.where(failed, upper, np.inf)
    return lower, upper


def _ages_from_dates(
    table: Table, failed: NDArray[np.bool_] | None, as_of: np.datetime64 | None, unit: str
) -> tuple[Floats, NDArray[np.bool_], Floats | None]:
    """Return the ages, which rows have an end date, and the ages at entry if that is a date too."""
    seconds = _seconds(unit)
    start, end = table.moments("installed"), table.moments("ended", missing=True)
    ended = ~np.isnat(end)
    if failed is not None:
        _refuse_first(table, failed & ~ended, "ended", "the unit failed, but there is no date. Fill it in.")
    if as_of is None:
        problem = "it is empty, so the unit's age is unknown. Give the date of the records, such as as_of = 2024-12-31."
        _refuse_first(table, ~ended, "ended", problem)
    else:
        _refuse_first(table, ~ended & (start > as_of), "installed", "it is after as_of. Correct one of them.")
        _refuse_first(table, end >= as_of + np.timedelta64(1, "D"), "ended", "it is after as_of. Correct one of them.")
        end = np.where(ended, end, as_of)
    _refuse_first(table, end < start, "ended", "it is before the installation. Correct it; write years in full.")

    def age(moments: NDArray[np.datetime64]) -> Floats:
        return np.asarray((moments - start) / np.timedelta64(1, "s") / seconds)

    dated = "entry" in table.columns and table.holds_moments("entry")
    return age(end), ended, np.fmax(age(table.moments("entry", missing=True)), 0) if dated else None


def _without_status(
    table: Table, layout: list[str], meanings: Meanings, ended: NDArray[np.bool_] | None
) -> NDArray[np.bool_]:
    """Every row that has ended is a failure, unless some other column may say otherwise."""
    others = [
        *table.ignored,
        *(text for name, text in table.headings.items() if name not in (*layout, "count", "entry")),
    ]
    if others and meanings.failed is None:
        error = missing_column(table.source, "status", [*map(table.headings.get, layout), *others], "status")
        every = "every row" if ended is None else "every end date"
        raise InputError(f'{error.problem} If {every} is a failure, set failed = "all".')
    return np.ones(len(table.row_numbers), bool) if ended is None else ended


def _counts(table: Table) -> Floats | None:
    if "count" not in table.columns:
        return None
    counts = table.numbers("count", low=0, high=_MOST_UNITS)
    _refuse_first(table, counts % 1 != 0, "count", "a number of units must be whole. Correct it, or set decimal.")
    if not counts.any():
        raise InputError(f"Every count in {table.source} is 0, so it has no units.")
    return counts


def _check_ages(
    table: Table, column: str, lower: Floats, upper: Floats, entry: Floats | None, counts: Floats | None
) -> None:
    if lower.min() < SHORTEST:
        problem = (
            "a failure at age 0 has no likelihood under a life distribution. If the unit never worked, remove the "
            "row. Otherwise give an age above 0, or an interval from lower = 0 to when it was found."
        )
        _refuse_first(table, (upper < SHORTEST) & (True if counts is None else counts > 0), column, problem)
    if entry is not None:
        late = np.where(np.isinf(upper) | (lower == upper), entry > lower, entry >= upper)
        _refuse_first(table, late, "entry", "the unit enters after its own end. Entry is its age when records began.")


def _check_units(table: Table, columns: list[str]) -> None:
    units = {seconds_in(unit) or unit.casefold() for name in columns if (unit := bracketed(table.headings[name]))}
    if len(units) > 1:
        headings = " and ".join(f'"{table.headings[name]}"' for name in columns)
        raise InputError(f"In {table.source}, {headings} are in different units. Convert them to one.")
