"""The `availability` kind of step, and its plain function."""

from collections.abc import Mapping, Sequence

import xarray as xr
from numpy.typing import ArrayLike

from dstoch.core.wording import NO_UNIT
from dstoch.steps.availability import spec, summary
from dstoch.steps.availability.spec import AvailabilitySpec, Importance, Method
from dstoch.steps.availability.uncertainty import PROPAGATION
from dstoch.steps.availability.variables import VARIABLES
from dstoch.steps.common.spread import QUANTILES
from dstoch.steps.contract import Job, Kind, Replicated
from dstoch.steps.step import call_step


def _prepare(keys: AvailabilitySpec, paired_length: int = 0) -> Job:
    from dstoch.steps.availability.run import prepare  # it imports numba, which reading a store should not wait for

    return prepare(keys, paired_length)


KIND = Kind(
    name="availability",
    topic="availability of a system",
    spec=AvailabilitySpec,
    prepare=_prepare,
    variables=VARIABLES,
    tables=summary.tables,
    findings=summary.findings,
    metrics=summary.metrics,
    plots="dstoch.steps.availability.plots",
    replicated=Replicated(_prepare, shares_block_length=True),
    propagation=PROPAGATION,
)


def availability(
    structure: str | Mapping[str, object],
    components: object = None,
    horizon: float | None = None,
    *,
    replications: int | None = None,
    method: Method = "simulation",
    crews: int | None = None,
    intervals: int | None = None,
    times: ArrayLike | None = None,
    importance: Sequence[Importance] = spec.ALL_IMPORTANCE,
    cut_sets: int = spec.CUT_SETS,
    tolerance: float = spec.TOLERANCE,
    seed: int = 0,
    confidence: float = 0.95,
    keep: bool = True,
    quantiles: Sequence[float] = QUANTILES,
    max_events: float | None = None,
    max_nodes: int = spec.MAX_NODES,
    time_unit: str = NO_UNIT,
) -> xr.Dataset:
    """Compute a repairable system's availability over time, and the importance of its components.

    This runs on the calling thread, and gives the same bits as the pipeline step.

    Parameters
    ----------
    structure
        An expression that is true when the system works, such as "pump and (a or b)". Or a dict with one of `works`,
        `edges`, `paths`, `cuts` and `fault_tree`, and the keys that go with it in a pipeline.
    components
        For each name, or for "default", a `Component` or a dict of its keys. Or a table of components, or its path. A
        fault tree that has its own probabilities needs none.
    horizon
        The end of the study. By default it is the last of `times`.
    replications
        How many histories of the system to simulate. The exact method needs none.
    method
        "simulation", or "exact", which has no Monte Carlo error but needs independent components.
    crews
        How many repairs can go on at once. By default no repair ever waits.
    intervals
        How many equal intervals to divide the horizon into. There are 100, unless `times` is given.
    times
        The ascending ends of unequal intervals, in place of `intervals`.
    importance
        Any of "birnbaum", "barlow-proschan" and "natvig". Fewer are faster.
    cut_sets
        How many of the most probable minimal cut sets the exact method lists.
    tolerance
        The relative numerical error at which the exact method aims.
    seed
        Fixes every random number.
    confidence
        The confidence of a simulation's bounds and of its ranges of ranks.
    keep
        Whether the result holds every simulated history's total downtime, and not only its summaries.
    quantiles
        The levels of the quantiles of the total downtime that a simulation estimates.
    max_events
        Allows a simulation so many failures and repairs in all. Without it, more than 1e12, or 1e7 in one history, are
        refused, since that usually means mixed units of time.
    max_nodes
        The most nodes that the decision diagram of one independent part of the structure may have.
    time_unit
        The unit of the horizon and of every duration, such as "hours". It labels the result.

    Returns
    -------
    xarray.Dataset
        The system's `availability(time)`, `availability_mean`, `downtime_mean` and `system_failures(time)`, and the
        components' `improvement_potential`, `birnbaum`, `barlow_proschan` and `natvig`, among others. A simulation
        gives each estimate's standard error in `_se`, and the exact method its numerical error in `_error`. The
        attribute `withheld` says why any measure does not apply.

    Examples
    --------
    Each of two redundant pumps is down a tenth of the time in the long run, so both are down a hundredth of it:

    >>> import dstoch
    >>> pump = {"life": {"dist": "exponential", "mean": 90}, "repair": {"dist": "exponential", "mean": 10}}
    >>> result = dstoch.availability("a or b", {"default": pump}, 1000, method="exact")
    >>> round(float(result["availability"][-1]), 4)
    0.99
    """
    if isinstance(structure, str):
        structure = {"works": structure}
    return call_step(KIND, locals())
