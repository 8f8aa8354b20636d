"""Push independent components' chances through the decision diagrams: h(A) of (3), and all its slopes (5) at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dstoch.core.arrays import Floats
from dstoch.core.jit import kernel
from dstoch.structure.diagram import FAILED, WORKING, Diagram
from dstoch.structure.modules import Module

_CACHED_VALUES = 2**15
_ROUNDING = 2e-15  # of a chance that has passed through a few hundred nodes


class Nested(NamedTuple):
    """Rows are the two terminals, the components, and the nodes, each after those that it refers to.

    A node lists the row that it asks about (a component or a module's root), then its rows if that is down and if up.
    """

    components: int
    nodes: NDArray[np.uint32]
    root: int

    @property
    def rows(self) -> int:
        return 2 + self.components + len(self.nodes)


class Chances(NamedTuple):
    """Each has a column for each time. `rounding` estimates what Birnbaum's measure loses by being a difference."""

    down: Floats
    up: Floats
    birnbaum: Floats
    rounding: Floats


def nested(components: int, modules: Sequence[Module], diagrams: Sequence[Diagram]) -> Nested:
    row, parts, shift = list(range(2, 2 + components)), [], components
    for module, diagram in zip(modules, diagrams, strict=True):
        asked = np.array([row[variable] for variable in module.inputs])[diagram.asks]
        parts.append(np.column_stack([asked, diagram.child + shift * (diagram.child > WORKING)]).astype(np.uint32))
        row.append(diagram.root + shift * (diagram.root > WORKING))
        shift += len(asked)
    return Nested(components, np.concatenate(parts), row[-1])


def columns_at_once(diagram: Nested, columns: int) -> int:
    """Take enough for vector instructions, and more while they fit the processor's cache."""
    return min(columns, max(8 if diagram.rows < 10**6 else 2, _CACHED_VALUES // diagram.rows // 8 * 8))


def propagate(diagram: Nested, down: Floats, up: Floats) -> Chances:
    """Both of a component's chances are given, and both of the system's returned, since either may be tiny."""
    n, columns = down.shape
    width, nodes = columns_at_once(diagram, columns), np.require(diagram.nodes, requirements=["C", "W"])
    found = Chances(np.empty(columns), np.empty(columns), np.empty(down.shape), np.empty(down.shape))
    failed, working, slope, noise = np.zeros((4, diagram.rows, width))
    failed[FAILED] = working[WORKING] = 1
    for start in range(0, columns, width):
        some, count = slice(start, start + width), min(width, columns - start)
        failed[2 : 2 + n, :count], working[2 : 2 + n, :count] = down[:, some], up[:, some]
        slope[:], noise[:] = 0, 0
        slope[diagram.root] = 1
        _there_and_back(nodes, failed, working, slope, noise)
        found.down[some], found.up[some] = failed[diagram.root, :count], working[diagram.root, :count]
        found.birnbaum[:, some], found.rounding[:, some] = slope[2 : 2 + n, :count], noise[2 : 2 + n, :count]
    return found


@kernel
def _there_and_back(nodes: NDArray[np.uint32], down: Floats, up: Floats, slope: Floats, noise: Floats) -> None:
    """Find each node's chances from the bottom up, and then the root's slope in each of them from the top down."""
    first, width = len(down) - len(nodes), down.shape[1]
    for k in range(len(nodes)):
        asked, failed, working, row = nodes[k, 0], nodes[k, 1], nodes[k, 2], np.uint32(first + k)
        for c in range(width):
            q, p = down[asked, c], up[asked, c]
            down[row, c], up[row, c] = (
                q * down[failed, c] + p * down[working, c],
                q * up[failed, c] + p * up[working, c],
            )
    for k in range(len(nodes) - 1, -1, -1):
        asked, failed, working, row = nodes[k, 0], nodes[k, 1], nodes[k, 2], np.uint32(first + k)
        for c in range(width):
            q, p, here, doubt = down[asked, c], up[asked, c], slope[row, c], noise[row, c]
            downs, ups = down[failed, c] + down[working, c], up[failed, c] + up[working, c]
            gap = down[failed, c] - down[working, c] if downs < ups else up[working, c] - up[failed, c]
            slope[asked, c] += here * gap
            slope[failed, c] += here * q
            slope[working, c] += here * p
            noise[asked, c] += doubt * abs(gap) + abs(here) * min(downs, ups) * _ROUNDING
            noise[failed, c] += doubt * q
            noise[working, c] += doubt * p
