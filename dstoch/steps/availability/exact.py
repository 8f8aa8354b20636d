"""Availability by the exact method: what it refuses, its tasks, and its result."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from dstoch.core.arrays import Ints
from dstoch.core.errors import InputError, locate_errors
from dstoch.core.statistic import BlockSummary
from dstoch.engine.blocks import TaskBatch, Work
from dstoch.methods.renewal.components import ComponentProcess, ProbabilityCurve
from dstoch.methods.renewal.equation import RenewalSolution, solve_renewal
from dstoch.methods.renewal.estimates import Estimate, exact_rank_ranges
from dstoch.methods.renewal.exact import (
    ExactProblem,
    ExactSolver,
    cut_set_measures,
    stationary_measures,
    transient_measures,
)
from dstoch.steps.availability.components import choose_behaviours
from dstoch.steps.availability.diagnostics import about_the_numerical_errors
from dstoch.steps.availability.scope import STATIONARY, find_scope
from dstoch.steps.availability.spec import AvailabilitySpec
from dstoch.steps.availability.variables import Row, build_dataset, rank_components, wanted_measures
from dstoch.steps.contract import Job
from dstoch.steps.result import Result, text_array
from dstoch.structure.cut_sets import count_cut_sets
from dstoch.structure.system import compile_structure


class ExactMethod:
    """A step that is ready to be solved exactly. Making one refuses what cannot be."""

    def __init__(self, spec: AvailabilitySpec) -> None:
        self._spec, times = spec, np.array(spec.grid)
        self.system = compile_structure(spec.structure.logic, spec.max_nodes)
        behaviours = choose_behaviours(self.system.names, spec.components, spec.structure.tree)
        if module := self.system.oversized_module:
            raise InputError(
                f"a part with {len(module.inputs):,} inputs needs a decision diagram beyond the limit of "
                f'{spec.max_nodes:,} nodes. Use method = "simulation", which needs none; or study a part at a time; '
                f"or, at about 200 bytes a node, allow more with max_nodes = {4 * spec.max_nodes:_}.",
                "structure",
            )
        self._problem = ExactProblem(self.system, behaviours, times, spec.tolerance)
        if obstacle := self._problem.find_obstacle():
            problem = f'the exact method cannot follow it, as {obstacle[1]}. Shorten the horizon, or use "simulation".'
            raise InputError(problem, "components", obstacle[0])
        with locate_errors("structure", "fault_tree"):
            for behaviour in self._problem.distinct:
                if isinstance(behaviour, ProbabilityCurve):  # find a value that is no probability before any work
                    behaviour.at(np.union1d(times, np.linspace(0, times[-1], 1001)))
        self.scope = find_scope(spec, self.system, behaviours)

    def job(self) -> Job:
        return Job(self._run)

    def _run(self, work: Work) -> Result:
        spec, problem, attrs = self._spec, self._problem, {"method": "exact"}
        sets = spec.cut_sets if "cut_sets" not in self.scope.withheld else 0
        if sets and self.system.cut_sets is None:  # built here, where it stays cached
            sets, attrs["withheld"] = 0, "Cut sets and Fussell-Vesely are withheld: their diagram is beyond max_nodes."
        solutions = []
        if numbers := list(range(len(problem.without_closed_form))):
            solve = partial(_solve_component, problem.without_closed_form, tuple(problem.times), spec.tolerance)
            solutions = work.map(TaskBatch("renewal equation", solve, numbers))
        (summary,) = work.map(TaskBatch("system", partial(_solve_system, problem, solutions), [sets]))
        found = {name: Estimate(*map(np.array, pair)) for name, pair in summary["found"].items()}
        stationary = {} if STATIONARY in self.scope.withheld else summary["stationary"]
        values = self._select_values(found, stationary | summary["count"])
        if sets:
            values["cut_set"] = text_array([", ".join(self.system.names[i] for i in cut) for cut in summary["sets"]])
        data = build_dataset(values, self.system.names, problem.times, spec.time_unit).assign_attrs(attrs)
        return Result(data, list(about_the_numerical_errors(data)))

    def _select_values(self, found: Mapping[str, Estimate], errorless: Mapping[str, ArrayLike]) -> dict[str, ArrayLike]:
        """Return the measures that are wanted, with the bound and the ranks that follow from them."""

        def rank_ranges(name: str, row: Row) -> tuple[Ints, Ints]:
            return exact_rank_ranges(found[name].value[row], found[name].se[row])

        values: dict[str, ArrayLike] = {}
        for name in wanted_measures(self.scope):
            if name in found:
                values[name], values[f"{name}_error"] = found[name]
            elif name in errorless:
                values[name] = np.array(errorless[name], np.float64)
        if "system_failures" in values:  # Markov's inequality, on the expected number of outages plus its error
            outages = np.sum(found["system_failures"], axis=0) + found["unavailability"].value[0]
            values["reliability_lower"] = np.maximum(1 - outages, 0)
        return values | rank_components(values, rank_ranges)


def _solve_component(
    processes: Sequence[ComponentProcess], times: tuple[float, ...], tolerance: float, number: int
) -> BlockSummary:
    return solve_renewal(*processes[number].distributions, times, tolerance)._asdict()


def _solve_system(problem: ExactProblem, solutions: BlockSummary, sets: int) -> BlockSummary:
    """Compute every measure from the components' solutions, and list the `sets` most probable minimal cut sets."""
    found = transient_measures(ExactSolver(problem, [RenewalSolution(**solution) for solution in solutions]))
    summary: dict[str, object] = {"stationary": stationary_measures(problem), "count": {}}
    if sets and (family := problem.system.cut_sets):
        more, summary["sets"] = cut_set_measures(family, found["component_unavailability"], sets)
        found, summary["count"] = found | more, {"cut_set_count": count_cut_sets(family)}
    return summary | {"found": {name: list(estimate) for name, estimate in found.items()}}
