"""Replace many weighted points with a few that give every smooth function of log(point) the same sum.

The points are taken in bands, and each band gets its own Gauss rule (Golub and Welsch, 1969). Its weights are
positive, so a sum of gamma variables stays one.
"""

import math

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.core.jit import kernel, subroutine

BAND = 1.1  # in the logarithm
MAX_NODES = 10  # in a band; they leave (BAND / 2 pi)^20 of its weight as error, which is under 1e-15


def condense(weights: Floats, points: Floats) -> tuple[Floats, Floats]:
    """Return the weights and points of a short rule that has the same sums as these, to rounding."""
    weights, points = np.array([weights, points], np.float64)
    count = _condense(weights, points, np.empty((6, len(points) + MAX_NODES)))
    return weights[:count], points[:count]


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
