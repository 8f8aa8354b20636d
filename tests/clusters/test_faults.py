"""Faults on a real `dask scheduler` with worker processes, over TLS. Each ends with the bits of an undisturbed run.

A job's walltime is in test_slurm.py, and an object store that fails in test_object_storage.py.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from distributed import Security

import dstoch
from dstoch.engine import fanout
from tests.clusters.helpers import (
    COMMAND,
    STUDY,
    blocks_done,
    cluster_file,
    command,
    ending,
    eventually,
    log,
    results,
    status,
)
from tests.services.required import require
from tests.services.start import PATIENCE_S

pytestmark = [pytest.mark.services, pytest.mark.filterwarnings("ignore::dstoch.DstochWarning")]


class Dask:
    """A scheduler and its workers, as a user starts them. `file` is the cluster file that leads there."""

    def __init__(self, spawn, folder):
        self._spawn, self._folder, keys = spawn, folder, Security.temporary()
        (certificate := folder / "own.pem").write_text(keys.tls_worker_cert)
        (key := folder / "own.key").write_text(keys.tls_worker_key)
        self._private = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        self._private += [
            "--protocol",
            "tls",
            "--tls-ca-file",
            certificate,
            "--tls-cert",
            certificate,
            "--tls-key",
            key,
        ]
        self.start_scheduler()

    def _start(self, *arguments, **options):
        words = [sys.executable, "-P", "-m", "dask", *arguments, *self._private]
        return self._spawn(*words, log=self._folder / "dask.log", **options)

    def start_scheduler(self):
        (contact := self._folder / "scheduler.json").unlink(missing_ok=True)
        self.scheduler = self._start("scheduler", "--port", 0, "--scheduler-file", contact)
        eventually(lambda: contact.exists() and contact.read_text().rstrip().endswith("\n}"))
        self._address = json.loads(contact.read_text())["address"]
        tls = {"ca_file": "own.pem", "cert": "own.pem", "key": "own.key"}
        self.file = cluster_file(self._folder, kind="scheduler", address=self._address, tls=tls)

    def start_worker(self, **options):
        own = ["--no-nanny", "--nthreads", 1, "--local-directory", self._folder]
        return self._start("worker", self._address, *own, **options)


@pytest.fixture
def dask(hold, spawn, tmp_path):
    return Dask(spawn, tmp_path)


def test_one_worker_is_killed_and_then_all(dask, hold, spawn, store, tmp_path, undisturbed):
    dask.start_worker(), dask.start_worker()
    run = spawn(*COMMAND, "run", STUDY, "--cluster", dask.file, "--out", store, log=tmp_path / "said")
    one, other = hold.workers(2)
    one.kill()
    before = blocks_done(store)
    hold.at(58)  # the last block. An earlier one could hold the other worker in the task that it has
    eventually(lambda: blocks_done(store) > before)
    other.kill()
    eventually(lambda: "has none. Start some" in (status(store).get("waiting") or ""))
    hold.lift()
    dask.start_worker()
    assert run.wait(PATIENCE_S) == 0, (tmp_path / "said").read_text()
    assert results(store) == undisturbed


def test_the_scheduler_is_killed(dask, hold, spawn, store, tmp_path, undisturbed):
    dask.start_worker()
    run = spawn(*COMMAND, "run", STUDY, "--cluster", dask.file, "--out", store, log=tmp_path / "said")
    hold.workers()
    dask.scheduler.kill()
    assert run.wait(PATIENCE_S) == 1
    assert "scheduler was lost" in status(store)["error"]
    assert "Traceback" not in (tmp_path / "said").read_text()
    hold.lift()
    dask.start_scheduler()
    dask.start_worker()
    assert "gates: resumed; kept" in command("run", STUDY, "--cluster", dask.file, "--out", store).err
    assert results(store) == undisturbed


def test_a_detached_driver_is_killed_and_then_cancelled(dask, hold, store, tmp_path, undisturbed):
    dask.start_worker()
    submit = ["submit", STUDY, "--cluster", dask.file, "--out", store]
    try:
        assert "runs detached on this machine" in command(*submit).err
        hold.workers()
        assert "is busy" in command(*submit, expect=2).err
        pid = status(store)["pid"]
        assert os.getsid(pid) == pid  # so the end of the user's session does not reach it
        psutil.Process(pid).kill()
        assert ending(store)["state"] == "interrupted"

        command(*submit)
        eventually(lambda: status(store)["state"] == "running")
        assert "Cancelled the run" in command("cancel", store).err
        assert status(store)["state"] == "cancelled"
        assert not list((tmp_path / "home/.cache/dstoch").iterdir())

        hold.lift()  # the task that the first driver left behind goes on now
        command(*submit)
        assert "gates: resumed; kept" in command("logs", store, "--follow").out
        assert (ending(store)["state"], results(store)) == ("done", undisturbed)
    finally:
        command("cancel", store)


def test_every_task_is_run_twice(client, store, undisturbed, monkeypatch):
    twins = []

    def twice(*arguments, submit=fanout._submit):
        twins.append(submit(*arguments))
        return submit(*arguments)

    monkeypatch.setattr(fanout, "_submit", twice)
    dstoch.run(STUDY, store, client)
    assert sum(isinstance(twin.result(), fanout._Outcome) for twin in twins) > 2
    assert results(store) == undisturbed


def test_the_disk_is_full_at_one_point_after_another(client, tmp_path, undisturbed):
    (disk := tmp_path / "disk").mkdir()
    mounting = subprocess.run(["mount", "-t", "tmpfs", "-o", "size=8k", "tmpfs", disk], capture_output=True)
    require(mounting.returncode == 0, "root, to mount a small disk")
    try:
        for kilobytes in (8, 24, 40, 200, 400):
            subprocess.run(["mount", "-o", f"remount,size={kilobytes}k", disk], check=True)
            with pytest.raises(dstoch.DstochError, match="No space left on device"):
                dstoch.run(STUDY, disk / "store", client)
            assert status(disk / "store")["state"] in ("failed", "interrupted")
            assert not (disk / "store/gates/zarr.json").exists()
        subprocess.run(["mount", "-o", "remount,size=20m", disk], check=True)
        dstoch.run(STUDY, disk / "store", client)
        assert "gates: resumed; kept" in log(disk / "store")
        assert results(disk / "store") == undisturbed
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_worker_with_another_dstoch_says_so(dask, store, tmp_path):
    other = shutil.copytree(Path(dstoch.__file__).parent, tmp_path / "other/dstoch")
    (other / "__init__.py").write_text((other / "__init__.py").read_text().replace(dstoch.__version__, "0.0.1"))
    dask.start_worker(env=os.environ | {"PYTHONPATH": str(other.parent)})
    with pytest.raises(
        dstoch.ClusterError, match=f"has dstoch 0.0.1 .*, but the driver has dstoch {dstoch.__version__}"
    ):
        dstoch.run(STUDY, store, cluster=dask.file)


def test_a_worker_that_cannot_see_the_store_says_why(dask, url):
    dask.start_worker(env={name: value for name, value in os.environ.items() if "ACCESS_KEY" not in name})
    with pytest.raises(dstoch.ClusterError, match=f"A worker on .* cannot see {url}: there are no AWS credentials"):
        dstoch.run(STUDY, url, cluster=dask.file)


def test_patience_runs_out_where_no_worker_comes(dask, store):
    dask.file.write_text(f"patience = 0.01\n{dask.file.read_text()}")
    with pytest.raises(dstoch.ClusterError, match=r"No worker came within .* Start some with `dask worker`"):
        dstoch.run(STUDY, store, cluster=dask.file)
