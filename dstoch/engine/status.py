"""The state of a store's latest run, from the store alone."""

from typing import Any

from dstoch.engine.store import Store
from dstoch.engine.stored_step import StoredStep


def read_status(store: Store) -> dict[str, Any]:
    """Return the latest run's record, with the state of each step."""
    run = store.latest_run()
    if run.get("state", "running") == "running":
        busy = store.is_busy()
        run = store.latest_run()  # it may have ended meanwhile
        if run.get("state", "running") == "running":
            run["state"] = "running" if busy else "interrupted"
    steps = {}
    for name in store.step_names():
        step = StoredStep(store.folder, name)
        record, done = step.record(), step.is_finished()
        unfinished = run["state"] if name in run.get("steps", []) and run["state"] != "done" else "interrupted"
        steps[name] = {
            "kind": record.settings.get("kind") if record else None,
            "state": "done" if done else unfinished,
            "progress": None if done else step.progress(),
        }
    return run | {"steps": steps}
