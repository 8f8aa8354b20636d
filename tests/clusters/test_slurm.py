"""A real Slurm, with one node of 8 cores."""

import json
import os
import re
import shutil
import subprocess

import psutil
import pytest

import dstoch
from dstoch.clusters import overseer
from dstoch.engine import cluster_work
from tests.clusters.helpers import (
    COMMAND,
    EXAMPLES,
    LONG,
    SET_ENDLESS,
    SET_LONG,
    STUDY,
    all_files,
    as_options,
    await_blocks,
    blocks_done,
    cluster_file,
    command,
    ending,
    eventually,
    log,
    queued,
    results,
    status,
)
from tests.services.start import PATIENCE_S, SECRET

pytestmark = [
    pytest.mark.services,
    pytest.mark.usefixtures("slurm"),
    pytest.mark.filterwarnings("ignore::dstoch.DstochWarning"),
]

KEYS = {"kind": "slurm", "jobs": 1, "cores": 2, "memory": "1GB", "walltime": "00:20:00", "interface": "lo"}


def key_files(tmp_path):
    return list(tmp_path.rglob("tls.*"))


def worker_jobs():
    return [number for number, name in queued().items() if name.endswith("-w")]


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_submitted_example_has_the_local_bits_and_leaves_the_queue_empty(name, tmp_path, store, local_example):
    pipeline, overrides = EXAMPLES[name]
    cluster = cluster_file(tmp_path, **KEYS)
    said = command("submit", pipeline, "--cluster", cluster, "--out", store, *as_options(overrides)).err
    assert "Submitted to Slurm as job" in said
    assert ending(store)["state"] == "done", log(store)
    assert results(store) == local_example(name)
    assert not worker_jobs()
    assert not key_files(tmp_path)
    eventually(lambda: not queued())


def test_a_queued_run_shows_its_reason_and_outlives_its_files(tmp_path, url, local_example):
    awkward = tmp_path / """it's a "$(touch pwned)" `x` %j; é"""
    study = shutil.copytree(STUDY.parent, awkward / "study")
    keys = KEYS | {"shared_temp_directory": "scratch", "driver": {"job_extra_directives": ["--hold"], "memory": "2GB"}}
    arguments = ["submit", study / STUDY.name, "--cluster", cluster_file(awkward, **keys), "--out", f"{url}/it's $HOME"]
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


def test_a_killed_driver_resumes_and_cancel_leaves_nothing(tmp_path, store, undisturbed):
    # The node has room for the driver and one worker job, so the other stays in the queue.
    cluster = cluster_file(tmp_path, **KEYS | {"jobs": 2, "cores": 4})
    submit = ["submit", STUDY, "--cluster", cluster, "--out", store]
    command(*submit, *SET_ENDLESS)
    await_blocks(store, 5)
    driver = psutil.Process(status(store)["pid"])
    assert {c.laddr.ip for c in driver.net_connections() if c.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
    assert {oct(path.stat().st_mode)[-3:] for key in key_files(tmp_path) for path in (key, key.parent)} == {
        "600",
        "700",
    }
    orphans = set(worker_jobs())
    driver.kill()
    assert ending(store)["state"] == "interrupted"

    command(*submit, *SET_ENDLESS)
    assert not orphans & set(queued())
    await_blocks(store, blocks_done(store) + 5)
    assert len(queued()) == 3
    assert "Cancelled the run" in command("cancel", store).err
    assert (status(store)["state"], queued()) == ("cancelled", {})
    assert not list((tmp_path / "home/.cache/dstoch").iterdir())

    dstoch.run(STUDY, store, overrides={"gates.replications": LONG}, quiet=True)
    expected = results(store)
    assert {key: expected[key] for key in undisturbed} == undisturbed  # blocks beyond LONG may lie there too


def test_jobs_that_reach_their_walltime_are_replaced_or_resumed(tmp_path, store, undisturbed):
    def time_up(job):
        subprocess.run(["scontrol", "update", f"JobId={job}", "EndTime=now"], check=True)

    def paused(job):
        """Keep the run from ending before Slurm acts."""
        listing = subprocess.check_output(["scontrol", "listpids", job], text=True)
        return [psutil.Process(int(line.split()[0])) for line in listing.splitlines()[1:]]

    submit = ["submit", STUDY, "--cluster", cluster_file(tmp_path, **KEYS | {"cores": 1}), "--out", store, *SET_LONG]
    command(*submit)
    await_blocks(store, 3)
    [first] = worker_jobs()
    for process in paused(first):
        process.suspend()
    time_up(first)
    eventually(lambda: set(worker_jobs()) - {first})
    await_blocks(store, blocks_done(store) + 3)
    [second] = set(worker_jobs()) - {first}
    for process in paused(second):
        process.suspend()
    time_up(status(store)["cluster"]["job"])
    assert ending(store)["state"] == "interrupted"
    eventually(lambda: len(worker_jobs()) == len(queued()))
    assert f"Worker job {first} has ended (TIMEOUT" in log(store)
    assert "DUE TO TIME LIMIT" in log(store)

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


def test_an_adaptive_cluster_grows_with_the_work(tmp_path, store, undisturbed, monkeypatch):
    monkeypatch.setattr(cluster_work, "WORK_A_CORE_S", 0.01)
    monkeypatch.setattr(overseer, "SHRINK_AFTER_S", 1e9)
    keys = KEYS | {"jobs": {"min": 0, "max": 2}, "cores": 1}
    dstoch.run(STUDY, store, cluster=keys, overrides={"gates.replications": LONG})
    assert log(store).count("Submitted worker job") == 2
    assert (results(store), queued()) == (undisturbed, {})
    dstoch.run(STUDY, store, cluster=keys | {"jobs": {"max": 1}}, overrides={"gates.replications": LONG})
    assert "gates: skipped" in log(store)


@pytest.mark.parametrize("launcher", [["salloc"], ["srun"]], ids=["once", "once a task"])
def test_a_run_inside_an_allocation(tmp_path, store, undisturbed, launcher):
    run = [*COMMAND, "run", STUDY, "--cluster", cluster_file(tmp_path, kind="allocation", interface="lo")]
    words = [*launcher, "--ntasks=2", *run, "--out", store, *SET_LONG]
    done = subprocess.run(words, capture_output=True, text=True, timeout=PATIENCE_S, env=os.environ)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("gates: ") == 1
    assert results(store) == undisturbed
    assert not key_files(tmp_path)
