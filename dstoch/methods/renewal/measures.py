"""This module computes the exact method's measures, under the names of the result's variables.

The `se` of an `Estimate` here is its estimated numerical error. The module also measures how far a simulation's grid
biases its integrals.
"""

import functools
import itertools

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.methods.renewal.components import ComponentProcess
from dstoch.methods.renewal.equation import cells_needed, long_run_means
from dstoch.methods.renewal.estimates import Estimate
from dstoch.methods.renewal.exact import ExactCurves, ExactProblem, ExactSolver, IntervalIntegrals, solve_in_process
from dstoch.structure import cut_sets
from dstoch.structure.propagation import NestedDiagram, propagate
from dstoch.structure.system import CompiledStructure

_ROUNDING = 1e-14


def transient_measures(solver: ExactSolver) -> dict[str, Estimate]:
    """Return the measures of availability, importance and risk from time 0 to the horizon."""
    with np.errstate(divide="ignore", invalid="ignore"):
        (best, moved), (value, error) = solver.at(solver.problem.times), solver.integrals()
        found = _pointwise_with_errors(solver.problem, best, moved)
        # The rounding of Birnbaum's measure passes to those that are made from it.
        for name, factor in [("birnbaum", np.ones(1)), ("criticality", best.components.down / best.system.down)]:
            found[name] = Estimate(found[name].value, found[name].se + best.system.rounding * factor)
        sums, errors = _linear_measures(solver.problem, value), _linear_measures(solver.problem, error)
        found |= {name: Estimate(sums[name], errors[name]) for name in sums}
        return found | _ratios(solver.problem, found)


def _pointwise_with_errors(problem: ExactProblem, best: ExactCurves, moved: ExactCurves) -> dict[str, Estimate]:
    """Return the pointwise measures of the best curves. Their errors are the distances to those of the moved ones."""
    values = _pointwise(problem, best)
    others = values if moved is best else _pointwise(problem, moved)
    return {name: _estimate(value, np.abs(others[name] - value)) for name, value in values.items()}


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


def _linear_measures(problem: ExactProblem, integrals: IntervalIntegrals) -> dict[str, Floats]:
    """Return the measures that are sums of the integrals. No coefficient is negative, so errors sum the same way."""
    (system, own), lengths = integrals, np.diff(problem.times)
    caused = np.cumulative_sum(own["caused"], axis=-1, include_initial=True)
    zeta = np.cumulative_sum(_natvig_variants(own["zeta_standard"], own["zeta_dual"]), axis=-1, include_initial=True)
    return {
        "availability_interval": system["up"] / lengths,
        "unavailability_interval": system["down"] / lengths,
        "availability_mean": np.asarray(system["up"].sum() / problem.horizon),
        "unavailability_mean": np.asarray(system["down"].sum() / problem.horizon),
        "downtime_mean": np.asarray(system["down"].sum()),
        "system_failures": caused.sum(axis=0),
        "birnbaum_interval": own["birnbaum"] / lengths,
        "birnbaum_mean": own["birnbaum"].sum(axis=-1) / problem.horizon,
        "improvement_potential": own["saved"].sum(axis=-1),
        "failures_interval": own["failures"] / lengths,
        "weight_interval": _natvig_variants(own["standard"], own["dual"]) / lengths,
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
    (life, repair), gains = np.array([[*map(long_run_means, component.distributions)] for component in components]).T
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


_BIAS_TOLERANCE = 3e-3  # of the cruder of two estimates; the finer one is far better
_MAX_BIAS_ERROR = 0.1  # relative; a solution that is rougher than this cannot measure a bias
_MAX_WORK, _MAX_CELLS = 2 * 10**7, 2 * 10**5  # a few seconds


@functools.lru_cache(maxsize=4)
def estimate_grid_biases(
    system: CompiledStructure, components: tuple[ComponentProcess, ...], times: tuple[float, ...]
) -> dict[str, tuple[Floats, Floats]] | None:
    """Return the true value of each of a simulation's integrals at the horizon, and its bias.

    A simulation multiplies the means of two curves over each interval, where the mean of their product is wanted. The
    exact method knows both, and a rough solution is enough to compare them. Return None where that would take long or
    does not converge.
    """
    problem = ExactProblem(system, components, np.array(times), _BIAS_TOLERANCE)
    if system.oversized_module or system.nested_diagram.rows * len(times) > _MAX_WORK or problem.find_obstacle():
        return None
    if sum(cells_needed(*c.distributions, problem.horizon) for c in problem.without_closed_form) > _MAX_CELLS:
        return None
    solver = solve_in_process(problem)
    own, errors = (integrals.components for integrals in solver.integrals())
    if not all(errors[name].sum() <= _MAX_BIAS_ERROR * np.abs(own[name]).sum() for name in own):
        return None
    failures = solver.at(problem.times)[0].components.failures
    critical = own["birnbaum"] / np.diff(times)
    weights = _natvig_variants(own["standard"], own["dual"])
    zetas = _natvig_variants(own["zeta_standard"], own["zeta_dual"])
    pairs = {
        "improvement_potential": (own["saved"], own["down"]),
        "caused_integral_interval": (own["caused"], np.diff(failures)),
        "zeta_interval": (zetas, weights),
    }
    return {name: (true.sum(-1), (factor * critical - true).sum(-1)) for name, (true, factor) in pairs.items()}
