"""A cluster class by name, and an allocation under MPI. Slurm's allocations are in test_slurm.py."""

import asyncio
import os
import sys

import dask
import pytest
from distributed import LocalCluster

import dstoch
from dstoch.clusters import monitor
from dstoch.engine.store import Store
from tests.clusters.helpers import COMMAND, STUDY, cluster_file, invoke, log, results, stand_in, status
from tests.helpers import ROOT
from tests.services.start import PATIENCE_S

pytestmark = [pytest.mark.services, pytest.mark.filterwarnings("ignore::dstoch.DstochWarning")]

ALLOCATION = {"kind": "allocation", "interface": "lo"}


def test_a_class_by_name_is_scaled_and_has_tls(store, undisturbed):
    dstoch.run(STUDY, store, cluster=ROOT / "cluster/class.toml")
    assert results(store) == undisturbed
    assert "does not use TLS" not in log(store)


class Preempted(LocalCluster):
    """Its first worker is lost in mid-task."""

    def __init__(self, **options):
        super().__init__(n_workers=0, threads_per_worker=1, processes=False, **options)
        self.loop.add_callback(self._preempt)

    async def _preempt(self):
        while not (busy := [worker for worker in self.scheduler.workers.values() if worker.processing]):
            await asyncio.sleep(0.001)
        await self.scheduler.remove_worker(busy[0].address, stimulus_id="test")


def test_a_class_is_asked_to_replace_a_lost_worker(store, undisturbed, monkeypatch):
    monkeypatch.setattr(sys.modules["tests.clusters.helpers"], "Preempted", Preempted, raising=False)
    monkeypatch.setattr(monitor, "ASK_AGAIN_S", 0)
    keys = {"kind": "class", "name": "tests.clusters.helpers.Preempted", "workers": 1, "patience": 1}
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "100ms"}):
        dstoch.run(STUDY, store, cluster=keys)
    assert results(store) == undisturbed


class Refusing:
    def __init__(self, token):
        raise PermissionError(f"{token} has expired")

    def scale(self, workers): ...


def test_a_class_that_fails_is_explained_without_its_secret(store, monkeypatch):
    monkeypatch.setattr(sys.modules["tests.clusters.helpers"], "Refusing", Refusing, raising=False)
    keys = {"kind": "class", "name": "tests.clusters.helpers.Refusing", "options": {"token": {"from_env": "MY_CLOUD"}}}
    with pytest.raises(dstoch.InputError, match="MY_CLOUD is not set"):
        dstoch.run(STUDY, store, cluster=keys)
    monkeypatch.setenv("MY_CLOUD", "hunter22-hunter22")
    with pytest.raises(dstoch.ClusterError, match=r"did not start: \*\*\* has expired"):
        dstoch.run(STUDY, store, cluster=keys)
    assert "hunter22" not in log(store)

    Store(store).save_run(status(store) | {"state": "running", "ended": None})  # as a killed driver leaves it
    assert "may still be running" in invoke("cancel", store).stderr


def test_ranks_under_mpi_become_one_driver_and_its_workers(tmp_path, store, hold, spawn, undisturbed):
    run = [*COMMAND, "run", STUDY, "--cluster", cluster_file(tmp_path, **ALLOCATION), "--out", store]
    launch = os.environ | {"OMPI_COMM_WORLD_SIZE": "2", "PMIX_NAMESPACE": "launch-1"}
    ranks = [spawn(*run, env=launch | {"OMPI_COMM_WORLD_RANK": rank}, log=tmp_path / "said") for rank in "10"]
    hold.workers(2)
    hold.lift()
    assert [rank.wait(PATIENCE_S) for rank in ranks] == [0, 0], (tmp_path / "said").read_text()
    assert (tmp_path / "said").read_text().count("Results are in") == 1
    assert results(store) == undisturbed


def test_a_launcher_that_fails_is_explained(programs, store, tmp_path):
    with pytest.raises(dstoch.InputError, match="not a Slurm allocation"):
        dstoch.run(STUDY, store, cluster=ALLOCATION)
    stand_in(programs, "mpirun", "echo There are not enough slots; exit 1")
    with pytest.raises(dstoch.ClusterError, match=r"(?s)No worker could be started.*not enough slots"):
        dstoch.run(STUDY, store, cluster=ALLOCATION | {"launcher": "mpirun --bind-to none"})
    assert (programs / "mpirun.asked").read_text().startswith(f"--bind-to none {sys.executable}")
    assert not list(tmp_path.rglob("tls.*"))
