"""Nonparametric estimates of the distribution function, and the points of a probability plot."""

from typing import NamedTuple

import numpy as np
import scipy

from dstoch.core.arrays import Floats
from dstoch.methods.lifedata.lives import LifeData

_MAX_RANKS = 2_000_000
_MAX_EM_STEPS, _MAX_QUASI_NEWTON_STEPS = 200, 2000


class CdfEstimate(NamedTuple):
    """A step function that rises to `cdf` somewhere in (start, time], or at `time` if the two are equal."""

    start: Floats
    time: Floats
    cdf: Floats
    variance: Floats | None = None  # of ln S, by Greenwood's formula
    converged: bool = True  # if not, the search for Turnbull's estimate stopped early


def estimate_cdf(lives: LifeData, max_points: int) -> CdfEstimate:
    """Return the Kaplan-Meier estimate, or with intervals Turnbull's, at no more than `max_points` of its steps."""
    if not len(lives.intervals.lower):
        return product_limit(lives, max_points)
    start, time, cdf, _, converged = turnbull(lives)
    shown = even_indices(len(time), max_points)
    return CdfEstimate(start[shown], time[shown], cdf[shown], converged=converged)


def product_limit(lives: LifeData, max_points: int) -> CdfEstimate:
    """Return the estimate of Kaplan and Meier (1958), with late entry."""
    (times, counts), risk = lives.midpoint_failures, lives.at_risk
    left, shown = risk - counts, even_indices(len(times), max_points)
    runs = np.concatenate([[0], shown[:-1] + 1])
    with np.errstate(divide="ignore"):
        terms = left / risk  # reused, since a new array costs more than the arithmetic
        survival = np.multiply.reduceat(terms, runs)
        variance = np.add.reduceat(np.divide(counts, np.multiply(risk, left, out=terms), out=terms), runs)
    return CdfEstimate(times[shown], times[shown], 1 - survival.cumprod(), variance.cumsum())


def turnbull(lives: LifeData) -> CdfEstimate:
    """Return the estimate of Turnbull (1976), with Frydman's (1994) intervals for late entry.

    In the hazards of the intervals the log likelihood is concave, with or without truncation.
    """
    failed, running, intervals, entered = lives.failed, lives.running, lives.intervals, lives.entered
    lower = np.concatenate([np.nextafter(failed.times, 0), intervals.lower])
    upper, counts = np.concatenate([failed.times, intervals.upper]), np.concatenate([failed.counts, intervals.counts])
    opening, closing = np.concatenate([lower, running.times]), np.concatenate([upper, entered.times])
    ages = np.unique(np.concatenate([opening, closing]))
    innermost = np.isin(ages[:-1], opening) & np.isin(ages[1:], closing)
    start, time = ages[:-1][innermost], ages[1:][innermost]
    first, last = time.searchsorted(lower, "right"), time.searchsorted(upper, "right")

    def beyond(places: np.typing.NDArray[np.intp], weights: Floats) -> Floats:
        return np.bincount(places, weights, len(time) + 1)[:0:-1].cumsum()[::-1]

    survivors = beyond(first, counts) + beyond(time.searchsorted(running.times, "right"), running.counts)
    survivors -= beyond(time.searchsorted(entered.times, "right"), entered.counts)
    # Where no unit is known to survive, all that may have failed there did.
    certain = (survivors < 0.5) & (beyond(last, counts) - beyond(first, counts) > 0.5)
    passed = np.concatenate([[0], certain.cumsum()])
    unsure = passed[last] == passed[first]
    first, last, counts, survivors = first[unsure], last[unsure], counts[unsure], np.maximum(survivors, 0.5)

    def loglik_and_gain(hazards: Floats) -> tuple[float, Floats]:
        total = np.concatenate([[0], hazards.cumsum()])
        within = np.clip(total[last] - total[first], 1e-300, 700)
        odds = counts / np.expm1(np.maximum(within, 1e-14))
        loglik = (counts * np.log(-np.expm1(-within))).sum() - (survivors * hazards).sum()
        return float(loglik), np.maximum(beyond(last, odds) - beyond(first, odds), 0)

    hazards = np.full(len(time), 1 / len(time))
    for _ in range(_MAX_EM_STEPS):  # self-consistency (EM) steps come close, and set the scales for L-BFGS-B
        hazards = np.log1p(np.expm1(hazards) * loglik_and_gain(hazards)[1] / survivors)
    scales = np.sqrt((hazards + 0.1 / survivors) / survivors)

    def cost(x: Floats) -> tuple[float, Floats]:
        loglik, gain = loglik_and_gain(x * scales)
        return -loglik, (survivors - gain) * scales

    options = {"ftol": 1e-14, "gtol": 1e-7, "maxiter": _MAX_QUASI_NEWTON_STEPS}
    box = scipy.optimize.Bounds(0, np.inf)
    found = scipy.optimize.minimize(cost, hazards / scales, jac=True, method="L-BFGS-B", bounds=box, options=options)
    # SciPy's status can report failure at the optimum and success short of it. The likelihood is concave, so a small
    # projected gradient proves convergence. Its unit is about one standard error.
    converged = bool((np.abs(np.minimum(found.jac, found.x)) < 0.05).all())
    hazards = np.where(certain, np.inf, found.x * scales)
    rises = hazards * survivors > 1e-6
    start = np.where(np.nextafter(start, np.inf) == time, time, start)
    return CdfEstimate(start[rises], time[rises], -np.expm1(-hazards.cumsum())[rises], converged=converged)


def median_ranks(lives: LifeData, max_points: int = _MAX_RANKS) -> tuple[Floats, Floats]:
    """Return each failure's age, and Bernard's median rank from Johnson's adjusted rank.

    The data must be only right-censored. Beyond `max_points` failures, evenly spaced ones stand for the rest.
    """
    (times, counts), risk = lives.failed, lives.at_risk
    units = float(risk[0] + lives.running.counts[: lives.running.times.searchsorted(times[0])].sum())
    ends = counts.cumsum()
    order = np.linspace(1, ends[-1], int(min(ends[-1], max_points))).round()
    of = ends.searchsorted(order)
    # Each failure takes an equal share of the ranks that are left, among the units at risk and one more.
    new = np.concatenate([[True], of[1:] != of[:-1]])
    shares = risk + 1
    np.subtract(1, np.divide(counts, shares, out=shares), out=shares)
    left = np.concatenate([[1], np.multiply.reduceat(shares, of[new])[:-1].cumprod()])[new.cumsum() - 1]
    ranks = (units + 1) * (1 - left * (1 - (order - ends[of] + counts[of]) / (risk[of] + 1)))
    return times[of], (ranks - 0.3) / (units + 0.4)


def plot_points(lives: LifeData, steps: CdfEstimate, max_points: int) -> tuple[Floats, Floats]:
    """Return ages and probabilities: median ranks for right-censored data, and otherwise from the estimate."""
    if lives.only_right_censored:
        return median_ranks(lives, max_points)
    before = np.concatenate([[0], steps.cdf[:-1]])
    probability = np.where(steps.start == steps.time, (before + steps.cdf) / 2, steps.cdf)
    shown = probability < 1
    return steps.time[shown], probability[shown]


def even_indices(count: int, max_points: int) -> np.typing.NDArray[np.intp]:
    """Return at most `max_points` evenly spaced indices below `count`, with the first and the last."""
    return np.arange(count) if count <= max_points else np.linspace(0, count - 1, max_points).round().astype(np.intp)
