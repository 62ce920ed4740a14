"""The charts of one run against the bounds that apply to it."""

from nnag.arrays import Floats
from nnag.theory.bound import BoundFromEnergy, least_gradients
from nnag.theory.evidence import CLAIMS, Verdict
from nnag.theory.verdicts import Verification
from nnag.trace import Trace, mean_over_seeds
from tuning.core.result import Result
from tuning.report.charts.chart import Axis, Chart, Mark, Series, Stroke
from tuning.report.charts.looks import ALARM, RUN, Look, bound_looks
from tuning.results.statistics import no_lower_than

_FEW_POINTS = 30


def bounds_charts(result: Result, verification: Verification) -> list[Chart]:
    """Chart a run's mean curve under its bounds. There is no chart for a run without a trace.

    A bound on the gradient has a chart of its own, and so has a network's objective.
    """
    if not (trace := result.evidence):
        return []
    objective = result.objective
    on_gap = [key for key, bound in verification.bounds.items() if bound.on_gap]
    gaps = no_lower_than(result.rounding, mean_over_seeds(trace.gaps))
    charts = [_under_bounds(trace, verification, objective.bounded_title, gaps, on_gap)]
    if on_gradient := [key for key in verification.bounds if key not in on_gap]:
        least = least_gradients(trace).mean
        charts.append(_under_bounds(trace, verification, "least ‖∇f‖² so far", least, on_gradient))
    if objective.by_epoch:
        unit, numbers = result.axis
        curve = Series("", numbers, result.means, RUN, Stroke.MARKED_LINE, in_legend=False)
        charts.append(Chart(Axis(unit), Axis(objective.axis_title), [curve]))
    return charts


def _under_bounds(
    trace: Trace, verification: Verification, name: str, means: Floats, keys: list[str]
) -> Chart:
    stroke = Stroke.MARKED_LINE if len(means) < _FEW_POINTS else Stroke.LINE
    series = [Series(name, trace.steps, means, RUN, stroke)]
    for key in keys:
        finding = verification.findings[key]
        if finding.curve:
            series.append(_bound_series(trace, verification, key))
        if finding.verdict is Verdict.VIOLATED:
            worst = trace.steps == finding.worst_k
            k, height = trace.steps[worst], means[worst]
            series.append(
                Series("the worst ratio", k, height, ALARM, Stroke.RINGS, in_legend=False)
            )
    log = trace.facts.objective.log_scale or not (means <= 0).any()  # a loss may be negative
    marks = _marks(trace, verification, keys)
    return Chart(Axis("step k", log=True), Axis(name, log), series, marks)


def _bound_series(trace: Trace, verification: Verification, key: str) -> Series:
    """Return a line through a bound's values, or dots where a line would mislead or not show."""
    finding = verification.findings[key]
    verdict = finding.verdict if finding.verdict in CLAIMS else "no claim"
    restarts = trace.period < trace.steps[-1] - 1  # each period has a bound of its own
    return Series(
        f"{verification.bounds[key].legend}: {verdict}",
        list(finding.curve),
        list(finding.curve.values()),
        bound_looks()[key],
        Stroke.DOTS if restarts or len(finding.curve) == 1 else Stroke.LINE,
    )


def _marks(trace: Trace, verification: Verification, keys: list[str]) -> list[Mark]:
    """Mark the steps at which bounds begin or the audit fails, if the run got that far."""
    steps: dict[str, tuple[int | None, Look]] = {}
    for key in keys:
        if isinstance(bound := verification.bounds[key], BoundFromEnergy):
            name = bound.first_step_name
            steps.setdefault(name, (verification.first_steps[name], bound_looks()[key]))
    if verification.audit.failed:
        steps["the audit fails at k"] = verification.audit.step, ALARM
    return [
        Mark(step, f"{name} = {step:,}", look.colour)
        for name, (step, look) in steps.items()
        if step and step <= trace.steps[-1]
    ]
