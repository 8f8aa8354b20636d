"""Drive dstoch as a user does."""

import json
import subprocess
import sys
import time
from typing import NamedTuple

import psutil
from click.testing import CliRunner

from dstoch.cli.main import cli
from dstoch.clusters import control
from dstoch.engine.store import Store, open_files
from tests.helpers import DEMO, ROOT, wait_until
from tests.services.start import PATIENCE_S

COMMAND = [sys.executable, "-m", "dstoch"]
STUDY = ROOT / "tests/clusters/held.toml"  # 59 blocks, of which a `Hold` lets only some through
BATCH = {"jobs": 1, "cores": 2, "memory": "1GB", "walltime": "01:00:00", "interface": "lo"}
EXAMPLES = {
    "corrosion": DEMO,
    "bridge": ROOT / "pipelines/bridge.toml",
    "calibration": ROOT / "tests/clusters/calibration.toml",
}


class Hold:
    """Makes the workers of STUDY wait at a block."""

    def __init__(self, folder):
        self.folder = folder
        (folder / "held").mkdir(parents=True)

    def at(self, block):
        (self.folder / "new").symlink_to(str(block))
        (self.folder / "new").replace(self.folder / "limit")

    def lift(self):
        self.at(10**9)

    def workers(self, count=1, besides=()):
        """Wait until this many processes have been held, and return them."""

        def held():
            return {int(path.name) for path in (self.folder / "held").iterdir()} - {other.pid for other in besides}

        eventually(lambda: len(held()) >= count)
        return [psutil.Process(pid) for pid in sorted(held())]


class Done(NamedTuple):
    status: int
    out: str
    err: str


def command(*arguments, expect=0, **options):
    words = [*COMMAND, *map(str, arguments)]
    done = subprocess.run(words, capture_output=True, text=True, timeout=2 * PATIENCE_S, **options)
    assert done.returncode == expect, done.stderr
    return Done(done.returncode, done.stdout, done.stderr)


def invoke(*arguments):
    """Like `command`, in this process."""
    return CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)


def toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {toml(inner)}" for key, inner in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)


def cluster_file(folder, **keys):
    (path := folder / "cluster.toml").write_text("".join(f"{key} = {toml(value)}\n" for key, value in keys.items()))
    return path


def status(store):
    return control.status(Store(store))


def eventually(condition):
    """Wait without keeping a core or a queue busy."""
    wait_until(lambda: condition() or time.sleep(0.4), PATIENCE_S)


def ending(store):
    eventually(lambda: status(store)["state"] not in control.ACTIVE_STATES)
    return status(store)


def log(store):
    return control.read_log(opened := Store(store), control.latest_run(opened))


def blocks_done(store):
    return len(open_files(store).names("_dstoch/steps/gates/blocks"))


def await_blocks(store, count):
    wait_until(lambda: blocks_done(store) >= count or time.sleep(0.03), PATIENCE_S)


def all_files(store, under=""):
    files = open_files(store)
    if not files.is_remote:
        paths = (path for path in files.root.rglob("*") if path.is_file())
        return {path.relative_to(files.root).as_posix(): path.read_bytes() for path in paths}
    with files._request(under) as (client, prefix):
        keys = [entry["path"].removeprefix(f"{prefix}/") for entry in client.list(prefix).collect()]
    return dict(zip(keys, files.map_requests(files.read, keys), strict=True))


def results(store):
    """Like `result_files`, wherever the store is."""
    return {key: content for key, content in all_files(store).items() if not key.startswith("_dstoch/")}


def stand_in(folder, name, script):
    """Put a shell script in the place of a command. It notes its arguments in NAME.asked."""
    path = folder / name
    path.write_text(f'#!/bin/bash\nhere=$(dirname "$0")\necho "$*" >>"$0.asked"\n{script}\n')
    path.chmod(0o755)


def queued():
    """Return the name of each job that Slurm has, by id."""
    listing = subprocess.check_output(["squeue", "--noheader", "--format=%i %j"], text=True)
    return dict(line.split() for line in listing.splitlines())
