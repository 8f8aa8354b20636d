"""Whole commands: their start-up, and how time and memory grow with the work."""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

import dstoch
from benchmarks.corrosion import PAPER, SIDE, TIMES
from benchmarks.timing import in_turns, report

DSTOCH = Path(sys.executable).with_name("dstoch")
DEMO = Path(__file__).parents[1] / "pipelines" / "haringvliet.toml"
LONG = 5_000_000


def command(*arguments):
    subprocess.run([DSTOCH, *arguments], check=True, capture_output=True)
    return 1


def fresh_run(store, *arguments):
    shutil.rmtree(store, ignore_errors=True)
    return command("run", DEMO, "--out", store, *arguments)


def plain_function():
    dstoch.simulate(dstoch.Corrosion(lattice=(SIDE, SIDE)), PAPER, TIMES, replications=LONG, keep=False)
    return 1


def peak_megabytes(*arguments):
    process, peak = psutil.Popen([DSTOCH, *arguments], stdout=subprocess.DEVNULL), 0
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.02)
    assert process.returncode == 0
    return peak / 1e6


def peak_of_a_run(store, replications):
    shutil.rmtree(store, ignore_errors=True)
    return peak_megabytes("run", DEMO, "--out", store, "--quiet", f"--set=gates.replications={replications}")


def main():
    with tempfile.TemporaryDirectory() as folder:
        store, long = Path(folder) / "store", f"--set=gates.replications={LONG}"
        short = in_turns({"help": lambda: command("--help"), "demo": lambda: fresh_run(store)})
        report("dstoch --help", short["help"], "s", "about 0.3")
        report("the demo, compiled, into a new store", short["demo"], "s", "about 3")

        cases = {f"{n} worker": lambda n=n: fresh_run(store, long, f"--workers={n}") for n in (1, 2)}
        seconds = in_turns({"plain": plain_function, "start-up": lambda: fresh_run(store)} | cases, rounds=3)
        one, two = (seconds[name] - seconds["start-up"] for name in cases)
        report(f"{LONG:,} kept runs, one worker over the plain function", one / seconds["plain"], "times")
        report("speed of two workers over one", one / two, "times")

        few, many = (peak_of_a_run(store, replications) for replications in (200_000, 20_000_000))
        report("peak memory, 200,000 kept runs", [few], "MB")
        report("peak memory, 100 times as many", [many / few], "times")
