"""The causes of the events along a log, whether they are known or estimated."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from numpy.typing import NDArray

from dstoch.core.arrays import Floats
from dstoch.presentation.canvas import COLOURS, INK, dots, escape_text, line, one_panel, panels, whole_ticks
from dstoch.presentation.words import axis_label

Names = NDArray[np.object_]

_MAX_SYMBOLS = 3
_FIRST_EVENTS = 60


def _largest_causes(source: Floats, names: Names) -> tuple[Floats, list[str]]:
    """Keep as many causes as there are colours, and join the rest."""
    if len(names) <= len(COLOURS):
        return source, list(names)
    order = np.argsort(-source.sum(axis=0), kind="stable")
    kept, rest = order[: len(COLOURS) - 1], order[len(COLOURS) - 1 :]
    return np.column_stack([source[:, kept], source[:, rest].sum(axis=1)]), [*names[kept], f"{len(rest)} others"]


def _rarest_first(symbols: Names) -> list[str]:
    """Return the distinct symbols, rarest first. The rare ones are the defects and alarms that a log is read for."""
    distinct, counts = np.unique(np.array(symbols.tolist()), return_counts=True)
    return list(distinct[np.argsort(counts, kind="stable")].tolist())


def draw_running_totals(time: xr.DataArray, symbols: Names, source: Floats, names: Names, figure: Figure) -> None:
    """Draw each cause's running count of the rarest symbols. `source` has each event's probability for each cause."""
    (source, causes), shown = _largest_causes(source, names), _rarest_first(symbols)[:_MAX_SYMBOLS]
    stack = panels(figure, axis_label("time", time), [f'"{symbol}" so far' for symbol in shown])
    for axes, symbol in zip(stack, shown, strict=True):
        own = symbols == symbol
        x = np.concatenate([[0], time.values[own], time.values[-1:]])
        for shares, name, colour in zip(source[own].T, causes, COLOURS, strict=False):
            line(axes, x, np.cumsum([0, *shares, 0]), name, colour, drawstyle="steps-post")


def draw_first_events(symbols: Names, source: Floats, names: Names, figure: Figure) -> None:
    """Draw a bar for each of the first events, split by the probability of each cause."""
    axes = one_panel(figure, "number of the event", "chance of each cause (%)")
    source, causes = _largest_causes(source, names)
    tops = np.cumsum(100 * source[:_FIRST_EVENTS], axis=1).T
    edges = np.arange(tops.shape[1] + 1) - 0.5
    for top, base, name, colour in zip(tops, [0 * tops[0], *tops], causes, COLOURS, strict=False):
        axes.stairs(top, edges, baseline=base, fill=True, color=colour, alpha=0.85, label=escape_text(name, 44))
    axes.vlines(edges, 0, 100, color="white", linewidth=0.6)
    if len(kinds := _rarest_first(symbols)) > 1 and len(marked := np.flatnonzero(symbols[:_FIRST_EVENTS] == kinds[0])):
        dots(axes, marked, 0 * marked + 105, f'"{kinds[0]}"', INK, marker="v")
    axes.set(xlim=edges[[0, -1]], ylim=(0, 110))
    axes.grid(False)
    whole_ticks(axes)
