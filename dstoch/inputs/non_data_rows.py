"""Rows that are out of place: data above the header, and totals, units and notes below it."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from dstoch.core.errors import InputError
from dstoch.inputs.headings import WantedColumns, is_value
from dstoch.inputs.numbers import DECIMAL_MARKS, DecimalMark, parse

Rows = dict[int, list[Any]]  # those that hold anything, by their number

_SUMMARY = (
    r"(grand |sub-?)?totals?|sum|average|avg|mean|median|mt[bt]f|summe|gesamt|mittelwert"
    r"|totaal|gemiddelde|totale|somme|moyenne"
)
_TOTAL = re.compile(rf"({_SUMMARY})\.?( ?\(.*\))?:?", re.IGNORECASE)
_MAY_BE_TOTAL = re.compile(rf"\b({_SUMMARY}|ergebnis)\b", re.IGNORECASE)
_UNIT = re.compile(r"|[-–—%]|[(\[][^\d()\[\]][^()\[\]]*[)\]]")
_MAX_TOTALS_TRIED = 5


def split_at_header(
    rows: Rows, place: int, wanted: WantedColumns, source: str, row_word: str, *, ragged: bool = False
) -> tuple[list[Any], Rows]:
    """Return the header, which is row number `place`, and the rows below it. `ragged` rows omit empty last cells."""
    above = dict(itertools.takewhile(lambda row: row[0] < place, rows.items()))
    below = {number: cells for number, cells in rows.items() if number > place}
    sample = list(itertools.islice(below.values(), 1000))
    header, upper = rows[place], above.get(place - 1, [])
    if ragged or len(upper) == len(header):
        header = _join_header_rows(header, upper, sample)
    columns = [places[0] for places in wanted.matches(header).values()]
    for number, cells in above.items():
        if len(columns) > 1 and _looks_like_data(sample, cells, columns):
            raise InputError(
                f"{source}, {row_word} {number} holds data, but stands above the header in {row_word} {place}. "
                "Keep one table, with its header on top."
            )
    return header, below


def cell_at(cells: Sequence[Any], column: int) -> Any:
    return cells[column] if column < len(cells) else ""


def _join_header_rows(header: list[Any], upper: list[Any], data: list[list[Any]]) -> list[Any]:
    """In a header of two rows, a heading that spans both is in the upper one."""
    filled = [cell for cell in upper if cell != ""]
    if len(filled) < 2 or any(is_value(cell) or cell in header for cell in filled):
        return header
    tops = {i: top for i, top in enumerate(upper) if top != "" and any(cell_at(row, i) != "" for row in data)}
    width = max(len(header), max(tops, default=0) + 1)
    return [own if (own := cell_at(header, i)) != "" else tops.get(i, "") for i in range(width)]


def _looks_like_data(data: list[list[Any]], cells: list[Any], columns: list[int]) -> bool:
    """Say whether a row has values where the data have them, and the data's own words elsewhere."""
    values = [_number(cell, ".") for cell in cells if cell != ""]
    if values in (list(range(len(values))), list(range(1, len(values) + 1))):  # it numbers the columns
        return False
    filled = {i: cell for i in columns if (cell := cell_at(cells, i)) != ""}
    return (
        len(filled) > 1
        and any(map(is_value, filled.values()))
        and all(
            any(is_value(cell_at(row, i)) if is_value(cell) else cell_at(row, i) == cell for row in data)
            for i, cell in filled.items()
        )
    )


def refuse_non_data_rows(
    header: Sequence[object], rows: Mapping[int, Sequence[object]], source: str, row_word: str
) -> None:
    """Name the rows that are no data: units, totals, notes and repeated headers."""

    def stray(number: int, what: str) -> InputError:
        return InputError(f"{source}, {row_word} {number} {what}, so it is no reading. Remove the row.")

    for number, cells in itertools.islice(rows.items(), 1):
        if all(isinstance(cell, str) and _UNIT.fullmatch(cell) for cell in cells):
            raise stray(number, "holds only units or dashes")
    tried = 0
    for place, (number, cells) in enumerate(rows.items()):
        if cells == header:
            raise stray(number, "repeats the header")
        label = cells[0] or next(filter(None, cells), 0)
        if not isinstance(label, str):
            continue
        if _TOTAL.fullmatch(label) or (label[:2] == "# " and not any(cells[1:])):
            raise stray(number, f'begins with "{label[:40]}"')
        # "North total" may be a name, so its numbers decide.
        if " " in label and tried < _MAX_TOTALS_TRIED and _MAY_BE_TOTAL.search(label):
            tried += 1
            if _is_total_row(cells, list(itertools.islice(rows.values(), place))):
                raise stray(number, f'begins with "{label[:40]}" and sums up the rows above it')


def _is_total_row(cells: Sequence[object], above: list[Sequence[object]]) -> bool:
    """Say whether each of a row's numbers is the sum or the mean of those above it."""
    for mark in DECIMAL_MARKS:
        verdicts, varied = [], False
        for i, cell in enumerate(cells):
            if (value := _number(cell, mark)) is not None:
                column = [found for row in above if (found := _number(cell_at(row, i), mark)) is not None]
                total, varied = sum(column), varied or len(set(column)) > 1
                mean = total / max(len(column), 1)
                verdicts.append(math.isclose(value, total, rel_tol=1e-3) or math.isclose(value, mean, rel_tol=1e-3))
        if varied and all(verdicts):
            return True
    return False


def _number(cell: object, mark: DecimalMark) -> float | None:
    return parse(cell, mark) if isinstance(cell, str) else cell if isinstance(cell, int | float) else None
