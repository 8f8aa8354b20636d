"""The files of a store, addressed by key. Every read and write of a store goes through here."""

import hashlib
import json
import os
import shutil
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import filelock

METADATA_DIR = "_dstoch"  # the engine's own records; no step can have this name
LOCK = f"{METADATA_DIR}/lock"
_SCRATCH = f"{METADATA_DIR}/scratch"

A = TypeVar("A")
B = TypeVar("B")


class Url(str):
    """Joins like a path, so that a message names a file in the same way wherever the store is."""

    def __truediv__(self, key: str) -> "Url":
        return Url(f"{self}/{key}")


class LockHeld(Exception):
    """Another process holds the lock."""


class Files(ABC):
    """A folder, or a prefix in an object store. A failure is an OSError. It pickles as its address alone."""

    root: Path | Url
    is_remote: ClassVar[bool] = False  # whether a request takes long enough to be worth overlapping

    @abstractmethod
    def read(self, key: str) -> bytes | None:
        """Return None for a file that is missing."""

    @abstractmethod
    def write(self, key: str, content: bytes, *, durable: bool = False) -> None:
        """Replace a file in one move. Only what a digest cannot vouch for needs to be `durable` over a power cut."""

    @abstractmethod
    def exists(self, key: str) -> bool:
        """Say whether there is a file or a folder."""

    @abstractmethod
    def names(self, key: str = "") -> list[str]:
        """Name what lies directly in a folder."""

    @abstractmethod
    def delete(self, key: str) -> None:
        """Remove a file, or a folder with all that is in it."""

    @abstractmethod
    def ancestors(self) -> "Iterator[tuple[Files, str]]":
        """Yield each folder that lies two or more levels up, and the name in it that leads here."""

    @abstractmethod
    def lock(self, patience_s: float) -> AbstractContextManager[None]:
        """Hold the store against other processes, or raise Busy. A holder that dies does not keep it."""

    @abstractmethod
    def is_locked(self) -> bool: ...

    def break_lock(self, host: str, pid: int) -> None:  # noqa: B027
        """Hear that a process is dead, in case it held the lock."""

    def clear_scratch(self) -> None:  # noqa: B027
        """Remove the half-written files that a killed run left."""

    def read_ahead(self, function: Callable[[A], B], items: Iterable[A]) -> Iterator[B]:
        """Map a function that reads from the store. Where that is distant, it works a bounded way ahead."""
        return map(function, items)

    def write_behind(self, function: Callable[[], None]) -> Future[None] | None:
        """Call a function that writes to the store. Where that is distant, return at once with what to wait for."""
        function()
        return None

    def map_requests(self, request: Callable[[A], B], items: Iterable[A]) -> list[B]:
        """Make one plain request for each item."""
        return list(map(request, items))

    def read_json(self, key: str) -> dict[str, Any] | None:
        """Return None for a record that is missing or damaged."""
        try:
            record = json.loads(self.read(key) or b"")
        except ValueError:
            return None
        return record if isinstance(record, dict) else None

    def read_checked(self, digests: Mapping[str, str]) -> dict[str, bytes] | None:
        """Return the files with these digests, or None if any is missing or has changed."""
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
    root: Path

    def read(self, key: str) -> bytes | None:
        try:
            return (self.root / key).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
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

    @contextmanager
    def lock(self, patience_s: float) -> Iterator[None]:
        lock = filelock.FileLock(self.root / LOCK)
        try:
            lock.acquire(timeout=patience_s)
        except filelock.Timeout:
            raise LockHeld from None
        try:
            yield
        finally:
            lock.release()

    def is_locked(self) -> bool:
        try:
            with self.lock(0.1):
                return False
        except (LockHeld, OSError):  # without leave to test the lock, the record has to be believed
            return True

    def clear_scratch(self) -> None:
        shutil.rmtree(self.root / _SCRATCH, ignore_errors=True)


def as_json(record: Mapping[str, object]) -> bytes:
    return json.dumps(record, indent=1, allow_nan=False).encode()


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
