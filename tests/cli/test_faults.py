"""Real processes, really interrupted."""

import json
import os
import resource
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack

import psutil
import pytest

import dstoch
from dstoch.engine import cluster
from dstoch.engine.progress import Progress
from dstoch.engine.run import read_status
from dstoch.engine.store import Store
from dstoch.pipeline.load import load
from dstoch.pipeline.runner import run_pipeline
from tests.helpers import BLOCK, DEMO, plain_xarray, result_files, wait_until

pytestmark = [pytest.mark.slow, pytest.mark.clock]

COMMAND = [sys.executable, "-m", "dstoch"]
WITH_CHILDREN = [
    sys.executable,
    "-c",
    "from dstoch.engine import cluster; cluster.MAX_THREADS_IN_PROCESS = cluster.THREADS_PER_CHILD = 1\n"
    "from dstoch.cli.main import main; main()",
]
LONG = 120 * BLOCK + 100


@pytest.fixture
def start():
    """Start processes that are ended with the test."""
    with ExitStack() as stack:

        def start(*arguments, **options):
            options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "start_new_session": True} | options
            process = stack.enter_context(subprocess.Popen(list(map(str, arguments)), text=True, **options))
            stack.callback(process.kill)
            return process

        yield start


def run_arguments(store, replications):
    return ["run", DEMO, "--out", store, "--set", f"gates.replications={replications}"]


def marks(store):
    return set((store / "_dstoch/steps/gates/blocks").glob("replication.*"))


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    store = tmp_path_factory.mktemp("undisturbed")
    dstoch.run(DEMO, out=store, overrides={"gates.replications": LONG})
    return result_files(store)


def test_a_run_killed_twice_resumes_to_the_same_bits(start, store, undisturbed):
    for blocks in (5, 40):
        run = start(*COMMAND, *run_arguments(store, LONG))
        wait_until(lambda blocks=blocks: len(marks(store)) >= blocks)
        run.kill()
        assert run.wait() == -signal.SIGKILL
        assert read_status(Store(store))["state"] == "interrupted"
        with pytest.raises((KeyError, FileNotFoundError)):
            plain_xarray(store, "gates")
    written = {mark: mark.stat().st_mtime_ns for mark in marks(store)}
    (store / "_dstoch/scratch/half-written").write_text("x")

    resumed = start(*COMMAND, *run_arguments(store, LONG), "--workers", 1)
    assert "gates: resumed; kept" in resumed.communicate()[1]
    assert result_files(store) == undisturbed
    assert {mark: mark.stat().st_mtime_ns for mark in written} == written
    assert not list((store / "_dstoch/scratch").iterdir())


@pytest.mark.parametrize(
    ("command", "number"), [(COMMAND, signal.SIGINT), (COMMAND, signal.SIGTERM), (WITH_CHILDREN, signal.SIGINT)]
)
def test_an_interrupt_keeps_the_blocks_and_leaves_nothing_behind(start, store, tmp_path, command, number):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    env = os.environ | {"TMPDIR": str(scratch)}
    run = start(*command, *run_arguments(store, 10**10), "--workers", 2, "--quiet", env=env)
    wait_until(lambda: len(marks(store)) >= 5)
    children, kept = psutil.Process(run.pid).children(recursive=True), marks(store)
    os.killpg(run.pid, number)  # a terminal signals the whole group
    out, err = run.communicate(timeout=60)
    assert (run.returncode, out) == (130, "")
    assert err == "Interrupted. Finished blocks are kept: run the same command to resume.\n"
    wait_until(lambda: not any(child.is_running() and child.status() != psutil.STATUS_ZOMBIE for child in children))
    assert marks(store) >= kept
    assert read_status(Store(store))["state"] == "interrupted"
    assert not list(scratch.glob("dstoch-*"))


def test_a_busy_store_reports_progress_and_refuses_a_second_run(start, store):
    first = start(*COMMAND, *run_arguments(store, 10**10), "--workers", 1)
    wait_until(lambda: len(marks(store)) >= 1)
    second = start(*COMMAND, *run_arguments(store, 10), "--overwrite")
    assert f"is busy: another run is writing to it (process {first.pid}" in second.communicate()[1]
    assert second.returncode == 2

    watch = start(*COMMAND, "status", store, "--watch", "--format", "json")
    status = json.loads(watch.stdout.readline())
    assert status["state"] == "running"
    assert 0 < status["steps"]["gates"]["progress"]["done"] < 10**10
    first.kill()
    assert json.loads(watch.stdout.readlines()[-1])["state"] == "interrupted"


def test_a_write_that_fails_is_explained_and_resumes(start, store, undisturbed):
    def small_files_only():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    run = start(*COMMAND, *run_arguments(store, LONG), "--quiet", preexec_fn=small_files_only)
    err = run.communicate()[1]
    assert (run.returncode, err.count("\n")) == (1, 1)
    assert "File too large" in err
    dstoch.run(DEMO, out=store, overrides={"gates.replications": LONG})
    assert result_files(store) == undisturbed


def test_a_users_scheduler_gives_the_same_bits_and_its_loss_is_explained(start, store, tmp_path, undisturbed):
    dask, contact = [sys.executable, "-m", "dask"], tmp_path / "scheduler.json"
    private = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        contact,
    ]
    silent = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    scheduler = start(*dask, "scheduler", "--port", 0, *private, **silent)
    start(*dask, "worker", "--no-nanny", "--nthreads", 2, "--local-directory", tmp_path, *private, **silent)
    wait_until(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
    address = json.loads(contact.read_text())["address"]

    run = start(*COMMAND, *run_arguments(store.name, LONG), "--scheduler", address, cwd=store.parent)
    run.communicate()
    assert run.returncode == 0
    assert result_files(store) == undisturbed

    run = start(*COMMAND, *run_arguments(store, 10**10), "--scheduler", address)
    wait_until(lambda: len(marks(store)) > 125)
    scheduler.kill()
    err = run.communicate(timeout=90)[1]
    assert run.returncode == 1
    assert "scheduler was lost" in err
    assert "Traceback" not in err


def test_a_scheduler_that_does_not_answer_costs_no_result(store, monkeypatch):
    dstoch.run(DEMO, out=store)
    before = result_files(store)
    monkeypatch.setattr(cluster, "CONNECT_S", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        unreachable = cluster.connect(scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
        with pytest.raises(dstoch.ClusterError, match="No Dask scheduler answered"):
            run_pipeline(load(DEMO, {"seed": 2}), store, unreachable, Progress(), overwrite=True)
    assert result_files(store) == before
