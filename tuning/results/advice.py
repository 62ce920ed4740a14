"""What to do with a ranking: the winner as Python, and reasons for doubt."""

from collections.abc import Iterator

from nnag.errors import counted
from nnag.methods import rules
from nnag.methods.catalogue import Method, Source
from nnag.methods.parameters import Setting
from tuning.core.trials import TrialState
from tuning.results.reading import Results
from tuning.sweepfile.space import Range

_EDGE = 0.03  # of a range, on its own scale
_OPTIMIZERS = {
    rules.NNAG: ("nnag.NNAG", "c", "alpha", "beta", "smoothness"),
    rules.MODIFIED_NNAG: ("nnag.ModifiedNNAG", "c", "alpha", "smoothness"),
    rules.NAG: ("nnag.NAG", "lr"),
    rules.GRADIENT_DESCENT: ("torch.optim.SGD", "lr"),
    "momentum": ("torch.optim.SGD", "lr", "momentum", "nesterov"),
    "adam": ("torch.optim.Adam", "lr"),
}


def python_line(method: Method, setting: Setting, smoothness: float) -> str:
    """One line for a training script that has `model`, and has imported nnag and torch."""
    if (method.rule or method.name) not in _OPTIMIZERS:
        return f"setting = {dict(setting)!r}  # {method.name} has no torch optimizer"
    optimizer, *names = _OPTIMIZERS[method.rule or method.name]
    values = {**setting, "smoothness": smoothness, "nesterov": True}
    names += ["weight_decay"] * bool(setting.get("weight_decay"))
    arguments = ", ".join(f"{name}={_literal(values[name])}" for name in names)
    statements = [f"optimizer = {optimizer}(model.parameters(), {arguments})"]
    remarks = [f"batch size {setting['batch']}"] if "batch" in setting else []
    schedulers = "scheduler = torch.optim.lr_scheduler"
    if decay := setting.get("decay"):
        statements.append(f"{schedulers}.LambdaLR(optimizer, lambda k: (k + 1) ** -{decay:.6g})")
        remarks.append("scheduler.step() after each step")
    if setting.get("schedule") == "cosine":
        statements.append(f"{schedulers}.CosineAnnealingLR(optimizer, total_steps)")
        remarks.append("scheduler.step() after each of total_steps")
    if method.source is Source.SVRG:
        statements.append("svrg = nnag.SVRG(model)")
        remarks.append("svrg.snapshot() each epoch")
    if (restart := setting.get("restart", "never")) != "never":
        period = restart if restart == "epoch" else counted(restart, "step")
        remarks.append(f"optimizer.restart() every {period}")
    return "; ".join(statements) + (f"  # {', '.join(remarks)}" if remarks else "")


def _literal(value: float | bool) -> str:
    return repr(value) if isinstance(value, bool) else f"{value:.6g}"


def warnings_for(results: Results) -> list[str]:
    warnings = [text for label in results.spaces for text in _method_warnings(results, label)]
    costs = {
        label: runs[0].metrics["passes"]
        for label in results.spaces
        if (runs := results.completed(label))
    }
    if costs and max(costs.values()) > 1.1 * min(costs.values()):
        dear, cheap = max(costs, key=costs.__getitem__), min(costs, key=costs.__getitem__)
        warnings.append(
            f"The costs differ: {dear} made {costs[dear]:.3g} passes over the data and {cheap} "
            f"{costs[cheap]:.3g}. For equal gradient evaluations, use `budget: {{passes: N}}`."
        )
    return warnings


def _method_warnings(results: Results, label: str) -> Iterator[str]:
    states = [run.state for run in results.runs if run.method == label]
    if 2 * (diverged := states.count(TrialState.DIVERGED)) > len(states):
        yield f"{diverged} of {label}'s {len(states)} trials diverged. Search smaller steps."
    if failed := states.count(TrialState.FAILED):
        yield f"{failed} of {label}'s {len(states)} trials failed. `nnag export` has the errors."
    if (
        TrialState.PRUNED in states
        and not results.completed(label)
        and not results.status.is_active
    ):
        yield f"No trial of {label} completed, though some were pruned. Raise `trials`."
    for winner in results.completed(label)[:1]:
        if problem := winner.tags.get("test_warning"):
            yield f"For {label}'s winner, {problem}."
        for name, value in winner.params.items():
            space = results.spaces[label][name]
            if not isinstance(space, dict):
                continue
            share = Range(**space).share_of(float(value))
            # A range that starts at 0 cannot be widened downwards.
            if share > 1 - _EDGE or (share < _EDGE and space["low"] > 0):
                side = "upper" if share > 0.5 else "lower"
                yield (
                    f"{label}'s best {name} = {value:.3g} lies at the {side} edge of its range, "
                    f"{space['low']:.3g} to {space['high']:.3g}. A wider one may do better."
                )
