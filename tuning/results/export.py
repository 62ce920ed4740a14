"""A sweep's results as tables: a row for each trial, or for each recorded step."""

import pandas as pd

from nnag.methods.parameters import PARAMETERS, Value
from nnag.theory.catalogue import field_names, first_step_names, headings
from nnag.theory.verdicts import verify
from tuning.results.reading import MEASURED, Results, Run
from tuning.tracking.records import mean_curves

_IDENTITY = ("trial", "run_id", "method")
_METRICS = (
    *("objective", "confirmed_objective", "confirmed_test_error", "test_error"),
    *("passes", "passes_to_target"),
)


def trial_rows(results: Results) -> list[dict[str, object]]:
    """For JSON, with each trial's parameters under `params`."""
    return [
        _identity(run)
        | {"state": run.state.value, "params": run.params}
        | _values(run)
        | _other_scores(run)
        | _tags(run)
        | {"repeat": run.repeat, "proposed_by": run.tags.get("proposed_by")}
        for run in results.runs
    ]


def trials_frame(results: Results) -> pd.DataFrame:
    """Each parameter has a column of its own."""
    runs = results.runs
    head = pd.DataFrame(
        [_identity(run) | {"state": run.state.value} for run in runs], columns=[*_IDENTITY, "state"]
    )
    values = pd.DataFrame(map(_values, runs), columns=[*_float_names(), *_count_names()])
    values = values.join(pd.DataFrame([_other_scores(run) for run in runs]))
    tags = pd.DataFrame(map(_tags, runs), columns=_tag_names())
    tags["proposed_by"] = pd.Series([run.tags.get("proposed_by") for run in runs], dtype=object)
    if results.repeats > 1:
        head["repeat"] = [run.repeat for run in runs]
    taken = {*head, *values, *tags}  # the user's optimizer may have an argument of such a name
    parameters = {
        f"param_{name}" if name in taken else name: _parameter_column(name, runs)
        for name in dict.fromkeys(name for run in runs for name in run.params)
    }
    return pd.concat([head, pd.DataFrame(parameters), values.astype(float), tags], axis=1)


def curves_frame(results: Results) -> pd.DataFrame:
    """Means over seeds. A bound is missing where it makes no claim."""
    frames = []
    for run in results.runs:
        if trace := results.trace(run):
            frame = pd.DataFrame(_identity(run) | {"k": trace.steps, "passes": trace.passes})
            frame = frame.assign(**mean_curves(trace))
            findings = verify(trace).findings
            for key in headings():
                curve = findings[key].curve if key in findings else {}
                frame[f"{key}_bound"] = frame["k"].map(curve)
            frames.append(frame.replace(float("inf"), float("nan")))
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=["trial"])


def as_csv(frame: pd.DataFrame) -> str:
    """A spreadsheet would run text that starts like a formula, so such text gets an apostrophe."""

    def inert(cell: object) -> object:
        risky = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{cell}" if risky else cell

    text = {name: frame[name].map(inert) for name in frame if frame[name].dtype.kind not in "fiub"}
    return frame.assign(**text).to_csv(index=False, lineterminator="\n")


def _identity(run: Run) -> dict[str, object]:
    return dict(zip(_IDENTITY, (run.trial, run.info.run_id, run.method), strict=True))


def _float_names() -> list[str]:
    return [*_METRICS, *field_names("worst_ratio"), *MEASURED]


def _count_names() -> list[str]:
    return ["diverged_at", *first_step_names()]


def _tag_names() -> list[str]:
    return [*field_names("verdict"), "audit", "noise_check", "informative", "error"]


def _values(run: Run) -> dict[str, object]:
    metrics = run.metrics | {"objective": run.objective}
    counts = {name: int(run.metrics[name]) if name in metrics else None for name in _count_names()}
    return {**{name: metrics.get(name) for name in _float_names()}, **counts}


def _other_scores(run: Run) -> dict[str, float]:
    """A network's scores beside its error, with a confirmed winner's on the test set."""
    confirmed = (name for name in sorted(run.metrics) if name.startswith("confirmed_test_"))
    return run.problem_metrics | {
        name: run.metrics[name] for name in confirmed if name not in _METRICS
    }


def _tags(run: Run) -> dict[str, object]:
    row = run.verdict_row
    return {name: None if row.get(name) == "" else row.get(name) for name in _tag_names()}


def _parameter_column(name: str, runs: list[Run]) -> list[Value]:
    """Numbers if that is all that it can hold, and else text, since a column has one type."""
    takes_words = name in PARAMETERS and bool(PARAMETERS[name].words)
    given = [run.params[name] for run in runs if name in run.params]
    if not takes_words and all(type(value) in (int, float) for value in given):
        return [run.params.get(name) for run in runs]
    return [str(run.params[name]) if name in run.params else None for run in runs]
