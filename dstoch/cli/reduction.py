"""Reduce a selection over one dimension, exactly, in memory that does not grow with the store."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Literal

import numpy as np
import xarray as xr

from dstoch.cli.selection import Selection, Window, windows
from dstoch.core.arrays import Floats, Ints
from dstoch.core.errors import InputError
from dstoch.core.histogram import HISTOGRAMS, Histogram
from dstoch.core.moments import MOMENTS
from dstoch.core.statistic import BlockSummary, R, Statistic, zero_count_bound
from dstoch.engine.reading import describe_choices

# Along these the values are independent draws, so that a reduction has a standard error.
SAMPLE_DIMS = ("replication", "draw", "surface")
_VALUES_A_PIECE = 2**21
_MAX_HISTOGRAMS = 512

ReductionName = Literal["mean", "quantile", "above", "below"]
Pieces = Callable[[], Iterator[Floats]]  # one pass over a sample, whose columns are reduced


@dataclass(frozen=True)
class Reduction:
    """The mean, the quantiles or the chance of passing a limit, of one variable over one dimension."""

    selection: Selection
    variable: str
    how: ReductionName
    numbers: Sequence[float]  # the levels of the quantiles, or the one limit
    over: str
    notes: dict[str, None] = field(default_factory=dict)  # an ordered set of remarks, which `slabs` adds to

    @property
    def names(self) -> list[str]:
        name = f"{self.variable}_{self.how}"
        return [name, f"{name}_se"] if self.over in SAMPLE_DIMS else [name]

    @property
    def _kept_sizes(self) -> dict[str, int]:
        return {dim: size for dim, size in self.selection.sizes.items() if dim != self.over}

    @property
    def size(self) -> int:
        return math.prod(self._kept_sizes.values()) * (len(self.numbers) or 1)

    def slabs(self, first_rows: int | None = None) -> Iterator[xr.Dataset]:
        """Yield the reduced values in parts. With `first_rows`, no part is larger than so many rows need."""
        length = self.selection.sizes[self.over]
        columns = first_rows or max(_VALUES_A_PIECE // length, _MAX_HISTOGRAMS)
        if self.over not in SAMPLE_DIMS:
            why = "they are not independent runs, so there is no standard error"
            self.notes[f"Each {self.over} counts alike; {why}."] = None
        for window in windows(self._kept_sizes, columns):
            first = self.selection.read(window | {self.over: slice(0, 1)})[self.variable]
            frame = first.isel({self.over: 0}, drop=True)
            rows = max(_VALUES_A_PIECE // frame.size, 1)
            with np.errstate(invalid="ignore", over="ignore"):
                found = self._reduce(partial(self._read_pieces, window, rows), whole=rows >= length)
            yield self._to_dataset(frame, found)

    def _read_pieces(self, window: Window, rows: int) -> Iterator[Floats]:
        for start in range(0, self.selection.sizes[self.over], rows):
            piece = self.selection.read(window | {self.over: slice(start, start + rows)})[self.variable]
            values = piece.transpose(self.over, ...).values
            yield values.reshape(len(values), -1).astype(np.float64, copy=False)

    def _reduce(self, pieces: Pieces, *, whole: bool) -> tuple[Floats, ...]:
        """Return the values, and then any standard errors. `whole` says that the sample is a single piece."""
        length = self.selection.sizes[self.over]
        if self.how == "quantile":
            return _quantiles(pieces, length, np.array(self.numbers), whole=whole, errors=self.over in SAMPLE_DIMS)
        moments = _stream_statistic(MOMENTS if self.how == "mean" else MOMENTS.of(self._beyond), pieces)
        if self.how != "mean" and self.over in SAMPLE_DIMS and (moments.minimum == moments.maximum).any():
            bound = f"within {zero_count_bound(length, 0.95):.2g} of that, with 95% confidence"
            self.notes[f"A chance of 0 or 1 means that all {length:,} runs agreed. The true one is {bound}."] = None
        extremes = moments.minimum + moments.maximum
        return np.where(np.isinf(extremes), extremes, moments.mean), moments.mean_se

    def _beyond(self, sample: Floats) -> Floats:
        beyond = sample > self.numbers[0] if self.how == "above" else sample < self.numbers[0]
        return np.where(np.isnan(sample), np.nan, beyond)

    def _to_dataset(self, frame: xr.DataArray, found: tuple[Floats, ...]) -> xr.Dataset:
        sizes, coords = dict(frame.sizes), {name: frame[name].variable for name in frame.coords}
        units = frame.attrs.get("units", "1")
        if self.how != "mean":
            label = "quantile" if self.how == "quantile" else "limit"
            label = f"{label}_over_{self.over}" if label in (*sizes, *coords) else label
            sizes[label] = len(self.numbers)
            coords[label] = xr.Variable(label, list(self.numbers), {"units": "1" if self.how == "quantile" else units})
        attrs = {"units": units if self.how in ("mean", "quantile") else "1"}
        arrays = zip(self.names, found, strict=False)
        return xr.Dataset({name: (list(sizes), x.reshape([*sizes.values()]), attrs) for name, x in arrays}, coords)


def dimension_to_reduce(selection: Selection, variable: str, over: str | None) -> str:
    """Check the dimension that --over names, or else find that of the replications."""
    dims = list(selection.sizes)
    if selection.result[variable].dtype.kind not in "fi":
        raise InputError(f'"{variable}" is text, which cannot be reduced.')
    if not dims:
        raise InputError(f'"{variable}" is a single number, so there is nothing to reduce.')
    if over is None and not (over := next((dim for dim in dims if dim in SAMPLE_DIMS), None)):
        choices = describe_choices("", dims)
        raise InputError(f'"{variable}" has no replications, so name a dimension with --over. {choices}')
    if over not in dims:
        choices = describe_choices(over, dims)
        raise InputError(f'Cannot reduce over "{over}": the variable has no such dimension. {choices}')
    if not selection.sizes[over]:
        raise InputError(f'"{variable}" has no {over} to reduce over.')
    return over


def _stream_statistic(statistic: Statistic[R], pieces: Pieces) -> R:
    return statistic.finish(reduce(statistic.merge, map(statistic.summarise, pieces())))


def _quantiles(pieces: Pieces, length: int, levels: Floats, *, whole: bool, errors: bool) -> tuple[Floats, ...]:
    """Interpolate between order statistics, as NumPy does. A column with a NaN has no quantiles."""
    places = levels * (length - 1)
    ranks = np.concatenate([np.floor(places), np.ceil(places)]).astype(np.int64)
    if whole:
        (sample,) = pieces()
        ordered = np.sort(sample, axis=0)
        values = np.where(np.isnan(ordered[-1]), np.nan, ordered[ranks]).T
        histograms = (HISTOGRAMS(column[:, None])[0] for column in sample.T)
    else:
        found = _stream_statistic(HISTOGRAMS, pieces)
        values, histograms = _order_statistics(pieces, found, length, ranks), (each for each in found)
    low, high = np.split(values, 2, axis=1)
    quantiles = np.where((low == high) | np.isinf(low), low, low + (high - low) * (places % 1))
    if not errors:
        return (quantiles,)
    spread = [[each.quantile_se(level) if each.size == length else np.nan for level in levels] for each in histograms]
    return quantiles, np.array(spread)


def _order_statistics(pieces: Pieces, histograms: list[Histogram], length: int, ranks: Ints) -> Floats:
    """Find the bin that holds each rank, and look again inside it until it has a single value.

    Each pass narrows a bin more than a thousandfold, so a billion values take three.
    """
    values = np.full((len(histograms), len(ranks)), np.nan)
    sought = {
        (column, i): (histogram, int(rank))
        for column, histogram in enumerate(histograms)
        for i, rank in enumerate(ranks)
        if histogram.size == length
    }
    while sought:
        unsettled = {}
        for cell, (histogram, rank) in sought.items():
            ends = np.cumsum(histogram.count)
            at = int(np.searchsorted(ends, rank, side="right"))
            values[cell] = histogram.low[at]
            if histogram.low[at] < histogram.high[at]:
                before = int(ends[at] - histogram.count[at])
                unsettled[cell] = (cell[0], histogram.low[at], histogram.high[at]), rank - before
        bins = list(dict.fromkeys(where for where, _ in unsettled.values()))
        inside = Statistic(partial(_summarise_bins, bins), HISTOGRAMS.merge, HISTOGRAMS.finish)
        closer = dict(zip(bins, _stream_statistic(inside, pieces), strict=True)) if bins else {}
        sought = {cell: (closer[where], rank) for cell, (where, rank) in unsettled.items()}
    return values


def _summarise_bins(bins: list[tuple[int, float, float]], sample: Floats) -> BlockSummary:
    """Summarise the values in each bin, given as a column and two ends, by a histogram of their own."""
    parts = ((values := sample[:, column])[(values >= low) & (values <= high)] for column, low, high in bins)
    return [HISTOGRAMS.summarise(part[:, None])[0] for part in parts]
