"""Find the header and the rows in the text of a CSV or TSV file."""

import csv
import io
import itertools
import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from dstoch.core.errors import InputError
from dstoch.inputs.numbers import MARKS, parse, tidy

_DELIMITERS = ",;\t| "
_LINES_ABOVE_HEADER = 100
_TOTAL = re.compile(
    r"((grand |sub-?)?totals?|sum|average|avg|mean|median|summe|gesamt|mittelwert"
    r"|totaal|gemiddelde|totale|somme|moyenne)\.?( ?\(.*\))?:?",
    re.IGNORECASE,
)


class Delimited(NamedTuple):
    delimiter: str
    header: list[str]
    rows: dict[int, list[str]]  # by line number


def column_key(name: object) -> str:
    """Return a column's name without the differences that do not matter: letter case and spacing."""
    return "_".join(tidy(str(name)).casefold().replace("_", " ").split())


def split_table(text: str, wanted: Collection[str], source: str, optional: Collection[str] = ()) -> Delimited:
    """Take as the header the first row that names the most `wanted` columns, under any delimiter."""
    keys = {column_key(name) for name in wanted}
    candidates = [
        (delimiter, line, cells)
        for delimiter in _DELIMITERS
        for line, cells in itertools.islice(_rows(text, delimiter, strict=False), _LINES_ABOVE_HEADER)
    ]
    if not candidates:
        raise InputError(f"{source} is empty. It needs a header row with the columns {', '.join(wanted)}.")

    def merit(candidate: tuple[str, int, list[str]]) -> tuple[float, bool]:
        delimiter, _, cells = candidate
        found = len(keys & {column_key(cell) for cell in cells})
        # Titles and longer names hold the wanted words between spaces too, so spaces count only when all else fails.
        if delimiter == " ":
            return found - 0.5 if found == len(keys) else -1, True
        return found + 1e-3 * len({*map(column_key, optional)} & {*map(column_key, cells)}), len(cells) > 1

    delimiter, header_line, header = max(candidates, key=merit)
    try:
        rows = {line: cells for line, cells in _rows(text, delimiter, strict=True) if line > header_line}
    except csv.Error as error:
        raise InputError(f"{source} is not a valid table ({error}). Look for an unmatched quotation mark.") from None
    return Delimited(delimiter, header, rows)


def check_rows(table: Delimited, source: str) -> None:
    """Refuse the rows that would otherwise be misread without a sign."""
    delimiter, header, rows = table
    width = max(i for i, cell in enumerate(header) if cell) + 1
    for line, cells in rows.items():
        if any(cells[width:]):
            raise InputError(
                f"{source}, line {line} has more cells than the header has names. "
                "Name every column, and put quotes around a cell that holds the delimiter, such as a decimal comma."
            )
        if delimiter == " " and sum(map(bool, cells)) < width:
            raise InputError(
                f"{source}, line {line} has too few cells, and spaces cannot show which is empty. Separate with commas."
            )
        if _TOTAL.fullmatch(label := next(filter(None, cells))):
            raise InputError(f'{source}, line {line} begins with "{label}", so it is no reading. Remove the row.')


def _rows(text: str, delimiter: str, *, strict: bool) -> Iterator[tuple[int, list[str]]]:
    """Yield the rows that hold anything, with their line numbers."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)
    try:
        for row in reader:
            if strict and any(_holds_rows(cell, delimiter) for cell in row if "\n" in cell):
                raise csv.Error(f"a quoted cell swallows the rows up to line {reader.line_num}")
            cells = [tidy(cell) for cell in row]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error:
        if strict:
            raise


def _holds_rows(cell: str, delimiter: str) -> bool:
    """Two stray quotation marks, such as ditto marks, make one cell of all the rows between them."""
    lines = ([tidy(part) for part in line.split(delimiter)] for line in cell.split("\n"))
    return any(sum(any(parse(part, mark) is not None for mark in MARKS) for part in parts) > 1 for parts in lines)
