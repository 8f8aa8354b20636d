"""`dstoch show` lists, selects, reduces and exports a store's results."""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import click

from dstoch.cli.options import format_option, split_pairs
from dstoch.cli.tables import echo_answers, echo_records, echo_table, echo_warnings
from dstoch.core.errors import InputError, some_of

if TYPE_CHECKING:
    import xarray as xr

    from dstoch.cli.reduction import ReductionName
    from dstoch.engine.store import Store

Labels = dict[str, list[str]]
Numbers = list[float] | None


def _read_selection(_context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> Labels:
    """Gather the labels of each dimension from repeated DIM=VALUE,VALUE options."""
    selection: Labels = {}
    for dim, labels in split_pairs(option, given):
        selection.setdefault(dim, []).extend(label.strip() for label in labels.split(","))
    return selection


def _number_reader(low: float, high: float, wanted: str) -> Callable[..., Numbers]:
    """Return an option's callback that reads numbers within limits: a list, or just one if there is no upper limit."""

    def read(_context: click.Context, _option: click.Parameter, text: str | None) -> Numbers:
        try:
            numbers = None if text is None else [float(part) for part in text.split(",")]
        except ValueError:
            numbers = [math.nan]
        if numbers and (not all(low <= x <= high for x in numbers) or (math.isinf(high) and len(numbers) > 1)):
            raise click.BadParameter(f'write {wanted}, not "{text}".')
        return numbers

    return read


_read_limit = _number_reader(-math.inf, math.inf, "one number, such as 2.5")
_read_levels = _number_reader(0, 1, "levels from 0 to 1, such as 0.05,0.95")
_SELECTIONS = "a label (time=10), several (time=6,10) or a range with its ends (time=6..10, time=6..)"
_selection_option = partial(click.option, multiple=True, metavar="DIM=VALUE", callback=_read_selection)


@click.command()
@click.argument("store")
@click.argument("step", required=False)
@click.argument("variables", nargs=-1, metavar="[VARIABLE]...")
@_selection_option("--sel", "exact", help=f"Keep {_SELECTIONS}. Repeatable.")
@_selection_option("--near", help="Keep the nearest label. Repeatable.")
@click.option("--mean", is_flag=True, help="Reduce to the mean.")
@click.option("--quantile", metavar="LEVELS", callback=_read_levels, help="Reduce to quantiles: 0.05,0.95.")
@click.option("--above", metavar="LIMIT", callback=_read_limit, help="Reduce to the chance of exceeding a limit.")
@click.option("--below", metavar="LIMIT", callback=_read_limit, help="Reduce to the chance of being less than a limit.")
@click.option("--over", metavar="DIM", help="The dimension to reduce. Default: the replications.")
@format_option
def show(
    store: str,
    step: str | None,
    variables: tuple[str, ...],
    exact: Labels,
    near: Labels,
    mean: bool,
    quantile: Numbers,
    above: Numbers,
    below: Numbers,
    over: str | None,
    form: str,
) -> None:
    """List, slice, reduce and export a store's results.

    With STORE alone it lists the variables of every step. With STEP it adds that step's labels and answers. With
    VARIABLE it prints the values and their standard errors: rounded in a table, in full as CSV or JSON.

    \b
    The chance that more than 2% is corroded, from year 10 on:
      dstoch show haringvliet.zarr gates corroded --sel time=10.. --above 2
    """
    given: dict[ReductionName, Numbers] = {"quantile": quantile, "above": above, "below": below}
    asked = {how: numbers for how, numbers in given.items() if numbers}
    if mean:
        asked["mean"] = []
    flags = [*(flag for flag, labels in (("sel", exact), ("near", near)) if labels), *asked]
    if flags and not variables:
        raise InputError(f"--{flags[0]} needs a variable: dstoch show STORE STEP VARIABLE --{flags[0]} ...")
    if len(asked) > 1 or (asked and len(variables) > 1):
        raise InputError("Reduce one variable in one way at a time.")
    if over and not asked:
        raise InputError("--over needs one of --mean, --quantile, --above and --below.")

    from dstoch.engine.store import Store

    if step is None or not variables:
        _echo_contents(Store(store), step, form)
        return

    from dstoch.cli.export import MAX_TABLE_ROWS, echo_values, read_slabs
    from dstoch.cli.reduction import Reduction, dimension_to_reduce
    from dstoch.cli.selection import select
    from dstoch.engine.reading import open_variables

    result = open_variables(Store(store), step, variables)
    dims = _shared_dimensions(result, variables)
    if asked:
        ((how, numbers),) = asked.items()
        selection = select(result[[variables[0]]], dims, exact, near)
        over = dimension_to_reduce(selection, variables[0], over)
        reduction = Reduction(selection, variables[0], how, numbers, over)
        slabs = reduction.slabs(2 * MAX_TABLE_ROWS if form == "table" else None)
        echo_values(slabs, reduction.names, reduction.size, form)
        for note in reduction.notes:
            click.echo(note, err=True)
    else:
        selection = select(result, dims, exact, near)
        names = [each for name in variables for each in (name, f"{name}_se") if each in result.variables]
        echo_values(read_slabs(selection, form), list(dict.fromkeys(names)), math.prod(selection.sizes.values()), form)
    echo_warnings(step, result)


def _shared_dimensions(result: "xr.Dataset", variables: tuple[str, ...]) -> list[str]:
    dims = {name: [str(dim) for dim in result[name].dims] for name in variables}
    if len({frozenset(each) for each in dims.values()}) > 1:
        shapes = some_of(f"{name}({', '.join(each)})" for name, each in dims.items())
        raise InputError(f"Variables of one table need the same dimensions, unlike {shapes}. Show them one by one.")
    return dims[variables[0]]


def _echo_contents(store: "Store", step: str | None, form: str) -> None:
    """List the variables of one step, with its labels and answers, or those of every finished step."""
    from dstoch.engine.reading import finished_steps, list_variables, open_step

    steps = {name: list_variables(store, name) for name in (finished_steps(store) if step is None else [step])}
    header, rows = ["step", "variable", "dimensions", "units", "meaning"], []
    for name, headings in steps.items():
        for label, (sizes, attrs, is_coordinate) in headings.items():
            if is_coordinate or (form == "table" and label.endswith("_se") and label[:-3] in headings):
                continue
            shape = ", ".join(f"{dim}: {size}" for dim, size in sizes.items())
            mark = " ±" if form == "table" and f"{label}_se" in headings else ""
            rows.append([name, label + mark, shape, attrs.get("units", ""), attrs.get("long_name", "")])
    if form != "table":
        echo_records(header, rows, form)
    elif rows:
        echo_table(header, rows, left=range(len(header)))
        if any(row[1].endswith(" ±") for row in rows):
            click.echo("  A variable X with ± has its standard error in X_se.")
    if step is not None and form == "table":
        _echo_labels(result := open_step(store, step))
        echo_answers(step, result)
    if step is None and (unfinished := [name for name in store.step_names() if name not in steps]):
        click.echo(f"Not finished: {', '.join(unfinished)}. See `dstoch status`.", err=True)


def _echo_labels(result: "xr.Dataset") -> None:
    from dstoch.steps.summary import heading

    rows = []
    for name in sorted(map(str, result.coords)):
        values = result[name].values.ravel()
        ends = values.tolist() if len(values) <= 8 else [*values[:4].tolist(), "...", *values[-1:].tolist()]
        labels = ", ".join(f"{value:.12g}" if isinstance(value, float) else str(value) for value in ends)
        rows.append([heading(name, result[name]), result[name].attrs.get("long_name", ""), labels])
    if rows:
        click.echo()
        echo_table(["select by", "meaning", "labels"], rows, left=range(3))
