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
from tests.clusters.helpers import EXAMPLES, LONG, STUDY, queued
from tests.helpers import result_files, wait_until
from tests.services import start


def require(found, what):
    """With CI set, nothing may be missing."""
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


@pytest.fixture(autouse=True)
def _own_home(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))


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
def slurm(slurm_server, monkeypatch):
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
    """The files of STUDY with LONG replications, from a run on this machine."""
    store = tmp_path_factory.mktemp("undisturbed")
    dstoch.run(STUDY, store, overrides={"gates.replications": LONG}, quiet=True)
    return result_files(store)


@pytest.fixture(scope="session")
def local_example(tmp_path_factory):
    """Return the files of a bundled example, from a run on this machine."""
    done = {}

    def files(name):
        if name not in done:
            pipeline, overrides = EXAMPLES[name]
            dstoch.run(pipeline, store := tmp_path_factory.mktemp(name), overrides=overrides, quiet=True)
            done[name] = result_files(store)
        return done[name]

    return files
