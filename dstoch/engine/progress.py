"""This module defines the progress that the engine reports, and the listener that receives it."""

import time
from dataclasses import dataclass

from dstoch.core.wording import format_count, format_duration, format_rough


@dataclass(frozen=True)
class StepProgress:
    """How far one step has come in one activity. `rate` is in units a second, and None until it is known.

    Its fields are the keys of a step's progress.json.
    """

    step: str
    activity: str
    unit: str
    done: int
    total: int
    rate: float | None
    cores: int
    status: str = ""  # shown in place of the count, when `done` and `total` give only a rough fraction

    @property
    def count(self) -> str:
        return self.status or f"{self.done:,} of {format_count(self.total, self.unit)}"

    def __str__(self) -> str:
        if not self.cores:
            return f"{self.count}, waiting for workers"
        if not self.rate:
            return self.count
        left = format_duration((self.total - self.done) / self.rate)
        return f"{self.count}, {format_rough(self.rate)}/s, {left} left"


class Progress:
    """A listener for a run's progress. This base class ignores everything. Calls come from several threads."""

    def update(self, state: StepProgress) -> None:
        """Receive a step's progress, several times a second."""

    def finish(self, step: str, outcome: str) -> None:
        """Receive the news that a step is done, and whether it was computed, skipped, resumed or extended."""
        self.say(f"{step}: {outcome}")

    def say(self, message: str) -> None:
        """Receive any other message for the user."""


class ProgressMeter:
    """This counts finished units and measures their rate. Reused units take no time, so the rate leaves them out."""

    def __init__(self, step: str, activity: str, unit: str, total: int) -> None:
        self._names, self.total = (step, activity, unit), total
        self.fresh = self.reused = 0
        self._timed_from = (time.monotonic(), 0)
        self._rate: float | None = None

    def add(self, fresh: int, reused: int, cores: int) -> StepProgress:
        """Count newly computed and reused units, and return the progress so far."""
        self.fresh += fresh
        self.reused += reused
        now = time.monotonic()
        if reused or not cores:
            self._timed_from = (now, self.fresh)
        elif fresh:
            since, before = self._timed_from
            self._rate = (self.fresh - before) / max(now - since, 1e-6)
        return StepProgress(*self._names, self.fresh + self.reused, self.total, self._rate, cores)
