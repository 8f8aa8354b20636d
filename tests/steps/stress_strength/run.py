"""Simulate the parts in blocks, and reduce them to the result."""

from functools import partial

import numpy as np

from dstoch.core.moments import MOMENTS
from dstoch.core.seeds import derive_seed
from dstoch.engine.blocks import Blocks
from dstoch.steps.contract import Job
from dstoch.steps.result import Result, Variable, Variables, with_error

VARIABLES = Variables(failure=Variable("", "chance that the stress exceeds the strength", label="failure", error="se"))


def prepare(spec):
    blocks = Blocks("replication", spec.replications, 4096, partial(simulate, spec), MOMENTS.of(failures))
    return Job(partial(run, blocks), blocks=[blocks])


def simulate(spec, parts):
    def draw(key):
        rng = np.random.default_rng(derive_seed(spec.seed, f"{key} {parts.start}"))
        return getattr(spec, key).time_at_hazard(rng.standard_exponential(len(parts)))

    return {"failed": draw("stress") > draw("strength")}


def failures(arrays):
    return 1.0 * arrays["failed"][:, None]


def run(blocks, work):
    moments = work.reduce(blocks)
    arrays = VARIABLES.arrays(with_error("failure", moments.mean[0], moments.mean_se[0]))
    warnings = [] if moments.mean[0] else ["No part failed, so the error of 0 means little. Use more replications."]
    return Result(VARIABLES.dataset(arrays), warnings)
