"""Integrate many curves at once over the intervals of a grid, halving panels until each integral is accurate."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from dstoch.core.arrays import Floats

_MAX_ROUNDS = 60


class Rule(NamedTuple):
    """Clenshaw and Curtis's rule on [0, 1]. Its nodes include the ends, so no jump or quick transient hides there."""

    nodes: Floats
    weights: Floats
    slopes: Floats

    def mean(self, values: Floats) -> Floats:
        return np.asarray(np.einsum("...k,k->...", values, self.weights))

    def stieltjes(self, values: Floats, growing: Floats) -> Floats:
        """Integrate against another curve's growth. That needs no density, and keeps the whole of a singular one."""
        return self.mean(values * np.einsum("...k,jk->...j", growing - growing[..., :1], self.slopes))


def _rule(points: int) -> Rule:
    x = -np.cos(np.linspace(0, np.pi, points))
    basis = np.linalg.inv(chebyshev.chebvander(x, points - 1))
    weights = chebyshev.chebval(1, chebyshev.chebint(basis, lbnd=-1)) / 2
    return Rule((x + 1) / 2, weights, np.asarray(2 * chebyshev.chebval(x, chebyshev.chebder(basis)).T, np.float64))


FINE, COARSE = _rule(9), _rule(5)  # the coarse one has every other node


class Pieces(NamedTuple):
    """Integrals (quantity, panel), with the errors that halving a panel lessens and those that it does not."""

    value: Floats
    error: Floats
    inherited: Floats


def integrate(
    pieces_of: Callable[[Floats], Pieces], grid: Floats, knots: Floats, tolerance: float, *, at_once: int, budget: int
) -> tuple[Floats, Floats]:
    """Return the integrals (quantity, interval) and their errors.

    `pieces_of` takes the times (panel, node) of `at_once` panels or fewer. Halving stops after `budget` panels.
    """
    edges = np.union1d(grid, knots[(knots > 0) & (knots < grid[-1])])
    starts, ends, intervals = edges[:-1], edges[1:], len(grid) - 1
    value = error = expected = np.zeros((1, intervals))
    for round_ in range(_MAX_ROUNDS):
        budget, rejected, estimate = budget - len(starts), [], value
        for some in (slice(at, at + at_once) for at in range(0, len(starts), at_once)):
            a, b = starts[some], ends[some]
            times = a[:, None] + (b - a)[:, None] * FINE.nodes
            times[:, -1] = b
            found, interval = pieces_of(times), np.searchsorted(grid, a, side="right") - 1
            estimate = estimate + _by_interval(found.value, interval, intervals)
            size = np.maximum(np.abs(estimate), expected)
            size = size[:, interval] + 1e-9 * size.sum(axis=1, keepdims=True)
            rough = (found.error > tolerance / 4 * size + found.inherited + 1e-300).any(axis=0)
            rough &= (b - a > 1e-10 * b) & (budget > 0) & (round_ < _MAX_ROUNDS - 1)
            value = value + _by_interval(found.value * ~rough, interval, intervals)
            error = error + _by_interval((found.error + found.inherited) * ~rough, interval, intervals)
            rejected.append(rough)
        a, b = starts[np.concatenate(rejected)], ends[np.concatenate(rejected)]
        if not len(a):
            break
        middle = np.where(a > 0, (a + b) / 2, b / 8)  # what is singular or quick is at time 0
        starts, ends, expected = np.stack([a, middle], 1).ravel(), np.stack([middle, b], 1).ravel(), np.abs(estimate)
    return value, error


def _by_interval(pieces: Floats, interval: NDArray[np.intp], intervals: int) -> Floats:
    found, (present, first) = np.zeros((len(pieces), intervals)), np.unique(interval, return_index=True)
    found[:, present] = np.add.reduceat(pieces, first, axis=1)
    return found
