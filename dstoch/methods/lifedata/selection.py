"""This module fits one family, by maximum likelihood or by rank regression, or fits them all and ranks them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from dstoch.core.arrays import Floats
from dstoch.methods.lifedata.families import LIFE_FAMILIES, LifeFamily, LocationScaleFamily
from dstoch.methods.lifedata.goodness import ChiSquareTest, chi_square
from dstoch.methods.lifedata.likelihood import LifeModel
from dstoch.methods.lifedata.lives import LifeData
from dstoch.methods.lifedata.maximum import LifeMaximum, NoEstimate, find_maximum
from dstoch.methods.lifedata.nonparametric import median_ranks

Values = Mapping[str, float]  # of parameters, by name

CLOSE_CRITERION = 4.0  # a smaller difference in the criterion, odds of about 7 to 1, cannot tell two fits apart
MAX_NEGATIVE_SHARE = 0.01  # of the lives under a fitted normal distribution

# ParEs asks for 15 failures to estimate a shift. That is 5 a parameter, which gives the bathtub's figure.
_MIN_FAILURES = {"weibull3": 15, "bathtub": 30}
_BINS = 600  # of ages, in the condensed copy of a large data set
_CONDENSING_ERROR = 1e-3  # allowed in the log likelihood
_GAPS = np.concatenate([np.linspace(1, 0.1, 19), np.geomspace(0.08, 1e-9, 40)])  # from shift to first failure


@dataclass(frozen=True)
class FamilyFit:
    """One family fitted to `data`, of which the model may hold a condensed copy. A regression has no `maximum`."""

    model: LifeModel
    data: LifeData
    point: Floats
    maximum: LifeMaximum | None
    r_squared: float = math.nan

    @property
    def name(self) -> str:
        return self.model.family.name

    @cached_property
    def loglik(self) -> float:
        if self.maximum and self.model.lives is self.data:
            return float(self.maximum.optimum.value)
        return float(self.model.loglik(self.point[None], self.data)[0])

    @cached_property
    def test(self) -> ChiSquareTest:
        return chi_square(self.model, self.point, self.data)

    @property
    def n_free(self) -> int:
        return int(self.model.free.sum())

    @property
    def aicc(self) -> float:
        """Akaike's information criterion, corrected for a small number of units."""
        spare = self.data.units - self.n_free - 1
        correction = 2 * self.n_free * (self.n_free + 1) / spare if spare > 0 else math.inf
        return 2 * (self.n_free - self.loglik) + correction

    @property
    def bic(self) -> float:
        return self.n_free * math.log(self.data.units) - 2 * self.loglik

    @property
    def criterion(self) -> float:
        """BIC with failures as the sample size (Volinsky and Raftery, 2000), but never milder than AIC."""
        return self.n_free * max(math.log(self.data.failures), 2) - 2 * self.loglik

    @property
    def negative_share(self) -> float:
        """The probability of a negative life, which only the normal distribution has."""
        if self.name != "normal":
            return 0.0
        mean, sd = self.model.values(self.point)
        return math.erfc(mean / sd / math.sqrt(2)) / 2


def fit_family(
    name: str, data: LifeData, method: str, fixed: Values, start: Values | None = None, lives: LifeData | None = None
) -> FamilyFit:
    """Fit the named family by the method "mle" or "regression", or raise NoEstimate.

    It is fitted to `lives`, a condensed copy of the data, and again to all of them if their log likelihoods differ.
    """
    model = LifeModel(LIFE_FAMILIES[name], lives or data.condensed(_BINS), fixed)
    if method == "regression":
        values, r_squared = regress(model.family, data, fixed)
        return FamilyFit(model, data, model.coordinates(values), None, r_squared)
    maximum = find_maximum(model, start)
    fit = FamilyFit(model, data, maximum.optimum.point, maximum)
    if abs(fit.loglik - maximum.optimum.value) > _CONDENSING_ERROR:
        return fit_family(name, data, method, fixed, start, lives=data)
    return fit


def rank_families(data: LifeData, method: str) -> tuple[list[FamilyFit], dict[str, NoEstimate]]:
    """Return the fits from the best down, and why each other family has no place among them."""
    fits, left_out, lives = [], {}, data.condensed(_BINS)
    for name, family in LIFE_FAMILIES.items():
        if method == "regression" and not isinstance(family, LocationScaleFamily):
            continue
        try:
            if data.failures < _MIN_FAILURES.get(name, 0):
                raise NoEstimate(f"needs {_MIN_FAILURES[name]} failures")
            fit = fit_family(name, data, method, {}, lives=lives)
            if fit.negative_share > MAX_NEGATIVE_SHARE:
                raise NoEstimate(f"{fit.negative_share:.0%} of its lives would be negative")
            if name == "weibull3" and fit.point[2] == 0:
                raise NoEstimate("its best shift is 0, which is the weibull")
            if not np.isfinite(fit.loglik):
                raise NoEstimate("it makes some of the data impossible")
            fits.append(fit)
        except NoEstimate as refusal:
            left_out[name] = refusal
    if not fits:
        raise left_out["exponential"]
    return sorted(fits, key=lambda fit: fit.criterion), left_out


def regress(family: LifeFamily, lives: LifeData, fixed: Values) -> tuple[list[float], float]:
    """Fit a straight line to the points of a probability plot, with log time regressed on rank.

    Return the parameters, and the square of the correlation of the points.
    """
    if not isinstance(family, LocationScaleFamily):
        problem = f'The {family.name} distribution has no probability paper. Use method = "mle".'
        raise NoEstimate("no probability paper", problem)
    location, slope = _fixed_line(family, fixed)
    shifting = family.name == "weibull3" and "shift" not in fixed
    needed = max((location is None) + (slope is None) + shifting, 1)
    if (ages := len(lives.failed.times)) < needed:
        problem = f"Rank regression of the {family.name} distribution needs failures at {needed} different ages"
        remedy = 'Use method = "mle", or a distribution with fewer parameters.'
        raise NoEstimate("too few failures", f"{problem}, and there are {ages}. {remedy}")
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


def _fixed_line(family: LocationScaleFamily, fixed: Values) -> tuple[float | None, float | None]:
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
