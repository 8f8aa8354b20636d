"""Choose the bandwidth of a Gaussian kernel density estimate from a sample's histogram.

The constants are those of R's `bw.nrd0`, `KernSmooth::dpik` and `bw.SJ`, so that results can be compared with them.
Every rule takes `step`, the distance between possible values of a count. On ties the plug-in rules shrink to nothing,
so neither a bandwidth nor a pilot goes below one step.
"""

import math
from typing import Literal

import numpy as np
from numpy.polynomial.hermite_e import hermeval

from dstoch.core.histogram import Histogram

BandwidthRule = Literal["sheather-jones", "plug-in", "silverman"]
Bandwidth = BandwidthRule | float

_KERNEL_ROUGHNESS = 1 / (2 * math.sqrt(math.pi))
_POINTS_PER_BANDWIDTH = 400  # grid points in a normal-reference bandwidth
_MAX_GRID_POINTS = 2**19
_REACH = 12  # in pilot bandwidths; pairs further apart add nothing


def select_bandwidth(rule: BandwidthRule, sample: Histogram, step: float = 0.0) -> float:
    """Return a rule's bandwidth. A sample with no spread gets `step`."""
    if len(sample.count) < 2:
        return step
    if rule == "silverman":  # Silverman's rule of thumb
        return max(0.9 * _scale(sample, 1.34) * math.pow(sample.size, -1 / 5), step)
    return max(_plug_in(sample, step) if rule == "plug-in" else _sheather_jones(sample, step), step)


def _plug_in(sample: Histogram, step: float) -> float:
    """The two-stage direct plug-in rule (Wand and Jones, 1995, section 3.6.1)."""
    n, scale = sample.size, _scale(sample, 1.349)
    psi = _Functionals(sample, scale, step, pairs=n * n)
    psi6 = psi(6, math.pow(2 * math.sqrt(2) ** 9 / (7 * n), 1 / 9))
    psi4 = psi(4, math.pow(-3 * math.sqrt(2 / math.pi) / (psi6 * n), 1 / 7))
    return scale * math.pow(_KERNEL_ROUGHNESS / (psi4 * n), 1 / 5)


def _sheather_jones(sample: Histogram, step: float) -> float:
    """The solve-the-equation rule (Sheather and Jones, 1991)."""
    n, scale = sample.size, _scale(sample, 1.349)
    psi = _Functionals(sample, scale, step, pairs=n * (n - 1))
    pilot_factor = 1.357 * math.pow(-psi(4, 1.24 * n ** (-1 / 7)) / psi(6, 1.23 * n ** (-1 / 9)), 1 / 7)

    def too_wide(h: float) -> bool:
        return h > math.pow(_KERNEL_ROUGHNESS / (n * psi(4, pilot_factor * h ** (5 / 7))), 1 / 5)

    # The equation can have several roots. Come down from the oversmoothed bandwidth to the largest, then bisect.
    # Both walks end: the rule's own bandwidth grows only as h^(5/7), and the floor on the pilot keeps it away from 0.
    high = 1.144 * math.pow(n, -1 / 5)
    while not too_wide(high):
        high *= 1.5
    while too_wide(low := high / 1.5):
        high = low
    while high - low > 1e-7 * high:
        middle = (low + high) / 2
        low, high = (low, middle) if too_wide(middle) else (middle, high)
    return scale * (low + high) / 2


def _scale(sample: Histogram, normal_iqr: float) -> float:
    """Return the lesser of the standard deviation and the interquartile range over `normal_iqr`, unless that is 0."""
    lower, upper = sample.quantile([0.25, 0.75])
    return min(sample.sd(), float(upper - lower) / normal_iqr or math.inf)


class _Functionals:
    """Estimates of psi_r, the integral of the density times its r-th derivative, in units of `scale`.

    Each is a sum over pairs of values, so the pairs are counted once by their distance on a fine grid.
    """

    def __init__(self, sample: Histogram, scale: float, step: float, pairs: int) -> None:
        # Shortening gaps that no pilot spans changes no sum, and keeps an outlier from coarsening the grid.
        longest = 2 * _REACH * (step * math.ceil(scale / step) if step else scale)
        gaps = np.minimum(np.diff(sample.centre), longest) / scale
        position = np.concatenate([[0], np.cumsum(gaps)])
        spacing = max(sample.size ** (-1 / 5) / _POINTS_PER_BANDWIDTH, step / scale, position[-1] / _MAX_GRID_POINTS)
        fraction, whole = np.modf(position / spacing)
        cell, cells = whole.astype(int), int(whole[-1]) + 2
        grid = np.bincount(cell, sample.count * (1 - fraction), cells)
        grid += np.bincount(cell + 1, sample.count * fraction, cells)
        spectrum = np.fft.rfft(grid, 1 << (2 * cells).bit_length())
        self._share = np.fft.irfft(spectrum.real**2 + spectrum.imag**2)[:cells] / pairs
        self._share[1:] *= 2
        self._spacing = float(spacing)

    def __call__(self, order: int, pilot: float) -> float:
        """Estimate psi_r for r = `order`, with a pilot bandwidth."""
        pilot = max(pilot, self._spacing)
        share = self._share[: int(_REACH * pilot / self._spacing) + 1]
        u = np.arange(len(share)) * (self._spacing / pilot)
        derivative = hermeval(u, [0] * order + [1]) * np.exp(-u * u / 2) / math.sqrt(2 * math.pi)
        return float((share * derivative).sum()) / pilot ** (order + 1)
