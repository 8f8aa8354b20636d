"""Counter-based random numbers, each addressed by (seed, purpose, replication, source, index).

The generator is Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011). It has no state, so a number does not depend
on who draws it or on what was drawn before.
"""

import hashlib

import numpy as np
from numba import uint64

from dstoch.core import simd
from dstoch.core.arrays import Floats
from dstoch.core.jit import inline, subroutine
from dstoch.core.vectormath import from_bits, reduce_log, twice_atanh

Words = tuple[np.uint64, np.uint64, np.uint64, np.uint64]

_LOW = np.uint64(0xFFFFFFFF)
_HALF = np.uint64(32)
_MULTIPLIER_0, _MULTIPLIER_1 = np.uint64(0xD2511F53), np.uint64(0xCD9E8D57)
_WEYL_0, _WEYL_1 = np.uint64(0x9E3779B9), np.uint64(0xBB67AE85)


def stream_key(seed: int, purpose: str) -> np.uint64:
    """Return the generator's key for one use of a seed."""
    digest = hashlib.blake2b(f"{seed}:{purpose}".encode(), digest_size=8).digest()
    return np.uint64(int.from_bytes(digest, "little"))


@inline
def random_words(key: np.uint64, replication: int, source: int, index: int) -> Words:
    """Return four random 32-bit words. `source` and `index` have 32 bits each, `replication` 64."""
    c0, c1 = uint64(index) & _LOW, uint64(source) & _LOW
    c2, c3 = uint64(replication) & _LOW, uint64(replication) >> _HALF
    k0, k1 = key & _LOW, key >> _HALF
    for _ in range(10):
        p0, p1 = _MULTIPLIER_0 * (c0 & _LOW), _MULTIPLIER_1 * (c2 & _LOW)
        c0, c1, c2, c3 = (p1 >> _HALF) ^ c1 ^ k0, p1, (p0 >> _HALF) ^ c3 ^ k1, p0
        k0, k1 = k0 + _WEYL_0, k1 + _WEYL_1
    return c0 & _LOW, c1 & _LOW, c2 & _LOW, c3 & _LOW


@inline
def uniform(high: np.uint64, low: np.uint64) -> float:
    """Turn two words into a uniform variate with 52 random bits, never 0 or 1."""
    return _centred_fraction((high << uint64(20)) | (low >> uint64(12)), 2.0**-53)


@inline
def coarse_uniform(word: np.uint64) -> float:
    """Turn one word into a uniform variate with 32 random bits, never 0 or 1."""
    return _centred_fraction(word << uint64(20), 2.0**-33)


@inline
def _centred_fraction(mantissa: np.uint64, half_step: float) -> float:
    """Return mantissa / 2^52 + half_step."""
    # Setting the bits of a number in [1, 2) vectorises on processors that cannot convert 64-bit integers.
    return from_bits(mantissa | uint64(0x3FF0000000000000)) - (1.0 - half_step)


@subroutine
def fill_exponentials(key: np.uint64, replication: int, source: int, first: int, out: Floats) -> None:
    """Fill `out` with a source's standard exponential variates, from number `first` on. Each has 32 random bits.

    `first` and the length are multiples of 4.
    """
    for i in range(len(out) >> 2):
        a, b, c, d = random_words(key, replication, source, (first >> 2) + i)
        out[4 * i], out[4 * i + 1] = coarse_uniform(a), coarse_uniform(b)
        out[4 * i + 2], out[4 * i + 3] = coarse_uniform(c), coarse_uniform(d)
    # The logarithm takes two loops: the whole of it has more constants than there are registers.
    wholes = simd.scratch()
    for start in range(0, len(out), simd.SCRATCH):
        part = out[start : start + simd.SCRATCH]
        for i in range(len(part)):
            wholes[i], part[i] = reduce_log(part[i])
        for i in range(len(part)):
            part[i] = -(wholes[i] + twice_atanh(part[i]))
