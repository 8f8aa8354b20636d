"""This module shows progress on standard error: bars on a terminal, and an occasional plain line in a log."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import rich.console
import rich.progress

from dstoch.core.kernel_cache import list_kernel_files
from dstoch.engine.progress import Progress, StepProgress

FIRST_LINE_S = 5.0
LONGEST_SILENCE_S = 60.0
_LOOK_FOR_KERNELS_S = 1.0


@contextmanager
def display(*, quiet: bool = False) -> Iterator[Progress]:
    """Yield the progress display that suits standard error, or a silent one."""
    console = rich.console.Console(stderr=True, markup=False, highlight=False, emoji=False)
    if quiet:
        yield Progress()
    elif console.is_interactive or console.is_jupyter:
        bars = _BarDisplay(console)
        with bars.widget, announce_compilation(bars.say):
            yield bars
    else:
        with announce_compilation((lines := _LineDisplay()).say):
            yield lines


@contextmanager
def announce_compilation(say: Callable[[str], None]) -> Iterator[None]:
    """Tell the user, once, when kernels are being compiled, since the work then seems to stall.

    Workers in other processes compile too, so this watches the kernel cache.
    """
    before, ended = list_kernel_files(), threading.Event()

    def watch() -> None:
        while not ended.wait(_LOOK_FOR_KERNELS_S):
            if list_kernel_files() - before:
                say("Compiling kernels for this machine. That can take a minute, and later runs reuse them.")
                return

    threading.Thread(target=watch, name="dstoch-compiling", daemon=True).start()
    try:
        yield
    finally:
        ended.set()


class _LineDisplay(Progress):
    """This display prints a line for each step at growing intervals, up to a minute."""

    def __init__(self) -> None:
        self._started = time.monotonic()
        self._due: dict[str, float] = {}

    def update(self, state: StepProgress) -> None:
        now = time.monotonic()
        if now >= self._due.setdefault(state.step, now + FIRST_LINE_S):
            self._due[state.step] = now + min(now - self._started, LONGEST_SILENCE_S)
            self.say(f"{state.step}: {state.activity}, {state}")

    def say(self, message: str) -> None:
        sys.stderr.write(f"{message}\n")  # one write, so that two steps' lines do not interleave
        sys.stderr.flush()


class _BarDisplay(Progress):
    """This display shows a progress bar for each running step."""

    def __init__(self, console: rich.console.Console) -> None:
        self._bars: dict[str, rich.progress.TaskID] = {}
        self._lock = threading.Lock()
        self.widget = rich.progress.Progress(
            rich.progress.TextColumn("{task.description}", markup=False),
            rich.progress.BarColumn(bar_width=20),
            rich.progress.TextColumn("{task.fields[detail]}", markup=False),
            console=console,
            transient=True,
            redirect_stdout=False,
            refresh_per_second=4,
        )

    def update(self, state: StepProgress) -> None:
        label = state.step if state.activity == "computing" else f"{state.step} ({state.activity})"
        with self._lock:
            if state.step not in self._bars:
                self._bars[state.step] = self.widget.add_task(label, detail="")
            bar = self._bars[state.step]
        self.widget.update(bar, description=label, completed=state.done, total=state.total, detail=str(state))

    def finish(self, step: str, outcome: str) -> None:
        with self._lock:
            if step in self._bars:
                self.widget.remove_task(self._bars.pop(step))
        super().finish(step, outcome)

    def say(self, message: str) -> None:
        self.widget.console.print(message, soft_wrap=True)
