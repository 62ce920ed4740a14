"""A sweep's results as tables: a row for each trial, or for each recorded step."""

from typing import Any

import pandas as pd

from nnag.theory.verdicts import verify
from nnag.trace import mean_over_seeds
from tuning.results.reading import Results, Run
from tuning.tracking.records import main_curve

_METRICS = ("objective", "confirmed_objective", "test_error", "passes", "passes_to_target")
_COUNTS = ("diverged_at", "k0", "k1")
_RATIOS = ("worst_ratio", "repaired_worst_ratio")
_TAGS = ("verdict", "repaired_verdict", "own_verdict", "error")


def trial_rows(results: Results) -> list[dict[str, Any]]:
    return [
        {**_identity(run), "state": run.state, "params": run.params}
        | {name: run.metrics.get(name) for name in _METRICS + _RATIOS}
        | {name: int(run.metrics[name]) if name in run.metrics else None for name in _COUNTS}
        | {name: run.tags.get(name) or None for name in _TAGS}
        for run in results.runs
    ]


def trials_frame(results: Results) -> pd.DataFrame:
    """Each parameter has a column of its own."""
    rows = trial_rows(results)
    parameters = list(dict.fromkeys(name for row in rows for name in row["params"]))
    numbers = [*_METRICS, *_RATIOS, *_COUNTS]
    columns = ["trial", "run_id", "method", "state", *parameters, *numbers, *_TAGS]
    frame = pd.DataFrame([row | row["params"] for row in rows], columns=columns)
    mixed = ["restart"] if "restart" in parameters else []  # a count or a word
    for name in mixed:
        frame[name] = [str(row["params"][name]) if name in row["params"] else None for row in rows]
    return frame.astype(dict.fromkeys(numbers, float))


def curves_frame(results: Results) -> pd.DataFrame:
    """Means over seeds. A bound is missing where it makes no claim."""
    frames = []
    for run in results.runs:
        if trace := results.trace(run):
            curves = {main_curve(trace.facts): trace.gaps, **trace.curves}
            frame = pd.DataFrame(_identity(run) | {"k": trace.steps, "passes": trace.passes})
            frame = frame.assign(**{name: mean_over_seeds(rows) for name, rows in curves.items()})
            verification = verify(trace)
            for name in ("printed", "repaired", "own"):
                finding = getattr(verification, name)
                frame[f"{name}_bound"] = frame["k"].map(finding.curve if finding else {})
            frames.append(frame.replace(float("inf"), float("nan")))
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=["trial"])


def as_csv(frame: pd.DataFrame) -> str:
    """A spreadsheet would run text that starts like a formula, so such text gets an apostrophe."""

    def inert(cell: Any) -> Any:
        risky = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{cell}" if risky else cell

    text = {name: frame[name].map(inert) for name in frame if frame[name].dtype.kind not in "fiub"}
    return frame.assign(**text).to_csv(index=False, lineterminator="\n")


def _identity(run: Run) -> dict[str, Any]:
    return {"trial": run.trial, "run_id": run.info.run_id, "method": run.method}
