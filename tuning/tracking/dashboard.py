"""The view of a sweep that its dashboard link opens: sorted, with the useful columns and charts."""

import json

from nnag.theory.catalogue import OBSERVED, PRINTED, REPAIRED, theorem_covers
from tuning.planning.plan import AnyPlan, MultiTaskPlan

VIEW_TAG = "mlflow.sharedViewState.nnag"


def dashboard_link(server: str, experiment_id: str) -> str:
    """Opens the sweep's runs in its saved view."""
    query = "workflowType=machine_learning&viewStateShareKey=nnag"
    return f"{server}/#/experiments/{experiment_id}/runs?{query}"


def saved_view(plan: AnyPlan) -> str:
    """The JSON that MLflow keeps under `VIEW_TAG`."""
    first = next(iter(plan.tasks.values()))
    objective = first.workload.objective
    spaces = [space for task in plan.tasks.values() for space in task.spaces]
    searched = list(dict.fromkeys(name for space in spaces for name in space.searched))
    bounds = [f"{bound.key}_bound" for bound in (PRINTED, REPAIRED, OBSERVED)]
    charts = [_line_chart([objective.curve]), _line_chart([objective.bounded_curve, *bounds])]
    if any(theorem_covers(space.method) for space in spaces):
        metric = "log10_objective" if objective.log_scale else "objective"
        parallel = {"selectedParams": ["c", "alpha", "beta"], "selectedMetrics": [metric]}
        charts.append({"type": "PARALLEL", **parallel, "showAllRuns": True})
    for number, chart in enumerate(charts):
        chart |= {"uuid": f"nnag-{number}", "metricSectionId": "nnag", "isGenerated": False}
    # MLflow writes 17 digits before an exponent. At 1,440 pixels all up to `state` are in view,
    # and the first two even beside the assistant's panel.
    widths = {
        **({"tags.`task`": 120} if isinstance(plan, MultiTaskPlan) else {}),
        "metrics.`objective`": 200,
        "tags.`verdict`": 150,
        "tags.`repaired_verdict`": 150,
        "tags.`audit`": 75,
        "tags.`state`": 90,
        **({"tags.`repeat`": 80} if first.spec.repeats > 1 else {}),
        **{f"params.`{name}`": 200 for name in searched},
        "tags.`informative`": 110,
    }
    pinned = {"attributes.`Run Name`": 240, "runDateAndNestInfo": 145}
    section = {"uuid": "nnag", "name": "Sweep", "display": True, "isReordered": True, "columns": 1}
    view = {
        "orderByKey": "metrics.`objective`",
        "orderByAsc": not objective.maximise,
        "selectedColumns": list(widths),
        "columnOrder": [*pinned, *widths, "duration"],
        "columnWidths": pinned | widths,
        "compareRunCharts": charts,
        "compareRunSections": [section | {"deleted": False, "isGenerated": False}],
    }
    return json.dumps(view)


def _line_chart(metrics: list[str]) -> dict[str, object]:
    return {
        "type": "LINE",
        "metricKey": metrics[0],
        "selectedMetricKeys": metrics,
        "scaleType": "log",
        "xAxisScaleType": "linear",  # on which thinned curves are true to their shape
        "xAxisKey": "step",
        "yAxisKey": "metric",
        "lineSmoothness": 0,
        "range": {},
    }
