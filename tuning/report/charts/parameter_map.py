"""The map of a method's trials in (c, α, β), with the region that the theorem allows."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from nnag.theory.catalogue import theorem_covers
from nnag.theory.evidence import Verdict
from tuning.report.charts.chart import Axis
from tuning.report.charts.interactive import SYMBOLS, compact, new_figure, style_axis, translucent
from tuning.results.reading import Results
from tuning.results.runs import Run
from tuning.results.statistics import no_lower_than
from tuning.results.verdicts import had_nothing_to_check

_VERDICT_MARKS = {
    Verdict.HOLDS: ("#009e73", "circle"),
    Verdict.VIOLATED: ("#d55e00", "x"),
    Verdict.INCONCLUSIVE: ("#e69f00", "diamond"),
    Verdict.K0_NOT_REACHED: ("#56b4e9", "square"),
    Verdict.OUTSIDE_HYPOTHESES: ("#999999", "triangle-up"),
    Verdict.UNVERIFIABLE: ("#000000", "cross"),
}
_HIGHLIGHT = "#d55e00"
_REGION = "#0072b2"
_MOST_MAPPED = 1500  # trials of one method; with them the page stays small and quick
_MAPPED_IN_ALL = 5000


@dataclass(frozen=True)
class _Group:
    """Trials that are drawn alike. A group without a name stays out of the legend."""

    name: str
    runs: list[Run]
    marker: go.scatter.Marker


@dataclass(frozen=True)
class _Axis:
    """One parameter's axis: the range that is in view, and the range that is shaded."""

    parameter: str
    log: bool
    view: tuple[float, float]
    shaded: tuple[float, float]


def map_charts(results: Results, label: str, winner: Run | None) -> list[go.Figure]:
    """Draw three faces of the (c, α, β) box: once coloured by objective, and once by verdict.

    There are no charts for a method that the theorem does not cover, or that has no verified trial.
    """
    if not theorem_covers(results.spaces[label].method):
        return []
    runs = _mapped_runs(results, label)
    if not runs or had_nothing_to_check([run.tags for run in runs]):
        return []
    if winner and winner not in runs and "verdict" in winner.tags:
        runs.append(winner)
    axes = [
        _axis("c", runs, allowed=(0, results.facts.smoothness**-0.5), log=True),
        _axis("alpha", runs, allowed=(0.75, 1), log=False),
        _axis("beta", runs, allowed=(2, math.inf), log=True),
    ]
    return [_by_objective(results, winner, runs, axes), _by_verdict(runs, axes)]


def _mapped_runs(results: Results, label: str) -> list[Run]:
    """Return the verified trials, or of too many the best, some violations and an even sample."""
    runs = [run for run in results.runs_of(label) if "verdict" in run.tags]
    most = min(_MOST_MAPPED, _MAPPED_IN_ALL // len(results.spaces))
    if len(runs) <= most:
        return runs
    best = [run for run in results.completed(label) if "verdict" in run.tags][: most // 10]
    violations = [run for run in runs if run.tags["verdict"] == Verdict.VIOLATED][: most // 5]
    sample = runs[:: len(runs) // most + 1]
    return list({run.number: run for run in best + violations + sample}.values())


def _axis(parameter: str, runs: list[Run], allowed: tuple[float, float], *, log: bool) -> _Axis:
    """Fit an axis to every trial and the region's edges. An open side ends far out of view."""
    edges = [edge for edge in allowed if 0 < edge < math.inf]
    values = [float(run.params[parameter]) for run in runs] + edges
    if log:
        low, high = min(values) / 1.6, max(values) * 1.6
    else:
        low, high = min(values) - 0.02, max(values) + 0.02
    shaded = max(allowed[0], low / 10), min(allowed[1], high * 10)
    return _Axis(parameter, log, (low, high), shaded)


def _by_objective(
    results: Results, winner: Run | None, runs: list[Run], axes: list[_Axis]
) -> go.Figure:
    unscored = [run for run in runs if run.objective is None]
    scored = [run for run in runs if run.objective is not None]
    # The best are drawn last, on top.
    scored.sort(key=lambda run: (run.outcome.rank_key, run.number), reverse=True)
    values = no_lower_than(results.facts.rounding, [run.metrics["objective"] for run in scored])
    title = results.objective.noun
    if results.objective.log_scale:
        values, title = np.log10(np.maximum(values, 1e-300)), f"log₁₀ {title}"

    cross = go.scatter.Marker(color=_HIGHLIGHT, symbol="x")
    dot = go.scatter.Marker(color=compact(values), coloraxis="coloraxis", size=8)
    ring = go.scatter.Marker(color=_HIGHLIGHT, symbol="circle-open", size=17, line_width=2)
    groups = [
        _Group("no result", unscored, cross),
        _Group("", scored, dot),
        _Group("winner", [winner] if winner else [], ring),
    ]
    figure = _faces(groups, axes)
    scale = go.layout.Coloraxis(
        colorscale="Viridis", colorbar_title_text=title, colorbar_thickness=12
    )
    if len(values) > 4:  # or one exploding trial would leave all others the same colour
        low, high = np.quantile(values, [0.1, 1] if results.objective.maximise else [0, 0.9])
        scale.update(cmin=float(low), cmax=float(high))
    # The best have the same colour either way.
    scale.update(reversescale=results.objective.maximise)
    return figure.update_layout(coloraxis=scale)


def _by_verdict(runs: list[Run], axes: list[_Axis]) -> go.Figure:
    groups = [
        _Group(
            verdict,
            [run for run in runs if run.tags["verdict"] == verdict],
            go.scatter.Marker(color=colour, symbol=symbol, size=8),
        )
        for verdict, (colour, symbol) in _VERDICT_MARKS.items()
    ]
    return _faces(groups, axes)


def _faces(groups: list[_Group], axes: list[_Axis]) -> go.Figure:
    """Draw a panel for each pair of axes, side by side."""
    figure = make_subplots(cols=3, horizontal_spacing=0.08, figure=new_figure(height=300))
    figure.update_layout(margin_r=110)  # room for the colour bar, so that both maps line up
    for column, (x, y) in enumerate(itertools.combinations(axes, 2), start=1):
        for group in groups:
            if group.runs:
                in_legend = bool(group.name) and column == 1
                figure.add_trace(_points(group, x, y, in_legend=in_legend), row=1, col=column)
        panel = figure.get_subplot(row=1, col=column)
        _lay_out(panel.xaxis, x)
        _lay_out(panel.yaxis, y)
        figure.add_shape(_allowed_region(x, y), row=1, col=column)
    return figure


def _points(group: _Group, x: _Axis, y: _Axis, *, in_legend: bool) -> go.Scatter:
    return go.Scatter(
        x=compact([run.params[x.parameter] for run in group.runs]),
        y=compact([run.params[y.parameter] for run in group.runs]),
        text=np.array([_hover_text(run) for run in group.runs]),
        mode="markers",
        marker=group.marker,
        name=group.name,
        legendgroup=group.name,
        showlegend=in_legend,
    )


def _hover_text(run: Run) -> str:
    result = "no result" if run.objective is None else f"{run.objective:.3g}"
    return f"#{run.number}: {result}"


def _lay_out(target: go.layout.XAxis | go.layout.YAxis, axis: _Axis) -> None:
    style_axis(target, Axis(SYMBOLS[axis.parameter], axis.log, axis.view))
    if axis.log:  # Plotly counts the range and the ticks of a log axis in decades
        low, high = target.range
        target.update(dtick=max(round((high - low) / 4), 1))


def _allowed_region(x: _Axis, y: _Axis) -> go.layout.Shape:
    return go.layout.Shape(
        type="rect",
        x0=x.shaded[0],
        x1=x.shaded[1],
        y0=y.shaded[0],
        y1=y.shaded[1],
        layer="below",
        fillcolor=translucent(_REGION, 0.08),
        line=go.layout.shape.Line(color=_REGION, width=1, dash="dot"),
    )
