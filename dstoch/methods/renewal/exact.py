"""The exact method, for independent components: their curves, pushed through the diagram and integrated over time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.core.distributions import Fixed
from dstoch.methods.renewal import equation
from dstoch.methods.renewal.closed_forms import RenewalCurves, closed_form, has_closed_form
from dstoch.methods.renewal.components import ComponentProcess, ProbabilityCurve
from dstoch.methods.renewal.quadrature import COARSE, FINE, Pieces, Rule, integrate
from dstoch.structure.propagation import Chances, propagate
from dstoch.structure.system import CompiledStructure

TOLERANCE = 1e-6
MAX_JUMPS = 200_000  # of one unit's curves
_WORK = 10**9  # in nodes times panels, after which the integrals are refined no further
_VALUES_AT_ONCE = 2**18
_OF_SYSTEM = ("down", "up")
_OF_COMPONENTS = ("birnbaum", "failures", "standard", "dual", "down", "caused", "saved", "zeta_standard", "zeta_dual")


class Snapshot(NamedTuple):
    """The components' curves (component, time), and what follows for the system."""

    units: RenewalCurves
    system: Chances


class Integrals(NamedTuple):
    """Each named curve's integral over each interval."""

    system: Mapping[str, Floats]
    components: Mapping[str, Floats]


@dataclass(frozen=True)
class ExactProblem:
    """`units` follows the system's names. `times` runs from 0 to the horizon."""

    system: CompiledStructure
    components: Sequence[ComponentProcess | ProbabilityCurve]
    times: Floats
    tolerance: float = TOLERANCE

    @property
    def horizon(self) -> float:
        return float(self.times[-1])

    @cached_property
    def distinct(self) -> dict[ComponentProcess | ProbabilityCurve, list[int]]:
        """Map each behaviour to the components that have it."""
        found: dict[ComponentProcess | ProbabilityCurve, list[int]] = {}
        for i, unit in enumerate(self.components):
            found.setdefault(unit, []).append(i)
        return found

    @cached_property
    def without_closed_form(self) -> list[ComponentProcess]:
        """List the units whose renewal equations must be solved numerically."""
        return [
            unit
            for unit in self.distinct
            if isinstance(unit, ComponentProcess) and not has_closed_form(unit, self.horizon)
        ]

    @cached_property
    def is_static(self) -> bool:
        return all(isinstance(unit, ComponentProcess) and unit.is_constant for unit in self.distinct)

    def solve(self, number: int) -> equation.RenewalSolution:
        return equation.solve_renewal(
            *self.without_closed_form[number].distributions, tuple(self.times), self.tolerance
        )

    def find_obstacle(self) -> tuple[str, str] | None:
        """Name a component that the method cannot follow, and say why."""
        for unit, (i, *_) in self.distinct.items():
            if (
                isinstance(unit, ComponentProcess)
                and sum(count for *_, count in _jumps(unit, self.horizon)) > MAX_JUMPS
            ):
                return self.system.names[i], f"it has more than {MAX_JUMPS:,} tests or scheduled events"
        for unit in self.without_closed_form:
            if equation.cells_needed(*unit.distributions, self.horizon) > equation.MAX_CELLS:
                return self.system.names[self.distinct[unit][0]], "its cycle varies too little for so long a horizon"
        return None


def _jumps(unit: ComponentProcess, horizon: float) -> list[tuple[float, float, float]]:
    """Return the instants at which a unit's curves jump, as series: the first, the step and the count."""
    series = [(*unit.tests,)] if unit.tests else []
    if isinstance(unit.life, Fixed):
        cycle = unit.life.value + (unit.repair.value if isinstance(unit.repair, Fixed) else 2 * horizon)
        series += [(unit.life.value, cycle), (cycle, cycle)]
    return [(a, min(step, 2 * horizon), (horizon - a) // step + 1) for a, step in series if a <= horizon]


class ExactSolver:
    """A problem with its renewal equations solved. Each answer comes with a second, moved by the solutions' errors."""

    def __init__(self, problem: ExactProblem, solutions: Sequence[equation.RenewalSolution]) -> None:
        self.problem, self._solutions = problem, dict(zip(problem.without_closed_form, solutions, strict=True))

    def at(self, times: Floats) -> tuple[Snapshot, Snapshot]:
        if self.problem.is_static:
            units, system = ([np.repeat(curve, len(times), -1) for curve in part] for part in self._static)
            still = Snapshot(RenewalCurves(*units), Chances(*system))
            return still, still
        best, moved = self._curves(times)
        found = self._snapshot(best)
        return found, self._snapshot(moved) if self._solutions else found

    @cached_property
    def _static(self) -> Snapshot:
        down = np.array(
            [[unit.starts_failed] for unit in self.problem.components if isinstance(unit, ComponentProcess)]
        )
        return self._snapshot(np.array([down, 1 - down, *np.zeros((3, *down.shape))]))

    def _snapshot(self, curves: Floats) -> Snapshot:
        units = RenewalCurves(*curves)
        return Snapshot(units, propagate(self.problem.system.nested_diagram, units.down, units.up))

    def _curves(self, times: Floats) -> tuple[Floats, Floats]:
        best, moved = np.zeros((2, len(RenewalCurves._fields), len(self.problem.components), len(times)))
        for unit, components in self.problem.distinct.items():
            if isinstance(unit, ProbabilityCurve):
                down = unit.at(times)
                pair = (RenewalCurves(down, 1 - down, *np.zeros((3, len(times)))),) * 2
            elif unit in self._solutions:
                pair = equation.curves_at(*unit.distributions, self._solutions[unit], times)
            else:
                pair = (closed_form(unit, times),) * 2
            best[:, components], moved[:, components] = np.array(pair)[:, :, None]
        return best, moved

    def integrals(self) -> tuple[Integrals, Integrals]:
        """Return the integrals and their errors."""
        problem, n = self.problem, len(self.problem.components)
        units = [unit for unit in problem.distinct if isinstance(unit, ComponentProcess)]
        series = {jumps for unit in units for jumps in _jumps(unit, problem.horizon)}
        # A jump gets a sliver of a panel to itself.
        knots = [(a + step * np.arange(count)) * (1 + side) for a, step, count in series for side in (-1e-11, 1e-11)]
        knots = [np.zeros(0), *knots, *(solution.knots for solution in self._solutions.values())]
        found = integrate(
            self._pieces,
            problem.times,
            np.concatenate(knots),
            problem.tolerance,
            at_once=max(_VALUES_AT_ONCE // (9 * n), 1),
            budget=max(_WORK // (problem.system.nested_diagram.rows + 30 * n) // 9, 4 * len(problem.times) + 200),
        )
        value, error = (
            Integrals(
                dict(zip(_OF_SYSTEM, rows[:2], strict=True)),
                dict(zip(_OF_COMPONENTS, rows[2:].reshape(len(_OF_COMPONENTS), n, -1), strict=True)),
            )
            for rows in found
        )
        return value, error

    def _pieces(self, times: Floats) -> Pieces:
        def integrals(rule: Rule, units: RenewalCurves, down: Floats, up: Floats, critical: Floats) -> Floats:
            def nodes(curve: Floats) -> Floats:
                return curve.reshape(-1, *times.shape)[..., :: 1 if rule is FINE else 2]

            def over_time(curve: Floats) -> Floats:
                return rule.mean(curve) * (times[:, -1] - times[:, 0])

            own, critical = RenewalCurves(*map(nodes, units)), nodes(critical)
            plain = (nodes(down), nodes(up), critical, own.failures, own.standard, own.dual, own.down)
            weighted = (over_time(critical * weight) for weight in (own.down, own.standard, own.dual))  # (28)
            return np.concatenate([*map(over_time, plain), rule.stieltjes(critical, own.failures), *weighted])  # (20)

        best, moved = self.at(times.ravel())
        fine, coarse = (integrals(rule, best.units, *best.system[:3]) for rule in (FINE, COARSE))
        doubted = moved.system.birnbaum + np.copysign(
            best.system.rounding, moved.system.birnbaum - best.system.birnbaum
        )
        inherited = np.abs(integrals(COARSE, moved.units, *moved.system[:2], doubted) - coarse)
        return Pieces(fine, np.abs(fine - coarse), inherited + 1e-14 * np.abs(fine))


def solved_here(problem: ExactProblem) -> ExactSolver:
    return ExactSolver(problem, [problem.solve(number) for number in range(len(problem.without_closed_form))])
