"""This module computes a system's availability and Birnbaum importances from those of independent components.

The probabilities pass up through the decision diagrams, which gives the reliability function. One pass back down gives
all its partial derivatives, which are the Birnbaum importances (Huseby et al. (2010), equations 3 to 5).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dstoch.core.arrays import Floats
from dstoch.core.jit import kernel
from dstoch.structure.diagram import FAILED, WORKING, Diagram
from dstoch.structure.modules import Module

_CACHED_VALUES = 2**15
_ROUNDING = 2e-15  # of a probability that has passed through a few hundred nodes


class NestedDiagram(NamedTuple):
    """A nested diagram joins the diagrams of all the modules. A node tests a component or the root of a module.

    Its rows are the two terminals, the components, and the nodes, each after those that it refers to. A node lists the
    row that it tests, and then the rows that follow if that is down and if it is up.
    """

    components: int
    nodes: NDArray[np.uint32]
    root: int

    @property
    def rows(self) -> int:
        return 2 + self.components + len(self.nodes)


class SystemProbabilities(NamedTuple):
    """These are the probabilities that the system is down and up, and each component's Birnbaum importance.

    Each has a column for each time. `rounding` estimates the rounding error of the importance, which is a difference.
    """

    down: Floats
    up: Floats
    birnbaum: Floats
    rounding: Floats


def nest_diagrams(components: int, modules: Sequence[Module], diagrams: Sequence[Diagram]) -> NestedDiagram:
    """Join the diagrams of a system's modules into one."""
    row, parts, shift = list(range(2, 2 + components)), [], components
    for module, diagram in zip(modules, diagrams, strict=True):
        tested = np.array([row[variable] for variable in module.inputs])[diagram.node_inputs]
        child, root = diagram.renumber(shift)
        parts.append(np.column_stack([tested, child]).astype(np.uint32))
        row.append(root)
        shift += len(tested)
    return NestedDiagram(components, np.concatenate(parts), row[-1])


def propagate(diagram: NestedDiagram, down: Floats, up: Floats) -> SystemProbabilities:
    """Compute the system's probabilities from the components', which have the dimensions (component, time).

    Both `down` and `up` are given, and both returned, since either may be too small to recover from the other.
    """
    n, columns = down.shape
    # One pass takes enough times to vectorise, and more while they fit the cache.
    width = min(columns, max(8 if diagram.rows < 10**6 else 2, _CACHED_VALUES // diagram.rows // 8 * 8))
    nodes = np.require(diagram.nodes, requirements=["C", "W"])
    found = SystemProbabilities(np.empty(columns), np.empty(columns), np.empty(down.shape), np.empty(down.shape))
    failed, working, slope, rounding = np.zeros((4, diagram.rows, width))
    failed[FAILED] = working[WORKING] = 1
    for start in range(0, columns, width):
        some, count = slice(start, start + width), min(width, columns - start)
        failed[2 : 2 + n, :count], working[2 : 2 + n, :count] = down[:, some], up[:, some]
        slope[:], rounding[:] = 0, 0
        slope[diagram.root] = 1
        _forward_backward(nodes, failed, working, slope, rounding)
        found.down[some], found.up[some] = failed[diagram.root, :count], working[diagram.root, :count]
        found.birnbaum[:, some], found.rounding[:, some] = slope[2 : 2 + n, :count], rounding[2 : 2 + n, :count]
    return found


@kernel
def _forward_backward(nodes: NDArray[np.uint32], down: Floats, up: Floats, slope: Floats, rounding: Floats) -> None:
    """Find each node's probabilities from the bottom up, then the root's derivatives from the top down."""
    first, width = len(down) - len(nodes), down.shape[1]
    for k in range(len(nodes)):
        tested, failed, working, row = nodes[k, 0], nodes[k, 1], nodes[k, 2], np.uint32(first + k)
        for c in range(width):
            q, p = down[tested, c], up[tested, c]
            failing = q * down[failed, c] + p * down[working, c]
            down[row, c], up[row, c] = failing, q * up[failed, c] + p * up[working, c]
    for k in range(len(nodes) - 1, -1, -1):
        tested, failed, working, row = nodes[k, 0], nodes[k, 1], nodes[k, 2], np.uint32(first + k)
        for c in range(width):
            q, p, here, error = down[tested, c], up[tested, c], slope[row, c], rounding[row, c]
            downs, ups = down[failed, c] + down[working, c], up[failed, c] + up[working, c]
            gap = down[failed, c] - down[working, c] if downs < ups else up[working, c] - up[failed, c]
            slope[tested, c] += here * gap
            slope[failed, c] += here * q
            slope[working, c] += here * p
            rounding[tested, c] += error * abs(gap) + abs(here) * min(downs, ups) * _ROUNDING
            rounding[failed, c] += error * q
            rounding[working, c] += error * p
