"""Algorithm 1 of Nicolai and Koning (2006), written literally: the readable twin of the fast corrosion kernel."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import convolve
from scipy.optimize import brentq

from dstoch.pointprocess.corrosion import INFECTED, INTACT, STARTED, CorrosionProcess

NEIGHBOURHOODS = {4: [[0, 1, 0], [1, 0, 1], [0, 1, 0]], 8: [[1, 1, 1], [1, 0, 1], [1, 1, 1]]}


def surface(
    process: CorrosionProcess, horizon: float, rng: np.random.Generator
) -> tuple[NDArray[np.float64], NDArray[np.int8]]:
    """Return each site's time of corrosion (inf if it is intact at the horizon) and its cause."""
    nu, q, delta = process.nu, process.q, process.delta
    corroded_at = np.full((process.rows, process.columns), np.inf)
    cause = np.full(corroded_at.shape, INTACT, np.int8)

    def shortfall(t: float, t0: float, at_risk: int, exposed: int, e: float) -> float:
        """Lambda*(t0) + E - Lambda*(t)."""
        return float(e - at_risk * nu * (t**q - t0**q) - exposed * delta * (t - t0))

    t0 = 0.0
    while (y := cause == INTACT).any():
        z = convolve((~y).astype(int), NEIGHBOURHOODS[process.neighbours], mode="constant")
        state = (t0, y.sum(), (z * y).sum(), rng.exponential())  # step 1
        if shortfall(horizon, *state) > 0:
            break
        t1 = brentq(shortfall, t0, horizon, args=state, xtol=1e-300, maxiter=2000)  # step 2
        initiation = q * nu * t1 ** (q - 1)
        intensity = (initiation + delta * z) * y
        p = intensity / intensity.sum()  # step 3.1
        site = np.unravel_index(np.argmax(rng.random() < np.cumsum(p)), p.shape)  # steps 3.2 to 3.4
        corroded_at[site] = t1
        cause[site] = STARTED if rng.random() * intensity[site] < initiation else INFECTED
        t0 = t1  # step 4
    return corroded_at, cause
