"""The `likelihood` step: the kernel-density likelihood of readings under a simulated model."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any, Literal, Self

import numpy as np
import xarray as xr
from pydantic import Field, model_validator

from dstoch.core.errors import InputError
from dstoch.core.statistic import Statistic
from dstoch.core.wording import NO_UNIT, format_count, format_estimate
from dstoch.engine.blocks import Arrays, Blocks, Work
from dstoch.inputs.values import SeveralReplications
from dstoch.methods.inference import likelihood as inference
from dstoch.methods.inference.bandwidth import BandwidthRule
from dstoch.steps.common.observed import FEW_RUNS, ObservedStep
from dstoch.steps.common.readings import Rows
from dstoch.steps.models.corrosion import Corrosion
from dstoch.steps.models.model import Model, Parameters
from dstoch.steps.result import variable_attrs
from dstoch.steps.step import deviations, estimate
from dstoch.steps.summary import Table, heading

NOISY_LOGLIK_SE = 1.0
_MAX_PILOT_VALUES = 2**24
_OWN_NAMES = {"inspection", "observation", "observed", "readings", "bandwidth", "counted", "outside", "support"} | {
    name + end for name in ("likelihood", "loglik", "density", "log_density") for end in ("", "_se")
}


class Likelihood(ObservedStep):
    takes_runs_as = "readings"
    takes_a_target = True

    kind: Literal["likelihood"]
    replications: SeveralReplications = Field(examples=["10_000"])

    @model_validator(mode="after")
    def _names_are_free(self) -> Self:
        outputs = self.model.outputs()
        for name in {*_OWN_NAMES, "reading", *(f"reading_{name}" for name in ("time", *outputs))}.intersection(outputs):
            problem = f'the result has a "{name}" of its own. Rename the output, and set columns.NEW_NAME = "{name}".'
            raise InputError(problem, "model")
        return self

    @property
    def _as_in_the_paper(self) -> bool:
        """The paper's own case gets the paper's own estimator: a plain kernel for each reading."""
        return isinstance(self.model, Corrosion) and self._readings.rows == "independent"

    def blocks(self) -> list[Blocks[Any]]:
        if self._as_in_the_paper:
            ((name, output),) = self.model.outputs().items()
            statistic = inference.first_pass(output).of(itemgetter(name))
        else:
            from dstoch.methods.inference.joint_likelihood import whitening_pass

            statistic = whitening_pass(self._readings.patterns)
        plan = self._readings.plan
        compute = partial(plan.simulate, self.parameters, self.seed)
        return [self.runs(self.replications, len(plan.times), compute, statistic, along="inspection")]

    def compute(self, work: Work) -> xr.Dataset:
        (runs,), readings = self.blocks(), self._readings
        found = self._one_by_one(work, runs) if self._as_in_the_paper else self._jointly(work, runs)
        last = [rows[-1] for rows in readings.observations]
        coords = {
            "inspection": ("inspection", readings.plan.times, self.time_attrs("time at which the runs are kept")),
            "time": ("observation", readings.times[last], self.time_attrs("time of the (last) reading")),
        }
        if readings.rows != "independent" and readings.units[0]:
            coords["unit"] = ("observation", np.array(readings.units, object)[last], variable_attrs("name of the unit"))
        attrs = self.result_attrs(self._warnings(found), replications=self.replications)
        paired = deviations("loglik", [], found.deviations) if self._paired else {}
        return xr.Dataset(self._variables(found, last) | paired, coords, attrs)

    def _one_by_one(self, work: Work, runs: Blocks[Any]) -> inference.SimulatedLikelihood:
        ((name, output),), readings = self.model.outputs().items(), self._readings
        rows = [row for (row,) in readings.observations]
        columns = np.searchsorted(readings.plan.times, readings.times[rows])

        def next_pass(statistic: Statistic[Any]) -> Any:
            return work.rescan(runs, statistic.of(itemgetter(name)))

        first = work.reduce(runs)
        return inference.simulated_likelihood(
            output, readings.values[name][rows], columns, self.bandwidth, first, next_pass
        )

    def _jointly(self, work: Work, runs: Blocks[Any]) -> inference.SimulatedLikelihood:
        from dstoch.methods.inference.joint_likelihood import PILOT_RUNS, joint_likelihood

        frames = list(work.reduce(runs).values())
        size = min(PILOT_RUNS, _MAX_PILOT_VALUES // (len(self._readings.plan.times) * len(runs.kept)))
        first = replace(runs, count=min(runs.count, max(size // runs.length, 1) * runs.length))
        pilot = work.rescan(first, Statistic(dict, _stacked, dict))
        return joint_likelihood(self._readings.patterns, self.bandwidth, frames, pilot, partial(work.rescan, runs))

    def _variables(self, found: inference.SimulatedLikelihood, last: list[int]) -> dict[str, xr.Variable]:
        sizes, each = self._readings.dimensions(), "observation"
        kinds = {self.model.outputs()[name].units for name in self._readings.values}
        units = kinds.pop() if len(kinds) == 1 else NO_UNIT
        with np.errstate(over="ignore", invalid="ignore"):
            likelihood, density = np.exp(found.loglik), np.exp(found.log_density)
            likelihood_se, density_se = likelihood * found.loglik_se, density * found.log_density_se
        product = variable_attrs("product of the densities", _per(units, int(sizes.sum())))
        per_unit = _per(units, sizes[0]) if len(set(sizes)) == 1 else NO_UNIT
        # Flags are floats so that a lost chunk reads as NaN and not as false.
        variables = (
            estimate("likelihood", (), likelihood, likelihood_se, product)
            | estimate(
                "loglik", (), found.loglik, found.loglik_se, variable_attrs("natural logarithm of the likelihood")
            )
            | estimate("density", each, density, density_se, variable_attrs("density", per_unit))
            | estimate(
                "log_density", each, found.log_density, found.log_density_se, variable_attrs("logarithm of density")
            )
            | {
                "bandwidth": xr.Variable(each, found.bandwidth, variable_attrs("bandwidth of the kernel", units)),
                "counted": xr.Variable(each, 1.0 * found.counted, variable_attrs("1 if only equal runs were counted")),
                "outside": xr.Variable(
                    each, 1.0 * found.outside, variable_attrs("1 if the reading is beyond every run")
                ),
                "support": xr.Variable(
                    each, found.support, variable_attrs("effective number of runs near the reading")
                ),
            }
        )
        if len(self._readings.values) > 1 or sizes.max() > 1:
            variables["readings"] = xr.Variable(each, 1.0 * sizes, variable_attrs("number of readings"))
            return variables | self.reading_variables()
        ((name, values),) = self._readings.values.items()
        return variables | {"observed": xr.Variable(each, values[last], variable_attrs(f"reading of {name}", units))}

    def _warnings(self, found: inference.SimulatedLikelihood) -> list[str]:
        warnings = self.dimension_warning(found.support, self.replications)
        step = max(cell.step for pattern in self._readings.patterns for cell in pattern.cells)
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
    def answers(result: xr.Dataset) -> list[Table]:
        first = "unit" if "unit" in result.coords and "observed" not in result else "time"
        second = "observed" if "observed" in result else "readings"
        names = (first, second, "density", "density_se", "bandwidth", "counted", "outside")
        rows = [
            (
                t if isinstance(t, str) else f"{t:.10g}",
                f"{x:.10g}",
                format_estimate(f, se) if f else "< 1e-300",
                f"{h:.3g}",
                "outside" if outside else "counted" * int(count),
            )
            for t, x, f, se, h, count, outside in zip(*(result[name].values for name in names), strict=True)
        ]
        header = [heading(name, result[name]) for name in (first, second, "density", "bandwidth")]
        totals = [
            format_estimate(float(result[name]), float(result[f"{name}_se"])) for name in ("likelihood", "loglik")
        ]
        if not 0 < float(result["likelihood"]) < np.inf:
            totals[0] = "exp(loglik)"
        readings = int(result["readings"].sum()) if "readings" in result else len(rows)
        title = (
            f"{format_count(readings, 'reading')} against {format_count(result.attrs['replications'], 'replication')}"
        )
        return [Table(title, [*header, ""], rows), Table("", ["likelihood", "loglik"], [totals])]


def _stacked(left: Arrays, right: Arrays) -> Arrays:
    return {name: np.concatenate([left[name], right[name]]) for name in left}


def _per(units: str, power: int) -> str:
    return units if units in ("1", NO_UNIT) else f"1/{units}" + f"^{power}" * int(power > 1)


def likelihood(
    model: Model | Mapping[str, Any],
    parameters: Parameters,
    data: Any,
    *,
    replications: int,
    seed: int = 0,
    bandwidth: BandwidthRule | float = "sheather-jones",
    rows: Rows | None = None,
    columns: Mapping[str, str] | None = None,
    decimal: Literal[".", ","] | None = None,
    time_unit: str = NO_UNIT,
) -> xr.Dataset:
    """Estimate the likelihood of readings, on this thread. The result has the same bits as the pipeline step's.

    `data` is a DataFrame, a dict of columns, a list of rows or the path of a CSV file, with `time`, some of the
    model's outputs, and optionally `unit`. The result holds `likelihood`, `loglik`, and each observation's `density`.
    """
    keys = {key: value for key, value in locals().items() if value is not None}
    return Likelihood.read({"kind": "likelihood", **keys}).in_memory()
