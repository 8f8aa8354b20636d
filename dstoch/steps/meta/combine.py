"""Join the results at a sweep's points into one result, with paired differences between the points."""

import json
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dstoch.core.errors import some_of
from dstoch.core.wording import NO_UNIT
from dstoch.steps.contract import StepSpec
from dstoch.steps.meta.axes import Axis, point_names
from dstoch.steps.result import Result, format_mixed_units, parse_mixed_units, variable_attrs

# While the points are lined up, an estimate's deviations are a variable with this suffix and this first dimension.
_DEVIATION, _BATCH = " deviation", "batch"

Places = dict[Hashable, list[Sequence[int]]]  # along each dimension, where each point's entries go


def combine_results(results: Sequence[Result], axes: Mapping[str, Axis], first_spec: StepSpec) -> Result:
    """Join the points' results. What a point lacks is NaN, or empty text. The attributes are the first point's."""
    points, renamings = zip(*_separate_by_dimensions([_with_deviations(result) for result in results]), strict=True)
    joined = _join(_paired_changes(points), axes, first_spec)
    joined.attrs["sweeps"] = json.dumps({dim: axis.key for dim, axis in axes.items()})
    warnings = [[*result.warnings, *more] for result, more in zip(results, renamings, strict=True)]
    return Result(joined, [*_by_point(warnings, point_names(axes)), *_about_idle_keys(points, axes)])


def _with_deviations(result: Result) -> xr.Dataset:
    data = result.data
    return data.assign({name + _DEVIATION: ((_BATCH, *data[name].dims), x) for name, x in result.deviations.items()})


def _separate_by_dimensions(results: Sequence[xr.Dataset]) -> Iterator[tuple[xr.Dataset, list[str]]]:
    """Rename each variable that an earlier point has with other dimensions, and yield each point with any warning.

    What differs goes in front, as in `by_unit_loglik`, so that an estimate and its `_se` still belong together.
    """
    usual: dict[Hashable, tuple[Hashable, ...]] = {dim: (dim,) for result in results for dim in result.dims}
    for result in results:
        variables, renamed = {}, {}
        for name, variable in result.variables.items():
            dims = usual.setdefault(name, variable.dims)
            words = [f"by_{dim}" for dim in variable.dims if dim not in dims]
            words += [f"without_{dim}" for dim in dims if dim not in variable.dims]
            if words:
                renamed[str(name)] = "_".join([*words, str(name)])
            variables[renamed.get(str(name), name)] = variable if words else variable.transpose(*dims)
        coords = {name: variables.pop(name) for name in (renamed.get(str(old), old) for old in result.coords)}
        shown = some_of((name for name in renamed.values() if not name.endswith(("_se", _DEVIATION))), 4)
        warning = f"Results with other dimensions than at the other points are stored apart, as {shown}."
        yield xr.Dataset(variables, coords, result.attrs), [warning] if shown else []


def _by_point(warnings: Sequence[Sequence[str]], names: Sequence[str]) -> Iterator[str]:
    """Give each warning once, with the points at which it holds unless it holds at all."""
    places: dict[str, list[str]] = {}
    for name, of_point in zip(names, warnings, strict=True):
        for warning in of_point:
            places.setdefault(warning, []).append(f"({name})")
    for warning, where in places.items():
        yield warning if len(where) == len(names) else f"At {some_of(where, 3)}: {warning}"


def _about_idle_keys(results: Sequence[xr.Dataset], axes: Mapping[str, Axis]) -> Iterator[str]:
    """Warn of a key without effect, such as a default that every component overrides. It would read as a finding."""
    grid = np.arange(len(results)).reshape([len(axis.labels) for axis in axes.values()])
    for number, (dim, axis) in enumerate(axes.items()):
        lines = np.moveaxis(grid, number, -1).reshape(-1, len(axis.labels))
        if len(axis.labels) > 1 and all(results[first].equals(results[i]) for first, *rest in lines for i in rest):
            yield f"Every value of {dim} gives the same result. Check that the step uses {axis.key}."


def _paired_changes(results: Sequence[xr.Dataset]) -> list[xr.Dataset]:
    """Replace the deviations of each estimate by its change from the first point, with the paired standard error."""
    first, changed = results[0], []
    for result in results:
        variables: dict[str, xr.Variable] = {}
        for deviation in (str(name) for name in result.data_vars if _BATCH in result[name].dims and name in first):
            name = deviation.removesuffix(_DEVIATION)
            value = result[name].reset_coords(drop=True)
            if (base := _reindex_like(first[[name, f"{name}_se", deviation]], value)) is None:
                continue
            with np.errstate(invalid="ignore"):
                change = value.values - base[name].values
                error = np.hypot(result[f"{name}_se"].values, base[f"{name}_se"].values)
                if result.attrs["replications"] == first.attrs["replications"]:
                    paired = np.sqrt(((result[deviation].values - base[deviation].values) ** 2).sum(axis=0))
                    spread = np.sqrt((base[deviation].values ** 2).sum(axis=0))
                    # If no run differed between the points, allow for a difference too rare to have been seen.
                    unseen = error / np.sqrt(first.attrs["replications"])
                    error = np.where(paired > 1e-9 * spread, paired, np.where(spread > 0, unseen, error))
            if result is first:
                error = np.zeros_like(error)
            attrs = value.attrs | {"long_name": f"change in {name} from the first point"}
            variables[f"{name}_change"] = xr.Variable(value.dims, change, attrs)
            attrs = value.attrs | {"long_name": f"standard error of {name}_change"}
            variables[f"{name}_change_se"] = xr.Variable(value.dims, error, attrs)
        changed.append(result.drop_dims(_BATCH, errors="ignore").assign(variables))
    return changed


def _reindex_like(first: xr.Dataset, value: xr.DataArray) -> xr.Dataset | None:
    """Line up the first point with another, which may have other times or components. What it lacks is NaN."""
    first = first.reset_coords(drop=True)
    for dim, labels in value.indexes.items():
        if dim in first.indexes and first.indexes[dim].is_unique and not first.indexes[dim].equals(labels):
            first = first.reindex({dim: labels})
    return first if all(first.sizes.get(dim) == size for dim, size in value.sizes.items()) else None


def _join(results: Sequence[xr.Dataset], axes: Mapping[str, Axis], spec: StepSpec) -> xr.Dataset:
    places, coords = _align(results)
    for dim, axis in axes.items():
        labels = np.array(axis.labels, object if isinstance(axis.labels[0], str) else float)
        units = spec.time_unit if axis.is_in_time(spec) else NO_UNIT
        coords[dim] = xr.Variable(dim, labels, variable_attrs(axis.key, units))
    grid, variables = [len(axis.labels) for axis in axes.values()], dict[Hashable, xr.Variable]()
    for name in dict.fromkeys(name for result in results for name in result.variables if name not in places):
        found = [result.variables.get(name) for result in results]
        present = [variable for variable in found if variable is not None]
        is_coordinate = any(name in result.coords for result in results)
        if is_coordinate and len(present) == len(found) and all(variable.equals(present[0]) for variable in present):
            coords[name] = present[0]
            continue
        values = _stack(found, present, places)
        joined = xr.Variable((*axes, *present[0].dims), values.reshape((*grid, *values.shape[1:])), _attrs(present))
        (coords if is_coordinate else variables)[name] = joined
    return xr.Dataset(variables, coords, dict(results[0].attrs))


def _attrs(variables: Sequence[xr.Variable]) -> dict[Hashable, object]:
    """Describe a variable in a way that holds at every point."""
    attrs = dict(variables[0].attrs)
    if any(variable.attrs.get("long_name") != attrs.get("long_name") for variable in variables):
        attrs["long_name"] = f"{attrs.get('long_name')}, or what corresponds to it at each point"
    if len(units := dict.fromkeys(variable.attrs.get("units", "1") for variable in variables)) > 1:
        mixed = [parse_mixed_units(text) for text in units if text != "1"]
        agree = len({unit for unit, _ in mixed}) == 1 and all(names for _, names in mixed)
        with_unit = list(dict.fromkeys(name for _, names in mixed for name in names))
        attrs["units"] = format_mixed_units(mixed[0][0], with_unit) if agree else NO_UNIT
    return attrs


def _align(results: Sequence[xr.Dataset]) -> tuple[Places, dict[Hashable, xr.Variable]]:
    """Return where each point's entries go, and the coordinates that hold the labels of all the points."""
    places: Places = {}
    coords = {}
    for dim in dict.fromkeys(dim for result in results for dim in result.dims):
        places[dim] = [range(result.sizes.get(dim, 0)) for result in results]
        own = [result.variables[dim] for result in results if dim in result.variables]
        if own and all(labels.equals(own[0]) for labels in own):
            coords[dim] = xr.Variable([dim], own[0].values, own[0].attrs)
        elif own and all(len(set(labels.values.tolist())) == labels.size for labels in own):
            union = list(dict.fromkeys(label for labels in own for label in labels.values.tolist()))
            if are_numbers := own[0].dtype.kind in "fi":
                union.sort()
            where = {label: i for i, label in enumerate(union)}
            places[dim] = [[where[x] for x in r[dim].values.tolist()] if dim in r.variables else [] for r in results]
            coords[dim] = xr.Variable([dim], np.array(union, None if are_numbers else object), own[0].attrs)
    return places, coords


def _stack(found: Sequence[xr.Variable | None], present: Sequence[xr.Variable], places: Places) -> NDArray[Any]:
    """Stack one variable's values, with a first axis for the points. `present` is `found` without the gaps."""
    dims = present[0].dims
    shape = tuple(max(max(where, default=-1) for where in places[dim]) + 1 for dim in dims)
    if present[0].dtype.kind in "UOT":
        values = np.full((len(found), *shape), "", object)
    elif len(present) == len(found) and all(variable.shape == shape for variable in present):
        values = np.empty((len(found), *shape), np.result_type(*(variable.dtype for variable in present)))
    else:
        values = np.full((len(found), *shape), np.nan)
    for point, variable in enumerate(found):
        if variable is not None and dims:
            values[point][np.ix_(*(np.array(places[dim][point], np.intp) for dim in dims))] = variable.values
        elif variable is not None:
            values[point] = variable.values.item()
    return values
