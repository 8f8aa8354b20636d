"""Nets for tests, and what enumerating every sequence of causes says of a short log."""

import itertools
from collections import Counter, defaultdict

import numpy as np
from scipy import stats

RUNNING = {"running": 1}


def normal(mean, sd):
    return {"dist": "normal", "mean": mean, "sd": sd}


def coin(chance):
    return {"defective": chance, "ok": f"1 - ({chance})"}


def machine(delay, emit, **others):
    return {"from": ["running"], "to": ["running"], "delay": delay, "emit": emit, **others}


def machines(*delays, chances=None):
    chances = chances or [f"p{i}" for i in range(len(delays))]
    return {f"machine{i}": machine(delay, coin(chances[i])) for i, delay in enumerate(delays)}


DELAYS = (normal(150, 25), normal(120, 20))
TESTER = machines(*DELAYS)
RATES = {"p0": 0.1, "p1": 0.046}
START = {"p0": 0.07, "p1": 0.07}


def columns(trace):
    return {name: trace[name].values for name in ("time", "symbol", "unit") if name in trace.variables}


def peer(delay):
    match delay:
        case {"dist": "normal", "mean": mean, "sd": sd}:
            return stats.truncnorm(-mean / sd, np.inf, mean, sd)
        case {"dist": "exponential", "rate": rate}:
            return stats.expon(scale=1 / rate)
        case {"dist": "weibull" | "weibull3", "shape": shape, "scale": scale}:
            return stats.weibull_min(shape, delay.get("shift", 0), scale)
        case {"dist": "lognormal", "mu": mu, "sigma": sigma}:
            return stats.lognorm(sigma, scale=np.exp(mu))
        case {"dist": "gamma", "shape": shape, "scale": scale}:
            return stats.gamma(shape, scale=scale)
        case {"dist": "loglogistic", "shape": shape, "scale": scale}:
            return stats.fisk(shape, scale=scale)
        case {"dist": "uniform", "low": low, "high": high}:
            return stats.uniform(low, high - low)
    return delay


def random_net(random, smooth=False):
    """Return places and transitions. With `smooth`, every delay has a density at 0."""

    def delay():
        a, b = random.uniform(0.6, 3, 2).tolist()
        laws = [
            normal(a, b),
            {"dist": "exponential", "rate": a},
            {"dist": "weibull", "shape": a, "scale": b},
            {"dist": "weibull3", "shape": a, "scale": b, "shift": 0.3},
            {"dist": "lognormal", "mu": a - 1, "sigma": b / 3},
            {"dist": "gamma", "shape": a, "scale": b / 2},
            {"dist": "loglogistic", "shape": a + 1, "scale": b},
            {"dist": "uniform", "low": a / 3, "high": a + b},
            stats.triang(0.3, a / 4, 2 * b),
        ]
        return laws[random.integers(2 if smooth else len(laws))]

    def some_places(most):
        return random.choice(list("abc"), random.integers(most + 1)).tolist()

    def emit():
        symbols = random.choice(list("xyz"), random.integers(1, 4), replace=False).tolist()
        return dict(zip(symbols, random.dirichlet(np.ones(len(symbols))).tolist(), strict=True))

    transitions = {
        f"t{i}": {
            "from": some_places(2 if i else 0),  # the first is always enabled, so the net never stops
            "to": some_places(2),
            "unless": some_places(1) if i and random.random() < 0.3 else [],
            "delay": delay(),
            "emit": emit(),
            "memory": random.choice(["age", "enabling"]).item(),
        }
        for i in range(random.integers(2, 5))
    }
    markings = [
        dict(zip("abc", random.integers(3, size=3).tolist(), strict=True)) for _ in range(random.integers(1, 4))
    ]
    chances = random.dirichlet(np.ones(len(markings))).tolist()
    return [{"probability": p, "tokens": tokens} for p, tokens in zip(chances, markings, strict=True)], transitions


def histories(places, transitions, times, symbols):
    """Yield the causes, final marking and density of every history, with nothing merged and nothing pruned.

    A delay counts by its density if it ends in a firing, and otherwise by its chance of lasting as long as it did.
    """
    laws, known = {name: peer(t["delay"]) for name, t in transitions.items()}, {}

    def value(name, function, age):
        if (name, function, age) not in known:
            known[name, function, age] = float(getattr(laws[name], function)(age))
        return known[name, function, age]

    def enabled(tokens):
        return [
            name
            for name, t in transitions.items()
            if all(tokens[p] >= n for p, n in Counter(t["from"]).items()) and not any(tokens[p] for p in t["unless"])
        ]

    def extend(causes, tokens, ages, density):
        if (event := len(causes)) == len(times):
            yield causes, tokens, density * np.prod([value(name, "sf", age) for name, age in ages.items()])
            return
        gap = times[event] - (times[event - 1] if event else 0)
        ages = ages | {name: ages.get(name, 0) + gap for name in enabled(tokens)}
        for fired in enabled(tokens):
            t = transitions[fired]
            after = {p: n - t["from"].count(p) + t["to"].count(p) for p, n in tokens.items()}
            factor, kept = value(fired, "pdf", ages[fired]) * t["emit"].get(symbols[event], 0), {}
            for name in ages.keys() - {fired}:
                if name in enabled(after) or transitions[name]["memory"] == "age":
                    kept[name] = ages[name]
                else:
                    factor *= value(name, "sf", ages[name])
            if factor:
                yield from extend((*causes, fired), after, kept, density * factor)

    for marking in places:
        yield from extend((), marking["tokens"], {}, marking["probability"])


def enumerated(places, transitions, times, symbols):
    """Average over every order of the rows that keeps the times ascending."""
    ties = [list(group) for _, group in itertools.groupby(range(len(times)), key=times.__getitem__)]
    orders = [sum(choice, ()) for choice in itertools.product(*map(itertools.permutations, ties))]
    names, source, total = list(transitions), np.zeros((len(times), len(transitions))), 0.0
    finals, counts, best = defaultdict(float), defaultdict(float), defaultdict(float)
    for order in orders:
        for causes, tokens, density in histories(places, transitions, times, [symbols[row] for row in order]):
            total, best[causes] = total + density, max(best[causes], density)
            source[list(order), [names.index(cause) for cause in causes]] += density
            finals[tuple(tokens.values())] += density
            tally = Counter(zip(causes, (symbols[row] for row in order), strict=True))
            for cell in itertools.product(names, set(symbols)):
                counts[*cell, tally[cell]] += density
    return {
        "loglik": np.log(total / len(orders)),
        "source": source / total,
        "finals": {marking: density / total for marking, density in finals.items()},
        "counts": {cell: density / total for cell, density in counts.items()},
        "histories": {causes: density / total for causes, density in best.items()},
    }
