"""Object storage with a delay on every request, and `status` on a large store. The S3 server is moto, on loopback."""

import itertools
import os
import tempfile
from pathlib import Path

from benchmarks.commands import DEMO, command
from benchmarks.timing import in_turns, report
from tests.services import accounts
from tests.services.start import BUCKET, s3_server

DELAY_S = 0.05
REPLICATIONS = 4_000_000  # for each of the demo's two steps, of which one reads its blocks back twice
BLOCKS = 100_000


def pad(store):
    """Give a store the files of many blocks. Computing them would take an hour."""
    for block in range(BLOCKS):
        (store / f"_dstoch/steps/gates/blocks/replication.{block}").touch()
        (store / f"gates/corroded/c.{block}.0").touch()


def main():
    with tempfile.TemporaryDirectory() as name, accounts.shut_out(), s3_server(folder := Path(name)) as s3:
        os.environ.update(s3.environment)
        addresses = (f"s3://{BUCKET}/{number}" for number in itertools.count())

        def delayed(seconds, *arguments):
            s3.behave(delay=seconds)
            return command(*arguments)

        def runs(sizes):
            def run(seconds, size):
                larger = [f"--set={step}.replications={size}" for step in ("gates", "inspections")]
                return delayed(seconds, "run", DEMO, "--out", next(addresses), *larger)

            few, same = itertools.tee([10_000, *sizes])  # the first round is not timed
            cases = {"prompt": lambda: run(0, next(few)), "delayed": lambda: run(DELAY_S, next(same))}
            return in_turns(cases, rounds=len(sizes)).values()

        prompt, slow = runs([REPLICATIONS])
        report(f"the demo with {REPLICATIONS:,} runs a step, into S3", prompt, "s")
        report("with 50 ms a request, over that", slow / prompt, "times", "at most 1.2")
        prompt, slow = runs([10_000] * 2)
        report("what 50 ms a request adds to the shortest run", slow - prompt, "s")

        command("run", DEMO, "--out", store := folder / "store")
        pad(store)
        cases = {
            f"status of a folder with {BLOCKS:,} blocks": lambda: command("status", store),
            "status in S3, with 50 ms a request": lambda: delayed(DELAY_S, "status", f"s3://{BUCKET}/0"),
        }
        for label, times in in_turns(cases, rounds=5).items():
            report(label, times, "s", "about 1")
