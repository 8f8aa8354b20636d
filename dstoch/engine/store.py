"""This module opens a store: it checks the format, takes the lock, and keeps the records of runs.

docs/store.md describes the layout.
"""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Literal, TypedDict, cast

import numpy as np

from dstoch.core.errors import StoreError
from dstoch.engine.bucket import LAPSE_S, Bucket
from dstoch.engine.encoding import ZARR_JSON, array_metadata, chunk_name, encode_chunk, group_metadata
from dstoch.engine.files import METADATA_DIR, Files, Folder, LockHeld, as_json

FORMAT = 1
TOKEN = f"{METADATA_DIR}/token"  # names the run that may write; tasks of any other run stop
RUNS = f"{METADATA_DIR}/runs"
_LATEST_RUN = f"{METADATA_DIR}/run.json"
_LOCK_PATIENCE_S = 0.5  # `status` holds the lock for an instant

Location = str | os.PathLike[str]


class ClusterRecord(TypedDict, total=False):
    """The part of a run's record from which its driver, jobs and TLS keys can be found and removed."""

    kind: str
    driver: Literal["queue", "pod", "process"]  # where a submitted run's driver is
    job: str  # the driver's job id, process id or DaskJob
    folder: str  # holds the TLS keys and the jobs' output
    host: str  # this and the next two are for a driver that is a process
    machine: str
    start_by: float
    context: str | None  # this and the next are for Kubernetes
    namespace: str | None
    launch: str  # this and the next let the other ranks of an allocation join
    scheduler: str
    gateway: dict[str, str | None]
    gateway_cluster: str | None
    made_by: str  # the Dask cluster class


class RunRecord(TypedDict, total=False):
    """What a store records of one run. Which keys are present depends on how far the run got."""

    state: str  # queued, running, done, failed, cancelled or interrupted
    name: str
    number: int
    pipeline: str | None
    steps: list[str]
    submitted: str
    release: str
    planned: dict[str, str]  # the kind of each step that a submitted run has to compute
    started: str
    ended: str | None
    error: str | None
    waiting: str | None  # why the run has no workers yet
    host: str
    pid: int
    processor: str
    versions: dict[str, str]
    cluster: ClusterRecord
    driver_ended: bool  # the queue has confirmed that the driver is gone


def open_files(location: Location) -> Files:
    """Return the files at a path, or at an address in object storage."""
    name = os.fspath(location)
    if not name:
        raise StoreError('"" is not a folder. A store is a folder that every worker can reach, or in object storage.')
    return Bucket.at(name) if "://" in name else Folder(Path(name).expanduser().resolve())


class Store:
    """A store of results. With `create`, a missing or empty folder is accepted, and the first run sets it up."""

    def __init__(self, location: Location, *, create: bool = False) -> None:
        self.name, self.folder = os.fspath(location), open_files(location)
        try:
            self._check_format(create)
        except OSError as error:
            raise StoreError(f"Cannot use {self.name} as a store: {error.strerror}. {self._advice()}") from None

    def _advice(self) -> str:
        return "Check the address and your credentials." if self.folder.is_remote else "Choose another folder."

    def _check_format(self, create: bool) -> None:
        """Raise StoreError unless the folder is a store of this format, or is vacant and `create` is set."""
        attributes = (self.folder.read_json(ZARR_JSON) or {}).get("attributes")
        found = attributes.get("dstoch_format") if isinstance(attributes, dict) else None
        if found not in (None, FORMAT):
            raise StoreError(f"{self.name} has store format {found}, and this dstoch knows {FORMAT}. Upgrade dstoch.")
        if found is not None or (names := self.folder.names()) == [METADATA_DIR]:
            return
        root = self.folder.root
        vacant = not names and (isinstance(root, str) or root.is_dir() or not self.folder.exists(""))
        if vacant and create:
            self._refuse_nesting()
        elif vacant and (isinstance(root, str) or not root.is_dir()):
            raise StoreError(f"There is no store at {self.name}. `dstoch run PIPELINE --out {self.name}` makes one.")
        elif not self.folder.exists(_LATEST_RUN):
            advice = " It was left untouched: choose a new or empty folder." if create else ""
            raise StoreError(f"{self.name} is not a dstoch store.{advice}")

    def _refuse_nesting(self) -> None:
        """Refuse a new store inside another's step, because overwriting that step would delete it."""
        for outer, name in self.folder.ancestors():
            with suppress(OSError):  # permission to use a prefix may not extend above it
                if name == METADATA_DIR or outer.exists(f"{METADATA_DIR}/steps/{name}"):
                    raise StoreError(f"{self.name} would lie inside the store {outer.root}. Choose a folder outside.")

    @contextmanager
    def locked(self, patience_s: float = _LOCK_PATIENCE_S) -> Iterator[None]:
        """Lock the store against other runs, or raise StoreError. The lock does not outlast a dead process."""
        with ExitStack() as holding:
            try:
                holding.enter_context(self.folder.lock(patience_s))
            except LockHeld:
                run = self.latest_run()
                who = f" (process {run['pid']} on {run['host']})" if run.get("state") == "running" else ""
                lapse = f" If it was killed, its lock lapses within {LAPSE_S:.0f} s." if self.folder.is_remote else ""
                raise StoreError(
                    f"{self.name} is busy: another run is writing to it{who}. "
                    f"Wait for that run, stop it with `dstoch cancel`, or choose another store.{lapse}"
                ) from None
            except OSError as error:
                raise StoreError(f"Cannot write to {self.name}: {error.strerror}. {self._advice()}") from None
            yield

    def write_root(self) -> None:
        """Write the metadata that marks the folder as a store."""
        # Zarr sees the metadata folder as an array that holds the format version, so no reader looks inside and warns.
        attrs = {"long_name": "format version of this dstoch store"}
        files = {
            ZARR_JSON: group_metadata({"dstoch_format": FORMAT}),
            f"{METADATA_DIR}/{ZARR_JSON}": array_metadata((), (), (), "int64", attrs),
            f"{METADATA_DIR}/{chunk_name(0)}": encode_chunk(np.array(FORMAT, "int64")),
        }
        self.folder.write_all(files, durable=True)

    def latest_run(self) -> RunRecord:
        """Return the latest run's record as it was saved, which is empty if there is none."""
        return cast(RunRecord, self.folder.read_json(_LATEST_RUN) or {})

    def save_run(self, run: RunRecord) -> None:
        """Write a run's record, as the latest and under its number. The caller must hold the lock."""
        keys = [f"{RUNS}/{run['number']:06}.json"] if "number" in run else []
        self.folder.write_all(dict.fromkeys([*keys, _LATEST_RUN], as_json(run)), durable=True)

    def step_names(self) -> list[str]:
        """Return the name of every step that the store knows, those of the latest run first."""
        earlier = [name for name in self.folder.names(f"{METADATA_DIR}/steps") if "." not in name]  # such as .DS_Store
        return list(dict.fromkeys([*self.latest_run().get("steps", []), *earlier]))
