"""`dstoch.run` and `dstoch.open`."""

import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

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
    overrides: Mapping[str, object] | None = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> xr.DataTree:
    """Run or resume a pipeline, and return its results.

    Parameters
    ----------
    pipeline
        The path of a TOML file, or the same keys as a dict.
    out
        The store: a folder, or an address in object storage. By default a file NAME.toml goes to NAME.zarr in the
        current folder, and a dict to a temporary store whose results are loaded into memory.
    client
        A Dask client to do the work. Without it or `cluster`, a private cluster is started on this machine.
    workers
        How many of this machine's cores to use. By default, all.
    cluster
        The path of a cluster file, or the same keys as a dict.
    overrides
        Values that replace the pipeline's, by dotted keys such as "wear.replications", as with `--set`.
    overwrite
        Whether to replace the stored results of steps that have changed. Otherwise such a change is refused.
    quiet
        Whether to print no progress.

    Returns
    -------
    xarray.DataTree
        A node for each step. Each of a step's warnings is also issued as a `DstochWarning`.

    Examples
    --------
    >>> import dstoch
    >>> model = {"type": "gamma", "shape": "2 * t", "rate": 1}
    >>> pipeline = {"steps": {"wear": {"kind": "simulate", "model": model, "times": [1, 3], "replications": 10_000}}}
    >>> results = dstoch.run(pipeline, "wear.zarr", workers=1, quiet=True)
    >>> results["wear"]["level_mean"].values.round()
    array([2., 6.])
    """
    from dstoch.engine.display import display
    from dstoch.pipeline.runner import Placement, run_at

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
    """Open the finished steps of a store, and warn of any others.

    Kept runs are read only when they are used. A chunk that is missing or damaged then raises a `StoreError`.

    Parameters
    ----------
    store
        A folder, or an address in object storage.

    Returns
    -------
    xarray.DataTree
        A node for each finished step.

    Examples
    --------
    >>> import dstoch
    >>> model = {"type": "gamma", "shape": "2 * t", "rate": 1}
    >>> pipeline = {"steps": {"wear": {"kind": "simulate", "model": model, "times": [1, 3], "replications": 10_000}}}
    >>> _ = dstoch.run(pipeline, "wear.zarr", workers=1, quiet=True)
    >>> dstoch.open("wear.zarr")["wear"]["level"].shape
    (10000, 2)
    """
    opened = Store(store)
    finished = finished_steps(opened)
    if unfinished := [name for name in opened.step_names() if name not in finished]:
        warnings.warn(f"Not finished, and so left out: {', '.join(unfinished)}.", DstochWarning, stacklevel=2)
    return open_tree(opened, finished)
