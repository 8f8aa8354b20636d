"""Quadrature that turns an increment of a process into a sum of gamma variables with the same distribution.

An increment's log Laplace transform is minus the integral of log(1 + s / b) against da. A Gauss rule for that integral
has positive weights, which are the shapes of the sum, and its nodes give the rates.

`condense` then replaces many weighted points with a few that give every smooth function of log(point) the same sum. The
points are taken in bands, and each band gets its own Gauss rule (Golub and Welsch, 1969). Its weights are positive, so
a sum of gamma variables stays one.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dstoch.core.arrays import Bools, Floats, Ints
from dstoch.core.errors import InputError
from dstoch.core.expression import Expression, constant, variable
from dstoch.core.jit import kernel, subroutine
from dstoch.methods.gamma import process as gamma_process
from dstoch.methods.gamma.forms import TIME
from dstoch.methods.gamma.process import RATE, SHAPE, SLOPE, CompiledProcess, Process, enclose_range, value_at

TOLERANCE = 1e-14  # of a panel, relative to the increment's shape
MAX_TERMS = 2**21
_MAX_ORDER = 20


class GammaSums(NamedTuple):
    """Several sums of independent gamma variables.

    Sum i has the terms from `first[i]` up to `last[i]`. It is 0 if there are none.
    """

    shapes: Floats
    rates: Floats
    first: Ints
    last: Ints

    def pick(self, which: Ints | slice) -> "GammaSums":
        return GammaSums(self.shapes, self.rates, self.first[which], self.last[which])

    def cumulant(self, order: int) -> Floats:
        """Return each sum's mean, for order 1, or variance, for order 2."""
        with np.errstate(over="ignore", divide="ignore"):
            terms = np.append(self.shapes / self.rates**order, 0.0)
        totals = np.add.reduceat(terms, np.column_stack([self.first, self.last]).ravel())[::2]
        return np.where(self.last > self.first, totals, 0.0)


class _Ranges(NamedTuple):
    """The ranges of time to discretise, and the settings of the quadrature."""

    starts: Floats
    ends: Floats
    from_zero: Bools
    head: Floats  # the shapes and the rates that the ranges from time 0 share
    tolerance: float
    max_roughness: float


def discretise_increments(
    process: Process, starts: ArrayLike, ends: ArrayLike, tolerance: float = TOLERANCE, max_roughness: float = 1.01
) -> GammaSums:
    """Return the increment over each range of time as a sum of gamma variables.

    The process must have been checked over all the ranges. Panels are halved until their `roughness` is within
    `max_roughness`, and then get enough nodes for `tolerance`.
    """
    start, end = (np.array(side, np.float64).ravel() for side in np.broadcast_arrays(starts, ends))
    head, early = np.zeros((2, 0)), (start == 0) & (end > 0)
    if early.any():
        first_end = end[early].min()
        start[early] = process.onset(first_end)
        if early.sum() > 1:  # near 0, a power of t needs many panels, which the ranges from there can share
            shared = discretise_increments(process, start[early][0], first_end, tolerance, max_roughness)
            head, start[early] = np.array([shared.shapes, shared.rates]), first_end
    edges, capacity = np.zeros(len(start) + 1, np.int64), 4096 + 12 * len(start)
    while True:
        terms, scratch = np.empty((2, capacity)), np.empty((6, capacity))
        ranges = _Ranges(start, end, early, head, tolerance, max_roughness)
        full_at = _fill_terms(process.compile(), ranges, _legendre_rules(), terms, scratch, edges)
        if full_at < 0:
            return GammaSums(terms[0, : edges[-1]], terms[1, : edges[-1]], edges[:-1], edges[1:])
        if capacity > MAX_TERMS + 100 * len(start):
            raise InputError(f"the shape or the rate changes too fast to follow near t = {full_at:.6g}. Smooth it.")
        capacity *= 4


def moments(process: Process, times: Floats) -> tuple[Floats, Floats]:
    """Return the mean and the variance at ascending times: the integrals of da / b and of da / b^2.

    The variance may be infinite.
    """
    found = _integrate_moments(process, times)
    for row, order in enumerate((1, 2)):
        # Where the shape has levelled off, its growth is lost in its rounding, which matters if the rate is tiny there.
        with np.errstate(all="ignore"):
            rounding = 1e-16 * np.abs(process.shape_at(times)) / process.rate_at(times) ** order
        if (rounding > 1e-10 * found[row])[times > 0].any():
            slope = Expression("max", (process.slope, constant(1e-200)))
            rate = Expression("/", (Expression("**", (process.rate, constant(order))), slope))
            if not (in_time := Process(variable(TIME), constant(1), rate)).find_fault(0.0, times[-1]):
                found[row] = np.where(found[row] > 0, _integrate_moments(in_time, times)[0], 0.0)
            elif ((rounding > 1e-6 * found[row]) & (process.slope_at(times) > 0))[times > 0].any():
                raise InputError("is too low, where the shape levels off, for the moments. Stop earlier.", "rate")
    return found[0], found[1]


def _integrate_moments(process: Process, times: Floats) -> Floats:
    """Return the mean and the variance as two rows, by quadrature against the shape."""
    onset = process.onset(times[times > 0].min(initial=times[-1]))
    edges = np.maximum(np.append(0, times), onset)
    # Where the rate is very low, even a tiny part of the shape matters.
    sums = discretise_increments(process, edges[:-1], edges[1:], TOLERANCE**2)
    mean, variance = (np.cumsum(sums.cumulant(order)) + process.moment_before(onset, order) for order in (1, 2))
    return np.where(times > 0, [mean, variance], 0.0)


@functools.cache
def _legendre_rules() -> Floats:
    """Return the Gauss-Legendre nodes and weights on [0, 1], for each order."""
    rules = np.zeros((_MAX_ORDER + 1, 2, _MAX_ORDER))
    for order in range(1, _MAX_ORDER + 1):
        nodes, weights = np.polynomial.legendre.leggauss(order)
        rules[order, :, :order] = (nodes + 1) / 2, weights / 2
    return rules


@kernel
def _fill_terms(
    compiled: CompiledProcess, ranges: _Ranges, rules: Floats, terms: Floats, scratch: Floats, edges: Ints
) -> float:
    """Fill `terms` and `edges` with each range's sum. Return -1, or the time at which `terms` was full."""
    shapes, rates, count = terms[0], terms[1], 0
    for i in range(len(ranges.starts)):
        start, level = ranges.starts[i], value_at(compiled, SHAPE, ranges.starts[i])
        first, total = count, value_at(compiled, SHAPE, ranges.ends[i]) - level
        shared = ranges.head.shape[1] if ranges.from_zero[i] else 0
        for term in range(shared):
            if count == len(shapes):
                return float(start)
            shapes[count], rates[count] = ranges.head[0, term], ranges.head[1, term]
            count, total = count + 1, total + ranges.head[0, term]
        depth, compiled.pending[0] = 0 if total > 0 else -1, ranges.ends[i]
        while depth >= 0:
            end = compiled.pending[depth]
            growth = value_at(compiled, SHAPE, end) - level
            order = 0
            if growth > 0:
                order = _panel_order(compiled, start, end, growth / total / ranges.tolerance, ranges.max_roughness)
            if order < 0:
                depth += 1
                compiled.pending[depth] = (start + end) / 2
                continue
            if count + order > len(shapes):
                return float(start)
            if order:
                count = _add_panel(compiled, start, end, growth, rules[order, :, :order], shapes, rates, count)
                level += growth
            start, depth = end, depth - 1
        if count - first > MAX_NODES:
            allowed = total * min(ranges.tolerance / 100, 1e-14)
            band = BAND * min(0.4 + ranges.max_roughness, 1.0)  # other panels get other bands too
            count = first + condense_in_place(shapes[first:count], rates[first:count], allowed, band, scratch)
        edges[i + 1] = count
    return -1.0


@subroutine
def _panel_order(compiled: CompiledProcess, start: float, end: float, growth: float, max_roughness: float) -> int:
    """Return how many nodes a panel needs, or -1 if it must be halved. `growth` is in units of the allowed error."""
    low, high = enclose_range(compiled, RATE, start, end)
    change = gamma_process.relative_width(low, high)
    error = growth * min(change, 50.0)
    if error <= 1 or change < 1e-14 or gamma_process.indivisible(start, end):
        return 1
    rough = max(change, gamma_process.roughness(compiled, RATE))
    enclose_range(compiled, SLOPE, start, end)
    rough = max(rough, gamma_process.roughness(compiled, SLOPE))
    if not rough <= max_roughness:
        return -1
    # Each node gains a factor of about rough / 5 at worst, which is when a pole lies beside the panel's middle.
    # So the highest order leaves under 1e-12 of the panel's share, however little is allowed.
    return min(2 + int(math.log(error) / math.log(5 / rough)), _MAX_ORDER)


@subroutine
def _add_panel(
    compiled: CompiledProcess,
    start: float,
    end: float,
    growth: float,
    rule: Floats,
    shapes: Floats,
    rates: Floats,
    first: int,
) -> int:
    """Write a panel's terms from index `first` on, with shapes that add up to `growth`. Return the next index."""
    count, total = first, 0.0
    for node in range(rule.shape[1]):
        t = start + (end - start) * rule[0, node]
        weight = rule[1, node] * value_at(compiled, SLOPE, t)
        if 0 < weight < np.inf:
            shapes[count], rates[count] = weight, value_at(compiled, RATE, t)
            count, total = count + 1, total + weight
    if count == first:
        shapes[count], rates[count] = 1.0, value_at(compiled, RATE, (start + end) / 2)
        count, total = count + 1, 1.0
    for term in range(first, count):
        shapes[term] = shapes[term] / total * growth
    return count


BAND = 1.1  # in the logarithm
MAX_NODES = 10  # in a band; they leave (BAND / 2 pi)^20 of its weight as error, which is under 1e-15


def condense(weights: Floats | Ints, points: Floats) -> tuple[Floats, Floats]:
    """Return the weights and points of a short rule that has the same sums as these, to rounding."""
    rule = np.array([weights, points], np.float64)
    count = _condense(rule[0], rule[1], np.empty((6, len(points) + MAX_NODES)))
    return rule[0, :count], rule[1, :count]


@kernel
def _condense(weights: Floats, points: Floats, scratch: Floats) -> int:
    return condense_in_place(weights, points, 1e-16 * weights.sum(), BAND, scratch)


@subroutine
def condense_in_place(weights: Floats, points: Floats, allowed: float, band: float, scratch: Floats) -> int:
    """Condense the points, and return how many are left at the front. `allowed` is a band's error, as a weight."""
    count = first = 0
    while first < len(points):
        least = points[first]
        for i in range(first, len(points)):
            least = min(least, points[i])
        last, edge, most, total = first, least * math.exp(band), least, 0.0
        for i in range(first, len(points)):
            if not points[i] > edge:
                most, total = max(most, points[i]), total + weights[i]
                points[i], points[last], weights[i], weights[last] = points[last], points[i], weights[last], weights[i]
                last += 1
        # The log Laplace transform is analytic within pi / 2 of the real logarithms, which sets what each node gains.
        width = max(math.log(most / least), 1e-300)
        needed = math.log(max(total * width / allowed, 1.0)) / (2 * math.log(2 * math.pi / width))
        nodes = 1 + int(needed) if needed < MAX_NODES - 1 else MAX_NODES
        if last - first > nodes and total > 0:
            nodes = _gauss_rule(weights[first:last], points[first:last], total, least, nodes, scratch)
        else:
            nodes = last - first
        for i in range(first, first + nodes):
            if weights[i] > 0:
                weights[count], points[count] = weights[i], points[i]
                count += 1
        first = last
    return count


@subroutine
def _gauss_rule(weights: Floats, points: Floats, total: float, least: float, nodes: int, scratch: Floats) -> int:
    """Replace one band's points with a Gauss rule, at the front, and return its size.

    The Lanczos recurrence gives the rule's tridiagonal matrix.
    """
    logs, vector, before = scratch[0], scratch[1], scratch[2]
    diagonal, couplings, top = scratch[3], scratch[4], scratch[5]
    for i in range(len(points)):
        logs[i], vector[i], before[i] = math.log(points[i] / least), math.sqrt(weights[i] / total), 0.0
    size, coupling = 0, 0.0
    while size < nodes:
        centre = square = 0.0
        for i in range(len(points)):
            before[i] = logs[i] * vector[i] - coupling * before[i]
            centre += before[i] * vector[i]
        for i in range(len(points)):
            before[i] -= centre * vector[i]
            square += before[i] * before[i]
        coupling = math.sqrt(square)
        diagonal[size], couplings[size], top[size] = centre, coupling, 1.0 if size == 0 else 0.0
        size += 1
        if coupling < 1e-9:  # there are no more distinct points
            break
        for i in range(len(points)):
            before[i], vector[i] = vector[i], before[i] / coupling
    if not _diagonalise(diagonal[:size], couplings, top):
        return len(points)  # the points themselves are an exact rule
    for i in range(size):
        weights[i], points[i] = total * top[i] ** 2, least * math.exp(diagonal[i])
    return size


@subroutine
def _diagonalise(diagonal: Floats, couplings: Floats, top: Floats) -> bool:
    """Find a tridiagonal matrix's eigenvalues and each eigenvector's first entry. Say whether that converged.

    The method is QR with Wilkinson's shift. LAPACK has it too, but a kernel cannot call that without allocating.
    """
    for last in range(len(diagonal) - 1, 0, -1):
        for _ in range(50):
            if abs(couplings[last - 1]) <= 1e-17:
                break
            half, coupling = (diagonal[last - 1] - diagonal[last]) / 2, couplings[last - 1]
            shift = diagonal[last] - coupling * coupling / (
                half + math.copysign(math.sqrt(half * half + coupling * coupling), half)
            )
            kept, bulge = diagonal[0] - shift, couplings[0]
            for i in range(last):
                length = math.sqrt(kept * kept + bulge * bulge)
                cos, sin = (kept / length, bulge / length) if length > 0 else (1.0, 0.0)
                if i:
                    couplings[i - 1] = length
                turn = sin * (diagonal[i + 1] - diagonal[i]) + 2 * cos * couplings[i]
                diagonal[i], diagonal[i + 1] = diagonal[i] + sin * turn, diagonal[i + 1] - sin * turn
                couplings[i] = kept = cos * turn - couplings[i]
                top[i], top[i + 1] = cos * top[i] + sin * top[i + 1], cos * top[i + 1] - sin * top[i]
                if i + 1 < last:
                    bulge, couplings[i + 1] = sin * couplings[i + 1], cos * couplings[i + 1]
        if abs(couplings[last - 1]) > 1e-15:
            return False
    return True
