"""A store: its format, its lock, and the records of its runs and steps. docs/store.md describes the layout."""

import functools
import os
import platform
import socket
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from dstoch.core.errors import StoreError
from dstoch.engine.encoding import METADATA, array_metadata, chunk_name, encode_chunk, group_metadata
from dstoch.engine.folder import BOOKS, Folder

FORMAT = 1
TOKEN = f"{BOOKS}/token"  # names the run that may write; tasks of any other run stop
_LOCK = f"{BOOKS}/lock"
_LATEST_RUN = f"{BOOKS}/run.json"
_LOCK_PATIENCE_S = 0.5  # `status` holds the lock for an instant

Location = str | os.PathLike[str]


class Store:
    """Opens an existing store. With `create`, a missing or empty folder becomes one."""

    def __init__(self, location: Location, *, create: bool = False) -> None:
        self.name = os.fspath(location)
        if "://" in self.name or not self.name:
            raise StoreError(f'"{self.name}" is not a folder. A store is a folder that every worker can reach.')
        self.folder = Folder(Path(location).expanduser().resolve())
        try:
            if create and (not self.folder.exists("") or (self.folder.root.is_dir() and not self.folder.names())):
                self._refuse_nesting()
                (self.folder.root / BOOKS).mkdir(parents=True, exist_ok=True)
            self._check_format(create)
        except OSError as error:
            raise StoreError(f"Cannot use {self.name} as a store: {error.strerror}. Choose another folder.") from None

    def _refuse_nesting(self) -> None:
        """Overwriting a step deletes its folder, with whatever is inside."""
        for folder in self.folder.root.parents:
            if (folder.parent / BOOKS / "steps" / folder.name).is_dir() or folder.name == BOOKS:
                raise StoreError(f"{self.name} would lie inside the store {folder.parent}. Choose a folder outside it.")

    def _check_format(self, create: bool) -> None:
        if not self.folder.exists(""):
            raise StoreError(f"There is no store at {self.name}. `dstoch run PIPELINE --out {self.name}` makes one.")
        root = self.folder.read_json(METADATA) or {}
        attributes = root.get("attributes")
        found = attributes.get("dstoch_format") if isinstance(attributes, dict) else None
        just_created = self.folder.names() == [BOOKS]
        if found is None and not just_created and not self.folder.exists(_LATEST_RUN):
            advice = " It was left untouched: choose a new or empty folder." if create else ""
            raise StoreError(f"{self.name} is not a dstoch store.{advice}")
        if found not in (None, FORMAT):
            raise StoreError(f"{self.name} has store format {found}, and this dstoch knows {FORMAT}. Upgrade dstoch.")

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the store against other runs. The operating system lets go if this process dies."""
        lock = filelock.FileLock(self.folder.root / _LOCK)
        try:
            lock.acquire(timeout=_LOCK_PATIENCE_S)
        except filelock.Timeout:
            run = self.latest_run()
            who = f" (process {run['pid']} on {run['host']})" if run.get("state") == "running" else ""
            raise StoreError(
                f"{self.name} is busy: another run is writing to it{who}. Wait for that run, or choose another store."
            ) from None
        except OSError as error:
            raise StoreError(f"Cannot write to {self.name}: {error.strerror}. Choose another folder.") from None
        try:
            yield
        finally:
            lock.release()

    def is_busy(self) -> bool:
        try:
            with filelock.FileLock(self.folder.root / _LOCK, timeout=0.1):
                return False
        except OSError:  # a timeout; or no leave to test the lock, and then the record has to be believed
            return True

    @contextmanager
    def running(self, pipeline: str | None, steps: Sequence[str]) -> Iterator[str]:
        """Record a run from its start to its end, and yield its token. The caller holds the lock."""
        token = uuid.uuid4().hex
        self.folder.write(TOKEN, token.encode())
        self.folder.clear_scratch()
        self._write_root()
        run: dict[str, Any] = {
            "state": "running",
            "pipeline": pipeline,
            "steps": list(steps),
            "started": _now(),
            "ended": None,
        }
        run |= {"error": None, "host": socket.gethostname(), "pid": os.getpid(), "processor": platform.machine()}
        run |= {"versions": versions()}
        keys = (f"{BOOKS}/runs/{len(self.folder.names(f'{BOOKS}/runs')) + 1:06}.json", _LATEST_RUN)
        for key in keys:
            self.folder.write_json(key, run)
        try:
            yield token
            run["state"] = "done"
        except Exception as error:
            run |= {"state": "failed", "error": str(error) or type(error).__name__}
            raise
        except BaseException:
            run["state"] = "interrupted"
            raise
        finally:
            self.folder.delete(TOKEN)
            with suppress(OSError):  # a full disk must not hide the error that it caused
                for key in keys:
                    self.folder.write_json(key, run | {"ended": _now()})

    def _write_root(self) -> None:
        self.folder.write(METADATA, group_metadata({"dstoch_format": FORMAT}), durable=True)
        # To Zarr the books are an array that holds the format version, so no reader looks inside them and warns.
        attrs = {"long_name": "format version of this dstoch store"}
        self.folder.write(f"{BOOKS}/{METADATA}", array_metadata((), (), (), "int64", attrs))
        self.folder.write(f"{BOOKS}/{chunk_name(0)}", encode_chunk(np.array(FORMAT, "int64")))

    def latest_run(self) -> dict[str, Any]:
        return self.folder.read_json(_LATEST_RUN) or {}

    def step_names(self) -> list[str]:
        """Name every step that the store knows, those of the latest run first."""
        earlier = [name for name in self.folder.names(f"{BOOKS}/steps") if "." not in name]  # such as .DS_Store
        return list(dict.fromkeys([*self.latest_run().get("steps", []), *earlier]))


@functools.cache
def versions() -> dict[str, str]:
    """Return the versions on which a result's bits and its storage may depend."""
    libraries = ("dstoch", "numpy", "scipy", "numba", "zarr", "xarray", "dask", "distributed")
    return {"python": platform.python_version()} | {name: version(name) for name in libraries}


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
