"""The keys that describe a Petri net, which both hidden steps share."""

from collections import Counter
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator, create_model

from dstoch.core.distributions import FAMILIES, Distribution
from dstoch.core.errors import InputError, locate_errors, suggest
from dstoch.core.expression import Expression, constant, parse
from dstoch.inputs.distributions import INVERSE_OF_RATE, describe_distribution, read_duration
from dstoch.inputs.spec import Spec, format_value, require_table
from dstoch.inputs.values import Formula, check_formula, check_integer, check_list
from dstoch.methods.hidden.net import ROUNDING_SLACK, Net, ParametricDelay, Transition
from dstoch.steps.parameters import ParameterStep

MAX_NAMES = 200  # of places, of transitions, and of symbols
_SUM_ERROR = 1e-9


def _names(table: Any, what: str, least: int = 1) -> dict[str, Any]:
    require_table(table)
    if not least <= len(table) <= MAX_NAMES:
        raise InputError(f"must have between {least} and {MAX_NAMES} {what}, not {len(table):,}.")
    for name in table:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"{format_value(name)} is not a name. Names are text.")
    return dict(table)


def _tokens(table: Any, least: int = 1) -> dict[str, int]:
    counts = _names(table, "places", least)
    for place, count in counts.items():
        with locate_errors(place):
            counts[place] = check_integer(count, low=0, high=10**9)
    return counts


def _arcs(value: Any) -> dict[str, int]:
    """Read a place, a list of places with one entry a token, or a table of counts."""
    if isinstance(value, Mapping):
        return _tokens(value, 0)
    places = [value] if isinstance(value, str) else check_list(value)
    for place in places:
        if not isinstance(place, str):
            raise InputError(f'must list places by name, such as ["up"], not {format_value(place)}.')
    return dict(Counter(places))


def _delay(table: Any) -> Distribution | dict[str, str]:
    """A table with expressions is checked later, when its names have values."""
    if isinstance(table, Mapping) and table.get("dist") == "fixed":
        raise InputError('a delay needs a density, and "fixed" has none. Use a narrow uniform or normal one.', "dist")
    if not isinstance(table, Mapping) or "dist" not in table or sum(isinstance(x, str) for x in table.values()) < 2:
        return read_duration(table)
    formulas = dict(table)
    for key in formulas.keys() - {"dist"}:
        with locate_errors(key):
            formulas[key] = check_formula(formulas[key])
    return formulas


def _delay_table(delay: Any) -> Any:
    return delay if isinstance(delay, dict) else describe_distribution(delay)


Arcs = Annotated[dict[str, int], BeforeValidator(_arcs)]


class _TransitionKeys(Spec):
    to: Arcs = Field(examples=['["down"]'])
    unless: Arcs = Field(default_factory=dict)
    delay: Annotated[Any, PlainValidator(_delay), PlainSerializer(_delay_table)] = Field(
        examples=['{ dist = "normal", mean = 150, sd = 25 }']
    )
    emit: Annotated[dict[str, Formula], BeforeValidator(partial(_names, what="symbols"))] = Field(
        examples=['{ defective = "p", ok = "1 - p" }']
    )
    memory: Literal["enabling", "age"] = "enabling"


if TYPE_CHECKING:
    TransitionKeys = _TransitionKeys
else:  # a class cannot declare a field named after a keyword
    _FROM = {"from": (Arcs, Field(examples=['["up"]']))}
    TransitionKeys = create_model("TransitionKeys", __base__=_TransitionKeys, __module__=__name__, **_FROM)


class _MarkingKeys(Spec):
    probability: Formula = Field(examples=["0.5"])
    tokens: Annotated[dict[str, int], BeforeValidator(_tokens)] = Field(examples=["{ up = 1 }"])


def _markings(value: Any) -> Any:
    if isinstance(value, Mapping):
        return _tokens(value)
    if not isinstance(value, list | tuple) or not value or not all(isinstance(item, Mapping | Spec) for item in value):
        raise InputError(
            "must give each place's tokens, such as { up = 1, down = 0 }, or list several markings, such as "
            "[{ probability = 0.5, tokens = { up = 1 } }, { probability = 0.5, tokens = { down = 1 } }]."
        )
    markings = []
    for number, item in enumerate(value):
        with locate_errors(number):
            markings.append(_MarkingKeys.read(item))
    return markings


def _markings_table(value: Any) -> Any:
    return value if isinstance(value, dict) else [marking.model_dump() for marking in value]


class _Formulas:
    """Turns formulas into expressions in the unknowns, and checks them at the unknowns' starts."""

    def __init__(self, known: Mapping[str, float], starts: Mapping[str, float], key: str) -> None:
        self._known = {name: value for name, value in known.items() if name not in starts}
        self._starts, self._advice = starts, f"Give it a value in parameters, or list it in {key}."

    def read(self, text: str) -> Expression:
        (tree := parse(text)).require_names([*self._known, *self._starts], self._advice)
        return tree.substitute(self._known)

    def _at(self, *expressions: Expression) -> str:
        names = dict.fromkeys(name for expression in expressions for name in expression.names)
        return f" at {', '.join(f'{name} = {self._starts[name]:g}' for name in names)}" if names else ""

    def chances(self, texts: Mapping[Any, str]) -> list[Expression]:
        chances = []
        for key, text in texts.items():
            with locate_errors(key):
                chances.append(chance := self.read(text))
                if not -ROUNDING_SLACK <= (value := chance.evaluate(self._starts)) <= 1 + ROUNDING_SLACK:
                    raise InputError(f"is {value:.6g}{self._at(chance)}, but a probability must be from 0 to 1.")
        total = sum(chance.evaluate(self._starts) for chance in chances)
        if abs(total - 1) > _SUM_ERROR:
            raise InputError(
                f"the probabilities sum to {total:.10g}{self._at(*chances)}, not to 1. "
                'Write the last as 1 minus the others, such as "1 - p".'
            )
        for name, start in self._starts.items():
            moved = {**self._starts, name: start + (abs(start) or 1) * np.array([-0.1, -1e-3, 1e-3, 0.1])}
            if np.any(np.abs(sum(chance.evaluate(moved) for chance in chances) - 1) > _SUM_ERROR):
                raise InputError(
                    f"the probabilities sum to 1 at {name} = {start:g}, but not at other values of {name}. "
                    f'Write the last as 1 minus the others, such as "1 - {name}".'
                )
        return chances

    def delay(self, table: Distribution | dict[str, str]) -> Distribution | ParametricDelay:
        if isinstance(table, Distribution):
            return table
        arguments = {}
        for key in (key for key in table if key != "dist"):
            with locate_errors(key):
                arguments[key] = self.read(table[key])
        law = read_duration(table | {key: float(x.evaluate(self._starts)) for key, x in arguments.items()})
        if not any(argument.names for argument in arguments.values()):
            return law
        if "rate" in arguments:
            arguments[INVERSE_OF_RATE[table["dist"]]] = Expression("/", (constant(1), arguments.pop("rate")))
        return ParametricDelay(FAMILIES[table["dist"]], arguments)


class NetStep(ParameterStep):
    places: Annotated[Any, PlainValidator(_markings), PlainSerializer(_markings_table)] = Field(
        examples=["{ running = 1 }"]
    )
    transitions: Annotated[dict[str, TransitionKeys], BeforeValidator(partial(_names, what="transitions"))] = Field(
        examples=["{ NAME = { from = [...], to = [...], delay = {...}, emit = {...} } }"]
    )

    def net(self, starts: Mapping[str, float], key: str) -> Net:
        """Return the net, checked with its unknowns at `starts`, which come from the key `key`."""
        formulas, several = _Formulas(self.parameters, starts, key), isinstance(self.places, list)
        markings = [marking.tokens for marking in self.places] if several else [self.places]
        places = tuple(dict.fromkeys(place for marking in markings for place in marking))
        with locate_errors("places"):
            chances = formulas.chances(dict(enumerate([m.probability for m in self.places] if several else ["1"])))
        transitions = []
        for name, keys in self.transitions.items():
            with locate_errors("transitions", name):
                transitions.append(_transition(name, keys, places, formulas))
        initial = zip((tuple(marking.get(place, 0) for place in places) for marking in markings), chances, strict=True)
        net = Net(places, tuple(transitions), tuple(initial), tuple(starts))
        used = [name for limit in net.limits() for name in limit.expression.names]
        for name in starts:
            if name not in used:
                raise InputError("no probability or delay uses it. Use it, or remove it.", key, name)
        return net


def _transition(name: str, keys: TransitionKeys, places: tuple[str, ...], formulas: _Formulas) -> Transition:
    taken = getattr(keys, "from")
    for key, arcs in (("from", taken), ("to", keys.to), ("unless", keys.unless)):
        for place in (place for place in arcs if place not in places):
            advice = suggest(place, places, f"List it in places, as {place} = 0 if it starts empty.")
            raise InputError(f'there is no place "{place}". {advice}', key)
    if set(keys.unless.values()) - {1}:
        raise InputError("must name each place once: any token there disables the transition.", "unless")
    with locate_errors("delay"):
        delay = formulas.delay(keys.delay)
    with locate_errors("emit"):
        emit = dict(zip(keys.emit, formulas.chances(keys.emit), strict=True))
    takes, gives = (tuple(arcs.get(place, 0) for place in places) for arcs in (taken, keys.to))
    return Transition(name, takes, gives, tuple(p in keys.unless for p in places), delay, emit, keys.memory == "age")
