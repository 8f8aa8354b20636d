"""This module compiles a structure into modules and decision diagrams. The result is cached."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from dstoch.core.arrays import Bools
from dstoch.structure.cut_sets import build_cut_sets
from dstoch.structure.diagram import Diagram, DiagramTooLarge, build_diagram
from dstoch.structure.logic import Logic
from dstoch.structure.modules import Module, split_into_modules
from dstoch.structure.propagation import NestedDiagram, nest_diagrams, propagate


@dataclass(frozen=True, eq=False)
class CompiledStructure:
    """A compiled structure holds all about a system that does not depend on its components' distributions.

    Components are numbered in the order of `names`, which depends on the names alone. A module whose diagram would
    exceed `max_nodes` has None in `diagrams`. It can be simulated, but not solved exactly.
    """

    names: tuple[str, ...]
    modules: Sequence[Module]
    diagrams: Sequence[Diagram | None]
    max_nodes: int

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
            found[inputs if diagram is None else inputs[diagram.node_inputs]] = found[len(self.names) + m]
        return found[: len(self.names)]

    @property
    def oversized_module(self) -> Module | None:
        """Return the first module that has no diagram, or None if all have one."""
        return next((module for module, found in zip(self.modules, self.diagrams, strict=True) if found is None), None)

    @cached_property
    def nested_diagram(self) -> NestedDiagram:
        """Return all the modules' diagrams as one."""
        if self.oversized_module:
            raise DiagramTooLarge
        return nest_diagrams(len(self.names), self.modules, [diagram for diagram in self.diagrams if diagram])

    @cached_property
    def cut_sets(self) -> NestedDiagram | None:
        """Return the minimal cut sets of a coherent system, or None if their own diagram is too large."""
        diagrams = [diagram for diagram in self.diagrams if diagram]
        return build_cut_sets(len(self.names), self.modules, diagrams, self.max_nodes)

    @cached_property
    def truth_table(self) -> Bools:
        """Say for each state, numbered by the bits of its failed components, whether the system works."""
        down = 1.0 * (np.arange(2 ** len(self.names)) >> np.arange(len(self.names))[:, None] & 1)
        return propagate(self.nested_diagram, down, 1 - down).up > 0


@lru_cache(maxsize=16)
def compile_structure(logic: Logic, max_nodes: int) -> CompiledStructure:
    """Split a structure into modules and build their diagrams. It must be able both to work and to fail."""
    names = tuple(sorted(logic.components(), key=_natural_order))
    modules, built = split_into_modules(logic, names), dict[object, Diagram]()
    for body, module in {module.body: module for module in modules}.items():  # identical subsystems are common
        with suppress(DiagramTooLarge):
            built[body] = build_diagram(module, max_nodes)
    return CompiledStructure(names, modules, [built.get(module.body) for module in modules], max_nodes)


def _natural_order(name: str) -> tuple[str, str]:
    """Return a sort key that puts pump2 before pump10."""
    return re.sub("[0-9]+", lambda digits: digits[0].zfill(20), name.casefold()), name
