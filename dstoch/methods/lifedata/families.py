"""The life distributions, for many sets of parameters at once and with derivatives.

Their readable twins are in `core.distributions`. Scales and shapes arrive as logarithms, each a column.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import scipy

from dstoch.core.arrays import Floats
from dstoch.fitting.autodiff import Jet
from dstoch.fitting.transforms import AnalyticTransform
from dstoch.methods.lifedata import axes
from dstoch.methods.lifedata.axes import Extent

Inner = Sequence[Jet]


class Family(ABC):
    name: ClassVar[str]
    parameters: ClassVar[tuple[str, ...]]
    times: ClassVar[tuple[str, ...]] = ("scale",)  # the parameters that are in the unit of time

    def axes(self, extent: Extent) -> list[AnalyticTransform]:
        return [axes.scale(extent), axes.shape()]

    @abstractmethod
    def cumulative_hazard(self, inner: Inner, t: Floats) -> Jet: ...

    @abstractmethod
    def log_density(self, inner: Inner, t: Floats) -> Jet: ...

    @abstractmethod
    def quantile(self, inner: Inner, fraction: Floats | float) -> Floats: ...

    @abstractmethod
    def mean(self, inner: Inner) -> Floats: ...

    def like_weibull(self, scale: float, shape: float) -> list[float]:
        """Return parameters of a roughly similar law, as a start."""
        return [scale, shape]


class Line(Family):
    """A law that is a straight line on its probability paper: z = (log t - location) * slope has a fixed law."""

    def location_and_log_slope(self, inner: Inner) -> tuple[Jet, Jet]:
        return inner[0], inner[1]

    def from_line(self, location: float, slope: float) -> list[float]:
        return [np.exp(location), slope]

    def paper(self, t: Floats) -> Floats:
        return np.log(t)

    @abstractmethod
    def standard_quantile(self, fraction: Floats | float) -> Floats: ...

    @abstractmethod
    def standard_hazard(self, z: Jet) -> Jet: ...

    @abstractmethod
    def standard_log_density(self, z: Jet) -> Jet: ...

    def _standardised(self, inner: Inner, x: Floats) -> Jet:
        location, log_slope = self.location_and_log_slope(inner)
        return (x - location) * log_slope.exp()

    def cumulative_hazard(self, inner: Inner, t: Floats) -> Jet:
        return self.standard_hazard(self._standardised(inner, self.paper(t)))

    def log_density(self, inner: Inner, t: Floats) -> Jet:
        x = self.paper(t)
        return self.standard_log_density(self._standardised(inner, x)) + self.location_and_log_slope(inner)[1] - x

    def _paper_quantile(self, inner: Inner, fraction: Floats | float) -> Floats:
        location, log_slope = self.location_and_log_slope(inner)
        return location.value + self.standard_quantile(fraction) * np.exp(-log_slope.value)

    def quantile(self, inner: Inner, fraction: Floats | float) -> Floats:
        return np.exp(self._paper_quantile(inner, fraction))


def _log_gamma(x: Floats) -> Floats:
    # math.lgamma spares a plain Weibull fit the import of scipy.special.
    return np.array([math.lgamma(min(value, 1e300)) for value in x.ravel().tolist()]).reshape(x.shape)


class Weibull(Line):
    name = "weibull"
    parameters: ClassVar[tuple[str, ...]] = ("scale", "shape")

    def standard_quantile(self, fraction: Floats | float) -> Floats:
        return np.asarray(np.log(-np.log1p(-fraction)))

    def standard_hazard(self, z: Jet) -> Jet:
        return z.exp()

    def standard_log_density(self, z: Jet) -> Jet:
        hazard = np.exp(z.value)
        return z.through(z.value - hazard, lambda: (1 - hazard, -hazard))

    def mean(self, inner: Inner) -> Floats:
        location, log_slope = self.location_and_log_slope(inner)
        return np.exp(location.value + _log_gamma(1 + np.exp(-log_slope.value)))


class Exponential(Weibull):
    name = "exponential"
    parameters = times = ("mean",)

    def axes(self, extent: Extent) -> list[AnalyticTransform]:
        return [axes.scale(extent)]

    def location_and_log_slope(self, inner: Inner) -> tuple[Jet, Jet]:
        return inner[0], Jet(np.zeros(1))

    def from_line(self, location: float, slope: float) -> list[float]:
        return [np.exp(location)]

    def like_weibull(self, scale: float, shape: float) -> list[float]:
        return [scale]


class Weibull3(Weibull):
    name = "weibull3"
    parameters = ("scale", "shape", "shift")
    times = ("scale", "shift")

    def axes(self, extent: Extent) -> list[AnalyticTransform]:
        return [*super().axes(extent), axes.shift_before_failures(extent)]

    def parts(self, inner: Inner, t: Floats) -> tuple[Jet, Jet, Floats]:
        """Return the logarithms of the cumulative hazard and of the hazard, and 1 where they count: past the shift."""
        log_scale, log_shape, shift = inner
        age = t - shift
        begun = age.value > 0
        stand_in = Jet(np.where(begun, age.value, np.exp(np.clip(log_scale.value, -200, 200))), age.first, age.second)
        log_age = stand_in.log()
        z = (log_age - log_scale) * log_shape.exp()
        return z, log_shape - log_age, begun.astype(float)

    def cumulative_hazard(self, inner: Inner, t: Floats) -> Jet:
        z, _, begun = self.parts(inner, t)
        return z.exp() * begun

    def log_density(self, inner: Inner, t: Floats) -> Jet:
        z, log_stretch, begun = self.parts(inner, t)
        return self.standard_log_density(z) + log_stretch + np.log(begun)

    def quantile(self, inner: Inner, fraction: Floats | float) -> Floats:
        return inner[2].value + super().quantile(inner, fraction)

    def mean(self, inner: Inner) -> Floats:
        return inner[2].value + super().mean(inner)


class Loglogistic(Line):
    name = "loglogistic"
    parameters = ("scale", "shape")

    def standard_quantile(self, fraction: Floats | float) -> Floats:
        return np.asarray(np.log(fraction) - np.log1p(-fraction))

    def standard_hazard(self, z: Jet) -> Jet:
        hazard = np.logaddexp(0, z.value)
        return z.through(hazard, lambda: (np.exp(z.value - hazard), np.exp(z.value - 2 * hazard)))

    def standard_log_density(self, z: Jet) -> Jet:
        return z + self.standard_hazard(z) * -2.0

    def mean(self, inner: Inner) -> Floats:
        inverse = np.exp(-inner[1].value)
        return np.where(inverse < 1, np.exp(inner[0].value) / np.sinc(inverse), np.inf)


class Lognormal(Line):
    name = "lognormal"
    parameters = ("mu", "sigma")
    times: ClassVar[tuple[str, ...]] = ()

    def axes(self, extent: Extent) -> list[AnalyticTransform]:
        return [axes.log_scale(extent), axes.shape(walls=(-25, 11))]

    def location_and_log_slope(self, inner: Inner) -> tuple[Jet, Jet]:
        return inner[0], -inner[1]

    def from_line(self, location: float, slope: float) -> list[float]:
        return [location, 1 / slope]

    def like_weibull(self, scale: float, shape: float) -> list[float]:
        return [math.log(scale) - 0.4 / shape, 1.3 / shape]

    def standard_quantile(self, fraction: Floats | float) -> Floats:
        return np.asarray(scipy.special.ndtri(fraction))

    def standard_hazard(self, z: Jet) -> Jet:
        def slopes() -> tuple[Floats, Floats]:
            rate = math.sqrt(2 / math.pi) / scipy.special.erfcx(z.value / math.sqrt(2))
            return rate, rate * (rate - z.value)

        return z.through(-scipy.special.log_ndtr(-z.value), slopes)

    def standard_log_density(self, z: Jet) -> Jet:
        return z.through(-0.5 * (z.value**2 + math.log(2 * math.pi)), lambda: (-z.value, -1.0))

    def mean(self, inner: Inner) -> Floats:
        return np.exp(inner[0].value + np.exp(2 * inner[1].value) / 2)


class Normal(Lognormal):
    name = "normal"
    parameters = times = ("mean", "sd")

    def axes(self, extent: Extent) -> list[AnalyticTransform]:
        return [axes.location(extent), axes.spread(extent)]

    def like_weibull(self, scale: float, shape: float) -> list[float]:
        return [scale, scale / shape]

    def paper(self, t: Floats) -> Floats:
        return t

    def log_density(self, inner: Inner, t: Floats) -> Jet:
        return self.standard_log_density(self._standardised(inner, t)) - inner[1]

    def quantile(self, inner: Inner, fraction: Floats | float) -> Floats:
        return self._paper_quantile(inner, fraction)

    def mean(self, inner: Inner) -> Floats:
        return inner[0].value
