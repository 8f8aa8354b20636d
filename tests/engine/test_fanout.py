import itertools
import operator
import time
from collections import Counter
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import pytest
from distributed import Client, LocalCluster, Status

from dstoch import ClusterError
from dstoch.engine import fanout
from dstoch.engine.cluster import local_cluster
from dstoch.engine.fanout import BlockResult, fan_out
from tests.helpers import wait_until


@pytest.fixture(scope="module")
def client():
    """These tests count a cluster's tasks, so they cannot share the session's."""
    with local_cluster(2) as started:
        yield started


def test_many_blocks_need_few_tasks_and_a_bounded_window(client):
    in_flight, seen = [], Counter()

    def report(headway):
        in_flight.append(len(client.futures))
        seen.update(headway.fresh)

    total = fan_out(client, 200_000, partial(map, BlockResult), operator.add, report)
    assert total == sum(range(200_000))
    assert seen == Counter(range(200_000))
    assert max(in_flight) <= 2 * 2 * fanout.TASKS_PER_CORE  # releasing a future takes a moment
    wait_until(lambda: not client.cluster.scheduler.tasks)


def test_a_task_that_runs_long_hands_back_its_blocks(client, monkeypatch):
    def visit(block):
        time.sleep(0.01 if block > 300 else 0)  # sudden, as when a resumed run reaches its missing blocks
        return BlockResult([block])

    monkeypatch.setattr(fanout.Throughput, "longest_task_s", 0.03)
    slow = []
    blocks = fan_out(
        client, 400, partial(map, visit), operator.add, lambda headway: slow.append(sum(b > 300 for b in headway.fresh))
    )
    assert blocks == list(range(400))
    assert max(slow) <= 4


def test_an_error_in_a_task_reaches_the_caller_and_frees_the_cluster(client):
    with pytest.raises(ZeroDivisionError):
        fan_out(client, 10**9, partial(map, lambda block: BlockResult(1 / (block - 20))), operator.add, lambda _: None)
    wait_until(lambda: not client.cluster.scheduler.tasks)


def test_the_caller_can_stop_the_work(client):
    calls = itertools.count()

    def report(_):
        if next(calls) == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fan_out(client, 10**12, partial(map, BlockResult), operator.add, report)
    wait_until(lambda: not client.cluster.scheduler.tasks)


@pytest.mark.parametrize(("status", "freed"), [(Status.running, 1), (Status.closing, 0)])
def test_a_task_frees_its_core_for_its_last_write_unless_the_worker_is_closing(monkeypatch, status, freed):
    seceded, written = [], Future()
    written.set_result(None)
    monkeypatch.setattr(fanout, "get_worker", lambda: SimpleNamespace(status=status))
    monkeypatch.setattr(fanout, "secede", lambda: seceded.append(True))
    outcome = fanout._run_task(partial(map, partial(BlockResult, pending_write=written)), operator.add, range(2), 1.0)
    assert (outcome.fresh, len(seceded)) == ([0, 1], freed)


@pytest.fixture
def doomed(tmp_path, monkeypatch):
    """Yield work that waits for the file `go`, and a function that starts workers and kills them all in mid-task."""
    monkeypatch.setattr(fanout, "_RETRY_PAUSE_S", 0)
    go = tmp_path / "go"

    def visit(block):
        while not go.exists():
            time.sleep(0.01)
        return BlockResult([block])

    async def kill_all():
        while workers := sorted(cluster.scheduler.workers.values(), key=lambda worker: len(worker.processing)):
            await cluster.scheduler.remove_worker(workers[-1].address, stimulus_id="test")

    def start(count, *, and_kill=False):
        cluster.scale(len(cluster.worker_spec) + count)
        client.wait_for_workers(count)
        if and_kill:
            wait_until(lambda: any(worker.processing for worker in list(cluster.scheduler.workers.values())))
            client.sync(kill_all)

    private = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "security": True, "local_directory": tmp_path}
    with (
        ThreadPoolExecutor(1) as thread,
        LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **private) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield thread.submit(fan_out, client, 1, partial(map, visit), operator.add, lambda _: None), start
        go.touch()


def test_the_work_outlives_a_job_of_many_workers(doomed, tmp_path):
    work, start = doomed
    start(5, and_kill=True)
    (tmp_path / "go").touch()
    start(1)
    assert work.result(90) == [0]


def test_a_block_that_never_outlives_its_workers_ends_the_work(doomed):
    work, start = doomed
    for _ in range(fanout.MAX_LOSSES):
        start(4, and_kill=True)
    with pytest.raises(ClusterError, match="Workers died again and again"):
        work.result(90)


def test_the_caller_can_stop_the_work_while_an_answer_is_lost_with_the_last_worker(monkeypatch):
    def lose_and_collect(*arguments, collect=fanout._collect):
        scheduler = client.cluster.scheduler
        client.sync(scheduler.remove_worker, next(iter(scheduler.workers)), stimulus_id="test")
        return collect(*arguments)

    def report(headway):
        if not headway.cores:
            raise ClusterError("No worker came")

    monkeypatch.setattr(fanout, "_collect", lose_and_collect)
    with ThreadPoolExecutor(1) as thread, local_cluster(1) as client:
        work = thread.submit(fan_out, client, 1, partial(map, BlockResult), operator.add, report)
        with pytest.raises(ClusterError, match="No worker came"):
            work.result(20)
