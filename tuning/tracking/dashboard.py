"""The view of a sweep that its dashboard link opens: sorted, with the useful columns and charts."""

import json
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tuning.planning.plan import Plan

VIEW_TAG = "mlflow.sharedViewState.nnag"


def dashboard_link(server: str, experiment_id: str) -> str:
    query = "workflowType=machine_learning&viewStateShareKey=nnag"
    return f"{server}/#/experiments/{experiment_id}/runs?{query}"


def saved_view(plan: "Plan") -> str:
    searched = list(dict.fromkeys(name for space in plan.spaces for name in space.searched))
    curves = ["gap"] if plan.facts.convex else ["training_loss"]
    charts = [_line_chart([*curves, "printed_bound", "repaired_bound"])]
    charts.append(_line_chart(curves if plan.facts.convex else ["validation_error"]))
    if any("beta" in {**space.fixed, **space.searched} for space in plan.spaces):
        objective = "log10_objective" if plan.facts.convex else "objective"
        parallel = {"selectedParams": ["c", "alpha", "beta"], "selectedMetrics": [objective]}
        charts.append({"type": "PARALLEL", **parallel, "showAllRuns": True})
    for number, chart in enumerate(charts):
        chart |= {"uuid": f"nnag-{number}", "metricSectionId": "nnag", "isGenerated": False}
    columns = [
        "metrics.`objective`",
        "metrics.`log10_objective`",  # the table cuts the exponent off a small objective
        *(f"params.`{name}`" for name in searched),
        *(f"tags.`{name}`" for name in ("state", "verdict", "repaired_verdict")),
    ]
    section = {"uuid": "nnag", "name": "Sweep", "display": True, "isReordered": True, "columns": 1}
    view = {
        "orderByKey": "metrics.`objective`",
        "orderByAsc": True,
        "selectedColumns": columns,
        "compareRunCharts": charts,
        "compareRunSections": [section | {"deleted": False, "isGenerated": False}],
    }
    return json.dumps(view)


def _line_chart(metrics: list[str]) -> dict[str, Any]:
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
