"""The likelihood as an exact polynomial in one unknown, and all of its maxima.

This is the symbolic polynomial analysis of Buchholz, Krull and Horton (2011), section 5: the forward pass with
polynomials in place of probabilities. A polynomial of degree n on 0 <= u <= 1 is held as the sum of c_k u^k (1 - u)^(n
- k). Where no factor has a negative c_k, nothing cancels, so floats suffice where those authors need 256 bits. The c_k
span thousands of powers of ten, so each k has a binary exponent of its own, which the proxels of a step share.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass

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
from dstoch.methods.hidden.net import ROUNDING_SLACK, FeasibleRegion, Indices, Net, polynomial_degree
from dstoch.methods.hidden.problem import HiddenProblem

MAX_FACTOR_DEGREE = 12
MAX_DEGREE = 100_000
CURVE_POINTS = 501
_MAX_PIECES = 32
_MAX_COEFFICIENTS = 10**8  # held at once
_ZERO_EXPONENT = -(2**40)  # the exponent of a coefficient that is 0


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
        """Return points with the sign of the slope there, so that each change of sign brackets a turning point.

        The coefficients turn at least as often as the curve does (Descartes' rule of signs), so a grid that shows as
        many turns has missed none. Failing that, the grid is refined to a spacing h of 1 / (16 sqrt(n)) in the angle
        asin(sqrt(u)). No coefficient is negative, so in that angle the log likelihood's second derivative at a maximum
        is at least -4n. A maximum that hides between two points therefore rises above them by only about 2n h^2 =
        0.008.
        """
        n = len(self.logs) - 1
        rises = np.diff(np.maximum(self.logs, -1e300))
        noise = 1e-11 + 1e-14 * np.abs(self.logs[np.isfinite(self.logs)]).max()
        max_turns = _sign_changes(rises[np.abs(rises) > noise])
        for count in (65, int(8 * math.pi * math.sqrt(n)) + 129):
            values = self.low + (self.high - self.low) * np.sin(np.linspace(0, math.pi / 2, count)) ** 2
            slopes = self.at(values)[1]
            clear = np.abs(slopes) > 1e-10 * (n + 1)  # of rounding
            if _sign_changes(slopes[clear]) >= max_turns:
                break
        return list(zip(values[clear], np.sign(slopes[clear]), strict=True))


def _log_binomials(n: int) -> Floats:
    factorials = scipy.special.gammaln(np.arange(n + 1) + 1)
    return np.asarray(factorials[-1] - factorials - factorials[::-1])


def _sign_changes(values: Floats) -> int:
    return int(np.count_nonzero(np.diff(np.sign(values))))


def column_degrees(net: Net) -> Floats:
    """Return the degree that each symbol adds to the likelihood, and last the degree that each end of a log adds."""
    degrees = np.zeros(len(net.symbols) + 1)
    for (_, column), probability in net.open_cells.items():
        degrees[column] = max(degrees[column], polynomial_degree(probability))
    return degrees


def analyse(problem: HiddenProblem, region: FeasibleRegion) -> dict[str, object]:
    """Return the polynomial on the valid range, its curve, and its local maxima in ascending order.

    Stores hold the result under these keys, so they must not change.
    """
    (low,), (high,), degrees = region.low, region.high, column_degrees(problem.net).astype(np.int64)
    likelihood = _likelihood_over_range(problem, region)
    pieces = []
    for start, stop, factors in _split_range(problem.net, low, high, degrees):
        plain = _log_coefficients(likelihood.latest, likelihood.table.schedule, factors, degrees)
        pieces.append(Piece(start, stop, plain - _log_binomials(len(plain) - 1)))

    def at(values: Floats | list[float] | float) -> Floats:
        values = np.atleast_1d(values)
        owners = np.searchsorted([piece.high for piece in pieces[:-1]], values)
        return np.hstack([piece.at(values[owners == number]) for number, piece in enumerate(pieces)])

    signs = [(low, 1.0), *(sign for piece in pieces for sign in piece.slopes()), (high, -1.0)]
    flat, maxima = len(signs) == 2, []
    for number, ((left, rising), (right, falling)) in enumerate(itertools.pairwise(signs)):
        if not rising > 0 > falling:
            continue
        if flat:
            maxima.append(region.start[0])
        elif number in (0, len(signs) - 2):
            maxima.append(high if number else low)
        else:
            # Bisection would take 50 steps, and Brent's method takes at most the square of that.
            xtol = 1e-15 * (high - low)
            maxima.append(scipy.optimize.brentq(lambda x: at(x)[1, 0], left, right, xtol=xtol, maxiter=51**2))
    return {
        "points": np.array(maxima)[:, None],
        "logliks": at(maxima)[0],
        "orders": np.zeros((1, 1), np.int64),
        "flat": flat,
        "curve": at(np.linspace(low, high, CURVE_POINTS))[0],
        "knots": np.array([low, *(piece.high for piece in pieces)]),
        "coefficients": np.array([piece.logs for piece in pieces]),
    }


def _likelihood_over_range(problem: HiddenProblem, region: FeasibleRegion) -> HiddenLikelihood:
    """Return a likelihood whose latest graph drops little anywhere in the valid range."""
    likelihood = HiddenLikelihood(problem, region.start)
    checks = np.linspace(region.low, region.high, 65)
    chosen, tolerance = list(range(0, len(checks), 16)), likelihood.tolerance
    # From the third round on, each adds every check that failed, so the loop ends. At a chosen point the graph drops
    # only what `prune` asks it to.
    for round_ in itertools.count():
        likelihood.rebuild([region.start, *checks[chosen]])
        run = likelihood.latest
        missed = [i for i, point in enumerate(checks) if run.run(point) > -np.inf and run.dropped > tolerance]
        if set(missed) <= set(chosen):
            break
        chosen += missed[:: 1 + len(missed) // 16] if round_ < 2 else missed
    return likelihood


def _split_range(net: Net, low: float, high: float, degrees: Ints) -> list[tuple[float, float, Floats]]:
    """Cut the range until no cell has a negative coefficient, and return each piece's ends and coefficients.

    Probabilities of degree 1 never need a cut.
    """
    if (whole := _cell_coefficients(net, low, high, degrees)) is not None:
        return [(low, high, whole)]
    line = {net.unknowns[0]: Polynomial([low, high - low])}
    turns = np.concatenate([_as_polynomial(cell, line).deriv().roots() for cell in net.open_cells.values()])
    inner = np.unique([u.real for u in turns if abs(u.imag) < 1e-9 and 1e-9 < u.real < 1 - 1e-9])
    inner = inner[np.diff(inner, prepend=-1) > 1e-9]
    waiting, pieces = list(itertools.pairwise([low, *(low + (high - low) * inner), high]))[::-1], []
    while waiting:
        start, stop = waiting.pop()
        if (factors := _cell_coefficients(net, start, stop, degrees)) is not None:
            pieces.append((start, stop, factors))
        elif len(waiting) + len(pieces) > _MAX_PIECES:
            problem = f"a probability is below 0 near {start:.6g}, inside the range from {low:.6g} to {high:.6g}."
            raise InputError(f"{problem} Give bounds that leave that place out.", "method")
        else:
            waiting += [((start + stop) / 2, stop), (start, (start + stop) / 2)]
    return pieces


def _cell_coefficients(net: Net, low: float, high: float, degrees: Ints) -> Floats | None:
    """Return each cell's c_k on a range, or None if one is negative."""
    line, shape = {net.unknowns[0]: Polynomial([low, high - low])}, net.possible().shape
    powers = {cell: _as_polynomial(probability, line).coef for cell, probability in net.cells.items()}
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


def _as_polynomial(expression: Expression, names: Mapping[str, Polynomial]) -> Polynomial:
    """Expand an expression, in which each name stands for a polynomial."""
    if not expression.names:
        return Polynomial([float(expression.evaluate({}))])
    if expression.name:
        return names[expression.name]
    first, last = (_as_polynomial(expression.operands[i], names) for i in (0, -1))
    if expression.operation == "**":
        return first ** int(last.coef[0])
    if expression.operation == "/":
        return first / float(last.coef[0])
    return {"+": first + last, "-": first - last, "*": first * last, "negative": -first}[expression.operation]


def _log_coefficients(run: ForwardBackward, schedule: PassSteps, factors: Floats, degrees: Ints) -> Floats:
    """Return ln c_k of the likelihood. `factors` has each cell's c_k, of the degree that `degrees` gives its column."""
    graph, edges, pad = run.graph, run.graph.edges, factors.shape[1] - 1
    by_run = np.concatenate([[0], np.cumsum(degrees[schedule.run_symbol] * schedule.run_size)])
    by_log_ends = np.cumsum(schedule.first_run < 0) * degrees[-1]
    lengths = np.maximum.accumulate(by_run[schedule.stop_run]) + by_log_ends + 1
    width, size = int(np.diff(graph.index.first_proxel).max()), int(lengths[-1]) + pad
    if 2 * width * size > _MAX_COEFFICIENTS:
        problem = f"{width:,} polynomials of degree {lengths[-1] - 1:,} at once would need too much memory."
        raise InputError(f'{problem} Use "iterative".', "method")
    layers, exponents = np.zeros((2, width, size)), np.full((2, size), _ZERO_EXPONENT)
    layers[0, 0, pad], exponents[0, pad] = 1, 0
    scales, step = np.empty((pad + 1, size)), 0
    while step < len(lengths):
        step = _multiply(
            *graph.index[:2], edges.source, edges.target, edges.cell, run.weights, factors, lengths, layers,
            exponents, scales, step,
        )  # fmt: skip
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(layers[step & 1, 0, pad:]) + exponents[step & 1, pad:] * math.log(2) + run.offset)


@kernel
def _multiply(
    first_edge: Ints, first_proxel: Ints, source: Indices, target: Indices, cell: Indices, weights: Floats,
    factors: Floats, lengths: Ints, layers: Floats, exponents: Ints, scales: Floats, step: int,
) -> int:  # fmt: skip
    """Run the forward pass on polynomials from `step` for a fraction of a second, and return the next step.

    A row of `layers` holds one proxel's c_k. It begins with zeros, for k below 0.
    """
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
    new[:] = _ZERO_EXPONENT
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
    """Move each coefficient's size, summed over the proxels, into its exponent."""
    totals[: len(exponents)] = 0.0
    for row in range(width):
        values = layer[row, pad:]
        for k in range(len(exponents)):
            totals[k] += values[k]
    for k in range(len(exponents)):
        biased = np.int64(to_bits(totals[k]) >> uint64(52))
        exponents[k] = exponents[k] + biased - 1023 if biased else _ZERO_EXPONENT
        totals[k] = from_bits(uint64(2046 - biased) << uint64(52)) if biased else 0.0
    for row in range(width):
        values = layer[row, pad:]
        for k in range(len(exponents)):
            scaled = values[k] * totals[k]
            values[k] = scaled if scaled > 1e-250 else 0.0  # subnormal numbers are slow
