"""Jobs whose code is imported only when they run. It imports numba, which reading a pipeline should not wait for."""

import importlib
from functools import partial
from typing import Any

from dstoch.steps.contract import Job, StepSpec


def deferred_job(module: str, spec: StepSpec) -> Job:
    """Return a job that calls the named module's `run(spec, work)` and `estimate_cost(spec, trial)`."""
    return Job(partial(_call, module, "run", spec), partial(_call, module, "estimate_cost", spec))


def _call(module: str, function: str, spec: StepSpec, work: object) -> Any:
    return getattr(importlib.import_module(module), function)(spec, work)
