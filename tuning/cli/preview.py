"""What `nnag check` shows."""

from typing import Any

from nnag.errors import counted
from tuning.cli.printing import table
from tuning.planning.plan import Plan


def preview(plan: Plan) -> dict[str, Any]:
    facts, spec, remarks = plan.facts, plan.spec, plan.workload.remarks
    methods = {}
    for space in plan.spaces:
        steps = [plan.clock(space, corner).steps for corner in space.corners()]
        methods[space.label] = {
            "space": space.describe(),
            "trials": plan.trials_for(space),
            "steps": max(steps),
            "theorem_share": plan.theorem_share(space),
        }
    return {
        "name": spec.name,
        "task": {
            "kind": spec.task.kind,
            "samples": facts.samples,
            "features": facts.features,
            "smoothness": facts.smoothness,
            "optimum": facts.optimum,
            "has_minimiser": facts.optimum is not None if facts.convex else None,
        },
        "budget": spec.budget.model_dump(exclude_none=True),
        "seeds": spec.seeds,
        "confirm": spec.confirm,
        "trials": sum(plan.trials_for(space) for space in plan.spaces),
        "methods": methods,
        "notes": remarks.notes + _device_notes(plan),
        "warnings": remarks.warnings,
    }


def _device_notes(plan: Plan) -> list[str]:
    if plan.spec.resources.gpus != "auto":
        return []
    if reason := plan.why_cpus_are_quicker():
        return [f"`gpus: auto` will choose CPUs, since {reason}."]
    return ["`gpus: auto` will take a GPU for each trial, if the cluster has or can start one."]


def preview_lines(understood: dict[str, Any]) -> list[str]:
    task = understood["task"]
    [(unit, amount)] = understood["budget"].items()
    optimum = {
        True: f"f* = {task['optimum'] or 0:.10g}, at a minimiser",
        False: "no minimiser exists",
        None: "not convex, so f* is unknown",
    }[task["has_minimiser"]]
    width = "weights" if task["has_minimiser"] is None else "features"
    confirm = f", and {understood['confirm']} fresh seeds for each winner" * bool(
        understood["confirm"]
    )
    shape = f"{task['samples']:,} samples × {task['features']:,} {width}"
    size = f"{counted(understood['trials'], 'trial')} of {amount:,} {unit}"
    rows = [["method", "trials", "steps", "in the theorem", "space"]]
    for label, method in understood["methods"].items():
        share = method["theorem_share"]
        space = ", ".join(
            f"{k} {_dimension(v)}" for k, v in method["space"].items() if k != "method"
        )
        shown = "" if share is None else f"{share:.0%}"
        rows.append([label, method["trials"], f"{method['steps']:,}", shown, space])
    return [
        f"{understood['name']}: {task['kind']}, {shape}",
        f"L = {task['smoothness']:.8g}; {optimum}.",
        *understood["notes"],
        f"{size} on {counted(understood['seeds'], 'seed')}{confirm}.",
        "",
        *table(rows),
        "",
        '"In the theorem" is the share of the space that meets the hypotheses and reaches k0.',
        *(f"Warning: {text}" for text in understood["warnings"]),
    ]


def _dimension(value: Any) -> str:
    if isinstance(value, dict):
        return f"{value['low']:.3g} to {value['high']:.3g}{' (log)' * value['log']}"
    if isinstance(value, list):
        return " or ".join(map(_dimension, value))
    return f"{value:.4g}" if isinstance(value, float) else str(value)
