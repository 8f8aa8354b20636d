"""These checks warn where a table of life data may mean something other than what was read."""

import math
import re
from collections.abc import Collection, Iterator

import numpy as np

from dstoch.core.errors import InputError
from dstoch.inputs.data_table import DataTable
from dstoch.inputs.dates import seconds_in
from dstoch.inputs.headings import column_key, text_in_brackets
from dstoch.inputs.life_columns import DATE_COLUMNS
from dstoch.inputs.lives import LifeRows, read_end_dates

_COUNTS = re.compile(r"n|number|num|units|weights?|amount|anzahl|aantal|((n|no\.?|number)_(of_)?)?fail(ures|ed)")
_ENTRIES = re.compile(r"t?start|start_(age|time|hours)|(age|hours)_at_start|entry_date|(observed|watched)_from")
_ENDS = re.compile(r"remov|retire|replace|scrap|decommission|dispos|sold")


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
        yield from _check_ages(table, rows, named)
    if time_unit and not rows.time_unit:
        yield from _check_time_unit(table.headings[rows.used[0]], time_unit)


def unused_headings(table: DataTable, rows: LifeRows) -> list[str]:
    """Return the headings of the columns that the life data did not come from."""
    return [*table.ignored, *(text for name, text in table.headings.items() if name not in rows.used)]


def _check_ages(table: DataTable, rows: LifeRows, named: Collection[str]) -> Iterator[str]:
    """Warn of a last row that is a total or a mean, and of ages that disagree with the dates beside them."""
    heading, ages, numbers = table.headings["time"], rows.lower, table.row_numbers
    if len(ages) > 4 and rows.counts is None:
        total, apart = float(ages[:-1].sum()), numbers[-1] > numbers[-2] + 1
        is_mean = apart and math.isclose(ages[-1], total / (len(ages) - 1), rel_tol=5e-3)
        if is_mean or math.isclose(ages[-1], total, rel_tol=1e-4):
            yield (
                f'In {table.row_word} {numbers[-1]}, "{heading}" is the {"mean" if is_mean else "sum"} of the rows '
                "above, but was read as a unit's age. If it is none, remove the row."
            )
    if "time" not in named and set(DATE_COLUMNS) <= table.columns.keys() and not _ages_match_dates(table, rows):
        start, end = (table.headings[name] for name in DATE_COLUMNS)
        yield (
            f'The ages come from "{heading}", which does not follow the dates "{start}" and "{end}". Confirm it with '
            f'columns.time = "{heading}", or use the dates with columns.installed = "{start}".'
        )


def _ages_match_dates(table: DataTable, rows: LifeRows) -> bool:
    """Say whether the ages are the spans between the dates, in some unit and give or take its rounding."""
    try:
        spans = (read_end_dates(table, "ended") - table.datetimes("installed", missing=True)) / np.timedelta64(1, "D")
    except InputError:
        return False
    spans, ages = spans[~np.isnan(spans)], rows.lower[~np.isnan(spans)]
    return any(np.allclose(ages, spans / days, rtol=0.02, atol=1) for days in (1 / 24, 1, 7, 30.44, 365.25))


def _check_time_unit(heading: str, time_unit: str) -> Iterator[str]:
    """Warn if a heading such as "Age (days)" states another unit than `time_unit`."""
    words = [text_in_brackets(heading), *(word for word in re.findall(r"[^\W\d_]+", heading) if len(word) > 2)]
    stated = next((word for word in words if seconds_in(word)), None)
    if stated and seconds_in(time_unit) not in (None, seconds_in(stated)):
        yield (
            f'The heading "{heading}" gives another unit than {time_unit}, but numbers are not converted: they were '
            f'read as {time_unit}. Convert them, or set time_unit = "{stated.casefold()}".'
        )
