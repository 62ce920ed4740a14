"""A sweep's runs as plain records."""

import contextlib
import json
from dataclasses import dataclass
from typing import Any

from nnag.errors import InputError
from nnag.methods.parameters import PARAMETERS, Value
from nnag.trace import TaskFacts, Trace, UnreadableTraceError
from tuning.core.status import Status
from tuning.core.trials import TrialState, rank_key
from tuning.results.verdicts import count_verdicts
from tuning.tracking.experiment import SWEEP, TRACE, Experiment


@dataclass(frozen=True)
class Run:
    trial: int
    method: str  # its label in the sweep file
    state: str
    params: dict[str, Value]
    metrics: dict[str, float]
    tags: dict[str, str]
    info: Any

    @classmethod
    def of(cls, run: Any) -> "Run":
        tags, params = run.data.tags, run.data.params
        typed = {name: _typed(name, params[name]) for name in PARAMETERS if name in params}
        state = tags.get("state", TrialState.RUNNING.value)
        return cls(
            int(tags["trial"]), tags["method"], state, typed, run.data.metrics, tags, run.info
        )

    @property
    def objective(self) -> float | None:
        return self.metrics.get("objective")

    @property
    def rank_key(self) -> tuple[tuple[float, float], int]:
        return rank_key(self.objective, self.metrics.get("passes_to_target")), self.trial


@dataclass(frozen=True)
class Results:
    experiment: Experiment
    status: Status
    sweep: dict[str, Any]  # sweep.json
    runs: list[Run]

    @property
    def facts(self) -> TaskFacts:
        return TaskFacts(**self.sweep["facts"])

    @property
    def spaces(self) -> dict[str, dict[str, Any]]:
        return self.sweep["definition"]["methods"]

    def completed(self, label: str) -> list[Run]:
        """A method's complete runs, the best first."""
        runs = (
            run for run in self.runs if run.method == label and run.state == TrialState.COMPLETE
        )
        return sorted(runs, key=lambda run: run.rank_key)

    def trace(self, run: Run, name: str = TRACE) -> Trace | None:
        content = self.experiment.tracking.download(run.info, name)
        with contextlib.suppress(UnreadableTraceError):  # `nnag verify` is what reports those
            return Trace.from_bytes(content) if content else None
        return None

    def verdict_counts(self) -> dict[str, dict[str, int]]:
        return count_verdicts([run.tags for run in self.runs])


def read_runs(experiment: Experiment) -> list[Run]:
    return sorted(map(Run.of, experiment.trial_runs()), key=lambda run: run.trial)


def read_results(experiment: Experiment, status: Status) -> Results:
    summary = experiment.summary_run()
    description = experiment.tracking.download(summary.info, SWEEP) if summary else None
    runs = read_runs(experiment)
    if not description:
        if runs:
            experiment.require_artifacts([run.info for run in runs])
        raise InputError(
            f"The summary run of {experiment.name!r} is missing. Run the sweep again to restore it."
        )
    return Results(experiment, status, json.loads(description), runs)


def _typed(name: str, text: str) -> Value:
    if text in PARAMETERS[name].words:
        return text
    return int(text) if PARAMETERS[name].whole else float(text)
