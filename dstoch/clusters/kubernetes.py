"""This module submits a run as one DaskJob of the Dask operator: a driver, a scheduler and workers that end together.

dask-kubernetes' own client cannot speak TLS, so the manifests are written here and sent with kubectl.
"""

import json
import re
import shlex
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated

from distributed import Security
from pydantic import AfterValidator, Field

from dstoch.clusters import spec
from dstoch.clusters.control import KEY_FILES
from dstoch.clusters.managed import PATIENCE_MIN
from dstoch.clusters.monitor import ClusterMonitor
from dstoch.clusters.queues import Kubectl, run_command
from dstoch.clusters.spec import NO_HTTP_ROUTES, ClusterSpec, Cores, DriverLaunch, Memory, Minutes, OneLine, Replicas
from dstoch.core.errors import ClusterError, InputError
from dstoch.engine.cluster import reach
from dstoch.engine.files import Files
from dstoch.engine.run import Run, WorkerPool
from dstoch.engine.store import ClusterRecord
from dstoch.inputs.spec import Spec, format_value

PORT = 8786
_PORT_NAME = "tcp-comm"
_KEYS = "/etc/dstoch"
_CERT, _KEY = (f"{_KEYS}/{file}" for file in KEY_FILES)
_USER = 1000  # as in cluster/Dockerfile


def _check_name(name: str) -> str:
    if not re.fullmatch(r"[a-z0-9]([a-z0-9.-]{0,251}[a-z0-9])?", name):
        raise InputError(f"must be a Kubernetes name, of small letters, digits, - and ., not {format_value(name)}.")
    return name


KubernetesName = Annotated[str, AfterValidator(_check_name)]


class PodSpec(Spec):
    """The size of the driver's pod, and of the scheduler's."""

    cores: Cores = 1
    """The cores that each of the two pods requests."""
    memory: Memory = 4 * 10**9
    """The memory of each of the two pods, such as "4GB"."""


class KubernetesSpec(ClusterSpec):
    """A cluster of Kubernetes pods. It needs kubectl, the Dask operator and a store in object storage."""

    image: OneLine = Field(examples=['"registry.example.org/dstoch:latest"'])
    """The container image of every pod. It must have the same dstoch and Python as you submit with."""
    workers: Replicas = Field(examples=["10"])
    """The number of worker pods."""
    cores: Cores = Field(examples=["4"])
    """The cores that one worker pod requests."""
    memory: Memory = Field(examples=['"4GB"'])
    """The memory of one worker pod, such as "4GB"."""
    driver: PodSpec = Field(default_factory=dict, validate_default=True)
    """The size of the driver's pod, and of the scheduler's."""
    context: OneLine | None = None
    """The kubectl context. The default is the current one."""
    namespace: KubernetesName | None = None
    """The namespace to run in. The default is the context's."""
    service_account: KubernetesName | None = None
    """The service account of the pods, such as one that may use the store's bucket."""
    env: dict[OneLine, str] = Field(default_factory=dict)
    """Environment variables for every pod. Put secrets in `env_from_secrets` instead."""
    env_from_secrets: list[KubernetesName] = Field(default_factory=list)
    """The Kubernetes Secrets whose entries become environment variables of the driver and the workers."""
    image_pull_secrets: list[KubernetesName] = Field(default_factory=list)
    """The Kubernetes Secrets with the credentials for pulling the image."""
    node_selector: dict[OneLine, OneLine] = Field(default_factory=dict)
    """The labels that a node must have to run the pods."""
    patience: Minutes = PATIENCE_MIN
    """The minutes to wait for the scheduler, or with no worker, before the run fails."""

    def check_store(self, files: Files) -> None:
        if not files.is_remote:
            raise InputError(f"Pods cannot see {files.root}. Give --out as s3://, gs:// or az://BUCKET/FOLDER.")

    def launch(self, name: str, arguments: Sequence[str], *, processes: bool) -> DriverLaunch:
        kubectl = Kubectl(self.context, self.namespace)
        create = ("create", "--filename=-")

        def text(certificate: str, key: str) -> str:
            secret = {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "type": "kubernetes.io/tls"}
            secret |= {"stringData": dict(zip(KEY_FILES, (certificate, key), strict=True))}
            items = [secret, self.job(name, arguments, processes=processes)]
            return json.dumps({"apiVersion": "v1", "kind": "List", "items": items}, indent=2) + "\n"

        def send() -> ClusterRecord:
            pinned, security = kubectl.pinned(), Security.temporary()
            try:
                run_command(pinned.command(*create), text(security.tls_worker_cert, security.tls_worker_key))
            except ClusterError as error:
                raise ClusterError(f"The DaskJob was rejected. Is the Dask operator installed? {error}") from None
            return {"context": pinned.context, "job": name}

        return DriverLaunch(
            f"# For `{shlex.join(kubectl.command(*create))}`:\n" + text("A THROWAWAY CERTIFICATE", "A THROWAWAY KEY"),
            {"kind": self.kind, "driver": "pod", "context": self.context, "namespace": self.namespace},
            send,
            "Submitted to Kubernetes as the DaskJob {job}.",
        )

    def job(self, name: str, arguments: Sequence[str], *, processes: bool) -> dict[str, object]:
        """Return the manifest of the run's DaskJob."""
        own = spec.worker_options(self.cores, processes=processes, certificate=_CERT, key=_KEY)
        worker = [*spec.module_command("python", "distributed.cli.dask_worker"), _address(name), *own]
        listen = ["--host", "0.0.0.0", "--port", str(PORT)]  # noqa: S104 - the pod's own network
        scheduler = [*spec.module_command("python", "distributed.cli.dask_scheduler"), *listen]
        scheduler += [*spec.private_options(_CERT, _KEY), "--preload", "dstoch.engine.cluster"]  # for its TLS guard
        service = {
            "type": "ClusterIP",
            "selector": {"dask.org/cluster-name": name, "dask.org/component": "scheduler"},
            # The operator's schema takes a target only by name.
            "ports": [{"name": _PORT_NAME, "protocol": "TCP", "port": PORT, "targetPort": _PORT_NAME}],
        }
        driver = self._pod(name, "driver", [*spec.module_command("python", "dstoch"), *arguments], self.driver)
        cluster = {
            "scheduler": {"spec": self._pod(name, "scheduler", scheduler, self.driver), "service": service},
            "worker": {"spec": self._pod(name, "worker", worker, self), "replicas": self.workers},
        }
        return {
            "apiVersion": "kubernetes.dask.org/v1",
            "kind": "DaskJob",
            "metadata": {"name": name},
            "spec": {"job": {"spec": driver | {"restartPolicy": "Never"}}, "cluster": {"spec": cluster}},
        }

    def _pod(self, name: str, role: str, command: list[str], size: "PodSpec | KubernetesSpec") -> dict[str, object]:
        """Return the specification of the pod of the driver, the scheduler or a worker."""
        env = NO_HTTP_ROUTES | {"DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES": "[]"} | self.env
        container: dict[str, object] = {
            "name": role,
            "image": self.image,
            "command": [_escape(word) for word in command],
            "env": [{"name": key, "value": _escape(value)} for key, value in env.items()],
            "envFrom": [{"secretRef": {"name": secret}} for secret in self.env_from_secrets if role != "scheduler"],
            "resources": {
                "requests": {"cpu": str(size.cores), "memory": str(size.memory)},
                "limits": {"memory": str(size.memory)},
            },
            "volumeMounts": [{"name": "tls", "mountPath": _KEYS, "readOnly": True}],
            "terminationMessagePolicy": "FallbackToLogsOnError",  # so that `status` can show why it died
        }
        if role == "scheduler":
            container["ports"] = [{"name": _PORT_NAME, "protocol": "TCP", "containerPort": PORT}]
        pod = {
            "containers": [container],
            "volumes": [{"name": "tls", "secret": {"secretName": name, "defaultMode": 0o440}}],
            "securityContext": {"fsGroup": _USER},
            "serviceAccountName": self.service_account,
            "imagePullSecrets": [{"name": secret} for secret in self.image_pull_secrets],
            "nodeSelector": self.node_selector,
        }
        return {key: value for key, value in pod.items() if value}

    @contextmanager
    def start(self, run: Run, *, processes: bool) -> Iterator[WorkerPool]:
        """Connect to the scheduler from the driver's pod. The operator starts the workers, and replaces lost ones."""
        security = Security(tls_ca_file=_CERT, tls_client_cert=_CERT, tls_client_key=_KEY)
        advice = "`dstoch status` shows what keeps the pods from running."
        run.update_record(waiting="The driver waits for the scheduler's pod.")
        with reach(_address(run.name), security, 60 * self.patience) as client:
            run.update_record(waiting=None)
            pool = WorkerPool(client)
            with ClusterMonitor(run, pool, advice=advice, patience_min=self.patience, processes=False).running():
                yield pool


def _address(name: str) -> str:
    return f"tls://{name}-scheduler:{PORT}"


def _escape(text: str) -> str:
    """Escape dollar signs, because Kubernetes expands $(NAME) in a command or a variable, and reads $$ as $."""
    return text.replace("$", "$$")
