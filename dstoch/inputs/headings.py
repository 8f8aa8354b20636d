"""Match the columns that a step wants with the headings of a table."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from dstoch.core.errors import InputError, some_of
from dstoch.inputs import dates
from dstoch.inputs.numbers import DECIMAL_MARKS, clean_cell, parse

_DIGIT = re.compile("[0-9]")
_BRACKETED = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]\s*$")


def column_key(name: object) -> str:
    """Return a column's name without the differences that do not matter: letter case and spacing."""
    return _key(str(name))


@lru_cache(maxsize=4096)
def _key(name: str) -> str:
    return "_".join(clean_cell(name).casefold().replace("_", " ").split())


def text_in_brackets(heading: str) -> str:
    """Return what follows a heading in brackets, which is usually its unit."""
    return found[1].strip() if (found := _BRACKETED.search(heading[-60:])) else ""


def _loose_key(name: object) -> str:
    return re.sub(r"[\W_]", "", _BRACKETED.sub("", column_key(name)[:200]))


@dataclass(frozen=True)
class WantedColumns:
    """`names` are the headings that the user gave. `aliases` are other headings, which may be loosely spelt."""

    required: Sequence[str]
    optional: Sequence[str] = ()
    names: Mapping[str, str] = field(default_factory=dict)
    aliases: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @property
    def needed(self) -> list[str]:
        return list(dict.fromkeys([*self.required, *self.names]))

    def matches(self, header: Sequence[object]) -> dict[str, list[int]]:
        """Return the places of the headings that fit each column."""
        found: dict[str, list[int]] = {}
        keys: dict[str, list[int]] = {}
        for i, cell in enumerate(header):
            keys.setdefault(column_key(cell), []).append(i)
        given = {column_key(heading) for heading in self.names.values()}
        for name in (*self.required, *self.optional):
            key = column_key(self.names.get(name, name))
            if name in self.names or name in self.required or key not in given:
                found[name] = keys.get(key, [])
        # Columns such as S and s are told apart by their case, where a table has both.
        for name, places in found.items():
            if len(places) > 1 and sum(other == places for other in found.values()) > 1:
                found[name] = [i for i in places if header[i] == self.names.get(name, name)] or places
        taken = {i for places in found.values() for i in places}
        loose = {i: _loose_key(cell) for i, cell in enumerate(header) if i not in taken} if self.aliases else {}
        for name, aliases in self.aliases.items():
            if loose and not found.get(name) and name not in self.names:
                same = [i for i, key in loose.items() if key == name]
                found[name] = same or [i for i, key in loose.items() if key in aliases]
        return {name: places for name, places in found.items() if places}

    def score_header(self, cells: Sequence[object], *, spaced: bool = False) -> tuple[float, bool, bool]:
        """Say how much a row looks like the header."""
        wordy, found = not any(map(is_value, cells)), self.matches(cells)
        if not (wordy or self.needed):  # "failed" may be a cell of data, but an extra column may be headed 2024
            return 5e-4 * (len(found) > 1 and not spaced) - spaced, False, sum(cell != "" for cell in cells) > 1
        needed = sum(name in found for name in self.needed)
        # Titles and longer names hold the wanted words between spaces too, so spaces count only when all else fails.
        if spaced:
            enough = needed == len(self.needed) and (needed or len(found) > 1)
            return (needed - 0.5 if needed else 1e-4) if enough else -1, True, True
        return needed + 1e-3 * len(found), wordy, sum(cell != "" for cell in cells) > 1

    def locate(self, header: Sequence[object], source: str) -> dict[str, int]:
        found = self.matches(header)
        for name, places in found.items():
            if len({column_key(header[i]) for i in places}) > 1:
                rivals = " or ".join(f'"{header[i]}"' for i in places)
                raise InputError(f'In {source}, the {name} could be {rivals}. Choose with columns.{name} = "...".')
            if len(places) > 1:
                heading = self.names.get(name, name if column_key(header[places[0]]) == name else header[places[0]])
                raise InputError(f'{source} has {len(places)} columns called "{heading}". Keep one of them.')
        for name in self.needed:
            if name not in found:
                raise missing_column_error(source, name, header, self.names.get(name, name))
        return {name: places[0] for name, places in found.items()}


def missing_column_error(source: str, name: str, header: Sequence[object], heading: str) -> InputError:
    cells = [cell for cell in header if cell != ""]
    if cells and _is_number(re.split(r"[,;\t|]", str(cells[0]))[0]):
        return InputError(f'{source} has no header. Add a first row that names the columns, such as "{heading}".')
    present = some_of((f'"{str(cell)[:40]}"' for cell in cells), 10) or "none"
    return InputError(
        f'{source} has no column "{heading}"; its columns are {present}. '
        f'Rename the column, or name it with columns.{name} = "...".'
    )


def is_value(cell: object) -> bool:
    """Say whether a cell is a number or a date."""
    if isinstance(cell, str) and not (len(cell) < 50 and _DIGIT.search(cell)):
        return False
    return _is_number(cell) or bool(dates.parse_by_order(cell))


def _is_number(cell: object) -> bool:
    return (
        any(parse(cell, mark) is not None for mark in DECIMAL_MARKS)
        if isinstance(cell, str)
        else isinstance(cell, int | float)
    )
