"""Sums over the graph of proxels: the weights of its edges, and the forward and backward passes."""

import numpy as np

from dstoch.core.arrays import Floats, Ints
from dstoch.core.jit import kernel
from dstoch.core.vectormath import exp
from dstoch.methods.hidden.net import Indices


@kernel
def weigh(
    first_edge: Ints, source: Indices, clock: Indices, first_running: Indices, running: Indices, previous: Indices,
    hazard: Floats, density: Floats, weights: Floats, shifts: Floats,
) -> None:  # fmt: skip
    """Give each edge the density that its transition fires now and no other did before, over exp(its step's shift).

    The chance of staying is a ratio of survival functions, so the paper's differential equation is not needed.
    """
    for step in range(len(shifts)):
        heaviest = -1e300
        for edge in range(np.uint64(first_edge[step]), np.uint64(first_edge[step + 1])):
            fired, proxel = np.uint32(clock[edge]), np.uint32(source[edge])
            weight = density[fired]
            for i in range(np.uint32(first_running[proxel]), np.uint32(first_running[proxel + np.uint32(1)])):
                other = np.uint32(running[i])
                weight += hazard[np.uint32(previous[other])] - (hazard[other] if other != fired else 0.0)
            weights[edge] = weight = weight if weight < np.inf else -np.inf
            heaviest = max(heaviest, weight)
        for edge in range(np.uint64(first_edge[step]), np.uint64(first_edge[step + 1])):
            weights[edge] -= heaviest
        shifts[step] = heaviest
    for edge in range(len(weights)):
        weights[edge] = exp(weights[edge]) if weights[edge] > -700 else 0.0


@kernel
def forward(
    first_edge: Ints, first_proxel: Ints, source: Indices, target: Indices, cell: Indices, weights: Floats,
    chances: Floats, mass: Floats, totals: Floats,
) -> tuple[int, float]:  # fmt: skip
    """Give each proxel its share of its step, and each step the total by which it was divided.

    Return the number of steps that were possible, and the sum of the shares that went to pruned proxels.
    """
    dropped = 0.0
    for proxel in range(len(mass)):
        mass[proxel] = 0.0
    mass[1] = 1.0
    for step in range(len(totals)):
        for edge in range(np.uint64(first_edge[step]), np.uint64(first_edge[step + 1])):
            factor = weights[edge] * chances[np.uint32(cell[edge])]
            mass[np.uint32(target[edge])] += mass[np.uint32(source[edge])] * factor
        total, layer = 0.0, range(np.uint64(first_proxel[step + 1]), np.uint64(first_proxel[step + 2]))
        for proxel in layer:
            total += mass[proxel]
        if not total > 1e-300:
            return step, dropped + (1.0 if mass[0] > 0 else 0.0)
        scale = 1 / total
        dropped += min(mass[0] * scale, 1.0)
        for proxel in layer:
            mass[proxel] *= scale
        totals[step], mass[0] = total, 0.0
    return len(totals), dropped


@kernel
def backward(
    first_edge: Ints, source: Indices, target: Indices, cell: Indices, weights: Floats, chances: Floats,
    mass: Floats, totals: Floats, future: Floats, flows: Floats, counts: Floats,
) -> None:  # fmt: skip
    """Give each edge its probability given the whole log, and sum those by cell.

    The sums are the expected counts for which the paper adds a variable to each proxel (section 3.2).
    """
    for proxel in range(len(future)):
        future[proxel] = 0.0
    future[-1] = 1.0
    for step in range(len(totals) - 1, -1, -1):
        scale = 1 / totals[step]
        for edge in range(np.uint64(first_edge[step]), np.uint64(first_edge[step + 1])):
            origin, entry = np.uint32(source[edge]), np.uint32(cell[edge])
            # The future of a proxel that cannot be reached may be likelier than any float.
            onward = min(weights[edge] * chances[entry] * scale * future[np.uint32(target[edge])], 1e300)
            future[origin] += onward
            flows[edge] = flow = mass[origin] * onward
            counts[entry] += flow


@kernel
def quiet(
    first_proxel: Ints, first_running: Indices, running: Indices, previous: Indices, hazard: Floats, mass: Floats,
    chances: Floats,
) -> None:  # fmt: skip
    """Give each step the chance, given the steps before it, that nothing fires in its gap."""
    for step in range(len(chances)):
        total = 0.0
        for proxel in range(first_proxel[step], first_proxel[step + 1]):
            staying = 0.0
            for i in range(first_running[proxel], first_running[proxel + 1]):
                staying += hazard[previous[running[i]]] - hazard[running[i]]
            total += mass[proxel] * exp(min(staying, 0.0)) if staying > -700 else 0.0
        chances[step] = min(total, 1.0)
