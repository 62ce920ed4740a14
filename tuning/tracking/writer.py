"""Verify one trial and write it to its run. This may happen in any process."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from mlflow.entities import Metric, RunInfo

from nnag.theory.verdicts import Verification, unverifiable
from tuning.core.locations import Locations
from tuning.core.result import Result
from tuning.core.trials import Stage, Trial, TrialState
from tuning.tracking import records
from tuning.tracking.connection import Tracking
from tuning.tracking.experiment import (
    CONFIRMATION,
    CONFIRMATION_OUTPUT,
    OUTPUT,
    TRACE,
    Experiment,
    Point,
)

_RETIRED = "retired: "  # before a run's name
_RUN_STATUS = {
    TrialState.FAILED: "FAILED",
    TrialState.WAITING: "KILLED",
    TrialState.RUNNING: "RUNNING",
}


class Logged(NamedTuple):
    """What MLflow has of a trial."""

    run: RunInfo
    # The first that its curves lack, on a network that is still running. None: ask MLflow.
    next_step: int | None = 0
    thinned: bool = False
    amendment: int = 0  # the latest that its run shows


@dataclass(frozen=True)
class Entry:
    """All that is needed to bring one run up to date, so that a writer needs no store."""

    trial: Trial
    name: str  # for a new run
    logged: Logged | None
    tags: dict[str, str]  # those that all the sweep's trials have
    seeds: int
    result: bytes | None  # of its search, in whatever stage it is
    final_file: bytes | None = None  # a winner's confirmation or weights
    fill_in: bool = False  # only add the points that its curves lack
    target: float | None = None  # `task.target`
    output: bytes | None = None  # what a script wrote, in the trial's stage
    correct: bool = False  # only show what amendments have changed


def connect(locations: Locations, name: str) -> Callable[[Entry], Logged]:
    """Open MLflow in a writer's own process, and return `RunWriter.write`."""
    return RunWriter(Experiment.find(Tracking(locations), name)).write


def fill_in(experiment: Experiment, run: RunInfo, result: Result, found: Verification) -> None:
    """Add the points that a run's thinned curves lack."""
    points = [*records.curve_points(result), *records.bound_points(result, found)]
    drawn = {
        (name, point.step)
        for name in {name for name, _, _ in points}
        for point in experiment.client.get_metric_history(run.run_id, name)
    }
    missing = [point for point in points if point[:2] not in drawn]
    experiment.log(run, missing, at=run.start_time / 1000)
    experiment.log(run, tags={records.CURVES: records.FULL})  # only now that it is true


class RunWriter:
    """Writes runs in steps that can all be repeated, so a fault leaves no gap or duplicate."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment

    def write(self, entry: Entry) -> Logged:
        """Bring one run up to date. A fault raises `MlflowError` or `DiskFullError`."""
        trial = entry.trial
        with self._experiment.tracking.reporting_faults():
            logged = entry.logged or self._create_run(entry)
            if entry.output:
                name = OUTPUT if trial.stage is Stage.SEARCH else CONFIRMATION_OUTPUT
                self._experiment.tracking.upload(logged.run, name, entry.output)
            if entry.correct:
                logged = self._write_correction(entry, logged)
            elif entry.fill_in:
                assert entry.result
                result = Result.from_bytes(entry.result)
                fill_in(self._experiment, logged.run, result, records.verification_of(result))
                logged = logged._replace(thinned=False)
            elif trial.stage is Stage.SEARCH:
                logged = self._write_search(entry, logged)
            elif trial.outcome.audit_failed or trial.state in (
                TrialState.COMPLETE,
                TrialState.DIVERGED,
            ):
                self._write_final(entry, logged.run)
        return logged

    def _create_run(self, entry: Entry) -> Logged:
        trial = entry.trial
        tags = {"trial": str(trial.number), "method": trial.label, "repeat": str(trial.repeat)}
        if trial.proposed_by:
            tags["proposed_by"] = str(trial.proposed_by)
        if trial.task:
            tags[records.TASK] = trial.task
        if trial.shared:
            tags[records.SHARED_SETTING] = str(trial.shared)
        tags |= records.setting_tags(trial.setting)
        run = self._experiment.create_run(
            entry.name, {"kind": "trial"} | tags, trial.outcome.started
        )
        return Logged(run.info)

    def _write_correction(self, entry: Entry, logged: Logged) -> Logged:
        """Bring the dashboard in line with sweep.json, by which all other readers go."""
        experiment, trial, run_id = self._experiment, entry.trial, logged.run.run_id
        correction, run = records.correction_of(trial), experiment.client.get_run(run_id)
        # MLflow deletes no metric, but shows the one with the latest time, and NaN for none.
        stamp = int(1000 * max(time.time(), trial.outcome.ended or 0)) + 1
        metrics = [
            Metric(name, math.nan if value is None else value, stamp, 0)
            for name, value in correction["metrics"].items()
            if value is not None or name in run.data.metrics
        ]
        experiment.client.log_batch(run_id, metrics, synchronous=True)
        for name, value in correction["tags"].items():
            if value is None and name in run.data.tags:
                experiment.client.delete_tag(run_id, name)
        tags = {name: value for name, value in correction["tags"].items() if value is not None}
        if trial.retired:
            tags["mlflow.runName"] = _RETIRED + str(run.info.run_name).removeprefix(_RETIRED)
            if not trial.state.finished:
                tags["state"] = trial.state.value
                experiment.client.set_terminated(run_id, _RUN_STATUS[trial.state])
        elif (trial.task, trial.label) != (
            run.data.tags.get(records.TASK, ""),
            run.data.tags["method"],
        ):
            tags["mlflow.runName"] = entry.name
        experiment.log(logged.run, params=correction["params"], tags=tags)  # its number goes last
        return logged._replace(amendment=trial.amended["number"])

    def _write_search(self, entry: Entry, logged: Logged) -> Logged:
        experiment, trial, run = self._experiment, entry.trial, logged.run
        outcome = trial.outcome
        result = Result.from_bytes(entry.result) if entry.result else None
        reason = f"the trial failed ({outcome.error})" if outcome.error else "it has no result yet"
        verification = records.verification_of(result) if result else unverifiable(reason)
        tags = records.verdict_tags(verification, result, run) | entry.tags
        points: list[Point] = []
        next_step: int | None = 0
        thinned = False
        if entry.result and result:
            experiment.tracking.upload(run, TRACE, entry.result)
            tags |= records.curve_tags(result)
            new_points = self._new_points if result.series is None else self._new_points_of_script
            points, next_step = new_points(entry, logged, result)
        if result and trial.state.finished:
            points += records.bound_points(result, verification)
            if thinned := not records.is_drawn_in_full(result, verification):
                points = records.thinned(points, verification)
            tags[records.CURVES] = records.THINNED if thinned else records.FULL
            values = records.final_values(result, outcome, entry.target)
            values |= records.verdict_values(verification)
            points += [(name, 0, value) for name, value in values.items()]

        tags["state"] = trial.state.value
        if outcome.warnings:
            tags[records.WARNINGS] = "\n".join(outcome.warnings)
        tags |= records.device_tags(outcome)
        if outcome.error or run.status == "FAILED":
            tags["error"] = outcome.error or ""
        params = {**trial.setting, "seeds": entry.seeds}
        experiment.log(run, points, params, tags, at=outcome.started)
        status = _RUN_STATUS.get(trial.state, "FINISHED")
        if status == "RUNNING":
            experiment.client.update_run(run.run_id, status)
        else:
            ended = int(1000 * (outcome.ended or time.time()))
            experiment.client.set_terminated(run.run_id, status, ended)
        return logged._replace(next_step=next_step, thinned=thinned)

    def _new_points(self, entry: Entry, logged: Logged, result: Result) -> tuple[list[Point], int]:
        """Return the points that the run's curves lack, and the step at which they will go on."""
        curves = list(records.curve_points(result))
        starts = {
            name: self._next_step(logged, result, name, entry.trial.outcome.started)
            for name in {name for name, _, _ in curves}
        }
        points = [(name, step, value) for name, step, value in curves if step >= starts[name]]
        if entry.trial.state.finished:
            return points, 0
        return points, max([*starts.values(), *(step + 1 for _, step, _ in points)])

    def _new_points_of_script(
        self, entry: Entry, logged: Logged, result: Result
    ) -> tuple[list[Point], int | None]:
        """Do the same for a script. MLflow cannot change a point, so only final ones are sent.

        A mean over seeds is not final until the trial ends, nor is a value at the latest step.
        """
        points = list(records.curve_points(result))
        is_finished = entry.trial.state.finished
        if not is_finished:
            last = int(result.steps[-1]) if entry.seeds == 1 else 0
            points = [point for point in points if (logged.next_step or 0) <= point[1] < last]
        if points and (logged.next_step is None or (is_finished and logged.next_step)):
            stamp = int(1000 * (entry.trial.outcome.started or 0))
            drawn = {
                (name, point.step)
                for name in {name for name, _, _ in points}
                for point in self._experiment.client.get_metric_history(logged.run.run_id, name)
                if point.timestamp == stamp
            }
            points = [point for point in points if point[:2] not in drawn]
        if is_finished:
            return points, 0
        return points, max((step + 1 for _, step, _ in points), default=logged.next_step)

    def _next_step(self, logged: Logged, result: Result, curve: str, started: float | None) -> int:
        """Find where a curve goes on. A resumed trial repeats some rows, and may round them anew.

        Each curve is asked for by itself, since MLflow has no point where one was undefined.
        """
        if logged.next_step is not None or not result.objective.by_epoch:
            return logged.next_step or 0
        history = self._experiment.client.get_metric_history(logged.run.run_id, curve)
        # Points with another time are from before the trial failed, and was begun again.
        stamp = int(1000 * (started or 0))
        return max((point.step + 1 for point in history if point.timestamp == stamp), default=0)

    def _write_final(self, entry: Entry, run: RunInfo) -> None:
        """Write a winner's confirmation or test result into the winner's own run."""
        outcome, confirmed = entry.trial.outcome, entry.trial.stage is Stage.CONFIRM
        if content := entry.final_file:
            self._experiment.tracking.upload(
                run, CONFIRMATION if confirmed else "model.pt", content
            )
        points = [
            ("confirmed_objective", 0, outcome.objective),
            ("test_error", 0, outcome.test_error),
            *((f"test_{name}", 0, value) for name, value in outcome.test_scores.items()),
        ]
        tags: dict[str, object] = {}
        if confirmed:
            tags["confirmed_seeds"] = outcome.seeds
            diverged = "It diverged." if outcome.diverged_at is not None else ""
            if outcome.warnings:
                tags[records.CONFIRMATION_WARNINGS] = "\n".join(outcome.warnings)
            tags[records.CONFIRMATION_ERROR] = outcome.error or diverged
        if confirmed and content:  # it decides the ranking, so its audit counts for the run
            assert entry.result
            result = Result.from_bytes(entry.result)
            confirmation = Result.from_bytes(content)
            verification = records.verification_of(result, confirmation)
            points += [
                (f"confirmed_test_{score}", 0, float(values.mean()))
                for score, values in confirmation.test_scores.items()
            ]
            tags |= records.verdict_tags(verification, result, run)
            ended = self._experiment.client.get_run(run.run_id).info
            self._experiment.show_audit(ended, failed=verification.audit.failed)
        elif outcome.error:
            tags["test_warning"] = outcome.error
        self._experiment.log(run, points, tags=tags, at=outcome.ended)
