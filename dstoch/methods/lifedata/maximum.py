"""A maximum of the likelihood, and the reasons why there may be none."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dstoch.core.arrays import Bools, Floats
from dstoch.core.errors import InputError
from dstoch.core.wording import format_count
from dstoch.fitting.profile import inverse_information
from dstoch.fitting.surface import Surface
from dstoch.fitting.trust_region import Summits, restricted
from dstoch.methods.lifedata.likelihood import Model
from dstoch.methods.lifedata.lives import Lives

_FLAT = 1e-6  # curvature at which a climb has only levelled off: the parameter is then uncertain by a factor of e^1000


class NoEstimate(InputError):
    """The data do not determine the parameters. `reason` is a few words, for a table of candidates."""

    def __init__(self, reason: str, problem: str = "") -> None:
        super().__init__(problem or reason)
        self.reason = reason


def no_maximum(family: str, reason: str, remedy: str) -> NoEstimate:
    return NoEstimate(f"no maximum: {reason}", f"The {family} likelihood has no maximum: {reason}. {remedy}")


@dataclass(frozen=True)
class Maximum:
    """`surface` leaves out a spike of the likelihood. `others` are points from which to look for further ridges."""

    model: Model
    surface: Surface
    top: Summits
    others: Sequence[Floats] = ()
    valley: float = -np.inf  # the profile's lowest value between the maximum and such a spike

    def interior(self) -> Bools:
        """Say which coordinates the likelihood is level in: not those on a wall, or at a kink."""
        level: Bools = np.abs(self.top.gradient) < 0.01 * np.sqrt(np.abs(np.diag(self.top.hessian))) + 1e-4
        return np.asarray(inside(self.model, self.top) & level)

    def covariance(self) -> Floats:
        slopes = self.model.slopes(self.top.point)
        return np.asarray(inverse_information(self.top.hessian, self.interior()) * np.outer(slopes, slopes))


def inside(model: Model, found: Summits) -> Bools:
    return np.asarray((found.point > model.low) & (found.point < model.high))


def are_peaks(model: Model, found: Summits, rough: Bools | bool = False) -> Bools:
    """Tell true maxima from the ends of climbs that ran to a wall, or along a ridge that levels off."""
    peaks = found.settled & ~model.on_wall(found.point).any(axis=-1)
    information = restricted(-found.hessian, inside(model, found) & ~np.asarray(rough))
    curvature = np.linalg.eigvalsh(np.where(peaks[:, None, None], information, 0))
    values = model.values(found.point)
    representable = (np.abs(values) < 1e300) & ((values != 0) | model.closed[0] | ~model.logarithmic)
    return np.asarray(peaks & (curvature[:, 0] > _FLAT + 1e-15 * curvature[:, -1]) & representable.all(axis=-1))


def check_failures(lives: Lives, confidence: float) -> None:
    if lives.failures:
        return
    exposure = sum(sign * (ages.times * ages.counts).sum() for ages, sign in ((lives.running, 1), (lives.entered, -1)))
    least = exposure / -np.log1p(-confidence)
    raise NoEstimate(
        "no failures",
        f"The likelihood has no maximum: there are no failures among the {format_count(int(lives.units), 'unit')}, so "
        "a longer life always fits better. Check the status column. If it is right, all that can be said is a limit: "
        "at "
        f"a constant failure rate, the mean life is above {least:.4g} with {100 * confidence:g}% confidence.",
    )


def check_spread(model: Model) -> None:
    """Refuse the data on which the best law of a family with a free scale and shape is a single point."""
    lives, name = model.lives, model.family.name
    if model.fixed:
        return
    if not lives.last_alive:
        reason = "every unit had failed at its first inspection, so a shorter life always fits better"
        raise no_maximum(name, reason, "Add units that were seen working, or an earlier inspection.")
    if name != "exponential" and lives.last_alive <= lives.first_failure:
        if len(lives.spans.lower):
            reason = f"every unit may have failed at about the age {lives.first_failure:g}, so nothing fixes the spread"
        else:
            reason = (
                f"every failure is at the age {lives.first_failure:g} and no unit is older, "
                "so a narrower law always fits better"
            )
        raise no_maximum(name, reason, FEWER_PARAMETERS)


FEWER_PARAMETERS = (
    'Use dist = "exponential", or take a shape from experience: dist = "weibull" with parameters = { shape = 2 }.'
)


def runaway(model: Model, start: Floats, end: Floats) -> NoEstimate:
    """Name where the best climb was heading."""
    moved = np.where(model.free, end - start, 0)
    far = np.flatnonzero(np.abs(moved) > max(0.3 * np.abs(moved).max(), 1.0))
    limits = [f"{model.family.parameters[i]} goes to {model.axes[i].ends[int(moved[i] > 0)]:g}" for i in far]
    reason = f"it keeps rising as {' and '.join(limits)}" if limits else "many sets of parameters fit equally well"
    remedy = FEWER_PARAMETERS if model.free.sum() > 1 else "Add failures and suspensions of known age."
    return no_maximum(model.family.name, reason.replace("inf", "infinity"), remedy)
