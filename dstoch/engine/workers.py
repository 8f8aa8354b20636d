"""This module gives a run its workers, whatever kind of cluster they are on."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from dstoch.engine.run import Run

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class WorkerPool:
    """The Dask workers of one run.

    `cores_wanted` holds the number of cores that each running step could keep busy. A cluster that can grow and shrink
    follows their sum.
    """

    client: "Client"
    cores_wanted: dict[str, float] = field(default_factory=dict)

    @property
    def address(self) -> str:
        """The scheduler's address."""
        return str(getattr(self.client.scheduler, "address", ""))


# A cluster starts or connects on entry, and stops what it started on exit. One that manages jobs also needs the run.
Cluster = AbstractContextManager["Client"] | Callable[[Run], AbstractContextManager[WorkerPool]]


@contextmanager
def open_workers(cluster: Cluster, run: Run) -> Iterator[WorkerPool]:
    """Start or connect to the cluster, and yield its workers."""
    if isinstance(cluster, AbstractContextManager):
        with cluster as client:
            yield WorkerPool(client)
    else:
        with cluster(run) as pool:
            yield pool
