"""The paper's bridge on one core, beside RePyability's numba engine."""

import tracemalloc

import surpyval
from repyability import RepairableRBD

import dstoch
from benchmarks.timing import in_turns, one_core, report

PATHS, HORIZON, INTERVALS = 8000, 1000.0, 100
BRIDGE = {
    "source": "s",
    "terminal": "t",
    "edges": {"c1": ["s", "a"], "c2": ["s", "b"], "c3": ["a", "b"], "c4": ["a", "t"], "c5": ["b", "t"]},
}
# The peer's diagram is directed, and has the components as its nodes.
PEER_BRIDGE = [("s", 1), ("s", 2), (1, 4), (2, 5), (1, 3), (2, 3), (3, 4), (3, 5), (4, "t"), (5, "t")]
# Life and repair, for dstoch and for the peer. All have a mean of 1.
LAWS = {
    "exponential": (
        [{"dist": "exponential", "mean": 1}] * 2,
        [surpyval.Exponential.from_params([1.0])] * 2,
    ),
    "Weibull and lognormal": (
        [{"dist": "weibull", "scale": 1.1284, "shape": 2}, {"dist": "lognormal", "mu": -0.125, "sigma": 0.5}],
        [surpyval.Weibull.from_params([1.1284, 2.0]), surpyval.LogNormal.from_params([-0.125, 0.5])],
    ),
}
TWO, ALL = ("birnbaum", "barlow-proschan"), ("birnbaum", "barlow-proschan", "natvig")


def ours(laws, importance, horizon=HORIZON, paths=PATHS):
    components = {"default": dict(zip(("life", "repair"), laws, strict=True))}
    return dstoch.availability(
        BRIDGE, components, horizon, replications=paths, intervals=INTERVALS, importance=importance
    )


def peers(laws):
    components = {i: dict(zip(("reliability", "repairability"), laws, strict=True)) for i in range(1, 6)}
    options = {"engine": "numba", "curve_points": INTERVALS, "control_variate": False, "conditional": False}
    return RepairableRBD(PEER_BRIDGE, components).availability(HORIZON, mc_samples=PATHS, seed=1, **options)


def compare(name, our_laws, peer_laws, target):
    results = {}

    def keeping(key, run, *arguments):
        def case():
            results[key] = run(*arguments)
            return 1

        return case

    cases = {"peer": (peers, peer_laws), "two": (ours, our_laws, TWO), "all": (ours, our_laws, ALL)}
    seconds = in_turns({key: keeping(key, *call) for key, call in cases.items()}, rounds=5)

    found, peer = results["two"].isel(time=-1), results["peer"]
    for variable, theirs in (
        ("system_failures", peer.system_failures),
        ("availability_mean", peer.system_uptime / HORIZON),
    ):
        assert abs(found[variable] - theirs / PATHS) < 4 * 2**0.5 * found[f"{variable}_se"], "the simulators disagree"

    report(f"{name}: RePyability", seconds["peer"], "s")
    report(f"{name}: dstoch", seconds["two"], "s")
    report(f"{name}: speed over RePyability", seconds["peer"] / seconds["two"], "times", f"{target} or more")
    report(f"{name}: the same with Natvig's measures", seconds["peer"] / seconds["all"], "times", "4 or more")


def peak_bytes(horizon):
    tracemalloc.start()
    ours(LAWS["exponential"][0], ALL, horizon, paths=8)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main():
    with one_core():
        for (name, laws), target in zip(LAWS.items(), (10, 6), strict=True):
            compare(name, *laws, target)
    report("peak memory with 1,000 times the events on a path", [peak_bytes(100_000) / peak_bytes(100)], "times")
