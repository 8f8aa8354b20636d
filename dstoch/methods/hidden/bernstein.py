"""The pass with polynomials in place of probabilities (section 5).

A polynomial of degree n on 0 <= u <= 1 is held as the sum of c_k u^k (1 - u)^(n - k). Where no factor has a negative
c_k, nothing cancels, so floats do what the paper needs 256 bits for. The c_k span thousands of powers of ten, so each
k has a binary exponent of its own, which the proxels of a step share.
"""

import math

import numpy as np
from numba import uint64

from dstoch.core.arrays import Floats, Ints
from dstoch.core.errors import InputError
from dstoch.core.jit import inline, kernel
from dstoch.core.vectormath import from_bits, to_bits
from dstoch.methods.hidden.likelihood import Pass
from dstoch.methods.hidden.log import Schedule
from dstoch.methods.hidden.net import Indices

_NOTHING = -(2**40)  # the exponent of a coefficient that is 0
_MAX_COEFFICIENTS = 10**8  # held at once


def log_coefficients(run: Pass, schedule: Schedule, factors: Floats, degrees: Ints) -> Floats:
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
