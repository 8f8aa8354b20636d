"""Long checks of the availability step: python -m verification.availability"""

import tomllib
import warnings

import numpy as np

import dstoch
from tests.helpers import ROOT
from tests.methods.renewal.markov import erlang_chain

TABLE_1 = {1000: 0.0148, 2000: 0.0121, 4000: 0.0076, 6000: 0.0062, 8000: 0.0054}
PLANT = {
    "structure": {"fault_tree": ROOT / "pipelines/plant-tree.xml"},
    "components": ROOT / "pipelines/plant-components.csv",
    "horizon": 87_600,
    "intervals": 100,
}


def bridge():
    print("The bridge: spread of the pointwise availability about 0.5")
    keys = tomllib.loads((ROOT / "pipelines/bridge.toml").read_text())["steps"]["bridge"]
    for paths, in_the_paper in TABLE_1.items():
        result = dstoch.availability(keys["structure"], keys["components"], 1000, replications=paths, seed=1)
        spread = np.sqrt(((result["availability"].values[2:] - 0.5) ** 2).mean())
        print(f"  {paths} paths: {spread:.4f}; the paper {in_the_paper}; in theory {0.5 / paths**0.5:.4f}")


def renewal_equations(cases=100):
    print(f"The exact method on {cases} random Erlang units, against the Markov chain of their phases")
    rng, errors, covered = np.random.default_rng(1), [], []
    for _ in range(cases):
        shapes, means = rng.integers(1, 9, 2), (1, 10 ** rng.uniform(-6, 1))
        laws = [{"dist": "gamma", "shape": int(k), "scale": mean / k} for mean, k in zip(means, shapes, strict=True)]
        unit = dict(zip(("life", "repair"), laws, strict=True))
        result = dstoch.availability("a", {"a": unit}, 10 ** rng.uniform(0, 2.5), intervals=5, method="exact")
        truth = erlang_chain(*means, shapes, result["time"].values)[0][1:]
        gap = np.abs(result["unavailability"].values[1:] - truth)
        errors.append((gap / truth).max())
        covered.append(gap <= result["unavailability_error"].values[1:] + 1e-7 * truth)  # the chain's own rounding
    print(f"  relative error: median {np.median(errors):.1e}, greatest {max(errors):.1e}; the aim is 1e-06")
    print(f"  within the estimated error: {np.mean(covered):.1%}")


def plant(seeds=12):
    print(f"The plant: how often the simulation's 95% intervals hold the exact value, over {seeds} seeds")
    solved = dstoch.availability(**PLANT, method="exact")
    runs = [dstoch.availability(**PLANT, replications=4000, seed=seed) for seed in range(seeds)]
    for name in ("unavailability_interval", "birnbaum_mean", "improvement_potential", "barlow_proschan", "natvig"):
        covered = [abs(run[name] - solved[name]) < 1.96 * run[f"{name}_se"] for run in runs]
        print(f"  {name}: {np.mean(covered):.1%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dstoch.DstochWarning)
    bridge()
    renewal_equations()
    plant()
