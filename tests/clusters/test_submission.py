"""What `submit` captures, and what its driver accepts."""

import pickle
import shlex
import shutil
from contextlib import nullcontext

import pytest

import dstoch
from dstoch.clusters.batch import SlurmSpec
from dstoch.engine.fanout import pickle_for_sending
from dstoch.engine.run import WorkerPool
from dstoch.pipeline import submission
from dstoch.pipeline.load import load
from tests.clusters.helpers import BATCH, cluster_file, invoke, results, stand_in, status
from tests.helpers import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::dstoch.DstochWarning")

PIPELINE = """[steps.wear]
kind = "simulate"
model = { type = "python", function = "model.py:wear" }
times = [1, 2]
replications = 100
"""


@pytest.fixture
def submit(programs, tmp_path, store, client, monkeypatch):
    """Submit a Python model to a queue that only keeps the job. Return its words, and the driver's arguments."""
    stand_in(programs, "sbatch", 'cat >"$here/script"; echo 41')
    stand_in(programs, "squeue", "")
    monkeypatch.setattr(SlurmSpec, "start", lambda *_, **__: nullcontext(WorkerPool(client)))
    (tmp_path / "study.toml").write_text(PIPELINE)

    def submit(model="def wear(rng, times):\n    return {'wear': rng.gamma(times)}\n", *more):
        (tmp_path / "model.py").write_text(model)
        cluster = cluster_file(tmp_path, **BATCH, kind="slurm")
        said = invoke("submit", tmp_path / "study.toml", "--cluster", cluster, "--out", store, *more)
        assert said.exit_code == 0, said.stderr
        return said.stderr, shlex.split((programs / "script").read_text())[-4:]

    return submit


def test_later_edits_do_not_reach_the_run(submit, tmp_path, store, client):
    _, drive = submit()
    dstoch.run(tmp_path / "study.toml", tmp_path / "local", client)
    (tmp_path / "model.py").write_text("def wear(rng, times):\n    return {'wear': 0 * times}\n")
    (tmp_path / "study.toml").unlink()
    assert invoke(*drive).exit_code == 0
    assert results(store) == results(tmp_path / "local")


READING = """import pathlib
known = []
def rate():
    return float(pathlib.Path(__file__).with_name("rate.txt").read_text())
{top}
def wear(rng, times, scale=1):
    known[:] = {rates}
    return {{"wear": rng.gamma(times) * known[0] * scale}}
"""
STEPS = {
    "simulate": 'kind = "simulate"\ntimes = [1, 2]',
    "sweep": 'kind = "simulate"\ntimes = [1, 2]\nkeep = false\nsweep.s = { key = "parameters.scale", values = [1, 2] }',
    "calibrate": 'kind = "calibrate"\ndata = "wear.csv"\nstart = { scale = 1 }',
}


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize(
    ("top", "rates", "named"),
    [("", "[rate()]", True), ("", "known or [rate()]", True), ("known = [rate()]", "known", False)],
    ids=["each call", "first call", "on import"],
)
def test_a_file_that_cannot_be_captured_is_named(submit, tmp_path, step, top, rates, named):
    (tmp_path / "rate.txt").write_text("2")
    (tmp_path / "wear.csv").write_text("unit,time,wear\na,1,2.5\nb,2,3.5\n")
    common = [line for line in PIPELINE.splitlines() if not line.startswith(("kind", "times"))]
    (tmp_path / "study.toml").write_text("\n".join([*common, STEPS[step]]))
    said, _ = submit(READING.format(top=top, rates=rates))
    assert (f"reads {tmp_path / 'rate.txt'} when it is called" in said, "not captured" in said) == (named, named)


def test_a_driver_refuses_a_changed_capture_and_another_release(submit, store, monkeypatch):
    _, drive = submit()
    (store / submission.CAPTURE).write_bytes(pickle.dumps("something else"))
    assert invoke(*drive).exit_code == 2
    assert "no longer the one that was submitted" in status(store)["error"]

    _, drive = submit()
    monkeypatch.setattr(submission, "release", lambda: "dstoch 0.0.1")
    assert invoke(*drive).exit_code == 1
    assert "The driver has dstoch 0.0.1" in status(store)["error"]


def test_the_driver_of_a_replaced_run_leaves_the_store_alone(submit, store):
    (_, first), (_, second) = submit(), submit()
    assert "cancelled or replaced" in invoke(*first).stderr
    assert invoke(*second).exit_code == 0
    assert (status(store)["state"], status(store)["name"]) == ("done", second[2])


def test_a_driver_that_fails_without_a_word_points_at_its_folder(submit, store, programs):
    submit()
    stand_in(programs, "squeue", "echo '41|FAILED|JobLaunchFailure'")
    assert status(store)["state"] == "failed"
    assert "JobLaunchFailure). It wrote no" in status(store)["error"]


def test_a_machine_without_the_queue_says_what_it_cannot_know(submit, store, programs):
    _, drive = submit()
    stand_in(programs, "squeue", "echo no controller >&2; exit 1")
    assert (status(store)["state"], "no controller" in status(store)["waiting"]) == ("queued", True)
    assert invoke("cancel", store).exit_code == 1
    assert "cancelled or replaced" in invoke(*drive).stderr  # the request in the store still stops it


def test_a_change_is_refused_at_submission_and_not_in_the_queue(submit, store):
    assert invoke(*submit()[1]).exit_code == 0
    with pytest.raises(AssertionError, match="--overwrite"):
        submit("def wear(rng, times):\n    return {'wear': 2 * rng.gamma(times)}\n")
    assert status(store)["state"] == "done"


def test_every_example_is_whole_without_its_files(tmp_path):
    folder = shutil.copytree(ROOT / "pipelines", tmp_path / "pipelines")
    pipelines = [load(file) for file in folder.glob("*.toml")]
    expected = [{name: step.settings() for name, step in pipeline.steps.items()} for pipeline in pipelines]
    captures = list(map(pickle_for_sending, pipelines))
    shutil.rmtree(folder)
    restored = map(pickle.loads, captures)
    assert [{name: step.settings() for name, step in pipeline.steps.items()} for pipeline in restored] == expected
