"""The gamma law, whose derivatives by its shape have no closed form."""

import numpy as np
import scipy

from dstoch.core.arrays import Floats
from dstoch.fitting.autodiff import Jet
from dstoch.fitting.transforms import AnalyticTransform
from dstoch.methods.lifedata import axes
from dstoch.methods.lifedata.axes import Extent
from dstoch.methods.lifedata.families import Family, Inner


class Gamma(Family):
    name = "gamma"
    parameters = ("shape", "scale")

    def axes(self, extent: Extent) -> list[AnalyticTransform]:
        return [axes.shape(walls=(-20, 20)), axes.scale(extent)]

    def like_weibull(self, scale: float, shape: float) -> list[float]:
        alike = max(shape, shape**2)
        return [alike, scale / alike]

    def log_density(self, inner: Inner, t: Floats) -> Jet:
        shape, special = inner[0].exp(), scipy.special
        a = shape.value
        log_gamma = shape.through(special.gammaln(a), lambda: (special.digamma(a), special.zeta(2, a)))
        log_t: Floats = np.log(t)
        return shape * (log_t - inner[1]) - (log_t - inner[1]).exp() - log_gamma - log_t

    def cumulative_hazard(self, inner: Inner, t: Floats) -> Jet:
        shape, log_x = inner[0].exp(), np.log(t) - inner[1]
        a, v = np.broadcast_arrays(shape.value, log_x.value)
        hazard = _hazard(a, v)
        if not shape.first and not log_x.first:
            return Jet(hazard)
        step = 2e-3 * np.minimum(a, np.sqrt(a))
        far_below, below, above, far_above = (_hazard(a + i * step, v) - hazard for i in (-2, -1, 1, 2))
        by_a = (8 * (above - below) - (far_above - far_below)) / (12 * step)
        by_aa = (16 * (above + below) - (far_above + far_below)) / (12 * step**2)
        by_v = np.exp(a * v - np.exp(v) - scipy.special.gammaln(shape.value) + hazard)
        by_vv, by_av = by_v * (a - np.exp(v) + by_v), by_v * (v - scipy.special.digamma(shape.value) + by_a)
        da, dv = shape.change(), log_x.change()
        series: Jet = da * (da * (by_aa / 2) + dv * by_av + by_a) + dv * (dv * (by_vv / 2) + by_v)
        return series + hazard

    def quantile(self, inner: Inner, fraction: Floats | float) -> Floats:
        return np.asarray(np.exp(inner[1].value) * scipy.special.gammaincinv(np.exp(inner[0].value), fraction))

    def mean(self, inner: Inner) -> Floats:
        return np.exp(inner[0].value + inner[1].value)


def _hazard(a: Floats, log_x: Floats) -> Floats:
    """Return -ln Q(a, x), also where x or Q underflows."""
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
