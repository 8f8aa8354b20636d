"""This module finds a run's driver, and removes what a run has left on its cluster, from the run's record alone."""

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
    """The driver's job, or None if the queue does not know it, and any `trouble` with the rest of the cluster."""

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
    return DriverStatus(JobStatus(cluster.get("job", ""), "running" if _find_process(run) else "ended"))


def stop_driver(run: RunRecord, *, force: bool = False) -> None:
    """Ask a submitted run's driver to stop. With `force`, a local process is killed outright."""
    cluster = run.get("cluster", {})
    if cluster.get("driver") == "queue":
        queue = QUEUES[cluster["kind"]]
        queue.cancel([job.id for job in queue.jobs(run["name"]) if job.state != "ended"])
    elif cluster.get("driver") == "pod":
        Kubectl(cluster["context"], cluster["namespace"]).remove(run["name"])
    elif cluster.get("driver") == "process" and cluster["machine"] == machine_id() and (process := _find_process(run)):
        import psutil

        with suppress(psutil.Error):
            (process.kill if force else process.terminate)()


def _find_process(run: RunRecord) -> "psutil.Process | None":
    """Return the driver's process. Process ids are reused, so check that its command line holds the run's name."""
    import psutil

    with suppress(psutil.Error, KeyError):
        process = psutil.Process(int(run["cluster"]["job"]))
        return process if run["name"] in process.cmdline() else None
    return None


def run_folder(run: RunRecord) -> Path | None:
    """Return the folder with a run's TLS key and job output.

    The folder gets deleted and the record may have been edited, so only one that is named after the run is accepted.
    """
    folder = Path(run.get("cluster", {}).get("folder", ""))
    return folder if folder.name == run.get("name") and re.fullmatch(r"dstoch-\w{6}", folder.name) else None


def driver_output(run: RunRecord) -> str:
    """Return the end of the driver's output, indented for a message."""
    return quote_file_end(folder / DRIVER_OUTPUT) if (folder := run_folder(run)) else ""


def explain_missing_output(output: Path) -> str:
    """Return advice for a job that wrote no output file."""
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
    deadline, pause, cancelled = time.monotonic() + _JOBS_END_S, 0.1, set[str]()
    while left := {job.id for job in queue.jobs(name) if job.state != "ended"}:
        if time.monotonic() > deadline:
            raise ClusterError(f"{queue.title} still has the jobs {some_of(sorted(left))}. Run `dstoch cancel` again.")
        queue.cancel(sorted(left - cancelled))
        cancelled |= left
        time.sleep(pause := min(1.5 * pause, 5))


@contextmanager
def open_gateway(**where: str | None) -> Iterator[Any]:
    """Yield a Dask Gateway client, and close it on exit."""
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
