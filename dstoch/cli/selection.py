"""Turn `--sel` and `--near` into a part of a result, which is read a window at a time."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dstoch.core.errors import InputError, some_of
from dstoch.engine.reading import describe_choices

Positions = range | NDArray[np.intp]  # a range takes no memory, however many replications it spans
Window = dict[str, slice]
_LABEL_TOLERANCE = 5e-12  # relative; labels are printed to 12 digits
_MAX_LABELS = 24


@dataclass(frozen=True)
class Selection:
    """The chosen positions along each dimension of the lazy variables in `result`."""

    result: xr.Dataset
    positions: dict[str, Positions]

    @property
    def sizes(self) -> dict[str, int]:
        return {dim: len(chosen) for dim, chosen in self.positions.items()}

    def read(self, window: Window) -> xr.Dataset:
        """Load a part of the selection. A dimension without labels is labelled by position."""
        chosen = {dim: along[window.get(dim, slice(None))] for dim, along in self.positions.items()}
        part = self.result.isel({d: slice(p.start, p.stop) if isinstance(p, range) else p for d, p in chosen.items()})
        unlabelled = {dim: along for dim, along in chosen.items() if dim not in part.coords}
        labels = {dim: np.arange(p.start, p.stop) if isinstance(p, range) else p for dim, p in unlabelled.items()}
        return part.load().assign_coords(labels)


def windows(sizes: Mapping[str, int], most: int) -> Iterator[Window]:
    """Cut an array into windows of at most `most` values, in the order of its rows."""
    lengths = {}
    for dim, size in reversed(list(sizes.items())):
        lengths[dim] = max(min(size, most), 1)
        most //= max(size, 1)
    for starts in itertools.product(*(range(0, size, lengths[dim]) for dim, size in sizes.items())):
        yield {dim: slice(start, start + lengths[dim]) for dim, start in zip(sizes, starts, strict=True)}


def select(
    result: xr.Dataset, dims: Sequence[str], exact: Mapping[str, list[str]], near: Mapping[str, list[str]]
) -> Selection:
    """Select by a dimension's labels, by position where it has none, or by another coordinate along it."""
    positions: dict[str, Positions] = {dim: range(result.sizes[dim]) for dim in dims}
    known = list(dict.fromkeys([*dims, *(str(name) for name in result.coords if result[name].ndim == 1)]))
    requests = [(name, labels, _find_exact) for name, labels in exact.items()]
    requests += [(name, labels, _find_nearest) for name, labels in near.items()]
    for name, labels, find in requests:
        if name in result.coords and not result[name].ndim:
            find(name, result[name].values[None], labels)  # the one label that there is selects everything
        elif name not in known:
            choices = describe_choices(name, known)
            raise InputError(f'Cannot select "{name}": the variable has no such dimension. {choices}')
        elif name in result.coords:
            dim = str(result[name].dims[0])
            left = np.asarray(positions[dim], np.intp)
            positions[dim] = left[find(name, result[name].values[left], labels)]
        elif find is _find_nearest:
            raise InputError(f'"{name}" has no labels to be near to. Use --sel {name}=NUMBER, which counts from 0.')
        else:
            positions[name] = _find_by_position(name, labels, result.sizes[name])
    return Selection(result, positions)


def _find_exact(name: str, values: NDArray[Any], labels: list[str]) -> NDArray[np.intp]:
    """Return the positions of the values that equal a label or lie in its range."""
    if values.dtype.kind not in "fi":
        return _join_positions(_find_names(name, values, labels))
    found = []
    for label in labels:
        low, high = _parse_range(label)
        with np.errstate(invalid="ignore"):
            at_low, at_high = (np.isclose(values, end, rtol=_LABEL_TOLERANCE, atol=0) for end in (low, high))
        found.append(np.flatnonzero(at_low | at_high | ((values > low) & (values < high))))
        if not len(found[-1]):
            known = some_of(dict.fromkeys(f"{value:.12g}" for value in values), _MAX_LABELS)
            hint = f" --near {name}={label} takes the nearest." if low == high else ""
            wanted = f'in "{label}"' if low < high else f'"{label}"'
            raise InputError(f"There is no {name} {wanted}. Choose from: {known}.{hint}")
    return _join_positions(found)


def _find_names(name: str, values: NDArray[Any], labels: list[str]) -> Iterator[NDArray[np.intp]]:
    """Yield the positions of each name. A name may have commas, so the longest run of labels that is one goes first."""
    places: dict[tuple[str, ...], list[int]] = {}
    for place, value in enumerate(values.tolist()):
        places.setdefault(tuple(part.strip() for part in value.split(",")), []).append(place)
    while labels:
        length = next((n for n in range(len(labels), 0, -1) if tuple(labels[:n]) in places), 0)
        if not length:
            known = list(dict.fromkeys(values.tolist()))
            raise InputError(f'There is no {name} "{labels[0]}". {describe_choices(labels[0], known)}')
        yield np.array(places[tuple(labels[:length])])
        labels = labels[length:]


def _find_nearest(name: str, values: NDArray[Any], labels: list[str]) -> NDArray[np.intp]:
    if values.dtype.kind not in "fi":
        raise InputError(f'--near needs numbers, and the labels of "{name}" are text. Use --sel.')
    found = []
    for label in labels:
        if not math.isfinite(target := _parse_number(label)):
            raise InputError(f'--near {name} needs a number, not "{label}".')
        distance = np.abs(values - np.clip(target, values.min(), values.max()))
        nearest = values[distance == distance.min()].max()  # a tie goes to the larger, as in xarray
        found.append(np.flatnonzero(values == nearest))
    return _join_positions(found)


def _find_by_position(dim: str, labels: list[str], size: int) -> Positions:
    found = []
    for label in labels:
        low, high = _parse_range(label)
        whole = all(math.isinf(end) or end.is_integer() for end in (low, high))
        if not whole or low > min(high, size - 1) or high < 0:
            raise InputError(f'There is no {dim} "{label}". Choose from 0 to {size - 1}.')
        found.append(range(int(max(low, 0)), int(min(high, size - 1)) + 1))
    return found[0] if len(found) == 1 else _join_positions([np.arange(part.start, part.stop) for part in found])


def _parse_range(label: str) -> tuple[float, float]:
    """Read a number, or a range with either end left out. What is neither gives NaN, which matches nothing."""
    low, is_range, high = (part.strip() for part in label.partition(".."))
    ends = (_parse_number(low or "-inf"), _parse_number(high or "inf")) if is_range else (_parse_number(label),) * 2
    if "..." in label or math.isnan(ends[0]) or math.isnan(ends[1]):  # 6...10 might be 6. to 10, or 6 to .10
        return math.nan, math.nan
    if ends[0] > ends[1]:
        raise InputError(f'The range "{label}" runs backwards. Write {high}..{low}.')
    return ends


def _parse_number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _join_positions(found: Iterable[NDArray[np.intp]]) -> NDArray[np.intp]:
    """Join positions in the order given, without repeats, which would count twice in a mean."""
    joined: NDArray[np.intp] = np.concatenate(list(found))
    return joined[np.sort(np.unique(joined, return_index=True)[1])]
