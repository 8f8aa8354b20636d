"""This module evaluates Open-PSA expressions, and turns those of basic events into components.

An expression is a number, or a function of the mission time.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from dstoch.core.arrays import Floats
from dstoch.core.distributions import Distribution, Exponential, Fixed, Weibull3
from dstoch.core.errors import some_of
from dstoch.inputs.openpsa.document import Definition, Definitions, Element, dependency_order
from dstoch.methods.renewal.closed_forms import closed_form
from dstoch.methods.renewal.components import FOREVER, ComponentProcess, PeriodicTests, ProbabilityCurve

T = TypeVar("T")

_MANY = math.inf
_TIME = "system-mission-time"
_LOGNORMAL = "a mean above 0, an error factor of 1 or more and a level between 0 and 1"
_NO_LEVEL = "two arguments are read as mu and sigma. If they are a mean and an error factor, add the level, as 0.95."


def _fold(function: np.ufunc) -> Callable[..., ArrayLike]:
    """Extend a function of two arguments to any number of them, from left to right."""
    return lambda *values: functools.reduce(function, values)


def _switch(*values: Floats) -> ArrayLike:
    """Return the first value whose condition holds. The arguments are conditions and values in turn, then a default."""
    return np.select([np.not_equal(value, 0) for value in values[:-1:2]], values[1::2], values[-1])


def _histogram_mean(*values: Floats) -> ArrayLike:
    """Return a histogram's mean. The arguments are its lower bound, and then each bin's upper bound and weight."""
    bounds, weights = np.array([values[0], *values[1::2]]), np.array(values[2::2])
    if (np.diff(bounds) <= 0).any() or (weights < 0).any():
        return math.nan
    return float((bounds[1:] + bounds[:-1]) / 2 @ weights / weights.sum())


def _lognormal_mean(first: Floats, second: Floats, level: Floats | None = None) -> ArrayLike:
    """Return a lognormal's mean. The arguments are the mean, the error factor and its level; or mu and sigma."""
    return np.exp(first + second**2 / 2) if level is None else first


_NUMPY_NAMES = {"neg": "negative", "acos": "arccos", "asin": "arcsin", "atan": "arctan", "not": "logical_not"}
_UNARY = "neg abs acos asin atan cos cosh exp log log10 sin sinh tan tanh sqrt ceil floor not"
_BINARY = {"pow": np.power, "mod": np.fmod, "eq": np.equal, "df": np.not_equal}
_BINARY |= {"lt": np.less, "gt": np.greater, "leq": np.less_equal, "geq": np.greater_equal}
_N_ARY: dict[str, np.ufunc] = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide}
_N_ARY |= {"min": np.minimum, "max": np.maximum, "and": np.logical_and, "or": np.logical_or}
# Each operation's minimum and maximum number of arguments, and its function. A random deviate gives its mean.
_OPERATIONS: dict[str, tuple[int, float, Callable[..., ArrayLike]]] = {
    **{tag: (1, 1, getattr(np, _NUMPY_NAMES.get(tag, tag))) for tag in _UNARY.split()},
    **{tag: (2, 2, function) for tag, function in _BINARY.items()},
    **{tag: (1, _MANY, _fold(function)) for tag, function in _N_ARY.items()},
    "pi": (0, 0, lambda: math.pi),
    "mean": (1, _MANY, lambda *values: sum(values) / len(values)),
    "ite": (3, 3, _switch),
    "switch": (1, _MANY, _switch),
    "uniform-deviate": (2, 2, lambda low, high: (low + high) / 2),
    "normal-deviate": (2, 2, lambda mean, _sd: mean),
    "lognormal-deviate": (2, 3, _lognormal_mean),
    "gamma-deviate": (2, 2, lambda shape, scale: shape * scale),
    "beta-deviate": (2, 2, lambda alpha, beta: alpha / (alpha + beta)),
    "histogram": (2, _MANY, _histogram_mean),
}
# The arguments of each model of failure, before the time.
_MODELS: dict[str, list[tuple[str, ...]]] = {
    "exponential": [("rate",)],
    "Weibull": [("scale", "shape", "shift")],
    "GLM": [("probability", "rate", "repair rate")],
    "periodic-test": [("rate", "interval", "first test"), ("rate", "repair rate", "interval", "first test")],
}
_KNOWN = ("float", "int", "bool", "parameter", _TIME, *_MODELS, *_OPERATIONS)


@dataclass(frozen=True, eq=False)
class TimeFunction:
    """This is an operation on values of which some depend on the mission time.

    `slope` is set if the result is that multiple of the time.
    """

    tag: str
    arguments: tuple["TimeFunction | float", ...]
    slope: float | None = None

    def at(self, times: Floats, known: dict["TimeFunction", Floats] | None = None) -> Floats:
        """Return the values at `times`. `known` keeps those of shared parts, so that each is computed once."""
        if self.slope is not None:
            return self.slope * times
        known = {} if known is None else known
        if self not in known:
            values = [x.at(times, known) if isinstance(x, TimeFunction) else x for x in self.arguments]
            known[self] = _apply(self.tag, values)
        return known[self]


Value = TimeFunction | float


def _apply(tag: str, values: list[Any]) -> Floats:
    """Apply an operation, or a failure model whose last argument is the time. Invalid arguments give NaN."""
    with np.errstate(all="ignore"):
        if tag not in _MODELS:
            return np.asarray(_OPERATIONS[tag][2](*(np.asarray(value, np.float64) for value in values)), np.float64)
        times = np.asarray(values[-1], np.float64)
        if any(np.ndim(value) for value in values[:-1]):
            rows = np.broadcast(*values)
            return np.array([_apply(tag, list(row)) for row in rows]).reshape(rows.shape)
        if _argument_problem(tag, values[:-1]):
            return np.full(times.shape, np.nan)
        component = _make_component(tag, values[:-1], 1.0)
        return np.where(times >= 0, closed_form(component, np.maximum(times, 0)).down, np.nan)


def _name_arguments(tag: str, values: Sequence[T]) -> dict[str, T]:
    return dict(zip(next(names for names in _MODELS[tag] if len(names) == len(values)), values, strict=True))


def _argument_problem(tag: str, values: Sequence[Value]) -> str:
    """Say what is wrong with the constant arguments of a failure model, or return ""."""
    for name, value in _name_arguments(tag, values).items():
        if isinstance(value, TimeFunction):
            continue
        if name == "probability" and not 0 <= value <= 1:
            return f"its probability of failure on demand is {value:g}, which is outside [0, 1]."
        if name in ("scale", "shape", "interval") and not value > 0:
            return f"its {name} must be above 0, not {value:g}."
        if not value >= 0:
            return f"its {name} must be 0 or more, not {value:g}."
    return ""


def _deviate_problem(tag: str, values: list[float]) -> str:
    """Say what is wrong with the parameters of a random deviate, or return "".

    Only its mean is used, and that may look plausible although the distribution does not exist.
    """
    if not tag.endswith("-deviate"):
        return ""
    first, second, *level = values
    if tag == "uniform-deviate":
        valid, needs = first <= second, "its lower bound first"
    elif tag in ("gamma-deviate", "beta-deviate"):
        valid, needs = min(values) > 0, "both its parameters above 0"
    elif level:
        valid, needs = first > 0 and second >= 1 and 0 < level[0] < 1, _LOGNORMAL
    else:
        valid, needs = second >= 0, "a standard deviation of 0 or more"
    return "" if valid else f"it needs {needs}, but has {', '.join(f'{value:g}' for value in values)}."


def _make_component(tag: str, values: list[float], slope: float) -> ComponentProcess:
    """Return the component that follows a failure model, whose clock runs at `slope` times the mission time."""
    given = {name: float(value) for name, value in _name_arguments(tag, values).items()}

    def exponential(rate: str) -> Distribution:
        return Exponential(1 / (given[rate] * slope)) if given.get(rate, 0) * slope > 1e-300 else FOREVER

    if tag == "Weibull":
        life = Weibull3(given["scale"] / slope, given["shape"], given["shift"] / slope)
        return ComponentProcess(life, FOREVER, needs_crew=False)
    if tag == "periodic-test":
        tests = PeriodicTests(given["first test"] / slope, given["interval"] / slope)
        repair = exponential("repair rate") if "repair rate" in given else Fixed(0)
        return ComponentProcess(exponential("rate"), repair, tests=tests, needs_crew=False)
    on_demand = given.get("probability", 0.0)
    return ComponentProcess(exponential("rate"), exponential("repair rate"), on_demand, needs_crew=False)


class Expressions:
    """This evaluates a model's expressions. It reads all parameters at once, to find errors in unused ones too."""

    def __init__(self, definitions: Definitions) -> None:
        self._definitions, self._parameters = definitions, dict[Definition, Value]()
        self._depths: dict[Value, int] = {}
        self._lacking_levels: list[str] = []
        uses = functools.partial(definitions.used_by, tags=("parameter",))
        for parameter in dependency_order(definitions.of_kind("parameter"), uses):
            self._parameters[parameter] = self._value(parameter.element.arguments(1)[0], parameter.scope)
            _refuse_other_units(parameter.element)

    @property
    def warnings(self) -> list[str]:
        return [f"<lognormal-deviate> in {some_of(self._lacking_levels)}: {_NO_LEVEL}"] if self._lacking_levels else []

    def behaviour(self, event: Definition) -> ComponentProcess | ProbabilityCurve | None:
        """Return how a basic event occurs, or None if it has no expression.

        A constant or a built-in failure model gives a component that can be simulated. Any other function of the time
        gives only a probability at each time.
        """
        if not event.element.arguments(0, 1):
            return None
        value = self._value(event.element.children[0], event.scope)
        if not isinstance(value, TimeFunction):
            if not 0 <= value <= 1:
                advice = " ".join(["Correct it.", *self.warnings])
                raise event.element.error(f"its probability is {value:g}, which is outside [0, 1]. {advice}")
            return ComponentProcess(FOREVER, FOREVER, value, needs_crew=False)
        if value.tag in _MODELS:
            *given, time = value.arguments
            constants = [x for x in given if not isinstance(x, TimeFunction)]
            if isinstance(time, TimeFunction) and time.slope and time.slope > 0 and len(constants) == len(given):
                return _make_component(value.tag, constants, time.slope)
        return ProbabilityCurve(functools.partial(_checked_probability, value, event.element))

    def _value(self, element: Element, scope: tuple[str, ...]) -> Value:
        """Evaluate an element as far as it does not depend on the time, and check its arguments."""
        tag = element.tag
        if tag in ("float", "int"):
            return _number(element)
        if tag == "bool":
            return float(element.boolean())
        if tag == "parameter":
            _refuse_other_units(element)
            return self._parameters[self._definitions.find(element, scope)]
        if tag == _TIME:
            element.allow("unit")
            element.arguments(0)
            _refuse_other_units(element)
            return TimeFunction(_TIME, (), 1.0)
        if tag not in _KNOWN:
            raise element.unsupported(_KNOWN, "an expression")
        element.allow()
        values = [self._value(child, scope) for child in _operands(element)]
        if tag in _MODELS and (problem := _argument_problem(tag, values[:-1])):
            raise element.error(problem)
        constants = [value for value in values if not isinstance(value, TimeFunction)]
        if len(constants) == len(values):
            if problem := _deviate_problem(tag, constants):
                raise element.error(problem)
            if tag == "lognormal-deviate" and len(constants) == 2 and 0 < constants[0] < 0.1 and constants[1] > 1:
                self._lacking_levels.append(element.place)  # mu and sigma look like a mean and an error factor
            if not math.isfinite(result := float(_apply(tag, values))):
                raise element.error(f"it has no finite value for {', '.join(f'{value:g}' for value in values)}.")
            return result
        if tag == "histogram":
            raise element.error("bins that depend on the time are not supported.")
        varying = TimeFunction(tag, tuple(values), _slope(tag, values))
        self._depths[varying] = 1 + max(self._depths.get(value, 0) for value in values)
        if self._depths[varying] > 100:
            raise element.error("operations on the time are nested more than 100 deep. Simplify the parameters.")
        return varying


def _operands(element: Element) -> list[Element]:
    """Return an operation's arguments, with those in <case> and <bin> elements unwrapped."""
    if element.tag in _MODELS:
        counts = [len(names) + 1 for names in _MODELS[element.tag]]
        if element.tag == "periodic-test" and len(element.children) == 11:
            raise element.error("its form with 11 arguments is not supported. Use the one with 4 or with 5.")
        return element.arguments(min(counts), max(counts))
    children = element.arguments(*_OPERATIONS[element.tag][:2])
    if element.tag not in ("switch", "histogram"):
        return children
    tag, wrapped = ("case", children[:-1]) if element.tag == "switch" else ("bin", children[1:])
    for child in wrapped:
        if child.tag != tag:
            raise child.error(f"<{element.tag}> needs a <{tag}> here.")
    pairs = [part for child in wrapped for part in child.arguments(2)]
    return [*pairs, children[-1]] if element.tag == "switch" else [children[0], *pairs]


def _slope(tag: str, values: list[Value]) -> float | None:
    """Return c if an operation's result is c times the mission time, and otherwise None."""
    varying = [value for value in values if isinstance(value, TimeFunction)]
    if len(varying) > 1 or varying[0].slope is None or not (tag == "mul" or (tag == "div" and values[0] is varying[0])):
        return None
    slope = float(_apply(tag, [value.slope if isinstance(value, TimeFunction) else value for value in values]))
    return slope if math.isfinite(slope) else None


def _number(element: Element) -> float:
    element.allow("value")
    element.arguments(0)
    text = element.require("value")
    try:
        value = float(text.replace("_", " "))
    except ValueError:
        value = math.nan
    if not math.isfinite(value) or (element.tag == "int" and not value.is_integer()):
        wanted = "a whole number" if element.tag == "int" else "a number with a decimal point, such as 1.5e-4"
        raise element.error(f'its value must be {wanted}, not "{text}".')
    return value


def _refuse_other_units(element: Element) -> None:
    """Refuse units of time other than hours.

    The format gives no rule for converting them, so a rate in years would pass for one in hours.
    """
    if (unit := element.attributes.get("unit", "float")) not in ("bool", "int", "float", "demands", "hours", "hours-1"):
        raise element.error(f'unit="{unit}" is not supported: nothing is converted. Convert the value and remove it.')


def _checked_probability(value: TimeFunction, event: Element, times: Floats) -> Floats:
    """Evaluate a basic event's probability at `times`, and refuse a value outside [0, 1]."""
    probability = np.broadcast_to(value.at(times), times.shape)
    invalid = ~((probability >= 0) & (probability <= 1))
    if invalid.any():
        time, found = times[invalid][0], probability[invalid][0]
        if np.isnan(found):
            raise event.error(f"its formula has no value at time {time:g}. Look for a negative time, or for 0 / 0.")
        raise event.error(f"its probability is {found:g} at time {time:g}, outside [0, 1]. Correct it.")
    return probability
