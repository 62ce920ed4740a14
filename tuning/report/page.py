"""Put the report together."""

from collections.abc import Iterable

import yaml
from jinja2 import Environment, PackageLoader, StrictUndefined
from plotly.offline import get_plotlyjs

from nnag.theory.verdicts import Verification, bounds_can_apply
from tuning.report import featured
from tuning.report.charts.bounds import bounds_charts
from tuning.report.charts.parameter_map import map_charts
from tuning.report.charts.search import (
    expected_best_chart,
    importances_chart,
    progress_chart,
    winners_chart,
)
from tuning.results.comparison import Comparison
from tuning.results.reading import Results
from tuning.results.runs import Run
from tuning.results.verdicts import (
    audit_alarm,
    had_nothing_to_check,
    has_flagged_noise,
    theory_answer,
)
from tuning.tracking.notes import split_code


def render_report(results: Results, comparison: Comparison) -> str:
    """The whole report as one HTML page, which carries its own copy of Plotly."""
    violations = featured.violations(results)
    bounded = [each.best.run for each in comparison.methods if featured.ratios(each.best.run)]
    has_bounds = bounds_can_apply(results.facts)
    if not has_bounds:
        bounded = []  # their ratios are indicative only, and would read as violations
    charted = [("The best winner with a bound", run) for run in bounded[:1]]
    charted += [("The worst violation", run) for run in violations[:1]]
    rows = results.verdict_rows()
    environment = Environment(
        loader=PackageLoader("tuning.report", "."), autoescape=True, undefined=StrictUndefined
    )
    errors = {run.tags.get("error", "") for run in results.runs}
    quoted = [each for each in (results.status.name, *results.spaces, *errors) if "`" in each]
    environment.filters["split_code"] = lambda message: split_code(message, quoted)
    return environment.get_template("report.html").render(
        results=results,
        comparison=comparison,
        has_bounds=has_bounds,
        has_traces=not had_nothing_to_check(rows),
        alarm=audit_alarm(rows),
        failed_audits=_explained(featured.failed_audits(results)),
        flagged_noise=_explained(run for run in results.runs if has_flagged_noise(run.tags)),
        theory=theory_answer(rows),
        winners=winners_chart(comparison),
        expected_best=expected_best_chart(comparison),
        progress=progress_chart(results) if results.repeats == 1 else None,
        maps={label: charts for label in results.spaces if (charts := map_charts(results, label))},
        importances=importances_chart(results),
        bounds=[
            (
                f"{role}: {featured.run_title(run)}",
                _caption(run, found[1]),
                bounds_charts(found[0].evidence),
            )
            for role, run in charted
            if (found := results.verified(run))
        ],
        violations=_explained(violations),
        sweep_file=_as_yaml(results.sweep["file"], _Dumper),
        definition=_as_yaml(results.sweep["definition"], yaml.SafeDumper),
        plotly=get_plotlyjs(),
    )


def _explained(runs: Iterable[Run]) -> list[tuple[str, str]]:
    return [(featured.run_title(run), run.tags["explanation"]) for run in runs]


def _caption(run: Run, verification: Verification) -> str:
    slack = verification.slack
    return f"{run.tags['explanation']} {slack.sentence if slack else ''}".rstrip()


def _as_yaml(tree: object, dumper: type[yaml.SafeDumper]) -> str:
    return yaml.dump(
        tree, Dumper=dumper, sort_keys=False, allow_unicode=True, default_flow_style=None
    )


class _Dumper(yaml.SafeDumper):
    """The tree keeps numbers as text, which needs no quotes to be read the same again."""

    def resolve(
        self, kind: type[yaml.Node], value: object, implicit: bool | tuple[bool, bool]
    ) -> str:
        """The type that YAML would read a value as, with numbers and booleans counted as text."""
        tag = super().resolve(kind, value, implicit)
        return "tag:yaml.org,2002:str" if tag.endswith((":int", ":float", ":bool")) else tag
