"""The life of a new unit, and what remains of the inspected ones, as variables of a fit."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError, some_of
from dstoch.core.wording import NO_UNIT
from dstoch.engine.blocks import TaskBatch, Work
from dstoch.methods.gamma.inspections import Inspections
from dstoch.methods.gamma.life import life_cdf_with_bounds, passage_quantiles
from dstoch.methods.gamma.likelihood import GammaLikelihood
from dstoch.methods.gamma.process import Process
from dstoch.steps.result import variable_attrs

_UNITS_A_TASK = 256
_LAST_LEVEL = 0.999  # of the life distribution, where the default times end


@dataclass(frozen=True)
class Lives:
    likelihood: GammaLikelihood
    estimate: Floats
    inspections: Inspections
    threshold: float
    levels: Sequence[float]
    time_unit: str

    @property
    def _margin(self) -> float:
        return self.threshold - float(self.inspections.first_level.mean())

    @property
    def _passage(self) -> "_Passage":
        horizon = float(self.inspections.last_time.max())
        return _Passage(self.likelihood.process(self.estimate), horizon, np.array([*self.levels, _LAST_LEVEL]))

    def wave(self) -> TaskBatch:
        """The first row is a new unit."""
        since = np.append(0, self.inspections.last_time)
        rows = np.array([since, np.append(self._margin, self.threshold - self.inspections.last_level)])
        return TaskBatch(
            "unit group", self._passage, np.split(rows, range(_UNITS_A_TASK, len(since), _UNITS_A_TASK), axis=1)
        )

    def result(
        self, work: Work, times: Sequence[float] | None, covariance: Floats, confidence: float
    ) -> tuple[dict[str, Any], list[str]]:
        """Return the variables, and warnings."""
        if times and (fault := self.likelihood.process(self.estimate).find_fault(0.0, times[-1])):
            raise InputError(f"go beyond the fitted process, as {fault.summary()}. Use earlier ones.", "times")
        groups = work.map(self.wave())
        found = np.concatenate([group["quantiles"] for group in groups])
        reached = found[0][np.isfinite(found[0])]
        last = reached.max() if len(reached) else float(self.inspections.last_time.max())
        at = np.array(times) if times else np.linspace(0, last, 101)
        cdf, *bounds = life_cdf_with_bounds(self.likelihood, self.estimate, covariance, at, self._margin, confidence)
        in_time = self.time_unit
        variables = {
            "life_cdf": ("time", cdf, variable_attrs("chance that a new unit has passed the threshold")),
            "life_cdf_lower": ("time", bounds[0], variable_attrs("lower confidence bound of life_cdf")),
            "life_cdf_upper": ("time", bounds[1], variable_attrs("upper confidence bound of life_cdf")),
            "life_quantile": ("quantile", found[0, :-1], variable_attrs("quantile of a new unit's life", in_time)),
            "remaining_life": (
                ("unit", "quantile"),
                found[1:, :-1],
                variable_attrs("life after the last reading", in_time),
            ),
            "threshold": ((), self.threshold, variable_attrs("level at which a unit fails", NO_UNIT)),
        }
        coords = {
            "time": ("time", at, variable_attrs("time", in_time)),
            "quantile": ("quantile", np.array(self.levels), variable_attrs("level of the quantile")),
        }
        return variables | coords, self._warnings(found[:, :-1], groups)

    def _warnings(self, found: Floats, groups: Sequence[dict[str, Any]]) -> list[str]:
        names, warnings = np.array(["a new unit", *(f"unit {name}" for name in self.inspections.units)], object), []
        if (never := np.isinf(found).any(axis=1)).any():
            warnings.append(
                f"The fitted wear slows so much that it may never reach the threshold, so some quantiles are inf for: "
                f"{some_of(names[never])}. That is far beyond the data: check that the form makes sense there."
            )
        if (unknown := np.isnan(found).any(axis=1)).any():
            ending = next(group["ending"] for group in groups if group["ending"])
            warnings.append(
                f"At the estimates, {ending}. Lives beyond that are unknown, so some quantiles are NaN for: "
                f"{some_of(names[unknown])}. Use a form that stays valid, such as b * exp(g * t) for the rate."
            )
        return warnings


@dataclass(frozen=True)
class _Passage:
    process: Process
    checked: float
    levels: Floats

    def __call__(self, rows: Floats) -> dict[str, Any]:
        return asdict(passage_quantiles(self.process, self.checked, rows[0], rows[1], self.levels))
