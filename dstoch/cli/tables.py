"""Tables as plain aligned text, which is never cut to a terminal's width."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    import xarray as xr

MOST_ANSWER_ROWS = 20


def echo_table(header: Sequence[str], rows: Sequence[Sequence[str]], *, left: Collection[int] = ()) -> None:
    """Print a table. Columns are flush right, or lined up at their ±, unless their number is in `left`."""
    columns = []
    for index, (title, *cells) in enumerate(zip(header, *rows, strict=True)):
        if any(" ± " in cell for cell in cells):
            parts = [cell.partition(" ± ") for cell in cells]
            after = max(len(sign + error) for _, sign, error in parts)
            cells = [value + (sign + error).ljust(after) for value, sign, error in parts]
        width = max(map(len, (title, *cells)))
        columns.append([cell.ljust(width) if index in left else cell.rjust(width) for cell in (title, *cells)])
    for number, line in enumerate(zip(*columns, strict=True)):
        click.secho(f"  {'   '.join(line)}".rstrip(), dim=number == 0 or None)


def echo_answers(name: str, result: "xr.Dataset") -> None:
    """Print a step's answers, and its warnings on standard error."""
    from dstoch.steps.kinds import KINDS

    kind = KINDS.get(result.attrs["kind"])  # a later release may have written the step
    for title, header, rows in kind.answers(result) if kind else []:
        click.echo()
        if title:
            click.secho(f"{name}: {title}", bold=True)
        if len(rows) <= MOST_ANSWER_ROWS:
            echo_table(header, rows)
        else:
            echo_table(header, [rows[i * (len(rows) - 1) // (MOST_ANSWER_ROWS - 1)] for i in range(MOST_ANSWER_ROWS)])
            click.echo(f"  {MOST_ANSWER_ROWS} of {len(rows):,} rows; `dstoch show` has them all.")
    echo_warnings(name, result)


def echo_warnings(name: str, result: "xr.Dataset") -> None:
    for warning in result.attrs["warnings"].splitlines():
        click.secho(f"Warning: {name}: {warning}", err=True, fg="yellow")
