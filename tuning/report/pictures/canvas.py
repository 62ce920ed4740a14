"""Draw a chart with Matplotlib, on axes that take any number."""

import contextlib
import io
import math
import textwrap
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from nnag.arrays import Floats
from tuning.report.charts.chart import Chart, Series, Stroke
from tuning.report.charts.looks import ALARM

# In inches, and pixels to an inch. A wider one pushes a run's tags off a screen of 1,440 pixels.
_WIDTH, _DPI = 8.0, 88
_LINE_WIDTH = 1.5
_LARGEST = 1e300  # Matplotlib's own arithmetic overflows near the largest float
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_STYLE = {
    "text.parse_math": False,  # a label's dollar signs are only text
    "font.size": 9,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "#e6e6e6",
    "lines.linewidth": _LINE_WIDTH,
    "lines.scale_dashes": False,
    "legend.frameon": False,
}
_STROKES: dict[Stroke, dict[str, Any]] = {
    Stroke.LINE: {"marker": ""},
    Stroke.MARKED_LINE: {},
    Stroke.STAIRS: {"drawstyle": "steps-post"},
    Stroke.DOTS: {"linestyle": "", "markersize": 3},
    Stroke.RINGS: {"linestyle": "", "markersize": 11, "fillstyle": "none", "markeredgewidth": 1.5},
}


@contextlib.contextmanager
def own_style() -> Iterator[None]:
    """Set aside a caller's settings for Matplotlib. They come back afterwards."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        defaults = {k: v for k, v in matplotlib.rcParamsDefault.items() if k != "backend"}
        matplotlib.rcParams.update(defaults | _STYLE)  # type: ignore[arg-type]
        yield


def new_canvas(title: str, caption: str, height: float, *, alarming: bool = False) -> Figure:
    """Return an empty picture with its heading. `height` is in inches."""
    canvas = Figure(figsize=(_WIDTH, height), dpi=_DPI)
    colour = ALARM.colour if alarming else "#000000"
    canvas.text(0.012, 1 - 0.22 / height, shortened(title, 80), weight="bold", size=10, c=colour)
    lines = textwrap.wrap(caption, 116, max_lines=4, placeholder=" …")
    canvas.text(0.012, 1 - 0.32 / height, "\n".join(lines), va="top", size=8.5, c="#444444")
    canvas.subplots_adjust(
        left=0.095, right=0.98, top=1 - (0.72 + 0.15 * len(lines)) / height, bottom=0.5 / height
    )
    return canvas


def draw(axes: Axes, chart: Chart) -> None:
    """Draw a chart on a pair of axes. Where its legend goes is left to the caller."""
    for number, series in enumerate(chart.series):
        x = placed(series.x, log=chart.x.log)
        style = _style(series, stagger=number / len(chart.series))
        axes.plot(x, placed(series.y, log=chart.y.log), **style)
        if series.band:
            low, high = (placed(edge, log=chart.y.log) for edge in series.band)
            axes.fill_between(x, low, high, color=series.look.colour, alpha=chart.band_opacity)
    for row, mark in enumerate(chart.marks):
        place = float(placed(mark.x, log=chart.x.log))
        axes.axvline(place, color=mark.colour, linewidth=0.8, linestyle=":")
        left, right = axes.get_xlim()
        axes.text(
            place,
            0.03 + 0.07 * row,
            f" {mark.text} ",
            color=mark.colour,
            ha="right" if place - left > 0.77 * (right - left) else "left",
            transform=axes.get_xaxis_transform(),
        )
    sides = (chart.x, axes.xaxis, axes.set_xlim), (chart.y, axes.yaxis, axes.set_ylim)
    for axis, target, set_view in sides:
        if axis.view:
            set_view(*placed(axis.view, log=axis.log))
        label_axis(target, axis.title, log=axis.log)
    if not chart.x.log and all(np.asarray(series.x).dtype.kind == "i" for series in chart.series):
        axes.locator_params("x", integer=True)
    axes.set_title(chart.title, loc="left", size=9)


def shortened(text: str, most: int) -> str:
    """Put text on one line. If too long it loses its middle, as names often differ at the end."""
    text = " ".join(text.split())
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-(most // 2 - 1) :]}"


def placed(values: ArrayLike, *, log: bool) -> Floats:
    """Return where values lie on an axis of `label_axis`. One that has no place leaves a gap."""
    with np.errstate(all="ignore"):
        places = np.asarray(values, float)
        places = np.log10(places) if log else places
        return np.where(abs(places) < _LARGEST, places, np.nan)


def label_axis(axis: Axis, title: str, *, log: bool, most_ticks: int = 6) -> None:
    """Give an axis its title and ticks, once all is drawn. A log axis is linear in the logarithms.

    Matplotlib's own is several times slower to draw, and overflows on a run that diverges.
    """
    axis.set_label_text(shortened(title, 48))
    if not log:
        axis.set_major_locator(MaxNLocator(most_ticks, steps=[1, 2, 5, 10]))
        return
    low, high = axis.get_view_interval()
    if high - low >= 2:
        axis.set_major_locator(MaxNLocator(most_ticks, integer=True))
        axis.set_major_formatter(lambda place, _: f"10{str(round(place)).translate(_SUPERSCRIPTS)}")
        return
    decade = math.floor(low)
    steps = np.outer([1, 10, 100], [1, 2, 5] if most_ticks > 3 else [1, 3]).ravel()
    ends = 10 ** (low - decade), 10 ** (high - decade)
    if high - low < 1:
        steps = np.asarray(MaxNLocator(most_ticks - 1).tick_values(*ends))
    steps = steps[(ends[0] <= steps) & (steps <= ends[1])]
    labels = [f"{float(f'{step:.6g}e{decade}'):.4g}" for step in steps]
    axis.set_ticks(np.log10(steps) + decade, labels)


def _style(series: Series, stagger: float) -> dict[str, Any]:
    """Return Matplotlib's keywords for a series. `stagger` keeps its markers clear of others'."""
    dashes = [length * 72 / _DPI for length in series.look.dashes]
    style: dict[str, Any] = {
        "label": series.name if series.in_legend else None,
        "color": series.look.colour,
        "linestyle": (0, dashes) if dashes else "-",
        "marker": series.look.matplotlib_marker,
        "markersize": 5,
    }
    if series.stroke is Stroke.MARKED_LINE and np.size(series.x) > 12:
        style["markevery"] = (0.2 * stagger, 0.2)
    return style | _STROKES[series.stroke]


def as_png(canvas: Figure) -> bytes:
    """Return the content of a picture's file."""
    file = io.BytesIO()
    canvas.savefig(file, format="png", pil_kwargs={"compress_level": 3})
    return file.getvalue()
