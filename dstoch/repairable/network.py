"""Networks, and their reduction: what lies in series or in parallel becomes a gate, and so a module."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from dstoch.repairable.structure import ALWAYS, Link, Logic, LogicBuilder, Reach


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

    def reached(self) -> list[str]:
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
        self.around: dict[str, dict[_Edge, int]] = {node: {} for node in network.reached()}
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


def logic_of_network(network: Network) -> Logic:
    """Every terminal must be reachable when everything works."""
    reduced = _Reduction(network)
    builder, number = reduced.builder, {node: j for j, node in enumerate(reduced.around)}
    edges = {edge: works for around in reduced.around.values() for edge, works in around.items()}
    guards = [reduced.guards.get(node, ALWAYS) for node in number]
    if len(edges) == 1 and len(number) == 2:
        return builder.finish(builder.all_of([*edges.values(), *guards]))
    inputs = {works: i for i, works in enumerate(works for works in (*edges.values(), *guards) if works != ALWAYS)}
    links = [Link(number[a], number[b], one_way, inputs.get(works, -1)) for (a, b, one_way), works in edges.items()]

    def numbered(nodes: Iterable[str]) -> tuple[int, ...]:
        return tuple(number[node] for node in nodes)

    junctions = tuple(inputs.get(works, -1) for works in guards)
    top = Reach(tuple(inputs), tuple(links), junctions, numbered(network.sources), numbered(network.terminals))
    return builder.finish(builder.add(top))
