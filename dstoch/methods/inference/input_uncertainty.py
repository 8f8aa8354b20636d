"""From a result at many draws of its inputs to a band, and to each input's share in it. A row is a draw."""

from collections.abc import Sequence

import numpy as np
import scipy
from numpy.typing import NDArray

from dstoch.core.arrays import Floats

MOSTLY_NOISE = 0.5  # of the variance over the draws
_RESAMPLES = 100
_DRAWS_A_TERM = 10


def remove_noise(values: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """Shrink the draws towards their mean by the variance that independent runs added. Return its share too.

    Where that is most of the variance, too little is known of the rest, and the draws stay too far apart.
    """
    variance, mean = values.var(axis=0, ddof=1), values.mean(axis=0)
    noise = np.divide((errors**2).mean(axis=0), variance, out=np.zeros_like(variance), where=variance > 0)
    return mean + (values - mean) * np.sqrt(1 - np.minimum(noise, MOSTLY_NOISE)), noise


def uncertainty_band(values: Floats, confidence: float, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return the lower and the upper ends, and their standard errors from the number of draws."""

    def ends(rows: Floats) -> Floats:
        # With this rule, one more draw would lie below the end with just the stated chance.
        return np.asarray(np.quantile(rows, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0, method="weibull"))

    return ends(values), np.std([ends(rng.choice(values, len(values))) for _ in range(_RESAMPLES)], axis=0, ddof=1)


def variance_shares(values: Floats, inputs: Sequence[Floats], rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return each input's share of the variance that the inputs explain one by one, and its standard error.

    The model is a sum of a quadratic in each input's coordinates. Ranks stand for the values, so that a few extreme
    draws do not decide.
    """
    terms = [_terms(_scores(part), quadratic=True) for part in inputs]
    if _DRAWS_A_TERM * sum(part.shape[1] for part in terms) > len(values):
        terms = [_terms(_scores(part), quadratic=False) for part in inputs]
    design, response = np.hstack(terms), _scores(values)
    owners = np.repeat(np.arange(len(terms)), [part.shape[1] for part in terms])

    def explained(rows: NDArray[np.intp]) -> Floats:
        centred = design[rows] - design[rows].mean(axis=0)
        effects = centred * np.linalg.lstsq(centred, response[rows] - response[rows].mean())[0]
        variances = np.array([effects[:, owners == i].sum(axis=1).var() for i in range(len(terms))])
        return np.asarray(variances / (variances.sum() or 1))

    resampled = [explained(rng.integers(len(values), size=len(values))) for _ in range(_RESAMPLES)]
    return explained(np.arange(len(values))), np.std(resampled, axis=0, ddof=1)


def _scores(values: Floats) -> Floats:
    if not values.size:
        return values
    return np.asarray(scipy.special.ndtri((scipy.stats.rankdata(values, axis=0) - 0.5) / len(values)))


def _terms(scores: Floats, *, quadratic: bool) -> Floats:
    first, second = np.triu_indices(scores.shape[1] * quadratic)
    return np.hstack([scores, scores[:, first] * scores[:, second]])
