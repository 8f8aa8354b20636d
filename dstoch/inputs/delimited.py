"""Find the header and the rows in the text of a CSV or TSV file."""

import csv
import io
import itertools
import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from dstoch.core.errors import InputError
from dstoch.inputs.numbers import tidy

_DELIMITERS = ",;\t| "
_LINES_ABOVE_HEADER = 100
_TOTAL = re.compile(r"((grand |sub-?)?totals?|sum|average|mean|summe|gesamt|totaal|totale|somme):?", re.IGNORECASE)


class Delimited(NamedTuple):
    delimiter: str
    header: list[str]
    rows: dict[int, list[str]]  # by line number


def column_key(name: object) -> str:
    """Return a column's name without the differences that do not matter: letter case and spacing."""
    return "_".join(tidy(str(name)).casefold().replace("_", " ").split())


def split_table(text: str, wanted: Collection[str], source: str) -> Delimited:
    """Take as the header the first row that names the most `wanted` columns, under any delimiter."""
    keys = {column_key(name) for name in wanted}
    candidates = [
        (delimiter, line, cells)
        for delimiter in _DELIMITERS
        for line, cells in itertools.islice(_rows(text, delimiter, strict=False), _LINES_ABOVE_HEADER)
    ]
    if not candidates:
        raise InputError(f"{source} is empty. It needs a header row with the columns {', '.join(wanted)}.")

    def merit(candidate: tuple[str, int, list[str]]) -> tuple[int, bool, bool]:
        delimiter, _, cells = candidate
        # A title can name the columns between spaces too, so a real delimiter wins a tie.
        return len(keys & {column_key(cell) for cell in cells}), delimiter != " ", len(cells) > 1

    delimiter, header_line, header = max(candidates, key=merit)
    try:
        rows = {line: cells for line, cells in _rows(text, delimiter, strict=True) if line > header_line}
    except csv.Error as error:
        raise InputError(f"{source} is not a valid table ({error}). Look for an unmatched quotation mark.") from None
    return Delimited(delimiter, header, rows)


def check_rows(header: list[str], rows: dict[int, list[str]], source: str) -> None:
    """Refuse the rows that would otherwise be misread without a sign."""
    width = max(i for i, cell in enumerate(header) if cell) + 1
    for line, cells in rows.items():
        if any(cells[width:]):
            raise InputError(
                f"{source}, line {line} has more cells than the header has names. "
                "Name every column, and put quotes around a cell that holds the delimiter, such as a decimal comma."
            )
        if _TOTAL.fullmatch(label := next(filter(None, cells))):
            raise InputError(f'{source}, line {line} begins with "{label}", so it is no reading. Remove the row.')


def _rows(text: str, delimiter: str, *, strict: bool) -> Iterator[tuple[int, list[str]]]:
    """Yield the rows that hold anything, with their line numbers."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)
    try:
        for row in reader:
            cells = [tidy(cell) for cell in row]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error:
        if strict:
            raise
