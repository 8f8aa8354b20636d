"""The kernel cache keeps compiled kernels on disk, one file each. This module does not load numba."""

import hashlib
import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import filelock
import platformdirs
import psutil

MAX_BYTES = 256 << 20
_MAX_WAIT_S = 600  # a process that holds a lock for longer has probably been suspended
_USER = os.getuid() if hasattr(os, "getuid") else None
_LOCAL_FILE_SYSTEMS = ("apfs", "bcachefs", "btrfs", "ext", "f2fs", "hfs", "ntfs", "overlay", "tmpfs", "xfs", "zfs")


def cache_folder() -> Path | None:
    """Return this user's private folder of compiled kernels, or None where there can be none.

    A home folder on a network is passed over, because its locks may not work and every node would wait on one server.
    """
    if chosen := os.environ.get("DSTOCH_CACHE_DIR"):
        return _make_private_folder(Path(chosen))
    with suppress(OSError, RuntimeError):  # an account may have no home
        parent = platformdirs.user_cache_path("dstoch", appauthor=False)
        if parent.is_absolute() and _is_local(parent) and (folder := _make_private_folder(parent)):
            return folder
    with suppress(OSError):
        return _make_private_folder(Path(tempfile.gettempdir()))
    return None


def _is_local(path: Path) -> bool:
    path = path.resolve()
    mounts = [mount for mount in psutil.disk_partitions(all=True) if path.is_relative_to(mount.mountpoint)]
    # Of two mounts at one place, the later hides the earlier.
    mount = max(reversed(mounts), key=lambda mount: len(mount.mountpoint), default=None)
    if mount is None or "remote" in mount.opts.split(","):
        return False
    return bool(mount.fstype.lower().startswith(_LOCAL_FILE_SYSTEMS))


def _make_private_folder(parent: Path) -> Path | None:
    folder = parent / f"dstoch-kernels-{_USER}"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = folder.lstat()
    except OSError:
        return None
    # The cache holds machine code, so nobody else may be able to write to it.
    if _USER is not None and (found.st_uid != _USER or found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)):
        return None
    return folder if os.access(folder, os.W_OK) else None


def list_kernel_files() -> set[str]:
    """List the cache. A new name means that some process of this machine has begun to compile a kernel."""
    with suppress(OSError):
        if folder := cache_folder():
            return set(os.listdir(folder))
    return set()


class CacheFile:
    """A cache file holds one compiled kernel, after a checksum. A full or failing disk only makes it read as absent."""

    def __init__(self, folder: Path, name: str) -> None:
        self.path = folder / f"{name}.kernel"

    def read(self) -> bytes | None:
        """Return what was written, or None if the file is missing or damaged."""
        try:
            stored = self.path.read_bytes()
        except OSError:
            return None
        checksum, content = stored[:32], stored[32:]
        if checksum != self._checksum(content):
            return None
        with suppress(OSError):
            os.utime(self.path)  # pruning goes by the time of last use
        return content

    def write(self, content: bytes) -> None:
        """Replace the file in one step, and prune the cache."""
        partial = self.path.with_suffix(f".{os.getpid()}.partial")
        with suppress(OSError):
            try:
                partial.write_bytes(self._checksum(content) + content)
                partial.replace(self.path)
            finally:
                partial.unlink(missing_ok=True)
                _prune(self.path.parent)

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Make other processes wait for this kernel. The lock only saves work, so go on if it cannot be had."""
        with ExitStack() as held:
            with suppress(OSError, NotImplementedError):
                held.enter_context(filelock.FileLock(self.path.with_suffix(".lock"), timeout=_MAX_WAIT_S))
            yield

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(self.path.name.encode() + content).digest()


def _prune(folder: Path) -> None:
    """Keep the most recently used files that fit in `MAX_BYTES`, and delete the rest."""
    files = []
    for path in folder.iterdir():
        with suppress(OSError):  # another process may be pruning too
            files.append((path.stat(), path))
    total = 0
    for found, path in sorted(files, key=lambda file: file[0].st_mtime_ns, reverse=True):
        total += found.st_size
        if total > MAX_BYTES:
            with suppress(OSError):
                path.unlink()
