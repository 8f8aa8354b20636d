"""Print tables: as aligned text, which is never cut to a terminal's width, or as CSV or JSON."""

import csv
import itertools
import json
import math
import re
import sys
from collections.abc import Collection, Iterable, Sequence
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    import xarray as xr

MAX_ANSWER_ROWS = 20
# Matches the start of a cell that a spreadsheet would run as a formula. In many locales a semicolon starts a cell too.
_FORMULA = re.compile(r"""^(?=[\t\r])|(?:^|(?<=[;\t\r\n]))(?=[\s"]*[-=+@＝＋－＠])""")


def echo_table(header: Sequence[str], rows: Sequence[Sequence[str]], *, left: Collection[int] = ()) -> None:
    """Print a table. Columns are flush right, or lined up at their ±, unless their number is in `left`."""
    columns = []
    for index, (title, *cells) in enumerate(zip(header or [""] * len(rows[0]), *rows, strict=True)):
        if any(" ± " in cell for cell in cells):
            parts = [cell.partition(" ± ") for cell in cells]
            after = max(len(sign + error) for _, sign, error in parts)
            cells = [value + (sign + error).ljust(after) for value, sign, error in parts]
        width = max(map(len, (title, *cells)))
        columns.append([cell.ljust(width) if index in left else cell.rjust(width) for cell in (title, *cells)])
    for number, line in enumerate(zip(*columns, strict=True)):
        if number or header:
            click.secho(f"  {'   '.join(line)}".rstrip(), dim=number == 0 or None)


def echo_records(header: Sequence[str], rows: Iterable[Sequence[object]], form: str) -> None:
    """Print CSV, or a JSON list of objects."""
    rows = iter(rows)
    first = list(itertools.islice(rows, 1))  # so that a store that cannot be read prints nothing
    rows = itertools.chain(first, rows)
    if form == "csv":
        writer = csv.writer(sys.stdout, lineterminator="\n")
        for row in itertools.chain([header], rows):  # an apostrophe keeps a spreadsheet from running a formula
            writer.writerow([_FORMULA.sub("'", cell) if isinstance(cell, str) else cell for cell in row])
        return
    sys.stdout.write("[")
    for index, row in enumerate(rows):
        record = dict(zip(header, map(json_value, row), strict=True))
        sys.stdout.write(f"{',' if index else ''}\n  {json.dumps(record)}")
    sys.stdout.write("\n]\n")


def json_value(cell: object) -> object:
    """Return a value that JSON can hold: NaN becomes null, and infinities the text "inf" and "-inf"."""
    if isinstance(cell, list):
        return [json_value(part) for part in cell]
    if isinstance(cell, float) and not math.isfinite(cell):
        return None if math.isnan(cell) else str(cell)
    return cell


def echo_answers(name: str, result: "xr.Dataset") -> None:
    """Print a step's answers, and its warnings on standard error."""
    from dstoch.report.summaries import tables_of

    for table in tables_of(result):
        click.echo()
        if table.title:
            click.secho(f"{name}: {table.title}", bold=True)
        shown = table.shortened(MAX_ANSWER_ROWS).rows
        echo_table(table.header, shown, left=[0] if table.ranked or not table.header else [])
        if len(shown) < len(table.rows):
            click.echo(f"  {len(shown)} of {len(table.rows):,} rows; `dstoch show` has them all.")
        for note in table.notes:
            click.echo(f"  {note}")
    echo_warnings(name, result)


def echo_warnings(name: str, result: "xr.Dataset") -> None:
    for warning in result.attrs["warnings"].splitlines():
        warn(f"{name}: {warning}")


def warn(text: str) -> None:
    click.secho(f"Warning: {text}", err=True, fg="yellow")
