"""Fit one family, or fit them all and rank them: the paper's future work."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.methods.lifedata.families import Line
from dstoch.methods.lifedata.goodness import ChiSquare, chi_square
from dstoch.methods.lifedata.likelihood import Model
from dstoch.methods.lifedata.lives import Lives
from dstoch.methods.lifedata.maximum import Maximum, NoEstimate
from dstoch.methods.lifedata.regression import regress
from dstoch.methods.lifedata.search import FAMILIES, find_maximum

CLOSE = 4.0  # in the criterion: odds of about 7 to 1
MAX_NEGATIVE = 0.01  # share of a normal law's lives

# The paper asks for 15 failures to estimate a shift. That is 5 a parameter, which gives the bathtub's figure.
_MIN_FAILURES = {"weibull3": 15, "bathtub": 30}
_BINS = 600
_CONDENSING_ERROR = 1e-3  # in the log likelihood


@dataclass(frozen=True)
class Fit:
    """`whole` is the data, of which the model may hold a condensed copy. A regression has no `maximum`."""

    model: Model
    whole: Lives
    point: Floats
    maximum: Maximum | None
    r_squared: float = math.nan

    @property
    def name(self) -> str:
        return self.model.family.name

    @cached_property
    def loglik(self) -> float:
        if self.maximum and self.model.lives is self.whole:
            return float(self.maximum.top.value)
        return float(self.model.loglik(self.point[None], self.whole)[0])

    @cached_property
    def test(self) -> ChiSquare:
        return chi_square(self.model, self.point, self.whole)

    @property
    def size(self) -> int:
        return int(self.model.free.sum())

    @property
    def aicc(self) -> float:
        spare = self.whole.units - self.size - 1
        return 2 * (self.size - self.loglik) + (2 * self.size * (self.size + 1) / spare if spare > 0 else math.inf)

    @property
    def bic(self) -> float:
        return self.size * math.log(self.whole.units) - 2 * self.loglik

    @property
    def criterion(self) -> float:
        """BIC with failures as the sample size (Volinsky and Raftery, 2000), but never milder than AIC."""
        return self.size * max(math.log(self.whole.failures), 2) - 2 * self.loglik

    @property
    def negative_share(self) -> float:
        if self.name != "normal":
            return 0.0
        mean, sd = self.model.values(self.point)
        return math.erfc(mean / sd / math.sqrt(2)) / 2


def fit_family(
    name: str, lives: Lives, method: str, fixed: Mapping[str, float], start: Mapping[str, float] | None = None
) -> Fit:
    return _fit(name, lives, lives.condensed(_BINS), method, fixed, start)


def _fit(
    name: str, whole: Lives, lives: Lives, method: str, fixed: Mapping[str, float], start: Mapping[str, float] | None
) -> Fit:
    model = Model(FAMILIES[name], lives, fixed)
    if method == "regression":
        values, r_squared = regress(model.family, whole, fixed)
        return Fit(model, whole, model.places(values), None, r_squared)
    maximum = find_maximum(model, start)
    fit = Fit(model, whole, maximum.top.point, maximum)
    if abs(fit.loglik - maximum.top.value) > _CONDENSING_ERROR:
        return _fit(name, whole, whole, method, fixed, start)
    return fit


def rank_families(whole: Lives, method: str) -> tuple[list[Fit], dict[str, NoEstimate]]:
    """Return the fits from the best down, and why each other family has no place among them."""
    fits, left_out, lives = [], {}, whole.condensed(_BINS)
    for name, family in FAMILIES.items():
        if method == "regression" and not isinstance(family, Line):
            continue
        try:
            if whole.failures < _MIN_FAILURES.get(name, 0):
                raise NoEstimate(f"needs {_MIN_FAILURES[name]} failures")
            fit = _fit(name, whole, lives, method, {}, None)
            if fit.negative_share > MAX_NEGATIVE:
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
