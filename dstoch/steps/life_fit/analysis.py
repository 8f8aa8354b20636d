"""Choose and fit a life distribution, and compute its confidence bounds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError
from dstoch.fitting.profile import likelihood_drop
from dstoch.methods.lifedata import bounds as life_bounds
from dstoch.methods.lifedata.likelihood import ConfidenceBounds, default_times
from dstoch.methods.lifedata.maximum import LifeMaximum, NoEstimate, check_failures
from dstoch.methods.lifedata.selection import FamilyFit, fit_family, rank_families
from dstoch.steps.life_fit.spec import LifeFitSpec

# Calls a function on the number of each batch of bootstrap samples, here or on a cluster.
MapBatches = Callable[[Callable[[int], Floats], Sequence[int]], Sequence[Floats]]


@dataclass(frozen=True)
class Analysis:
    """A fitted distribution, with its bounds and with the candidates that it was chosen from."""

    fit: FamilyFit
    ranked: Sequence[FamilyFit]  # the best first, which is `fit`
    left_out: dict[str, NoEstimate]
    times: Floats
    bounds_method: str  # as asked for, unless a regression had to fall back on the bootstrap
    covariance: Floats
    bounds: ConfidenceBounds | None = None
    region: life_bounds.LikelihoodRegion | None = None
    samples: Floats | None = None  # a row of estimates for each bootstrap sample


def analyse(spec: LifeFitSpec, map_batches: MapBatches) -> Analysis:
    """Fit the distribution, or rank them all and take the best, and then compute the bounds."""
    lives = spec.reading.lives
    check_failures(lives, spec.confidence)
    if spec.dist == "auto":
        ranked, left_out = rank_families(lives, spec.method)
    else:
        ranked, left_out = [fit_family(spec.dist, lives, spec.method, spec.parameters, spec.start)], {}
    fit, bounds_method, region, samples, bounds = ranked[0], spec.bounds, None, None, None
    maximum = fit.maximum or _likelihood_maximum(fit)
    if bounds_method in ("profile", "joint") and maximum:
        freedom = max(fit.n_free, 1) if bounds_method == "joint" else 1
        region = life_bounds.find_region(maximum, likelihood_drop(spec.confidence, freedom))
        if fit.maximum and region.maximum is not maximum:  # the search for the region found a higher maximum
            fit = replace(fit, point=region.maximum.optimum.point, maximum=region.maximum)
        maximum = region.maximum
    times = default_times(fit.model, fit.point) if spec.times is None else np.array(spec.times)
    if region:
        bounds = life_bounds.region_bounds(region, times)
    elif bounds_method != "none":
        bounds_method, sampler = "bootstrap", life_bounds.BootstrapSampler.of(fit)
        batches = range(-(-spec.replications // sampler.length))
        samples = np.concatenate(map_batches(partial(sampler.batch, spec.seed), batches))[: spec.replications]
        bounds = life_bounds.bootstrap_bounds(fit.model, fit.point, _usable_samples(samples), spec.confidence, times)
    if samples is not None and not fit.maximum:
        covariance = np.atleast_2d(np.cov(_usable_samples(samples).T)) * np.outer(fit.model.free, fit.model.free)
    else:
        covariance = maximum.covariance() if maximum else np.full((len(fit.point),) * 2, np.nan)
    return Analysis(fit, [fit, *ranked[1:]], left_out, times, bounds_method, covariance, bounds, region, samples)


def _likelihood_maximum(regression: FamilyFit) -> LifeMaximum | None:
    """Fit the same distribution by maximum likelihood, which gives a regression its bounds."""
    try:
        return fit_family(regression.name, regression.data, "mle", regression.model.fixed).maximum
    except NoEstimate:
        return None


def _usable_samples(samples: Floats) -> Floats:
    """Return the bootstrap samples that have an estimate, or refuse if fewer than half do."""
    found = samples[np.isfinite(samples).all(axis=1)]
    if 2 * len(found) < len(samples):
        problem = f"only {len(found):,} of {len(samples):,} bootstrap samples have an estimate"
        advice = 'Use bounds = "profile" with method = "mle", a distribution with fewer parameters, or bounds = "none".'
        raise InputError(f"{problem}, so bounds from them would mislead. {advice}", "bounds")
    return found
