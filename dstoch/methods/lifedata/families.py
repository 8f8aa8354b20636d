"""The families of life distributions that can be fitted, for many sets of parameters at once and with derivatives.

Each family names the class in `core.distributions` that it yields, and takes its name and parameters from it. Its
formulas take `theta`: a column for each parameter, with scales and shapes as logarithms. The transforms to the
coordinates of a search are relative to the data, so the unit of time does not show in them.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import fields
from functools import cached_property
from typing import ClassVar

import numpy as np
import scipy

from dstoch.core import distributions
from dstoch.core.arrays import Floats
from dstoch.fitting.autodiff import Dual
from dstoch.fitting.transforms import AnalyticTransform
from dstoch.methods.lifedata.lives import AgeCounts, LifeData
from dstoch.methods.lifedata.nonparametric import product_limit
from dstoch.methods.lifedata.weibull import weibull_start

Theta = Sequence[Dual]

_BOUNDS = (-25.0, 25.0)  # sinh(25) is beyond any logarithm that a profile needs, yet rounding does not take over
_REALS = (-math.inf, math.inf)


def _scale(lives: LifeData) -> AnalyticTransform:
    """Return the transform of a scale parameter: the asinh of its logarithm.

    With few failures, the logarithm of a scale is as uncertain as 1 / shape. The asinh keeps its profile straight.
    """
    centre = math.log(lives.typical_age)
    return AnalyticTransform(lambda u: u.sinh() + centre, lambda x: np.arcsinh(np.log(x) - centre), True, _BOUNDS)


def _shape(low: float = 0, high: float = math.inf, *, bounds: tuple[float, float] = (-14, 25)) -> AnalyticTransform:
    """Return the transform of a pure number above 0, which may equal a limit that is neither 0 nor infinite."""
    closed = (low > 0, high < math.inf)
    limits = (math.log(low) if closed[0] else bounds[0], math.log(high) if closed[1] else bounds[1])
    return AnalyticTransform(lambda u: u, np.log, True, limits, (low, high), closed)


class LifeFamily(ABC):
    """A family of distributions, with the formulas that its likelihood and its life measures need."""

    distribution: ClassVar[type[distributions.Distribution]]
    time_parameters: ClassVar[tuple[str, ...]] = ("scale",)  # the parameters that are in the unit of time

    @property
    def name(self) -> str:
        return self.distribution.name

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        return tuple(field.name for field in fields(self.distribution))  # type: ignore[arg-type]

    def transforms(self, lives: LifeData) -> list[AnalyticTransform]:
        """Return the transform of each parameter, for these data."""
        return [_scale(lives), _shape()]

    @abstractmethod
    def cumulative_hazard(self, theta: Theta, t: Floats) -> Dual: ...

    @abstractmethod
    def log_density(self, theta: Theta, t: Floats) -> Dual: ...

    @abstractmethod
    def quantile(self, theta: Theta, fraction: Floats | float) -> Floats: ...

    @abstractmethod
    def mean(self, theta: Theta) -> Floats: ...

    def start_from_weibull(self, scale: float, shape: float) -> list[float]:
        """Return the parameters of a distribution roughly like this Weibull, as a start."""
        return [scale, shape]


class LocationScaleFamily(LifeFamily):
    """A family whose members are straight lines on its probability paper.

    With x = paper_scale(t), the variable z = (x - location) * slope has a fixed standard distribution.
    """

    def location_and_log_slope(self, theta: Theta) -> tuple[Dual, Dual]:
        return theta[0], theta[1]

    def from_line(self, location: float, slope: float) -> list[float]:
        """Return the parameters of a line on the probability paper."""
        return [np.exp(location), slope]

    def paper_scale(self, t: Floats) -> Floats:
        return np.log(t)

    @abstractmethod
    def standard_quantile(self, fraction: Floats | float) -> Floats: ...

    @abstractmethod
    def standard_hazard(self, z: Dual) -> Dual: ...

    @abstractmethod
    def standard_log_density(self, z: Dual) -> Dual: ...

    def _standardised(self, theta: Theta, x: Floats) -> Dual:
        location, log_slope = self.location_and_log_slope(theta)
        return (x - location) * log_slope.exp()

    def cumulative_hazard(self, theta: Theta, t: Floats) -> Dual:
        return self.standard_hazard(self._standardised(theta, self.paper_scale(t)))

    def log_density(self, theta: Theta, t: Floats) -> Dual:
        x = self.paper_scale(t)
        return self.standard_log_density(self._standardised(theta, x)) + self.location_and_log_slope(theta)[1] - x

    def _paper_quantile(self, theta: Theta, fraction: Floats | float) -> Floats:
        location, log_slope = self.location_and_log_slope(theta)
        return location.value + self.standard_quantile(fraction) * np.exp(-log_slope.value)

    def quantile(self, theta: Theta, fraction: Floats | float) -> Floats:
        return np.exp(self._paper_quantile(theta, fraction))


class WeibullFamily(LocationScaleFamily):
    """The two-parameter Weibull, whose log life has the smallest extreme value distribution."""

    distribution: ClassVar[type[distributions.Distribution]] = distributions.Weibull

    def standard_quantile(self, fraction: Floats | float) -> Floats:
        return np.asarray(np.log(-np.log1p(-fraction)))

    def standard_hazard(self, z: Dual) -> Dual:
        return z.exp()

    def standard_log_density(self, z: Dual) -> Dual:
        hazard = np.exp(z.value)
        return z.chain(z.value - hazard, lambda: (1 - hazard, -hazard))

    def mean(self, theta: Theta) -> Floats:
        location, log_slope = self.location_and_log_slope(theta)
        x = 1 + np.exp(-log_slope.value)
        # math.lgamma spares a plain Weibull fit the import of scipy.special.
        log_gamma: Floats = np.array([math.lgamma(min(value, 1e300)) for value in x.ravel().tolist()])
        return np.exp(location.value + log_gamma.reshape(x.shape))


class ExponentialFamily(WeibullFamily):
    """The exponential, which is a Weibull of shape 1."""

    distribution = distributions.Exponential
    time_parameters = ("mean",)

    def transforms(self, lives: LifeData) -> list[AnalyticTransform]:
        return [_scale(lives)]

    def location_and_log_slope(self, theta: Theta) -> tuple[Dual, Dual]:
        return theta[0], Dual(np.zeros(1))

    def from_line(self, location: float, slope: float) -> list[float]:
        return [np.exp(location)]

    def start_from_weibull(self, scale: float, shape: float) -> list[float]:
        return [scale]


class Weibull3Family(WeibullFamily):
    """The three-parameter Weibull, under which no unit fails before the age `shift`."""

    distribution = distributions.Weibull3
    time_parameters = ("scale", "shift")

    def transforms(self, lives: LifeData) -> list[AnalyticTransform]:
        """Return the transforms. That of the shift is minus the logarithm of its relative gap to the first failure."""
        first = lives.first_failure

        def theta(u: Dual) -> Dual:
            gap = first * np.exp(-u.value)
            return u.chain(-first * np.expm1(-u.value), lambda: (gap, -gap))

        shift = AnalyticTransform(theta, lambda x: -np.log1p(-x / first), False, (0, 20), (0, first), (True, False))
        return [*super().transforms(lives), shift]

    def log_hazard_terms(self, theta: Theta, t: Floats) -> tuple[Dual, Dual, Floats]:
        """Return z = ln H(t), ln(dz/dt), and 1 where t is past the shift. Elsewhere the first two mean nothing."""
        log_scale, log_shape, shift = theta
        age = t - shift
        begun = age.value > 0
        safe_age = Dual(np.where(begun, age.value, np.exp(np.clip(log_scale.value, -200, 200))), age.first, age.second)
        log_age = safe_age.log()
        z = (log_age - log_scale) * log_shape.exp()
        return z, log_shape - log_age, begun.astype(float)

    def cumulative_hazard(self, theta: Theta, t: Floats) -> Dual:
        z, _, begun = self.log_hazard_terms(theta, t)
        return z.exp() * begun

    def log_density(self, theta: Theta, t: Floats) -> Dual:
        z, log_jacobian, begun = self.log_hazard_terms(theta, t)
        return self.standard_log_density(z) + log_jacobian + np.log(begun)

    def quantile(self, theta: Theta, fraction: Floats | float) -> Floats:
        return theta[2].value + super().quantile(theta, fraction)

    def mean(self, theta: Theta) -> Floats:
        return theta[2].value + super().mean(theta)


class LoglogisticFamily(LocationScaleFamily):
    """The log-logistic, whose log life has the logistic distribution."""

    distribution = distributions.Loglogistic

    def standard_quantile(self, fraction: Floats | float) -> Floats:
        return np.asarray(np.log(fraction) - np.log1p(-fraction))

    def standard_hazard(self, z: Dual) -> Dual:
        hazard = np.logaddexp(0, z.value)
        return z.chain(hazard, lambda: (np.exp(z.value - hazard), np.exp(z.value - 2 * hazard)))

    def standard_log_density(self, z: Dual) -> Dual:
        return z + self.standard_hazard(z) * -2.0

    def mean(self, theta: Theta) -> Floats:
        inverse = np.exp(-theta[1].value)
        return np.where(inverse < 1, np.exp(theta[0].value) / np.sinc(inverse), np.inf)


class LognormalFamily(LocationScaleFamily):
    """The lognormal, whose log life is normal."""

    distribution: ClassVar[type[distributions.Distribution]] = distributions.Lognormal
    time_parameters: ClassVar[tuple[str, ...]] = ()

    def transforms(self, lives: LifeData) -> list[AnalyticTransform]:
        centre = math.log(lives.typical_age)  # mu is itself the logarithm of a scale
        mu = AnalyticTransform(lambda u: u.sinh() + centre, lambda x: np.arcsinh(x - centre), False, _BOUNDS, _REALS)
        return [mu, _shape(bounds=(-25, 11))]

    def location_and_log_slope(self, theta: Theta) -> tuple[Dual, Dual]:
        return theta[0], -theta[1]

    def from_line(self, location: float, slope: float) -> list[float]:
        return [location, 1 / slope]

    def start_from_weibull(self, scale: float, shape: float) -> list[float]:
        return [math.log(scale) - 0.4 / shape, 1.3 / shape]

    def standard_quantile(self, fraction: Floats | float) -> Floats:
        return np.asarray(scipy.special.ndtri(fraction))

    def standard_hazard(self, z: Dual) -> Dual:
        def slopes() -> tuple[Floats, Floats]:
            rate = math.sqrt(2 / math.pi) / scipy.special.erfcx(z.value / math.sqrt(2))
            return rate, rate * (rate - z.value)

        return z.chain(-scipy.special.log_ndtr(-z.value), slopes)

    def standard_log_density(self, z: Dual) -> Dual:
        return z.chain(-0.5 * (z.value**2 + math.log(2 * math.pi)), lambda: (-z.value, -1.0))

    def mean(self, theta: Theta) -> Floats:
        return np.exp(theta[0].value + np.exp(2 * theta[1].value) / 2)


class NormalFamily(LognormalFamily):
    """The normal, not truncated at 0. Its probability paper has a linear scale of age."""

    distribution = distributions.Normal
    time_parameters = ("mean", "sd")

    def transforms(self, lives: LifeData) -> list[AnalyticTransform]:
        unit, centre = lives.typical_age, math.log(lives.typical_age)
        mean = AnalyticTransform(lambda u: u.sinh() * unit, lambda x: np.arcsinh(x / unit), False, _BOUNDS, _REALS)
        return [mean, AnalyticTransform(lambda u: u + centre, lambda x: np.log(x) - centre, True, _BOUNDS)]

    def start_from_weibull(self, scale: float, shape: float) -> list[float]:
        return [scale, scale / shape]

    def paper_scale(self, t: Floats) -> Floats:
        return t

    def log_density(self, theta: Theta, t: Floats) -> Dual:
        return self.standard_log_density(self._standardised(theta, t)) - theta[1]

    def quantile(self, theta: Theta, fraction: Floats | float) -> Floats:
        return self._paper_quantile(theta, fraction)

    def mean(self, theta: Theta) -> Floats:
        return theta[0].value


class GammaFamily(LifeFamily):
    """The gamma. The derivatives of its cumulative hazard by the shape come from finite differences."""

    distribution = distributions.GammaDistribution

    def transforms(self, lives: LifeData) -> list[AnalyticTransform]:
        return [_shape(bounds=(-20, 20)), _scale(lives)]

    def start_from_weibull(self, scale: float, shape: float) -> list[float]:
        alike = max(shape, shape**2)
        return [alike, scale / alike]

    def log_density(self, theta: Theta, t: Floats) -> Dual:
        shape, special = theta[0].exp(), scipy.special
        a = shape.value
        log_gamma = shape.chain(special.gammaln(a), lambda: (special.digamma(a), special.zeta(2, a)))
        log_t: Floats = np.log(t)
        return shape * (log_t - theta[1]) - (log_t - theta[1]).exp() - log_gamma - log_t

    def cumulative_hazard(self, theta: Theta, t: Floats) -> Dual:
        shape, log_x = theta[0].exp(), np.log(t) - theta[1]
        a, v = np.broadcast_arrays(shape.value, log_x.value)
        hazard = _minus_log_q(a, v)
        if not shape.first and not log_x.first:
            return Dual(hazard)
        step = 2e-3 * np.minimum(a, np.sqrt(a))
        far_below, below, above, far_above = (_minus_log_q(a + i * step, v) - hazard for i in (-2, -1, 1, 2))
        by_a = (8 * (above - below) - (far_above - far_below)) / (12 * step)
        by_aa = (16 * (above + below) - (far_above + far_below)) / (12 * step**2)
        by_v = np.exp(a * v - np.exp(v) - scipy.special.gammaln(shape.value) + hazard)
        by_vv, by_av = by_v * (a - np.exp(v) + by_v), by_v * (v - scipy.special.digamma(shape.value) + by_a)
        da, dv = shape.deviation(), log_x.deviation()
        series: Dual = da * (da * (by_aa / 2) + dv * by_av + by_a) + dv * (dv * (by_vv / 2) + by_v)
        return series + hazard

    def quantile(self, theta: Theta, fraction: Floats | float) -> Floats:
        return np.asarray(np.exp(theta[1].value) * scipy.special.gammaincinv(np.exp(theta[0].value), fraction))

    def mean(self, theta: Theta) -> Floats:
        return np.exp(theta[0].value + theta[1].value)


def _minus_log_q(a: Floats, log_x: Floats) -> Floats:
    """Return -ln Q(a, x) for the regularised upper incomplete gamma function, also where x or Q underflows."""
    x, special = np.exp(log_x), scipy.special
    below: Floats = special.gammainc(a, x)
    if (tiny := log_x < -600).any():
        below[tiny] = np.exp(a[tiny] * log_x[tiny] - special.gammaln(a[tiny] + 1))
    hazard = -np.log1p(-below)
    if (late := (below > 0.9) & ~tiny).any():
        a, x = a[late], x[late]
        above = special.gammaincc(a, x)
        asymptote = x - a * np.log(x) + special.gammaln(a) + np.log(x - a + 1 + (a - 1) / (x - a + 3))
        hazard[late] = np.where(above > 1e-290, -np.log(above), asymptote)
    return hazard


_EARLY, _WEAR = WeibullFamily(), Weibull3Family()
_EARLY_SHARES = (0.02, 0.07, 0.17, 0.35, 0.6, 0.85)  # of the failures that the starts treat as early

# The tanh-sinh rule on (0, 1), which the steep ends of an integrand do not disturb.
_STEPS = np.arange(-3, 3.01, 1 / 12)
_NODES = 1 / (1 + np.exp(-math.pi * np.sinh(_STEPS)))
_WEIGHTS = math.pi / 12 * np.cosh(_STEPS) * _NODES * _NODES[::-1]


class BathtubFamily(LifeFamily):
    """The bathtub of ParEs, S = (1 - p + p S_early) S_wear: a share p can fail early, and every unit wears out."""

    distribution = distributions.Bathtub
    time_parameters = ("early_scale", "wear_scale", "wear_shift")

    def transforms(self, lives: LifeData) -> list[AnalyticTransform]:
        early = [_shape(high=1, bounds=(-30, 0)), _scale(lives), _shape(high=1, bounds=(math.log(0.01), 0))]
        unit = lives.last_age / 4  # the shift may lie anywhere up to the last age
        shift = AnalyticTransform(lambda u: u * unit, lambda x: x / unit, False, (0, 4), closed=(True, False))
        return [*early, _scale(lives), _shape(1, bounds=(0, 9)), shift]

    def _early(self, theta: Theta, t: Floats) -> tuple[Dual, Dual]:
        """Return the survival of early failure, and t times its density."""
        log_p, log_scale, log_shape = theta[:3]
        z = (np.log(t) - log_scale) * log_shape.exp()
        weak = log_p - z.exp()
        return weak.exp() + (1 - log_p.exp()), (weak + z + log_shape).exp()

    def cumulative_hazard(self, theta: Theta, t: Floats) -> Dual:
        return _WEAR.cumulative_hazard(theta[3:], t) - self._early(theta, t)[0].log()

    def log_density(self, theta: Theta, t: Floats) -> Dual:
        survival, early_density = self._early(theta, t)
        z, log_jacobian, begun = _WEAR.log_hazard_terms(theta[3:], t)
        log_t, suppression = np.log(t), 1e4 * (begun - 1)
        wear_rate = (z + log_jacobian + (log_t + suppression)).exp()
        return (early_density + survival * wear_rate).log() - (z + suppression).exp() - log_t

    def quantile(self, theta: Theta, fraction: Floats | float) -> Floats:
        """Find the log of the age by bisection, and finish with Newton's method so that it is smooth."""
        target = -np.log1p(-fraction)
        high = np.minimum(np.log(_WEAR.quantile(theta[3:], fraction)), 600)
        # At the quantile, one of the two causes has contributed at least half of the cumulative hazard.
        half = -np.expm1(-target / 2)
        low = np.maximum(np.log(np.minimum(_EARLY.quantile(theta[1:3], half), _WEAR.quantile(theta[3:], half))), -600)

        def bisect(low: Floats, high: Floats, steps: int) -> tuple[Floats, Floats, Floats]:
            for _ in range(steps):
                middle = (low + high) / 2
                past = self.cumulative_hazard(theta, np.exp(middle)).value > target
                low, high = np.where(past, low, middle), np.where(past, middle, high)
            return low, middle, high

        low, middle, high = bisect(low, high, 18)
        for _ in range(3):
            hazard = self.cumulative_hazard(theta, np.exp(middle)).value
            slope = np.exp(self.log_density(theta, np.exp(middle)).value + hazard + middle)
            middle = np.fmin(np.fmax(middle - (hazard - target) / slope, low), high)
        # A very steep hazard can defeat Newton's method. 64 bisections in all narrow any bracket to rounding error.
        if (missed := np.abs(self.cumulative_hazard(theta, np.exp(middle)).value - target) > 1e-6 * target).any():
            middle = np.where(missed, bisect(low, high, 46)[1], middle)
        return np.asarray(np.exp(middle))

    def mean(self, theta: Theta) -> Floats:
        """Integrate the survival over log age, in pieces that end at quantiles of either cause of failure."""
        early = [_EARLY.quantile(theta[1:3], fraction) for fraction in (0.6, 1 - 1e-15)]
        wear = [theta[5].value, *(_WEAR.quantile(theta[3:], fraction) for fraction in (0.6, 1 - 1e-15))]
        ends = np.sort(np.clip([*np.minimum(early, wear[-1]), *wear], 1e-250, 1e250), axis=0)
        ends = np.log(np.maximum([0 * ends[0], *ends], 1e-12 * np.clip(np.minimum(early[0], wear[1]), 1e-250, 1e250)))
        widths = np.diff(ends, axis=0)
        log_t = ends[:-1] + widths * _NODES
        areas = np.exp(log_t - self.cumulative_hazard(theta, np.exp(log_t)).value) * widths * _WEIGHTS
        return np.asarray(areas.sum(axis=0).sum(axis=-1, keepdims=True))

    def wear_shares(self, theta: Theta, lives: LifeData) -> Floats:
        """Return the probability that the failures at each distinct age or interval came from wear."""
        lower = np.concatenate([lives.failed.times * (1 - 1e-7), np.maximum(lives.intervals.lower, 1e-300)])
        ends = np.array([lower, np.concatenate([lives.failed.times, lives.intervals.upper])])
        wear, whole = _WEAR.cumulative_hazard(theta[3:], ends).value, self.cumulative_hazard(theta, ends).value
        return np.asarray(np.nan_to_num((wear[1] - wear[0]) / (whole[1] - whole[0])))


_SIMPLE = (ExponentialFamily(), WeibullFamily(), LognormalFamily(), GammaFamily(), LoglogisticFamily(), NormalFamily())
LIFE_FAMILIES: dict[str, LifeFamily] = {family.name: family for family in (*_SIMPLE, Weibull3Family(), BathtubFamily())}


def shifted_starts(values: Floats) -> Floats:
    """Return bathtub parameters with other shifts and much the same wear, as further starts.

    Each failure that the shift passes can add a local maximum.
    """
    scale, shape, shift = values[3:]
    moves = np.maximum(scale * np.array([-1, -0.4, -0.15, -0.05, -0.02, 0.02, 0.05, 0.15, 0.4]), -shift)
    moves = np.unique(moves[moves != 0])
    wear = [scale - moves, np.maximum(shape * (1 - moves / scale), 1.05), shift + moves]
    return np.column_stack([np.tile(values[:3], (len(moves), 1)), *wear])


def bathtub_starts(lives: LifeData) -> list[list[float]]:
    """Return starts that spread over the several local maxima of a bathtub's likelihood.

    Each treats the first failures as early and the rest as wear, at one of several splits and shifts.
    """
    times, counts = lives.midpoint_failures
    failed_by = product_limit(lives, len(times)).cdf
    splits = np.searchsorted(counts.cumsum(), np.multiply(_EARLY_SHARES, counts.sum())).clip(0, max(len(times) - 3, 0))
    starts = []
    for split in np.unique(splits):
        age, fraction = float(times[split]), min(float(failed_by[split]), 0.9)
        early_scale = float(np.exp(np.average(np.log(times[: split + 1]), weights=counts[: split + 1])))
        later = slice(min(split + 1, len(times) - 1), None)
        for shift in (0.0, 0.5 * age, 0.95 * times[later][0]):
            running = lives.running.times > shift
            survivors = AgeCounts(lives.running.times[running] - shift, lives.running.counts[running])
            scale, shape = weibull_start(AgeCounts(times[later] - shift, counts[later]), survivors)
            wear = [scale, min(max(shape, 1.5), 200), shift]
            starts.append([fraction, 1.5 * early_scale, 0.6, *wear])
            if shift != 0.5 * age:
                early_shape = 0.9 if shift else 0.6
                starts.append([1.0, age * (-math.log1p(-fraction)) ** (-1 / early_shape), early_shape, *wear])
    return starts
