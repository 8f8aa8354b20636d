"""This module turns a fault tree's gates into the logic of a system, which works until the top event occurs."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from dstoch.core.errors import InputError, some_of, suggest
from dstoch.inputs.openpsa.document import EVENTS, Definition, Definitions, Element, dependency_order, read_document
from dstoch.inputs.openpsa.expressions import Expressions
from dstoch.methods.renewal.components import ComponentProcess, ProbabilityCurve
from dstoch.structure.logic import ALWAYS, NEVER, Logic, LogicBuilder

_REFERENCES = ("event", *EVENTS)
_CONNECTIVES = ("and", "or", "not", "atleast", "cardinality", "xor", "iff", "nand", "nor", "imply")
_ARGUMENTS = {"not": (1, 1), "imply": (2, 2), "iff": (2, 2), "xor": (2, math.inf)}


@dataclass(frozen=True)
class FaultTree:
    """This is a fault tree as read from Open-PSA files.

    `events` has the basic events that the files give a probability. `places` says where each event is defined.
    """

    logic: Logic
    events: Mapping[str, ComponentProcess | ProbabilityCurve]
    places: Mapping[str, str]
    warnings: Sequence[str]
    digest: str
    in_hours: bool  # whether the files state that unit


def read_fault_tree(paths: Sequence[Path], top: str | None, house_events: Mapping[str, bool]) -> FaultTree:
    """Read the fault tree that the files define together.

    `top` names the top gate where there are several. `house_events` replaces the files' values.
    """
    documents = [read_document(path) for path in paths]
    definitions = Definitions(documents)
    gates = definitions.of_kind("gate")
    uses = {gate: definitions.used_by(gate, _REFERENCES) for gate in gates}
    used = {definition for inputs in uses.values() for definition in inputs}
    # Every gate is read, so that an error outside the top's tree is found too.
    _GateFormulas(definitions, house_events).add_all(definitions.of_kind(*EVENTS), uses)
    head = _find_top_gate(gates, used, top, ", ".join(path.name for path in paths))
    formulas = _GateFormulas(definitions, house_events)
    formulas.add_all([head], uses)
    if (occurs := formulas.occurs[head]) in (ALWAYS, NEVER):
        how = "always" if occurs == ALWAYS else "never"
        raise head.element.error(f"the top event {how} occurs, whatever fails. Check the house events and constants.")

    expressions = Expressions(definitions)
    behaviours = {event: expressions.behaviour(event) for event in definitions.of_kind("basic-event")}
    below = [event for event in behaviours if event in formulas.occurs]
    warnings = expressions.warnings
    if unused := [event.name for event in definitions.of_kind("basic-event", "house-event") if event not in used]:
        warnings.append(f"No gate uses {some_of(unused)}. Check that the fault tree is complete.")
    if unset := [e.name for e in formulas.occurs if e.kind == "house-event" and e not in formulas.house_values]:
        warnings.append(f"No value is given for the house events {some_of(unset)}, so they are taken as false.")
    events = {event.name: found for event in below if (found := behaviours[event]) is not None}
    places = {event.name: event.element.place for event in below}
    logic = formulas.builder.finish(~occurs)
    return FaultTree(logic, events, places, warnings, _digest(definitions), any(map(_states_hours, documents)))


def _states_hours(element: Element) -> bool:
    return element.attributes.get("unit", "").startswith("hours") or any(map(_states_hours, element.children))


def _find_top_gate(gates: list[Definition], used: set[Definition], wanted: str | None, files: str) -> Definition:
    """Return the `wanted` gate, or else the only one that no other gate uses."""
    if not gates:
        raise InputError(f"{files}: no gate is defined, so there is no top event. Add the file with the gates.")
    if wanted is not None:
        for gate in gates:
            if wanted in (gate.name, ".".join((*gate.scope, gate.element.require("name")))):
                return gate
        raise InputError(f'{files}: no gate is called "{wanted}". {suggest(wanted, [gate.name for gate in gates])}')
    tops = [gate for gate in gates if gate not in used]
    if len(tops) > 1:
        unused = some_of(f"{gate.name} ({gate.element.place})" for gate in tops)
        advice = f'Choose one with structure.top = "{tops[0].name}".'
        raise InputError(f"the top event is unclear, because no gate uses {unused}. {advice}")
    return tops[0]


class _GateFormulas:
    """This builds the logic of gates, each of which is added after its inputs.

    `occurs` has a literal for each event that has been added. A basic event occurs when its component has failed.
    """

    def __init__(self, definitions: Definitions, house_events: Mapping[str, bool]) -> None:
        self.builder, self.occurs, self._definitions = LogicBuilder(), dict[Definition, int](), definitions
        houses = {house.name: house for house in definitions.of_kind("house-event")}
        self.house_values: dict[Definition, bool] = {}
        for house in houses.values():
            if house.element.arguments(0, 1):
                constant = house.element.children[0]
                if constant.tag != "constant":
                    raise constant.unsupported(("constant",), "a house event's value")
                self.house_values[house] = constant.boolean()
        for name, value in house_events.items():
            if name not in houses:
                raise InputError(f'the model has no house event "{name}". {suggest(name, houses)}')
            self.house_values[houses[name]] = value

    def add_all(self, events: list[Definition], uses: Mapping[Definition, list[Definition]]) -> None:
        """Add some events and all below them. `uses` has the inputs of each gate."""
        for event in dependency_order(events, lambda event: uses.get(event, [])):
            if event.kind == "gate":
                self.occurs[event] = self._formula(event.element.arguments(1)[0], event.scope)
            elif event.kind == "basic-event":
                self.occurs[event] = ~self.builder.add(event.name)
            else:
                self.occurs[event] = ALWAYS if self.house_values.get(event) else NEVER

    def _formula(self, element: Element, scope: tuple[str, ...]) -> int:
        """Return the literal that is true when a formula holds."""
        if element.tag in _REFERENCES:
            return self.occurs[self._definitions.find(element, scope)]
        if element.tag == "constant":
            return ALWAYS if element.boolean() else NEVER
        if element.tag not in _CONNECTIVES:
            raise element.unsupported((*_CONNECTIVES, *_REFERENCES, "constant"), "a formula")
        children = element.arguments(*_ARGUMENTS.get(element.tag, (1, math.inf)))
        inputs, builder = [self._formula(child, scope) for child in children], self.builder
        if element.tag in ("atleast", "cardinality"):
            return self._count(element, inputs, scope)
        element.allow()
        if element.tag in ("xor", "iff"):
            odd = inputs[0]
            for other in inputs[1:]:
                odd = builder.any_of([builder.all_of([odd, ~other]), builder.all_of([~odd, other])])
            return odd if element.tag == "xor" else ~odd
        if element.tag == "imply":
            return builder.any_of([~inputs[0], inputs[1]])
        plain = builder.all_of(inputs) if element.tag in ("and", "nand") else builder.any_of(inputs)
        return plain if element.tag in ("and", "or") else ~plain

    def _count(self, element: Element, inputs: list[int], scope: tuple[str, ...]) -> int:
        """Return the literal of an <atleast> or a <cardinality> formula."""

        def limit(attribute: str, low: int) -> int:
            text = element.require(attribute)
            if not (text.isdecimal() and len(text) < 10 and low <= int(text) <= len(inputs)):
                raise element.error(f'{attribute} must be a whole number from {low} to {len(inputs)}, not "{text}".')
            return int(text)

        listed = set()
        for child in (child for child in element.children if child.tag in _REFERENCES):
            if (event := self._definitions.find(child, scope)) in listed:
                raise child.error(f"it is listed twice in <{element.tag}>, so it would count twice. List it once.")
            listed.add(event)
        if element.tag == "atleast":
            element.allow("min")
            return self.builder.vote(limit("min", 1), inputs)
        element.allow("min", "max")
        minimum = limit("min", 0)
        maximum = limit("max", minimum)
        return self.builder.all_of([self.builder.vote(minimum, inputs), ~self.builder.vote(maximum + 1, inputs)])


def _digest(definitions: Definitions) -> str:
    """Return a digest that changes with the model's content, but not with its layout, labels or file names."""

    def content(element: Element) -> tuple[object, ...]:
        return element.tag, sorted(element.attributes.items()), [content(child) for child in element.children]

    described = sorted(ascii((found.name, found.scope, content(found.element))) for found in definitions.all)
    return f"{len(described):,} definitions, sha256 {hashlib.sha256(''.join(described).encode()).hexdigest()[:24]}"
