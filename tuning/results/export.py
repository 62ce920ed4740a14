"""A sweep's results as tables: a row for each trial, or for each recorded step."""

import math
from collections.abc import Callable, Iterable

import pandas as pd

from nnag.methods.parameters import PARAMETERS, Value
from nnag.theory.catalogue import field_names, first_step_names, headings
from nnag.trace import mean_over_seeds
from tuning.results.multi_task import AnyResults
from tuning.results.runs import Run
from tuning.tracking.records import SHARED_SETTING, TARGET, TASK, TO_ROUNDING_TARGET, mean_curves

# Programs may read these columns by their place, so a new one goes in `_added_columns`.
_IDENTITY = ("trial", "run_id", "method")
_NUMBERS = (
    *("objective", "confirmed_objective", "confirmed_test_error", "test_error"),
    *("passes", "passes_to_target", "worst_ratio", "repaired_worst_ratio"),
    *("observed_worst_ratio", "own_worst_ratio", "gradient_worst_ratio"),
    *("final_slack", "measured_variance", "assumed_variance", "diverged_at", "k0", "k1"),
)
_WORDS = (
    *("verdict", "repaired_verdict", "observed_verdict", "own_verdict", "gradient_verdict"),
    *("audit", "noise_check", "informative", "error"),
)
_COSTS = ("seconds", "seconds_to_target", "steps_to_target", TO_ROUNDING_TARGET)
_BOUNDS = ("printed_bound", "repaired_bound", "observed_bound", "own_bound", "gradient_bound")

_Reader = Callable[[Run, Iterable[str]], dict[str, object]]


def trial_rows(results: AnyResults) -> list[dict[str, object]]:
    """Return a row for each trial, for JSON. Its parameters are under `params`."""
    added = _added_columns()
    return [
        _identity(run)
        | {"state": run.state.value, "params": run.params}
        | _numbers(run, _NUMBERS)
        | _other_scores(run)
        | _words(run, _WORDS)
        | {"repeat": run.repeat}
        | {name: read(run, [name])[name] for name, read in added.items()}
        for run in _with_retired(results)
    ]


def trials_frame(results: AnyResults) -> pd.DataFrame:
    """Return a row for each trial, with a column for each parameter."""
    runs = _with_retired(results)
    rows = trial_rows(results)
    has_repeats = any(task.repeats > 1 for task in results.tasks.values())
    head = [*_IDENTITY, "state", *(["repeat"] if has_repeats else [])]
    numbers = [*_NUMBERS, *dict.fromkeys(name for run in runs for name in _other_scores(run))]
    tail = [*numbers, *_WORDS, *_added_columns()]
    frame = pd.DataFrame(rows, columns=head + tail)
    frame = frame.astype(dict.fromkeys([*numbers, *_COSTS], float) | {SHARED_SETTING: "Int64"})
    # The user's optimizer may have an argument with the name of another column.
    parameters = {
        f"param_{name}" if name in frame else name: _parameter_column(name, runs)
        for name in dict.fromkeys(name for run in runs for name in run.params)
    }
    return pd.concat([frame[head], pd.DataFrame(parameters), frame[tail]], axis=1)


def curves_frame(results: AnyResults) -> pd.DataFrame:
    """Return a row for each recorded step, with the means over seeds and the bounds there."""
    frames = []
    for run in results.runs:
        if not (verified := results.tasks[run.task].verified(run)):
            continue
        result, verification = verified
        passes = math.nan if result.passes is None else result.passes
        frame = pd.DataFrame(_identity(run) | {"k": result.steps, "passes": passes})
        frame["seconds"] = math.nan if result.seconds is None else result.seconds
        frame[TASK] = None  # so that no score takes this name
        for name, means in mean_curves(result).items():
            frame[f"score_{name}" if name in frame else name] = means
        for name, (steps, values) in (result.series or {}).items():
            column = f"score_{name}" if name in frame else name
            series = pd.DataFrame(_identity(run) | {"k": steps, column: mean_over_seeds(values)})
            frame = frame.merge(series, how="outer", on=[*_IDENTITY, "k"])
        for key in headings():
            finding = verification.findings.get(key)
            frame[f"{key}_bound"] = frame["k"].map(finding.curve if finding else {})
        frames.append(frame.replace(math.inf, math.nan).assign(**{TASK: run.task or None}))
    if not frames:
        return pd.DataFrame(columns=["trial"])
    frame = pd.concat(frames, ignore_index=True)
    new_bounds = [name for key in headings() if (name := f"{key}_bound") not in _BOUNDS]
    added = ["seconds", TASK, *new_bounds]
    return frame[[*frame.columns.drop(added), *added]]


def as_csv(frame: pd.DataFrame) -> str:
    """Write a table as CSV. Text that a spreadsheet would run as a formula gets an apostrophe."""

    def inert(cell: object) -> object:
        risky = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{cell}" if risky else cell

    text = {name: frame[name].map(inert) for name in frame if frame[name].dtype.kind not in "fiub"}
    return frame.assign(**text).to_csv(index=False, lineterminator="\n")


def _with_retired(results: AnyResults) -> list[Run]:
    return sorted([*results.runs, *results.retired], key=lambda run: run.number)


def _is_retired(run: Run, names: Iterable[str]) -> dict[str, object]:
    return dict.fromkeys(names, bool(run.retired))


def _identity(run: Run) -> dict[str, object]:
    return dict(zip(_IDENTITY, (run.number, run.info.run_id, run.method), strict=True))


def _numbers(run: Run, names: Iterable[str]) -> dict[str, object]:
    values = {**run.metrics, "objective": run.objective}
    values[TO_ROUNDING_TARGET] = run.outcome.passes_to_target
    if TARGET in run.tags:
        values |= run.cost_to_target._asdict()
    for name in ("diverged_at", "steps_to_target", *first_step_names()):
        if (step := values.get(name)) is not None:
            values[name] = int(step)
    return {name: values.get(name) for name in names}


def _words(run: Run, names: Iterable[str]) -> dict[str, object]:
    row = run.verdict_row
    return {name: None if row.get(name) == "" else row.get(name) for name in names}


def _place(run: Run, names: Iterable[str]) -> dict[str, object]:
    """Read the run's task and the number of its shared setting, where the sweep has such."""
    values = {TASK: run.task, SHARED_SETTING: run.shared}
    return {name: values[name] or None for name in names}


def _added_columns() -> dict[str, _Reader]:
    """Return how to read each of the last columns, ending with those of any bound that is new."""
    of_bounds: dict[str, _Reader] = dict.fromkeys(field_names("verdict"), _words)
    of_bounds |= dict.fromkeys([*field_names("worst_ratio"), *first_step_names()], _numbers)
    new = {name: read for name, read in of_bounds.items() if name not in (*_NUMBERS, *_WORDS)}
    # A later column goes after those that are here.
    return {
        "proposed_by": _words,
        **dict.fromkeys(_COSTS, _numbers),
        **dict.fromkeys((TASK, SHARED_SETTING), _place),
        "retired": _is_retired,
        **new,
    }


def _other_scores(run: Run) -> dict[str, float]:
    """Return a network's scores beside its error, with a confirmed winner's on the test set."""
    confirmed = (name for name in sorted(run.metrics) if name.startswith("confirmed_test_"))
    return run.problem_metrics | {
        name: run.metrics[name] for name in confirmed if name not in _NUMBERS
    }


def _parameter_column(name: str, runs: list[Run]) -> list[Value]:
    """Return a parameter's values: as numbers if it can hold nothing else, and else as text."""
    takes_words = name in PARAMETERS and bool(PARAMETERS[name].words)
    given = [run.params[name] for run in runs if name in run.params]
    if not takes_words and all(type(value) in (int, float) for value in given):
        return [run.params.get(name) for run in runs]
    return [str(run.params[name]) if name in run.params else None for run in runs]
