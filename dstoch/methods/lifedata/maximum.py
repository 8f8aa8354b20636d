"""A maximum of the likelihood, and the reasons why there may be none."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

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
from dstoch.methods.lifedata.weibull import rough_weibull

_FLAT = 1e-6  # a smaller curvature is no maximum: the parameter would be uncertain by a factor of e^1000
_SEARCH_BINS = 24  # of ages, in the coarse copy of the data on which many starts are tried
_MIN_WEAR_AGES = 2.5  # wear that explains only the last one or two failures is a singularity of the likelihood
_SHIFT = np.array([False, False, True])  # among the three-parameter Weibull's coordinates
_GRID = np.concatenate([-np.log1p(-np.linspace(0, 0.85, 12)), np.arange(2.25, 8, 0.35), np.arange(8, 20.1, 1.5)])
_FEWER_PARAMETERS = (
    'Use dist = "exponential", or take a shape from experience: dist = "weibull" with parameters = { shape = 2 }.'
)


class NoEstimate(InputError):
    """The data do not determine the parameters. `reason` is a few words, for a table of candidates."""

    def __init__(self, reason: str, problem: str = "") -> None:
        super().__init__(problem or reason)
        self.reason = reason


def no_maximum_error(family: str, reason: str, remedy: str) -> NoEstimate:
    return NoEstimate(f"no maximum: {reason}", f"The {family} likelihood has no maximum: {reason}. {remedy}")


@dataclass(frozen=True)
class LifeMaximum:
    """`surface` leaves out a spike of the likelihood. `others` are points from which to look for further ridges."""

    model: LifeModel
    surface: Objective
    optimum: OptimizeResult
    others: Sequence[Floats] = ()
    profile_minimum: float = -np.inf  # the profile's lowest value between the maximum and the singularity

    def interior(self) -> Bools:
        """Say which coordinates the likelihood is level in: not those on a wall, or at a kink."""
        level: Bools = np.abs(self.optimum.gradient) < 0.01 * np.sqrt(np.abs(np.diag(self.optimum.hessian))) + 1e-4
        return np.asarray(inside(self.model, self.optimum) & level)

    def covariance(self) -> Floats:
        slopes = self.model.slopes(self.optimum.point)
        return np.asarray(inverse_information(self.optimum.hessian, self.interior()) * np.outer(slopes, slopes))


def inside(model: LifeModel, found: OptimizeResult) -> Bools:
    return np.asarray((found.point > model.low) & (found.point < model.high))


def are_maxima(model: LifeModel, found: OptimizeResult, rough: Bools | bool = False) -> Bools:
    """Tell true maxima from the ends of climbs that ran to a wall, or along a ridge that levels off."""
    peaks = found.settled & ~model.on_wall(found.point).any(axis=-1)
    information = restrict_matrices(-found.hessian, inside(model, found) & ~np.asarray(rough))
    curvature = np.linalg.eigvalsh(np.where(peaks[:, None, None], information, 0))
    values = model.values(found.point)
    representable = (np.abs(values) < 1e300) & ((values != 0) | model.closed[0] | ~model.logarithmic)
    return np.asarray(peaks & (curvature[:, 0] > _FLAT + 1e-15 * curvature[:, -1]) & representable.all(axis=-1))


def check_failures(lives: LifeData, confidence: float) -> None:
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
    """Refuse the data on which the best law of a family with a free scale and shape is a single point."""
    lives, name = model.lives, model.family.name
    if model.fixed:
        return
    if not lives.last_alive:
        reason = "every unit had failed at its first inspection, so a shorter life always fits better"
        raise no_maximum_error(name, reason, "Add units that were seen working, or an earlier inspection.")
    if name != "exponential" and lives.last_alive <= lives.first_failure:
        if len(lives.intervals.lower):
            reason = f"every unit may have failed at about the age {lives.first_failure:g}, so nothing fixes the spread"
        else:
            reason = (
                f"every failure is at the age {lives.first_failure:g} and no unit is older, "
                "so a narrower distribution always fits better"
            )
        raise no_maximum_error(name, reason, _FEWER_PARAMETERS)


def divergence_error(model: LifeModel, start: Floats, end: Floats) -> NoEstimate:
    """Name where the best climb was heading."""
    moved = np.where(model.free, end - start, 0)
    far = np.flatnonzero(np.abs(moved) > max(0.3 * np.abs(moved).max(), 1.0))
    limits = [f"{model.family.parameters[i]} goes to {model.axes[i].ends[int(moved[i] > 0)]:g}" for i in far]
    reason = f"it keeps rising as {' and '.join(limits)}" if limits else "many sets of parameters fit equally well"
    remedy = _FEWER_PARAMETERS if model.free.sum() > 1 else "Add failures and suspensions of known age."
    return no_maximum_error(model.family.name, reason.replace("inf", "infinity"), remedy)


def has_closed_form(model: LifeModel) -> bool:
    return model.family.name == "weibull" and model.lives.only_right_censored and not model.fixed


def find_maximum(model: LifeModel, start: Mapping[str, float] | None = None) -> LifeMaximum:
    """A user's `start` is tried beside the automatic ones, so it can only improve the result."""
    given = {name: model.checked_place(name, value, "start") for name, value in (start or {}).items()}
    check_spread(model)
    if model.family.name == "weibull3":
        return shifted_maximum(model, given)
    starts = model.coordinates(_starts(model))
    if given:
        own = starts.copy()
        own[:, [model.family.parameters.index(name) for name in given]] = list(given.values())
        starts = np.concatenate([starts, np.unique(own, axis=0)])
    if model.family.name == "bathtub":
        return _bathtub_maximum(model, starts)
    surface = model.surface()
    found = maximise_batch(surface, starts, tolerance=1e-12)
    peaks = are_maxima(model, found)
    best = int(np.argmax(found.value + 1e-6 * peaks))
    if not peaks[best]:
        raise divergence_error(model, starts[0], found.point[best])
    return LifeMaximum(model, surface, found.pick(best), list(_distinct(found.pick(peaks))[1:]))


def find_higher_maximum(known: LifeMaximum, starts: Floats) -> LifeMaximum | None:
    """Return the regular maximum above the known one to which one of the starts leads, if any does."""
    found = maximise_batch(known.surface, starts, most_steps=40)
    within = (found.point < known.surface.high + known.model.closed[1]).all(axis=1)
    heights = np.where(are_regular(known.model, found) & within, found.value, -np.inf)
    if heights.max() < known.optimum.value + 1e-4:
        return None
    others = [known.optimum.point, *known.others]
    return LifeMaximum(known.model, known.surface, found.pick(heights.argmax()), others, known.profile_minimum)


def are_regular(model: LifeModel, found: OptimizeResult) -> Bools:
    regular = are_maxima(model, found)
    if isinstance(model.family, BathtubFamily) and "wear_shape" not in model.fixed:
        for row in np.flatnonzero(regular):
            shares = model.family.wear_shares(model.theta(found.point[row]), model.lives)
            regular[row] = shares.sum() >= _MIN_WEAR_AGES
    return regular


def _starts(model: LifeModel) -> list[list[float]]:
    lives = model.lives
    if model.family.name == "bathtub":
        return bathtub_starts(lives)
    scale, shape = rough_weibull(lives.rough_failures, lives.running)
    if has_closed_form(model):
        return [[scale, shape]]
    near = min(scale, 3 * lives.last_age)
    return [model.family.like_weibull(*law) for law in ((scale, shape), (near, shape / 3), (lives.last_age, 1.0))]


def _distinct(found: OptimizeResult) -> Floats:
    """Return the points from the highest down, without those that only repeat a higher one."""
    order = np.argsort(-found.value)
    order = order[found.value[order] > -np.inf]
    return found.point[order[np.diff(found.value[order], prepend=np.inf) < -1e-3]]


def _bathtub_maximum(model: LifeModel, starts: Floats) -> LifeMaximum:
    """Climb from every start on a coarse copy of the data, and finish the best few on the data themselves."""
    coarse = maximise_batch(model.surface(model.lives.condensed(_SEARCH_BINS)), starts, most_steps=60, tolerance=1e-6)
    promising = np.vstack([_distinct(coarse.pick(coarse.settled))[:4], _distinct(coarse.pick(~coarse.settled))[:2]])
    found = maximise_batch(model.surface(), promising if len(promising) else starts, most_steps=80)
    regular = found.pick(are_regular(model, found))
    reason = "the data do not show both early failures and wear"
    simpler = 'Use dist = "auto", which tries the simpler distributions.'
    if not len(regular.value):
        raise no_maximum_error("bathtub", reason, f"A spike at the last failure is no estimate. {simpler}")
    best = LifeMaximum(model, model.surface(), regular.pick(regular.value.argmax()), list(_distinct(regular)[1:]))
    while higher := find_higher_maximum(best, model.coordinates(shifted_starts(model.values(best.optimum.point)))):
        best = higher
    if not model.fixed and best.optimum.value < _weibull_loglik(model.lives) - 1e-6:
        remedy = f"It rises as one of the two vanishes, which leaves a Weibull. {simpler}"
        raise no_maximum_error("bathtub", reason, remedy)
    return best


def _weibull_loglik(lives: LifeData) -> float:
    model = LifeModel(LIFE_FAMILIES["weibull"], lives)
    return float(maximise_batch(model.surface(), model.coordinates(_starts(model)), tolerance=1e-12).value.max())


def shifted_maximum(model: LifeModel, given: Mapping[str, float]) -> LifeMaximum:
    surface, high = model.surface(), model.high
    grid = model.low[2:] if "shift" in model.fixed else _grid(model, given)
    starts = _weibull3_starts(model, grid)
    scan = maximise_batch(surface, starts, _SHIFT, tolerance=1e-9, most_steps=60)
    peaks = [peak for i in _hilltops(scan) if (peak := _peak_near(model, scan, i)) is not None]
    if not peaks:
        if "shift" in model.fixed or not are_maxima(model, scan.pick([0]), _SHIFT)[0]:
            raise divergence_error(model, starts[0], scan.point[0])
        reason = f"it keeps rising as the shift nears the first failure, at {model.lives.first_failure:g}"
        remedy = (
            'That is common, and means that the data cannot place a shift. Use dist = "weibull", '
            'or hold the shift at a known value with parameters = { shift = ... }, or use method = "regression".'
        )
        raise no_maximum_error("weibull3", reason, remedy)
    top = max(peaks, key=lambda peak: float(peak.value))
    valley = _valley(model, scan, max(float(peak.point[2]) for peak in peaks))
    lowest = -np.inf
    if valley is not None:
        # An unconverged value is too low. Infinity makes the fit warn that the singularity is not ruled out.
        high, lowest = np.where(_SHIFT, valley.point, high), float(valley.value) if valley.settled else np.inf
    near = np.flatnonzero((scan.value > top.value - 8) & (grid <= high[2]))
    others = [*scan.point[near[even_indices(len(near), 3)]], *(peak.point for peak in peaks if peak is not top)]
    return LifeMaximum(model, surface._replace(high=high), top, others, lowest)


def _grid(model: LifeModel, given: Mapping[str, float]) -> Floats:
    """Add the ages before the first failure, at which the likelihood has kinks."""
    lives = model.lives
    ages = np.unique(np.concatenate([lives.running.times, lives.intervals.lower, lives.entered.times]))
    ages = ages[(ages > 0) & (ages < lives.first_failure)]
    kinks = model.axes[2].coordinate(ages[even_indices(len(ages), 40)]) + 1e-13
    places = np.concatenate([_GRID, kinks, [given.get("shift", 0.0)]])
    return np.unique(places.clip(0, model.high[2]))


def _weibull3_starts(model: LifeModel, grid: Floats) -> Floats:
    lives = model.lives.condensed(_SEARCH_BINS)
    shifts = model.values(np.column_stack([0 * grid, 0 * grid, grid]))[:, 2]
    counts = np.concatenate([lives.failed.counts, lives.intervals.counts])
    laws = []
    for shift in shifts:
        middles = (np.maximum(lives.intervals.lower, shift) + lives.intervals.upper) / 2
        later = lives.running.times > shift
        failed = AgeCounts(np.concatenate([lives.failed.times, middles]) - shift, counts)
        running = AgeCounts(lives.running.times[later] - shift, lives.running.counts[later])
        laws.append([*rough_weibull(failed, running), 0])
    return np.where(_SHIFT, grid[:, None], model.coordinates(laws))


def _hilltops(scan: OptimizeResult) -> list[int]:
    """Return the places on the grid beside which a maximum lies, by the heights or by the slopes."""
    value, slope = scan.value, scan.gradient[:, 2]
    if len(value) == 1:
        return [0]
    higher = (value[:-1] >= value[1:]) & (value[:-1] >= np.concatenate([[-np.inf], value[:-2]]))
    turning = (slope[1:] < 0) & (slope[:-1] > 0) | (slope[:-1] > 0) & (value[1:] < value[:-1])
    higher[0] |= slope[0] < 0
    found = np.flatnonzero((higher | turning) & scan.settled[:-1])
    return list(found[np.argsort(-value[found])][:6])


def _peak_near(model: LifeModel, scan: OptimizeResult, i: int) -> OptimizeResult | None:
    before, after = scan.point[max(i - 1, 0), 2], scan.point[min(i + 1, len(scan.value) - 1), 2]
    local = model.surface()._replace(low=np.where(_SHIFT, before, model.low), high=np.where(_SHIFT, after, model.high))
    found = maximise_batch(local, scan.point[[i]], rough=_SHIFT, tolerance=1e-12)
    place = found.point[0, 2]
    if not are_maxima(model, found, _SHIFT)[0] or (before < after and (place == after or place == before > 0)):
        return None
    # A profile that only levels off towards the first failure has no maximum.
    falls = len(scan.value) == 1 or (scan.value[scan.point[:, 2] > place] < found.value[0] - 1e-7).any()
    return found.pick(0) if falls else None


def _valley(model: LifeModel, scan: OptimizeResult, last_peak: float) -> OptimizeResult | None:
    """Return the lowest point between the last maximum and the spike, if there is a spike."""
    beyond = scan.pick(scan.point[:, 2] > last_peak)
    exact_first = model.lives.first_failure in model.lives.failed.times[:1]
    if not exact_first or not len(beyond.value) or (lowest := int(beyond.value.argmin())) == len(beyond.value) - 1:
        return None
    ends = beyond.point[lowest - 1 if lowest else 0], beyond.point[lowest + 1]
    closer = maximise_batch(model.surface(), np.linspace(*ends, 9), _SHIFT, tolerance=1e-8)
    return closer.pick(closer.value.argmin())
