"""Turn an increment of a process into a sum of independent gamma variables with the same distribution.

By equation 2 the distribution depends only on integrals of smooth functions of the rate against da. A Gauss rule for
those has positive weights, which are the shapes of the sum, and its nodes give the rates.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dstoch.core.errors import InputError
from dstoch.core.jit import kernel, subroutine
from dstoch.core.statistic import Floats
from dstoch.gamma.machine import RATE, SHAPE, SLOPE, Machine, between, indivisible, roughness, span, value
from dstoch.gamma.process import Process

TOLERANCE = 1e-14  # of a panel, relative to the increment's shape
MOST_TERMS = 2**24
_HIGHEST_ORDER = 20
_BAND, _TERMS_A_BAND = 1.1, 10  # a band's width is in the logarithm of the rate


class Sums(NamedTuple):
    """Sum i has the terms from `first[i]` up to `last[i]`. It is 0 if there are none."""

    shapes: Floats
    rates: Floats
    first: NDArray[np.int64]
    last: NDArray[np.int64]

    def pick(self, which: NDArray[np.int64]) -> "Sums":
        return Sums(self.shapes, self.rates, self.first[which], self.last[which])

    def cumulant(self, order: int) -> Floats:
        """Return each sum's mean, for order 1, or variance, for order 2."""
        with np.errstate(over="ignore", divide="ignore"):
            terms = np.append(self.shapes / self.rates**order, 0.0)
        totals = np.add.reduceat(terms, np.column_stack([self.first, self.last]).ravel())[::2]
        return np.where(self.last > self.first, totals, 0.0)


def increments(
    process: Process, starts: ArrayLike, ends: ArrayLike, tolerance: float = TOLERANCE, roughest: float = 1.01
) -> Sums:
    """Return a sum for each range of time. The process must have been checked over all of them."""
    start, end = (np.array(side, np.float64).ravel() for side in np.broadcast_arrays(starts, ends))
    if process.singular and (first := (start == 0) & (end > 0)).any():
        start[first] = process.onset(end[first].min())
    edges, room = np.zeros(len(start) + 1, np.int64), 4096 + 12 * len(start)
    while True:
        shapes, rates = np.empty(room), np.empty(room)
        stuck = _fill(process.machine(), start, end, tolerance, roughest, _legendre(), shapes, rates, edges)
        if stuck < 0:
            return Sums(shapes[: edges[-1]], rates[: edges[-1]], edges[:-1], edges[1:])
        if room > MOST_TERMS:
            raise InputError(f"the shape or the rate changes too fast to follow near t = {stuck:.6g}. Smooth it.")
        room *= 4


def moments(process: Process, times: Floats) -> tuple[Floats, Floats]:
    """Return the mean and the variance at ascending times (section 2). The variance may be infinite."""
    onset = process.onset(times[times > 0].min(initial=times[-1]))
    edges = np.maximum(np.append(0, times), onset)
    # Where the rate is very low, even a tiny part of the shape matters.
    sums = increments(process, edges[:-1], edges[1:], TOLERANCE**2)
    mean, variance = (np.cumsum(sums.cumulant(order)) + process.moment_before(onset, order) for order in (1, 2))
    return np.where(times > 0, mean, 0.0), np.where(times > 0, variance, 0.0)


@functools.cache
def _legendre() -> Floats:
    """Return the nodes and the weights on [0, 1], for each order."""
    rules = np.zeros((_HIGHEST_ORDER + 1, 2, _HIGHEST_ORDER))
    for order in range(1, _HIGHEST_ORDER + 1):
        nodes, weights = np.polynomial.legendre.leggauss(order)
        rules[order, :, :order] = (nodes + 1) / 2, weights / 2
    return rules


@kernel
def _fill(
    machine: Machine,
    starts: Floats,
    ends: Floats,
    tolerance: float,
    roughest: float,
    rules: Floats,
    shapes: Floats,
    rates: Floats,
    edges: NDArray[np.int64],
) -> float:
    """Return -1, or the time at which there was no more room."""
    count = 0
    for i in range(len(starts)):
        start, level = starts[i], value(machine, SHAPE, starts[i])
        allowed = tolerance * (value(machine, SHAPE, ends[i]) - level)
        depth, machine.pending[0] = 0 if allowed > 0 else -1, ends[i]
        while depth >= 0:
            end = machine.pending[depth]
            growth = value(machine, SHAPE, end) - level
            order = _order(machine, start, end, growth / allowed, roughest) if growth > 0 else 0
            if order < 0:
                depth += 1
                machine.pending[depth] = (start + end) / 2
                continue
            if count + order > len(shapes):
                return float(start)
            if order:
                count = _add_panel(machine, start, end, growth, rules[order, :, :order], shapes, rates, count)
                level += growth
            start, depth = end, depth - 1
        edges[i + 1] = count
    return -1.0


@subroutine
def _order(machine: Machine, start: float, end: float, growth: float, roughest: float) -> int:
    """Return how many nodes a panel needs, or -1 if it must be halved. `growth` is in units of the allowed error."""
    low, high = between(machine, RATE, start, end)
    change = span(low, high)
    at_stake = growth * min(change, 50.0)
    if at_stake <= 1 or change < 1e-14 or indivisible(start, end):
        return 1
    rough = max(change, roughness(machine, RATE))
    between(machine, SLOPE, start, end)
    rough = max(rough, roughness(machine, SLOPE))
    if not rough <= roughest:
        return -1
    # Each node gains a factor of about rough / 5 at worst, which is when a pole lies beside the panel's middle.
    return min(2 + int(math.log(at_stake) / math.log(5 / rough)), _HIGHEST_ORDER)


@subroutine
def _add_panel(
    machine: Machine, start: float, end: float, growth: float, rule: Floats, shapes: Floats, rates: Floats, first: int
) -> int:
    count, total = first, 0.0
    for node in range(rule.shape[1]):
        t = start + (end - start) * rule[0, node]
        weight = rule[1, node] * value(machine, SLOPE, t)
        if 0 < weight < np.inf:
            shapes[count], rates[count] = weight, value(machine, RATE, t)
            count, total = count + 1, total + weight
    if count == first:
        shapes[count], rates[count] = 1.0, value(machine, RATE, (start + end) / 2)
        count, total = count + 1, 1.0
    for term in range(first, count):
        shapes[term] = shapes[term] / total * growth
    return count


def condense(weights: Floats, points: Floats) -> tuple[Floats, Floats]:
    """Replace positive weights at positive points with a few that give smooth functions of log(point) the same sum."""
    if len(points) <= 2 * _TERMS_A_BAND:
        return weights, points
    logs = np.log(points)
    bands = ((logs - logs.min()) / _BAND).astype(np.int16)
    order = np.argsort(bands, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(bands[order])) + 1)
    parts = [_gauss_rule(weights[group], points[group]) for group in groups]
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


def _gauss_rule(weights: Floats, points: Floats) -> tuple[Floats, Floats]:
    """Use the Lanczos recurrence, and the eigenvectors of its matrix (Golub and Welsch, 1969)."""
    total = weights.sum()
    if len(points) <= _TERMS_A_BAND or total == 0:
        return weights[weights > 0], points[weights > 0]
    logs = np.log(points / points[0])
    before, vector, coupling = np.zeros(len(logs)), np.sqrt(weights / total), 0.0
    matrix = np.zeros((_TERMS_A_BAND + 1, _TERMS_A_BAND + 1))
    for size in range(1, _TERMS_A_BAND + 1):
        product = logs * vector - coupling * before
        matrix[size - 1, size - 1] = centre = np.einsum("i,i", product, vector)
        product -= centre * vector
        matrix[size, size - 1] = coupling = math.sqrt(np.einsum("i,i", product, product))
        if coupling < 1e-9:  # there are no more distinct points
            break
        before, vector = vector, product / coupling
    nodes, vectors = np.linalg.eigh(matrix[:size, :size])
    found = total * vectors[0] ** 2
    return found[found > 0], points[0] * np.exp(nodes[found > 0])
