"""The quantities that follow from a fitted distribution: its mean life, its B10 life and its curves."""

from dataclasses import dataclass

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.methods.lifedata.likelihood import LifeModel

CURVES = ("cdf", "pdf", "hazard")
LIFE_MEASURES = ("mean_life", "b10_life")


@dataclass(frozen=True)
class ConfidenceBounds:
    """The bounds of a fit. Each array has the lower bounds in its first row and the upper in its second."""

    parameters: Floats
    lives: Floats
    curves: Floats  # (side, curve, time)
    converged: bool = True  # if not, a search stopped early and some bounds may be too narrow


def life_measures(model: LifeModel, points: Floats) -> Floats:
    """Return the mean life and the B10 life, in a last dimension."""
    theta = model.theta(points)
    return np.concatenate([model.family.mean(theta), model.family.quantile(theta, 0.1)], axis=-1)


def curves(model: LifeModel, points: Floats, times: Floats) -> Floats:
    """Return the distribution function, the density and the hazard, in a first dimension."""
    if model.family.name == "normal" or times.all():
        return _curves(model, points, times)
    values, later = (_curves(model, points, np.where(times > 0, times, tiny)) for tiny in (1e-300, 1e-200))
    # At the age 0 they are their limits: a density that still rises or falls so close to it goes to infinity or 0.
    limits = np.where(values > later * (1 + 1e-9), np.inf, np.where(values < later * (1 - 1e-9), 0, values))
    limits[0] = 0
    return np.where(times > 0, values, limits)


def _curves(model: LifeModel, points: Floats, times: Floats) -> Floats:
    theta = model.theta(points)
    total = model.family.cumulative_hazard(theta, times).value
    log_density = model.family.log_density(theta, times).value
    # Where the cumulative hazard is huge, adding it back to the log density leaves only rounding.
    log_hazard = log_density + total
    if (lost := total > 1e8).any():
        earlier = model.family.cumulative_hazard(theta, times * (1 - 1e-7)).value
        increase = np.where(total > earlier, total - earlier, np.inf)
        log_hazard = np.where(lost, np.log(increase / (1e-7 * times)), log_hazard)
    return np.array([-np.expm1(-total), np.exp(log_density), np.exp(log_hazard)])


def default_times(model: LifeModel, point: Floats) -> Floats:
    """Return 100 even steps to a round age a little beyond the data, or to where nearly all have failed."""
    last = model.lives.last_age
    end = min(1.2 * last, max(last / 4, float(model.family.quantile(model.theta(point), 0.9999)[0])))
    end = max(end, float(model.lives.midpoint_failures.times[-1]))
    power = int(np.floor(np.log10(end))) - 1
    steps = np.arange(1, 101) * np.ceil(end / 10.0**power / 5 - 1e-9) * 5
    return np.asarray(steps * 10.0 ** (power - 2) if power >= 2 else steps / 10.0 ** (2 - power))
