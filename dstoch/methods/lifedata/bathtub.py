"""The paper's bathtub, S = (1 - p + p S_early) S_wear, and starts that spread over its several maxima."""

import math

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.fitting.autodiff import Jet
from dstoch.fitting.transforms import AnalyticTransform
from dstoch.methods.lifedata import axes
from dstoch.methods.lifedata.axes import Extent
from dstoch.methods.lifedata.families import Family, Inner, Weibull, Weibull3
from dstoch.methods.lifedata.lives import Ages, Lives
from dstoch.methods.lifedata.nonparametric import product_limit
from dstoch.methods.lifedata.weibull import rough_weibull

_EARLY, _WEAR = Weibull(), Weibull3()
_EARLY_SHARES = (0.02, 0.07, 0.17, 0.35, 0.6, 0.85)  # of the failures, in the starts

# The tanh-sinh rule on (0, 1), which the steep ends of an integrand do not disturb.
_STEPS = np.arange(-3, 3.01, 1 / 12)
_NODES = 1 / (1 + np.exp(-math.pi * np.sinh(_STEPS)))
_WEIGHTS = math.pi / 12 * np.cosh(_STEPS) * _NODES * _NODES[::-1]


class Bathtub(Family):
    name = "bathtub"
    parameters = ("p", "early_scale", "early_shape", "wear_scale", "wear_shape", "wear_shift")
    times = ("early_scale", "wear_scale", "wear_shift")

    def axes(self, extent: Extent) -> list[AnalyticTransform]:
        early = [axes.shape(high=1, walls=(-30, 0)), axes.scale(extent), axes.shape(high=1, walls=(math.log(0.01), 0))]
        return [*early, axes.scale(extent), axes.shape(1, walls=(0, 9)), axes.shift_among_failures(extent)]

    def _early(self, inner: Inner, t: Floats) -> tuple[Jet, Jet]:
        """Return the survival of early failure, and t times its density."""
        log_p, log_scale, log_shape = inner[:3]
        z = (np.log(t) - log_scale) * log_shape.exp()
        weak = log_p - z.exp()
        return weak.exp() + (1 - log_p.exp()), (weak + z + log_shape).exp()

    def cumulative_hazard(self, inner: Inner, t: Floats) -> Jet:
        return _WEAR.cumulative_hazard(inner[3:], t) - self._early(inner, t)[0].log()

    def log_density(self, inner: Inner, t: Floats) -> Jet:
        survival, early_density = self._early(inner, t)
        z, log_stretch, begun = _WEAR.parts(inner[3:], t)
        log_t, never = np.log(t), 1e4 * (begun - 1)
        wear_rate = (z + log_stretch + (log_t + never)).exp()
        return (early_density + survival * wear_rate).log() - (z + never).exp() - log_t

    def quantile(self, inner: Inner, fraction: Floats | float) -> Floats:
        """Find the log of the age by bisection, and finish with Newton's method so that it is smooth."""
        target = -np.log1p(-fraction)
        high = np.minimum(np.log(_WEAR.quantile(inner[3:], fraction)), 600)
        # Of the two causes, one has brought half the hazard by then.
        half = -np.expm1(-target / 2)
        low = np.maximum(np.log(np.minimum(_EARLY.quantile(inner[1:3], half), _WEAR.quantile(inner[3:], half))), -600)
        for _ in range(18):
            middle = (low + high) / 2
            past = self.cumulative_hazard(inner, np.exp(middle)).value > target
            low, high = np.where(past, low, middle), np.where(past, middle, high)
        for _ in range(3):
            hazard = self.cumulative_hazard(inner, np.exp(middle)).value
            slope = np.exp(self.log_density(inner, np.exp(middle)).value + hazard + middle)
            middle = np.fmin(np.fmax(middle - (hazard - target) / slope, low), high)
        return np.asarray(np.exp(middle))

    def mean(self, inner: Inner) -> Floats:
        """Integrate the survival over log age, in pieces that end where either cause changes its pace."""
        early = [_EARLY.quantile(inner[1:3], fraction) for fraction in (0.6, 1 - 1e-15)]
        wear = [inner[5].value, *(_WEAR.quantile(inner[3:], fraction) for fraction in (0.6, 1 - 1e-15))]
        ends = np.sort(np.clip([*np.minimum(early, wear[-1]), *wear], 1e-250, 1e250), axis=0)
        ends = np.log(np.maximum([0 * ends[0], *ends], 1e-12 * np.clip(np.minimum(early[0], wear[1]), 1e-250, 1e250)))
        widths = np.diff(ends, axis=0)
        log_t = ends[:-1] + widths * _NODES
        areas = np.exp(log_t - self.cumulative_hazard(inner, np.exp(log_t)).value) * widths * _WEIGHTS
        return np.asarray(areas.sum(axis=0).sum(axis=-1, keepdims=True))

    def wear_shares(self, inner: Inner, lives: Lives) -> Floats:
        """Return the chance that each cluster of failures came from wear."""
        lower = np.concatenate([lives.failed.times * (1 - 1e-7), np.maximum(lives.spans.lower, 1e-300)])
        ends = np.array([lower, np.concatenate([lives.failed.times, lives.spans.upper])])
        wear, whole = _WEAR.cumulative_hazard(inner[3:], ends).value, self.cumulative_hazard(inner, ends).value
        return np.asarray(np.nan_to_num((wear[1] - wear[0]) / (whole[1] - whole[0])))


def along_the_ridge(values: Floats) -> Floats:
    """Return laws with other shifts and much the same wear. Each failure that a shift passes can add a maximum."""
    scale, shape, shift = values[3:]
    moves = np.maximum(scale * np.array([-1, -0.4, -0.15, -0.05, -0.02, 0.02, 0.05, 0.15, 0.4]), -shift)
    moves = np.unique(moves[moves != 0])
    wear = [scale - moves, np.maximum(shape * (1 - moves / scale), 1.05), shift + moves]
    return np.column_stack([np.tile(values[:3], (len(moves), 1)), *wear])


def bathtub_starts(lives: Lives) -> list[list[float]]:
    """Call the first failures early and the rest wear, at several splits and with several shifts."""
    times, counts = lives.rough_failures
    failed_by = product_limit(lives, len(times)).cdf
    splits = np.searchsorted(counts.cumsum(), np.multiply(_EARLY_SHARES, counts.sum())).clip(0, max(len(times) - 3, 0))
    starts = []
    for split in np.unique(splits):
        age, fraction = float(times[split]), min(float(failed_by[split]), 0.9)
        early_scale = float(np.exp(np.average(np.log(times[: split + 1]), weights=counts[: split + 1])))
        later = slice(min(split + 1, len(times) - 1), None)
        for shift in (0.0, 0.5 * age, 0.95 * times[later][0]):
            running = lives.running.times > shift
            survivors = Ages(lives.running.times[running] - shift, lives.running.counts[running])
            scale, shape = rough_weibull(Ages(times[later] - shift, counts[later]), survivors)
            wear = [scale, min(max(shape, 1.5), 200), shift]
            starts.append([fraction, 1.5 * early_scale, 0.6, *wear])
            if shift != 0.5 * age:
                early_shape = 0.9 if shift else 0.6
                starts.append([1.0, age * (-math.log1p(-fraction)) ** (-1 / early_shape), early_shape, *wear])
    return starts
