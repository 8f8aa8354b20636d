"""Distributions of lives and other durations.

Each gives its cumulative hazard H = -ln S, where S is the survival function, the inverse of H, and its log density.
Unlike the distribution function, H keeps its relative precision in both tails.

A parameter is a dataclass field. Its metadata holds its `meaning`, for the reference, and its `domain`, as the keywords
`low`, `high` and `exclusive`. A family's `name` and the names of its parameters are part of the store format.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import scipy  # its submodules load when they are first used

from dstoch.core.arrays import Floats

_LN2 = math.log(2)
_LN_SQRT_2PI = math.log(2 * math.pi) / 2


def _parameter(meaning: str, low: float = -math.inf, high: float = math.inf, *, exclusive: bool = False) -> Any:
    """Declare a parameter, with its meaning and its domain. Like `field`, it stands in for a value of any type."""
    return field(metadata={"meaning": meaning, "domain": {"low": low, "high": high, "exclusive": exclusive}})


def _positive(meaning: str) -> Any:
    return _parameter(meaning, 0, exclusive=True)


class Distribution(ABC):
    """A distribution describes a random duration T, such as a life or a repair time."""

    name: ClassVar[str]  # of a family in FAMILIES: the value of the key `dist`, in pipelines and in stores

    @abstractmethod
    def cumulative_hazard(self, t: Floats) -> Floats:
        """Return -ln P(T > t) for t >= 0."""

    @abstractmethod
    def log_density(self, t: Floats) -> Floats:
        """Return ln f(t) for finite t >= 0. It is -inf outside the support, and inf at a pole."""

    def time_at_hazard(self, hazard: Floats) -> Floats:
        """Invert `cumulative_hazard`. At a standard exponential variate, that is a draw from the distribution."""
        # Positive floats are ordered like their 63 bits, so 63 bisections always end on the exact float.
        low, high = np.zeros(hazard.shape, np.int64), np.full(hazard.shape, np.inf).view(np.int64)
        for _ in range(63):
            middle = low + (high - low) // 2
            with np.errstate(over="ignore", divide="ignore"):
                reached = self.cumulative_hazard(middle.view(np.float64)) >= hazard
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return high.view(np.float64)

    def mean_up_to(self, limit: float) -> float:
        """Return the restricted mean E min(T, limit), to about three digits.

        It is finite even where the mean is not. The rule has fixed nodes, and serves only to estimate work.
        """
        hazard = np.geomspace(1e-12, 50, 2000)
        with np.errstate(over="ignore"):
            times = np.clip(self.time_at_hazard(hazard), 0, limit)
        return float(np.trapezoid(times * hazard * np.exp(-hazard), np.log(hazard)))


@dataclass(frozen=True)
class Exponential(Distribution):
    """The exponential distribution has a constant failure rate, 1 / mean: S(t) = exp(-t / mean)."""

    name = "exponential"
    mean: float = _positive("The mean duration, which is 1 / rate.")

    def cumulative_hazard(self, t: Floats) -> Floats:
        return t / self.mean

    def log_density(self, t: Floats) -> Floats:
        return np.asarray(-t / self.mean - np.log(self.mean))

    def time_at_hazard(self, hazard: Floats) -> Floats:
        return hazard * self.mean


@dataclass(frozen=True)
class Weibull(Distribution):
    """The Weibull distribution has a failure rate that is a power of age: S(t) = exp(-(t / scale)^shape)."""

    name = "weibull"
    scale: float = _positive("The characteristic life (eta), by which 63.2% have failed.")
    shape: float = _positive("The shape (beta). The failure rate falls with age below 1, and rises above 1.")

    def cumulative_hazard(self, t: Floats) -> Floats:
        return (t / self.scale) ** self.shape

    def log_density(self, t: Floats) -> Floats:
        x = t / self.scale
        return np.asarray(np.log(self.shape / self.scale) + scipy.special.xlogy(self.shape - 1, x) - x**self.shape)

    def time_at_hazard(self, hazard: Floats) -> Floats:
        return self.scale * hazard ** (1 / self.shape)


@dataclass(frozen=True)
class Weibull3(Weibull):
    """The three-parameter Weibull distribution is a Weibull distribution that starts at the age `shift`."""

    name = "weibull3"
    scale: float = _positive("The characteristic life (eta): 63.2% have failed by the age shift + scale.")
    shift: float = _parameter("The failure-free period, also called the location or threshold.", 0)

    def cumulative_hazard(self, t: Floats) -> Floats:
        return super().cumulative_hazard(np.maximum(t - self.shift, 0))

    def log_density(self, t: Floats) -> Floats:
        return np.where(t < self.shift, -np.inf, super().log_density(np.maximum(t - self.shift, 0)))

    def time_at_hazard(self, hazard: Floats) -> Floats:
        return self.shift + super().time_at_hazard(hazard)


@dataclass(frozen=True)
class Normal(Distribution):
    """The normal distribution is the symmetric bell curve. As a duration it is truncated at 0."""

    name = "normal"
    mean: float = _parameter("The mean, before any truncation at 0.")
    sd: float = _positive("The standard deviation, before any truncation at 0.")

    def cumulative_hazard(self, t: Floats) -> Floats:
        return np.asarray(-scipy.special.log_ndtr((self.mean - t) / self.sd))

    def log_density(self, t: Floats) -> Floats:
        return np.asarray(-0.5 * ((t - self.mean) / self.sd) ** 2 - (np.log(self.sd) + _LN_SQRT_2PI))

    def time_at_hazard(self, hazard: Floats) -> Floats:
        return np.asarray(self.mean - self.sd * scipy.special.ndtri_exp(-hazard))


@dataclass(frozen=True)
class Lognormal(Distribution):
    """The lognormal distribution describes a duration whose logarithm is normal, as repair times often are."""

    name = "lognormal"
    mu: float = _parameter("The mean of the duration's natural logarithm. The median is exp(mu).")
    sigma: float = _positive("The standard deviation of the duration's natural logarithm.")

    def cumulative_hazard(self, t: Floats) -> Floats:
        return Normal(self.mu, self.sigma).cumulative_hazard(np.log(t))

    def log_density(self, t: Floats) -> Floats:
        log_t = np.log(np.where(t > 0, t, 1))
        return np.where(t > 0, Normal(self.mu, self.sigma).log_density(log_t) - log_t, -np.inf)

    def time_at_hazard(self, hazard: Floats) -> Floats:
        return np.exp(Normal(self.mu, self.sigma).time_at_hazard(hazard))


@dataclass(frozen=True)
class GammaDistribution(Distribution):
    """The gamma distribution has the mean shape * scale. For a whole shape, it is a sum of exponential stages."""

    name = "gamma"
    shape: float = _positive("The shape, or number of stages. At 1 the distribution is exponential.")
    scale: float = _positive("The mean duration of one stage, which is 1 / rate.")

    def cumulative_hazard(self, t: Floats) -> Floats:
        below = scipy.special.gammainc(self.shape, t / self.scale)
        above = scipy.special.gammaincc(self.shape, t / self.scale)
        hazard = np.asarray(np.where(below < 0.5, -np.log1p(-np.minimum(below, 0.5)), -np.log(above + (above == 0))))
        if np.any(far := above < 1e-300):
            hazard[far] = self._far_hazard(np.asarray(t)[far])
        return hazard

    def _far_hazard(self, t: Floats) -> Floats:
        """Return H where S underflows, by Legendre's continued fraction for the incomplete gamma function.

        Twenty terms suffice: with S below 1e-300, x lies at least 37 standard deviations above the mean, so term k
        shrinks the error by a factor of about 1000 / k or more.
        """
        x = np.minimum(t / self.scale, 1e300)
        fraction = x
        for k in range(20, 0, -1):
            fraction = x + 2 * k - 1 - self.shape - k * (k - self.shape) / fraction
        hazard = np.log(fraction / x) - GammaDistribution(self.shape, 1).log_density(x)
        return np.where(x < 1e300, hazard, t / self.scale)

    def log_density(self, t: Floats) -> Floats:
        x = t / self.scale
        constant = scipy.special.gammaln(self.shape) + np.log(self.scale)
        return np.asarray(scipy.special.xlogy(self.shape - 1, x) - x - constant)

    def time_at_hazard(self, hazard: Floats) -> Floats:
        # SciPy's inverses report no status. They are right to 1e-13 in probability for shapes up to 1e6, which a test
        # checks, and only to about 1e-6 beyond, where the duration is constant to within 0.1%.
        early = scipy.special.gammaincinv(self.shape, -np.expm1(-hazard))
        late = scipy.special.gammainccinv(self.shape, np.exp(-hazard))
        return np.asarray(self.scale * np.where(hazard < _LN2, early, late))


@dataclass(frozen=True)
class Loglogistic(Distribution):
    """The log-logistic distribution has a long upper tail: S(t) = 1 / (1 + (t / scale)^shape)."""

    name = "loglogistic"
    scale: float = _positive("The median duration.")
    shape: float = _positive("The shape. Above 1, the failure rate rises and then falls; otherwise it only falls.")

    def cumulative_hazard(self, t: Floats) -> Floats:
        return np.log1p((t / self.scale) ** self.shape)

    def log_density(self, t: Floats) -> Floats:
        x = t / self.scale
        hazard = np.logaddexp(0, scipy.special.xlogy(self.shape, x))
        return np.asarray(np.log(self.shape / self.scale) + scipy.special.xlogy(self.shape - 1, x) - 2 * hazard)

    def time_at_hazard(self, hazard: Floats) -> Floats:
        return self.scale * np.expm1(hazard) ** (1 / self.shape)


@dataclass(frozen=True)
class Uniform(Distribution):
    """The uniform distribution makes every duration from `low` to `high` equally likely."""

    name = "uniform"
    low: float = _parameter("The shortest duration.", 0)
    high: float = _positive("The longest duration, which must be above low.")

    def cumulative_hazard(self, t: Floats) -> Floats:
        return -np.log1p(-np.clip((t - self.low) / (self.high - self.low), 0, 1))

    def log_density(self, t: Floats) -> Floats:
        return np.where((t < self.low) | (t > self.high), -np.inf, -np.log(self.high - self.low))

    def time_at_hazard(self, hazard: Floats) -> Floats:
        return self.low - (self.high - self.low) * np.expm1(-hazard)


@dataclass(frozen=True)
class Fixed(Distribution):
    """A fixed duration always has the same value."""

    name = "fixed"
    value: float = _parameter("The duration.", 0)

    def cumulative_hazard(self, t: Floats) -> Floats:
        return np.where(t < self.value, 0, np.inf)

    def log_density(self, t: Floats) -> Floats:
        return np.where(t == self.value, np.inf, -np.inf)

    def time_at_hazard(self, hazard: Floats) -> Floats:
        return np.full(hazard.shape, float(self.value))


@dataclass(frozen=True)
class Bathtub(Distribution):
    """In the bathtub distribution a fraction p of units can fail early, and every unit wears out.

    S = (1 - p + p S_early) S_wear, where S_early is a Weibull and S_wear a three-parameter Weibull survival function.
    """

    name = "bathtub"
    p: float = _parameter("The fraction of units that can fail early.", 0, 1)
    early_scale: float = _positive("The Weibull scale of early failures.")
    early_shape: float = _parameter("The Weibull shape of early failures.", 0.01, 1)
    wear_scale: float = _positive("The Weibull scale of wear-out, counted from wear_shift.")
    wear_shape: float = _parameter("The Weibull shape of wear-out.", 1)
    wear_shift: float = _parameter("The age at which wear-out begins.", 0)

    def cumulative_hazard(self, t: Floats) -> Floats:
        early = Weibull(self.early_scale, self.early_shape).cumulative_hazard(t)
        wear = Weibull3(self.wear_scale, self.wear_shape, self.wear_shift).cumulative_hazard(t)
        return wear + (early if self.p == 1 else -np.log1p(self.p * np.expm1(-early)))

    def log_density(self, t: Floats) -> Floats:
        early = Weibull(self.early_scale, self.early_shape)
        wear = Weibull3(self.wear_scale, self.wear_shape, self.wear_shift)
        wear_hazard = wear.cumulative_hazard(t)
        by_wear = wear.log_density(t) + wear_hazard - self.cumulative_hazard(t)
        if self.p == 0:
            return by_wear
        return np.logaddexp(math.log(self.p) + early.log_density(t) - wear_hazard, by_wear)


@dataclass(frozen=True)
class FromScipy(Distribution):
    """This wraps a frozen continuous distribution of scipy.stats."""

    frozen: Any

    def cumulative_hazard(self, t: Floats) -> Floats:
        return np.asarray(-self.frozen.logsf(t))

    def log_density(self, t: Floats) -> Floats:
        return np.asarray(self.frozen.logpdf(t))

    def time_at_hazard(self, hazard: Floats) -> Floats:
        early, late = self.frozen.ppf(-np.expm1(-hazard)), self.frozen.isf(np.exp(-hazard))
        return np.asarray(np.where(hazard < _LN2, early, late))


@dataclass(frozen=True)
class AboveZero(Distribution):
    """This is the distribution `whole` truncated at 0, which makes a duration of a normal distribution."""

    whole: Distribution

    def cumulative_hazard(self, t: Floats) -> Floats:
        return self.whole.cumulative_hazard(t) - self.whole.cumulative_hazard(np.zeros(()))

    def log_density(self, t: Floats) -> Floats:
        return self.whole.log_density(t) + self.whole.cumulative_hazard(np.zeros(()))

    def time_at_hazard(self, hazard: Floats) -> Floats:
        return np.maximum(self.whole.time_at_hazard(hazard + self.whole.cumulative_hazard(np.zeros(()))), 0)


_NAMED = (Exponential, Weibull, Weibull3, Lognormal, GammaDistribution, Loglogistic, Normal, Uniform, Fixed, Bathtub)
FAMILIES: dict[str, type[Distribution]] = {family.name: family for family in _NAMED}


@dataclass(frozen=True)
class Stretched(Distribution):
    """Another distribution with every duration multiplied by `factor`, as when the unit of time changes."""

    original: Distribution
    factor: float

    def cumulative_hazard(self, t: Floats) -> Floats:
        return self.original.cumulative_hazard(t / self.factor)

    def log_density(self, t: Floats) -> Floats:
        return self.original.log_density(t / self.factor) - math.log(self.factor)

    def time_at_hazard(self, hazard: Floats) -> Floats:
        return self.original.time_at_hazard(hazard) * self.factor


def stretch_distribution(distribution: Distribution, factor: float) -> Distribution:
    """Multiply every duration by a factor."""
    if isinstance(distribution, Exponential):  # it stays exponential, for which the methods have closed forms
        return Exponential(distribution.mean * factor)
    return distribution if factor == 1 else Stretched(distribution, factor)
