"""The report's charts as vector figures, each as wide as a paper's column."""

import io
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import matplotlib
from matplotlib.figure import Figure as Canvas

from nnag.theory.verdicts import bounds_can_apply
from tuning.publishing.fonts import printable
from tuning.report import featured
from tuning.report.charts.bounds import bounds_charts
from tuning.report.charts.chart import Chart
from tuning.report.charts.overall import overall_charts
from tuning.report.charts.search import expected_best_chart, progress_chart, winners_chart
from tuning.report.pictures.canvas import draw, own_style, shortened
from tuning.results.comparison import Comparison
from tuning.results.overall import AnyComparison, MultiTaskComparison

WIDTH = 3.25  # in inches, as are the next two
_AXES_HEIGHT, _LEGEND_ROW = 2.25, 0.145
_LEGEND_CHARACTERS, _HANDLE_CHARACTERS = 58, 8  # that fit across a figure, and that a sample takes
_STYLE: dict[Any, object] = {
    "font.size": 7.5,
    "legend.fontsize": 7,
    "lines.linewidth": 1.1,
    "axes.linewidth": 0.6,
    "grid.linewidth": 0.5,
    "pdf.fonttype": 42,  # TrueType, since publishers refuse Matplotlib's usual Type 3
    "svg.hashsalt": "nnag",
}
_UNDATED = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}  # so the same data, the same file


@dataclass(frozen=True)
class Figure:
    """A chart with the name of its file, and the caption that it has in the PDF."""

    name: str
    caption: str
    chart: Chart

    @cached_property
    def pdf(self) -> bytes:
        """The content of its PDF file."""
        return self.saved_as("pdf")

    def saved_as(self, form: str) -> bytes:
        """Draw it as `pdf` or as `svg`."""
        file = io.BytesIO()
        with own_style(), matplotlib.rc_context(_STYLE):
            _drawn(self.chart).savefig(file, format=form, metadata=_UNDATED[form])
        return file.getvalue()


def figures_of(comparison: AnyComparison) -> dict[str, list[Figure]]:
    """Return the figures by their task's label. The empty label has those of the whole sweep."""
    if isinstance(comparison, Comparison):
        return {"": [*_of_search(comparison), *_of_bounds(comparison)]}
    figures = {"": list(_overall(comparison))}
    for label, task in comparison.tasks.items():
        figures[label] = [
            Figure(f"task-{label}-{each.name}", f"On {label}. {each.caption}", each.chart)
            for each in itertools.islice(_of_search(task), 2)  # which fill one row of a page
        ]
    return figures


def _overall(comparison: MultiTaskComparison) -> Iterator[Figure]:
    for chart in overall_charts(comparison):
        name = chart.title.partition(",")[0].lower().replace(" ", "-")
        caption = (
            f"{chart.title}: the share of the tasks on which a method reaches the target at no "
            "more than τ times the least cost of any method."
        )
        yield Figure(name, caption, chart)


def _of_search(comparison: Comparison) -> Iterator[Figure]:
    results = comparison.results
    if not comparison.rankings:
        return
    seeds = "fresh" if comparison.confirmed else "the search's"
    caption = (
        f"Each method's {'best ' if results.repeats > 1 else ''}winner: the mean over {seeds} "
        "seeds, in a band from their 10th to their 90th percentile."
    )
    if results.facts.rounding > 0:
        caption += f" Gaps are drawn no lower than rounding level, {results.facts.rounding:.0e}."
    yield Figure("winners", caption, winners_chart(results, comparison.methods))
    caption = "The best result to expect after so many trials, on the search's seeds. " + (
        "The band is the 95% interval over the searches."
        if results.repeats > 1
        else "It is estimated from one search, and too optimistic at its start if the sampler "
        "adapts. The band holds 8 in 10 random draws of the trials."
    )
    yield Figure("tuning", caption, expected_best_chart(comparison))
    if results.repeats == 1:
        caption = "The best value so far. A curve that still improves at its end needs more trials."
        yield Figure("search", caption, progress_chart(results))


def _of_bounds(comparison: Comparison) -> Iterator[Figure]:
    results = comparison.results
    if not bounds_can_apply(results.facts):
        return
    winners = [method.best.run for method in comparison.methods if featured.ratios(method.best.run)]
    for name, role, runs in (
        ("bounds", "The best winner with a bound", winners),
        ("violation", "The worst violation", featured.violations(results)),
    ):
        if runs and (verified := results.verified(runs[0])):
            caption = f"{role}: {featured.run_title(runs[0])}."
            for number, chart in enumerate(bounds_charts(*verified), start=1):
                yield Figure(f"{name}-{number}" if number > 1 else name, caption, chart)


def _drawn(chart: Chart) -> Canvas:
    """Draw a chart over its legend. It gets no title, since a paper gives it a caption."""
    longest = _LEGEND_CHARACTERS - _HANDLE_CHARACTERS
    series = [replace(each, name=shortened(printable(each.name), longest)) for each in chart.series]
    x, y = (replace(axis, title=printable(axis.title)) for axis in (chart.x, chart.y))
    names = [each.name for each in series if each.in_legend]
    columns = _LEGEND_CHARACTERS // (max(map(len, names), default=0) + _HANDLE_CHARACTERS)
    height = _AXES_HEIGHT + _LEGEND_ROW * math.ceil(len(names) / columns)
    canvas = Canvas(figsize=(WIDTH, height), layout="constrained")
    axes = canvas.subplots()
    draw(axes, replace(chart, x=x, y=y, series=series, title=""))
    for line in axes.lines:
        line.set_markersize(0.7 * line.get_markersize())
    # Given one by one, or Matplotlib would leave out a label that starts with an underscore.
    if lines := [line for line in axes.lines if line.get_label() in names]:
        canvas.legend(
            lines,
            [str(line.get_label()) for line in lines],
            loc="outside lower center",
            ncols=columns,
            handlelength=2.8,
            columnspacing=1,
            labelspacing=0.3,
            borderpad=0,
        )
    return canvas
