import http.client
import os
import socket
import ssl
import subprocess
import sys
import threading
import time
from contextlib import ExitStack

import dask
import psutil
import pytest

import dstoch
from dstoch.engine import cluster, fanout
from tests.helpers import BLOCK, ROOT, result_files, study, wait_until


def listening(process):
    family = [process, *process.children(recursive=True)]
    return {c.laddr for member in family for c in member.net_connections("inet") if c.status == psutil.CONN_LISTEN}


@pytest.fixture
def processes(monkeypatch):
    """Make two cores take the route that a large machine takes."""
    monkeypatch.setattr(cluster, "MAX_THREADS_IN_PROCESS", 1)
    monkeypatch.setattr(cluster, "THREADS_PER_CHILD", 1)


@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.usefixtures("processes")
def test_the_local_cluster_is_on_loopback_and_closed_to_strangers(cores):
    before = listening(psutil.Process())
    with cluster.local_cluster(cores) as client:
        assert sum(client.nthreads().values()) == cores
        addresses = listening(psutil.Process()) - before
        assert {address.ip for address in addresses} == {"127.0.0.1"}
        workers = client.cluster.scheduler.workers
        dask_addresses = {client.scheduler.address, *workers, *filter(None, (w.nanny for w in workers.values()))}
        dask_ports = {int(address.removeprefix("tls://127.0.0.1:")) for address in dask_addresses}
        for port in dask_ports:
            assert refuses_a_client_without_the_key(port)
        for port in {address.port for address in addresses} - dask_ports:
            for page in ("/health", "/metrics", "/info/main/workers.html", "/json/identity.json", "/status"):
                connection = http.client.HTTPConnection("127.0.0.1", port, timeout=10)
                connection.request("GET", page)
                assert connection.getresponse().status == 404
                connection.close()
    assert listening(psutil.Process()) == before


def test_a_page_that_one_scheduler_adds_is_not_served_by_the_next():
    with cluster.private_settings():
        dask.config.get("distributed.scheduler.http.routes").append("distributed.http.health")
    with cluster.private_settings():
        assert dask.config.get("distributed.scheduler.http.routes") == []


def refuses_a_client_without_the_key(port):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    try:
        with socket.create_connection(("127.0.0.1", port), timeout=10) as raw, context.wrap_socket(raw) as secured:
            return secured.recv(1) == b""  # an accepted client is greeted
    except (ssl.SSLError, ConnectionError):
        return True


def test_the_default_is_every_core_that_the_process_may_use():
    code = "from dstoch.engine.cluster import connect\nwith connect() as c: print(sum(c.nthreads().values()))"
    confine = f"import os; os.sched_setaffinity(0, {{{min(os.sched_getaffinity(0))}}})\n"
    assert subprocess.check_output([sys.executable, "-c", confine + code]) == b"1\n"


UNGUARDED_SCRIPT = """
import sys

def only_loopback(event, arguments):
    if event in ("socket.connect", "socket.bind", "socket.sendto") and isinstance(arguments[1], tuple):
        if arguments[1][0] != "127.0.0.1":
            print("stopped", event, arguments[1])
            raise PermissionError(event)

sys.addaudithook(only_loopback)
import dstoch, dstoch.engine.cluster as cluster
from tests.helpers import study

print("started")
for cluster.MAX_THREADS_IN_PROCESS in (8, 1):
    print(len(dstoch.run(study(2000), workers=2, quiet=True).children))
"""


@pytest.mark.slow
def test_a_script_needs_no_main_guard_and_touches_only_loopback(tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED_SCRIPT)
    env = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, env=env, capture_output=True, text=True)
    assert (done.returncode, done.stdout.split(), done.stderr) == (0, ["started", "2", "2"], "")


@pytest.mark.slow
def test_one_worker_two_threads_and_two_processes_give_the_same_bits(tmp_path, request):
    pipeline = study(11 * BLOCK + 5)
    dstoch.run(pipeline, out=tmp_path / "one", workers=1)
    dstoch.run(pipeline, out=tmp_path / "threads", workers=2)
    request.getfixturevalue("processes")
    dstoch.run(pipeline, out=tmp_path / "processes", workers=2)
    assert result_files(tmp_path / "one") == result_files(tmp_path / "threads") == result_files(tmp_path / "processes")


@pytest.mark.slow
@pytest.mark.clock
@pytest.mark.usefixtures("processes")
def test_a_killed_worker_changes_no_bit(tmp_path):
    pipeline, store = study(40 * BLOCK), tmp_path / "disturbed"
    with cluster.local_cluster(2) as client:
        victim = psutil.Process(min(client.run(os.getpid).values()))

        def kill():
            wait_until((store / "gates/corroded/c.5.0").exists)
            victim.kill()

        killer = threading.Thread(target=kill)
        killer.start()
        dstoch.run(pipeline, out=store, client=client)
        killer.join()
        assert not victim.is_running()
        dstoch.run(pipeline, out=tmp_path / "calm", client=client)
    assert result_files(store) == result_files(tmp_path / "calm")


@pytest.mark.clock
def test_a_long_wait_for_a_scheduler_to_start_is_not_repeated_when_it_is_lost(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_S", 0.3)
    with ExitStack() as driver:
        with cluster.local_cluster(1) as own:
            client = driver.enter_context(cluster.reach(own.scheduler.address, own.security, patience_s=40))
        lost_at = time.monotonic()
        with pytest.raises(dstoch.ClusterError, match="scheduler was lost"):
            fanout._count_cores(client)
    assert time.monotonic() - lost_at < 20
