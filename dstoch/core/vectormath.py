"""Versions of log, exp and floor that the compiler can vectorise in kernels.

The C library's log and exp are calls, which stop a loop from vectorising and differ between machines. These are plain
arithmetic, good to a few units in the last place.
"""

import math

import numpy as np
from numba import uint64

from dstoch.core.jit import inline

LANES = 8  # floats in the widest vector register

_MANTISSA_BITS = np.uint64(52)
_SQRT_HALF = np.float64(math.sqrt(0.5)).view(np.uint64)
_ONE = np.float64(1).view(np.uint64)
_TWO_TO_52 = np.float64(2**52).view(np.uint64)
_ROUNDER = 1.5 * 2**52  # adding it rounds to a whole number, which lands in the low bits
_LN2 = math.log(2)
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # k * _LN2_HIGH is exact
_ATANH = tuple(2 / (2 * k + 1) for k in range(10))
_EXP = tuple(1 / math.factorial(k) for k in range(14))


@inline
def from_bits(bits: np.uint64) -> float:
    """Read 64 bits as a float."""
    return np.uint64(bits).view(np.float64)


@inline
def to_bits(x: float) -> np.uint64:
    """Read a float as 64 bits."""
    return np.float64(x).view(np.uint64)


@inline
def floor(x: float) -> np.int64:
    """Round down a number from 0 to 2^52. Unlike a conversion, this vectorises without AVX-512."""
    return np.int64(to_bits(np.floor(x) + 2.0**52) - _TWO_TO_52)


@inline
def log(x: float) -> float:
    """Return ln x for a positive, normal x."""
    whole, s = reduce_log(x)
    return whole + twice_atanh(s)


@inline
def reduce_log(x: float) -> tuple[float, float]:
    """Return a multiple of ln 2, and the small s for which 2 atanh(s) is the rest of ln x."""
    bits = to_bits(x)
    biased = (bits + (_ONE - _SQRT_HALF)) >> _MANTISSA_BITS
    m = from_bits(bits + _ONE - (biased << _MANTISSA_BITS))  # x = m * 2^exponent, with m within sqrt(2) of 1
    exponent = from_bits(biased | _TWO_TO_52) - (2.0**52 + 1023)
    return exponent * _LN2, (m - 1.0) / (m + 1.0)


@inline
def twice_atanh(s: float) -> float:
    """Return 2 atanh(s) by its Taylor series, for an s from `reduce_log`."""
    c, z = _ATANH, s * s
    z2 = z * z
    z4 = z2 * z2
    low = (c[0] + c[1] * z) + (c[2] + c[3] * z) * z2
    high = (c[4] + c[5] * z) + (c[6] + c[7] * z) * z2 + (c[8] + c[9] * z) * z4
    return s * (low + high * z4)


@inline
def exp(x: float) -> float:
    """Return e^x, with x clipped to [-708, 709] so that the result is positive and finite."""
    x = min(max(x, -708.0), 709.0)
    rounded = x * (1 / _LN2) + _ROUNDER
    k = rounded - _ROUNDER
    c, r = _EXP, (x - k * _LN2_HIGH) - k * _LN2_LOW
    r2 = r * r
    r4 = r2 * r2
    low = (c[2] + c[3] * r) + (c[4] + c[5] * r) * r2
    middle = (c[6] + c[7] * r) + (c[8] + c[9] * r) * r2
    high = (c[10] + c[11] * r) + (c[12] + c[13] * r) * r2
    series = 1.0 + (r + r2 * (low + (middle + high * r4) * r4))
    return from_bits(to_bits(series) + (to_bits(rounded) << uint64(52)))
