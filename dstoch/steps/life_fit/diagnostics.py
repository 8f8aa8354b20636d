"""What a user should know before trusting a life-data fit."""

from collections.abc import Iterator

import numpy as np

from dstoch.core.wording import format_count
from dstoch.methods.lifedata.likelihood import curves
from dstoch.methods.lifedata.nonparametric import CdfEstimate
from dstoch.methods.lifedata.selection import CLOSE_CRITERION, MAX_NEGATIVE_SHARE
from dstoch.steps.life_fit.analysis import Analysis
from dstoch.steps.life_fit.spec import LifeFitSpec

REJECTED, DOUBTFUL = 0.01, 0.05  # p-values of the chi-square test
_FEW_FAILURES, _FEW_FOR_A_BOOTSTRAP = 5, 15  # for each free parameter


def diagnostics(found: Analysis, observed: CdfEstimate, spec: LifeFitSpec) -> Iterator[str]:
    """Yield the warnings about a fit."""
    yield from _distribution_warnings(found, spec)
    yield from _bounds_warnings(found, spec)
    if not observed.converged:
        yield "Turnbull's estimate did not converge, so it and the probability plot, but not the fit, are approximate."


def _distribution_warnings(found: Analysis, spec: LifeFitSpec) -> Iterator[str]:
    fit, lives = found.fit, found.fit.data
    if fit.test.p_value < REJECTED:
        p_value = format_p_value(fit.test.p_value)
        passing = [other.name for other in found.ranked if other.test.p_value >= REJECTED]
        if spec.dist == "auto" and not passing:
            yield (
                f"None of the distributions fits: the chi-square test rejects even the best, {fit.name} ({p_value}). "
                "The data may mix failure modes or populations. Fit each apart, or use the nonparametric estimate."
            )
        else:
            advice = f"It does not reject: {', '.join(passing)}." if passing else 'Try dist = "auto".'
            yield f"The chi-square test rejects the {fit.name} distribution ({p_value}). {advice}"
    if not fit.test.converged:
        yield "The search behind the chi-square test did not converge. Judge the fit by the probability plot instead."
    if close := [other.name for other in found.ranked[1:] if other.criterion < fit.criterion + CLOSE_CRITERION]:
        advice = "Compare their lives, and if they differ enough to matter, choose by what you know of the part."
        yield f"The data cannot tell {fit.name} from {', '.join(close)}. The bounds assume {fit.name}. {advice}"
    if spec.dist == "auto" and len(found.ranked) == 1 and "weibull" in found.left_out:
        yield (
            f"The {fit.name} distribution is the only one with an estimate, which is no sign that it fits: its spread "
            'is assumed, not seen. If you know the shape from experience, use dist = "weibull" with parameters = '
            "{ shape = 2 }, or whatever it is."
        )
    if lives.failures < _FEW_FAILURES * fit.n_free:
        failures, parameters = format_count(int(lives.failures), "failure"), format_count(fit.n_free, "parameter")
        yield f"With {failures} for {parameters}, the estimates are rough, and their bounds only approximate."
    if fit.negative_share > MAX_NEGATIVE_SHARE:
        problem = f"This normal distribution gives {fit.negative_share:.0%} of the units a negative life."
        yield f"{problem} In a pipeline it is cut off at 0, and so differs from this fit. Prefer another distribution."
    if len(lives.entered.times) and not len(lives.intervals.lower):
        none_left = lives.failed.times[:-1][(lives.at_risk == lives.failed.counts)[:-1]]
        if len(none_left):
            yield (
                f"Every unit on record at the age {none_left[0]:.6g} failed, and the others entered later. So the "
                "Kaplan-Meier estimate and the probability plot stay at 100% from there. The fit uses all the units."
            )
    if (seen := float(curves(fit.model, fit.point, np.array([lives.last_age]))[0, 0])) < 0.3:
        what = "mean life and the B10 life lie" if seen < 0.1 else "mean life lies"
        problem = f"Only {100 * seen:.2g}% of units fail by the highest age in the data, {lives.last_age:.6g}."
        yield f"{problem} The {what} beyond it, where the fit is an extrapolation that depends on the distribution."


def _bounds_warnings(found: Analysis, spec: LifeFitSpec) -> Iterator[str]:
    fit, region = found.fit, found.region
    if region and region.maximum.profile_minimum > region.maximum.optimum.value - region.drop:
        problem = "The likelihood does not rule out a shift up to the first failure, where it grows without limit."
        yield f'{problem} The bounds leave that spike out, so they may be too narrow. Consider dist = "weibull".'
    if found.bounds and not found.bounds.converged:
        advice = 'Compare them with bounds = "bootstrap", or fit a distribution with fewer parameters.'
        yield f"The search for some bounds did not converge, so they may be too narrow. {advice}"
    if found.bounds_method != spec.bounds:
        yield f"The {fit.name} likelihood has no maximum, so the bounds come from the bootstrap."
    if region and not fit.maximum and not fit.loglik > region.maximum.optimum.value - region.drop:
        yield 'The line lies outside the likelihood region, from which the bounds come. Prefer method = "mle".'
    if found.samples is not None:
        if (lost := np.isnan(found.samples).any(axis=1).mean()) > (1 - spec.confidence) / 5:
            yield f"{lost:.0%} of the bootstrap samples have no estimate, so the bounds may be too narrow."
        if len(found.samples) * (1 - spec.confidence) < 19.9:
            yield "Few bootstrap samples lie beyond the bounds, so the bounds are noisy. Use more replications."
        if fit.maximum and fit.data.failures < _FEW_FOR_A_BOOTSTRAP * fit.n_free:
            yield 'With so few failures, bootstrap bounds tend to be too narrow. Prefer bounds = "profile".'


def format_p_value(p_value: float) -> str:
    return "p < 0.0001" if p_value < 1e-4 else f"p = {p_value:.2g}"
