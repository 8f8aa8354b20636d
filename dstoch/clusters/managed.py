"""This module uses clusters that something else manages: a running scheduler, Dask Gateway or a Dask cluster class."""

import importlib
import inspect
import logging
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Annotated, Any, Literal

from distributed import Client, LocalCluster, Security
from distributed.utils import silence_logging_cmgr
from pydantic import AfterValidator, Field

from dstoch.clusters.control import open_gateway
from dstoch.clusters.monitor import ClusterMonitor, WaitReporter
from dstoch.clusters.queues import import_jobqueue
from dstoch.clusters.spec import ClusterSpec, Count, FilePath, Minutes, OneLine
from dstoch.core.errors import ClusterError, DstochError, InputError, locate_errors
from dstoch.engine.cluster import check_address, main_hidden, private_settings, reach
from dstoch.engine.run import Run, WorkerPool
from dstoch.inputs.redaction import read_secret_variable, redact
from dstoch.inputs.spec import Spec, format_value

PATIENCE_MIN = 30.0
_ENCRYPTED = ("tls://", "wss://", "gateway://", "inproc://")


@contextmanager
def _as_cluster_error(failure: str) -> Iterator[None]:
    """Turn another library's exception into a ClusterError that quotes it, with secrets masked."""
    try:
        yield
    except DstochError:
        raise
    except Exception as error:  # each library has its own classes of error
        raise ClusterError(f"{failure}: {redact(str(error)) or type(error).__name__}") from None


class TlsSpec(Spec):
    """The files with which the driver proves itself to a scheduler that needs TLS."""

    ca_file: FilePath = Field(examples=['"ca.pem"'])
    """The certificate of the authority that signed the scheduler's certificate."""
    cert: FilePath = Field(examples=['"client.pem"'])
    """The client's certificate."""
    key: FilePath | None = None
    """The client's private key, unless it is in the `cert` file."""

    def security(self) -> Security:
        """Return these files as Dask's settings, or raise InputError if they cannot be used."""
        key = self.key and str(self.key)
        security = Security(tls_ca_file=str(self.ca_file), tls_client_cert=str(self.cert), tls_client_key=key)
        try:
            security.get_connection_args("client")
        except OSError as error:
            raise InputError(f"its files cannot be used: {error}.", "tls") from None
        return security


class RunningSchedulerSpec(ClusterSpec):
    """A Dask scheduler that is already running. It is left running."""

    address: Annotated[OneLine, AfterValidator(check_address)] = Field(examples=['"tls://scheduler.example.org:8786"'])
    """The scheduler's address, as tcp://HOST:PORT or tls://HOST:PORT."""
    tls: TlsSpec | None = None
    """The client's TLS files. By default they come from Dask's own settings."""
    patience: Minutes | None = None
    """The minutes to wait with no worker before the run fails. By default there is no limit."""

    @contextmanager
    def start(self, run: Run, *, processes: bool) -> Iterator[WorkerPool]:
        security = self.tls.security() if self.tls else None
        run.record_cluster(kind=self.kind)
        with reach(self.address, security) as client:
            advice = f"The scheduler at {self.address} has none. Start some with `dask worker`."
            pool = WorkerPool(client)
            with ClusterMonitor(run, pool, advice=advice, patience_min=self.patience, processes=processes).running():
                yield pool


def _check_gateway_address(address: str) -> str:
    if not address.startswith(("http://", "https://")):
        raise InputError(f"must begin with https:// or http://, not {format_value(address)}.")
    return address


class GatewaySpec(ClusterSpec):
    """A cluster from Dask Gateway. The credentials, and any key that is left out, come from Dask's own settings."""

    address: Annotated[OneLine, AfterValidator(_check_gateway_address)] | None = None
    """The gateway's address, beginning with https:// or http://. On JupyterHub, leave it out."""
    proxy_address: OneLine | None = None
    """The address of the gateway's scheduler proxy, if it differs from `address`."""
    auth: Literal["basic", "kerberos", "jupyterhub"] | None = None
    """How to authenticate with the gateway."""
    workers: Count = Field(examples=["10"])
    """The number of workers, or { min, max } to follow the work that is left."""
    options: dict[str, object] = Field(default_factory=dict)
    """The gateway's own cluster options. A value { from_env = "NAME" } is read from that environment variable."""
    patience: Minutes = PATIENCE_MIN
    """The minutes to wait for the scheduler, or with no worker, before the run fails."""

    @contextmanager
    def start(self, run: Run, *, processes: bool) -> Iterator[WorkerPool]:
        where = {"address": self.address, "proxy_address": self.proxy_address, "auth": self.auth}
        with ExitStack() as started:
            with _as_cluster_error("Dask Gateway started no cluster"):
                gateway = started.enter_context(open_gateway(**where))
                started.enter_context(silence_logging_cmgr(logging.CRITICAL))
                name = gateway.submit(**_resolve_options(self.options))
                started.callback(self._stop, run, gateway, name)
                run.record_cluster(kind=self.kind, gateway=where | {"address": gateway.address}, gateway_cluster=name)
                self._await_scheduler(run, gateway, name)
                cluster = started.enter_context(gateway.connect(name))
                pool = WorkerPool(started.enter_context(cluster.get_client(set_as_default=False)))
            advice = f"Dask Gateway does not say why. Look for the workers' output in its log, under {name}."
            monitor = ClusterMonitor(run, pool, advice=advice, patience_min=self.patience, processes=processes)
            with monitor.running(self.workers, cluster.scale):
                yield pool

    def _await_scheduler(self, run: Run, gateway: Any, name: str) -> None:
        """Wait until the gateway has started the cluster's scheduler, or raise when `patience` runs out."""
        waiting = WaitReporter(run)
        while gateway.get_cluster(name).status.name == "PENDING":
            run.raise_if_aborted()
            waiting.set_reason(f"Dask Gateway has yet to start the scheduler of {name}.")
            if waiting.seconds() > 60 * self.patience:
                raise ClusterError(f"Dask Gateway did not start {name} in time. Raise `patience` to wait longer.")
            time.sleep(0.25 + waiting.seconds() / 50)
        waiting.set_reason("")

    @staticmethod
    def _stop(run: Run, gateway: Any, name: str) -> None:
        """Stop the gateway's cluster. A failure is reported, but does not fail the run."""
        try:
            gateway.stop_cluster(name)
        except Exception as error:  # this does not affect the result
            run.say(f"Dask Gateway did not stop {name}: {error}. Run `dstoch cancel`.")
            return
        with suppress(OSError):  # so that a later run, from anywhere, need not ask the gateway
            run.record_cluster(gateway_cluster=None)


class ClusterClassSpec(ClusterSpec):
    """A cluster made by a Dask cluster class. The class is imported and called, so this file runs code."""

    name: OneLine = Field(examples=['"dask_cloudprovider.aws.EC2Cluster"'])
    """The class, as MODULE.CLASS."""
    workers: Count | None = None
    """The number of workers, or { min, max } to follow the work that is left. By default the class and its options
    decide."""
    options: dict[str, object] = Field(default_factory=dict)
    """The class's keyword arguments. A value { from_env = "NAME" } is read from that environment variable."""
    patience: Minutes = PATIENCE_MIN
    """The minutes to wait with no worker before the run fails."""

    def check(self) -> None:
        with locate_errors("name"):
            self._class()

    def _class(self) -> type:
        """Import the class, and check that it makes Dask clusters."""
        module, _, name = self.name.replace(":", ".").rpartition(".")
        if module.partition(".")[0] == "dask_jobqueue":
            with suppress(ClusterError):  # the import below reports that it is missing
                import_jobqueue()
        try:
            found = getattr(importlib.import_module(module), name)
        except (ImportError, AttributeError, ValueError, TypeError) as error:
            raise InputError(f"cannot be imported: {error}. Write MODULE.CLASS, and install its package.") from None
        if not isinstance(found, type) or not hasattr(found, "scale"):
            raise InputError(f"{self.name} is not a class of Dask clusters.")
        return found

    def _private_defaults(self) -> dict[str, object]:
        """Return the options that turn TLS on and the dashboard off, if the class is known to take them."""
        cls, dashboard = self._class(), {"dashboard_address": "127.0.0.1:0"}
        if hasattr(cls, "job_cls"):  # the other queues of dask-jobqueue
            return {"security": True, "scheduler_options": dashboard | {"dashboard": False}}
        if issubclass(cls, LocalCluster):
            return {"security": True, "host": "127.0.0.1", "silence_logs": logging.CRITICAL} | dashboard
        takes_tls = "security" in inspect.signature(cls).parameters and cls.__module__.startswith("dask_cloudprovider")
        return {"security": True} if takes_tls else {}

    @contextmanager
    def start(self, run: Run, *, processes: bool) -> Iterator[WorkerPool]:
        run.record_cluster(kind=self.kind, made_by=self.name)
        run.say(f"Starting {self.name}.")
        with ExitStack() as started:
            if not {"dashboard_address", "scheduler_options"} & self.options.keys():
                started.enter_context(private_settings())
            with _as_cluster_error(f"{self.name} did not start"), main_hidden():
                options = self._private_defaults() | _resolve_options(self.options)
                cluster = started.enter_context(self._class()(**options))
                pool = WorkerPool(started.enter_context(Client(cluster, set_as_default=False)))
            if not pool.address.startswith(_ENCRYPTED):
                run.say(f"{self.name} does not use TLS: whoever can reach its scheduler can run code as you.")
            advice = f"{self.name} does not say why. Look for the workers' output in its own logs."
            monitor = ClusterMonitor(run, pool, advice=advice, patience_min=self.patience, processes=processes)
            with monitor.running(self.workers, cluster.scale):
                yield pool


def _resolve_options(options: Mapping[str, object]) -> dict[str, object]:
    """Replace each { from_env = "NAME" } by that variable, so that a secret need not be in the file."""
    return {key: _resolve_option(value) for key, value in options.items()}


def _resolve_option(option: object) -> object:
    if not isinstance(option, Mapping):
        return option
    if set(option) != {"from_env"}:
        return _resolve_options(option)
    if str(option["from_env"]) not in os.environ:
        raise InputError(f"the environment variable {option['from_env']} is not set.", "options")
    return read_secret_variable(option["from_env"])
