"""A stochastic Petri net in which every firing emits a symbol.

Buchholz, Krull and Horton (2011), section 3.2, call this class of models E_all.
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dstoch.core.arrays import Bools, Floats, Ints
from dstoch.core.distributions import AboveZero, Distribution, Exponential, Normal, Uniform
from dstoch.core.expression import Expression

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
        for field in dataclasses.fields(self.family):  # type: ignore[arg-type]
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
        cells = {
            (row, columns[symbol]): chance
            for row, transition in enumerate(self.transitions)
            for symbol, chance in transition.emit.items()
        }
        first = len(self.transitions)
        return cells | {(first + row, len(columns)): chance for row, (_, chance) in enumerate(self.initial)}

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
        return NetArrays(
            takes,
            np.array([t.gives for t in self.transitions], np.int64) - takes,
            np.array([t.blocked_by for t in self.transitions], np.bool_),
            np.array([t.keeps_age for t in self.transitions], np.bool_),
            np.array([t.memoryless for t in self.transitions], np.bool_),
            np.array([marking for marking, _ in self.initial], np.int64),
        )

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
