"""This module runs a cluster inside an allocation that the user already holds."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator, Field

from dstoch.clusters.monitor import WorkerJobs, poll_in_thread
from dstoch.clusters.queues import JobStatus
from dstoch.clusters.spec import NO_HTTP_ROUTES, Cores, CountRange, DriverSchedulerSpec, OneLine, start_detached
from dstoch.core.errors import ClusterError, InputError, StoreError
from dstoch.engine.run import Run, WorkerPool
from dstoch.engine.store import Location, Store
from dstoch.inputs.values import written_as

# Each launcher's environment variables for a process's rank, the number of ranks, and the id of the launch.
_RANK_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", "PMIX_NAMESPACE"),
    ("PMI_RANK", "PMI_SIZE", "PMI_KVSNAME"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS", "SLURM_STEP_ID"),
)
_DRIVER_STARTS_S = 300.0
_STOP_S = 20.0
_QUIET = {"DASK_LOGGING__DISTRIBUTED": "error"}  # the ranks share the driver's terminal


def _find_rank() -> tuple[int, str] | None:
    """Return this process's rank and an id for its launch, or None unless it is one of several ranks."""
    if "SLURM_PTY_PORT" in os.environ:  # a shell from `srun --pty` runs alone
        return None
    for rank, size, launch in _RANK_VARIABLES:
        if rank in os.environ and int(os.environ.get(size, 1)) > 1:
            return int(os.environ[rank]), f"{os.environ.get('SLURM_JOB_ID', '')}.{os.environ.get(launch, '')}"
    return None


def _split_command(command: object) -> object:
    return command.split() if isinstance(command, str) else command


Command = Annotated[list[OneLine], Field(min_length=1), BeforeValidator(_split_command), written_as("string", "array")]


class AllocationSpec(DriverSchedulerSpec):
    """A cluster inside an allocation, such as one from `salloc`.

    If dstoch is started once, the driver runs `launcher` to start one worker per task. If it is started once per task,
    as by `mpirun`, rank 0 is the driver and the other ranks join it as workers.
    """

    launcher: Command = Field(default_factory=lambda: ["srun"])
    """The command that starts one worker per task, such as "mpirun". The default is "srun"."""
    cores: Cores | None = None
    """The cores of one task. The default is Slurm's --cpus-per-task, or 1."""

    def _cores(self) -> int:
        return self.cores or int(os.environ.get("SLURM_CPUS_PER_TASK", 1))

    def _launcher(self) -> list[str]:
        """Return the words to put before a worker's command. Rank 0 of several starts only its own worker."""
        if _find_rank():
            return []
        if self.launcher != ["srun"]:
            return self.launcher
        if "SLURM_JOB_ID" not in os.environ:
            raise InputError(
                'This is not a Slurm allocation. Run it inside salloc or sbatch, set launcher = "mpirun", '
                'or use kind = "slurm", which submits its own jobs.'
            )
        return ["srun", "--overlap", "--kill-on-bad-exit=0", "--wait=0", f"--cpus-per-task={self._cores()}"]

    @contextmanager
    def start(self, run: Run, *, processes: bool) -> Iterator[WorkerPool]:
        launcher = self._launcher()
        with self.scheduler(run) as (pool, folder):
            worker = self.worker_command(sys.executable, pool.address, folder, self._cores(), processes=processes)
            if rank_info := _find_rank():
                run.record_cluster(launch=rank_info[1], scheduler=pool.address)
            job_launcher = _AllocationLauncher([*launcher, *worker], folder)
            jobs = WorkerJobs(run, pool, job_launcher, CountRange(min=1, max=1), self._cores())
            try:
                with poll_in_thread(run, jobs.poll):
                    yield pool
            finally:
                job_launcher.cancel([job.id for job in job_launcher.jobs()])

    def join(self, out: Location, *, processes: bool) -> bool:
        """If this process is a rank other than 0, work for the driver until the run ends, and return True."""
        if not (rank_info := _find_rank()) or not rank_info[0]:
            return False
        rank, launch = rank_info
        deadline, earlier = time.monotonic() + _DRIVER_STARTS_S, None
        while time.monotonic() < deadline:
            try:
                run = (store := Store(out)).latest_run()
            except StoreError:  # the driver has yet to make it
                run = {}
            earlier = run.get("name", "") if earlier is None else earlier
            cluster = run.get("cluster", {})
            if cluster.get("launch") == launch and run["state"] == "running" and store.folder.is_locked():
                address, folder = cluster["scheduler"], self.shared_temp_directory / run["name"]
                worker = self.worker_command(sys.executable, address, folder, self._cores(), processes=processes)
                subprocess.run(worker, env=os.environ | NO_HTTP_ROUTES | _QUIET, check=False)  # noqa: S603
                return True
            ours = run.get("name", "") != earlier or (cluster.get("launch") == launch and not launch.endswith("."))
            if ours and run.get("ended"):
                return True
            time.sleep(0.5)
        raise ClusterError(f"Rank {rank} found no driver in {out}. See the output of rank 0.")


class _AllocationLauncher:
    """This `JobLauncher` runs the launcher as a child process. One launch is one job, with all the workers."""

    def __init__(self, command: list[str], folder: Path) -> None:
        self._command, self.folder, self._label = command, folder, ""
        self._started: dict[str, subprocess.Popen[bytes]] = {}

    def submit(self, label: str) -> str:
        self._label = label
        try:
            process = start_detached(self._command, self.folder / f"{label}.out", os.environ | NO_HTTP_ROUTES)
        except OSError as error:
            raise ClusterError(f"Cannot run {self._command[0]}: {error.strerror}. Check `launcher`.") from None
        self._started[str(process.pid)] = process
        return str(process.pid)

    def jobs(self) -> list[JobStatus]:
        return [
            JobStatus(job_id, "running")
            if process.poll() is None
            else JobStatus(job_id, "ended", f"status {process.returncode}")
            for job_id, process in self._started.items()
        ]

    def cancel(self, ids: Sequence[str]) -> None:
        for process in (self._started[job_id] for job_id in ids):
            process.terminate()
            try:
                process.wait(_STOP_S)
            except subprocess.TimeoutExpired:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)

    def label_of(self, worker: str) -> str:
        return self._label
