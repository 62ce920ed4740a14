"""What the charts share: their frame, axes, colours, and a compact form for their numbers."""

import html

import numpy as np
import plotly.graph_objects as go
from numpy.typing import ArrayLike, NDArray

from nnag.arrays import Floats
from nnag.trace import TaskFacts
from tuning.report.looks import Look

SYMBOLS = {"c": "c", "alpha": "α", "beta": "β"}
_FLOAT32 = np.finfo(np.float32)


def new_figure(height: int = 380) -> go.Figure:
    """An empty chart with the report's margins, and its legend on top."""
    layout = go.Layout(
        template="none",  # Plotly's default would restyle each chart, and add 7 kB to it
        height=height,
        margin=go.layout.Margin(l=60, r=20, t=35, b=45),
        legend=go.layout.Legend(orientation="h", y=1.02, yanchor="bottom", itemwidth=44),
        showlegend=True,
        hoverlabel_namelength=-1,  # long names often differ only at their end
    )
    return go.Figure(layout=layout)


def style_axis(axis: go.layout.XAxis | go.layout.YAxis, title: str, *, log: bool = False) -> None:
    """Give an axis its title, its scale and the report's light grid."""
    axis.update(
        title_text=plain_text(title),
        title_standoff=6,
        type="log" if log else "linear",
        gridcolor="#e6e6e6",
        zeroline=False,
        exponentformat="power",
        automargin=True,
    )


def line(name: str, x: ArrayLike, y: ArrayLike, colour: str) -> go.Scatter:
    """A curve with an entry in the legend."""
    return go.Scatter(
        x=compact(x),
        y=compact(y),
        mode="lines",
        line=go.scatter.Line(color=colour, width=2),
        name=plain_text(name),
        legendgroup=plain_text(name),
    )


def styled_line(name: str, x: ArrayLike, y: ArrayLike, look: Look) -> go.Scatter:
    """A curve with its dashes too."""
    dashes = ",".join(f"{length}px" for length in look.dashes)
    return line(name, x, y, look.colour).update(line_dash=dashes or "solid")


def method_line(name: str, x: ArrayLike, y: ArrayLike, look: Look) -> go.Scatter:
    """A curve with its dashes, and a few of its markers."""
    marker = go.scatter.Marker(symbol=look.plotly_marker, size=9, maxdisplayed=8)
    return styled_line(name, x, y, look).update(mode="lines+markers", marker=marker)


def band(
    name: str, x: ArrayLike, low: ArrayLike, high: ArrayLike, colour: str, among: int
) -> list[go.Scatter]:
    """The shading around the curve of the same name. It is paler `among` many, which overlap."""
    lower_edge = go.Scatter(
        x=compact(x),
        y=compact(low),
        mode="lines",
        line_width=0,
        hoverinfo="skip",
        showlegend=False,
        legendgroup=plain_text(name),
    )
    shade = translucent(colour, max(0.05, min(0.16, round(0.45 / among, 2))))
    return [lower_edge, go.Scatter(lower_edge, y=compact(high), fill="tonexty", fillcolor=shade)]


def translucent(colour: str, opacity: float) -> str:
    """A colour such as #0072b2 in the form that lets what is behind it show through."""
    red, green, blue = bytes.fromhex(colour.removeprefix("#"))
    return f"rgba({red},{green},{blue},{opacity})"


def plain_text(label: str) -> str:
    """The user's text with its tags escaped, since Plotly would obey them."""
    return html.escape(label, quote=False)


def no_lower_than_rounding(values: ArrayLike, facts: TaskFacts) -> Floats:
    """Raise values to the task's rounding level, if it has one. Below that they are only noise."""
    floor = facts.rounding if facts.rounding > 0 else -np.inf
    return np.maximum(values, floor)


def compact(values: ArrayLike) -> NDArray[np.number]:
    """Numbers in the form that is smallest on the page, with a gap for each that is not finite.

    Plotly checks a list item by item, but takes a NumPy array whole and writes it in binary.
    """
    array = np.asarray(values)
    if np.issubdtype(array.dtype, np.integer):
        return array
    rounded = np.array([float(f"{value:.4g}") for value in array.tolist()])
    rounded[~np.isfinite(rounded)] = np.nan
    sizes = np.abs(rounded[rounded != 0])
    if (sizes < float(_FLOAT32.tiny)).any() or (sizes > float(_FLOAT32.max)).any():
        return rounded
    return rounded.astype(np.float32)
