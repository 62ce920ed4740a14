"""Put the report together."""

from collections.abc import Iterable, Iterator

import yaml
from jinja2 import Environment, PackageLoader, StrictUndefined
from plotly.graph_objects import Figure
from plotly.offline import get_plotlyjs

from nnag.theory.verdicts import bounds_can_apply
from tuning.report import featured
from tuning.report.charts.bounds import bounds_charts
from tuning.report.charts.importances import importances_chart
from tuning.report.charts.interactive import as_figure
from tuning.report.charts.overall import overall_charts
from tuning.report.charts.parameter_map import map_charts
from tuning.report.charts.search import expected_best_chart, progress_chart, winners_chart
from tuning.results.comparison import Comparison
from tuning.results.overall import AnyComparison, MultiTaskComparison
from tuning.results.overall_tables import contests_table
from tuning.results.runs import Run
from tuning.results.verdicts import (
    NOTHING_CHECKED,
    audit_alarm,
    had_nothing_to_check,
    has_flagged_noise,
    theory_answer,
)
from tuning.tracking.notes import split_code

_MOST_TASKS_IN_FULL = 16  # a task's charts take about a second to make


def render_report(comparison: AnyComparison) -> str:
    """Return the whole report as one HTML page, which carries its own copy of Plotly."""
    results = comparison.results
    tasks = list(results.tasks.values())
    environment = Environment(
        loader=PackageLoader("tuning.report", "."), autoescape=True, undefined=StrictUndefined
    )
    errors = {run.tags.get("error", "") for run in results.runs}
    labels = {label for task in tasks for label in task.spaces}
    quoted = [text for text in (results.status.name, *labels, *errors) if "`" in text]
    environment.filters["split_code"] = lambda message: split_code(message, quoted)
    if isinstance(comparison, MultiTaskComparison):
        body = _overall_part(environment, comparison)
        definition = {label: task.sweep["definition"] for label, task in results.tasks.items()}
    else:
        body, definition = _task_part(environment, comparison), tasks[0].sweep["definition"]
    return environment.get_template("report.html").render(
        status=results.status,
        body=body,
        has_script=any(task.is_of_script for task in tasks),
        versions=tasks[0].sweep["versions"],
        sweep_file=_as_yaml(results.sweep["file"], _Dumper),
        definition=_as_yaml(definition, yaml.SafeDumper),
        plotly=get_plotlyjs(),
    )


def _overall_part(environment: Environment, comparison: MultiTaskComparison) -> str:
    """Render the answer over all tasks, and then each task's own part."""
    results, whole = comparison.results, comparison.scoreboard.whole
    rows, in_full = results.verdict_rows(), len(comparison.tasks) <= _MOST_TASKS_IN_FULL
    failed = (run for task in results.tasks.values() for run in featured.failed_audits(task))
    return environment.get_template("overall.html").render(
        comparison=comparison,
        alarm=audit_alarm(rows),
        failed_audits=_explained(failed),
        theory=theory_answer(rows),
        contests=contests_table(whole) if whole.rows else None,
        profiles=[(each.title, as_figure(each, height=440)) for each in overall_charts(comparison)],
        in_full=in_full,
        sections={
            label: _task_part(environment, task, f"task-{number}-", in_full=in_full)
            for number, (label, task) in enumerate(comparison.tasks.items(), start=1)
        },
    )


def _task_part(
    environment: Environment, comparison: Comparison, prefix: str = "", *, in_full: bool = True
) -> str:
    """Render one task's answer and charts. `prefix` keeps its ids apart from other tasks'."""
    results = comparison.results
    rows = results.verdict_rows()
    return environment.get_template("task.html").render(
        results=results,
        comparison=comparison,
        prefix=prefix,
        in_full=in_full,
        has_bounds=bounds_can_apply(results.facts),
        has_traces=not (results.is_of_script or had_nothing_to_check(rows)),
        alarm=audit_alarm(rows),
        failed_audits=_explained(featured.failed_audits(results)),
        flagged_noise=_explained(run for run in results.runs if has_flagged_noise(run.tags)),
        theory=[NOTHING_CHECKED] if results.is_of_script else theory_answer(rows),
        winners=as_figure(winners_chart(results, comparison.methods), height=440),
        violations=_explained(featured.violations(results)),
        **(_further_charts(comparison) if in_full else {"maps": {}}),
    )


def _further_charts(comparison: Comparison) -> dict[str, object]:
    results = comparison.results
    winners = {method.label: method.best.run for method in comparison.methods}
    maps = {label: map_charts(results, label, winners.get(label)) for label in results.spaces}
    return {
        "expected_best": as_figure(expected_best_chart(comparison), height=440),
        "progress": as_figure(progress_chart(results)) if results.repeats == 1 else None,
        "maps": {label: charts for label, charts in maps.items() if charts},
        "importances": importances_chart(results),
        "bounds": list(_against_bounds(comparison)),
    }


def _explained(runs: Iterable[Run]) -> list[tuple[str, str]]:
    return [(featured.run_title(run), run.tags["explanation"]) for run in runs]


def _against_bounds(comparison: Comparison) -> Iterator[tuple[str, str, list[Figure]]]:
    """Yield the heading, the caption and the charts of each run that is shown with its bounds."""
    results = comparison.results
    winners = [method.best.run for method in comparison.methods if featured.ratios(method.best.run)]
    if not bounds_can_apply(results.facts):
        winners = []  # their ratios are indicative only, and would read as violations
    roles = {
        "The best winner with a bound": winners,
        "The worst violation": featured.violations(results),
    }
    for role, runs in roles.items():
        if runs and (verified := results.verified(runs[0])):
            result, verification = verified
            slack = verification.slack.sentence if verification.slack else ""
            figures = [as_figure(chart) for chart in bounds_charts(result, verification)]
            caption = f"{runs[0].tags['explanation']} {slack}".rstrip()
            yield f"{role}: {featured.run_title(runs[0])}", caption, figures


def _as_yaml(tree: object, dumper: type[yaml.SafeDumper]) -> str:
    return yaml.dump(
        tree, Dumper=dumper, sort_keys=False, allow_unicode=True, default_flow_style=None
    )


class _Dumper(yaml.SafeDumper):
    """Writes numbers that the tree keeps as text without quotes, so that they read the same."""

    def resolve(
        self, kind: type[yaml.Node], value: object, implicit: bool | tuple[bool, bool]
    ) -> str:
        """The type that YAML would read a value as, with numbers and booleans counted as text."""
        tag = super().resolve(kind, value, implicit)
        return "tag:yaml.org,2002:str" if tag.endswith((":int", ":float", ":bool")) else tag
