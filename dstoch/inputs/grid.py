"""This module reads a map of a lattice's sites: rows of numbers with no header, in a CSV or TSV file."""

import csv
from pathlib import Path

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError
from dstoch.inputs import numbers
from dstoch.inputs.text import read_text

_MAX_MEGABYTES = 500


def read_grid(path: Path, shape: tuple[int, int]) -> Floats:
    """Read a map with the given numbers of rows and columns. The expected width decides which delimiter it has."""
    lines = dict(enumerate(read_text(path, max_megabytes=_MAX_MEGABYTES).split("\n"), start=1))
    lines = {number: line for number, line in lines.items() if line.strip(' \t,;"') and not line.startswith("sep=")}
    if len(lines) != shape[0]:
        advice = "A map has a number for each site, and no header."
        raise InputError(f"{path.name} has {len(lines):,} rows and the lattice has {shape[0]:,}. {advice}")
    first = next(iter(lines.values()))
    delimiter = max("\t;, ", key=lambda d: (len(_cells(first, d)) == shape[1], d in first))
    rows = {number: _cells(line, delimiter) for number, line in lines.items()}
    spellings = {cell for cells in rows.values() for cell in cells}
    shown = numbers.detect_marks(spellings) or ({"."} if delimiter == "," else set(numbers.DECIMAL_MARKS))
    values = {cell: {x for mark in shown if (x := numbers.parse(cell, mark)) is not None} for cell in spellings}
    known = {cell: value for cell, found in values.items() for value in found if len(found) == 1 and np.isfinite(value)}
    for number, cells in rows.items():
        if len(cells) != shape[1]:
            raise InputError(f"{path.name}, line {number}: {len(cells):,} cells, but the lattice has {shape[1]:,}.")
        if unreadable := set(cells) - known.keys():
            cell = min(unreadable, key=cells.index)
            problem = "could have a decimal point or comma" if len(values[cell]) > 1 else "is not a number"
            raise InputError(f'{path.name}, line {number}, column {cells.index(cell) + 1}: "{cell[:40]}" {problem}.')
    return np.array([[known[cell] for cell in cells] for cells in rows.values()], np.float64)


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line.rstrip(f" {delimiter}")], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [numbers.clean_cell(cell) for cell in cells]
