import os
import shutil
import subprocess
import tempfile
import uuid
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path

import pytest

import dstoch
from tests.clusters.helpers import EXAMPLES, STUDY, Hold, queued, stand_in
from tests.helpers import result_files, wait_until
from tests.services import start
from tests.services.required import require

SLURM_PROGRAMS = ("sbatch", "squeue", "scancel", "srun")


@pytest.fixture(autouse=True)
def _own_home(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))


@pytest.fixture(autouse=True)
def programs(monkeypatch, tmp_path):
    """A folder for stand-ins. No test reaches this machine's own queue or Kubernetes, if it has one."""
    (folder := tmp_path / "programs").mkdir()
    for name in ("kubectl", "qsub", "qstat", "qselect", "qdel", "bsub", "bjobs", "bkill", *SLURM_PROGRAMS):
        stand_in(folder, name, "echo this is no cluster >&2; exit 1")
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    return folder


@pytest.fixture
def hold(monkeypatch, tmp_path, undisturbed):
    held = Hold(tmp_path / "hold")
    held.at(20)
    monkeypatch.setenv("DSTOCH_TEST_HOLD", str(held.folder))
    yield held
    held.lift()


@pytest.fixture(scope="session")
def s3_server(tmp_path_factory):
    require(all(map(find_spec, ("moto", "flask_cors", "obstore"))), "moto and obstore: pip install '.[test]'")
    with start.s3_server(tmp_path_factory.mktemp("s3")) as server:
        yield server


@pytest.fixture
def s3(s3_server, monkeypatch):
    for name, value in s3_server.environment.items():
        monkeypatch.setenv(name, value)
    s3_server.behave()
    return s3_server


@pytest.fixture
def url(s3):
    return f"s3://{start.BUCKET}/{uuid.uuid4().hex[:8]}/result.zarr"


@pytest.fixture(scope="session")
def slurm_server():
    installed = shutil.which("slurmctld", path=f"{os.environ['PATH']}:/usr/sbin") and find_spec("dask_jobqueue")
    require(installed and os.geteuid() == 0, "Slurm, and root to start it: run .ci/install-services")
    # Its sockets need a shorter path than pytest's.
    with tempfile.TemporaryDirectory(prefix="slurm-", dir="/tmp") as folder, start.slurm(Path(folder)) as environment:
        yield environment


@pytest.fixture
def slurm(slurm_server, programs, monkeypatch):
    for name in SLURM_PROGRAMS:
        (programs / name).unlink()
    monkeypatch.setenv("SLURM_CONF", slurm_server["SLURM_CONF"])
    yield
    subprocess.run(["scancel", "--partition=debug"], check=True)
    wait_until(lambda: not queued(), start.PATIENCE_S)


@pytest.fixture(scope="module")
def gateway(s3_server, tmp_path_factory):
    require(find_spec("dask_gateway_server"), "dask-gateway-server: pip install '.[test]'")
    with start.gateway(tmp_path_factory.mktemp("gateway"), s3_server.environment) as address:
        yield address


@pytest.fixture
def spawn():
    """Start processes that are ended with the test."""
    with ExitStack() as stack:
        yield lambda *command, **options: stack.enter_context(start.process(*command, **options))


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    """The files of STUDY, from a run on this machine."""
    store = tmp_path_factory.mktemp("undisturbed")
    dstoch.run(STUDY, store, workers=1, quiet=True)
    return result_files(store)


@pytest.fixture(scope="session")
def local_example(tmp_path_factory):
    """Return the files of a bundled example, from a run on this machine."""
    done = {}

    def files(name):
        if name not in done:
            dstoch.run(EXAMPLES[name], store := tmp_path_factory.mktemp(name), quiet=True)
            done[name] = result_files(store)
        return done[name]

    return files
