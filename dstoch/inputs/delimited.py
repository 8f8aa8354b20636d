"""This module finds the delimiter, the header and the rows in the text of a CSV or TSV file."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from dstoch.core.errors import InputError
from dstoch.inputs.headings import WantedColumns
from dstoch.inputs.non_data_rows import refuse_non_data_rows, split_at_header
from dstoch.inputs.numbers import DecimalMark, clean_cell, is_number, parse

MAX_LINES_ABOVE_HEADER = 100

_MAX_CHARACTERS_ABOVE_HEADER = 10**6
_DELIMITERS = ",;\t| "
_RULE = re.compile(r"(```\w*|[-:+| ]*---[-:+| ]*)")  # Markdown's fence, and the line that it and SQL shells draw
_CUT_NUMBER = re.compile(r"(^|,)[1-9]\d{0,2},\d{3}(\.\d+)?,")  # 1,234 without quotes, before an empty cell
_MARKUP = re.compile(r"\s*<(!doctype|html|table|meta|\?xml)\b", re.IGNORECASE)


class DelimitedTable(NamedTuple):
    """This is a text table, split into cells."""

    delimiter: str
    header: list[str]
    rows: dict[int, list[str]]  # by line number


def split_table(text: str, wanted: WantedColumns, source: str, decimal: DecimalMark | None = None) -> DelimitedTable:
    """Split text into cells. The header is the first row that names the most `wanted` columns, under any delimiter."""
    if _MARKUP.match(text):
        raise InputError(f"{source} is a web page or XML. Open it in a spreadsheet program, and save it as CSV.")
    max_lines = 10 * MAX_LINES_ABOVE_HEADER
    top = "\n".join(text[:_MAX_CHARACTERS_ABOVE_HEADER].split("\n", max_lines)[:max_lines])
    candidates = [
        (delimiter, line, cells)
        for delimiter in _DELIMITERS
        for line, cells in itertools.islice(_read_rows(top, delimiter, strict=False), MAX_LINES_ABOVE_HEADER)
    ]
    if not candidates:
        columns = ", ".join(wanted.required or wanted.optional[:2])
        raise InputError(f"{source} is empty. It needs a header row with the columns {columns}.")
    delimiter, header_line, _ = max(candidates, key=lambda row: wanted.score_header(row[2], spaced=row[0] == " "))
    try:
        rows = dict(_read_rows(text, delimiter, strict=True))
    except csv.Error as error:
        raise InputError(f"{source} is not a valid table ({error}). Look for an unmatched quotation mark.") from None
    header, rows = split_at_header(rows, header_line, wanted, source, "line")
    if "---" in text or "```" in text:
        rows = {line: cells for line, cells in rows.items() if not _is_rule(cells)}
    if len(header) == 1 and delimiter == "," and _cut_at_decimal_commas(list(rows.values()), decimal):
        rows = {line: [",".join(cells)] for line, cells in rows.items()}
    return DelimitedTable(delimiter, header, rows)


def _is_rule(cells: list[str]) -> bool:
    """Say whether a row is only a drawn line or a Markdown fence."""
    return all(map(_RULE.fullmatch, filter(None, cells)))


def _cut_at_decimal_commas(rows: list[list[str]], decimal: DecimalMark | None) -> bool:
    """Say whether the commas in a table of one column are decimal commas, and not delimiters.

    A spreadsheet saves a single column without quotes. But 0 or 1 after every comma may be an unnamed status.
    """
    if decimal is None and all(cells[1:] in (["0"], ["1"]) for cells in rows):
        return False
    return all(len(cells) == 1 or parse(",".join(cells), ",") is not None for cells in rows)


def check_rows(table: DelimitedTable, source: str) -> None:
    """Refuse rows that would be misread silently: those with too many or too few cells, and those that are not data."""
    delimiter, header, rows = table
    width = max(i for i, cell in enumerate(header) if cell) + 1
    has_full_rows = delimiter == "," and any(len(cells) == len(header) for cells in rows.values())
    for line, cells in rows.items():
        if any(cells[width:]) or (has_full_rows and len(cells) > len(header) and _CUT_NUMBER.search(",".join(cells))):
            hint = ' If these are decimal commas, set decimal = ",".' if len(header) == 1 else ""
            raise InputError(
                f"{source}, line {line} has more cells than the header has names. Name every column, "
                f"and put quotes around a cell that holds the delimiter, such as a decimal comma.{hint}"
            )
        if delimiter == " " and sum(map(bool, cells)) < width:
            raise InputError(
                f"{source}, line {line} has too few cells, and spaces cannot show which is empty. Separate with commas."
            )
    refuse_non_data_rows(header, rows, source, "line")


def _read_rows(text: str, delimiter: str, *, strict: bool) -> Iterator[tuple[int, list[str]]]:
    """Yield the rows that hold anything, with their line numbers."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)
    quoted, trim = strict and '"' in text, str.strip if text.isascii() else clean_cell
    try:
        for row in reader:
            if quoted and any(_holds_rows(cell, delimiter) for cell in row if "\n" in cell):
                raise csv.Error(f"a quoted cell swallows the rows up to line {reader.line_num}")
            cells = list(map(trim, row))
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        if strict:
            raise csv.Error(error if "line" in str(error) else f"line {reader.line_num}: {error}") from None


def _holds_rows(cell: str, delimiter: str) -> bool:
    """Say whether a quoted cell holds rows of data, as when two ditto marks enclose the lines between them."""
    lines = ([clean_cell(part) for part in line.split(delimiter)] for line in cell.split("\n"))
    return any(sum(map(is_number, parts)) > 1 for parts in lines)
