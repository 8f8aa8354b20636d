"""This module is the exact method, for independent components.

It finds each component's curves, propagates them through the decision diagram, and integrates over time.
"""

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
from dstoch.methods.renewal.quadrature import COARSE, FINE, PanelIntegrals, QuadratureRule, integrate
from dstoch.structure.propagation import SystemProbabilities, propagate
from dstoch.structure.system import CompiledStructure

MAX_JUMPS = 200_000  # of one component's curves
_MAX_WORK = 10**9  # in nodes times panels, after which the integrals are refined no further
_VALUES_AT_ONCE = 2**18
_OF_SYSTEM = ("down", "up")
_OF_COMPONENTS = ("birnbaum", "failures", "standard", "dual", "down", "caused", "saved", "zeta_standard", "zeta_dual")


class ExactCurves(NamedTuple):
    """These are the components' curves (component, time) at some times, and the system's probabilities there."""

    components: RenewalCurves
    system: SystemProbabilities


class IntervalIntegrals(NamedTuple):
    """These are the integrals of the system's and the components' curves over each interval, by name.

    Besides the curves themselves, the components have integrals of the Birnbaum importance times another curve: `saved`
    with the unavailability, `caused` with the growth of the expected failures, and `zeta_standard` and `zeta_dual` with
    Natvig's weights (Huseby et al. (2010), equations 20 and 28).
    """

    system: Mapping[str, Floats]
    components: Mapping[str, Floats]


@dataclass(frozen=True)
class ExactProblem:
    """This is a system to be solved exactly.

    `components` follows the order of the system's names. `times` runs from 0 to the horizon.
    """

    system: CompiledStructure
    components: Sequence[ComponentProcess | ProbabilityCurve]
    times: Floats
    tolerance: float

    @property
    def horizon(self) -> float:
        return float(self.times[-1])

    @cached_property
    def distinct(self) -> dict[ComponentProcess | ProbabilityCurve, list[int]]:
        """Map each distinct behaviour to the numbers of the components that have it."""
        found: dict[ComponentProcess | ProbabilityCurve, list[int]] = {}
        for i, component in enumerate(self.components):
            found.setdefault(component, []).append(i)
        return found

    @cached_property
    def without_closed_form(self) -> list[ComponentProcess]:
        """List the distinct processes whose renewal equations must be solved numerically."""
        return [c for c in self.distinct if isinstance(c, ComponentProcess) and not has_closed_form(c, self.horizon)]

    @cached_property
    def is_static(self) -> bool:
        """Say whether every component keeps a constant probability of being down."""
        return all(isinstance(component, ComponentProcess) and component.is_constant for component in self.distinct)

    def find_obstacle(self) -> tuple[str, str] | None:
        """Return the name of a component that the method cannot solve and the reason, or None."""
        for component, (i, *_) in self.distinct.items():
            if sum(count for *_, count in _jump_series(component, self.horizon)) > MAX_JUMPS:
                return self.system.names[i], f"it has more than {MAX_JUMPS:,} tests or scheduled events"
        for component in self.without_closed_form:
            if equation.cells_needed(*component.distributions, self.horizon) > equation.MAX_CELLS:
                return self.system.names[self.distinct[component][0]], "its cycle is too regular for this horizon"
        return None


def _jump_series(component: ComponentProcess | ProbabilityCurve, horizon: float) -> list[tuple[float, float, float]]:
    """Return the instants at which a component's curves jump, as arithmetic series: (first, step, count)."""
    if isinstance(component, ProbabilityCurve):
        return []
    series = [(*component.tests,)] if component.tests else []
    if isinstance(component.life, Fixed):
        cycle = component.life.value + (component.repair.value if isinstance(component.repair, Fixed) else 2 * horizon)
        series += [(component.life.value, cycle), (cycle, cycle)]
    return [(a, min(step, 2 * horizon), (horizon - a) // step + 1) for a, step in series if a <= horizon]


class ExactSolver:
    """A solver evaluates and integrates a problem's curves, given the solutions of its renewal equations.

    Errors are carried by computing everything twice: from the best curves, and from curves moved by their estimated
    errors.
    """

    def __init__(self, problem: ExactProblem, solutions: Sequence[equation.RenewalSolution]) -> None:
        self.problem, self._solutions = problem, dict(zip(problem.without_closed_form, solutions, strict=True))

    def at(self, times: Floats) -> tuple[ExactCurves, ExactCurves]:
        """Return the curves at some times, and the same moved by their errors."""
        if self.problem.is_static:
            components, system = ([np.repeat(curve, len(times), -1) for curve in part] for part in self._static)
            constant = ExactCurves(RenewalCurves(*components), SystemProbabilities(*system))
            return constant, constant
        best, moved = self._curves(times)
        found = self._propagate(best)
        return found, self._propagate(moved) if self._solutions else found

    @cached_property
    def _static(self) -> ExactCurves:
        down = np.array([[c.starts_failed] for c in self.problem.components if isinstance(c, ComponentProcess)])
        return self._propagate(np.array([down, 1 - down, *np.zeros((3, *down.shape))]))

    def _propagate(self, curves: Floats) -> ExactCurves:
        components = RenewalCurves(*curves)
        return ExactCurves(components, propagate(self.problem.system.nested_diagram, components.down, components.up))

    def _curves(self, times: Floats) -> tuple[Floats, Floats]:
        """Return the best and the moved curves, with the dimensions (curve, component, time)."""
        best, moved = np.zeros((2, len(RenewalCurves._fields), len(self.problem.components), len(times)))
        for component, indices in self.problem.distinct.items():
            if isinstance(component, ProbabilityCurve):
                down = component.at(times)
                pair = (RenewalCurves(down, 1 - down, *np.zeros((3, len(times)))),) * 2
            elif component in self._solutions:
                pair = equation.curves_at(*component.distributions, self._solutions[component], times)
            else:
                pair = (closed_form(component, times),) * 2
            best[:, indices], moved[:, indices] = np.array(pair)[:, :, None]
        return best, moved

    def integrals(self) -> tuple[IntervalIntegrals, IntervalIntegrals]:
        """Return the integrals and their errors, which include whatever the quadrature left unresolved."""
        problem, n = self.problem, len(self.problem.components)
        series = {jumps for component in problem.distinct for jumps in _jump_series(component, problem.horizon)}
        # Each jump gets a very narrow panel to itself.
        knots = [(a + step * np.arange(count)) * (1 + side) for a, step, count in series for side in (-1e-11, 1e-11)]
        knots = [np.zeros(0), *knots, *(solution.knots for solution in self._solutions.values())]
        chunk = max(_VALUES_AT_ONCE // (9 * n), 1)
        budget = max(_MAX_WORK // (problem.system.nested_diagram.rows + 30 * n) // 9, 4 * len(problem.times) + 200)
        value, error = integrate(
            self._integrate_panels, problem.times, np.concatenate(knots), problem.tolerance, chunk, budget
        )

        def name_rows(rows: Floats) -> IntervalIntegrals:
            components = zip(_OF_COMPONENTS, rows[2:].reshape(len(_OF_COMPONENTS), n, -1), strict=True)
            return IntervalIntegrals(dict(zip(_OF_SYSTEM, rows[:2], strict=True)), dict(components))

        return name_rows(value), name_rows(error)

    def _integrate_panels(self, times: Floats) -> PanelIntegrals:
        """Integrate every curve over some panels, given the times (panel, node) of the fine rule."""

        def integrals(rule: QuadratureRule, own: RenewalCurves, down: Floats, up: Floats, critical: Floats) -> Floats:
            def nodes(curve: Floats) -> Floats:
                return curve.reshape(-1, *times.shape)[..., :: 1 if rule is FINE else 2]

            def over_time(curve: Floats) -> Floats:
                return rule.mean(curve) * (times[:, -1] - times[:, 0])

            own, critical = RenewalCurves(*map(nodes, own)), nodes(critical)
            plain = (nodes(down), nodes(up), critical, own.failures, own.standard, own.dual, own.down)
            weighted = (over_time(critical * weight) for weight in (own.down, own.standard, own.dual))
            return np.concatenate([*map(over_time, plain), rule.stieltjes(critical, own.failures), *weighted])

        best, moved = self.at(times.ravel())
        fine, coarse = (integrals(rule, best.components, *best.system[:3]) for rule in (FINE, COARSE))
        shift = moved.system.birnbaum - best.system.birnbaum
        moved_birnbaum = moved.system.birnbaum + np.copysign(best.system.rounding, shift)
        inherited = np.abs(integrals(COARSE, moved.components, *moved.system[:2], moved_birnbaum) - coarse)
        return PanelIntegrals(fine, np.abs(fine - coarse), inherited + 1e-14 * np.abs(fine))


def solve_in_process(problem: ExactProblem) -> ExactSolver:
    """Solve a problem's renewal equations one after another, without workers."""
    times, pairs = tuple(problem.times), (component.distributions for component in problem.without_closed_form)
    return ExactSolver(problem, [equation.solve_renewal(*pair, times, problem.tolerance) for pair in pairs])
