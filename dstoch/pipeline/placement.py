"""Run a pipeline, to its end, wherever the user chose."""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from dstoch.core.errors import InputError
from dstoch.engine.cluster import connect
from dstoch.engine.progress import Progress
from dstoch.engine.store import Location, Store, open_files
from dstoch.pipeline.load import Pipeline
from dstoch.pipeline.runner import run_pipeline

if TYPE_CHECKING:
    from distributed import Client

    from dstoch.clusters.kinds import ClusterSource


class Placement(NamedTuple):
    """With none of these, a run uses every core of this machine."""

    workers: int | None = None
    cluster: "ClusterSource | None" = None
    scheduler: str | None = None
    client: "Client | None" = None


def run_at(where: Placement, pipeline: Pipeline, out: Location, progress: Progress, *, overwrite: bool) -> Store | None:
    """Return None in a process that was one rank of several, and served another's run."""
    processes = pipeline.holds_the_gil()
    if where.cluster is None:
        start = connect(client=where.client, scheduler=where.scheduler, workers=where.workers, processes=processes)
        return run_pipeline(pipeline, out, start, progress, overwrite=overwrite)
    if sum(choice is not None for choice in where) > 1:
        raise InputError("Give a cluster file, a number of workers, a scheduler or a client, but only one.")

    from dstoch.clusters.allocation import AllocationSpec
    from dstoch.clusters.kinds import load_cluster
    from dstoch.clusters.kubernetes import KubernetesSpec
    from dstoch.pipeline.submission import submit_and_wait

    cluster = load_cluster(where.cluster)
    cluster.check_store(open_files(out))
    if isinstance(cluster, KubernetesSpec):
        return submit_and_wait(pipeline, out, cluster, progress, overwrite=overwrite)
    if isinstance(cluster, AllocationSpec) and cluster.join(out, processes=processes):
        return None
    return run_pipeline(pipeline, out, partial(cluster.start, processes=processes), progress, overwrite=overwrite)
