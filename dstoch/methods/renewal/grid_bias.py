"""How far a grid biases the simulation's integrals, which multiply the means of two curves over each interval.

The exact method knows both that product and the true integral. A rough solution is enough to compare them.
"""

import functools

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.methods.renewal.exact import Problem, solved_here
from dstoch.methods.renewal.renewal import cells_needed
from dstoch.methods.renewal.units import Unit
from dstoch.structure.system import System

_TOLERANCE = 3e-3  # of the cruder of two estimates; the finer one is far better
_MAX_WORK, _MAX_CELLS = 2 * 10**7, 2 * 10**5  # a few seconds


@functools.lru_cache(maxsize=4)
def grid_biases(
    system: System, units: tuple[Unit, ...], times: tuple[float, ...]
) -> dict[str, tuple[Floats, Floats]] | None:
    """Return each integral's true value at the horizon and its bias, or None where that would take long."""
    problem = Problem(system, units, np.array(times), _TOLERANCE)
    if system.too_large or system.whole.rows * len(times) > _MAX_WORK or problem.obstacle():
        return None
    if sum(cells_needed(*unit.laws, problem.horizon) for unit in problem.renewing) > _MAX_CELLS:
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
