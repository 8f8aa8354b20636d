"""Random variates for paths. Each moves smoothly with its parameters, but for a rare change of a rejection."""

import math

import numpy as np
from numba import uint64

from dstoch.core.arrays import Floats
from dstoch.core.jit import inline, subroutine
from dstoch.core.streams import coarse_uniform, random_words
from dstoch.core.vectormath import exp, log, to_bits
from dstoch.methods.gamma.angles import sine
from dstoch.methods.gamma.compiled_process import SHAPE, SLOPE, Machine, value

GAMMAS, COUNTS, JUMPS = range(3)  # sources of randomness


@inline
def range_key(key: np.uint64, start: float, end: float) -> np.uint64:
    """Return a key for a range of time, so that its numbers do not depend on how the rest of time is cut."""
    high, low, _, _ = random_words(key, to_bits(start), to_bits(end) >> uint64(32), to_bits(end))  # type: ignore[arg-type]
    return np.uint64((high << uint64(32)) | low)


@subroutine
def fill_gammas(key: np.uint64, first: int, shape: float, out: Floats) -> None:
    """Draw Gamma(shape, 1) for the replications from `first` on (Marsaglia and Tsang, 2000).

    Every shape is drawn as shape + 1 and reduced, so that the method does not change at 1.
    """
    d, power = shape + 2 / 3, 1 / max(shape, 1e-300)
    c = 1 / math.sqrt(9 * d)
    for i in range(len(out)):
        out[i] = _attempt(key, first + i, 0, d, c, power)
    for i in range(len(out)):
        attempts = 1
        while out[i] < 0:
            out[i] = _attempt(key, first + i, attempts, d, c, power)
            attempts += 1


@inline
def _attempt(key: np.uint64, replication: int, attempt: int, d: float, c: float, power: float) -> float:
    radius, angle, test, reduction = random_words(key, replication, GAMMAS, attempt)
    normal = np.sqrt(-2 * log(coarse_uniform(radius))) * sine(math.pi * (coarse_uniform(angle) - 0.5))
    root = max(1 + c * normal, 1e-50)
    cube, exponent = root * root * root, power * log(coarse_uniform(reduction))
    found = d * cube * exp(max(exponent, -650.0)) if exponent > -650 else 0.0
    return found if log(coarse_uniform(test)) < normal * normal / 2 + d * (1 - cube + log(cube)) else -1.0


@subroutine
def time_of(machine: Machine, share: float, start: float, end: float, level: float, growth: float) -> float:
    """Return when the shape, which is `level` at `start`, has made a share of its growth up to `end`."""
    wanted, t = level + share * growth, start + share * (end - start)
    tolerance = 1e-13 * growth + 1e-15 * abs(wanted)
    for _ in range(1200):
        miss = value(machine, SHAPE, t) - wanted
        if abs(miss) <= tolerance:
            break
        start, end = (start, t) if miss > 0 else (t, end)
        guess = t - miss / value(machine, SLOPE, t)
        t = guess if start < guess < end else (start + end) / 2
        if not start < t < end:
            break
    return t
