"""Components and a network's edges from the user's tables, as the keys that a pipeline would have had."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import ValidationInfo

from dstoch.core.distributions import FAMILIES
from dstoch.core.errors import InputError, closest_name, some_of, suggest
from dstoch.inputs.data_table import DataTable
from dstoch.inputs.distributions import read_duration
from dstoch.inputs.headings import column_key
from dstoch.steps.common.data import DataSpec

_MEANS = {"life": "mttf", "repair": "mttr"}  # a column that stands for an exponential law with that mean
_EASILY_MISSED = ("mttf", "mttr", "priority", "directed", "perfect")  # without one, a default would quietly apply
# Words of a heading that seems to give a law. The repair's come first, as "rate" alone means that of failures.
_HINTS = {
    "repair": re.compile(r"repair|restor|mttr|\b(mdt|down ?time|mu)\b"),
    "life": re.compile(r"life|mt[tb]f|fail|lambda|λ|hazard|\b(fit|rate|eta|beta)\b"),
}
_NO_LAW = re.compile(r"\b(costs?|price|modes?|crew|team|notes?|date|flow|effects?|causes?)\b")
_FLAGS = dict.fromkeys(("yes", "y", "true", "x", "1"), True) | dict.fromkeys(("no", "n", "false", "0", ""), False)


def split_off_table(value: Any) -> tuple[DataSpec | None, dict[Any, Any]]:
    """Tell a table, or its `data` with the reader's other keys, from the entries that are written out."""
    if not isinstance(value, Mapping):
        return DataSpec.read({"data": value}), {}
    data = value.get("data")
    is_ends = isinstance(data, list | tuple) and len(data) == 2 and all(isinstance(end, str | int) for end in data)
    is_component = hasattr(data, "life") and not hasattr(data, "columns")
    if data is None or is_ends or is_component or (isinstance(data, Mapping) and set(data) <= {*_MEANS, "priority"}):
        return None, dict(value)
    options = {key: value[key] for key in value if key in DataSpec.model_fields}
    return DataSpec.read(options), {key: value[key] for key in value if key not in options}


def _read(source: DataSpec, required: Sequence[str], optional: Sequence[str], info: ValidationInfo) -> DataTable:
    table = source.table(required, optional, info)
    absent = [column for column in optional if column not in table.columns]
    for heading in table.ignored:
        key = column_key(re.split(r"[(\[]", heading)[0])
        meant = key if key in absent else closest_name(key, [column for column in _EASILY_MISSED if column in optional])
        if meant in absent and abs(len(meant) - len(key)) <= 1:
            unit = ", in the unit of the horizon" * (meant.startswith(("mtt", "life", "repair")))
            raise InputError(
                f'{table.source} has a column "{heading}". If that means "{meant}"{unit}, call it so, or add '
                f'columns.{meant} = "{heading}" beside data. If not, rename it.'
            )
    return table


def _names(table: DataTable) -> list[str]:
    names, first = table.labels("name"), dict[str, int]()
    for row, name in enumerate(names):
        if first.setdefault(name, row) != row:
            earlier = f"{table.row_word} {table.row_numbers[first[name]]}"
            raise table.error_at(row, "name", f'"{name}" is in {earlier} as well. List each one once.')
    return names


def component_entries(source: DataSpec, info: ValidationInfo) -> dict[str, dict[str, Any]]:
    """A row has a `name`, and for its life a family in `life` with its parameters in `life_scale` and so on."""
    parameters = dict.fromkeys(["rate", *(key for family in FAMILIES.values() for key in family.__match_args__)])  # type: ignore[attr-defined]
    numeric = [*(f"{law}_{key}" for law in _MEANS for key in parameters), *_MEANS.values(), "priority"]
    table = _read(source, ["name"], [*_MEANS, *numeric], info)
    if len(table.columns) == 1:
        raise InputError(
            f'{table.source} needs the columns "life" and "repair" with their parameters, or "mttf" and "mttr".'
        )
    numbers = {column: table.numbers(column, missing=True).tolist() for column in numeric if column in table.columns}
    families = {law: table.labels(law, missing=True) for law in _MEANS if law in table.columns}
    entries = {}
    for row, name in enumerate(_names(table)):
        given = {column: values[row] for column, values in numbers.items() if not math.isnan(values[row])}
        laws = {law: _law(table, row, law, families[law][row] if law in families else "", given) for law in _MEANS}
        entries[name] = {
            key: value for key, value in (laws | {"priority": given.get("priority")}).items() if value is not None
        }
    _refuse_passed_over_laws(table, entries)
    return entries


def _refuse_passed_over_laws(table: DataTable, entries: Mapping[str, Mapping[str, Any]]) -> None:
    """A row without a law takes the default's, which would hide that the row's own was not understood."""
    for heading in table.ignored:
        words = column_key(heading).replace("_", " ")
        law = next((law for law, hint in _HINTS.items() if hint.search(words)), None)
        if law and not _NO_LAW.search(words) and (bare := [name for name in entries if law not in entries[name]]):
            raise InputError(
                f'{table.source} gives no {law} for {some_of(bare)}, and its column "{heading}" would be passed over. '
                f'Call a mean time "{_MEANS[law]}", or a rate "{law}_rate" beside a column "{law}" that says '
                "exponential, in the unit of the horizon. If it means something else, rename it."
            )


def _law(table: DataTable, row: int, law: str, family: str, given: Mapping[str, float]) -> dict[str, Any] | None:
    keys: dict[str, Any] = {c.removeprefix(f"{law}_"): x for c, x in given.items() if c.startswith(f"{law}_")}
    family, short = family.casefold(), _MEANS[law]
    if short in given:
        if keys or family not in ("", "exponential"):
            others = some_of([*(f"{law}_{key}" for key in keys)] or [law])
            problem = f"this means an exponential {law}, but the row gives another too, in {others}. Keep one."
            raise table.error_at(row, short, problem)
        family, keys = "exponential", {"mean": given[short]}
    if not family:
        if keys:
            raise table.error_at(row, law, "the row has parameters but no distribution. Name it, such as weibull.")
        return None
    if family not in FAMILIES:
        advice = suggest(family, FAMILIES) if family[0].isalpha() else f'For a mean, call the column "{short}".'
        raise table.error_at(row, law, f'"{family}" is no distribution. {advice}')
    try:
        read_duration(keys := {"dist": family, **keys})
    except InputError as error:
        column = short if short in given else f"{law}_{error.key[0]}"
        problem = error.problem.replace("unknown key", "leave it empty, as it is no parameter")
        raise table.error_at(
            row, column, problem if not problem.startswith(("is ", "must ")) else f"it {problem}"
        ) from None
    return keys


def edge_entries(source: DataSpec, info: ValidationInfo) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """Return each edge's two nodes, and the edges that the columns `directed` and `perfect` mark."""
    table = _read(source, ["name", "from", "to"], ["directed", "perfect"], info)
    names, marked = _names(table), {}
    for column in (column for column in ("directed", "perfect") if column in table.columns):
        cells = [cell.casefold() for cell in table.labels(column, missing=True)]
        for row in (row for row, cell in enumerate(cells) if cell not in _FLAGS):
            raise table.error_at(row, column, f'"{cells[row]}" must be yes or no, or empty for no.')
        marked[column] = [name for name, cell in zip(names, cells, strict=True) if _FLAGS[cell]]
    ends = zip(names, table.labels("from"), table.labels("to"), strict=True)
    return {name: [a, b] for name, a, b in ends}, marked
