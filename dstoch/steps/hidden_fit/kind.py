"""The `hidden-fit` kind of step, and its plain function."""

from collections.abc import Mapping, Sequence
from typing import Literal

import xarray as xr

from dstoch.core.errors import InputError
from dstoch.core.wording import NO_UNIT
from dstoch.fitting.fit import Fit
from dstoch.methods.hidden.problem import DEFAULT_PRUNE, MAX_PROXELS, Method
from dstoch.steps.common.fits import stored_fit
from dstoch.steps.contract import Export, Job, Kind
from dstoch.steps.hidden_fit import summary
from dstoch.steps.hidden_fit.spec import HiddenFitSpec
from dstoch.steps.hidden_fit.variables import VARIABLES
from dstoch.steps.step import call_step
from dstoch.steps.summary import fit_metrics


def _prepare(spec: HiddenFitSpec) -> Job:
    from dstoch.steps.hidden_fit.run import prepare  # imports numba, which showing a result does not need

    return prepare(spec)


def _stand_in_fit(spec: HiddenFitSpec) -> Fit:
    if not spec.pooled:
        raise InputError("it has pooled = false, so it has an estimate for each unit and not one.")
    return Fit(estimates=spec.start, held=spec.parameters)


KIND = Kind(
    name="hidden-fit",
    topic="causes, from a log",
    spec=HiddenFitSpec,
    prepare=_prepare,
    variables=VARIABLES,
    tables=summary.tables,
    findings=summary.findings,
    metrics=fit_metrics,
    plots="dstoch.steps.hidden_fit.plots",
    exports={Fit: Export(_stand_in_fit, stored_fit)},
)


def hidden_fit(
    places: Mapping[str, int] | Sequence[Mapping[str, object]],
    transitions: Mapping[str, Mapping[str, object]],
    data: object,
    *,
    start: Mapping[str, float] | None = None,
    parameters: Mapping[str, float] | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    method: Method | None = None,
    starts: int = 8,
    confidence: float = 0.95,
    pooled: bool = True,
    origin: object = None,
    resolution: float | None = None,
    histograms: bool | None = None,
    prune: float = DEFAULT_PRUNE,
    most_proxels: int = MAX_PROXELS,
    columns: Mapping[str, str] | None = None,
    decimal: Literal[".", ","] | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    seed: int = 0,
    time_unit: str = NO_UNIT,
) -> xr.Dataset:
    """Estimate the unknowns of a Petri net, and the cause of each event, from logs that do not record causes.

    This runs on the calling thread, and gives the same bits as the pipeline step.

    Parameters
    ----------
    places
        Each place's tokens at time 0. Or a list of possible markings, each a dict with `probability` and `tokens`.
    transitions
        Each transition by name, as a dict: the places that it takes tokens `from` and gives tokens `to`, its `delay`,
        and the probability of each symbol in `emit`. It may also have `unless` and `memory`. Probabilities and a
        delay's parameters may be expressions in the unknowns.
    data
        A table with the columns `time`, `symbol` and optionally `unit`, which names separate logs: a path, a DataFrame
        or a dict of columns. Or a result of `hidden_trace`.
    start
        The unknowns, with first guesses under which the logs are possible. With none, only the causes are found.
    parameters
        The value of each name in the expressions that is not estimated.
    bounds
        A low and a high end for some of the unknowns.
    method
        "polynomial" (one unknown; finds every maximum), "iterative" (the EM algorithm; probabilities only) or "direct"
        (Newton's method). The default is the first that suits the net.
    starts
        How many searches to make: one from `start`, and the others from random points.
    confidence
        The confidence level of all intervals.
    pooled
        Whether the units share the unknowns. If not, each is fitted on its own.
    origin
        Time zero, when the net was in its initial marking, or a dict with one for each unit. Dates need it.
    resolution
        The step to which the times were rounded or cut; 0 means that they are exact. By default the times show it.
    histograms
        Whether to compute the distribution of each count of events. By default, unless a log has over 100,000 events.
    prune
        A proxel (a marking with the transitions' ages) with less than this share of an event's probability is dropped.
    most_proxels
        A pass over the logs that creates more proxels than this is stopped.
    columns
        The heading of each column, where it is not the usual one.
    decimal
        The decimal mark, where the table does not show it.
    date_order
        The order of day, month and year, where the dates do not show it.
    sheet
        The title or the number of a workbook's sheet.
    encoding
        The encoding of a text file that is not in Unicode.
    seed
        Fixes the random starting points.
    time_unit
        The unit of the delays, such as "seconds". Dates and clock times are converted to it.

    Returns
    -------
    xarray.Dataset
        `loglik`; `estimate(parameter)` with its profile-likelihood bounds `lower` and `upper`; the probability of each
        cause, `source(event, transition)`; and `expected_count(transition, symbol)`. With `pooled=False`, all but
        `source` gain a first dimension `unit`. The manual lists the other variables.

    Examples
    --------
    One machine finishes an item about every 10 minutes, and another about every 25. The times show which made each
    item, so the first has one defect in four:

    >>> import dstoch
    >>> def machine(mean, emit):
    ...     return {"from": ["on"], "to": ["on"], "delay": {"dist": "normal", "mean": mean, "sd": 1}, "emit": emit}
    >>> net = {"fast": machine(10, {"bad": "p", "ok": "1 - p"}), "slow": machine(25, {"bad": 0.5, "ok": 0.5})}
    >>> log = {"time": [10, 20, 25, 30, 40], "symbol": ["ok", "bad", "bad", "ok", "ok"]}
    >>> result = dstoch.hidden_fit({"on": 1}, net, log, start={"p": 0.5}, resolution=0)
    >>> result["likeliest"].values.tolist()
    ['fast', 'fast', 'slow', 'fast', 'fast']
    >>> result["estimate"].values.round(2)
    array([0.25])
    """
    return call_step(KIND, locals())
