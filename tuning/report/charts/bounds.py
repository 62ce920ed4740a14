"""The chart of one run against the bounds that apply to it."""

import math

import plotly.graph_objects as go

from nnag.arrays import Floats
from nnag.theory.bound import BoundFromEnergy, least_gradients
from nnag.theory.verdicts import verify
from nnag.trace import Trace, mean_over_seeds
from tuning.report.charts.style import (
    line,
    new_figure,
    no_lower_than_rounding,
    style_axis,
    styled_line,
    translucent,
)
from tuning.report.looks import RUN_COLOUR, Look, bound_looks


def bounds_charts(trace: Trace) -> list[go.Figure]:
    """A run's mean curve under each of its bounds, with the steps marked at which they begin.

    A bound on the gradient's norm has a chart of its own.
    """
    verification = verify(trace)
    gaps = no_lower_than_rounding(mean_over_seeds(trace.gaps), trace.facts)
    figures = [_run_chart(trace, trace.facts.objective.bounded_title, gaps)]
    looks = bound_looks()
    unmarked = dict(verification.first_steps)
    for key, bound in verification.bounds.items():
        if not bound.on_gap:
            figures.append(_run_chart(trace, "least ‖∇f‖² so far", least_gradients(trace).mean))
        figure = figures[0] if bound.on_gap else figures[-1]
        if curve := verification.findings[key].curve:
            figure.add_trace(_bound_curve(trace, bound.legend, curve, looks[key]))
        if isinstance(bound, BoundFromEnergy):
            step = unmarked.pop(bound.first_step_name, None)
            if step and step <= trace.steps[-1]:
                _mark_step(figure, bound.first_step_name, step, looks[key].colour)
    return figures


def _run_chart(trace: Trace, name: str, means: Floats) -> go.Figure:
    figure = new_figure()
    figure.add_trace(line(name, trace.steps, means, RUN_COLOUR))
    style_axis(figure.layout.xaxis, "step k", log=True)
    style_axis(figure.layout.yaxis, name, log=True)
    figure.update_xaxes(dtick=1)
    return figure


def _bound_curve(trace: Trace, name: str, values: dict[int, float], look: Look) -> go.Scatter:
    """A line through a bound's values by step, or dots where a line would mislead or not show."""
    curve = styled_line(name, list(values), list(values.values()), look)
    restarts = trace.period < trace.steps[-1] - 1  # each period has a bound of its own
    if restarts or len(values) == 1:
        curve.update(
            mode="markers",
            marker_size=5,
            marker_color=look.colour,
            marker_symbol=look.plotly_marker,
        )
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
