"""Call a queue's or Kubernetes' own command, and pass on its words when it fails."""

import importlib
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Literal, NamedTuple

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
