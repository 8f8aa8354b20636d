"""Interval arithmetic gives lower and upper limits for all the values that an expression takes over a range.

Results are rounded outwards. Where an operand's range leaves a function's domain, as for the root of a negative
number, the limits are those over the part inside it. NaN limits mean that no part is inside.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from dstoch.core import program as op
from dstoch.core.arrays import Floats
from dstoch.core.expression import Expression
from dstoch.core.jit import inline, kernel, subroutine
from dstoch.core.program import Program, assemble

_RELATIVE_MARGIN = 2.0**-50  # at least four units in the last place, which covers the C library's functions
_TINY = 2.0**-1020  # nearer to 0, a result may have underflowed and lost its relative precision


def enclose(expression: Expression, low: ArrayLike, high: ArrayLike) -> tuple[Floats, Floats]:
    """Return limits for an expression in one name, over each of the ranges [low, high] of that name."""
    program, registers = assemble([expression], expression.names or ["unused"])
    lower, upper = (np.array(end, np.float64, order="C") for end in np.broadcast_arrays(low, high))
    _enclose_each(program, registers, registers.copy(), lower.reshape(-1), upper.reshape(-1))
    return lower, upper


@kernel
def _enclose_each(program: Program, lows: Floats, highs: Floats, lower: Floats, upper: Floats) -> None:
    for i in range(len(lower)):
        lows[0], highs[0] = lower[i], upper[i]
        lower[i], upper[i] = evaluate_interval(program, 0, lows, highs)


@subroutine
def evaluate_interval(program: Program, expression: int, lows: Floats, highs: Floats) -> tuple[float, float]:
    """Return limits for one of a program's expressions. `lows` and `highs` are two copies of its registers."""
    code = program.instructions
    for i in range(program.starts[expression], program.starts[expression + 1]):
        operation, target, x, y = code[i, 0], code[i, 1], code[i, 2], code[i, 3]
        lows[target], highs[target] = _operate(operation, lows[x], highs[x], lows[y], highs[y])
    result = program.results[expression]
    return lows[result], highs[result]


@subroutine
def _operate(operation: int, a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """Apply an operation to [a, b], and to [c, d] if it takes two operands."""
    if op.LESS <= operation <= op.UNEQUAL:
        return _compare(operation, a, b, c, d)
    if a != a or c != c:
        return np.nan, np.nan
    if operation == op.MULTIPLY:
        return _product(a, b, c, d)
    if operation == op.ADD:
        return _sum(a, b, c, d)
    if operation == op.SUBTRACT:
        return _sum(a, b, -d, -c)
    if operation == op.DIVIDE:
        c, d = _reciprocal(c, d)
        return _product(a, b, c, d)
    if operation == op.POWER:
        return _power(a, b, c, d)
    if operation == op.MIN:
        return min(a, c), min(b, d)
    if operation == op.MAX:
        return max(a, c), max(b, d)
    if operation == op.NEGATIVE:
        return -b, -a
    if operation == op.ABS:
        return max(a, -b, 0.0), max(-a, b)
    if operation == op.EXP:
        return _widen(_allow_underflow(np.exp(a))[0], _allow_underflow(np.exp(b))[1])
    if operation in (op.SIN, op.COS):
        return _sine_or_cosine(operation, a, b)
    if b < 0:
        return np.nan, np.nan
    if operation == op.LOG:
        return _widen(np.log(max(a, 0.0)), np.log(b))
    return _widen(np.sqrt(max(a, 0.0)), np.sqrt(b))


@inline
def _widen(low: float, high: float) -> tuple[float, float]:
    """Round an interval outwards, in proportion so that 0 stays 0. A lower limit that overflowed becomes 1e308."""
    low, high = min(low, 1e308), max(high, -1e308)
    return low * (1 - math.copysign(_RELATIVE_MARGIN, low)), high * (1 + math.copysign(_RELATIVE_MARGIN, high))


@inline
def _allow_underflow(x: float) -> tuple[float, float]:
    """Return limits that allow for underflow, for a result whose true value is not 0."""
    if abs(x) >= _TINY:
        return x, x
    return (0.0, _TINY) if math.copysign(1.0, x) > 0 else (-_TINY, 0.0)


@subroutine
def _sum(a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """Enclose [a, b] + [c, d].

    An exact sum is not widened, so that 1 - t is not below 0 at t = 1, and a whole exponent stays whole.
    """
    low, high = a + c, b + d
    below, above = _widen(low if low == low else -np.inf, high if high == high else np.inf)
    return low if low - a == c and low - c == a else below, high if high - b == d and high - d == b else above


@subroutine
def _product(a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """Enclose [a, b] * [c, d]."""
    low, high = np.inf, -np.inf
    for x in (a, b):
        for y in (c, d):
            lower, upper = (
                _allow_underflow(x * y) if x != 0 and y != 0 else (0.0, 0.0)
            )  # an infinite limit is not a value
            low, high = min(low, lower), max(high, upper)
    return _widen(low, high)


@subroutine
def _reciprocal(a: float, b: float) -> tuple[float, float]:
    """Enclose 1 / [a, b]."""
    if a < 0 < b or a == b == 0:
        return -np.inf, np.inf
    return _widen(_allow_underflow(1 / b)[0] if b != 0 else -np.inf, _allow_underflow(1 / a)[1] if a != 0 else np.inf)


@subroutine
def _power(a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """Enclose [a, b] ** [c, d]."""
    if a < 0 and c == d == np.floor(c):
        if c % 2 == 0:
            a, b = max(a, -b, 0.0), max(-a, b)
        else:
            low, high = _widen(_point_power(a, abs(c))[0], _point_power(b, abs(c))[1])
            return _reciprocal(low, high) if c < 0 else (low, high)
    elif a < 0 and np.ceil(c) <= d:
        return -np.inf, np.inf  # a negative base has a power at each whole exponent in the range
    elif b < 0:
        return np.nan, np.nan
    low, high = np.inf, 0.0
    for x in (abs(max(a, 0.0)), abs(b)):
        lower, upper = _point_power(x, c)
        other_lower, other_upper = (lower, upper) if c == d else _point_power(x, d)
        low, high = min(low, lower, other_lower), max(high, upper, other_upper)
    return _widen(low, high)


@inline
def _point_power(x: float, y: float) -> tuple[float, float]:
    power = x * x if y == 2 else math.pow(x, y)
    return _allow_underflow(power) if x != 0 else (power, power)


@subroutine
def _sine_or_cosine(operation: int, a: float, b: float) -> tuple[float, float]:
    """Enclose the sine or the cosine of [a, b]."""
    if not (b - a < 2 * math.pi and abs(a) < 1e12):
        return -1.0, 1.0
    x, y = (np.sin(a), np.sin(b)) if operation == op.SIN else (np.cos(a), np.cos(b))
    low, high = _widen(min(x, y), max(x, y))
    # Count half turns from a crest: whole numbers are then crests and troughs in turn.
    crest = 0.5 if operation == op.SIN else 0.0
    first, last = a / math.pi - crest, b / math.pi - crest
    margin = _RELATIVE_MARGIN * (1 + max(abs(first), abs(last)))
    for turn in range(math.ceil(first - margin), math.floor(last + margin) + 1):
        low, high = (low, 1.0) if turn % 2 == 0 else (-1.0, high)
    return max(low, -1.0), min(high, 1.0)


@subroutine
def _compare(operation: int, a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """Enclose a comparison of [a, b] with [c, d]: (1, 1) is always true, (0, 0) never, and (0, 1) either."""
    if operation == op.LESS:
        return 1.0 * (b < c), 1.0 * (a < d)
    if operation == op.AT_MOST:
        return 1.0 * (b <= c), 1.0 * (a <= d)
    always, ever = a == b == c == d, a <= d and c <= b
    return (1.0 * always, 1.0 * ever) if operation == op.EQUAL else (1.0 - ever, 1.0 - always)
