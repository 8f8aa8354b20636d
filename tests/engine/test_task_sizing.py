import operator

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dstoch.core.statistic import MergeTree
from dstoch.engine.fanout import DISPATCH_S, TaskSizer, Throughput


def all_tasks(blocks, cores, seconds_per_block):
    throughput, tasks = Throughput(), []
    sizer, throughput.cores = TaskSizer(blocks, throughput), cores
    while sizer:
        tasks.append(task := sizer.next_task())
        sizer.record(len(task), len(task) * seconds_per_block, range(0))
    return tasks


@given(blocks=st.integers(1, 3000), cores=st.integers(0, 50), random=st.randoms())
def test_every_block_is_done_once_whatever_is_handed_back(blocks, cores, random):
    sizer, done = TaskSizer(blocks, Throughput(cores=cores)), []
    while sizer:
        task = sizer.next_task()
        count = random.randint(1, len(task))
        sizer.record(count, 10 ** random.uniform(-7, 1), task[count:])
        done += task[:count]
    assert (sorted(done), sizer.unfinished) == (list(range(blocks)), 0)


@pytest.mark.slow
@pytest.mark.parametrize("cores", [2, 1000, 10_000])
def test_the_driver_has_time_to_spare_however_many_cores(cores):
    run_s = 3600
    tasks = all_tasks(blocks=cores * run_s * 20, cores=cores, seconds_per_block=0.05)
    assert len(tasks) * DISPATCH_S < run_s / 2
    assert max(map(len, tasks[-cores:])) * 0.05 < run_s / 5


def test_a_task_sends_back_two_summaries_at_most_once_its_size_has_settled():
    for task in all_tasks(blocks=100_000, cores=2, seconds_per_block=0.004)[5:900]:
        tree = MergeTree(operator.add)
        for block in task:
            tree.add(block, 1)
        assert len(tree.nodes) <= 2


def test_a_short_batch_is_cut_into_one_task_per_core():
    sizer = TaskSizer(13, Throughput(largest_task=7, cores=2, seconds_per_block=0.01))
    assert [sizer.next_task(), sizer.next_task()] == [range(7), range(7, 13)]
