"""Queries on a small and a large store, beside the same in xarray, and the plant study with its report."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.commands import DEMO, command, peak_megabytes
from benchmarks.timing import cpu_of_commands, in_turns, report

FEW, MANY = 10_000, 2_000_000
IN_XARRAY = "import sys, xarray; print(xarray.open_zarr(sys.argv[1], group='gates', consolidated=False).{}.values)"


def in_xarray(store, expression):
    subprocess.run([sys.executable, "-c", IN_XARRAY.format(expression), store], check=True, capture_output=True)
    return 1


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

        def study():
            shutil.rmtree(plant, ignore_errors=True)
            return command("run", DEMO.with_stem("plant-study"), "--out", plant, "--workers=2")

        report("the plant study on two cores, by the clock", in_turns({"run": study}, rounds=2)["run"], "s", "30")
        case = {"report": lambda: command("report", plant, "--out", Path(name) / "report.html")}
        report("report of the plant study", in_turns(case, rounds=1, clock=cpu_of_commands)["report"], "s", "10")
