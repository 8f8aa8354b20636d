"""The `likelihood` step: the kernel-density likelihood of readings under a simulated model."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field, PrivateAttr, ValidationInfo, model_validator

from dstoch.core.errors import InputError, located, nearest, some_of
from dstoch.core.output import Output
from dstoch.core.statistic import Statistic
from dstoch.core.wording import counted, with_error
from dstoch.engine.blocks import Blocks, Work
from dstoch.inference import likelihood as inference
from dstoch.inference.bandwidth import Rule
from dstoch.inputs.table import Table, read_table
from dstoch.steps.keys import LATEST_TIME, MOST_TIMES, SomeReplications, number, spelt
from dstoch.steps.model_step import ModelStep
from dstoch.steps.models.model import Model, Parameters
from dstoch.steps.step import NO_UNIT, Answer, described, estimate, heading

MOST_READINGS = 100_000
FEW_RUNS = 10  # near a reading; with fewer, its standard error is itself unreliable
NOISY_LOGLIK_SE = 1.0


def _check_bandwidth(value: Any) -> Any:
    if not isinstance(value, str):
        return number(value, low=0, high=1e100, exclusive=True)
    if value not in get_args(Rule):
        raise InputError(f"{spelt(value)} is neither a number nor a known rule. {nearest(value, get_args(Rule))}")
    return value


@dataclass(frozen=True)
class _Readings:
    source: str
    times: NDArray[np.float64]
    values: NDArray[np.float64]

    def name(self, rows: NDArray[np.bool_]) -> str:
        named = [f"{value:g} at time {time:g}" for time, value in zip(self.times[rows], self.values[rows], strict=True)]
        return f"the reading{'s' * (len(named) > 1)} {some_of(named, 4)}"


class Likelihood(ModelStep):
    kind: Literal["likelihood"]
    replications: SomeReplications = Field(examples=["10_000"])
    rows: Literal["independent"] = "independent"
    bandwidth: Annotated[Rule | float, BeforeValidator(_check_bandwidth)] = "sheather-jones"
    # The settings hold a digest of the readings in place of these three, so moving or saving the file is no change.
    data: Any = Field(examples=['"inspections.csv"'], exclude=True)
    columns: dict[str, str] = Field(default_factory=dict, exclude=True)
    decimal: Literal[".", ","] | None = Field(default=None, exclude=True)

    _readings: _Readings = PrivateAttr()

    @property
    def _output(self) -> tuple[str, Output]:
        (only,) = self.model.outputs().items()
        return only

    @model_validator(mode="after")
    def _read_data(self, info: ValidationInfo) -> Self:
        name, output = self._output
        for column in self.columns:
            if column not in (known := ("time", name, "unit")):
                raise InputError(f"unknown key. {nearest(column, known)}", "columns", column)
        folder = (info.context or {}).get("folder", Path())
        with located("data"):
            table = read_table(
                self.data, ["time", name], ["unit"], names=self.columns, decimal=self.decimal, folder=folder
            )
            times = table.numbers("time", low=0, high=LATEST_TIME)
            values = table.numbers(name, low=output.low, high=output.high, units=output.units)
            if len(times) > MOST_READINGS or len(np.unique(times)) > MOST_TIMES:
                raise InputError(
                    f"{table.source} is beyond the limit of {MOST_READINGS:,} readings at {MOST_TIMES:,} "
                    "different times. Round the times, or split the table over several steps."
                )
            if "rows" not in self.model_fields_set:
                _refuse_repeated_units(table)
        self._readings = _Readings(table.source, times, values)
        return self

    def settings(self, *, defaults: bool = True) -> dict[str, Any]:
        readings = np.column_stack([self._readings.times, self._readings.values]).astype("<f8") + 0.0
        digest = hashlib.sha256(readings.tobytes()).hexdigest()
        return super().settings(defaults=defaults) | {"data": f"{counted(len(readings), 'row')}, sha256 {digest[:24]}"}

    def blocks(self) -> list[Blocks[Any]]:
        name, output = self._output
        statistic = inference.first_pass(output).of(itemgetter(name))
        return [self.runs(np.unique(self._readings.times).tolist(), statistic, keep_along="inspection")]

    def compute(self, work: Work) -> xr.Dataset:
        (runs,), (name, output), readings = self.blocks(), self._output, self._readings
        inspections, columns = np.unique(readings.times, return_inverse=True)

        def next_pass(statistic: Statistic[Any]) -> Any:
            return work.rescan(runs, statistic.of(itemgetter(name)))

        first = work.reduce(runs)
        found = inference.simulated_likelihood(output, readings.values, columns, self.bandwidth, first, next_pass)
        coords = {
            "inspection": ("inspection", inspections, self.time_attrs("time at which the runs are kept")),
            "time": ("observation", readings.times, self.time_attrs("time of the reading")),
        }
        attrs = self.result_attrs(self._warnings(found), replications=self.replications)
        return xr.Dataset(self._variables(found), coords, attrs)

    def _variables(self, found: inference.Likelihood) -> dict[str, xr.Variable]:
        name, output = self._output
        per_unit, each = f"1/{output.units}", "observation"
        with np.errstate(over="ignore", invalid="ignore"):
            likelihood, density = np.exp(found.loglik), np.exp(found.log_density)
            likelihood_se = likelihood * found.loglik_se
        product = described("product of the densities", f"1/{output.units}^{len(density)}")
        # Flags are floats so that a lost chunk reads as NaN and not as false.
        return (
            estimate("likelihood", (), likelihood, likelihood_se, product)
            | estimate("loglik", (), found.loglik, found.loglik_se, described("natural logarithm of the likelihood"))
            | estimate("density", each, density, density * found.log_density_se, described("density", per_unit))
            | estimate("log_density", each, found.log_density, found.log_density_se, described("logarithm of density"))
            | {
                "observed": xr.Variable(each, self._readings.values, described(f"reading of {name}", output.units)),
                "bandwidth": xr.Variable(each, found.bandwidth, described("bandwidth of the kernel", output.units)),
                "counted": xr.Variable(each, 1.0 * found.counted, described("1 if only equal runs were counted")),
                "outside": xr.Variable(each, 1.0 * found.outside, described("1 if the reading is beyond every run")),
                "support": xr.Variable(each, found.support, described("effective number of runs near the reading")),
            }
        )

    def _warnings(self, found: inference.Likelihood) -> list[str]:
        warnings, step = [], self._output[1].step
        if found.outside.any():
            warnings.append(
                f"Outside what was simulated: {self._readings.name(found.outside)}. A density there is only the "
                "kernel's tail, so the likelihood is not to be trusted, except as a sign of a poor fit. "
                "Check the parameters and the units."
            )
        if (sparse := (found.support < FEW_RUNS) & ~found.outside).any():
            warnings.append(
                f"Fewer than {FEW_RUNS} runs came near {self._readings.name(sparse)}, so the likelihood and its "
                "standard error are not to be trusted. Use more replications, or check the parameters."
            )
        if not warnings and found.loglik_se > NOISY_LOGLIK_SE:
            warnings.append(
                "The noise in loglik is above 1, so compare loglik, not likelihood, or use more replications."
            )
        if not isinstance(self.bandwidth, str) and self.bandwidth < step:
            warnings.append(
                f"The bandwidth {self.bandwidth:g} is less than one step of the output, {step:g}, "
                "so the runs that equal each reading were counted."
            )
        return warnings

    @staticmethod
    def answers(result: xr.Dataset) -> list[Answer]:
        names = ("time", "observed", "density", "density_se", "bandwidth", "counted", "outside")
        rows = [
            (
                f"{t:.10g}",
                f"{x:.10g}",
                with_error(f, se) if f else "< 1e-300",
                f"{h:.3g}",
                "outside" if outside else "counted" * int(count),
            )
            for t, x, f, se, h, count, outside in zip(*(result[name].values for name in names), strict=True)
        ]
        header = [heading(name, result[name]) for name in ("time", "observed", "density", "bandwidth")]
        totals = [with_error(float(result[name]), float(result[f"{name}_se"])) for name in ("likelihood", "loglik")]
        if not 0 < float(result["likelihood"]) < np.inf:
            totals[0] = "exp(loglik)"
        title = f"{counted(len(rows), 'reading')} against {counted(result.attrs['replications'], 'replication')}"
        return [Answer(title, [*header, ""], rows), Answer("", ["likelihood", "loglik"], [totals])]


def _refuse_repeated_units(table: Table) -> None:
    """Readings of one unit are correlated, and treating them as independent would overstate the evidence."""
    seen = set()
    for row, unit in enumerate(map(str, table.columns.get("unit", ()))):
        if unit in ("", "None", "nan"):
            raise table.fault(row, "unit", "the cell is empty. Name the unit, or remove the column.")
        if unit in seen:
            raise table.fault(
                row,
                "unit",
                f'"{unit}" has several readings, and only independent rows can be scored. Keep one reading a unit, '
                'or set rows = "independent" if the rows really are independent.',
            )
        seen.add(unit)


def likelihood(
    model: Model | Mapping[str, Any],
    parameters: Parameters,
    data: Any,
    *,
    replications: int,
    seed: int = 0,
    bandwidth: Rule | float = "sheather-jones",
    rows: Literal["independent"] | None = None,
    columns: Mapping[str, str] | None = None,
    decimal: Literal[".", ","] | None = None,
    time_unit: str = NO_UNIT,
) -> xr.Dataset:
    """Estimate the likelihood of readings, on this thread. The result has the same bits as the pipeline step's.

    `data` is a DataFrame, a dict of columns, a list of rows or the path of a CSV file, with `time` and the model's
    output. The result holds `likelihood`, `loglik`, and each reading's `density` and `bandwidth`.
    """
    keys = {key: value for key, value in locals().items() if value is not None}
    return Likelihood.read({"kind": "likelihood", **keys}).in_memory()
