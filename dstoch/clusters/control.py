"""Follow, take over or stop a store's run, from any shell."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from dstoch.clusters.cleanup import (
    DRIVER_OUTPUT,
    clean_up_run,
    driver_output,
    explain_missing_output,
    find_driver,
    run_folder,
    stop_driver,
)
from dstoch.core.errors import ClusterError, StoreError
from dstoch.engine.run import CANCEL, Cancelled, log_key, read_status, utc_timestamp
from dstoch.engine.store import TOKEN, RunRecord, Store

ACTIVE_STATES = ("queued", "running")
_HANDOVER_S = 180.0  # `submit` holds the lock until the queue has answered
_FORCE_AFTER_S, _CANCEL_S = 45.0, 150.0


def latest_run(store: Store) -> RunRecord:
    """Return the latest run's record, with the state that the run is really in."""
    run = store.latest_run()
    while True:
        judged = _judged(store, run)
        if judged["state"] in ACTIVE_STATES or (again := store.latest_run()) == run:
            return judged
        run = again  # it moved on while the queue was asked


def _judged(store: Store, record: RunRecord) -> RunRecord:
    run: RunRecord = {"state": "running", **record}
    recorded = run["state"]
    if not run.get("cluster", {}).get("driver") or recorded not in (*ACTIVE_STATES, "interrupted"):
        return run | {"state": "interrupted"} if recorded in ACTIVE_STATES and not store.is_busy() else run
    try:
        driver, trouble = find_driver(run)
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
        words = driver_output(run)
        why = f"The driver ended before it began the run{how}{f':{words}' if words else '.'}"
        if "FAILED" in how and (folder := run_folder(run)) and not (folder / DRIVER_OUTPUT).exists():
            why += f" {explain_missing_output(folder / DRIVER_OUTPUT)}"
        return run | {"state": "failed" if words or "FAILED" in how else "interrupted", "error": why}
    ended: RunRecord = {"driver_ended": True} if driver and driver.state == "ended" else {}
    return run | {"state": "interrupted", "waiting": None, "error": f"The driver ended{how}." if how else None} | ended


def status(store: Store) -> dict[str, Any]:
    return read_status(store, latest_run(store))


def read_log(store: Store, run: RunRecord) -> str:
    """Return what a run has logged. A driver that was killed may have left its last words with the queue."""
    log = (store.folder.read(log_key(run)) or b"").decode(errors="replace")
    if run["state"] in ("failed", "interrupted") and (error := run.get("error")) and error not in log:
        log += f"{error}\n"
    if run["state"] == "interrupted" and "started" in run and (words := driver_output(run)):
        log += f"The end of the driver's own output:{words}\n"
    return log


def refuse_if_active(store: Store, run: RunRecord) -> None:
    if run["state"] in ACTIVE_STATES and run.get("cluster", {}).get("driver"):
        raise StoreError(
            f"{store.name} is busy: the submitted run {run['name']} is {run['state']}. "
            "Wait for that run, stop it with `dstoch cancel`, or choose another store."
        )


@contextmanager
def claim_store(store: Store, submitted: str = "") -> Iterator[RunRecord | None]:
    """Lock a store for a new run, after clearing up after the last. The driver of a `submitted` run gets its record."""
    if submitted:
        with store.locked(_HANDOVER_S):
            run = store.latest_run()
            if run.get("name") != submitted or store.folder.read(CANCEL) == submitted.encode():
                raise Cancelled(f"The run {submitted} was cancelled or replaced before it began.")
            yield run
        return
    before: RunRecord = latest_run(store) if store.latest_run().get("cluster") else {"state": "done"}
    refuse_if_active(store, before)
    with _taken_from(store, before):
        if store.latest_run().get("name") != before.get("name") and store.latest_run().get("state") == "queued":
            refuse_if_active(store, store.latest_run())  # submitted between the look and the lock
        with suppress(ClusterError):  # its cluster may be out of reach from here; its workers give up by themselves
            clean_up_run(before)
        if "name" in before and before["state"] != store.latest_run().get("state"):
            with suppress(OSError):  # the new run reports a store that fails
                store.save_run(before)
        yield None


@contextmanager
def _taken_from(store: Store, run: RunRecord, patience_s: float = 0.5) -> Iterator[None]:
    if run.get("driver_ended"):
        store.folder.break_lock(run["host"], run["pid"])
    with store.locked(patience_s):
        yield


def cancel(store: Store) -> str:
    """Stop the latest run, remove its jobs and keys, and return what was done."""
    run = latest_run(store)
    was_live, name = run["state"] in ACTIVE_STATES, run.get("name")
    if was_live and not name:
        raise StoreError(f"{store.name} is held by a run that cannot be cancelled from here yet. Try again.")
    if was_live:
        with suppress(OSError):  # on a full disk a submitted driver can still be stopped
            store.folder.write(CANCEL, run["name"].encode())
        run = _await_end(store, run)
    doubt = ""
    if run.get("name") == name:
        with _taken_from(store, run, 5.0):
            doubt = _clear_up(run)
            if was_live and run["state"] != "done":
                store.folder.delete(TOKEN)
                store.save_run(run | {"state": "cancelled", "error": None, "waiting": None, "ended": utc_timestamp()})
    if was_live and run["state"] != "done":
        return f"Cancelled the run in {store.name}. Finished blocks are kept: run or submit it again to resume.{doubt}"
    return f"Nothing runs in {store.name}: its last run is {run['state']}.{doubt or ' It has no job or key left.'}"


def _clear_up(run: RunRecord) -> str:
    """Remove what a run has left, and return what could not be made sure of."""
    try:
        clean_up_run(run)
    except ClusterError as error:
        if not run.get("ended"):
            raise
        return f"\nIts driver has cleared up, but this machine cannot check that. {error}"
    if not run.get("ended") and (maker := run.get("cluster", {}).get("made_by")):
        return f"\nIts driver was killed, so its {maker} may still be running. Stop that with its own tools."
    return ""


def _await_end(store: Store, run: RunRecord) -> RunRecord:
    name, started, pause = run["name"], time.monotonic(), 0.1
    try:
        stop_driver(run)
    except ClusterError:
        if run["state"] == "queued":  # a running driver reads the request in the store, and clears up by itself
            raise
    while (run := latest_run(store)).get("name") == name and (run["state"] in ACTIVE_STATES or _lingers(store, run)):
        if time.monotonic() - started > _CANCEL_S:
            raise ClusterError(f"The run was asked to stop, but has not within {_CANCEL_S:.0f} s. Try again.")
        if time.monotonic() - started > _FORCE_AFTER_S:
            with suppress(ClusterError):
                stop_driver(run, force=True)
        time.sleep(pause := min(1.5 * pause, 3))
    return run


def _lingers(store: Store, run: RunRecord) -> bool:
    """Say whether the driver, which has recorded its end, has yet to leave the queue."""
    if run.get("cluster", {}).get("driver"):
        with suppress(ClusterError):
            if driver := find_driver(run).driver:
                return driver.state != "ended"
    return store.is_busy()
