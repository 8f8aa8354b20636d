"""Turn `--sel DIM=VALUE` into a slice of a result."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from dstoch.core.errors import InputError, nearest, some_of


def select(result: xr.Dataset, selection: Mapping[str, list[str]]) -> xr.Dataset:
    """Select by a dimension's labels, by position where it has none, or by another coordinate along it."""
    for name, labels in selection.items():
        known = dict.fromkeys(map(str, (*result.dims, *result.coords)))
        if name not in known:
            raise InputError(f'Cannot select "{name}": the variable has no such dimension. {nearest(name, known)}')
        if name in result.coords:
            dim = result[name].dims[0]
            positions = [int(i) for label in labels for i in _find(result[name], label)]
        else:
            dim = name
            positions = [_position(name, label, result.sizes[name]) for label in labels]
        result = result.isel({dim: positions})
        if dim not in result.coords:
            result = result.assign_coords({dim: positions})
    return result


def _find(coordinate: xr.DataArray, label: str) -> list[int]:
    values = coordinate.values
    if values.dtype.kind in "fi":
        try:
            found = np.isclose(values, float(label), rtol=1e-12, atol=0)
        except ValueError:
            found = np.zeros(0, bool)
        choices = [f"{value:.12g}" for value in values]
    else:
        found, choices = values == label, list(values)
    if not found.any():
        raise InputError(
            f'There is no {coordinate.name} "{label}". Choose from: {some_of(dict.fromkeys(choices), 12)}.'
        )
    return list(np.flatnonzero(found))


def _position(dim: str, label: str, size: int) -> int:
    if not label.isdecimal() or int(label) >= size:
        raise InputError(f'There is no {dim} "{label}". Choose from 0 to {size - 1}.')
    return int(label)
