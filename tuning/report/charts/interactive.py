"""Draw a chart with Plotly, for the report."""

import html
import math
from collections.abc import Iterator

import numpy as np
import plotly.graph_objects as go
from numpy.typing import ArrayLike, NDArray

from tuning.report.charts.chart import Axis, Chart, Series, Stroke

SYMBOLS = {"c": "c", "alpha": "α", "beta": "β"}
_FLOAT32 = np.finfo(np.float32)
_STROKES: dict[Stroke, dict[str, object]] = {
    Stroke.LINE: {"mode": "lines"},
    Stroke.MARKED_LINE: {"mode": "lines+markers", "marker_maxdisplayed": 8},
    Stroke.STAIRS: {"mode": "lines+markers", "line_shape": "hv"},
    Stroke.DOTS: {"mode": "markers", "marker_size": 5},
    Stroke.RINGS: {"mode": "markers", "marker_size": 15, "marker_symbol": "circle-open"},
}


def as_figure(chart: Chart, height: int = 380) -> go.Figure:
    """Draw a chart. Its title is left to the page."""
    figure = new_figure(height)
    for series in chart.series:
        figure.add_traces([*_band(series, chart.band_opacity), _curve(series)])
    style_axis(figure.layout.xaxis, chart.x)
    style_axis(figure.layout.yaxis, chart.y)
    if chart.x.log:
        figure.update_xaxes(dtick=1)
    for row, mark in enumerate(chart.marks):
        figure.add_vline(x=mark.x, line_color=mark.colour, line_dash="dash", line_width=1)
        figure.add_annotation(
            text=plain_text(mark.text),
            x=_place(mark.x, chart.x),
            xanchor="left",
            y=0.02 + 0.07 * row,
            yref="paper",
            showarrow=False,
            font_color=mark.colour,
            bgcolor=translucent("#ffffff", 0.8),
        )
    return figure


def new_figure(height: int = 380) -> go.Figure:
    """Return an empty figure with the report's margins, and its legend on top."""
    layout = go.Layout(
        template="none",  # Plotly's default would restyle each chart, and add 7 kB to it
        height=height,
        margin=go.layout.Margin(l=60, r=20, t=35, b=45),
        legend=go.layout.Legend(orientation="h", y=1.02, yanchor="bottom", itemwidth=44),
        showlegend=True,
        hoverlabel_namelength=-1,  # long names often differ only at their end
    )
    return go.Figure(layout=layout)


def style_axis(target: go.layout.XAxis | go.layout.YAxis, axis: Axis) -> None:
    """Give one of Plotly's axes its title, its scale, its range and the report's light grid."""
    target.update(
        title_text=plain_text(axis.title),
        title_standoff=6,
        type="log" if axis.log else "linear",
        range=[_place(end, axis) for end in axis.view] if axis.view else None,
        gridcolor="#e6e6e6",
        zeroline=False,
        exponentformat="power",
        automargin=True,
    )


def _place(value: float, axis: Axis) -> float:
    """Return the number by which Plotly places a label or an axis's end."""
    return math.log10(value) if axis.log else value


def _curve(series: Series) -> go.Scatter:
    look = series.look
    dashes = ",".join(f"{length}px" for length in look.dashes)
    curve = go.Scatter(
        x=compact(series.x),
        y=compact(series.y),
        line=go.scatter.Line(color=look.colour, width=2, dash=dashes or "solid"),
        marker=go.scatter.Marker(color=look.colour, symbol=look.plotly_marker, size=9),
        name=plain_text(series.name),
        legendgroup=plain_text(series.name),
        showlegend=series.in_legend,
    )
    return curve.update(**_STROKES[series.stroke])


def _band(series: Series, opacity: float) -> Iterator[go.Scatter]:
    """Yield the two edges of a series' band, if it has one. The second fills down to the first."""
    for edge, fill in zip(series.band or (), ("none", "tonexty"), strict=False):
        yield go.Scatter(
            x=compact(series.x),
            y=compact(edge),
            mode="lines",
            line_width=0,
            fill=fill,
            fillcolor=translucent(series.look.colour, opacity),
            hoverinfo="skip",
            showlegend=False,
            legendgroup=plain_text(series.name),
        )


def translucent(colour: str, opacity: float) -> str:
    """Return a colour such as #0072b2 in the form that lets what is behind it show through."""
    red, green, blue = bytes.fromhex(colour.removeprefix("#"))
    return f"rgba({red},{green},{blue},{opacity})"


def plain_text(label: str) -> str:
    """Escape the tags in a user's text, since Plotly would obey them."""
    return html.escape(label, quote=False)


def compact(values: ArrayLike) -> NDArray[np.number]:
    """Return numbers in their smallest form for the page, with a gap for any that is not finite.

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
