"""The kinds of cluster file, and how one is read."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dstoch.clusters.allocation import Allocation
from dstoch.clusters.batch import GridEngine, Lsf, Pbs, Slurm
from dstoch.clusters.keys import ClusterKeys
from dstoch.clusters.kubernetes import Kubernetes
from dstoch.clusters.managed import AnyClass, Gateway, RunningScheduler
from dstoch.core.errors import InputError, located
from dstoch.inputs.toml_file import read_toml
from dstoch.steps.keys import read_tagged

KINDS: dict[str, type[ClusterKeys]] = {
    "slurm": Slurm,
    "pbs": Pbs,
    "sge": GridEngine,
    "lsf": Lsf,
    "allocation": Allocation,
    "gateway": Gateway,
    "kubernetes": Kubernetes,
    "scheduler": RunningScheduler,
    "class": AnyClass,
}

ClusterSource = str | os.PathLike[str] | Mapping[str, Any]


def load_cluster(source: ClusterSource) -> ClusterKeys:
    if isinstance(source, Mapping):
        return read_tagged(source, "kind", KINDS)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A cluster is the path of a TOML file or a dict, not a {type(source).__name__}.")
    path = Path(source).expanduser()
    table = read_toml(path)
    with located(file=path.name):
        if "steps" in table:
            raise InputError("this is a pipeline, not a cluster file. `dstoch example slurm` copies one.")
        return read_tagged(table, "kind", KINDS, {"folder": path.parent})
