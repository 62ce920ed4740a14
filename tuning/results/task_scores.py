"""What each method has spent on one task's target, and what that earns it."""

import math
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property, partial

from tuning.core.trials import TrialState
from tuning.results.comparison import Comparison
from tuning.results.rankings import noise_of
from tuning.results.reading import Results
from tuning.results.winners import MethodResult

LARGEST_TAU = 4  # that still earns something, as in AlgoPerf


class Kind(StrEnum):
    """The kinds of task, within each of which the methods are also scored."""

    CONVEX = "convex tasks"
    NETWORK = "networks"
    SCRIPT = "scripts"


_KINDS = {"convex": Kind.CONVEX, "network": Kind.NETWORK}  # by `Workload.family`


class Fate(StrEnum):
    """How a method has fared on a task. All but the first count as a miss."""

    REACHED = "reached"
    MISSED = "missed"
    DIVERGED = "diverged"
    NO_WINNER = "no winner"
    NOT_RUN = "not run"


@dataclass(frozen=True)
class Attempt:
    """One method's way to one task's target. A miss costs infinity."""

    fate: Fate
    cost: float = math.inf  # in the task's unit, at the first recorded step that has reached it
    earliest: float = math.inf  # at the recorded step before. The true cost lies between the two.
    seconds: float | None = math.inf  # None if they were not measured
    shortfall: tuple[float, ...] = (math.inf,)  # sorts those that miss, the nearest first
    tuned: bool = False
    noise: str | None = None  # that is added to its gradients, in words
    final: tuple[int, tuple[float, float]] | None = None  # sorts the final results, the best first
    is_searched: bool = True  # and does not have a fixed setting


@dataclass(frozen=True)
class TaskScore:
    """One task's part in the overall answer."""

    label: str
    kind: Kind
    attempts: dict[str, Attempt]  # by method, for all of the sweep's
    unit: str = "passes"  # or steps, where no passes are counted
    confirmed: bool = True  # the costs are from fresh seeds
    held_out: bool = False
    target_is_derived: bool = False

    @cached_property
    def least(self) -> float:
        """The cost of the fastest method."""
        return min(attempt.cost for attempt in self.attempts.values())

    @cached_property
    def taus(self) -> dict[str, float]:
        """Each method's cost over the least."""
        return {label: tau_of(each.cost, self.least) for label, each in self.attempts.items()}

    @cached_property
    def taus_by_seconds(self) -> dict[str, float] | None:
        """The same by the time of training, or None if that was not measured for some method."""
        known = {k: each.seconds for k, each in self.attempts.items() if each.seconds is not None}
        if len(known) < len(self.attempts):
            return None
        return {label: tau_of(seconds, min(known.values())) for label, seconds in known.items()}

    @cached_property
    def ranks(self) -> dict[str, float]:
        """Each method's place, from 1. Methods that tie share the mean of their places."""
        keys = {label: (each.cost, each.shortfall) for label, each in self.attempts.items()}
        ordered = sorted(keys.values())
        return {k: ordered.index(key) + (ordered.count(key) + 1) / 2 for k, key in keys.items()}


def tau_of(cost: float, least: float) -> float:
    """Return a cost over the least one. That is infinite for a miss, and 1 for 0 over 0."""
    if math.isinf(cost) or (cost and not least):
        return math.inf
    return cost / least if least else 1.0


def earned(tau: float) -> float:
    """Return what a task adds to a method's score: 1 for the fastest, and 0 from τ = 4 on."""
    return max((LARGEST_TAU - tau) / (LARGEST_TAU - 1), 0.0)


def score_task(comparison: Comparison, labels: list[str]) -> TaskScore:
    """Read what each of these methods has spent from the task's own ranking."""
    results = comparison.results
    ranked = {method.label: method for method in comparison.methods}
    attempts = {
        label: _attempt(comparison, ranked[label]) if label in ranked else _absence(results, label)
        for label in labels
    }
    return TaskScore(
        results.task,
        _KINDS.get(results.sweep["family"] or "", Kind.SCRIPT),
        attempts,
        "passes" if comparison.counts_passes else "steps",
        comparison.confirmed or not ranked,
        results.held_out,
        comparison.target_is_derived,
    )


def _attempt(comparison: Comparison, method: MethodResult) -> Attempt:
    target = comparison.results.target
    attempt = partial(
        Attempt,
        tuned=not method.not_tuned,
        noise=noise_of(method.space),
        final=method.rank_key,
        is_searched=bool(method.space.searched),
    )
    if method.without_result == len(method.winners):
        return attempt(Fate.NO_WINNER if method.undefined else Fate.DIVERGED)
    passes, seconds, steps = method.cost_to_target(target)
    cost = passes if comparison.counts_passes else steps
    if cost is None:
        without_result, result = method.rank_key
        shortfall = (method.misses(target) / len(method.winners), without_result, *result)
        return attempt(Fate.MISSED, shortfall=shortfall)
    earliest = method.cost_before_target(target, in_passes=comparison.counts_passes)
    return attempt(Fate.REACHED, cost, earliest, seconds, ())


def _absence(results: Results, label: str) -> Attempt:
    """Describe a method that is not in the task's ranking."""
    if label not in results.spaces:
        return Attempt(Fate.NOT_RUN)
    states = {run.state for run in results.runs_of(label)}
    fate = Fate.DIVERGED if states == {TrialState.DIVERGED} else Fate.NO_WINNER
    return Attempt(fate, noise=noise_of(results.spaces[label]))
