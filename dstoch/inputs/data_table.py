"""A DataTable holds the columns that a step asked for, and reads their cells as numbers, labels or dates."""

import datetime as dt
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from dstoch.core.arrays import Bools, Floats
from dstoch.core.errors import InputError
from dstoch.inputs import dates, numbers

T = TypeVar("T")
Column = Sequence[object] | NDArray[np.generic]

_NOT_AVAILABLE = {"", "na", "n/a", "#n/a", "n.a.", "<na>", "nan", "nat", "null", "none", "\\n", "-", "–", "—"}
_EMPTY = "the cell is empty. Fill it in, or remove the row."
_SWAPPED = (
    "this date is text, like all with a day above 12, while the others are true dates. A spreadsheet does that when "
    "it swaps day and month. Import the dates again in their own order, or, if all are right, retype those in text."
)


class _BadCell(Exception):
    """A cell cannot be read. `DataTable._read_cells` adds its row and column to the message."""


class Percentage(float):
    """This is a workbook's cell that shows its number with a percent sign: 5 for the 0.05 that is shown as 5%."""

    def __str__(self) -> str:
        return f"{float(self):g}%"


def is_empty(cell: object) -> bool:
    """Say whether a cell holds nothing: empty text, None, NaN, or pandas' NA or NaT."""
    if isinstance(cell, str):
        return not cell
    return cell is None or type(cell).__name__ in ("NAType", "NaTType") or (isinstance(cell, Real) and cell != cell)


def is_missing(cell: object) -> bool:
    """Say whether a cell is empty, or holds one of the words that programs write for that, such as NA."""
    return cell.casefold() in _NOT_AVAILABLE if isinstance(cell, str) else is_empty(cell)


def _as_label(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer():  # a workbook holds the name 7 as 7.0
        return str(int(cell))
    return "" if is_empty(cell) else str(cell)


@dataclass(frozen=True)
class DataTable:
    """A data table holds the wanted columns of a user's table, with their cells as they were found.

    `source`, `row_word` ("line" or "row") and `row_numbers` locate a cell in messages. `marks` are the decimal marks
    that its text may be using. `headings` has each column's name as the table spells it, and `ignored` the headings of
    its other columns.
    """

    source: str
    columns: Mapping[str, Column]
    row_word: str
    row_numbers: Sequence[int]
    marks: tuple[numbers.DecimalMark, ...] = (".",)
    date_order: dates.Order | None = None
    headings: Mapping[str, str] = field(default_factory=dict)
    ignored: Sequence[str] = ()

    def error_at(self, row: int, column: str, problem: str) -> InputError:
        """Return an error that names a cell. `row` counts the rows of data from 0."""
        heading = self.headings.get(column, column)
        return InputError(f'{self.source}, {self.row_word} {self.row_numbers[row]}, column "{heading}": {problem}')

    def refuse_first(self, wrong: Bools, column: str, problem: str) -> None:
        """Raise an error at the first row that is `wrong`, if there is one."""
        if wrong.any():
            raise self.error_at(int(wrong.argmax()), column, problem)

    def rename(self, old: str, new: str) -> "DataTable":
        columns = {new if name == old else name: cells for name, cells in self.columns.items()}
        headings = {new if name == old else name: text for name, text in self.headings.items()}
        return replace(self, columns=columns, headings=headings)

    def drop(self, column: str) -> "DataTable":
        """Return the table with a column moved to the ignored ones."""
        columns = {name: cells for name, cells in self.columns.items() if name != column}
        headings = {name: text for name, text in self.headings.items() if name != column}
        return replace(self, columns=columns, headings=headings, ignored=[*self.ignored, self.headings[column]])

    def numbers(
        self,
        column: str,
        *,
        low: float = -math.inf,
        high: float = math.inf,
        units: str = "",
        missing: bool = False,
        infinite: bool = False,
    ) -> Floats:
        """Return a column of finite numbers within a range. A cell may end in the column's `units`.

        With `missing`, an empty or NA cell gives NaN. With `infinite`, a cell may be infinity.
        """
        values = numbers.parse_plain_column(self.columns[column], self.marks)
        if values is not None and max(low, -1e308) <= values.min() and values.max() <= min(high, 1e308):
            return values
        allowed = values is not None and np.isfinite(values) | (missing & np.isnan(values)) | (infinite & (values > 0))
        if values is None or not np.all(allowed):
            values = np.array(self._read_cells(column, lambda cell: self._number(cell, units, missing, infinite)))
        outside = (values < low) | ((values > high) & ~(infinite & np.isinf(values)))
        if outside.any():
            row = int(outside.argmax())
            limit = f"below {low:g}" if values[row] < low else f"above {high:g}"
            raise self.error_at(row, column, f"{values[row]:g} is impossible, because it is {limit}. Correct it.")
        return values

    def labels(self, column: str, *, missing: bool = False) -> list[str]:
        """Return a column of names as text, so that 007 stays 007. With `missing`, an empty cell gives ""."""
        labels = self._read_cells(column, _as_label)
        if not missing and "" in labels:
            raise self.error_at(labels.index(""), column, _EMPTY)
        return labels

    def factorise(self, column: str) -> tuple[list[str], NDArray[np.integer]]:
        """Return a column's distinct labels in order of first appearance, and each row's index among them."""
        cells = self.columns[column]
        if isinstance(cells, np.ndarray):  # a flag or a letter has two values, which need no loop over the rows
            plain = cells.view(np.uint32) if cells.dtype.kind == "U" else cells
            second = plain != plain[0]
            if not second.any() or ((plain == plain[second.argmax()]) == second).all():
                firsts = cells[[0, second.argmax()] if second.any() else [0]].tolist()
                return [_as_label(cell) for cell in firsts], second.view(np.int8)
        places: dict[str, int] = {}
        codes = self._read_cells(column, lambda cell: places.setdefault(_as_label(cell), len(places)))
        return list(places), np.array(codes)

    def _first_filled(self, column: str) -> object:
        return next((cell for cell in self.columns[column] if not is_missing(cell)), None)

    def holds_durations(self, column: str) -> bool:
        """Say whether a column begins with a span of time, such as 1250:30 for hours and minutes."""
        return not isinstance(self.columns[column], np.ndarray) and dates.is_clock(self._first_filled(column))

    def holds_datetimes(self, column: str) -> bool:
        """Say whether a column begins with a date or a clock time, and not with a number."""
        first = self._first_filled(column)
        return not (isinstance(first, str) and numbers.is_number(first)) and bool(dates.parse_by_order(first))

    def datetimes(self, column: str, *, missing: bool = False) -> NDArray[np.datetime64]:
        """Return a column of dates, with or without times, as datetime64[us]. With `missing`, an empty cell is NaT.

        Times with a zone become UTC. A time alone is hours:minutes[:seconds] after 1970-01-01, and may exceed 24 hours.
        """
        kinds: set[tuple[bool, bool]] = set()
        if (row := dates.find_swapped_date(self.columns[column], self.columns.values())) is not None:
            raise self.error_at(row, column, _SWAPPED)

        def read(cell: object) -> dt.datetime | None:
            if is_missing(cell) and missing:
                return None
            found = self._datetime(cell)
            kinds.add((dates.is_clock(cell), found.tzinfo is None))
            if len(kinds) > 1:
                what = "a date" if len({clock for clock, _ in kinds}) > 1 else "a time zone"
                raise _BadCell(f'"{cell}" differs from the rows above it: give every row {what}, or none.')
            return dates.to_utc(found)

        return np.array(self._read_cells(column, read), "datetime64[us]")

    def _read_cells(self, column: str, read: Callable[[object], T]) -> list[T]:
        """Read every cell, and each distinct text only once."""
        cells, values = self.columns[column], list[T]()
        known: dict[str, T] = {}
        try:
            for cell in cells.tolist() if isinstance(cells, np.ndarray) else cells:
                if isinstance(cell, str):
                    values.append(known[cell] if cell in known else known.setdefault(cell, read(cell)))
                else:
                    values.append(read(cell))
        except _BadCell as bad:
            raise self.error_at(len(values), column, str(bad)) from None
        return values

    def _number(self, cell: object, units: str, missing: bool, infinite: bool) -> float:
        """Read one cell as a number, or say why it is none."""
        if missing and is_missing(cell):
            return math.nan
        if is_empty(cell):
            raise _BadCell(_EMPTY)
        if infinite and str(cell).casefold().lstrip("+") in ("inf", "infinity", "∞"):
            return math.inf
        parsed: set[float | None] = set()
        if isinstance(cell, str):
            parsed = {numbers.parse(cell.removesuffix(units).strip(), mark) for mark in self.marks}
        elif isinstance(cell, Percentage):
            parsed = {float(cell) if units == "%" else None}
        elif isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
            parsed = {float(Decimal(cell) if isinstance(cell, int) else cell)}
        values = sorted(value for value in parsed if value is not None and math.isfinite(value))
        if len(values) > 1:
            raise _BadCell(f'"{cell}" could be {values[0]:g} or {values[1]:g}. Set decimal = "." or decimal = ",".')
        if values:
            return values[0]
        if isinstance(cell, str) and cell.startswith("="):
            raise _BadCell(f'the formula "{cell[:40]}" has no value. Open the file in a spreadsheet, and save it.')
        if dates.parse_by_order(cell):
            raise _BadCell(f'"{cell}" is a date or a time, but the column must hold plain numbers.')
        other = isinstance(cell, str) and numbers.is_number(cell)
        why = f' with the table\'s decimal mark "{self.marks[0]}"' if other else ""
        raise _BadCell(f'"{str(cell)[:40]}" is not a number{why}. Correct it, or remove the row.')

    @cached_property
    def _orders(self) -> set[dates.Order]:
        """Return the orders of day, month and year that all the table's dates allow: 25/03/2020 settles 03/04/2020."""
        if self.date_order:
            return {self.date_order}
        orders = set(dates.ORDERS)
        for name in filter(self.holds_datetimes, self.columns):
            for cell in dict.fromkeys(cell for cell in self.columns[name] if isinstance(cell, str)):
                orders = (orders & dates.parse_by_order(cell).keys()) or orders
                if len(orders) == 1:
                    return orders
        return orders

    def _datetime(self, cell: object) -> dt.datetime:
        """Read one cell as a date or a time, or say why it is none or is ambiguous."""
        if is_empty(cell):
            raise _BadCell(_EMPTY)
        possible = dates.parse_by_order(str(cell) if isinstance(cell, int) else cell)
        if not possible:
            advice = "Write it as 2020-04-03 or 2020-04-03 14:30."
            if re.fullmatch(r"[1-7]\d{4}([.,]\d*)?", str(cell)):
                advice = "If it is a spreadsheet's number for a day, format the column as dates and save it again."
            elif re.fullmatch(r"(18|19|20)\d\d(\.0)?", str(cell)):
                advice = f"If only the year is known, write its middle, {str(cell)[:4]}-07-01, or give ages instead."
            raise _BadCell(f'"{str(cell)[:40]}" is not a date or a time. {advice}')
        allowed = {order: value for order, value in possible.items() if order in self._orders}
        if not allowed:
            order = "/".join({"d": "day", "m": "month", "y": "year"}[letter] for letter in min(self._orders))
            raise _BadCell(f'"{cell}" is not a date in the table\'s order, {order}. Correct it.')
        if len(distinct := dict.fromkeys(allowed.values())) > 1:
            meanings = " or ".join(f"{value.day} {value:%B %Y}" for value in distinct)
            keys = " or ".join(f'date_order = "{order}"' for order in allowed)
            raise _BadCell(f'"{cell}" could be {meanings}. Set {keys}.')
        return next(iter(distinct))
