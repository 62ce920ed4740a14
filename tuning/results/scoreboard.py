"""Choose the tasks that count, and score the methods over them all and over their parts."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

from tuning.core.sharing import Tuning
from tuning.core.status import SweepState
from tuning.results.comparison import Comparison
from tuning.results.multi_task import MultiTaskResults
from tuning.results.sharing_costs import Sharing, sharing_of, with_own_winners
from tuning.results.standings import Standings, standings_of
from tuning.results.task_scores import Fate, Kind, TaskScore, score_task

UNFINISHED = "some method has no result there yet"
LOST = "a winner's trace is lost or damaged, which `nnag verify` reports"


@dataclass(frozen=True)
class Scoreboard:
    """The numbers of the overall answer. `scoreboard_of` makes one."""

    comparisons: dict[str, Comparison]  # of all the sweep's tasks, by label
    whole: Standings  # over the tasks that count
    parts: list[Standings]
    left_out: dict[str, str]  # the reason, by task
    sharing: list[Sharing]  # with `tuning: shared`, in the order of `whole`
    without_sharing: list[str]  # the tasks that count, but whose own best cannot be compared


def scoreboard_of(results: MultiTaskResults, comparisons: dict[str, Comparison]) -> Scoreboard:
    """Score a sweep. A task is left out for all methods or for none, and never for its results."""
    reasons = {label: _why_left_out(each) for label, each in comparisons.items()}
    left_out = {label: reason for label, reason in reasons.items() if reason}
    counted = (each for label, each in comparisons.items() if label not in left_out)
    tasks = [score_task(comparison, results.labels) for comparison in counted]
    whole = standings_of("tasks", tasks)
    sharing, without_sharing = [], []
    if results.tuning is Tuning.SHARED:
        owns = {task.label: with_own_winners(comparisons[task.label]) for task in tasks}
        pairs = [(comparisons[label], own) for label, own in owns.items() if own]
        sharing = [sharing_of(label, pairs) for label in whole.labels]
        without_sharing = [label for label, own in owns.items() if not own]
    return Scoreboard(comparisons, whole, parts_of(tasks), left_out, sharing, without_sharing)


def parts_of(tasks: list[TaskScore]) -> list[Standings]:
    """Score each part that may have another answer than the whole, among the methods run there."""
    parts = []
    for name, chosen in _subsets(tasks):
        if 0 < len(chosen) < len(tasks):
            labels = [label for label in chosen[0].attempts if _noises(chosen, label)]
            parts.append(standings_of(name, _among(chosen, labels)))
    by_noise = defaultdict(list)
    for label in tasks[0].attempts if tasks else ():
        if noises := _noises(tasks, label):  # a kind of task that takes no noise adds a 0
            by_noise[" or ".join(sorted(noises - {"0"})) or "0"].append(label)
    for noise, labels in by_noise.items():
        if len(labels) > 1 and len(by_noise) > 1:
            parts.append(standings_of(f"tasks with noise {noise}", _among(tasks, labels)))
    return parts


def _subsets(tasks: list[TaskScore]) -> Iterator[tuple[str, list[TaskScore]]]:
    kinds = {kind.value: [task for task in tasks if task.kind is kind] for kind in Kind}
    yield from kinds.items()
    fates = [{attempt.fate for attempt in task.attempts.values()} for task in tasks]
    common = [task for task, found in zip(tasks, fates, strict=True) if Fate.NOT_RUN not in found]
    if common not in kinds.values():
        yield "tasks with all methods", common
    yield "held-out tasks", [task for task in tasks if task.held_out]


def _noises(tasks: list[TaskScore], label: str) -> set[str]:
    """Return the levels of noise that a method faces. There are none if it is never run."""
    return {noise for task in tasks if (noise := task.attempts[label].noise) is not None}


def _among(tasks: list[TaskScore], labels: list[str]) -> list[TaskScore]:
    return [replace(task, attempts={k: task.attempts[k] for k in labels}) for task in tasks]


def _why_left_out(comparison: Comparison) -> str | None:
    """Say why a task cannot be scored, if so. What is only unknown must not count as a miss."""
    results = comparison.results
    ranked = {method.label for method in comparison.methods}
    for label in results.spaces.keys() - ranked:
        # A shared search's choice may still change until its trials have ended on all tasks.
        for view in (results, results.as_searched(label)):
            ended = sum(run.state.finished for run in view.runs_of(label))
            planned = results.repeats * results.sweep["trials"].get(label, 0)
            if not ended or (ended < planned and results.status.state is not SweepState.FINISHED):
                return UNFINISHED
    return LOST if comparison.lacks_costs else None
