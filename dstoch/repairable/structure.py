"""The ways to say when a system works, before they are compiled."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Gate:
    """Works when at least `needed` of its inputs do. An input is a component's name or another gate."""

    needed: int
    inputs: tuple["Gate | str", ...]

    def components(self) -> Iterator[str]:
        for part in self.inputs:
            yield from [part] if isinstance(part, str) else part.components()


@dataclass(frozen=True)
class Network:
    """Works when its working edges, which are undirected, join the source to the terminal."""

    edges: Mapping[str, tuple[str, str]]
    source: str
    terminal: str

    def components(self) -> Iterator[str]:
        return iter(self.edges)

    def nodes_from_source(self) -> list[str]:
        """List the nodes that the source can reach, nearest first."""
        neighbours: dict[str, list[str]] = {}
        for a, b in self.edges.values():
            neighbours.setdefault(a, []).append(b)
            neighbours.setdefault(b, []).append(a)
        found, seen = [self.source], {self.source}
        for node in found:
            new = [other for other in dict.fromkeys(neighbours.get(node, ())) if other not in seen]
            found += new
            seen.update(new)
        return found


Structure = Gate | Network


def all_of(inputs: Sequence[Gate | str]) -> Gate:
    return Gate(len(inputs), tuple(inputs))


def any_of(inputs: Sequence[Gate | str]) -> Gate:
    return Gate(1, tuple(inputs))
