"""This module follows, takes over or stops a store's run, from any shell.

The run's record alone is enough to find its driver, and to remove what it has left on its cluster.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from dstoch.clusters import cleanup
from dstoch.core.errors import ClusterError, StoreError
from dstoch.engine.run import CANCEL, Cancelled, log_key, read_status, utc_timestamp
from dstoch.engine.store import TOKEN, RunRecord, Store

ACTIVE_STATES = ("queued", "running")
_HANDOVER_S = 180.0  # `submit` holds the lock until the queue has answered
_FORCE_AFTER_S, _CANCEL_S = 45.0, 150.0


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
        return run | {"state": "interrupted"} if recorded in ACTIVE_STATES and not store.is_busy() else run
    try:
        driver, trouble = cleanup.find_driver(run)
    except ClusterError as error:
        if recorded == "queued":
            return run | {"waiting": f"This machine cannot tell more. {error}"}
        driver, trouble = None, ""
    if driver and driver.state == "waiting":  # a job that was pre-empted may be in the queue again
        return run | {"state": "queued", "waiting": f"The driver's job {driver.id} waits: {driver.detail}"}
    if recorded != "interrupted" and (driver.state == "running" if driver else store.is_busy()):
        starting = "The driver is starting." if recorded == "queued" else None
        return run | {"waiting": trouble or run.get("waiting") or starting}
    if recorded == "queued" and store.is_busy():
        return run
    how = f" ({driver.detail})" if driver and driver.detail else ""
    if recorded == "queued":
        output = cleanup.driver_output(run)
        why = f"The driver ended before it began the run{how}{f':{output}' if output else '.'}"
        if "FAILED" in how and (folder := cleanup.run_folder(run)) and not (folder / cleanup.DRIVER_OUTPUT).exists():
            why += f" {cleanup.explain_missing_output(folder / cleanup.DRIVER_OUTPUT)}"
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
    if run["state"] == "interrupted" and "started" in run and (output := cleanup.driver_output(run)):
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
            cleanup.clean_up_run(before)
        if "name" in before and before["state"] != store.latest_run().get("state"):
            with suppress(OSError):  # the new run reports a store that fails
                store.save_run(before)
        yield None


@contextmanager
def _lock_after(store: Store, run: RunRecord, patience_s: float = 0.5) -> Iterator[None]:
    """Lock the store, after breaking the lock of this run's driver if it is known to have ended."""
    if run.get("driver_ended"):
        store.folder.break_lock(run["host"], run["pid"])
    with store.locked(patience_s):
        yield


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
        cleanup.clean_up_run(run)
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
        cleanup.stop_driver(run)
    except ClusterError:
        if run["state"] == "queued":  # a running driver reads the request in the store, and cleans up by itself
            raise
    while (run := latest_run(store)).get("name") == name and (run["state"] in ACTIVE_STATES or _is_exiting(store, run)):
        if time.monotonic() - started > _CANCEL_S:
            raise ClusterError(f"The run was asked to stop, but has not within {_CANCEL_S:.0f} s. Try again.")
        if time.monotonic() - started > _FORCE_AFTER_S:
            with suppress(ClusterError):
                cleanup.stop_driver(run, force=True)
        time.sleep(pause := min(1.5 * pause, 3))
    return run


def _is_exiting(store: Store, run: RunRecord) -> bool:
    """Return whether a driver that has recorded its end is still in the queue or still holds the lock."""
    if run.get("cluster", {}).get("driver"):
        with suppress(ClusterError):
            if driver := cleanup.find_driver(run).driver:
                return driver.state != "ended"
    return store.is_busy()
