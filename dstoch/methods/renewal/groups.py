"""The lowest modules, joined into groups so small that all their states are worked out beforehand.

An event within a group then costs one look-up, however the group is built.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dstoch.core.arrays import Bools, Floats
from dstoch.core.vectormath import LANES
from dstoch.structure.diagram import Diagram
from dstoch.structure.system import System


class Group(NamedTuple):
    """The last of `modules` holds the others. States are numbered by the bits of the failed `components`."""

    modules: list[int]
    components: list[int]
    works: Bools

    def criticality(self) -> Floats:
        """Return a row of lanes for each state, with the sign of each component's effect on the group."""
        states, bits = np.arange(len(self.works))[:, None], (1 << np.arange(LANES)) % len(self.works)
        return np.asarray(self.works[states & ~bits].astype(np.float64) - self.works[states | bits])


def outcome(diagram: Diagram, working: Sequence[Bools]) -> Bools:
    """Say in which states a module works, given those in which each input does."""
    found = [np.zeros_like(working[0]), np.ones_like(working[0])]
    for asks, (failed, works) in zip(diagram.asks.tolist(), diagram.child.tolist(), strict=True):
        found.append(np.where(working[asks], found[works], found[failed]))
    return found[diagram.root]


def states_of(inputs: int) -> list[Bools]:
    return list(np.arange(2**inputs) >> np.arange(inputs)[:, None] & 1 == 0)


def groups_of(system: System) -> Iterator[Group]:
    """Yield the greatest groups that have a lane for each component. Modules are numbered after the components."""
    n = len(system.names)
    below = {i: [i] for i in range(n)}
    for v, (module, diagram) in enumerate(zip(system.modules, system.diagrams, strict=True), n):
        if diagram and all(x in below for x in module.inputs):
            members = [member for x in module.inputs for member in below[x]]
            if 0 < sum(member < n for member in members) <= LANES:
                below[v] = [*members, v]
                for x in module.inputs:
                    del below[x]
    for members in (members for v, members in below.items() if v >= n):
        components, modules = [v for v in members if v < n], [v for v in members if v >= n]
        working = dict(zip(components, states_of(len(components)), strict=True))
        for v in modules:
            if diagram := system.diagrams[v - n]:
                working[v] = outcome(diagram, [working[x] for x in system.modules[v - n].inputs])
        yield Group(modules, components, working[modules[-1]])
