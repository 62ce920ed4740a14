"""The view of a sweep that its dashboard link opens: sorted, with the useful columns and charts."""

import json

from nnag.theory.catalogue import OBSERVED, PRINTED, REPAIRED, theorem_covers
from tuning.planning.plan import Plan

VIEW_TAG = "mlflow.sharedViewState.nnag"


def dashboard_link(server: str, experiment_id: str) -> str:
    """Opens the sweep's runs in its saved view."""
    query = "workflowType=machine_learning&viewStateShareKey=nnag"
    return f"{server}/#/experiments/{experiment_id}/runs?{query}"


def saved_view(plan: Plan) -> str:
    """The JSON that MLflow keeps under `VIEW_TAG`."""
    objective = plan.facts.objective
    searched = list(dict.fromkeys(name for space in plan.spaces for name in space.searched))
    bounds = [f"{bound.key}_bound" for bound in (PRINTED, REPAIRED, OBSERVED)]
    charts = [_line_chart([objective.bounded_curve, *bounds]), _line_chart([objective.curve])]
    if any(theorem_covers(space.method) for space in plan.spaces):
        metric = "log10_objective" if objective.log_scale else "objective"
        parallel = {"selectedParams": ["c", "alpha", "beta"], "selectedMetrics": [metric]}
        charts.append({"type": "PARALLEL", **parallel, "showAllRuns": True})
    for number, chart in enumerate(charts):
        chart |= {"uuid": f"nnag-{number}", "metricSectionId": "nnag", "isGenerated": False}
    columns = [
        "metrics.`objective`",
        "metrics.`log10_objective`",  # the table cuts the exponent off a small objective
        *(["tags.`repeat`"] if plan.spec.repeats > 1 else []),
        *(f"params.`{name}`" for name in searched),
        *(f"tags.`{name}`" for name in ("state", "audit", "verdict", "repaired_verdict")),
        "tags.`informative`",
    ]
    section = {"uuid": "nnag", "name": "Sweep", "display": True, "isReordered": True, "columns": 1}
    view = {
        "orderByKey": "metrics.`objective`",
        "orderByAsc": not objective.maximise,
        "selectedColumns": columns,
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
        "xAxisScaleType": "linear",
        "xAxisKey": "step",
        "yAxisKey": "metric",
        "lineSmoothness": 0,
        "range": {},
    }
