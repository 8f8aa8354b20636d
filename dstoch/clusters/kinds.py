"""This module lists the kinds of cluster, and reads a cluster file as one of them."""

import os
from collections.abc import Mapping
from pathlib import Path

from dstoch.clusters.allocation import AllocationSpec
from dstoch.clusters.batch import GridEngineSpec, LsfSpec, PbsSpec, SlurmSpec
from dstoch.clusters.kubernetes import KubernetesSpec
from dstoch.clusters.managed import ClusterClassSpec, GatewaySpec, RunningSchedulerSpec
from dstoch.clusters.spec import ClusterSpec
from dstoch.core.errors import InputError, locate_errors
from dstoch.inputs.spec import read_tagged, relative_to
from dstoch.inputs.text import read_toml

CLUSTER_KINDS: dict[str, type[ClusterSpec]] = {
    "slurm": SlurmSpec,
    "pbs": PbsSpec,
    "sge": GridEngineSpec,
    "lsf": LsfSpec,
    "allocation": AllocationSpec,
    "gateway": GatewaySpec,
    "kubernetes": KubernetesSpec,
    "scheduler": RunningSchedulerSpec,
    "class": ClusterClassSpec,
}

ClusterSource = str | os.PathLike[str] | Mapping[str, object]


def load_cluster(source: ClusterSource) -> ClusterSpec:
    """Read and validate a cluster file, or a dict with the same keys."""
    if isinstance(source, Mapping):
        return read_tagged(source, "kind", CLUSTER_KINDS)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A cluster is the path of a TOML file or a dict, not a {type(source).__name__}.")
    path = Path(source).expanduser()
    table = read_toml(path)
    with locate_errors(file=path.name), relative_to(path.parent):
        if "steps" in table:
            raise InputError("this is a pipeline, not a cluster file. `dstoch example slurm` copies one.")
        return read_tagged(table, "kind", CLUSTER_KINDS)
