"""A compiled structure. It holds all that does not depend on the components' laws, and is cached."""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dstoch.core.arrays import Bools
from dstoch.structure.cut_sets import family_of
from dstoch.structure.diagram import Diagram, diagram_of
from dstoch.structure.frontier import TooLarge
from dstoch.structure.logic import Logic
from dstoch.structure.modules import Module, split
from dstoch.structure.propagation import Nested, nested, propagate


@dataclass(frozen=True, eq=False)
class CompiledStructure:
    """Components are numbered in the order of `names`, which depends on the names alone.

    A module whose diagram would pass `most_nodes` has None. It can be simulated, but not solved exactly.
    """

    names: tuple[str, ...]
    modules: Sequence[Module]
    diagrams: Sequence[Diagram | None]
    most_nodes: int

    @cached_property
    def is_coherent(self) -> bool:
        """Say whether the structure is free of negation, so that no failure can help."""
        return all(module.is_monotone for module in self.modules)

    @cached_property
    def relevant(self) -> Bools:
        """Say which components can ever be critical. In a module without a diagram, all are taken to be."""
        found = np.zeros(len(self.names) + len(self.modules), bool)
        found[-1] = True
        for m in reversed(range(len(self.modules))):
            inputs, diagram = np.array(self.modules[m].inputs, np.int64), self.diagrams[m]
            found[inputs if diagram is None else inputs[diagram.asks]] = found[len(self.names) + m]
        return found[: len(self.names)]

    @property
    def oversized_module(self) -> Module | None:
        return next((module for module, found in zip(self.modules, self.diagrams, strict=True) if found is None), None)

    @cached_property
    def nested_diagram(self) -> Nested:
        """Return all the modules' diagrams as one."""
        if self.oversized_module:
            raise TooLarge
        return nested(len(self.names), self.modules, [diagram for diagram in self.diagrams if diagram])

    @cached_property
    def cut_sets(self) -> Nested | None:
        """Return the minimal cut sets of a coherent system, or None if their own diagram is too large."""
        diagrams = [diagram for diagram in self.diagrams if diagram]
        return family_of(len(self.names), self.modules, diagrams, self.most_nodes)

    @cached_property
    def truth_table(self) -> Bools:
        """Say for each state, numbered by the bits of its failed components, whether the system works."""
        down = 1.0 * (np.arange(2 ** len(self.names)) >> np.arange(len(self.names))[:, None] & 1)
        return propagate(self.nested_diagram, down, 1 - down).up > 0


@functools.lru_cache(maxsize=16)
def compile_structure(logic: Logic, most_nodes: int) -> CompiledStructure:
    """The system must be able both to work and to fail."""
    names = tuple(sorted(logic.components(), key=_natural_order))
    modules, diagrams, known = split(logic, names), [], dict[object, Diagram | None]()
    for module in modules:
        if module.body not in known:  # plants repeat themselves
            try:
                known[module.body] = diagram_of(module, most_nodes)
            except TooLarge:
                known[module.body] = None
        diagrams.append(known[module.body])
    return CompiledStructure(names, modules, diagrams, most_nodes)


def _natural_order(name: str) -> tuple[str, str]:
    """Put pump2 before pump10."""
    return re.sub("[0-9]+", lambda digits: digits[0].zfill(20), name.casefold()), name
