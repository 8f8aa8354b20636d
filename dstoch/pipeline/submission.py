"""Hand a whole run to a cluster.

What is captured is the validated pipeline. Each step has read its files by then, whatever their keys, so the driver
needs none of them. The capture is a pickle. Only the driver loads it, and only if it has the digest in the driver's
own command, so leave to write to a store is no leave to run code.
"""

import hashlib
import inspect
import os
import pickle
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple, cast

from dstoch.clusters import control
from dstoch.clusters.spec import ClusterSpec, DriverLaunch
from dstoch.core.errors import ClusterError, DstochError, StoreError, some_of
from dstoch.engine.fanout import pickle_for_sending
from dstoch.engine.files import METADATA_DIR
from dstoch.engine.progress import Progress
from dstoch.engine.release import release
from dstoch.engine.run import new_run_name, new_run_record, utc_timestamp
from dstoch.engine.store import Location, RunRecord, Store
from dstoch.inputs.redaction import redact
from dstoch.pipeline.load import Pipeline
from dstoch.pipeline.runner import Action, plan_steps, run_pipeline
from dstoch.steps.models.python import Python

CAPTURE = f"{METADATA_DIR}/submitted"
_FOLLOW_S = 2.0
_SYSTEM = ("/proc/", "/sys/", "/dev/", "/usr/", "/etc/")
_INSTALLED = tuple(f"{folder}{os.sep}" for folder in (sys.prefix, sys.base_prefix, Path(__file__).parents[1]))
_watch = threading.local()


class _Capture(NamedTuple):
    pipeline: Pipeline
    cluster: ClusterSpec
    overwrite: bool


def _prepare(capture: _Capture, store: Store) -> tuple[str, bytes, DriverLaunch]:
    capture.cluster.check_store(store.folder)
    name, content = new_run_name(), pickle_for_sending(capture)
    arguments = ["drive", os.fspath(store.folder.root), name, hashlib.sha256(content).hexdigest()]
    return name, content, capture.cluster.launch(name, arguments, processes=capture.pipeline.holds_the_gil())


def dry_run_text(pipeline: Pipeline, out: Location, cluster: ClusterSpec, *, overwrite: bool) -> str:
    """Return what `submit` would send, or refuse as it would. Nothing is written."""
    store = Store(out, create=True)
    if store.latest_run():
        control.refuse_if_active(store, control.latest_run(store))
    plan_steps(pipeline, store, overwrite=overwrite)
    return _prepare(_Capture(pipeline, cluster, overwrite), store)[2].text


def submit(pipeline: Pipeline, out: Location, cluster: ClusterSpec, *, overwrite: bool) -> str:
    """Send the driver off, and return what to tell the user."""
    store = Store(out, create=True)
    name, content, launch = _prepare(_Capture(pipeline, cluster, overwrite), store)
    with control.claim_store(store):
        plans = plan_steps(pipeline, store, overwrite=overwrite)
        planned = {plan.stored.name: plan.step.plain.kind.name for plan in plans if plan.action is not Action.SKIP}
        run = new_run_record(store, name, str(pipeline.path) if pipeline.path else None, list(pipeline.steps))
        run |= {"submitted": utc_timestamp(), "release": release(), "planned": planned}
        run["cluster"] = launch.cluster_record
        store.write_root()
        store.folder.write(CAPTURE, content, durable=True)
        store.save_run(run)  # first, so that no job exists that `cancel` cannot find
        try:
            run["cluster"] |= launch.send()
        except (DstochError, OSError) as error:
            _record_failure(store, run, error)
            with suppress(ClusterError):
                control.clean_up_run(run)
            raise
        store.save_run(run)
    return launch.message.format(**run["cluster"])


def drive(out: Location, name: str, digest: str, progress: Progress) -> None:
    """Be the driver of a submitted run."""
    store = Store(out)
    try:
        pipeline, cluster, overwrite = _load(store, name, digest)
        start = partial(cluster.start, processes=pipeline.holds_the_gil())
        run_pipeline(pipeline, out, start, progress, overwrite=overwrite, submitted=name)
    except Exception as error:
        with suppress(DstochError, OSError), control.claim_store(store, name) as run:
            if run and run["state"] == "queued":
                _record_failure(store, run, error)
        raise


def _load(store: Store, name: str, digest: str) -> _Capture:
    run, content = store.latest_run(), store.folder.read(CAPTURE) or b""
    if run.get("name") == name and run.get("release") != release():
        raise ClusterError(
            f"The driver has {release()}, but the run was submitted with {run.get('release')}. "
            "Install the same dstoch on both, and submit it again."
        )
    if hashlib.sha256(content).hexdigest() != digest:
        raise StoreError(f"The pipeline in {store.name} is no longer the one that was submitted. Submit it again.")
    return cast(_Capture, pickle.loads(content))  # noqa: S301 - see above


def _record_failure(store: Store, run: RunRecord, error: Exception) -> None:
    with suppress(OSError):
        store.save_run(run | {"state": "failed", "error": redact(str(error)), "ended": utc_timestamp()})


def submit_and_wait(
    pipeline: Pipeline, out: Location, cluster: ClusterSpec, progress: Progress, *, overwrite: bool
) -> Store:
    """Run on a cluster that only a driver inside it can reach. Ctrl-C cancels the run."""
    progress.say(submit(pipeline, out, cluster, overwrite=overwrite))
    store, heard = Store(out), set[str]()
    try:
        while True:
            run = control.latest_run(store)
            for line in [*control.read_log(store, run).splitlines(), run.get("waiting")]:
                if line and line not in heard:
                    progress.say(line)
                    heard.add(line)
            if run["state"] not in control.ACTIVE_STATES:
                break
            time.sleep(_FOLLOW_S)
    finally:
        control.cancel(store)  # of a run that has ended, it removes what is left
    if run["state"] != "done":
        raise ClusterError(run.get("error") or f"The run was {run['state']}. Run it again to resume.")
    return store


@contextmanager
def warn_of_opened_files(warn: Callable[[str], object]) -> Iterator[None]:
    """Warn of the files that Python models open inside this context.

    Load the pipeline in it. That calls each model for the first time, so even a file that is read only once is seen.
    """
    _install_audit_hook()
    _watch.opened = opened = set[str]()
    try:
        yield
    finally:
        _watch.opened = None
    if files := sorted(filter(_is_users_own, opened)):
        warn(
            f"A Python model reads {some_of(files)} when it is called. That is not captured: every worker must see "
            "it, and an edit would change the run. Read it at the top of the function's file."
        )


def _is_users_own(path: str) -> bool:
    file = Path(path)
    installed = path.startswith(_SYSTEM + _INSTALLED) or "site-packages" in file.parts
    return not installed and file.suffix not in (".pyc", ".nbi", ".nbc") and file.is_file()


@cache
def _install_audit_hook() -> None:
    """Record the files that `Python.simulate` reads. A hook cannot be removed, so it is installed only once."""

    def record_open(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and (opened := getattr(_watch, "opened", None)) is not None:
            path, _, flags = arguments
            stack = traceback.walk_stack(inspect.currentframe())
            in_model = any(frame.f_code is Python.simulate.__code__ for frame, _ in stack)
            if in_model and not isinstance(path, int) and not flags & (os.O_WRONLY | os.O_RDWR):
                opened.add(os.path.abspath(os.fsdecode(path)))

    sys.addaudithook(record_open)
