"""Availability by Monte Carlo simulation: what it refuses, its blocks of replications, and its result."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaincinv

from dstoch.core.arrays import Floats, Ints
from dstoch.core.batches import BATCH_MEANS
from dstoch.core.distributions import Fixed
from dstoch.core.errors import InputError, locate_errors
from dstoch.core.histogram import Histogram
from dstoch.core.moments import Moments
from dstoch.core.statistic import combine_statistics
from dstoch.core.wording import format_rough
from dstoch.engine.blocks import Arrays, Blocks, KeptVariable, Work
from dstoch.methods.renewal.components import ComponentProcess
from dstoch.methods.renewal.curves import WITH_CREWS, WITH_NATVIG, WITHOUT_NATVIG
from dstoch.methods.renewal.estimates import Estimate, estimate_measures, jackknife_deviations, simulated_rank_ranges
from dstoch.methods.renewal.study import AvailabilityStudy
from dstoch.steps.availability.components import choose_behaviours
from dstoch.steps.availability.diagnostics import about_the_simulation
from dstoch.steps.availability.scope import find_scope
from dstoch.steps.availability.spec import AvailabilitySpec
from dstoch.steps.availability.variables import VARIABLES, Row, build_dataset, rank_components, wanted_measures
from dstoch.steps.common.spread import SPREAD, spread_values
from dstoch.steps.contract import Job
from dstoch.steps.result import Result, with_error
from dstoch.structure.system import compile_structure

_MAX_EVENTS, _MAX_EVENTS_PER_PATH = 1e12, 1e7  # unless `max_events` allows more
_MAX_NODES = 640_000  # a larger diagram would take longer to build than it saves
_MIN_TICKS = 1000  # of the simulation's clock, in a mean duration and in an interval


class SimulationMethod:
    """A step that is ready to be simulated. Making one refuses what cannot be."""

    def __init__(self, spec: AvailabilitySpec, paired_length: int) -> None:
        self._spec, self._replications = spec, spec.replications or 0
        self.system = compile_structure(spec.structure.logic, min(spec.max_nodes, _MAX_NODES))
        behaviours, processes = choose_behaviours(self.system.names, spec.components, spec.structure.tree), []
        for name, behaviour in zip(self.system.names, behaviours, strict=True):
            if not isinstance(behaviour, ComponentProcess):
                raise InputError(
                    f'the fault tree gives "{name}" a probability at each time, but no process that could be '
                    'simulated. Give it a life and a repair here, or set method = "exact".',
                    "components",
                )
            processes.append(behaviour)
        self.scope = find_scope(spec, self.system, processes)
        times, curves = np.array(spec.grid), self._count_curves()
        self._study = AvailabilityStudy(self.system, processes, times, curves, spec.seed, spec.crews, paired_length)
        self._refuse_too_many_events()
        self._refuse_too_short_times()
        with locate_errors("components"):
            _ = self._study.inverses  # built once, here, where a fault is found before any work

    def _count_curves(self) -> int:
        """Return how many curves over time must be measured for each component."""
        if not self.scope.importance:
            return 0
        if self._spec.crews:
            return WITH_CREWS
        return WITH_NATVIG if "natvig" in self.scope.importance else WITHOUT_NATVIG

    def _refuse_too_many_events(self) -> None:
        study, limit = self._study, self._spec.max_events
        per_path = float(study.expected_events.sum())
        total = per_path * self._replications
        is_too_many = total > limit if limit else (total > _MAX_EVENTS or per_path > _MAX_EVENTS_PER_PATH)
        if is_too_many:
            busiest = int(study.expected_events.argmax())
            cycle = 2 * study.horizon / study.expected_events[busiest]
            raise InputError(
                f"this would take about {total:.2g} events, {per_path:.2g} on each path. "
                f'"{study.system.names[busiest]}" fails once in {format_rough(cycle)}, '
                f"and the horizon is {study.horizon:g}. "
                f"Are they in the same unit of time? If so, allow it with max_events = {2 * total:.0e}.",
                "max_events" if limit else "horizon",
            )

    def _refuse_too_short_times(self) -> None:
        study = self._study
        if (np.diff(study.grid) < _MIN_TICKS).any():
            raise InputError(f"two of them are closer than {_MIN_TICKS * study.tick:g}. Remove one.", "times")
        for name, pair in zip(study.system.names, study.distributions, strict=True):
            for key, distribution in zip(("life", "repair"), pair, strict=True):
                if distribution != Fixed(0) and (mean := study.mean_durations[distribution]) < _MIN_TICKS * study.tick:
                    problem = f"lasts about {mean:.2g}, too short to measure beside the horizon. Check the units."
                    raise InputError(problem, "components", name, key)

    def job(self) -> Job:
        # The first release gave large systems shorter blocks, which must not be mixed with these.
        layout = f"blocks-of-{self._study.block_length}" if self._study.is_large else ""
        return Job(self._run, blocks=[self._blocks()], stored_blocks=self._stored_blocks, layout=layout)

    def _blocks(self) -> Blocks[Any]:
        statistic, study = combine_statistics({"paths": BATCH_MEANS, "downtime": SPREAD.of(_downtime)}), self._study
        attrs = VARIABLES.attrs("downtime", time_unit=self._spec.time_unit)
        kept = {"downtime": KeptVariable({}, attrs)} if self._spec.keep else {}
        return Blocks("replication", self._replications, study.block_length, study.simulate, statistic, kept)

    def _stored_blocks(self, attrs: Mapping[str, int]) -> Sequence[Blocks[Any]]:
        return [replace(self._blocks(), length=int(attrs.get("block_length", self._study.unrecorded_block_length)))]

    def _run(self, work: Work) -> Result:
        spec, study, reduced = self._spec, self._study, work.reduce(self._blocks())
        paths = reduced["paths"]
        estimates, downtime = (
            estimate_measures(study, paths),
            self._describe_downtime(paths.size, **reduced["downtime"]),
        )
        found = dict(estimates.values)
        found["unavailability_mean"] = Estimate(
            downtime["downtime_mean"] / study.horizon, downtime["downtime_mean_se"] / study.horizon
        )
        for name in ("availability", "availability_interval", "availability_mean", "reliability"):
            found[name] = Estimate(1 - found[f"un{name}"].value, found[f"un{name}"].se)

        def rank_ranges(name: str, row: Row) -> tuple[Ints, Ints]:
            (value, se), deviations = estimates.values[name], estimates.deviations[name]
            return simulated_rank_ranges(value[row], se[row], deviations[:, row], spec.confidence)

        values: dict[str, ArrayLike] = {**downtime, "quantile": spec.quantiles}
        for name in wanted_measures(self.scope):
            if name in found:
                values |= with_error(name, np.array(found[name].value), np.array(found[name].se))
        values["unavailability_upper"] = self._upper_bound(found["unavailability"], paths.size)
        values["reliability_lower"] = 1 - self._upper_bound(found["unreliability"], paths.size)
        values |= rank_components(values, rank_ranges)
        data = build_dataset(values, self.system.names, study.times, spec.time_unit).assign_attrs(
            replications=self._replications, block_length=study.block_length, confidence=spec.confidence
        )
        for name in ("unavailability_upper", "reliability_lower"):
            data[name].attrs["long_name"] = f"{100 * spec.confidence:g}% {VARIABLES[name].meaning}"
        warnings = list(about_the_simulation(study, found, paths.size, self.scope.importance, spec.confidence))
        deviations = jackknife_deviations(study, paths) if study.paired_length else {}
        return Result(data, warnings, {name: by_batch for name, by_batch in deviations.items() if name in data})

    def _describe_downtime(self, paths: int, moments: Moments, histograms: list[Histogram]) -> dict[str, Floats]:
        """Return the mean, the standard deviation and the quantiles of the total downtime, with their errors."""
        spread = spread_values("downtime", self._spec.quantiles, moments, histograms)
        values = {name: np.array(column)[..., 0] for name, column in spread.items()}
        if self._study.is_deterministic:
            values["downtime_quantile_se"][...] = 0
        elif values["downtime_sd"] == 0:  # allow for one path that is down throughout
            values["downtime_mean_se"][...] = self._study.horizon / paths
            values["downtime_sd_se"][...] = self._study.horizon / np.sqrt(paths)
        return values

    def _upper_bound(self, chance: Estimate, paths: int) -> Floats:
        """Return the one-sided bound of Clopper and Pearson, which holds however few failures were seen."""
        seen = np.rint(chance.value * paths)
        bound = betaincinv(seen + 1, np.maximum(paths - seen, 1), self._spec.confidence)
        return np.where((chance.se == 0) | (seen == paths), chance.value, bound)


def _downtime(arrays: Arrays) -> Floats:
    return arrays["downtime"][:, None]
