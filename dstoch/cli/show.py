"""`dstoch show`."""

from typing import TYPE_CHECKING

import click

from dstoch.cli.options import read_selection
from dstoch.cli.tables import echo_answers, echo_table, echo_warnings
from dstoch.core.errors import InputError, nearest

if TYPE_CHECKING:
    import xarray as xr


@click.command()
@click.argument("store")
@click.argument("step", required=False)
@click.argument("variable", required=False)
@click.option(
    "--sel",
    "selection",
    multiple=True,
    metavar="DIM=VALUE",
    callback=read_selection,
    help="Keep one label of a dimension, or several with commas between: time=10. Repeatable.",
)
@click.option("--format", "form", type=click.Choice(["table", "csv", "json"]), default="table", show_default=True)
def show(store: str, step: str | None, variable: str | None, selection: dict[str, list[str]], form: str) -> None:
    """List, slice and export a store's results.

    With STORE alone it lists the variables of every step. With STEP it adds that step's answers. With VARIABLE it
    prints the values and their standard errors: rounded in a table, in full as CSV or JSON.
    """
    from dstoch.cli.export import echo_values
    from dstoch.cli.selection import select
    from dstoch.engine.reading import finished_steps, open_step
    from dstoch.engine.store import Store

    opened = Store(store)
    if step is not None and variable is not None:
        result = open_step(opened, step)
        if variable not in result.variables:
            raise InputError(f'Step "{step}" has no variable "{variable}". {nearest(variable, map(str, result))}')
        names = [name for name in (variable, f"{variable}_se") if name in result.variables]
        echo_values(select(result[names], selection), names, form)
        echo_warnings(step, result)
        return
    if selection:
        raise InputError("--sel needs a variable: dstoch show STORE STEP VARIABLE --sel DIM=VALUE.")
    results = {name: open_step(opened, name) for name in (finished_steps(opened) if step is None else [step])}
    _list_variables(results, form)
    if step is not None and form == "table":
        echo_answers(step, results[step])
    if step is None and (unfinished := [name for name in opened.step_names() if name not in results]):
        click.echo(f"Not finished: {', '.join(unfinished)}. See `dstoch status`.", err=True)


def _list_variables(results: "dict[str, xr.Dataset]", form: str) -> None:
    from dstoch.cli.export import echo_records

    header = ["step", "variable", "dimensions", "units", "meaning"]
    rows = [
        [step, str(name), _shape(array), array.attrs.get("units", ""), array.attrs.get("long_name", "")]
        for step, result in results.items()
        for name, array in sorted(result.items(), key=lambda item: str(item[0]))
    ]
    if form == "table":
        echo_table(header, rows, left=range(len(header)))
    else:
        echo_records(header, rows, form)


def _shape(array: "xr.DataArray") -> str:
    return ", ".join(f"{dim}: {size}" for dim, size in array.sizes.items())
