"""The keys that describe a system's structure."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator, Field, PlainValidator, StrictBool, model_validator

from dstoch.core.errors import InputError, locate_errors, some_of, suggest
from dstoch.inputs.openpsa.tree import FaultTree, read_fault_tree
from dstoch.inputs.spec import Keys, Spec, base_folder, format_value, without
from dstoch.inputs.values import check_list, written_as
from dstoch.steps.availability.readers import read_edge_table, split_off_table
from dstoch.structure.logic import Logic, all_of, any_of, gate_to_logic
from dstoch.structure.network import Network, network_to_logic
from dstoch.structure.structure_parser import parse_works

# The forms in which a structure can be given, each with the keys that belong to it.
FORMS = {
    "edges": ("source", "terminal", "directed", "perfect", "nodes"),
    "works": (),
    "paths": (),
    "cuts": (),
    "fault_tree": ("top", "house_events"),
}


@dataclass(frozen=True, eq=False)
class FaultTreeFiles:
    """The Open-PSA files of a fault tree. They are read once for each choice of top gate and house events."""

    paths: Sequence[Path]
    trees: dict[object, FaultTree] = field(default_factory=dict, repr=False)

    def read(self, top: str | None, house_events: Mapping[str, bool]) -> FaultTree:
        if (choice := (top, frozenset(house_events.items()))) not in self.trees:
            self.trees[choice] = read_fault_tree([base_folder() / path for path in self.paths], top, house_events)
        return self.trees[choice]


def _check_name(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | Integral) or not str(value).isprintable() or value == "":
        raise InputError(f"must be a name on one line, not {format_value(value)}.")
    return str(value)


def _check_ends(value: object) -> list[object]:
    if len(ends := check_list(value)) != 2:
        raise InputError(f'must name the edge\'s two nodes, such as ["s", "a"], not {format_value(value)}.')
    return ends


def _check_filled(value: object) -> list[object]:
    if not (items := check_list(value)):
        raise InputError("must not be empty.")
    return items


def _check_names(value: object) -> str | list[str]:
    if isinstance(value, list | tuple):
        return [*dict.fromkeys(map(_check_name, _check_filled(value)))]
    return _check_name(value)


def _check_choice(value: object) -> bool | list[str]:
    if not isinstance(value, bool | list | tuple):
        raise InputError(f"must be true, false or a list of the edges' names, not {format_value(value)}.")
    return value if isinstance(value, bool) else [*map(_check_name, value)]


def _check_files(value: object) -> FaultTreeFiles:
    if isinstance(value, FaultTreeFiles):
        return value
    files = [value] if isinstance(value, str | os.PathLike) else _check_filled(value)
    paths = [file for file in files if isinstance(file, str | os.PathLike)]
    if len(paths) < len(files):
        raise InputError(f"must be the path of an Open-PSA file, or a list of them, not {format_value(value)}.")
    return FaultTreeFiles([Path(path).expanduser() for path in dict.fromkeys(paths)])


def _none_if_empty(value: object) -> object:
    return None if isinstance(value, list) and not value else value


Name = Annotated[str, BeforeValidator(_check_name), written_as("string", "integer")]
_Ends = Annotated[tuple[Name, Name], BeforeValidator(_check_ends)]
_Edges = Annotated[dict[Name, _Ends], written_as("object", "string")]
_FILLED = (BeforeValidator(_check_filled), written_as("array"))
_Sets = Annotated[list[Annotated[list[Name], *_FILLED]], *_FILLED]
_Nodes = Annotated[str | list[str], BeforeValidator(_check_names), written_as("string", "integer", "array")]
_Choice = Annotated[bool | list[str], BeforeValidator(_check_choice), written_as("boolean", "array")]
_Files = Annotated[FaultTreeFiles, PlainValidator(_check_files), written_as("string", "array")]


class StructureSpec(Spec):
    """When a system works, given by exactly one of `edges`, `works`, `paths`, `cuts` and `fault_tree`.

    A step's settings hold a table's edges and a fault tree's digest, so moving or saving a file is no change.
    """

    edges: _Edges | None = None
    """A network whose edges are the components: `{ NAME = [node, node] }`, or the path of a table of them."""
    source: _Nodes | None = None
    """The node, or the nodes, from which the network is fed."""
    terminal: _Nodes | None = None
    """A node or a list of nodes. The system works when every terminal can be reached from some source."""
    directed: _Choice | None = None
    """`true`, or a list of the edges that lead only from their first node to their second."""
    perfect: _Choice | None = None
    """`true`, or a list of the edges that cannot fail. With `nodes`, that gives a block diagram."""
    nodes: Annotated[_Nodes | None, BeforeValidator(_none_if_empty), written_as("string", "integer", "array")] = None
    """The nodes that can fail. They are components too."""
    works: str | None = None
    """An expression in the components' names that is true when the system works, such as "pump and (a or b)"."""
    paths: _Sets | None = None
    """The path sets. The system works when all the components of any one of them work."""
    cuts: _Sets | None = None
    """The cut sets. The system is down when all the components of any one of them are down."""
    fault_tree: _Files | None = Field(default=None, exclude=True)
    """The path of an Open-PSA file, or a list of them. The basic events are the components."""
    top: Name | None = None
    """The fault tree's top gate, where it has several."""
    house_events: dict[Name, StrictBool] | None = None
    """Values for the fault tree's house events, in place of those in the files."""

    @model_validator(mode="before")
    @classmethod
    def _read_edges(cls, keys: Keys) -> Keys:
        """Replace a table of edges by the keys that it stands for: `edges`, and perhaps `directed` and `perfect`."""
        if keys.get("edges") is None:
            return keys
        with locate_errors("edges"):
            source, written = split_off_table(keys["edges"])
            edges, marked = read_edge_table(source) if source else ({}, {})
        for key in marked:
            if key in keys:
                raise InputError("is a column of the table as well. Keep one of them.", key)
        removed = [name for name in edges if written.get(name) is False]
        return {**keys, **marked, "edges": without(edges | written, *removed)}

    def check(self) -> None:
        given = [form for form in FORMS if getattr(self, form) is not None]
        if len(given) != 1:
            raise InputError(f"needs exactly one of {', '.join(FORMS)}, but has {' and '.join(given) or 'none'}.")
        for form, keys in FORMS.items():
            for key in keys:
                if form not in given and getattr(self, key) is not None:
                    raise InputError(f"belongs with {form} only. Remove it.", key)
        _ = self.tree, self.logic

    @cached_property
    def tree(self) -> FaultTree | None:
        with locate_errors("fault_tree"):
            return self.fault_tree.read(self.top, self.house_events or {}) if self.fault_tree else None

    @cached_property
    def logic(self) -> Logic:
        """The structure function, whichever form it was given in."""
        if self.tree:
            return self.tree.logic
        if self.works is not None:
            with locate_errors("works"):
                return gate_to_logic(parse_works(self.works))
        if self.paths is not None:
            return gate_to_logic(any_of([all_of(path) for path in self.paths]))
        if self.cuts is not None:
            return gate_to_logic(all_of([any_of(cut) for cut in self.cuts]))
        network = self._build_network(self.edges or {})
        _refuse_constant_network(network)
        return network_to_logic(network)

    def _build_network(self, edges: Mapping[str, tuple[str, str]]) -> Network:
        def chosen(key: str, known: Collection[str], problem: str) -> tuple[str, ...]:
            value = getattr(self, key) or []
            if value is True:
                return tuple(known)
            names = (value,) if isinstance(value, str) else tuple(value)
            for name in names:
                if name not in known:
                    raise InputError(f'"{name}" {problem}. {suggest(name, known)}', key)
            return names

        for end in ("source", "terminal"):
            if getattr(self, end) is None:
                raise InputError("is missing. Name the node.", end)
        nodes = dict.fromkeys(node for ends in edges.values() for node in ends)
        no_such_node = "cannot be reached, because no edge has that node"
        sources, terminals, failing = (chosen(key, nodes, no_such_node) for key in ("source", "terminal", "nodes"))
        directed, perfect = (frozenset(chosen(key, edges, "is no edge")) for key in ("directed", "perfect"))
        for name in failing:
            if name in edges and name not in perfect:
                raise InputError(f'"{name}" is both a node that fails and an edge. Rename one of them.', "nodes")
        return Network(edges, sources, terminals, directed, perfect, failing)


def _refuse_constant_network(network: Network) -> None:
    """Refuse a network that can never work, or never fail."""
    if set(network.sources) & set(network.terminals):
        raise InputError("is the source as well, so the system could never fail. Name another node.", "terminal")
    reached = network.reachable_nodes()
    if unreached := [terminal for terminal in network.terminals if terminal not in reached]:
        also = " and the edges' directions" if network.directed else ""
        problem = f'"{unreached[0]}" cannot be reached from the source, even when every edge works.'
        advice = f"The source reaches only {some_of(reached)}. Check the names of the nodes{also}."
        raise InputError(f"{problem} {advice}", "terminal")
    failing = set(network.failing_nodes)
    sure = {name: ends for name, ends in network.edges.items() if name in network.perfect and failing.isdisjoint(ends)}
    if set(network.terminals) <= set(replace(network, edges=sure).reachable_nodes()):
        raise InputError("these edges alone reach the terminal, so the system could never fail.", "perfect")
