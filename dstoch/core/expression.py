"""The expression language lets users write arithmetic over named numbers.

Text is parsed into a tree, and is never executed as code.
"""

import functools
import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError, point_at, suggest

MAX_LENGTH = 4000
MAX_DEPTH = 100
NAME = re.compile(r"[^\W\d]\w*")

_Ufuncs = dict[str, np.ufunc]
_ARITHMETIC: _Ufuncs = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power}
_ORDERINGS: _Ufuncs = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
_EQUALITIES: _Ufuncs = {"==": np.equal, "!=": np.not_equal}
_ELEMENTARY: _Ufuncs = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt, "sin": np.sin, "cos": np.cos, "abs": np.abs}
_EXTREMES: _Ufuncs = {"min": np.minimum, "max": np.maximum}
# A comparison is 1 or 0. Nothing raises: as in IEEE arithmetic, 1 / 0 is inf and sqrt(-1) is NaN.
OPERATIONS: _Ufuncs = {"negative": np.negative, **_ARITHMETIC, **_ORDERINGS, **_EQUALITIES, **_ELEMENTARY, **_EXTREMES}
COMPARISONS = (*_ORDERINGS, *_EQUALITIES)
FUNCTIONS = (*_ELEMENTARY, *_EXTREMES)
RESERVED = ("pi", *FUNCTIONS)

_NUMBER = r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?"
_TOKEN = re.compile(rf"(?P<number>{_NUMBER})|(?P<name>{NAME.pattern})|\*\*|[<>=!]=|\S")
_HINTS = {
    "^": " Write ** for a power.",
    "=": " Write == to compare.",
    ",": " Write decimals with a point.",
    "−": " Write a plain minus sign (-).",
    "and": " A comparison is 1 or 0, so write (a > 0) * (b > 0).",
    "or": " A comparison is 1 or 0, so write max(a > 0, b > 0).",
    "if": " A comparison is 1 or 0, so write rate * (n > 0).",
}


@dataclass(frozen=True)
class Expression:
    """An expression is a tree of operations on numbers and names.

    `operation` is "number" (see `value`), "name" (see `name`), or a key of OPERATIONS that applies to `operands`.
    """

    operation: str
    operands: tuple["Expression", ...] = ()
    value: float = 0.0
    name: str = ""

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """Return the names that the expression uses, in the order in which they first appear."""
        if self.operation == "name":
            return (self.name,)
        return tuple(dict.fromkeys(name for operand in self.operands for name in operand.names))

    @functools.cached_property
    def depth(self) -> int:
        return 1 + max((operand.depth for operand in self.operands), default=0)

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """Return the value, where each name is a number or an array. Arrays broadcast."""
        with np.errstate(all="ignore"):
            return self._evaluate(values)

    def _evaluate(self, values: Mapping[str, float | Floats]) -> Any:
        if not self.operands:
            return 1.0 * values[self.name] if self.name else self.value
        return 1.0 * OPERATIONS[self.operation](*(operand._evaluate(values) for operand in self.operands))

    def substitute(self, values: Mapping[str, float]) -> "Expression":
        """Put numbers in place of some names, and work out every part that has no name left."""
        if all(name in values for name in self.names):
            return constant(self.evaluate(values))
        if not self.operands:
            return self
        return Expression(self.operation, tuple(operand.substitute(values) for operand in self.operands))

    def require_names(self, known: Collection[str], otherwise: str | None = None) -> None:
        """Refuse a name that is not known. `otherwise` is the advice for one that resembles none."""
        for name in self.names:
            if name not in known:
                raise InputError(f'the name "{name}" is unknown. {suggest(name, known, otherwise)}')


def constant(value: float) -> Expression:
    return Expression("number", value=float(value))


def variable(name: str) -> Expression:
    return Expression("name", name=name)


@functools.lru_cache(maxsize=4096)
def parse(text: str) -> Expression:
    """Parse text into an expression. A syntax error is an InputError that points at its position."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"the expression has {len(text):,} characters, and the limit is {MAX_LENGTH:,}.")
    return _ExpressionParser(text).parse()


class _ExpressionParser:
    """This recursive-descent parser has one method for each level of precedence.

    Precedence is Python's: comparisons bind least, then + and -, * and /, signs, and ** most.
    """

    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = list(_TOKEN.finditer(text))[::-1]  # the next one is last

    def parse(self) -> Expression:
        tree = self._comparison(0)
        if self._tokens:
            raise self._unexpected("an operator such as *")
        return tree

    def _comparison(self, depth: int) -> Expression:
        """Read a < b < c as (a < b) * (b < c)."""
        left, tests = self._sum(depth), []
        while sign := self._accept(*COMPARISONS):
            right = self._sum(depth)
            tests.append(self._node(sign, left, right))
            left = right
        return functools.reduce(functools.partial(self._node, "*"), tests) if tests else left

    def _sum(self, depth: int) -> Expression:
        tree = self._product(depth)
        while sign := self._accept("+", "-"):
            tree = self._node(sign, tree, self._product(depth))
        return tree

    def _product(self, depth: int) -> Expression:
        tree = self._power(depth)
        while sign := self._accept("*", "/"):
            tree = self._node(sign, tree, self._power(depth))
        return tree

    def _power(self, depth: int) -> Expression:
        if depth > MAX_DEPTH:
            raise self._too_deep()
        if sign := self._accept("-", "+"):
            inner = self._power(depth + 1)
            return self._node("negative", inner) if sign == "-" else inner
        base = self._operand(depth)
        return self._node("**", base, self._power(depth + 1)) if self._accept("**") else base

    def _operand(self, depth: int) -> Expression:
        if self._accept("("):
            inner = self._comparison(depth + 1)
            self._expect(")")
            return inner
        if not self._tokens or not self._tokens[-1].lastgroup:
            raise self._unexpected("a number, a name or a bracket")
        token = self._tokens.pop()
        if token["number"]:
            if math.isinf(value := float(token[0])):
                raise self._error("this number is too large.", token)
            return constant(value)
        if token[0] in FUNCTIONS:
            return self._call(token, depth + 1)
        if self._accept("("):
            advice = "Write log." if token[0] == "ln" else f"The functions are {', '.join(FUNCTIONS)}."
            raise self._error(f'"{token[0]}" is not a function: an expression is arithmetic, not code. {advice}', token)
        return constant(math.pi) if token[0] == "pi" else variable(token[0])

    def _call(self, function: re.Match[str], depth: int) -> Expression:
        self._expect("(")
        name, arguments = function[0], [self._comparison(depth)]
        while self._accept(","):
            arguments.append(self._comparison(depth))
        self._expect(")")
        several = name in _EXTREMES
        if several != (len(arguments) > 1):
            raise self._error(f"{name} takes {'two arguments or more' if several else 'one argument'}.", function)
        join = functools.partial(self._node, name)
        return functools.reduce(join, arguments) if several else join(*arguments)

    def _node(self, operation: str, *operands: Expression) -> Expression:
        node = Expression(operation, operands)
        if node.depth > MAX_DEPTH:
            raise self._too_deep()
        return node

    def _accept(self, *signs: str) -> str | None:
        """Consume and return the next token if it is one of `signs`."""
        return self._tokens.pop()[0] if self._tokens and self._tokens[-1][0] in signs else None

    def _expect(self, sign: str) -> None:
        if not self._accept(sign):
            raise self._unexpected(f'"{sign}"')

    def _too_deep(self) -> InputError:
        return self._error(f"operations are nested or chained more than {MAX_DEPTH} deep.")

    def _unexpected(self, expected: str) -> InputError:
        if not self._tokens:
            return self._error(f"expected {expected}, but found the end.")
        found = self._tokens[-1][0]
        return self._error(f'expected {expected}, but found "{found[:30]}".{_HINTS.get(found, "")}')

    def _error(self, problem: str, token: re.Match[str] | None = None) -> InputError:
        token = token or (self._tokens[-1] if self._tokens else None)
        position = token.start() if token else len(self._text.rstrip())
        return InputError(f"at position {position + 1} of the expression, {problem}{point_at(self._text, position)}")
