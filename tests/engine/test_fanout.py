import itertools
import operator
import time
from collections import Counter
from functools import partial

import pytest

from dstoch.engine import fanout
from dstoch.engine.fanout import fan_out
from dstoch.engine.stored_blocks import Visited
from tests.helpers import wait_until


def test_many_blocks_need_few_tasks_and_a_bounded_window(client):
    in_flight, seen = [], Counter()

    def report(headway):
        in_flight.append(len(client.futures))
        seen.update(headway.fresh)

    total = fan_out(client, 200_000, partial(map, Visited), operator.add, report)
    assert total == sum(range(200_000))
    assert seen == Counter(range(200_000))
    assert max(in_flight) <= 2 * 2 * fanout.TASKS_A_CORE  # releasing a future takes a moment
    wait_until(lambda: not client.cluster.scheduler.tasks)


def test_a_task_that_runs_long_hands_back_its_blocks(client, monkeypatch):
    def visit(block):
        time.sleep(0.01 if block > 300 else 0)  # sudden, as when a resumed run reaches its missing blocks
        return Visited([block])

    monkeypatch.setattr(fanout, "LONGEST_TASK_S", 0.03)
    slow = []
    blocks = fan_out(
        client, 400, partial(map, visit), operator.add, lambda headway: slow.append(sum(b > 300 for b in headway.fresh))
    )
    assert blocks == list(range(400))
    assert max(slow) <= 4


def test_an_error_in_a_task_reaches_the_caller_and_frees_the_cluster(client):
    with pytest.raises(ZeroDivisionError):
        fan_out(client, 10**9, partial(map, lambda block: Visited(1 / (block - 20))), operator.add, lambda _: None)
    wait_until(lambda: not client.cluster.scheduler.tasks)


def test_the_caller_can_stop_the_work(client):
    calls = itertools.count()

    def report(_):
        if next(calls) == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fan_out(client, 10**12, partial(map, Visited), operator.add, report)
    wait_until(lambda: not client.cluster.scheduler.tasks)
