"""The keys that describe a system's structure."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, PrivateAttr, StrictBool, ValidationInfo, model_validator

from dstoch.core.errors import InputError, locate_errors, some_of, suggest
from dstoch.inputs.openpsa.tree import FaultTree, read_fault_tree
from dstoch.inputs.spec import Spec, format_value
from dstoch.inputs.values import check_list
from dstoch.steps.availability.tables import edge_entries, split_off_table
from dstoch.structure.logic import Logic, all_of, any_of, gate_to_logic
from dstoch.structure.network import Network, network_to_logic
from dstoch.structure.structure_parser import parse_works

_FORMS = ("edges", "works", "paths", "cuts", "fault_tree")
_BELONGING = {"edges": ("source", "terminal", "directed", "perfect", "nodes"), "fault_tree": ("top", "house_events")}


def _check_name(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | Integral) or not str(value).isprintable() or value == "":
        raise InputError(f"must be a name on one line, not {format_value(value)}.")
    return str(value)


def _check_ends(value: Any) -> list[Any]:
    if len(ends := check_list(value)) != 2:
        raise InputError(f'must name the edge\'s two nodes, such as ["s", "a"], not {format_value(value)}.')
    return ends


def _check_filled(value: Any) -> list[Any]:
    if not (items := check_list(value)):
        raise InputError("must not be empty.")
    return items


def _check_names(value: Any) -> Any:
    return (
        [*dict.fromkeys(map(_check_name, _check_filled(value)))]
        if isinstance(value, list | tuple)
        else _check_name(value)
    )


def _check_choice(value: Any) -> Any:
    if not isinstance(value, bool | list | tuple):
        raise InputError(f"must be true, false or a list of the edges' names, not {format_value(value)}.")
    return value if isinstance(value, bool) else [*map(_check_name, value)]


def _check_files(value: Any) -> list[Path]:
    files = [value] if isinstance(value, str | os.PathLike) else _check_filled(value)
    if not all(isinstance(file, str | os.PathLike) for file in files):
        raise InputError(f"must be the path of an Open-PSA file, or a list of them, not {format_value(value)}.")
    return [Path(file) for file in dict.fromkeys(files)]


def _none_if_empty(value: Any) -> Any:
    return None if isinstance(value, list) and not value else value


Name = Annotated[str, BeforeValidator(_check_name)]
_Sets = Annotated[list[Annotated[list[Name], BeforeValidator(_check_filled)]], BeforeValidator(_check_filled)]
_Nodes = Annotated[str | list[str], BeforeValidator(_check_names)]
_Choice = Annotated[bool | list[str], BeforeValidator(_check_choice)]


class StructureKeys(Spec):
    """A step's settings hold a table's edges and a fault tree's digest, so moving or saving a file is no change."""

    edges: dict[Name, Annotated[tuple[Name, Name], BeforeValidator(_check_ends)]] | None = None
    source: _Nodes | None = None
    terminal: _Nodes | None = None
    directed: _Choice | None = None
    perfect: _Choice | None = None
    nodes: Annotated[_Nodes | None, BeforeValidator(_none_if_empty)] = None
    works: str | None = None
    paths: _Sets | None = None
    cuts: _Sets | None = None
    fault_tree: Annotated[list[Path], BeforeValidator(_check_files)] | None = Field(default=None, exclude=True)
    top: Name | None = None
    house_events: dict[Name, StrictBool] | None = None

    _logic: Logic = PrivateAttr()
    _tree: FaultTree | None = PrivateAttr(None)

    @model_validator(mode="before")
    @classmethod
    def _read_edges(cls, keys: Any, info: ValidationInfo) -> Any:
        if not isinstance(keys, Mapping) or keys.get("edges") is None:
            return keys
        with locate_errors("edges"):
            source, written = split_off_table(keys["edges"])
            edges, marked = edge_entries(source, info) if source else ({}, {})
        for key in marked.keys() & keys.keys():
            raise InputError("is a column of the table as well. Keep one of them.", key)
        return {**keys, **marked, "edges": edges | written}

    @model_validator(mode="after")
    def _build(self, info: ValidationInfo) -> Self:
        given = [form for form in _FORMS if getattr(self, form) is not None]
        if len(given) != 1:
            raise InputError(f"needs exactly one of {', '.join(_FORMS)}, but has {' and '.join(given) or 'none'}.")
        for form, keys in _BELONGING.items():
            for key in (key for key in keys if form not in given and getattr(self, key) is not None):
                raise InputError(f"belongs with {form} only. Remove it.", key)
        if self.fault_tree is not None:
            folder = (info.context or {}).get("folder", Path())
            with locate_errors("fault_tree"):
                files = [folder / file.expanduser() for file in self.fault_tree]
                self._tree = read_fault_tree(files, self.top, self.house_events or {})
            self._logic = self._tree.logic
        elif self.works is not None:
            with locate_errors("works"):
                self._logic = gate_to_logic(parse_works(self.works))
        elif self.paths is not None:
            self._logic = gate_to_logic(any_of([all_of(path) for path in self.paths]))
        elif self.cuts is not None:
            self._logic = gate_to_logic(all_of([any_of(cut) for cut in self.cuts]))
        else:
            self._logic = network_to_logic(_checked(self._network(self.edges or {})))
        return self

    @property
    def logic(self) -> Logic:
        return self._logic

    @property
    def tree(self) -> FaultTree | None:
        return self._tree

    def _network(self, edges: Mapping[str, tuple[str, str]]) -> Network:
        def chosen(key: str, known: Collection[str], what: str) -> tuple[str, ...]:
            value = getattr(self, key) or []
            names = known if value is True else [value] if isinstance(value, str) else value
            for name in (name for name in names if name not in known):
                raise InputError(f'"{name}" {what}. {suggest(name, known)}', key)
            return tuple(names)

        for end in (end for end in ("source", "terminal") if getattr(self, end) is None):
            raise InputError("is missing. Name the node.", end)
        nodes = dict.fromkeys(node for ends in edges.values() for node in ends)
        sources, terminals, failing = (
            chosen(key, nodes, "cannot be reached, because no edge has that node")
            for key in ("source", "terminal", "nodes")
        )
        directed, perfect = (frozenset(chosen(key, edges, "is no edge")) for key in ("directed", "perfect"))
        for name in (name for name in failing if name in edges and name not in perfect):
            raise InputError(f'"{name}" is both a node that fails and an edge. Rename one of them.', "nodes")
        return Network(edges, sources, terminals, directed, perfect, failing)


def _unreached(network: Network) -> Sequence[str]:
    reached = set(network.reachable_nodes())
    return [terminal for terminal in network.terminals if terminal not in reached]


def _checked(network: Network) -> Network:
    if set(network.sources) & set(network.terminals):
        raise InputError("is the source as well, so the system could never fail. Name another node.", "terminal")
    for terminal in _unreached(network):
        also = " and the edges' directions" if network.directed else ""
        raise InputError(
            f'"{terminal}" cannot be reached from the source, even when every edge works. '
            f"The source reaches only {some_of(network.reachable_nodes())}. Check the names of the nodes{also}.",
            "terminal",
        )
    failing = set(network.failing_nodes)
    sure = {name: ends for name, ends in network.edges.items() if name in network.perfect and failing.isdisjoint(ends)}
    if not _unreached(replace(network, edges=sure)):
        raise InputError("these edges alone reach the terminal, so the system could never fail.", "perfect")
    return network
