"""The step by the exact method: its limits, its tasks and its result."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError, locate_errors, some_of
from dstoch.core.statistic import BlockSummary
from dstoch.engine.blocks import Blocks, TaskBatch, Work
from dstoch.methods.renewal import measures
from dstoch.methods.renewal.components import ComponentProcess, ProbabilityCurve
from dstoch.methods.renewal.equation import RenewalSolution, solve_renewal
from dstoch.methods.renewal.estimates import Estimate, exact_rank_ranges
from dstoch.methods.renewal.exact import ExactProblem, ExactSolver
from dstoch.steps.availability.components import units_of
from dstoch.steps.availability.scope import STATIONARY, scope_of
from dstoch.steps.availability.variables import labels, ranks, wanted, with_coordinates
from dstoch.steps.result import variable_attrs
from dstoch.structure import cut_sets
from dstoch.structure.system import compile_structure

if TYPE_CHECKING:
    from dstoch.steps.availability.spec import Availability

ROUGH = 1e-3  # the relative error of a main answer at which there is a warning
_MAIN = ("unavailability", "downtime_mean", "system_failures", "improvement_potential", "barlow_proschan", "natvig")


class Exact:
    MAX_POINTS = 2_000_000  # components times grid points

    def __init__(self, step: "Availability", times: Floats) -> None:
        self._step, self.system = step, compile_structure(step.structure.logic, step.max_nodes)
        with locate_errors("components"):
            units = units_of(self.system.names, step.components, step.structure.tree)
        if module := self.system.oversized_module:
            raise InputError(
                f"a part with {len(module.inputs):,} inputs needs a decision diagram beyond the limit of "
                f'{step.max_nodes:,} nodes. Use method = "simulation", which needs none; or study a part at a time; '
                f"or, at about 200 bytes a node, allow more with max_nodes = {4 * step.max_nodes:_}.",
                "structure",
            )
        self._problem = ExactProblem(self.system, units, times, step.tolerance)
        if obstacle := self._problem.find_obstacle():
            problem = f'the exact method cannot follow it, as {obstacle[1]}. Shorten the horizon, or use "simulation".'
            raise InputError(problem, "components", obstacle[0])
        with locate_errors("structure", "fault_tree"):
            for unit in (unit for unit in self._problem.distinct if isinstance(unit, ProbabilityCurve)):
                unit.at(np.union1d(times, np.linspace(0, times[-1], 1001)))  # finds a bad value before any work
        self.scope = scope_of(self.system, units, step.importance, float(times[-1]), crews=None, exact=True)

    def blocks(self) -> list[Blocks[Any]]:
        return []

    def filled(self, attrs: Mapping[str, Any]) -> list[Blocks[Any]]:
        return []

    def layout(self) -> str:
        return ""

    def compute(self, work: Work) -> tuple[xr.Dataset, list[str]]:
        """Return the result and its warnings."""
        step, problem, attrs = self._step, self._problem, {"method": "exact"}
        sets = step.cut_sets if "cut_sets" not in self.scope.withheld else 0
        if sets and self.system.cut_sets is None:  # built here, where it stays cached
            sets, attrs["withheld"] = 0, "Cut sets and Fussell-Vesely are withheld: their diagram is beyond max_nodes."
        solutions = []
        if numbers := list(range(len(problem.without_closed_form))):
            units_alone = partial(_solve, problem.without_closed_form, tuple(problem.times), step.tolerance)
            solutions = work.map(TaskBatch("renewal equation", units_alone, numbers))
        (summary,) = work.map(TaskBatch("system", partial(_answer, problem, solutions), [sets]))
        found = {name: Estimate(*map(np.array, pair)) for name, pair in summary["found"].items()}
        limits = {} if STATIONARY in self.scope.withheld else summary["stationary"]
        result = xr.Dataset(self._variables(found, limits | summary["count"]), attrs=attrs)
        if sets:
            members = [", ".join(self.system.names[i] for i in members) for members in summary["sets"]]
            result = result.assign_coords(cut_set=labels("cut_set", members, "components of the minimal cut set"))
        result = with_coordinates(result, self.system.names, problem.times, step.time_unit)
        return result, list(_about_the_errors(result))

    def _variables(self, found: Mapping[str, Estimate], plain: Mapping[str, Any]) -> dict[str, xr.Variable]:
        variables = {}
        for name, dims, attrs in wanted(self.scope, self._step.time_unit):
            if name in found:
                variables[name] = xr.Variable(dims, found[name].value, attrs)
                of_error = attrs | {"long_name": f"estimated numerical error of {name}"}
                variables[f"{name}_error"] = xr.Variable(dims, found[name].se, of_error)
            elif name in plain:
                variables[name] = xr.Variable(dims, np.array(plain[name], np.float64), attrs)
        if "system_failures" in variables:  # Markov's inequality
            outages = np.sum(found["system_failures"], axis=0) + found["unavailability"].value[0]
            bound = np.maximum(1 - outages, 0)
            variables["reliability_lower"] = xr.Variable("time", bound, variable_attrs("lower bound of reliability"))
        return variables | ranks(
            list(variables), lambda name, row: exact_rank_ranges(*(array[row] for array in found[name])), "error"
        )


def _solve(units: Sequence[ComponentProcess], times: tuple[float, ...], tolerance: float, number: int) -> BlockSummary:
    return solve_renewal(*units[number].distributions, times, tolerance)._asdict()


def _answer(problem: ExactProblem, solutions: BlockSummary, sets: int) -> BlockSummary:
    found = measures.transient_measures(ExactSolver(problem, [RenewalSolution(**solution) for solution in solutions]))
    summary: dict[str, Any] = {"stationary": measures.stationary_measures(problem), "count": {}}
    if sets and (family := problem.system.cut_sets):
        more, summary["sets"] = measures.cut_set_measures(family, found["component_unavailability"], sets)
        found, summary["count"] = found | more, {"cut_set_count": cut_sets.count_cut_sets(family)}
    return summary | {"found": {name: list(estimate) for name, estimate in found.items()}}


def _about_the_errors(result: xr.Dataset) -> Iterator[str]:
    shares = {}
    for name in (name for name in _MAIN if name in result):
        largest, error = np.nanmax(np.abs(result[name].values), initial=0), result[f"{name}_error"].values
        if largest > 0 and (share := np.nanmax(error, initial=0) / largest) > ROUGH:
            shares[name] = share
    if shares:
        yield (
            f"The numerical error reaches {max(shares.values()):.1%} of the values in {some_of(shares)}. "
            "The variables that end in _error show where. Fixed or very regular durations are the usual cause."
        )
