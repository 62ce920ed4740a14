"""The overall answer and its warnings, in sentences."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from nnag.errors import counted, listed
from tuning.core.status import SweepState
from tuning.results import targets
from tuning.results.comparison import Comparison
from tuning.results.overall_contests import FEWEST_TASKS, OverallContest
from tuning.results.scoreboard import Scoreboard
from tuning.results.sharing_costs import MOST_TO_TRANSFER
from tuning.results.standings import Standings
from tuning.results.task_scores import Fate, TaskScore

_MOST_NAMED = 4  # tasks or methods in one list
_NUMBER = re.compile(r"-?\d[\d.,]*(?:e[-+]?\d+)?")


def answer_of(board: Scoreboard) -> list[str]:
    """Say who is best, what that rests on, and where it may not hold."""
    if not board.whole.tasks:
        return ["No task has a result for every method, so there is no answer.", *_left_out(board)]
    return [
        _headline(board.whole),
        *_basis(board),
        *_against_the_best_baseline(board),
        *_parts(board),
        *_sharing(board),
        *_targets(board),
        *_not_tuned(board),
    ]


def warnings_of(board: Scoreboard) -> list[str]:
    """List the doubts on the score, and then the tasks' own warnings, each of them once."""
    return [*_doubts(board), *_tasks_warnings(board.comparisons)]


def _headline(standings: Standings) -> str:
    first, tasks = standings.rows[0], counted(len(standings.tasks), "task")
    score = f"a score of {first.score.value:.2f} on {tasks}"
    if not first.reached:
        return f"No method reaches a target on the {tasks}, so none is best."
    if len(standings.rows) == 1:
        return f"The only method is {first.method}, with {score}."
    if _beats_all(standings):
        return f"The best is {first.method}, with {score}. It clearly beats every other method."
    return f"No method is clearly best. First is {first.method}, with {score}."


def _beats_all(standings: Standings) -> bool:
    first, *others = standings.labels
    return all(standings.beats(first, other) for other in others)


def _basis(board: Scoreboard) -> Iterator[str]:
    """Say what the answer rests on, and why nothing can be called clear, if so."""
    tasks = board.whole.tasks
    status = board.comparisons[tasks[0].label].results.status
    if board.left_out:
        yield f"This rests on {len(tasks)} of {len(board.comparisons)} tasks."
        yield from _left_out(board)
    if status.state is not SweepState.FINISHED:
        yield f"The sweep has not finished: {status.done:,} of {status.planned:,} trials are done."
    if len(board.whole.rows) == 1:
        return
    if len(tasks) < FEWEST_TASKS:
        yield (
            f"That is too few tasks to call any difference clear. It takes {FEWEST_TASKS}, "
            "and more for a small difference."
        )
    unconfirmed = defaultdict(list)
    for task in (task for task in tasks if not task.confirmed):
        is_asked_for = board.comparisons[task.label].results.sweep["confirm"]
        unconfirmed["" if is_asked_for else " Set `confirm`."].append(task.label)
    for remedy, labels in unconfirmed.items():
        yield f"Nothing is called clear, as winners are not confirmed on {_named(labels)}.{remedy}"


def _left_out(board: Scoreboard) -> Iterator[str]:
    for reason in dict.fromkeys(board.left_out.values()):
        labels = [label for label, why in board.left_out.items() if why == reason]
        yield f"The score leaves out {_named(labels)}: {reason}."


def _against_the_best_baseline(board: Scoreboard) -> Iterator[str]:
    """Set each method that is no baseline against the best one, and the first against its rival."""
    whole = board.whole
    spaces = {k: v for each in board.comparisons.values() for k, v in each.results.spaces.items()}
    baselines = [label for label in whole.labels if spaces[label].method.baseline]
    first, *others = whole.labels
    rivals = [label for label in others if not whole.beats(first, label)] or others
    pairs = [(first, rival) for rival in rivals if whole.contest(first, rival)][:1]
    for label in (label for label in whole.labels if label not in baselines):
        pairs += [(label, other) for other in baselines if whole.contest(label, other)][:1]
    for contest in dict.fromkeys(whole.contest(*pair) for pair in pairs):
        assert contest
        yield _contest_sentence(contest, whole.tasks)


def _contest_sentence(contest: OverallContest, tasks: Sequence[TaskScore]) -> str:
    better, worse, lead = contest.better, contest.worse, contest.lead
    record = f"faster on {contest.wins} of {counted(len(tasks), 'task')}"
    if contest.losses:
        record += f", slower on {contest.losses}"
    for label in (better, worse):
        if absent := sum(task.attempts[label].fate is Fate.NOT_RUN for task in tasks):
            record += f" ({label} is not run on {absent})"
    if contest.ends_worse:
        record += f", but ends worse on {contest.ends_worse}"
    if not (contest.wins or contest.losses):
        return f"No task tells {better} and {worse} apart."
    if not lead.ends:
        return f"{better} against {worse}: {record}."
    verdict = (
        f"{better} beats {worse}" if contest.clear else f"{better} has no clear lead on {worse}"
    )
    return f"{verdict}: {record}; speed {lead.value:+.2f} ({lead.low:.2f} to {lead.high:.2f})."


def _parts(board: Scoreboard) -> Iterator[str]:
    tasks = board.whole.tasks
    absent = [row.method for row in board.whole.rows if row.run_on < len(tasks)]
    if absent:
        yield f"A task that a method is not run on is a miss, which holds back {_named(absent)}."
    elif len({task.kind for task in tasks}) > 1:
        yield "The tasks are of different kinds, and the overall score depends on their mix."
    for part in board.parts:
        first = part.rows[0]
        who = f"{first.method} is first, but not clearly best"
        if not first.reached:
            who = "no method reaches a target"
        elif len(part.rows) == 1:
            who = f"only {first.method} is run"
        elif _beats_all(part):
            who = f"{first.method} is clearly best"
        elif level := [row.method for row in part.rows[1:] if row.score == first.score]:
            who = f"{_named([first.method, *level])} have the same score"
        elif len(part.tasks) < FEWEST_TASKS:
            who = f"{first.method} is first, on too few tasks for a test"
        yield f"On the {part.name} ({len(part.tasks)}), {who}."


def _sharing(board: Scoreboard) -> Iterator[str]:
    if not board.sharing:
        return
    yield "Sharing may cost more than shown, since a task's own best is one of the shared trials."
    verdicts = {each.method: each.held_out.keeps_up for each in board.sharing}
    if good := [label for label, transfers in verdicts.items() if transfers]:
        yield f"The setting transfers for {_named(good)}: it ends near each held-out task's best."
    if bad := [label for label, transfers in verdicts.items() if transfers is False]:
        yield (
            f"The setting does not transfer for {_named(bad)}: on a held-out task it has no "
            f"result, loses the target, or has a regret above {MOST_TO_TRANSFER}."
        )
    if board.without_sharing:
        yield (
            f"The cost of sharing leaves out {_named(board.without_sharing)}, where the two "
            "settings have no results on the same seeds."
        )


def _targets(board: Scoreboard) -> Iterator[str]:
    tasks = board.whole.tasks
    if derived := sum(board.comparisons[task.label].target_is_derived for task in tasks):
        yield f"On {counted(derived, 'task')} the target is derived: {targets.RULE}."


def _not_tuned(board: Scoreboard) -> Iterator[str]:
    """Say who is not tuned where. Methods with the same tasks share a sentence."""
    places = defaultdict(list)
    for task in board.whole.tasks:
        for method in board.comparisons[task.label].methods:
            if method.not_tuned:
                places[method.label].append(task.label)
    methods = defaultdict(list)
    for row in (row for row in board.whole.rows if row.method in places):
        everywhere = len(places[row.method]) == row.run_on > 1
        methods["any task" if everywhere else _named(places[row.method])].append(row.method)
    for where, labels in methods.items():
        yield f"{listed(labels)} {'is' if len(labels) == 1 else 'are'} not tuned on {where}."
    if methods:
        yield "A method that is not tuned may do better. The report says what to try on each task."


def _doubts(board: Scoreboard) -> Iterator[str]:
    found = defaultdict(list)
    for task in board.whole.tasks:
        for doubt in _doubts_on(task, board.comparisons[task.label]):
            found[doubt].append(task.label)
    yield from (f"On {_named(labels)}: {doubt}" for doubt, labels in found.items())


def _doubts_on(task: TaskScore, comparison: Comparison) -> Iterator[str]:
    results, attempts = comparison.results, task.attempts.values()
    reached = [each for each in attempts if each.fate is Fate.REACHED]
    if math.isinf(task.least):
        remedy = " Ease the `target`, or raise the budget." if comparison.methods else ""
        yield f"Every method misses, and earns 0.{remedy}"
    elif task.least == 0:
        yield "The target is met at step 0, which says nothing of speed. Set a harder `target`."
    elif sum(each.earliest == 0 for each in reached) > 1:
        yield (
            "Several methods meet the target at their first score, so their speeds are unknown. "
            "Set a harder `target`, or score more often."
        )
    if len({each.noise for each in attempts} - {None}) > 1:
        yield "Methods with different `noise` solve different problems, and have no contest."
    if any(len(method.winners) < results.repeats for method in comparison.methods):
        yield "Only some of the repeats have a result for every method. The others do not count."
    for method in comparison.methods:
        if 0 < method.misses(results.target) < len(method.winners):
            yield f"{method.label} misses the target in only some repeats, which counts as a miss."
    yield from comparison.absences


def _tasks_warnings(comparisons: dict[str, Comparison]) -> Iterator[str]:
    """Give warnings that differ only in their numbers as one, the most common first."""
    alike: dict[tuple[str, ...], dict[str, str]] = defaultdict(dict)
    for task, comparison in comparisons.items():
        labels = list(comparison.results.spaces)
        told_already = tuple(f"{label} is not tuned:" for label in labels)
        for text in (text for text in comparison.warnings if not text.startswith(told_already)):
            key = (_NUMBER.sub("", text), *(label for label in labels if label in text))
            # A second one on the same task is another warning.
            alike[(text,) if task in alike[key] else key][task] = text
    for texts in sorted(alike.values(), key=len, reverse=True):
        first, *others = texts
        where = _named(texts)
        if len(set(texts.values())) > 1:
            where = f"{first}, and with other numbers on {_named(others)}"
        elif others and len(texts) == len(comparisons):
            where = "every task"
        yield f"On {where}: {texts[first]}"


def _named(labels: Iterable[str]) -> str:
    return listed(labels, _MOST_NAMED)
