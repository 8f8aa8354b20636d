"""The warnings of `hidden-fit`."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy
import xarray as xr

from dstoch.core.errors import some_of
from dstoch.core.wording import join_words
from dstoch.methods.hidden.event_log import apparent_step
from dstoch.methods.hidden.search import LOGLIK_TOLERANCE, indistinguishable_transitions, uniform_end_unknowns
from dstoch.steps.hidden_fit.study import Fit, Study

PRUNING_ERROR = 1e-3  # in the log likelihood
SURPRISE = 25.0  # by which an event's log density is below the median: as rare as 7 standard deviations
TAIL = 0.1  # the share of gaps that count as early, and as late


def cautions(study: Study, fits: Sequence[Fit], result: xr.Dataset) -> list[str]:
    """Say each thing once, with the units for which it holds."""
    units: dict[str, list[str]] = {}
    for fit in fits:
        for text in (*_of_timing(study, fit), *_of_maxima(study, fit), *_of_pruning(study, fit)):
            units.setdefault(text, []).extend([] if study.pooled else [study.units[fit.logs[0]]])
    said = [f"Unit{'s' * (len(some) > 1)} {some_of(some)}: {text}" if some else text for text, some in units.items()]
    return [*said, *_of_events(study, fits[0], result)]


def _of_timing(study: Study, fit: Fit) -> Iterator[str]:
    """Causes are told apart by their timing, so wrong delays give wrong rates with confident intervals."""
    logs, chances = study.problem.logs.part(*fit.logs), np.concatenate([part["gap_chance"] for part in fit.causes])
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
    if study.problem.net.timing_unknowns and len(logs) > max(math.sqrt(len(gaps)) / 2, 4):
        yield (
            "The logs are many and short, and the wait after each log's last event is not counted. If they were cut "
            "off at a set time and not at an event, the estimated delays are too short."
        )


def _of_maxima(study: Study, fit: Fit) -> Iterator[str]:
    twins = "; ".join(map(join_words, indistinguishable_transitions(study.problem.net, fit.estimate)))
    if len(fit.equal) > 1:
        why = f"{twins} are timed alike, so the log" if twins else "The log"
        yield (
            f"{why} cannot tell the sources apart: {len(fit.equal)} maxima are equally likely. All are in "
            "equal_estimate, and lower and upper span them. The estimate and the causes are for the one nearest the "
            "start; the sources may as well be the other way round."
        )
    if not fit.maxima:
        return
    if len(fit.equal) == 1 and (
        same := indistinguishable_transitions(study.problem.net, fit.estimate, in_symbols=True)
    ):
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
    if any(not summit["settled"] and summit["loglik"] > best + 100 * LOGLIK_TOLERANCE for summit in fit.summits):
        yield (
            "A search rose above the estimate and did not settle (see start_estimate). The likelihood may grow without "
            "limit there, as when a delay narrows to a spike. The estimate is the highest regular maximum."
        )
    if fit.summits and fit.summits[0].get("saddle"):
        yield "From the given start the iterations stopped at a saddle, not a maximum. The search went on from it."
    if edges := [study.problem.net.unknowns[i] for i in uniform_end_unknowns(study.region)]:
        yield f"The likelihood jumps with {join_words(edges)}, in a uniform delay, so those bounds are approximate."


def _of_pruning(study: Study, fit: Fit) -> Iterator[str]:
    error, dropped = (sum(part[key] for part in fit.causes) for key in ("pruning_error", "dropped"))
    if abs(error) > PRUNING_ERROR or dropped > PRUNING_ERROR:
        yield "Pruning has changed the answers (see pruning_error and dropped). Lower prune until this warning goes."
    elif math.isnan(error):
        yield "Pruning was not checked with a lower threshold, which needs more than most_proxels. Go by dropped."
    if fit.crowded:
        yield (
            f"Some values of the unknowns were passed over, because they need more than {study.problem.most_proxels:,} "
            "proxels, so an interval may be too narrow. Give bounds, or raise prune or most_proxels."
        )


def _of_events(study: Study, fit: Fit, result: xr.Dataset) -> Iterator[str]:
    net, logs, density = study.problem.net, study.problem.logs, result["log_density"].values
    if len(odd := np.flatnonzero(density < np.median(density) - SURPRISE)):
        rows = some_of(logs.rows[odd[np.argsort(density[odd], kind="stable")]])
        yield (
            f"The net makes some events all but impossible, and they may distort the answers: {logs.where} {rows}. "
            "Look for a stoppage, a missing or repeated row, a change of the clocks, or a wrong origin or time_unit."
        )
    if study.may_round and (step := apparent_step(logs)) > logs.resolution:
        quartiles = [law.time_at_hazard(-np.log([0.75, 0.25])) for law in net.distributions(fit.estimate)]
        pairs = zip(net.transitions, quartiles, strict=True)
        if narrow := [t.name for t, (low, high) in pairs if step > (high - low) / 2 and not t.memoryless]:
            taken = f"rounded to {logs.resolution:g}" if logs.resolution else "exact"
            yield (
                f"The times look rounded to {step:g}, which is coarse for the delay of {join_words(narrow)}, but they "
                f"were taken as {taken}. Set resolution = {step:g}, or 0 if they are exact."
            )
