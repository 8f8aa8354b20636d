"""The maximum-likelihood estimate of one family, and the reasons why there may be none.

The likelihoods of the three-parameter Weibull and the bathtub have singularities, at which they grow without limit.
Their estimate is the highest regular local maximum. Only a search that has converged yields an estimate.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dstoch.core.arrays import Bools, Floats
from dstoch.core.errors import InputError
from dstoch.core.wording import format_count
from dstoch.fitting.profile import inverse_information
from dstoch.fitting.trust_region import Objective, OptimizeResult, maximise_batch, restrict_matrices
from dstoch.methods.lifedata.families import LIFE_FAMILIES, BathtubFamily, bathtub_starts, shifted_starts
from dstoch.methods.lifedata.likelihood import LifeModel
from dstoch.methods.lifedata.lives import AgeCounts, LifeData
from dstoch.methods.lifedata.nonparametric import even_indices
from dstoch.methods.lifedata.weibull import weibull_start

_FLAT = 1e-6  # a smaller curvature is no maximum: the parameter would be uncertain by a factor of e^1000
_SEARCH_BINS = 24  # of ages, in the coarse copy of the data on which many starts are tried
_MIN_WEAR_AGES = 2.5  # wear that explains only the last one or two failures is a singularity of the likelihood
_SHIFT = np.array([False, False, True])  # among the three-parameter Weibull's coordinates
_GRID = np.concatenate([-np.log1p(-np.linspace(0, 0.85, 12)), np.arange(2.25, 8, 0.35), np.arange(8, 20.1, 1.5)])
_SIMPLER_FIT = 'Use dist = "exponential", or a shape from experience: dist = "weibull" with parameters = { shape = 2 }.'


class NoEstimate(InputError):
    """The data do not determine the parameters. `reason` is a few words, for a table of candidates."""

    def __init__(self, reason: str, problem: str = "") -> None:
        super().__init__(problem or reason)
        self.reason = reason


def no_maximum_error(family: str, reason: str, remedy: str) -> NoEstimate:
    return NoEstimate(f"no maximum: {reason}", f"The {family} likelihood has no maximum: {reason}. {remedy}")


@dataclass(frozen=True)
class LifeMaximum:
    """A maximum of the likelihood, with what the search for its bounds needs.

    The bounds of `objective` exclude any singularity at the first failure. `others` are further points from which to
    trace profiles.
    """

    model: LifeModel
    objective: Objective
    optimum: OptimizeResult
    others: Sequence[Floats] = ()
    profile_minimum: float = -np.inf  # the profile's lowest value between the maximum and the singularity

    def covariance(self) -> Floats:
        """Return the inverse of the observed information, for the parameters that are not at a bound or a kink."""
        optimum, slopes = self.optimum, self.model.slopes(self.optimum.point)
        stationary: Bools = np.abs(optimum.gradient) < 0.01 * np.sqrt(np.abs(np.diag(optimum.hessian))) + 1e-4
        interior = self.model.is_interior(optimum.point) & stationary
        return np.asarray(inverse_information(optimum.hessian, interior) * np.outer(slopes, slopes))


def are_maxima(model: LifeModel, found: OptimizeResult, kinked: Bools | bool = False) -> Bools:
    """Say which searches converged on a true maximum, and did not run to a bound or along a flat direction."""
    maxima = found.converged & ~model.at_search_bound(found.point).any(axis=-1)
    information = restrict_matrices(-found.hessian, model.is_interior(found.point) & ~np.asarray(kinked))
    curvature = np.linalg.eigvalsh(np.where(maxima[:, None, None], information, 0))
    values = model.values(found.point)
    representable = (np.abs(values) < 1e300) & ((values != 0) | model.closed[0] | ~model.logarithmic)
    return np.asarray(maxima & (curvature[:, 0] > _FLAT + 1e-15 * curvature[:, -1]) & representable.all(axis=-1))


def check_failures(lives: LifeData, confidence: float) -> None:
    """Refuse data without failures, and give the lower limit on the mean life that they do support."""
    if lives.failures:
        return
    exposure = sum(sign * (ages.times * ages.counts).sum() for ages, sign in ((lives.running, 1), (lives.entered, -1)))
    least = exposure / -np.log1p(-confidence)
    raise NoEstimate(
        "no failures",
        f"The likelihood has no maximum: there are no failures among the {format_count(int(lives.units), 'unit')}, so "
        "a longer life always fits better. Check the status column. If it is right, all that can be said is a limit: "
        f"at a constant failure rate, the mean life is above {least:.4g} with {100 * confidence:g}% confidence.",
    )


def check_spread(model: LifeModel) -> None:
    """Refuse data that a family with a free scale and shape fits best with all its mass at one age."""
    lives, name = model.lives, model.family.name
    if not lives.last_alive:
        reason = "every unit had failed at its first inspection, so a shorter life always fits better"
        raise no_maximum_error(name, reason, "Add units that were seen working, or an earlier inspection.")
    if name != "exponential" and lives.last_alive <= lives.first_failure:
        age = f"the age {lives.first_failure:g}"
        if len(lives.intervals.lower):
            reason = f"every unit may have failed at about {age}, so nothing fixes the spread"
        else:
            reason = f"every failure is at {age} and no unit is older, so a narrower distribution always fits better"
        raise no_maximum_error(name, reason, _SIMPLER_FIT)


def divergence_error(model: LifeModel, start: Floats, end: Floats) -> NoEstimate:
    """Return the error that names the limits towards which the best search was heading."""
    moved = np.where(model.free, end - start, 0)
    far = np.flatnonzero(np.abs(moved) > max(0.3 * np.abs(moved).max(), 1.0))
    limits = [f"{model.family.parameters[i]} goes to {model.transforms[i].ends[int(moved[i] > 0)]:g}" for i in far]
    reason = f"it keeps rising as {' and '.join(limits)}" if limits else "many sets of parameters fit equally well"
    remedy = _SIMPLER_FIT if model.free.sum() > 1 else "Add failures and suspensions of known age."
    return no_maximum_error(model.family.name, reason.replace("inf", "infinity"), remedy)


def has_closed_form(model: LifeModel) -> bool:
    """Say whether `ShapeProfile` applies, in which the best scale for each shape has a closed form."""
    return model.family.name == "weibull" and model.lives.only_right_censored and not model.fixed


def find_maximum(model: LifeModel, start: Mapping[str, float] | None = None) -> LifeMaximum:
    """Find the highest regular maximum, or raise NoEstimate.

    A user's `start` is tried beside the automatic ones, so it can only improve the result.
    """
    given = {name: model.checked_coordinate(name, value, "start") for name, value in (start or {}).items()}
    if not model.fixed:
        check_spread(model)
    if model.family.name == "weibull3":
        return _weibull3_maximum(model, given)
    starts = model.coordinates(_automatic_starts(model))
    if given:
        own = starts.copy()
        own[:, [model.family.parameters.index(name) for name in given]] = list(given.values())
        starts = np.concatenate([starts, np.unique(own, axis=0)])
    if model.family.name == "bathtub":
        return _bathtub_maximum(model, starts)
    objective = model.objective()
    found = maximise_batch(objective, starts, tolerance=1e-12)
    maxima = are_maxima(model, found)
    best = int(np.argmax(found.value + 1e-6 * maxima))
    if not maxima[best]:
        raise divergence_error(model, starts[0], found.point[best])
    return LifeMaximum(model, objective, found.select(best), list(_distinct(found.select(maxima))[1:]))


def find_higher_maximum(known: LifeMaximum, starts: Floats) -> LifeMaximum | None:
    """Return the regular maximum above the known one to which one of the starts leads, if any does."""
    found = maximise_batch(known.objective, starts, max_steps=40)
    within = (found.point < known.objective.high + known.model.closed[1]).all(axis=1)
    values = np.where(_are_regular(known.model, found) & within, found.value, -np.inf)
    if values.max() < known.optimum.value + 1e-4:
        return None
    return replace(known, optimum=found.select(values.argmax()), others=[known.optimum.point, *known.others])


def _are_regular(model: LifeModel, found: OptimizeResult) -> Bools:
    """Say which searches ended on a maximum that is not a bathtub's singularity at the last failures."""
    regular = are_maxima(model, found)
    if isinstance(model.family, BathtubFamily) and "wear_shape" not in model.fixed:
        for row in np.flatnonzero(regular):
            regular[row] = model.family.wear_shares(model.theta(found.point[row]), model.lives).sum() >= _MIN_WEAR_AGES
    return regular


def _automatic_starts(model: LifeModel) -> list[list[float]]:
    lives = model.lives
    if model.family.name == "bathtub":
        return bathtub_starts(lives)
    scale, shape = weibull_start(lives.midpoint_failures, lives.running)
    if has_closed_form(model):
        return [[scale, shape]]
    near = min(scale, 3 * lives.last_age)
    weibulls = ((scale, shape), (near, shape / 3), (lives.last_age, 1.0))
    return [model.family.start_from_weibull(*weibull) for weibull in weibulls]


def _distinct(found: OptimizeResult) -> Floats:
    """Return the points from the highest down, without those that only repeat a higher one."""
    order = np.argsort(-found.value)
    order = order[found.value[order] > -np.inf]
    return found.point[order[np.diff(found.value[order], prepend=np.inf) < -1e-3]]


def _bathtub_maximum(model: LifeModel, starts: Floats) -> LifeMaximum:
    """Search from every start on a coarse copy of the data, and finish the best few on the data themselves."""
    coarse = maximise_batch(model.objective(model.lives.condensed(_SEARCH_BINS)), starts, max_steps=60, tolerance=1e-6)
    finished, unfinished = coarse.select(coarse.converged), coarse.select(~coarse.converged)
    promising = np.vstack([_distinct(finished)[:4], _distinct(unfinished)[:2]])
    found = maximise_batch(model.objective(), promising if len(promising) else starts, max_steps=80)
    regular = found.select(_are_regular(model, found))
    reason = "the data do not show both early failures and wear"
    simpler = 'Use dist = "auto", which tries the simpler distributions.'
    if not len(regular.value):
        remedy = f"Wear that explains only the last failures is no estimate. {simpler}"
        raise no_maximum_error("bathtub", reason, remedy)
    best = LifeMaximum(model, model.objective(), regular.select(regular.value.argmax()), list(_distinct(regular)[1:]))
    while higher := find_higher_maximum(best, model.coordinates(shifted_starts(model.values(best.optimum.point)))):
        best = higher
    if not model.fixed:
        weibull = LifeModel(LIFE_FAMILIES["weibull"], model.lives)
        rival = maximise_batch(weibull.objective(), weibull.coordinates(_automatic_starts(weibull)), tolerance=1e-12)
        if best.optimum.value < rival.value.max() - 1e-6:  # converged or not, a Weibull attains that value
            remedy = f"It rises as one of the two vanishes, which leaves a Weibull. {simpler}"
            raise no_maximum_error("bathtub", reason, remedy)
    return best


def _weibull3_maximum(model: LifeModel, given: Mapping[str, float]) -> LifeMaximum:
    """Find the three-parameter Weibull's highest local maximum with 0 <= shift < first failure.

    Its likelihood grows without limit as the shift nears an exact first failure, so the whole profile is scanned.
    """
    objective, high = model.objective(), model.high
    grid = model.low[2:] if "shift" in model.fixed else _shift_grid(model, given)
    starts = _weibull3_starts(model, grid)
    scan = maximise_batch(objective, starts, _SHIFT, tolerance=1e-9, max_steps=60)
    maxima = [found for i in _candidate_indices(scan) if (found := _maximum_near(model, scan, i)) is not None]
    if not maxima:
        if "shift" in model.fixed or not are_maxima(model, scan.select([0]), _SHIFT)[0]:
            raise divergence_error(model, starts[0], scan.point[0])
        reason = f"it keeps rising as the shift nears the first failure, at {model.lives.first_failure:g}"
        remedy = 'That is common: the data cannot place a shift. Use dist = "weibull" or method = "regression", or hold'
        raise no_maximum_error("weibull3", reason, remedy + " a known shift with parameters = { shift = ... }.")
    best = max(maxima, key=lambda found: float(found.value))
    minimum = _profile_minimum(model, scan, max(float(found.point[2]) for found in maxima))
    lowest = -np.inf
    if minimum is not None:
        # An unconverged value is too low. Infinity makes the fit warn that the singularity is not ruled out.
        high, lowest = np.where(_SHIFT, minimum.point, high), float(minimum.value) if minimum.converged else np.inf
    near = np.flatnonzero((scan.value > best.value - 8) & (grid <= high[2]))
    others = [*scan.point[near[even_indices(len(near), 3)]], *(found.point for found in maxima if found is not best)]
    return LifeMaximum(model, objective._replace(high=high), best, others, lowest)


def _shift_grid(model: LifeModel, given: Mapping[str, float]) -> Floats:
    """Return the coordinates of the shifts to scan. They include earlier ages, where the likelihood has kinks."""
    lives = model.lives
    ages = np.unique(np.concatenate([lives.running.times, lives.intervals.lower, lives.entered.times]))
    ages = ages[(ages > 0) & (ages < lives.first_failure)]
    kinks = model.transforms[2].coordinate(ages[even_indices(len(ages), 40)]) + 1e-13
    return np.unique(np.concatenate([_GRID, kinks, [given.get("shift", 0.0)]]).clip(0, model.high[2]))


def _weibull3_starts(model: LifeModel, grid: Floats) -> Floats:
    """Return a start for each shift of the grid, from a Weibull fitted to the ages beyond it."""
    lives = model.lives.condensed(_SEARCH_BINS)
    shifts = model.values(np.column_stack([0 * grid, 0 * grid, grid]))[:, 2]
    counts = np.concatenate([lives.failed.counts, lives.intervals.counts])
    starts = []
    for shift in shifts:
        middles = (np.maximum(lives.intervals.lower, shift) + lives.intervals.upper) / 2
        later = lives.running.times > shift
        failed = AgeCounts(np.concatenate([lives.failed.times, middles]) - shift, counts)
        running = AgeCounts(lives.running.times[later] - shift, lives.running.counts[later])
        starts.append([*weibull_start(failed, running), 0])
    return np.where(_SHIFT, grid[:, None], model.coordinates(starts))


def _candidate_indices(scan: OptimizeResult) -> list[int]:
    """Return the indices of the grid beside which a maximum lies, by the values or by the slopes."""
    value, slope = scan.value, scan.gradient[:, 2]
    if len(value) == 1:
        return [0]
    higher = (value[:-1] >= value[1:]) & (value[:-1] >= np.concatenate([[-np.inf], value[:-2]]))
    turning = (slope[1:] < 0) & (slope[:-1] > 0) | (slope[:-1] > 0) & (value[1:] < value[:-1])
    higher[0] |= slope[0] < 0
    found = np.flatnonzero((higher | turning) & scan.converged[:-1])
    return list(found[np.argsort(-value[found])][:6])


def _maximum_near(model: LifeModel, scan: OptimizeResult, i: int) -> OptimizeResult | None:
    """Return the local maximum between the neighbours of one point of the grid, if there is one."""
    before, after = scan.point[max(i - 1, 0), 2], scan.point[min(i + 1, len(scan.value) - 1), 2]
    low, high = np.where(_SHIFT, before, model.low), np.where(_SHIFT, after, model.high)
    local = model.objective()._replace(low=low, high=high)
    found = maximise_batch(local, scan.point[[i]], kinked=_SHIFT, tolerance=1e-12)
    coordinate = found.point[0, 2]
    at_neighbour = before < after and (coordinate == after or coordinate == before > 0)
    if at_neighbour or not are_maxima(model, found, _SHIFT)[0]:
        return None
    # A profile that only levels off towards the first failure has no maximum.
    falls = len(scan.value) == 1 or (scan.value[scan.point[:, 2] > coordinate] < found.value[0] - 1e-7).any()
    return found.select(0) if falls else None


def _profile_minimum(model: LifeModel, scan: OptimizeResult, last_maximum: float) -> OptimizeResult | None:
    """Return the profile's lowest point between the last maximum and the singularity, if there is a singularity."""
    beyond = scan.select(scan.point[:, 2] > last_maximum)
    exact_first = model.lives.first_failure in model.lives.failed.times[:1]
    if not exact_first or not len(beyond.value) or (lowest := int(beyond.value.argmin())) == len(beyond.value) - 1:
        return None
    ends = beyond.point[lowest - 1 if lowest else 0], beyond.point[lowest + 1]
    closer = maximise_batch(model.objective(), np.linspace(*ends, 9), _SHIFT, tolerance=1e-8)
    return closer.select(closer.value.argmin())
