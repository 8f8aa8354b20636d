"""Simulate a model's runs, and estimate from them the density of each observation."""

from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any, TypeVar

import numpy as np

from dstoch.core.errors import InputError
from dstoch.core.statistic import Statistic, combine_statistics
from dstoch.core.wording import NO_UNIT
from dstoch.engine.blocks import Arrays, Blocks, Work
from dstoch.methods.inference.likelihood import SimulatedLikelihood, first_pass, simulated_likelihood
from dstoch.methods.inference.patterns import WHITENING
from dstoch.steps.common import observed
from dstoch.steps.common.model_spec import kept_runs, model_blocks
from dstoch.steps.contract import Job
from dstoch.steps.likelihood.spec import LikelihoodSpec
from dstoch.steps.models.corrosion import Corrosion
from dstoch.steps.result import TIME, Array, Result, Variable, Variables, text_array, with_error

T = TypeVar("T")

NOISY_LOGLIK_SE = 1.0
_MAX_PILOT_VALUES = 2**24

VARIABLES = Variables(
    {
        "{output}": kept_runs("inspection"),
        "likelihood": Variable("", "product of the densities", "{per_units}", error="se"),
        "loglik": Variable("", "natural logarithm of the likelihood", error="se"),
        "density": Variable("observation", "density of the observation", "{per_units}", error="se"),
        "log_density": Variable("observation", "logarithm of density", error="se"),
        "bandwidth": Variable("observation", "bandwidth of the kernel", "{units}"),
        "counted": Variable("observation", "1 if only equal runs were counted"),
        "outside": Variable("observation", "1 if the reading is beyond every run"),
        "support": Variable("observation", "effective number of runs near the reading"),
        "readings": Variable("observation", "number of readings"),
        "observed": Variable("observation", "reading of {output}", "{units}"),  # plots find the output by this meaning
        **observed.READING_VARIABLES,
        "inspection": Variable("inspection", "time at which the runs are kept", TIME),
        "time": Variable("observation", "time of the (last) reading", TIME, is_coordinate=True),
        "unit": Variable("observation", "name of the unit", is_coordinate=True),
    }
)


def prepare(spec: LikelihoodSpec, paired_length: int | None = None) -> Job:
    _check_names_are_free(spec)
    statistic: Statistic[Any]
    if _uses_plain_kernel(spec):
        ((name, output),) = spec.model.outputs().items()
        statistic = first_pass(output).of(itemgetter(name))
    else:
        patterns = enumerate(spec.readings.patterns)  # their numbers are the keys of the stored summaries
        statistic = combine_statistics({str(number): WHITENING.of(pattern.values) for number, pattern in patterns})
    plan = spec.readings.plan
    simulate = partial(plan.simulate, spec.parameters, spec.seed)
    runs = model_blocks(spec.model, spec.replications, len(plan.times), simulate, statistic, "inspection")
    run = partial(_run, spec, runs, paired_length is not None)
    return Job(run, remarks=observed.reading_remarks(spec), holds_the_gil=spec.model.holds_the_gil(), blocks=[runs])


def _check_names_are_free(spec: LikelihoodSpec) -> None:
    """Refuse an output whose kept runs would have the name of another variable or of a dimension."""
    outputs = spec.model.outputs()
    taken = {*VARIABLES, "observation", "reading", *(f"reading_{name}" for name in outputs)}
    taken |= {f"{name}_se" for name, variable in VARIABLES.items() if variable.error}
    for name in outputs:
        if name in taken:
            problem = f'the result has a "{name}" of its own. Rename the output, and set columns.NEW_NAME = "{name}".'
            raise InputError(problem, "model")


def _uses_plain_kernel(spec: LikelihoodSpec) -> bool:
    """Say whether this is the case of Nicolai and Koning (2006), which gets their estimator: a kernel a reading."""
    return isinstance(spec.model, Corrosion) and spec.readings.rows == "independent"


def _run(spec: LikelihoodSpec, runs: Blocks[Any], is_paired: bool, work: Work) -> Result:
    found = _estimate_singly(spec, runs, work) if _uses_plain_kernel(spec) else _estimate_jointly(spec, runs, work)
    data = VARIABLES.dataset(_estimate_arrays(spec, found) | _data_arrays(spec), replications=spec.replications)
    return Result(data, _diagnostics(spec, found), {"loglik": found.deviations} if is_paired else {})


def _estimate_singly(spec: LikelihoodSpec, runs: Blocks[Any], work: Work) -> SimulatedLikelihood:
    ((name, output),), readings = spec.model.outputs().items(), spec.readings
    rows = [row for (row,) in readings.observations]
    columns = np.searchsorted(readings.plan.times, readings.times[rows])

    def next_pass(statistic: Statistic[T]) -> T:
        return work.rescan(runs, statistic.of(itemgetter(name)))

    first = work.reduce(runs)
    return simulated_likelihood(output, readings.values[name][rows], columns, spec.bandwidth, first, next_pass)


def _estimate_jointly(spec: LikelihoodSpec, runs: Blocks[Any], work: Work) -> SimulatedLikelihood:
    from dstoch.methods.inference.joint import PILOT_RUNS, joint_likelihood

    whitenings = list(work.reduce(runs).values())
    size = min(PILOT_RUNS, _MAX_PILOT_VALUES // (len(spec.readings.plan.times) * len(runs.kept)))
    first = replace(runs, count=min(runs.count, max(size // runs.length, 1) * runs.length))
    pilot = work.rescan(first, Statistic(dict, _concatenate, dict))
    return joint_likelihood(spec.readings.patterns, spec.bandwidth, whitenings, pilot, partial(work.rescan, runs))


def _concatenate(left: Arrays, right: Arrays) -> Arrays:
    return {name: np.concatenate([left[name], right[name]]) for name in left}


def _estimate_arrays(spec: LikelihoodSpec, found: SimulatedLikelihood) -> dict[str, Array]:
    sizes, all_units = spec.readings.dimensions(), {spec.model.outputs()[name].units for name in spec.readings.values}
    units = all_units.pop() if len(all_units) == 1 else NO_UNIT
    with np.errstate(over="ignore", invalid="ignore"):
        likelihood, density = np.exp(found.loglik), np.exp(found.log_density)
        product = with_error("likelihood", likelihood, likelihood * found.loglik_se)
        values = with_error("loglik", found.loglik, found.loglik_se)
        values |= with_error("density", density, density * found.log_density_se)
        values |= with_error("log_density", found.log_density, found.log_density_se)
    # Flags are floats so that a lost chunk reads as NaN and not as false.
    values |= {"bandwidth": found.bandwidth, "counted": 1.0 * found.counted, "outside": 1.0 * found.outside}
    values["support"] = found.support
    per_units = _reciprocal(units, int(sizes[0])) if len(set(sizes)) == 1 else NO_UNIT
    arrays = VARIABLES.arrays(product, per_units=_reciprocal(units, int(sizes.sum())))
    return arrays | VARIABLES.arrays(values, units=units, per_units=per_units)


def _reciprocal(units: str, power: int) -> str:
    """Return the units of a density of `power` readings."""
    if units in ("1", NO_UNIT):
        return units
    return f"1/{units}^{power}" if power > 1 else f"1/{units}"


def _data_arrays(spec: LikelihoodSpec) -> dict[str, Array]:
    """Return the readings, and the coordinates."""
    readings, sizes = spec.readings, spec.readings.dimensions()
    last = [rows[-1] for rows in readings.observations]
    if len(readings.values) > 1 or sizes.max() > 1:
        arrays = VARIABLES.arrays({"readings": 1.0 * sizes}) | observed.reading_arrays(spec)
    else:
        ((name, values),) = readings.values.items()
        arrays = VARIABLES.arrays({"observed": values[last]}, output=name, units=spec.model.outputs()[name].units)
    times = {"inspection": readings.plan.times, "time": readings.times[last]}
    arrays |= VARIABLES.arrays(times, time_unit=spec.time_unit)
    if readings.rows != "independent" and readings.units[0]:
        arrays |= VARIABLES.arrays({"unit": text_array(readings.units)[last]})
    return arrays


def _diagnostics(spec: LikelihoodSpec, found: SimulatedLikelihood) -> list[str]:
    warnings = list(observed.dimension_warnings(spec, found.support, spec.replications))
    name = spec.readings.name_observations
    step = max(cell.step for pattern in spec.readings.patterns for cell in pattern.cells)
    if found.outside.any():
        warnings.append(
            f"Outside what was simulated: {name(found.outside)}. A density there is only the kernel's tail, so the "
            "likelihood is not to be trusted, except as a sign of a poor fit. Check the parameters and the units."
        )
    if (sparse := (found.support < observed.FEW_RUNS) & ~found.outside).any():
        warnings.append(
            f"Fewer than {observed.FEW_RUNS} runs came near {name(sparse)}, so the likelihood and its "
            "standard error are not to be trusted. Use more replications, or check the parameters."
        )
    if not warnings and found.loglik_se > NOISY_LOGLIK_SE:
        warnings.append("The noise in loglik is above 1, so compare loglik, not likelihood, or use more replications.")
    if not isinstance(spec.bandwidth, str) and spec.bandwidth < step:
        problem = f"The bandwidth {spec.bandwidth:g} is less than one step of the output, {step:g}"
        warnings.append(f"{problem}, so the runs that equal each reading were counted.")
    return warnings
