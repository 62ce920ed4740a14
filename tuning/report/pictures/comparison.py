"""The picture of the comparison: each method's winner, and beside it the ranking."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nnag.trace import mean_over_seeds
from tuning.report.charts.style import no_lower_than_rounding
from tuning.report.looks import Look, method_looks
from tuning.report.pictures.canvas import label_axis, new_canvas, placed, shortened, stroke
from tuning.results.comparison import Comparison
from tuning.results.winners import MethodResult

_MOST_METHODS = 12


def comparison_picture(comparison: Comparison) -> Figure:
    """Of a comparison that has a ranking. That serves as the curves' legend."""
    results, methods = comparison.results, comparison.methods[:_MOST_METHODS]
    title, looks = results.status.name, method_looks(results)
    if len(methods) < len(comparison.methods):
        title += f": the first {len(methods)} of {len(comparison.methods):,} methods"
    canvas = new_canvas(title, comparison.answer[0], max(4.2, 1.9 + 0.34 * len(methods)))
    curves, ranking = canvas.subplots(1, 2, width_ratios=[5, 2], gridspec_kw={"wspace": 0.12})
    canvas.subplots_adjust(right=0.76)
    noise = {each.label: one.noise for one in comparison.rankings for each in one.methods}
    names = []
    for row, method in enumerate(methods):
        _draw_curve(curves, method, looks[method.label], row / len(methods))
        _draw_result(ranking, method, looks[method.label], row, confirmed=comparison.confirmed)
        level = f", noise {noise[method.label]}" if len(comparison.rankings) > 1 else ""
        level += ", not tuned" if method.not_tuned else ""
        names.append(f"{shortened(method.label, 24)}\n{_result(method)}{level}")
    objective = results.objective
    label_axis(curves.xaxis, "passes", log=False)
    label_axis(curves.yaxis, objective.axis_title, log=objective.log_scale)
    curves.set_title("Each method's best winner", loc="left", size=9)
    ranking.margins(x=0.15)
    label_axis(ranking.xaxis, objective.title, log=objective.log_scale, most_ticks=3)
    has_intervals = comparison.confirmed and any(each.interval() for each in methods)
    ranking.set_title(f"The ranking{', with 95% intervals' * has_intervals}", loc="left", size=9)
    ranking.set_yticks(range(len(methods)), names, size=8.5)
    ranking.set_ylim(len(methods) - 0.5, -0.5)
    ranking.tick_params("y", left=False, labelleft=False, labelright=True)
    return canvas


def _draw_curve(axes: Axes, method: MethodResult, look: Look, offset: float) -> None:
    if result := method.best.result:
        means = mean_over_seeds(no_lower_than_rounding(result.scores, method.facts))
        axes.plot(
            result.steps if result.passes is None else result.passes,
            placed(means, log=method.scale.is_ratio),
            marker=look.matplotlib_marker,
            markersize=5,
            markevery=(0.2 * offset, 0.2) if len(means) > 12 else 1,
            **stroke(look),
        )


def _draw_result(
    axes: Axes, method: MethodResult, look: Look, row: int, *, confirmed: bool
) -> None:
    def place(*values: float) -> np.ndarray:
        raised = no_lower_than_rounding(values, method.facts)
        return placed(raised, log=method.scale.is_ratio)

    if (value := method.outcome.objective) is not None:
        axes.plot(place(value), [row], marker=look.matplotlib_marker, color=look.colour)
    if confirmed and (interval := method.interval()) and interval.ends:
        axes.plot(place(*interval.ends), [row, row], color=look.colour)


def _result(method: MethodResult) -> str:
    outcome = method.outcome
    if outcome.objective is None:
        return "diverged"
    if outcome.passes_to_target is not None:
        return f"{outcome.passes_to_target:.3g} passes to the target"
    return f"{outcome.objective:.3g}"
