"""A slow, readable reference for the kernel of event systems: Algorithm 1 of Nicolai and Koning (2006)."""

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq

from dstoch.core.arrays import Floats
from dstoch.methods.pointprocess.events import EventSystem


def path(system: EventSystem, times: Floats, rng: np.random.Generator) -> Floats:
    """Return the state by variable and ascending time."""
    state, t0 = dict(system.state), system.since
    out = np.tile(np.array(list(state.values()), float)[:, None], len(times))

    def rates(t: float) -> Floats:
        return np.array([event.rate.evaluate(state | {"t": t}) for event in system.events])

    def shortfall(t: float, t0: float, e: float) -> float:
        """Return the exponential variate `e`, less the total rate integrated from t0 to t."""
        return e - float(quad(lambda s: rates(s).sum(), t0, t, epsabs=1e-5, epsrel=1e-5)[0]) if t > t0 else e

    while shortfall(times[-1], t0, e := rng.exponential()) <= 0:  # step 1
        t1 = brentq(shortfall, t0, times[-1], args=(t0, e), rtol=1e-5)  # step 2
        intensity = rates(t1)
        event = system.events[int(np.argmax(rng.random() * intensity.sum() < np.cumsum(intensity)))]  # step 3
        state |= {name: state[name] + amount.evaluate(state | {"t": t1}) for name, amount in event.change.items()}
        out[:, times >= t1] = np.array(list(state.values()))[:, None]
        t0 = t1  # step 4
    return out
