"""This module submits, lists and cancels jobs through the commands of each batch queue and of Kubernetes.

A run's jobs are found by their name, so none is lost if the driver dies before it records an id.
"""

import importlib
import json
import os
import re
import signal
import subprocess
import sys
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, NamedTuple
from xml.etree import ElementTree

from dstoch.core.errors import ClusterError
from dstoch.inputs.redaction import redact

_TIMEOUT_S = 120
_LAST_LINES = 12
_SLURM_SETTINGS = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", "SLURM_JWT")

JobState = Literal["waiting", "running", "ended"]


class JobStatus(NamedTuple):
    """A job's state. `detail` is the queue's own account of why it waits or how it ended."""

    id: str
    state: JobState
    detail: str = ""


def _job_state(ended: bool, running: bool) -> JobState:
    return "ended" if ended else "running" if running else "waiting"


def run_command(
    command: Sequence[str],
    text: str = "",
    *,
    folder: Path | None = None,
    environment: Mapping[str, str] | None = None,
    harmless: str | None = None,
) -> str:
    """Run a command with `text` as its input, and return its output.

    A failure raises ClusterError with the command's own message, unless that message contains `harmless`.
    """
    try:
        done = subprocess.run(  # noqa: S603 - no shell is involved
            command,
            input=text,
            capture_output=True,
            errors="replace",
            cwd=folder,
            env=environment,
            timeout=_TIMEOUT_S,
            start_new_session=True,  # Ctrl-C must not stop the command that cleans up after it
        )
    except subprocess.TimeoutExpired:
        raise ClusterError(f"{command[0]} did not answer within {_TIMEOUT_S} s.") from None
    except OSError as error:
        raise ClusterError(f"Cannot run {command[0]}: {error.strerror}. Use a machine where it is installed.") from None
    output = done.stderr.strip() or done.stdout.strip()
    if done.returncode and not (harmless and harmless in output):
        raise ClusterError(f"{command[0]} failed:{quote_output(output or f'exit status {done.returncode}')}")
    return done.stdout


def quote_output(text: str) -> str:
    """Return the last lines of another program's output, redacted and indented for a message."""
    lines = [line for line in redact(text).splitlines() if line.strip() and " - INFO - " not in line]
    return "".join(f"\n    {line[:300]}" for line in lines[-_LAST_LINES:])


def quote_file_end(output: Path) -> str:
    """Return the last lines of a job's output file, as `quote_output` does, or "" if it cannot be read."""
    with suppress(OSError), output.open("rb") as file:
        file.seek(max(0, output.stat().st_size - 20_000))
        return quote_output(file.read().decode(errors="replace"))
    return ""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or raise ClusterError naming the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ClusterError(f"This kind of cluster needs {error.name}: pip install 'dstoch[{extra}]'") from None


def import_jobqueue() -> ModuleType:
    """Import dask-jobqueue without letting it take over Ctrl-C, which would also fail outside the main thread."""
    if "dask_jobqueue" not in sys.modules:
        import distributed  # noqa: F401 - so that nothing else is imported while `signal` is disabled

        install, signal.signal = signal.signal, lambda *_: None
        try:
            import_extra("dask_jobqueue", "hpc")
        finally:
            signal.signal = install
    return sys.modules["dask_jobqueue"]


def workers_name(run_name: str) -> str:
    """Return the name of a run's worker jobs. The driver's job has the name of the run itself."""
    return f"{run_name}-w"


class Queue(ABC):
    """The commands of one kind of batch queue. `id_pattern` finds the job's id in the output of `submit_command`."""

    title: str
    submit_command: tuple[str, ...]
    cancel_command: str
    id_pattern: str

    def submit(self, script: str, folder: Path) -> str:
        """Submit a script from the folder that takes its output, and return the job's id."""
        # A job's own variables, such as SLURM_MEM_PER_NODE, would count as requests for the jobs that it submits.
        environment = {k: v for k, v in os.environ.items() if not k.startswith("SLURM_") or k in _SLURM_SETTINGS}
        output = run_command(self.submit_command, script, folder=folder, environment=environment | {"PWD": str(folder)})
        if not (found := re.search(self.id_pattern, output, re.MULTILINE)):
            raise ClusterError(f"{self.submit_command[0]} named no job:{quote_output(output)}")
        return found[1]

    def cancel(self, ids: Sequence[str]) -> None:
        if ids:
            with suppress(ClusterError):  # it fails for a job that has just ended; `jobs` tells what is left
                run_command([self.cancel_command, *ids])

    @abstractmethod
    def jobs(self, name: str) -> list[JobStatus]:
        """List the jobs of this name. One that has ended may be left out."""


class SlurmQueue(Queue):
    """Slurm's commands."""

    title, submit_command, cancel_command, id_pattern = "Slurm", ("sbatch", "--parsable"), "scancel", r"^(\d+)(?:;|$)"
    _ENDED = "BOOT_FAIL CANCELLED COMPLETED DEADLINE FAILED NODE_FAIL OUT_OF_MEMORY PREEMPTED TIMEOUT"

    def jobs(self, name: str) -> list[JobStatus]:
        # SQUEUE_PARTITION and its like would hide jobs.
        environment = {key: value for key, value in os.environ.items() if not key.startswith("SQUEUE_")}
        query = ["squeue", "--noheader", "--all", "--states=all", f"--name={name}", "--format=%i|%T|%r"]
        listing, jobs = run_command(query, environment=environment), []
        for job_id, state, reason in re.findall(r"^(\d+)\|(\w+)\|(.*)", listing, re.MULTILINE):
            detail = state if reason == "None" else f"{state}: {reason}"
            job_state = _job_state(state in self._ENDED.split(), state in ("RUNNING", "COMPLETING"))
            jobs.append(JobStatus(job_id, job_state, detail))
        return jobs


class PbsQueue(Queue):
    """The commands of PBS Professional, OpenPBS and Torque."""

    title, submit_command, cancel_command, id_pattern = "PBS", ("qsub",), "qdel", r"^(\d+\S*)\s*$"

    def jobs(self, name: str) -> list[JobStatus]:
        ids = run_command(["qselect", "-N", name]).split()
        # qstat fails if one of them has ended since, but describes the others. It folds long lines with a tab.
        text = run_command(["qstat", "-f", *ids], harmless="Job").replace("\n\t", "") if ids else ""
        jobs = []
        for entry in text.split("Job Id: ")[1:]:
            fields = dict(re.findall(r"^\s+(\S+) = (.*)", entry, re.MULTILINE))
            state = fields.get("job_state", "Q")
            detail = ": ".join(filter(None, (f"state {state}", fields.get("comment"))))
            jobs.append(JobStatus(entry.split()[0], _job_state(state in "CFX", state in "RE"), detail))
        return jobs


class GridEngineQueue(Queue):
    """Grid Engine's commands."""

    title, submit_command, cancel_command, id_pattern = "Grid Engine", ("qsub", "-terse"), "qdel", r"^(\d+)\s*$"

    def jobs(self, name: str) -> list[JobStatus]:
        try:
            listing = ElementTree.fromstring(run_command(["qstat", "-xml", "-u", "*"]))  # noqa: S314 - the queue's own
        except ElementTree.ParseError as error:
            raise ClusterError(f"qstat -xml gave no XML: {error}.") from None
        jobs, reason = [], None
        for entry in listing.iter("job_list"):
            if entry.findtext("JB_name") == name:
                job_id, state = entry.findtext("JB_job_number", ""), entry.findtext("state", "")
                if entry.get("state") == "running":
                    jobs.append(JobStatus(job_id, "running", f"state {state}"))
                else:
                    reason = self._reason(job_id) if reason is None else reason  # the jobs are alike
                    jobs.append(JobStatus(job_id, "waiting", f"state {state}{reason}"))
        return jobs

    def _reason(self, job_id: str) -> str:
        """Return why a job waits, as a suffix for its state."""
        details = run_command(["qstat", "-j", job_id], harmless="do not exist")
        found = re.search(r"^(?:error reason[\s\d]*|scheduling info):\s*(.+)", details, re.MULTILINE)
        return f": {found[1]}" if found else ""


class LsfQueue(Queue):
    """LSF's commands."""

    title, submit_command, cancel_command, id_pattern = "LSF", ("bsub",), "bkill", r"Job <(\d+)>"

    def jobs(self, name: str) -> list[JobStatus]:
        columns = "jobid stat pend_reason exit_reason delimiter='|'"
        query = ["bjobs", "-a", "-u", "all", "-noheader", "-o", columns, "-J", name]
        listing, jobs = run_command(query, harmless="not found"), []
        for job_id, state, *reasons in re.findall(r"^(\d+)\|(\w+)\|(.*)\|(.*)", listing, re.MULTILINE):
            detail = ": ".join([state, *(reason for reason in reasons if reason.strip("- "))])
            jobs.append(JobStatus(job_id, _job_state(state in ("DONE", "EXIT"), state == "RUN"), detail))
        return jobs


QUEUES: dict[str, Queue] = {"slurm": SlurmQueue(), "pbs": PbsQueue(), "sge": GridEngineQueue(), "lsf": LsfQueue()}


@dataclass(frozen=True)
class Kubectl:
    """The kubectl commands for one context and namespace. None stands for the user's current one."""

    context: str | None
    namespace: str | None

    def command(self, *arguments: str) -> list[str]:
        where = {"--context": self.context, "--namespace": self.namespace}
        return ["kubectl", *(f"{option}={value}" for option, value in where.items() if value), *arguments]

    def pinned(self) -> "Kubectl":
        """Return a copy that names its context, so that the run is still found after the user switches context."""
        context = self.context or run_command(["kubectl", "config", "current-context"], harmless="not set").strip()
        return Kubectl(context or None, self.namespace)

    def remove(self, name: str) -> None:
        """Delete a run's Secret and DaskJob. Its cluster and pods belong to the DaskJob, and go with it."""
        for kind in ("secret", "daskjob"):
            command = self.command("delete", kind, name, "--ignore-not-found", "--cascade=foreground")
            run_command(command, harmless="doesn't have a resource type")

    def driver(self, name: str) -> tuple[JobStatus | None, str]:
        """Return the driver's pod, and what keeps any other pod of the run from running."""
        query = self.command("get", "pods", f"--selector=dask.org/cluster-name={name}", "--output=json")
        driver, troubles = None, dict[str, str]()
        for pod in json.loads(run_command(query))["items"]:
            role, job = pod["metadata"]["labels"].get("dask.org/component"), _pod_status(pod)
            if role == "job-runner":
                driver = job
            elif job.state != "running":
                troubles.setdefault(role, f"The {role} pod {job.id} is not running: {job.detail}")
        query = self.command("get", "daskjob", name, "--ignore-not-found", "--output=name")
        if driver is None and run_command(query).strip():
            driver = JobStatus(name, "waiting", "it has no pod yet. If that lasts, check that the Dask operator runs")
        return driver, "\n".join(troubles.values())


def _pod_status(pod: Mapping[str, Any]) -> JobStatus:
    """Convert kubectl's JSON description of a pod into a job's status."""
    name, status = pod["metadata"]["name"], pod.get("status", {})
    container = (status.get("containerStatuses") or [{}])[0]
    now, before = container.get("state", {}), container.get("lastState", {})
    if "running" in now:
        return JobStatus(name, "running")
    unmet = [condition for condition in status.get("conditions", []) if condition.get("status") == "False"]
    cause = now.get("waiting") or now.get("terminated") or next(iter(unmet), status)
    detail = before.get("terminated", {}).get("message") or cause.get("message", "")
    state: JobState = "ended" if status.get("phase") in ("Succeeded", "Failed") else "waiting"
    return JobStatus(name, state, f"{cause.get('reason', status.get('phase'))}{quote_output(detail)}")
