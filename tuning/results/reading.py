"""A sweep's results as one plain value, and how that is read from MLflow."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from nnag.methods.torch_optimizer import Conventions
from nnag.theory.verdicts import Verification
from nnag.trace import Objective, TaskFacts, UnreadableTraceError
from tuning.core.amendments import AmendmentRecord
from tuning.core.result import Result
from tuning.core.status import Status
from tuning.core.trials import Search, Stage
from tuning.core.winner import best_first, winner
from tuning.results.description import SweepDescription
from tuning.results.runs import Run
from tuning.results.verdicts import Row, count_verdicts, failed_audit
from tuning.sweepfile.space import SearchSpace
from tuning.tracking.experiment import CONFIRMATION, TRACE, Experiment
from tuning.tracking.records import verification_of

# Gives the stored file of a run's search or confirmation, or None if there is none.
Fetch = Callable[[Run, Stage], bytes | None]


@dataclass(frozen=True)
class Results:
    """All that is known of one task. A run's `Result` is fetched only when it is asked for."""

    fetch: Fetch
    status: Status
    sweep: SweepDescription
    runs: list[Run]
    task: str = ""  # its label, in a sweep with `tasks`
    shared: "SharedSearches | None" = None
    retired: list[Run] = field(default_factory=list)  # by amendments, and not among `runs`
    amendments: list[AmendmentRecord] = field(default_factory=list)  # of the whole sweep

    @property
    def tasks(self) -> "dict[str, Results]":
        """Itself by its task's label, as the results of several tasks give them."""
        return {self.task: self}

    @property
    def held_out(self) -> bool:
        """Whether a shared search has chosen its settings without looking at this task."""
        return self.sweep["definition"].get("held_out", False)

    @cached_property
    def objective(self) -> Objective:
        """What the trials are ranked by."""
        return Objective(**self.sweep["objective"])

    @property
    def target(self) -> float | None:
        """`task.target`, if the sweep has one."""
        return self.sweep["definition"].get("task", {}).get("target")

    @property
    def is_of_script(self) -> bool:
        """Whether the task is the user's script, which is the only kind without a budget."""
        return self.sweep["definition"].get("budget") == {}

    @property
    def step_name(self) -> str:
        """What the task calls a step. A script may count epochs, say."""
        return self.sweep["definition"].get("task", {}).get("step_name", "step")

    def value_in_words(self, value: str) -> str:
        """Name a value of the objective. No article fits every name that a script may give."""
        title = self.objective.title
        return f"{title} = {value}" if self.is_of_script else f"a {title} of {value}"

    @property
    def rounding_target(self) -> str:
        """What a sentence calls the gap whose passes rank the methods at rounding level."""
        return "target" if self.target is None else "rounding target"

    @cached_property
    def facts(self) -> TaskFacts:
        """The task's size, its L and its optimum."""
        return TaskFacts.from_json(self.sweep["facts"])

    @cached_property
    def spaces(self) -> dict[str, SearchSpace]:
        """Each method's search space, by label."""
        described = self.sweep["definition"]["methods"].items()
        return {label: SearchSpace.from_description(label, entry) for label, entry in described}

    def conventions(self, label: str) -> Conventions:
        """Return how a method's optimizer was driven, without importing it."""
        return Conventions(**self.sweep["conventions"].get(label, {}))

    @cached_property
    def repeats(self) -> int:
        """The number of searches of each method, whether they have begun or not."""
        return max([self.sweep["repeats"], *(run.repeat + 1 for run in self.runs)])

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

    def runs_of(self, label: str) -> list[Run]:
        """Return a method's runs over all its searches."""
        return [run for run in self.runs if run.method == label]

    def completed(self, label: str) -> list[Run]:
        """Return a method's complete runs that have an objective, the best first."""
        return best_first(self.runs_of(label))

    def winners(self, label: str) -> list[Run]:
        """Return the winner of each of a method's searches that has one."""
        return list(filter(None, map(self.winner_of, self.searches[label])))

    def winner_of(self, runs: list[Run]) -> Run | None:
        """Return the best of one search's runs, or the one that a shared search has chosen."""
        if self.shared and runs:
            chosen = self.shared.choices.get(Search(runs[0].method, runs[0].repeat))
            runs = [run for run in runs if run.shared == chosen]
        return winner(runs)

    def shared_choice(self, label: str) -> Run | None:
        """Return this task's run of the one setting that a method is to have on all the tasks."""
        if not (self.shared and (repeats := self.shared.repeats[label])):
            return None
        chosen = self.shared.choices[Search(label, repeats[0])]
        runs = self.runs_of(label)
        return next((run for run in runs if (run.repeat, run.shared) == (repeats[0], chosen)), None)

    def as_searched(self, label: str) -> "Results":
        """Return a method's trials as its sampler saw them, to judge whether it is tuned."""
        return self.shared.as_searched[label] if self.shared else self

    def with_own_winners(self) -> "Results":
        """Return the results as they would be if this task took its own best of a shared search."""
        return replace(self, shared=None)

    def lost_its_winner(self, label: str) -> bool:
        """Tell whether a search's confirmed winner failed an audit, and no other is confirmed."""
        for runs in self.searches[label]:
            confirmed = [run for run in runs if "confirmed_seeds" in run.tags]
            has_failed = any(failed_audit(run.verdict_row) for run in confirmed)
            if has_failed and self.winner_of(runs) not in confirmed:
                return True
        return False

    def result(self, run: Run, stage: Stage = Stage.SEARCH) -> Result | None:
        """Return a run's result. None if it is missing or damaged, which `nnag verify` reports."""
        return readable(self.fetch(run, stage))

    def verified(self, run: Run) -> tuple[Result, Verification] | None:
        """Return a run's result with what the theory finds on it, for all that shows its bounds."""
        result = self.result(run)
        return (result, verification_of(result)) if result else None

    def verdict_rows(self) -> list[Row]:
        """Return the stored verdicts of the runs that have been verified."""
        return [run.verdict_row for run in self.runs if "verdict" in run.tags]

    def verdict_counts(self) -> dict[str, dict[str, int]]:
        """Count, for each bound, the runs that have each verdict."""
        return count_verdicts(self.verdict_rows())


class SharedSearches(NamedTuple):
    """What the searches of `tuning: shared` have found on all the tasks together."""

    choices: dict[Search, int | None]  # each one's best setting, as `Run.shared` numbers it
    as_searched: dict[str, Results]  # by label: its leading task, with mean regrets for objectives
    repeats: dict[str, list[int]]  # by label: those that have a choice, the best first


def readable(content: bytes | None) -> Result | None:
    """Return the result in a file, or None if there is no file or it is damaged."""
    with contextlib.suppress(UnreadableTraceError):
        return Result.from_bytes(content) if content else None
    return None


def download(experiment: Experiment, run: Run, stage: Stage) -> bytes | None:
    """Fetch the file of a run's search or confirmation from MLflow."""
    name = CONFIRMATION if stage is Stage.CONFIRM else TRACE
    with experiment.tracking.reporting_faults():
        return experiment.tracking.download(run.info, name)


def read_runs(experiment: Experiment) -> list[Run]:
    """Read the trials' runs, in order of number."""
    return sorted(map(Run.of, experiment.trial_runs()), key=lambda run: run.number)
