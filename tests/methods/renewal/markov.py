"""Exact curves for independent components with exponential phases, from their Markov chain and from quadrature."""

import itertools

import numpy as np
from scipy.integrate import cumulative_simpson
from scipy.linalg import expm

FINE = 20  # points in each interval


def exact_curves(works, failure_rates, repair_rates, horizon, intervals):
    """Return the values that the result's variables estimate. `works` takes a tuple of the components' states."""
    t = np.linspace(0, horizon, FINE * intervals + 1)
    lam, mu = np.array(failure_rates, float)[:, None], np.array(repair_rates, float)[:, None]
    n, up = len(lam), (mu + lam * np.exp(-(lam + mu) * t)) / (lam + mu)
    states = list(itertools.product([True, False], repeat=n))
    chance = {state: np.where(np.array(state)[:, None], up, 1 - up).prod(axis=0) for state in states}

    def flipped(state, i):
        return (*state[:i], not state[i], *state[i + 1 :])

    def running(curve):
        return cumulative_simpson(curve, x=t, initial=0)

    def between(curve):
        return np.diff(running(curve)[..., ::FINE]) * intervals / horizon

    available = sum(chance[state] for state in states if works(state))
    critical = np.array([sum(chance[s] * (works(s) != works(flipped(s, i))) for s in states) for i in range(n)])
    failures, caused = running(lam * up), running(lam * up * critical)
    standard, dual = (running(rate * p * np.exp(rate * t)) * np.exp(-rate * t) for rate, p in ((lam, up), (mu, 1 - up)))
    weight = np.array([standard, dual, standard + dual])
    zeta = running(weight * critical)

    working = [state for state in states if works(state)]
    generator = np.zeros((len(working), len(working)))
    for (row, state), i in itertools.product(enumerate(working), range(n)):
        rate = (lam if state[i] else mu)[i, 0]
        generator[row, row] -= rate
        if flipped(state, i) in working:
            generator[row, working.index(flipped(state, i))] += rate

    uptime, outages = running(available)[-1], caused[:, -1].sum()
    pointwise = {"availability": available, "birnbaum": critical, "failures": failures, "weight": weight}
    pointwise |= {"system_failures": caused.sum(axis=0), "zeta": zeta, "zeta_interval": zeta}
    pointwise |= dict.fromkeys(("caused", "caused_integral", "caused_integral_interval"), caused)
    averaged = {
        f"{name}_interval": between(pointwise[name]) for name in ("availability", "birnbaum", "failures", "weight")
    }
    return (
        {name: curve[..., ::FINE] for name, curve in pointwise.items()}
        | averaged
        | {
            "reliability": np.array([expm(generator * time)[0].sum() for time in t[::FINE]]),
            "availability_mean": uptime / horizon,
            "downtime_mean": horizon - uptime,
            "mean_up_time": uptime / outages,
            "mean_down_time": (horizon - uptime) / (outages - 1 + available[-1]),
            "improvement_potential": running(critical * (1 - up))[:, -1],
            "birnbaum_mean": running(critical)[:, -1] / horizon,
            "barlow_proschan": caused[:, -1] / outages,
            "natvig": zeta[..., -1] / zeta[..., -1].sum(axis=-1, keepdims=True),
        }
    )


def erlang_chain(life, repair, shapes, times):
    """Return the chance of being down, and the expected failures, from the chain of the Erlang phases."""
    rates = np.repeat(np.array(shapes) / [life, repair], shapes)
    n, up = len(rates), shapes[0]
    generator = np.zeros((n + 1, n + 1))
    generator[:n, :n] = np.roll(np.diag(rates), 1, axis=1) - np.diag(rates)
    generator[up - 1, n] = rates[up - 1]  # counts the failures
    rows = np.array([expm(generator * time)[0] for time in times])
    return rows[:, up:n].sum(axis=1), rows[:, n]
