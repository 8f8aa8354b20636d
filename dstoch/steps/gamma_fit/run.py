"""Fit the process to the increments, and find the lives of a new unit and of the inspected ones."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError, some_of
from dstoch.engine.blocks import TaskBatch, TrialWork, Work
from dstoch.fitting.profile import Profile
from dstoch.methods.gamma import fit
from dstoch.methods.gamma.distribution import quantiles
from dstoch.methods.gamma.inspections import Inspections
from dstoch.methods.gamma.life import life_cdf_with_bounds, passage_quantiles
from dstoch.methods.gamma.process import Process
from dstoch.methods.gamma.quadrature import discretise_increments, moments
from dstoch.steps.common.fits import held_values
from dstoch.steps.common.gamma_process import task_map
from dstoch.steps.gamma_fit.spec import GammaFitSpec
from dstoch.steps.gamma_fit.variables import VARIABLES
from dstoch.steps.result import Result, text_array

_UNITS_PER_TASK = 256
_LAST_QUANTILE = 0.999  # of a new unit's life, where the default times end
_PATH_AGES = 41
_PATH_BAND = (0.05, 0.5, 0.95)


def run(spec: GammaFitSpec, work: Work) -> Result:
    likelihood, starts = set_up_search(spec)
    found = fit.fit_process(likelihood, starts, spec.confidence, task_map(work))
    values = _estimate_values(spec, likelihood, found) | _reading_values(spec.inspections)
    warnings, horizon = list(_diagnose_fit(spec.inspections, likelihood, found)), spec.last_time
    if spec.threshold is not None:
        lives, life_warnings = _find_lives(spec, spec.threshold, likelihood, found, work)
        values, warnings = values | lives, warnings + life_warnings
        horizon = lives["life_quantile"].max(initial=horizon, where=np.isfinite(lives["life_quantile"]))
    values |= _path_values(likelihood.process(found.estimate), spec.starting_level, horizon)
    counts = {"number_of_units": len(spec.inspections.units), "number_of_increments": len(likelihood.data)}
    arrays = VARIABLES.arrays(values, time_unit=spec.time_unit)
    data = VARIABLES.dataset(arrays, shape=spec.shape, rate=spec.rate, **counts, confidence=spec.confidence)
    return Result(data, warnings)


def estimate_cost(spec: GammaFitSpec, trial: TrialWork) -> None:
    likelihood, starts = set_up_search(spec)
    estimate = starts[0]
    if spec.free_names:
        estimate = trial.map(TaskBatch("start", partial(fit.maximise_from, likelihood), starts))[0]["estimate"]
        tasks = [{"axis": 0, "from": estimate, "others": []}] * len(spec.free_names)
        trial.map(TaskBatch("profile", partial(fit.profile_parameter, likelihood, spec.confidence), tasks))
    if spec.threshold is not None:
        trial.map(_life_tasks(spec, spec.threshold, likelihood.process(estimate)))


def set_up_search(spec: GammaFitSpec) -> tuple[fit.GammaLikelihood, list[Floats]]:
    """Return the likelihood, and the points from which to search for its maximum. Refuse if there are none."""
    likelihood = fit.GammaLikelihood(spec.shape, spec.rate, spec.parameters, spec.inspections.increments)
    if starts := fit.find_starts(likelihood, spec.start):
        return likelihood, starts
    guess = [spec.start.get(name, 1.0) for name in spec.free_names]
    fault = likelihood.process(guess).find_fault(0.0, float(likelihood.data.end.max()))
    if fault and not spec.free_names:
        raise fault.error()
    tried = some_of(f"{name} = {value:g}" for name, value in likelihood.parameters(guess).items())
    prefix = f"With {tried}, " if tried else ""
    why = fault.summary() if fault else "some increment is impossible, as it is where the shape stays level"
    advice = "Correct the shape or the rate, or give a better start."
    raise InputError(f"no values were found at which the readings have a likelihood. {prefix}{why}. {advice}")


def _estimate_values(spec: GammaFitSpec, likelihood: fit.GammaLikelihood, found: Profile) -> dict[str, ArrayLike]:
    aic = 2 * len(spec.free_names) - 2 * found.loglik
    values: dict[str, ArrayLike] = {"loglik": found.loglik, "aic": aic, "starting_level": spec.starting_level}
    if spec.free_names:
        domains = fit.parameter_domains(likelihood, found.estimate)
        values |= {name: getattr(found, name) for name in ("estimate", "lower", "upper", "covariance")}
        values["keeps_sign"] = np.array([domain.exclusive for domain in domains], np.int8)
        values["parameter"] = values["other_parameter"] = text_array(spec.free_names)
    return values | held_values(spec.parameters)


def _reading_values(inspections: Inspections) -> dict[str, ArrayLike]:
    return {
        "unit": text_array(inspections.units),
        "first_value": inspections.first_level,
        "last_time": inspections.last_time,
        "last_value": inspections.last_level,
        "reading_unit": inspections.readings.unit,
        "reading_time": inspections.readings.time,
        "reading_value": inspections.readings.level,
    }


def _path_values(process: Process, start: float, horizon: float) -> dict[str, ArrayLike]:
    """Return a new unit's mean level and a band of quantiles around it, from the level `start`."""
    ages = np.linspace(0, horizon, _PATH_AGES)
    sums, mean = discretise_increments(process, 0, ages, 1e-10), moments(process, ages)[0]
    rows, levels = np.tile(np.arange(_PATH_AGES), len(_PATH_BAND)), np.repeat(_PATH_BAND, _PATH_AGES)
    band = quantiles(sums.pick(rows), levels).reshape(-1, _PATH_AGES)
    return {"age": ages, "band": _PATH_BAND, "path_mean": start + mean, "path_band": start + band}


def _find_lives(
    spec: GammaFitSpec, threshold: float, likelihood: fit.GammaLikelihood, found: Profile, work: Work
) -> tuple[dict[str, Floats], list[str]]:
    """Return the variables of a new unit's life and of the inspected units' remaining lives, and their warnings."""
    process = likelihood.process(found.estimate)
    if spec.times and (fault := process.find_fault(0.0, spec.times[-1])):
        raise InputError(f"go beyond the fitted process, as {fault.summary()}. Use earlier ones.", "times")
    groups = work.map(_life_tasks(spec, threshold, process))
    lives = np.concatenate([group["quantiles"] for group in groups])
    finite = lives[0][np.isfinite(lives[0])]
    times = np.array(spec.times) if spec.times else np.linspace(0, finite.max() if len(finite) else spec.last_time, 101)
    margin = threshold - spec.starting_level
    cdf = life_cdf_with_bounds(likelihood, found.estimate, found.covariance, times, margin, spec.confidence)
    values = dict(zip(("life_cdf", "life_cdf_lower", "life_cdf_upper"), cdf, strict=True))
    values |= {"life_quantile": lives[0, :-1], "remaining_life": lives[1:, :-1]}
    values |= {"threshold": np.array(threshold), "time": times, "quantile": np.array(spec.quantiles)}
    ending = next((group["ending"] for group in groups if group["ending"]), "")
    return values, list(_diagnose_lives(spec.inspections, lives[:, :-1], ending))


def _life_tasks(spec: GammaFitSpec, threshold: float, process: Process) -> TaskBatch:
    """Return the tasks that find the quantiles of life, for a new unit first and then for each inspected one."""
    ages = np.append(0, spec.inspections.last_time)
    margins = threshold - np.append(spec.starting_level, spec.inspections.last_level)
    groups = np.split(np.array([ages, margins]), range(_UNITS_PER_TASK, len(ages), _UNITS_PER_TASK), axis=1)
    levels = np.array([*spec.quantiles, _LAST_QUANTILE])
    return TaskBatch("unit group", partial(_life_quantiles, process, spec.last_time, levels), groups)


def _life_quantiles(process: Process, valid_until: float, levels: Floats, group: Floats) -> dict[str, object]:
    """Run one task. `group` has a row of the units' ages, and a row of their distances to the threshold."""
    return asdict(passage_quantiles(process, valid_until, group[0], group[1], levels))


def _diagnose_fit(inspections: Inspections, likelihood: fit.GammaLikelihood, found: Profile) -> Iterator[str]:
    """Warn of parameters that the readings do not determine, and of readings that the fitted process does not suit."""
    yield from _diagnose_starting_levels(inspections)
    domains = fit.parameter_domains(likelihood, found.estimate)
    bounds = zip(likelihood.names, domains, found.lower, found.upper, strict=True)
    if unbounded := [name for name, domain, low, high in bounds if low == domain.low or high == domain.high]:
        problem = f"The readings set no limit on {some_of(unbounded)} in at least one direction, so that bound is open"
        yield f"{problem}, and the others may be too narrow. Use a simpler form, or hold a value with parameters."
    if np.isnan(found.covariance).any():
        yield "Other values of the parameters fit as well, so the estimates have no covariance."
    process = likelihood.process(found.estimate)
    pace, chance = fit.early_wear_ratio(process, inspections)
    if chance < 1e-4 and not 0.5 < pace < 2:
        yield (
            "Units with no reading at time 0 start at 0 then, but up to their first readings they wear "
            f"{pace:.2g} times as fast as their later readings suggest in this form. Check that time is the age "
            "and not a date, add any starting levels as readings at time 0, or try another form."
        )
    ratio, excess = fit.unit_scatter(process, inspections)
    if math.isfinite(ratio) and ratio > 1.2 and excess > 5:
        yield (
            f"The units' total wear scatters {ratio:.2g} times as widely as the fitted process allows. They seem "
            "to wear at rates of their own, so the bounds and any remaining lives are too confident."
        )


def _diagnose_starting_levels(inspections: Inspections) -> Iterator[str]:
    """Warn of units that start at 0 only because they lack a reading, while the others start far from it."""
    read = inspections.read_at_start
    if read.all() or not read.any():
        return
    usual = float(np.median(inspections.first_level[read]))
    if abs(usual) > inspections.increments.size.mean():
        names = some_of(np.array(inspections.units, object)[~read])
        problem = f"These units have no reading at time 0, so they start at 0, while the others start near {usual:.6g}"
        yield f"{problem}: {names}. If that is wrong, add their starting levels as readings at time 0."


def _diagnose_lives(inspections: Inspections, lives: Floats, ending: str) -> Iterator[str]:
    """Warn of quantiles of life that are not finite. The first row is a new unit's, and `ending` explains any NaN."""
    names = np.array(["a new unit", *(f"unit {name}" for name in inspections.units)], object)
    if (never := np.isinf(lives).any(axis=1)).any():
        problem = "The fitted wear slows so much that it may never reach the threshold, so some quantiles are inf for"
        yield f"{problem}: {some_of(names[never])}. That is far beyond the data: check that the form makes sense there."
    if (unknown := np.isnan(lives).any(axis=1)).any():
        problem = f"At the estimates, {ending}. Lives beyond that are unknown, so some quantiles are NaN for"
        yield f"{problem}: {some_of(names[unknown])}. Use a form that stays valid, such as b * exp(g * t) for the rate."
