"""PBS, Grid Engine and LSF, against stand-ins. Requests and answers have the forms that their manuals give."""

import json
import re
import subprocess
import sys

import dask
import pytest

from dstoch.clusters.kinds import load_cluster
from dstoch.clusters.queues import QUEUES, JobStatus
from tests.clusters.helpers import BATCH, cluster_file, invoke, stand_in, status
from tests.helpers import DEMO

NAME = "dstoch-abc123"
REQUEST = {"cores": 4, "memory": "8GiB", "walltime": "1-02:03:04", "queue": "long", "account": "pumps"}
DIRECTIVES = {
    "slurm": "#SBATCH -J NAME|-p long|-A pumps|-n 1|--cpus-per-task=4|--mem=8G|-t 26:03:04|-o w.out|--open-mode=append",
    "pbs": "#PBS -N NAME|-q long|-A pumps|-l select=1:ncpus=4:mem=8192MB|-l walltime=26:03:04"
    "|-S /bin/bash|-j oe|-o w.out",
    # Memory counts once a slot.
    "sge": "#$ -N NAME|-q long|-P pumps|-pe smp 4|-l mem_free=2048M|-l h_rt=26:03:04|-S /bin/bash|-cwd|-j y|-o w.out",
    # -W has no seconds, and -M is in kilobytes unless lsf.conf says otherwise.
    "lsf": '#BSUB -J NAME|-q long|-P pumps|-n 4|-R "span[hosts=1]"|-M 8589935|-W 26:04|-o w.out',
}


@pytest.mark.parametrize("kind", QUEUES)
def test_a_script_asks_for_the_resources_before_its_first_command(kind):
    script = load_cluster(BATCH | REQUEST | {"kind": kind}).worker_script(NAME, "tls://x:1", "w", processes=False)
    prefix, _, expected = DIRECTIVES[kind].replace("NAME", f"{NAME}-w").partition(" ")
    first, *header = script.partition("\n\n")[0].splitlines()
    assert first == "#!/bin/bash"
    assert sorted(header) == sorted(f"{prefix} {directive}" for directive in expected.split("|"))


@pytest.mark.parametrize("kind", QUEUES)
def test_the_settings_of_dask_jobqueue_change_neither_the_size_nor_the_output(kind, tmp_path):
    cluster = load_cluster(BATCH | REQUEST | {"kind": kind})
    script = cluster.worker_script(NAME, "tls://x:1", "w", processes=False)
    settings = {"job-cpu": 1, "job-mem": "1G", "ncpus": 1, "mem": 10**9, "resource-spec": "select=1:ncpus=1"}
    settings["log-directory"] = str(tmp_path / "logs")
    with dask.config.set({f"jobqueue.{kind}.{key}": value for key, value in settings.items()}):
        assert cluster.worker_script(NAME, "tls://x:1", "w", processes=False) == script


@pytest.mark.parametrize("kind", QUEUES)
def test_awkward_paths_reach_the_command_as_they_are(kind, tmp_path, monkeypatch):
    (folder := tmp_path / """it's a "$(touch pwned)" `x` {0}; é""").mkdir()
    (python := folder / "python").write_text(
        f"#!{sys.executable}\nimport json, os, sys\nprint(json.dumps([os.getcwd(), *sys.argv[4:]]))\n"
    )
    python.chmod(0o755)
    monkeypatch.chdir(folder)
    cluster = load_cluster(BATCH | {"kind": kind, "python": str(python), "shared_temp_directory": str(folder)})
    out = f"{folder}/%j two\n#$ -q lines"  # Grid Engine reads directives anywhere in a script
    driver, worker = cluster.launch(NAME, ["drive", out], processes=False).text.split("# The driver then submits")

    def heard(script):
        return json.loads(subprocess.check_output(["bash", "-c", script.partition("\n")[2]], cwd=tmp_path))

    assert heard(driver) == [str(folder), "drive", out]
    assert "\n#$ -q" not in driver
    assert f"{folder}/{NAME}/tls.key" in heard(worker)
    assert not list(tmp_path.rglob("pwned"))


@pytest.mark.parametrize(
    ("cores", "processes", "sizes"), [(4, False, (1, 4)), (36, False, (6, 6)), (128, False, (16, 8)), (4, True, (4, 1))]
)
def test_a_job_uses_all_its_cores(cores, processes, sizes):
    cluster = load_cluster(BATCH | {"kind": "pbs", "cores": cores})
    assert "--nworkers {} --nthreads {} ".format(*sizes) in cluster.worker_script(NAME, "a", "w", processes=processes)


PBS_JOB = "Job Id: {}.server\n    Job_Name = NAME\n    job_state = {}\n    queue = workq\n"
SGE_JOB = "<job_list state='{}'><JB_job_number>{}</JB_job_number><JB_name>{}</JB_name><state>{}</state></job_list>"


def pretend(programs, kind, states):
    """Make the queue accept a job, and list one in each of these states until any is cancelled."""
    listed = [(41 + at, state) for at, state in enumerate(states)]
    submit, said, listing, empty = {
        "pbs": (
            "qsub",
            "41.server",
            "\n".join(
                PBS_JOB.format(*job)
                + "    comment = Not Running: Insufficient amount of\n\t resource: ncpus\n" * (job[1] == "Q")
                for job in listed
            ),
            "exit 0",
        ),
        "sge": (
            "qsub",
            "41",
            "<job_info><job_info>"
            + SGE_JOB.format("pending", 7, "another", "qw")
            + "".join(SGE_JOB.format("running" if s == "r" else "pending", n, "NAME", s) for n, s in listed)
            + "</job_info></job_info>",
            "echo '<job_info/>'; exit 0",
        ),
        "lsf": (
            "bsub",
            "Job <41> is submitted to queue <long>.",
            "\n".join(f"{n}|{s}|{'Insufficient job slots;' if s == 'PEND' else '-'}|-" for n, s in listed),
            "echo 'Job <NAME> is not found' >&2; exit 255",
        ),
    }[kind]
    (programs / "listing").write_text(listing)
    (programs / "script").write_text(NAME)
    gone = f'[[ -e $here/cancelled ]] && {{ {empty}; }}; [[ "$*" == *dstoch-*-w* ]] && {{ {empty}; }}'
    show = 'sed "s/NAME/$(grep -om1 "dstoch-\\w*" "$here/script")/g" "$here/listing"'
    stand_in(programs, submit, f"""cat >"$here/script"; echo "$PWD" >"$here/folder"; echo '{said}'""")
    stand_in(programs, "qselect", f"""{gone}; sed -n 's/^Job Id: //p' "$here/listing" """)
    reason = '[[ $1 == -j ]] && { echo "scheduling info:   Insufficient slots in PE smp"; exit 0; }'
    stand_in(programs, "qstat", f"{reason}; {gone}; {show}")
    stand_in(programs, "bjobs", f"{gone}; {show}")
    stand_in(programs, QUEUES[kind].cancel_command, 'touch "$here/cancelled"')


@pytest.mark.parametrize(
    ("kind", "states"),
    [
        ("pbs", {"Q": "waiting", "H": "waiting", "R": "running", "E": "running", "F": "ended", "C": "ended"}),
        ("sge", {"qw": "waiting", "Eqw": "waiting", "r": "running"}),
        ("lsf", {"PEND": "waiting", "SSUSP": "waiting", "RUN": "running", "DONE": "ended", "EXIT": "ended"}),
    ],
)
def test_a_listing_gives_each_jobs_state(kind, states, programs):
    pretend(programs, kind, states)
    found = [JobStatus(job.id.partition(".")[0], job.state) for job in QUEUES[kind].jobs(NAME)]
    assert found == [JobStatus(str(41 + at), state) for at, state in enumerate(states.values())]


@pytest.mark.parametrize(("kind", "waiting"), [("pbs", "Q"), ("sge", "qw"), ("lsf", "PEND")])
def test_a_run_is_submitted_as_rehearsed_and_then_cancelled(kind, waiting, programs, tmp_path, store):
    pretend(programs, kind, [waiting])
    submit = ["submit", DEMO, "--cluster", cluster_file(tmp_path, **BATCH, kind=kind), "--out", store]
    rehearsed = invoke(*submit, "--dry-run").stdout
    assert not store.exists()
    assert not list(programs.glob("*.asked"))

    assert "as job 41" in invoke(*submit).stderr
    run = status(store)
    assert (programs / "script").read_text() in re.sub(r"dstoch-\w{6}\b", run["name"], rehearsed)
    assert (programs / "folder").read_text().strip() == run["cluster"]["folder"]
    assert run["state"] == "queued"
    assert "Insufficient" in run["waiting"]

    assert "Cancelled the run" in invoke("cancel", store).stderr
    assert (programs / f"{QUEUES[kind].cancel_command}.asked").read_text().split() == [run["cluster"]["job"]]
    assert status(store)["state"] == "cancelled"
    assert not list((tmp_path / "home/.cache/dstoch").iterdir())


@pytest.mark.parametrize("kind", QUEUES)
def test_a_rejection_comes_in_the_queues_words(kind, tmp_path, store):
    refused = invoke("submit", DEMO, "--cluster", cluster_file(tmp_path, **BATCH, kind=kind), "--out", store)
    assert refused.exit_code == 1
    assert re.search(r"(?s)rejected.*this is no cluster", refused.stderr)
    assert status(store)["state"] == "failed"
