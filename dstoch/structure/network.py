"""This module defines networks, and converts them to `Logic`.

Edges in series or in parallel become gates. What remains is cut into sections at its articulation points, the nodes
that have no way round.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from dstoch.structure.logic import ALWAYS, Connectivity, Link, Logic, LogicBuilder


@dataclass(frozen=True)
class Network:
    """A network works when every terminal can be reached from some source, over the edges and nodes that work.

    A `directed` edge leads from its first node to its second. A `perfect` edge cannot fail, so it is not a component.
    Nor is a node that is not among `failing_nodes`.
    """

    edges: Mapping[str, tuple[str, str]]
    sources: tuple[str, ...]
    terminals: tuple[str, ...]
    directed: frozenset[str] = frozenset()
    perfect: frozenset[str] = frozenset()
    failing_nodes: tuple[str, ...] = ()

    def reachable_nodes(self) -> list[str]:
        """List the nodes that the sources can reach when everything works, nearest first."""
        arcs = [*self.edges.values(), *((b, a) for name, (a, b) in self.edges.items() if name not in self.directed)]
        onward: dict[str, list[str]] = {}
        for a, b in arcs:
            onward.setdefault(a, []).append(b)
        found, seen = list(self.sources), set(self.sources)
        for node in found:
            new = [other for other in dict.fromkeys(onward.get(node, ())) if other not in seen]
            found += new
            seen.update(new)
        return found


class _NetworkEdge(NamedTuple):
    tail: str
    head: str
    directed: bool

    def leads(self, a: str, b: str) -> bool:
        """Say whether the edge can be followed from a to b."""
        return (a, b) == (self.tail, self.head) or (not self.directed and (b, a) == (self.tail, self.head))

    def other_end(self, node: str) -> str:
        return self.head if node == self.tail else self.tail


class _Reduction:
    """This is a network after series and parallel reduction.

    `edges_at[node]` maps each edge at a node to the literal that says whether it works, and `node_literals` does the
    same for the nodes that can fail.
    """

    def __init__(self, network: Network) -> None:
        self.builder = LogicBuilder()
        self.node_literals = {node: self.builder.add(node) for node in network.failing_nodes}
        self.edges_at: dict[str, dict[_NetworkEdge, int]] = {node: {} for node in network.reachable_nodes()}
        for name, (a, b) in network.edges.items():
            works = ALWAYS if name in network.perfect else self.builder.add(name)
            if a in self.edges_at and b in self.edges_at:
                self._join(a, b, name in network.directed, works)
        ends, waiting = {*network.sources, *network.terminals}, list(self.edges_at)
        for node in waiting:
            if node not in ends and node in self.edges_at and len(self.edges_at[node]) <= 2:
                waiting += self._bypass(node)

    def _join(self, a: str, b: str, directed: bool, works: int) -> None:
        """Add an edge, in parallel with any like it that is there already."""
        if a != b:
            edge = _NetworkEdge(a, b, True) if directed else _NetworkEdge(min(a, b), max(a, b), False)
            if edge in self.edges_at[a]:
                works = self.builder.any_of([self.edges_at[a][edge], works])
            self.edges_at[a][edge] = self.edges_at[b][edge] = works

    def _bypass(self, node: str) -> list[str]:
        """Replace a node that has one edge or two by one edge or none, and return its neighbours."""
        edges = self.edges_at.pop(node)
        neighbours = [edge.other_end(node) for edge in edges]
        for edge, other in zip(edges, neighbours, strict=True):
            del self.edges_at[other][edge]
        if len(edges) == 2:
            (first, second), (a, b) = edges, neighbours
            there = first.leads(a, node) and second.leads(node, b)
            back = second.leads(b, node) and first.leads(node, a)
            if there or back:
                works = self.builder.all_of([*edges.values(), self.node_literals.get(node, ALWAYS)])
                self._join(*((a, b) if there else (b, a)), there != back, works)
        return neighbours


class _Section(NamedTuple):
    """A section is a biconnected part of a network, which is entered only through `entries`.

    It must reach its `exits`, which are terminals or lead on to some.
    """

    nodes: list[str]
    entries: Sequence[str]
    exits: list[str]


def _find_sections(edges_at: Mapping[str, Mapping[_NetworkEdge, int]], network: Network) -> Iterator[_Section]:
    """Yield the biconnected components (Hopcroft and Tarjan, 1973) that some terminal needs."""
    root = ""  # no node has this name; it is joined to every source
    neighbours = {node: [edge.other_end(node) for edge in edges] for node, edges in edges_at.items()}
    neighbours[root] = list(network.sources)
    for source in network.sources:
        neighbours[source].append(root)
    visit, lowest, needed = {root: 0}, {root: 0}, set(network.terminals)
    path, unassigned = [(root, iter(neighbours[root]), 0)], list[str]()
    while True:
        node, onward, place = path[-1]
        if (other := next(onward, None)) in visit:
            lowest[node] = min(lowest[node], visit[other])
        elif other is not None:
            visit[other] = lowest[other] = len(visit)
            path.append((other, iter(neighbours[other]), len(unassigned)))
            unassigned.append(other)
        elif len(path) == 1:
            return
        else:
            path.pop()
            above = path[-1][0]
            lowest[above] = min(lowest[above], lowest[node])
            if lowest[node] >= visit[above]:
                nodes, unassigned[place:] = unassigned[place:], []
                if exits := [member for member in nodes if member in needed]:
                    needed.add(above)
                    entries = [above] if above else [source for source in network.sources if source in nodes]
                    yield _Section(list(dict.fromkeys([*entries, *nodes])), entries, exits)


def network_to_logic(network: Network) -> Logic:
    """Convert a network to a graph of gates. Every terminal must be reachable when everything works."""
    reduced = _Reduction(network)
    sections = list(_find_sections(reduced.edges_at, network))
    # A node that must be reached is in series with all the rest.
    in_series = [reduced.node_literals.pop(node, ALWAYS) for section in sections for node in section.exits]
    top = reduced.builder.all_of([*in_series, *(_add_section(reduced, part) for part in sections)])
    return reduced.builder.finish(top)


def _add_section(reduced: _Reduction, section: _Section) -> int:
    """Add the node that says whether a section's exits are reached, and return its literal."""
    number = {node: j for j, node in enumerate(section.nodes)}
    edges = {e: works for node in number for e, works in reduced.edges_at[node].items() if e.other_end(node) in number}
    node_literals = [reduced.node_literals.get(node, ALWAYS) for node in number]
    perfect_nodes = {node for node, works in zip(number, node_literals, strict=True) if works == ALWAYS}
    perfect = {str(i): e for i, (e, works) in enumerate(edges.items()) if works == ALWAYS and perfect_nodes >= {*e[:2]}}
    one_way = frozenset(name for name, edge in perfect.items() if edge.directed)
    starts = tuple(node for node in section.entries if node in perfect_nodes)
    always_reached = Network({name: e[:2] for name, e in perfect.items()}, starts, (), one_way).reachable_nodes()
    if set(section.exits) <= set(always_reached):
        return ALWAYS
    if len(edges) == len(section.entries) == 1:
        return next(iter(edges.values()))
    inputs = {works: i for i, works in enumerate(x for x in (*edges.values(), *node_literals) if x != ALWAYS)}
    links = [Link(number[a], number[b], directed, inputs.get(works, -1)) for (a, b, directed), works in edges.items()]
    junctions = tuple(inputs.get(works, -1) for works in node_literals)
    sources = tuple(number[node] for node in section.entries)
    terminals = tuple(number[node] for node in section.exits if node not in section.entries)
    return reduced.builder.add(Connectivity(tuple(inputs), tuple(links), junctions, sources, terminals))
