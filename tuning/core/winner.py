"""The one choice of a search's winner, for the driver and for all that reads a sweep later."""

from collections.abc import Iterable
from typing import Protocol, TypeVar

from tuning.core.trials import Outcome, TrialState

# What makes one trial clearly worse than another. They share their seeds, so a small difference is
# already the setting's own. A share of wrong classes differs by this, and the rest by this part.
WORSE_GAP, WORSE_PASSES, WORSE_SHARE, WORSE_SCORE = 0.1, 0.02, 0.005, 0.01


class Candidate(Protocol):
    """A trial, as the store or MLflow has it."""

    @property
    def number(self) -> int:
        """Its number in the sweep."""

    @property
    def state(self) -> TrialState:
        """Where it stands."""

    @property
    def outcome(self) -> Outcome:
        """Its result on the search's seeds."""


C = TypeVar("C", bound=Candidate)


def best_first(trials: Iterable[C]) -> list[C]:
    """Sort the complete trials that have an objective. The earlier one wins a tie."""
    complete = (trial for trial in trials if trial.state is TrialState.COMPLETE)
    scored = (trial for trial in complete if trial.outcome.objective is not None)
    return sorted(scored, key=lambda trial: (trial.outcome.rank_key, trial.number))


def winner(trials: Iterable[C]) -> C | None:
    """Return the best complete trial, if any has an objective."""
    return next(iter(best_first(trials)), None)
