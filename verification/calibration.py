"""The Haringvliet calibration from rough starts, and the coverage of a calibration's intervals."""

import warnings

import numpy as np

import dstoch
from tests.helpers import ARRIVALS, GATE, PAPER, READINGS

BEST = {"nu": 1.05e-4, "delta": 0.071}


def beside_the_paper():
    result = dstoch.calibrate(GATE, READINGS, {"nu": 1e-3, "q": 1, "delta": 0.03}, seed=1)
    print(result[["estimate", "estimate_se", "lower", "upper"]].to_dataframe())
    for name, estimate in (("The paper", PAPER), ("dstoch", result["estimate"].to_series().to_dict())):
        fresh = dstoch.likelihood(GATE, estimate, READINGS, replications=10**6, seed=1000)
        print(f"{name}: {float(fresh.likelihood):.2f} ± {float(fresh.likelihood_se):.2f} on a million fresh runs")


def rough_starts(seeds=20):
    print("Haringvliet from starts up to ten times off in nu and delta; the paper's estimate scores 4.5")
    scores = []
    for seed in range(seeds):
        off = 10 ** np.random.default_rng(seed).uniform(-1, 1, 2)
        start = {"nu": BEST["nu"] * off[0], "q": 1, "delta": BEST["delta"] * off[1]}
        estimate = dstoch.calibrate(GATE, READINGS, start, seed=seed)["estimate"].to_series().to_dict()
        scores.append(float(dstoch.likelihood(GATE, estimate, READINGS, replications=10**6, seed=1000)["likelihood"]))
    reached = sum(score >= 5.2 for score in scores)
    print(f"  {reached} of {seeds} reach 5.2 on a million fresh runs: {min(scores):.2f} to {max(scores):.2f}")


def coverage(samples=100):
    times, covered = np.array([1, 2, 2, 3, 4, 4]), 0
    for seed in range(samples):
        data = {"time": times, "n": np.random.default_rng(seed).poisson(1.4 * times)}
        result = dstoch.calibrate(ARRIVALS, data, {"lam": 1}, seed=seed, starts=1, replications=1000)
        covered += bool(result["lower"] <= 1.4 <= result["upper"])
    print(f"A Poisson rate from six counts: {covered} of {samples} intervals at 95% cover it")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dstoch.DstochWarning)
    beside_the_paper()
    rough_starts()
    coverage()
