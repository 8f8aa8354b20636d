"""What a user must know before trusting a calibration."""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from dstoch.core.errors import some_of
from dstoch.core.wording import format_count
from dstoch.methods.inference.calibration.search import Calibration
from dstoch.steps.calibrate.spec import CalibrateSpec
from dstoch.steps.common.observed import dimension_warnings

_NOTABLE_BIAS = 0.5  # in standard errors


def diagnostics(spec: CalibrateSpec, found: Calibration, result: xr.Dataset, faults: Sequence[str]) -> Iterator[str]:
    """Yield the warnings. `faults` says why the model could not be simulated, each time that happened."""
    if found.support is not None:
        yield from dimension_warnings(spec, found.support, found.settings.runs)
    for index in range(len(found.sides)):
        yield from _parameter_warnings(found, result, index)
    if not found.converged:
        yield (
            "The search did not converge, so the estimate may not be the maximum. Start again from it, "
            "or raise max_iterations or replications."
        )
    pairs = zip(spec.start, found.sides, strict=True)
    if unfinished := [name for name, (lower, upper) in pairs if not (lower.converged and upper.converged)]:
        yield (
            f"The search for the interval of {some_of(unfinished)} did not converge, so its ends may be wrong. "
            "Raise replications, set bounds, or hold a parameter fixed."
        )
    if found.disagreeing:
        ends = [_describe_end(result.isel(start=number), number) for number in found.disagreeing[:3]]
        yield (
            f"The starts disagree: {'; '.join(ends)}. The likelihood may have several maxima. "
            "The highest was taken; more starts would show whether there is a higher one."
        )
    if found.fresh.support is not None:
        order = np.argsort(np.concatenate([pattern.observations for pattern in spec.readings.patterns]))
        if (far := found.fresh.support[order] < 3).any():
            yield (
                f"Even at the estimate, hardly any of {found.fresh_runs:,} runs came near "
                f"{spec.readings.name_observations(far)}. The density there is a guess, which can move the estimate "
                "and the intervals' ends. Check the model and these readings."
            )
    if faults and (any(side.blocked for pair in found.sides for side in pair) or found.fresh.fault):
        yield (
            "An interval ends where the model can no longer be simulated, and not where the readings rule it out. "
            f"That happened {format_count(len(faults), 'time')}, last with {' '.join(faults[-1].split())}"
        )


def _parameter_warnings(found: Calibration, result: xr.Dataset, index: int) -> Iterator[str]:
    """Yield the gravest doubt about one parameter, if there is any."""
    one = result.isel(parameter=index)
    name, lower, upper = one["parameter"].item(), float(one["lower"]), float(one["upper"])
    if one["open_below"] and one["open_above"]:
        yield (
            f"{name} is not identified: the readings allow any value, so its estimate means nothing alone. "
            "Hold it or another parameter fixed, or add readings."
        )
    elif one["plateau"]:
        yield (
            f"{name} is not identified: the likelihood is level over much of {lower:.3g} to {upper:.3g}, as when "
            "another parameter can make up for it. Trust the interval and not the estimate, or hold one fixed."
        )
    elif one["on_bound"]:
        side, bound = ("lower", lower) if one["on_bound"] < 0 else ("upper", upper)
        if np.isinf(bound):
            yield f"{name} has no finite estimate: the likelihood does not fall as it goes to {bound:g}."
        else:
            yield f"{name} lies on its {side} bound, {bound:g}. Check the bound, or hold {name} there."
    elif np.isinf([lower, upper]).any():
        yield f"{name} is only partly identified: the readings set no {'upper' if upper == np.inf else 'lower'} limit."
    elif abs(found.smoothing_bias[index]) > _NOTABLE_BIAS * np.linalg.norm(found.peak.axes[index]):
        yield (
            f"Smoothing may bias {name} by about {float(one['smoothing_bias']):+.2g}, which its interval leaves out. "
            "More replications narrow the kernel."
        )


def _describe_end(start: xr.Dataset, number: int) -> str:
    pairs = zip(start["parameter"].values, start["start_estimate"].values, strict=True)
    where, fall = some_of(f"{name} = {value:.3g}" for name, value in pairs), -float(start["start_loglik"])
    return f"start {number} ended at {where}, with a loglik {f'{fall:.3g} lower' if fall > 0.05 else 'as high'}"
