"""This module is the exact method, for independent components.

It finds each component's curves, propagates them through the decision diagram, and integrates them over the intervals
of a grid by adaptive quadrature. The measures that follow have the names of the result's variables, and the `se` of an
`Estimate` here is its estimated numerical error. The module also measures how far a simulation's grid biases its
integrals.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from dstoch.core.arrays import Floats
from dstoch.core.distributions import Fixed
from dstoch.methods.renewal import equation
from dstoch.methods.renewal.closed_forms import RenewalCurves, closed_form, has_closed_form
from dstoch.methods.renewal.components import ComponentProcess, ProbabilityCurve
from dstoch.methods.renewal.estimates import Estimate
from dstoch.structure import cut_sets
from dstoch.structure.propagation import NestedDiagram, SystemProbabilities, propagate
from dstoch.structure.system import CompiledStructure

_MAX_ROUNDS = 60  # of halving panels
MAX_JUMPS = 200_000  # of one component's curves
_MAX_WORK = 10**9  # in nodes times panels, after which the integrals are refined no further
_VALUES_AT_ONCE = 2**18
_OF_COMPONENTS = ("birnbaum", "failures", "standard", "dual", "down", "caused", "saved", "zeta_standard", "zeta_dual")
_ROUNDING = 1e-14
_BIAS_TOLERANCE = 3e-3  # of the cruder of two estimates; the finer one is far better
_MAX_BIAS_ERROR = 0.1  # relative; a solution that is rougher than this cannot measure a bias
_MAX_BIAS_WORK, _MAX_BIAS_CELLS = 2 * 10**7, 2 * 10**5  # a few seconds


class QuadratureRule(NamedTuple):
    """This is a Clenshaw-Curtis rule on [0, 1], with the matrix `slopes` that differentiates at its nodes.

    The nodes include the ends, so no jump or fast transient can hide there.
    """

    nodes: Floats
    weights: Floats
    slopes: Floats

    def mean(self, values: Floats) -> Floats:
        return np.asarray(np.einsum("...k,k->...", values, self.weights))

    def stieltjes(self, values: Floats, growing: Floats) -> Floats:
        """Return the Stieltjes integral of `values` with respect to the curve `growing`.

        That needs no density, and keeps the whole mass of a singular one.
        """
        return self.mean(values * np.einsum("...k,jk->...j", growing - growing[..., :1], self.slopes))


def _clenshaw_curtis(points: int) -> QuadratureRule:
    x = -np.cos(np.linspace(0, np.pi, points))
    basis = np.linalg.inv(chebyshev.chebvander(x, points - 1))
    weights = chebyshev.chebval(1, chebyshev.chebint(basis, lbnd=-1)) / 2
    slopes = np.asarray(2 * chebyshev.chebval(x, chebyshev.chebder(basis)).T, np.float64)
    return QuadratureRule((x + 1) / 2, weights, slopes)


FINE, COARSE = _clenshaw_curtis(9), _clenshaw_curtis(5)  # the coarse one has every other node


class PanelIntegrals(NamedTuple):
    """These are integrals over panels, with the dimensions (quantity, panel).

    Halving a panel reduces `error`, which is the rule's. It does not reduce `inherited`, which comes from the
    integrand.
    """

    value: Floats
    error: Floats
    inherited: Floats


def integrate(
    integrator: Callable[[Floats], PanelIntegrals], grid: Floats, knots: Floats, rtol: float, at_once: int, budget: int
) -> tuple[Floats, Floats]:
    """Return the integrals (quantity, interval) and their estimated errors.

    The first panels lie between the points of `grid` and `knots`. `integrator` takes the times (panel, node) of
    at most `at_once` panels. A panel is halved until it meets the relative error `rtol`, it is too narrow to halve,
    or `budget` panels have been used. So the tolerance may be missed, and the caller must pass the errors on.
    """
    edges = np.union1d(grid, knots[(knots > 0) & (knots < grid[-1])])
    starts, ends, intervals = edges[:-1], edges[1:], len(grid) - 1
    value = error = expected = np.zeros((1, intervals))
    for round_ in range(_MAX_ROUNDS):
        budget, rejected, estimate = budget - len(starts), [], value
        for chunk in (slice(at, at + at_once) for at in range(0, len(starts), at_once)):
            a, b = starts[chunk], ends[chunk]
            times = a[:, None] + (b - a)[:, None] * FINE.nodes
            times[:, -1] = b
            found, interval = integrator(times), np.searchsorted(grid, a, side="right") - 1
            estimate = estimate + _sum_by_interval(found.value, interval, intervals)
            size = np.maximum(np.abs(estimate), expected)
            size = size[:, interval] + 1e-9 * size.sum(axis=1, keepdims=True)
            halve = (found.error > rtol / 4 * size + found.inherited + 1e-300).any(axis=0)
            # A panel that meets a limit is accepted as it is, and its error is added to the error that is returned.
            halve &= (b - a > 1e-10 * b) & (budget > 0) & (round_ < _MAX_ROUNDS - 1)
            value = value + _sum_by_interval(found.value * ~halve, interval, intervals)
            error = error + _sum_by_interval((found.error + found.inherited) * ~halve, interval, intervals)
            rejected.append(halve)
        a, b = starts[np.concatenate(rejected)], ends[np.concatenate(rejected)]
        if not len(a):
            break
        middle = np.where(a > 0, (a + b) / 2, b / 8)  # singularities and fast transients lie at time 0
        starts, ends, expected = np.stack([a, middle], 1).ravel(), np.stack([middle, b], 1).ravel(), np.abs(estimate)
    return value, error


def _sum_by_interval(integrals: Floats, interval: NDArray[np.intp], intervals: int) -> Floats:
    found, (present, first) = np.zeros((len(integrals), intervals)), np.unique(interval, return_index=True)
    found[:, present] = np.add.reduceat(integrals, first, axis=1)
    return found


class ExactCurves(NamedTuple):
    """These are the components' curves (component, time) at some times, and the system's probabilities there."""

    components: RenewalCurves
    system: SystemProbabilities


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
                pair = self._solutions[component].curves_at(*component.distributions, times)
            else:
                pair = (closed_form(component, times),) * 2
            best[:, indices], moved[:, indices] = np.array(pair)[:, :, None]
        return best, moved

    def integrals(self) -> tuple[dict[str, Floats], dict[str, Floats]]:
        """Return the integrals and their errors, which include whatever the quadrature left unresolved.

        They are over each interval, and are named `system_down`, `system_up`, and as in `_OF_COMPONENTS`. Besides their
        own curves, the components have integrals of the Birnbaum importance times another curve: `saved` with the
        unavailability, `caused` with the growth of the expected failures, and `zeta_standard` and `zeta_dual` with
        Natvig's weights (Huseby et al. (2010), equations 20 and 28).
        """
        problem, n = self.problem, len(self.problem.components)
        series = {jumps for component in problem.distinct for jumps in _jump_series(component, problem.horizon)}
        # Each jump gets a very narrow panel to itself.
        knots = [(a + step * np.arange(count)) * (1 + side) for a, step, count in series for side in (-1e-11, 1e-11)]
        edges = np.concatenate([np.zeros(0), *knots, *(solution.knots for solution in self._solutions.values())])
        chunk = max(_VALUES_AT_ONCE // (9 * n), 1)
        budget = max(_MAX_WORK // (problem.system.nested_diagram.rows + 30 * n) // 9, 4 * len(problem.times) + 200)
        value, error = integrate(self._integrate_panels, problem.times, edges, problem.tolerance, chunk, budget)

        def name_rows(rows: Floats) -> dict[str, Floats]:
            components = zip(_OF_COMPONENTS, rows[2:].reshape(len(_OF_COMPONENTS), n, -1), strict=True)
            return {"system_down": rows[0], "system_up": rows[1]} | dict(components)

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


def transient_measures(solver: ExactSolver) -> dict[str, Estimate]:
    """Return the measures of availability, importance and risk from time 0 to the horizon."""
    with np.errstate(divide="ignore", invalid="ignore"):
        (best, moved), (value, error) = solver.at(solver.problem.times), solver.integrals()
        values = _pointwise(solver.problem, best)
        others = values if moved is best else _pointwise(solver.problem, moved)
        found = {name: _estimate(values[name], np.abs(others[name] - values[name])) for name in values}
        # The rounding of Birnbaum's measure passes to those that are made from it.
        for name, factor in [("birnbaum", np.ones(1)), ("criticality", best.components.down / best.system.down)]:
            found[name] = Estimate(found[name].value, found[name].se + best.system.rounding * factor)
        sums, errors = _linear_measures(solver.problem, value), _linear_measures(solver.problem, error)
        found |= {name: Estimate(sums[name], errors[name]) for name in sums}
        return found | _ratios(solver.problem, found)


def _estimate(value: Floats, error: Floats | float) -> Estimate:
    """Pair a value with its error, allowing for rounding."""
    return Estimate(value, np.where(np.isinf(value), 0, error + _ROUNDING * np.abs(value)))


def _natvig_variants(standard: Floats, dual: Floats) -> Floats:
    """Stack Natvig's standard, dual and extended versions of a quantity."""
    return np.array([standard, dual, standard + dual])


def _pointwise(problem: ExactProblem, curves: ExactCurves) -> dict[str, Floats]:
    """Return the measures that need only the curves at each time."""
    components, system = curves
    if_working = system.down - components.down * system.birnbaum
    if_failed = system.down + components.up * system.birnbaum
    columns = slice(1 if problem.is_static else None)
    for given, state in ((if_working, 0), (if_failed, 1)):
        # Where that difference has cancelled, the diagram is evaluated with the component's state fixed.
        for i in np.flatnonzero((given < 1e-4 * system.down).any(axis=1)):
            down, up = components.down[:, columns].copy(), components.up[:, columns].copy()
            down[i], up[i] = state, 1 - state
            given[i] = propagate(problem.system.nested_diagram, down, up).down
    return {
        "availability": system.up,
        "unavailability": system.down,
        "component_unavailability": components.down,
        "birnbaum": system.birnbaum,
        "failures": components.failures,
        "weight": _natvig_variants(components.standard, components.dual),
        "criticality": components.down * system.birnbaum / system.down,
        "risk_achievement_worth": if_failed / system.down,
        "risk_reduction_worth": system.down / if_working,
    }


def _linear_measures(problem: ExactProblem, sums: dict[str, Floats]) -> dict[str, Floats]:
    """Return the measures that are sums of the integrals. No coefficient is negative, so errors sum the same way."""
    lengths = np.diff(problem.times)
    caused = np.cumulative_sum(sums["caused"], axis=-1, include_initial=True)
    zeta = np.cumulative_sum(_natvig_variants(sums["zeta_standard"], sums["zeta_dual"]), axis=-1, include_initial=True)
    return {
        "availability_interval": sums["system_up"] / lengths,
        "unavailability_interval": sums["system_down"] / lengths,
        "availability_mean": np.asarray(sums["system_up"].sum() / problem.horizon),
        "unavailability_mean": np.asarray(sums["system_down"].sum() / problem.horizon),
        "downtime_mean": np.asarray(sums["system_down"].sum()),
        "system_failures": caused.sum(axis=0),
        "birnbaum_interval": sums["birnbaum"] / lengths,
        "birnbaum_mean": sums["birnbaum"].sum(axis=-1) / problem.horizon,
        "improvement_potential": sums["saved"].sum(axis=-1),
        "failures_interval": sums["failures"] / lengths,
        "weight_interval": _natvig_variants(sums["standard"], sums["dual"]) / lengths,
        **dict.fromkeys(("caused", "caused_integral", "caused_integral_interval"), caused),
        **dict.fromkeys(("zeta", "zeta_interval"), zeta),
    }


def _ratio(top: Estimate, bottom: Estimate) -> Estimate:
    """Divide two estimates, with the error to first order."""
    value = top.value / bottom.value
    return _estimate(value, (top.se + np.abs(value) * bottom.se) / bottom.value)


def _shares(amounts: Estimate) -> Estimate:
    """Return each component's share of the total."""
    return _ratio(amounts, Estimate(*(array.sum(axis=-1, keepdims=True) for array in amounts)))


def _ratios(problem: ExactProblem, found: dict[str, Estimate]) -> dict[str, Estimate]:
    """Return the measures that are ratios at the horizon."""

    def last(name: str) -> Estimate:
        return Estimate(*(array[..., -1] for array in found[name]))

    failures, down = last("system_failures"), last("unavailability")
    repairs, error = failures.value - down.value + found["unavailability"].value[0], failures.se + down.se
    returns = Estimate(np.where(repairs > error, repairs, 0), error)
    uptime = Estimate(*(array * problem.horizon for array in found["availability_mean"]))
    return {
        "mean_up_time": _ratio(uptime, failures),
        "mean_down_time": _ratio(found["downtime_mean"], returns),
        "barlow_proschan": _shares(last("caused")),
        "natvig": _shares(last("zeta")),
    }


def stationary_measures(problem: ExactProblem) -> dict[str, Floats]:
    """Return the limits of the measures in the long run (Huseby et al. (2010), equations 2, 3 and 5).

    There are none if a component has periodic tests or is only a probability curve, or if nothing ever changes.
    """
    components = [c for c in problem.components if isinstance(c, ComponentProcess) and not c.tests]
    if len(components) < len(problem.components) or problem.is_static:
        return {}
    (life, repair), gains = np.array([[*map(equation.long_run_means, c.distributions)] for c in components]).T
    with np.errstate(divide="ignore", invalid="ignore"):
        down, up = 1 / (1 + life / repair), 1 / (1 + repair / life)
        for i, component in enumerate(components):
            if component.is_constant:
                down[i], up[i] = component.starts_failed, 1 - component.starts_failed
        system = propagate(problem.system.nested_diagram, down[:, None], up[:, None])
        caused = system.birnbaum[:, 0] / (life + repair)
        zeta = _natvig_variants(*np.where(np.isinf(life + repair), 0, caused * gains))
        return {
            "component_availability_stationary": up,
            "availability_stationary": system.up[0],
            "unavailability_stationary": system.down[0],
            "birnbaum_stationary": system.birnbaum[:, 0],
            "failure_frequency_stationary": caused.sum(),
            "barlow_proschan_stationary": caused / caused.sum(),
            "natvig_stationary": zeta / zeta.sum(axis=-1, keepdims=True),
        }


def cut_set_measures(family: NestedDiagram, down: Estimate, wanted: int) -> tuple[dict[str, Estimate], list[list[int]]]:
    """Return the measures that follow from the minimal cut sets, and the `wanted` likeliest at the horizon."""

    def shares(chances: Floats) -> Floats:
        columns, where = np.unique(chances, axis=1, return_inverse=True)
        return np.array([cut_sets.fussell_vesely(family, column) for column in columns.T]).T[:, where.ravel()]

    best, moved = down.value, down.value + down.se
    sets = list(itertools.islice(cut_sets.most_probable(family, best[:, -1]), wanted))
    chance, other = (np.array([chances[members, -1].prod() for members in sets]) for chances in (best, moved))
    with np.errstate(divide="ignore", invalid="ignore"):
        share = shares(best)
        found = {"fussell_vesely": _estimate(share, np.abs(shares(moved) - share))}
    return found | {"cut_set_probability": _estimate(chance, other - chance)}, sets


@lru_cache(maxsize=4)
def estimate_grid_biases(
    system: CompiledStructure, components: tuple[ComponentProcess, ...], times: tuple[float, ...]
) -> dict[str, tuple[Floats, Floats]] | None:
    """Return the true value of each of a simulation's integrals at the horizon, and its bias.

    A simulation multiplies the means of two curves over each interval, where the mean of their product is wanted. The
    exact method knows both, and a rough solution is enough to compare them. Return None where that would take long or
    does not converge.
    """
    problem = ExactProblem(system, components, np.array(times), _BIAS_TOLERANCE)
    if system.oversized_module or system.nested_diagram.rows * len(times) > _MAX_BIAS_WORK or problem.find_obstacle():
        return None
    cells = sum(equation.cells_needed(*c.distributions, problem.horizon) for c in problem.without_closed_form)
    if cells > _MAX_BIAS_CELLS:
        return None
    solutions = [equation.solve_renewal(*c.distributions, times, _BIAS_TOLERANCE) for c in problem.without_closed_form]
    solver = ExactSolver(problem, solutions)
    own, errors = solver.integrals()
    if not all(errors[name].sum() <= _MAX_BIAS_ERROR * np.abs(own[name]).sum() for name in _OF_COMPONENTS):
        return None
    critical = own["birnbaum"] / np.diff(times)
    zetas = _natvig_variants(own["zeta_standard"], own["zeta_dual"])
    pairs = {
        "improvement_potential": (own["saved"], own["down"]),
        "caused_integral_interval": (own["caused"], np.diff(solver.at(problem.times)[0].components.failures)),
        "zeta_interval": (zetas, _natvig_variants(own["standard"], own["dual"])),
    }
    return {name: (true.sum(-1), (factor * critical - true).sum(-1)) for name, (true, factor) in pairs.items()}
