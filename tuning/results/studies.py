"""A sweep's searches as Optuna studies in a SQLite file, for Optuna's own plots and dashboard."""

import contextlib
import json
import math
import sqlite3
import tempfile
import warnings
from datetime import datetime
from pathlib import Path

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution
from optuna.trial import FrozenTrial
from optuna.trial import TrialState as OptunaState

from nnag.errors import InputError
from nnag.methods.parameters import Value
from tuning.core.trials import TrialState
from tuning.results.export import trial_rows
from tuning.results.multi_task import AnyResults
from tuning.results.reading import Results
from tuning.results.runs import Run
from tuning.search.distributions import distributions_of, to_optuna
from tuning.sweepfile.space import SearchSpace
from tuning.tracking.records import SHARED_SETTING, TASK, TO_ROUNDING_TARGET

_STATES = {
    TrialState.COMPLETE: OptunaState.COMPLETE,
    TrialState.PRUNED: OptunaState.PRUNED,
    TrialState.DIVERGED: OptunaState.FAIL,  # any value for it would be made up
    TrialState.FAILED: OptunaState.FAIL,
    TrialState.RUNNING: OptunaState.RUNNING,
    TrialState.WAITING: OptunaState.WAITING,
}
# Of a trial's row in the other exports.
_ATTRIBUTES = (
    *("trial", "run_id", "state", "winner", "confirmed_objective", "passes_to_target"),
    *("verdict", "repaired_verdict", "audit", "diverged_at", "error", "proposed_by"),
    *("seconds", "seconds_to_target", "steps_to_target", TO_ROUNDING_TARGET, TASK, SHARED_SETTING),
)
# Counts what an export did not write: studies, trials, and notes from Optuna's dashboard.
_OTHERS_WORK = """
    SELECT (SELECT count(*) FROM studies WHERE study_id NOT IN
                (SELECT study_id FROM study_user_attributes WHERE key = 'nnag_sweep'))
         + (SELECT count(*) FROM trials WHERE trial_id NOT IN
                (SELECT trial_id FROM trial_user_attributes WHERE key = 'run_id'))
         + (SELECT count(*) FROM study_system_attributes WHERE key LIKE 'dashboard:%note%')
"""
_SWEEPS = "SELECT value_json FROM study_user_attributes WHERE key = 'nnag_sweep'"


def require_replaceable(file: Path, sweep: str) -> None:
    """Refuse to write over a file, unless it holds only an earlier export of this sweep."""
    if not file.is_file() or not file.stat().st_size:
        return
    with (
        contextlib.suppress(sqlite3.Error),
        contextlib.closing(sqlite3.connect(f"{file.resolve().as_uri()}?mode=ro", uri=True)) as old,
    ):
        if old.execute(_OTHERS_WORK).fetchone() == (0,):
            names = (json.loads(name) for (name,) in old.execute(_SWEEPS).fetchall())
            if others := [name for name in names if name != sweep]:
                raise InputError(
                    f"{file} holds the studies of another sweep, {others[0]!r}, and they would be "
                    "lost. Choose another name, or delete the file."
                )
            return
    raise InputError(
        f"{file} holds more than an earlier export of studies, and that would be lost. "
        "Choose another name, or delete the file."
    )


def as_studies(results: AnyResults) -> bytes:
    """Return the content of a SQLite file with a study for each search."""
    verbosity = optuna.logging.get_verbosity()
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        stack.callback(optuna.logging.set_verbosity, verbosity)
        optuna.logging.set_verbosity(optuna.logging.WARNING)
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
        file = Path(folder, "studies.db")
        storage = optuna.storages.RDBStorage(
            f"sqlite:///{file}", engine_kwargs={"creator": lambda: _connect(file)}
        )
        stack.callback(storage.engine.dispose)
        for task in results.tasks.values():
            _add_studies(task, storage)
        return file.read_bytes()


def _add_studies(results: Results, storage: optuna.storages.RDBStorage) -> None:
    rows = {row["trial"]: row for row in trial_rows(results)}
    for label, searches in results.searches.items():
        for repeat, runs in enumerate(searches):
            distributions = _distributions(results.spaces[label], runs)
            best = results.winner_of(runs)
            _new_study(results, storage, label, repeat).add_trials(
                _trial(results, run, distributions, rows[run.number] | {"winner": run is best})
                for run in runs
            )


def _connect(file: Path) -> sqlite3.Connection:
    """Open a scratch file that does not wait for the disk, since Optuna commits each trial."""
    connection = sqlite3.connect(file)
    connection.executescript("PRAGMA synchronous = OFF; PRAGMA journal_mode = MEMORY")
    return connection


def _new_study(
    results: Results, storage: optuna.storages.RDBStorage, label: str, repeat: int
) -> optuna.Study:
    name = f"{results.task}: {label}" if results.task else label
    study = optuna.create_study(
        storage=storage,
        study_name=f"{name} (repeat {repeat})" if results.repeats > 1 else name,
        direction="maximize" if results.objective.maximise else "minimize",
    )
    study.set_metric_names([results.objective.title])
    study.set_user_attr("nnag_sweep", results.status.name)
    study.set_user_attr("fixed", dict(results.spaces[label].fixed))
    return study


def _distributions(space: SearchSpace, runs: list[Run]) -> dict[str, BaseDistribution]:
    """Return distributions of the choices themselves, where the sampler's have their positions."""
    found = distributions_of(space.covering([run.params for run in runs]))
    for name, dimension in space.searched.items():
        if isinstance(dimension, tuple):
            found[name] = CategoricalDistribution(list(map(_choice, dimension)))
    return found


def _choice(value: Value) -> bool | int | float | str | None:
    return str(value) if isinstance(value, tuple) else value


def _trial(
    results: Results, run: Run, distributions: dict[str, BaseDistribution], row: dict[str, object]
) -> FrozenTrial:
    positions, state = to_optuna(results.spaces[run.method], run.params), _STATES[run.state]
    if run.outcome.undefined:
        state = OptunaState.FAIL  # Optuna has no complete trial without a value
    trial = optuna.create_trial(
        state=state,
        value=run.objective if state in (OptunaState.COMPLETE, OptunaState.PRUNED) else None,
        params={
            name: distribution.choices[int(positions[name])]
            if isinstance(distribution, CategoricalDistribution)
            else run.params[name]
            for name, distribution in distributions.items()
        },
        distributions=distributions,
        user_attrs={name: row[name] for name in _ATTRIBUTES if row[name] is not None},
        intermediate_values=_intermediate_values(results, run),
    )
    if state is not OptunaState.WAITING:
        trial.datetime_start = datetime.fromtimestamp(run.info.start_time / 1000)
    if state.is_finished():
        ended = run.info.end_time or run.info.start_time
        trial.datetime_complete = datetime.fromtimestamp(ended / 1000)
    return trial


def _intermediate_values(results: Results, run: Run) -> dict[int, float]:
    """Return a network's objective wherever it is defined, by the steps that MLflow has too."""
    if not (results.objective.by_epoch and (result := results.result(run))):
        return {}
    _, numbers = result.axis
    pairs = zip(numbers.tolist(), result.means.tolist(), strict=True)
    return {number: mean for number, mean in pairs if not math.isnan(mean)}
