"""This module holds a coherent system's minimal cut sets in a zero-suppressed decision diagram (Rauzy, 1993).

The sets are counted, summed and searched without ever being listed. A node divides a family of sets into those that
contain its variable and those that do not. To contain a module is to contain one of the module's own cut sets.
"""

import heapq
from collections.abc import Iterator, Sequence
from itertools import count

import numpy as np
from numpy.typing import NDArray
from oxidd.util import DDMemoryError
from oxidd.zbdd import ZBDDFunction, ZBDDManager

from dstoch.core.arrays import Floats
from dstoch.core.jit import kernel
from dstoch.structure.diagram import Diagram, to_arrays
from dstoch.structure.modules import Module
from dstoch.structure.propagation import NestedDiagram

_EMPTY_SET = 0  # the terminal row that ends a cut set. Row 1 holds no set at all.
_LinkedList = tuple[int, "_LinkedList"] | None


def build_cut_sets(
    components: int, modules: Sequence[Module], diagrams: Sequence[Diagram], max_nodes: int
) -> NestedDiagram | None:
    """Build the diagram of the minimal cut sets, or return None if it needs more than `max_nodes`."""
    pairs = list(zip(modules, diagrams, strict=True))
    order = [module.inputs[i] for module, diagram in reversed(pairs) for i in diagram.order]
    level = {variable: place for place, variable in enumerate(order)}
    likely = 8 * sum(len(diagram.node_inputs) for diagram in diagrams) + 2**16
    for budget in sorted({min(likely, max_nodes), max_nodes}):
        manager = ZBDDManager(budget + 2 * len(order), max(budget // 16, 1024), 1)
        manager.add_vars(len(order))
        try:
            roots = [_minimise(manager, [level[v] for v in module.inputs], diagram) for module, diagram in pairs]
        except DDMemoryError:
            continue
        node_inputs, child, tops = to_arrays(roots, (manager.empty(), manager.base()), order)
        row = np.concatenate([np.arange(2, 2 + components), np.array(tops) + components])
        child = np.where(child < 2, 1 - child, child + components)
        nodes = np.column_stack([row[node_inputs], child[:, ::-1]]).astype(np.uint32)
        return NestedDiagram(components, nodes, int(row[-1]))
    return None


def _minimise(manager: ZBDDManager, levels: list[int], diagram: Diagram) -> ZBDDFunction:
    """Return one module's minimal cut sets.

    A cut set of the branch where an input has failed needs that input, unless it is a cut set of the other branch too.
    """
    join, sets = [manager.singleton(level).make_node for level in levels], [manager.base(), manager.empty()]
    for i, failed, working in zip(diagram.node_inputs.tolist(), *diagram.child.T.tolist(), strict=True):
        sets.append(join[i](sets[failed] - sets[working], sets[working]))
    return sets[diagram.root]


def _evaluate(family: NestedDiagram, probabilities: Floats) -> Floats:
    """Return three numbers for each row of the diagram.

    They are the sum of the probabilities of its sets, the derivative of the root's sum with respect to that sum, and
    the probability of its likeliest set.
    """
    total, slope, greatest = found = np.zeros((3, family.rows))
    total[_EMPTY_SET] = greatest[_EMPTY_SET] = slope[family.root] = 1
    total[2 : 2 + len(probabilities)] = greatest[2 : 2 + len(probabilities)] = probabilities
    _sum_products(np.require(family.nodes, requirements=["C", "W"]), total, slope, greatest)
    return found


@kernel
def _sum_products(nodes: NDArray[np.uint32], total: Floats, slope: Floats, greatest: Floats) -> None:
    """Fill in the sums and the maxima from the bottom up, and then the derivatives from the top down."""
    first = len(total) - len(nodes)
    for k in range(len(nodes)):
        tested, holding, lacking = nodes[k, 0], nodes[k, 1], nodes[k, 2]
        total[first + k] = total[tested] * total[holding] + total[lacking]
        greatest[first + k] = max(greatest[tested] * greatest[holding], greatest[lacking])
    for k in range(len(nodes) - 1, -1, -1):
        tested, holding, lacking = nodes[k, 0], nodes[k, 1], nodes[k, 2]
        slope[tested] += slope[first + k] * total[holding]
        slope[holding] += slope[first + k] * total[tested]
        slope[lacking] += slope[first + k]


def count_cut_sets(family: NestedDiagram) -> float:
    """Count the minimal cut sets. The count is a float, since it can overflow any integer type."""
    return float(_evaluate(family, np.ones(family.components))[0, family.root])


def fussell_vesely(family: NestedDiagram, probabilities: Floats) -> Floats:
    """Return each component's Fussell-Vesely importance: its cut sets' share of the summed probabilities."""
    total, slope, _ = _evaluate(family, probabilities)
    return np.asarray(probabilities * slope[2 : 2 + len(probabilities)] / total[family.root])


def most_probable(family: NestedDiagram, probabilities: Floats) -> Iterator[list[int]]:
    """Yield the minimal cut sets that have a probability above 0, the likeliest first.

    Each is completed greedily, and every branch not taken is queued with the best probability that it could reach.
    """
    greatest, first, tiebreak = _evaluate(family, probabilities)[2], 2 + family.components, count()
    # What is still to be expanded, and what has been chosen, are linked lists, which the branches share.
    queue: list[tuple[float, int, _LinkedList, _LinkedList]] = [(-greatest[family.root], 0, (family.root, None), None)]
    while queue and queue[0][0] < 0:
        bound, _, waiting, chosen = heapq.heappop(queue)
        while waiting:
            row, waiting = waiting
            if row >= first:
                tested, holding, lacking = family.nodes[row - first].tolist()
                taken = greatest[tested] * greatest[holding], (tested, (holding, waiting))
                left = greatest[lacking], (lacking, waiting)
                (best, waiting), (second, other) = (taken, left) if left[0] <= taken[0] else (left, taken)
                if second > 0:
                    heapq.heappush(queue, (bound * (second / best), next(tiebreak), other, chosen))
            elif row != _EMPTY_SET:
                chosen = (row - 2, chosen)
        members = []
        while chosen:
            member, chosen = chosen
            members.append(member)
        yield sorted(members)
