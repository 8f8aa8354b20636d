"""How Kubernetes is asked to take, describe and remove a run."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from dstoch.clusters.commands import JobStatus, quote_output, run_command


@dataclass(frozen=True)
class Kubectl:
    context: str | None
    namespace: str | None

    def command(self, *arguments: str) -> list[str]:
        where = {"--context": self.context, "--namespace": self.namespace}
        return ["kubectl", *(f"{option}={value}" for option, value in where.items() if value), *arguments]

    def pinned(self) -> "Kubectl":
        """Name the context, so that `status` and `cancel` find the run after the user has changed to another."""
        context = self.context or run_command(["kubectl", "config", "current-context"], harmless="not set").strip()
        return Kubectl(context or None, self.namespace)

    def create(self, manifests: str) -> None:
        run_command(self.command("create", "--filename=-"), manifests)

    def remove(self, name: str) -> None:
        """The cluster and the pods belong to the DaskJob, and go with it."""
        for kind in ("secret", "daskjob"):
            command = self.command("delete", kind, name, "--ignore-not-found", "--cascade=foreground")
            run_command(command, harmless="doesn't have a resource type")

    def driver(self, name: str) -> tuple[JobStatus | None, str]:
        """Return the driver's pod, and what keeps any other pod of the run from running."""
        asked = self.command("get", "pods", f"--selector=dask.org/cluster-name={name}", "--output=json")
        driver, troubles = None, dict[str, str]()
        for pod in json.loads(run_command(asked))["items"]:
            part, job = pod["metadata"]["labels"].get("dask.org/component"), _as_job(pod)
            if part == "job-runner":
                driver = job
            elif job.state != "running":
                troubles.setdefault(part, f"The {part} pod {job.id} is not running: {job.detail}")
        if (
            driver is None
            and run_command(self.command("get", "daskjob", name, "--ignore-not-found", "--output=name")).strip()
        ):
            driver = JobStatus(name, "waiting", "it has no pod yet. If that lasts, check that the Dask operator runs")
        return driver, "\n".join(troubles.values())


def _as_job(pod: Mapping[str, Any]) -> JobStatus:
    name, status = pod["metadata"]["name"], pod.get("status", {})
    container = (status.get("containerStatuses") or [{}])[0]
    now, before = container.get("state", {}), container.get("lastState", {})
    if "running" in now:
        return JobStatus(name, "running")
    unmet = [condition for condition in status.get("conditions", []) if condition.get("status") == "False"]
    cause = now.get("waiting") or now.get("terminated") or next(iter(unmet), status)
    words = before.get("terminated", {}).get("message") or cause.get("message", "")
    ended = status.get("phase") in ("Succeeded", "Failed")
    return JobStatus(
        name, "ended" if ended else "waiting", f"{cause.get('reason', status.get('phase'))}{quote_output(words)}"
    )
