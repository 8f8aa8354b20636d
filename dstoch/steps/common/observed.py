"""The keys of a step that compares a model with readings, and those readings, grouped into observations."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, Field

from dstoch.core.arrays import Bools, Floats, Ints
from dstoch.core.errors import InputError, locate_errors, some_of, suggest
from dstoch.core.output import Output
from dstoch.core.seeds import derive_seed
from dstoch.engine.blocks import Arrays
from dstoch.inputs.data_table import DataTable
from dstoch.inputs.spec import format_value
from dstoch.inputs.values import MAX_TIME, MAX_TIMES, check_number, written_as
from dstoch.methods.inference.bandwidth import BandwidthRule
from dstoch.methods.inference.patterns import Cell, Pattern
from dstoch.steps.common.data import Data, DataSpec, data_digest
from dstoch.steps.common.model_spec import ModelSpec
from dstoch.steps.common.runs import ReadingsRef
from dstoch.steps.contract import Settings
from dstoch.steps.models.model import Model, Parameters
from dstoch.steps.models.python import TriedPython
from dstoch.steps.refs import or_reference
from dstoch.steps.result import TIME, Array, Variable, Variables

MAX_READINGS = 100_000
MAX_DIMENSIONS = 500
FEW_RUNS = 10  # near a reading; with fewer, its standard error is itself unreliable
_NOTABLE_ROUNDING = 0.1  # of a reading

Rows = Literal["independent", "joint", "markov"]
Records = Sequence[Sequence[int]]  # each unit's rows, in order of time
Comparison = tuple[Cell, float]  # a cell of the simulated path, and the reading that it is compared with
Vector = list[Comparison]


class ReadingInterval(NamedTuple):
    """The time from one of a unit's readings to the next, with the state at its start."""

    since: float
    state: tuple[tuple[str, float], ...]
    until: float


@dataclass(frozen=True)
class SimulationPlan:
    """What to simulate: a column for each of `times` on one path, or for each of `transitions` on a path of its own."""

    model: Model
    times: Floats
    transitions: Sequence[ReadingInterval]

    def simulate(self, parameters: Parameters, seed: int, runs: range) -> Arrays:
        if not self.transitions:
            return self.model.simulate(parameters, self.times, seed, runs)
        ends = [
            self.model.advance(parameters, since, dict(state), until, derive_seed(seed, f"leg {number}"), runs)
            for number, (since, state, until) in enumerate(self.transitions)
        ]
        return {name: np.vstack([end[name].T for end in ends]).T for name in ends[0]}


@dataclass(frozen=True, eq=False)
class Readings:
    """A table of readings, grouped into observations. The likelihood is the product of the observations' densities.

    `times`, `units` and `values` are by row of the table. Each observation is a list of rows.
    """

    rows: Rows
    times: Floats
    units: Sequence[str]
    values: Mapping[str, Floats]  # NaN where a cell is missing
    observations: Sequence[Sequence[int]]
    patterns: Sequence[Pattern]
    plan: SimulationPlan
    empty_rows: Sequence[str]
    rounded: Sequence[str]

    def dimensions(self) -> Ints:
        """Return the number of readings in each observation."""
        sizes = np.zeros(len(self.observations), np.int64)
        for pattern in self.patterns:
            sizes[pattern.observations] = len(pattern.cells)
        return sizes

    def name_observations(self, chosen: Bools) -> str:
        """Name some observations in a message."""
        picked = [self.observations[i] for i in np.flatnonzero(chosen).tolist()]
        plural = "s" if len(picked) > 1 else ""
        if self.rows == "joint":
            units = some_of((self.units[rows[0]] for rows in picked), 4)
            return f"unit{plural} {units}" if self.units[0] else "the unit"
        named = (f"{self._format_row(row)} at time {self.times[row]:g}" for (row,) in picked)
        return f"the reading{plural} {some_of(named, 4)}"

    def _format_row(self, row: int) -> str:
        known = {name: values[row] for name, values in self.values.items() if not np.isnan(values[row])}
        if len(self.values) == 1:
            return f"{known.popitem()[1]:g}"
        return f"({', '.join(f'{name} = {value:g}' for name, value in known.items())})"


def _arrange_readings(table: DataTable, times: Floats, model: Model, rows: Rows | None) -> Readings:
    """Group a table's rows into observations by the scheme `rows`, and refuse those that the model cannot give."""
    outputs = {name: output for name, output in model.outputs().items() if name in table.columns}
    if not outputs:
        problem = f"{table.source} has no column for any of the model's outputs: {some_of(model.outputs())}."
        advice = f'Rename a column, or name it in the step with columns.{next(iter(model.outputs()))} = "...".'
        raise InputError(f"{problem} {advice}")
    # With one output a row without its reading says nothing, unless it is a gap in a unit's record.
    gaps = len(outputs) > 1 or "unit" in table.columns or rows in ("joint", "markov")
    values = {n: table.numbers(n, low=o.low, high=o.high, units=o.units, missing=gaps) for n, o in outputs.items()}
    read = np.asarray(~np.isnan(list(values.values())).all(axis=0))
    units = table.labels("unit", missing=rows == "independent") if "unit" in table.columns else [""] * len(times)
    records = _records(units, times, read)
    rows = rows or ("joint" if "unit" in table.columns else "independent")
    if rows == "independent" or (rows == "joint" and all(len(record) == 1 for record in records)):
        rows, records = "independent", [[row] for row in np.flatnonzero(read).tolist()]
    for name, output in outputs.items():
        outputs[name] = _check_rows(table, name, output, values[name], times, records)
    origins = model.origins()
    levels = {name: _round_to_steps(values[name], o.step, origins.get(name, 0.0)) for name, o in outputs.items()}
    if rows == "markov":
        observations, vectors, plan = _markov_observations(table, model, outputs, values, times, records)
    else:
        plan = SimulationPlan(model, np.unique(times[read]), ())
        observations, vectors = records, [list(_path_cells(outputs, levels, times, r, plan.times)) for r in records]
    if not observations:
        where = " after the first of each unit" if rows == "markov" else ""
        raise InputError(f"{table.source} has no readings{where}.")
    empty = [f"{table.row_word} {table.row_numbers[row]}" for row in np.flatnonzero(~read).tolist()]
    rounded = [
        f"{name} = {values[name][row]:g} to {level[row]:g}"
        for name, level in levels.items()
        for row in np.flatnonzero(abs(level - values[name]) > _NOTABLE_ROUNDING * abs(values[name]) + 1e-12).tolist()
    ]
    return Readings(rows, times, units, values, observations, _patterns(vectors), plan, empty, rounded)


def _records(units: Sequence[str], times: Floats, read: Bools) -> list[list[int]]:
    """Return each unit's rows in order of time."""
    by_unit: dict[str, list[int]] = {}
    for row in np.flatnonzero(read).tolist():
        by_unit.setdefault(units[row], []).append(row)
    return [sorted(rows, key=times.__getitem__) for rows in by_unit.values()]


def _check_rows(table: DataTable, name: str, output: Output, values: Floats, times: Floats, records: Records) -> Output:
    """Refuse what no path of the model could give. Where the output's nature was only guessed, the readings win."""
    while "step" in output.guessed and (abs(values - _round_to_steps(values, output.step)) > 1e-6 * output.step).any():
        output = replace(output, step=float(output.step > 1 and output.step.is_integer()))
    for record in records:
        rows = [row for row in record if not np.isnan(values[row])]
        for before, row in pairwise(rows):
            if times[before] == times[row]:
                problem = (
                    f"one unit has two readings of {name} at time {times[row]:g}. Keep one, tell the units apart "
                    'in a column "unit", or set rows = "independent" if each row is a unit of its own.'
                )
                raise table.error_at(row, "time", problem)
            if (values[row] - values[before]) * output.trend < 0 and "trend" in output.guessed:
                output = replace(output, trend=0)
            elif (values[row] - values[before]) * output.trend < -output.step / 2:
                change = "falls" if output.trend > 0 else "rises"
                problem = f"{values[row]:g} follows {values[before]:g} in one unit, but in this model it never {change}"
                raise table.error_at(row, name, f"{problem}. Correct it, or use a model with measurement error.")
    return output


def _path_cells(
    outputs: Mapping[str, Output], values: Mapping[str, Floats], times: Floats, rows: Sequence[int], columns: Floats
) -> Iterator[Comparison]:
    """Yield each reading of one unit, with the cell of the simulated path that it is compared with."""
    latest: dict[str, tuple[int, float]] = {}
    for row in rows:
        column = int(np.searchsorted(columns, times[row]))
        for name, output in outputs.items():
            if not np.isnan(values[name][row]):
                level = float(values[name][row])
                yield _cell(name, output, column, level, *latest.get(name, (None, None)))
                latest[name] = (column, level)


def _round_to_steps(values: Floats, step: float, origin: float = 0.0) -> Floats:
    return origin + np.rint((values - origin) / step) * step if step else values


def _cell(name: str, output: Output, column: int, level: float, since: int | None, before: float | None) -> Comparison:
    """Return what one reading is compared with, and the value to compare.

    An output with a trend is compared by its increments, whose range ends at 0, unless it has reached its own bound.
    """
    at_an_end = min(level - output.low, output.high - level) <= output.step / 2
    if before is None or not output.trend or at_an_end:
        return Cell(name, column, None, 0.0, output.step, output.low, output.high), level
    low, high = (0.0, math.inf) if output.trend > 0 else (-math.inf, 0.0)
    return Cell(name, column, since, before if since is None else 0.0, output.step, low, high), level - before


def _markov_observations(
    table: DataTable, model: Model, outputs: Mapping[str, Output], values: Arrays, times: Floats, records: Records
) -> tuple[list[list[int]], list[Vector], SimulationPlan]:
    """Make each row but a unit's first an observation, to be simulated from the row before it."""
    whole_state = 'With rows = "markov" each row must give the whole state, since the next is simulated from it.'
    if unseen := [name for name in model.outputs() if name not in outputs]:
        raise InputError(f'{table.source} lacks {some_of(unseen)}. {whole_state} Add it, or use rows = "joint".')
    observations, vectors, columns = [], [], dict[ReadingInterval, int]()
    for before, row in (pair for record in records for pair in pairwise(record)):
        state = {name: float(values[name][before]) for name in outputs}
        if empty := [name for name in state if math.isnan(state[name])]:
            problem = f'the cell is empty. {whole_state} Fill it in, or use rows = "joint".'
            raise table.error_at(before, empty[0], problem)
        transition = ReadingInterval(float(times[before]), tuple(state.items()), float(times[row]))
        column, vector = columns.setdefault(transition, len(columns)), []
        for name, output in outputs.items():
            if not np.isnan(values[name][row]):
                change = float(_round_to_steps(values[name][row] - state[name], output.step))
                vector.append(_cell(name, output, column, state[name] + change, None, state[name]))
        observations.append([row])
        vectors.append(vector)
    if len(columns) > MAX_TIMES:
        raise InputError(f"{table.source} is beyond the limit of {MAX_TIMES:,} markov rows. Split the table.")
    return observations, vectors, SimulationPlan(model, np.array([each.until for each in columns]), list(columns))


def _patterns(vectors: Sequence[Vector]) -> list[Pattern]:
    """Group the observations that have the same cells, as they share one density."""
    members: dict[tuple[Cell, ...], list[int]] = {}
    for number, vector in enumerate(vectors):
        if len(vector) > MAX_DIMENSIONS:
            problem = f"one unit has {len(vector):,} readings, and a joint density takes at most {MAX_DIMENSIONS}."
            raise InputError(f'{problem} Use rows = "markov" if the model allows it, or keep fewer readings.')
        members.setdefault(tuple(cell for cell, _ in vector), []).append(number)
    return [
        Pattern(cells, np.array([[reading for _, reading in vectors[i]] for i in numbers]), np.array(numbers))
        for cells, numbers in members.items()
    ]


READING_VARIABLES = Variables(
    reading_time=Variable("reading", "time of the reading", TIME),
    **{"reading_{output}": Variable("reading", "reading of {output}", "{units}")},
)


def _check_bandwidth(value: object) -> float | str:
    if not isinstance(value, str):
        return check_number(value, low=0, high=1e100, exclusive=True)
    if value not in get_args(BandwidthRule):
        advice = suggest(value, get_args(BandwidthRule))
        raise InputError(f"{format_value(value)} is neither a number nor a known rule. {advice}")
    return value


class ObservedSpec(ModelSpec, DataSpec):
    """The keys of a step that compares a model with readings."""

    data: Annotated[Data, or_reference(ReadingsRef)] = Field(examples=['"readings.csv"'], exclude=True, repr=False)
    """The readings: a table with `time`, some of the model's outputs and optionally `unit`, of at most 100,000 rows.
    `{ from = "STEP" }` takes the runs of a simulation."""
    rows: Rows | None = None
    """What one observation is: each row alone, all of a unit's rows jointly, or each row given the one before it. The
    default is "joint" if there is a `unit` column, and otherwise "independent"."""
    bandwidth: Annotated[BandwidthRule | float, BeforeValidator(_check_bandwidth), written_as("string", "number")] = (
        "sheather-jones"
    )
    """The kernel's bandwidth: "sheather-jones", "plug-in" or "silverman", or a number in the output's units."""

    def check(self) -> None:
        super().check()
        if self.rows == "markov" and not self.model.restartable():
            problem = f'a reading does not give the whole state of a "{self.model.type}" model, as "markov" needs.'
            raise InputError(f'{problem} Use "joint".', "rows")
        if not self.model.outputs():  # a user's function shows which columns to read only when it is run
            table = self.table(["time"], [name for name in self.columns if name != "time"])
            with locate_errors("data"):
                times = np.unique(table.numbers("time", low=0, high=MAX_TIME))
            self.try_model(self.first_parameters(), times[:MAX_TIMES])
        if isinstance(self.model, TriedPython) and not self.model.trial.is_random:
            advice = "Add the measurement error, such as rng.normal(0, sd, len(times))."
            raise InputError(f"draws no random numbers, so readings have no density. {advice}", "model", "function")
        _ = self.readings

    def first_parameters(self) -> Parameters:
        """Return a value for every parameter of the model."""
        return self.parameters

    @cached_property
    def readings(self) -> Readings:
        names = list(self.model.outputs())
        required, optional = (["time", *names], ["unit"]) if len(names) == 1 else (["time"], [*names, "unit"])
        table = self.table(required, optional)
        with locate_errors("data"):
            times = table.numbers("time", low=0, high=MAX_TIME)
            if len(times) > MAX_READINGS or len(np.unique(times)) > MAX_TIMES:
                limit = f"the limit of {MAX_READINGS:,} readings at {MAX_TIMES:,} different times"
                advice = "Round the times, or split the table over several steps."
                raise InputError(f"{table.source} is beyond {limit}. {advice}")
            return _arrange_readings(table, times, self.model, self.rows)

    def settings(self, *, defaults: bool = True) -> Settings:
        readings = self.readings
        columns: list[ArrayLike] = [readings.times, *readings.values.values()]
        if readings.rows != "independent":
            columns.append(readings.units)
        settings = super().settings(defaults=defaults) | {"rows": readings.rows, "data": data_digest(*columns)}
        return settings | ({"observed": list(readings.values)} if len(self.model.outputs()) > 1 else {})


def reading_remarks(spec: ObservedSpec) -> list[str]:
    """Return what is worth saying about the readings before any work starts."""
    readings, remarks = spec.readings, []
    if readings.empty_rows:
        remarks.append(f"there is no reading in {some_of(readings.empty_rows)} of the data.")
    if readings.rounded:
        remarks.append(f"readings are rounded to the model's steps: {some_of(readings.rounded, 3)}.")
    if unseen := [name for name in spec.model.outputs() if name not in readings.values]:
        remarks.append(f"the data have no column for {some_of(unseen)}, so only the other outputs are compared.")
    return remarks


def reading_arrays(spec: ObservedSpec) -> dict[str, Array]:
    """Return the readings as variables, so that a result can be plotted beside them."""
    arrays = READING_VARIABLES.arrays({"reading_time": spec.readings.times}, time_unit=spec.time_unit)
    outputs = spec.model.outputs()
    for name, values in spec.readings.values.items():
        arrays |= READING_VARIABLES.arrays({"reading_{output}": values}, output=name, units=outputs[name].units)
    return arrays


def dimension_warnings(spec: ObservedSpec, support: Floats, runs: int) -> Iterator[str]:
    """Warn if most observations of several readings have few of the runs near them."""
    sizes = spec.readings.dimensions()
    if not (several := sizes > 1).any() or np.median(support[several]) >= FEW_RUNS:
        return
    markov = ', rows = "markov"' if spec.readings.rows == "joint" and spec.model.restartable() else ""
    yield (
        f"A density of up to {sizes.max()} readings has too high a dimension for {runs:,} replications, or the "
        f"model fits badly: most have fewer than {FEW_RUNS} runs near them. The likelihood then rests on a normal "
        f"approximation, or on a few runs, and can be far off. Use more replications{markov}, or fewer readings a unit."
    )
