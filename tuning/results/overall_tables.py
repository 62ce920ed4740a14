"""The overall answer as tables of text, header first."""

import math

from tuning.results.scoreboard import Scoreboard
from tuning.results.sharing_costs import SharingCost
from tuning.results.standings import Standings
from tuning.results.statistics import Interval
from tuning.results.task_scores import Fate, TaskScore

Table = list[list[str]]

_ROOM_FOR_METHODS = 68  # columns of a terminal, beside a task's label, target and cost
_REGRET = "as the regret against a task's own best trial (1 = a gap that is 10% larger)"
_NO_TAU = {
    Fate.REACHED: "late",  # where another has met the target at no cost
    Fate.MISSED: "miss",
    Fate.DIVERGED: "div",
    Fate.NO_WINNER: "none",
    Fate.NOT_RUN: "-",
}
_EXPLAINED = (Fate.DIVERGED, Fate.NO_WINNER, Fate.NOT_RUN)


def titled_tables(board: Scoreboard) -> list[tuple[str, Table]]:
    """Return the overall table, and those by part, by task and on sharing that have any rows."""
    tables = [
        ("Over all tasks", overall_table(board.whole)),
        ("Score within each part (and its number of tasks)", _parts_table(board)),
        (_tasks_title(board), _tasks_table(board)),
        (f"Cost of sharing, {_REGRET}", _sharing_table(board, held_out=False)),
        ("The same on the held-out tasks", _sharing_table(board, held_out=True)),
    ]
    return [(title, rows) for title, rows in tables if len(rows) > 1]


def overall_table(standings: Standings) -> Table:
    """Return a row for each method, the best first."""
    if not standings.rows:
        return [["method"]]
    header = ["", "method", "score", "95% interval", "mean rank", "reached", "tuned", "against #1"]
    rows = [
        [
            str(place),
            row.method,
            f"{row.score.value:.2f}",
            _range(row.score, ".2f"),
            f"{row.mean_rank.value:.1f} ({_range(row.mean_rank, '.1f')})",
            f"{row.reached} of {len(standings.tasks)}",
            f"{row.tuned_on} of {row.run_on}" if row.is_searched else "fixed",
            _against_the_first(standings, row.method),
        ]
        for place, row in enumerate(standings.rows, start=1)
    ]
    return [header, *rows]


def contests_table(standings: Standings) -> Table:
    """Return each row's lead in speed over each column, with a star where it is clear."""

    def cell(one: str, other: str) -> str:
        if not (contest := standings.contest(one, other)):
            return ""
        lead = contest.lead
        if contest.better != one:
            lead = Interval(0.0 - lead.value, 0.0 - lead.high, 0.0 - lead.low)
        ends = f" ({_range(lead, '.2f')})" if lead.ends else ""
        return f"{lead.value:+.2f}{'*' * contest.clear}{ends}"

    labels = standings.labels
    return [["", *labels], *([one, *(cell(one, other) for other in labels)] for one in labels)]


def _against_the_first(standings: Standings, label: str) -> str:
    if label == standings.labels[0]:
        return ""
    if not (contest := standings.contest(standings.labels[0], label)):
        return "other noise"
    if not contest.lead.ends:
        return "not tested"
    return "worse" if contest.clear else "not clear"


def _parts_table(board: Scoreboard) -> Table:
    header = ["method", *(f"{part.name} ({len(part.tasks)})" for part in board.parts)]
    scores = [{row.method: f"{row.score.value:.2f}" for row in part.rows} for part in board.parts]
    labels = board.whole.labels if scores else []
    return [header, *([label, *(each.get(label, "-") for each in scores)] for label in labels)]


def _tasks_title(board: Scoreboard) -> str:
    tasks = board.whole.tasks
    fates = {attempt.fate for task in tasks for attempt in task.attempts.values()}
    keys = [f"{_NO_TAU[fate]} = {fate}" for fate in _EXPLAINED if fate in fates]
    if any(board.comparisons[task.label].target_is_derived for task in tasks):
        keys.insert(0, "* = derived")
    return "Passes to the target, over the fewest" + (f" ({', '.join(keys)})" if keys else "")


def _tasks_table(board: Scoreboard) -> Table:
    names = labels = board.whole.labels
    if sum(max(len(label), 4) + 2 for label in labels) > _ROOM_FOR_METHODS:
        names = [f"#{place}" for place in range(1, len(labels) + 1)]
    rows = []
    for task in board.whole.tasks:
        comparison = board.comparisons[task.label]
        target = comparison.results.target
        shown = "" if target is None else f"{target:.4g}{'*' * comparison.target_is_derived}"
        fewest = f"{task.least:.3g}" if task.unit == "passes" else f"{task.least:,.0f} steps"
        taus = (_tau_cell(task, label) for label in labels)
        rows.append([task.label, shown, fewest if math.isfinite(task.least) else "", *taus])
    return [["task", "target", "fewest", *names], *rows]


def _tau_cell(task: TaskScore, label: str) -> str:
    if math.isinf(tau := task.taus[label]):
        return _NO_TAU[task.attempts[label].fate]
    return f"{tau:.2f}" if tau < 10 else f"{tau:.0f}"


def _sharing_table(board: Scoreboard, *, held_out: bool) -> Table:
    header = ["method", "mean (95% interval)", "no result", "targets lost", "largest"]
    rows = []
    for each in board.sharing:
        cost = each.held_out if held_out else each.searched
        if cost.tasks:
            transfers = {True: "yes", False: "no", None: "unknown"}[cost.keeps_up]
            rows.append([each.method, *_cost_cells(cost), *[transfers] * held_out])
    return [[*header, *["transfers"] * held_out], *rows]


def _cost_cells(cost: SharingCost) -> list[str]:
    mean = largest = "-"
    if regret := cost.regret:
        mean = f"{regret.value:.1f}" + (f" ({_range(regret, '.1f')})" if regret.ends else "")
    if cost.regrets and max(cost.regrets.values()) > 0:
        task = max(cost.regrets, key=lambda label: cost.regrets[label])
        largest = f"{task}: {cost.tasks[task].shared:.3g} for {cost.tasks[task].own:.3g}"
    count = len(cost.tasks)
    return [mean, f"{len(cost.without_result)} of {count}", f"{len(cost.lost)} of {count}", largest]


def _range(interval: Interval, form: str) -> str:
    return f"{interval.low:{form}} to {interval.high:{form}}"
