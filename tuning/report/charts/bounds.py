"""The chart of one run against the bounds that apply to it."""

import math

import plotly.graph_objects as go

from nnag.theory.verdicts import verify
from nnag.trace import Trace, mean_over_seeds
from tuning.report import COLOURS
from tuning.report.charts.style import (
    line,
    new_figure,
    no_lower_than_rounding,
    style_axis,
    translucent,
)


def bounds_chart(trace: Trace) -> go.Figure:
    """A run's mean curve under each of its bounds, with the steps marked at which they begin."""
    verification = verify(trace)
    bounds = [
        ("printed bound", verification.printed, COLOURS[1]),
        ("repaired bound", verification.repaired, COLOURS[0]),
        (str(verification.own_bound), verification.own, COLOURS[2]),
    ]
    first_steps = [("k0", verification.k0, COLOURS[1]), ("k1", verification.k1, COLOURS[0])]

    figure = _run_chart(trace)
    for name, finding, colour in bounds:
        if finding and finding.curve:
            figure.add_trace(_bound_curve(trace, name, finding.curve, colour))
    for name, step, colour in first_steps:
        if step and step <= trace.steps[-1]:
            _mark_step(figure, name, step, colour)
    return figure


def _run_chart(trace: Trace) -> go.Figure:
    name = trace.facts.objective.bounded_title
    means = no_lower_than_rounding(mean_over_seeds(trace.gaps), trace.facts)
    figure = new_figure()
    figure.add_trace(line(name, trace.steps, means, "#000000"))
    style_axis(figure.layout.xaxis, "step k", log=True)
    style_axis(figure.layout.yaxis, name, log=True)
    figure.update_xaxes(dtick=1)
    return figure


def _bound_curve(trace: Trace, name: str, values: dict[int, float], colour: str) -> go.Scatter:
    """A line through a bound's values by step, or dots where a line would mislead or not show."""
    curve = line(name, list(values), list(values.values()), colour)
    restarts = trace.period < trace.steps[-1] - 1  # each period has a bound of its own
    if restarts or len(values) == 1:
        curve.update(mode="markers", marker_size=5, marker_color=colour)
    return curve


def _mark_step(figure: go.Figure, name: str, step: int, colour: str) -> None:
    """A dashed upright line, with its label a row above the earlier ones."""
    row = len(figure.layout.annotations)
    figure.add_vline(x=step, line_color=colour, line_dash="dash", line_width=1)
    figure.add_annotation(
        text=f"{name} = {step}",
        x=math.log10(step),  # on a log axis Plotly places a label, unlike a line, by its logarithm
        xanchor="left",
        y=0.02 + 0.07 * row,
        yref="paper",
        showarrow=False,
        font_color=colour,
        bgcolor=translucent("#ffffff", 0.8),
    )
