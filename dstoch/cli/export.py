"""Print a variable with one row for each value, reading a slab at a time so that any size fits in memory."""

import csv
import itertools
import json
import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import click
import numpy as np
import xarray as xr

from dstoch.cli.tables import echo_table
from dstoch.core.wording import with_error
from dstoch.steps.step import heading

MOST_TABLE_ROWS = 60
_VALUES_A_SLAB = 2**18
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def echo_values(result: xr.Dataset, names: Sequence[str], form: str) -> None:
    """Print the variable `names[0]`, with its standard error if `names` has one."""
    array = result[names[0]]
    labels = [str(name) for name in dict.fromkeys([*array.dims, *array.coords]) if name not in names]
    rows = _rows(result, labels, names)
    if form != "table":
        echo_records([*labels, *names], rows, form)
        return
    shown = [
        [*map(_label, row[: len(labels)]), with_error(*row[-2:]) if len(names) == 2 else _label(row[-1], digits=6)]
        for row in itertools.islice(rows, MOST_TABLE_ROWS)
    ]
    echo_table(
        [heading(name, result[name]) if name in result.variables else name for name in (*labels, names[0])], shown
    )
    if array.size > len(shown):
        click.echo(f"The first {len(shown)} of {array.size:,} rows. Use --sel, or --format csv for all.", err=True)


def echo_records(header: Sequence[str], rows: Iterable[Sequence[Any]], form: str) -> None:
    """Print CSV, or a JSON list of objects."""
    rows = iter(rows)
    first = list(itertools.islice(rows, 1))  # so that a store that cannot be read prints nothing
    rows = itertools.chain(first, rows)
    if form == "csv":
        writer = csv.writer(sys.stdout, lineterminator="\n")
        writer.writerows([_inert(cell) for cell in row] for row in itertools.chain([header], rows))
        return
    sys.stdout.write("[")
    for index, row in enumerate(rows):
        record = dict(zip(header, map(json_value, row), strict=True))
        sys.stdout.write(f"{',' * bool(index)}\n  {json.dumps(record)}")
    sys.stdout.write("\n]\n")


def _rows(result: xr.Dataset, labels: Sequence[str], names: Sequence[str]) -> Iterator[tuple[Any, ...]]:
    array = result[names[0]]
    if not array.dims:
        yield tuple(result[name].item() for name in (*labels, *names))
        return
    dim, size = array.dims[0], array.shape[0]
    length = max(1, _VALUES_A_SLAB * size // max(array.size, 1))
    for start in range(0, size, length):
        slab = result.isel({dim: slice(start, start + length)}).load()
        if dim not in slab.coords:
            slab = slab.assign_coords({dim: np.arange(start, start + slab.sizes[dim])})
        columns = [
            slab[name].variable.set_dims(dict(slab[names[0]].sizes)).values.ravel() for name in (*labels, *names)
        ]
        for first in range(0, len(columns[0]), _VALUES_A_SLAB):
            yield from zip(*(column[first : first + _VALUES_A_SLAB].tolist() for column in columns), strict=True)


def _label(value: Any, digits: int = 12) -> str:
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def _inert(cell: Any) -> Any:
    """Keep a spreadsheet from running text as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def json_value(cell: Any) -> Any:
    """JSON has no such numbers: NaN becomes null, and infinities the text "inf" and "-inf"."""
    if isinstance(cell, float) and not math.isfinite(cell):
        return None if math.isnan(cell) else str(cell)
    return cell
