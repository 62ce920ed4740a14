"""One trial as a plain record, made from its run in MLflow."""

import re
from dataclasses import dataclass

from mlflow.entities import Run as MlflowRun
from mlflow.entities import RunInfo

from nnag.methods.parameters import PARAMETERS, Setting
from nnag.theory.audit import AuditResult
from nnag.trace import ERROR, LOSS
from tuning.core.metric_names import FINAL
from tuning.core.target import CostToTarget
from tuning.core.trials import Outcome, TrialState
from tuning.results.verdicts import Row
from tuning.tracking.records import (
    CONFIRMATION_ERROR,
    CONFIRMATION_WARNINGS,
    REPORTED,
    RETIRED,
    SHARED_SETTING,
    TARGET,
    TASK,
    TEXT_PARAMS,
    UNDEFINED_CURVES,
    WARNINGS,
    ranking_passes_name,
    typed_param,
)

MEASURED = ("final_slack", "measured_variance", "assumed_variance")  # metrics of the verifier's


@dataclass(frozen=True)
class Run:
    """One trial, as MLflow has it."""

    number: int
    method: str  # its label in the sweep file
    state: TrialState
    params: Setting
    metrics: dict[str, float]
    tags: dict[str, str]
    info: RunInfo

    @classmethod
    def of(cls, run: MlflowRun) -> "Run":
        """Read a run. MLflow keeps parameters as text, and here they get their types back."""
        tags, params = run.data.tags, run.data.params
        names = [name for name in PARAMETERS if name in params]
        names += sorted(params.keys() - {*names, "seeds"})
        texts = tags.get(TEXT_PARAMS, "").split()
        typed = {
            name: params[name] if name in texts else typed_param(params[name]) for name in names
        }
        state = TrialState(tags.get("state", TrialState.RUNNING))
        if tags.get("audit") == AuditResult.FAILED:
            state = TrialState.FAILED  # also where only `nnag verify` or its confirmation found it
        stale = tags.get(UNDEFINED_CURVES, "").split()
        if tags.get(CONFIRMATION_ERROR):
            stale += [name for name in run.data.metrics if name.startswith("confirmed_")]
        metrics = {name: value for name, value in run.data.metrics.items() if name not in stale}
        return cls(int(tags["trial"]), tags["method"], state, typed, metrics, tags, run.info)

    @property
    def repeat(self) -> int:
        """The number of the search that it belongs to, among its method's."""
        return int(self.tags["repeat"])

    @property
    def task(self) -> str:
        """Its task's label, which is empty in a sweep with one `task`."""
        return self.tags.get(TASK, "")

    @property
    def shared(self) -> int:
        """Which of a shared search's settings it has, or 0."""
        return int(self.tags.get(SHARED_SETTING, 0))

    @property
    def retired(self) -> str | None:
        """Why an amendment has taken it out of its search, if one has."""
        return self.tags.get(RETIRED)

    @property
    def objective(self) -> float | None:
        """The trial's score, or None if it has no result."""
        return None if self.state is TrialState.FAILED else self.metrics.get("objective")

    @property
    def outcome(self) -> Outcome:
        """The part of the trial's outcome that ranks it."""
        maximise = self.tags.get("direction") == "maximise"
        passes = self.metrics.get(ranking_passes_name(has_target=TARGET in self.tags))
        undefined = self.state is TrialState.COMPLETE and self.objective is None
        return Outcome(self.objective, passes, maximise=maximise, undefined=undefined)

    @property
    def cost_to_target(self) -> CostToTarget:
        """What it had spent when it reached `task.target`, on its search's seeds."""
        if TARGET not in self.tags or self.objective is None:
            return CostToTarget()
        return CostToTarget(*map(self.metrics.get, CostToTarget._fields))

    @property
    def failure(self) -> str | None:
        """The error that it failed with. That of a complete trial only says why it has no score."""
        return None if self.tags.get("state") == TrialState.COMPLETE else self.tags.get("error")

    @property
    def warnings(self) -> list[str]:
        """The doubts on how its script has run, in its search and its confirmation."""
        texts = (self.tags.get(key, "") for key in (WARNINGS, CONFIRMATION_WARNINGS))
        return [line for text in texts for line in text.splitlines()]

    @property
    def verdict_row(self) -> Row:
        """What the verifier found, under the names that `nnag verify --json` has for it."""
        informative = {"true": True, "false": False}.get(self.tags.get("informative", ""))
        return {
            "audit": AuditResult.ABSENT.value,  # until the run has been audited
            **self.tags,
            **{name: self.metrics.get(name) for name in MEASURED},
            "informative": informative,
        }

    @property
    def problem_metrics(self) -> dict[str, float]:
        """The last values of `Problem.metrics`, as validation_NAME and, on a winner, test_NAME.

        Those of the numbers that a script reports are called final_NAME.
        """
        if REPORTED in self.tags:
            names = self.tags[REPORTED].split()
            known = (name for name in names if {name, FINAL + name} <= self.metrics.keys())
            return {f"final_{name}": self.metrics[FINAL + name] for name in known}
        named = (re.fullmatch(r"(?:validation|test)_(\w+)", name) for name in sorted(self.metrics))
        return {m[0]: self.metrics[m[0]] for m in named if m and m[1] not in (LOSS, ERROR)}
