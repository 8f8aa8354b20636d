"""`dstoch.plot`, `dstoch.plots` and `dstoch.write_report`."""

import os
import warnings
from pathlib import Path

import xarray as xr
from matplotlib.figure import Figure

from dstoch.core.errors import DstochWarning, InputError
from dstoch.engine.reading import describe_choices
from dstoch.engine.store import Location, Store
from dstoch.presentation.canvas import Plot
from dstoch.presentation.run_plots import has_readings
from dstoch.report.summaries import plots_of
from dstoch.steps.registry import KINDS

StepResult = xr.Dataset | xr.DataTree


def plot(result: StepResult, name: str | None = None, *, readings: StepResult | None = None) -> Figure:
    """Draw one of a step's plots.

    Parameters
    ----------
    result
        One step's node of `dstoch.open` or `dstoch.run`, or what a step's plain function returns.
    name
        Which plot. By default it is the first; `plots` gives all the names.
    readings
        A result with readings, such as that of `likelihood`, to draw over a model's runs. A node finds one in its own
        tree.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import dstoch
    >>> result = dstoch.simulate(dstoch.Gamma(shape="2 * t", rate=1), {}, [1, 3], replications=1000)
    >>> dstoch.plot(result, "fan").get_suptitle()
    'level over time'
    """
    known = _plots(result, readings)
    if (chosen := known.get(name or next(iter(known), ""))) is None:
        raise InputError(f'This result has no plot "{name}". {describe_choices(str(name), list(known))}')
    return chosen.figure()


def plots(result: StepResult, *, readings: StepResult | None = None) -> dict[str, Figure]:
    """Draw all of a step's plots.

    Parameters
    ----------
    result
        One step's node of `dstoch.open` or `dstoch.run`, or what a step's plain function returns.
    readings
        A result with readings, such as that of `likelihood`, to draw over a model's runs. A node finds one in its own
        tree.

    Returns
    -------
    dict
        A matplotlib figure under each plot's name.

    Examples
    --------
    >>> import dstoch
    >>> result = dstoch.simulate(dstoch.Gamma(shape="2 * t", rate=1), {}, [1, 3], replications=1000)
    >>> list(dstoch.plots(result))
    ['fan', 'distribution']
    """
    return {name: each.figure() for name, each in _plots(result, readings).items()}


def _plots(result: StepResult, readings: StepResult | None) -> dict[str, Plot]:
    if isinstance(result, xr.DataTree) and result.children:
        raise InputError(f'Plots are of one step, such as tree["{next(iter(result.children))}"].', "result")
    if not isinstance(result, StepResult) or result.attrs.get("kind") not in KINDS:
        raise InputError("must be the whole result of a step, with its attributes.", "result")
    others = {name: _dataset(node) for name, node in result.siblings.items()} if isinstance(result, xr.DataTree) else {}
    if readings is not None:
        if not isinstance(readings, StepResult) or not has_readings(_dataset(readings)):
            raise InputError("must be the result of a step that compares a model with readings.", "readings")
        others = {"": _dataset(readings).assign_attrs(settings="{}")}
    return {each.name: each for each in plots_of(_dataset(result), others)}


def _dataset(result: StepResult) -> xr.Dataset:
    return result.to_dataset() if isinstance(result, xr.DataTree) else result


def write_report(store: Location, out: str | os.PathLike[str] | None = None, *, title: str | None = None) -> Path:
    """Write a store's report as one HTML page. Any part that has to be left out brings a `DstochWarning`.

    Parameters
    ----------
    store
        A folder, or an address in object storage.
    out
        The page's path, which must end in .html. By default the store NAME.zarr gives NAME.html in the current folder.
    title
        The page's title. By default it is the store's name.

    Returns
    -------
    pathlib.Path
        Where the page was written.

    Examples
    --------
    >>> import dstoch
    >>> model = {"type": "gamma", "shape": "2 * t", "rate": 1}
    >>> pipeline = {"steps": {"wear": {"kind": "simulate", "model": model, "times": [1, 3], "replications": 10_000}}}
    >>> _ = dstoch.run(pipeline, "wear.zarr", workers=1, quiet=True)
    >>> dstoch.write_report("wear.zarr", title="Wear of the liner").name
    'wear.html'
    """
    from dstoch.report.contents import read_contents
    from dstoch.report.page import page_path, write_page

    opened = Store(store)
    path, contents = page_path(opened, out), read_contents(opened)
    write_page(path, contents, title)
    for gap in contents.gaps:
        warnings.warn(gap, DstochWarning, stacklevel=2)
    return path
