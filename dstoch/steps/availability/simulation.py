"""The step by simulation: its limits, its blocks and its result."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from dstoch.core.arrays import Floats
from dstoch.core.batches import BATCH_MEANS
from dstoch.core.distributions import Fixed
from dstoch.core.errors import InputError, locate_errors
from dstoch.core.statistic import combine_statistics
from dstoch.core.wording import format_rough
from dstoch.engine.blocks import Arrays, Blocks, KeptVariable, Work
from dstoch.methods.renewal.components import ComponentProcess
from dstoch.methods.renewal.curves import WITH_CREWS, WITH_NATVIG, WITHOUT_NATVIG
from dstoch.methods.renewal.study import AvailabilityStudy
from dstoch.steps.availability.components import units_of
from dstoch.steps.availability.result import Recipe, build_result
from dstoch.steps.availability.scope import scope_of
from dstoch.steps.common.spread import SPREAD
from dstoch.structure.system import compile_structure

if TYPE_CHECKING:
    from dstoch.steps.availability.spec import Availability

ABSURD_EVENTS, ABSURD_EVENTS_A_PATH = 1e12, 1e7
MAX_NODES = 640_000  # a larger diagram would take longer to build than it saves
_MIN_TICKS = 1000  # in a mean duration


class Simulation:
    MAX_POINTS = 120_000  # components times grid points; memory grows with it

    def __init__(self, step: "Availability", times: Floats) -> None:
        self._step, self._replications = step, step.replications or 0
        self.system = compile_structure(step.structure.logic, min(step.max_nodes, MAX_NODES))
        with locate_errors("components"):
            behaviours = units_of(self.system.names, step.components, step.structure.tree)
        units = [unit for unit in behaviours if isinstance(unit, ComponentProcess)]
        for name in (
            name
            for name, unit in zip(self.system.names, behaviours, strict=True)
            if not isinstance(unit, ComponentProcess)
        ):
            raise InputError(
                f'the fault tree gives "{name}" a probability at each time, but no process that could be simulated. '
                'Give it a life and a repair here, or set method = "exact".',
                "components",
            )
        self.scope = scope_of(self.system, units, step.importance, float(times[-1]), crews=step.crews, exact=False)
        curves = WITH_CREWS if step.crews else WITH_NATVIG if "natvig" in self.scope.importance else WITHOUT_NATVIG
        curves = curves if self.scope.importance else 0
        self._study = AvailabilityStudy(self.system, units, times, curves, step.seed, step.crews, step.paired_length)
        self._refuse_absurd_work()
        self._refuse_what_the_clock_cannot_tell()
        with locate_errors("components"):
            _ = self._study.inverses  # built once, here, where a fault is found before any work

    def _refuse_absurd_work(self) -> None:
        study, limit = self._study, self._step.max_events
        a_path = float(study.expected_events.sum())
        total = a_path * self._replications
        absurd = total > ABSURD_EVENTS or a_path > ABSURD_EVENTS_A_PATH
        if total > limit if limit else absurd:
            busiest = int(study.expected_events.argmax())
            cycle = 2 * study.horizon / study.expected_events[busiest]
            raise InputError(
                f"this would take about {total:.2g} events, {a_path:.2g} on each path. "
                f'"{study.system.names[busiest]}" fails once in {format_rough(cycle)}, '
                f"and the horizon is {study.horizon:g}. "
                f"Are they in the same unit of time? If so, allow it with max_events = {2 * total:.0e}.",
                "max_events" if limit else "horizon",
            )

    def _refuse_what_the_clock_cannot_tell(self) -> None:
        study = self._study
        if (np.diff(study.grid) < _MIN_TICKS).any():
            raise InputError(f"two of them are closer than {_MIN_TICKS * study.tick:g}. Remove one.", "times")
        for name, pair in zip(study.system.names, study.distributions, strict=True):
            for key, law in zip(("life", "repair"), pair, strict=True):
                if law != Fixed(0) and study.mean_durations[law] < _MIN_TICKS * study.tick:
                    problem = f"lasts about {study.mean_durations[law]:.2g}, too short to measure beside the horizon."
                    raise InputError(f"{problem} Check the units.", "components", name, key)

    def blocks(self) -> list[Blocks[Any]]:
        statistic, study = combine_statistics({"paths": BATCH_MEANS, "downtime": SPREAD.of(_downtime)}), self._study
        kept = (
            {"downtime": KeptVariable({}, self._step.time_attrs("total downtime of the path"))}
            if self._step.keep
            else {}
        )
        return [Blocks("replication", self._replications, study.block_length, study.simulate, statistic, kept)]

    def filled(self, attrs: Mapping[str, Any]) -> list[Blocks[Any]]:
        length = int(attrs.get("block_length", self._study.unrecorded_block_length))
        return [replace(blocks, length=length) for blocks in self.blocks()]

    def layout(self) -> str:
        """The first release gave large systems shorter blocks, which must not be mixed with these."""
        return f"blocks-of-{self._study.block_length}" if self._study.is_large else ""

    def compute(self, work: Work) -> tuple[xr.Dataset, list[str]]:
        """Return the result and its warnings."""
        step, found = self._step, work.reduce(*self.blocks())
        recipe = Recipe(self._study, self.scope, step.confidence, step.quantiles, step.time_unit)
        result, warnings = build_result(recipe, found["paths"], found["downtime"])
        attrs = {"replications": self._replications, "block_length": self._study.block_length}
        return result.assign_attrs(attrs, confidence=step.confidence), warnings


def _downtime(arrays: Arrays) -> Floats:
    return arrays["downtime"][:, None]
