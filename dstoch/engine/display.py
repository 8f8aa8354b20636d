"""Progress on standard error: bars on a terminal, and a plain line now and then in a log."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import rich.console
import rich.progress

from dstoch.core.kernel_cache import cached_packages
from dstoch.engine.progress import Progress, StepProgress

FIRST_LINE_S = 5.0
LONGEST_SILENCE_S = 60.0
_LOOK_FOR_KERNELS_S = 1.0


@contextmanager
def display(*, quiet: bool = False) -> Iterator[Progress]:
    console = rich.console.Console(stderr=True, markup=False, highlight=False, emoji=False)
    if quiet:
        yield Progress()
    elif console.is_interactive or console.is_jupyter:
        with _Bars.widget(console) as widget, explaining_compilation((bars := _Bars(widget)).say):
            yield bars
    else:
        with explaining_compilation((lines := _Lines()).say):
            yield lines


@contextmanager
def explaining_compilation(say: Callable[[str], None]) -> Iterator[None]:
    """Say once why the work stalls. Workers in other processes compile too, so this watches the cache."""
    before, ended = cached_packages(), threading.Event()

    def watch() -> None:
        while not ended.wait(_LOOK_FOR_KERNELS_S):
            if cached_packages() - before:
                say("Compiling kernels for this machine. That can take a minute, and later runs reuse them.")
                return

    threading.Thread(target=watch, name="dstoch-compiling", daemon=True).start()
    try:
        yield
    finally:
        ended.set()


class _Lines(Progress):
    def __init__(self) -> None:
        self._started = time.monotonic()
        self._due: dict[str, float] = {}

    def update(self, tally: StepProgress) -> None:
        now = time.monotonic()
        if now >= self._due.setdefault(tally.step, now + FIRST_LINE_S):
            self._due[tally.step] = now + min(now - self._started, LONGEST_SILENCE_S)
            self.say(f"{tally.step}: {tally.activity}, {tally}")

    def finish(self, step: str, outcome: str) -> None:
        self.say(f"{step}: {outcome}")

    def say(self, message: str) -> None:
        sys.stderr.write(f"{message}\n")  # one write, so that two steps' lines do not interleave
        sys.stderr.flush()


class _Bars(Progress):
    def __init__(self, widget: rich.progress.Progress) -> None:
        self._widget = widget
        self._bars: dict[str, rich.progress.TaskID] = {}
        self._lock = threading.Lock()

    @staticmethod
    def widget(console: rich.console.Console) -> rich.progress.Progress:
        return rich.progress.Progress(
            rich.progress.TextColumn("{task.description}", markup=False),
            rich.progress.BarColumn(bar_width=20),
            rich.progress.TextColumn("{task.fields[detail]}", markup=False),
            console=console,
            transient=True,
            redirect_stdout=False,
            refresh_per_second=4,
        )

    def update(self, tally: StepProgress) -> None:
        label = tally.step if tally.activity == "computing" else f"{tally.step} ({tally.activity})"
        with self._lock:
            if tally.step not in self._bars:
                self._bars[tally.step] = self._widget.add_task(label, detail="")
            bar = self._bars[tally.step]
        self._widget.update(bar, description=label, completed=tally.done, total=tally.total, detail=str(tally))

    def finish(self, step: str, outcome: str) -> None:
        with self._lock:
            if step in self._bars:
                self._widget.remove_task(self._bars.pop(step))
        self.say(f"{step}: {outcome}")

    def say(self, message: str) -> None:
        self._widget.console.print(message, soft_wrap=True)
