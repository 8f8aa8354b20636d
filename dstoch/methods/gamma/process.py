"""A process with a given shape a(t) and rate b(t), which the paper calls its scale function."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dstoch.core.arrays import Floats
from dstoch.core.expression import Expression, parse
from dstoch.core.program import Program, assemble
from dstoch.methods.gamma import faults
from dstoch.methods.gamma.calculus import derivative
from dstoch.methods.gamma.compiled_process import DEEPEST, RATE, SHAPE, Machine
from dstoch.methods.gamma.faults import Fault, first_fault
from dstoch.methods.gamma.forms import TIME

_NEGLIGIBLE_SHAPE = 1e-15
_LEAST_POWER = 1e-3  # an integrand like t^(p - 1) with a smaller p counts as divergent


@dataclass(frozen=True)
class Process:
    """The expressions are in t alone. Only the shape's growth counts, so a(0) need not be 0."""

    shape: Expression
    slope: Expression
    rate: Expression

    @staticmethod
    def of(shape: str, rate: str, parameters: Mapping[str, float] | None = None) -> "Process":
        return _process(shape, rate, tuple((parameters or {}).items()))

    @functools.cached_property
    def _assembled(self) -> tuple[Program, Floats]:
        return assemble([self.shape, self.slope, self.rate], [TIME])

    def machine(self) -> Machine:
        program, registers = self._assembled
        return Machine(program, registers.copy(), registers.copy(), registers.copy(), np.empty(DEEPEST))

    def shape_at(self, t: ArrayLike) -> Floats:
        return _values(self.shape, t)

    def rate_at(self, t: ArrayLike) -> Floats:
        return _values(self.rate, t)

    def growth(self, start: ArrayLike, end: ArrayLike) -> Floats:
        return np.maximum(self.shape_at(end) - self.shape_at(start), 0)

    @functools.cached_property
    def singular(self) -> bool:
        """Whether the rate is 0 or infinite at time 0, as a power of t is. That is allowed there, and only there."""
        first = float(self.rate_at(0.0))
        return first == 0 or first == math.inf

    def onset(self, end: float) -> float:
        """Return 0 or, after a singular start, a time up to which the shape grows by next to nothing."""
        if not self.singular or end == 0:
            return 0.0
        times = end * 2.0 ** -np.arange(20, 900)
        with np.errstate(invalid="ignore"):
            negligible = self.growth(0.0, times) <= _NEGLIGIBLE_SHAPE * self.growth(0.0, end)
        return float(times[negligible.argmax()]) if negligible.any() else math.nan

    def moment_before(self, onset: float, order: int) -> float:
        """Return the integral of da / b^order up to the onset, over which it follows a power of t."""
        times = np.array([onset, 2 * onset])
        with np.errstate(all="ignore"):
            logs = np.log(times * _values(self.slope, times)) - order * np.log(self.rate_at(times))
            if onset == 0 or not logs[0] > -np.inf:
                return 0.0
            power = (logs[1] - logs[0]) / math.log(2)
            return float(np.exp(logs[0]) / power) if power > _LEAST_POWER else math.inf

    def fault(self, start: float, end: float) -> Fault | None:
        """Return the earliest reason why this is no process between two times."""
        machine = self.machine()
        in_shape = first_fault(machine, SHAPE, start, end)
        if in_shape:
            end = in_shape.time * (1 - 1e-9)
        onset = self.onset(end) if start == 0 else start
        if math.isnan(onset):
            return Fault(0.0, RATE, faults.STEEP)
        in_rate = first_fault(machine, RATE, onset, end) if end > start else None
        if in_rate:
            return in_rate._replace(time=start) if in_rate.time == onset else in_rate
        if start == 0 < onset and self.moment_before(onset, 1) == math.inf:
            return Fault(0.0, RATE, faults.DIVERGES)
        return in_shape

    def check(self, start: float, end: float) -> None:
        if fault := self.fault(start, end):
            raise fault.error()


@functools.lru_cache(maxsize=64)
def _process(shape: str, rate: str, parameters: tuple[tuple[str, float], ...]) -> Process:
    values = dict(parameters)
    return Process(parse(shape).given(values), slope_of(shape).given(values), parse(rate).given(values))


@functools.lru_cache(maxsize=64)
def slope_of(shape: str) -> Expression:
    return derivative(parse(shape))


def _values(tree: Expression, t: Any) -> Floats:
    times = np.asarray(t, np.float64)
    return np.asarray(tree.evaluate({TIME: times}) + np.zeros(times.shape))
