"""The one reader of users' tables: a CSV or TSV file, a DataFrame, a dict of columns, or a list of rows."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dstoch.core.errors import InputError, some_of
from dstoch.inputs import dates, numbers
from dstoch.inputs.cells import Table
from dstoch.inputs.delimited import check_rows, column_key, split_table
from dstoch.inputs.text import read_text

__all__ = ["Table", "read_table"]

MOST_MEGABYTES = 200
_NAMES = ("unit", "symbol")  # columns of labels: a unit called 1.1 says nothing about the decimal mark


def read_table(
    source: Any,
    required: Sequence[str],
    optional: Sequence[str] = (),
    *,
    names: Mapping[str, str] | None = None,
    decimal: numbers.Mark | None = None,
    date_order: dates.Order | None = None,
    folder: Path = Path(),
) -> Table:
    """Read the named columns and ignore the others. `names` gives a column's name in the table, where it differs."""
    headings = {name: (names or {}).get(name, name) for name in (*required, *optional)}
    required = [*required, *(names or {})]
    if isinstance(source, str | os.PathLike):
        table = _read_file(folder / Path(source).expanduser(), headings, required)
    else:
        table = _read_object(source, headings, required)
    if not table.row_numbers:
        raise InputError(f"{table.source} has no rows of data. Add at least one.")
    return replace(table, marks=(decimal,) if decimal else table.marks, date_order=date_order)


def _read_file(path: Path, headings: Mapping[str, str], required: Sequence[str]) -> Table:
    text = read_text(path, most_megabytes=MOST_MEGABYTES)
    delimiter, header, rows = split = split_table(
        text, [headings[name] for name in required], path.name, headings.values()
    )
    places = _find_columns(header, headings, required, path.name)
    check_rows(split, path.name)
    columns = {name: [cells[i] if i < len(cells) else "" for cells in rows.values()] for name, i in places.items()}
    numeric = [cell for name in columns if name not in _NAMES for cell in columns[name]]
    shown = numbers.marks_shown(cell.rstrip("% ") for cell in numeric)
    # A file that is split at commas comes from where decimals have points, unless it quotes cells with commas.
    pointed = delimiter == "," and not any("," in cell for cell in numeric)
    marks = (min(shown, key=numbers.MARKS.index),) if shown else (numbers.MARKS[0],) if pointed else numbers.MARKS
    return Table(path.name, columns, "line", list(rows), marks)


def _read_object(source: Any, headings: Mapping[str, str], required: Sequence[str]) -> Table:
    label = "The table"
    if isinstance(source, list | tuple) and all(isinstance(row, Mapping) for row in source):
        source = {key: [row.get(key) for row in source] for key in dict.fromkeys(k for row in source for k in row)}
    if not hasattr(source, "items"):
        raise InputError("must be the path of a CSV file, a list of rows, a table of columns or a DataFrame.")
    header, cells = zip(*source.items(), strict=True) if len(source.keys()) else ((), ())
    columns = {}
    for name, i in _find_columns(header, headings, required, label).items():
        column = np.asanyarray(cells[i], dtype=None if hasattr(cells[i], "dtype") else object)
        if column.dtype.kind in "mM":
            column = column.astype(f"{column.dtype.kind}8[us]")
        if column.ndim != 1:
            raise InputError(f'The column "{header[i]}" must be a list of plain numbers, with one for each row.')
        columns[name] = [numbers.tidy(cell) if isinstance(cell, str) else cell for cell in column.tolist()]
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise InputError(f"The columns differ in length: {some_of(f'{k} has {n}' for k, n in lengths.items())}.")
    return Table(label, columns, "row", range(1, max(lengths.values()) + 1))


def _find_columns(
    header: Sequence[object], headings: Mapping[str, str], required: Sequence[str], source: str
) -> dict[str, int]:
    keys, places = [column_key(cell) for cell in header], {}
    for name, heading in headings.items():
        found = [i for i, key in enumerate(keys) if key == column_key(heading)]
        if len(found) > 1:
            raise InputError(f'{source} has {len(found)} columns called "{heading}". Keep one of them.')
        if found:
            places[name] = found[0]
        elif name in required:
            present = some_of((f'"{str(cell)[:40]}"' for cell in header if cell != ""), 10) or "none"
            raise InputError(
                f'{source} has no column "{heading}"; its columns are {present}. '
                f'Rename the column, or name it in the step with columns.{name} = "...".'
            )
    return places
