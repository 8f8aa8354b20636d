"""A calibration as a Dataset, in the parameters' own units."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dstoch.core.arrays import Floats
from dstoch.core.wording import NO_UNIT
from dstoch.fitting.transforms import UnboundedTransform
from dstoch.methods.inference.calibration.search import FLAT_LOGLIK, Calibration
from dstoch.steps.models.model import Parameters
from dstoch.steps.result import variable_attrs
from dstoch.steps.step import estimate


def as_dataset(found: Calibration, scales: Mapping[str, UnboundedTransform], held: Parameters) -> xr.Dataset:
    def values(points: Floats) -> Floats:
        return np.stack([scale.values(points[..., i]) for i, scale in enumerate(scales.values())], axis=-1)

    def variable(dims: Any, data: Any, long_name: str, units: str = "1") -> xr.Variable:
        return xr.Variable(dims, np.asarray(data, np.float64), variable_attrs(long_name, units))

    each, point, gains, starts = "parameter", found.point, found.settings, found.starts
    slopes = np.array([scale.slope(u) for scale, u in zip(scales.values(), point.tolist(), strict=True)])
    lower, upper = values(found.limits.T)
    traces = [_padded([[step[i] for step in start.trace] for start in starts]) for i in range(3)]
    profiles = [
        sorted((scale.value(p[i]), loglik - found.peak.loglik) for p, loglik in [found.peak[:2], *a.points, *b.points])
        for i, (scale, (a, b)) in enumerate(zip(scales.values(), found.sides, strict=True))
    ]
    profile = _padded([[point for point in points if point[1] > -np.inf] for points in profiles])
    level = (np.ptp(values(_top_points(found)), axis=0) > (upper - lower) / 3) & found.on_bound.any()
    along, across = ("start", "iteration"), (each, "point")
    variables = (
        estimate("estimate", each, values(point), found.error * slopes, variable_attrs("estimate", NO_UNIT))
        | estimate("loglik", (), found.fresh.loglik, found.fresh.error, variable_attrs("log likelihood, on fresh runs"))
        | {
            "lower": variable(each, lower, "lower end of the profile interval", NO_UNIT),
            "upper": variable(each, upper, "upper end of the profile interval", NO_UNIT),
            "open_below": variable(each, np.isinf(found.limits[:, 0]), "1 if the readings set no lower limit"),
            "open_above": variable(each, np.isinf(found.limits[:, 1]), "1 if the readings set no upper limit"),
            "on_bound": variable(
                each, np.where(level, 0, found.on_bound), "-1 or 1 if it lies on its lower or upper bound"
            ),
            "plateau": variable(each, level, "1 if the likelihood is level over much of the interval"),
            "smoothing_bias": variable(each, found.smoothing_bias * slopes, "bias left by the kernel", NO_UNIT),
            "converged": variable((), found.converged, "1 if the stopping rule was met"),
            "trace": variable((*along, each), values(traces[0]), "each start's iterates", NO_UNIT),
            "trace_loglik": variable(along, traces[1], "log likelihood near each iterate, with noise"),
            "trace_stage": variable(along, traces[2], "0 matching means, 1 scoring, 2 stochastic approximation"),
            "start_estimate": variable(("start", each), values(np.array([s.end for s in starts])), "end", NO_UNIT),
            "start_loglik": variable("start", [s.loglik - found.peak.loglik for s in starts], "less the estimate's"),
            "profile_value": variable(across, profile[..., 0], "value at which the parameter was held", NO_UNIT),
            "profile_loglik": variable(across, profile[..., 1], "profile log likelihood, less the estimate's"),
            "replications": variable((), gains.runs, "runs on each side of a perturbation"),
            "profile_replications": variable((), found.profile_runs, "runs at each point of a profile"),
            "gain": variable((), gains.gain, "first gain, along whitened axes"),
            "perturbation": variable((), gains.perturbation, "first perturbation, in standard errors"),
            "tolerance": variable((), gains.tolerance, "Monte Carlo error to stop at, in standard errors"),
            "max_iterations": variable((), gains.max_iterations, "most iterations of a start"),
            "iterations": variable(
                "start", [len(s.approximation.path) if s.approximation else 0 for s in starts], "iterations made"
            ),
        }
    )
    coords = {each: (each, np.array(list(scales), object), variable_attrs("name of the parameter"))}
    if held:
        variables["held"] = variable("held_parameter", list(held.values()), "value that was held fixed", NO_UNIT)
        coords["held_parameter"] = (
            "held_parameter",
            np.array(list(held), object),
            variable_attrs("name of the parameter"),
        )
    return xr.Dataset(variables, coords)


def _top_points(found: Calibration) -> Floats:
    """Return all profiles' points that are level with the best. On a parabola they span a sixth of an interval."""
    seen = [found.peak[:2], *(point for pair in found.sides for side in pair for point in side.points)]
    best = max(loglik for _, loglik in seen)
    return np.array([point for point, loglik in seen if loglik >= best - FLAT_LOGLIK])


def _padded(rows: Sequence[Sequence[Any]]) -> Floats:
    """Fill ragged rows up with NaN."""
    table = np.full((len(rows), max(map(len, rows)), *np.shape(rows[0][0])), np.nan)
    for number, row in enumerate(rows):
        table[number, : len(row)] = row
    return table
