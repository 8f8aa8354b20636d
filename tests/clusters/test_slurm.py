"""A real Slurm, with one node of 8 cores."""

import json
import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

import dstoch
from dstoch.clusters import monitor
from dstoch.engine import cluster_work
from tests.clusters.helpers import (
    BATCH,
    COMMAND,
    EXAMPLES,
    STUDY,
    all_files,
    cluster_file,
    command,
    ending,
    eventually,
    log,
    queued,
    results,
    status,
)
from tests.services.accounts import SECRET
from tests.services.start import PATIENCE_S

pytestmark = [
    pytest.mark.services,
    pytest.mark.usefixtures("slurm"),
    pytest.mark.filterwarnings("ignore::dstoch.DstochWarning"),
]

KEYS = BATCH | {"kind": "slurm"}


def key_files(tmp_path):
    return list(tmp_path.rglob("tls.*"))


def worker_jobs():
    return [number for number, name in queued().items() if name.endswith("-w")]


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_submitted_example_has_the_local_bits_and_leaves_the_queue_empty(name, tmp_path, store, local_example):
    cluster = cluster_file(tmp_path, **KEYS)
    said = command("submit", EXAMPLES[name], "--cluster", cluster, "--out", store).err
    assert "Submitted to Slurm as job" in said
    assert ending(store)["state"] == "done", log(store)
    assert results(store) == local_example(name)
    assert not worker_jobs()
    assert not key_files(tmp_path)
    eventually(lambda: not queued())


def test_a_queued_run_shows_its_reason_and_outlives_its_files(tmp_path, url, local_example):
    awkward = tmp_path / """it's a "$(touch pwned)" `x`; é"""
    study = shutil.copytree(EXAMPLES["corrosion"].parent, awkward / "study")
    keys = KEYS | {"shared_temp_directory": "scratch", "driver": {"job_extra_directives": ["--hold"], "memory": "2GB"}}
    arguments = [
        "submit",
        study / "haringvliet.toml",
        "--cluster",
        cluster_file(awkward, **keys),
        "--out",
        f"{url}/it's $HOME %j",
    ]
    store = arguments[-1]
    command(*arguments, cwd=awkward)
    shutil.rmtree(study)
    (awkward / "cluster.toml").unlink()

    waiting = json.loads(command("status", store, "--format", "json").out)
    assert (waiting["state"], waiting["steps"]["gates"]["state"]) == ("queued", "queued")
    assert "JobHeldUser" in waiting["waiting"]
    with pytest.raises(dstoch.StoreError, match=r"submitted run .* is queued"):
        dstoch.run(STUDY, store, workers=1)
    script = subprocess.check_output(["scontrol", "write", "batch_script", waiting["cluster"]["job"], "-"], text=True)

    subprocess.run(["scontrol", "release", waiting["cluster"]["job"]], check=True)
    assert ending(store)["state"] == "done", log(store)
    assert results(store) == local_example("corrosion")
    assert "gates: computed" in command("logs", store).out
    assert not list(tmp_path.rglob("pwned"))
    written = [script.encode(), *all_files(store).values(), *all_files(awkward).values()]
    assert not any(SECRET.encode() in content or b"PRIVATE KEY" in content for content in written)


def test_a_killed_driver_resumes_and_cancel_leaves_nothing(tmp_path, store, hold, undisturbed):
    # The node has room for the driver and one worker job, so the other stays in the queue.
    wide = {"job_extra_directives": ["--cpus-per-task=4"], "driver": {"job_extra_directives": []}}
    cluster = cluster_file(tmp_path, **KEYS | {"jobs": 2, "cores": 1} | wide)
    submit = ["submit", STUDY, "--cluster", cluster, "--out", store]
    command(*submit)
    first = hold.workers()
    driver = psutil.Process(status(store)["pid"])
    connections = [connection for process in (driver, *first) for connection in process.net_connections()]
    assert {c.laddr.ip for c in connections if c.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
    assert {path.stat().st_mode & 0o777 for key in key_files(tmp_path) for path in (key, key.parent)} == {0o600, 0o700}
    eventually(lambda: len(worker_jobs()) == 2)
    orphans = set(worker_jobs())
    driver.kill()
    assert ending(store)["state"] == "interrupted"

    command(*submit)
    assert not orphans & set(queued())
    hold.workers(besides=first)
    eventually(lambda: len(queued()) == 3)
    assert "Cancelled the run" in command("cancel", store).err
    assert (status(store)["state"], queued()) == ("cancelled", {})
    assert not list((tmp_path / "home/.cache/dstoch").iterdir())

    hold.lift()
    dstoch.run(STUDY, store, workers=1)
    assert results(store) == undisturbed


def test_jobs_that_reach_their_walltime_are_replaced_or_resumed(tmp_path, store, hold, undisturbed):
    def time_up(job):
        subprocess.run(["scontrol", "update", f"JobId={job}", "EndTime=now"], check=True)

    submit = ["submit", STUDY, "--cluster", cluster_file(tmp_path, **KEYS | {"cores": 1}), "--out", store]
    command(*submit)
    held, [first] = hold.workers(), worker_jobs()
    time_up(first)
    hold.workers(besides=held)
    time_up(status(store)["cluster"]["job"])
    assert ending(store)["state"] == "interrupted"
    eventually(lambda: len(worker_jobs()) == len(queued()))
    assert f"Worker job {first} has ended (TIMEOUT" in log(store)
    assert "TIMEOUT" in status(store)["error"]

    hold.lift()
    command(*submit)
    assert ending(store)["state"] == "done", log(store)
    assert "gates: resumed; kept" in log(store)
    assert results(store) == undisturbed


def test_a_rejected_job_is_explained_in_the_queues_words(tmp_path, store):
    cluster = cluster_file(tmp_path, **KEYS | {"queue": "no such 'queue'"})
    said = command("submit", STUDY, "--cluster", cluster, "--out", store, expect=1).err
    assert "invalid partition specified: no such 'queue'" in said
    assert status(store)["state"] == "failed"
    with pytest.raises(dstoch.ClusterError, match=r"(?s)worker job was rejected.*invalid partition"):
        dstoch.run(STUDY, store, cluster=cluster)
    assert not key_files(tmp_path)


def test_a_job_that_dies_at_start_is_explained_in_its_own_words(tmp_path, store):
    cluster = cluster_file(tmp_path, **KEYS | {"job_script_prologue": ["echo no module called pythn; exit 3"]})
    with pytest.raises(dstoch.ClusterError, match=r"(?s)No worker could be started.*no module called pythn"):
        dstoch.run(STUDY, store, cluster=cluster)
    command("submit", STUDY, "--cluster", cluster, "--out", store)
    ended = ending(store)
    assert ended["state"] == "failed"
    assert re.search(r"(?s)ended before it began.*no module called pythn", ended["error"])
    assert not queued()


def test_a_long_wait_shows_its_reason_and_a_foreground_run_can_be_cancelled(tmp_path, store, spawn):
    cluster = cluster_file(tmp_path, **KEYS | {"job_extra_directives": ["--begin=now+1hour"]})
    run = spawn(*COMMAND, "run", STUDY, "--cluster", cluster, "--out", store, log=tmp_path / "said")
    eventually(lambda: "BeginTime" in (tmp_path / "said").read_text())
    assert "waits in the queue: PENDING: BeginTime" in command("status", store).out
    command("cancel", store)
    assert run.wait(PATIENCE_S) == 1
    assert (status(store)["state"], queued(), key_files(tmp_path)) == ("cancelled", {}, [])


def test_an_adaptive_cluster_grows_and_shrinks_with_the_work(tmp_path, store, hold, undisturbed, monkeypatch):
    monkeypatch.setattr(monitor, "SHRINK_AFTER_S", 1)
    monkeypatch.setattr(cluster_work, "WORK_PER_CORE_S", 1e-6)
    keys = KEYS | {"jobs": {"min": 0, "max": 2}, "cores": 1}
    with ThreadPoolExecutor(1) as thread:
        run = thread.submit(dstoch.run, STUDY, store, cluster=keys)
        try:
            hold.workers()
            eventually(lambda: len(worker_jobs()) == 2)
            monkeypatch.setattr(cluster_work, "WORK_PER_CORE_S", 1e9)
            eventually(lambda: len(worker_jobs()) == 1)
        finally:
            hold.lift()
        run.result()
    assert (results(store), queued()) == (undisturbed, {})


@pytest.mark.parametrize("launcher", ["salloc", "srun"], ids=["once", "once a task"])
def test_a_run_inside_an_allocation(tmp_path, store, hold, spawn, undisturbed, launcher):
    run = [*COMMAND, "run", STUDY, "--cluster", cluster_file(tmp_path, kind="allocation", interface="lo")]
    launch = spawn(launcher, "--ntasks=2", *run, "--out", store, log=tmp_path / "said")
    hold.workers(2)
    hold.lift()
    assert launch.wait(PATIENCE_S) == 0, (tmp_path / "said").read_text()
    assert (tmp_path / "said").read_text().count("Results are in") == 1
    assert results(store) == undisturbed
    assert not key_files(tmp_path)
