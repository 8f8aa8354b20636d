"""A slow, readable reference for the likelihood of a hidden net.

This is Algorithm 1 of Buchholz, Krull and Horton (2011) in plain Python. It takes tied events in the order given.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.methods.hidden.net import Net

State = tuple[tuple[int, ...], tuple[float, ...]]  # a marking, and each transition's age


def loglik(net: Net, point: Floats, times: Sequence[float], symbols: Sequence[int], prune: float = 0.0) -> float:
    """Return the log likelihood of one log, dropping proxels whose share of the probability is at most `prune`."""
    delays, probabilities, values = net.distributions(point), net.probabilities(point).tolist(), net.named(point)
    proxels: dict[State, float] = defaultdict(float)
    for marking, probability in net.initial:
        proxels[marking, (0.0,) * len(delays)] += probability.evaluate(values)
    total, before = 0.0, 0.0
    for time, symbol in zip(times, symbols, strict=True):
        successors: dict[State, float] = defaultdict(float)
        for (marking, ages), mass in proxels.items():
            enabled = net.enabled(marking)
            later = [age + (time - before) if i in enabled else age for i, age in enumerate(ages)]
            with np.errstate(all="ignore"):
                past = sum(float(delays[i].cumulative_hazard(np.array(ages[i]))) for i in enabled)
                hazards = {i: float(delays[i].cumulative_hazard(np.array(later[i]))) for i in enabled}
            for fired in enabled:
                others = sum(hazard for i, hazard in hazards.items() if i != fired)
                density = math.exp(float(delays[fired].log_density(np.array(later[fired]))) + past - others)
                successors[_successor(net, marking, later, fired)] += mass * density * probabilities[fired][symbol]
        scale = sum(successors.values())
        proxels = {state: mass / scale for state, mass in successors.items() if mass > prune * scale}
        if not proxels:
            return -math.inf
        total, before = total + math.log(scale), time
    return total


def _successor(net: Net, marking: tuple[int, ...], ages: Sequence[float], fired: int) -> State:
    """Return the marking and the ages after a transition has fired."""
    arcs = zip(marking, net.transitions[fired].takes, net.transitions[fired].gives, strict=True)
    after = tuple(tokens - taken + given for tokens, taken, given in arcs)
    enabled = net.enabled(after)
    kept = [i != fired and not t.memoryless and (t.keeps_age or i in enabled) for i, t in enumerate(net.transitions)]
    return after, tuple(age if keep else 0.0 for age, keep in zip(ages, kept, strict=True))
