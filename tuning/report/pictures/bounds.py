"""The picture of one run against its bounds."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nnag.arrays import Floats
from nnag.theory.bound import BoundFromEnergy, least_gradients
from nnag.theory.evidence import CLAIMS, Finding, Verdict
from nnag.theory.verdicts import Verification, verify
from nnag.trace import Trace, mean_over_seeds
from tuning.report.charts.style import no_lower_than_rounding
from tuning.report.looks import RUN_COLOUR, Look, bound_looks
from tuning.report.pictures.canvas import label_axis, new_canvas, placed, stroke

_ALARM = "#c62828"


def bounds_picture(trace: Trace, title: str, caption: str, *, alarming: bool) -> Figure:
    """The run's mean curve under its bounds.

    A bound on the gradient has a second panel, and so has a network's objective.
    """
    verification, objective = verify(trace), trace.facts.objective
    on_gradient = [key for key, bound in verification.bounds.items() if not bound.on_gap]
    canvas = new_canvas(title, caption, 4.2, alarming=alarming)
    columns = 1 + bool(on_gradient) + objective.by_epoch
    panels = iter(canvas.subplots(1, columns, squeeze=False, gridspec_kw={"wspace": 0.28})[0])
    gaps = no_lower_than_rounding(mean_over_seeds(trace.gaps), trace.facts)
    on_gap = [key for key in verification.bounds if key not in on_gradient]
    _draw_panel(next(panels), trace, verification, objective.bounded_title, gaps, on_gap)
    if on_gradient:
        least = least_gradients(trace).mean
        _draw_panel(next(panels), trace, verification, "least ‖∇f‖² so far", least, on_gradient)
    if objective.by_epoch:
        axes, scores = next(panels), placed(mean_over_seeds(trace.objectives), log=False)
        axes.plot(np.arange(1, len(scores) + 1), scores, ".-", color=RUN_COLOUR)
        label_axis(axes.xaxis, "epoch", log=False)
        label_axis(axes.yaxis, objective.axis_title, log=False)
        axes.locator_params("x", integer=True)
    return canvas


def _draw_panel(
    axes: Axes, trace: Trace, found: Verification, name: str, means: Floats, keys: list[str]
) -> None:
    log = trace.facts.objective.log_scale or not (means <= 0).any()  # a user's loss may be negative
    steps, heights = placed(trace.steps, log=True), placed(means, log=log)
    axes.plot(steps, heights, color=RUN_COLOUR, label=name, marker="." if len(steps) < 30 else "")
    looks, unmarked = bound_looks(), dict(found.first_steps)
    for key in keys:
        bound, finding = found.bounds[key], found.findings[key]
        if finding.curve:
            verdict = finding.verdict if finding.verdict in CLAIMS else "no claim"
            _draw_bound(axes, trace, f"{bound.legend}: {verdict}", finding, looks[key], log)
        if finding.verdict is Verdict.VIOLATED and finding.worst_k in trace.steps:
            worst = trace.steps == finding.worst_k
            axes.plot(steps[worst], heights[worst], "o", ms=11, mfc="none", mec=_ALARM, mew=1.5)
        if isinstance(bound, BoundFromEnergy):
            step = unmarked.pop(bound.first_step_name, None)
            _mark_step(axes, trace, bound.first_step_name, step, looks[key].colour)
    if found.audit.failed:
        _mark_step(axes, trace, "the audit fails at k", found.audit.step, _ALARM)
    label_axis(axes.xaxis, "step k", log=True)
    label_axis(axes.yaxis, name, log=log)
    is_alone = len(axes.figure.axes) == 1
    axes.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=4 if is_alone else 2,
        fontsize=8 if is_alone else 7.5,
        borderaxespad=0,
        columnspacing=1,
    )


def _draw_bound(
    axes: Axes, trace: Trace, name: str, finding: Finding, look: Look, log: bool
) -> None:
    """A line, or dots where a line would mislead or not show."""
    style = stroke(look)
    if trace.period < trace.steps[-1] - 1 or len(finding.curve) == 1:  # each period has its own
        style |= {"linestyle": "", "marker": look.matplotlib_marker, "markersize": 3}
    steps, values = zip(*finding.curve.items(), strict=True)
    axes.plot(placed(steps, log=True), placed(values, log=log), label=name, **style)


def _mark_step(axes: Axes, trace: Trace, name: str, step: int | None, colour: str) -> None:
    """An upright line if the run got that far, with its label a row above the earlier ones."""
    if step and step <= trace.steps[-1]:
        place, row = float(np.log10(step)), len(axes.texts)
        is_late = place > 0.8 * np.log10(trace.steps[-1])
        axes.axvline(place, color=colour, linewidth=0.8, linestyle=":")
        axes.text(
            place,
            0.03 + 0.07 * row,
            f" {name} = {step:,} ",
            color=colour,
            ha="right" if is_late else "left",
            transform=axes.get_xaxis_transform(),
        )
