"""`read_table` reads every user's table: text, a workbook, Parquet, a SQL query, a DataFrame, or rows and columns.

In a CSV or TSV file it finds the delimiter, the header and the rows. It reads an Excel workbook's cells as they are
shown: a percentage stays one, and an error is not empty.
"""

import csv
import datetime as dt
import io
import itertools
import os
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dstoch.core.errors import InputError, some_of, suggest
from dstoch.inputs import dates
from dstoch.inputs.data_table import Column, DataTable, Percentage
from dstoch.inputs.database import is_query, run_query
from dstoch.inputs.headings import WantedColumns, column_key, is_value
from dstoch.inputs.non_data_rows import Cell, Rows, cell_at, refuse_non_data_rows, split_at_header
from dstoch.inputs.numbers import DECIMAL_MARKS, DecimalMark, clean_cell, detect_marks, is_number, parse
from dstoch.inputs.text import decode_text, read_bytes

MAX_MEGABYTES = 200
_LABEL_COLUMNS = ("unit", "symbol", "status")  # a unit called 1.1 says nothing about the decimal mark
_MAX_LINES_ABOVE_HEADER = 100
_MAX_CHARACTERS_ABOVE_HEADER = 10**6
_DELIMITERS = ",;\t| "
_RULE = re.compile(r"(```\w*|[-:+| ]*---[-:+| ]*)")  # Markdown's fence, and the line that it and SQL shells draw
_CUT_NUMBER = re.compile(r"(^|,)[1-9]\d{0,2},\d{3}(\.\d+)?,")  # 1,234 without quotes, before an empty cell
_MARKUP = re.compile(r"\s*<(!doctype|html|table|meta|\?xml)\b", re.IGNORECASE)
_XLSX_SIGNATURE, _XLS_SIGNATURE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MAX_UNPACKED_MEGABYTES = 1000
_LITERALS = re.compile(r'"[^"]*"|\\.')


def read_table(
    source: object,
    required: Sequence[str],
    optional: Sequence[str] = (),
    *,
    names: Mapping[str, str] | None = None,
    aliases: Mapping[str, Sequence[str]] | None = None,
    decimal: DecimalMark | None = None,
    date_order: dates.Order | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    folder: Path = Path(),
) -> DataTable:
    """Read the `required` and `optional` columns of a table, and ignore the others.

    `names` gives a column's heading in the table, where it differs. `aliases` are other headings that a column may
    have, in lower case and without spaces. `decimal`, `date_order`, `sheet` and `encoding` are the user's keys of those
    names. A path is relative to `folder`.
    """
    wanted = WantedColumns(required, optional, names or {}, aliases or {})
    if isinstance(source, str) and "\n" in source:
        table = _read_text(source.replace("\r\n", "\n"), "The table", wanted, decimal)
    elif isinstance(source, str) and re.match(r"\s*[\w+]{2,}://", source):
        raise InputError('is a URL. For a database write { url = "...", query = "..." }; a file must be a local one.')
    elif isinstance(source, str | os.PathLike):
        table = _read_file(folder / Path(source).expanduser(), wanted, sheet, encoding, decimal)
    elif is_query(source):
        header, cells = run_query(source, folder)
        table = _from_columns("The query's result", header, cells.__getitem__, wanted)
    else:
        table = replace(_from_columns("The table", *_columns_of(source), wanted), marks=(".",))
    if table.columns and not table.row_numbers:
        raise InputError(f"{table.source} has no rows of data. Add at least one.")
    return replace(table, marks=(decimal,) if decimal else table.marks, date_order=date_order)


def _read_file(
    path: Path, wanted: WantedColumns, sheet: str | int | None, encoding: str | None, decimal: DecimalMark | None
) -> DataTable:
    """Read a table from a file, whose first bytes decide its format."""
    content = read_bytes(path, max_megabytes=MAX_MEGABYTES)
    if content.startswith((_XLSX_SIGNATURE, _XLS_SIGNATURE)):
        return _read_workbook(content, path.name, wanted, sheet)
    if sheet is not None:
        raise InputError(f"{path.name} is not a workbook, so it has no sheets. Remove the key sheet.")
    if content.startswith(b"PAR1"):
        return _read_parquet(content, path.name, wanted)
    if content.startswith(b"SQLite format 3\0"):
        raise InputError(f'{path.name} is a database. Write {{ url = "sqlite:///{path.name}", query = "SELECT ..." }}.')
    return _read_text(decode_text(content, path, encoding), path.name, wanted, decimal)


def _read_parquet(content: bytes, source: str, wanted: WantedColumns) -> DataTable:
    try:
        import pyarrow.parquet
    except ImportError:
        raise InputError("Reading Parquet needs pyarrow. Install it with: pip install 'dstoch[parquet]'") from None
    try:
        frame = pyarrow.parquet.ParquetFile(io.BytesIO(content)).read()
    except (pyarrow.ArrowException, OSError, ValueError):
        raise InputError(f"{source} is a damaged Parquet file. Write it again.") from None
    return _from_columns(source, *_columns_of(frame), wanted)


def _columns_of(source: Any) -> tuple[Sequence[object], Callable[[int], object]]:
    """Return the headings of a table in memory, and a function that gives the cells under one of them."""
    if isinstance(source, list | tuple) and all(isinstance(row, Mapping) for row in source):
        header = list(dict.fromkeys(key for row in source for key in row))
        return header, lambda i: [row.get(header[i]) for row in source]
    if isinstance(source, list | tuple) and all(isinstance(row, list | tuple) for row in source):
        header, *rows = source
        for number, row in enumerate(rows, 1):
            if len(row) != len(header):
                raise InputError(f"Row {number} has {len(row)} cells, but the header has {len(header)} names.")
        return list(header), lambda i: [row[i] for row in rows]
    if isinstance(source, np.ndarray) and (fields := source.dtype.names):
        return list(fields), lambda i: source[fields[i]]
    if hasattr(source, "to_arrow"):  # Polars
        source = source.to_arrow()
    if hasattr(source, "column_names"):  # Arrow
        return source.column_names, lambda i: source.column(i).to_numpy()
    if not hasattr(source, "items"):
        raise InputError("must be the path of a CSV file or a workbook, a query, rows, columns or a DataFrame.")
    columns = list(source.items())
    if hasattr(source, "iloc"):  # a DataFrame's index may be one of the columns
        levels = [name for name in source.index.names if name is not None and name not in source]
        columns += [(name, source.index.get_level_values(name)) for name in levels]
    return [name for name, _ in columns], lambda i: columns[i][1]


def _from_columns(
    source: str, header: Sequence[object], cells: Callable[[int], object], wanted: WantedColumns
) -> DataTable:
    """Build a table from columns. `cells(i)` gives those under heading i."""
    positions = wanted.locate(header, source)
    columns = {name: _clean_column(cells(i), header[i]) for name, i in positions.items()}
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise InputError(f"The columns differ in length: {some_of(f'{k} has {n}' for k, n in lengths.items())}.")
    headings, ignored = _headings(header, positions)
    row_numbers = range(1, max(lengths.values(), default=0) + 1)
    return DataTable(source, columns, "row", row_numbers, _decimal_marks(columns), headings=headings, ignored=ignored)


def _clean_column(cells: object, heading: object) -> Column:
    """Return a column with its text trimmed. An array of numbers or flags stays one, so that it is read at once."""
    column = np.asanyarray(cells, dtype=None if hasattr(cells, "dtype") else object)
    if column.ndim != 1:
        raise InputError(f'The column "{heading}" must be a list of plain numbers, with one for each row.')
    if column.dtype.kind in "mM":
        column = column.astype(f"{column.dtype.kind}8[us]")
    elif column.dtype.kind == "S":
        column = np.char.decode(column, errors="replace")
    if column.dtype.kind in "biuf" and not np.ma.isMaskedArray(column):
        return column
    if column.dtype.kind == "U" and column.dtype.itemsize == 4 and (column.view(np.uint32) - 33 < 94).all():
        return column  # single letters, which need no tidying
    return [clean_cell(cell) if isinstance(cell, str) else cell for cell in column.tolist()]


def _from_rows(source: str, header: list[Cell], rows: Rows[Cell], row_word: str, wanted: WantedColumns) -> DataTable:
    """Build a table from numbered rows. A column with data but no heading is listed as ignored, as "column 3"."""
    positions = wanted.locate(header, source)
    columns = {name: [cells[i] if i < len(cells) else "" for cells in rows.values()] for name, i in positions.items()}
    headings, ignored = _headings(header, positions)
    unnamed = [i for i in range(max(map(len, rows.values()), default=0)) if cell_at(header, i) == ""]
    ignored += [f"column {i + 1}" for i in unnamed if _may_hold_data([cell_at(row, i) for row in rows.values()])]
    return DataTable(source, columns, row_word, list(rows), headings=headings, ignored=ignored)


def _may_hold_data(cells: list[object]) -> bool:
    """Say whether a column without a heading may matter: it is not empty, and does not just number the rows."""
    filled = [cell for cell in cells if cell != ""]
    return bool(filled) and not (len(set(filled)) == len(cells) and all(map(is_value, filled[:100])))


def _headings(header: Sequence[object], positions: Mapping[str, int]) -> tuple[dict[str, str], list[str]]:
    """Return the heading of each wanted column, and those of the ignored ones."""
    headings = {name: " ".join(str(header[i]).split()) for name, i in positions.items()}
    return headings, [str(cell) for i, cell in enumerate(header) if i not in positions.values() and cell != ""]


def _decimal_marks(columns: Mapping[str, Column], *, split_at_commas: bool = False) -> tuple[DecimalMark, ...]:
    """Return the decimal marks that the table's numbers may be using: one, or both if no cell decides."""
    lists = [cells for name, cells in columns.items() if name not in _LABEL_COLUMNS and isinstance(cells, list)]
    texts = [cell for column in lists for cell in column if isinstance(cell, str)]
    if shown := detect_marks(cell.rstrip("% ") for cell in texts):
        return (min(shown, key=DECIMAL_MARKS.index),)
    # A file that is split at commas comes from where decimals have points, unless it quotes numbers with commas.
    if split_at_commas and not any("," in cell and not dates.parse_by_order(cell) for cell in texts):
        return (".",)
    return DECIMAL_MARKS


def _read_text(text: str, source: str, wanted: WantedColumns, decimal: DecimalMark | None) -> DataTable:
    """Read delimited text. The header is the first row that names the most `wanted` columns, under any delimiter."""
    if _MARKUP.match(text):
        raise InputError(f"{source} is a web page or XML. Open it in a spreadsheet program, and save it as CSV.")
    max_lines = 10 * _MAX_LINES_ABOVE_HEADER
    top = "\n".join(text[:_MAX_CHARACTERS_ABOVE_HEADER].split("\n", max_lines)[:max_lines])
    candidates = [
        (delimiter, line, cells)
        for delimiter in _DELIMITERS
        for line, cells in itertools.islice(_read_rows(top, delimiter, strict=False), _MAX_LINES_ABOVE_HEADER)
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
        rows = {line: cells for line, cells in rows.items() if not all(map(_RULE.fullmatch, filter(None, cells)))}
    if len(header) == 1 and delimiter == "," and _cut_at_decimal_commas(list(rows.values()), decimal):
        rows = {line: [",".join(cells)] for line, cells in rows.items()}
    table = _from_rows(source, header, rows, "line", wanted)
    if table.columns:
        _check_rows(header, rows, delimiter, source)
    return replace(table, marks=_decimal_marks(table.columns, split_at_commas=delimiter == "," and len(header) > 1))


def _cut_at_decimal_commas(rows: list[list[str]], decimal: DecimalMark | None) -> bool:
    """Say whether the commas in a table of one column are decimal commas, and not delimiters.

    A spreadsheet saves a single column without quotes. But 0 or 1 after every comma may be an unnamed status.
    """
    if decimal is None and all(cells[1:] in (["0"], ["1"]) for cells in rows):
        return False
    return all(len(cells) == 1 or parse(",".join(cells), ",") is not None for cells in rows)


def _check_rows(header: list[str], rows: Rows[str], delimiter: str, source: str) -> None:
    """Refuse rows that would be misread silently: those with too many or too few cells, and those that are not data."""
    width = max(i for i, cell in enumerate(header) if cell) + 1
    has_full_rows = delimiter == "," and any(len(cells) == len(header) for cells in rows.values())
    for line, cells in rows.items():
        if any(cells[width:]) or (has_full_rows and len(cells) > len(header) and _CUT_NUMBER.search(",".join(cells))):
            hint = ' If these are decimal commas, set decimal = ",".' if len(header) == 1 else ""
            fix = "Name every column, and put quotes around a cell that holds the delimiter, such as a decimal comma."
            raise InputError(f"{source}, line {line} has more cells than the header has names. {fix}{hint}")
        if delimiter == " " and sum(map(bool, cells)) < width:
            problem = "has too few cells, and spaces cannot show which is empty"
            raise InputError(f"{source}, line {line} {problem}. Separate with commas.")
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


def _read_workbook(content: bytes, name: str, wanted: WantedColumns, sheet: str | int | None) -> DataTable:
    """Read the sheet that was asked for, or the only one with the columns."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not read
            sheets = dict(_xlsx_sheets(content, name) if content.startswith(_XLSX_SIGNATURE) else _xls_sheets(content))
    except (InputError, MemoryError):
        raise
    except Exception:  # the libraries fail in many ways on a damaged file
        why = "it may be damaged, have a password, or be neither .xlsx nor .xls. Save it as .xlsx or as CSV."
        raise InputError(f"{name} is a workbook or archive that cannot be read: {why}") from None
    if sheet is not None:
        title = _find_sheet(sheet, list(sheets), name)
        sheets = {title: sheets[title]}
    headers = {
        title: max(list(rows)[:_MAX_LINES_ABOVE_HEADER], key=lambda number: wanted.score_header(rows[number]))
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
    header, rows = split_at_header(sheets[title], headers[title], wanted, source, "row", ragged=True)
    table = _from_rows(source, header, rows, "row", wanted)
    refuse_non_data_rows(header, rows, source, "row")
    return replace(table, marks=_decimal_marks(table.columns))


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
