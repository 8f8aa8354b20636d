"""The part that steps which compare a model with readings have in common."""

from typing import Annotated, Any, Self, get_args

import numpy as np
import xarray as xr
from pydantic import BeforeValidator, PrivateAttr, ValidationInfo, model_validator

from dstoch.core.errors import InputError, locate_errors, some_of, suggest
from dstoch.inputs.spec import format_value
from dstoch.inputs.values import MAX_TIME, MAX_TIMES, check_number
from dstoch.methods.inference.bandwidth import BandwidthRule
from dstoch.steps.common.data import DataSpec, data_digest
from dstoch.steps.common.model_spec import ModelStep
from dstoch.steps.common.readings import Readings, Rows, arrange
from dstoch.steps.result import variable_attrs

MAX_READINGS = 100_000
FEW_RUNS = 10  # near a reading; with fewer, its standard error is itself unreliable


def _check_bandwidth(value: Any) -> Any:
    if not isinstance(value, str):
        return check_number(value, low=0, high=1e100, exclusive=True)
    if value not in get_args(BandwidthRule):
        raise InputError(
            f"{format_value(value)} is neither a number nor a known rule. {suggest(value, get_args(BandwidthRule))}"
        )
    return value


class ObservedStep(ModelStep, DataSpec):
    rows: Rows | None = None
    bandwidth: Annotated[BandwidthRule | float, BeforeValidator(_check_bandwidth)] = "sheather-jones"

    _readings: Readings = PrivateAttr()

    @model_validator(mode="after")
    def _read_data(self, info: ValidationInfo) -> Self:
        if self.rows == "markov" and not self.model.restartable():
            problem = f'a reading does not give the whole state of a "{self.model.type}" model, as "markov" needs.'
            raise InputError(f'{problem} Use "joint".', "rows")
        if not self.model.outputs():
            self._try_on_times(info)
        names = list(self.model.outputs())
        required, optional = (["time", *names], ["unit"]) if len(names) == 1 else (["time"], [*names, "unit"])
        table = self.table(required, optional, info)
        with locate_errors("data"):
            times = table.numbers("time", low=0, high=MAX_TIME)
            if len(times) > MAX_READINGS or len(np.unique(times)) > MAX_TIMES:
                raise InputError(
                    f"{table.source} is beyond the limit of {MAX_READINGS:,} readings at {MAX_TIMES:,} "
                    "different times. Round the times, or split the table over several steps."
                )
            self._readings = arrange(table, times, self.model, self.rows)
        return self

    def _try_on_times(self, info: ValidationInfo) -> None:
        """A user's function shows which columns to read only when it is run, and for that it needs the times."""
        table = self.table(["time"], [name for name in self.columns if name != "time"], info)
        with locate_errors("data"):
            times = np.unique(table.numbers("time", low=0, high=MAX_TIME))
        self.try_model(self.first_parameters(), times[:MAX_TIMES])
        if not self.model.is_random():
            advice = "Add the measurement error, such as rng.normal(0, sd, len(times))."
            raise InputError(f"draws no random numbers, so readings have no density. {advice}", "model", "function")

    def settings(self, *, defaults: bool = True) -> dict[str, Any]:
        readings = self._readings
        columns: list[Any] = [readings.times, *readings.values.values()]
        if readings.rows != "independent":
            columns.append(readings.units)
        settings = super().settings(defaults=defaults) | {"rows": readings.rows, "data": data_digest(*columns)}
        return settings | ({"observed": list(readings.values)} if len(self.model.outputs()) > 1 else {})

    def remarks(self) -> list[str]:
        remarks = super().remarks()
        if self._readings.empty_rows:
            remarks.append(f"there is no reading in {some_of(self._readings.empty_rows)} of the data.")
        if self._readings.rounded:
            remarks.append(f"readings are rounded to the model's steps: {some_of(self._readings.rounded, 3)}.")
        if unseen := [name for name in self.model.outputs() if name not in self._readings.values]:
            remarks.append(f"the data have no column for {some_of(unseen)}, so only the other outputs are compared.")
        return remarks

    def reading_variables(self) -> dict[str, xr.Variable]:
        """Return the data, so that a result can be plotted beside them."""
        outputs, readings = self.model.outputs(), self._readings
        return {"reading_time": xr.Variable("reading", readings.times, self.time_attrs("time of the reading"))} | {
            f"reading_{name}": xr.Variable("reading", values, variable_attrs(f"reading of {name}", outputs[name].units))
            for name, values in readings.values.items()
        }

    def dimension_warning(self, support: Any, runs: int) -> list[str]:
        """Say so if it is the rule, and not the exception, that few runs come near a vector of readings."""
        sizes = self._readings.dimensions()
        if not (several := sizes > 1).any() or np.median(support[several]) >= FEW_RUNS:
            return []
        other = ', rows = "markov"' * (self._readings.rows == "joint" and self.model.restartable())
        return [
            f"A density of up to {sizes.max()} readings has too high a dimension for {runs:,} replications, or the "
            f"model fits badly: most have fewer than {FEW_RUNS} runs near them. The likelihood then leans on a normal "
            f"law, or on a few runs, and can be far off. Use more replications{other}, or fewer readings a unit."
        ]
