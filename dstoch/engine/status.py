"""The state of a store's steps."""

from typing import Any

from dstoch.engine.store import RunRecord, Store
from dstoch.engine.stored_step import StoredStep


def read_status(store: Store, run: RunRecord | None = None) -> dict[str, Any]:
    """Return the latest run's record, with the state of each step. It reads no block, so their number is no matter.

    `run` is the record as judged by someone who can ask the run's queue. Without it, the lock tells.
    """
    run = run or _by_the_lock(store)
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


def _by_the_lock(store: Store) -> RunRecord:
    run = store.latest_run()
    if run.get("state", "running") == "running":
        busy = store.is_busy()
        run = store.latest_run()  # it may have ended meanwhile
        if run.get("state", "running") == "running":
            run["state"] = "running" if busy else "interrupted"
    return run
