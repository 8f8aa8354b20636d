"""The workers of one run."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from dstoch.engine.run import Run

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class WorkerPool:
    """`needs` has the cores that each running step could keep busy, for a cluster that can grow and shrink."""

    client: "Client"
    cores_wanted: dict[str, float] = field(default_factory=dict)

    @property
    def address(self) -> str:
        return str(getattr(self.client.scheduler, "address", ""))


# It is started or reached on entry, and whatever was started is stopped on exit. One with jobs to tend needs the run.
Cluster = AbstractContextManager["Client"] | Callable[[Run], AbstractContextManager[WorkerPool]]


@contextmanager
def open_workers(cluster: Cluster, run: Run) -> Iterator[WorkerPool]:
    if isinstance(cluster, AbstractContextManager):
        with cluster as client:
            yield WorkerPool(client)
    else:
        with cluster(run) as pool:
            yield pool
