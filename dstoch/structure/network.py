"""Networks, and their reduction to modules.

What lies in series or in parallel becomes a gate. The rest is cut into sections at the nodes that have no way round.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from dstoch.structure.logic import ALWAYS, Connectivity, Link, Logic, LogicBuilder


@dataclass(frozen=True)
class Network:
    """Works when every terminal can be reached from some source, over the edges and nodes that work.

    A `directed` edge leads from its first node to its second. A `perfect` edge is no component, and nor is a node
    that is not among `failing_nodes`.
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


class _Edge(NamedTuple):
    tail: str
    head: str
    directed: bool

    def passes(self, a: str, b: str) -> bool:
        return (a, b) == (self.tail, self.head) or (not self.directed and (b, a) == (self.tail, self.head))

    def beyond(self, node: str) -> str:
        return self.head if node == self.tail else self.tail


class _Reduction:
    """`around[node]` maps each edge at a node to the literal that says whether it works."""

    def __init__(self, network: Network) -> None:
        self.builder = LogicBuilder()
        self.guards = {node: self.builder.add(node) for node in network.failing_nodes}
        self.around: dict[str, dict[_Edge, int]] = {node: {} for node in network.reachable_nodes()}
        for name, (a, b) in network.edges.items():
            works = ALWAYS if name in network.perfect else self.builder.add(name)
            if a in self.around and b in self.around:
                self._join(a, b, name in network.directed, works)
        ends, waiting = {*network.sources, *network.terminals}, list(self.around)
        for node in waiting:
            if node not in ends and node in self.around and len(self.around[node]) <= 2:
                waiting += self._bypass(node)

    def _join(self, a: str, b: str, directed: bool, works: int) -> None:
        if a != b:
            edge = _Edge(a, b, True) if directed else _Edge(min(a, b), max(a, b), False)
            if edge in self.around[a]:
                works = self.builder.any_of([self.around[a][edge], works])
            self.around[a][edge] = self.around[b][edge] = works

    def _bypass(self, node: str) -> list[str]:
        """Replace a node that has one edge or two by one edge or none, and return its neighbours."""
        edges = self.around.pop(node)
        neighbours = [edge.beyond(node) for edge in edges]
        for edge, other in zip(edges, neighbours, strict=True):
            del self.around[other][edge]
        if len(edges) == 2:
            (first, second), (a, b) = edges, neighbours
            there = first.passes(a, node) and second.passes(node, b)
            back = second.passes(b, node) and first.passes(node, a)
            if there or back:
                works = self.builder.all_of([*edges.values(), self.guards.get(node, ALWAYS)])
                self._join(*((a, b) if there else (b, a)), there != back, works)
        return neighbours


class _Section(NamedTuple):
    """Every way in is through `entries`. It must reach its `exits`, which are terminals or lead on to some."""

    nodes: list[str]
    entries: Sequence[str]
    exits: list[str]


def _sections(around: Mapping[str, Mapping[_Edge, int]], network: Network) -> Iterator[_Section]:
    """Yield the biconnected components (Hopcroft and Tarjan, 1973) that some terminal needs."""
    root = ""  # no node has this name; it is joined to every source
    neighbours = {node: [edge.beyond(node) for edge in edges] for node, edges in around.items()}
    neighbours[root] = list(network.sources)
    for source in network.sources:
        neighbours[source].append(root)
    date, lowest, needed = {root: 0}, {root: 0}, set(network.terminals)
    path, unassigned = [(root, iter(neighbours[root]), 0)], list[str]()
    while path:
        node, onward, place = path[-1]
        if (other := next(onward, None)) in date:
            lowest[node] = min(lowest[node], date[other])
        elif other is not None:
            date[other] = lowest[other] = len(date)
            path.append((other, iter(neighbours[other]), len(unassigned)))
            unassigned.append(other)
        elif path.pop() and path:
            above = path[-1][0]
            lowest[above] = min(lowest[above], lowest[node])
            if lowest[node] >= date[above]:
                nodes, unassigned[place:] = unassigned[place:], []
                if exits := [member for member in nodes if member in needed]:
                    needed.add(above)
                    entries = [above] if above else [source for source in network.sources if source in nodes]
                    yield _Section(list(dict.fromkeys([*entries, *nodes])), entries, exits)


def network_to_logic(network: Network) -> Logic:
    """Every terminal must be reachable when everything works."""
    reduced = _Reduction(network)
    sections = list(_sections(reduced.around, network))
    # A node that must be reached is in series with all the rest.
    in_series = [reduced.guards.pop(node, ALWAYS) for section in sections for node in section.exits]
    return reduced.builder.finish(reduced.builder.all_of([*in_series, *(_reach(reduced, part) for part in sections)]))


def _reach(reduced: _Reduction, section: _Section) -> int:
    number = {node: j for j, node in enumerate(section.nodes)}
    edges = {e: works for node in number for e, works in reduced.around[node].items() if e.beyond(node) in number}
    guards = [reduced.guards.get(node, ALWAYS) for node in number]
    unguarded = {node for node, works in zip(number, guards, strict=True) if works == ALWAYS}
    sure = {str(i): e for i, (e, works) in enumerate(edges.items()) if works == ALWAYS and unguarded >= {*e[:2]}}
    one_way = frozenset(name for name, edge in sure.items() if edge.directed)
    starts = tuple(node for node in section.entries if node in unguarded)
    if {*section.exits} <= {*Network({name: e[:2] for name, e in sure.items()}, starts, (), one_way).reachable_nodes()}:
        return ALWAYS
    if len(edges) == len(section.entries) == 1:
        return next(iter(edges.values()))
    inputs = {works: i for i, works in enumerate(works for works in (*edges.values(), *guards) if works != ALWAYS)}
    links = [Link(number[a], number[b], directed, inputs.get(works, -1)) for (a, b, directed), works in edges.items()]

    def numbered(nodes: Iterable[str]) -> tuple[int, ...]:
        return tuple(number[node] for node in nodes)

    junctions = tuple(inputs.get(works, -1) for works in guards)
    sources, terminals = numbered(section.entries), numbered(x for x in section.exits if x not in section.entries)
    return reduced.builder.add(Connectivity(tuple(inputs), tuple(links), junctions, sources, terminals))
