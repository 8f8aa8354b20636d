"""This module holds a run in progress: its record and log in the store, any request to cancel it, and its workers."""

import os
import platform
import random
import socket
import string
import threading
import time
import traceback
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any, Unpack

from dstoch.core.errors import DstochError
from dstoch.engine.files import METADATA_DIR
from dstoch.engine.progress import Progress, StepProgress
from dstoch.engine.release import versions
from dstoch.engine.store import RUNS, TOKEN, ClusterRecord, RunRecord, Store
from dstoch.engine.stored_step import StoredStep
from dstoch.inputs.redaction import redact

if TYPE_CHECKING:
    from distributed import Client

CANCEL = f"{METADATA_DIR}/cancel"  # names the run that is asked to stop
_WATCH_S, _WATCH_REMOTE_S = 0.5, 2.0
_LOG_PROGRESS_S = 60.0
_MAX_LOG_LINES = 5000


class Cancelled(DstochError):
    """The run was stopped by `dstoch cancel`."""


def new_run_name() -> str:
    """Return a random name for a run and its jobs. With a suffix, it fits the 15 characters that older queues allow."""
    return "dstoch-" + "".join(random.SystemRandom().choices(string.ascii_lowercase + string.digits, k=6))


def new_run_record(store: Store, name: str, pipeline: str | None, steps: Sequence[str]) -> RunRecord:
    """Return the record of a run that has not started."""
    run: RunRecord = {"state": "queued", "name": name, "number": len(store.folder.names(RUNS)) + 1}
    return run | {"pipeline": pipeline, "steps": list(steps), "ended": None, "error": None}


def log_key(run: RunRecord) -> str:
    return f"{METADATA_DIR}/logs/{run.get('number', 0):06}.log"


def utc_timestamp() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


class Run(Progress):
    """A run in progress. It passes progress on to the display, and keeps a log and a record in the store.

    Every thread may `abort` the run. The steps' threads learn of that through `raise_if_aborted`.
    """

    def __init__(self, store: Store, record: RunRecord, display: Progress) -> None:
        self.store, self.token, self.name = store, uuid.uuid4().hex, record["name"]
        self.record = record.copy()
        self._display, self._errors = display, list[BaseException]()
        self._lines = deque[str](maxlen=_MAX_LOG_LINES)
        self._unsaved, self._due, self._writing = False, dict[str, float](), threading.Lock()

    def update(self, state: StepProgress) -> None:
        self._display.update(state)
        if time.monotonic() >= self._due.setdefault(state.step, time.monotonic() + _LOG_PROGRESS_S / 10):
            self._due[state.step] = time.monotonic() + _LOG_PROGRESS_S
            self.log(f"{state.step}: {state.activity}, {state}")

    def finish(self, step: str, outcome: str) -> None:
        self._display.finish(step, outcome)
        self.log(f"{step}: {outcome}")

    def say(self, message: str) -> None:
        self._display.say(redact(message))
        self.log(message)

    def log(self, message: str) -> None:
        """Add a line to the log, without showing it. `save_log` writes it to the store."""
        self._lines.append(f"{utc_timestamp()} {redact(message)}\n")
        self._unsaved = True

    def update_record(self, **fields: Unpack[RunRecord]) -> None:
        """Change fields of the run's record, and save it."""
        with self._writing:
            self.record |= fields
            self.store.save_run(self.record)

    def record_cluster(self, **fields: Unpack[ClusterRecord]) -> None:
        """Record what `dstoch cancel` needs to find a part of the cluster. Call it before that part is created."""
        self.update_record(cluster=self.record.get("cluster", {}) | fields)

    def abort(self, fault: BaseException) -> None:
        """Ask the run to stop with this error."""
        self._errors.append(fault)

    def raise_if_aborted(self) -> None:
        if self._errors:
            raise self._errors[0]

    def holds_the_store(self) -> bool:
        """Return whether this run may still write. Another may take over from a driver whose lease has lapsed."""
        return self.store.folder.read(TOKEN) in (None, self.token.encode())

    def is_cancelled(self) -> bool:
        return self.store.folder.read(CANCEL) == self.name.encode()

    def save_log(self) -> None:
        """Write the log if it has new lines. After a failure, the next call tries again."""
        if self._unsaved:
            self._unsaved = False
            try:
                self.store.folder.write(log_key(self.record), "".join(self._lines.copy()).encode(errors="replace"))
            except OSError:
                self._unsaved = True

    def watch(self, ended: threading.Event) -> None:
        """Save the log and look for a request to cancel, at intervals until `ended` is set."""
        while not ended.wait(_WATCH_REMOTE_S if self.store.folder.is_remote else _WATCH_S):
            self.save_log()
            with suppress(OSError):  # the work itself reports a store that fails
                if self.is_cancelled():
                    self.abort(Cancelled("The run was cancelled. Finished blocks are kept: run again to resume."))


@contextmanager
def record_run(store: Store, record: RunRecord, display: Progress) -> Iterator[Run]:
    """Yield a `Run`, and record its start and how it ended. The caller must hold the store's lock."""
    run, ended = Run(store, record, display), threading.Event()
    store.folder.write(TOKEN, run.token.encode())
    store.folder.clear_scratch()
    store.write_root()
    run.record |= {"state": "running", "started": utc_timestamp(), "ended": None, "error": None}
    run.update_record(host=socket.gethostname(), pid=os.getpid(), processor=platform.machine(), versions=versions())
    run.log(f"Run {run.name} started on {run.record['host']}.")
    (watcher := threading.Thread(target=run.watch, args=(ended,), name="dstoch-watch", daemon=True)).start()
    state, error = "interrupted", None
    try:
        yield run
        state = "done"
    except Exception as fault:
        state, error = "failed", redact(str(fault) or type(fault).__name__)
        run.log(f"Error: {error}" if isinstance(fault, DstochError | OSError) else traceback.format_exc())
        raise
    finally:
        ended.set()
        watcher.join()
        with suppress(OSError):  # a full disk must not hide the error that it caused
            if run.holds_the_store():
                if state != "done" and run.is_cancelled():
                    state, error = "cancelled", None
                store.folder.delete(TOKEN)
                run.log(f"Run {run.name} ended: {state}.")
                run.save_log()
                run.update_record(state=state, error=error, ended=utc_timestamp(), waiting=None)


def read_status(store: Store, run: RunRecord | None = None) -> dict[str, Any]:
    """Return the latest run's record, with the kind, state and progress of each step. No block is read.

    A caller that can ask the run's queue passes the corrected record as `run`. Otherwise the store's lock tells whether
    the run is alive.
    """
    run = run or _latest_run_by_lock(store)
    unfinished = "interrupted" if run["state"] == "done" else run["state"]
    planned = run.get("planned", {}) if "started" not in run and run["state"] == "queued" else {}

    def describe(name: str) -> dict[str, object]:
        step = StoredStep(store.folder, name)
        record, done = step.record(), step.is_finished() and name not in planned
        changed = step.changed_sources() if done and record and record.sources else []
        return {
            "kind": planned.get(name) or (record.settings.get("kind") if record else None),
            "state": "done" if done else unfinished if name in run.get("steps", []) else "interrupted",
            "progress": None if done else step.progress(),
            **({"changed_sources": changed} if changed else {}),
        }

    names = store.step_names()
    return {**run, "steps": dict(zip(names, store.folder.read_ahead(describe, names), strict=True))}


def _latest_run_by_lock(store: Store) -> RunRecord:
    """Return the latest run's record. A run that is recorded as running, but holds no lock, was interrupted."""
    run = store.latest_run()
    if run.get("state", "running") == "running":
        busy = store.folder.is_locked()
        run = store.latest_run()  # it may have ended meanwhile
        if run.get("state", "running") == "running":
            run["state"] = "running" if busy else "interrupted"
    return run


@dataclass(frozen=True)
class WorkerPool:
    """The Dask workers of one run.

    `cores_wanted` holds the number of cores that each running step could keep busy. A cluster that can grow and shrink
    follows their sum.
    """

    client: "Client"
    cores_wanted: dict[str, float] = field(default_factory=dict)

    @property
    def address(self) -> str:
        """The scheduler's address."""
        return str(getattr(self.client.scheduler, "address", ""))


# A cluster starts or connects on entry, and stops what it started on exit. One that manages jobs also needs the run.
Cluster = AbstractContextManager["Client"] | Callable[[Run], AbstractContextManager[WorkerPool]]


@contextmanager
def open_workers(cluster: Cluster, run: Run) -> Iterator[WorkerPool]:
    """Start or connect to the cluster, and yield its workers."""
    if isinstance(cluster, AbstractContextManager):
        with cluster as client:
            yield WorkerPool(client)
    else:
        with cluster(run) as pool:
            yield pool
