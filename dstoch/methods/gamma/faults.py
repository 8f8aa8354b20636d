"""Find the first time at which a shape or a rate stops describing a process, by bisection on their limits."""

from typing import NamedTuple

import numpy as np

from dstoch.core.errors import InputError
from dstoch.core.jit import kernel, subroutine
from dstoch.methods.gamma.compiled_process import RATE, SHAPE, SLOPE, Machine, between, indivisible, may_break, value

LEAST_RATE, MAX_RATE, MAX_SHAPE = 1e-280, 1e280, 1e100
SOUND, UNSURE, UNDEFINED, TOO_LOW, TOO_HIGH, JUMPS, DIVERGES, STEEP = range(8)
_MAX_RANGES = 2_000_000

_PROBLEMS = {
    (SHAPE, UNSURE): "cannot be shown to keep rising near t = {}. Write it in a simpler form, with t in fewer places.",
    (SHAPE, UNDEFINED): "has no value at t = {}. Check its roots, logarithms and divisions.",
    (SHAPE, TOO_LOW): "falls from t = {}. A shape adds up wear, so it must never fall: correct it, or stop earlier.",
    (SHAPE, TOO_HIGH): "is infinite or too large at t = {}. Correct it, or stop earlier.",
    (SHAPE, JUMPS): "jumps at t = {}. A shape must be continuous: make its pieces meet.",
    (RATE, UNSURE): "cannot be shown to stay above 0 near t = {}. Correct it, or write it with t in fewer places.",
    (RATE, UNDEFINED): "has no value at t = {}. Check its roots, logarithms and divisions.",
    (RATE, TOO_LOW): "is not positive at t = {}. A rate must stay above 0: correct it, or stop earlier.",
    (RATE, TOO_HIGH): "is infinite or too large at t = {}. Correct it, or stop earlier.",
    (RATE, DIVERGES): "nears 0 so fast at t = {} that the mean, the integral of d(shape) / rate, diverges. "
    "Keep the rate above 0 there, as with (t + 1) in place of t.",
    (RATE, STEEP): "is 0 or infinite at t = {}, where the shape rises too steeply to follow. "
    "Keep the rate positive and finite there, as with (t + 1) in place of t.",
}


class Fault(NamedTuple):
    time: float
    expression: int
    kind: int

    def error(self) -> InputError:
        problem = _PROBLEMS[self.expression, self.kind].format(f"{self.time:.6g}")
        return InputError(problem, "shape" if self.expression == SHAPE else "rate")

    def summary(self) -> str:
        """Return a clause that says what is wrong, without the advice."""
        error = self.error()
        return f"the {error.key[0]} {error.problem.partition('. ')[0]}"


def first_fault(machine: Machine, expression: int, start: float, end: float) -> Fault | None:
    kind, time = _search(machine, expression, float(start), float(end))
    return None if kind == SOUND else Fault(time if time > 1e-280 else 0.0, expression, kind)


@kernel
def _search(machine: Machine, expression: int, start: float, end: float) -> tuple[int, float]:
    size = 0.0
    for t in (start, (start + end) / 2, end):
        level = abs(value(machine, SHAPE, t))
        size = max(size, level) if level < MAX_SHAPE else size
    first = value(machine, expression, start)
    if first != first:
        return UNDEFINED, start
    depth, machine.pending[0] = 0, end
    for _ in range(_MAX_RANGES):
        stop = machine.pending[depth]
        kind = _judge_shape(machine, start, stop, size) if expression == SHAPE else _judge_rate(machine, start, stop)
        if kind == UNSURE:
            depth += 1
            machine.pending[depth] = (start + stop) / 2
        elif kind != SOUND or depth == 0:
            return kind, start
        else:
            start, depth = stop, depth - 1
    return UNSURE, start


@subroutine
def _judge_rate(machine: Machine, start: float, end: float) -> int:
    low, high = between(machine, RATE, start, end)
    if low >= LEAST_RATE and high <= MAX_RATE and not may_break(machine, RATE, False):
        return SOUND
    if not indivisible(start, end):
        return UNSURE
    if low != low or np.isnan(value(machine, RATE, end)):
        return UNDEFINED
    return TOO_HIGH if high > MAX_RATE else TOO_LOW if low < LEAST_RATE else SOUND


@subroutine
def _judge_shape(machine: Machine, start: float, end: float, size: float) -> int:
    low, high = between(machine, SHAPE, start, end)
    if low >= -MAX_SHAPE and high <= MAX_SHAPE and not may_break(machine, SHAPE, True):
        least, most = between(machine, SLOPE, start, end)
        if least * (end - start) >= -1e-14 * size:  # a fall within the shape's own rounding
            return SOUND
        if most < 0:
            return TOO_LOW
    if not indivisible(start, end):
        return UNSURE
    before, after = value(machine, SHAPE, start), value(machine, SHAPE, end)
    if after != after:
        return UNDEFINED
    if max(abs(before), abs(after)) > MAX_SHAPE or (start > 0 and max(-low, high) > MAX_SHAPE):
        return TOO_HIGH
    return TOO_LOW if after - before < -1e-12 * size else JUMPS if after - before > 1e-6 * size else SOUND
