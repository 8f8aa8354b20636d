"""Queries on a small and a large store, beside the same in xarray, and the report, in seconds of CPU."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks.commands import DEMO, DSTOCH, command
from benchmarks.timing import in_turns, report

FEW, MANY = 10_000, 2_000_000
IN_XARRAY = "import sys, xarray; print(xarray.open_zarr(sys.argv[1], group='gates', consolidated=False).{}.values)"


def cpu_of_commands():
    return os.times().children_user + os.times().children_system


def in_xarray(store, expression):
    subprocess.run([sys.executable, "-c", IN_XARRAY.format(expression), store], check=True, capture_output=True)
    return 1


def peak_megabytes(*arguments):
    query, peak = psutil.Popen([DSTOCH, *arguments], stdout=subprocess.DEVNULL), 0
    while query.poll() is None:
        peak = max(peak, query.memory_info().rss)
        time.sleep(0.02)
    assert query.returncode == 0
    return peak / 1e6


def main():
    with tempfile.TemporaryDirectory() as name:
        small, large = (Path(name) / f"{runs}.zarr" for runs in (FEW, MANY))
        for store in (small, large):
            command("run", DEMO, "--out", store, f"--set=gates.replications={store.stem}")
        runs = ("show", large, "gates", "corroded")
        cases = {
            f"a summary, {FEW:,} kept runs": lambda: command("show", small, "gates", "corroded_mean"),
            f"a summary, {MANY:,} kept runs": lambda: command("show", large, "gates", "corroded_mean"),
            "  the same in xarray": lambda: in_xarray(large, "corroded_mean"),
            f"chance of exceeding, over {MANY:,} runs": lambda: command(*runs, "--above=2"),
            "  the same in xarray, with no standard error": lambda: in_xarray(
                large, "corroded.pipe(lambda x: x > 2).mean('replication')"
            ),
            f"two exact quantiles, over {MANY:,} runs": lambda: command(*runs, "--quantile=0.05,0.95"),
        }
        for label, seconds in in_turns(cases, rounds=2, clock=cpu_of_commands).items():
            report(label, seconds, "s", "about 1" * label.startswith("a summary"))
        report("peak memory of those quantiles", [peak_megabytes(*runs, "--quantile=0.05,0.95")], "MB")

        plant = Path(name) / "plant.zarr"
        command("run", DEMO.with_stem("plant-study"), "--out", plant, "--set=station.uncertainty={draws=50}")
        case = {"report": lambda: command("report", plant, "--out", Path(name) / "report.html")}
        report("report of the plant study", in_turns(case, rounds=1, clock=cpu_of_commands)["report"], "s", "10")
