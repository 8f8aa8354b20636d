"""This module defines the gates that say when a system works, and `Logic`, the graph that every structure becomes."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

# A literal is a node's number, or ~number for its negation. Node 0 always works.
ALWAYS, NEVER = 0, ~0


def node_of(literal: int) -> int:
    """Return the number of the node that a literal refers to, negated or not."""
    return max(literal, ~literal)


@dataclass(frozen=True)
class Gate:
    """A gate works when at least `needed` of its inputs do. An input is a component's name or another gate."""

    needed: int
    inputs: tuple["Gate | str", ...]

    def components(self) -> Iterator[str]:
        """Yield the names of the components below the gate, once for each appearance."""
        for part in self.inputs:
            yield from [part] if isinstance(part, str) else part.components()


def all_of(inputs: Sequence[Gate | str]) -> Gate:
    """Return the gate of a series structure."""
    return Gate(len(inputs), tuple(inputs))


def any_of(inputs: Sequence[Gate | str]) -> Gate:
    """Return the gate of a parallel structure."""
    return Gate(1, tuple(inputs))


class VotingGate(NamedTuple):
    """A voting (k-out-of-n) gate is true when at least `needed` of its literals are."""

    needed: int
    inputs: tuple[int, ...]


class Link(NamedTuple):
    """A link joins two junctions. It is usable while the input `input_index` works, or always if that is -1."""

    tail: int
    head: int
    directed: bool
    input_index: int


class Connectivity(NamedTuple):
    """A connectivity node is true when every terminal of its network can be reached from some source.

    The network's own nodes are called junctions, to tell them from the nodes of `Logic`. Junction j is usable while the
    input `junction_inputs[j]` works, or always if that is -1.
    """

    inputs: tuple[int, ...]
    links: tuple[Link, ...]
    junction_inputs: tuple[int, ...]
    sources: tuple[int, ...]
    terminals: tuple[int, ...]


Node = str | VotingGate | Connectivity


@dataclass(frozen=True)
class Logic:
    """This graph is the form that every structure takes. The system works when the literal `top` is true.

    A node is a component's name, or refers to earlier nodes. So a gate that many others use is there only once.
    """

    nodes: tuple[Node, ...]
    top: int

    def components(self) -> Iterator[str]:
        return (node for node in self.nodes if isinstance(node, str))


class LogicBuilder:
    """A builder collects the nodes of a `Logic`. It folds constants away, and stores equal gates once.

    Each method that adds a node returns its literal.
    """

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
        """Add a gate that is true when at least `needed` of the literals are, in its simplest form."""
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
    """Convert a tree of gates to a graph."""
    builder = LogicBuilder()
    return builder.finish(builder.gate(gate))
