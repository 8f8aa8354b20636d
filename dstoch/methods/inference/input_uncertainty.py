"""Summarise how a result varies over draws of its uncertain inputs. In every array, a row is a draw."""

from collections.abc import Sequence

import numpy as np
import scipy

from dstoch.core.arrays import Floats, Ints

MOSTLY_NOISE = 0.5  # the share of Monte Carlo noise in the variance over the draws, above which it dominates
_RESAMPLES = 100
_DRAWS_PER_TERM = 10


def remove_noise(values: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """Shrink the draws towards their mean, to take out the variance that Monte Carlo error added.

    `errors` are the draws' standard errors. Return the shrunk draws, and the noise's share of their variance. No more
    than `MOSTLY_NOISE` is taken out: beyond that, too little is known of the rest, and the draws stay too far apart.
    """
    variance, mean = values.var(axis=0, ddof=1), values.mean(axis=0)
    noise = np.divide((errors**2).mean(axis=0), variance, out=np.zeros_like(variance), where=variance > 0)
    return mean + (values - mean) * np.sqrt(1 - np.minimum(noise, MOSTLY_NOISE)), noise


def uncertainty_band(values: Floats, confidence: float, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return the ends of the draws' central interval, and their bootstrap standard errors."""

    def ends(rows: Floats) -> Floats:
        # With this rule, one more draw would lie below the end with exactly the stated probability.
        return np.asarray(np.quantile(rows, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0, method="weibull"))

    return ends(values), np.std([ends(rng.choice(values, len(values))) for _ in range(_RESAMPLES)], axis=0, ddof=1)


def variance_shares(values: Floats, inputs: Sequence[Floats], rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return each input's share of the variance that the inputs explain one by one, and its standard error.

    The model is a sum of a quadratic in each input's coordinates. Ranks stand for the values, so that a few extreme
    draws do not decide.
    """
    terms = [_regressors(_normal_scores(part), quadratic=True) for part in inputs]
    if _DRAWS_PER_TERM * sum(part.shape[1] for part in terms) > len(values):
        terms = [_regressors(_normal_scores(part), quadratic=False) for part in inputs]
    design, response = np.hstack(terms), _normal_scores(values)
    owners = np.repeat(np.arange(len(terms)), [part.shape[1] for part in terms])

    def explained(rows: Ints) -> Floats:
        centred = design[rows] - design[rows].mean(axis=0)
        effects = centred * np.linalg.lstsq(centred, response[rows] - response[rows].mean())[0]
        variances = np.array([effects[:, owners == i].sum(axis=1).var() for i in range(len(terms))])
        return np.asarray(variances / (variances.sum() or 1))

    resampled = [explained(rng.integers(len(values), size=len(values))) for _ in range(_RESAMPLES)]
    return explained(np.arange(len(values))), np.std(resampled, axis=0, ddof=1)


def _normal_scores(values: Floats) -> Floats:
    """Replace each column's values by the normal quantiles of their ranks."""
    if not values.size:
        return values
    return np.asarray(scipy.special.ndtri((scipy.stats.rankdata(values, axis=0) - 0.5) / len(values)))


def _regressors(scores: Floats, *, quadratic: bool) -> Floats:
    first, second = np.triu_indices(scores.shape[1] if quadratic else 0)
    return np.hstack([scores, scores[:, first] * scores[:, second]])
