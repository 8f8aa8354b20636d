"""`dstoch fit` fits a life distribution to a file, with no pipeline and no store."""

import json
import re

import click

from dstoch.cli.options import format_option, split_pairs
from dstoch.cli.tables import echo_records, echo_table, json_value, warn
from dstoch.core.errors import InputError

_FAMILIES = "exponential, weibull, weibull3, lognormal, normal, gamma, loglogistic, bathtub"
# The options that stand for a pipeline's keys: those with a name of their own, and those named after the key.
_RENAMED = {"columns": "--column", "parameters": "--fix", "start": "--start", "times": "--at"}
_SAME_NAME = (
    "dist|method|bounds|confidence|replications|seed|failed|suspended|as_of|decimal|date_order|sheet|encoding|time_unit"
)


def _read_pairs(_context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> dict[str, str | float]:
    """Read repeated NAME=VALUE options. The values are numbers, but for the headings of columns."""
    pairs: dict[str, str | float] = {}
    for name, value in split_pairs(option, given):
        try:
            pairs[name] = value if option.name == "columns" else float(value)
        except ValueError:
            raise click.BadParameter(f'write {option.metavar}, not "{name}={value}".') from None
    return pairs


@click.command()
@click.argument("file")
@click.option("--dist", metavar="NAME", help=f"{_FAMILIES}, or auto (default).")
@click.option("--method", type=click.Choice(["mle", "regression"]), help="Default: mle, maximum likelihood.")
@click.option("--bounds", type=click.Choice(["profile", "joint", "bootstrap", "none"]), help="Default: profile.")
@click.option("--confidence", type=float, metavar="LEVEL", help="Default: 0.95.")
@click.option("--fix", "parameters", multiple=True, metavar="NAME=NUMBER", callback=_read_pairs, help="Hold a value.")
@click.option("--start", multiple=True, metavar="NAME=NUMBER", callback=_read_pairs, help="Also search from here.")
@click.option("--at", "times", multiple=True, type=float, metavar="AGE", help="Give the chance of failure by AGE.")
@click.option("--replications", type=int, metavar="N", help="Bootstrap samples. Default: 2000.")
@click.option("--seed", type=int, metavar="N", help="The bootstrap's seed. Default: 0.")
@click.option(
    "--column", "columns", multiple=True, metavar="NAME=HEADING", callback=_read_pairs, help="Such as time=Hours."
)
@click.option("--failed", multiple=True, metavar="WORD", help='A status that means a failure, such as 1; or "all".')
@click.option("--suspended", multiple=True, metavar="WORD", help="A status that means a suspension.")
@click.option("--as-of", metavar="DATE", help="The date of the records, for units without an end date.")
@click.option("--time-unit", metavar="UNIT", help="The unit of the ages. Default for ages from dates: days.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, where the file does not show it.")
@click.option("--date-order", type=click.Choice(["dmy", "mdy", "ymd"]), help="Where the dates do not show it.")
@click.option("--sheet", metavar="TITLE", help="The sheet of a workbook.")
@click.option("--encoding", metavar="NAME", help="The file's encoding if not Unicode, such as cp1251.")
@click.option("--query", metavar="SQL", help="Read this query's result. FILE is then a database URL or SQLite file.")
@format_option
def fit(file: str, query: str | None, form: str, times: tuple[float, ...], **options: object) -> None:
    """Fit a life distribution to failures and suspensions.

    FILE is a CSV file, an Excel workbook or a Parquet file. It has the columns time and status (F for a failure, S for
    a unit that has not failed), or lower and upper, or the dates installed and ended; and perhaps count and entry.
    """
    from dstoch.steps.life_fit.spec import FitCommandSpec
    from dstoch.steps.life_fit.summary import cdf_table, fit_tables, list_estimates
    from dstoch.steps.life_fit.variables import fit_lives

    options["times"] = sorted(set(times))
    given = {key: value for key, value in options.items() if value not in (None, (), [], {})}
    data = file if query is None else {"url": file if "://" in file else f"sqlite:///{file}", "query": query}
    try:
        spec = FitCommandSpec.read({"data": data, **given})
        click.echo(spec.reading.account, err=True)
        arrays, attrs, warnings = fit_lives(spec, lambda batch, numbers: [batch(number) for number in numbers])
    except InputError as error:
        raise InputError(_describe_error(error)) from None
    values, time_unit = {name: array.values for name, array in arrays.items()}, spec.reading.time_unit
    if form == "table":
        tables = [*fit_tables(values, attrs, time_unit), *([cdf_table(values)] if times else [])]
        for title, header, rows, notes, _ in tables:
            click.secho(f"\n{title[0].upper()}{title[1:]}", bold=True)
            echo_table(header, rows, left=[0])
            for note in notes:
                click.echo(f"  {note}")
    elif form == "csv":
        records = [[str(values["dist"]), name, *numbers] for name, numbers in list_estimates(values)]
        echo_records(["dist", "parameter", "estimate", "lower", "upper"][: len(records[0])], records, form)
    else:
        lists = {name: array.tolist() for name, array in values.items() if name != "other_parameter"}
        for name in {"estimate", "lower", "upper"} & lists.keys():
            lists[name] = dict(zip(lists["parameter"], map(json_value, lists[name]), strict=True))
        record = lists | attrs | {"time_unit": time_unit, "warnings": warnings}
        lines = (f"  {json.dumps(name)}: {json.dumps(json_value(x), allow_nan=False)}" for name, x in record.items())
        click.echo("{\n" + ",\n".join(lines) + "\n}")  # a line for each key
    for warning in warnings:
        warn(_as_options(warning))


def _describe_error(error: InputError) -> str:
    """Word an error for the command line, with the option in place of the key."""
    key, *rest = error.key or ["data"]
    problem = _as_options(error.problem)
    if key != "data":
        option = _RENAMED.get(str(key), f"--{key}".replace("_", "-"))
        return " ".join([option, *(part for part in rest if isinstance(part, str))]) + f": {problem}"
    if re.match("(is|must|gives) ", problem):  # the sentence began with the key
        return f"The {'query' if 'query' in rest else 'first argument'} {problem}"
    return problem


def _as_options(text: str) -> str:
    """Turn the advice for a pipeline, such as decimal = ",", into that for this command."""
    text = re.sub(r'\{ url = "(?:sqlite:///)?([^"]*)", query = "[^"]*" \}', r'dstoch fit \1 --query "SELECT ..."', text)
    text = re.sub(r"\bcolumns\.(\w+) = ", r"--column \1=", text)
    text = re.sub(r"\bcolumns\.(\w+)", r"--column \1=...", text)
    text = re.sub(r"\bparameters = \{ (\w+) = (\S+) \}", r"--fix \1=\2", text)
    assignment = rf'\b({_SAME_NAME}) = \[?("[^"]*"|[\d-]+)\]?'
    text = re.sub(assignment, lambda found: f"--{found[1].replace('_', '-')} {found[2]}", text)
    return re.sub(r'(--[a-z-]+ )"([a-z0-9]+)"', r"\1\2", text)
