"""How each queue is asked to take, list and cancel jobs. A run's jobs are found by name, so none can be lost."""

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

from dstoch.clusters.commands import JobStatus, quote_output, run_command
from dstoch.core.errors import ClusterError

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
