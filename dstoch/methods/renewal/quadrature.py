"""This module integrates many curves at once over the intervals of a grid, by adaptive quadrature."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from dstoch.core.arrays import Floats

_MAX_ROUNDS = 60


class QuadratureRule(NamedTuple):
    """This is a Clenshaw-Curtis rule on [0, 1], with the matrix `slopes` that differentiates at its nodes.

    The nodes include the ends, so no jump or fast transient can hide there.
    """

    nodes: Floats
    weights: Floats
    slopes: Floats

    def mean(self, values: Floats) -> Floats:
        return np.asarray(np.einsum("...k,k->...", values, self.weights))

    def stieltjes(self, values: Floats, growing: Floats) -> Floats:
        """Return the Stieltjes integral of `values` with respect to the curve `growing`.

        That needs no density, and keeps the whole mass of a singular one.
        """
        return self.mean(values * np.einsum("...k,jk->...j", growing - growing[..., :1], self.slopes))


def _clenshaw_curtis(points: int) -> QuadratureRule:
    x = -np.cos(np.linspace(0, np.pi, points))
    basis = np.linalg.inv(chebyshev.chebvander(x, points - 1))
    weights = chebyshev.chebval(1, chebyshev.chebint(basis, lbnd=-1)) / 2
    slopes = np.asarray(2 * chebyshev.chebval(x, chebyshev.chebder(basis)).T, np.float64)
    return QuadratureRule((x + 1) / 2, weights, slopes)


FINE, COARSE = _clenshaw_curtis(9), _clenshaw_curtis(5)  # the coarse one has every other node


class PanelIntegrals(NamedTuple):
    """These are integrals over panels, with the dimensions (quantity, panel).

    Halving a panel reduces `error`, which is the rule's. It does not reduce `inherited`, which comes from the
    integrand.
    """

    value: Floats
    error: Floats
    inherited: Floats


_Integrator = Callable[[Floats], PanelIntegrals]


def integrate(
    integrator: _Integrator, grid: Floats, knots: Floats, rtol: float, chunk_size: int, budget: int
) -> tuple[Floats, Floats]:
    """Return the integrals (quantity, interval) and their estimated errors.

    The first panels lie between the points of `grid` and `knots`. `integrator` takes the times (panel, node) of
    at most `chunk_size` panels. A panel is halved until it meets the relative error `rtol`, it is too narrow to halve,
    or `budget` panels have been used. So the tolerance may be missed, and the caller must pass the errors on.
    """
    edges = np.union1d(grid, knots[(knots > 0) & (knots < grid[-1])])
    starts, ends, intervals = edges[:-1], edges[1:], len(grid) - 1
    value = error = expected = np.zeros((1, intervals))
    for round_ in range(_MAX_ROUNDS):
        budget, rejected, estimate = budget - len(starts), [], value
        for chunk in (slice(at, at + chunk_size) for at in range(0, len(starts), chunk_size)):
            a, b = starts[chunk], ends[chunk]
            times = a[:, None] + (b - a)[:, None] * FINE.nodes
            times[:, -1] = b
            found, interval = integrator(times), np.searchsorted(grid, a, side="right") - 1
            estimate = estimate + _sum_by_interval(found.value, interval, intervals)
            size = np.maximum(np.abs(estimate), expected)
            size = size[:, interval] + 1e-9 * size.sum(axis=1, keepdims=True)
            halve = (found.error > rtol / 4 * size + found.inherited + 1e-300).any(axis=0)
            # A panel that meets a limit is accepted as it is, and its error is added to the error that is returned.
            halve &= (b - a > 1e-10 * b) & (budget > 0) & (round_ < _MAX_ROUNDS - 1)
            value = value + _sum_by_interval(found.value * ~halve, interval, intervals)
            error = error + _sum_by_interval((found.error + found.inherited) * ~halve, interval, intervals)
            rejected.append(halve)
        a, b = starts[np.concatenate(rejected)], ends[np.concatenate(rejected)]
        if not len(a):
            break
        middle = np.where(a > 0, (a + b) / 2, b / 8)  # singularities and fast transients lie at time 0
        starts, ends, expected = np.stack([a, middle], 1).ravel(), np.stack([middle, b], 1).ravel(), np.abs(estimate)
    return value, error


def _sum_by_interval(integrals: Floats, interval: NDArray[np.intp], intervals: int) -> Floats:
    found, (present, first) = np.zeros((len(integrals), intervals)), np.unique(interval, return_index=True)
    found[:, present] = np.add.reduceat(integrals, first, axis=1)
    return found
