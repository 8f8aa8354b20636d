"""Start and stop real services. Each listens on 127.0.0.1 only."""

import http.client
import json
import os
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import urlencode

import psutil

from tests.helpers import wait_until
from tests.services import accounts

HERE = Path(__file__).parent
BUCKET = "results"
PATIENCE_S = 900  # only a failure takes this long, or a very busy machine


@contextmanager
def process(*command, log=os.devnull, **options):
    """Run a command, and at the end kill it with all that it has started."""
    with open(log, "ab") as output:
        options = {"stdout": output, "stderr": output, "stdin": subprocess.DEVNULL} | options
        with subprocess.Popen(list(map(str, command)), start_new_session=True, **options) as started:
            try:
                yield started
            finally:
                if started.poll() is None:
                    kill_family(started.pid)


def kill_family(pid):
    with suppress(psutil.NoSuchProcess):
        for member in [head := psutil.Process(pid), *head.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                member.kill()


class S3:
    def __init__(self, port):
        self.port, self.endpoint = port, f"http://127.0.0.1:{port}"
        self.environment = accounts.leading_to(self.endpoint) | accounts.AWS_KEYS

    def request(self, method, path):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE_S)
        try:
            connection.request(method, path)
            return connection.getresponse().read()
        finally:
            connection.close()

    def behave(self, **faults):
        """Set `delay`, the `failing` share of requests or the keys it is `refusing`. Return the requests until now."""
        return json.loads(self.request("POST", f"/_faults?{urlencode(faults)}"))


@contextmanager
def s3_server(folder):
    contact = folder / "s3-port"
    with process(sys.executable, HERE / "s3_server.py", contact, log=folder / "s3.log") as server:
        wait_until(lambda: contact.exists() or server.poll() is not None, PATIENCE_S)
        assert contact.exists(), (folder / "s3.log").read_text()
        s3 = S3(int(contact.read_text()))
        s3.request("PUT", f"/{BUCKET}")
        yield s3


@contextmanager
def slurm(folder):
    """Yield the variables that lead Slurm's commands to it. Without them they would search the network."""
    try:
        started = subprocess.run([HERE / "slurm-sandbox", "start", folder], capture_output=True, text=True)
        assert started.returncode == 0, started.stderr
        yield {"SLURM_CONF": f"{folder}/slurm.conf"}
    finally:
        subprocess.run([HERE / "slurm-sandbox", "stop", folder], check=True)


GATEWAY_SETTINGS = """
c.DaskGateway.address = "127.0.0.1:{api}"
c.Proxy.address = "127.0.0.1:{port}"
c.DaskGateway.backend_class = "dask_gateway_server.backends.local.UnsafeLocalBackend"
c.LocalBackend.clusters_directory = {folder!r}
c.LocalBackend.sigint_timeout = 1
c.LocalBackend.sigterm_timeout = 1
c.ClusterConfig.scheduler_cmd = [{python!r}, "-m", "distributed.cli.dask_scheduler"]
c.ClusterConfig.worker_cmd = [{python!r}, "-m", "distributed.cli.dask_worker", "--host", "127.0.0.1", "--no-nanny"]
c.ClusterConfig.environment = {environment!r}
c.DBBackendBase.cluster_start_timeout = {patience}
c.DBBackendBase.worker_start_timeout = {patience}
"""
_PASSED_ON = ("DSTOCH_CACHE_DIR", "PYTHONPATH")


@contextmanager
def gateway(folder, environment):
    """Yield the address of a Dask Gateway whose workers have these variables."""
    with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as other:
        port, api = one.getsockname()[1], other.getsockname()[1]
    environment = environment | {name: os.environ[name] for name in _PASSED_ON if name in os.environ}
    values = {"folder": str(folder), "python": sys.executable, "environment": environment, "patience": PATIENCE_S}
    (settings := folder / "gateway.py").write_text(GATEWAY_SETTINGS.format(port=port, api=api, **values))

    def answers():
        assert server.poll() is None, (folder / "gateway.log").read_text()
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=10)
        try:
            connection.request("GET", "/api/health")
            return connection.getresponse().status == 200
        except OSError:
            return False
        finally:
            connection.close()

    command = [sys.executable, "-c", "from dask_gateway_server.app import main; main()", "-f", settings]
    with process(*command, log=folder / "gateway.log", cwd=folder) as server:
        wait_until(answers, PATIENCE_S)
        yield f"http://127.0.0.1:{port}"
