"""Find the highest regular maximum of a family's likelihood."""

from collections.abc import Mapping
from typing import cast

import numpy as np

from dstoch.core.arrays import Bools, Floats
from dstoch.fitting.trust_region import Summits, climb
from dstoch.methods.lifedata.bathtub import Bathtub, along_the_ridge, bathtub_starts
from dstoch.methods.lifedata.families import Exponential, Family, Loglogistic, Lognormal, Normal, Weibull, Weibull3
from dstoch.methods.lifedata.gamma import Gamma
from dstoch.methods.lifedata.likelihood import Model
from dstoch.methods.lifedata.lives import Lives
from dstoch.methods.lifedata.maximum import Maximum, are_peaks, check_spread, no_maximum, runaway
from dstoch.methods.lifedata.shift import shifted_maximum
from dstoch.methods.lifedata.weibull import rough_weibull

FAMILIES: dict[str, Family] = {
    family.name: family() for family in (Exponential, Weibull, Lognormal, Gamma, Loglogistic, Normal, Weibull3, Bathtub)
}

SEARCH_BINS = 24  # of ages, while many starts are tried
_MIN_WEAR_AGES = 2.5  # wear that explains only the last one or two failures is a spike


def has_closed_form(model: Model) -> bool:
    return model.family.name == "weibull" and model.lives.plain and not model.fixed


def find_maximum(model: Model, start: Mapping[str, float] | None = None) -> Maximum:
    """A user's `start` is tried beside the automatic ones, so it can only improve the result."""
    given = {name: model.checked_place(name, value, "start") for name, value in (start or {}).items()}
    check_spread(model)
    if model.family.name == "weibull3":
        return shifted_maximum(model, given)
    starts = model.places(_starts(model))
    if given:
        own = starts.copy()
        own[:, [model.family.parameters.index(name) for name in given]] = list(given.values())
        starts = np.concatenate([starts, np.unique(own, axis=0)])
    if model.family.name == "bathtub":
        return _bathtub_maximum(model, starts)
    surface = model.surface()
    found = _climbs(model, starts, model.lives)
    peaks = are_peaks(model, found)
    best = int(np.argmax(found.value + 1e-6 * peaks))
    if not peaks[best]:
        raise runaway(model, starts[0], found.point[best])
    return Maximum(model, surface, found.pick(best), list(_distinct(found.pick(peaks))[1:]))


def higher_maximum(known: Maximum, starts: Floats) -> Maximum | None:
    """Return the regular maximum above the known one to which one of the starts leads, if any does."""
    derivatives, low, high = known.surface
    found = climb(derivatives, starts, low, high, most_steps=40)
    heights = np.where(
        are_regular(known.model, found) & (found.point < high + known.model.closed[1]).all(axis=1), found.value, -np.inf
    )
    if heights.max() < known.top.value + 1e-4:
        return None
    others = [known.top.point, *known.others]
    return Maximum(known.model, known.surface, found.pick(heights.argmax()), others, known.valley)


def are_regular(model: Model, found: Summits) -> Bools:
    regular = are_peaks(model, found)
    if model.family.name == "bathtub" and "wear_shape" not in model.fixed:
        for row in np.flatnonzero(regular):
            shares = cast(Bathtub, model.family).wear_shares(model.inner(found.point[row]), model.lives)
            regular[row] = shares.sum() >= _MIN_WEAR_AGES
    return regular


def _starts(model: Model) -> list[list[float]]:
    lives = model.lives
    if model.family.name == "bathtub":
        return bathtub_starts(lives)
    scale, shape = rough_weibull(lives.rough_failures, lives.running)
    if has_closed_form(model):
        return [[scale, shape]]
    near = min(scale, 3 * lives.last_age)
    return [model.family.like_weibull(*law) for law in ((scale, shape), (near, shape / 3), (lives.last_age, 1.0))]


def _climbs(model: Model, starts: Floats, lives: Lives, most_steps: int = 200, tolerance: float = 1e-12) -> Summits:
    derivatives, low, high = model.surface(lives)
    return climb(derivatives, starts, low, high, most_steps=most_steps, tolerance=tolerance)


def _distinct(found: Summits) -> Floats:
    """Return the points from the highest down, without those that only repeat a higher one."""
    order = np.argsort(-found.value)
    order = order[found.value[order] > -np.inf]
    return found.point[order[np.diff(found.value[order], prepend=np.inf) < -1e-3]]


def _bathtub_maximum(model: Model, starts: Floats) -> Maximum:
    """Climb from every start on a coarse copy of the data, and finish the best few on the data themselves."""
    rough = _climbs(model, starts, model.lives.condensed(SEARCH_BINS), most_steps=60, tolerance=1e-6)
    promising = np.concatenate([_distinct(rough.pick(rough.settled))[:4], _distinct(rough.pick(~rough.settled))[:2]])
    found = _climbs(model, promising if len(promising) else starts, model.lives, most_steps=80, tolerance=1e-10)
    regular = found.pick(are_regular(model, found))
    reason = "the data do not show both early failures and wear"
    simpler = 'Use dist = "auto", which tries the simpler laws.'
    if not len(regular.value):
        raise no_maximum("bathtub", reason, f"A spike at the last failure is no estimate. {simpler}")
    best = Maximum(model, model.surface(), regular.pick(regular.value.argmax()), list(_distinct(regular)[1:]))
    while higher := higher_maximum(best, model.places(along_the_ridge(model.values(best.top.point)))):
        best = higher
    if not model.fixed and best.top.value < _weibull_loglik(model.lives) - 1e-6:
        raise no_maximum("bathtub", reason, f"It rises as one of the two vanishes, which leaves a Weibull. {simpler}")
    return best


def _weibull_loglik(lives: Lives) -> float:
    model = Model(FAMILIES["weibull"], lives)
    return float(_climbs(model, model.places(_starts(model)), lives).value.max())
