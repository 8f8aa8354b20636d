"""Translate expressions into instructions that kernels interpret, so that a new formula needs no compiling."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dstoch.core.arrays import Floats
from dstoch.core.expression import Expression
from dstoch.core.jit import inline, subroutine

ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, LESS, AT_MOST, EQUAL, UNEQUAL, MIN, MAX = range(11)
NEGATIVE, EXP, LOG, SQRT, SIN, COS, ABS = range(11, 18)

_ARITHMETIC = {"+": ADD, "-": SUBTRACT, "*": MULTIPLY, "/": DIVIDE, "**": POWER, "negative": NEGATIVE}
_COMPARISONS = {"<": LESS, "<=": AT_MOST, ">": LESS, ">=": AT_MOST, "==": EQUAL, "!=": UNEQUAL}
_FUNCTIONS = {"exp": EXP, "log": LOG, "sqrt": SQRT, "sin": SIN, "cos": COS, "abs": ABS, "min": MIN, "max": MAX}
_CODES = _ARITHMETIC | _COMPARISONS | _FUNCTIONS


class Program(NamedTuple):
    """A program holds the instructions for several expressions, which work on one array of registers.

    Expression i is the instructions from `starts[i]` to `starts[i + 1]`, and ends up in register `results[i]`.
    """

    instructions: NDArray[np.uint32]  # rows of (operation, target, left operand, right operand)
    starts: NDArray[np.uint32]
    results: NDArray[np.uint32]


def assemble(expressions: Sequence[Expression], names: Sequence[str]) -> tuple[Program, Floats]:
    """Return a program and its registers. The first registers are `names`, for the caller to fill."""
    places = {name: place for place, name in enumerate(names)}
    registers = [0.0] * len(names)
    instructions: list[tuple[int, int, int, int]] = []

    def emit(node: Expression) -> int:
        if node.operation == "name":
            return places[node.name]
        operands = [emit(operand) for operand in node.operands]
        if node.operation in (">", ">="):
            operands.reverse()  # a > b is computed as b < a
        if operands:
            instructions.append((_CODES[node.operation], len(registers), operands[0], operands[-1]))
        registers.append(node.value)
        return len(registers) - 1

    starts, results = [0], []
    for expression in expressions:
        results.append(emit(expression))
        starts.append(len(instructions))
    rows = np.array(instructions, np.uint32).reshape(-1, 4)
    return Program(rows, np.array(starts, np.uint32), np.array(results, np.uint32)), np.array(registers, np.float64)


@subroutine
def evaluate(program: Program, expression: int, registers: Floats) -> float:
    """Run the instructions of expression number `expression`, and return its value."""
    code = program.instructions
    for i in range(program.starts[expression], program.starts[expression + 1]):
        registers[code[i, 1]] = operate(code[i, 0], registers[code[i, 2]], registers[code[i, 3]])
    return registers[program.results[expression]]


@inline
def operate(operation: int, a: float, b: float) -> float:
    """Apply an operation to a, and to b if it takes two operands. A comparison gives 1 or 0."""
    if operation == MULTIPLY:
        return a * b
    if operation == ADD:
        return a + b
    if operation == SUBTRACT:
        return a - b
    if operation == DIVIDE:
        return a / b
    if operation == POWER:
        return a * a if b == 2 else math.pow(a, b)
    if operation == LESS:
        return 1.0 * (a < b)
    if operation == AT_MOST:
        return 1.0 * (a <= b)
    if operation == EQUAL:
        return 1.0 * (a == b)
    if operation == UNEQUAL:
        return 1.0 * (a != b)
    if operation == MIN:
        return np.minimum(a, b)
    if operation == MAX:
        return np.maximum(a, b)
    if operation == NEGATIVE:
        return -a
    if operation == EXP:
        return np.exp(a)
    if operation == LOG:
        return np.log(a)
    if operation == SQRT:
        return np.sqrt(a)
    if operation == SIN:
        return np.sin(a)
    if operation == COS:
        return np.cos(a)
    return abs(a)
