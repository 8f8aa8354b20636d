"""The symbolic polynomial analysis (section 5): the likelihood in one unknown, and all of its maxima."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numba import uint64
from numpy.polynomial import Polynomial

from dstoch.core.arrays import Floats, Ints
from dstoch.core.errors import InputError
from dstoch.core.expression import Expression
from dstoch.core.jit import inline, kernel
from dstoch.core.vectormath import from_bits, to_bits
from dstoch.methods.hidden.event_log import PassSteps
from dstoch.methods.hidden.likelihood import ForwardBackward, HiddenLikelihood
from dstoch.methods.hidden.net import ROUNDING_SLACK, Indices, Net, polynomial_degree
from dstoch.methods.hidden.problem import HiddenProblem
from dstoch.methods.hidden.region import FeasibleRegion

MAX_FACTOR_DEGREE = 12
MAX_DEGREE = 100_000
CURVE_POINTS = 501
_MAX_PIECES = 32


@dataclass(frozen=True)
class Piece:
    """The likelihood from `low` to `high`, by the logarithms of its coefficients in the Bernstein basis."""

    low: float
    high: float
    logs: Floats

    def at(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the log likelihood, and its slope for a range of length 1."""
        k, n = np.arange(len(self.logs)), len(self.logs) - 1
        plain, results = self.logs + _log_binomials(n), []
        for u in np.clip((values - self.low) / (self.high - self.low), 0, 1):
            if (end := u in (0, 1)) and self.logs[-int(u)] == -np.inf:
                results.append((-np.inf, math.copysign(1e300, 0.5 - u)))
                continue
            v = min(max(u, 1e-16), 1 - 1e-16)
            terms = plain + k * math.log(v) + (n - k) * math.log1p(-v)
            shares = np.exp(np.maximum(terms - (top := terms.max()), -700))
            slope = ((shares * k).sum() / v - (shares * k[::-1]).sum() / (1 - v)) / shares.sum()
            results.append((self.logs[-int(u)] if end else top + math.log(shares.sum()), slope))
        logliks, slopes = np.array(results).reshape(-1, 2).T
        return logliks, slopes

    def slopes(self) -> list[tuple[float, float]]:
        """Return places and signs of the slope, between which it has all its roots.

        The coefficients turn at least as often as the curve does (Descartes' rule of signs), so a grid that shows as
        many turns has missed none. Failing that, it has eight points to the width of a basis polynomial.
        """
        n = len(self.logs) - 1
        rises = np.diff(np.maximum(self.logs, -1e300))
        most = _changes(rises[np.abs(rises) > 1e-11 + 1e-14 * np.abs(self.logs[np.isfinite(self.logs)]).max()])
        for count in (65, int(8 * math.pi * math.sqrt(n)) + 129):
            values = self.low + (self.high - self.low) * np.sin(np.linspace(0, math.pi / 2, count)) ** 2
            slopes = self.at(values)[1]
            clear = np.abs(slopes) > 1e-10 * (n + 1)  # of rounding
            if _changes(slopes[clear]) >= most:
                break
        return list(zip(values[clear], np.sign(slopes[clear]), strict=True))


def _log_binomials(n: int) -> Floats:
    factorials = scipy.special.gammaln(np.arange(n + 1) + 1)
    return np.asarray(factorials[-1] - factorials - factorials[::-1])


def _changes(values: Floats) -> int:
    return int(np.count_nonzero(np.diff(np.sign(values))))


def column_degrees(net: Net) -> Floats:
    """Return the degree that each symbol adds to the likelihood, and last the degree that each end of a log adds."""
    degrees = np.zeros(len(net.symbols) + 1)
    for (_, column), chance in net.open_cells.items():
        degrees[column] = max(degrees[column], polynomial_degree(chance))
    return degrees


def analyse(problem: HiddenProblem, region: FeasibleRegion) -> dict[str, Any]:
    """Return the polynomial on the valid range, its curve, and its local maxima in ascending order."""
    (low,), (high,), degrees = region.low, region.high, column_degrees(problem.net).astype(np.int64)
    likelihood = _over_the_range(problem, region)
    pieces = []
    for start, stop, factors in _pieces(problem.net, low, high, degrees):
        plain = log_coefficients(likelihood.latest, likelihood.table.schedule, factors, degrees)
        pieces.append(Piece(start, stop, plain - _log_binomials(len(plain) - 1)))

    def at(values: Any) -> Floats:
        values = np.atleast_1d(values)
        owners = np.searchsorted([piece.high for piece in pieces[:-1]], values)
        return np.hstack([piece.at(values[owners == number]) for number, piece in enumerate(pieces)])

    signs = [(low, 1.0), *(sign for piece in pieces for sign in piece.slopes()), (high, -1.0)]
    flat, maxima = len(signs) == 2, []
    for number, ((left, rising), (right, falling)) in enumerate(itertools.pairwise(signs)):
        if rising > 0 > falling and number in (0, len(signs) - 2):
            maxima.append(region.start[0] if flat else high if number else low)
        elif rising > 0 > falling:
            maxima.append(scipy.optimize.brentq(lambda x: at(x)[1, 0], left, right, xtol=1e-15 * (high - low)))
    grid = np.linspace(low, high, CURVE_POINTS)
    return {
        "points": np.array(maxima)[:, None],
        "logliks": at(maxima)[0],
        "orders": np.zeros((1, 1), np.int64),
        "flat": flat,
        "curve": at(grid)[0],
        "knots": np.array([low, *(piece.high for piece in pieces)]),
        "coefficients": np.array([piece.logs for piece in pieces]),
    }


def _over_the_range(problem: HiddenProblem, region: FeasibleRegion) -> HiddenLikelihood:
    """Return a likelihood whose latest graph drops little anywhere in the valid range."""
    likelihood = HiddenLikelihood(problem, region.start)
    checks = [np.asarray(point) for point in np.linspace(region.low, region.high, 65)]
    points, tolerance = [region.start, *checks[::16]], likelihood.tolerance
    for _ in range(3):
        likelihood.regrow(points)
        run = likelihood.latest
        missed = [point for point in checks if run.run(point) > -np.inf and run.dropped > tolerance]
        if not missed:
            break
        points += missed[:: 1 + len(missed) // 16]
    return likelihood


def _pieces(net: Net, low: float, high: float, degrees: Ints) -> list[tuple[float, float, Floats]]:
    """Cut the range until no factor has a negative coefficient. Factors of degree 1 never need a cut."""
    whole = _factors(net, low, high, degrees)
    if whole is not None:
        return [(low, high, whole)]
    line = {net.unknowns[0]: Polynomial([low, high - low])}
    turns = np.concatenate([_expanded(chance, line).deriv().roots() for chance in net.open_cells.values()])
    inner = np.unique([u.real for u in turns if abs(u.imag) < 1e-9 and 1e-9 < u.real < 1 - 1e-9])
    inner = inner[np.diff(inner, prepend=-1) > 1e-9]
    waiting, pieces = list(itertools.pairwise([low, *(low + (high - low) * inner), high]))[::-1], []
    while waiting:
        start, stop = waiting.pop()
        if (factors := _factors(net, start, stop, degrees)) is not None:
            pieces.append((start, stop, factors))
        elif len(waiting) + len(pieces) > _MAX_PIECES:
            problem = f"a probability is below 0 near {start:.6g}, inside the range from {low:.6g} to {high:.6g}."
            raise InputError(f"{problem} Give bounds that leave that place out.", "method")
        else:
            waiting += [((start + stop) / 2, stop), (start, (start + stop) / 2)]
    return pieces


def _factors(net: Net, low: float, high: float, degrees: Ints) -> Floats | None:
    """Return each cell's c_k on a range, unless one is negative."""
    line, shape = {net.unknowns[0]: Polynomial([low, high - low])}, net.possible().shape
    powers = {cell: _expanded(chance, line).coef for cell, chance in net.cells.items()}
    factors = np.zeros((*shape, degrees.max() + 1))
    for (row, column), coefficients in (powers | {(shape[0] - 1, shape[1] - 1): [1.0]}).items():
        for i, coefficient in enumerate(coefficients):  # u^i = u^i (u + (1 - u))^(n - i)
            rest = degrees[column] - i
            factors[row, column, i : i + rest + 1] += coefficient * scipy.special.comb(rest, np.arange(rest + 1))
    if factors.min() < -ROUNDING_SLACK * 2.0 ** degrees.max():
        return None
    # What rounding leaves of a 0 at an end of the range must not make an impossible log possible there.
    noise = 1e-14 * np.abs(factors).max(axis=2, keepdims=True)
    return np.where(factors > noise, factors, 0).reshape(-1, factors.shape[-1])


def _expanded(expression: Expression, names: Mapping[str, Polynomial]) -> Polynomial:
    if not expression.names:
        return Polynomial([float(expression.evaluate({}))])
    if expression.name:
        return names[expression.name]
    first, last = (_expanded(expression.operands[i], names) for i in (0, -1))
    if expression.operation == "**":
        return first ** int(last.coef[0])
    if expression.operation == "/":
        return first / float(last.coef[0])
    return {"+": first + last, "-": first - last, "*": first * last, "negative": -first}[expression.operation]


_NOTHING = -(2**40)  # the exponent of a coefficient that is 0
_MAX_COEFFICIENTS = 10**8  # held at once


def log_coefficients(run: ForwardBackward, schedule: PassSteps, factors: Floats, degrees: Ints) -> Floats:
    """Return ln c_k of the likelihood. `factors` has each cell's c_k, of the degree that `degrees` gives its column."""
    graph, edges, pad = run.graph, run.graph.edges, factors.shape[1] - 1
    by_run = np.concatenate([[0], np.cumsum(degrees[schedule.run_symbol] * schedule.run_size)])
    silent = np.cumsum(schedule.first_run < 0) * degrees[-1]
    lengths = np.maximum.accumulate(by_run[schedule.stop_run]) + silent + 1
    width, size = int(np.diff(graph.record.first_proxel).max()), int(lengths[-1]) + pad
    if 2 * width * size > _MAX_COEFFICIENTS:
        raise InputError(
            f'{width:,} polynomials of degree {lengths[-1] - 1:,} at once would need too much memory. Use "iterative".',
            "method",
        )
    layers, exponents = np.zeros((2, width, size)), np.full((2, size), _NOTHING)
    layers[0, 0, pad], exponents[0, pad] = 1, 0
    scales, step = np.empty((pad + 1, size)), 0
    while step < len(lengths):
        step = _multiply(
            *graph.record[:2], edges.source, edges.target, edges.cell, run.weights, factors, lengths, layers,
            exponents, scales, step,
        )  # fmt: skip
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(layers[step & 1, 0, pad:]) + exponents[step & 1, pad:] * math.log(2) + run.offset)


@kernel
def _multiply(
    first_edge: Ints, first_proxel: Ints, source: Indices, target: Indices, cell: Indices, weights: Floats,
    factors: Floats, lengths: Ints, layers: Floats, exponents: Ints, scales: Floats, step: int,
) -> int:  # fmt: skip
    """Go on from a step for a fraction of a second, and return the next. Rows begin with zeros, for k below 0."""
    pad, work = factors.shape[1] - 1, 0
    while step < len(lengths) and work < 3e8:
        n, now, then = lengths[step], layers[step & 1], layers[1 - (step & 1)]
        old, new = exponents[step & 1], exponents[1 - (step & 1), pad : pad + n]
        width = first_proxel[step + 2] - first_proxel[step + 1]
        _align(old, new, scales, pad)
        for row in range(width):
            then[row, pad : pad + n] = 0.0
        for edge in range(first_edge[step], first_edge[step + 1]):
            for j in range(pad + 1):
                factor = weights[edge] * factors[cell[edge], j]
                if target[edge] and factor > 0:
                    out = then[target[edge] - first_proxel[step + 1], pad : pad + n]
                    given, scale = now[source[edge] - first_proxel[step], pad - j :], scales[j]
                    for k in range(len(out)):
                        out[k] += factor * scale[k] * given[k]
                    work += n
        _rescale(then, width, pad, new, scales[0])
        step += 1
    return step


@inline
def _align(old: Ints, new: Ints, scales: Floats, pad: int) -> None:
    """Give each coefficient the largest exponent of those that add to it, and scale them to that."""
    new[:] = _NOTHING
    for j in range(pad + 1):
        given = old[pad - j :]
        for k in range(len(new)):
            new[k] = max(new[k], given[k])
    for j in range(pad + 1):
        given, scale = old[pad - j :], scales[j]
        for k in range(len(new)):
            scale[k] = from_bits(uint64(max(given[k] - new[k] + 1023, 0)) << uint64(52))


@inline
def _rescale(layer: Floats, width: int, pad: int, exponents: Ints, totals: Floats) -> None:
    totals[: len(exponents)] = 0.0
    for row in range(width):
        values = layer[row, pad:]
        for k in range(len(exponents)):
            totals[k] += values[k]
    for k in range(len(exponents)):
        biased = np.int64(to_bits(totals[k]) >> uint64(52))
        exponents[k] = exponents[k] + biased - 1023 if biased else _NOTHING
        totals[k] = from_bits(uint64(2046 - biased) << uint64(52)) if biased else 0.0
    for row in range(width):
        values = layer[row, pad:]
        for k in range(len(exponents)):
            scaled = values[k] * totals[k]
            values[k] = scaled if scaled > 1e-250 else 0.0  # subnormal numbers are slow
