"""A sweep's runs as plain records."""

import ast
import contextlib
import json
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NotRequired, TypedDict

from mlflow.entities import Run as MlflowRun
from mlflow.entities import RunInfo

from nnag.errors import InputError
from nnag.methods.parameters import PARAMETERS, Setting, Value
from nnag.methods.torch_optimizer import Conventions
from nnag.theory.audit import AuditResult
from nnag.trace import ERROR, LOSS, TaskFacts, Trace, UnreadableTraceError
from tuning.core.status import Status
from tuning.core.trials import Outcome, TrialState
from tuning.results.verdicts import Row, count_verdicts, failed_audit
from tuning.sweepfile.space import SearchSpace
from tuning.tracking.experiment import SWEEP, TRACE, Experiment

MEASURED = ("final_slack", "measured_variance", "assumed_variance")  # metrics of the verifier's


class SweepDescription(TypedDict):
    """sweep.json in the summary run: all that a report needs, beside the trials' runs."""

    file: dict[str, object]
    definition: dict[str, Any]
    facts: dict[str, Any]
    confirm: int
    repeats: NotRequired[int]
    trials: NotRequired[dict[str, int]]  # of one search, by label
    sampler: NotRequired[str]
    is_share: NotRequired[bool]  # the objective is the share of wrong classes
    sizes: dict[str, float]  # the number of settings in each space
    conventions: NotRequired[dict[str, dict[str, Any]]]  # of the user's optimizers, by label
    task_notes: NotRequired[list[str]]  # as `nnag check` has them, such as how the data was read
    task_warnings: NotRequired[list[str]]
    versions: dict[str, str]


@dataclass(frozen=True)
class Run:
    """One trial, as MLflow has it."""

    trial: int
    method: str  # its label in the sweep file
    state: TrialState
    params: Setting
    metrics: dict[str, float]
    tags: dict[str, str]
    info: RunInfo

    @classmethod
    def of(cls, run: MlflowRun) -> "Run":
        """MLflow keeps parameters as text, and here they get their types back."""
        tags, params = run.data.tags, run.data.params
        names = [name for name in PARAMETERS if name in params]
        names += sorted(params.keys() - {*names, "seeds"})
        typed = {name: _typed(params[name]) for name in names}
        state = TrialState(tags.get("state", TrialState.RUNNING))
        if tags.get("audit") == AuditResult.FAILED:
            state = TrialState.FAILED  # also where only `nnag verify` or its confirmation found it
        return cls(
            int(tags["trial"]), tags["method"], state, typed, run.data.metrics, tags, run.info
        )

    @property
    def repeat(self) -> int:
        """Which of its method's searches it belongs to."""
        return int(self.tags.get("repeat", 0))

    @property
    def objective(self) -> float | None:
        """None for a trial that has no result."""
        return None if self.state is TrialState.FAILED else self.metrics.get("objective")

    @property
    def verdict_row(self) -> Row:
        """What the verifier found, under the names that `nnag verify --json` has for it."""
        informative = {"true": True, "false": False}.get(self.tags.get("informative", ""))
        return {
            "audit": AuditResult.ABSENT.value,  # on a run that was logged before there was one
            **self.tags,
            **{name: self.metrics.get(name) for name in MEASURED},
            "informative": informative,
        }

    @property
    def outcome(self) -> Outcome:
        """As much of it as ranks the trial."""
        maximise = self.tags.get("direction") == "maximise"
        return Outcome(self.objective, self.metrics.get("passes_to_target"), maximise=maximise)

    @property
    def problem_metrics(self) -> dict[str, float]:
        """The last values of `Problem.metrics`, as validation_NAME and, on a winner, test_NAME."""
        named = (re.fullmatch(r"(?:validation|test)_(\w+)", name) for name in sorted(self.metrics))
        return {m[0]: self.metrics[m[0]] for m in named if m and m[1] not in (LOSS, ERROR)}

    @property
    def rank_key(self) -> tuple[tuple[float, float], int]:
        """Sorts the best first, and the earlier of two equal ones."""
        return self.outcome.rank_key, self.trial


@dataclass(frozen=True)
class Results:
    """All that MLflow has of a sweep, except the traces, which are fetched when asked for."""

    experiment: Experiment
    status: Status
    sweep: SweepDescription
    runs: list[Run]

    @property
    def facts(self) -> TaskFacts:
        """The task's size, its L and its optimum."""
        return TaskFacts.from_json(self.sweep["facts"])

    @cached_property
    def spaces(self) -> dict[str, SearchSpace]:
        """By label."""
        described = self.sweep["definition"]["methods"].items()
        return {label: SearchSpace.from_description(label, each) for label, each in described}

    def conventions(self, label: str) -> Conventions:
        """How a method's optimizer was driven, which is known here without importing it."""
        return Conventions(**self.sweep.get("conventions", {}).get(label, {}))

    @cached_property
    def repeats(self) -> int:
        """The searches of each method, whether they have begun or not."""
        return max([self.sweep.get("repeats", 1), *(run.repeat + 1 for run in self.runs)])

    @cached_property
    def searches(self) -> dict[str, list[list[Run]]]:
        """The runs by label and repeat, in the order in which they were proposed."""
        searches: dict[str, list[list[Run]]] = {
            label: [[] for _ in range(self.repeats)] for label in self.spaces
        }
        for run in self.runs:
            if run.method in searches:
                searches[run.method][run.repeat].append(run)
        return searches

    def completed(self, label: str) -> list[Run]:
        """A method's complete runs over all its searches, the best first."""
        return best_first([run for runs in self.searches[label] for run in runs])

    def lost_its_winner(self, label: str) -> bool:
        """Whether a search's confirmed winner has failed an audit, and no other is confirmed."""
        return any(
            any("confirmed_seeds" in run.tags and failed_audit(run.verdict_row) for run in runs)
            and not any("confirmed_seeds" in run.tags for run in best_first(runs)[:1])
            for runs in self.searches[label]
        )

    def trace(self, run: Run, name: str = TRACE) -> Trace | None:
        """None if it is missing or damaged, which `nnag verify` is there to report."""
        return readable_trace(self.experiment.tracking.download(run.info, name))

    def verdict_rows(self) -> list[Row]:
        """Of the runs that have been verified."""
        return [run.verdict_row for run in self.runs if "verdict" in run.tags]

    def verdict_counts(self) -> dict[str, dict[str, int]]:
        """For each bound, how many runs have each verdict."""
        return count_verdicts(self.verdict_rows())


def best_first(runs: list[Run]) -> list[Run]:
    """Those that are complete, in the order of their results."""
    complete = (run for run in runs if run.state is TrialState.COMPLETE)
    return sorted(complete, key=lambda run: run.rank_key)


def readable_trace(content: bytes | None) -> Trace | None:
    """None if there is none, or if it is damaged."""
    with contextlib.suppress(UnreadableTraceError):
        return Trace.from_bytes(content) if content else None
    return None


def read_runs(experiment: Experiment) -> list[Run]:
    """The trials' runs, in order of number."""
    return sorted(map(Run.of, experiment.trial_runs()), key=lambda run: run.trial)


def read_results(experiment: Experiment, status: Status) -> Results:
    """From MLflow alone, also while the sweep runs."""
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


def _typed(text: str) -> Value:
    """The value whose `str` this is. A word in a sweep file never reads as a Python literal."""
    try:
        value = ast.literal_eval(text)
    except (SyntaxError, ValueError):
        return text
    return value if isinstance(value, float | int | tuple | None) else text
