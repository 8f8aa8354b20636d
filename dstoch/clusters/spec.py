"""This module defines what every kind of cluster file provides, and the types of its keys.

Queues and allocations share `DriverSchedulerSpec`, which runs a Dask scheduler inside the driver.
"""

import logging
import os
import re
import shlex
import socket
import subprocess
import sys
import time
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, NamedTuple

from distributed import Client, Scheduler, Security, SpecCluster
from distributed.utils import get_ip_interface
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from dstoch.clusters.control import DRIVER_OUTPUT, KEY_FILES
from dstoch.core.errors import ClusterError, InputError, locate_errors
from dstoch.engine.bucket import machine_id
from dstoch.engine.cluster import private_settings
from dstoch.engine.files import Files
from dstoch.engine.run import Run, WorkerPool
from dstoch.engine.store import ClusterRecord
from dstoch.inputs.redaction import is_secret_name, redact_addresses
from dstoch.inputs.spec import Spec, base_folder, format_value
from dstoch.inputs.values import check_integer, integer_within, written_as

MAX_JOBS = 10_000
MAX_THREADS = 8  # in one process; more would contend for the GIL
NO_HTTP_ROUTES = {"DASK_DISTRIBUTED__WORKER__HTTP__ROUTES": "[]", "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False"}
_DRIVER_STARTS_S = 120


def _check_one_line(text: str) -> str:
    if not text.strip() or not text.isprintable():
        raise InputError(f"must be one line of text, not {format_value(text)}.")
    return text


def _parse_memory(size: object) -> int:
    """Convert a size such as "4GB" or "512MiB" to bytes."""
    found = re.fullmatch(r"(\d+(?:\.\d+)?) ?([MGT])(i?)B?", size, re.IGNORECASE) if isinstance(size, str) else None
    if not found:
        raise InputError(f'must be a size with its unit, such as "4GB" or "512MiB", not {format_value(size)}.')
    count = float(found[1]) * (1024 if found[3] else 1000) ** (2 + "MGT".index(found[2].upper()))
    if count < 2e8:
        raise InputError(f"must be at least 200MB, which Python and its libraries need, not {format_value(size)}.")
    return int(count)


def _resolve_path(path: Path) -> Path:
    """Make a path absolute. A relative one starts from the cluster file's folder."""
    _check_one_line(str(path))
    return Path(os.path.abspath(base_folder() / os.path.expanduser(path)))


OneLine = Annotated[str, AfterValidator(_check_one_line)]
Memory = Annotated[int, BeforeValidator(_parse_memory), written_as("string")]
Cores = Annotated[int, integer_within(1, 4096)]
Replicas = Annotated[int, integer_within(1, MAX_JOBS)]
Minutes = Annotated[float, Field(gt=0, le=10**6, strict=True)]
FilePath = Annotated[Path, AfterValidator(_resolve_path)]


class CountRange(Spec):
    """The limits between which the number of jobs or workers follows the work that is left."""

    min: Annotated[int, integer_within(0, MAX_JOBS)] = 0
    """The fewest to keep, even when there is little work."""
    max: Replicas = Field(examples=["20"])
    """The most to ask for."""

    def check(self) -> None:
        if self.min > self.max:
            raise InputError(f"min is {self.min}, which is more than max, {self.max}.")


def _as_count_range(count: object) -> object:
    """Read a plain number as a range whose limits are equal."""
    if isinstance(count, Mapping):
        return count
    return dict.fromkeys(("min", "max"), check_integer(count, low=1, high=MAX_JOBS))


Count = Annotated[CountRange, BeforeValidator(_as_count_range), written_as("integer", "object")]


class DriverLaunch(NamedTuple):
    """A driver that is ready to be submitted.

    `text` is what a dry run prints. `cluster_record` is saved in the run's record first. Then `send` submits the
    driver, and returns further fields for that record.
    """

    text: str
    cluster_record: ClusterRecord
    send: Callable[[], ClusterRecord]
    message: str  # for the user; a format string whose fields are those of the cluster's record


class ClusterSpec(Spec):
    """A validated cluster file. Each kind of cluster is a subclass."""

    kind: str
    """The kind of cluster, which decides what other keys the file takes."""
    shared_temp_directory: FilePath = Field(default=Path("~/.cache/dstoch"), validate_default=True)
    """A folder for each run's TLS key and job output. On a queue or in an allocation, every node must see it."""

    @model_validator(mode="before")
    @classmethod
    def _check_secrets(cls, table: object) -> object:
        _refuse_secrets("", table)
        return table

    @abstractmethod
    def start(self, run: Run, *, processes: bool) -> AbstractContextManager[WorkerPool]:
        """Start or connect to the cluster. With `processes` the work holds the GIL, and needs one process per core."""

    def check_store(self, files: Files) -> None:
        """Refuse a store that this kind of cluster can never see."""

    def launch(self, name: str, arguments: Sequence[str], *, processes: bool) -> DriverLaunch:
        """Prepare the driver, which runs dstoch with these arguments. By default it is a detached local process."""
        command, folder = [*module_command(sys.executable, "dstoch"), *arguments], self.shared_temp_directory / name

        def send() -> ClusterRecord:
            return {"job": str(start_detached(command, make_private_folder(folder) / DRIVER_OUTPUT).pid)}

        record: ClusterRecord = {"kind": self.kind, "driver": "process", "folder": str(folder)}
        record |= {"host": socket.gethostname(), "machine": machine_id(), "start_by": time.time() + _DRIVER_STARTS_S}
        return DriverLaunch(
            f"# The driver would run on this machine, detached from the shell:\n{shlex.join(command)}\n",
            record,
            send,
            "This kind of cluster has no queue for the driver, so it runs detached on this machine ({host}, process "
            "{job}). You may log out, but the machine must stay on.",
        )


def module_command(python: str, module: str) -> list[str]:
    """Return the command that runs a module with this Python."""
    return [python, "-P", "-m", module]  # without -P, a file in the working folder could shadow a library


def start_detached(command: list[str], output: Path, env: Mapping[str, str] | None = None) -> subprocess.Popen[bytes]:
    """Start a command in a session of its own, and append all that it prints to `output`."""
    with output.open("ab") as file:
        return subprocess.Popen(  # noqa: S603 - no shell is involved
            command, stdin=subprocess.DEVNULL, stdout=file, stderr=file, env=env, start_new_session=True
        )


def make_private_folder(folder: Path) -> Path:
    """Create a folder that only this user can read, and return it."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        advice = "Set shared_temp_directory to a folder that every node sees."
        raise ClusterError(f"Cannot make {folder}: {error.strerror}. {advice}") from None
    return folder


def _refuse_secrets(key: str, value: object) -> None:
    """Refuse any value that looks like a secret, because a cluster file is copied into the store and job scripts."""
    if isinstance(value, Mapping | list):
        for part, inner in value.items() if isinstance(value, Mapping) else enumerate(value):
            with locate_errors(part):
                _refuse_secrets(str(part), inner)
    elif isinstance(value, str):
        literal = re.sub(r"=\s*[\"']?[$`]\S*", "", value)  # a value that the shell looks up is not in the file
        assigned = re.findall(r"([\w-]+)=\S", literal)
        if any(map(is_secret_name, [key, *assigned])) or redact_addresses(literal) != literal:
            raise InputError(
                "looks like a secret, which would reach the store and the job scripts. Keep it in the environment, "
                "or in a file that only you can read."
            )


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
            raise ClusterError(f"This machine's name has no address ({error}). Set `interface`.") from None
