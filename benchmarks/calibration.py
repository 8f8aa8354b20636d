"""Declared events beside Gillespie simulators, a whole calibration, common random numbers, and SPSA beside FDSA."""

import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import gillespy2
import numpy as np
import rebop

import dstoch
from benchmarks.timing import in_turns, one_core, report

GATE = {"type": "corrosion", "lattice": [100, 100]}
READINGS = {"time": [6, 8, 10, 12, 14], "corroded": [0.27, 0.41, 0.84, 0.75, 2.10]}
BEST = {"nu": 1.05e-4, "q": 1.42, "delta": 0.071}
FIT = {"kind": "calibrate", "model": GATE, "data": READINGS, "start": {"nu": 1e-3, "q": 1, "delta": 0.03}}
HORIZON = 100
EPIDEMIC = {
    "infect": {"rate": "b * S * I", "change": {"S": -1, "I": 1}},
    "recover": {"rate": "0.1 * I", "change": {"I": -1}},
}


def epidemic(people, runs):
    """Return each simulator as a function that gives the susceptible people left, run by run."""
    b, state = 0.3 / people, {"S": people - people // 50, "I": people // 50}
    ours, rust = dstoch.Events(state=state, events=EPIDEMIC), rebop.Gillespie()
    rust.add_reaction(b, ["S", "I"], ["I", "I"])
    rust.add_reaction(0.1, ["I"], [])
    cpp = gillespy2.Model(name="epidemic")
    cpp.add_species([gillespy2.Species(name=name, initial_value=count) for name, count in state.items()])
    cpp.add_parameter([gillespy2.Parameter(name=name, expression=rate) for name, rate in (("b", b), ("g", 0.1))])
    cpp.add_reaction(gillespy2.Reaction(name="infect", reactants={"S": 1, "I": 1}, products={"I": 2}, rate="b"))
    cpp.add_reaction(gillespy2.Reaction(name="recover", reactants={"I": 1}, products={}, rate="g"))
    cpp.timespan(np.array([0.0, HORIZON]))
    solver = gillespy2.SSACSolver(model=cpp)
    return {
        "dstoch": lambda: dstoch.simulate(ours, {"b": b}, [HORIZON], replications=runs)["S"].values[:, 0],
        "rebop": lambda: [rust.run(state, HORIZON, 1, rng=seed)["S"].values[-1] for seed in range(runs)],
        "GillesPy2": lambda: [path["S"][-1] for path in solver.run(number_of_trajectories=runs, seed=1)],
    }


def events():
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"  # GillesPy2 calls scons
    for people, runs in ((500, 2000), (200_000, 30)):
        simulators = epidemic(people, runs)
        left = {name: np.array(simulate(), float) for name, simulate in simulators.items()}
        for values in left.values():
            assert abs(values.mean() - left["dstoch"].mean()) < 4.5 * values.std() * np.sqrt(2 / runs)
        with one_core():
            seconds = in_turns({name: lambda run=run: len(run()) for name, run in simulators.items()}, rounds=5)
        print(f"An epidemic among {people:,} people, on one core")
        for peer in ("rebop", "GillesPy2"):
            report(f"dstoch over {peer}", seconds[peer] / seconds["dstoch"], "times", "1")


def whole_calibration():
    def command():
        with tempfile.TemporaryDirectory() as folder:
            script = f"import dstoch; dstoch.run({ {'steps': {'fit': FIT}}!r}, {folder!r}, workers=2, quiet=True)"
            subprocess.run([sys.executable, "-W", "ignore", "-c", script], check=True)
        return 1

    print("The Haringvliet calibration on two cores")
    report("with start-up and intervals", in_turns({"fit": command}, rounds=3)["fit"], "s", "30")


def common_random_numbers(seeds=200):
    def loglik(factor, seed):
        parameters = BEST | {"delta": BEST["delta"] * factor}
        return float(dstoch.likelihood(GATE, parameters, READINGS, replications=2000, seed=seed)["loglik"])

    up, down = (np.array([loglik(factor, seed) for seed in range(seeds)]) for factor in (1.02, 0.98))
    print("The difference of two log likelihoods, 4% apart in delta")
    report("variance on separate random numbers, over common ones", (up.var() + down.var()) / np.var(up - down))


def spsa_and_fdsa(seeds=8):
    """An iteration costs FDSA three times as many runs, so SPSA gets three times as many iterations."""
    print(f"Equal cost: 120 iterations of SPSA, or 40 of FDSA, at 1,000 runs a side, over {seeds} seeds")
    for method, iterations in (("spsa", 120), ("fdsa", 40)):
        keys = {"method": method, "max_iterations": iterations, "tolerance": 1e-9, "starts": 1, "replications": 1000}
        scores = []
        for seed in range(seeds):
            estimate = dstoch.calibrate(GATE, READINGS, FIT["start"], seed=seed, **keys)["estimate"].to_series()
            fresh = dstoch.likelihood(GATE, estimate.to_dict(), READINGS, replications=200_000, seed=1000)
            scores.append(float(fresh["likelihood"]))
        report(f"{method.upper()}: likelihood of the estimate", scores)


def main():
    warnings.simplefilter("ignore", dstoch.DstochWarning)
    events()
    whole_calibration()
    common_random_numbers()
    spsa_and_fdsa()
