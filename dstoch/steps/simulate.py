"""The `simulate` step: a model's outputs over time, with their mean, spread and quantiles."""

from collections.abc import Mapping, Sequence
from functools import partial
from operator import itemgetter
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, Field, StrictBool, model_validator

from dstoch.core.errors import InputError, located, some_of
from dstoch.core.histogram import HISTOGRAMS, Histogram
from dstoch.core.moments import MOMENTS, Moments
from dstoch.core.output import Output
from dstoch.core.statistic import together
from dstoch.core.wording import counted, with_error
from dstoch.engine.blocks import NO_STATISTIC, Arrays, Blocks, Work
from dstoch.steps.keys import MOST_REPLICATIONS, Levels, Times, listed, whole
from dstoch.steps.model_step import ModelStep
from dstoch.steps.models.model import Model, Parameters
from dstoch.steps.step import NO_UNIT, Answer, described, estimate, heading

QUANTILES = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975, 0.99)
MOST_SURFACES = 1000


def _check_surfaces(value: Any) -> tuple[int, ...]:
    chosen = tuple(whole(item, low=0, high=MOST_REPLICATIONS) for item in listed(value))
    if len(set(chosen)) < len(chosen) or len(chosen) > MOST_SURFACES:
        raise InputError(f"must list at most {MOST_SURFACES:,} replications, each of them once.")
    return chosen


class Simulate(ModelStep):
    growing: ClassVar[tuple[str, ...]] = ("replications", "surfaces")

    kind: Literal["simulate"]
    times: Times = Field(examples=["[6, 8, 10]"])
    keep: StrictBool = True
    quantiles: Levels = QUANTILES
    surfaces: Annotated[tuple[int, ...], BeforeValidator(_check_surfaces)] = ()

    @model_validator(mode="after")
    def _surfaces_exist(self) -> Self:
        with located("surfaces"):
            if self.surfaces:
                self.model.surface_variables(self.time_unit)
            if max(self.surfaces, default=0) >= self.replications:
                last = self.replications - 1
                raise InputError(f"there is no replication {max(self.surfaces):,}. Choose from 0 to {last:,}.")
        return self

    def blocks(self) -> list[Blocks[Any]]:
        spread = together({"moments": MOMENTS, "histograms": HISTOGRAMS})
        statistic = together({name: spread.of(itemgetter(name)) for name in self.model.outputs()})
        runs = self.runs(self.times, statistic, keep_along="time" if self.keep else None)
        if not self.surfaces:
            return [runs]
        kept = self.model.surface_variables(self.time_unit)
        return [runs, Blocks("surface", len(self.surfaces), 1, self._surface, NO_STATISTIC, kept)]

    def _surface(self, block: range) -> Arrays:
        arrays = self.model.surface(self.parameters, self.times[-1], self.seed, self.surfaces[block.start])
        return {name: array[None] for name, array in arrays.items()}

    def compute(self, work: Work) -> xr.Dataset:
        spreads, *_ = [work.reduce(blocks) for blocks in self.blocks()]
        variables: dict[str, xr.Variable] = {}
        warnings = []
        for name, output in self.model.outputs().items():
            variables |= self._summaries(name, output, **spreads[name])
            warnings += self._warnings(name, spreads[name]["moments"])
        coords = {
            "time": ("time", np.array(self.times), self.time_attrs()),
            "quantile": ("quantile", np.array(self.quantiles), described("level of the quantile")),
        }
        if self.surfaces:
            coords["surface"] = ("surface", np.array(self.surfaces, np.int64), described("number of the replication"))
        outputs = list(self.model.outputs())
        attrs = {"kind": self.kind, "replications": self.replications, "outputs": outputs, "warnings": warnings}
        return xr.Dataset(variables, coords, attrs)

    def _summaries(
        self, name: str, output: Output, moments: Moments, histograms: list[Histogram]
    ) -> dict[str, xr.Variable]:
        quantile = np.column_stack([histogram.quantile(self.quantiles) for histogram in histograms])
        quantile_se = np.array([[histogram.quantile_se(q) for histogram in histograms] for q in self.quantiles])
        about = partial(described, units=output.units)
        return (
            estimate(f"{name}_mean", "time", moments.mean, moments.mean_se, about(f"mean of {name}"))
            | estimate(f"{name}_sd", "time", moments.sd, moments.sd_se, about(f"standard deviation of {name}"))
            | estimate(f"{name}_quantile", ("quantile", "time"), quantile, quantile_se, about(f"quantile of {name}"))
        )

    def _warnings(self, name: str, moments: Moments) -> list[str]:
        if self.replications == 1:
            return ["One replication gives no standard deviation and no standard error."]
        flat = [f"{time:g}" for time, sd in zip(self.times, moments.sd, strict=True) if sd == 0 and time > 0]
        if not flat:
            return []
        chance = 1 - 0.05 ** (1 / self.replications)
        return [
            f"Every replication gave the same {name} at time {some_of(flat)}. The standard error of 0 there means "
            f"only that another value has a chance below {chance:.2g}, with 95% confidence."
        ]

    @staticmethod
    def answers(result: xr.Dataset) -> list[Answer]:
        levels = result["quantile"].values
        shown = [q for q in (0.05, 0.95) if q in levels] or sorted({levels[0], levels[-1]})
        answers = []
        for name in result.attrs["outputs"]:
            columns = {"mean": _rounded(result, f"{name}_mean"), "sd": _rounded(result, f"{name}_sd")}
            for q in shown:
                columns[f"{100 * q:g}% quantile"] = _rounded(result.sel(quantile=q), f"{name}_quantile", digits=4)
            times = [f"{time:.10g}" for time in result["time"].values]
            title = f"{heading(name, result[f'{name}_mean'])} in {counted(result.attrs['replications'], 'replication')}"
            rows = list(zip(times, *columns.values(), strict=True))
            answers.append(Answer(title, [heading("time", result["time"]), *columns], rows))
        return answers


def _rounded(result: xr.Dataset, name: str, digits: int = 15) -> list[str]:
    """A count's quantile can be all but certain; `digits` keeps its tiny error from stretching the column."""
    pairs = zip(result[name].values, result[f"{name}_se"].values, strict=True)
    return [with_error(value, error, digits) for value, error in pairs]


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
