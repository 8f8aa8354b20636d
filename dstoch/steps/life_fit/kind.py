"""The `life-fit` step: a life distribution fitted to failures and suspensions."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr

from dstoch.core.arrays import Floats
from dstoch.core.wording import NO_UNIT
from dstoch.engine.blocks import Blocks, TaskBatch, Work
from dstoch.engine.estimate import CostEstimate, TrialWork
from dstoch.steps.common.data import data_digest
from dstoch.steps.life_fit.result import life_result
from dstoch.steps.life_fit.spec import LifeKeys
from dstoch.steps.life_fit.summary import tables
from dstoch.steps.step import Step
from dstoch.steps.summary import Table


class LifeFit(Step, LifeKeys):
    is_a_fit = True
    takes_runs_as = "lives"

    kind: Literal["life-fit"]

    def settings(self, *, defaults: bool = True) -> dict[str, Any]:
        lower, upper, entry, counts = self.reading.lives.rows
        columns = [
            lower,
            upper,
            0 * lower if entry is None else entry,
            np.ones(len(lower)) if counts is None else counts,
        ]
        order = np.lexsort(columns)  # a query may give its rows in any order
        return super().settings(defaults=defaults) | {"data": data_digest(*(column[order] for column in columns))}

    def remarks(self) -> list[str]:
        return [self.reading.account]

    def holds_the_gil(self) -> bool:
        return self.bounds == "bootstrap"

    def blocks(self) -> list[Blocks[Any]]:
        return []

    def estimate_cost(self, trial: TrialWork) -> None:
        """Only a bootstrap goes to workers. Any other fit is timed whole."""
        started = time.perf_counter()
        self.compute(trial)
        trial.estimates = trial.estimates or {"fit": CostEstimate("1 fit", time.perf_counter() - started, 0)}

    def compute(self, work: Work) -> xr.Dataset:
        def fan_out(batch: Callable[[int], Floats], numbers: Sequence[int]) -> list[Floats]:
            return list(work.map(TaskBatch("bootstrap round", batch, list(numbers))))

        variables, attrs, warnings = life_result(self, fan_out)
        wrapped = {name: xr.Variable(*variable, fastpath=True) for name, variable in variables.items()}
        return xr.Dataset(wrapped, attrs=self.result_attrs(warnings, **attrs))

    @staticmethod
    def answers(result: xr.Dataset) -> list[Table]:
        values = {str(name): variable.values for name, variable in result.variables.items() if name != "resampled"}
        return [Table(*table, ranked=True) for table in tables(values, result.attrs, result["time"].attrs["units"])]


def life_fit(
    data: Any,
    dist: str = "auto",
    *,
    method: Literal["mle", "regression"] = "mle",
    bounds: Literal["profile", "joint", "bootstrap", "none"] = "profile",
    confidence: float = 0.95,
    parameters: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    times: Sequence[float] | Floats | Mapping[str, float] | None = None,
    replications: int = 2000,
    seed: int = 0,
    time_unit: str = NO_UNIT,
    **reading: Any,
) -> xr.Dataset:
    """Fit a life distribution, on this thread. The result has the same bits as the pipeline step's.

    `data` is a DataFrame, a dict of columns, a list of rows, a file's path or a query, with `time` and `status`, or
    `lower` and `upper`. `parameters` are held fixed. `reading` takes the keys that say how to read the table:
    `columns`, `failed`, `suspended`, `as_of`, `decimal`, `date_order`, `sheet` and `encoding`.
    The result holds `dist`, `estimate`, `lower`, `upper`, `mean_life`, `b10_life`, the curves and the tests.
    """
    keys = {key: value for key, value in (locals() | reading).items() if value is not None and key != "reading"}
    return LifeFit.read({"kind": "life-fit", **keys}).in_memory()
