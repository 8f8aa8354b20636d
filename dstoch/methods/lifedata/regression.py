"""Rank regression: the straight line through the points of a probability plot, with log time regressed on rank."""

from collections.abc import Callable, Mapping

import numpy as np
import scipy

from dstoch.core.arrays import Floats
from dstoch.methods.lifedata.families import LifeFamily, LocationScaleFamily
from dstoch.methods.lifedata.lives import LifeData
from dstoch.methods.lifedata.maximum import NoEstimate
from dstoch.methods.lifedata.nonparametric import median_ranks

_GAPS = np.concatenate([np.linspace(1, 0.1, 19), np.geomspace(0.08, 1e-9, 40)])  # from shift to first failure


def regress(family: LifeFamily, lives: LifeData, fixed: Mapping[str, float]) -> tuple[list[float], float]:
    """Return the parameters, and the square of the correlation of the points."""
    if not isinstance(family, LocationScaleFamily):
        problem = f'The {family.name} distribution has no probability paper. Use method = "mle".'
        raise NoEstimate("no probability paper", problem)
    location, slope = _fixed_line(family, fixed)
    shifting = family.name == "weibull3" and "shift" not in fixed
    needed = max((location is None) + (slope is None) + shifting, 1)
    if len(lives.failed.times) < needed:
        raise NoEstimate(
            "too few failures",
            f"Rank regression of the {family.name} distribution needs failures at {needed} different ages, and "
            f'there are {len(lives.failed.times)}. Use method = "mle", or a distribution with fewer parameters.',
        )
    times, ranks = median_ranks(lives)
    z = family.standard_quantile(ranks)

    def line(shift: float) -> tuple[float, float, float]:
        """Return the location, the spread, and the share of the variance that the line leaves unexplained."""
        x = family.paper_scale(times - shift)
        x0, z0 = (x.mean(), z.mean()) if location is None else (location, 0.0)
        spread = ((x - x0) * (z - z0)).sum() / ((z - z0) ** 2).sum() if slope is None else 1 / slope
        return x0 - spread * z0, spread, ((x - x0 - spread * (z - z0)) ** 2).mean() / x.var()

    shift = fixed.get("shift", 0.0)
    if shifting:
        shift = _best_shift(lambda gap: line(times[0] * (1 - gap))[2], times[0])
    found, spread, unexplained = line(shift)
    if not spread > 0:
        raise NoEstimate("no rising line", "No rising line through the fixed parameter fits the points. Free it.")
    values = family.from_line(found, 1 / spread)
    return [*values, shift] if family.name == "weibull3" else values, 1 - unexplained


def _fixed_line(family: LocationScaleFamily, fixed: Mapping[str, float]) -> tuple[float | None, float | None]:
    """Return the line's location and slope, where they are not estimated."""
    location, slope = (fixed.get(name) for name in (*family.parameters, "")[:2])
    if family.name in ("normal", "lognormal"):
        return location, None if slope is None else 1 / slope
    return None if location is None else float(np.log(location)), 1.0 if family.name == "exponential" else slope


def _best_shift(unexplained: Callable[[float], float], first_failure: float) -> float:
    """Return the shift that leaves the least variance unexplained, from a scan refined by Brent's method."""
    scan: Floats = np.array([unexplained(gap) for gap in _GAPS])
    best = int(scan.argmin())
    if best == len(_GAPS) - 1:
        problem = 'The points get ever straighter as the shift nears the first failure. Use dist = "weibull".'
        raise NoEstimate("no best shift", problem)
    limits = np.log(_GAPS[[best + 1, max(best - 1, 0)]])
    found = scipy.optimize.minimize_scalar(lambda u: unexplained(np.exp(u)), bounds=limits, options={"xatol": 1e-10})
    if not found.success:
        raise NoEstimate("no best shift", 'The search for the best shift did not converge. Use dist = "weibull".')
    return 0.0 if scan[0] <= found.fun else float(-first_failure * np.expm1(found.x))
