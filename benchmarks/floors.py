"""Each simulating kernel alone on one core, beside its floor: what its random variates cost."""

import numpy as np

import dstoch
from benchmarks.timing import in_turns, one_core, report
from dstoch.core.jit import kernel
from dstoch.core.streams import fill_exponentials, stream_key
from dstoch.pipeline.load import load
from tests.helpers import ARRIVALS, PAPER, READINGS, ROOT, events, simulate_keys

EXPONENTIAL = {"dist": "exponential", "mean": 1}
EPIDEMIC = events({"S": 490, "I": 10}, infect=("6e-4 * S * I", {"S": -1, "I": 1}), recover=("0.1 * I", {"I": -1}))


@kernel
def draw(key, batches, out):
    for batch in range(batches):
        fill_exponentials(key, batch, 0, 0, out)
    return batches * len(out)


def block_of(step, variates, repeats):
    """Return a case that computes a step's first block, with no summary, and counts its variates."""
    blocks = load({"steps": {"step": step}}).steps["step"].job.blocks[0]
    return lambda: sum(variates(blocks.compute(blocks.items(0))) for _ in range(repeats))


def corrosion(arrays):
    """A corroded site draws four delays. A start costs as much: one draw, two logarithms and an exponential."""
    starts = 100**2 * PAPER["nu"] * READINGS["time"][-1] ** PAPER["q"]
    return 4 * (100 * arrays["corroded"][:, -1] + starts).sum()


def epidemic(arrays):
    return (2 * (490 - arrays["S"]) + 10 - arrays["I"]).sum()


def system(structure, components, importance):
    step = {"kind": "availability", "structure": structure, "horizon": 1000, "replications": 10**6}
    step |= {"components": {"default": {"life": EXPONENTIAL, "repair": EXPONENTIAL}}, "importance": importance}
    return block_of(step, lambda arrays: 1000 * components * len(arrays["downtime"]), 2)


def main():
    bridge = load(ROOT / "pipelines/bridge.toml").steps["bridge"].settings()["structure"]
    trains = {"works": " and ".join(f"(a{i} and b{i} or c{i} and d{i})" for i in range(25))}
    gamma, rng, out = dstoch.Gamma(shape="t", rate="(t + 1)**2"), np.random.default_rng(1), np.zeros(128)
    arrivals = simulate_keys(model=ARRIVALS, parameters={"lam": 50}, times=[10])
    cases = {
        "variate": lambda: draw(stream_key(1, "floor"), 200_000, out),
        "corrosion, the paper's gate": block_of(simulate_keys(times=READINGS["time"]), corrosion, 3),
        "declared events, one kind": block_of(arrivals, lambda arrays: arrays["n"].sum(), 2),
        "declared events, an epidemic": block_of(
            simulate_keys(model=EPIDEMIC, parameters={}, times=[100]), epidemic, 2
        ),
        "availability, the bridge": system(bridge, 5, ["birnbaum", "barlow-proschan"]),
        "availability, 100 components": system(trains, 100, []),
        "gamma variate": lambda: len(rng.standard_gamma(0.5, 10**6)),
        "gamma path": lambda: len(gamma.simulate({}, np.array([1.0]), 1, range(10**6))["level"]),
    }
    with one_core():
        seconds = in_turns(cases, rounds=5)
    variate, gamma_variate, gamma_path = (seconds.pop(name) for name in ("variate", "gamma variate", "gamma path"))
    report("an exponential variate, in batches of 128", 1e9 * variate, "ns")
    for label, each in seconds.items():
        report(f"{label}: over its variates", each / variate, "times")
    report("an exact gamma path, over one of NumPy's gamma variates", gamma_path / gamma_variate, "times")
