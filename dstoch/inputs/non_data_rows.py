"""This module finds rows that are out of place: data above the header, and totals, units and notes below it."""

import itertools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from dstoch.core.errors import InputError
from dstoch.inputs.headings import WantedColumns, is_value
from dstoch.inputs.numbers import DECIMAL_MARKS, DecimalMark, parse

Cell = TypeVar("Cell", str, object)  # a text file has only text, and a workbook also numbers and dates
Rows = dict[int, list[Cell]]  # the rows that are not empty, by their number

_SUMMARY = (
    r"(grand |sub-?)?totals?|sum|average|avg|mean|median|mt[bt]f|summe|gesamt|mittelwert"
    r"|totaal|gemiddelde|totale|somme|moyenne"
)
_TOTAL = re.compile(rf"({_SUMMARY})\.?( ?\(.*\))?:?", re.IGNORECASE)
_MAY_BE_TOTAL = re.compile(rf"\b({_SUMMARY}|ergebnis)\b", re.IGNORECASE)
_UNIT = re.compile(r"|[-–—%]|[(\[][^\d()\[\]][^()\[\]]*[)\]]")
# Among many units with names like "Total pump 7", one equals the mean by chance. So later ones must hold a sum.
_MAX_MEANS_TRIED = 5  # for each label, digits aside


def split_at_header(
    rows: Rows[Cell], header_row: int, wanted: WantedColumns, source: str, row_word: str, *, ragged: bool = False
) -> tuple[list[Cell], Rows[Cell]]:
    """Return the header, which is row number `header_row`, and the rows below it. Refuse data above it.

    `ragged` means that rows omit their empty last cells.
    """
    above = dict(itertools.takewhile(lambda row: row[0] < header_row, rows.items()))
    below = {number: cells for number, cells in rows.items() if number > header_row}
    sample = list(itertools.islice(below.values(), 1000))
    header, upper = rows[header_row], above.get(header_row - 1, [])
    if ragged or len(upper) == len(header):
        header = _join_header_rows(header, upper, sample)
    columns = [places[0] for places in wanted.matches(header).values()]
    for number, cells in above.items():
        if len(columns) > 1 and _looks_like_data(sample, cells, columns):
            problem = f"{row_word} {number} holds data, but stands above the header in {row_word} {header_row}"
            raise InputError(f"{source}, {problem}. Keep one table, with its header on top.")
    return header, below


def cell_at(cells: Sequence[Cell], column: int) -> Cell:
    return cells[column] if column < len(cells) else ""


def _join_header_rows(header: list[Cell], upper: list[Cell], data: list[list[Cell]]) -> list[Cell]:
    """Fill the header's empty cells from the row above, where a heading that spans two rows is written."""
    filled = [cell for cell in upper if cell != ""]
    if len(filled) < 2 or any(is_value(cell) or cell in header for cell in filled):
        return header
    tops = {i: top for i, top in enumerate(upper) if top != "" and any(cell_at(row, i) != "" for row in data)}
    width = max(len(header), max(tops, default=0) + 1)
    return [own if (own := cell_at(header, i)) != "" else tops.get(i, "") for i in range(width)]


def _looks_like_data(data: list[list[Cell]], cells: list[Cell], columns: list[int]) -> bool:
    """Say whether a row has values where the data have them, and the data's own words elsewhere."""
    values = [_number(cell, ".") for cell in cells if cell != ""]
    if values in (list(range(len(values))), list(range(1, len(values) + 1))):  # it numbers the columns
        return False
    filled = {i: cell for i in columns if (cell := cell_at(cells, i)) != ""}
    like_the_data = (
        any(is_value(cell_at(row, i)) if is_value(cell) else cell_at(row, i) == cell for row in data)
        for i, cell in filled.items()
    )
    return len(filled) > 1 and any(map(is_value, filled.values())) and all(like_the_data)


def refuse_non_data_rows(header: list[Cell], rows: Rows[Cell], source: str, row_word: str) -> None:
    """Refuse the rows that are not data: units, totals, notes and repeated headers."""

    def error(number: int, what: str) -> InputError:
        return InputError(f"{source}, {row_word} {number} {what}, so it is not data. Remove the row.")

    first = next(iter(rows), None)
    if first is not None and all(isinstance(cell, str) and _UNIT.fullmatch(cell) for cell in rows[first]):
        raise error(first, "holds only units or dashes")
    totals = _TotalFinder(list(rows.values()))
    for index, (number, cells) in enumerate(rows.items()):
        if cells == header:
            raise error(number, "repeats the header")
        label = cells[0] or next(filter(None, cells), 0)
        if not isinstance(label, str):
            continue
        if _TOTAL.fullmatch(label) or (label[:2] == "# " and not any(cells[1:])):
            raise error(number, f'begins with "{label[:40]}"')
        # "North total" may be a name, so its numbers decide.
        if " " in label and _MAY_BE_TOTAL.search(label) and totals.is_total(index, label):
            raise error(number, f'begins with "{label[:40]}" and sums up the rows above it')


@dataclass
class _ColumnSum:
    """This is the sum of the numbers in a column's first `rows` rows."""

    rows: int = 0
    total: float = 0.0
    count: int = 0
    distinct: set[float] = field(default_factory=set)


class _TotalFinder:
    """This compares rows, from the top down, with those above them. Running sums keep that quick in a long table."""

    def __init__(self, rows: list[Sequence[object]]) -> None:
        self._rows, self._tried = rows, Counter[str]()
        self._sums: dict[tuple[int, DecimalMark], _ColumnSum] = defaultdict(_ColumnSum)

    def is_total(self, index: int, label: str) -> bool:
        """Say whether a row sums up all those above it, or its own group, as "North total" does the run of "North"."""
        name, column, start = _MAY_BE_TOTAL.sub("", label).strip(" :"), self._rows[index].index(label), index
        while start and cell_at(self._rows[start - 1], column) == name:
            start -= 1
        group = _TotalFinder(self._rows[start : index + 1])
        return self._sums_up(index, label) or group._sums_up(index - start, label)

    def _sums_up(self, index: int, label: str) -> bool:
        """Say whether each of a row's numbers is the sum or the mean of those above it."""
        name = re.sub(r"\d", "", label)
        self._tried[name] += 1
        for mark in DECIMAL_MARKS:
            verdicts, varied, has_sum = [], False, False
            for column, cell in enumerate(self._rows[index]):
                if (value := _number(cell, mark)) is not None:
                    above = self._sum_above(index, column, mark)
                    is_sum = math.isclose(value, above.total, rel_tol=1e-3)
                    verdicts.append(is_sum or math.isclose(value, above.total / max(above.count, 1), rel_tol=1e-3))
                    if len(above.distinct) > 1:
                        varied, has_sum = True, has_sum or is_sum
            if varied and all(verdicts) and (has_sum or self._tried[name] <= _MAX_MEANS_TRIED):
                return True
        return False

    def _sum_above(self, index: int, column: int, mark: DecimalMark) -> _ColumnSum:
        above = self._sums[column, mark]
        for cells in self._rows[above.rows : index]:
            if (value := _number(cell_at(cells, column), mark)) is not None:
                above.total += value
                above.count += 1
                above.distinct.add(value)
        above.rows = index
        return above


def _number(cell: object, mark: DecimalMark) -> float | None:
    if isinstance(cell, str):
        return parse(cell, mark)
    return cell if isinstance(cell, int | float) else None
