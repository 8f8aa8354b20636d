"""Run an `availability` step by the exact method or by simulation: what each refuses, its work, and its result."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import betaincinv

from dstoch.core.arrays import Floats, Ints
from dstoch.core.batches import BATCH_MEANS
from dstoch.core.distributions import Fixed
from dstoch.core.errors import InputError, locate_errors, some_of
from dstoch.core.histogram import Histogram
from dstoch.core.moments import Moments
from dstoch.core.statistic import BlockSummary, combine_statistics
from dstoch.core.wording import format_rough
from dstoch.engine.blocks import Arrays, Blocks, KeptVariable, TaskBatch, Work
from dstoch.methods.renewal import estimates, exact
from dstoch.methods.renewal.components import ComponentProcess, ProbabilityCurve
from dstoch.methods.renewal.curves import WITH_CREWS, WITH_NATVIG, WITHOUT_NATVIG
from dstoch.methods.renewal.equation import RenewalSolution, solve_renewal
from dstoch.methods.renewal.estimates import Estimate
from dstoch.methods.renewal.study import AvailabilityStudy
from dstoch.steps.availability import diagnostics
from dstoch.steps.availability.components import Behaviour, about_components, about_the_tree, choose_behaviours
from dstoch.steps.availability.diagnostics import STATIONARY, Scope, find_scope
from dstoch.steps.availability.spec import ALL_IMPORTANCE, AvailabilitySpec
from dstoch.steps.availability.variables import MEASURES, NATVIG_MEASURES, RANKINGS, VARIABLES, Row
from dstoch.steps.common.spread import SPREAD, spread_values
from dstoch.steps.contract import Job
from dstoch.steps.result import Result, text_array, with_error
from dstoch.structure.cut_sets import count_cut_sets
from dstoch.structure.system import CompiledStructure, compile_structure

_MAX_EVENTS, _MAX_EVENTS_PER_PATH = 1e12, 1e7  # unless `max_events` allows more
_MAX_NODES = 640_000  # for a simulation; a larger diagram would take longer to build than it saves
_MIN_TICKS = 1000  # of the simulation's clock, in a mean duration and in an interval
_RankRanges = Callable[[str, Row], tuple[Ints, Ints]]  # from a measure to the components' best and worst ranks


def prepare(spec: AvailabilitySpec, paired_length: int) -> Job:
    """Build the job. A `paired_length` other than 0 is the length of the blocks that a sweep's points share."""
    is_exact, tree = spec.method == "exact", spec.structure.tree
    system = compile_structure(spec.structure.logic, spec.max_nodes if is_exact else min(spec.max_nodes, _MAX_NODES))
    behaviours = choose_behaviours(system.names, spec.components, tree)
    scope = find_scope(spec, system, behaviours)
    if is_exact:
        job = Job(ExactMethod(spec, system, behaviours, scope).run)
    else:
        job = SimulationMethod(spec, system, behaviours, scope, paired_length).job()
    warnings = list(about_the_tree(tree, spec.components, spec.time_unit)) if tree else []
    if idle := some_of(name for name, relevant in zip(system.names, system.relevant, strict=True) if not relevant):
        warnings.append(f"The system's state never depends on {idle}. Check the structure.")
    remarks = [*about_components(system.names, spec.components, tree, spec.crews), *warnings]
    return replace(job, run=partial(_run, spec, job, scope, warnings), remarks=remarks)


def _run(spec: AvailabilitySpec, method: Job, scope: Scope, known: Sequence[str], work: Work) -> Result:
    """Run the method, and add the warnings that were `known` beforehand and the reasons for what is withheld."""
    result = method.run(work)
    warnings = [*known, *result.warnings]
    if spec.importance not in (scope.importance, ALL_IMPORTANCE):  # a withheld family was asked for by name
        warnings += scope.reasons
    if reasons := [*scope.reasons, *result.data.attrs.get("withheld", "").splitlines()]:
        result = result.extend({}, withheld="\n".join(reasons))
    return replace(result, warnings=warnings)


def _wanted_measures(scope: Scope) -> list[str]:
    """Name the measures that are asked for and apply. Each method gives most of them."""
    return [name for family in ("system", *scope.importance) for name in MEASURES[family] if name not in scope.withheld]


def _rank_components(present: Collection[str], rank_ranges: _RankRanges) -> dict[str, ArrayLike]:
    """Return each component's best and worst rank by every measure that is present."""
    rankings = {ranking: rank_ranges(name, row) for ranking, (name, row) in RANKINGS.items() if name in present}
    if not rankings:
        return {}
    best, worst = np.array(list(rankings.values()), np.float64).swapaxes(0, 1)
    return {"ranking": text_array(list(rankings)), "rank_best": best, "rank_worst": worst}


def _build_dataset(values: Mapping[str, ArrayLike], names: Sequence[str], times: Floats, time_unit: str) -> xr.Dataset:
    """Gather the values into a dataset, with the coordinates of the dimensions that they have."""
    coordinates: dict[str, ArrayLike] = {
        "time": times,
        "interval": [float(f"{time:.15g}") for time in (times[1:] + times[:-1]) / 2],
        "component": text_array(names),
        "measure": text_array(NATVIG_MEASURES),
    }
    dims = {dim for name in values for dim in VARIABLES.describe(name).dims.split()}
    used = {dim: labels for dim, labels in coordinates.items() if dim in dims}
    return VARIABLES.dataset(VARIABLES.arrays({**values, **used}, time_unit=time_unit))


class ExactMethod:
    """A step that is ready to be solved exactly. Making one refuses what cannot be."""

    def __init__(self, spec: AvailabilitySpec, system: CompiledStructure, units: list[Behaviour], scope: Scope) -> None:
        self._spec, self._system, self._scope = spec, system, scope
        times = np.array(spec.grid)
        if module := system.oversized_module:
            raise InputError(
                f"a part with {len(module.inputs):,} inputs needs a decision diagram beyond the limit of "
                f'{spec.max_nodes:,} nodes. Use method = "simulation", which needs none; or study a part at a time; '
                f"or, at about 200 bytes a node, allow more with max_nodes = {4 * spec.max_nodes:_}.",
                "structure",
            )
        self._problem = exact.ExactProblem(system, units, times, spec.tolerance)
        if obstacle := self._problem.find_obstacle():
            problem = f'the exact method cannot follow it, as {obstacle[1]}. Shorten the horizon, or use "simulation".'
            raise InputError(problem, "components", obstacle[0])
        with locate_errors("structure", "fault_tree"):
            for behaviour in self._problem.distinct:
                if isinstance(behaviour, ProbabilityCurve):  # find a value that is no probability before any work
                    behaviour.at(np.union1d(times, np.linspace(0, times[-1], 1001)))

    def run(self, work: Work) -> Result:
        spec, problem, attrs = self._spec, self._problem, {"method": "exact"}
        sets = spec.cut_sets if "cut_sets" not in self._scope.withheld else 0
        if sets and self._system.cut_sets is None:  # built here, where it stays cached
            sets, attrs["withheld"] = 0, "Cut sets and Fussell-Vesely are withheld: their diagram is beyond max_nodes."
        solutions = []
        if numbers := list(range(len(problem.without_closed_form))):
            solve = partial(_solve_component, problem.without_closed_form, tuple(problem.times), spec.tolerance)
            solutions = work.map(TaskBatch("renewal equation", solve, numbers))
        (summary,) = work.map(TaskBatch("system", partial(_solve_system, problem, solutions), [sets]))
        found = {name: Estimate(*map(np.array, pair)) for name, pair in summary["found"].items()}
        stationary = {} if STATIONARY in self._scope.withheld else summary["stationary"]
        values = self._select_values(found, stationary | summary["count"])
        if sets:
            values["cut_set"] = text_array([", ".join(self._system.names[i] for i in cut) for cut in summary["sets"]])
        data = _build_dataset(values, self._system.names, problem.times, spec.time_unit).assign_attrs(attrs)
        return Result(data, list(diagnostics.about_the_numerical_errors(data)))

    def _select_values(self, found: Mapping[str, Estimate], errorless: Mapping[str, ArrayLike]) -> dict[str, ArrayLike]:
        """Return the measures that are wanted, with the bound and the ranks that follow from them."""

        def rank_ranges(name: str, row: Row) -> tuple[Ints, Ints]:
            return estimates.exact_rank_ranges(found[name].value[row], found[name].se[row])

        values: dict[str, ArrayLike] = {}
        for name in _wanted_measures(self._scope):
            if name in found:
                values[name], values[f"{name}_error"] = found[name]
            elif name in errorless:
                values[name] = np.array(errorless[name], np.float64)
        if "system_failures" in values:  # Markov's inequality, on the expected number of outages plus its error
            outages = np.sum(found["system_failures"], axis=0) + found["unavailability"].value[0]
            values["reliability_lower"] = np.maximum(1 - outages, 0)
        return values | _rank_components(values, rank_ranges)


def _solve_component(
    processes: Sequence[ComponentProcess], times: tuple[float, ...], tolerance: float, number: int
) -> BlockSummary:
    return solve_renewal(*processes[number].distributions, times, tolerance)._asdict()


def _solve_system(problem: exact.ExactProblem, solutions: BlockSummary, sets: int) -> BlockSummary:
    """Compute every measure from the components' solutions, and list the `sets` most probable minimal cut sets."""
    found = exact.transient_measures(exact.ExactSolver(problem, [RenewalSolution(**each) for each in solutions]))
    summary: dict[str, object] = {"stationary": exact.stationary_measures(problem), "count": {}}
    if sets and (family := problem.system.cut_sets):
        more, summary["sets"] = exact.cut_set_measures(family, found["component_unavailability"], sets)
        found, summary["count"] = found | more, {"cut_set_count": count_cut_sets(family)}
    return summary | {"found": {name: list(estimate) for name, estimate in found.items()}}


class SimulationMethod:
    """A step that is ready to be simulated. Making one refuses what cannot be."""

    def __init__(
        self, spec: AvailabilitySpec, system: CompiledStructure, units: list[Behaviour], scope: Scope, length: int
    ) -> None:
        self._spec, self._system, self._scope = spec, system, scope
        self._replications, processes = spec.replications or 0, []
        for name, behaviour in zip(system.names, units, strict=True):
            if not isinstance(behaviour, ComponentProcess):
                problem = f'the fault tree gives "{name}" a probability at each time, but no process to simulate.'
                advice = 'Give it a life and a repair here, or set method = "exact".'
                raise InputError(f"{problem} {advice}", "components")
            processes.append(behaviour)
        times, curves = np.array(spec.grid), self._count_curves()
        self._study = AvailabilityStudy(system, processes, times, curves, spec.seed, spec.crews, length)
        self._refuse_too_many_events()
        self._refuse_too_short_times()
        with locate_errors("components"):
            _ = self._study.inverses  # built once, here, where a fault is found before any work

    def _count_curves(self) -> int:
        """Return how many curves over time must be measured for each component."""
        if not self._scope.importance:
            return 0
        if self._spec.crews:
            return WITH_CREWS
        return WITH_NATVIG if "natvig" in self._scope.importance else WITHOUT_NATVIG

    def _refuse_too_many_events(self) -> None:
        study, limit = self._study, self._spec.max_events
        per_path = float(study.expected_events.sum())
        total = per_path * self._replications
        if (total > limit) if limit else (total > _MAX_EVENTS or per_path > _MAX_EVENTS_PER_PATH):
            busiest = int(study.expected_events.argmax())
            name, cycle = study.system.names[busiest], 2 * study.horizon / study.expected_events[busiest]
            raise InputError(
                f"this would take about {total:.2g} events, {per_path:.2g} on each path. "
                f'"{name}" fails once in {format_rough(cycle)}, and the horizon is {study.horizon:g}. '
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
        measures = estimates.estimate_measures(study, paths)
        downtime = self._describe_downtime(paths.size, **reduced["downtime"])
        share = Estimate(downtime["downtime_mean"] / study.horizon, downtime["downtime_mean_se"] / study.horizon)
        found = {**measures.values, "unavailability_mean": share}
        for name in ("availability", "availability_interval", "availability_mean", "reliability"):
            found[name] = Estimate(1 - found[f"un{name}"].value, found[f"un{name}"].se)

        def rank_ranges(name: str, row: Row) -> tuple[Ints, Ints]:
            (value, se), deviations = measures.values[name], measures.deviations[name]
            return estimates.simulated_rank_ranges(value[row], se[row], deviations[:, row], spec.confidence)

        values: dict[str, ArrayLike] = {**downtime, "quantile": spec.quantiles}
        for name in _wanted_measures(self._scope):
            if name in found:
                values |= with_error(name, np.array(found[name].value), np.array(found[name].se))
        values["unavailability_upper"] = self._upper_bound(found["unavailability"], paths.size)
        values["reliability_lower"] = 1 - self._upper_bound(found["unreliability"], paths.size)
        values |= _rank_components(values, rank_ranges)
        data = _build_dataset(values, self._system.names, study.times, spec.time_unit)
        data.attrs.update(replications=self._replications, block_length=study.block_length, confidence=spec.confidence)
        for name in ("unavailability_upper", "reliability_lower"):
            data[name].attrs["long_name"] = f"{100 * spec.confidence:g}% {VARIABLES[name].meaning}"
        warnings = diagnostics.about_the_simulation(study, found, paths.size, spec.confidence)
        deviations = estimates.jackknife_deviations(study, paths) if study.paired_length else {}
        return Result(data, list(warnings), {name: by_batch for name, by_batch in deviations.items() if name in data})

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
