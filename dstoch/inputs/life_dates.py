"""Ages from the dates of installation, failure and removal."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dstoch.core.arrays import Bools, Floats
from dstoch.core.errors import InputError
from dstoch.inputs import dates
from dstoch.inputs.cells import Table

Moments = NDArray[np.datetime64]

_FAR = np.datetime64("2099-01-01")
_DAY_ZERO = np.array(["0001-01-01", "1753-01-01", "1899-12-30", "1899-12-31", "1900-01-01"], "M8[D]")


class Dated(NamedTuple):
    """`failed` is None if neither a status nor a column of failure dates says, and `entry` unless it is a date."""

    ages: Floats
    ended: Bools
    failed: Bools | None
    entry: Floats | None


def seconds_of(unit: str) -> float:
    if (seconds := dates.seconds_in(unit)) is None:
        raise InputError(
            f'Dates and times cannot give ages in "{unit}". Set time_unit to hours, days, weeks, months or years.'
        )
    return seconds


def ages_from_dates(table: Table, failed: Bools | None, as_of: np.datetime64 | None, unit: str) -> Dated:
    seconds = seconds_of(unit)
    start, end = table.moments("installed"), end_dates(table, "ended")
    problem = "this date stands for an unknown one, so the unit's age is unknown. Correct it."
    table.refuse_first(_stand_ins(start), "installed", problem)
    if table.holds_durations("installed") and table.holds_moments("ended") and not table.holds_durations("ended"):
        raise table.fault(0, "installed", "it is a time without a date. Give the date.")
    ends = {"ended": end}
    if "failed_on" in table.columns:
        ends["failed_on"] = end_dates(table, "failed_on")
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

    def age(moments: Moments) -> Floats:
        return np.asarray((moments - start) / np.timedelta64(1, "s") / seconds)

    dated = "entry" in table.columns and table.holds_moments("entry")
    return Dated(age(end), ended, failed, np.fmax(age(table.moments("entry", missing=True)), 0) if dated else None)


def end_dates(table: Table, column: str) -> Moments:
    """Return NaT where a unit has not ended, which a database may write as 31.12.9999."""
    ends = table.moments(column, missing=True)
    days = ends.astype("M8[D]")
    next_days = days + np.timedelta64(1, "D")
    turn_of_year = (days == days.astype("M8[Y]")) | (next_days == next_days.astype("M8[Y]"))
    table.refuse_first((ends >= _FAR) & ~turn_of_year, column, "it lies far in the future. Correct it.")
    return np.where(_stand_ins(ends), np.datetime64("NaT", "us"), ends)


def _stand_ins(moments: Moments) -> Bools:
    """Databases and spreadsheets write their first or last day where a date is unknown, or yet to come."""
    return (moments >= _FAR) | np.isin(moments.astype("M8[D]"), _DAY_ZERO)
