"""The `simulate` step: a model's outputs over time, with their mean, spread and quantiles."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from operator import itemgetter
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, Field, StrictBool, model_validator

from dstoch.core.errors import InputError, locate_errors, some_of
from dstoch.core.moments import Moments
from dstoch.core.statistic import Statistic, combine_statistics, zero_count_bound
from dstoch.core.wording import NO_UNIT, format_count
from dstoch.engine.blocks import NO_STATISTIC, Arrays, Blocks, Work
from dstoch.inputs.values import MAX_REPLICATIONS, Probabilities, Replications, Times, check_integer, check_list
from dstoch.methods.inference.pairing import BATCH_DEVIATIONS
from dstoch.steps.common.model_spec import ModelStep
from dstoch.steps.common.spread import QUANTILES, SPREAD, spread_variables
from dstoch.steps.models.model import Model, Parameters
from dstoch.steps.result import variable_attrs
from dstoch.steps.step import DEVIATION, deviations
from dstoch.steps.summary import Metric, Table, format_estimates, heading, metric_at_the_end

MAX_SURFACES = 1000


def _check_surfaces(value: Any) -> tuple[int, ...]:
    chosen = tuple(check_integer(item, low=0, high=MAX_REPLICATIONS) for item in check_list(value))
    if len(set(chosen)) < len(chosen) or len(chosen) > MAX_SURFACES:
        raise InputError(f"must list at most {MAX_SURFACES:,} replications, each of them once.")
    return chosen


class Simulate(ModelStep):
    takes_a_target = True
    growing: ClassVar[tuple[str, ...]] = ("replications", "surfaces")

    kind: Literal["simulate"]
    replications: Replications = Field(examples=["10_000"])
    times: Times = Field(examples=["[6, 8, 10]"])
    keep: StrictBool = True
    quantiles: Probabilities = QUANTILES
    surfaces: Annotated[tuple[int, ...], BeforeValidator(_check_surfaces)] = ()

    @model_validator(mode="after")
    def _learn_outputs(self) -> Self:
        self.try_model(self.parameters, self.times)
        return self

    @model_validator(mode="after")
    def _surfaces_exist(self) -> Self:
        with locate_errors("surfaces"):
            if self.surfaces:
                self.model.surface_variables(self.time_unit)
            if max(self.surfaces, default=0) >= self.replications:
                last = self.replications - 1
                raise InputError(f"there is no replication {max(self.surfaces):,}. Choose from 0 to {last:,}.")
        return self

    def blocks(self) -> list[Blocks[Any]]:
        parts: dict[str, Statistic[Any]] = {name: SPREAD.of(itemgetter(name)) for name in self.model.outputs()}
        if self._paired:
            parts |= {f"{name}{DEVIATION}": BATCH_DEVIATIONS.of(itemgetter(name)) for name in parts}
        statistic = combine_statistics(parts)
        compute = partial(self.model.simulate, self.parameters, np.array(self.times), self.seed)
        runs = self.runs(self.replications, len(self.times), compute, statistic, along="time" if self.keep else None)
        if not self.surfaces:
            return [runs]
        kept = self.model.surface_variables(self.time_unit)
        return [runs, Blocks("surface", len(self.surfaces), 1, self._surface, NO_STATISTIC, kept, self.surfaces)]

    def _surface(self, block: range) -> Arrays:
        arrays = self.model.surface(self.parameters, self.times[-1], self.seed, self.surfaces[block.start])
        return {name: array[None] for name, array in arrays.items()}

    def compute(self, work: Work) -> xr.Dataset:
        variables = self.model.known_variables(self.parameters, np.array(self.times))
        spreads, *_ = [work.reduce(blocks) for blocks in self.blocks()]
        warnings = []
        for name, output in self.model.outputs().items():
            variables |= spread_variables(name, output.units, "time", self.quantiles, **spreads[name])
            warnings += self._warnings(name, spreads[name]["moments"])
            if self._paired:
                variables |= deviations(f"{name}_mean", ["time"], spreads[f"{name}{DEVIATION}"])
        coords = {"time": ("time", np.array(self.times), self.time_attrs())}
        if self.surfaces:
            coords["surface"] = (
                "surface",
                np.array(self.surfaces, np.int64),
                variable_attrs("number of the replication"),
            )
        attrs = self.result_attrs(warnings, replications=self.replications, outputs=" ".join(self.model.outputs()))
        return xr.Dataset(variables, coords, attrs)

    def _warnings(self, name: str, moments: Moments) -> list[str]:
        if self.replications == 1:
            return ["One replication gives no standard deviation and no standard error."]
        flat = [f"{time:g}" for time, sd in zip(self.times, moments.sd, strict=True) if sd == 0 and time > 0]
        if not flat:
            return []
        chance = zero_count_bound(self.replications, 0.95)
        return [
            f"Every replication gave the same {name} at time {some_of(flat)}. The standard error of 0 there means "
            f"only that another value has a chance below {chance:.2g}, with 95% confidence."
        ]

    @staticmethod
    def headlines(result: xr.Dataset) -> Iterator[Metric]:
        for name in result.attrs["outputs"].split():
            yield metric_at_the_end(result, f"mean {name} at", f"{name}_mean", "time")

    @staticmethod
    def answers(result: xr.Dataset) -> list[Table]:
        levels = result["quantile"].values
        shown = [q for q in (0.05, 0.95) if q in levels] or sorted({levels[0], levels[-1]})
        answers = []
        for name in result.attrs["outputs"].split():
            columns = {"mean": format_estimates(result, f"{name}_mean"), "sd": format_estimates(result, f"{name}_sd")}
            for q in shown:
                columns[f"{100 * q:g}% quantile"] = format_estimates(result.sel(quantile=q), f"{name}_quantile")
            times = [f"{time:.10g}" for time in result["time"].values]
            title = (
                f"{heading(name, result[f'{name}_mean'])} in "
                f"{format_count(result.attrs['replications'], 'replication')}"
            )
            rows = list(zip(times, *columns.values(), strict=True))
            answers.append(Table(title, [heading("time", result["time"]), *columns], rows))
        return answers


def simulate(
    model: Model | Mapping[str, Any],
    parameters: Parameters,
    times: ArrayLike,
    *,
    replications: int,
    seed: int = 0,
    keep: bool = True,
    quantiles: Sequence[float] = QUANTILES,
    surfaces: Sequence[int] = (),
    time_unit: str = NO_UNIT,
) -> xr.Dataset:
    """Simulate a model at ascending times, on this thread. The result has the same bits as the pipeline step's.

    For each output X it holds X(replication, time) unless `keep` is false, and X_mean, X_sd and X_quantile with their
    standard errors. `surfaces` lists the replications whose whole lattice is wanted.
    """
    return Simulate.read({"kind": "simulate", **locals()}).in_memory()
