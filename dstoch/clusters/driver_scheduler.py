"""This module runs a Dask scheduler inside the driver, for workers on other machines that share a folder with it."""

import logging
import os
import re
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

from distributed import Client, Scheduler, Security, SpecCluster
from distributed.utils import get_ip_interface
from pydantic import BeforeValidator

from dstoch.clusters.cleanup import KEY_FILES
from dstoch.clusters.spec import ClusterSpec, OneLine, make_private_folder, module_command
from dstoch.core.errors import ClusterError, InputError
from dstoch.engine.cluster import private_settings
from dstoch.engine.run import Run
from dstoch.engine.workers import WorkerPool
from dstoch.inputs.spec import format_value
from dstoch.inputs.values import written_as

MAX_THREADS = 8  # in one process; more would contend for the GIL
NO_HTTP_ROUTES = {"DASK_DISTRIBUTED__WORKER__HTTP__ROUTES": "[]", "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False"}


def worker_options(cores: int, *, processes: bool, certificate: str, key: str) -> list[str]:
    """Return the options of `dask worker` that do not depend on where it runs."""
    threads = 1 if processes else max(n for n in range(1, MAX_THREADS + 1) if cores % n == 0)
    sizes = ["--nworkers", str(cores // threads), "--nthreads", str(threads)]
    # The queue enforces the limit on memory. Near a limit of Dask's, a worker would silently pause.
    return [*sizes, "--memory-limit", "0", *private_options(certificate, key)]


def private_options(certificate: str, key: str) -> list[str]:
    """Return the options that make `dask worker` or `dask scheduler` use TLS and serve no dashboard."""
    tls = ["--protocol", "tls", "--tls-ca-file", certificate, "--tls-cert", certificate, "--tls-key", key]
    return [*tls, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]  # Dask's HTTP server cannot be turned off


def _check_dashboard(address: object) -> object:
    found = re.fullmatch(r"[\w.-]+:(\d{1,5})", address) if isinstance(address, str) else None
    if not found or int(found[1]) >= 2**16:
        raise InputError(f'must be the address to serve it at, such as "127.0.0.1:8787", not {format_value(address)}.')
    if not find_spec("bokeh"):
        raise InputError("needs Bokeh: pip install bokeh")
    return address


class DriverSchedulerSpec(ClusterSpec):
    """The base of the kinds of cluster whose scheduler runs inside the driver: queues and allocations."""

    interface: OneLine | None = None
    """The only network interface on which anything listens, such as "ib0". By default the driver listens on the address
    of its machine's name."""
    dashboard: Annotated[str, BeforeValidator(_check_dashboard), written_as("string")] | None = None
    """The address at which to serve Dask's dashboard, such as "127.0.0.1:8787". It needs Bokeh, and has no TLS and no
    login."""
    python: OneLine | None = None
    """The Python to run on the nodes, if it is not the one that runs dstoch here."""
    local_directory: OneLine | None = None
    """The workers' scratch folder."""

    def worker_command(self, python: str, address: str, folder: Path, cores: int, *, processes: bool) -> list[str]:
        """Return the command that starts workers on `cores` cores, with the TLS key in `folder`."""
        certificate, key = (str(folder / name) for name in KEY_FILES)
        chosen = {"--interface": self.interface, "--local-directory": self.local_directory}
        return [
            *module_command(self.python or python, "distributed.cli.dask_worker"),
            address,
            *worker_options(cores, processes=processes, certificate=certificate, key=key),
            *("--death-timeout", "60"),
            *(word for option, value in chosen.items() if value for word in (option, value)),
        ]

    @contextmanager
    def scheduler(self, run: Run) -> Iterator[tuple[WorkerPool, Path]]:
        """Start the scheduler. Yield a pool without workers, and the folder with the TLS key that they need."""
        folder, security = self.shared_temp_directory / run.name, Security.temporary()
        options = {"host": (host := self._host()), "port": 0, "protocol": "tls://", "security": security}
        options |= {"dashboard": bool(self.dashboard), "dashboard_address": self.dashboard or "127.0.0.1:0"}
        if not self.interface and host.startswith("127."):
            run.say("This machine's name resolves to a loopback address. For workers on other nodes, set `interface`.")
        run.record_cluster(kind=self.kind, folder=str(folder))
        with ExitStack() as started:
            make_private_folder(folder)
            for name, content in zip(KEY_FILES, (security.tls_worker_cert, security.tls_worker_key), strict=True):
                started.callback((folder / name).unlink, missing_ok=True)
                with open(os.open(folder / name, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as file:
                    file.write(content)
            if not self.dashboard:
                started.enter_context(private_settings())
            try:
                scheduler = {"cls": Scheduler, "options": options}
                cluster = SpecCluster(scheduler=scheduler, security=security, silence_logs=logging.CRITICAL)
            except RuntimeError as error:
                raise ClusterError(f"{error}. Name the network to use with `interface`.") from error
            client = started.enter_context(Client(started.enter_context(cluster), set_as_default=False))
            if self.dashboard:
                host, port = self.dashboard.partition(":")[0], client.scheduler_info()["services"]["dashboard"]
                run.say(f"The dashboard is at http://{host}:{port}/status, open to anyone who can reach it.")
            yield WorkerPool(client), folder

    def _host(self) -> str:
        """Return the one address to listen on.

        Dask's default would listen on every network, and look up a route to the internet to choose its address.
        """
        try:
            if self.interface:
                return str(get_ip_interface(self.interface))
            return socket.gethostbyname(socket.gethostname())
        except ValueError as error:
            raise InputError(f"on {socket.gethostname()}, {error}.", "interface") from None
        except OSError as error:
            raise ClusterError(
                f"This machine's name has no address ({error}). Name a network with `interface`."
            ) from None
