"""Trigonometry in plain arithmetic, which vectorises as the functions of core/vectormath.py do."""

import math

import numpy as np

from dstoch.core.jit import inline

_SINE: tuple[float, ...] = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(11)))
_ARCTANGENT: tuple[float, ...] = tuple((-1) ** k / (2 * k + 1) for k in reversed(range(15)))


@inline
def sine(x: float) -> float:
    """Return sin x for |x| <= pi / 2."""
    c, z = _SINE, x * x
    high = ((((c[0] * z + c[1]) * z + c[2]) * z + c[3]) * z + c[4]) * z + c[5]
    return x * (((((high * z + c[6]) * z + c[7]) * z + c[8]) * z + c[9]) * z + c[10])


@inline
def cosine_and_sine(x: float) -> tuple[float, float]:
    """Return cos x and sin x for any x, by the double-angle formulas."""
    half = (x - 2 * math.pi * np.rint(x / (2 * math.pi))) / 2
    s, c = sine(half), sine(math.pi / 2 - abs(half))
    return 1 - 2 * s * s, 2 * s * c


@inline
def argument(x: float, y: float) -> float:
    """Return the angle of x + iy, which must be at most 3 pi / 4 in size.

    Adding the modulus to x halves the angle. After three halvings the series of the arctangent converges fast.
    """
    x += np.sqrt(x * x + y * y)
    x += np.sqrt(x * x + y * y)
    x += np.sqrt(x * x + y * y)
    t: float = y / x
    c, z = _ARCTANGENT, t * t
    z2 = z * z
    even = ((((((c[0] * z2 + c[2]) * z2 + c[4]) * z2 + c[6]) * z2 + c[8]) * z2 + c[10]) * z2 + c[12]) * z2 + c[14]
    odd = (((((c[1] * z2 + c[3]) * z2 + c[5]) * z2 + c[7]) * z2 + c[9]) * z2 + c[11]) * z2 + c[13]
    return 8 * t * (even + z * odd)
