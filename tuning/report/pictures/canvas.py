"""What the pictures share: their size, their text, and axes that take any number."""

import contextlib
import io
import math
import textwrap
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from nnag.arrays import Floats
from tuning.report.looks import Look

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


@contextlib.contextmanager
def own_style() -> Iterator[None]:
    """Within this, a caller's settings for Matplotlib have no say. They come back afterwards."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        defaults = {k: v for k, v in matplotlib.rcParamsDefault.items() if k != "backend"}
        matplotlib.rcParams.update(defaults | _STYLE)  # type: ignore[arg-type]
        yield


def new_canvas(title: str, caption: str, height: float, *, alarming: bool = False) -> Figure:
    """An empty picture with its heading. `height` is in inches, and axes begin below the text."""
    canvas = Figure(figsize=(_WIDTH, height), dpi=_DPI)
    colour = "#c62828" if alarming else "#000000"
    canvas.text(0.012, 1 - 0.22 / height, shortened(title, 80), weight="bold", size=10, c=colour)
    lines = textwrap.wrap(caption, 116, max_lines=4, placeholder=" …")
    canvas.text(0.012, 1 - 0.32 / height, "\n".join(lines), va="top", size=8.5, c="#444444")
    canvas.subplots_adjust(
        left=0.095, right=0.98, top=1 - (0.72 + 0.15 * len(lines)) / height, bottom=0.5 / height
    )
    return canvas


def shortened(text: str, most: int) -> str:
    """On one line. If too long it loses its middle, since names often differ at the end."""
    text = " ".join(text.split())
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-(most // 2 - 1) :]}"


def placed(values: ArrayLike, *, log: bool) -> Floats:
    """Where values lie on an axis of `label_axis`. One that has no place leaves a gap."""
    with np.errstate(all="ignore"):
        places = np.asarray(values, float)
        places = np.log10(places) if log else places
        return np.where(abs(places) < _LARGEST, places, np.nan)


def label_axis(axis: Axis, title: str, *, log: bool, most_ticks: int = 6) -> None:
    """Call this once all is drawn. A log axis is a linear one over the logarithms.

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


def stroke(look: Look) -> dict[str, Any]:
    """Matplotlib's keywords for a line with this look."""
    dashes = [length * 72 / _DPI for length in look.dashes]
    return {"color": look.colour, "linestyle": (0, dashes) if dashes else "-"}


def as_png(canvas: Figure) -> bytes:
    """The content of its file."""
    file = io.BytesIO()
    canvas.savefig(file, format="png", pil_kwargs={"compress_level": 3})
    return file.getvalue()
