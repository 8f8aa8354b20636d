"""The causes of the events along a log, whether they are known or estimated."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from numpy.typing import NDArray

from dstoch.core.arrays import Floats
from dstoch.presentation.canvas import COLOURS, line, panels
from dstoch.presentation.words import axis_label

Names = NDArray[np.object_]

_MAX_SYMBOLS = 3


def largest_causes(source: Floats, names: Names) -> tuple[Floats, list[str]]:
    """Keep as many causes as there are colours, and join the rest."""
    if len(names) <= len(COLOURS):
        return source, list(names)
    order = np.argsort(-source.sum(axis=0), kind="stable")
    kept, rest = order[: len(COLOURS) - 1], order[len(COLOURS) - 1 :]
    return np.column_stack([source[:, kept], source[:, rest].sum(axis=1)]), [*names[kept], f"{len(rest)} others"]


def rarest_first(symbols: Names) -> list[str]:
    """Return the distinct symbols, rarest first. The rare ones are the defects and alarms that a log is read for."""
    distinct, counts = np.unique(np.array(symbols.tolist()), return_counts=True)
    return list(distinct[np.argsort(counts, kind="stable")].tolist())


def draw_running_totals(time: xr.DataArray, symbols: Names, source: Floats, names: Names, figure: Figure) -> None:
    """Draw each cause's running count of the rarest symbols. `source` has each event's probability for each cause."""
    (source, causes), shown = largest_causes(source, names), rarest_first(symbols)[:_MAX_SYMBOLS]
    stack = panels(figure, axis_label("time", time), [f'"{symbol}" so far' for symbol in shown])
    for axes, symbol in zip(stack, shown, strict=True):
        own = symbols == symbol
        x = np.concatenate([[0], time.values[own], time.values[-1:]])
        for shares, name, colour in zip(source[own].T, causes, COLOURS, strict=False):
            line(axes, x, np.cumsum([0, *shares, 0]), name, colour, drawstyle="steps-post")
