"""This module follows, takes over or stops a store's run, from any shell.

The run's record alone is enough to find its driver, and to remove what it has left on its cluster.
"""

import re
import shutil
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dstoch.clusters.queues import QUEUES, JobStatus, Kubectl, Queue, import_extra, quote_file_end, workers_name
from dstoch.core.errors import ClusterError, StoreError, some_of
from dstoch.engine.bucket import machine_id
from dstoch.engine.run import CANCEL, Cancelled, log_key, read_status, utc_timestamp
from dstoch.engine.store import TOKEN, ClusterRecord, RunRecord, Store

if TYPE_CHECKING:
    import psutil

ACTIVE_STATES = ("queued", "running")
_HANDOVER_S = 180.0  # `submit` holds the lock until the queue has answered
_FORCE_AFTER_S, _CANCEL_S = 45.0, 150.0
DRIVER_OUTPUT = "driver.out"
KEY_FILES = ("tls.crt", "tls.key")
_JOBS_END_S = 90.0


def find_driver(run: RunRecord) -> tuple[JobStatus | None, str]:
    """Return a submitted run's driver, or None if the queue does not know it, and any trouble with the rest of the run.

    Raise ClusterError if this machine cannot tell.
    """
    cluster = run["cluster"]
    if cluster["driver"] == "queue":
        return next(iter(QUEUES[cluster["kind"]].jobs(run["name"])), None), ""
    if cluster["driver"] == "pod":
        return Kubectl(cluster["context"], cluster["namespace"]).driver(run["name"])
    if cluster["machine"] != machine_id():
        if run["state"] == "queued" and time.time() < cluster["start_by"]:
            raise ClusterError(f"The driver is starting on {cluster['host']}.")
        return None, ""
    return JobStatus(cluster.get("job", ""), "running" if _find_process(run) else "ended"), ""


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


def latest_run(store: Store) -> RunRecord:
    """Return the latest run's record with its true state, which a killed driver could not record."""
    run = store.latest_run()
    while True:
        corrected = _correct_state(store, run)
        if corrected["state"] in ACTIVE_STATES or (again := store.latest_run()) == run:
            return corrected
        run = again  # the record changed while the queue was being asked


def _correct_state(store: Store, record: RunRecord) -> RunRecord:
    """Correct the state in a run's record by asking the driver's queue, or else by testing the store's lock."""
    run: RunRecord = {"state": "running", **record}
    recorded = run["state"]
    if not run.get("cluster", {}).get("driver") or recorded not in (*ACTIVE_STATES, "interrupted"):
        return run | {"state": "interrupted"} if recorded in ACTIVE_STATES and not store.folder.is_locked() else run
    try:
        driver, trouble = find_driver(run)
    except ClusterError as error:
        if recorded == "queued":
            return run | {"waiting": f"This machine cannot tell more. {error}"}
        driver, trouble = None, ""
    if driver and driver.state == "waiting":  # a job that was pre-empted may be in the queue again
        return run | {"state": "queued", "waiting": f"The driver's job {driver.id} waits: {driver.detail}"}
    if recorded != "interrupted" and (driver.state == "running" if driver else store.folder.is_locked()):
        starting = "The driver is starting." if recorded == "queued" else None
        return run | {"waiting": trouble or run.get("waiting") or starting}
    if recorded == "queued" and store.folder.is_locked():
        return run
    how = f" ({driver.detail})" if driver and driver.detail else ""
    if recorded == "queued":
        output = driver_output(run)
        why = f"The driver ended before it began the run{how}{f':{output}' if output else '.'}"
        if "FAILED" in how and (folder := run_folder(run)) and not (folder / DRIVER_OUTPUT).exists():
            why += f" {explain_missing_output(folder / DRIVER_OUTPUT)}"
        return run | {"state": "failed" if output or "FAILED" in how else "interrupted", "error": why}
    ended: RunRecord = {"driver_ended": True} if driver and driver.state == "ended" else {}
    return run | {"state": "interrupted", "waiting": None, "error": f"The driver ended{how}." if how else None} | ended


def status(store: Store) -> dict[str, Any]:
    """Return the latest run's record, with its true state and the state of each step."""
    return read_status(store, latest_run(store))


def read_log(store: Store, run: RunRecord) -> str:
    """Return a run's log. If the driver was killed, add the end of its own output."""
    log = (store.folder.read(log_key(run)) or b"").decode(errors="replace")
    if run["state"] in ("failed", "interrupted") and (error := run.get("error")) and error not in log:
        log += f"{error}\n"
    if run["state"] == "interrupted" and "started" in run and (output := driver_output(run)):
        log += f"The end of the driver's own output:{output}\n"
    return log


def refuse_if_active(store: Store, run: RunRecord) -> None:
    """Raise StoreError if a submitted run is still queued or running."""
    if run["state"] in ACTIVE_STATES and run.get("cluster", {}).get("driver"):
        raise StoreError(
            f"{store.name} is busy: the submitted run {run['name']} is {run['state']}. "
            "Wait for that run, stop it with `dstoch cancel`, or choose another store."
        )


@contextmanager
def claim_store(store: Store, submitted: str = "") -> Iterator[RunRecord | None]:
    """Lock a store for a new run, clean up after the last one, and yield None.

    The driver of a submitted run passes the run's name as `submitted`, and gets that run's record instead.
    """
    if submitted:
        with store.locked(_HANDOVER_S):
            run = store.latest_run()
            if run.get("name") != submitted or store.folder.read(CANCEL) == submitted.encode():
                raise Cancelled(f"The run {submitted} was cancelled or replaced before it began.")
            yield run
        return
    before: RunRecord = latest_run(store) if store.latest_run().get("cluster") else {"state": "done"}
    refuse_if_active(store, before)
    with _lock_after(store, before):
        if store.latest_run().get("name") != before.get("name") and store.latest_run().get("state") == "queued":
            refuse_if_active(store, store.latest_run())  # it was submitted just before we took the lock
        with suppress(ClusterError):  # its cluster may be out of reach from here; its workers give up by themselves
            clean_up_run(before)
        if "name" in before and before["state"] != store.latest_run().get("state"):
            with suppress(OSError):  # the new run reports a store that fails
                store.save_run(before)
        yield None


def _lock_after(store: Store, run: RunRecord, patience_s: float = 0.5) -> AbstractContextManager[None]:
    """Break the lock of this run's driver if it is known to have ended, and return a context that locks the store."""
    if run.get("driver_ended"):
        store.folder.break_lock(run["host"], run["pid"])
    return store.locked(patience_s)


def cancel(store: Store) -> str:
    """Stop the latest run, remove its jobs and keys, and return a message that says what was done."""
    run = latest_run(store)
    was_active, name = run["state"] in ACTIVE_STATES, run.get("name")
    if was_active and not name:
        raise StoreError(f"{store.name} is held by a run that cannot be cancelled from here yet. Try again.")
    if was_active:
        with suppress(OSError):  # on a full disk a submitted driver can still be stopped
            store.folder.write(CANCEL, run["name"].encode())
        run = _await_end(store, run)
    caveat = ""
    if run.get("name") == name:
        with _lock_after(store, run, 5.0):
            caveat = _clean_up(run)
            if was_active and run["state"] != "done":
                store.folder.delete(TOKEN)
                store.save_run(run | {"state": "cancelled", "error": None, "waiting": None, "ended": utc_timestamp()})
    if was_active and run["state"] != "done":
        return f"Cancelled the run in {store.name}. Finished blocks are kept: run or submit it again to resume.{caveat}"
    return f"Nothing runs in {store.name}: its last run is {run['state']}.{caveat or ' It has no job or key left.'}"


def _clean_up(run: RunRecord) -> str:
    """Remove what a run has left, and return a sentence about anything that may remain."""
    try:
        clean_up_run(run)
    except ClusterError as error:
        if not run.get("ended"):
            raise
        return f"\nIts driver has cleaned up, but this machine cannot check that. {error}"
    if not run.get("ended") and (cluster_class := run.get("cluster", {}).get("made_by")):
        return f"\nIts driver was killed, so its {cluster_class} may still be running. Stop that with its own tools."
    return ""


def _await_end(store: Store, run: RunRecord) -> RunRecord:
    """Stop the driver, wait until it has ended, and return the latest record."""
    name, started, pause = run["name"], time.monotonic(), 0.1
    try:
        stop_driver(run)
    except ClusterError:
        if run["state"] == "queued":  # a running driver reads the request in the store, and cleans up by itself
            raise
    while (run := latest_run(store)).get("name") == name and (run["state"] in ACTIVE_STATES or _is_exiting(store, run)):
        if time.monotonic() - started > _CANCEL_S:
            raise ClusterError(f"The run was asked to stop, but has not within {_CANCEL_S:.0f} s. Try again.")
        if time.monotonic() - started > _FORCE_AFTER_S:
            with suppress(ClusterError):
                stop_driver(run, force=True)
        time.sleep(pause := min(1.5 * pause, 3))
    return run


def _is_exiting(store: Store, run: RunRecord) -> bool:
    """Return whether a driver that has recorded its end is still in the queue or still holds the lock."""
    if run.get("cluster", {}).get("driver"):
        with suppress(ClusterError):
            if driver := find_driver(run)[0]:
                return driver.state != "ended"
    return store.folder.is_locked()
