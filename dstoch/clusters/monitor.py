"""This module monitors a cluster from a thread: it scales the workers to the work, and explains any wait for them."""

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from dstoch.clusters.control import explain_missing_output
from dstoch.clusters.queues import JobStatus, quote_file_end
from dstoch.clusters.spec import CountRange
from dstoch.core.errors import ClusterError
from dstoch.core.wording import format_count, format_duration
from dstoch.engine.run import Run, WorkerPool

POLL_S = 0.25
SHRINK_AFTER_S = 60.0
ASK_AGAIN_S = 30.0
_FIRST_REPORT_S, _REPEAT_S = 5.0, 600.0
MAX_FAILURES = 3  # failed rounds of submissions in a row, with no worker running
_SUBMITS_PER_POLL = 5  # so that the run can end without waiting for a long series
_MIN_INTERVAL_S, _MAX_INTERVAL_S = 1.0, 30.0  # between polls of the queue, which other users share
_LONGEST_PAUSE_S = 300.0
_UNLISTED_S = 10.0  # a queue may take a moment to list a new job


@contextmanager
def poll_in_thread(run: Run, poll: Callable[[], None], every_s: float = POLL_S) -> Iterator[None]:
    """Call `poll` at intervals from a thread while the context is open. An exception from it aborts the run."""
    ended = threading.Event()

    def keep_polling() -> None:
        try:
            while not ended.is_set():
                poll()
                ended.wait(every_s)
        except Exception as error:
            run.abort(error)

    (thread := threading.Thread(target=keep_polling, name="dstoch-monitor", daemon=True)).start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


class WaitReporter:
    """This tells the user why a run has no workers, once it has waited a while, and records the reason for `status`."""

    def __init__(self, run: Run) -> None:
        self._run, self._since, self._reported, self._reported_at = run, time.monotonic(), "", 0.0

    def seconds(self) -> float:
        """Return how long the present wait has lasted."""
        return time.monotonic() - self._since

    def set_reason(self, reason: str) -> None:
        """Set why the run is waiting. An empty reason ends the wait."""
        if not reason:
            self._since = time.monotonic()
        elif self.seconds() < _FIRST_REPORT_S:
            return
        elif reason != self._reported or time.monotonic() - self._reported_at > _REPEAT_S:
            self._run.say(f"No worker yet, after {format_duration(self.seconds())}. {reason}")
            self._reported_at = time.monotonic()
        if reason != self._reported:
            self._reported = reason
            with suppress(OSError):  # the work itself reports a store that fails
                self._run.update_record(waiting=reason or None)


class ScalingTarget:
    """The number of jobs that the remaining work could use. It rises at once, but falls only after staying low.

    Dask's own adaptive target counts submitted tasks. A run keeps only two per core in flight, so that target would
    never grow.
    """

    def __init__(self, pool: WorkerPool, limits: CountRange) -> None:
        self._pool, self._limits = pool, limits
        self._count, self._held_at = 0, time.monotonic()

    def count(self, cores_per_job: int) -> int:
        """Return how many jobs of this size to have now."""
        needs = list(self._pool.cores_wanted.values())
        wanted = max(math.ceil(sum(needs) / cores_per_job), 1) if needs else 0
        wanted = min(max(wanted, self._limits.min), self._limits.max)
        if wanted >= self._count or time.monotonic() - self._held_at > SHRINK_AFTER_S:
            self._count, self._held_at = wanted, time.monotonic()
        return self._count


class ClusterMonitor:
    """This monitors a cluster whose own manager starts the workers, and does not tell a client why they fail.

    The run fails with `advice` after `patience_min` minutes without a worker.
    """

    def __init__(self, run: Run, pool: WorkerPool, *, advice: str, patience_min: float | None, processes: bool) -> None:
        self._run, self._pool, self._waiting = run, pool, WaitReporter(run)
        self._advice, self._patience_s, self._warn_of_threads = advice, 60 * (patience_min or math.inf), processes
        self._count, self._present, self._cores_per_worker, self._asked_at = -1, 0, 1, time.monotonic()

    @contextmanager
    def running(self, limits: CountRange | None = None, scale: Callable[[int], object] | None = None) -> Iterator[None]:
        """Monitor the cluster while the context is open. With `limits`, also call `scale` to resize it."""
        target = ScalingTarget(self._pool, limits) if limits else None

        def poll() -> None:
            self._check_workers()
            if target and scale and (count := target.count(self._cores_per_worker)) != self._count:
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

    def _check_workers(self) -> None:
        """Count the connected workers, and raise ClusterError if there has been none for too long."""
        try:
            threads = list(self._pool.client.nthreads().values())
        except (OSError, AttributeError, RuntimeError):  # the work itself reports a scheduler that is lost
            return
        self._present, self._cores_per_worker = len(threads), max(threads, default=self._cores_per_worker)
        if self._warn_of_threads and self._cores_per_worker > 1:
            self._run.say("A Python model uses only one core of each worker. Ask for workers with one core each.")
            self._warn_of_threads = False
        self._waiting.set_reason("" if threads else self._advice)
        if self._waiting.seconds() > self._patience_s:
            raise ClusterError(
                f"No worker came within {format_duration(self._patience_s)}. {self._advice} "
                "To wait longer, raise `patience` in the cluster file."
            )


class JobLauncher(Protocol):
    """A place where worker jobs run. A job's workers are named by its label, or by the label and "-N"."""

    folder: Path  # holds each job's output, as LABEL.out

    def submit(self, label: str) -> str: ...
    def jobs(self) -> list[JobStatus]: ...
    def cancel(self, ids: Sequence[str]) -> None: ...
    def label_of(self, worker: str) -> str: ...


@dataclass
class _SubmittedJob:
    """A worker job that has not been seen to end, and when it was submitted."""

    label: str
    at: float
    job: JobStatus
    connected: bool = False


class WorkerJobs:
    """This keeps the wanted number of worker jobs, replaces lost ones, and explains those that fail to start.

    Each job has `cores` cores. dask-jobqueue's own clusters will not do: they wait for ever when a job is rejected or
    dies at start, and do not replace a lost job.
    """

    def __init__(self, run: Run, pool: WorkerPool, launcher: JobLauncher, limits: CountRange, cores: int) -> None:
        self._run, self._pool, self._launcher, self._cores_per_job = run, pool, launcher, cores
        self._target, self._waiting = ScalingTarget(pool, limits), WaitReporter(run)
        self._active: dict[str, _SubmittedJob] = {}
        self._working: set[str] = set()
        self._submitted = self._failures = 0
        self._changed_at = self._asked_at = self._pause_until = time.monotonic()
        self._queue_error = ""

    def poll(self) -> None:
        """Update the state of the jobs, submit or cancel some as needed, and report any wait."""
        self._update_connected()
        # Poll the queue often just after a change, and less often as time passes.
        now = time.monotonic()
        interval = min(max((now - self._changed_at) / 5, _MIN_INTERVAL_S), _MAX_INTERVAL_S)
        if self._active and now - self._asked_at >= interval:
            self._ask_queue()
        self._resize(self._target.count(self._cores_per_job))
        self._waiting.set_reason("" if self._working else self._reason())

    def _update_connected(self) -> None:
        """Note which jobs have a worker connected to the scheduler."""
        cluster: Any = self._pool.client.cluster
        working = {self._launcher.label_of(str(name)) for name in list(cluster.scheduler.aliases)}
        if working != self._working:
            self._working, self._changed_at = working, time.monotonic()
        for entry in self._active.values():
            if entry.label in working and not entry.connected:
                entry.connected, self._failures, self._pause_until = True, 0, 0.0

    def _ask_queue(self) -> None:
        """Update each job's state from the queue, and report those that have ended."""
        self._asked_at = time.monotonic()
        try:
            listed, self._queue_error = {job.id: job for job in self._launcher.jobs()}, ""
        except ClusterError as error:  # a busy queue fails now and then
            self._queue_error = str(error)
            return
        self._update_connected()
        failure = ""
        for job_id, entry in list(self._active.items()):
            if job_id not in listed and (entry.label in self._working or self._asked_at - entry.at < _UNLISTED_S):
                continue
            entry.job = listed.get(job_id, JobStatus(job_id, "ended"))
            if entry.job.state != "ended":
                continue
            del self._active[job_id]
            how = f" ({entry.job.detail})" if entry.job.detail else ""
            if entry.connected:
                self._run.say(f"Worker job {job_id} has ended{how}. Its unfinished blocks go to other workers.")
            else:
                failure = f"Worker job {job_id} ended{how} before its worker connected. {self._describe_output(entry)}"
        if failure:
            self._count_failure(failure)

    def _describe_output(self, entry: _SubmittedJob) -> str:
        output = self._launcher.folder / f"{entry.label}.out"
        if tail := quote_file_end(output):
            return f"Its output ends:{tail}"
        return f"Its output, {output}, gives no reason." if output.exists() else explain_missing_output(output)

    def _count_failure(self, message: str) -> None:
        """Report a failed start and back off, or raise ClusterError after too many with no job left alive."""
        self._failures += 1
        alive = self._working or any(entry.connected or entry.job.state == "waiting" for entry in self._active.values())
        if self._failures >= MAX_FAILURES and not alive:
            raise ClusterError(f"No worker could be started, in {self._failures} tries. {message}")
        self._run.say(message if self._failures == 1 else message.partition(". ")[0].partition("\n")[0])
        self._changed_at = time.monotonic()
        self._pause_until = self._changed_at + min(2.0 ** min(self._failures - 1, 20), _LONGEST_PAUSE_S)

    def _resize(self, wanted: int) -> None:
        """Cancel surplus jobs, the unconnected and newest first, or submit a few more."""
        if (surplus := len(self._active) - wanted) > 0:
            idle_first = sorted(self._active, key=lambda key: (self._active[key].connected, -self._active[key].at))
            self._launcher.cancel(idle_first[:surplus])
            for job_id in idle_first[:surplus]:
                del self._active[job_id]
        if time.monotonic() < self._pause_until:
            return
        for _ in range(min(-surplus, _SUBMITS_PER_POLL)):
            label = f"worker{self._submitted + 1}"
            try:
                job_id = self._launcher.submit(label)
            except ClusterError as error:
                if not self._submitted:
                    raise ClusterError(f"The first worker job was rejected. {error}") from None
                self._count_failure(f"A worker job was rejected, and will be tried again. {error}")
                return
            self._submitted, self._changed_at = self._submitted + 1, time.monotonic()
            status = JobStatus(job_id, "waiting", "just submitted")
            self._active[job_id] = _SubmittedJob(label, self._changed_at, status)
            self._run.log(f"Submitted worker job {job_id}. Its output is {self._launcher.folder / label}.out")

    def _reason(self) -> str:
        """Return why no worker has connected."""
        jobs = [entry.job for entry in self._active.values()]
        if self._queue_error or not jobs:
            return self._queue_error
        if running := [job for job in jobs if job.state == "running"]:
            return f"Job {running[0].id} is running, but its worker has not connected."
        return f"Job {jobs[0].id} waits in the queue: {jobs[0].detail}"
