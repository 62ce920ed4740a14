"""What a trial's run holds: its name, curves, final values, verdict tags and description."""

import ast
import functools
import json
import math
import subprocess
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import TypedDict
from urllib.parse import quote

import numpy as np
from mlflow.entities import RunInfo

import nnag
from nnag.arrays import Floats
from nnag.methods.parameters import Setting, Value
from nnag.theory.bound import Bound, GradientBound, least_gradients
from nnag.theory.catalogue import field_name, first_step_names, headings
from nnag.theory.evidence import Verdict
from nnag.theory.verdicts import Verification, nothing_to_check, verify
from nnag.trace import Objective, mean_over_seeds
from tuning.core.metric_names import FINAL
from tuning.core.result import Result
from tuning.core.target import CostToTarget, cost_to_target
from tuning.core.trials import Outcome, Trial
from tuning.tracking.experiment import DESCRIPTION, Point
from tuning.tracking.notes import markdown_text
from tuning.tracking.thinning import steps_to_draw

_LEAST_GRADIENT = "least_squared_gradient"  # the curve that `gradient_bound` bounds
CURVES, FULL, THINNED = "curves", "full", "thinned"  # a tag, and its values
TASK, SHARED_SETTING = "task", "shared_setting"  # tags, for `Trial.task` and `Trial.shared`
TARGET = "target"  # a tag, in a sweep that has `task.target`
# Tags: why a trial is retired, and the number of the latest amendment that its run shows.
RETIRED, AMENDMENT = "retired", "amendment"
# MLflow gives a curve's last finite point as its value. This tag names those that end otherwise.
UNDEFINED_CURVES = "undefined_curves"
# Likewise, MLflow keeps the scores of an earlier confirmation if the latest has none.
CONFIRMATION_ERROR = "confirmation_error"
TO_ROUNDING_TARGET = "passes_to_rounding_target"
# These tags are lists. The first has the curves that a script has reported, and the second the
# parameters that are text, though they read as a number or a tuple. The others have a line each.
REPORTED, TEXT_PARAMS = "reported", "text_params"
WARNINGS, CONFIRMATION_WARNINGS = "warnings", "confirmation_warnings"
_ROOM_FOR_VERDICTS = 3000  # in a description, which also has links and a picture


class Correction(TypedDict):
    """What amendments have changed in a trial's run. None stands for a value that it has lost."""

    tags: dict[str, str | None]
    params: dict[str, Value]
    metrics: dict[str, float | None]


def correction_of(trial: Trial) -> Correction:
    """Return the correction for a trial that has been amended."""
    amended = trial.amended
    tags = {
        "method": trial.label,
        "repeat": str(trial.repeat),
        TASK: trial.task or None,
        SHARED_SETTING: str(trial.shared) if trial.shared else None,
        RETIRED: trial.retired or None,
        AMENDMENT: str(amended["number"]),
    }
    metrics: dict[str, float | None] = {}
    if "target" in amended:
        tags[TARGET] = None if amended["target"] is None else repr(amended["target"])
    if "cost" in amended:
        ranking = ranking_passes_name(has_target=amended["target"] is not None)
        metrics = CostToTarget(*amended["cost"])._asdict() | {TO_ROUNDING_TARGET: None}
        metrics[ranking] = trial.outcome.passes_to_target
    params = {name: trial.setting[name] for name in amended.get("added", ())}
    return Correction(tags=tags, params=params, metrics=metrics)


def describe_setting(setting: Setting) -> str:
    """Return a setting in short, for a run's name or a table."""
    return " ".join(
        f"{name}={value:.3g}" if isinstance(value, float) else f"{name}={value}"
        for name, value in setting.items()
    )


def typed_param(text: str) -> Value:
    """Return the value whose `str` this is, unless that is a text which looks like another."""
    try:
        value = ast.literal_eval(text)
    except (SyntaxError, ValueError, TypeError, MemoryError, RecursionError):
        return text
    return value if isinstance(value, float | int | tuple | None) else text


def setting_tags(setting: Setting) -> dict[str, str]:
    """Return the tag that names the texts which `typed_param` would misread, such as 64,32."""
    texts = {name: value for name, value in setting.items() if isinstance(value, str)}
    misread = [name for name, text in texts.items() if typed_param(text) != text]
    return {TEXT_PARAMS: " ".join(misread)} if misread else {}


@functools.cache
def code_version() -> str:
    """Return nnag's release, and in a checkout the commit too."""
    root = Path(nnag.__file__).parents[1]
    if not (root / ".git").exists():
        return nnag.__version__
    command = ["git", "--no-optional-locks", "-C", str(root), "describe", "--always", "--dirty"]
    try:
        commit = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return nnag.__version__
    return f"{nnag.__version__}+{commit.strip()}"


def sweep_tags(
    objective: Objective, smoothness: float | None, target: float | None = None
) -> dict[str, str]:
    """Return the tags that every trial of a sweep has."""
    tags = {"code_version": code_version()}
    if smoothness:
        tags["smoothness"] = repr(smoothness)
    if objective.maximise:
        tags["direction"] = "maximise"
    if target is not None:
        tags[TARGET] = repr(target)
    return tags


def ranking_passes_name(*, has_target: bool) -> str:
    """Name the passes that rank gaps at rounding level. They yield their name to `task.target`."""
    return TO_ROUNDING_TARGET if has_target else "passes_to_target"


def verification_of(result: Result, confirmation: Result | None = None) -> Verification:
    """Verify a result's evidence, or say that it has none. The service verifies only here."""
    if result.evidence:
        return verify(result.evidence, confirmation.evidence if confirmation else None)
    return nothing_to_check()


def mean_curves(result: Result) -> dict[str, Floats]:
    """Return each curve's mean over seeds, by its name in MLflow and in exports."""
    means = {name: mean_over_seeds(rows) for name, rows in result.curves.items()}
    if result.evidence and GradientBound.key in result.evidence.tallies:
        means[_LEAST_GRADIENT] = least_gradients(result.evidence).mean
    return means


def curve_points(result: Result) -> Iterator[Point]:
    """Yield the points of `mean_curves`, and of a script's other numbers."""
    for name, (steps, values) in (result.series or {}).items():
        for step, value in zip(steps.tolist(), mean_over_seeds(values).tolist(), strict=True):
            yield name, step, value
    for name, means in mean_curves(result).items():
        for step, value in zip(_axis(result), means.tolist(), strict=True):
            yield name, step, value


def curve_tags(result: Result) -> dict[str, str]:
    """Return the tags that name a script's curves, and any that are undefined at their end."""
    if result.overflowed is None:
        return {}
    curves = _all_curves(result)
    undefined = (name for name, rows in curves.items() if not np.isfinite(rows[-1]).all())
    reported = {} if result.series is None else {REPORTED: " ".join(curves)}
    return {UNDEFINED_CURVES: " ".join(undefined)} | reported


def _all_curves(result: Result) -> dict[str, Floats]:
    return result.curves | {name: each.values for name, each in (result.series or {}).items()}


def device_tags(outcome: Outcome) -> dict[str, str]:
    """Return the tags that say what a trial ran on."""
    ranks = str(outcome.ranks) if outcome.ranks > 1 else None
    tags = {"device": outcome.device, "gpu": outcome.gpu, "ranks": ranks}
    return {name: value for name, value in tags.items() if value}


def final_values(result: Result, outcome: Outcome, target: float | None) -> dict[str, float | None]:
    """Return the metrics of a trial that has ended."""
    objective = result.objective
    means = mean_over_seeds(result.scores)
    best = max(means[np.isfinite(means)], default=None) if objective.maximise else np.min(means)
    values = {
        f"final_{objective.curve}": means[-1],
        f"best_{objective.curve}": best,
        "passes": None if result.passes is None else result.passes[-1],
        "seconds": None if result.seconds is None else result.seconds[-1],
        ranking_passes_name(has_target=target is not None): outcome.passes_to_target,
        "diverged_at": outcome.diverged_at,
        "objective": outcome.objective,
    }
    if result.series is not None:
        for name, rows in _all_curves(result).items():
            values[FINAL + name] = float(mean_over_seeds(rows[-1]))
    if outcome.gpu_peak_bytes is not None:
        values["gpu_peak_gb"] = outcome.gpu_peak_bytes / 1e9
    if target is not None and outcome.objective is not None:
        values |= cost_to_target(result, target)._asdict()
    if objective.log_scale and outcome.objective is not None:
        values["log10_objective"] = math.log10(max(outcome.objective, 1e-300))
    return values


def bound_points(result: Result, verification: Verification) -> Iterator[Point]:
    """Yield each bound's points, at the steps where it was tested."""
    steps = dict(zip(result.steps.tolist(), _axis(result), strict=True))
    for key, finding in verification.findings.items():
        for k, value in finding.curve.items():
            yield f"{key}_bound", steps[k], value


def is_drawn_in_full(result: Result, verification: Verification) -> bool:
    """Tell whether a run gets every point though it has not won."""
    if result.objective.by_epoch or not result.evidence:
        return True
    verdicts = [finding.verdict for finding in verification.findings.values()]
    return Verdict.VIOLATED in verdicts or verification.audit.failed


def thinned(points: list[Point], verification: Verification) -> list[Point]:
    """Return the points that a run's charts need. Each point costs MLflow a row of its own."""
    curves: dict[str, dict[int, float]] = defaultdict(dict)
    for name, step, value in points:
        curves[name][step] = math.nan if value is None else value
    closest = verification.printed.worst_k  # to the bound, which the run's verdict names
    steps = steps_to_draw(curves, {closest} if closest else set())
    return [point for point in points if point[1] in steps]


def verdict_values(verification: Verification) -> dict[str, float | None]:
    """Return the metrics that go with the verdicts. Every run has each, if only as None."""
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


def verdict_tags(verification: Verification, result: Result | None, run: RunInfo) -> dict[str, str]:
    """Return each check's result as a tag, and the run's description with links to its charts."""
    findings, slack = verification.findings, verification.slack
    tags = {field_name(key, "verdict"): found.verdict.value for key, found in findings.items()}
    tags["audit"] = verification.audit.result.value
    tags["informative"] = str(verification.informative).lower()
    if verification.noise:
        tags["noise_check"] = verification.noise.result.value
    tags["explanation"] = verification.sentence
    sentences = " ".join([verification.sentence, *([slack.sentence] if slack else [])])
    # MLflow shows about four lines of a description, until it is asked for more.
    lead = [f"**{_headline(verification, result)}**"]
    drawn = {key: bound for key, bound in verification.bounds.items() if findings[key].curve}
    if result and (bounds := [f"{key}_bound" for key, bound in drawn.items() if bound.on_gap]):
        link = _chart_link(run, [result.objective.bounded_curve, *bounds])
        lead.append(f"[Chart the run against its bounds.]({link})")
    if GradientBound.key in drawn:
        link = _chart_link(run, [_LEAST_GRADIENT, f"{GradientBound.key}_bound"])
        lead.append(f"[Chart its gradient against that bound.]({link})")
    details = markdown_text(sentences, _ROOM_FOR_VERDICTS)
    return tags | {DESCRIPTION: f"{' '.join(lead)}\n\n{details}"}


def _headline(verification: Verification, result: Result | None) -> str:
    """Give the objective and the verdict, which MLflow's own tables put far down the page."""
    if verification.audit.failed:
        return "⚠ This run did not follow its method, so it has no objective."
    if not result:
        score = "none"
    elif (step := result.diverged_at) is not None:
        score = f"none, diverged at step {result.steps_taken[-1] if result.by_step else step:,}"
    else:
        objective = result.objective
        unit, numbers = result.axis
        when = f" after {unit} {numbers[-1]:,}" if objective.by_epoch else ""
        score = f"{result.means[-1]:.4g} ({objective.title}{when})"
        if math.isnan(result.means[-1]):
            score = f"none, since the {objective.title} is not a finite number{when}"
    verdicts = [verification.printed.verdict.value]
    for key, bound in verification.bounds.items():
        verdict = verification.findings[key].verdict
        is_news = verdict is Verdict.VIOLATED or key == Bound.key
        if is_news and verdict is not verification.printed.verdict:
            verdicts.append(f"{bound.name}: {verdict}")
    return markdown_text(f"Objective: {score} · Verdict: {'; '.join(verdicts)}.")


def _axis(result: Result) -> list[int]:
    """Return MLflow's step for each row of the result."""
    _, numbers = result.axis
    return numbers.tolist()


def _chart_link(run: RunInfo, curves: list[str]) -> str:
    query = {
        "runs": [run.run_id],
        "metric": curves[0],
        "experiments": [run.experiment_id],
        "plot_metric_keys": curves,
    }
    pairs = "&".join(f"{key}={quote(json.dumps(value))}" for key, value in query.items())
    return f"#/metric?{pairs}&x_axis=step&y_axis_scale=log&workflowType=machine_learning"
