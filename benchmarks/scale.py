"""Time and memory of whole runs on two cores: each kind of step as it grows, and very many replications."""

import pickle
import sys
import tempfile
import time
import tomllib
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

import dstoch
from benchmarks.timing import cpu_of_commands
from tests.helpers import ARRIVALS, GATE, PAPER, ROOT, likelihood_keys, simulate_keys

RUN = "import dstoch, pickle, sys; dstoch.run(pickle.load(open(sys.argv[1], 'rb')), sys.argv[2], quiet=True, {})"
IN_ONE_PROCESS = RUN.format("workers=2")
WITH_WORKER_PROCESSES = "from dstoch.engine.cluster import local_cluster\n"
WITH_WORKER_PROCESSES += "with local_cluster(2, processes=True) as client: " + RUN.format("client=client")

UNIT = {"life": {"dist": "weibull", "scale": 1000, "shape": 2}, "repair": {"dist": "lognormal", "mu": 2, "sigma": 0.5}}
TESTER = tomllib.loads((ROOT / "pipelines/tester.toml").read_text(encoding="utf-8"))["steps"]["machines"]
NET, RATES = {key: TESTER[key] for key in ("places", "transitions")}, {"p0": 0.1, "p1": 0.046}
SECONDS_AN_EVENT = 1 / (1 / 150 + 1 / 120)


def calibrate(readings):
    times = np.arange(readings) % 5 + 1
    data = {"time": times, "n": np.random.default_rng(1).poisson(4 * times)}
    return {"kind": "calibrate", "model": ARRIVALS, "data": data, "start": {"lam": 1}}


def plant(components, **keys):
    works = " and ".join(f"(a{i} or b{i})" for i in range(components // 2))
    system = {"structure": {"works": works}, "components": {"default": UNIT}, "horizon": 10_000, "intervals": 20}
    return {"kind": "availability", **system, **keys}


def gamma_cdf(points):
    return {"kind": "gamma-cdf", "shape": "t", "rate": "(t + 1)**2", "time": 2, "x": np.linspace(0.01, 10, points)}


def gamma_fit(readings):
    times = np.tile(np.arange(1.0, 11), (readings // 10, 1))
    values = np.random.default_rng(1).gamma(3 * np.diff(times**1.3, prepend=0), 0.5).cumsum(axis=1)
    data = {"unit": np.arange(readings) // 10, "time": times.ravel(), "value": values.ravel()}
    return {"kind": "gamma-fit", "data": data, "shape": "c * t**q", "rate": "b"}


def hidden_trace(events):
    return {"kind": "hidden-trace", **NET, "horizon": events * SECONDS_AN_EVENT, "parameters": RATES}


def hidden_fit(events):
    log = dstoch.hidden_trace(**NET, horizon=events * SECONDS_AN_EVENT, parameters=RATES)
    data = {name: log[name].values for name in ("time", "symbol")}
    return {"kind": "hidden-fit", **NET, "data": data, "start": TESTER["start"]}


def life_fit(units):
    rng = np.random.default_rng(1)
    life, end = 100 * rng.weibull(2, units), rng.uniform(0, 300, units)
    return {"kind": "life-fit", "data": {"time": np.minimum(life, end), "censored": life > end}}


USUAL = {
    "simulate, replications": (10_000, lambda count: simulate_keys(replications=count)),
    "likelihood, replications": (10_000, lambda count: likelihood_keys(replications=count)),
    "calibrate, readings": (5, calibrate),
    "availability, replications": (10_000, lambda count: plant(10, replications=count)),
    "availability, components": (10, lambda count: plant(count, replications=10_000)),
    "exact availability, components": (10, lambda count: plant(count, method="exact")),
    "gamma-cdf, points": (100, gamma_cdf),
    "gamma-fit, readings": (100, gamma_fit),
    "hidden-trace, events": (750, hidden_trace),
    "hidden-fit, events": (750, hidden_fit),
    "life-fit by auto, units": (100, life_fit),
}


def measure(step, script=IN_ONE_PROCESS):
    """Return the CPU seconds of a fresh run, and the peak megabytes of its driver and of its largest child."""
    with tempfile.TemporaryDirectory() as folder:
        (pipeline := Path(folder) / "pipeline").write_bytes(pickle.dumps({"steps": {"step": step}}))
        started, driver, worker = cpu_of_commands(), 0, 0
        process = psutil.Popen([sys.executable, "-W", "ignore", "-c", script, pipeline, Path(folder) / "store"])
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                driver = max(driver, process.memory_info().rss)
                worker = max([worker, *(child.memory_info().rss for child in process.children())])
            time.sleep(0.05)
        assert process.returncode == 0
        return cpu_of_commands() - started, driver / 1e6, worker / 1e6


def main():
    print("CPU seconds and megabytes at 1, 10 and 100 times the usual size")
    for label, (size, step) in USUAL.items():
        measure(step(size))  # compiles
        runs = [measure(step(size * factor)) for factor in (1, 10, 100)]
        print(f"  {f'{label}: {size:,}':<40}" + "".join(f"{s:8.1f} s{mb:7.0f} MB" for s, mb, _ in runs), flush=True)
    print("A 30 x 30 gate, with two worker processes: CPU seconds, and the megabytes of the driver and of a worker")
    for keep, counts in ((False, (10**6, 10**8)), (True, (10**5, 10**7))):
        for count in counts:
            step = simulate_keys(model=GATE | {"lattice": [30, 30]}, parameters=PAPER, replications=count, keep=keep)
            figures = "{:8.1f} s{:7.0f} MB{:7.0f} MB".format(*measure(step, WITH_WORKER_PROCESSES))
            print(f"  {f'{count:,} replications, keep = {keep}':<40}{figures}", flush=True)
