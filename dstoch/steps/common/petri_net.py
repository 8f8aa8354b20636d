"""What both hidden steps share: the keys of a Petri net, and the logs that one simulates for the other."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Literal

import numpy as np
import xarray as xr
from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator

from dstoch.core.distributions import FAMILIES, Distribution
from dstoch.core.errors import InputError, locate_errors, suggest
from dstoch.core.expression import Expression, constant, parse
from dstoch.inputs.distributions import INVERSE_OF_RATE, describe_distribution, read_duration
from dstoch.inputs.spec import Spec, format_value, require_table
from dstoch.inputs.values import IN_TIME, Formula, check_formula, check_integer, check_list, written_as
from dstoch.methods.hidden.net import ROUNDING_SLACK, Net, ParametricDelay, Transition
from dstoch.steps.common.fits import DistributionRef, ParametersSpec
from dstoch.steps.contract import StepSpec
from dstoch.steps.refs import Ref, or_reference

_Delay = Distribution | dict[str, str]  # a table, if it has expressions

MAX_NAMES = 200  # of places, of transitions, and of symbols
_SUM_TOLERANCE = 1e-9  # of probabilities that must sum to 1
NET_EXAMPLES = {
    "places": "{ running = 1 }",
    "transitions": "{ NAME = { from = [...], to = [...], delay = {...}, emit = {...} } }",
}


def _check_names(value: object, what: str, least: int = 1) -> dict[str, object]:
    """Check the size of a table whose keys are names that the user chose, and that they are text."""
    table = require_table(value)
    if not least <= len(table) <= MAX_NAMES:
        raise InputError(f"must have between {least} and {MAX_NAMES} {what}, not {len(table):,}.")
    for name in table:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"{format_value(name)} is not a name. Names are text.")
    return dict(table)


def _read_tokens(table: object, least: int = 1) -> dict[str, int]:
    counts = {}
    for place, count in _check_names(table, "places", least).items():
        with locate_errors(place):
            counts[place] = check_integer(count, low=0, high=10**9)
    return counts


def _read_arcs(value: object) -> dict[str, int]:
    """Read a place, a list of places with one entry for each token, or a table of counts."""
    if isinstance(value, Mapping):
        return _read_tokens(value, 0)
    places = [value] if isinstance(value, str) else check_list(value)
    for place in places:
        if not isinstance(place, str):
            raise InputError(f'must list places by name, such as ["up"], not {format_value(place)}.')
    return dict(Counter(map(str, places)))


def _read_delay(table: object) -> _Delay:
    """Read a distribution. One with expressions stays a table, to be checked when their names have values."""
    if isinstance(table, Mapping) and table.get("dist") == "fixed":
        raise InputError('a delay needs a density, and "fixed" has none. Use a narrow uniform or normal one.', "dist")
    if not isinstance(table, Mapping) or "dist" not in table or sum(isinstance(x, str) for x in table.values()) < 2:
        return read_duration(table)
    formulas = {}
    for key, value in table.items():
        with locate_errors(key):
            formulas[key] = value if key == "dist" else check_formula(value)
    return formulas


def _describe_delay(delay: _Delay) -> object:
    return delay if isinstance(delay, dict) else describe_distribution(delay)


_Arcs = Annotated[dict[str, int], BeforeValidator(_read_arcs), written_as("string", "array", "object")]
_Symbols = Annotated[dict[str, Formula], BeforeValidator(partial(_check_names, what="symbols"))]
_OwnDelay = Annotated[_Delay, PlainValidator(_read_delay), PlainSerializer(_describe_delay), written_as("object")]
_AnyDelay = Annotated[_OwnDelay, or_reference(DistributionRef), IN_TIME]


class TransitionSpec(Spec):
    """A transition of a Petri net. It fires after a random delay, moves tokens, and emits a symbol."""

    from_: _Arcs = Field(alias="from", examples=['["up"]'])
    """The tokens that a firing takes: a place, a list such as `["a", "a", "b"]`, or `{ a = 2, b = 1 }`. It may be
    empty."""
    to: _Arcs = Field(examples=['["down"]'])
    """The tokens that a firing gives, in the same forms as `from`."""
    unless: _Arcs = Field(default_factory=dict)
    """The places in which any token disables the transition."""
    delay: _AnyDelay = Field(examples=['{ dist = "normal", mean = 150, sd = 25 }'])
    """The time from being enabled to firing: any distribution but `fixed`. Its parameters may be expressions."""
    emit: _Symbols = Field(examples=['{ defective = "p", ok = "1 - p" }'])
    """Each symbol's probability, as a number or an expression. They must sum to 1 at every value of the unknowns."""
    memory: Literal["enabling", "age"] = "enabling"
    """With "age", the transition keeps its age while it is disabled. With "enabling", it starts afresh."""


class MarkingSpec(Spec):
    """One of several markings in which a net may start."""

    probability: Formula = Field(examples=["0.5"])
    """The probability of starting in this marking, as a number or an expression."""
    tokens: Annotated[dict[str, int], BeforeValidator(_read_tokens)] = Field(examples=["{ up = 1 }"])
    """Each place's tokens."""


def _read_places(value: object) -> dict[str, int] | list[MarkingSpec]:
    if isinstance(value, Mapping):
        return _read_tokens(value)
    if not isinstance(value, list | tuple) or not value or not all(isinstance(item, Mapping | Spec) for item in value):
        raise InputError(
            "must give each place's tokens, such as { up = 1, down = 0 }, or list several markings, such as "
            "[{ probability = 0.5, tokens = { up = 1 } }, { probability = 0.5, tokens = { down = 1 } }]."
        )
    markings = []
    for number, item in enumerate(value):
        with locate_errors(number):
            markings.append(MarkingSpec.read(item))
    return markings


def _describe_places(places: dict[str, int] | list[MarkingSpec]) -> object:
    return places if isinstance(places, dict) else [marking.model_dump() for marking in places]


Places = Annotated[
    dict[str, int] | list[MarkingSpec],
    PlainValidator(_read_places),
    PlainSerializer(_describe_places),
    written_as("object", "array"),
]
Transitions = Annotated[dict[str, TransitionSpec], BeforeValidator(partial(_check_names, what="transitions"))]


class _FormulaReader:
    """Turns formulas into expressions in the unknowns, and checks them at the unknowns' starts."""

    def __init__(self, known: Mapping[str, float], starts: Mapping[str, float], key: str) -> None:
        self._known = {name: value for name, value in known.items() if name not in starts}
        self._starts, self._advice = starts, f"Give it a value in parameters, or list it in {key}."

    def read(self, text: str) -> Expression:
        (tree := parse(text)).require_names([*self._known, *self._starts], self._advice)
        return tree.substitute(self._known)

    def _format_starts(self, *expressions: Expression) -> str:
        names = dict.fromkeys(name for expression in expressions for name in expression.names)
        return f" at {', '.join(f'{name} = {self._starts[name]:g}' for name in names)}" if names else ""

    def probabilities(self, texts: Mapping[str, str] | Mapping[int, str]) -> list[Expression]:
        """Read the probabilities of alternatives. They must sum to 1 at the starts, and at values around them."""
        probabilities = []
        for key, text in texts.items():
            with locate_errors(key):
                probabilities.append(formula := self.read(text))
                if not -ROUNDING_SLACK <= (value := formula.evaluate(self._starts)) <= 1 + ROUNDING_SLACK:
                    at_starts = self._format_starts(formula)
                    raise InputError(f"is {value:.6g}{at_starts}, but a probability must be from 0 to 1.")
        total = sum(each.evaluate(self._starts) for each in probabilities)
        if abs(total - 1) > _SUM_TOLERANCE:
            problem = f"the probabilities sum to {total:.10g}{self._format_starts(*probabilities)}, not to 1."
            raise InputError(f'{problem} Write the last as 1 minus the others, such as "1 - p".')
        for name, start in self._starts.items():
            moved = {**self._starts, name: start + (abs(start) or 1) * np.array([-0.1, -1e-3, 1e-3, 0.1])}
            if np.any(np.abs(sum(each.evaluate(moved) for each in probabilities) - 1) > _SUM_TOLERANCE):
                problem = f"the probabilities sum to 1 at {name} = {start:g}, but not at other values of {name}."
                raise InputError(f'{problem} Write the last as 1 minus the others, such as "1 - {name}".')
        return probabilities

    def delay(self, table: _Delay) -> Distribution | ParametricDelay:
        """Read a delay. It is a plain distribution unless it depends on an unknown."""
        if isinstance(table, Distribution):
            return table
        arguments = {}
        for key in (key for key in table if key != "dist"):
            with locate_errors(key):
                arguments[key] = self.read(table[key])
        at_starts = read_duration(table | {key: float(x.evaluate(self._starts)) for key, x in arguments.items()})
        if not any(argument.names for argument in arguments.values()):
            return at_starts
        if "rate" in arguments:
            arguments[INVERSE_OF_RATE[table["dist"]]] = Expression("/", (constant(1), arguments.pop("rate")))
        return ParametricDelay(FAMILIES[table["dist"]], arguments)


class NetSpec(ParametersSpec):
    """The keys of a stochastic Petri net in which every firing emits a symbol."""

    places: Places = Field(examples=[NET_EXAMPLES["places"]])
    """Each place's tokens at time 0, or a list of possible markings, each with its `probability` and its `tokens`."""
    transitions: Transitions = Field(examples=[NET_EXAMPLES["transitions"]])
    """The transitions by name, at most 200."""

    def build_net(self, starts: Mapping[str, float], key: str) -> Net:
        """Return the net, checked with its unknowns at `starts`. Messages name `key` as the place to list unknowns."""
        formulas = _FormulaReader(self.parameters, starts, key)
        if isinstance(self.places, list):
            markings, texts = [each.tokens for each in self.places], [each.probability for each in self.places]
        else:
            markings, texts = [self.places], ["1"]
        places = tuple(dict.fromkeys(place for marking in markings for place in marking))
        with locate_errors("places"):
            probabilities = formulas.probabilities(dict(enumerate(texts)))
        transitions = []
        for name, keys in self.transitions.items():
            with locate_errors("transitions", name):
                transitions.append(_build_transition(name, keys, places, formulas))
        tokens = [tuple(marking.get(place, 0) for place in places) for marking in markings]
        net = Net(places, tuple(transitions), tuple(zip(tokens, probabilities, strict=True)), tuple(starts))
        used = [name for limit in net.limits() for name in limit.expression.names]
        for name in starts:
            if name not in used:
                raise InputError("no probability or delay uses it. Use it, or remove it.", key, name)
        return net


def _build_transition(name: str, keys: TransitionSpec, places: tuple[str, ...], formulas: _FormulaReader) -> Transition:
    for key, arcs in (("from", keys.from_), ("to", keys.to), ("unless", keys.unless)):
        if unknown := [place for place in arcs if place not in places]:
            advice = suggest(unknown[0], places, f"List it in places, as {unknown[0]} = 0 if it starts empty.")
            raise InputError(f'there is no place "{unknown[0]}". {advice}', key)
    if set(keys.unless.values()) - {1}:
        raise InputError("must name each place once: any token there disables the transition.", "unless")
    with locate_errors("delay"):
        delay = formulas.delay(keys.delay)
    with locate_errors("emit"):
        emit = dict(zip(keys.emit, formulas.probabilities(keys.emit), strict=True))
    takes, gives = (tuple(arcs.get(place, 0) for place in places) for arcs in (keys.from_, keys.to))
    return Transition(name, takes, gives, tuple(p in keys.unless for p in places), delay, emit, keys.memory == "age")


@dataclass(frozen=True, eq=False)
class SimulatedLogs:
    """The result of a `hidden-trace` step. A stand-in holds a function that simulates it, for `dstoch check`."""

    trace: xr.Dataset | Callable[[], xr.Dataset]
    name: str = "The trace"  # for messages

    @property
    def is_stand_in(self) -> bool:
        return callable(self.trace)

    def load(self) -> xr.Dataset:
        return self.trace if isinstance(self.trace, xr.Dataset) else self.trace()


class LogsRef(Ref[SimulatedLogs]):
    """The logs of a `hidden-trace` step, and also its net unless this step has its own."""

    wants = SimulatedLogs
    refusal = "gives no logs. Simulated logs come from a hidden-trace step"
    borrows = ("places", "transitions")

    def take(self, logs: SimulatedLogs, spec: StepSpec) -> SimulatedLogs:
        return replace(logs, name=f'step "{self.step}"')
