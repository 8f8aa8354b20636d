"""Uncertainty from the fitted parameters: what is run and kept for each draw of them, and the band that results."""

from collections.abc import Iterator, Mapping
from operator import attrgetter

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dstoch.core.arrays import Floats
from dstoch.inputs.spec import KeyPath
from dstoch.steps.availability.spec import AvailabilitySpec
from dstoch.steps.contract import Propagation, UncertaintyBand
from dstoch.steps.result import Array, Variable, Variables, with_error

_REPLICATIONS_PER_DRAW = 1000
_TOLERANCE = 1e-3  # of the exact method; far below the width of any band

BAND_VARIABLES = Variables(
    unavailability_mean_draws=Variable("draw", "unavailability_mean at a draw of the fitted parameters"),
    **{
        f"{name}_input_{side}": Variable(dims, f"{side} end of the band from the fits for {name}", error="se")
        for name, dims in (("unavailability_mean", ""), ("availability", "time"))
        for side in ("lower", "upper")
    },
    first_to_improve=Variable(
        "component", "share of the draws in which no component has more downtime at stake", error="se"
    ),
)


def _keys_for_a_draw(spec: AvailabilitySpec, replications: int | None) -> Iterator[Mapping[KeyPath, object]]:
    """Prefer the exact method, which has no noise. Only it ranks the components at each draw."""
    only_the_system: dict[KeyPath, object] = {("importance",): (), ("cut_sets",): 0, ("keep",): False}
    if replications is None:
        exact = only_the_system | {("method",): "exact", ("tolerance",): _TOLERANCE}
        if "birnbaum" in spec.importance:
            yield exact | {("importance",): ("birnbaum",)}
        yield exact
    yield only_the_system | {("method",): "simulation", ("replications",): replications or _REPLICATIONS_PER_DRAW}


def _measure(result: xr.Dataset) -> dict[str, Floats]:
    """Pick the mean unavailability and then that at each time. The keys are part of the store format.

    `first` marks the components with the most downtime at stake, in the order of their names.
    """
    names, variables = ("unavailability_mean", "unavailability"), result.variables
    value = np.hstack([variables[name].values for name in names])
    is_exact = "unavailability_se" not in result
    se = 0 * value if is_exact else np.hstack([variables[f"{name}_se"].values for name in names])
    if "improvement_potential" not in result:
        return {"value": value, "se": se}
    stakes = variables["improvement_potential"].values[np.argsort(variables["component"].values)]
    return {"value": value, "se": se, "first": (stakes > (1 - _TOLERANCE) * stakes.max()).astype(np.float64)}


def _describe(result: xr.Dataset, band: UncertaintyBand) -> Mapping[str, Array]:
    values: dict[str, ArrayLike] = {"unavailability_mean_draws": band.values[:, 0]}
    for end, side in enumerate(("lower", "upper")):
        values |= with_error(f"unavailability_mean_input_{side}", band.ends[end, 0], band.errors[end, 0])
        values |= with_error(f"availability_input_{side}", 1 - band.ends[1 - end, 1:], band.errors[1 - end, 1:])
    firsts = [draw["first"] for draw in band.draws if "first" in draw]
    if firsts and "improvement_potential" in result and result.sizes["component"] > 1:
        share = np.mean(firsts, axis=0)[np.argsort(np.argsort(result["component"].values))]
        values |= with_error("first_to_improve", share, np.sqrt(share * (1 - share) / len(firsts)))
    return BAND_VARIABLES.arrays(values)


PROPAGATION = Propagation(_keys_for_a_draw, _measure, attrgetter("confidence"), BAND_VARIABLES, _describe)
