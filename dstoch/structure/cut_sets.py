"""A coherent system's minimal cut sets, as a zero-suppressed diagram (Rauzy, 1993). They are never all listed.

A node holds the sets with what it asks about, and those without. To contain a module is to contain one of its own sets.
"""

import heapq
from collections.abc import Iterator, Sequence
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray
from oxidd.util import DDMemoryError
from oxidd.zbdd import ZBDDManager

from dstoch.core.arrays import Floats
from dstoch.core.jit import kernel
from dstoch.structure.diagram import Diagram, flattened
from dstoch.structure.modules import Module
from dstoch.structure.propagation import Nested

_EMPTY_SET = 0  # the terminal row that ends a cut set. Row 1 holds no set at all.


def family_of(
    components: int, modules: Sequence[Module], diagrams: Sequence[Diagram], most_nodes: int
) -> Nested | None:
    """Return None if it needs more than `most_nodes`."""
    pairs = list(zip(modules, diagrams, strict=True))
    order = [module.inputs[i] for module, diagram in reversed(pairs) for i in diagram.order]
    level = {variable: place for place, variable in enumerate(order)}
    likely = 8 * sum(len(diagram.asks) for diagram in diagrams) + 2**16
    for budget in sorted({min(likely, most_nodes), most_nodes}):
        manager = ZBDDManager(budget + 2 * len(order), max(budget // 16, 1024), 1)
        manager.add_vars(len(order))
        try:
            roots = [_minimal(manager, [level[v] for v in module.inputs], diagram) for module, diagram in pairs]
        except DDMemoryError:
            continue
        asks, child, tops = flattened(roots, (manager.empty(), manager.base()), order)
        row = np.concatenate([np.arange(2, 2 + components), np.array(tops) + components])
        child = np.where(child < 2, 1 - child, child + components)
        return Nested(components, np.column_stack([row[asks], child[:, ::-1]]).astype(np.uint32), int(row[-1]))
    return None


def _minimal(manager: ZBDDManager, levels: list[int], diagram: Diagram) -> Any:
    """A cut set of the branch where an input has failed needs that input, unless it is one of the other branch too."""
    join, sets = [manager.singleton(level).make_node for level in levels], [manager.base(), manager.empty()]
    for asks, failed, working in zip(diagram.asks.tolist(), *diagram.child.T.tolist(), strict=True):
        sets.append(join[asks](sets[failed] - sets[working], sets[working]))
    return sets[diagram.root]


def _evaluated(family: Nested, chances: Floats) -> Floats:
    """Return each row's sum over its sets of their chances, the root's slope in that sum, and the greatest chance."""
    total, slope, greatest = found = np.zeros((3, family.rows))
    total[_EMPTY_SET] = greatest[_EMPTY_SET] = slope[family.root] = 1
    total[2 : 2 + len(chances)] = greatest[2 : 2 + len(chances)] = chances
    _sum_products(np.require(family.nodes, requirements=["C", "W"]), total, slope, greatest)
    return found


@kernel
def _sum_products(nodes: NDArray[np.uint32], total: Floats, slope: Floats, greatest: Floats) -> None:
    first = len(total) - len(nodes)
    for k in range(len(nodes)):
        asked, holding, lacking = nodes[k, 0], nodes[k, 1], nodes[k, 2]
        total[first + k] = total[asked] * total[holding] + total[lacking]
        greatest[first + k] = max(greatest[asked] * greatest[holding], greatest[lacking])
    for k in range(len(nodes) - 1, -1, -1):
        asked, holding, lacking = nodes[k, 0], nodes[k, 1], nodes[k, 2]
        slope[asked] += slope[first + k] * total[holding]
        slope[holding] += slope[first + k] * total[asked]
        slope[lacking] += slope[first + k]


def count_cut_sets(family: Nested) -> float:
    return float(_evaluated(family, np.ones(family.components))[0, family.root])


def fussell_vesely(family: Nested, chances: Floats) -> Floats:
    """Return the share of the cut sets' summed chances that comes from those that hold each component."""
    total, slope, _ = _evaluated(family, chances)
    return np.asarray(chances * slope[2 : 2 + len(chances)] / total[family.root])


def most_probable(family: Nested, chances: Floats) -> Iterator[list[int]]:
    """Yield the cut sets that have a chance above 0, the likeliest first.

    Each is completed greedily, and every branch not taken is queued with the best chance that it could reach.
    """
    greatest, first, tiebreak = _evaluated(family, chances)[2], 2 + family.components, count()
    # What is still to be expanded, and what has been chosen, are linked lists, which the branches share.
    queue: list[tuple[float, int, Any, Any]] = [(-greatest[family.root], 0, (family.root, None), None)]
    while queue and queue[0][0] < 0:
        bound, _, waiting, chosen = heapq.heappop(queue)
        while waiting:
            row, waiting = waiting
            if row >= first:
                asked, holding, lacking = family.nodes[row - first].tolist()
                options = [(greatest[asked] * greatest[holding], (asked, (holding, waiting)))]
                options.insert(int(greatest[lacking] <= options[0][0]), (greatest[lacking], (lacking, waiting)))
                (best, waiting), (second, other) = options
                if second > 0:
                    heapq.heappush(queue, (bound * (second / best), next(tiebreak), other, chosen))
            elif row != _EMPTY_SET:
                chosen = (row - 2, chosen)
        members = []
        while chosen:
            member, chosen = chosen
            members.append(member)
        yield sorted(members)
