"""The answer of a sweep with several tasks."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

from tuning.results import targets
from tuning.results.comparison import Comparison, compare
from tuning.results.multi_task import AnyResults, MultiTaskResults
from tuning.results.overall_sentences import answer_of, warnings_of
from tuning.results.overall_tables import Table, overall_table, titled_tables
from tuning.results.scoreboard import Scoreboard, scoreboard_of
from tuning.results.task_scores import TaskScore, earned


@dataclass(frozen=True)
class MultiTaskComparison:
    """Each task's usual comparison, and the answer over all of them."""

    results: MultiTaskResults
    tasks: dict[str, Comparison]  # by label

    @cached_property
    def scoreboard(self) -> Scoreboard:
        """The numbers of the overall answer."""
        return scoreboard_of(self.results, self.tasks)

    @property
    def targets(self) -> dict[str, float | None]:
        """Each task's target, given or derived. None where no result is there to derive it from."""
        return {label: task.results.target for label, task in self.tasks.items()}

    @cached_property
    def answer(self) -> list[str]:
        """The result, in sentences."""
        return answer_of(self.scoreboard)

    @cached_property
    def warnings(self) -> list[str]:
        """The doubts on the score, and the tasks' own warnings."""
        return warnings_of(self.scoreboard)

    def table(self) -> Table:
        """Return the methods' scores as text, header first."""
        return overall_table(self.scoreboard.whole)

    def tables(self) -> list[tuple[str, Table]]:
        """Return each table that the terminal prints, with its title. `table()` is the first."""
        return titled_tables(self.scoreboard)

    def as_json(self) -> dict[str, object]:
        """Return what `run --json` and ranking.json hold."""
        board = self.scoreboard
        whole = board.whole
        return {
            "answer": self.answer,
            "confirmed": bool(whole.tasks) and all(task.confirmed for task in whole.tasks),
            **whole.as_json(),
            "warnings": self.warnings,
            "targets": {
                label: {"value": task.results.target, "derived": task.target_is_derived}
                for label, task in self.tasks.items()
            },
            "target_rule": targets.RULE,
            "by_task": {task.label: _task_as_json(task) for task in whole.tasks},
            "left_out": board.left_out,
            "profiles": {
                name: {
                    label: list(map(list, profile))
                    for label, profile in whole.profiles(by_seconds=name == "seconds").items()
                }
                for name in ("passes", "seconds")
            },
            "parts": [
                {"name": part.name, "tasks": [task.label for task in part.tasks], **part.as_json()}
                for part in board.parts
            ],
            "sharing": [each.as_json() for each in board.sharing],
            "tasks": {label: task.as_json() for label, task in self.tasks.items()},
        }


AnyComparison: TypeAlias = Comparison | MultiTaskComparison


def compare_sweep(results: AnyResults) -> AnyComparison:
    """Compare the methods on each of a sweep's tasks, and over them if it has several."""
    if isinstance(results, MultiTaskResults):
        tasks = {label: compare(task, needs_target=True) for label, task in results.tasks.items()}
        return MultiTaskComparison(results, tasks)
    return compare(results)


def _finite(value: float) -> float | None:
    """Return a number as JSON can hold it, with None for infinity."""
    return value if math.isfinite(value) else None


def _task_as_json(task: TaskScore) -> dict[str, object]:
    by_seconds = task.taus_by_seconds
    methods = {
        label: {
            "result": attempt.fate.value,
            "tau": _finite(task.taus[label]),
            "tau_by_seconds": _finite(by_seconds[label]) if by_seconds else None,
            "score": earned(task.taus[label]),
            "rank": task.ranks[label],
            "tuned": attempt.tuned,
        }
        for label, attempt in task.attempts.items()
    }
    return {"unit": task.unit, "held_out": task.held_out, "methods": methods}
