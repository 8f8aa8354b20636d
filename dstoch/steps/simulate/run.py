"""Simulate a model's runs in blocks, and reduce them to the result."""

from collections.abc import Iterator, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from dstoch.core.errors import some_of
from dstoch.core.moments import Moments
from dstoch.core.statistic import Statistic, combine_statistics, zero_count_bound
from dstoch.engine.blocks import NO_STATISTIC, Arrays, Blocks, Work
from dstoch.methods.inference.pairing import BATCH_DEVIATIONS
from dstoch.steps.common.model_spec import kept_runs, model_blocks
from dstoch.steps.common.spread import SPREAD, spread_values, spread_variables
from dstoch.steps.contract import Job
from dstoch.steps.result import TIME, Result, Variable, Variables
from dstoch.steps.simulate.spec import SimulateSpec

_DEVIATION = " deviation"  # ends the name of a paired output's statistic, in the stored summaries

# A model adds variables of its own.
VARIABLES = Variables(
    {
        "{output}": kept_runs("time"),
        **spread_variables("{output}", "time", "{units}"),
        "time": Variable("time", "time", TIME),
        "surface": Variable("surface", "number of the replication"),
    }
)


def prepare(spec: SimulateSpec, paired_length: int | None = None) -> Job:
    model, times = spec.model, np.array(spec.times)
    statistics: dict[str, Statistic[Any]] = {name: SPREAD.of(itemgetter(name)) for name in model.outputs()}
    if paired_length is not None:
        statistics |= {name + _DEVIATION: BATCH_DEVIATIONS.of(itemgetter(name)) for name in model.outputs()}
    simulate, along = partial(model.simulate, spec.parameters, times, spec.seed), "time" if spec.keep else None
    blocks = [model_blocks(model, spec.replications, len(times), simulate, combine_statistics(statistics), along)]
    if spec.surfaces:
        kept, surface = model.surface_variables(spec.time_unit), partial(_surface, spec)
        blocks.append(Blocks("surface", len(spec.surfaces), 1, surface, NO_STATISTIC, kept, spec.surfaces))
    return Job(partial(_run, spec, blocks), holds_the_gil=model.holds_the_gil(), blocks=blocks)


def _surface(spec: SimulateSpec, block: range) -> Arrays:
    arrays = spec.model.surface(spec.parameters, spec.times[-1], spec.seed, spec.surfaces[block.start])
    return {name: array[None] for name, array in arrays.items()}


def _run(spec: SimulateSpec, all_blocks: Sequence[Blocks[Any]], work: Work) -> Result:
    arrays = spec.model.known_variables(spec.parameters, np.array(spec.times))
    found, *_ = [work.reduce(blocks) for blocks in all_blocks]
    warnings, deviations = list[str](), {}
    for name, output in spec.model.outputs().items():
        values = spread_values("{output}", spec.quantiles, **found[name])
        arrays |= VARIABLES.arrays(values, output=name, units=output.units)
        warnings += _diagnostics(spec, name, found[name]["moments"])
        if name + _DEVIATION in found:
            deviations[f"{name}_mean"] = found[name + _DEVIATION]
    arrays |= VARIABLES.arrays({"time": spec.times, "quantile": spec.quantiles}, time_unit=spec.time_unit)
    if spec.surfaces:
        arrays |= VARIABLES.arrays({"surface": np.array(spec.surfaces, np.int64)})
    data = VARIABLES.dataset(arrays, replications=spec.replications, outputs=" ".join(spec.model.outputs()))
    return Result(data, warnings, deviations)


def _diagnostics(spec: SimulateSpec, name: str, moments: Moments) -> Iterator[str]:
    if spec.replications == 1:
        yield "One replication gives no standard deviation and no standard error."
    elif flat := [f"{time:g}" for time, sd in zip(spec.times, moments.sd, strict=True) if sd == 0 and time > 0]:
        chance = zero_count_bound(spec.replications, 0.95)
        yield (
            f"Every replication gave the same {name} at time {some_of(flat)}. The standard error of 0 there means only "
            f"that another value has a chance below {chance:.2g}, with 95% confidence."
        )
