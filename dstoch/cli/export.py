"""Print a variable with one row for each value, reading a slab at a time so that any size fits in memory."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import click
import xarray as xr

from dstoch.cli.selection import Selection, windows
from dstoch.cli.tables import echo_records, echo_table
from dstoch.core.wording import format_estimate
from dstoch.steps.summary import heading

MAX_TABLE_ROWS = 60
_VALUES_A_SLAB = 2**18


def read_slabs(selection: Selection, form: str) -> Iterator[xr.Dataset]:
    """Read a selection in parts. For an export none is smaller than a chunk, which would be decoded again for each."""
    chunk = max(math.prod(each.encoding.get("chunks") or ()) for each in selection.result.variables.values())
    most = 2 * MAX_TABLE_ROWS if form == "table" else max(chunk, _VALUES_A_SLAB)
    return map(selection.read, windows(selection.sizes, most))


def echo_values(slabs: Iterator[xr.Dataset], names: Sequence[str], size: int, form: str) -> None:
    """Print variables of the same dimensions, which have `size` values each. A table joins X and X_se."""
    if (first := next(slabs, None)) is None:
        if form == "table":
            echo_table(names, [])
        else:
            echo_records(names, [], form)
        return
    labels = [str(name) for name in dict.fromkeys([*first[names[0]].dims, *first.coords]) if name not in names]
    rows = (row for slab in itertools.chain([first], slabs) for row in _rows(slab, labels, names))
    if form != "table":
        echo_records([*labels, *names], rows, form)
        return
    values = [name for name in names if not (name.endswith("_se") and name[:-3] in names)]
    shown = []
    for row in itertools.islice(rows, MAX_TABLE_ROWS):
        cells = dict(zip([*labels, *names], row, strict=True))
        texts = {name: _format_cell(cells[name], 6) for name in values}
        texts |= {name: format_estimate(cells[name], cells[f"{name}_se"]) for name in values if f"{name}_se" in names}
        shown.append([*(_format_cell(cells[name]) for name in labels), *texts.values()])
    echo_table([heading(name, first[name]) for name in (*labels, *values)], shown)
    if size > len(shown):
        click.echo(f"The first {len(shown)} of {size:,} rows. Use --sel, or --format csv for all.", err=True)


def _rows(slab: xr.Dataset, labels: Sequence[str], names: Sequence[str]) -> Iterator[tuple[Any, ...]]:
    """Yield a row for each value: its labels, which may be text, and then the variables."""
    sizes = {str(dim): size for dim, size in slab[names[0]].sizes.items()}
    columns = [slab[name].variable.set_dims(sizes).values for name in (*labels, *names)]
    for window in windows(sizes, _VALUES_A_SLAB):
        yield from zip(*(column[(*window.values(), ...)].ravel().tolist() for column in columns), strict=True)


def _format_cell(value: object, digits: int = 12) -> str:
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)
