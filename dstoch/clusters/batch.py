"""Cluster files for Slurm, PBS, Grid Engine and LSF. dask-jobqueue writes each job's request for resources."""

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
from typing import Annotated, ClassVar, Self

from pydantic import BeforeValidator, Field, model_validator

from dstoch.clusters.cleanup import DRIVER_OUTPUT, cancel_jobs
from dstoch.clusters.driver_scheduler import NO_HTTP_ROUTES, DriverSchedulerSpec
from dstoch.clusters.monitor import WorkerJobs, poll_in_thread
from dstoch.clusters.queues import QUEUES, JobStatus, Queue, import_jobqueue, workers_name
from dstoch.clusters.spec import Cores, Count, DriverLaunch, Memory, OneLine, make_private_folder, module_command
from dstoch.core.errors import ClusterError, InputError
from dstoch.core.wording import format_duration
from dstoch.engine.run import Run
from dstoch.engine.store import ClusterRecord
from dstoch.engine.workers import WorkerPool
from dstoch.inputs.spec import Spec, format_value

_DRIVER_MEMORY = 4 * 10**9
# In a user's or a site's jobqueue.yaml these would win over `cores` and `memory`, or send a job's errors elsewhere.
_OVERRULED = ("job-cpu", "job-mem", "ncpus", "mem", "resource-spec", "log-directory")


def _seconds(walltime: object) -> int:
    """The queues disagree on what "10:00" means, so all three parts are needed."""
    text = str(walltime) if isinstance(walltime, str | datetime.time) else ""
    found = re.fullmatch(r"(?:(\d{1,3})-)?(\d{1,4}):([0-5]\d):([0-5]\d)", text)
    parts = zip(found.groups("0"), (86400, 3600, 60, 1), strict=True) if found else ()
    if not (seconds := sum(int(part) * length for part, length in parts)):
        raise InputError(f'must be hours, minutes and seconds, such as "02:30:00", not {format_value(walltime)}.')
    return seconds


Walltime = Annotated[int, BeforeValidator(_seconds)]


class DriverJobSpec(Spec):
    """What the driver's job asks for, where it differs from a worker's."""

    cores: Cores = 1
    memory: Memory | None = None
    walltime: Walltime | None = None
    queue: OneLine | None = None
    account: OneLine | None = None
    resource_spec: OneLine | None = None
    job_extra_directives: list[OneLine] | None = None


class BatchSpec(DriverSchedulerSpec):
    job_class: ClassVar[str]

    jobs: Count = Field(examples=["4"])
    cores: Cores = Field(examples=["16"])
    memory: Memory = Field(examples=['"16GB"'])
    walltime: Walltime = Field(examples=['"01:00:00"'])
    queue: OneLine | None = None
    account: OneLine | None = None
    resource_spec: OneLine | None = None
    job_extra_directives: list[OneLine] = Field(default_factory=list)
    job_directives_skip: list[OneLine] = Field(default_factory=list)
    job_script_prologue: list[str] = Field(default_factory=list)
    driver: DriverJobSpec = Field(default_factory=dict, validate_default=True)

    @model_validator(mode="after")
    def _check_resource_spec(self) -> Self:
        if self.kind in ("slurm", "lsf") and (self.resource_spec or self.driver.resource_spec):
            raise InputError("is for PBS and Grid Engine. Use job_extra_directives.", "resource_spec")
        return self

    @model_validator(mode="after")
    def _check_folder(self) -> Self:
        if re.search(r"[%\\]", folder := str(self.shared_temp_directory)):
            raise InputError(
                f"{folder} has a % or a \\, which a queue would replace in the path of a job's output. Choose another.",
                "shared_temp_directory",
            )
        return self

    @abstractmethod
    def _own_options(self, output: str) -> tuple[dict[str, str | None], list[str]]:
        """Return this queue's options for dask-jobqueue, and its further directives."""

    def _clock(self) -> str:
        return f"{self.walltime // 3600:02}:{self.walltime // 60 % 60:02}:{self.walltime % 60:02}"

    def _script(self, name: str, output: str, command: Sequence[str], exports: dict[str, str]) -> str:
        """No path is in a directive, where each queue has its own rules: `output` lies where the job is submitted."""
        import dask

        options, directives = self._own_options(output)
        job_class = getattr(getattr(import_jobqueue(), self.kind), self.job_class)
        with dask.config.set({f"jobqueue.{self.kind}.{setting}": None for setting in _OVERRULED}):
            job = job_class(
                name=name,
                job_name=name,
                cores=self.cores,
                memory=self.memory,
                queue=_quoted(self.queue),
                job_extra_directives=[*directives, *self.job_extra_directives],
                job_directives_skip=self.job_directives_skip,
                **{"walltime": self._clock()} | options,
            )
        # A prologue or a Python model may name files relative to where the user was.
        lines = ["#!/bin/bash", job.job_header, "", f"cd {_shell(os.getcwd())} 2>/dev/null"]
        lines += [*self.job_script_prologue, *(f"export {key}={shlex.quote(value)}" for key, value in exports.items())]
        return "\n".join([*lines, f"exec {_shell(*command)}", ""])

    def worker_script(self, name: str, address: str, label: str, *, processes: bool) -> str:
        folder = self.shared_temp_directory / name
        command = self.worker_command(sys.executable, address, folder, self.cores, processes=processes)
        return self._script(workers_name(name), f"{label}.out", [*command, "--name", label], NO_HTTP_ROUTES)

    def launch(self, name: str, arguments: Sequence[str], *, processes: bool) -> DriverLaunch:
        queue, folder = QUEUES[self.kind], self.shared_temp_directory / name
        own = {key: value for key, value in self.driver if value is not None}
        driver = self.model_copy(update={"memory": min(self.memory, _DRIVER_MEMORY), "resource_spec": None} | own)
        command = [*module_command(self.python or sys.executable, "dstoch"), *arguments]
        script = driver._script(name, DRIVER_OUTPUT, command, {})
        worker = self.worker_script(name, "tls://ADDRESS-OF-THE-DRIVER", "worker1", processes=processes)
        count = self.jobs.max if self.jobs.min == self.jobs.max else f"{self.jobs.min} to {self.jobs.max}"

        def send() -> ClusterRecord:
            try:
                return {"job": queue.submit(script, make_private_folder(folder))}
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
            jobs = _QueuedJobs(queue, workers_name(run.name), folder, script)
            try:
                with poll_in_thread(run, WorkerJobs(run, pool, jobs, self.jobs, self.cores).poll):
                    yield pool
            finally:
                try:
                    cancel_jobs(queue, jobs.name)
                except ClusterError as error:  # the result is none the worse for it
                    run.say(f"Some worker jobs may be left. {error}")


class SlurmSpec(BatchSpec):
    job_class = "SLURMJob"

    def _own_options(self, output: str) -> tuple[dict[str, str | None], list[str]]:
        return {"account": _quoted(self.account)}, [f"-o {output}", "--open-mode=append"]


class PbsSpec(BatchSpec):
    job_class = "PBSJob"

    def _own_options(self, output: str) -> tuple[dict[str, str | None], list[str]]:
        options = {"account": _quoted(self.account), "resource_spec": self.resource_spec}
        return options, ["-S /bin/bash", "-j oe", f"-o {output}"]


class GridEngineSpec(BatchSpec):
    job_class = "SGEJob"

    parallel_environment: OneLine = "smp"

    def _own_options(self, output: str) -> tuple[dict[str, str | None], list[str]]:
        """dask-jobqueue asks Grid Engine for neither cores nor memory. A request for memory counts once a core."""
        memory = self.resource_spec or f"mem_free={math.ceil(self.memory / self.cores / 2**20)}M"
        cores = [f"-pe {_quoted(self.parallel_environment)} {self.cores}"] if self.cores > 1 else []
        return {"project": _quoted(self.account), "resource_spec": memory}, [*cores, "-S /bin/bash", f"-o {output}"]


class LsfSpec(BatchSpec):
    job_class = "LSFJob"

    def _own_options(self, output: str) -> tuple[dict[str, str | None], list[str]]:
        minutes = math.ceil(self.walltime / 60)
        project = [f"-P {_quoted(self.account)}"] if self.account else []
        return {"walltime": f"{minutes // 60}:{minutes % 60:02}"}, [*project, f"-o {output}"]


@dataclass(frozen=True)
class _QueuedJobs:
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

    def output(self, label: str) -> Path:
        return self.folder / f"{label}.out"

    def label_of(self, worker: str) -> str:
        return worker.partition("-")[0]


def _shell(*words: str) -> str:
    """Quote words on one line, because Grid Engine would read a directive even inside quotes."""
    return shlex.join(words).replace("\n", "'$'\\n''")


def _quoted(name: str | None) -> str | None:
    return name and shlex.quote(name)
