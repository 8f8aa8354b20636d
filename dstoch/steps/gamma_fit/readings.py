"""Read a table of inspections into increments, or name the rows that no gamma process could give."""

import numpy as np

from dstoch.core.arrays import Bools, Floats, Ints
from dstoch.core.errors import InputError, some_of
from dstoch.core.wording import format_count
from dstoch.inputs.data_table import DataTable
from dstoch.inputs.values import MAX_TIME
from dstoch.methods.gamma.inspections import Increments, InspectionReadings, Inspections

_ROUNDING = 1e-12  # of a reading, as when a spreadsheet has converted its units


def read_inspections(table: DataTable, resolution: float) -> Inspections:
    """Turn the readings into increments. A unit's reading at time 0 is its starting level, which is otherwise 0."""
    names, unit = _index_units(table)
    time, level = table.numbers("time", low=0, high=MAX_TIME), table.numbers("value", low=-1e100, high=1e100)
    in_order = ((np.diff(unit) > 0) | ((np.diff(unit) == 0) & (np.diff(time) >= 0))).all()
    rows = np.arange(len(time)) if in_order else np.lexsort((time, unit))
    unit, time, level = unit[rows], time[rows], level[rows]
    first, last = np.diff(unit, prepend=-1) != 0, np.diff(unit, append=-1) != 0
    start, before = np.where(first, 0, np.roll(time, 1)), np.where(first, 0, np.roll(level, 1))
    size, rises = level - before, time > 0

    def describe(wrong: Bools, what: str) -> str:
        """Name the rows of some wrong readings, and spell out the first."""
        places = [table.row_numbers[row] for row in np.sort(rows[wrong])]
        where = f"{table.row_word}s" if len(places) > 1 else table.row_word
        i = np.flatnonzero(wrong)[rows[wrong].argmin()]
        return (
            f"{table.source} has {format_count(len(places), 'reading')} {what}, on {where} {some_of(places, 12)}. "
            f'Unit "{names[unit[i]]}" goes from {before[i]:.10g} at time {start[i]:.10g} '
            f"to {level[i]:.10g} at time {time[i]:.10g}."
        )

    if (twice := ~first & (time == start)).any():
        raise InputError(
            f"{describe(twice, 'at the time of another')} Keep one reading a unit and time, such as the mean."
        )
    if not rises.any():
        raise InputError(f"{table.source} has no reading after time 0, so there is no wear to fit. Add some.")
    if (size[rises] < 0).mean() > 0.5:
        raise InputError(
            f"{describe(rises & (size < 0), 'below the one before')} A gamma process only rises. If the readings "
            "measure what is left, such as a wall's thickness, give what is lost."
        )
    if (flat := rises & (size + resolution <= _ROUNDING * np.abs(level))).any():
        least = max(-size[flat].min(), 0.0)
        if resolution:
            raise InputError(
                f"{describe(flat, f'at least {resolution:g} below the one before')} Readings within half of that "
                f"resolution of the truth cannot do so. Correct the rows, or set resolution above {least:.6g}. "
                "After a repair, start a new unit."
            )
        raise InputError(
            f"{describe(flat, 'no higher than the one before')} A gamma process always rises. If the gauge is the "
            f"cause, set resolution = {_suggest_resolution(size[rises], level[rises], least):.3g}, or whatever range a "
            "reading stands for, to treat the increments as intervals. Otherwise correct the rows."
        )
    if not (size[rises] > 0).any():
        raise InputError(f"no reading in {table.source} is higher than the one before, so there is no wear to fit.")
    from_new = (start == 0) & (before == 0) & (size >= 0)  # a reading below 0 casts doubt on that 0
    increments = Increments(start[rises], time[rises], size[rises], from_new[rises], resolution)
    first_level = np.where(rises, 0.0, level)[first]
    return Inspections(InspectionReadings(unit, time, level), increments, names, first_level, level[last], time[last])


def _index_units(table: DataTable) -> tuple[list[str], Ints]:
    """Return the units' names in the order in which they first appear, and each row's place among them."""
    column = table.columns["unit"]
    is_numbered = isinstance(column, np.ndarray) and column.dtype.kind in "iu"
    cells = np.asarray(column) if is_numbered else np.array(table.labels("unit"), object)
    heads = np.append(True, cells[1:] != cells[:-1])  # a unit's rows usually follow each other
    places: dict[str, int] = {}
    numbers = np.array([places.setdefault(str(name), len(places)) for name in cells[heads].tolist()], np.int64)
    return list(places), numbers[np.cumsum(heads) - 1]


def _suggest_resolution(sizes: Floats, levels: Floats, fall: float) -> float:
    """Return the smallest change between readings, or as many of those as exceed the largest fall."""
    changes = np.abs(sizes)[np.abs(sizes) > _ROUNDING * np.abs(levels)]
    step = float(changes.min()) if len(changes) else 1.0
    return max(float(np.floor(fall / step + 1e-6) + 1) * step, 1.1 * fall)
