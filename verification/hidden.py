"""How often hidden-fit's intervals hold the truth, and section 6.1 of Buchholz, Krull and Horton (2011)."""

import warnings

import numpy as np

import dstoch

RUNNING, RATES, START = {"running": 1}, {"p0": 0.1, "p1": 0.046}, {"p0": 0.07, "p1": 0.07}


def transition(source, target, delay, chance):
    return {"from": source, "to": target, "delay": delay, "emit": {"defective": chance, "ok": f"1 - ({chance})"}}


def machines(second="p1", mean=150, sd=25):
    return {
        "machine0": transition("running", "running", {"dist": "normal", "mean": mean, "sd": sd}, "p0"),
        "machine1": transition("running", "running", {"dist": "normal", "mean": 120, "sd": 20}, second),
    }


BREAKDOWNS = {
    "make": transition("up", "up", {"dist": "gamma", "shape": 25, "scale": 4}, "a") | {"memory": "age"},
    "fail": transition("up", "down", {"dist": "weibull", "shape": 3, "scale": 500}, "b"),
    "mend": transition("down", "up", {"dist": "lognormal", "mu": 5, "sigma": 0.2}, "c"),
}


def coverage(title, places, net, truth, start, logs, seed, resolution=0.0):
    traces = dstoch.hidden_trace(
        places, net, horizon=50_000, parameters=truth, replications=logs, resolution=resolution, seed=seed
    )
    fits = dstoch.hidden_fit(places, net, traces, start=start, pooled=False, starts=1, histograms=False)
    covered = ((fits.lower <= fits.truth) & (fits.truth <= fits.upper)).mean("unit").to_series()
    shares = ", ".join(f"{name} {share:.1%}" for name, share in covered.items())
    print(f"{title}, {logs} logs: {shares} (nominal 95% ± {np.sqrt(0.95 * 0.05 / logs):.1%})", flush=True)


def ten_traces():
    """As in the paper, the polynomial's second rate is whatever accounts for the rest of the defects."""
    print("Ten traces: true p0, iterative, polynomial, iterations (the paper: almost identical, about 20 iterations)")
    for seed, (p0, p1) in enumerate(np.random.default_rng(0).uniform(0.02, 0.2, (10, 2))):
        log = dstoch.hidden_trace(RUNNING, machines(), horizon=50_000, parameters={"p0": p0, "p1": p1}, seed=seed)
        share = float((log.symbol == "defective").mean())
        free = dstoch.hidden_fit(RUNNING, machines(), log, start={"p0": share, "p1": share}, starts=1)
        tied = dstoch.hidden_fit(RUNNING, machines(f"1.8 * {share} - 0.8 * p0"), log, start={"p0": share})
        print(f"  {p0:.4f}  {free.estimate.values[0]:.4f}  {tied.estimate.item():.4f}  {free.sizes['iteration'] - 1}")


def main():
    warnings.simplefilter("ignore", dstoch.DstochWarning)
    ten_traces()
    coverage("Tester", RUNNING, machines(), RATES, START, 400, seed=1)
    coverage("Tester, rounded to 20 s", RUNNING, machines(), RATES, START, 200, seed=2, resolution=20)
    truth = {"a": 0.05, "b": 0.5, "c": 0.25}
    coverage("Breakdowns", {"up": 1, "down": 0}, BREAKDOWNS, truth, dict.fromkeys(truth, 0.2), 150, seed=3)
    truth, start = RATES | {"mean": 150, "sd": 25}, START | {"mean": 140, "sd": 35}
    coverage("Tester with an unknown delay", RUNNING, machines(mean="mean", sd="sd"), truth, start, 60, seed=4)


if __name__ == "__main__":
    main()
