"""A slow, readable reference for the corrosion kernel: Algorithm 1 of Nicolai and Koning (2006), step by step."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import convolve
from scipy.optimize import brentq

from dstoch.methods.pointprocess.corrosion import INFECTED, INTACT, STARTED, CorrosionProcess

NEIGHBOURHOODS = {4: [[0, 1, 0], [1, 0, 1], [0, 1, 0]], 8: [[1, 1, 1], [1, 0, 1], [1, 1, 1]]}


def surface(
    process: CorrosionProcess, horizon: float, rng: np.random.Generator
) -> tuple[NDArray[np.float64], NDArray[np.int8]]:
    """Return each site's time of corrosion (inf if it is intact at the horizon) and its cause."""
    q = process.q
    corroded_at = np.full((process.rows, process.columns), np.inf)
    cause = np.full(corroded_at.shape, INTACT, np.int8)
    changes = np.union1d(process.on_nu.changes, process.on_delta.changes)

    def rates(t: float) -> list[float | NDArray[np.float64]]:
        """Return nu and delta at each site, from t until the next change."""
        return [
            rate * f.levels[f.changes <= t][-1] * (1 if f.sites is None else f.sites)
            for rate, f in ((process.nu, process.on_nu), (process.delta, process.on_delta))
        ]

    def shortfall(t: float, t0: float, at_risk: float, exposed: float, e: float) -> float:
        """Return the exponential variate `e`, less the total intensity integrated from t0 to t."""
        return float(e - at_risk * (t**q - t0**q) - exposed * (t - t0))

    t0 = 0.0
    while (y := cause == INTACT).any() and t0 < horizon:
        z = convolve((~y).astype(int), NEIGHBOURHOODS[process.neighbours], mode="constant")
        (nu, delta), end = rates(t0), min([horizon, *changes[changes > t0]])
        state = (t0, (nu * y).sum(), (delta * z * y).sum(), rng.exponential())  # step 1
        if shortfall(end, *state) > 0:
            t0 = end  # E has no memory, so a new one serves
            continue
        t1 = brentq(shortfall, t0, end, args=state, xtol=1e-300, maxiter=2000)  # step 2
        initiation = q * nu * t1 ** (q - 1) * y
        intensity = (initiation + delta * z) * y
        p = intensity / intensity.sum()  # step 3.1
        site = np.unravel_index(np.argmax(rng.random() < np.cumsum(p)), p.shape)  # steps 3.2 to 3.4
        corroded_at[site] = t1
        cause[site] = STARTED if rng.random() * intensity[site] < initiation[site] else INFECTED
        t0 = t1  # step 4
    return corroded_at, cause
