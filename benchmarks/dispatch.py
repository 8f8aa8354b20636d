"""What a task costs the driver and the scheduler, with many workers on loopback, and what that projects to."""

import asyncio
import copy
import heapq
import logging
import multiprocessing
import tempfile
from contextlib import ExitStack, contextmanager
from functools import partial

import psutil
from distributed import Scheduler, Security, Worker

from benchmarks.commands import DEMO
from benchmarks.timing import report
from dstoch.engine.cluster import LOOPBACK, private_settings, reach
from dstoch.engine.fanout import TASK_S, TASKS_PER_CORE, BlockResult, TaskSizer, Throughput, fan_out
from dstoch.pipeline.load import load

THREADS, TASKS, BLOCK_S = 8, 2000, 0.05


class OneBlockATask(Throughput):
    task_s = 0.0


def serve(make, count, addresses):
    async def forever():
        servers = await asyncio.gather(*(make() for _ in range(count)))
        addresses.put(servers[0].address)
        await asyncio.Event().wait()

    logging.disable(logging.CRITICAL)
    with private_settings():
        asyncio.run(forever())


@contextmanager
def serving(make, count=1):
    """Yield the process that holds `count` servers, and the first one's address."""
    spawn = multiprocessing.get_context("spawn")
    process = spawn.Process(target=serve, args=(make, count, addresses := spawn.Queue()))
    process.start()
    try:
        yield psutil.Process(process.pid), addresses.get(timeout=120)
    finally:
        process.kill()
        process.join()


def pretend(_blocks, summary, numbers):
    """A task carries the demo's work and returns a real summary, but computes nothing."""
    return (BlockResult(copy.deepcopy(summary)) for _ in numbers)


def cost_of_a_task(workers):
    """Return the processor seconds of the driver and of the scheduler, in each of three rounds."""
    blocks = load(DEMO).steps["gates"].job.blocks[0]
    visit = partial(pretend, blocks, blocks.statistic.summarise(blocks.compute(blocks.items(0))))
    private = {"host": LOOPBACK, "protocol": "tls://", "security": (security := Security.temporary())}
    private |= {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    with ExitStack() as stack:
        options = {"nthreads": THREADS, "memory_limit": 0}
        options["local_directory"] = stack.enter_context(tempfile.TemporaryDirectory())
        scheduler, address = stack.enter_context(serving(partial(Scheduler, port=0, **private)))
        stack.enter_context(serving(partial(Worker, address, **options, **private), workers))
        client, spent = stack.enter_context(reach(address, security)), []
        for _ in range(3):
            before = [sum(process.cpu_times()[:2]) for process in (psutil.Process(), scheduler)]
            fan_out(client, TASKS, visit, blocks.statistic.merge, lambda _: None, OneBlockATask())
            after = [sum(process.cpu_times()[:2]) for process in (psutil.Process(), scheduler)]
            spent.append([(end - start) / TASKS for start, end in zip(before, after, strict=True)])
    return zip(*spent, strict=True)


def projected_efficiency(cores, seconds, cost):
    """Play the real task sizer against cores that never fail, behind one server that spends `cost` on each task."""
    sizer = TaskSizer(round(cores * seconds / BLOCK_S), throughput := Throughput())
    throughput.cores, now, free_at, in_flight = cores, 0.0, [0.0] * cores, []
    while sizer or in_flight:
        may_send = bool(sizer) and len(in_flight) < TASKS_PER_CORE * cores
        if may_send:
            now, size = now + cost, len(sizer.next_task())
            heapq.heapreplace(free_at, end := max(now, free_at[0]) + size * BLOCK_S)
            heapq.heappush(in_flight, (end, size))
        if in_flight[0][0] <= now or not may_send:
            end, size = heapq.heappop(in_flight)
            now = max(now, end)
            sizer.record(size, size * BLOCK_S, range(0))
    return seconds / now


def main():
    for workers in (8, 125):
        driver, scheduler = cost_of_a_task(workers)
        for name, costs in (("driver", driver), ("scheduler", scheduler)):
            report(f"a task, {workers} workers of {THREADS} threads: the {name}", [1e3 * x for x in costs], "ms")
    cost = max(*driver, *scheduler)
    print(f"Projected share of the cores' time that goes to the work, at {1e3 * cost:.2g} ms a task")
    for cores in (1000, 10_000):
        for minutes in (10, 60):
            report(f"{cores:,} cores, {minutes} minutes", [100 * projected_efficiency(cores, 60 * minutes, cost)], "%")
        report(f"{cores:,} cores, if tasks stayed at {TASK_S} s", [100 * min(1, TASK_S / cores / cost)], "%")
