"""The keys of a step that compares a model with readings, and what such steps say about those readings."""

from collections.abc import Iterator
from functools import cached_property
from typing import Annotated, get_args

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, Field

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError, locate_errors, some_of, suggest
from dstoch.inputs.spec import format_value
from dstoch.inputs.values import MAX_TIME, MAX_TIMES, check_number, written_as
from dstoch.methods.inference.bandwidth import BandwidthRule
from dstoch.steps.common.data import Data, DataSpec, data_digest
from dstoch.steps.common.model_spec import ModelSpec
from dstoch.steps.common.readings import Readings, Rows, arrange_readings
from dstoch.steps.common.runs import ReadingsRef
from dstoch.steps.contract import Settings
from dstoch.steps.models.model import Parameters
from dstoch.steps.refs import or_reference
from dstoch.steps.result import TIME, Array, Variable, Variables

MAX_READINGS = 100_000
FEW_RUNS = 10  # near a reading; with fewer, its standard error is itself unreliable

READING_VARIABLES = Variables(
    {
        "reading_time": Variable("reading", "time of the reading", TIME),
        "reading_{output}": Variable("reading", "reading of {output}", "{units}"),
    }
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
        if not self.model.is_random():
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
                raise InputError(
                    f"{table.source} is beyond the limit of {MAX_READINGS:,} readings at {MAX_TIMES:,} "
                    "different times. Round the times, or split the table over several steps."
                )
            return arrange_readings(table, times, self.model, self.rows)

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
