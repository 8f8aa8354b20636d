"""Join the results at a sweep's points into one."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dstoch.steps.step import BATCH, DEVIATION, NO_UNIT, described, estimate
from dstoch.steps.study.axes import Axis


def told_apart(results: Sequence[xr.Dataset]) -> list[tuple[xr.Dataset, dict[str, str]]]:
    """Rename each variable that an earlier point has with other dimensions, and return the new names too.

    What differs goes in front, as in `by_unit_loglik`, so that an estimate and its `_se` still belong together.
    """
    usual: dict[Hashable, tuple[Hashable, ...]] = {dim: (dim,) for result in results for dim in result.dims}
    found = []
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
        found.append((xr.Dataset(variables, coords, result.attrs), renamed))
    return found


def paired_changes(results: Sequence[xr.Dataset]) -> list[xr.Dataset]:
    """Replace the deviations of each estimate by its change from the first point, with the paired standard error."""
    first, changed = results[0], []
    for result in results:
        names = [str(name).removesuffix(DEVIATION) for name in result.data_vars if BATCH in result[name].dims]
        variables: dict[str, xr.Variable] = {}
        for name in (name for name in names if f"{name}{DEVIATION}" in first):
            value = result[name].reset_coords(drop=True)
            if (base := _at_the_labels(first[[name, f"{name}_se", f"{name}{DEVIATION}"]], value)) is None:
                continue
            with np.errstate(invalid="ignore"):
                error = np.hypot(result[f"{name}_se"].values, base[f"{name}_se"].values)
                if result.attrs["replications"] == first.attrs["replications"]:
                    gaps = result[f"{name}{DEVIATION}"].values - base[f"{name}{DEVIATION}"].values
                    paired = np.sqrt((gaps**2).sum(axis=0))
                    # Where no run differed between the points, a rarer one might.
                    unseen = error / np.sqrt(first.attrs["replications"])
                    spread = np.sqrt((base[f"{name}{DEVIATION}"].values ** 2).sum(axis=0))
                    error = np.where(paired > 1e-9 * spread, paired, np.where(spread > 0, unseen, error))
                attrs = value.attrs | {"long_name": f"change in {name} from the first point"}
                change = value.values - base[name].values
            error = np.zeros_like(error) if result is first else error
            variables |= estimate(f"{name}_change", value.dims, change, error, attrs)
        changed.append(result.drop_dims(BATCH, errors="ignore").assign(variables))
    return changed


def _at_the_labels(first: xr.Dataset, value: xr.DataArray) -> xr.Dataset | None:
    """Line up the first point with another, which may have other times or components. What it lacks is NaN."""
    first = first.reset_coords(drop=True)
    for dim, labels in value.indexes.items():
        if dim in first.indexes and first.indexes[dim].is_unique and not first.indexes[dim].equals(labels):
            first = first.reindex({dim: labels})
    return first if all(first.sizes.get(dim) == size for dim, size in value.sizes.items()) else None


def combined(results: Sequence[xr.Dataset], axes: Mapping[str, Axis], time_unit: str) -> xr.Dataset:
    """Join results that were `told_apart`. What a point lacks is NaN, or empty text. The attributes are the first's."""
    places, coords = _aligned(results)
    for dim, axis in axes.items():
        labels = np.array(axis.labels, object if isinstance(axis.labels[0], str) else float)
        coords[dim] = xr.Variable(dim, labels, described(axis.key, time_unit if axis.is_duration else NO_UNIT))
    grid, variables = [len(axis.labels) for axis in axes.values()], dict[Hashable, xr.Variable]()
    for name in dict.fromkeys(name for result in results for name in result.variables if name not in places):
        found = [result.variables.get(name) for result in results]
        model = next(variable for variable in found if variable is not None)
        is_label = any(name in result.coords for result in results)
        if is_label and all(variable is not None and variable.equals(model) for variable in found):
            coords[name] = model
            continue
        values = _stacked(found, model, places)
        joined = xr.Variable((*axes, *model.dims), values.reshape((*grid, *values.shape[1:])), _attrs(found))
        (coords if is_label else variables)[name] = joined
    return xr.Dataset(variables, coords, dict(results[0].attrs))


def _attrs(found: Sequence[xr.Variable | None]) -> dict[str, Any]:
    """Describe a variable in a way that holds at every point."""
    each = [variable.attrs for variable in found if variable is not None]
    attrs = dict(each[0])
    if any(other.get("long_name") != attrs.get("long_name") for other in each):
        attrs["long_name"] = f"{attrs.get('long_name')}, or its like at each point"
    if len(units := dict.fromkeys(other.get("units", "1") for other in each)) > 1:
        mixed = [text.partition(" for ") for text in units if text != "1"]  # such as "years for scale, shift"
        names = dict.fromkeys(name for _, _, some in mixed for name in some.split(", "))
        agree = len({unit for unit, _, _ in mixed}) == 1 and "" not in names
        attrs["units"] = f"{mixed[0][0]} for {', '.join(names)}" if agree else NO_UNIT
    return attrs


Places = dict[Hashable, list[Any]]  # along each dimension, where each point's entries go


def _aligned(results: Sequence[xr.Dataset]) -> tuple[Places, dict[Hashable, xr.Variable]]:
    places: Places = {}
    coords = {}
    for dim in dict.fromkeys(dim for result in results for dim in result.dims):
        places[dim] = [np.arange(result.sizes.get(dim, 0)) for result in results]
        own = [result.variables[dim] for result in results if dim in result.variables]
        if own and all(labels.equals(own[0]) for labels in own):
            coords[dim] = xr.Variable([dim], own[0].values, own[0].attrs)
        elif own and all(len(set(labels.values.tolist())) == labels.size for labels in own):
            union = list(dict.fromkeys(label for labels in own for label in labels.values.tolist()))
            union = sorted(union) if own[0].dtype.kind in "fi" else union
            where = {label: i for i, label in enumerate(union)}
            places[dim] = [[where[x] for x in r[dim].values.tolist()] if dim in r.variables else [] for r in results]
            joined = np.array(union, None if own[0].dtype.kind in "fi" else object)
            coords[dim] = xr.Variable([dim], joined, own[0].attrs)
    return places, coords


def _stacked(found: Sequence[xr.Variable | None], model: xr.Variable, places: Places) -> Any:
    shape = tuple(max(int(np.max(where, initial=-1)) for where in places[dim]) + 1 for dim in model.dims)
    if model.dtype.kind in "UOT":
        values = np.full((len(found), *shape), "", object)
    elif all(variable is not None and variable.shape == shape for variable in found):
        values = np.empty((len(found), *shape), np.result_type(*(v.dtype for v in found if v is not None)))
    else:
        values = np.full((len(found), *shape), np.nan)
    for point, variable in enumerate(found):
        if variable is not None:
            where: Any = (point, *np.ix_(*(np.array(places[dim][point], np.intp) for dim in model.dims)))
            values[where] = variable.values if variable.ndim else variable.values.item()
    return values
