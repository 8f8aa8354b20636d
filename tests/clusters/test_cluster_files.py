import re
import subprocess
import sys
import tomllib

import pytest

import dstoch
from dstoch.clusters.kinds import CLUSTER_KINDS, load_cluster
from tests.clusters.helpers import BATCH, invoke
from tests.helpers import DEMO, ROOT

SLURM = BATCH | {"kind": "slurm"}


@pytest.mark.parametrize("kind", CLUSTER_KINDS)
def test_each_kind_has_an_example_that_is_valid_with_and_without_its_comments(kind, tmp_path):
    assert invoke("example", kind, tmp_path).exit_code == 0
    file = tmp_path / f"{kind}.toml"
    assert load_cluster(file).kind == kind
    assert (tmp_path / "Dockerfile").exists() == (kind == "kubernetes")
    file.write_text(re.sub(r"^# (\w+ = )", r"\1", file.read_text(), flags=re.MULTILINE))
    assert load_cluster(file).kind == kind


def test_the_container_recipe_copies_all_that_a_wheel_needs():
    recipe, project = (ROOT / "cluster/Dockerfile").read_text(), tomllib.loads((ROOT / "pyproject.toml").read_text())
    copied = {name for line in re.findall(r"^COPY (.*) \S+$", recipe, re.MULTILINE) for name in line.split()}
    wheel = project["tool"]["hatch"]["build"]["targets"]["wheel"]
    assert copied == {"pyproject.toml", project["project"]["readme"], *wheel["packages"], *wheel["force-include"]}
    assert set(re.search(r"/src\[(.*)\]", recipe)[1].split(",")) <= set(project["project"]["optional-dependencies"])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"kind": "slrum"}, 'Did you mean "slurm"?'),
        (SLURM | {"acount": "a"}, 'Did you mean "account"?'),
        (SLURM | {"driver": {"waltime": "01:00:00"}}, 'Did you mean "walltime"?'),
        (SLURM | {"walltime": "10:00"}, "hours, minutes and seconds"),
        (SLURM | {"walltime": 3600}, "hours, minutes and seconds"),
        (SLURM | {"memory": 16}, "a size with its unit"),
        (SLURM | {"memory": "16MB"}, "at least 200MB"),
        (SLURM | {"jobs": 0}, "jobs"),
        (SLURM | {"jobs": {"min": 3, "max": 2}}, "more than max"),
        (SLURM | {"queue": "short\n#SBATCH --exclusive"}, "one line"),
        (SLURM | {"resource_spec": "mem=1G"}, "Use job_extra_directives"),
        (SLURM | {"shared_temp_directory": "/scratch/100%j"}, "which a queue would replace"),
        (SLURM | {"dashboard": True}, "the address to serve it at"),
        ({"kind": "scheduler", "address": "somewhere"}, "tcp://HOST:PORT"),
        ({"kind": "gateway", "address": "gateway.example.org", "workers": 1}, "must begin with https://"),
        ({"kind": "class", "name": "no_such_package.Cluster"}, "cannot be imported"),
        ({"kind": "class", "name": "pathlib.Path"}, "not a class of Dask clusters"),
        ({"steps": {}}, "kind"),
    ],
)
def test_a_mistake_is_named(keys, message):
    with pytest.raises(dstoch.InputError, match=re.escape(message)):
        load_cluster(keys)


@pytest.mark.parametrize(
    "keys",
    [
        SLURM | {"job_script_prologue": ["export AWS_SECRET_ACCESS_KEY=hunter22"]},
        SLURM | {"job_script_prologue": ["export AZURE_STORAGE_ACCOUNT_KEY='hunter22'"]},
        SLURM | {"job_extra_directives": ["--export=ALL,AWS_SESSION_TOKEN=hunter22"]},
        {"kind": "gateway", "workers": 1, "address": "https://me:hunter22@gateway.example.org"},
        {"kind": "gateway", "workers": 1, "options": {"environment": {"GOOGLE_SERVICE_ACCOUNT_KEY": "hunter22"}}},
        {"kind": "class", "name": "distributed.LocalCluster", "options": {"token": "hunter22"}},
    ],
)
def test_a_secret_is_refused_and_not_repeated(keys):
    with pytest.raises(dstoch.InputError, match="looks like a secret") as refusal:
        load_cluster(keys)
    assert "hunter22" not in str(refusal.value)


def test_a_secret_may_be_looked_up():
    assert load_cluster(SLURM | {"job_script_prologue": ['export AWS_SECRET_ACCESS_KEY="$(cat ~/key)"']})
    assert load_cluster({"kind": "gateway", "workers": 1, "options": {"token": {"from_env": "MY_TOKEN"}}})


def test_swapped_files_and_two_choices_of_cluster_are_refused(store):
    swapped = invoke("submit", ROOT / "cluster/slurm.toml", "--cluster", DEMO, "--out", store)
    both = invoke("run", DEMO, "--cluster", ROOT / "cluster/slurm.toml", "--workers", 1, "--out", store)
    assert (swapped.exit_code, both.exit_code) == (2, 2)
    assert "this is a pipeline, not a cluster file" in swapped.stderr
    assert "only one" in both.stderr
    assert not store.exists()


def test_a_class_of_dask_jobqueue_leaves_ctrl_c_alone():
    code = """
import signal
from dstoch.clusters.kinds import load_cluster
signal.signal(signal.SIGINT, print)
load_cluster({"kind": "class", "name": "dask_jobqueue.HTCondorCluster"})
assert signal.getsignal(signal.SIGINT) is print
"""
    subprocess.run([sys.executable, "-c", code], check=True)
