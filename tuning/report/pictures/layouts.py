"""The two pictures in MLflow: one run against its bounds, and the comparison of the methods."""

from dataclasses import replace

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tuning.report.charts.chart import Chart
from tuning.report.charts.looks import method_looks
from tuning.report.charts.overall import overall_charts
from tuning.report.charts.search import winners_chart
from tuning.report.pictures.canvas import draw, label_axis, new_canvas, placed, shortened
from tuning.results.comparison import Comparison
from tuning.results.overall import MultiTaskComparison
from tuning.results.rankings import noise_of
from tuning.results.statistics import no_lower_than
from tuning.results.winners import MethodResult

_MOST_METHODS = 12


def run_picture(charts: list[Chart], title: str, caption: str, *, alarming: bool) -> Figure:
    """Draw a run's charts side by side, each under its legend."""
    canvas = new_canvas(title, caption, 4.2, alarming=alarming)
    [panels] = canvas.subplots(1, len(charts), squeeze=False, gridspec_kw={"wspace": 0.28})
    columns, size = (4, 8) if len(charts) == 1 else (2, 7.5)
    for axes, chart in zip(panels, charts, strict=True):
        draw(axes, chart)
        if any(series.in_legend for series in chart.series):
            axes.legend(
                loc="lower left",
                bbox_to_anchor=(0, 1),
                ncols=columns,
                fontsize=size,
                borderaxespad=0,
                columnspacing=1,
            )
    return canvas


def comparison_picture(comparison: Comparison) -> Figure:
    """Draw each method's winner, and beside it the ranking, which serves as the legend."""
    results, methods = comparison.results, comparison.methods[:_MOST_METHODS]
    title = results.status.name
    if len(methods) < len(comparison.methods):
        title += f": the first {len(methods)} of {len(comparison.methods):,} methods"
    canvas = new_canvas(title, comparison.answer[0], max(4.2, 1.9 + 0.34 * len(methods)))
    curves, ranking = canvas.subplots(1, 2, width_ratios=[5, 2], gridspec_kw={"wspace": 0.12})
    canvas.subplots_adjust(right=0.76)
    chart = winners_chart(results, methods)
    means = [replace(series, band=None) for series in chart.series]  # the picture is small
    draw(curves, replace(chart, series=means, title="Each method's best winner"))
    _draw_ranking(ranking, comparison, methods)
    return canvas


def overall_picture(comparison: MultiTaskComparison) -> Figure:
    """Draw the performance profile, and beside it the scores, which serve as the legend."""
    every = comparison.scoreboard.whole.rows
    rows, looks = every[:_MOST_METHODS], method_looks(comparison.results)
    title = comparison.results.status.name
    if len(rows) < len(every):
        title += f": the first {len(rows)} of {len(every):,} methods"
    canvas = new_canvas(title, comparison.answer[0], max(4.2, 1.9 + 0.34 * len(rows)))
    curves, scores = canvas.subplots(1, 2, width_ratios=[5, 2], gridspec_kw={"wspace": 0.12})
    canvas.subplots_adjust(right=0.76)
    chart = overall_charts(comparison)[0]
    draw(curves, replace(chart, series=chart.series[: len(rows)]))
    for place, row in enumerate(rows):
        look = looks[row.method]
        scores.plot([row.score.value], [place], marker=look.matplotlib_marker, color=look.colour)
        scores.plot([row.score.low, row.score.high], [place, place], color=look.colour)
    scores.set(xlim=(-0.08, 1.08), ylim=(len(rows) - 0.5, -0.5))
    label_axis(scores.xaxis, "score", log=False, most_ticks=3)
    scores.set_title("The scores, with 95% intervals", loc="left", size=9)
    names = [f"{shortened(row.method, 24)}\n{row.score.value:.2f}" for row in rows]
    scores.set_yticks(range(len(rows)), names, size=8.5)
    scores.tick_params("y", left=False, labelleft=False, labelright=True)
    return canvas


def _draw_ranking(axes: Axes, comparison: Comparison, methods: list[MethodResult]) -> None:
    results = comparison.results
    looks, log = method_looks(results), results.objective.log_scale
    title = "The ranking"
    for row, method in enumerate(methods):
        look = looks[method.label]
        if (value := method.outcome.objective) is not None:
            place = placed(no_lower_than(results.facts.rounding, [value]), log=log)
            axes.plot(place, [row], marker=look.matplotlib_marker, color=look.colour)
        if comparison.confirmed and (interval := method.interval()):
            title = "The ranking, with 95% intervals"
            if interval.ends:
                ends = placed(no_lower_than(results.facts.rounding, interval.ends), log=log)
                axes.plot(ends, [row, row], color=look.colour)
    axes.margins(x=0.15)
    label_axis(axes.xaxis, results.objective.title, log=log, most_ticks=3)
    axes.set_title(title, loc="left", size=9)
    names = [_name_and_result(comparison, method) for method in methods]
    axes.set_yticks(range(len(methods)), names, size=8.5)
    axes.set_ylim(len(methods) - 0.5, -0.5)
    axes.tick_params("y", left=False, labelleft=False, labelright=True)


def _name_and_result(comparison: Comparison, method: MethodResult) -> str:
    outcome = method.outcome
    if outcome.objective is None:
        result = method.why_no_result
    elif outcome.passes_to_target is not None:
        result = (
            f"{outcome.passes_to_target:.3g} passes to the {comparison.results.rounding_target}"
        )
    else:
        result = f"{outcome.objective:.3g}"
    if len(comparison.rankings) > 1:
        result += f", noise {noise_of(method.space)}"
    if method.not_tuned:
        result += ", not tuned"
    return f"{shortened(method.label, 24)}\n{result}"
