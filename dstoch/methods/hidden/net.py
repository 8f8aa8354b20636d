"""A stochastic Petri net in which every firing emits a symbol, and the feasible region of its unknowns.

Buchholz, Krull and Horton (2011), section 3.2, call this class of models E_all.

The feasible region is derived from the net's expressions, and `BoxCoordinates` make it a box.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dstoch.core.arrays import Bools, Floats, Ints
from dstoch.core.distributions import AboveZero, Distribution, Exponential, Normal, Uniform
from dstoch.core.expression import Expression
from dstoch.fitting.transforms import Domain

Indices = NDArray[np.int32]

ROUNDING_SLACK = 1e-13  # by which rounding may put a probability outside [0, 1]


class Constraint(NamedTuple):
    """The range in which an expression of the unknowns must stay."""

    expression: Expression
    low: float
    high: float
    exclusive: bool = False


@dataclass(frozen=True)
class ParametricDelay:
    """A delay whose distribution has arguments that depend on the unknowns."""

    family: type[Distribution]
    arguments: Mapping[str, Expression]

    def distribution(self, values: Mapping[str, float]) -> Distribution:
        """Return the distribution at given values of the unknowns. A normal one is truncated at 0."""
        delay = self.family(**{key: float(argument.evaluate(values)) for key, argument in self.arguments.items()})
        return AboveZero(delay) if self.family is Normal else delay

    def limits(self) -> Iterator[Constraint]:
        """Yield the constraints under which the arguments are valid."""
        for field in fields(self.family):  # type: ignore[arg-type]
            yield Constraint(self.arguments[field.name], **field.metadata["domain"])
        if self.family is Normal:
            yield Constraint(self.arguments["mean"], 0, np.inf)
        if self.family is Uniform:
            width = Expression("-", (self.arguments["high"], self.arguments["low"]))
            yield Constraint(width, 0, np.inf, exclusive=True)


@dataclass(frozen=True)
class Transition:
    """A timed transition, with its arcs, its delay, and the probability of each symbol that it emits.

    `takes` and `gives` count tokens by place. A token in a place that `blocked_by` marks disables the transition.
    """

    name: str
    takes: tuple[int, ...]
    gives: tuple[int, ...]
    blocked_by: tuple[bool, ...]
    delay: Distribution | ParametricDelay
    emit: Mapping[str, Expression]
    keeps_age: bool = False  # while it is disabled

    @property
    def memoryless(self) -> bool:
        return (self.delay.family if isinstance(self.delay, ParametricDelay) else type(self.delay)) is Exponential

    @property
    def delay_names(self) -> tuple[str, ...]:
        """The unknowns on which the delay depends."""
        arguments = self.delay.arguments.values() if isinstance(self.delay, ParametricDelay) else ()
        return tuple(dict.fromkeys(name for argument in arguments for name in argument.names))

    def is_enabled(self, marking: Sequence[int] | Ints) -> bool:
        arcs = zip(marking, self.takes, self.blocked_by, strict=True)
        return all(tokens >= needed and not (tokens and inhibits) for tokens, needed, inhibits in arcs)


class NetArrays(NamedTuple):
    """The structure of a net as arrays, for kernels. The first three are by transition and place."""

    takes: Ints
    change: Ints
    blocked_by: Bools
    keeps_age: Bools
    memoryless: Bools
    initial: Ints


@dataclass(frozen=True)
class Net:
    """A Petri net whose probabilities and delays may depend on `unknowns`.

    A point is an array with a value for each unknown. All the net's probabilities form one table, whose entries are
    called cells. The rows are the transitions, then the initial markings, then the end of a log. The columns are the
    symbols, and then "no symbol", which is what those last rows emit.
    """

    places: tuple[str, ...]
    transitions: tuple[Transition, ...]
    initial: tuple[tuple[tuple[int, ...], Expression], ...]  # markings with their probabilities
    unknowns: tuple[str, ...] = ()

    @cached_property
    def symbols(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(symbol for transition in self.transitions for symbol in transition.emit))

    @cached_property
    def cells(self) -> dict[tuple[int, int], Expression]:
        """The expression in each cell of the table of probabilities, except for the end of a log."""
        columns = {symbol: column for column, symbol in enumerate(self.symbols)}
        cells = {(row, columns[symbol]): p for row, t in enumerate(self.transitions) for symbol, p in t.emit.items()}
        first = len(self.transitions)
        return cells | {(first + row, len(columns)): p for row, (_, p) in enumerate(self.initial)}

    @cached_property
    def open_cells(self) -> dict[tuple[int, int], Expression]:
        """The cells that depend on unknowns."""
        return {cell: chance for cell, chance in self.cells.items() if chance.names}

    @cached_property
    def _known_probabilities(self) -> Floats:
        table = np.zeros((len(self.transitions) + len(self.initial) + 1, len(self.symbols) + 1))
        for cell, chance in self.cells.items():
            table[cell] = 0 if chance.names else chance.evaluate({})
        table[-1, -1] = 1
        return table

    def named(self, point: Sequence[float] | Floats) -> dict[str, float]:
        """Return a point's values by the names of the unknowns."""
        return dict(zip(self.unknowns, point, strict=True))

    def probabilities(self, point: Floats) -> Floats:
        """Return the table of probabilities at a point."""
        table, values = self._known_probabilities.copy(), self.named(point)
        for cell, chance in self.open_cells.items():
            table[cell] = chance.evaluate(values)
        return np.maximum(table, 0)

    def possible(self) -> Bools:
        """Mark the cells whose probability is not always 0."""
        possible = self._known_probabilities > 0
        for cell in self.open_cells:
            possible[cell] = True
        return possible

    def distributions(self, point: Floats) -> list[Distribution]:
        """Return the distribution of each transition's delay at a point."""
        values = self.named(point)
        delays = (transition.delay for transition in self.transitions)
        return [delay.distribution(values) if isinstance(delay, ParametricDelay) else delay for delay in delays]

    @cached_property
    def timing_unknowns(self) -> tuple[str, ...]:
        """The unknowns on which any delay depends."""
        used = {name for transition in self.transitions for name in transition.delay_names}
        return tuple(name for name in self.unknowns if name in used)

    def limits(self) -> list[Constraint]:
        """Return the constraints on the unknowns. Probabilities that sum to 1 need no upper limit."""
        delays = (t.delay for t in self.transitions if isinstance(t.delay, ParametricDelay))
        limits = [Constraint(chance, 0, np.inf) for chance in self.open_cells.values()]
        return limits + [limit for delay in delays for limit in delay.limits() if limit.expression.names]

    def arcs(self) -> NetArrays:
        takes = np.array([t.takes for t in self.transitions], np.int64)
        gives = np.array([t.gives for t in self.transitions], np.int64)
        blocked_by = np.array([t.blocked_by for t in self.transitions], np.bool_)
        keeps_age = np.array([t.keeps_age for t in self.transitions], np.bool_)
        memoryless = np.array([t.memoryless for t in self.transitions], np.bool_)
        initial = np.array([marking for marking, _ in self.initial], np.int64)
        return NetArrays(takes, gives - takes, blocked_by, keeps_age, memoryless, initial)

    def enabled(self, marking: Sequence[int] | Ints) -> list[int]:
        """Return the numbers of the transitions that a marking enables."""
        return [number for number, transition in enumerate(self.transitions) if transition.is_enabled(marking)]

    def format_marking(self, marking: Sequence[int] | Ints) -> str:
        return ", ".join(f"{place} = {n}" for place, n in zip(self.places, marking, strict=True) if n) or "no tokens"


def polynomial_degree(expression: Expression) -> float:
    """Return the degree of an expression as a polynomial in its names, or inf if it is not written as one."""
    if not expression.names or not expression.operands:
        return len(expression.names)
    operation, last = expression.operation, expression.operands[-1]
    degrees = [polynomial_degree(operand) for operand in expression.operands]
    if operation in ("+", "-", "negative"):
        return max(degrees)
    if operation == "*" or (operation == "/" and not last.names):
        return sum(degrees)
    if operation == "**" and not last.names and (power := float(last.evaluate({}))) > 0 and power.is_integer():
        return degrees[0] * power
    return np.inf


def _is_satisfied(limit: Constraint, values: Mapping[str, float | Floats], slack: float = ROUNDING_SLACK) -> Bools:
    x = limit.expression.evaluate(values)
    if limit.exclusive:
        return np.asarray((x > limit.low) & (x < limit.high))
    return np.asarray((x >= limit.low - slack) & (x <= limit.high + slack) & (abs(x) < math.inf))


class FeasibleRegion:
    """The values of the unknowns at which every probability and delay is valid, within the user's bounds.

    `domains` has each unknown's own range around the start, with its ends in `low` and `high`. Constraints on several
    unknowns at once, as on 1 - a - b, cut that box; `planes` holds the linear ones.
    """

    def __init__(self, net: Net, start: Floats, bounds: Mapping[str, tuple[float, float]]) -> None:
        self.net, self.start = net, start
        limits = list(dict.fromkeys(net.limits()))
        self.domains = [
            _domain(name, value, [x for x in limits if x.expression.names == (name,)], bounds.get(name))
            for name, value in net.named(start).items()
        ]
        self.low, self.high = np.array([(d.low, d.high) for d in self.domains]).reshape(-1, 2).T
        affine = [limit for limit in limits if polynomial_degree(limit.expression) == 1]
        self._beyond_the_box = [x for x in limits if x not in affine or x.exclusive or len(x.expression.names) > 1]
        self.planes = self._planes([limit for limit in affine if len(limit.expression.names) > 1])

    def contains(self, point: Floats) -> bool:
        inside = bool(((point >= self.low) & (point <= self.high)).all())
        values = self.net.named(point)
        return inside and all(_is_satisfied(limit, values) for limit in self._beyond_the_box)

    def _planes(self, limits: Sequence[Constraint]) -> Floats:
        """Return linear constraints as rows r for which r @ (*point, 1) >= 0."""
        count, rows = len(self.start), []
        corners = dict(zip(self.net.unknowns, np.eye(count, count + 1), strict=True))
        for limit in limits:
            row = limit.expression.evaluate(corners)
            row[:-1] -= row[-1]
            one = np.eye(count + 1)[-1]
            rows += [side * (row - end * one) for side, end in ((1, limit.low), (-1, limit.high)) if math.isfinite(end)]
        return np.array(rows).reshape(-1, count + 1)


def _domain(name: str, start: float, limits: Sequence[Constraint], bounds: tuple[float, float] | None) -> Domain:
    """Return the range around `start` in which one unknown satisfies its own constraints and the user's bounds."""
    low, high = bounds or (-math.inf, math.inf)
    low, high = max(low, _find_end(name, start, limits, -1)), min(high, _find_end(name, start, limits, 1))
    ends = [end for end in (low, high) if math.isfinite(end)]
    exclusive = not all(_is_satisfied(limit, {name: end}) for limit in limits for end in ends)
    return Domain(min(low, start), max(high, start), exclusive)


def _find_end(name: str, start: float, limits: Sequence[Constraint], side: int) -> float:
    """Return the nearest value below (`side` = -1) or above (1) the start at which a constraint is violated."""
    with np.errstate(over="ignore"):
        values = start + side * (abs(start) or 1.0) * np.concatenate([[0], 2 ** np.arange(-40, 300, 1 / 16)])
    values = values[np.isfinite(values)]
    for _ in range(12):  # each round narrows the bracket 64-fold, so 12 reach the precision of a float
        valid = np.ones(len(values), bool)
        for limit in limits:
            valid &= _is_satisfied(limit, {name: values}, 0)
        valid[0] = True
        if valid.all():
            return side * math.inf
        inside, outside = values[np.argmin(valid) - 1], values[np.argmin(valid)]
        values = np.linspace(inside, outside, 65)
    if inside * outside <= 0:
        return 0.0
    sizes = [abs(x.expression.evaluate({name: inside})) for x in limits if not _is_satisfied(x, {name: outside}, 0)]
    if all(size > 1e300 or 0 < size < 1e-300 for size in sizes):  # only the floats have run out, as for exp(x)
        return side * math.inf
    return float(f"{outside:.15g}")


class BoxCoordinates:
    """A map from a box onto the feasible region, so that an optimiser needs only simple bounds.

    It covers the unknowns numbered in `free`; the others keep their values in `point`. The first coordinate is that
    unknown itself. A later one whose range depends on those before it is its relative position within that range. The
    ranges come from Fourier-Motzkin elimination. Constraints that are not linear remain inside the box.
    """

    def __init__(self, region: FeasibleRegion, point: Floats, free: Sequence[int]) -> None:
        self._point, self._free = np.append(point, 1.0), list(free)
        self._bounds: dict[int, tuple[Floats, Floats]] = {}
        domains, rows, unit = {}, region.planes, np.eye(len(self._point))
        for position, i in reversed(list(enumerate(free))):
            own = region.domains[i]
            ends = ((1, own.low), (-1, own.high))
            own_bounds = [side * (unit[i] - end * unit[-1]) for side, end in ends if math.isfinite(end)]
            touched = np.abs(rows[:, i]) > 1e-14
            relevant = np.vstack([rows[touched] / np.abs(rows[touched, i : i + 1]), *own_bounds])
            floors, ceilings = -relevant[relevant[:, i] > 0], relevant[relevant[:, i] < 0]
            floors[:, i] = ceilings[:, i] = 0
            if relevant[:, self._free[:position]].any():
                self._bounds[i] = floors, ceilings
                domains[i] = Domain(0, 1 if len(floors) and len(ceilings) else math.inf)
            else:
                low, high = _span(floors, ceilings, self._point)
                domains[i] = Domain(min(low, point[i]) + 0.0, max(high, point[i]), own.exclusive)
            rows = np.unique(np.vstack([rows[~touched], *(ceilings - floor for floor in floors)]).round(14), axis=0)
        self.domains = [domains[i] for i in free]

    def point(self, position: Floats) -> Floats:
        """Return the unknowns at a position in the box."""
        point = self._point.copy()
        for i, u in zip(self._free, position, strict=True):
            point[i] = u
            if i in self._bounds:
                origin, length = self._origin_and_length(i, point)
                point[i] = origin + u * length
        return point[:-1]

    def position(self, point: Floats) -> Floats:
        """Return the position in the box of given unknowns."""
        position, whole = point[self._free], np.append(point, 1.0)
        for number, i in enumerate(self._free):
            if i in self._bounds:
                origin, length = self._origin_and_length(i, whole)
                high = self.domains[number].high
                position[number] = np.clip((point[i] - origin) / length, 0, high) if length else 0.5
        return position

    def _origin_and_length(self, i: int, point: Floats) -> tuple[float, float]:
        """Return the value of unknown i at coordinate 0, and its change per unit, given the unknowns before it."""
        low, high = _span(*self._bounds[i], point)
        return (high, -1) if low == -math.inf else (low, 1) if high == math.inf else (low, max(high - low, 0))


def _span(floors: Floats, ceilings: Floats, point: Floats) -> tuple[float, float]:
    """Return the greatest of the linear lower bounds and the least of the upper ones, at a point."""
    return float((floors @ point).max(initial=-math.inf)), float((ceilings @ point).min(initial=math.inf))
