"""The exact method's answers, under the names of the result's variables. Each has an estimate of its error."""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.methods.renewal.components import ComponentProcess
from dstoch.methods.renewal.equation import cells_needed, long_run
from dstoch.methods.renewal.estimates import Estimate
from dstoch.methods.renewal.exact import ExactProblem, ExactSolver, Integrals, Snapshot, solved_here
from dstoch.structure import cut_sets
from dstoch.structure.propagation import Nested, propagate
from dstoch.structure.system import CompiledStructure

_ROUNDING = 1e-14


def transient_measures(solved: ExactSolver) -> dict[str, Estimate]:
    """Return all that the simulation estimates and the exact method can give, and the measures of risk."""
    with np.errstate(divide="ignore", invalid="ignore"):
        (best, moved), (value, error) = solved.at(solved.problem.times), solved.integrals()
        found = _compared(lambda snapshot: _pointwise(solved.problem, snapshot), best, moved)
        # The rounding of Birnbaum's measure passes to those that are made from it.
        for name, factor in [("birnbaum", np.ones(1)), ("criticality", best.units.down / best.system.down)]:
            found[name] = Estimate(found[name].value, found[name].se + best.system.rounding * factor)
        sums, errors = _sums(solved.problem, value), _sums(solved.problem, error)
        found |= {name: Estimate(sums[name], errors[name]) for name in sums}
        return found | _ratios(solved.problem, found)


def _compared(answers: Callable[[Snapshot], dict[str, Floats]], best: Snapshot, moved: Snapshot) -> dict[str, Estimate]:
    values = answers(best)
    others = values if moved is best else answers(moved)
    return {name: _estimate(value, np.abs(others[name] - value)) for name, value in values.items()}


def _estimate(value: Floats, error: Floats | float) -> Estimate:
    return Estimate(value, np.where(np.isinf(value), 0, error + _ROUNDING * np.abs(value)))


def _measures(standard: Floats, dual: Floats) -> Floats:
    return np.array([standard, dual, standard + dual])


def _pointwise(problem: ExactProblem, snapshot: Snapshot) -> dict[str, Floats]:
    units, system = snapshot
    if_working, if_failed = system.down - units.down * system.birnbaum, system.down + units.up * system.birnbaum
    columns = slice(1 if problem.is_static else None)
    for given, state in ((if_working, 0), (if_failed, 1)):
        # Where that difference has cancelled, the diagram is asked again.
        for i in np.flatnonzero((given < 1e-4 * system.down).any(axis=1)):
            down, up = units.down[:, columns].copy(), units.up[:, columns].copy()
            down[i], up[i] = state, 1 - state
            given[i] = propagate(problem.system.nested_diagram, down, up).down
    return {
        "availability": system.up,
        "unavailability": system.down,
        "component_unavailability": units.down,
        "birnbaum": system.birnbaum,
        "failures": units.failures,
        "weight": _measures(units.standard, units.dual),
        "criticality": units.down * system.birnbaum / system.down,
        "risk_achievement_worth": if_failed / system.down,
        "risk_reduction_worth": system.down / if_working,
    }


def _sums(problem: ExactProblem, integrals: Integrals) -> dict[str, Floats]:
    """Return what is linear in the integrals, with no negative coefficient, so that their errors pass through too."""
    (system, own), lengths = integrals, np.diff(problem.times)
    caused = np.cumulative_sum(own["caused"], axis=-1, include_initial=True)
    zeta = np.cumulative_sum(_measures(own["zeta_standard"], own["zeta_dual"]), axis=-1, include_initial=True)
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
        "weight_interval": _measures(own["standard"], own["dual"]) / lengths,
        **dict.fromkeys(("caused", "caused_integral", "caused_integral_interval"), caused),
        **dict.fromkeys(("zeta", "zeta_interval"), zeta),
    }


def _ratio(top: Estimate, bottom: Estimate) -> Estimate:
    value = top.value / bottom.value
    return _estimate(value, (top.se + np.abs(value) * bottom.se) / bottom.value)


def _shares(amounts: Estimate) -> Estimate:
    return _ratio(amounts, Estimate(*(array.sum(axis=-1, keepdims=True) for array in amounts)))


def _ratios(problem: ExactProblem, found: dict[str, Estimate]) -> dict[str, Estimate]:
    def last(name: str) -> Estimate:
        return Estimate(*(array[..., -1] for array in found[name]))

    failures, down = last("system_failures"), last("unavailability")
    repairs, doubt = failures.value - down.value + found["unavailability"].value[0], failures.se + down.se
    returns = Estimate(np.where(repairs > doubt, repairs, 0), doubt)
    uptime = Estimate(*(array * problem.horizon for array in found["availability_mean"]))
    return {
        "mean_up_time": _ratio(uptime, failures),
        "mean_down_time": _ratio(found["downtime_mean"], returns),
        "barlow_proschan": _shares(last("caused")),
        "natvig": _shares(last("zeta")),
    }


def stationary_measures(problem: ExactProblem) -> dict[str, Floats]:
    """Return the limits (2), (3) and (5), and those of the shares. There are none unless all components are renewed."""
    units = [unit for unit in problem.components if isinstance(unit, ComponentProcess) and not unit.tests]
    if len(units) < len(problem.components) or problem.is_static:
        return {}
    (life, repair), gains = np.array([[long_run(law) for law in unit.distributions] for unit in units]).T
    with np.errstate(divide="ignore", invalid="ignore"):
        down, up = 1 / (1 + life / repair), 1 / (1 + repair / life)  # (2)
        for i, unit in enumerate(units):
            if unit.is_constant:
                down[i], up[i] = unit.starts_failed, 1 - unit.starts_failed
        system = propagate(problem.system.nested_diagram, down[:, None], up[:, None])
        caused = system.birnbaum[:, 0] / (life + repair)
        zeta = _measures(*np.where(np.isinf(life + repair), 0, caused * gains))
        return {
            "component_availability_stationary": up,
            "availability_stationary": system.up[0],
            "unavailability_stationary": system.down[0],
            "birnbaum_stationary": system.birnbaum[:, 0],
            "failure_frequency_stationary": caused.sum(),
            "barlow_proschan_stationary": caused / caused.sum(),
            "natvig_stationary": zeta / zeta.sum(axis=-1, keepdims=True),
        }


def cut_set_measures(family: Nested, down: Estimate, wanted: int) -> tuple[dict[str, Estimate], list[list[int]]]:
    """Return what follows from the minimal cut sets, and the most probable ones at the last time."""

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


_TOLERANCE = 3e-3  # of the cruder of two estimates; the finer one is far better
_MAX_WORK, _MAX_CELLS = 2 * 10**7, 2 * 10**5  # a few seconds


@functools.lru_cache(maxsize=4)
def estimate_grid_biases(
    system: CompiledStructure, units: tuple[ComponentProcess, ...], times: tuple[float, ...]
) -> dict[str, tuple[Floats, Floats]] | None:
    """Return each integral's true value at the horizon and its bias, or None where that would take long."""
    problem = ExactProblem(system, units, np.array(times), _TOLERANCE)
    if system.oversized_module or system.nested_diagram.rows * len(times) > _MAX_WORK or problem.find_obstacle():
        return None
    if sum(cells_needed(*unit.distributions, problem.horizon) for unit in problem.without_closed_form) > _MAX_CELLS:
        return None
    solved = solved_here(problem)
    own, failures = solved.integrals()[0].components, solved.at(problem.times)[0].units.failures
    critical = own["birnbaum"] / np.diff(times)
    weights, zetas = (
        np.array([own[a], own[b], own[a] + own[b]]) for a, b in (("standard", "dual"), ("zeta_standard", "zeta_dual"))
    )
    pairs = {
        "improvement_potential": (own["saved"], own["down"]),
        "caused_integral_interval": (own["caused"], np.diff(failures)),
        "zeta_interval": (zetas, weights),
    }
    return {name: (true.sum(-1), (factor * critical - true).sum(-1)) for name, (true, factor) in pairs.items()}
