"""This module reads an Excel workbook's cells as they are shown: a percentage stays one, and an error is not empty."""

import datetime as dt
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from dstoch.core.errors import InputError, some_of, suggest
from dstoch.inputs.data_table import Percentage
from dstoch.inputs.delimited import MAX_LINES_ABOVE_HEADER
from dstoch.inputs.headings import WantedColumns, column_key
from dstoch.inputs.non_data_rows import Rows, split_at_header
from dstoch.inputs.numbers import clean_cell

XLSX_SIGNATURE, XLS_SIGNATURE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"

_MAX_UNPACKED_MEGABYTES = 1000
_LITERALS = re.compile(r'"[^"]*"|\\.')


def read_sheet(
    content: bytes, name: str, wanted: WantedColumns, sheet: str | int | None
) -> tuple[str, list[object], Rows[object]]:
    """Return the title, header and rows of the sheet that was asked for, or of the only one with the columns."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not read
            sheets = dict(_xlsx_sheets(content, name) if content.startswith(XLSX_SIGNATURE) else _xls_sheets(content))
    except (InputError, MemoryError):
        raise
    except Exception:  # the libraries fail in many ways on a damaged file
        raise InputError(
            f"{name} is a workbook or archive that cannot be read: it may be damaged, have a password, or be neither "
            ".xlsx nor .xls. Save it as an Excel workbook (.xlsx) or as CSV."
        ) from None
    if sheet is not None:
        title = _find_sheet(sheet, list(sheets), name)
        sheets = {title: sheets[title]}
    headers = {
        title: max(list(rows)[:MAX_LINES_ABOVE_HEADER], key=lambda number: wanted.score_header(rows[number]))
        for title, rows in sheets.items()
        if rows
    }
    if not headers:
        raise InputError(f"{name} is empty." if sheet is None else f"{name} is empty in the sheet {sheet}.")
    scores = {title: wanted.score_header(sheets[title][number])[0] for title, number in headers.items()}
    title = max(scores, key=scores.__getitem__)
    tied = [f'"{other}"' for other, score in scores.items() if score and int(score) == int(scores[title])]
    if len(tied) > 1:
        raise InputError(f'{name} has such columns in the sheets {some_of(tied)}. Choose one with sheet = "...".')
    source = f'{name}, sheet "{title}"'
    return title, *split_at_header(sheets[title], headers[title], wanted, source, "row", ragged=True)


def _find_sheet(sheet: str | int, titles: list[str], name: str) -> str:
    """Return the title of the sheet that the user chose, by name or by its number from 1."""
    for title in titles:
        if column_key(title) == column_key(sheet):
            return title
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(titles):
        return titles[int(sheet) - 1]
    raise InputError(f'{name} has no sheet "{sheet}". {suggest(sheet, titles)}')


def _xlsx_sheets(content: bytes, name: str) -> Iterator[tuple[str, Rows[object]]]:
    """Yield the title and the rows of each sheet of an .xlsx file."""
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_MEGABYTES * 10**6:
            raise InputError(f"{name} unpacks to more than {_MAX_UNPACKED_MEGABYTES:,} MB. Save the table as CSV.")
        parts = (archive.read(member) for member in archive.namelist() if "worksheets/" in member)
        has_formulas = any(re.search(rb"<(\w+:)?f[ >]", part) for part in parts)

    def filled(data_only: bool) -> Iterator[tuple[str, list[Any]]]:
        for sheet in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only).worksheets:
            sheet.reset_dimensions()  # some programs state too few rows
            yield sheet.title, [cell for row in sheet.iter_rows() for cell in row if hasattr(cell, "row")]

    # A formula that no spreadsheet program has computed has no value. It must not pass for an empty cell.
    formulas = {
        (title, cell.row, cell.column): str(cell.value)
        for title, cells in (filled(False) if has_formulas else ())
        for cell in cells
        if cell.data_type == "f"
    }
    for title, cells in filled(True):
        rows: Rows[object] = {}
        for cell in cells:
            unknown = cell.value is None and cell.data_type == "n"
            value = formulas.get((title, cell.row, cell.column)) if unknown else cell.value
            _put_cell(rows, cell.row, cell.column - 1, value, cell.number_format)
        yield title, rows


def _xls_sheets(content: bytes) -> Iterator[tuple[str, Rows[object]]]:
    """Yield the title and the rows of each sheet of an .xls file."""
    import xlrd

    book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO(), ragged_rows=True)
    for sheet in book.sheets():
        rows: Rows[object] = {}
        for number, row in enumerate(sheet.get_rows(), 1):
            for column, cell in enumerate(row):
                value, style = cell.value, book.format_map.get(book.xf_list[cell.xf_index].format_key)
                shown = style.format_str if style else ""
                if cell.ctype == xlrd.XL_CELL_DATE:
                    is_duration = value < 1 or "[h" in shown.lower()
                    value = dt.timedelta(days=value) if is_duration else xlrd.xldate_as_datetime(value, book.datemode)
                elif cell.ctype == xlrd.XL_CELL_BOOLEAN:
                    value = bool(value)
                elif cell.ctype == xlrd.XL_CELL_ERROR:
                    value = xlrd.error_text_from_code[value]
                _put_cell(rows, number, column, value, shown)
        yield sheet.name, rows


def _put_cell(rows: Rows[object], number: int, column: int, value: object, style: str | None) -> None:
    """Put a cell that is not empty into its row. `style` is its number format, which shows a percentage."""
    if isinstance(value, str):
        value = clean_cell(value)
    elif style and "%" in style and "%" in _LITERALS.sub("", style) and (type(value) is int or type(value) is float):
        value = Percentage(f"{100 * value:.15g}")
    if value is not None and value != "":
        row = rows.setdefault(number, [])
        row.extend([""] * (column + 1 - len(row)))
        row[column] = value
