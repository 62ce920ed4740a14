"""What a trial's run holds: its name, curves, final values, verdict tags and description."""

import functools
import json
import re
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

import nnag
from nnag.methods.parameters import Setting
from nnag.theory.verdicts import Verification
from nnag.trace import TaskFacts, Trace, mean_over_seeds
from tuning.tracking.experiment import DESCRIPTION, Point


def describe_setting(setting: Setting) -> str:
    return " ".join(
        f"{name}={value:.3g}" if isinstance(value, float) else f"{name}={value}"
        for name, value in setting.items()
    )


@functools.cache
def code_version() -> str:
    """The release, and in a checkout the commit too."""
    root = Path(nnag.__file__).parents[1]
    if not (root / ".git").exists():
        return nnag.__version__
    command = ["git", "--no-optional-locks", "-C", str(root), "describe", "--always", "--dirty"]
    try:
        commit = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return nnag.__version__
    return f"{nnag.__version__}+{commit.strip()}"


def main_curve(facts: TaskFacts) -> str:
    """The metric that the bounds are on."""
    return "gap" if facts.convex else "training_loss"


def _axis(trace: Trace) -> list[int]:
    """MLflow's step: k on a convex task, and the epoch on a network."""
    return trace.steps.tolist() if trace.facts.convex else list(range(1, len(trace.steps) + 1))


def curve_points(trace: Trace) -> Iterator[Point]:
    curves = {main_curve(trace.facts): trace.gaps, **trace.curves}
    for name, curve in curves.items():
        for step, value in zip(_axis(trace), mean_over_seeds(curve).tolist(), strict=True):
            yield name, step, value


def final_values(trace: Trace) -> dict[str, float]:
    name = "gap" if trace.facts.convex else "validation_error"
    means = mean_over_seeds(trace.objectives)
    return {f"final_{name}": means[-1], f"best_{name}": np.min(means), "passes": trace.passes[-1]}


def bound_points(trace: Trace, verification: Verification) -> Iterator[Point]:
    steps = dict(zip(trace.steps.tolist(), _axis(trace), strict=True))
    for name in ("printed", "repaired", "own"):
        if finding := getattr(verification, name):
            yield from ((f"{name}_bound", steps[k], value) for k, value in finding.curve.items())


def verdict_values(verification: Verification) -> dict[str, float | None]:
    return {
        "k0": verification.k0,
        "k1": verification.k1,
        "worst_ratio": verification.printed.worst_ratio,
        "worst_k": verification.printed.worst_k,
        "repaired_worst_ratio": verification.repaired.worst_ratio,
        "own_worst_ratio": verification.own.worst_ratio if verification.own else None,
    }


def verdict_tags(verification: Verification, trace: Trace | None, run: Any) -> dict[str, str]:
    tags = {
        "verdict": verification.printed.verdict.value,
        "repaired_verdict": verification.repaired.verdict.value,
        "explanation": verification.sentence,
        DESCRIPTION: markdown_text(verification.sentence),
    }
    if verification.own:
        tags["own_verdict"] = verification.own.verdict.value
    bounds = [
        f"{name}_bound"
        for name in ("printed", "repaired", "own")
        if (finding := getattr(verification, name)) and finding.curve
    ]
    if trace and bounds:
        link = _chart_link(run, [main_curve(trace.facts), *bounds])
        tags[DESCRIPTION] += f" [Chart the run against its bounds.]({link})"
    return tags


def markdown_text(text: str) -> str:
    """Text that Markdown shows as it is."""
    return re.sub(r"[\\`*_\[\]<>|&#]", lambda match: f"&#{ord(match[0])};", text)


def _chart_link(run: Any, curves: list[str]) -> str:
    query = {
        "runs": [run.run_id],
        "metric": curves[0],
        "experiments": [run.experiment_id],
        "plot_metric_keys": curves,
    }
    pairs = "&".join(f"{key}={quote(json.dumps(value))}" for key, value in query.items())
    return f"#/metric?{pairs}&x_axis=step&y_axis_scale=log&workflowType=machine_learning"
