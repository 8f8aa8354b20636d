"""A cluster inside an allocation that the user already holds."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from pydantic import Field, field_validator

from dstoch.clusters.driver_scheduler import NO_HTTP_ROUTES, DriverSchedulerSpec
from dstoch.clusters.monitor import WorkerJobs, poll_in_thread
from dstoch.clusters.queues import JobStatus
from dstoch.clusters.spec import Cores, CountRange, OneLine
from dstoch.core.errors import ClusterError, InputError, StoreError
from dstoch.engine.run import Run
from dstoch.engine.store import Location, Store
from dstoch.engine.workers import WorkerPool

# Each launcher's names for a process's rank, the number of ranks, and the launch.
_RANKS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", "PMIX_NAMESPACE"),
    ("PMI_RANK", "PMI_SIZE", "PMI_KVSNAME"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS", "SLURM_STEP_ID"),
)
_DRIVER_STARTS_S = 300.0
_STOP_S = 20.0


def _place() -> tuple[int, str] | None:
    """Return this process's rank and a name for its launch, if it is one of several."""
    for rank, size, launch in () if "SLURM_PTY_PORT" in os.environ else _RANKS:  # a shell from `srun --pty` is alone
        if rank in os.environ and int(os.environ.get(size, 1)) > 1:
            return int(os.environ[rank]), f"{os.environ.get('SLURM_JOB_ID', '')}.{os.environ.get(launch, '')}"
    return None


class AllocationSpec(DriverSchedulerSpec):
    """Started once, the driver runs `launcher` to start a worker a task. Started once a task, the others join it."""

    launcher: list[OneLine] = Field(default_factory=lambda: ["srun"], min_length=1)
    cores: Cores | None = None

    @field_validator("launcher", mode="before")
    @classmethod
    def _as_words(cls, launcher: object) -> object:
        return launcher.split() if isinstance(launcher, str) else launcher

    def _cores(self) -> int:
        return self.cores or int(os.environ.get("SLURM_CPUS_PER_TASK", 1))

    def _launcher(self) -> list[str]:
        if _place():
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
            address = pool.address
            worker = self.worker_command(sys.executable, address, folder, self._cores(), processes=processes)
            if place := _place():
                run.record_cluster(launch=place[1], scheduler=address)
            launches = _Launches([*launcher, *worker], folder)
            try:
                with poll_in_thread(run, WorkerJobs(run, pool, launches, CountRange(min=1, max=1), self._cores()).poll):
                    yield pool
            finally:
                launches.cancel([job.id for job in launches.jobs()])

    def join(self, out: Location, *, processes: bool) -> bool:
        """Say whether this process is a rank other than the driver's. If so it has been a worker, to the run's end."""
        if not (place := _place()) or not place[0]:
            return False
        deadline, earlier = time.monotonic() + _DRIVER_STARTS_S, None
        while time.monotonic() < deadline:
            try:
                run = (store := Store(out)).latest_run()
            except StoreError:  # the driver has yet to make it
                run = {}
            earlier = run.get("name", "") if earlier is None else earlier
            cluster = run.get("cluster", {})
            if cluster.get("launch") == place[1] and run["state"] == "running" and store.is_busy():
                folder = self.shared_temp_directory / run["name"]
                worker = self.worker_command(
                    sys.executable, cluster["scheduler"], folder, self._cores(), processes=processes
                )
                subprocess.run(worker, env=os.environ | NO_HTTP_ROUTES | _QUIET, check=False)  # noqa: S603
                return True
            ours = run.get("name", "") != earlier or (cluster.get("launch") == place[1] and not place[1].endswith("."))
            if ours and run.get("ended"):
                return True
            time.sleep(0.5)
        raise ClusterError(f"Rank {place[0]} found no driver in {out}. See what rank 0 said.")


_QUIET = {"DASK_LOGGING__DISTRIBUTED": "error"}  # the ranks share the driver's terminal


class _Launches:
    """One launch at a time is one job, with all the workers."""

    def __init__(self, command: list[str], folder: Path) -> None:
        self._command, self._folder, self._label = command, folder, ""
        self._started: dict[str, subprocess.Popen[bytes]] = {}

    def submit(self, label: str) -> str:
        self._label = label
        try:
            with self.output(label).open("ab") as output:
                process = subprocess.Popen(  # noqa: S603 - no shell is involved
                    self._command,
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=output,
                    env=os.environ | NO_HTTP_ROUTES,
                    start_new_session=True,
                )
        except OSError as error:
            raise ClusterError(f"Cannot run {self._command[0]}: {error.strerror}. Check `launcher`.") from None
        self._started[str(process.pid)] = process
        return str(process.pid)

    def jobs(self) -> list[JobStatus]:
        return [
            JobStatus(number, "running")
            if process.poll() is None
            else JobStatus(number, "ended", f"status {process.returncode}")
            for number, process in self._started.items()
        ]

    def cancel(self, ids: Sequence[str]) -> None:
        for process in (self._started[number] for number in ids):
            process.terminate()
            try:
                process.wait(_STOP_S)
            except subprocess.TimeoutExpired:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)

    def output(self, label: str) -> Path:
        return self._folder / f"{label}.out"

    def label_of(self, worker: str) -> str:
        return self._label
