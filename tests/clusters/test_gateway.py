"""A real Dask Gateway with its local back end, into moto's S3."""

import psutil
import pytest

import dstoch
from dstoch.clusters.control import open_gateway
from tests.clusters.helpers import (
    EXAMPLES,
    STUDY,
    await_blocks,
    blocks_done,
    cluster_file,
    command,
    ending,
    eventually,
    results,
    status,
)

pytestmark = [pytest.mark.services, pytest.mark.filterwarnings("ignore::dstoch.DstochWarning")]


def clusters(address):
    with open_gateway(address=address) as gateway:
        return gateway.list_clusters()


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_has_the_local_bits_and_leaves_no_cluster(name, gateway, url, local_example):
    workers = 2 if name == "calibration" else {"min": 0, "max": 2}
    dstoch.run(EXAMPLES[name], url, cluster={"kind": "gateway", "address": gateway, "workers": workers})
    assert results(url) == local_example(name)
    eventually(lambda: not clusters(gateway))


def test_a_run_prints_none_of_the_libraries_complaints(gateway, url, tmp_path):
    cluster = cluster_file(tmp_path, kind="gateway", address=gateway, workers=1)
    assert command("run", EXAMPLES["corrosion"], "--cluster", cluster, "--out", url, "--quiet").err == ""


def test_a_lost_worker_is_replaced_and_cancel_clears_up_after_a_killed_driver(gateway, url, tmp_path):
    cluster = cluster_file(tmp_path, kind="gateway", address=gateway, workers=1)
    endless = ["--set", "gates.replications=1e10"]
    said = command("submit", EXAMPLES["corrosion"], "--cluster", cluster, "--out", url, *endless).err
    driver = psutil.Process(int(status(url)["cluster"]["job"]))
    try:
        assert "runs detached on this machine" in said
        await_blocks(url, 2)
        [worker] = [p for p in psutil.Process().children(recursive=True) if "distributed.cli.dask_worker" in words(p)]
        family = [driver, worker, worker.parent(), *worker.parent().children()]  # with the gateway, proxy and scheduler
        sockets = [connection for process in family for connection in process.net_connections()]
        assert {c.laddr.ip for c in sockets if c.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
        worker.kill()
        eventually(lambda: not worker.is_running())
        await_blocks(url, blocks_done(url) + 5)
    finally:
        driver.kill()
    assert ending(url)["state"] == "interrupted"
    assert len(clusters(gateway)) == 1
    assert command("cancel", url).err.endswith("It has no job or key left.\n")
    eventually(lambda: not clusters(gateway))


def words(process):
    try:
        return process.cmdline()
    except psutil.Error:
        return []


def test_a_refusal_comes_in_the_gateways_words(gateway, url):
    keys = {"kind": "gateway", "address": gateway, "workers": 1, "options": {"colour": "red"}}
    with pytest.raises(dstoch.ClusterError, match=r"Dask Gateway started no cluster.*colour"):
        dstoch.run(STUDY, url, cluster=keys)
    assert status(url)["state"] == "failed"
