"""This module defines cluster files for the batch queues Slurm, PBS, Grid Engine and LSF, and writes their job scripts.

dask-jobqueue writes the directives with which each job requests its resources.
"""

import datetime
import math
import os
import re
import shlex
import sys
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, ClassVar

import dask
from pydantic import BeforeValidator, Field

from dstoch.clusters import spec
from dstoch.clusters.control import DRIVER_OUTPUT, cancel_jobs
from dstoch.clusters.monitor import WorkerJobs, poll_in_thread
from dstoch.clusters.queues import QUEUES, JobStatus, Queue, import_jobqueue, workers_name
from dstoch.clusters.spec import NO_HTTP_ROUTES, Cores, Count, DriverLaunch, DriverSchedulerSpec, Memory, OneLine
from dstoch.core.errors import ClusterError, InputError
from dstoch.core.wording import format_duration
from dstoch.engine.run import Run, WorkerPool
from dstoch.engine.store import ClusterRecord
from dstoch.inputs.spec import Spec, format_value
from dstoch.inputs.values import written_as

_DRIVER_MEMORY = 4 * 10**9
# If set in a jobqueue.yaml, these would override `cores` and `memory`, or send a job's errors elsewhere.
_IGNORED_SETTINGS = ("job-cpu", "job-mem", "ncpus", "mem", "resource-spec", "log-directory")


def _parse_walltime(walltime: object) -> int:
    """Convert [DAYS-]HH:MM:SS to seconds. The queues disagree on what "10:00" means, so all three parts are needed."""
    text = str(walltime) if isinstance(walltime, str | datetime.time) else ""
    found = re.fullmatch(r"(?:(\d{1,3})-)?(\d{1,4}):([0-5]\d):([0-5]\d)", text)
    parts = zip(found.groups("0"), (86400, 3600, 60, 1), strict=True) if found else ()
    if not (seconds := sum(int(part) * length for part, length in parts)):
        raise InputError(f'must be hours, minutes and seconds, such as "02:30:00", not {format_value(walltime)}.')
    return seconds


Walltime = Annotated[int, BeforeValidator(_parse_walltime), written_as("string")]


class DriverJobSpec(Spec):
    """The resources of the driver's job, where they differ from a worker job's."""

    cores: Cores = 1
    """The cores of the driver's job."""
    memory: Memory | None = None
    """The memory of the driver's job. The default is a worker job's, up to 4GB."""
    walltime: Walltime | None = None
    """The time limit of the driver's job, which should cover the whole run. The default is a worker job's."""
    queue: OneLine | None = None
    """The partition or queue of the driver's job. The default is the workers'."""
    account: OneLine | None = None
    """The account or project that the driver's job is charged to. The default is the workers'."""
    resource_spec: OneLine | None = None
    """For PBS and Grid Engine, the driver's own `-l` request. The workers' is not inherited."""
    job_extra_directives: list[OneLine] | None = None
    """Directives to add to the driver's job script, in place of the workers' extra directives."""


class BatchSpec(DriverSchedulerSpec):
    """A cluster of worker jobs in a batch queue. With `dstoch submit`, the driver is a job too."""

    job_class: ClassVar[str]

    jobs: Count = Field(examples=["4"])
    """The number of worker jobs, or { min, max } to follow the work that is left."""
    cores: Cores = Field(examples=["16"])
    """The cores of one worker job."""
    memory: Memory = Field(examples=['"16GB"'])
    """The memory of one worker job, such as "16GB"."""
    walltime: Walltime = Field(examples=['"01:00:00"'])
    """The time limit of one worker job, such as "01:00:00". A job that reaches it is replaced."""
    queue: OneLine | None = None
    """The partition or queue to submit to."""
    account: OneLine | None = None
    """The account or project that the jobs are charged to."""
    resource_spec: OneLine | None = None
    """For PBS and Grid Engine, a `-l` request that replaces the one that dstoch would write."""
    job_extra_directives: list[OneLine] = Field(default_factory=list)
    """Directives to add to each job script, such as "--qos=normal". They are copied as written."""
    job_directives_skip: list[OneLine] = Field(default_factory=list)
    """Each of dask-jobqueue's own directives that contains one of these texts is left out."""
    job_script_prologue: list[str] = Field(default_factory=list)
    """Shell lines that every job runs first, in the folder from which you submitted."""
    driver: DriverJobSpec = Field(default_factory=dict, validate_default=True)
    """The resources of the driver's job under `dstoch submit`, where they differ from a worker job's."""

    def check(self) -> None:
        if self.kind in ("slurm", "lsf") and (self.resource_spec or self.driver.resource_spec):
            raise InputError("is for PBS and Grid Engine. Use job_extra_directives.", "resource_spec")
        if re.search(r"[%\\]", folder := str(self.shared_temp_directory)):
            why = f"{folder} has a % or a \\, which a queue would replace in a job's output path. Choose another."
            raise InputError(why, "shared_temp_directory")

    @abstractmethod
    def _queue_options(self, output: str) -> tuple[dict[str, str | None], list[str]]:
        """Return this queue's options for dask-jobqueue, and its further directives."""

    def _script(self, name: str, output: str, command: Sequence[str], exports: dict[str, str]) -> str:
        """Return a job script that runs `command`.

        `output` is a bare file name in the folder from which the job is submitted, because each queue has its own rules
        for paths in directives.
        """
        options, directives = self._queue_options(output)
        walltime = f"{self.walltime // 3600:02}:{self.walltime // 60 % 60:02}:{self.walltime % 60:02}"
        job_class = getattr(getattr(import_jobqueue(), self.kind), self.job_class)
        with dask.config.set({f"jobqueue.{self.kind}.{setting}": None for setting in _IGNORED_SETTINGS}):
            job = job_class(
                name=name,
                job_name=name,
                cores=self.cores,
                memory=self.memory,
                queue=_quote_if_set(self.queue),
                job_extra_directives=[*directives, *self.job_extra_directives],
                job_directives_skip=self.job_directives_skip,
                **{"walltime": walltime} | options,
            )
        # A prologue or a Python model may name files relative to where the user was.
        lines = ["#!/bin/bash", job.job_header, "", f"cd {_shell_line(os.getcwd())} 2>/dev/null"]
        lines += [*self.job_script_prologue, *(f"export {key}={shlex.quote(value)}" for key, value in exports.items())]
        return "\n".join([*lines, f"exec {_shell_line(*command)}", ""])

    def worker_script(self, name: str, address: str, label: str, *, processes: bool) -> str:
        """Return the script of one worker job of the run `name`, which connects to the scheduler at `address`."""
        folder = self.shared_temp_directory / name
        command = self.worker_command(sys.executable, address, folder, self.cores, processes=processes)
        return self._script(workers_name(name), f"{label}.out", [*command, "--name", label], NO_HTTP_ROUTES)

    def launch(self, name: str, arguments: Sequence[str], *, processes: bool) -> DriverLaunch:
        queue, folder = QUEUES[self.kind], self.shared_temp_directory / name
        own = {key: value for key, value in self.driver if value is not None}
        driver = self.model_copy(update={"memory": min(self.memory, _DRIVER_MEMORY), "resource_spec": None} | own)
        command = [*spec.module_command(self.python or sys.executable, "dstoch"), *arguments]
        script = driver._script(name, DRIVER_OUTPUT, command, {})
        worker = self.worker_script(name, "tls://ADDRESS-OF-THE-DRIVER", "worker1", processes=processes)
        count = self.jobs.max if self.jobs.min == self.jobs.max else f"{self.jobs.min} to {self.jobs.max}"

        def send() -> ClusterRecord:
            try:
                return {"job": queue.submit(script, spec.make_private_folder(folder))}
            except ClusterError as error:
                raise ClusterError(f"The driver's job was rejected. {error}") from None

        return DriverLaunch(
            f"# The driver's job, for `{shlex.join(queue.submit_command)}` in {folder}:\n{script}\n"
            f"# The driver then submits {count} of these:\n{worker}",
            {"kind": self.kind, "driver": "queue", "folder": str(folder)},
            send,
            f"Submitted to {queue.title} as job {{job}}. The driver may run for {format_duration(driver.walltime)}.",
        )

    @contextmanager
    def start(self, run: Run, *, processes: bool) -> Iterator[WorkerPool]:
        queue = QUEUES[self.kind]
        import_jobqueue()
        cancel_jobs(queue, workers_name(run.name))  # a driver that was queued again may have left some
        with self.scheduler(run) as (pool, folder):
            script = partial(self.worker_script, run.name, pool.address, processes=processes)
            jobs = _QueueLauncher(queue, workers_name(run.name), folder, script)
            try:
                with poll_in_thread(run, WorkerJobs(run, pool, jobs, self.jobs, self.cores).poll):
                    yield pool
            finally:
                try:
                    cancel_jobs(queue, jobs.name)
                except ClusterError as error:  # this does not affect the result
                    run.say(f"Some worker jobs may be left. {error}")


class SlurmSpec(BatchSpec):
    """A cluster of Slurm jobs."""

    job_class = "SLURMJob"

    def _queue_options(self, output: str) -> tuple[dict[str, str | None], list[str]]:
        return {"account": _quote_if_set(self.account)}, [f"-o {output}", "--open-mode=append"]


class PbsSpec(BatchSpec):
    """A cluster of PBS Professional, OpenPBS or Torque jobs."""

    job_class = "PBSJob"

    def _queue_options(self, output: str) -> tuple[dict[str, str | None], list[str]]:
        options = {"account": _quote_if_set(self.account), "resource_spec": self.resource_spec}
        return options, ["-S /bin/bash", "-j oe", f"-o {output}"]


class GridEngineSpec(BatchSpec):
    """A cluster of Grid Engine jobs."""

    job_class = "SGEJob"

    parallel_environment: OneLine = "smp"
    """A parallel environment that keeps a job on one node. `qconf -spl` lists them."""

    def _queue_options(self, output: str) -> tuple[dict[str, str | None], list[str]]:
        """Request cores and memory, which dask-jobqueue does not do here. Grid Engine counts memory per core."""
        memory = self.resource_spec or f"mem_free={math.ceil(self.memory / self.cores / 2**20)}M"
        cores = [f"-pe {_quote_if_set(self.parallel_environment)} {self.cores}"] if self.cores > 1 else []
        options = {"project": _quote_if_set(self.account), "resource_spec": memory}
        return options, [*cores, "-S /bin/bash", f"-o {output}"]


class LsfSpec(BatchSpec):
    """A cluster of LSF jobs."""

    job_class = "LSFJob"

    def _queue_options(self, output: str) -> tuple[dict[str, str | None], list[str]]:
        minutes = math.ceil(self.walltime / 60)
        project = [f"-P {_quote_if_set(self.account)}"] if self.account else []
        return {"walltime": f"{minutes // 60}:{minutes % 60:02}"}, [*project, f"-o {output}"]


@dataclass
class _QueueLauncher:
    """This `JobLauncher` submits each worker job to a batch queue."""

    queue: Queue
    name: str
    folder: Path
    script: Callable[[str], str]

    def submit(self, label: str) -> str:
        return self.queue.submit(self.script(label), self.folder)

    def jobs(self) -> list[JobStatus]:
        return self.queue.jobs(self.name)

    def cancel(self, ids: Sequence[str]) -> None:
        self.queue.cancel(ids)

    def label_of(self, worker: str) -> str:
        return worker.partition("-")[0]


def _shell_line(*words: str) -> str:
    """Quote words for a shell on a single line, because Grid Engine would read a directive even inside quotes."""
    return shlex.join(words).replace("\n", "'$'\\n''")


def _quote_if_set(name: str | None) -> str | None:
    return name and shlex.quote(name)
