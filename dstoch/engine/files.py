"""This module reads and writes a store's files by key. Every access to a store goes through `Files`."""

import hashlib
import json
import os
import shutil
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import filelock

METADATA_DIR = "_dstoch"  # holds the engine's own records; no step can have this name
LOCK = f"{METADATA_DIR}/lock"
_SCRATCH = f"{METADATA_DIR}/scratch"

A = TypeVar("A")
B = TypeVar("B")


class Url(str):
    """An address in object storage. It joins with `/` like a Path, so that messages name files alike in both."""

    def __truediv__(self, key: str) -> "Url":
        return Url(f"{self}/{key}")


class LockHeld(Exception):
    """Another process holds the lock."""


class Files(ABC):
    """The files of a store, in a local folder or under a prefix in object storage.

    A key is a relative path with forward slashes. Every failure is an OSError. An instance pickles as its address
    alone, without credentials.
    """

    root: Path | Url
    is_remote: ClassVar[bool] = False  # whether requests are slow enough to be worth overlapping

    @abstractmethod
    def read(self, key: str) -> bytes | None:
        """Return a file's content, or None if it is missing."""

    @abstractmethod
    def write(self, key: str, content: bytes, *, durable: bool = False) -> None:
        """Replace a file atomically.

        A `durable` write also survives a power cut. Files that are checked against a digest do not need that.
        """

    @abstractmethod
    def exists(self, key: str) -> bool:
        """Return whether a file or a folder exists."""

    @abstractmethod
    def names(self, key: str = "") -> list[str]:
        """Return the sorted names of the files and folders directly in a folder."""

    @abstractmethod
    def delete(self, key: str) -> None:
        """Remove a file, or a folder with all that is in it."""

    @abstractmethod
    def ancestors(self) -> "Iterator[tuple[Files, str]]":
        """Yield each folder two or more levels up, with the name of its subfolder that leads here."""

    @abstractmethod
    def lock(self, patience_s: float) -> AbstractContextManager[object]:
        """Lock the store against other processes, or raise LockHeld. The lock does not outlast a dead holder."""

    @abstractmethod
    def is_locked(self) -> bool:
        """Return whether some process holds the lock."""

    def break_lock(self, host: str, pid: int) -> None:  # noqa: B027
        """Release the lock if it is held by this process, which is known to be dead."""

    def clear_scratch(self) -> None:  # noqa: B027
        """Remove the half-written files that a killed run left."""

    def read_ahead(self, function: Callable[[A], B], items: Iterable[A]) -> Iterator[B]:
        """Map a function that reads from the store over the items. A remote store runs a bounded number ahead."""
        return map(function, items)

    def write_behind(self, function: Callable[[], None]) -> Future[None] | None:
        """Call a function that writes to the store. A remote store returns at once, with a future to wait for."""
        function()
        return None

    def map_requests(self, request: Callable[[A], B], items: Iterable[A]) -> list[B]:
        """Make one request for each item, and return the results. A remote store makes them concurrently."""
        return list(map(request, items))

    def read_json(self, key: str) -> dict[str, Any] | None:
        """Return a JSON record, or None if it is missing or damaged."""
        with suppress(ValueError):
            record = json.loads(self.read(key) or b"")
            return record if isinstance(record, dict) else None
        return None

    def read_checked(self, digests: Mapping[str, str]) -> dict[str, bytes] | None:
        """Return the content of each file in `digests`, or None if one is missing or does not match its digest."""
        files = {}
        for (key, expected), content in zip(digests.items(), self.map_requests(self.read, digests), strict=True):
            if content is None or digest(content) != expected:
                return None
            files[key] = content
        return files

    def write_all(self, files: Mapping[str, bytes], *, durable: bool = False) -> None:
        self.map_requests(lambda key: self.write(key, files[key], durable=durable), files)

    def write_json(self, key: str, record: Mapping[str, object], *, durable: bool = True) -> None:
        self.write(key, as_json(record), durable=durable)


@dataclass(frozen=True)
class Folder(Files):
    """The files in a folder of a local or shared file system."""

    root: Path

    def read(self, key: str) -> bytes | None:
        with suppress(FileNotFoundError, NotADirectoryError):
            return (self.root / key).read_bytes()
        return None

    def write(self, key: str, content: bytes, *, durable: bool = False) -> None:
        scratch, target = self.root / _SCRATCH / uuid.uuid4().hex, self.root / key
        for path in (scratch, target):
            path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with scratch.open("wb") as file:
                file.write(content)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            scratch.replace(target)
        except OSError:
            scratch.unlink(missing_ok=True)  # on a full disk this leaves room to record the failure
            raise

    def exists(self, key: str) -> bool:
        return os.path.lexists(self.root / key)

    def names(self, key: str = "") -> list[str]:
        path = self.root / key
        return sorted(os.listdir(path)) if path.is_dir() else []

    def delete(self, key: str) -> None:
        path = self.root / key
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)

    def ancestors(self) -> Iterator[tuple[Files, str]]:
        return ((Folder(parent.parent), parent.name) for parent in self.root.parents if parent.name)

    def lock(self, patience_s: float) -> AbstractContextManager[object]:
        try:
            return filelock.FileLock(self.root / LOCK).acquire(timeout=patience_s)
        except filelock.Timeout:
            raise LockHeld from None

    def is_locked(self) -> bool:
        with suppress(LockHeld, OSError), self.lock(0.1):  # without permission to test the lock, assume that it is held
            return False
        return True

    def clear_scratch(self) -> None:
        shutil.rmtree(self.root / _SCRATCH, ignore_errors=True)


def as_json(record: Mapping[str, object]) -> bytes:
    return json.dumps(record, indent=1, allow_nan=False).encode()


def digest(content: bytes) -> str:
    """Return the first 128 bits of the content's SHA-256, in hexadecimal."""
    return hashlib.sha256(content).hexdigest()[:32]
