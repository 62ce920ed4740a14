"""What a trial's run holds: its name, curves, final values, verdict tags and description."""

import functools
import json
import math
import subprocess
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

import numpy as np
from mlflow.entities import RunInfo

import nnag
from nnag.arrays import Floats
from nnag.methods.parameters import Setting
from nnag.theory.bound import Bound, GradientBound, least_gradients
from nnag.theory.catalogue import field_name, first_step_names, headings
from nnag.theory.evidence import Verdict
from nnag.theory.verdicts import Verification
from nnag.trace import TaskFacts, Trace, mean_over_seeds
from tuning.core.trials import Outcome
from tuning.tracking.experiment import DESCRIPTION, Point
from tuning.tracking.notes import markdown_text
from tuning.tracking.thinning import steps_to_draw

_LEAST_GRADIENT = "least_squared_gradient"  # the curve that `gradient_bound` bounds
CURVES, FULL, THINNED = "curves", "full", "thinned"  # a tag, and its values
_ROOM_FOR_VERDICTS = 3000  # in a description, which also has links and a picture


def describe_setting(setting: Setting) -> str:
    """In short, for a run's name or a table."""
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


def sweep_tags(facts: TaskFacts) -> dict[str, str]:
    """Those that every trial of a sweep has."""
    tags = {"code_version": code_version()}
    if facts.known_smoothness:
        tags["smoothness"] = repr(facts.smoothness)
    if facts.maximise:
        tags["direction"] = "maximise"
    return tags


def mean_curves(trace: Trace) -> dict[str, Floats]:
    """Each curve's mean over seeds, by its name in MLflow and in exports."""
    curves = {trace.facts.objective.bounded_curve: trace.gaps, **trace.curves}
    means = {name: mean_over_seeds(rows) for name, rows in curves.items()}
    if GradientBound.key in trace.tallies:
        means[_LEAST_GRADIENT] = least_gradients(trace).mean
    return means


def curve_points(trace: Trace) -> Iterator[Point]:
    """The points of `mean_curves`."""
    for name, means in mean_curves(trace).items():
        for step, value in zip(_axis(trace), means.tolist(), strict=True):
            yield name, step, value


def final_values(trace: Trace, outcome: Outcome) -> dict[str, float | None]:
    """The metrics of a trial that has ended."""
    objective, means = trace.facts.objective, mean_over_seeds(trace.objectives)
    best = max(means[np.isfinite(means)], default=None) if objective.maximise else np.min(means)
    values = {
        f"final_{objective.curve}": means[-1],
        f"best_{objective.curve}": best,
        "passes": trace.passes[-1],
        "passes_to_target": outcome.passes_to_target,
        "diverged_at": outcome.diverged_at,
        "objective": outcome.objective,
    }
    if objective.log_scale and outcome.objective is not None:
        values["log10_objective"] = math.log10(max(outcome.objective, 1e-300))
    return values


def bound_points(trace: Trace, verification: Verification) -> Iterator[Point]:
    """Each bound, at the steps where it was tested."""
    steps = dict(zip(trace.steps.tolist(), _axis(trace), strict=True))
    for key, finding in verification.findings.items():
        for k, value in finding.curve.items():
            yield f"{key}_bound", steps[k], value


def is_drawn_in_full(trace: Trace, verification: Verification) -> bool:
    """Whether a run gets every point though it has not won. A network's come one by one anyway."""
    violated = any(each.verdict is Verdict.VIOLATED for each in verification.findings.values())
    return violated or verification.audit.failed or trace.facts.objective.by_epoch


def thinned(points: list[Point], verification: Verification) -> list[Point]:
    """Those of a convex run's points that its charts need. Each costs MLflow a row of its own."""
    curves: dict[str, dict[int, float]] = defaultdict(dict)
    for name, step, value in points:
        curves[name][step] = math.nan if value is None else value
    closest = verification.printed.worst_k  # to the bound, which the run's verdict names
    steps = steps_to_draw(curves, {closest} if closest else set())
    return [point for point in points if point[1] in steps]


def verdict_values(verification: Verification) -> dict[str, float | None]:
    """The metrics that go with the verdicts. Each is there for every run, if only as None."""
    values: dict[str, float | None] = dict.fromkeys(first_step_names())
    values |= verification.first_steps
    for key in headings():
        finding = verification.findings.get(key)
        values[field_name(key, "worst_ratio")] = finding.worst_ratio if finding else None
    noise, slack = verification.noise, verification.slack
    return values | {
        "worst_k": verification.printed.worst_k,
        "final_slack": slack.ratio if slack else None,
        "measured_variance": noise.measured if noise else None,
        "assumed_variance": noise.variance if noise else None,
    }


def verdict_tags(verification: Verification, trace: Trace | None, run: RunInfo) -> dict[str, str]:
    """Each check's result, and the run's description with links to its charts."""
    findings, slack = verification.findings, verification.slack
    tags = {field_name(key, "verdict"): each.verdict.value for key, each in findings.items()}
    tags["audit"] = verification.audit.result.value
    tags["informative"] = str(verification.informative).lower()
    if verification.noise:
        tags["noise_check"] = verification.noise.result.value
    tags["explanation"] = verification.sentence
    sentences = " ".join([verification.sentence, *([slack.sentence] if slack else [])])
    # MLflow shows about four lines of a description, until it is asked for more.
    lead = [f"**{_headline(verification, trace)}**"]
    drawn = {key: bound for key, bound in verification.bounds.items() if findings[key].curve}
    if trace and (bounds := [f"{key}_bound" for key, bound in drawn.items() if bound.on_gap]):
        link = _chart_link(run, [trace.facts.objective.bounded_curve, *bounds])
        lead.append(f"[Chart the run against its bounds.]({link})")
    if GradientBound.key in drawn:
        link = _chart_link(run, [_LEAST_GRADIENT, f"{GradientBound.key}_bound"])
        lead.append(f"[Chart its gradient against that bound.]({link})")
    details = markdown_text(sentences, _ROOM_FOR_VERDICTS)
    return tags | {DESCRIPTION: f"{' '.join(lead)}\n\n{details}"}


def _headline(verification: Verification, trace: Trace | None) -> str:
    """The objective and the verdict, which MLflow's own tables put far down the run's page."""
    if verification.audit.failed:
        return "⚠ This run did not follow its method, so it has no objective."
    if not trace:
        result = "none"
    elif step := trace.diverged_at:
        result = f"none, diverged at step {step:,}"
    else:
        objective = trace.facts.objective
        epoch = f" after epoch {len(trace.steps):,}" if objective.by_epoch else ""
        result = f"{mean_over_seeds(trace.objectives)[-1]:.4g} ({objective.title}{epoch})"
    verdicts = [verification.printed.verdict.value]
    for key, bound in verification.bounds.items():
        verdict = verification.findings[key].verdict
        is_news = verdict is Verdict.VIOLATED or key == Bound.key
        if is_news and verdict is not verification.printed.verdict:
            verdicts.append(f"{bound.name}: {verdict}")
    return markdown_text(f"Objective: {result} · Verdict: {'; '.join(verdicts)}.")


def _axis(trace: Trace) -> list[int]:
    """MLflow's step for each row of the trace: the epoch, or else k."""
    if trace.facts.objective.by_epoch:
        return list(range(1, len(trace.steps) + 1))
    return trace.steps.tolist()


def _chart_link(run: RunInfo, curves: list[str]) -> str:
    query = {
        "runs": [run.run_id],
        "metric": curves[0],
        "experiments": [run.experiment_id],
        "plot_metric_keys": curves,
    }
    pairs = "&".join(f"{key}={quote(json.dumps(value))}" for key, value in query.items())
    return f"#/metric?{pairs}&x_axis=step&y_axis_scale=log&workflowType=machine_learning"
