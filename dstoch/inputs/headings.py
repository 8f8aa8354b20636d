"""This module matches the columns that a step wants with the headings of a table."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from dstoch.core.errors import InputError, some_of
from dstoch.inputs import dates
from dstoch.inputs.numbers import clean_cell, is_number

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
    """Return a heading's letters and digits, without any unit in brackets, to compare with aliases."""
    return re.sub(r"[\W_]", "", _BRACKETED.sub("", column_key(name)[:200]))


@dataclass(frozen=True)
class WantedColumns:
    """These are the columns that a step reads from a table.

    `names` are the headings that the user gave. `aliases` are other headings, which may be loosely spelt.
    """

    required: Sequence[str]
    optional: Sequence[str] = ()
    names: Mapping[str, str] = field(default_factory=dict)
    aliases: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @property
    def needed(self) -> list[str]:
        """Return the columns that must be present: the required ones, and those that the user named."""
        return list(dict.fromkeys([*self.required, *self.names]))

    def matches(self, header: Sequence[object]) -> dict[str, list[int]]:
        """Return the positions of the headings that fit each column."""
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
        for name, positions in found.items():
            if len(positions) > 1 and sum(other == positions for other in found.values()) > 1:
                found[name] = [i for i in positions if header[i] == self.names.get(name, name)] or positions
        taken = {i for positions in found.values() for i in positions}
        loose = {i: _loose_key(cell) for i, cell in enumerate(header) if i not in taken} if self.aliases else {}
        for name, aliases in self.aliases.items():
            if loose and not found.get(name) and name not in self.names:
                same = [i for i, key in loose.items() if key == name]
                found[name] = same or [i for i, key in loose.items() if key in aliases]
        return {name: positions for name, positions in found.items() if positions}

    def score_header(self, cells: Sequence[object], *, spaced: bool = False) -> tuple[float, bool, bool]:
        """Score how much a row looks like the header: higher is better, and the whole part counts needed columns.

        Ties go to a row without numbers or dates, and then to one with several cells. `spaced` means that the row was
        split at spaces.
        """
        only_words, found = not any(map(is_value, cells)), self.matches(cells)
        several = sum(cell != "" for cell in cells) > 1
        if not (only_words or self.needed):  # "failed" may be a cell of data, but an extra column may be headed 2024
            if spaced:
                return -1, False, several
            return 5e-4 if len(found) > 1 else 0, False, several
        needed = sum(name in found for name in self.needed)
        # Titles and longer names hold the wanted words between spaces too, so spaces count only when all else fails.
        if spaced:
            enough = needed == len(self.needed) and (needed or len(found) > 1)
            return (needed - 0.5 if needed else 1e-4) if enough else -1, True, True
        return needed + 1e-3 * len(found), only_words, several

    def locate(self, header: Sequence[object], source: str) -> dict[str, int]:
        """Return the position of each column in the header. Refuse one that is ambiguous, or needed and missing."""
        found = self.matches(header)
        for name, positions in found.items():
            if len({column_key(header[i]) for i in positions}) > 1:
                candidates = " or ".join(f'"{header[i]}"' for i in positions)
                raise InputError(f'In {source}, the {name} could be {candidates}. Choose with columns.{name} = "...".')
            if len(positions) > 1:
                first = header[positions[0]]
                heading = self.names.get(name, name if column_key(first) == name else first)
                raise InputError(f'{source} has {len(positions)} columns called "{heading}". Keep one of them.')
        for name in self.needed:
            if name not in found:
                raise missing_column_error(source, name, header, self.names.get(name, name))
        return {name: positions[0] for name, positions in found.items()}


def missing_column_error(source: str, name: str, header: Sequence[object], heading: str) -> InputError:
    """Return the error for a column that the header lacks, or for a table that has no header at all."""
    cells = [cell for cell in header if cell != ""]
    if cells and is_number(re.split(r"[,;\t|]", str(cells[0]))[0]):
        return InputError(f'{source} has no header. Add a first row that names the columns, such as "{heading}".')
    present = some_of((f'"{str(cell)[:40]}"' for cell in cells), 10) or "none"
    advice = f'Rename the column, or name it with columns.{name} = "...".'
    return InputError(f'{source} has no column "{heading}"; its columns are {present}. {advice}')


def is_value(cell: object) -> bool:
    """Say whether a cell is a number or a date."""
    if isinstance(cell, str):
        return len(cell) < 50 and bool(_DIGIT.search(cell)) and (is_number(cell) or bool(dates.parse_by_order(cell)))
    return isinstance(cell, int | float) or bool(dates.parse_by_order(cell))
