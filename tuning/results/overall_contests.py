"""Set every method against every other over many tasks, and say which differences are real.

The tasks are the sample. A task's result holds the luck of its searches and seeds, so the spread
from task to task covers that too. Each pair is judged by its own spread, since two methods that
suit different tasks differ far more erratically than two of one family.

A contest compares speeds, 1/τ. Unlike the score they tell slow methods apart, and unlike a ratio
of passes they have a value for a miss, 0, and none that outweighs all other tasks.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from nnag.arrays import Floats
from tuning.results.statistics import Interval
from tuning.results.task_scores import TaskScore, tau_of

FEWEST_TASKS = 6  # With 5, one of two equal methods wins them all in 1 sweep of 16.
# Together less than the promised 5%, since t-intervals of a few hits and misses are too narrow.
_LEVEL_OF_PAIRS, _LEVEL_OF_THE_BEST = 0.01, 0.02
_SIGN_FLIP_LEVEL = 2 / 2**FEWEST_TASKS
_SIGN_FLIP_UNITS = 4096  # into which the leads are cut, so that their sums can be counted
_ROUNDING = 1e-9  # of a lead, which must not part equal costs


@dataclass(frozen=True)
class OverallContest:
    """One method's speed on all the tasks, set against another's."""

    better: str
    worse: str
    lead: Interval  # the mean difference in speed. It has no ends where no test is possible.
    wins: int  # the tasks on which `better` is faster
    losses: int
    ends_worse: int  # the tasks on which `better` has the worse final result, if that is on most

    @property
    def clear(self) -> bool:
        """Whether luck and the choice of tasks cannot explain the lead."""
        return self.lead.low > 0

    def as_json(self) -> dict[str, object]:
        """Return it in the form of one task's contests."""
        low, high = self.lead.ends or (None, None)
        return {
            "better": self.better,
            "worse": self.worse,
            "clear": self.clear,
            "measure": "speed difference",
            "lead": {"value": self.lead.value, "low": low, "high": high},
            "wins": self.wins,
            "losses": self.losses,
        }


class _Pair(NamedTuple):
    better: str
    worse: str
    leads: Floats  # on each task, as recorded
    sure_leads: Floats  # the part of each that the spacing of the recorded steps cannot explain

    def ends(self, level: float) -> tuple[float, float]:
        """Return an interval that holds the t-intervals of both kinds of lead."""
        lows, highs = zip(
            *(_t_interval(x, level) for x in (self.leads, self.sure_leads)), strict=True
        )
        return min(lows), max(highs)


def hold_contests(
    tasks: Sequence[TaskScore], scores: dict[str, float], *, testable: bool
) -> list[OverallContest]:
    """Hold a contest for each pair of the methods in `scores` that face the same noise.

    One level is spread over all pairs, by Bonferroni's correction. The other is for the claim
    that one method beats every other. That needs no correction, since it must pass all its tests
    at once (Gutmann and Maymin's test of whether the selected population is the best).
    """
    pairs = _pairs(tasks, list(scores))
    ends = [(-math.inf, math.inf)] * len(pairs)
    if testable and pairs:
        ends = [pair.ends(_LEVEL_OF_PAIRS / len(pairs)) for pair in pairs]
        for label in scores:
            won = [place for place, pair in enumerate(pairs) if pair.better == label]
            if len(won) == len(scores) - 1:
                least_lead = min(pairs[place].ends(_LEVEL_OF_THE_BEST)[0] for place in won)
                for place in won if least_lead > 0 else ():
                    ends[place] = max(ends[place][0], least_lead), ends[place][1]
    contests = []
    for pair, (low, high) in zip(pairs, ends, strict=True):
        # A lead to targets of nnag's own choice says little if the final results deny it.
        derived = [task for task in tasks if task.target_is_derived]
        is_denied = scores[pair.better] < scores[pair.worse] or _ends_worse(derived, pair)
        # A t-test trusts a few leads too much if they are mostly hits against misses.
        if low > 0 and (is_denied or _may_be_chance(pair.sure_leads)):
            low = 0.0
        lead = Interval(float(pair.leads.mean()), low, high).within(-1.0, 1.0)
        wins, losses = int((pair.leads > _ROUNDING).sum()), int((pair.leads < -_ROUNDING).sum())
        contests.append(
            OverallContest(pair.better, pair.worse, lead, wins, losses, _ends_worse(tasks, pair))
        )
    return contests


def _ends_worse(tasks: Sequence[TaskScore], pair: _Pair) -> int:
    """Count the tasks on which the faster method ends worse, or return 0 unless that is most."""
    finals = [(task.attempts[pair.better].final, task.attempts[pair.worse].final) for task in tasks]
    both = [(one, other) for one, other in finals if one and other]
    worse = sum(one > other for one, other in both)
    return worse if 2 * worse > len(both) else 0


def _pairs(tasks: Sequence[TaskScore], labels: list[str]) -> list[_Pair]:
    speeds = {label: np.array([1 / task.taus[label] for task in tasks]) for label in labels}
    highest = {label: np.array([_highest_speed(task, label) for task in tasks]) for label in labels}
    pairs = []
    for better, worse in itertools.combinations(labels, 2):
        noises = ({task.attempts[better].noise, task.attempts[worse].noise} for task in tasks)
        if any(len(levels - {None}) > 1 for levels in noises):
            continue
        if speeds[better].sum() < speeds[worse].sum():
            better, worse = worse, better
        ahead, behind = speeds[better] - highest[worse], speeds[worse] - highest[better]
        sure_leads = ahead * (ahead > _ROUNDING) - behind * (behind > _ROUNDING)
        pairs.append(_Pair(better, worse, speeds[better] - speeds[worse], sure_leads))
    return pairs


def _highest_speed(task: TaskScore, label: str) -> float:
    """Return its speed if it had reached the target just after the recorded step before."""
    return 1 / max(tau_of(task.attempts[label].earliest, task.least), 1.0)


def _t_interval(leads: Floats, level: float) -> tuple[float, float]:
    count, mean = len(leads), float(leads.mean())
    # Leads may all be equal, though other tasks' would not. This is the spread that one tie gives.
    variance = max(float(leads.var(ddof=1)), mean**2 / count)
    reach = float(stdtrit(count - 1, 1 - level / 2)) * math.sqrt(variance / count)
    return mean - reach, mean + reach


def _may_be_chance(leads: Floats) -> bool:
    """Tell whether leads of these sizes with random signs too often add up to as much."""
    sizes = np.ceil(abs(leads) / abs(leads).sum() * _SIGN_FLIP_UNITS).astype(int)
    chances = np.zeros(sizes[leads < 0].sum() + 1)  # of each sum of losses, up to the real one
    chances[0] = 1.0
    for size in sizes:
        chances = (chances + np.append(np.zeros(size), chances)[: len(chances)]) / 2
    return bool(2 * chances.sum() > _SIGN_FLIP_LEVEL)
