"""Run a life fit as a step. Only the samples of a bootstrap go to workers."""

import time
from collections.abc import Callable, Sequence
from functools import partial

from dstoch.core.arrays import Floats
from dstoch.engine.blocks import CostEstimate, TaskBatch, TrialWork, Work
from dstoch.steps.contract import Job
from dstoch.steps.life_fit.spec import LifeFitSpec
from dstoch.steps.life_fit.variables import VARIABLES, fit_lives
from dstoch.steps.result import Result


def prepare(spec: LifeFitSpec) -> Job:
    remarks = [spec.reading.account]
    return Job(partial(_run, spec), partial(_estimate_cost, spec), remarks, holds_the_gil=spec.bounds == "bootstrap")


def _run(spec: LifeFitSpec, work: Work) -> Result:
    def map_batches(batch: Callable[[int], Floats], numbers: Sequence[int]) -> list[Floats]:
        return list(work.map(TaskBatch("bootstrap round", batch, list(numbers))))

    arrays, attrs, warnings = fit_lives(spec, map_batches)
    return Result(VARIABLES.dataset(arrays, **attrs), warnings)


def _estimate_cost(spec: LifeFitSpec, trial: TrialWork) -> None:
    """Time the whole fit, unless a bootstrap has given the trial its own estimate."""
    started = time.perf_counter()
    _run(spec, trial)
    trial.estimates = trial.estimates or {"fit": CostEstimate("1 fit", time.perf_counter() - started, 0)}
