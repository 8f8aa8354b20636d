"""Whole commands: their start-up, what the engine adds, and what a second worker gains."""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
import psutil

import dstoch
from benchmarks.corrosion import PAPER, SIDE, TIMES
from benchmarks.timing import in_turns, report
from dstoch.methods.pointprocess import percolation
from tests.helpers import simulate_keys

DSTOCH = Path(sys.executable).with_name("dstoch")
DEMO = Path(__file__).parents[1] / "pipelines" / "haringvliet.toml"
LONG_S = 60


def command(*arguments):
    subprocess.run([DSTOCH, *arguments], check=True, capture_output=True)
    return 1


def fresh_run(store, *arguments):
    shutil.rmtree(store, ignore_errors=True)
    return command("run", DEMO, "--out", store, *arguments)


def over_its_kernel(run):
    """Return a run's time over the part of it that is spent in the kernel, which the machine's drift cannot change."""
    kernel, spent, started = percolation.count_corroded, [], time.perf_counter()

    def timed(*arguments):
        entered = time.perf_counter()
        result = kernel(*arguments)
        spent.append(time.perf_counter() - entered)
        return result

    with mock.patch.object(percolation, "count_corroded", timed):
        run()
    return (time.perf_counter() - started) / sum(spent)


def plain_function(replications):
    dstoch.simulate(dstoch.Corrosion(lattice=(SIDE, SIDE)), PAPER, TIMES, replications=replications, keep=False)
    return 1


def long_run(store, replications, workers):
    shutil.rmtree(store, ignore_errors=True)
    steps = {"gates": simulate_keys(times=TIMES, replications=replications)}
    dstoch.run({"steps": steps}, store, workers=workers, quiet=True)
    return 1


def peak_megabytes(*arguments):
    process, peak = psutil.Popen([DSTOCH, *arguments], stdout=subprocess.DEVNULL), 0
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.02)
    assert process.returncode == 0
    return peak / 1e6


def main():
    with tempfile.TemporaryDirectory() as folder:
        store, shares = Path(folder) / "store", []
        short = in_turns({"help": lambda: command("--help"), "demo": lambda: fresh_run(store)})
        report("dstoch --help", short["help"], "s", "about 0.3")
        report("the demo, compiled, into a new store", short["demo"], "s", "about 3")

        trial = in_turns({"trial": lambda: plain_function(400_000)}, rounds=1)["trial"].item()
        many = int(round(400_000 * LONG_S / trial, -5))
        cases = {
            "one": lambda: shares.append(over_its_kernel(lambda: long_run(store, many, 1))) or 1,
            "two": lambda: long_run(store, many, 2),
        }
        seconds = in_turns(cases, rounds=3, compiled=True)
        plain = over_its_kernel(lambda: plain_function(many // 5))
        report(f"{many:,} kept runs on one worker", seconds["one"], "s")
        report("over the time in the kernel", shares, "times")
        report("over the plain function, which also has the statistics", np.divide(shares, plain), "times", "1.1")
        report("speed of two workers over one", seconds["one"] / seconds["two"], "times", "1.8")
