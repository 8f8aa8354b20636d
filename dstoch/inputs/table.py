"""`read_table` reads every user's table: text, a workbook, Parquet, a SQL query, a DataFrame, or rows and columns."""

import io
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dstoch.core.errors import InputError, some_of
from dstoch.inputs import dates, numbers
from dstoch.inputs.data_table import Column, DataTable
from dstoch.inputs.database import is_query, run_query
from dstoch.inputs.delimited import check_rows, split_table
from dstoch.inputs.headings import WantedColumns, is_value
from dstoch.inputs.non_data_rows import cell_at, refuse_non_data_rows
from dstoch.inputs.numbers import DecimalMark
from dstoch.inputs.text import decode_text, read_bytes
from dstoch.inputs.workbook import XLS_SIGNATURE, XLSX_SIGNATURE, read_sheet

MAX_MEGABYTES = 200
_LABEL_COLUMNS = ("unit", "symbol", "status")  # a unit called 1.1 says nothing about the decimal mark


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
    if content.startswith((XLSX_SIGNATURE, XLS_SIGNATURE)):
        title, header, rows = read_sheet(content, path.name, wanted, sheet)
        table = _from_rows(f'{path.name}, sheet "{title}"', header, rows, "row", wanted)
        refuse_non_data_rows(header, rows, table.source, "row")
        return replace(table, marks=_decimal_marks(table))
    if sheet is not None:
        raise InputError(f"{path.name} is not a workbook, so it has no sheets. Remove the key sheet.")
    if content.startswith(b"PAR1"):
        return _read_parquet(content, path.name, wanted)
    if content.startswith(b"SQLite format 3\0"):
        raise InputError(f'{path.name} is a database. Write {{ url = "sqlite:///{path.name}", query = "SELECT ..." }}.')
    return _read_text(decode_text(content, path, encoding), path.name, wanted, decimal)


def _read_text(text: str, source: str, wanted: WantedColumns, decimal: DecimalMark | None) -> DataTable:
    split = split_table(text, wanted, source, decimal)
    table = _from_rows(source, split.header, split.rows, "line", wanted)
    if table.columns:
        check_rows(split, source)
    return replace(table, marks=_decimal_marks(table, split_at_commas=split.delimiter == "," and len(split.header) > 1))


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
    table = _make_table(source, header, positions, columns, "row", range(1, max(lengths.values(), default=0) + 1))
    return replace(table, marks=_decimal_marks(table))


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
    return [numbers.clean_cell(cell) if isinstance(cell, str) else cell for cell in column.tolist()]


def _from_rows(
    source: str, header: Sequence[object], rows: Mapping[int, Sequence[object]], row_word: str, wanted: WantedColumns
) -> DataTable:
    """Build a table from numbered rows. A column with data but no heading is listed as ignored, as "column 3"."""
    positions = wanted.locate(header, source)
    columns = {name: [cells[i] if i < len(cells) else "" for cells in rows.values()] for name, i in positions.items()}
    table = _make_table(source, header, positions, columns, row_word, list(rows))
    unnamed = [i for i in range(max(map(len, rows.values()), default=0)) if cell_at(header, i) == ""]
    ignored = [f"column {i + 1}" for i in unnamed if _may_hold_data([cell_at(row, i) for row in rows.values()])]
    return replace(table, ignored=[*table.ignored, *ignored])


def _may_hold_data(cells: list[object]) -> bool:
    """Say whether a column without a heading may matter: it is not empty, and does not just number the rows."""
    filled = [cell for cell in cells if cell != ""]
    return bool(filled) and not (len(set(filled)) == len(cells) and all(map(is_value, filled[:100])))


def _make_table(
    source: str,
    header: Sequence[object],
    positions: Mapping[str, int],
    columns: Mapping[str, Column],
    row_word: str,
    row_numbers: Sequence[int],
) -> DataTable:
    headings = {name: " ".join(str(header[i]).split()) for name, i in positions.items()}
    ignored = [str(cell) for i, cell in enumerate(header) if i not in positions.values() and cell != ""]
    return DataTable(source, columns, row_word, row_numbers, headings=headings, ignored=ignored)


def _decimal_marks(table: DataTable, *, split_at_commas: bool = False) -> tuple[DecimalMark, ...]:
    """Return the decimal marks that the table's numbers may be using: one, or both if no cell decides."""
    lists = [cells for name, cells in table.columns.items() if name not in _LABEL_COLUMNS and isinstance(cells, list)]
    texts = [cell for column in lists for cell in column if isinstance(cell, str)]
    if shown := numbers.detect_marks(cell.rstrip("% ") for cell in texts):
        return (min(shown, key=numbers.DECIMAL_MARKS.index),)
    # A file that is split at commas comes from where decimals have points, unless it quotes numbers with commas.
    if split_at_commas and not any("," in cell and not dates.parse_by_order(cell) for cell in texts):
        return (".",)
    return numbers.DECIMAL_MARKS
