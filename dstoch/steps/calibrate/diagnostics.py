"""What a user must know before trusting a calibration."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from dstoch.core.errors import some_of
from dstoch.core.wording import format_count
from dstoch.methods.inference.calibration.search import Calibration
from dstoch.steps.common.readings import Readings

_NOTABLE_BIAS = 0.5  # in standard errors


def cautions(found: Calibration, result: xr.Dataset, readings: Readings, faults: Sequence[str]) -> list[str]:
    warnings = [warning for i in range(len(found.sides)) for warning in _of_parameter(found, result, i)]
    if not found.converged:
        warnings.append(
            "The search did not converge, so the estimate may not be the maximum. Start again from it, "
            "or raise max_iterations or replications."
        )
    pairs = zip(result["parameter"].values, found.sides, strict=True)
    if unsure := [name for name, (lower, upper) in pairs if not (lower.converged and upper.converged)]:
        warnings.append(
            f"The search for the interval of {some_of(unsure)} did not converge, so its ends may be wrong. "
            "Raise replications, set bounds, or hold a parameter fixed."
        )
    if found.disagreeing:
        ends = (_end_of_start(result.isel(start=number), number) for number in found.disagreeing)
        warnings.append(
            f"The starts disagree: {'; '.join(list(ends)[:3])}. The likelihood may have several maxima. "
            "The highest was taken; more starts would show whether there is a higher one."
        )
    if found.fresh.support is not None:
        order = np.argsort(np.concatenate([pattern.observations for pattern in readings.patterns]))
        if (far := found.fresh.support[order] < 3).any():
            warnings.append(
                f"Even at the estimate, hardly any of {found.fresh_runs:,} runs came near {readings.name(far)}. "
                "The density there is a guess, which can move the estimate and the intervals' ends. "
                "Check the model and these readings."
            )
    if faults and (any(side.blocked for pair in found.sides for side in pair) or found.fresh.fault):
        warnings.append(
            f"An interval ends where the model can no longer be simulated, and not where the readings rule it out. "
            f"That happened {format_count(len(faults), 'time')}, last with {' '.join(faults[-1].split())}"
        )
    return warnings


def _of_parameter(found: Calibration, result: xr.Dataset, index: int) -> list[str]:
    one = result.isel(parameter=index)
    name, lower, upper = one["parameter"].item(), float(one["lower"]), float(one["upper"])
    if one["open_below"] and one["open_above"]:
        return [
            f"{name} is not identified: the readings allow any value, so its estimate means nothing alone. "
            "Hold it or another parameter fixed, or add readings."
        ]
    if one["plateau"]:
        return [
            f"{name} is not identified: the likelihood is level over much of {lower:.3g} to {upper:.3g}, as when "
            "another parameter can make up for it. Trust the interval and not the estimate, or hold one fixed."
        ]
    if one["on_bound"]:
        side, bound = ("lower", lower) if one["on_bound"] < 0 else ("upper", upper)
        if np.isinf(bound):
            return [f"{name} has no finite estimate: the likelihood does not fall as it goes to {bound:g}."]
        return [f"{name} lies on its {side} bound, {bound:g}. Check the bound, or hold {name} there."]
    if np.isinf([lower, upper]).any():
        return [
            f"{name} is only partly identified: the readings set no {'upper' if upper == np.inf else 'lower'} limit."
        ]
    if abs(found.smoothing_bias[index]) > _NOTABLE_BIAS * np.linalg.norm(found.peak.axes[index]):
        return [
            f"Smoothing may bias {name} by about {float(one['smoothing_bias']):+.2g}, which its interval leaves out. "
            "More replications narrow the kernel."
        ]
    return []


def _end_of_start(start: xr.Dataset, number: int) -> str:
    pairs = zip(start["parameter"].values, start["start_estimate"].values, strict=True)
    where, fall = some_of(f"{name} = {value:.3g}" for name, value in pairs), -float(start["start_loglik"])
    return f"start {number} ended at {where}, with a loglik {f'{fall:.3g} lower' if fall > 0.05 else 'as high'}"
