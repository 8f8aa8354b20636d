"""Keep as many worker jobs as are wanted, replace the lost ones, and explain the ones that never start.

dask-jobqueue's own clusters wait for ever when a job is rejected or dies at start, and do not replace a lost job.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from dstoch.clusters.cleanup import explain_missing_output
from dstoch.clusters.commands import JobStatus, quote_file_end
from dstoch.clusters.monitor import ScalingTarget, WaitReporter
from dstoch.clusters.spec import CountRange
from dstoch.core.errors import ClusterError
from dstoch.engine.run import Run
from dstoch.engine.workers import WorkerPool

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
