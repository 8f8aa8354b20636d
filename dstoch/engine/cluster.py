"""How a run gets its Dask client. Nothing else differs between a laptop and a cluster."""

import gc
import logging
import signal
import sys
import tempfile
import threading
import types
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from multiprocessing import resource_tracker
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, Nanny, Scheduler, Security, SpecCluster, Worker
from distributed.comm.addressing import get_address_host_port
from distributed.utils import silence_logging_cmgr

from dstoch.core.errors import ClusterError, InputError
from dstoch.engine.tls import isolate_broken_connections

isolate_broken_connections()

LOOPBACK = "127.0.0.1"
MAX_WORKERS = 4096
CONNECT_S = 10

# Kernels release the GIL, so threads serve, and start at once. Beyond this many they would queue for it.
MAX_THREADS_IN_PROCESS = 8
THREADS_PER_CHILD = 4


def private_settings() -> AbstractContextManager[object]:
    """The lists are new each time, because a scheduler may add to them."""
    return dask.config.set(
        {
            # TLS does not cover Dask's HTTP servers, which cannot be turned off. These leave them nothing to serve.
            "distributed.scheduler.http.routes": [],
            "distributed.worker.http.routes": [],
            "distributed.worker.profile.enabled": False,
            "distributed.admin.system-monitor.gil.enabled": False,
            # These only feed the dashboard, and at Dask's pace they take several percent of a core.
            "distributed.admin.system-monitor.interval": "5s",
            "distributed.admin.tick.interval": "500ms",
            # With this set, every array of some size is mapped and faulted in afresh.
            "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
        }
    )


def connect(
    *, client: Client | None = None, scheduler: str | None = None, workers: int | None = None, processes: bool = False
) -> AbstractContextManager[Client]:
    """Check the choice of cluster now, and start or reach it on entry. A user's own cluster is left running."""
    if sum(choice is not None for choice in (client, scheduler, workers)) > 1:
        raise InputError("Give a number of workers for a local cluster, or a scheduler or a client, but only one.")
    if client is not None:
        if not isinstance(client, Client) or client.asynchronous or client.status != "running":
            raise InputError("client must be a distributed.Client that is running and not asynchronous.")
        return nullcontext(client)
    if scheduler is not None:
        check_address(scheduler)
        return reach(scheduler)
    if workers is not None and (type(workers) is not int or not 1 <= workers <= MAX_WORKERS):
        raise InputError(f"workers is the number of cores to use, from 1 to {MAX_WORKERS}, not {workers!r}.")
    return local_cluster(workers or CPU_COUNT, processes=processes)


def check_address(address: str) -> None:
    try:
        host, port = get_address_host_port(address)
    except (ValueError, NotImplementedError):
        host, port = "", 0
    if not host or not 0 < port < 2**16:
        raise InputError(f'"{address}" is not the address of a scheduler. Write tcp://HOST:PORT or tls://HOST:PORT.')


@contextmanager
def reach(address: str, security: Security | None = None, patience_s: float | None = None) -> Iterator[Client]:
    patience_s = patience_s or CONNECT_S
    try:
        client = Client(address, timeout=patience_s, security=security, set_as_default=False)
    except TypeError:
        raise InputError(
            f"{address} needs TLS keys. Name them in Dask's settings, under distributed.comm.tls."
        ) from None
    except (OSError, RuntimeError) as error:
        raise ClusterError(f"No Dask scheduler answered at {address} within {patience_s:g} s.") from error
    client.rpc.timeout = CONNECT_S  # or every call to a scheduler that is lost would wait for as long as the first
    # The client would log a traceback for a lost scheduler, which the run reports in its own words.
    with silence_logging_cmgr(logging.CRITICAL), client:
        yield client


@contextmanager
def local_cluster(cores: int, *, processes: bool = False) -> Iterator[Client]:
    """Start a cluster on loopback that needs a throwaway TLS key, so that the machine's other users are shut out.

    With `processes` each core has a process of its own, for work that holds the GIL.
    """
    in_process, a_child = (1, 1) if processes else (MAX_THREADS_IN_PROCESS, THREADS_PER_CHILD)
    security = Security.temporary()
    listen = {"host": LOOPBACK, "protocol": "tls://", "security": security}
    pages = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    with tempfile.TemporaryDirectory(prefix="dstoch-", ignore_cleanup_errors=True) as scratch:
        options = listen | pages | {"memory_limit": 0, "local_directory": scratch}
        if cores <= in_process:
            workers = {0: {"cls": _PromptWorker, "options": options | {"nthreads": cores}}}
        else:
            if sys.platform != "win32":
                resource_tracker.ensure_running()  # started later, it would lift the mask of _interrupt_held
            options |= {"worker_class": _ChildWorker, "silence_logs": logging.CRITICAL}
            workers = {
                first: {"cls": Nanny, "options": options | {"nthreads": min(a_child, cores - first)}}
                for first in range(0, cores, a_child)
            }
        scheduler = {"cls": Scheduler, "options": listen | pages | {"port": 0}}
        with private_settings(), ExitStack() as running:
            with _interrupt_held(), main_hidden():
                cluster = SpecCluster(workers, scheduler, security=security, silence_logs=logging.CRITICAL)
                client = running.enter_context(Client(running.enter_context(cluster), set_as_default=False))
            yield client


class _PromptWorker(Worker):
    """Closes without waiting for a running kernel."""

    async def close(self, *args: Any, **kwargs: Any) -> Any:
        kwargs["executor_wait"] = False
        return await super().close(*args, **kwargs)


class _ChildWorker(_PromptWorker):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        # A full collection walks all the libraries. The young ones stay as they are, for a user's function's garbage.
        gc.set_threshold(*gc.get_threshold()[:2], 100)
        super().__init__(*args, **kwargs)


@contextmanager
def _interrupt_held() -> Iterator[None]:
    """Put off Ctrl-C until the cluster can be closed. Its threads and processes inherit the mask, and never hear it."""
    if threading.current_thread() is not threading.main_thread() or not hasattr(signal, "pthread_sigmask"):
        yield
        return
    heard = []
    handler = signal.signal(signal.SIGINT, lambda *_: heard.append(True))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        if heard:
            signal.raise_signal(signal.SIGINT)


@contextmanager
def main_hidden() -> Iterator[None]:
    """Keep child processes from running the user's script again, so that it needs no `__main__` guard."""
    main = sys.modules["__main__"]
    sys.modules["__main__"] = types.ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main
