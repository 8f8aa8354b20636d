"""The keys of a `gamma-fit` step, and the reading of its table of inspections."""

from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import Field

from dstoch.core.arrays import Bools, Floats, Ints
from dstoch.core.errors import InputError, locate_errors, some_of
from dstoch.core.expression import parse
from dstoch.core.wording import format_count
from dstoch.inputs.data_table import DataTable
from dstoch.inputs.values import MAX_TIME, Confidence, Formula, Number, Positive, Probabilities, Times
from dstoch.methods.gamma.forms import TIME, positive_names
from dstoch.methods.gamma.inspections import Increments, InspectionReadings, Inspections
from dstoch.steps.common.data import Data, DataSpec, data_digest
from dstoch.steps.common.fits import ParametersSpec, refuse_held_starts
from dstoch.steps.common.gamma_process import ProcessSpec
from dstoch.steps.common.runs import LevelsRef
from dstoch.steps.common.spread import QUANTILES
from dstoch.steps.contract import Settings
from dstoch.steps.refs import or_reference

MAX_PARAMETERS = 12
_ROUNDING = 1e-12  # of a reading, as when a spreadsheet has converted its units


class GammaFitSpec(ProcessSpec, DataSpec, ParametersSpec):
    """Fits a gamma process to inspections of wear, and gives the time until each unit reaches a threshold."""

    data: Annotated[Data, or_reference(LevelsRef)] = Field(examples=['"readings.csv"'], exclude=True, repr=False)
    """A table with the columns `unit`, `time` and `value`, in any order of rows. `{ from = "STEP" }` takes the runs of
    a `simulate` step as units."""
    shape: Formula = Field(examples=['"c * t"'])
    """The shape function, as an expression in the time t. Every other name in it and in the rate is estimated, up to
    12, unless `parameters` holds it."""
    rate: Formula = Field(examples=['"b"'])
    """The rate, as an expression in parameters and perhaps in the time t."""
    start: dict[str, Number] = Field(default_factory=dict)
    """Starting values for some or all of the estimated parameters. The others are found from the data."""
    resolution: Positive | None = None
    """The range of levels that one reading stands for, such as a gauge's step. Without it, readings count as exact."""
    confidence: Confidence = 0.95
    """The confidence level of the bounds."""
    threshold: Number | None = None
    """The `value` at which a unit fails. It adds a new unit's life and each unit's remaining life to the result."""
    times: Times | None = None
    """The ages at which `life_cdf` is given. By default there are 101, up to the 99.9% quantile of life."""
    quantiles: Probabilities = QUANTILES
    """The levels of the quantiles of life."""

    @property
    def free_names(self) -> list[str]:
        """The parameters that are estimated."""
        return [name for name in self.parameter_names if name not in self.parameters]

    @cached_property
    def inspections(self) -> Inspections:
        table = self.table(["unit", "time", "value"], [])
        with locate_errors("data"):
            inspections = _read_inspections(table, self.resolution or 0.0)
            if (count := len(inspections.increments)) < len(self.free_names):
                problem = f"has {format_count(count, 'increment')}, too few to estimate {some_of(self.free_names)}."
                raise InputError(f"{table.source} {problem} Add readings, or hold some values with parameters.")
        return inspections

    @property
    def starting_level(self) -> float:
        """The level from which a new unit starts: the units' mean at time 0."""
        return float(self.inspections.first_level.mean())

    @property
    def last_time(self) -> float:
        """The highest age at which any unit was inspected."""
        return float(self.inspections.last_time.max())

    def check(self) -> None:
        super().check()
        if TIME not in parse(self.shape).names:
            raise InputError('does not depend on t, so nothing would wear. Write it as in "c * t".', "shape")
        for key, values in (("parameters", self.parameters), ("start", self.start)):
            with locate_errors(key):
                self.refuse_unused(values)
        refuse_held_starts(self.start, self.parameters)
        for name, value in self.start.items():
            if value <= 0 and name in positive_names(self.shape, self.rate):
                raise InputError(f"must be above 0 in this shape and rate, not {value:g}.", "start", name)
        if len(self.free_names) > MAX_PARAMETERS:
            raise InputError(f"at most {MAX_PARAMETERS} parameters can be estimated. Hold some with parameters.")
        level = self.starting_level  # reads the data
        if self.threshold is None and self.times:
            raise InputError("are those of life_cdf, which needs a threshold. Add one, or remove them.", "times")
        if self.threshold is not None and self.threshold <= level:
            raise InputError(f"must be above the units' mean starting level, {level:.6g}.", "threshold")

    def settings(self, *, defaults: bool = True) -> Settings:
        units, data = self.inspections, self.inspections.increments
        of_units = data_digest(units.units, units.first_level, units.last_level, units.last_time).partition(", ")[2]
        digest = f"{data_digest(data.start, data.end, data.size).replace('row', 'increment')}, units {of_units}"
        return super().settings(defaults=defaults) | {"data": digest}


def _read_inspections(table: DataTable, resolution: float) -> Inspections:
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
        advice = "Keep one reading a unit and time, such as the mean."
        raise InputError(f"{describe(twice, 'at the time of another')} {advice}")
    if not rises.any():
        raise InputError(f"{table.source} has no reading after time 0, so there is no wear to fit. Add some.")
    if (size[rises] < 0).mean() > 0.5:
        advice = "If the readings measure what is left, such as a wall's thickness, give what is lost."
        raise InputError(f"{describe(rises & (size < 0), 'below the one before')} A gamma process only rises. {advice}")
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
