"""The charts of the answer over several tasks: the performance profiles."""

from tuning.report.charts.chart import Axis, Chart, Mark, Series, Stroke
from tuning.report.charts.looks import Look, method_looks
from tuning.results.overall import MultiTaskComparison
from tuning.results.standings import Profile
from tuning.results.task_scores import LARGEST_TAU

_WIDEST_TAU = 2 * LARGEST_TAU


def overall_charts(comparison: MultiTaskComparison) -> list[Chart]:
    """Chart the performance profiles by passes and by seconds, as far as any task has them."""
    whole, looks = comparison.scoreboard.whole, method_looks(comparison.results)
    units = " or ".join(sorted({task.unit for task in whole.tasks}))
    timed = sum(task.taus_by_seconds is not None for task in whole.tasks)
    charts = []
    for unit, by_seconds in ((units, False), ("seconds", True)):
        if not (profiles := whole.profiles(by_seconds=by_seconds)):
            continue
        title = f"Performance profile by {unit}"
        if by_seconds and timed < len(whole.tasks):
            title += f", on the {timed} timed of {len(whole.tasks)} tasks"
        x = Axis(f"τ: {unit} over the fewest", view=(0.9, _WIDEST_TAU))
        y = Axis("share of tasks reached within τ", view=(-0.03, 1.03))
        series = [_stairs(label, profile, looks[label]) for label, profile in profiles.items()]
        marks = [] if by_seconds else [Mark(LARGEST_TAU, "the score ends here", "#57606a")]
        charts.append(Chart(x, y, series, marks, title))
    return charts


def _stairs(label: str, profile: Profile, look: Look) -> Series:
    """Return a profile from τ = 1 to beyond the chart's edge."""
    points = {1.0: 0.0} | {tau: share for tau, share in profile if tau <= _WIDEST_TAU}
    points[_WIDEST_TAU + 1.0] = max(points.values())
    return Series(label, list(points), list(points.values()), look, Stroke.STAIRS)
