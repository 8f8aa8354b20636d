"""Progress as a callback: what the engine reports, and who may listen."""

import time
from dataclasses import dataclass

from dstoch.core.wording import format_count, format_duration, format_rough


@dataclass(frozen=True)
class StepProgress:
    """How far one step has come in one activity. `rate` is in units a second, and None until it is known."""

    step: str
    activity: str
    unit: str
    done: int
    total: int
    rate: float | None
    cores: int
    status: str = ""  # what a search says of itself. Its `done` and `total` are then only a rough share

    @property
    def count(self) -> str:
        return self.status or f"{self.done:,} of {format_count(self.total, self.unit)}"

    def __str__(self) -> str:
        if not self.cores:
            return f"{self.count}, waiting for workers"
        if not self.rate:
            return self.count
        return (
            f"{self.count}, {format_rough(self.rate)}/s, {format_duration((self.total - self.done) / self.rate)} left"
        )


class Progress:
    """Hears everything and shows nothing. Calls come from several threads."""

    def update(self, tally: StepProgress) -> None:
        """Hear how far a step has come, several times a second."""

    def finish(self, step: str, outcome: str) -> None:
        """Hear that a step is done, and whether it was computed, skipped, resumed or extended."""

    def say(self, message: str) -> None:
        """Hear anything else that the user should know."""


class ProgressMeter:
    """Counts finished units. The rate leaves out reused ones, which say nothing of the time that is left."""

    def __init__(self, step: str, activity: str, unit: str, total: int) -> None:
        self._names, self.total = (step, activity, unit), total
        self.fresh = self.reused = 0
        self._timed_from = (time.monotonic(), 0)
        self._rate: float | None = None

    def add(self, fresh: int, reused: int, cores: int) -> StepProgress:
        self.fresh += fresh
        self.reused += reused
        now = time.monotonic()
        if reused or not cores:
            self._timed_from = (now, self.fresh)
        elif fresh:
            since, before = self._timed_from
            self._rate = (self.fresh - before) / max(now - since, 1e-6)
        return StepProgress(*self._names, self.fresh + self.reused, self.total, self._rate, cores)
