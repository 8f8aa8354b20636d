"""Read components and a network's edges from the user's tables, as the keys that a pipeline file would have had."""

import math
import re
from collections.abc import Mapping, Sequence

from dstoch.core.distributions import FAMILIES
from dstoch.core.errors import InputError, closest_name, some_of, suggest
from dstoch.inputs.data_table import DataTable
from dstoch.inputs.distributions import parameters_of, read_duration
from dstoch.inputs.headings import column_key
from dstoch.inputs.spec import Keys, without
from dstoch.steps.common.data import DataSpec

# A component's two durations, each with the column that stands for an exponential distribution with that mean.
_MEAN_COLUMNS = {"life": "mttf", "repair": "mttr"}
_EASILY_MISSED = ("mttf", "mttr", "priority", "directed", "perfect")  # without one, a default would quietly apply
# Words of a heading that seems to give a duration. The repair's come first, as "rate" alone means that of failures.
_HINTS = {
    "repair": re.compile(r"repair|restor|mttr|\b(mdt|down ?time|mu)\b"),
    "life": re.compile(r"life|mt[tb]f|fail|lambda|λ|hazard|\b(fit|rate|eta|beta)\b"),
}
_NOT_A_DURATION = re.compile(r"\b(costs?|price|modes?|crew|team|notes?|date|flow|effects?|causes?)\b")
_FLAGS = dict.fromkeys(("yes", "y", "true", "x", "1"), True) | dict.fromkeys(("no", "n", "false", "0", ""), False)


def names_a_table(entries: Keys) -> bool:
    """Say whether the entry `data` is a table to read. It could also be an edge or a component of that name."""
    data = entries.get("data")
    is_edge = isinstance(data, list | tuple) and len(data) == 2 and all(isinstance(end, str | int) for end in data)
    is_component = hasattr(data, "life") and not hasattr(data, "columns")
    has_component_keys = isinstance(data, Mapping) and set(data) <= {*_MEAN_COLUMNS, "priority"}
    return not (data is None or is_edge or is_component or has_component_keys)


def split_off_table(value: object) -> tuple[DataSpec | None, dict[str, object]]:
    """Separate a table, or its `data` with the reader's other keys, from the entries that are written out."""
    if not isinstance(value, Mapping):
        return DataSpec.read({"data": value}), {}
    if not names_a_table(value):
        return None, dict(value)
    options = {key: value[key] for key in value if key in DataSpec.model_fields}
    return DataSpec.read(options), without(value, *options)


def _read_columns(source: DataSpec, required: Sequence[str], optional: Sequence[str]) -> DataTable:
    """Read a table, and refuse a heading that nearly names an optional column."""
    table = source.table(required, optional)
    absent = [column for column in optional if column not in table.columns]
    for heading in table.ignored:
        key = column_key(re.split(r"[(\[]", heading)[0])
        meant = key if key in absent else closest_name(key, [column for column in _EASILY_MISSED if column in optional])
        if meant in absent and abs(len(meant) - len(key)) <= 1:
            unit = ", in the unit of the horizon" if meant.startswith(("mtt", "life", "repair")) else ""
            raise InputError(
                f'{table.source} has a column "{heading}". If that means "{meant}"{unit}, call it so, or add '
                f'columns.{meant} = "{heading}" beside data. If not, rename it.'
            )
    return table


def _read_names(table: DataTable) -> list[str]:
    names, first = table.labels("name"), dict[str, int]()
    for row, name in enumerate(names):
        if first.setdefault(name, row) != row:
            earlier = f"{table.row_word} {table.row_numbers[first[name]]}"
            raise table.error_at(row, "name", f'"{name}" is in {earlier} as well. List each one once.')
    return names


def read_component_table(source: DataSpec) -> dict[str, dict[str, object]]:
    """Return each component's keys.

    A row has a `name`, the family of its life in `life`, and its parameters in `life_scale` and so on. The
    columns of the repair are named likewise.
    """
    parameters = dict.fromkeys(["rate", *(key for family in FAMILIES for key in parameters_of(family))])
    numeric = [f"{duration}_{key}" for duration in _MEAN_COLUMNS for key in parameters]
    numeric += [*_MEAN_COLUMNS.values(), "priority"]
    table = _read_columns(source, ["name"], [*_MEAN_COLUMNS, *numeric])
    if len(table.columns) == 1:
        wanted = '"life" and "repair" with their parameters, or "mttf" and "mttr"'
        raise InputError(f"{table.source} needs the columns {wanted}.")
    numbers = {column: table.numbers(column, missing=True).tolist() for column in numeric if column in table.columns}
    families = {column: table.labels(column, missing=True) for column in _MEAN_COLUMNS if column in table.columns}
    entries = {}
    for row, name in enumerate(_read_names(table)):
        given = {column: values[row] for column, values in numbers.items() if not math.isnan(values[row])}
        keys: dict[str, object] = {"priority": given.get("priority")}
        for duration in _MEAN_COLUMNS:
            family = families[duration][row].casefold() if duration in families else ""
            keys[duration] = _duration_keys(table, row, duration, family, given)
        entries[name] = {key: value for key, value in keys.items() if value is not None}
    _refuse_unread_durations(table, entries)
    return entries


def _refuse_unread_durations(table: DataTable, entries: Mapping[str, Keys]) -> None:
    """A row without a distribution takes the default's, which would hide that the row's own was not understood."""
    for heading in table.ignored:
        words = column_key(heading).replace("_", " ")
        duration = next((duration for duration, hint in _HINTS.items() if hint.search(words)), None)
        if duration is None or _NOT_A_DURATION.search(words):
            continue
        if lacking := [name for name in entries if duration not in entries[name]]:
            raise InputError(
                f'{table.source} gives no {duration} for {some_of(lacking)}, and its column "{heading}" would be '
                f'passed over. Call a mean time "{_MEAN_COLUMNS[duration]}", or a rate "{duration}_rate" beside a '
                f'column "{duration}" that says exponential, in the unit of the horizon. '
                "If it means something else, rename it."
            )


def _duration_keys(table: DataTable, row: int, duration: str, family: str, given: Mapping[str, float]) -> Keys | None:
    """Return the keys of a row's life or repair, if it has one. `given` holds the row's numbers by column."""
    prefix, mean_column = f"{duration}_", _MEAN_COLUMNS[duration]
    parameters = {column.removeprefix(prefix): x for column, x in given.items() if column.startswith(prefix)}
    if mean_column in given:
        if parameters or family not in ("", "exponential"):
            others = some_of([prefix + key for key in parameters] or [duration])
            problem = f"this means an exponential {duration}, but the row gives another too, in {others}. Keep one."
            raise table.error_at(row, mean_column, problem)
        family, parameters = "exponential", {"mean": given[mean_column]}
    if not family:
        if parameters:
            raise table.error_at(row, duration, "the row has parameters but no distribution. Name it, such as weibull.")
        return None
    if family not in FAMILIES:
        advice = suggest(family, FAMILIES) if family[0].isalpha() else f'For a mean, call the column "{mean_column}".'
        raise table.error_at(row, duration, f'"{family}" is no distribution. {advice}')
    keys: Keys = {"dist": family, **parameters}
    try:
        read_duration(keys)
    except InputError as error:
        column = mean_column if mean_column in given else f"{prefix}{error.key[0]}"
        problem = error.problem.replace("unknown key", "leave it empty, as it is no parameter")
        sentence = f"it {problem}" if problem.startswith(("is ", "must ")) else problem
        raise table.error_at(row, column, sentence) from None
    return keys


def read_edge_table(source: DataSpec) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """Return each edge's two nodes, and the edges that the columns `directed` and `perfect` mark."""
    table = _read_columns(source, ["name", "from", "to"], ["directed", "perfect"])
    names, marked = _read_names(table), {}
    for column in ("directed", "perfect"):
        if column in table.columns:
            cells = [cell.casefold() for cell in table.labels(column, missing=True)]
            for row, cell in enumerate(cells):
                if cell not in _FLAGS:
                    raise table.error_at(row, column, f'"{cell}" must be yes or no, or empty for no.')
            marked[column] = [name for name, cell in zip(names, cells, strict=True) if _FLAGS[cell]]
    return {name: [a, b] for name, a, b in zip(names, table.labels("from"), table.labels("to"), strict=True)}, marked
