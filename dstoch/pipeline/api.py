"""`dstoch.run` and `dstoch.open`."""

import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from dstoch.core.errors import DstochWarning, InputError
from dstoch.engine.reading import finished_steps, open_tree
from dstoch.engine.store import Location, Store
from dstoch.pipeline.load import PipelineSource, load

if TYPE_CHECKING:
    from distributed import Client

    from dstoch.clusters.kinds import ClusterSource


def default_store(pipeline: Path) -> str:
    return f"{pipeline.stem}.zarr"


def run(
    pipeline: PipelineSource,
    out: Location | None = None,
    client: "Client | None" = None,
    *,
    workers: int | None = None,
    cluster: "ClusterSource | None" = None,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> xr.DataTree:
    """Run or resume a pipeline, and return its results with a node for each step.

    `pipeline` is the path of a TOML file, or the same as a dict. `out` is the store, a folder or an address in object
    storage: by default NAME.zarr in the current folder for a file NAME.toml, and for a dict a temporary one whose
    results are loaded into memory. The work goes to `client`, or to the `cluster` that a file or dict describes, or
    else to a private local cluster of `workers` cores, by default all.
    `overrides` maps dotted keys to values, like `--set`. `overwrite` replaces the steps that have changed.
    """
    from dstoch.engine.display import display
    from dstoch.pipeline.placement import Placement, run_at

    loaded = load(pipeline, overrides)

    def run_into(location: Location) -> xr.DataTree:
        with display(quiet=quiet) as progress:
            store = run_at(Placement(workers, cluster, client=client), loaded, location, progress, overwrite=overwrite)
        if store is None:
            raise SystemExit(0)  # one rank of several: only the driver's goes on with the script
        tree = open_tree(store, loaded.steps)
        for name, node in tree.children.items():
            for warning in node.attrs["warnings"].splitlines():
                warnings.warn(f"{name}: {warning}", DstochWarning, stacklevel=3)
        return tree

    if out is not None:
        return run_into(out)
    if loaded.path:
        return run_into(default_store(loaded.path))
    if cluster is not None:
        raise InputError("A cluster cannot see a temporary store. Give `out`.")
    with tempfile.TemporaryDirectory(prefix="dstoch-") as folder:
        return run_into(folder).load(scheduler="synchronous")


def open(store: Location) -> xr.DataTree:
    """Open a store's finished steps lazily, and warn of the others. A missing or damaged chunk raises when read."""
    opened = Store(store)
    finished = finished_steps(opened)
    if unfinished := [name for name in opened.step_names() if name not in finished]:
        warnings.warn(f"Not finished, and so left out: {', '.join(unfinished)}.", DstochWarning, stacklevel=2)
    return open_tree(opened, finished)
