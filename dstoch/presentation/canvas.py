"""The style and the drawing functions that all plots share.

A plot is small enough to be read on a phone. All its text passes through `escape_text`.
"""

import io
import re
import textwrap
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, SupportsFloat

import matplotlib as mpl
import matplotlib.style
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, FuncFormatter, LogLocator, MaxNLocator, NullLocator
from numpy.typing import ArrayLike

from dstoch.core.arrays import Floats
from dstoch.presentation.words import digits_between, digits_for, format_number

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = BLUE, RED, GREEN, AMBER, PINK, SKY = "#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7", "#56b4e9"
INK, GREY = "#1f2933", "#7b8794"
MAX_BARS = 15
MAX_POINTS = 2000  # of one line; a page shows no more
_WIDTH, _HEIGHT, _PANEL = 4.9, 3.5, 1.55  # inches
_STYLE: dict[Any, Any] = {
    "font.size": 9.5,
    "axes.edgecolor": GREY,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9.5,
    "axes.titley": 1.0,  # spares a search for where the title fits
    "axes.prop_cycle": mpl.cycler(color=COLOURS),  # type: ignore[attr-defined]
    "grid.color": "#e4e7eb",
    "legend.fontsize": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.6,
    "lines.markersize": 4.5,
    "svg.fonttype": "none",
    "svg.hashsalt": "dstoch",
}


class NotebookFigure(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        return encode_figure(self, "png", dpi=120)


class Plot(NamedTuple):
    """A plot of a result, with its title and caption. It is drawn only when its figure is asked for."""

    name: str
    title: str
    caption: str
    draw: Callable[[Figure], None]  # fills an empty figure
    point: str = ""  # names the point of a sweep that it shows

    def figure(self) -> Figure:
        with matplotlib.style.context(["default", _STYLE]), np.errstate(all="ignore"):
            figure = NotebookFigure((_WIDTH, _HEIGHT), layout="constrained")
            self.draw(figure)
            title = "\n".join(escape_text(part, 50, lines=2) for part in (self.title, self.point) if part)
            figure.suptitle(title, x=0.015, ha="left", fontsize=10.5, fontweight="bold")
            _add_legend(figure)
        return figure


def encode_figure(figure: Figure, form: str, dpi: int = 200) -> bytes:
    """Return a PNG or SVG file, whose bytes depend on the figure alone."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings(), np.errstate(all="ignore"):
        if form == "svg":  # its text stays text, and the viewer's fonts draw it
            warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        blank = dict.fromkeys(("Date", "Creator", "Format", "Type") if form == "svg" else ("Software",))
        figure.savefig(file := io.BytesIO(), format=form, dpi=dpi, metadata=blank)
    return file.getvalue()


def escape_text(text: object, width: int = 56, lines: int = 1) -> str:
    """Shorten and wrap a user's text. Keep matplotlib from reading $ as mathematics, and a leading _ as hidden."""
    text = re.sub(r"[\x00-\x1f\x7f-\x9f\ufffe\uffff]", " ", str(text))
    if len(text) > (room := width * lines):
        text = f"{text[: room // 2 - 1]}…{text[-(room // 2) :]}"  # names that share a start differ at the end
    text = textwrap.fill(text, width).replace("$", r"\$")
    return f"\u200b{text}" if text.startswith("_") else text


def _scientific(value: float, digits: int) -> str:
    mantissa, _, power = f"{value:.{digits}e}".partition("e")
    return f"{mantissa.rstrip('0').rstrip('.')}e{int(power)}" if value else "0"


class _PlainFormatter(Formatter):
    """Labels ticks as numbers are written in a sentence, with no offset or power of ten in a corner."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return format_number(x, 12)

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        size = np.abs(values).max(initial=0)
        digits = digits_between(*values) + 2
        values = [0 if abs(x) < 1e-14 * size else x for x in values]
        return [format_number(x, digits) if 1e-4 <= size < 1e7 else _scientific(x, digits) for x in values]


def panels(figure: Figure, x: str, ys: Sequence[str], *, shared: bool = True) -> list[Axes]:
    """Stack one set of axes for each label in `ys`."""
    if len(ys) > 1:
        figure.set_figheight(0.9 + (_PANEL if shared else _PANEL + 0.25) * len(ys))
    stack = list(figure.subplots(len(ys), squeeze=False, sharex=shared)[:, 0])
    for axes, y in zip(stack, ys, strict=True):
        axes.set_ylabel(escape_text(y, 32 if len(ys) == 1 else 20, lines=2))
        for axis, most in ((axes.xaxis, 5), (axes.yaxis, 6 if len(ys) == 1 else 4)):
            axis.set_major_locator(MaxNLocator(most, steps=[1, 2, 2.5, 5, 10]))
            axis.set_major_formatter(_PlainFormatter())
    stack[-1].set_xlabel(escape_text(x, 48, lines=2))
    return stack


def one_panel(figure: Figure, x: str, y: str) -> Axes:
    return panels(figure, x, [y])[0]


def logarithmic(axes: Axes, which: Literal["x", "y"], values: ArrayLike, ratio: float = 25) -> bool:
    """Use a logarithmic axis if the values are positive and span more than `ratio`, and say whether it was used."""
    values = np.asarray(values, float)
    values = values[np.isfinite(values)]
    if not len(values) or values.min() <= 0 or values.max() <= ratio * values.min():
        return False
    axes.set(**{f"{which}scale": "log"})
    axis, decades = getattr(axes, f"{which}axis"), np.log10(values.max()) - np.log10(values.min())
    if decades < 1:
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    else:
        multiples = (1, 2, 5) if decades < 1.5 else (1, 3) if decades < 2.5 else (1,)
        axis.set_major_locator(LogLocator(subs=multiples, numticks=6))
    axis.set_major_formatter(FuncFormatter(lambda x, _: format_number(x, 6) if 1e-5 <= x < 1e7 else _scientific(x, 6)))
    axis.set_minor_locator(NullLocator())
    return True


def whole_ticks(axes: Axes) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))


def line(axes: Axes, x: ArrayLike, y: ArrayLike, label: str = "", colour: str = BLUE, **style: Any) -> None:
    """Draw a line, or a dot if it has one point. `style` goes to matplotlib."""
    x, y = _thinned(x, y)
    style = {"marker": "o" if len(x) == 1 else ""} | style
    axes.plot(x, y, color=colour, label=escape_text(label, 44) or None, **style)


def dots(axes: Axes, x: ArrayLike, y: ArrayLike, label: str = "", colour: str = RED, **style: object) -> None:
    """Draw points, the smaller the more there are."""
    size = 5 if np.size(x) < 40 else 3.5 if np.size(x) < 200 else 2
    line(axes, x, y, label, colour, **{"marker": "o", "linestyle": "", "markersize": size, "zorder": 4} | style)


def band(
    axes: Axes, x: ArrayLike, low: ArrayLike, high: ArrayLike, label: str = "", colour: str = BLUE, alpha: float = 0.2
) -> None:
    """Shade the area between two curves, or a bar if they have one point."""
    x, low, high = _thinned(x, low, high)
    legend = escape_text(label, 44)
    if len(x) == 1:
        axes.vlines(x, low, high, linewidth=14, color=colour, alpha=alpha, label=legend)
    else:
        axes.fill_between(x, low, high, linewidth=0, color=colour, alpha=alpha, label=legend)


def rule(
    axes: Axes, which: Literal["x", "y"], at: SupportsFloat, label: str = "", colour: str = INK, dashes: str = "--"
) -> None:
    """Draw a straight line across the axes, at one value of x or y."""
    if np.isfinite(float(at)):
        draw = axes.axvline if which == "x" else axes.axhline
        draw(float(at), color=colour, linestyle=dashes, linewidth=1.1, label=escape_text(label, 44) or None)


def rows(figure: Figure, x: str, y: str, names: Sequence[object]) -> Axes:
    """Return axes with a row for each name, the first on top."""
    labels = [escape_text(name, 22, lines=2) for name in names]
    figure.set_figheight(max(1.5 + (0.33 if any("\n" in label for label in labels) else 0.21) * len(names), 2.3))
    axes = one_panel(figure, x, y)
    axes.set_yticks(range(len(names)), labels, linespacing=0.95)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
    axes.grid(False, axis="y")
    axes.tick_params(axis="y", length=0)
    return axes


def ranked_bars(
    figure: Figure, x: str, y: str, names: ArrayLike, values: ArrayLike, margins: ArrayLike | None, margin_label: str
) -> None:
    """Draw the largest values as horizontal bars, the largest on top, with error bars of plus and minus `margins`."""
    names, values = np.asarray(names), np.asarray(values)
    order = np.argsort([-float(f"{value:.9g}") for value in values], kind="stable")[:MAX_BARS]
    left_out = f" (first {len(order)} of {len(names):,})" if len(order) < len(names) else ""
    axes = rows(figure, x, y + left_out, names[order].tolist())
    axes.barh(range(len(order)), values[order], 0.68, color=BLUE)
    margins = np.nan_to_num(0 * values if margins is None else margins)[order]
    if margins.any():
        ends, places, legend = values[order], range(len(order)), escape_text(margin_label)
        axes.errorbar(ends, places, xerr=margins, fmt="none", ecolor=INK, elinewidth=1, capsize=2.5, label=legend)
    for place, (value, margin) in enumerate(zip(values[order], margins, strict=True)):
        digits = digits_for(value, margin / 2)
        text = format_number(value, digits) if abs(value) >= 1e-4 else _scientific(value, 1)
        where = (max(value + margin, 0), place)
        axes.annotate(text, where, (4, 0), textcoords="offset points", va="center", fontsize=8.5, color=INK)
    axes.margins(x=0.18)
    if (values[order] >= 0).all():  # an error bar that reaches below 0 would open a margin there
        axes.set_xlim(left=0)


def histogram(axes: Axes, values: Floats, share: float = 1.0) -> None:
    """Draw the percentage of runs in each bin. The values are `share` of all runs."""
    distinct = np.unique(values := values[np.isfinite(values)])
    count = min(max(int(np.sqrt(len(values))), 5), 40)
    bins: int | Floats = count
    if len(distinct) > 1 and (step := np.diff(distinct).min()) > np.ptp(distinct) / 2000:
        width = step * np.ceil(np.ptp(distinct) / step / count)  # whole steps, or the bars would alternate
        bins = np.arange(distinct[0] - step / 2, distinct[-1] + width, width)
    counts, edges = np.histogram(values, bins)
    axes.stairs(100 * share * counts / max(len(values), 1), edges, fill=True, color=BLUE, alpha=0.55)


def _thinned(*columns: ArrayLike) -> list[Floats]:
    """Keep at most `MAX_POINTS` evenly spaced points of a curve."""
    arrays = [np.atleast_1d(np.asarray(column, float)) for column in columns]
    kept = np.linspace(0, len(arrays[0]) - 1, min(len(arrays[0]), MAX_POINTS)).round().astype(int)
    return [array[kept] for array in arrays]


def _add_legend(figure: Figure) -> None:
    """Put one legend under the figure, with each label of its panels once."""
    found: dict[str, Artist] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        found |= dict(zip(labels, handles, strict=True))
    if found:
        columns = min(max(66 // (max(map(len, found)) + 5), 1), len(found))
        figure.set_figheight(figure.get_figheight() + 0.19 * (-(-len(found) // columns) - 1))
        style: dict[str, Any] = {"loc": "outside lower center", "ncols": columns, "handlelength": 1.4}
        figure.legend(list(found.values()), list(found), columnspacing=1.2, labelspacing=0.35, **style)
