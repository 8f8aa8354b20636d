"""These decorators compile functions with numba on first use, and keep the kernels in a cache on disk.

numba's own cache misses an edit to a callee in another file, is tied to the source's path and time, races when two
processes compile, and loads a damaged file. So kernels are stored by `kernel_cache`, under the key from `kernel_key`.
"""

import functools
import pickle
import threading
from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import numba
from numba.core import serialize
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import rtsys

from dstoch.core.kernel_cache import CacheFile, cache_folder
from dstoch.core.kernel_key import kernel_key

P = ParamSpec("P")
R = TypeVar("R")
Signature = tuple[numba.types.Type, ...]

# Kernels allocate nothing, so reference counting is off. Without fastmath, vector and scalar code give the same bits.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_compiling = threading.Lock()


def inline(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a small helper of kernels. Inlining lets the loop around it vectorise. Only kernels can call it."""
    return cast(Callable[P, R], numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


def subroutine(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a helper of kernels that has loops of its own. Only kernels can call it."""
    return cast(Callable[P, R], numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Mark an entry point. It releases the GIL, and its first call fixes its argument types."""
    compiled: Callable[..., R] | None = None

    @functools.wraps(function)
    def call(*arguments: object) -> R:
        nonlocal compiled
        if compiled is None:
            with _compiling:
                compiled = compiled or _load_or_compile(function, tuple(map(numba.typeof, arguments)))
        return compiled(*arguments)

    return cast(Callable[P, R], call)


def _load_or_compile(function: Callable[..., R], signature: Signature) -> Callable[..., R]:
    """Return a kernel's machine code, from the cache if it can have a place there."""
    if numba.config.DISABLE_JIT:
        return function
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    folder, key = cache_folder(), kernel_key(dispatcher, signature)
    if folder is None or key is None:
        dispatcher.compile(signature)
    else:
        _load_or_save(dispatcher, signature, CacheFile(folder, f"{function.__module__}.{function.__name__}-{key}"))
    dispatcher.disable_compile()
    return cast(Callable[..., R], dispatcher)


def _load_or_save(dispatcher: Dispatcher, signature: Signature, file: CacheFile) -> None:
    """Load a kernel, or else compile and save it. Of the processes that miss it, one compiles and the rest wait."""
    if _load(dispatcher, signature, file):
        return
    with file.lock():
        if _load(dispatcher, signature, file):
            return
        dispatcher.compile(signature)
        result = dispatcher.overloads[signature]
        # numba refers to a large global array by its address, which holds in this process only.
        if not result.library.has_dynamic_globals:
            with global_compiler_lock:
                file.write(serialize.dumps(result._reduce()))


def _load(dispatcher: Dispatcher, signature: Signature, file: CacheFile) -> bool:
    """Give the dispatcher the machine code in a cache file, and say whether that worked."""
    content = file.read()
    if content is None:
        return False
    with global_compiler_lock:
        # numba's own cache sets up the whole compiler here, which takes half a second. Loading needs only this part.
        rtsys.initialize(dispatcher.targetctx)
        try:
            result = CompileResult._rebuild(dispatcher.targetctx, *pickle.loads(content))  # noqa: S301 - a private file
        except Exception:  # unpickling fails in many ways, and compiling mends them all
            return False
        if tuple(result.signature.args) != signature:  # a class that cannot be imported is unpickled as a copy
            return False
        dispatcher.add_overload(result)
    return True
