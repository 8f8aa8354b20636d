"""Watch over a cluster from a thread, so that a run never waits for it in silence."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from dstoch.clusters.spec import CountRange
from dstoch.core.errors import ClusterError
from dstoch.core.wording import format_count, format_duration
from dstoch.engine.run import Run
from dstoch.engine.workers import WorkerPool

TICK_S = 0.25
SHRINK_AFTER_S = 60.0
ASK_AGAIN_S = 30.0
_FIRST_WORD_S, _REPEAT_S = 5.0, 600.0


@contextmanager
def poll_in_thread(run: Run, poll: Callable[[], None], every_s: float = TICK_S) -> Iterator[None]:
    """Call `poll` again and again. What it raises ends the run."""
    ended = threading.Event()

    def keep_tending() -> None:
        try:
            while not ended.is_set():
                poll()
                ended.wait(every_s)
        except Exception as error:
            run.abort(error)

    (thread := threading.Thread(target=keep_tending, name="dstoch-overseer", daemon=True)).start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


class WaitReporter:
    """Says why a run waits, once it has waited a while, and keeps the reason for `status`."""

    def __init__(self, run: Run) -> None:
        self._run, self._since, self._said, self._said_at = run, time.monotonic(), "", 0.0

    def seconds(self) -> float:
        return time.monotonic() - self._since

    def set_reason(self, reason: str) -> None:
        """An empty reason ends the wait."""
        if not reason:
            self._since = time.monotonic()
        elif self.seconds() < _FIRST_WORD_S:
            return
        elif reason != self._said or time.monotonic() - self._said_at > _REPEAT_S:
            self._run.say(f"No worker yet, after {format_duration(self.seconds())}. {reason}")
            self._said_at = time.monotonic()
        if reason != self._said:
            self._said = reason
            with suppress(OSError):  # the work itself reports a store that fails
                self._run.update_record(waiting=reason or None)


class ScalingTarget:
    """How many jobs the work that is left could use. It rises at once, and falls only when it has stayed low.

    Dask's own adaptive target counts submitted tasks. A run keeps only two a core in flight, so that would never grow.
    """

    def __init__(self, pool: WorkerPool, span: CountRange) -> None:
        self._pool, self._span = pool, span
        self._count, self._held_at = 0, time.monotonic()

    def count(self, cores_a_job: int) -> int:
        needs = list(self._pool.cores_wanted.values())
        wanted = max(math.ceil(sum(needs) / cores_a_job), bool(needs))
        wanted = min(max(wanted, self._span.min), self._span.max)
        if wanted >= self._count or time.monotonic() - self._held_at > SHRINK_AFTER_S:
            self._count, self._held_at = wanted, time.monotonic()
        return self._count


class ClusterMonitor:
    """Tends a cluster whose own manager starts the workers, and tells a client nothing of them."""

    def __init__(self, run: Run, pool: WorkerPool, *, advice: str, patience_min: float | None, processes: bool) -> None:
        self._run, self._pool, self._waiting = run, pool, WaitReporter(run)
        self._advice, self._patience_s, self._warn_of_threads = advice, 60 * (patience_min or math.inf), processes
        self._count, self._present, self._cores_a_worker, self._asked_at = -1, 0, 1, time.monotonic()

    @contextmanager
    def running(self, span: CountRange | None = None, scale: Callable[[int], object] | None = None) -> Iterator[None]:
        demand = ScalingTarget(self._pool, span) if span else None

        def poll() -> None:
            self._watch()
            if demand and scale and (count := demand.count(self._cores_a_worker)) != self._count:
                try:
                    scale(count)
                except Exception as error:
                    raise ClusterError(f"The cluster refused {format_count(count, 'worker')}: {error}") from error
                self._count, self._asked_at = count, time.monotonic()
            elif scale and self._present < self._count and time.monotonic() - self._asked_at > ASK_AGAIN_S:
                self._asked_at = time.monotonic()
                with suppress(Exception):  # it has accepted this number before
                    scale(self._count)  # Dask's own cluster classes replace a lost worker only when they are asked

        with poll_in_thread(self._run, poll, 1.0):
            yield

    def _watch(self) -> None:
        try:
            threads = list(self._pool.client.nthreads().values())
        except (OSError, AttributeError, RuntimeError):  # the work itself reports a scheduler that is lost
            return
        self._present, self._cores_a_worker = len(threads), max(threads, default=self._cores_a_worker)
        if self._warn_of_threads and self._cores_a_worker > 1:
            self._run.say("A Python model uses one core a worker, whatever its threads. Ask for workers of one core.")
            self._warn_of_threads = False
        self._waiting.set_reason("" if threads else self._advice)
        if self._waiting.seconds() > self._patience_s:
            raise ClusterError(
                f"No worker came within {format_duration(self._patience_s)}. {self._advice} "
                "To wait longer, raise `patience` in the cluster file."
            )
