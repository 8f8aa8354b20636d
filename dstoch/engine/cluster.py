"""This module gives a run its Dask client, which is all that differs between a laptop and a cluster.

Importing it also installs a guard against broken TLS connections, so schedulers name it in `--preload`.
"""

import gc
import logging
import signal
import ssl
import sys
import tempfile
import threading
import types
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from multiprocessing import resource_tracker
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, Nanny, Scheduler, Security, SpecCluster, Worker
from distributed.comm.addressing import get_address_host_port
from distributed.utils import silence_logging_cmgr
from tornado.iostream import SSLIOStream

from dstoch.core.errors import ClusterError, InputError

LOOPBACK = "127.0.0.1"
MAX_WORKERS = 4096
CONNECT_S = 10

# Kernels release the GIL, so threads suffice and start at once. More than this many would contend for the GIL.
MAX_THREADS_IN_PROCESS = 8
THREADS_PER_CHILD = 4

_close_socket = SSLIOStream.close_fd
_spare_context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)


def _close_and_clear_errors(stream: SSLIOStream) -> None:
    """Close a TLS stream, as Tornado does on any error, and clear OpenSSL's queue of errors.

    Newer Pythons leave a broken pipe in that queue, where every later read of the thread finds it (CPython bug 148594).
    Dask has all its connections in one thread, so a worker that left would take the scheduler with it.
    """
    with suppress(ssl.SSLError):
        _spare_context.set_ciphers("no such cipher")  # Python cannot empty the queue directly, but this failure does
    _close_socket(stream)


SSLIOStream.close_fd = _close_and_clear_errors  # type: ignore[method-assign, assignment]


def private_settings() -> AbstractContextManager[object]:
    """Return a context in which Dask serves no HTTP pages and spends little time on monitoring.

    The lists of routes are new on each call, because a scheduler may append to them.
    """
    settings = {
        # TLS does not cover Dask's HTTP servers, which cannot be turned off. Give them no routes to serve.
        "distributed.scheduler.http.routes": [],
        "distributed.worker.http.routes": [],
        "distributed.worker.profile.enabled": False,
        "distributed.admin.system-monitor.gil.enabled": False,
        # These only feed the dashboard, and at Dask's default rate they take several percent of a core.
        "distributed.admin.system-monitor.interval": "5s",
        "distributed.admin.tick.interval": "500ms",
        # With this set, every array of some size is mapped and faulted in afresh.
        "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    }
    return dask.config.set(settings)


def connect(
    *, client: Client | None = None, scheduler: str | None = None, workers: int | None = None, processes: bool = False
) -> AbstractContextManager[Client]:
    """Check the choice of cluster, and return a context that starts it or connects to it on entry.

    With no choice, a local cluster uses every core. A user's own cluster is left running on exit.
    """
    if sum(choice is not None for choice in (client, scheduler, workers)) > 1:
        raise InputError("Give a number of workers for a local cluster, or a scheduler or a client, but only one.")
    if client is not None:
        if not isinstance(client, Client) or client.asynchronous or client.status != "running":
            raise InputError("client must be a distributed.Client that is running and not asynchronous.")
        return nullcontext(client)
    if scheduler is not None:
        return reach(check_address(scheduler))
    if workers is not None and (type(workers) is not int or not 1 <= workers <= MAX_WORKERS):
        raise InputError(f"workers is the number of cores to use, from 1 to {MAX_WORKERS}, not {workers!r}.")
    return local_cluster(workers or CPU_COUNT, processes=processes)


def check_address(address: str) -> str:
    """Return a scheduler's address, or raise InputError unless it has a host and a valid port."""
    with suppress(ValueError, NotImplementedError):
        host, port = get_address_host_port(address)
        if host and 0 < port < 2**16:
            return address
    raise InputError(f'"{address}" is not the address of a scheduler. Write tcp://HOST:PORT or tls://HOST:PORT.')


@contextmanager
def reach(address: str, security: Security | None = None, patience_s: float | None = None) -> Iterator[Client]:
    """Connect to a running scheduler, and yield the client. Raise ClusterError if it does not answer in time."""
    patience_s = patience_s or CONNECT_S
    try:
        client = Client(address, timeout=patience_s, security=security, set_as_default=False)
    except TypeError:
        raise InputError(f"{address} needs TLS keys. Name them in Dask's distributed.comm.tls settings.") from None
    except (OSError, RuntimeError) as error:
        raise ClusterError(f"No Dask scheduler answered at {address} within {patience_s:g} s.") from error
    client.rpc.timeout = CONNECT_S  # or each call to a lost scheduler would wait for all of `patience_s`
    # The client would log a traceback for a lost scheduler, which the run reports itself.
    with silence_logging_cmgr(logging.CRITICAL), client:
        yield client


@contextmanager
def local_cluster(cores: int, *, processes: bool = False) -> Iterator[Client]:
    """Start a cluster on loopback, and yield its client. A temporary TLS key keeps the machine's other users out.

    With `processes` each core has a process of its own, for work that holds the GIL.
    """
    in_process, per_child = (1, 1) if processes else (MAX_THREADS_IN_PROCESS, THREADS_PER_CHILD)
    security = Security.temporary()
    listen = {"host": LOOPBACK, "protocol": "tls://", "security": security}
    no_dashboard = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    with tempfile.TemporaryDirectory(prefix="dstoch-", ignore_cleanup_errors=True) as scratch:
        options = listen | no_dashboard | {"memory_limit": 0, "local_directory": scratch}
        if cores <= in_process:
            workers = {0: {"cls": _QuickClosingWorker, "options": options | {"nthreads": cores}}}
        else:
            if sys.platform != "win32":
                resource_tracker.ensure_running()  # started later, it would lift the signal mask
            options |= {"worker_class": _ChildWorker, "silence_logs": logging.CRITICAL}
            workers = {
                first: {"cls": Nanny, "options": options | {"nthreads": min(per_child, cores - first)}}
                for first in range(0, cores, per_child)
            }
        scheduler = {"cls": Scheduler, "options": listen | no_dashboard | {"port": 0}}
        with private_settings(), ExitStack() as running:
            with _defer_interrupt(), main_hidden():
                cluster = SpecCluster(workers, scheduler, security=security, silence_logs=logging.CRITICAL)
                client = running.enter_context(Client(running.enter_context(cluster), set_as_default=False))
            yield client


class _QuickClosingWorker(Worker):
    """This worker closes without waiting for a running kernel."""

    async def close(self, *args: Any, **kwargs: Any) -> Any:
        kwargs["executor_wait"] = False
        return await super().close(*args, **kwargs)


class _ChildWorker(_QuickClosingWorker):
    """This worker has a process of its own, so it may tune the garbage collector."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        # Full collections scan every library, so make them rare. Young ones still free a user function's garbage.
        gc.set_threshold(*gc.get_threshold()[:2], 100)
        super().__init__(*args, **kwargs)


@contextmanager
def _defer_interrupt() -> Iterator[None]:
    """Defer Ctrl-C until the cluster has started and can be closed.

    The cluster's threads and processes inherit the signal mask, so they never receive the interrupt.
    """
    if threading.current_thread() is not threading.main_thread() or not hasattr(signal, "pthread_sigmask"):
        yield
        return
    received = []
    handler = signal.signal(signal.SIGINT, lambda *_: received.append(True))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        if received:
            signal.raise_signal(signal.SIGINT)


@contextmanager
def main_hidden() -> Iterator[None]:
    """Hide `__main__`, so that child processes do not run the user's script again if it has no guard."""
    main = sys.modules["__main__"]
    sys.modules["__main__"] = types.ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main
