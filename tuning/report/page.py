"""Put the report together."""

from typing import Any

import yaml
from jinja2 import Environment, PackageLoader, StrictUndefined
from plotly.offline import get_plotlyjs

from tuning.report import charts
from tuning.results.comparison import Comparison
from tuning.results.reading import Results, Run
from tuning.results.verdicts import has_verdict, theory_answer

_RATIOS = ("worst_ratio", "repaired_worst_ratio", "own_worst_ratio")
_YAML_STYLE: Any = {"sort_keys": False, "allow_unicode": True, "default_flow_style": None}


def render_report(results: Results, comparison: Comparison) -> str:
    violations = [run for run in results.runs if has_verdict(run.tags, "violated")]
    # A run that overflowed has no finite ratio, and is the worst of all.
    violations.sort(
        key=lambda run: (run.objective is None, max(run.metrics.get(name, 0) for name in _RATIOS)),
        reverse=True,
    )
    bounded = [each.run for each in comparison.winners if _has_bound(each.run)]
    featured = [("The best winner with a bound", run) for run in bounded[:1]]
    featured += [("The worst violation", run) for run in violations[:1]]
    environment = Environment(
        loader=PackageLoader("tuning.report", "."), autoescape=True, undefined=StrictUndefined
    )
    return environment.get_template("report.html").render(
        results=results,
        comparison=comparison,
        theory=theory_answer(results.verdict_counts()),
        winners=charts.winners_chart(comparison) if comparison.winners else None,
        progress=charts.progress_chart(comparison) if comparison.winners else None,
        maps={
            label: found
            for label, space in results.spaces.items()
            if "beta" in space and (found := charts.map_charts(results, label))
        },
        importances=charts.importances_chart(results),
        bounds=[
            (
                f"{role}: {charts.run_title(run)}",
                run.tags["explanation"],
                charts.bounds_chart(trace),
            )
            for role, run in featured
            if (trace := results.trace(run))
        ],
        violations=[(charts.run_title(run), run.tags["explanation"]) for run in violations],
        sweep_file=yaml.dump(results.sweep["file"], Dumper=_Dumper, **_YAML_STYLE),
        definition=yaml.safe_dump(results.sweep["definition"], **_YAML_STYLE),
        plotly=get_plotlyjs(),
    )


def _has_bound(run: Run) -> bool:
    return any(name in run.metrics for name in _RATIOS)


class _Dumper(yaml.SafeDumper):
    """The tree keeps numbers as text, which needs no quotes to be read the same again."""

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        tag = super().resolve(kind, value, implicit)
        return "tag:yaml.org,2002:str" if tag.endswith((":int", ":float", ":bool")) else tag
