"""How each queue is asked to take, list and cancel jobs. A run's jobs are found by name, so none can be lost."""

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
from dstoch.engine.redaction import redact

_PATIENCE_S = 120
_LAST_LINES = 12


class JobStatus(NamedTuple):
    """`words` is what the queue says of it: why it waits, or how it ended."""

    id: str
    state: Literal["waiting", "running", "ended"]
    detail: str = ""


def run_command(
    command: Sequence[str],
    text: str = "",
    *,
    folder: Path | None = None,
    environment: Mapping[str, str] | None = None,
    harmless: str | None = None,
) -> str:
    """Return a command's output. It fails unless it succeeds, or its complaint has the words that are `harmless`."""
    try:
        done = subprocess.run(  # noqa: S603 - no shell is involved
            command,
            input=text,
            capture_output=True,
            errors="replace",
            cwd=folder,
            env=environment,
            timeout=_PATIENCE_S,
            start_new_session=True,  # Ctrl-C must not stop the command that cleans up after it
        )
    except subprocess.TimeoutExpired:
        raise ClusterError(f"{command[0]} did not answer within {_PATIENCE_S} s.") from None
    except OSError as error:
        raise ClusterError(f"Cannot run {command[0]}: {error.strerror}. Use a machine that has it.") from None
    said = done.stderr.strip() or done.stdout.strip()
    if done.returncode and not (harmless and harmless in said):
        raise ClusterError(f"{command[0]} failed:{quote_output(said or f'exit status {done.returncode}')}")
    return done.stdout


def quote_output(words: str) -> str:
    """Return the end of another program's words, set off for a message."""
    lines = [line for line in redact(words).splitlines() if line.strip() and " - INFO - " not in line]
    return "".join(f"\n    {line[:300]}" for line in lines[-_LAST_LINES:])


def quote_file_end(output: Path) -> str:
    try:
        with output.open("rb") as file:
            file.seek(max(0, output.stat().st_size - 20_000))
            return quote_output(file.read().decode(errors="replace"))
    except OSError:
        return ""


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ClusterError(f"This kind of cluster needs {error.name}: pip install 'dstoch[{extra}]'") from None


def import_jobqueue() -> ModuleType:
    """On import dask-jobqueue takes over Ctrl-C, and fails if that is not on the main thread."""
    if "dask_jobqueue" not in sys.modules:
        import distributed  # noqa: F401 - so that nothing else is imported while `signal` is deaf

        install, signal.signal = signal.signal, lambda *_: None
        try:
            import_extra("dask_jobqueue", "hpc")
        finally:
            signal.signal = install
    return sys.modules["dask_jobqueue"]


_SLURM_SETTINGS = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", "SLURM_JWT")


def workers_name(run_name: str) -> str:
    """Name the workers' jobs. The driver's has the name of the run."""
    return f"{run_name}-w"


class Queue(ABC):
    title: str
    submit_command: tuple[str, ...]
    cancel_command: str
    id_pattern: str

    def submit(self, script: str, folder: Path) -> str:
        """Submit a script from the folder that takes its output, and return the job's id."""
        # A job's own variables, such as SLURM_MEM_PER_NODE, would count as requests for the jobs that it submits.
        environment = {k: v for k, v in os.environ.items() if not k.startswith("SLURM_") or k in _SLURM_SETTINGS}
        said = run_command(self.submit_command, script, folder=folder, environment=environment | {"PWD": str(folder)})
        if not (found := re.search(self.id_pattern, said, re.MULTILINE)):
            raise ClusterError(f"{self.submit_command[0]} named no job:{quote_output(said)}")
        return found[1]

    def cancel(self, ids: Sequence[str]) -> None:
        if ids:
            with suppress(ClusterError):  # it fails for a job that has just ended; `jobs` tells what is left
                run_command([self.cancel_command, *ids])

    @abstractmethod
    def jobs(self, name: str) -> list[JobStatus]:
        """List the jobs of this name. One that has ended may be left out."""


class Slurm(Queue):
    title, submit_command, cancel_command, id_pattern = "Slurm", ("sbatch", "--parsable"), "scancel", r"^(\d+)(?:;|$)"
    _ENDED = "BOOT_FAIL CANCELLED COMPLETED DEADLINE FAILED NODE_FAIL OUT_OF_MEMORY PREEMPTED TIMEOUT"

    def jobs(self, name: str) -> list[JobStatus]:
        # SQUEUE_PARTITION and its like would hide jobs.
        environment = {key: value for key, value in os.environ.items() if not key.startswith("SQUEUE_")}
        asked = ["squeue", "--noheader", "--all", "--states=all", f"--name={name}", "--format=%i|%T|%r"]
        jobs = []
        for number, state, reason in re.findall(
            r"^(\d+)\|(\w+)\|(.*)", run_command(asked, environment=environment), re.M
        ):
            words = state if reason == "None" else f"{state}: {reason}"
            if state in self._ENDED.split():
                jobs.append(JobStatus(number, "ended", words))
            else:
                jobs.append(JobStatus(number, "running" if state in ("RUNNING", "COMPLETING") else "waiting", words))
        return jobs


class Pbs(Queue):
    title, submit_command, cancel_command, id_pattern = "PBS", ("qsub",), "qdel", r"^(\d+\S*)\s*$"

    def jobs(self, name: str) -> list[JobStatus]:
        ids = run_command(["qselect", "-N", name]).split()
        # qstat fails if one of them has ended since, but describes the others. It folds long lines with a tab.
        text = run_command(["qstat", "-f", *ids], harmless="JobStatus").replace("\n\t", "") if ids else ""
        jobs = []
        for entry in text.split("Job Id: ")[1:]:
            fields = dict(re.findall(r"^\s+(\S+) = (.*)", entry, re.MULTILINE))
            state = fields.get("job_state", "Q")
            words = ": ".join(filter(None, (f"state {state}", fields.get("comment"))))
            jobs.append(
                JobStatus(
                    entry.split()[0], "ended" if state in "CFX" else "running" if state in "RE" else "waiting", words
                )
            )
        return jobs


class GridEngine(Queue):
    title, submit_command, cancel_command, id_pattern = "Grid Engine", ("qsub", "-terse"), "qdel", r"^(\d+)\s*$"

    def jobs(self, name: str) -> list[JobStatus]:
        try:
            listing = ElementTree.fromstring(run_command(["qstat", "-xml", "-u", "*"]))  # noqa: S314 - the queue's own
        except ElementTree.ParseError as error:
            raise ClusterError(f"qstat -xml gave no XML: {error}.") from None
        jobs, reason = [], None
        for entry in listing.iter("job_list"):
            if entry.findtext("JB_name") == name:
                number, state = entry.findtext("JB_job_number", ""), entry.findtext("state", "")
                if entry.get("state") == "running":
                    jobs.append(JobStatus(number, "running", f"state {state}"))
                else:
                    reason = self._reason(number) if reason is None else reason  # the jobs are alike
                    jobs.append(JobStatus(number, "waiting", f"state {state}{reason}"))
        return jobs

    def _reason(self, number: str) -> str:
        details = run_command(["qstat", "-j", number], harmless="do not exist")
        found = re.search(r"^(?:error reason[\s\d]*|scheduling info):\s*(.+)", details, re.MULTILINE)
        return f": {found[1]}" if found else ""


class Lsf(Queue):
    title, submit_command, cancel_command, id_pattern = "LSF", ("bsub",), "bkill", r"Job <(\d+)>"

    def jobs(self, name: str) -> list[JobStatus]:
        columns = "jobid stat pend_reason exit_reason delimiter='|'"
        listing = run_command(
            ["bjobs", "-a", "-u", "all", "-noheader", "-o", columns, "-J", name], harmless="not found"
        )
        jobs = []
        for number, state, *reasons in re.findall(r"^(\d+)\|(\w+)\|(.*)\|(.*)", listing, re.MULTILINE):
            words = ": ".join([state, *(reason for reason in reasons if reason.strip("- "))])
            jobs.append(
                JobStatus(
                    number, "ended" if state in ("DONE", "EXIT") else "running" if state == "RUN" else "waiting", words
                )
            )
        return jobs


QUEUES: dict[str, Queue] = {"slurm": Slurm(), "pbs": Pbs(), "sge": GridEngine(), "lsf": Lsf()}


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
