"""The symbolic polynomial analysis (section 5): the likelihood in one unknown, and all of its maxima."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.polynomial import Polynomial

from dstoch.core.arrays import Floats, Ints
from dstoch.core.errors import InputError
from dstoch.core.expression import Expression
from dstoch.methods.hidden.bernstein import log_coefficients
from dstoch.methods.hidden.likelihood import Likelihood
from dstoch.methods.hidden.net import SLACK, Net, degree
from dstoch.methods.hidden.problem import Problem
from dstoch.methods.hidden.region import Region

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
        degrees[column] = max(degrees[column], degree(chance))
    return degrees


def analyse(problem: Problem, region: Region) -> dict[str, Any]:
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


def _over_the_range(problem: Problem, region: Region) -> Likelihood:
    """Return a likelihood whose latest graph drops little anywhere in the valid range."""
    likelihood = Likelihood(problem, region.start)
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
    if factors.min() < -SLACK * 2.0 ** degrees.max():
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
