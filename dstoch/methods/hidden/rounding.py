"""The law of a delay as a difference of two rounded times, whose error is triangular."""

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.core.distributions import Distribution

_QUARTERS = np.linspace(0, 1, 5)[:, None]
_SIMPSON, _BOOLE = np.array([1, 0, 4, 0, 1]) / 6, np.array([7, 32, 12, 32, 7]) / 90


def _crowded_to_the_ends(count: int) -> tuple[Floats, Floats]:
    """Return a Gauss-Legendre rule on (0, 1), after a substitution that tames the ends of a quantile function."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (2 + 3 * nodes - nodes**3) / 4, weights * (1 - nodes**2) * 3 / 4


_SHARES, _WEIGHTS = _crowded_to_the_ends(16)


def blurred(law: Distribution, ages: Floats, step: float) -> tuple[Floats, Floats]:
    """Return ln S and ln f of the delay plus an error that is triangular from -step to step."""
    hazard, log_mass, place = (part.reshape(2, -1) for part in _cells(law, np.concatenate([ages - step, ages]), step))
    survival = np.logaddexp(*np.logaddexp(-hazard, log_mass + np.log(place))) - np.log(2)
    density = np.logaddexp(log_mass[0] + np.log(place[0]), log_mass[1] + np.log1p(-place[1])) - np.log(step)
    # Far out in either tail, the differences of hazards have lost their digits.
    if (far := (hazard[1] < 1e-290) | (hazard[1] - hazard[0] < 1e-7 * hazard[0])).any():
        unblurred = law.log_density(ages[far])
        density[far] = np.where(np.isfinite(unblurred), unblurred, density[far])
    return survival, density


def _cells(law: Distribution, starts: Floats, step: float) -> tuple[Floats, Floats, Floats]:
    """Return each cell's final hazard, its log probability, and the mean place of a delay in it, from 0 to 1."""
    times = starts + step * _QUARTERS
    hazards = np.where(times > 0, law.cumulative_hazard(np.maximum(times, 0)), 0)
    first, last = hazards[0], hazards[-1]
    ending = np.where(last > first, -np.expm1(first - last), 0)  # the chance to end in the cell, once it is reached
    later = np.where(ending > 0, 1 + np.expm1(first - hazards) / ending, 0.5)
    place = (_BOOLE[:, None] * later).sum(axis=0)
    # Where the density is not smooth across a cell, as for a delay narrower than it, the quantiles still are.
    if (rough := np.abs((_SIMPSON[:, None] * later).sum(axis=0) - place) > 1e-6).any():
        quantiles = law.time_at_hazard(first[rough] - np.log1p(-_SHARES[:, None] * ending[rough]))
        mean = (_WEIGHTS[:, None] * (quantiles - starts[rough])).sum(axis=0) / step
        place[rough] = np.where(np.isfinite(mean), mean, place[rough])
    return last, np.log(ending) - first, np.clip(place, 1e-12, 1 - 1e-12)
