"""An extended gamma process with a shape a(t) and a rate b(t), and the check that the two describe one.

Al Masry, Mercier and Verdier (2015) call the rate the scale function. The check bisects time with interval arithmetic,
so it finds the first fault however narrow that is.

Kernels see a process as a `CompiledProcess`, which gives values and limits of its shape, the shape's slope and its
rate.
"""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dstoch.core import program as op
from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError
from dstoch.core.expression import Expression, parse
from dstoch.core.intervals import evaluate_interval
from dstoch.core.jit import inline, kernel, subroutine
from dstoch.core.program import Program, assemble, evaluate
from dstoch.methods.gamma.calculus import derivative
from dstoch.methods.gamma.forms import TIME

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


MIN_RATE, MAX_RATE, MAX_SHAPE = 1e-280, 1e280, 1e100
VALID, UNSURE, UNDEFINED, TOO_LOW, TOO_HIGH, JUMPS, DIVERGES, STEEP = range(8)
_MAX_RANGES = 2_000_000
_NEGLIGIBLE_SHAPE = 1e-15
_MIN_POWER = 1e-3  # an integrand like t^(p - 1) with a smaller p counts as divergent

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


class ProcessFault(NamedTuple):
    """The first time at which SHAPE or RATE stops describing a process, and the kind of fault."""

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


def _first_fault(compiled: CompiledProcess, expression: int, start: float, end: float) -> ProcessFault | None:
    kind, time = _bisect_for_fault(compiled, expression, float(start), float(end))
    return None if kind == VALID else ProcessFault(time if time > 1e-280 else 0.0, expression, kind)


@kernel
def _bisect_for_fault(compiled: CompiledProcess, expression: int, start: float, end: float) -> tuple[int, float]:
    """Return the kind and time of an expression's first fault, or VALID. A search that gives up returns UNSURE."""
    size = 0.0
    for t in (start, (start + end) / 2, end):
        level = abs(value_at(compiled, SHAPE, t))
        size = max(size, level) if level < MAX_SHAPE else size
    if np.isnan(value_at(compiled, expression, start)):
        return UNDEFINED, start
    depth, compiled.pending[0] = 0, end
    for _ in range(_MAX_RANGES):
        stop = compiled.pending[depth]
        if expression == SHAPE:
            kind = _classify_shape(compiled, start, stop, size)
        else:
            kind = _classify_rate(compiled, start, stop)
        if kind == UNSURE:
            depth += 1
            compiled.pending[depth] = (start + stop) / 2
        elif kind != VALID or depth == 0:
            return kind, start
        else:
            start, depth = stop, depth - 1
    return UNSURE, start


@subroutine
def _classify_rate(compiled: CompiledProcess, start: float, end: float) -> int:
    """Return VALID, the rate's kind of fault on a range of time, or UNSURE if the range must be halved."""
    low, high = enclose_range(compiled, RATE, start, end)
    if low >= MIN_RATE and high <= MAX_RATE and not may_be_irregular(compiled, RATE, False):
        return VALID
    if not indivisible(start, end):
        return UNSURE
    if np.isnan(low) or np.isnan(value_at(compiled, RATE, end)):
        return UNDEFINED
    if high > MAX_RATE:
        return TOO_HIGH
    return TOO_LOW if low < MIN_RATE else VALID


@subroutine
def _classify_shape(compiled: CompiledProcess, start: float, end: float, size: float) -> int:
    """Classify the shape as `_classify_rate` does the rate. `size` is its magnitude, which sets its rounding."""
    low, high = enclose_range(compiled, SHAPE, start, end)
    if low >= -MAX_SHAPE and high <= MAX_SHAPE and not may_be_irregular(compiled, SHAPE, True):
        least, most = enclose_range(compiled, SLOPE, start, end)
        if least * (end - start) >= -1e-14 * size:  # a fall within the shape's own rounding
            return VALID
        if most < 0:
            return TOO_LOW
    if not indivisible(start, end):
        return UNSURE
    before, after = value_at(compiled, SHAPE, start), value_at(compiled, SHAPE, end)
    if np.isnan(after):
        return UNDEFINED
    if max(abs(before), abs(after)) > MAX_SHAPE or (start > 0 and max(-low, high) > MAX_SHAPE):
        return TOO_HIGH
    if after - before < -1e-12 * size:
        return TOO_LOW
    return JUMPS if after - before > 1e-6 * size else VALID


@dataclass(frozen=True)
class Process:
    """An extended gamma process, given by expressions in t alone. `slope` is the shape's derivative.

    Only the shape's growth counts, so a(0) need not be 0.
    """

    shape: Expression
    slope: Expression
    rate: Expression

    @staticmethod
    def of(shape: str, rate: str, parameters: Mapping[str, float] | None = None) -> "Process":
        """Parse a shape and a rate, and give their parameters these values."""
        return _process(shape, rate, tuple((parameters or {}).items()))

    @functools.cached_property
    def _assembled(self) -> tuple[Program, Floats]:
        return assemble([self.shape, self.slope, self.rate], [TIME])

    def compile(self) -> CompiledProcess:
        """Return the process for one call of a kernel."""
        program, registers = self._assembled
        return CompiledProcess(program, registers.copy(), registers.copy(), registers.copy(), np.empty(MAX_DEPTH))

    def shape_at(self, t: ArrayLike) -> Floats:
        return _values(self.shape, t)

    def slope_at(self, t: ArrayLike) -> Floats:
        return _values(self.slope, t)

    def rate_at(self, t: ArrayLike) -> Floats:
        return _values(self.rate, t)

    def growth(self, start: ArrayLike, end: ArrayLike) -> Floats:
        """Return a(end) - a(start), which is the total shape of the increment between those times."""
        return np.maximum(self.shape_at(end) - self.shape_at(start), 0)

    def onset(self, end: float) -> float:
        """Return 0 or, after a singular start, a time up to which the shape grows by next to nothing.

        A start is singular if the rate is 0 or infinite at time 0, as a power of t is. That is allowed only there.
        """
        if float(self.rate_at(0.0)) not in (0, math.inf) or end == 0:
            return 0.0
        times = end * 2.0 ** -np.arange(20, 900)
        with np.errstate(invalid="ignore"):
            negligible = self.growth(0.0, times) <= _NEGLIGIBLE_SHAPE * self.growth(0.0, end)
        return float(times[negligible.argmax()]) if negligible.any() else math.nan

    def moment_before(self, onset: float, order: int) -> float:
        """Return the integral of da / b^order up to the onset, over which it follows a power of t."""
        times = np.array([onset, 2 * onset])
        with np.errstate(all="ignore"):
            logs = np.log(times * self.slope_at(times)) - order * np.log(self.rate_at(times))
            if onset == 0 or not logs[0] > -np.inf:
                return 0.0
            power = (logs[1] - logs[0]) / math.log(2)
            return float(np.exp(logs[0]) / power) if power > _MIN_POWER else math.inf

    def find_fault(self, start: float, end: float) -> ProcessFault | None:
        """Return the earliest reason why this is no process between two times."""
        compiled = self.compile()
        if in_shape := _first_fault(compiled, SHAPE, start, end):
            end = in_shape.time * (1 - 1e-9)
        onset = self.onset(end) if start == 0 else start
        if math.isnan(onset):
            return ProcessFault(0.0, RATE, STEEP)
        if end > start and (in_rate := _first_fault(compiled, RATE, onset, end)):
            return in_rate._replace(time=start) if in_rate.time == onset else in_rate
        if start == 0 < onset and self.moment_before(onset, 1) == math.inf:
            return ProcessFault(0.0, RATE, DIVERGES)
        return in_shape

    def check(self, start: float, end: float) -> None:
        """Raise an InputError unless this is a process between two times."""
        if fault := self.find_fault(start, end):
            raise fault.error()


@functools.lru_cache(maxsize=64)
def _process(shape: str, rate: str, parameters: tuple[tuple[str, float], ...]) -> Process:
    values = dict(parameters)
    return Process(parse(shape).substitute(values), slope_of(shape).substitute(values), parse(rate).substitute(values))


@functools.lru_cache(maxsize=64)
def slope_of(shape: str) -> Expression:
    return derivative(parse(shape))


def _values(tree: Expression, t: ArrayLike) -> Floats:
    times = np.asarray(t, np.float64)
    return np.asarray(tree.evaluate({TIME: times}) + np.zeros(times.shape))
