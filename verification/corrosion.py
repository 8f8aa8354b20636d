"""The paper's likelihood, and the standard errors of a simulation and a likelihood against their spread over seeds."""

import numpy as np

import dstoch
from tests.helpers import GATE, PAPER, READINGS

RUNS, QUANTILES = 2000, [0.05, 0.5, 0.95]


def likelihood_in_the_paper():
    found = dstoch.likelihood(GATE, PAPER, READINGS, replications=10**6)
    print(f"Table 2's likelihood: {float(found.likelihood):.3f} ± {float(found.likelihood_se):.3f}; the paper 4.25")


def run(seed):
    paths = dstoch.simulate(GATE, PAPER, READINGS["time"], replications=RUNS, seed=seed, quantiles=QUANTILES)
    return dict(paths) | dict(dstoch.likelihood(GATE, PAPER, READINGS, replications=RUNS, seed=seed))


def standard_errors(seeds=400):
    """The mean over the seeds stands for the truth, so this measures noise and not bias."""
    print(f"{seeds} seeds of {RUNS} runs: the standard error over the spread, and the share within 1.96 of them")
    results = [run(seed) for seed in range(seeds)]
    for name in ("corroded_mean", "corroded_sd", "corroded_quantile", "density", "loglik"):
        value, se = (np.array([result[name + end].values for result in results]) for end in ("", "_se"))
        ratio, gap = np.sqrt((se**2).mean(0)) / value.std(0, ddof=1), abs(value - value.mean(0))
        print(f"  {name}: {np.min(ratio):.2f} to {np.max(ratio):.2f}; {np.mean(gap <= 1.96 * se):.1%}")


if __name__ == "__main__":
    likelihood_in_the_paper()
    standard_errors()
