"""Each method's score, mean rank and performance profile over a set of tasks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

import numpy as np
from scipy.special import betaincinv

from tuning.results.overall_contests import FEWEST_TASKS, OverallContest, hold_contests
from tuning.results.statistics import LEVEL, Interval
from tuning.results.task_scores import Fate, TaskScore, earned

# Each τ at which a method's profile rises, with the share of the tasks that it has reached by then.
Profile = list[tuple[float, float]]


@dataclass(frozen=True)
class Standing:
    """One method's results over the tasks."""

    method: str
    score: Interval
    mean_rank: Interval
    speed: float  # the mean of 1/τ
    run_on: int  # this and the next two count tasks
    reached: int
    tuned_on: int
    is_searched: bool  # on any task

    def as_json(self) -> dict[str, object]:
        """Return its row of `overall`."""
        return {
            "method": self.method,
            "score": self.score.value,
            "interval": self.score.ends,
            "mean_rank": self.mean_rank.value,
            "mean_rank_interval": self.mean_rank.ends,
            "speed": self.speed,
            "run_on": self.run_on,
            "reached": self.reached,
            "tuned": self.tuned_on == self.run_on > 0,
            "tuned_on": self.tuned_on,
        }


@dataclass(frozen=True)
class Standings:
    """The answer over all the tasks, or over a part of them. `standings_of` makes one."""

    name: str  # of the tasks, such as "networks"
    tasks: Sequence[TaskScore]
    rows: list[Standing]  # the best first
    contests: list[OverallContest]

    @property
    def labels(self) -> list[str]:
        """The methods, the best first."""
        return [row.method for row in self.rows]

    def contest(self, one: str, other: str) -> OverallContest | None:
        """Return the contest of two methods. There is none if they face different noise."""
        return next((c for c in self.contests if {c.better, c.worse} == {one, other}), None)

    def beats(self, one: str, other: str) -> bool:
        """Tell whether one method is clearly better than another."""
        contest = self.contest(one, other)
        return bool(contest and contest.clear and contest.better == one)

    def profiles(self, *, by_seconds: bool = False) -> dict[str, Profile]:
        """Return each method's performance profile. That by seconds is over the timed tasks."""
        known = [task.taus_by_seconds if by_seconds else task.taus for task in self.tasks]
        taus = list(filter(None, known))
        return {label: _profile([each[label] for each in taus]) for label in self.labels if taus}

    def as_json(self) -> dict[str, object]:
        """Return the rows and the contests."""
        return {
            "overall": [row.as_json() for row in self.rows],
            "contests": [contest.as_json() for contest in self.contests],
        }


def standings_of(name: str, tasks: Sequence[TaskScore]) -> Standings:
    """Score the methods. Contests are only tested on enough tasks, all of them on fresh seeds."""
    rows = [_standing(label, tasks) for label in tasks[0].attempts] if tasks else []
    rows.sort(key=lambda row: (-row.score.value, row.mean_rank.value))
    testable = len(tasks) >= FEWEST_TASKS and all(task.confirmed for task in tasks)
    scores = {row.method: row.score.value for row in rows}
    return Standings(name, tasks, rows, hold_contests(tasks, scores, testable=testable))


def bounded_mean(values: Sequence[float], least: float, most: float) -> Interval:
    """Return the mean of values that lie between two limits, with its 95% interval.

    A t-interval has no width where all the values are at a limit. So each end is that of a Bayesian
    bootstrap with one more value, at the limit on its side (Gaffke's bound), taken from the beta
    distribution of the same mean and variance. For 0s and 1s it is Clopper and Pearson's interval.
    """
    mean, span = fmean(values), most - least
    if not span:
        return Interval(mean, mean, mean)
    shares = (np.array(values) - least) / span
    low, high = least + span * _lower_end(shares), most - span * _lower_end(1 - shares)
    return Interval(mean, min(low, mean), max(high, mean))


def _lower_end(shares: np.ndarray) -> float:
    points = np.append(shares, 0.0)
    mean, variance = points.mean(), points.var() / (len(points) + 1)
    if not variance:
        return 0.0
    weight = mean * (1 - mean) / variance - 1
    return float(betaincinv(mean * weight, (1 - mean) * weight, LEVEL / 2))


def _standing(label: str, tasks: Sequence[TaskScore]) -> Standing:
    attempts = [task.attempts[label] for task in tasks]
    return Standing(
        label,
        bounded_mean([earned(task.taus[label]) for task in tasks], 0.0, 1.0),
        bounded_mean([task.ranks[label] for task in tasks], 1.0, len(tasks[0].attempts)),
        fmean(1 / task.taus[label] for task in tasks),
        sum(each.fate is not Fate.NOT_RUN for each in attempts),
        sum(each.fate is Fate.REACHED for each in attempts),
        sum(each.tuned for each in attempts),
        any(each.is_searched and each.fate is not Fate.NOT_RUN for each in attempts),
    )


def _profile(taus: list[float]) -> Profile:
    rises = sorted(set(filter(math.isfinite, taus)))
    return [(rise, sum(tau <= rise for tau in taus) / len(taus)) for rise in rises]
