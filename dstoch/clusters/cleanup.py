"""Find a run's driver, and remove what a run has left on its cluster, from the run's record alone.

The record's `cluster` has `kind`; `driver`, which is "queue", "pod" or "process" for a submitted run; the `folder` of
its keys and job output; and whatever else the kind needs to find its parts.
"""

import re
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from dstoch.clusters.queues import QUEUES, JobStatus, Kubectl, Queue, import_extra, quote_file_end, workers_name
from dstoch.core.errors import ClusterError, some_of
from dstoch.engine.bucket import machine_id
from dstoch.engine.store import ClusterRecord, RunRecord

DRIVER_OUTPUT = "driver.out"
KEY_FILES = ("tls.crt", "tls.key")
_JOBS_END_S = 90.0

if TYPE_CHECKING:
    import psutil


class DriverStatus(NamedTuple):
    """`driver` is None where the queue does not know it. `trouble` is what ails the rest of the cluster."""

    driver: JobStatus | None
    trouble: str = ""


def find_driver(run: RunRecord) -> DriverStatus:
    """Look for a submitted run's driver. Raise ClusterError if this machine cannot tell."""
    cluster = run["cluster"]
    if cluster["driver"] == "queue":
        return DriverStatus(next(iter(QUEUES[cluster["kind"]].jobs(run["name"])), None))
    if cluster["driver"] == "pod":
        return DriverStatus(*Kubectl(cluster["context"], cluster["namespace"]).driver(run["name"]))
    if cluster["machine"] != machine_id():
        if run["state"] == "queued" and time.time() < cluster["start_by"]:
            raise ClusterError(f"The driver is starting on {cluster['host']}.")
        return DriverStatus(None)
    return DriverStatus(JobStatus(cluster.get("job", ""), "running" if _process(run) else "ended"))


def stop_driver(run: RunRecord, *, force: bool = False) -> None:
    cluster = run.get("cluster", {})
    if cluster.get("driver") == "queue":
        queue = QUEUES[cluster["kind"]]
        queue.cancel([job.id for job in queue.jobs(run["name"]) if job.state != "ended"])
    elif cluster.get("driver") == "pod":
        Kubectl(cluster["context"], cluster["namespace"]).remove(run["name"])
    elif cluster.get("driver") == "process" and cluster["machine"] == machine_id() and (process := _process(run)):
        import psutil

        with suppress(psutil.Error):
            process.kill() if force else process.terminate()


def _process(run: RunRecord) -> "psutil.Process | None":
    """A number may have passed to another process, but only the driver has the run's name among its arguments."""
    import psutil

    with suppress(psutil.Error, KeyError):
        process = psutil.Process(int(run["cluster"]["job"]))
        return process if run["name"] in process.cmdline() else None
    return None


def run_folder(run: RunRecord) -> Path | None:
    """A record is only data, so it cannot name just any folder for removal."""
    folder = Path(run.get("cluster", {}).get("folder", ""))
    return folder if folder.name == run.get("name") and re.fullmatch(r"dstoch-\w{6}", folder.name) else None


def driver_output(run: RunRecord) -> str:
    return quote_file_end(folder / DRIVER_OUTPUT) if (folder := run_folder(run)) else ""


def explain_missing_output(output: Path) -> str:
    return f"It wrote no {output}. Set shared_temp_directory to a folder that every node sees."


def clean_up_run(run: RunRecord) -> None:
    """Remove the jobs, keys and cluster of a run whose driver has ended."""
    cluster = run.get("cluster", {})
    try:
        if cluster.get("kind") in QUEUES:
            cancel_jobs(QUEUES[cluster["kind"]], workers_name(run["name"]))
        elif cluster.get("kind") == "kubernetes":
            stop_driver(run)
        elif cluster.get("gateway_cluster"):
            _stop_gateway_cluster(cluster)
    finally:
        if folder := run_folder(run):
            shutil.rmtree(folder, ignore_errors=True)


def cancel_jobs(queue: Queue, name: str) -> None:
    """Cancel the jobs of this name, and wait until they have left the queue."""
    deadline, pause, told = time.monotonic() + _JOBS_END_S, 0.1, set[str]()
    while left := {job.id for job in queue.jobs(name) if job.state != "ended"}:
        if time.monotonic() > deadline:
            raise ClusterError(f"{queue.title} still has the jobs {some_of(sorted(left))}. Run `dstoch cancel` again.")
        queue.cancel(sorted(left - told))
        told |= left
        time.sleep(pause := min(1.5 * pause, 5))


@contextmanager
def open_gateway(**where: str | None) -> Iterator[Any]:
    gateway = import_extra("dask_gateway", "gateway").Gateway(**where)
    try:
        yield gateway
    finally:
        gateway.close()
        gateway.close = lambda: None  # its finaliser closes it again, which would print a traceback


def _stop_gateway_cluster(cluster: ClusterRecord) -> None:
    try:
        with open_gateway(**cluster["gateway"]) as gateway:
            gateway.stop_cluster(cluster["gateway_cluster"])
    except Exception as error:  # aiohttp's and the gateway's own
        raise ClusterError(f"Dask Gateway did not stop {cluster['gateway_cluster']}: {error}") from None
