"""Whole commands: their start-up, what the engine adds, and what a second worker gains."""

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
LONG_S = 60


def command(*arguments):
    subprocess.run([DSTOCH, *arguments], check=True, capture_output=True)
    return 1


def fresh_run(store, *arguments):
    shutil.rmtree(store, ignore_errors=True)
    return command("run", DEMO, "--out", store, *arguments)


def plain_function(replications):
    dstoch.simulate(dstoch.Corrosion(lattice=(SIDE, SIDE)), PAPER, TIMES, replications=replications, keep=False)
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
        trial = in_turns({"trial": lambda: plain_function(200_000)}, rounds=1)["trial"].item()
        many = int(round(200_000 * LONG_S / trial, -5))
        store, long = Path(folder) / "store", f"--set=gates.replications={many}"
        short = in_turns({"help": lambda: command("--help"), "demo": lambda: fresh_run(store)})
        report("dstoch --help", short["help"], "s", "about 0.3")
        report("the demo, compiled, into a new store", short["demo"], "s", "about 3")

        cases = {f"{n} worker": lambda n=n: fresh_run(store, long, f"--workers={n}") for n in (1, 2)}
        cases_in_turn = {"plain": lambda: plain_function(many), "start-up": lambda: fresh_run(store)} | cases
        seconds = in_turns(cases_in_turn, rounds=3, compiled=True)
        one, two = (seconds[name] - seconds["start-up"] for name in cases)
        report(f"{many:,} kept runs, one worker over the plain function", one / seconds["plain"], "times", "1.1")
        report("speed of two workers over one", one / two, "times", "1.8")
