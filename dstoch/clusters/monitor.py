"""Watch over a cluster from a thread, so that a run never waits for it in silence."""

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from dstoch.clusters.cleanup import explain_missing_output
from dstoch.clusters.queues import JobStatus, quote_file_end
from dstoch.clusters.spec import CountRange
from dstoch.core.errors import ClusterError
from dstoch.core.wording import format_count, format_duration
from dstoch.engine.run import Run
from dstoch.engine.workers import WorkerPool

TICK_S = 0.25
SHRINK_AFTER_S = 60.0
ASK_AGAIN_S = 30.0
_FIRST_WORD_S, _REPEAT_S = 5.0, 600.0


@contextmanager
def poll_in_thread(run: Run, poll: Callable[[], None], every_s: float = TICK_S) -> Iterator[None]:
    """Call `poll` again and again. What it raises ends the run."""
    ended = threading.Event()

    def keep_tending() -> None:
        try:
            while not ended.is_set():
                poll()
                ended.wait(every_s)
        except Exception as error:
            run.abort(error)

    (thread := threading.Thread(target=keep_tending, name="dstoch-overseer", daemon=True)).start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


class WaitReporter:
    """Says why a run waits, once it has waited a while, and keeps the reason for `status`."""

    def __init__(self, run: Run) -> None:
        self._run, self._since, self._said, self._said_at = run, time.monotonic(), "", 0.0

    def seconds(self) -> float:
        return time.monotonic() - self._since

    def set_reason(self, reason: str) -> None:
        """An empty reason ends the wait."""
        if not reason:
            self._since = time.monotonic()
        elif self.seconds() < _FIRST_WORD_S:
            return
        elif reason != self._said or time.monotonic() - self._said_at > _REPEAT_S:
            self._run.say(f"No worker yet, after {format_duration(self.seconds())}. {reason}")
            self._said_at = time.monotonic()
        if reason != self._said:
            self._said = reason
            with suppress(OSError):  # the work itself reports a store that fails
                self._run.update_record(waiting=reason or None)


class ScalingTarget:
    """How many jobs the work that is left could use. It rises at once, and falls only when it has stayed low.

    Dask's own adaptive target counts submitted tasks. A run keeps only two a core in flight, so that would never grow.
    """

    def __init__(self, pool: WorkerPool, span: CountRange) -> None:
        self._pool, self._span = pool, span
        self._count, self._held_at = 0, time.monotonic()

    def count(self, cores_a_job: int) -> int:
        needs = list(self._pool.cores_wanted.values())
        wanted = max(math.ceil(sum(needs) / cores_a_job), bool(needs))
        wanted = min(max(wanted, self._span.min), self._span.max)
        if wanted >= self._count or time.monotonic() - self._held_at > SHRINK_AFTER_S:
            self._count, self._held_at = wanted, time.monotonic()
        return self._count


class ClusterMonitor:
    """Tends a cluster whose own manager starts the workers, and tells a client nothing of them."""

    def __init__(self, run: Run, pool: WorkerPool, *, advice: str, patience_min: float | None, processes: bool) -> None:
        self._run, self._pool, self._waiting = run, pool, WaitReporter(run)
        self._advice, self._patience_s, self._warn_of_threads = advice, 60 * (patience_min or math.inf), processes
        self._count, self._present, self._cores_a_worker, self._asked_at = -1, 0, 1, time.monotonic()

    @contextmanager
    def running(self, span: CountRange | None = None, scale: Callable[[int], object] | None = None) -> Iterator[None]:
        demand = ScalingTarget(self._pool, span) if span else None

        def poll() -> None:
            self._watch()
            if demand and scale and (count := demand.count(self._cores_a_worker)) != self._count:
                try:
                    scale(count)
                except Exception as error:
                    raise ClusterError(f"The cluster refused {format_count(count, 'worker')}: {error}") from error
                self._count, self._asked_at = count, time.monotonic()
            elif scale and self._present < self._count and time.monotonic() - self._asked_at > ASK_AGAIN_S:
                self._asked_at = time.monotonic()
                with suppress(Exception):  # it has accepted this number before
                    scale(self._count)  # Dask's own cluster classes replace a lost worker only when they are asked

        with poll_in_thread(self._run, poll, 1.0):
            yield

    def _watch(self) -> None:
        try:
            threads = list(self._pool.client.nthreads().values())
        except (OSError, AttributeError, RuntimeError):  # the work itself reports a scheduler that is lost
            return
        self._present, self._cores_a_worker = len(threads), max(threads, default=self._cores_a_worker)
        if self._warn_of_threads and self._cores_a_worker > 1:
            self._run.say("A Python model uses one core a worker, whatever its threads. Ask for workers of one core.")
            self._warn_of_threads = False
        self._waiting.set_reason("" if threads else self._advice)
        if self._waiting.seconds() > self._patience_s:
            raise ClusterError(
                f"No worker came within {format_duration(self._patience_s)}. {self._advice} "
                "To wait longer, raise `patience` in the cluster file."
            )


MAX_FAILURES = 3  # rounds of starts in a row, with no worker at work
_SUBMITS_A_TICK = 5  # so that the run can end between them
_QUICKEST_S, _SLOWEST_S = 1.0, 30.0  # between questions to the queue, which others share
_LONGEST_PAUSE_S = 300.0
_UNLISTED_S = 10.0  # a queue may take a moment to list a new job


class JobLauncher(Protocol):
    """Where worker jobs run. A job's workers have its label as their name, or the label and "-N"."""

    def submit(self, label: str) -> str: ...
    def jobs(self) -> list[JobStatus]: ...
    def cancel(self, ids: Sequence[str]) -> None: ...
    def output(self, label: str) -> Path: ...
    def label_of(self, worker: str) -> str: ...


@dataclass
class _SubmittedJob:
    label: str
    at: float
    job: JobStatus
    connected: bool = False


class WorkerJobs:
    def __init__(self, run: Run, pool: WorkerPool, jobs: JobLauncher, span: CountRange, cores_a_job: int) -> None:
        self._run, self._pool, self._jobs, self._cores_a_job = run, pool, jobs, cores_a_job
        self._demand, self._waiting = ScalingTarget(pool, span), WaitReporter(run)
        self._sent: dict[str, _SubmittedJob] = {}
        self._working: set[str] = set()
        self._submitted = self._failures = 0
        self._changed_at = self._asked_at = self._pause_until = time.monotonic()
        self._unanswered = ""

    def poll(self) -> None:
        self._see_workers()
        # Soon after a change the queue is asked often, and then ever more seldom.
        now = time.monotonic()
        if self._sent and now - self._asked_at >= min(max((now - self._changed_at) / 5, _QUICKEST_S), _SLOWEST_S):
            self._ask_queue()
        self._resize(self._demand.count(self._cores_a_job))
        self._waiting.set_reason("" if self._working else self._reason())

    def _see_workers(self) -> None:
        cluster: Any = self._pool.client.cluster
        working = {self._jobs.label_of(str(name)) for name in list(cluster.scheduler.aliases)}
        if working != self._working:
            self._working, self._changed_at = working, time.monotonic()
        for sent in self._sent.values():
            if sent.label in working and not sent.connected:
                sent.connected, self._failures, self._pause_until = True, 0, 0.0

    def _ask_queue(self) -> None:
        self._asked_at = time.monotonic()
        try:
            listed, self._unanswered = {job.id: job for job in self._jobs.jobs()}, ""
        except ClusterError as error:  # a busy queue fails now and then
            self._unanswered = str(error)
            return
        self._see_workers()
        stillborn = ""
        for number, sent in list(self._sent.items()):
            if number not in listed and (sent.label in self._working or self._asked_at - sent.at < _UNLISTED_S):
                continue
            sent.job = listed.get(number, JobStatus(number, "ended"))
            if sent.job.state != "ended":
                continue
            del self._sent[number]
            how = f" ({sent.job.detail})" if sent.job.detail else ""
            if sent.connected:
                self._run.say(f"Worker job {number} has ended{how}. Its unfinished blocks go to other workers.")
            else:
                stillborn = f"Worker job {number} ended{how} before its worker connected. {self._epitaph(sent)}"
        if stillborn:
            self._failed(stillborn)

    def _epitaph(self, sent: _SubmittedJob) -> str:
        output = self._jobs.output(sent.label)
        if words := quote_file_end(output):
            return f"It said:{words}"
        if output.exists():
            return f"It said nothing more in {output}."
        return explain_missing_output(output)

    def _failed(self, message: str) -> None:
        self._failures += 1
        alive = self._working or any(sent.connected or sent.job.state == "waiting" for sent in self._sent.values())
        if self._failures >= MAX_FAILURES and not alive:
            raise ClusterError(f"No worker could be started, in {self._failures} tries. {message}")
        self._run.say(message if self._failures == 1 else message.partition(". ")[0].partition("\n")[0])
        self._changed_at = time.monotonic()
        self._pause_until = self._changed_at + min(2.0 ** min(self._failures - 1, 20), _LONGEST_PAUSE_S)

    def _resize(self, wanted: int) -> None:
        if (surplus := len(self._sent) - wanted) > 0:
            idle_first = sorted(self._sent, key=lambda number: (self._sent[number].connected, -self._sent[number].at))
            self._jobs.cancel(idle_first[:surplus])
            for number in idle_first[:surplus]:
                del self._sent[number]
        for _ in range(min(-surplus, _SUBMITS_A_TICK) if time.monotonic() >= self._pause_until else 0):
            label = f"worker{self._submitted + 1}"
            try:
                number = self._jobs.submit(label)
            except ClusterError as error:
                if not self._submitted:
                    raise ClusterError(f"The first worker job was rejected. {error}") from None
                self._failed(f"A worker job was rejected, and will be tried again. {error}")
                return
            self._submitted, self._changed_at = self._submitted + 1, time.monotonic()
            self._sent[number] = _SubmittedJob(label, self._changed_at, JobStatus(number, "waiting", "just submitted"))
            self._run.log(f"Submitted worker job {number}. Its output is {self._jobs.output(label)}")

    def _reason(self) -> str:
        jobs = [sent.job for sent in self._sent.values()]
        if self._unanswered or not jobs:
            return self._unanswered
        if running := [job for job in jobs if job.state == "running"]:
            return f"Job {running[0].id} is running, but its worker has not connected."
        return f"Job {jobs[0].id} waits in the queue: {jobs[0].detail}"
