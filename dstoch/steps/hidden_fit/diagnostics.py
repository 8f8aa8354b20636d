"""The warnings of a hidden fit: about the net, the search, pruning and single events."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy
import xarray as xr

from dstoch.core.errors import some_of
from dstoch.core.wording import join_words
from dstoch.methods.hidden.event_log import apparent_step
from dstoch.methods.hidden.search import LOGLIK_TOLERANCE, indistinguishable_transitions, uniform_end_unknowns
from dstoch.steps.hidden_fit.estimator import LogFit, NetEstimator

MAX_PRUNING_ERROR = 1e-3  # in the log likelihood
OUTLIER_DROP = 25.0  # how far an outlier's log density is below the median: as rare as 7 standard deviations
TAIL = 0.1  # the share of gaps that count as early, and as late


def diagnostics(estimator: NetEstimator, fits: Sequence[LogFit], result: xr.Dataset) -> Iterator[str]:
    """Yield each warning once, with the units for which it holds."""
    units: dict[str, list[str]] = {}
    for fit in fits:
        for text in (*_check_timing(estimator, fit), *_check_maxima(estimator, fit), *_check_pruning(estimator, fit)):
            units.setdefault(text, []).extend([] if estimator.pooled else [estimator.units[fit.logs[0]]])
    for text, names in units.items():
        yield f"{'Units' if len(names) > 1 else 'Unit'} {some_of(names)}: {text}" if names else text
    yield from _check_events(estimator, fits[0], result)


def _check_timing(estimator: NetEstimator, fit: LogFit) -> Iterator[str]:
    """Warn of delays that do not fit. Causes are told apart by timing, so wrong delays give confident, wrong rates."""
    logs, chances = estimator.problem.logs.part(*fit.logs), np.concatenate([part["gap_chance"] for part in fit.causes])
    gaps, step = logs.gaps(), apparent_step(logs)
    # Rounding can shrink a gap to nothing, stretch nothing to one step, and put twice its share into a tail.
    tails = {"sooner": (chances > 1 - TAIL) & (gaps > 0), "later": (chances < TAIL) & (gaps > 1.5 * step)}
    for word, extreme in tails.items():
        if scipy.special.bdtrc(np.count_nonzero(extreme) - 1, len(gaps), 2 * TAIL) < 1e-3:
            yield (
                f"The delays do not fit the log: too many events come {word} than the net expects (see "
                "gap_probability), so the estimates and causes may be wrong. Check the unit of time and look for "
                "missing or repeated rows, or estimate the delays' parameters too."
            )
    if estimator.problem.net.timing_unknowns and len(logs) > max(math.sqrt(len(gaps)) / 2, 4):
        problem = "The logs are many and short, and the wait after each log's last event is not counted."
        yield f"{problem} If they were cut off at a set time and not at an event, the estimated delays are too short."


def _check_maxima(estimator: NetEstimator, fit: LogFit) -> Iterator[str]:
    """Warn of sources that cannot be told apart, and of searches that did not end at a regular maximum."""
    net = estimator.problem.net
    twins = "; ".join(map(join_words, indistinguishable_transitions(net, fit.estimate)))
    if len(fit.equal_maxima) > 1:
        why = f"{twins} are timed alike, so the log" if twins else "The log"
        yield (
            f"{why} cannot tell the sources apart: {len(fit.equal_maxima)} maxima are equally likely. All are in "
            "equal_estimate, and lower and upper span them. The estimate and the causes are for the one nearest the "
            "start; the sources may as well be the other way round."
        )
    if not fit.maxima:
        return
    if len(fit.equal_maxima) == 1 and (same := indistinguishable_transitions(net, fit.estimate, in_symbols=True)):
        yield (
            f"{'; '.join(map(join_words, same))} are timed alike, and the estimate gives them the same probabilities. "
            "The log cannot tell these sources apart, so a difference between them may be either way round."
        )
    if fit.maxima["flat"]:
        yield (
            "The likelihood is flat along a ridge: the log cannot tell some values of the unknowns apart, and the "
            "estimate is one of many that are equally likely. Go by lower and upper, or hold an unknown in parameters."
        )
    best = fit.maxima["logliks"].max()
    if any(not end["settled"] and end["loglik"] > best + 100 * LOGLIK_TOLERANCE for end in fit.searches):
        yield (
            "A search rose above the estimate and did not converge (see start_estimate). The likelihood may grow "
            "without limit there, as when a delay narrows to a spike. The estimate is the highest regular maximum."
        )
    if fit.searches and fit.searches[0].get("saddle"):
        yield "From the given start the iterations stopped at a saddle, not a maximum. The search went on from it."
    if edges := [net.unknowns[i] for i in uniform_end_unknowns(estimator.region)]:
        yield f"The likelihood jumps with {join_words(edges)}, in a uniform delay, so those bounds are approximate."


def _check_pruning(estimator: NetEstimator, fit: LogFit) -> Iterator[str]:
    error, dropped = (sum(part[key] for part in fit.causes) for key in ("pruning_error", "dropped"))
    if abs(error) > MAX_PRUNING_ERROR or dropped > MAX_PRUNING_ERROR:
        yield "Pruning has changed the answers (see pruning_error and dropped). Lower prune until this warning goes."
    elif math.isnan(error):
        yield "Pruning was not checked with a lower threshold, which needs more than most_proxels. Go by dropped."
    if fit.skipped_points:
        yield (
            f"Some values of the unknowns were passed over, as they need more than {estimator.problem.most_proxels:,} "
            "proxels, so an interval may be too narrow. Give bounds, or raise prune or most_proxels."
        )


def _check_events(estimator: NetEstimator, fit: LogFit, result: xr.Dataset) -> Iterator[str]:
    """Warn of outlying events, and of times that look more coarsely rounded than they were taken to be."""
    net, logs, density = estimator.problem.net, estimator.problem.logs, result["log_density"].values
    if len(odd := np.flatnonzero(density < np.median(density) - OUTLIER_DROP)):
        rows = some_of(logs.rows[odd[np.argsort(density[odd], kind="stable")]])
        yield (
            f"The net makes some events all but impossible, and they may distort the answers: {logs.where} {rows}. "
            "Look for a stoppage, a missing or repeated row, a change of the clocks, or a wrong origin or time_unit."
        )
    if estimator.may_round and (step := apparent_step(logs)) > logs.resolution:
        quartiles = [delay.time_at_hazard(-np.log([0.75, 0.25])) for delay in net.distributions(fit.estimate)]
        pairs = zip(net.transitions, quartiles, strict=True)
        if narrow := [t.name for t, (low, high) in pairs if step > (high - low) / 2 and not t.memoryless]:
            taken = f"rounded to {logs.resolution:g}" if logs.resolution else "exact"
            problem = f"The times look rounded to {step:g}, which is coarse for the delay of {join_words(narrow)}"
            yield f"{problem}, but they were taken as {taken}. Set resolution = {step:g}, or 0 if they are exact."
