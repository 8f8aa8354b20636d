"""This module identifies the columns of a table of life data, by their headings and by what they hold."""

import datetime as dt
import re
from collections.abc import Collection
from dataclasses import replace
from functools import cache

from dstoch.core.errors import InputError
from dstoch.inputs import dates
from dstoch.inputs.data_table import DataTable
from dstoch.inputs.headings import column_key, missing_column_error, text_in_brackets
from dstoch.inputs.life_status import STATUS_COLUMNS, is_description, means_running

_ALIASES = {
    "time": "times age life lifetime duration ttf timetofailure failuretime survivaltime timetoevent timeinservice "
    "stateendtime hours operatinghours runninghours runhours runtime operatingtime days weeks months years cycles "
    "miles mileage km kilometres kilometers distance hrs runhrs runninghrs operatinghrs hoursrun servicehours "
    "hourstofailure daystofailure cyclestofailure hoursinservice daysinservice monthsinservice yearsinservice",
    "status": "state statefors fors fs censoringindicator censoring censor cens outcome",
    "censored": "iscensored rightcensored suspended issuspended suspension survived",
    "event": "failed isfailed hasfailed failure isfailure fail observed eventobserved",
    "count": "counts quantity qty frequency freq numberinstate numberofunits noofunits",
    "lower": "lowerbound lowerlimit left lastinspected intervalstart",
    "upper": "upperbound upperlimit right intervalend",
    "entry": "entryage entrytime ageatentry truncation lefttruncation",
    "installed": "installdate installationdate installation dateinstalled installedon installedat commissioned "
    "commissioningdate inservicedate startdate installeddate dateofinstallation",
    "ended": "enddate removed removaldate dateremoved removedon removeddate dateofremoval",
    "failed_on": "failedon failuredate datefailed dateoffailure failedat faildate faileddate",
}
ALIASES = {name: tuple(words.split()) for name, words in _ALIASES.items()}
DATE_COLUMNS = ["installed", "ended"]

_ZEROS = re.compile(r"0[-0./: ]*")
_SUSPENDED_AGE = re.compile(r"[>≥]=? ?(\d.*)|(\d.*?) ?\+")


def correct_columns(table: DataTable, named: Collection[str]) -> DataTable:
    """Correct the columns that were misidentified by their headings alone. Those that the user `named` stay."""
    guessed = table.columns.keys() - named
    if "count" in guessed and "freq" in column_key(heading := table.headings["count"]) and text_in_brackets(heading):
        table = table.drop("count")  # Frequency (Hz)
    if "event" in guessed:
        if "installed" in table.columns and "failed_on" not in table.columns and table.holds_datetimes("event"):
            table = table.rename("event", "failed_on")
        elif "status" in table.columns and is_description(table, "event"):
            table = table.drop("event")
    if "failed_on" in table.columns and "ended" not in table.columns:
        table = table.rename("failed_on", "ended")
    if "time" in table.columns and not table.columns.keys() & STATUS_COLUMNS:
        table = _with_status_from_ages(table)
    return _with_blank_ends(table) if "installed" in table.columns else table


def _with_status_from_ages(table: DataTable) -> DataTable:
    """Add a status column if some ages are written as suspensions, such as 5000+ or >5000."""
    cells = table.columns["time"]
    if not isinstance(cells, list):
        return table
    marked = [_SUSPENDED_AGE.fullmatch(cell) if isinstance(cell, str) else None for cell in cells]
    if not any(marked):
        return table
    ages = [found[1] or found[2] if found else cell for found, cell in zip(marked, cells, strict=True)]
    columns = {**table.columns, "time": ages, "status": ["S" if found else "F" for found in marked]}
    return replace(table, columns=columns, headings={**table.headings, "status": table.headings["time"]})


def _with_blank_ends(table: DataTable) -> DataTable:
    """Empty the cells that say that a unit has not ended, such as 0000-00-00 and "in service"."""
    zeros = not table.holds_durations("installed")  # else 0:00 is midnight

    @cache
    def is_blank(text: str) -> bool:
        return means_running(text) or (zeros and bool(_ZEROS.fullmatch(text)))

    def blanked(cell: object) -> object:
        is_zero = zeros and isinstance(cell, dt.time | int | float) and cell in (0, dt.time())
        return "" if is_zero or (isinstance(cell, str) and is_blank(cell)) else cell

    ends = {name: list(map(blanked, table.columns[name])) for name in table.columns.keys() & {"ended", "failed_on"}}
    return replace(table, columns={**table.columns, **ends})


def choose_age_columns(table: DataTable, named: Collection[str], *, prefer_dates: bool) -> list[str]:
    """Return the columns that give the ages: a time, the ends of an interval, or two dates."""
    layouts = [["time"], ["lower", "upper"], DATE_COLUMNS]
    named = {"ended" if name == "failed_on" else name for name in named}
    chosen = [layout for layout in layouts if set(layout) & named]
    present = chosen or [layout for layout in layouts if set(layout) <= set(table.columns)]
    if prefer_dates and not chosen and DATE_COLUMNS in present:
        return DATE_COLUMNS
    header = [*table.headings.values(), *table.ignored]
    if layouts[:2] == present[:2] or len(chosen) > 1:
        first, second = (" and ".join(f'"{table.headings.get(name, name)}"' for name in one) for one in present[:2])
        raise InputError(
            f"{table.source} gives ages twice, in {first} and in {second}. "
            f'Choose by naming only one in columns, such as columns.time = "{table.headings.get("time", "...")}".'
        )
    candidates = present or [layout for layout in layouts if set(layout) & set(table.columns)] or layouts
    for name in candidates[0]:
        if name not in table.columns:
            raise missing_column_error(table.source, name, header, name)
    if candidates[0] == ["time"] and not chosen:
        _check_that_times_are_ages(table, header)
    return candidates[0]


def _check_that_times_are_ages(table: DataTable, header: list[str]) -> None:
    """Refuse a column "time" that may be one end of an interval, or the time of day."""
    time = table.headings["time"]
    if half := {"lower", "upper"} & set(table.columns):
        raise InputError(
            f'{table.source} has "{table.headings[half.pop()]}" beside "{time}", so its rows may be intervals. If they '
            f'are, name both ends with columns.lower and columns.upper. If not, set columns.time = "{time}".'
        )
    if not table.holds_durations("time"):
        return
    cells = table.columns["time"]
    dated = table.columns.keys() & DATE_COLUMNS or re.search("date|datum", " ".join(header).casefold())
    if any(isinstance(cell, str) and re.search(r"[ap]\.?m", cell.casefold()) for cell in cells) or (
        dated and column_key(time) == "time" and all(map(_within_a_day, cells))
    ):
        raise InputError(
            f'In {table.source}, "{time}" seems to be the time of day, and not an age. Name the ages with '
            f'columns.time = "...", or the dates with columns.installed and columns.ended.'
        )


def _within_a_day(cell: object) -> bool:
    parsed = dates.parse_by_order(cell).values()
    return not isinstance(cell, dt.timedelta) and all(value.date() == dates.EPOCH.date() for value in parsed)
