"""A process as kernels see it: values and limits of its shape, the shape's slope and its rate."""

from typing import NamedTuple

import numpy as np

from dstoch.core import program as op
from dstoch.core.arrays import Floats
from dstoch.core.intervals import evaluate_interval
from dstoch.core.jit import inline, subroutine
from dstoch.core.program import Program, evaluate

SHAPE, SLOPE, RATE = range(3)
MAX_DEPTH = 1400  # more halvings than lead from the latest time to the narrowest range


class CompiledProcess(NamedTuple):
    """The shape, its slope and the rate as one program, with the registers to run it. Time is register 0.

    Kernels write to all but the program, so each call needs its own copy.
    """

    program: Program
    values: Floats
    lows: Floats
    highs: Floats
    pending: Floats  # the ends of the ranges that a bisection has yet to visit


@subroutine
def value_at(compiled: CompiledProcess, expression: int, t: float) -> float:
    """Evaluate SHAPE, SLOPE or RATE at a time."""
    compiled.values[0] = t
    return evaluate(compiled.program, expression, compiled.values)


@subroutine
def enclose_range(compiled: CompiledProcess, expression: int, start: float, end: float) -> tuple[float, float]:
    """Return limits of SHAPE, SLOPE or RATE between two times, by interval arithmetic.

    The limits of all its parts stay in the registers, where `may_be_irregular` and `roughness` read them.
    """
    compiled.lows[0], compiled.highs[0] = start, end
    return evaluate_interval(compiled.program, expression, compiled.lows, compiled.highs)


@inline
def indivisible(start: float, end: float) -> bool:
    """Say whether a range of time is too narrow to halve in double precision."""
    return end - start <= 2.0**-50 * end or end < 1e-290


@inline
def relative_width(low: float, high: float) -> float:
    """Return a range's width over its distance from 0."""
    if low == high:
        return 0.0
    return (high - low) / min(abs(low), abs(high)) if low > 0 or high < 0 else np.inf


@subroutine
def may_be_irregular(compiled: CompiledProcess, expression: int, jumps: bool) -> bool:
    """Say whether the expression just enclosed may be undefined somewhere or, with `jumps`, may jump."""
    code, lows, highs = compiled.program.instructions, compiled.lows, compiled.highs
    for i in range(compiled.program.starts[expression], compiled.program.starts[expression + 1]):
        operation, target, x, y = code[i, 0], code[i, 1], code[i, 2], code[i, 3]
        fractional = operation == op.POWER and not lows[y] == highs[y] == np.floor(lows[y])
        if (fractional or operation == op.LOG or operation == op.SQRT) and not lows[x] >= 0:
            return True
        if jumps and op.LESS <= operation <= op.UNEQUAL and lows[target] != highs[target]:
            return True
    return False


@subroutine
def roughness(compiled: CompiledProcess, expression: int) -> float:
    """Say how near any part of the expression just enclosed comes to a kink, a pole or fast change.

    At 1 or less a polynomial follows it well. Looking at the parts finds a spike however narrow or low it is.
    """
    code, lows, highs = compiled.program.instructions, compiled.lows, compiled.highs
    worst = 0.0
    for i in range(compiled.program.starts[expression], compiled.program.starts[expression + 1]):
        operation, target, x, y = code[i, 0], code[i, 1], code[i, 2], code[i, 3]
        a, b, c, d = lows[x], highs[x], lows[y], highs[y]
        rough = 0.0
        if op.LESS <= operation <= op.UNEQUAL:
            rough = 0.0 if lows[target] == highs[target] else np.inf
        elif operation == op.MIN or operation == op.MAX:
            rough = 0.0 if b <= c or d <= a else np.inf
        elif operation == op.ABS:
            rough = 0.0 if a >= 0 or b <= 0 else np.inf
        elif operation == op.SIN or operation == op.COS or (operation == op.EXP and b > -60):
            rough = (b - a) / 2
        elif operation == op.LOG or operation == op.SQRT or operation == op.DIVIDE:
            rough = relative_width(c, d)
        elif operation == op.MULTIPLY:
            rough = min(relative_width(a, b), relative_width(c, d), 0.5)
        elif operation == op.POWER and c != d:
            rough = max(relative_width(a, b), relative_width(lows[target], highs[target]) / 4)
        elif operation == op.POWER:
            rough = relative_width(a, b) * max(1.0, abs(c) / 3)
            rough = min(rough, 0.5) if 0 <= c <= 4 and c == np.floor(c) else rough
        worst = max(worst, rough) if rough == rough else np.inf
    return worst
