"""This module splits a structure into modules: parts that share no component with the rest, so can be solved alone."""

from typing import NamedTuple

from dstoch.structure.logic import Connectivity, Logic, LogicBuilder, Node, VotingGate, node_of


class Module(NamedTuple):
    """A module is an independent part of a structure: either gates or a network.

    `inputs` are variables, which number the components and after them the modules in their order. The literals of
    `body` number the module's inputs and then its gates. The last gate is the module's output.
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
        """Say whether the module is free of negation."""
        return isinstance(self.body, Connectivity) or all(min(gate.inputs) >= 0 for gate in self.body)


def split_into_modules(logic: Logic, names: tuple[str, ...]) -> list[Module]:
    """Return the modules, each after those within it. The last is the system, which must not be constant."""
    logic = _group_shared_inputs(_merge_nested_gates(_apply_de_morgan(logic)))
    nodes, top = list(logic.nodes), logic.top
    if top < 0 or isinstance(nodes[top], str):  # a module's root must be a gate or a network, and not negated
        nodes.append(VotingGate(1, (top,)))
        top = len(nodes) - 1
    place = {name: i for i, name in enumerate(names)}
    variable = {i: place[node] for i, node in enumerate(nodes) if isinstance(node, str)}
    modules: list[Module] = []
    for root in _find_module_roots(nodes, top):
        modules.append(_extract_module(nodes, root, variable))
        variable[root] = len(names) + len(modules) - 1
    return modules


def _inputs(node: Node) -> tuple[int, ...]:
    return () if isinstance(node, str) else node.inputs


def _find_users(logic: Logic) -> dict[int, list[int]]:
    """Map each literal that the top depends on to the gates that use it."""
    users: dict[int, list[int]] = {logic.top: []}
    for i in range(node_of(logic.top), 0, -1):
        if i in users or ~i in users:
            for literal in _inputs(logic.nodes[i]):
                users.setdefault(literal, []).append(i)
    return users


def _kind(node: Node) -> str:
    """Return "any" for an `or` gate, "all" for an `and` gate, and "" for any other node."""
    if not isinstance(node, VotingGate):
        return ""
    return "any" if node.needed == 1 else "all" if node.needed == len(node.inputs) else ""


def _renumber(literal: int, new: dict[int, int]) -> int:
    """Return a literal under a new numbering of the nodes."""
    return new[literal] if literal >= 0 else ~new[~literal]


def _copy_node(builder: LogicBuilder, node: Node, inputs: list[int]) -> int:
    """Add a node again with other inputs. An `and` or an `or` may have another number of them."""
    if isinstance(node, VotingGate):
        return builder.vote(len(inputs) if _kind(node) == "all" else node.needed, inputs)
    return builder.add(node if isinstance(node, str) else node._replace(inputs=tuple(inputs)))


def _apply_de_morgan(logic: Logic) -> Logic:
    """Replace each gate that is only used negated by its dual, by De Morgan's laws.

    A fault tree without `not` is then left with no negation.
    """
    wanted = {logic.top}
    for i in range(node_of(logic.top), 0, -1):
        if i in wanted:
            wanted.update(_inputs(logic.nodes[i]))
        elif ~i in wanted:
            wanted.update(~x for x in _inputs(logic.nodes[i]))
    builder, new = LogicBuilder(), dict[int, int]()
    for i, node in enumerate(logic.nodes):
        if isinstance(node, VotingGate) and i not in wanted and ~i in wanted:
            new[i] = ~builder.vote(len(node.inputs) - node.needed + 1, [_renumber(~x, new) for x in node.inputs])
        elif i in wanted or ~i in wanted:
            new[i] = _copy_node(builder, node, [_renumber(x, new) for x in _inputs(node)])
    return builder.finish(_renumber(logic.top, new))


def _merge_nested_gates(logic: Logic) -> Logic:
    """Merge an `and` into the `and` that alone uses it, and likewise an `or`."""
    users, builder, new = _find_users(logic), LogicBuilder(), dict[int, int]()
    merged: dict[int, list[int]] = {}
    for i, node in enumerate(logic.nodes):
        if i in users or ~i in users:
            inputs = [y for x in _inputs(node) for y in (merged.pop(x) if x in merged else [_renumber(x, new)])]
            if ~i not in users and len(users[i]) == 1 and _kind(node) == _kind(logic.nodes[users[i][0]]) != "":
                merged[i] = inputs
            else:
                new[i] = _copy_node(builder, node, inputs)
    return builder.finish(_renumber(logic.top, new))


def _group_shared_inputs(logic: Logic) -> Logic:
    """Give inputs that always appear together, in gates of one kind, a gate of their own."""
    users, together = _find_users(logic), dict[tuple[int, ...], list[int]]()
    for literal, gates in users.items():
        if len(gates) > 1 and ~literal not in users and {_kind(logic.nodes[i]) for i in gates} in ({"any"}, {"all"}):
            together.setdefault(tuple(gates), []).append(literal)
    group = {literal: members for members in together.values() if len(members) > 1 for literal in members}
    builder, new, shared = LogicBuilder(), dict[int, int](), dict[int, int]()
    for i, node in enumerate(logic.nodes):
        if i in users or ~i in users:
            for x in _inputs(node):
                if x in group and x not in shared:
                    shared |= dict.fromkeys(group[x], _copy_node(builder, node, [_renumber(y, new) for y in group[x]]))
            new[i] = _copy_node(builder, node, [shared[x] if x in shared else _renumber(x, new) for x in _inputs(node)])
    return builder.finish(_renumber(logic.top, new))


def _find_module_roots(nodes: list[Node], top: int) -> list[int]:
    """List the gates that are the roots of modules, by one depth-first walk (Dutuit and Rauzy, 1996).

    A gate is a root if everything below it is visited only between entering and leaving the gate. Inputs of an `and` or
    an `or` that are independent of its other inputs get a new gate, which is added to `nodes`.
    """
    first, left, last, stack, step = dict[int, int](), dict[int, int](), dict[int, int](), [top], 0
    while stack:
        i, step = stack.pop(), step + 1
        if i < 0:  # ~i marks the return from node i
            left[~i] = step
        elif i not in first:
            first[i] = step
            stack += [~i, *map(node_of, reversed(_inputs(nodes[i])))]
        last[node_of(i)] = step
    spans, roots = dict[int, tuple[int, int]](), list[int]()
    for i in left:
        node, clusters = nodes[i], list[tuple[int, int, list[int]]]()  # of inputs whose spans of visits overlap
        for (start, end), literal in sorted((spans[node_of(x)], x) for x in _inputs(node)):
            if clusters and start <= clusters[-1][1]:
                clusters[-1] = (clusters[-1][0], max(end, clusters[-1][1]), clusters[-1][2])
                clusters[-1][2].append(literal)
            else:
                clusters.append((start, end, [literal]))
        spans[i] = (min(first[i], clusters[0][0]), max(last[i], clusters[-1][1])) if clusters else (first[i], last[i])
        own = [members for start, end, members in clusters if first[i] < start and end < left[i]]
        if _kind(node) and len(clusters) > 1:
            _split_gate(nodes, i, own, roots, whole=len(own) == len(clusters))
        if clusters and len(own) == len(clusters):
            roots.append(i)
    return roots


def _split_gate(nodes: list[Node], i: int, own: list[list[int]], roots: list[int], *, whole: bool) -> None:
    """Give each independent cluster of inputs of the `and` or `or` gate i a module of its own.

    `own` holds those clusters, and `whole` says that the gate has no other inputs. New gates are added to `nodes` and
    `roots`.
    """

    def vote(inputs: list[int]) -> VotingGate:
        return VotingGate(len(inputs) if kind == "all" else 1, tuple(inputs))

    def root(inputs: list[int]) -> int:
        if len(inputs) == 1:
            return inputs[0]
        nodes.append(vote(inputs))
        roots.append(len(nodes) - 1)
        return roots[-1]

    kind, written = _kind(nodes[i]), {x: place for place, x in enumerate(_inputs(nodes[i]))}
    parts = [root(sorted(members, key=written.__getitem__)) for members in own]
    taken = {x for members in own for x in members}
    if parts:
        nodes[i] = vote(parts if whole else [root(parts), *(x for x in written if x not in taken)])


def _extract_module(nodes: list[Node], root: int, variable: dict[int, int]) -> Module:
    """Collect the gates from a root down to the components and the earlier modules, whose numbers are in `variable`."""
    if isinstance(network := nodes[root], Connectivity):
        local = network._replace(inputs=tuple(range(len(network.inputs))))
        return Module(tuple(variable[x] for x in network.inputs), local)
    inputs, gates, seen, stack = list[int](), list[int](), set[int](), [root]
    while stack:
        if (i := stack.pop()) < 0:
            gates.append(~i)
        elif i not in seen:
            seen.add(i)
            if i in variable:
                inputs.append(i)
            else:
                stack += [~i, *map(node_of, reversed(_inputs(nodes[i])))]
    number = {i: place for place, i in enumerate(inputs + gates)}
    votes = [gate for i in gates if isinstance(gate := nodes[i], VotingGate)]
    body = tuple(VotingGate(gate.needed, tuple(_renumber(x, number) for x in gate.inputs)) for gate in votes)
    return Module(tuple(variable[i] for i in inputs), body)
