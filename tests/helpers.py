"""Pipelines, comparisons and references that several test modules use."""

import itertools
import time
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.integrate import solve_ivp

ROOT = Path(__file__).parents[1]
DEMO = ROOT / "pipelines" / "haringvliet.toml"

GATE = {"type": "corrosion", "lattice": [100, 100]}
PAPER = {"nu": 2.01e-4, "q": 1.02, "delta": 0.0788}
READINGS = {"time": [6, 8, 10, 12, 14], "corroded": [0.27, 0.41, 0.84, 0.75, 2.10]}
BLOCK = 8192  # replications of GATE

# A correct estimate strays this many standard errors about once in 150,000 comparisons.
SIGMAS = 4.5


def simulate_keys(**changes):
    return {"kind": "simulate", "model": GATE, "parameters": PAPER, "times": [6, 14], "replications": 20_000} | changes


def likelihood_keys(**changes):
    return {
        "kind": "likelihood",
        "model": GATE,
        "parameters": PAPER,
        "data": READINGS,
        "replications": 20_000,
    } | changes


def study(replications=20_000, **changes):
    """A pipeline with every kind of stored block."""
    gates = simulate_keys(replications=replications, surfaces=[3]) | changes
    return {"seed": 1, "steps": {"gates": gates, "readings": likelihood_keys(replications=replications)}}


def plain_xarray(store, step):
    return xr.open_zarr(store, group=step, consolidated=False, chunks=None).load()


def result_files(store):
    """Return the bytes of every file outside the engine's books."""
    files = (path for path in store.rglob("*") if path.is_file() and "_dstoch" not in path.parts)
    return {str(path.relative_to(store)): path.read_bytes() for path in files}


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.01)


def master_equation(rows, columns, neighbours, nu, q, delta, times):
    """Return P(k sites are corroded at each time), by integrating over all 2^sites states."""
    sites = list(itertools.product(range(rows), range(columns)))
    reach = 1 if neighbours == 4 else 2
    adjacent = np.array([[0 < (a - c) ** 2 + (b - d) ** 2 <= reach for c, d in sites] for a, b in sites])
    states = np.arange(2 ** len(sites))
    corroded = (states[:, None] >> np.arange(len(sites))) & 1
    exposure = corroded @ adjacent

    # In u = t^power neither rate is singular at 0.
    power = min(q, 1)

    def derivative(u, p):
        t = u ** (1 / power)
        flow = p[:, None] * (1 - corroded) * (q * nu * t ** (q - power) + delta * exposure * t ** (1 - power)) / power
        targets = states[:, None] | (1 << np.arange(len(sites)))
        return np.bincount(targets.ravel(), flow.ravel(), len(p)) - flow.sum(axis=1)

    ends = np.array(times, float) ** power
    p = solve_ivp(derivative, (0, ends[-1]), 1.0 * (states == 0), t_eval=ends, rtol=1e-10, atol=1e-13).y
    return np.array([np.bincount(corroded.sum(axis=1), column) for column in p.T]).clip(0, 1)


def assert_frequencies(observed, expected, n):
    """Compare relative frequencies with probabilities. The last term allows for a stray count in a rare cell."""
    tolerance = SIGMAS * np.sqrt(np.clip(expected * (1 - expected), 0, None) / n) + 2 / n
    np.testing.assert_array_less(np.abs(observed - expected), tolerance)


def events(state, **kinds):
    """Declare an event system; each kind of event is (rate, change)."""
    declared = {name: {"rate": rate, "change": change} for name, (rate, change) in kinds.items()}
    return {"type": "events", "state": state, "events": declared}


ARRIVALS = events({"n": 0}, arrive=("lam", {"n": 1}))


def assert_estimate(result, name, expected):
    np.testing.assert_array_less(abs(result[name].values - expected), SIGMAS * result[f"{name}_se"].values + 1e-12)
