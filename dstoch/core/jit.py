"""Compile numba kernels on first use, with a disk cache that cannot go stale.

numba's own cache misses an edit to a callee in another file, and races when two processes compile different
signatures. So each kernel has one signature, and its cache folder is named after every source that it can reach.
"""

import functools
import hashlib
import inspect
import os
import stat
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from dstoch.core.kernel_cache import USER, cache_root

F = TypeVar("F", bound=Callable[..., Any])

# Kernels allocate nothing, so reference counting is off. Without fastmath, vector and scalar code give the same bits.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_compiling = threading.Lock()


def inline(function: F) -> F:
    """Mark a small helper of kernels. Inlining lets the loop around it vectorise. Only kernels can call it."""
    return cast(F, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


def subroutine(function: F) -> F:
    """Mark a helper of kernels that has loops of its own. Only kernels can call it."""
    return cast(F, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def kernel(function: F) -> F:
    """Mark an entry point. It releases the GIL, and its first call fixes its argument types."""
    compiled: Any = None

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if compiled is None:
            with _compiling:
                compiled = compiled or _compile(function, tuple(map(numba.typeof, arguments)))
        return compiled(*arguments)

    return cast(F, call)


def _compile(function: Callable[..., Any], signature: tuple[Any, ...]) -> Any:
    folder = cache_folder(Path(inspect.getfile(function)).parent)
    if folder is not None:
        users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            return numba.njit([signature], nogil=True, cache=True, **_OPTIONS)(function)
        except Exception:  # noqa: S110 - a damaged or full cache fails in many ways; a real fault recurs below
            pass
        finally:
            numba.config.CACHE_DIR = users_folder
    return numba.njit([signature], nogil=True, **_OPTIONS)(function)


def cache_folder(package: Path) -> Path | None:
    """Return the private, node-local cache folder for a package's kernels, or None where there can be none."""
    digest = hashlib.sha256(numba.__version__.encode())
    for source in sorted({*package.glob("*.py"), *Path(__file__).parent.glob("*.py")}):
        digest.update(source.read_bytes())
    try:
        root = cache_root()
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = root.lstat()
        # The cache holds machine code, so nobody else may be able to write to it.
        if USER is not None and (found.st_uid != USER or found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)):
            return None
        folder = root / digest.hexdigest()[:20]
        folder.mkdir(exist_ok=True)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None
