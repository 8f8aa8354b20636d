"""This module parses numbers as tables write them: with a decimal point or comma, and separators of thousands."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from dstoch.core.arrays import Floats

DecimalMark = Literal[".", ","]

DECIMAL_MARKS: tuple[DecimalMark, ...] = (".", ",")
_PATTERNS: dict[DecimalMark, re.Pattern[str]] = {
    mark: re.compile(
        rf"[-+]?(?=\{mark}?\d)(?P<whole>\d*|[1-9]\d{{0,2}}(?P<gap>[{other} '’])\d{{3}}(?:(?P=gap)\d{{3}})*)"
        rf"(?:\{mark}\d*)?(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in zip(DECIMAL_MARKS, reversed(DECIMAL_MARKS), strict=True)
}


def clean_cell(cell: str) -> str:
    """Trim a cell, and turn the typographic spaces and minus signs of a spreadsheet into plain ones.

    An accent that was typed as a character of its own, as on a Mac, joins its letter.
    """
    if not cell.isascii():
        # Only full-width forms are folded: folding a superscript would turn 10² into 102.
        cell = "".join(unicodedata.normalize("NFKC", c) if c.isspace() or "！" <= c <= "～" else c for c in cell)
        cell = unicodedata.normalize("NFC", cell).replace("−", "-").replace("\u200b", "").replace("\ufeff", "")
    return cell.strip()


def parse(cell: str, mark: DecimalMark) -> float | None:
    """Return the number in a cell under this decimal mark, or None if it holds none."""
    match = _PATTERNS[mark].fullmatch(cell)
    return float(cell.replace(match["gap"] or " ", "").replace(mark, ".")) if match else None


def is_number(cell: str) -> bool:
    """Say whether text is a number under either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def parse_plain_column(cells: Sequence[Any] | NDArray[np.generic], marks: Sequence[DecimalMark]) -> Floats | None:
    """Read a whole column at once, if it is numeric already or its text has only digits and a known decimal mark."""
    if isinstance(cells, np.ndarray):
        return cells.astype(np.float64) if cells.dtype.kind in "iuf" else None
    mark = marks[0] if len(marks) == 1 else ""
    try:
        if not re.fullmatch(f"[-+0-9eE{mark}]*", "".join(cells)):
            return None
        return np.array([float(cell.replace(",", ".")) for cell in cells] if mark == "," else list(map(float, cells)))
    except (TypeError, ValueError):  # a cell is not text, or is not a number
        return None


def detect_marks(cells: Iterable[str]) -> set[DecimalMark]:
    """Return the decimal marks that some cell can only be read with: 0,27 shows a comma, but 1,234 shows nothing."""
    shown: set[DecimalMark] = set()
    for cell in cells:
        if "." not in cell and "," not in cell:
            continue
        possible = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
        if len(possible) == 1:
            shown.update(possible)
            if DECIMAL_MARKS[0] in shown:  # it wins over the other
                break
    return shown
