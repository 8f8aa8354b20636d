"""The ways to say when a system works, before they are compiled."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

# A literal is a node's number, or ~number for its negation. Node 0 always works.
ALWAYS, NEVER = 0, ~0


def node_of(literal: int) -> int:
    return max(literal, ~literal)


@dataclass(frozen=True)
class Gate:
    """Works when at least `needed` of its inputs do. An input is a component's name or another gate."""

    needed: int
    inputs: tuple["Gate | str", ...]

    def components(self) -> Iterator[str]:
        for part in self.inputs:
            yield from [part] if isinstance(part, str) else part.components()


def all_of(inputs: Sequence[Gate | str]) -> Gate:
    return Gate(len(inputs), tuple(inputs))


def any_of(inputs: Sequence[Gate | str]) -> Gate:
    return Gate(1, tuple(inputs))


class VotingGate(NamedTuple):
    """True when at least `needed` of its literals are."""

    needed: int
    inputs: tuple[int, ...]


class Link(NamedTuple):
    """`guard` is the input that must work for the link to be open, or -1 if it always is."""

    tail: int
    head: int
    directed: bool
    guard: int


class Connectivity(NamedTuple):
    """True when every terminal can be reached from some source. Junction j has the guard `guards[j]`, like a link."""

    inputs: tuple[int, ...]
    links: tuple[Link, ...]
    guards: tuple[int, ...]
    sources: tuple[int, ...]
    terminals: tuple[int, ...]


Node = str | VotingGate | Connectivity


@dataclass(frozen=True)
class Logic:
    """The form that every structure takes: the system works when the literal `top` is true.

    A node is a component's name, or refers to earlier nodes. So a gate that many others use is there only once.
    """

    nodes: tuple[Node, ...]
    top: int

    def components(self) -> Iterator[str]:
        return (node for node in self.nodes if isinstance(node, str))


class LogicBuilder:
    """Returns literals. Constants are folded away, and equal gates become one."""

    def __init__(self) -> None:
        self.nodes: list[Node] = [VotingGate(0, ())]
        self._numbers: dict[Node, int] = {}

    def add(self, node: Node) -> int:
        key = VotingGate(node.needed, tuple(sorted(node.inputs))) if isinstance(node, VotingGate) else node
        if key not in self._numbers:
            self._numbers[key] = len(self.nodes)
            self.nodes.append(node)
        return self._numbers[key]

    def vote(self, needed: int, literals: Iterable[int]) -> int:
        given = list(literals)
        inputs, needed = [x for x in given if x not in (ALWAYS, NEVER)], needed - given.count(ALWAYS)
        if not 0 < needed <= len(inputs):
            return ALWAYS if needed <= 0 else NEVER
        if needed in (1, len(inputs)):
            inputs = list(dict.fromkeys(inputs))
            needed = min(needed, len(inputs))
        return inputs[0] if len(inputs) == 1 else self.add(VotingGate(needed, tuple(inputs)))

    def all_of(self, literals: Sequence[int]) -> int:
        return self.vote(len(literals), literals)

    def any_of(self, literals: Sequence[int]) -> int:
        return self.vote(1, literals)

    def gate(self, gate: Gate | str) -> int:
        return self.add(gate) if isinstance(gate, str) else self.vote(gate.needed, map(self.gate, gate.inputs))

    def finish(self, top: int) -> Logic:
        return Logic(tuple(self.nodes), top)


def gate_to_logic(gate: Gate) -> Logic:
    builder = LogicBuilder()
    return builder.finish(builder.gate(gate))
