"""Carry out a life-data fit: choose and fit the law, and bound it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError
from dstoch.fitting.profile import likelihood_drop
from dstoch.methods.lifedata import bootstrap
from dstoch.methods.lifedata.maximum import LifeMaximum, NoEstimate, check_failures
from dstoch.methods.lifedata.measures import ConfidenceBounds, default_times
from dstoch.methods.lifedata.region import LikelihoodRegion, find_region, region_bounds
from dstoch.methods.lifedata.selection import FamilyFit, fit_family, rank_families
from dstoch.steps.life_fit.spec import LifeKeys

# Calls a function on the number of each batch of bootstrap samples, here or on a cluster.
FanOut = Callable[[Callable[[int], Floats], Sequence[int]], Sequence[Floats]]


@dataclass(frozen=True)
class Analysis:
    """`ranked` begins with `fit`. `kind` is that of the bounds, which a regression may have had to change."""

    fit: FamilyFit
    ranked: Sequence[FamilyFit]
    left_out: dict[str, NoEstimate]
    times: Floats
    kind: str
    covariance: Floats
    bounds: ConfidenceBounds | None = None
    region: LikelihoodRegion | None = None
    samples: Floats | None = None


def analyse(keys: LifeKeys, fan_out: FanOut) -> Analysis:
    lives = keys.reading.lives
    check_failures(lives, keys.confidence)
    if keys.dist == "auto":
        ranked, left_out = rank_families(lives, keys.method)
    else:
        ranked, left_out = [fit_family(keys.dist, lives, keys.method, keys.parameters, keys.start)], {}
    fit, kind, region, samples, bounds = ranked[0], keys.bounds, None, None, None
    maximum = fit.maximum or _maximum_beside(fit)
    if kind in ("profile", "joint") and maximum:
        region = find_region(maximum, likelihood_drop(keys.confidence, max(fit.n_free, 1) if kind == "joint" else 1))
        if fit.maximum and region.maximum is not maximum:
            fit = replace(fit, point=region.maximum.optimum.point, maximum=region.maximum)
        maximum = region.maximum
    times = default_times(fit.model, fit.point) if keys.times is None else np.array(keys.times)
    if region:
        bounds = region_bounds(region, times)
    elif kind != "none":
        kind, samples = "bootstrap", _samples(fit, keys, fan_out)
        bounds = bootstrap.bootstrap_bounds(fit.model, fit.point, _with_estimates(samples), keys.confidence, times)
    if samples is not None and not fit.maximum:
        covariance = np.atleast_2d(np.cov(_with_estimates(samples).T)) * np.outer(fit.model.free, fit.model.free)
    else:
        covariance = maximum.covariance() if maximum else np.full((len(fit.point),) * 2, np.nan)
    return Analysis(fit, [fit, *ranked[1:]], left_out, times, kind, covariance, bounds, region, samples)


def _maximum_beside(regression: FamilyFit) -> LifeMaximum | None:
    try:
        return fit_family(regression.name, regression.data, "mle", regression.model.fixed).maximum
    except NoEstimate:
        return None


def _samples(fit: FamilyFit, keys: LifeKeys, fan_out: FanOut) -> Floats:
    sampler = bootstrap.BootstrapSampler.of(fit)
    batches = range(-(-keys.replications // sampler.length))
    return np.concatenate(fan_out(partial(sampler.batch, keys.seed), batches))[: keys.replications]


def _with_estimates(samples: Floats) -> Floats:
    found = samples[np.isfinite(samples).all(axis=1)]
    if 2 * len(found) < len(samples):
        raise InputError(
            f"only {len(found):,} of {len(samples):,} bootstrap samples have an estimate, so bounds from them would "
            'mislead. Use bounds = "profile" with method = "mle", a law with fewer parameters, or bounds = "none".',
            "bounds",
        )
    return found
