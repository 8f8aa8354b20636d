"""Split a structure into modules: parts that share no component with the rest, and so can be solved alone."""

from collections import Counter
from typing import NamedTuple

from dstoch.structure.logic import Connectivity, Logic, LogicBuilder, Node, VotingGate, node_of


class Module(NamedTuple):
    """`inputs` are variables: the components, and after them the modules in their order.

    The literals of `body` number the inputs and then the gates. The last gate is the module's output.
    """

    inputs: tuple[int, ...]
    body: tuple[VotingGate, ...] | Connectivity

    @property
    def vote(self) -> VotingGate | None:
        """Return the module's gate, if it is a single one that has each input once."""
        if isinstance(self.body, Connectivity) or len(self.body) > 1 or len(self.body[0].inputs) > len(self.inputs):
            return None
        return self.body[0]

    @property
    def is_monotone(self) -> bool:
        return isinstance(self.body, Connectivity) or all(min(gate.inputs) >= 0 for gate in self.body)


def split(logic: Logic, names: tuple[str, ...]) -> list[Module]:
    """Return the modules, each after those within it. The last is the system, which must not be constant."""
    logic = _gathered(_flattened(_without_needless_negation(logic)))
    nodes = list(logic.nodes)
    if logic.top < 0 or isinstance(nodes[logic.top], str):
        nodes.append(VotingGate(1, (logic.top,)))
    top = logic.top if len(nodes) == len(logic.nodes) else len(nodes) - 1
    heads = _find_heads(nodes, top)
    place = {name: i for i, name in enumerate(names)}
    variable = {i: place[node] for i, node in enumerate(nodes) if isinstance(node, str)}
    modules: list[Module] = []
    for head in heads:
        modules.append(_module(nodes, head, variable))
        variable[head] = len(names) + len(modules) - 1
    return modules


def _inputs(node: Node) -> tuple[int, ...]:
    return () if isinstance(node, str) else node.inputs


def _users(logic: Logic) -> dict[int, list[int]]:
    """Map each literal that the top depends on to the gates that use it."""
    users: dict[int, list[int]] = {logic.top: []}
    for i in range(node_of(logic.top), 0, -1):
        for literal in _inputs(logic.nodes[i]) if i in users or ~i in users else ():
            users.setdefault(literal, []).append(i)
    return users


def _kind(node: Node) -> str:
    if not isinstance(node, VotingGate):
        return ""
    return "any" if node.needed == 1 else "all" if node.needed == len(node.inputs) else ""


def _mapped(literal: int, new: dict[int, int]) -> int:
    return new[literal] if literal >= 0 else ~new[~literal]


def _copy(builder: LogicBuilder, node: Node, inputs: list[int]) -> int:
    """Add a node again with other inputs. An `and` or an `or` may have another number of them."""
    if isinstance(node, VotingGate):
        return builder.vote(len(inputs) if _kind(node) == "all" else node.needed, inputs)
    return builder.add(node if isinstance(node, str) else node._replace(inputs=tuple(inputs)))


def _without_needless_negation(logic: Logic) -> Logic:
    """Turn round each gate that is only used negated (De Morgan). A tree without `not` is then left with none."""
    wanted = {logic.top}
    for i in range(node_of(logic.top), 0, -1):
        inputs = _inputs(logic.nodes[i])
        wanted.update(inputs if i in wanted else [~x for x in inputs] if ~i in wanted else ())
    builder, new = LogicBuilder(), dict[int, int]()
    for i, node in enumerate(logic.nodes):
        if isinstance(node, VotingGate) and i not in wanted and ~i in wanted:
            new[i] = ~builder.vote(len(node.inputs) - node.needed + 1, [_mapped(~x, new) for x in node.inputs])
        elif i in wanted or ~i in wanted:
            new[i] = _copy(builder, node, [_mapped(x, new) for x in _inputs(node)])
    return builder.finish(_mapped(logic.top, new))


def _flattened(logic: Logic) -> Logic:
    """Merge an `and` into the `and` that alone uses it, and likewise an `or`."""
    users, builder, new = _users(logic), LogicBuilder(), dict[int, int]()
    merged: dict[int, list[int]] = {}
    for i, node in enumerate(logic.nodes):
        if i in users or ~i in users:
            inputs = [y for x in _inputs(node) for y in (merged.pop(x) if x in merged else [_mapped(x, new)])]
            if ~i not in users and len(users[i]) == 1 and _kind(node) == _kind(logic.nodes[users[i][0]]) != "":
                merged[i] = inputs
            else:
                new[i] = _copy(builder, node, inputs)
    return builder.finish(_mapped(logic.top, new))


def _gathered(logic: Logic) -> Logic:
    """Give inputs that always appear together, in gates of one kind, a gate of their own."""
    users, together = _users(logic), dict[tuple[int, ...], list[int]]()
    for literal, gates in users.items():
        if len(gates) > 1 and ~literal not in users and {_kind(logic.nodes[i]) for i in gates} in ({"any"}, {"all"}):
            together.setdefault(tuple(gates), []).append(literal)
    group = {literal: members for members in together.values() if len(members) > 1 for literal in members}
    builder, new, shared = LogicBuilder(), dict[int, int](), dict[int, int]()
    for i, node in enumerate(logic.nodes):
        if i in users or ~i in users:
            for x in _inputs(node):
                if x in group and x not in shared:
                    shared |= dict.fromkeys(group[x], _copy(builder, node, [_mapped(y, new) for y in group[x]]))
            new[i] = _copy(builder, node, [shared[x] if x in shared else _mapped(x, new) for x in _inputs(node)])
    return builder.finish(_mapped(logic.top, new))


def _find_heads(nodes: list[Node], top: int) -> list[int]:
    """List the gates that head modules, by the dates of a depth-first walk (Dutuit and Rauzy, 1996).

    A gate heads one if all below it is visited only between entering and leaving it. Inputs of an `and` or an `or`
    that are independent of its others get a new gate, which is added to `nodes`.
    """
    first, left, last, waiting, date = dict[int, int](), dict[int, int](), dict[int, int](), [top], 0
    while waiting:
        i, date = waiting.pop(), date + 1
        if i < 0:
            left[~i] = date
        elif i not in first:
            first[i] = date
            waiting += [~i, *map(node_of, reversed(_inputs(nodes[i])))]
        last[node_of(i)] = date
    spans, heads = dict[int, tuple[int, int]](), list[int]()
    for i in left:
        node, clusters = nodes[i], list[tuple[int, int, list[int]]]()
        for (start, end), literal in sorted((spans[node_of(x)], x) for x in _inputs(node)):
            if clusters and start <= clusters[-1][1]:
                clusters[-1] = (clusters[-1][0], max(end, clusters[-1][1]), clusters[-1][2])
                clusters[-1][2].append(literal)
            else:
                clusters.append((start, end, [literal]))
        spans[i] = (min(first[i], clusters[0][0]), max(last[i], clusters[-1][1])) if clusters else (first[i], last[i])
        own = [members for start, end, members in clusters if first[i] < start and end < left[i]]
        if _kind(node) and len(clusters) > 1:
            _set_apart(nodes, i, own, heads, whole=len(own) == len(clusters))
        if clusters and len(own) == len(clusters):
            heads.append(i)
    return heads


def _set_apart(nodes: list[Node], i: int, own: list[list[int]], heads: list[int], *, whole: bool) -> None:
    def vote(inputs: list[int]) -> VotingGate:
        return VotingGate(len(inputs) if kind == "all" else 1, tuple(inputs))

    def head(inputs: list[int]) -> int:
        if len(inputs) == 1:
            return inputs[0]
        nodes.append(vote(inputs))
        heads.append(len(nodes) - 1)
        return heads[-1]

    kind, written = _kind(nodes[i]), {x: place for place, x in enumerate(_inputs(nodes[i]))}
    parts = [head(sorted(members, key=written.__getitem__)) for members in own]
    taken = {x for members in own for x in members}
    if parts:
        nodes[i] = vote(parts if whole else [head(parts), *(x for x in written if x not in taken)])


def _module(nodes: list[Node], head: int, variable: dict[int, int]) -> Module:
    if isinstance(network := nodes[head], Connectivity):
        local = network._replace(inputs=tuple(range(len(network.inputs))))
        return Module(tuple(variable[x] for x in network.inputs), local)
    inputs, gates, seen, waiting = list[int](), list[int](), set[int](), [head]
    while waiting:
        if (i := waiting.pop()) < 0:
            gates.append(~i)
        elif i not in seen:
            seen.add(i)
            if i in variable:
                inputs.append(i)
            else:
                waiting += [~i, *map(node_of, reversed(_inputs(nodes[i])))]
    number = {i: place for place, i in enumerate(inputs + gates)}
    votes = [gate for i in gates if isinstance(gate := nodes[i], VotingGate)]
    body = tuple(VotingGate(gate.needed, tuple(_mapped(x, number) for x in gate.inputs)) for gate in votes)
    return Module(tuple(variable[i] for i in inputs), body)


def uses(module: Module) -> Counter[int]:
    """Count the gates that use each of a module's inputs and gates."""
    gates = () if isinstance(module.body, Connectivity) else module.body
    return Counter(node_of(x) for gate in gates for x in gate.inputs)
